"""Latent distributions, bases and the transformation distribution: torch and Pyro alone."""

from . import registrations  # noqa: F401
from .bases.base import Basis
from .bases.bernstein import BernsteinBasis
from .bases.discrete import CountBasis, OrdinalBasis
from .bases.linear import LinearBasis, LogLinearBasis
from .bases.spline import SplineBasis
from .net import TransformationNet
from .transformation import TransformationDistribution

__all__ = [
    "Basis",
    "BernsteinBasis",
    "CountBasis",
    "LinearBasis",
    "LogLinearBasis",
    "OrdinalBasis",
    "SplineBasis",
    "TransformationDistribution",
    "TransformationNet",
]
