"""`tp` and `ts`: thin plate regression splines, in variables that are standardised.

Wood (2003), "Thin plate regression splines", Journal of the Royal Statistical Society B 65.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from ....records import Record
from ...base import Input
from ..margin import Margin, Request
from .algebra import fixed_signs
from .cubic import CubicBasis
from .radial import FEW_KNOTS, MAX_ORDER, Knots, RadialBasis, covering_knots, null_size, power_kernel


@dataclass
class ThinPlateBasis(RadialBasis):
    def kernel(self, x: np.ndarray) -> np.ndarray:
        return power_kernel(cdist(x, self.knots), 2 * self.order - x.shape[1])

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        return cls(*cls.read_fields(record, inputs, _default_order(len(inputs))))


def thin_plate(request: Request) -> Margin:
    dimension, order = request.dimension, _order(request)
    size = thin_plate_size(request)
    # Each knot counts alike, so that the basis does not follow the density of the data.
    points = covering_knots(request.x, size, FEW_KNOTS).points
    knots = Knots(points, np.ones(len(points)))
    if dimension == 1 and order == 2:
        values = ThinPlateBasis.around(knots, np.ones(1), order, size).design(points + 0.5)
        # These are natural cubic splines, which are far cheaper to evaluate as such.
        cubic = CubicBasis.spanning(points[:, 0], np.linalg.qr(values / np.abs(values).max(0))[0])
        # The constant is the first of those columns, so rounding decides the signs that `spanning` gives the others.
        return replace(cubic, values=np.hstack([cubic.values[:, :1], fixed_signs(cubic.values[:, 1:])]))
    spread = np.ones(1) if dimension == 1 else np.unique(request.x, axis=0).std(0)
    basis = ThinPlateBasis.around(knots.scaled(spread), spread, order, size)
    basis = basis if request.m is None else basis.without_noise(request)
    return replace(basis, unit=basis.unit / _green_factor(dimension, order))


def thin_plate_size(request: Request) -> int:
    free = null_size(request.dimension, _order(request))
    return request.size(least=max(3, free + 1), default=free + (8, 27, 100)[min(request.dimension, 3) - 1])


def _order(request: Request) -> int:
    if not (given := request.orders(1, "the order of the derivatives in the penalty")):
        return _default_order(request.dimension)
    return request.whole("m", given[0], request.dimension // 2 + 1, MAX_ORDER)


def _default_order(dimension: int) -> int:
    return (dimension + 1) // 2 + 1


def _green_factor(dimension: int, order: int) -> float:
    """The size of the factor that `power_kernel` leaves out."""
    common = 4**order * math.pi ** (dimension / 2) * math.factorial(order - 1)
    if dimension % 2:
        return abs(math.gamma(dimension / 2 - order)) / common
    return 2 / (common * math.factorial(order - dimension // 2))
