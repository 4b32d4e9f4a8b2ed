"""The built-in terms, by their names in a formula. `rwt` and `atplag` have a syntax of their own."""

from collections.abc import Callable
from functools import partial

from .base import Term
from .factor import Factor
from .offset import Offset
from .perceptron import Perceptron
from .shrinkage import GroupLasso, Lasso, Ridge
from .smooths.smooth import smooth, tensor_product

BUILT_IN: dict[str, Callable[..., Term]] = {
    "s": smooth,
    "te": partial(tensor_product, "te"),
    "ti": partial(tensor_product, "ti"),
    "t2": partial(tensor_product, "t2"),
    "lasso": Lasso,
    "grlasso": GroupLasso,
    "ridge": Ridge,
    "fac": Factor,
    "offset": Offset,
    "nn": Perceptron,
}
