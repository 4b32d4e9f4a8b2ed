"""Deep conditional transformation models for Pyro."""

from .distributions import (
    Basis,
    BernsteinBasis,
    CountBasis,
    LinearBasis,
    LogLinearBasis,
    OrdinalBasis,
    TransformationDistribution,
    TransformationNet,
)
from .errors import DataError, FormulaError
from .version import __version__
