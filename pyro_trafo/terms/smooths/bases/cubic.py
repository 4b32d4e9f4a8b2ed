"""`cr`, `cs` and `cc`: cubic regression splines, natural or cyclic.

Wood (2017), Generalized Additive Models, 2nd edition, section 5.3.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.interpolate import CubicSpline

from ....records import Record
from ...base import Input
from ..margin import Margin, Request, read_roughness, require_numbers
from .algebra import continued, diagonalised


@dataclass
class CubicBasis(Margin):
    """Cubic splines given by their `values` at the `knots`."""

    knots: np.ndarray
    values: np.ndarray
    cyclic: bool

    @classmethod
    def spanning(cls, knots: np.ndarray, values: np.ndarray, cyclic: bool = False) -> Self:
        """The span of the orthonormal columns of `values`, penalised by the squared second derivative."""
        second_derivative = _interpolate(knots, values, cyclic)(knots, 2)
        gaps = np.diff(knots)[:, None]
        # The second derivative is linear between knots, so this integral is exact.
        mean, change = (second_derivative[1:] + second_derivative[:-1]) / 2, np.diff(second_derivative, axis=0)
        root = np.vstack([np.sqrt(gaps) * mean, np.sqrt(gaps / 12) * change])
        rotation, roughness, unit = diagonalised(root, values.sum(0), null_size=1 if cyclic else 2)
        return cls(roughness, knots, values @ rotation, cyclic, unit=unit)

    def design(self, x: np.ndarray) -> np.ndarray:
        spline = _interpolate(self.knots, self.values, self.cyclic)
        return spline(x[:, 0]) if self.cyclic else continued(spline, x[:, 0])

    def to_record(self) -> dict[str, Any]:
        return {"knots": self.knots, "values": self.values, "penalty": self.roughness, "is_cyclic": self.cyclic}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        require_numbers(record, inputs, 1)
        knots, roughness, cyclic = record["knots"].array((None,)), read_roughness(record), record["is_cyclic"].flag()
        record.require((np.diff(knots) > 0).all(), "must have rising knots")
        return cls(roughness, knots, record["values"].array((len(knots) - cyclic, len(roughness))), cyclic)


def cubic(request: Request) -> CubicBasis:
    """With knots at quantiles of the distinct values."""
    if request.orders(1, "2, the order of the penalty") not in ([], [2]):
        request.refuse(f"bs={request.bs!r} always penalises the second derivative. For another m, use 'bs' or 'cp'.")
    cyclic = request.bs == "cc"
    size = request.size(least=3 + cyclic)
    values = np.unique(np.append(request.x % 1, [0.0, 1.0]) if cyclic else request.x)
    return CubicBasis.spanning(np.quantile(values, np.linspace(0, 1, size)), np.eye(size - cyclic), cyclic)


def _interpolate(knots: np.ndarray, values: np.ndarray, cyclic: bool) -> CubicSpline:
    if cyclic:
        return CubicSpline(knots, np.vstack([values, values[:1]]), bc_type="periodic")
    return CubicSpline(knots, values, bc_type="natural")
