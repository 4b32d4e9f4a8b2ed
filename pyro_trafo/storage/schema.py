"""The classes that a file may name, under the tags that the format gives them.

An object is stored as its tag and its attributes. So renaming, adding or removing an attribute of one of
these classes changes the format, and needs a new `FORMAT_VERSION` with a migration of the document.
"""

from ..design.coordinates import Coordinates
from ..design.layout import Layout, NetworkSlot, Slots
from ..design.penalties import Quadratic, Sparse
from ..distributions import BernsteinBasis, CountBasis, LinearBasis, LogLinearBasis, OrdinalBasis
from ..formula.blocks import Block
from ..formula.model_spec import Autoregression, ModelSpec
from ..formula.response import Response
from ..formula.syntax.expression import Expression
from ..formula.syntax.lags import Lag, Lags
from ..formula.variable import Variable
from ..inference.estimate import Covariance, Estimate
from ..inference.hessian.block_matrix import Cholesky
from ..terms.base import Input
from ..terms.factor import Factor, RandomEffect
from ..terms.linear import Linear
from ..terms.network import Network, Perceptron
from ..terms.offset import Offset
from ..terms.row_tensor import RowTensor
from ..terms.shrinkage import GroupLasso, Lasso, Ridge
from ..terms.smooths.smooth import Smooth
from ..terms.smooths.splines import CubicBasis, PSplineBasis, WeightBasis
from ..terms.smooths.thin_plate import ThinPlateBasis

CLASSES: dict[str, type] = {
    "specification": ModelSpec,
    "response": Response,
    "expression": Expression,
    "variable": Variable,
    "input": Input,
    "block": Block,
    "lags": Lags,
    "lag": Lag,
    "autoregression": Autoregression,
    "structure": Layout,
    "coordinates": Coordinates,
    "slots": Slots,
    "network_slot": NetworkSlot,
    "quadratic_penalty": Quadratic,
    "sparse_penalty": Sparse,
    "estimate": Estimate,
    "covariance": Covariance,
    "matrix_factor": Cholesky,
    "linear": Linear,
    "fac": Factor,
    "random_effect": RandomEffect,
    "smooth": Smooth,
    "lasso": Lasso,
    "grlasso": GroupLasso,
    "ridge": Ridge,
    "rwt": RowTensor,
    "offset": Offset,
    "network": Network,
    "nn": Perceptron,
    "cubic_spline": CubicBasis,
    "p_spline": PSplineBasis,
    "weight_spline": WeightBasis,
    "thin_plate": ThinPlateBasis,
}

#: The built-in bases are stored as the arguments of their constructors.
BASES: dict[str, tuple[type, tuple[str, ...]]] = {
    "bernstein": (BernsteinBasis, ("order", "support", "log_first")),
    "count": (CountBasis, ("order", "support", "log_first")),
    "ordinal": (OrdinalBasis, ("n_levels",)),
    "linear": (LinearBasis, ()),
    "log_linear": (LogLinearBasis, ()),
}
