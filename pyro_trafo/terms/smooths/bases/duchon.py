"""`ds`: Duchon splines, which allow a low order of derivatives in any number of variables.

Duchon (1977), "Splines minimizing rotation-invariant semi-norms in Sobolev spaces".
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from ....records import Record
from ...base import Input
from ..margin import Request
from .radial import MAX_ORDER, RadialBasis, covering_knots, null_size, power_kernel


@dataclass
class DuchonBasis(RadialBasis):
    #: The power of the distance: `2 m + 2 s - d`, in Duchon's notation.
    exponent: int

    def kernel(self, x: np.ndarray) -> np.ndarray:
        return power_kernel(cdist(x, self.knots), self.exponent)

    def to_record(self) -> dict[str, Any]:
        return super().to_record() | {"exponent": self.exponent}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        return cls(*cls.read_fields(record, inputs), record["exponent"].integer(1, 2 * MAX_ORDER))


def duchon(request: Request) -> DuchonBasis:
    given, dimension = request.orders(2, "[the order of the derivatives, the power s]"), request.dimension
    order, twice_s = request.whole("m[0]", given[0] if given else 2, 1, MAX_ORDER), 2 * given[1] if given[1:] else 0
    if twice_s % 1 or abs(twice_s) >= dimension or 2 * order + twice_s <= dimension:
        request.refuse(
            f"m=[order, s] needs s to be a multiple of 0.5 with |s| < {dimension / 2} and order + s > {dimension / 2}."
            f" m=[1, {(dimension - 1) / 2}] is one such choice."
        )
    free = null_size(dimension, order)
    size = request.size(least=max(3, free + 1), default=free + (10, 30, 100)[min(dimension, 3) - 1])
    widths = request.high - request.low
    spread, exponent = widths.max() / widths, int(2 * order + twice_s) - dimension
    basis = DuchonBasis.around(covering_knots(request.x, size).scaled(spread), spread, order, size, exponent)
    return basis.without_noise(request)
