"""`ad`: P-splines in one or two variables, whose penalty has a weight that varies smoothly with them.

The weight is a sum of B-splines, each of which has a smoothing parameter. Wood (2011), "Fast stable restricted maximum
likelihood and marginal likelihood estimation of semiparametric generalized linear models", Journal of the Royal
Statistical Society B 73.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ....memory import require_memory
from ....records import Record
from ...base import Input, row_product
from ..margin import MAX_SIZE, PENALTY_COPIES, Margin, Request, read_roughness, require_numbers
from .algebra import b_splines, continued, diagonalised, differences, outer

#: For one and two variables: the default `k` and `m` of each, and the orders and weights of the squared differences.
_DEFAULTS = {1: (40, 5), 2: (15, 3)}
_DIFFERENCES: dict[int, dict[tuple[int, ...], float]] = {1: {(2,): 1.0}, 2: {(2, 0): 1.0, (1, 1): 2.0, (0, 2): 1.0}}
#: The most weights along one variable. Each costs a pass over the rows in every round of their search.
_MAX_WEIGHTS = 20


@dataclass
class AdaptiveBasis(Margin):
    rotation: np.ndarray
    #: For each variable: the number of B-splines, and of those that make up the penalty's weight.
    sizes: list[int]
    weight_sizes: list[int]

    def design(self, x: np.ndarray) -> np.ndarray:
        splines = [continued(b_splines(np.eye(size)), own) for size, own in zip(self.sizes, x.T, strict=True)]
        return row_product(splines) @ self.rotation

    def penalties(self) -> list[np.ndarray]:
        root = _root(self.sizes) @ self.rotation * (self.roughness > 0) / math.sqrt(self.unit)
        weights = np.vstack(
            [outer(list(map(_weights, self.sizes, self.weight_sizes, own))) for own in _DIFFERENCES[len(self.sizes)]]
        )
        return [root.T * own @ root for own in weights.T]

    def to_record(self) -> dict[str, Any]:
        sizes = {"sizes": self.sizes, "weight_sizes": self.weight_sizes}
        return {"coefficients": self.rotation, "penalty": self.roughness} | sizes

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        require_numbers(record, inputs, min(len(inputs), 2))
        sizes = [size.integer(4, MAX_SIZE) for size in record["sizes"].items(len(inputs))]
        weight_sizes = [size.integer(1, _MAX_WEIGHTS) for size in record["weight_sizes"].items(len(inputs))]
        roughness = read_roughness(record)
        return cls(roughness, record["coefficients"].array((math.prod(sizes), len(roughness))), sizes, weight_sizes)


def adaptive(request: Request) -> AdaptiveBasis:
    default, default_weights = _DEFAULTS[request.dimension]
    request.orders(request.dimension, "the number of the penalty's weights along each variable")
    sizes = [request.of_variables([j], k=k).size(4, default) for j, k in enumerate(request.for_each("k"))]
    if (count := math.prod(sizes)) > MAX_SIZE:
        request.refuse(f"k gives {count:,} functions, and at most {MAX_SIZE} are allowed.")
    weight_sizes = [
        min(default_weights, size - 2) if m is None else request.whole("m", m, 1, min(size - 2, _MAX_WEIGHTS))
        for m, size in zip(request.for_each("m"), sizes, strict=True)
    ]
    require_memory(request.label, PENALTY_COPIES * math.prod(weight_sizes) * count**2, "Lower k or m.")
    rotation, roughness, unit = diagonalised(_root(sizes), np.ones(count), null_size=1 + len(sizes))
    return AdaptiveBasis(roughness, rotation, sizes, weight_sizes, unit=unit)


def _root(sizes: list[int]) -> np.ndarray:
    """All second differences, weighted as a thin plate's second derivatives are."""
    parts = _DIFFERENCES[len(sizes)].items()
    return np.vstack([math.sqrt(weight) * outer(list(map(differences, sizes, orders))) for orders, weight in parts])


def _weights(size: int, count: int, order: int) -> np.ndarray:
    """`count` B-splines at the middle of each difference of this order. They span the second differences."""
    middles = np.arange(size - order) + order / 2
    return b_splines(np.eye(count))(((middles - 1) / (size - 3)).clip(0, 1)).clip(min=0)
