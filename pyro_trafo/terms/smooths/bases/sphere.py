"""`sos`: splines on the sphere, in latitude and longitude.

Wahba (1981), "Spline interpolation and smoothing on the sphere", SIAM Journal on Scientific and Statistical
Computing 2. `m=0` penalises the squared Laplacian, and the others are her pseudo-splines of order `(m + 2) / 2`.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import spence

from ....errors import DataError
from ....records import Record
from ...base import Input
from ..margin import Request
from .radial import RadialBasis, covering_knots

_MAX_SMOOTHNESS = 4
#: Degrees by which rounding may carry a latitude past a pole.
_TOLERANCE = 1e-6


@dataclass
class SphereBasis(RadialBasis):
    """Its coordinates are degrees from `centre`."""

    centre: np.ndarray
    smoothness: int

    def kernel(self, x: np.ndarray) -> np.ndarray:
        # The squared sine of half the angle between two points.
        haversine = (cdist(self._on_sphere(x), self._on_sphere(self.knots), "sqeuclidean") / 4).clip(0, 1)
        if self.smoothness == 0:
            # The sum of (2 l + 1) / (l (l + 1))^2 times the Legendre polynomials is a dilogarithm.
            return (1 - math.pi**2 / 6 + spence(haversine)) / (4 * math.pi)
        integral = _wahba_integral(haversine, self.smoothness)
        return (integral - 1 / (self.smoothness + 1)) / (2 * math.pi * math.factorial(self.smoothness))

    def is_outside(self, x: np.ndarray) -> np.ndarray:
        return np.abs((x[:, 0] - 0.5) / self.spread[0] + self.centre[0]) > 90 + _TOLERANCE

    def _on_sphere(self, x: np.ndarray) -> np.ndarray:
        latitude, longitude = np.radians(x + self.centre).T
        radius = np.cos(latitude)
        return np.column_stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)])

    def to_record(self) -> dict[str, Any]:
        return super().to_record() | {"centre": self.centre, "smoothness": self.smoothness}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        record.require(len(inputs) == 2, "must have a latitude and a longitude")
        smoothness = record["smoothness"].integer(0, _MAX_SMOOTHNESS)
        return cls(*cls.read_fields(record, inputs), record["centre"].array((2,)), smoothness)


def sphere(request: Request) -> SphereBasis:
    given = request.orders(1, "the order of the spline") or [0]
    smoothness, size = request.whole("m", given[0], 0, _MAX_SMOOTHNESS), request.size(least=3, default=50)
    if max(-request.low[0], request.high[0]) > 90 + _TOLERANCE:
        raise DataError(
            f"{request.label} takes the latitude first, in degrees from -90 to 90, but {request.inputs[0].name!r} "
            f"runs from {request.low[0]:g} to {request.high[0]:g}."
        )
    spread, centre = 1 / (request.high - request.low), (request.low + request.high) / 2
    basis = SphereBasis.around(covering_knots(request.x, size).scaled(spread), spread, 1, size, centre, smoothness)
    return basis.without_noise(request)


def _wahba_integral(w: np.ndarray, power: int) -> np.ndarray:
    """The integral of `u^power / sqrt(u^2 - 4 w u + 4 w)` over [0, 1], by the recurrence of integration by parts."""
    root = np.sqrt(w).clip(min=1e-150)
    earlier = np.log1p(1 / root)
    current = 1 - 2 * root + 2 * w * earlier
    for n in range(2, power + 1):
        earlier, current = current, (1 + 2 * (2 * n - 1) * w * current - 4 * (n - 1) * w * earlier) / n
    return current
