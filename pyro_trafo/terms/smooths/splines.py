"""Spline bases in one variable on [0, 1].

Each has a `design` and a `roughness`, the diagonal of its penalty. The first function is the constant,
so that centring a smooth only drops a column. `from_record` is told the number of variables.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from ...records import Record

#: The most functions in one margin: beyond this, building the basis takes minutes.
MAX_SIZE = 1000


@dataclass
class CubicBasis:
    """Cubic splines given by their `values` at the `knots`: natural ones, or periodic."""

    knots: np.ndarray
    values: np.ndarray
    roughness: np.ndarray
    cyclic: bool

    @classmethod
    def spanning(cls, knots: np.ndarray, values: np.ndarray, cyclic: bool = False) -> "CubicBasis":
        """The span of the orthonormal columns of `values`, penalised by the squared second derivative."""
        second_derivative = _interpolate(knots, values, cyclic)(knots, 2)
        gaps = np.diff(knots)[:, None]
        # The second derivative is linear between knots, so this integral is exact.
        mean, change = (second_derivative[1:] + second_derivative[:-1]) / 2, np.diff(second_derivative, axis=0)
        root = np.vstack([np.sqrt(gaps) * mean, np.sqrt(gaps / 12) * change])
        rotation, roughness = _diagonalise(root, values.sum(0), null_size=1 if cyclic else 2)
        return cls(knots, values @ rotation, roughness, cyclic)

    def design(self, x: np.ndarray) -> np.ndarray:
        spline = _interpolate(self.knots, self.values, self.cyclic)
        return spline(x[:, 0]) if self.cyclic else _continued(spline, x[:, 0])

    def to_record(self) -> dict[str, Any]:
        return {"knots": self.knots, "values": self.values, "penalty": self.roughness, "is_cyclic": self.cyclic}

    @classmethod
    def from_record(cls, record: Record, dimension: int) -> Self:
        knots, roughness, cyclic = record["knots"].array((None,)), read_roughness(record), record["is_cyclic"].flag()
        record.require(dimension == 1 and (np.diff(knots) > 0).all(), "must have rising knots in one variable")
        return cls(knots, record["values"].array((len(knots) - cyclic, len(roughness))), roughness, cyclic)


@dataclass
class PSplineBasis:
    """Cubic B-splines on even knots, penalised by second differences."""

    rotation: np.ndarray
    roughness: np.ndarray

    @classmethod
    def of_size(cls, size: int) -> "PSplineBasis":
        return cls(*_diagonalise(np.diff(np.eye(size), 2, axis=0), np.ones(size), null_size=2))

    def design(self, x: np.ndarray) -> np.ndarray:
        return _continued(_b_splines(self.rotation), x[:, 0])

    def to_record(self) -> dict[str, Any]:
        return {"coefficients": self.rotation, "penalty": self.roughness}

    @classmethod
    def from_record(cls, record: Record, dimension: int) -> Self:
        roughness = read_roughness(record)
        record.require(dimension == 1, "must have one variable")
        return cls(record["coefficients"].array((len(roughness), len(roughness))), roughness)


@dataclass
class WeightBasis:
    """B-splines, which are non-negative and sum to one, so that they can mix monotone baselines."""

    size: int
    cyclic: bool

    def design(self, x: np.ndarray) -> np.ndarray:
        if not self.cyclic:
            return _b_splines(np.eye(self.size))(x[:, 0].clip(0, 1)).clip(min=0)
        wrapped = np.eye(self.size)[np.arange(self.size + 3) % self.size]
        return _b_splines(wrapped)(x[:, 0] % 1).clip(min=0)

    def penalty(self) -> np.ndarray:
        rows = np.arange(self.size + 2) % self.size if self.cyclic else np.arange(self.size)
        differences = np.diff(np.eye(self.size)[rows], 2, axis=0)
        return differences.T @ differences

    def to_record(self) -> dict[str, Any]:
        return {"size": self.size, "is_cyclic": self.cyclic}

    @classmethod
    def from_record(cls, record: Record, dimension: int) -> Self:
        record.require(dimension == 1, "must have one variable")
        return cls(record["size"].integer(3, MAX_SIZE), record["is_cyclic"].flag())


def read_roughness(record: Record) -> np.ndarray:
    roughness = record["penalty"].array((None,))
    record["penalty"].require(roughness.any() and (roughness >= 0).all(), "must be non-negative, and not zero")
    return roughness


def _interpolate(knots: np.ndarray, values: np.ndarray, cyclic: bool) -> CubicSpline:
    if cyclic:
        return CubicSpline(knots, np.vstack([values, values[:1]]), bc_type="periodic")
    return CubicSpline(knots, values, bc_type="natural")


def _b_splines(coefficients: np.ndarray) -> BSpline:
    degree = min(3, len(coefficients) - 1)
    knots = np.arange(-degree, len(coefficients) + 1) / (len(coefficients) - degree)
    return BSpline(knots, coefficients, degree)


def _continued(spline: CubicSpline | BSpline, x: np.ndarray) -> np.ndarray:
    """The spline on [0, 1], and its tangents outside."""
    inside = x.clip(0, 1)
    design = spline(inside)
    (outside,) = np.nonzero(x != inside)
    design[outside] += spline(inside[outside], 1) * (x - inside)[outside, None]
    return design


def _diagonalise(root: np.ndarray, constant: np.ndarray, null_size: int) -> tuple[np.ndarray, np.ndarray]:
    """An orthogonal basis that starts with `constant` and makes the penalty `root' root` diagonal."""
    frame = np.linalg.qr(np.column_stack([constant, np.eye(len(constant))]))[0]
    _, singular, directions = np.linalg.svd(root @ frame[:, 1:])
    roughness = np.zeros(len(constant))
    rank = len(constant) - null_size
    roughness[null_size:] = (singular[:rank][::-1] / singular[rank - 1]) ** 2
    first = constant / np.linalg.norm(constant)
    return np.column_stack([first, frame[:, 1:] @ fixed_signs(directions[::-1].T)]), roughness


def fixed_signs(vectors: np.ndarray) -> np.ndarray:
    """Eigenvectors with signs that do not depend on the linear algebra library."""
    probe = np.cos(np.arange(len(vectors)) ** 2.0)
    return vectors * np.where(probe @ vectors < 0, -1.0, 1.0)
