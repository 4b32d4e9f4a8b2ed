"""What the bases share: B-splines on even knots, tangents outside [0, 1], and making a penalty diagonal."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, CubicSpline


class Diagonalised(NamedTuple):
    #: An orthogonal matrix whose first column is the constant function.
    rotation: np.ndarray
    #: The penalty on the rotated coefficients, with its smallest positive entry at one, and that entry before.
    roughness: np.ndarray
    unit: float


def diagonalised(root: np.ndarray, constant: np.ndarray, null_size: int) -> Diagonalised:
    """The penalty `root' root`, which leaves `null_size` directions alone, `constant` among them."""
    frame = np.linalg.qr(np.column_stack([constant, np.eye(len(constant))]))[0]
    _, singular, directions = np.linalg.svd(root @ frame[:, 1:])
    roughness = np.zeros(len(constant))
    rank = len(constant) - null_size
    roughness[null_size:] = (singular[:rank][::-1] / singular[rank - 1]) ** 2
    first = constant / np.linalg.norm(constant)
    rotation = np.column_stack([first, frame[:, 1:] @ fixed_signs(directions[::-1].T)])
    return Diagonalised(rotation, roughness, float(singular[rank - 1] ** 2))


def fixed_signs(vectors: np.ndarray) -> np.ndarray:
    """Eigenvectors with signs that do not depend on the linear algebra library."""
    probe = np.cos(np.arange(len(vectors)) ** 2.0)
    return vectors * np.where(probe @ vectors < 0, -1.0, 1.0)


def b_splines(coefficients: np.ndarray, degree: int = 3, *, cyclic: bool = False) -> BSpline:
    """On even knots over [0, 1]. With few coefficients the degree is the highest that they allow."""
    if cyclic:
        coefficients = coefficients[np.arange(len(coefficients) + degree) % len(coefficients)]
    degree = min(degree, len(coefficients) - 1)
    knots = np.arange(-degree, len(coefficients) + 1) / (len(coefficients) - degree)
    return BSpline(knots, coefficients, degree)


def differences(size: int, order: int, *, cyclic: bool = False) -> np.ndarray:
    """The matrix that takes differences of neighbouring coefficients."""
    return np.diff(np.eye(size)[np.arange(size + order * cyclic) % size], order, axis=0)


def continued(spline: CubicSpline | BSpline, x: np.ndarray) -> np.ndarray:
    """The spline on [0, 1], and its tangents outside."""
    inside = x.clip(0, 1)
    design = spline(inside)
    (outside,) = np.nonzero(x != inside)
    design[outside] += spline(inside[outside], 1) * (x - inside)[outside, None]
    return design


def outer(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The Kronecker product in the column order of `row_product`."""
    return functools.reduce(lambda first, second: np.kron(second, first), parts)
