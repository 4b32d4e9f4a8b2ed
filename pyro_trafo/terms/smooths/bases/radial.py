"""Radial functions around knots, cut down to the leading eigenvectors of their kernel matrix.

Wood (2003), "Thin plate regression splines", Journal of the Royal Statistical Society B 65.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.linalg import null_space

from ....errors import warn
from ....records import Record
from ...base import Input
from ..margin import Margin, Request, read_roughness, require_numbers
from .algebra import fixed_signs

#: About so many knots are used, or three for each function if that is more. One variable needs only few.
_KNOTS, FEW_KNOTS = 400, 150
#: The highest order of a derivative in a penalty.
MAX_ORDER = 8
#: The rounding error that a function may have, as a share of its size.
_TOLERATED_NOISE = 1e-3


_Fields = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]


class Knots(NamedTuple):
    points: np.ndarray
    #: How many distinct points of the data each stands for.
    counts: np.ndarray

    def scaled(self, spread: np.ndarray) -> "Knots":
        """From the unit cube to the coordinates of a basis."""
        return Knots((self.points - 0.5) / spread, self.counts)


@dataclass
class RadialBasis(Margin):
    """Polynomials of a degree below `order`, then radial functions, in the coordinates `(x - 0.5) / spread`."""

    knots: np.ndarray
    spread: np.ndarray
    radial_weights: np.ndarray
    order: int
    #: Whether the radial weights must be orthogonal to the polynomials, as a spline's must for a finite penalty.
    is_spline: ClassVar[bool] = True

    @classmethod
    def around(cls, covering: Knots, spread: np.ndarray, order: int, size: int, *arguments: Any) -> Self:
        """`size` functions around knots in the basis's coordinates. `arguments` are a subclass's fields."""
        knots, root_counts = covering.points, np.sqrt(covering.counts)[:, None]
        basis = cls(np.empty(0), knots, spread, np.empty(0), order, *arguments)
        kernel, free = basis.kernel(knots), _polynomials(knots, order)
        eigenvalues, eigenvectors = np.linalg.eigh(root_counts * kernel * root_counts.T)
        eigenvectors *= root_counts
        leading, count = np.argsort(-np.abs(eigenvalues)), size - free.shape[1]
        if cls.is_spline:
            weights = eigenvectors[:, leading[:size]]
            weights = weights @ null_space(free.T @ weights)[:, :count]
        else:
            weights = eigenvectors[:, leading[:count]]
        roughness, rotation = np.linalg.eigh(weights.T @ kernel @ weights)
        weights = fixed_signs(weights @ rotation)
        # Functions of equal size at the knots make the penalty comparable with that of other bases.
        norms = np.linalg.norm(kernel @ weights, axis=0) / math.sqrt(len(knots))
        roughness = np.abs(roughness).clip(min=1e-200) / norms**2
        padded = np.concatenate([np.zeros(free.shape[1]), roughness / roughness.min()])
        return replace(basis, roughness=padded, radial_weights=weights / norms, unit=float(roughness.min()))

    def without_noise(self, request: Request) -> Self:
        """Less the functions that are mostly rounding error, as those of a very smooth kernel on close points are."""
        kernel, polynomials = self.kernel(self.knots), _polynomials(self.knots, self.order)
        noise = np.finfo(float).eps * np.abs(kernel).max() * np.linalg.norm(self.radial_weights, axis=0)
        # What counts is the part that each function adds to the polynomials and to the smoother functions.
        free, smoothest = polynomials.shape[1], np.argsort(-self._eigenvalues(kernel))
        triangle = np.linalg.qr(np.hstack([polynomials, kernel @ self.radial_weights[:, smoothest]]))[1]
        added = np.abs(triangle.diagonal()[free:])[np.argsort(smoothest)] / math.sqrt(len(kernel))
        is_sound = noise < _TOLERATED_NOISE * added
        if is_sound.all():
            return self
        advice = "Choose a rougher function with m."
        if not is_sound.any():
            request.refuse(f"the points are too close for so smooth a function. {advice}")
        kept = free + is_sound.sum()
        warn(f"{request.label}: k is reduced from {self.size} to {kept}, since the rest is rounding error. {advice}")
        roughness = np.append(self.roughness[:free], self.roughness[free:][is_sound])
        return replace(self, roughness=roughness, radial_weights=self.radial_weights[:, is_sound])

    def _eigenvalues(self, kernel: np.ndarray) -> np.ndarray:
        weights = self.radial_weights / np.linalg.norm(self.radial_weights, axis=0)
        return np.abs((weights * (kernel @ weights)).sum(0))

    def kernel(self, x: np.ndarray) -> np.ndarray:
        """The radial function of each knot at each point."""
        raise NotImplementedError

    def design(self, x: np.ndarray) -> np.ndarray:
        x = (x - 0.5) / self.spread
        chunks = np.array_split(x, 1 + len(x) // 4096)
        radial = np.vstack([self.kernel(chunk) @ self.radial_weights for chunk in chunks])
        return np.hstack([_polynomials(x, self.order), radial])

    def to_record(self) -> dict[str, Any]:
        arrays = {"knots": self.knots, "scales": self.spread, "radial_weights": self.radial_weights}
        return arrays | {"penalty": self.roughness, "order": self.order}

    @staticmethod
    def read_fields(record: Record, inputs: list[Input], default_order: int | None = None) -> _Fields:
        require_numbers(record, inputs)
        dimension, order = len(inputs), record.get("order", default_order).integer(1, max(MAX_ORDER, len(inputs)))
        knots, roughness = record["knots"].array((None, dimension)), read_roughness(record)
        weights = record["radial_weights"].array((len(knots), len(roughness) - null_size(dimension, order)))
        return roughness, knots, record["scales"].positive_array((dimension,)), weights, order


def null_size(dimension: int, order: int) -> int:
    """The number of polynomials of a degree below `order`."""
    return math.comb(order + dimension - 1, dimension)


def covering_knots(x: np.ndarray, size: int, wanted: int = _KNOTS) -> Knots:
    """For the points `x` in the unit cube: quantiles of one variable, or grid cells that hold data."""
    if x.shape[1] == 1:
        values = np.unique(x)
        count = min(len(values), max(FEW_KNOTS, 3 * size))
        return Knots(np.quantile(values, np.linspace(0, 1, count))[:, None], np.ones(count))
    x = np.unique(x, axis=0)
    return _occupied_cells(x, max(size, min(len(x) // 2, max(wanted, 3 * size))))


def power_kernel(distance: np.ndarray, exponent: int) -> np.ndarray:
    """The Green's function of a derivative penalty, up to a constant factor."""
    power = distance**exponent
    return power if exponent % 2 else power * np.log(np.maximum(distance, 1e-300))


def _occupied_cells(x: np.ndarray, wanted: int) -> Knots:
    """Centres of grid cells that hold data: knots that cover the data without being rows of it."""
    resolution = 2
    while True:
        cells, counts = np.unique(np.minimum(np.floor(x * resolution), resolution - 1), axis=0, return_counts=True)
        if len(cells) >= wanted or resolution > 2**40:
            break
        resolution = math.ceil(resolution * 1.3)
    kept = np.random.default_rng(0).permutation(len(cells))[: 2 * wanted] if len(cells) > 2 * wanted else slice(None)
    return Knots((cells[kept] + 0.5) / resolution, counts[kept])


def _polynomials(x: np.ndarray, order: int) -> np.ndarray:
    axes = range(x.shape[1])
    products = [p for degree in range(order) for p in itertools.combinations_with_replacement(axes, degree)]
    return np.column_stack([x[:, list(product)].prod(1) for product in products])
