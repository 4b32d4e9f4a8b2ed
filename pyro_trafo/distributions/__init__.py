"""Latent laws, bases and the transformation distribution: torch and Pyro alone."""

from .basis import Basis
from .bernstein import BernsteinBasis
from .discrete import CountBasis, OrdinalBasis
from .linear import LinearBasis, LogLinearBasis
from .net import TransformationNet
from .transformation import TransformationDistribution

__all__ = [
    "Basis",
    "BernsteinBasis",
    "CountBasis",
    "LinearBasis",
    "LogLinearBasis",
    "OrdinalBasis",
    "TransformationDistribution",
    "TransformationNet",
]
