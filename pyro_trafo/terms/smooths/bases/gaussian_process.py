"""`gp`: a Gaussian process of low rank, with a given correlation function and range.

Kammann and Wand (2003), "Geoadditive models", Applied Statistics 52. The defaults are theirs: Matérn's correlation
with smoothness 3/2, and the largest distance as its range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial.distance import cdist, pdist

from ....records import Record
from ...base import Input
from ..margin import Request
from .radial import RadialBasis, covering_knots, null_size

#: Of the distance in ranges, by mgcv's numbers: spherical, exponential, and Matérn's with 3/2, 5/2 and 7/2.
_CORRELATIONS: dict[int, Callable[[np.ndarray], np.ndarray]] = {
    1: lambda r: 1 - 1.5 * r.clip(max=1) + 0.5 * r.clip(max=1) ** 3,
    2: lambda r: np.exp(-r),
    3: lambda r: np.exp(-r) * (1 + r),
    4: lambda r: np.exp(-r) * (1 + r + r**2 / 3),
    5: lambda r: np.exp(-r) * (1 + r + 2 * r**2 / 5 + r**3 / 15),
}
#: A range may be this many times longer or shorter than the data are wide. Beyond that, nothing is left but rounding.
_RANGE_FACTOR = 1e3


@dataclass
class GaussianProcessBasis(RadialBasis):
    """Its coordinates are in units of the range."""

    correlation: int
    power: float
    is_spline: ClassVar[bool] = False

    def kernel(self, x: np.ndarray) -> np.ndarray:
        return _CORRELATIONS[self.correlation](cdist(x, self.knots) ** self.power)

    def to_record(self) -> dict[str, Any]:
        return super().to_record() | {"correlation": self.correlation, "power": self.power}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        correlation = record["correlation"].integer(1, len(_CORRELATIONS))
        return cls(*cls.read_fields(record, inputs), correlation, record["power"].number(0))


def gaussian_process(request: Request) -> GaussianProcessBasis:
    given = request.orders(3, "[the correlation function, its range, its power]")
    signed, reach, power = [*given, *(3.0, 0.0, 1.0)[len(given) :]]
    correlation = request.whole("the size of m[0]", abs(signed), 1, len(_CORRELATIONS))
    if not (0 < power <= 2 if correlation == 2 else power == 1):
        request.refuse("the power m[2] belongs to the correlation function 2, and lies above 0 and at most at 2.")
    # A negative number leaves out the linear trend.
    order, widths = 2 if signed > 0 else 1, request.high - request.low
    free = null_size(request.dimension, order)
    default = request.dimension + 1 + (10, 30, 100)[min(request.dimension, 3) - 1]
    size = request.size(least=max(3, free + 1), default=default)
    knots = covering_knots(request.x, size)
    diameter = widths.max() * pdist(knots.points * (widths / widths.max())).max()
    if reach > 0 and not 1 / _RANGE_FACTOR < reach / diameter < _RANGE_FACTOR:
        request.refuse(f"the range m[1] is {reach:g}, but the data are {diameter:.3g} wide. Give it in their units.")
    spread = (reach if reach > 0 else diameter) / widths
    basis = GaussianProcessBasis.around(knots.scaled(spread), spread, order, size, correlation, power)
    return basis.without_noise(request)
