"""Thin plate regression splines: the leading eigenfunctions of the full thin plate spline."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from ...records import Record
from .splines import CubicBasis, fixed_signs, read_roughness

_KNOTS = 150


def null_size(dimension: int) -> int:
    """The number of polynomials that the penalty leaves alone."""
    return math.comb(_derivative_order(dimension) + dimension - 1, dimension)


def default_size(dimension: int) -> int:
    return null_size(dimension) + (8, 27, 100)[min(dimension, 3) - 1]


@dataclass
class ThinPlateBasis:
    """Polynomials, then radial functions around `knots`, in variables scaled by `spread`."""

    knots: np.ndarray
    spread: np.ndarray
    radial_weights: np.ndarray
    roughness: np.ndarray

    def design(self, x: np.ndarray) -> np.ndarray:
        x = (x - 0.5) / self.spread
        chunks = np.array_split(x, 1 + len(x) // 4096)
        radial = np.vstack([_radial(chunk, self.knots) @ self.radial_weights for chunk in chunks])
        return np.hstack([_polynomials(x), radial])

    def to_record(self) -> dict[str, Any]:
        return {
            "knots": self.knots,
            "scales": self.spread,
            "radial_weights": self.radial_weights,
            "penalty": self.roughness,
        }

    @classmethod
    def from_record(cls, record: Record, dimension: int) -> Self:
        knots, roughness = record["knots"].array((None, dimension)), read_roughness(record)
        weights = record["radial_weights"].array((len(knots), len(roughness) - null_size(dimension)))
        return cls(knots, record["scales"].positive_array((dimension,)), weights, roughness)


def thin_plate(x: np.ndarray, size: int) -> CubicBasis | ThinPlateBasis:
    """A basis of `size` functions for the distinct points `x` `(n, d)` in the unit cube."""
    wanted = max(_KNOTS, 3 * size)
    if x.shape[1] == 1:
        knots = np.quantile(x, np.linspace(0, 1, min(len(x), wanted)))[:, None]
        values = _truncated(knots, np.ones(1), size).design(knots + 0.5)
        # In one variable these are natural cubic splines, which are far cheaper to evaluate as such.
        return CubicBasis.spanning(knots[:, 0], fixed_signs(np.linalg.qr(values / np.abs(values).max(0))[0]))
    spread = x.std(0)
    return _truncated((_occupied_cells(x, max(size, min(len(x) // 2, wanted))) - 0.5) / spread, spread, size)


def _truncated(knots: np.ndarray, spread: np.ndarray, size: int) -> ThinPlateBasis:
    radial, polynomials = _radial(knots, knots), _polynomials(knots)
    eigenvalues, eigenvectors = np.linalg.eigh(radial)
    leading = eigenvectors[:, np.argsort(-np.abs(eigenvalues))[:size]]
    weights = leading @ null_space(polynomials.T @ leading)[:, : size - polynomials.shape[1]]
    roughness, rotation = np.linalg.eigh(weights.T @ radial @ weights)
    weights = fixed_signs(weights @ rotation)
    # Functions of equal size at the knots make the penalty comparable with that of other bases.
    norms = np.linalg.norm(radial @ weights, axis=0) / math.sqrt(len(knots))
    roughness = np.abs(roughness) / norms**2
    padded = np.concatenate([np.zeros(polynomials.shape[1]), roughness / roughness.min()])
    return ThinPlateBasis(knots, spread, weights / norms, padded)


def _occupied_cells(x: np.ndarray, wanted: int) -> np.ndarray:
    """Centres of grid cells that hold data: knots that cover the data without being rows of it."""
    resolution = 2
    while True:
        cells = np.unique(np.minimum(np.floor(x * resolution), resolution - 1), axis=0)
        if len(cells) >= wanted or resolution > 2**40:
            break
        resolution = math.ceil(resolution * 1.3)
    if len(cells) > 2 * wanted:
        cells = np.random.default_rng(0).permutation(cells)[: 2 * wanted]
    return (cells + 0.5) / resolution


def _derivative_order(dimension: int) -> int:
    return (dimension + 1) // 2 + 1


def _radial(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The Green's function of the penalty, up to a constant factor."""
    distance = cdist(x, knots)
    power = distance ** (2 * _derivative_order(x.shape[1]) - x.shape[1])
    return power if x.shape[1] % 2 else power * np.log(np.maximum(distance, 1e-300))


def _polynomials(x: np.ndarray) -> np.ndarray:
    degrees = range(_derivative_order(x.shape[1]))
    products = [p for degree in degrees for p in itertools.combinations_with_replacement(range(x.shape[1]), degree)]
    return np.column_stack([x[:, list(product)].prod(1) for product in products])
