"""`fs`: a random curve for each level of a factor, all equally smooth, and shrunk towards zero.

Wood (2017), Generalized Additive Models, 2nd edition, chapter 7. What the curve's own penalty leaves alone has
further penalties, so that the curves have random intercepts and slopes.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ....records import Record
from ...base import Codes, Input, check_width, row_product
from ..margin import Margin, Request, read_level_count
from .random_levels import level_counts

#: Intercepts and slopes are told from the rest on about so many of the distinct points.
_POINTS = 2000


@dataclass
class FactorSmooth(Margin):
    curve: Margin
    #: Makes the unpenalised functions orthonormal over the data, and the others orthogonal to them.
    transform: np.ndarray
    #: The position of the factor among the variables.
    factor: int
    starts_with_constant: ClassVar[bool] = False

    @classmethod
    def of(cls, curve: Margin, transform: np.ndarray, inputs: list[Input]) -> Self:
        factor = [described.is_factor for described in inputs].index(True)
        roughness = np.where(curve.roughness > 0, curve.unit * curve.roughness, 1.0)
        return cls(np.tile(roughness, len(inputs[factor].levels or ())), curve, transform, factor)

    def design(self, x: np.ndarray) -> np.ndarray:
        levels = Codes(x[:, self.factor].astype(int), self.size // self.curve.size).dense()
        return row_product([self.curve.design(np.delete(x, self.factor, 1)) @ self.transform, levels])

    def penalties(self) -> list[np.ndarray]:
        is_free = self.curve.roughness == 0
        parts = [~is_free, *np.eye(self.curve.size)[is_free]]
        return [self.roughness * np.tile(part, self.size // self.curve.size) for part in parts]

    def to_record(self) -> dict[str, Any]:
        return {"transform": self.transform}

    @classmethod
    def around_record(cls, record: Record, inputs: list[Input], curve: Margin) -> Self:
        count = read_level_count(record, [described for described in inputs if described.is_factor])
        check_width("A smooth", count * curve.size, "The file is not sound.")
        return cls.of(curve, record["transform"].array((curve.size, curve.size)), inputs)


def factor_smooth(request: Request, curve: Margin) -> FactorSmooth:
    if len(level_counts(request)) > 1:
        request.refuse("bs='fs' takes one factor. Combine the factors into one column.")
    points = np.unique(request.x[:, [not described.is_factor for described in request.inputs]], axis=0)
    design, free = curve.design(points[:: 1 + len(points) // _POINTS]), int((curve.roughness == 0).sum())
    orthonormal, triangle = np.linalg.qr(design[:, :free])
    inverse, transform = np.linalg.pinv(triangle), np.eye(curve.size)
    transform[:free, :free] = inverse * np.sign(triangle.diagonal()) * np.sqrt(len(design))
    transform[:free, free:] = -inverse @ orthonormal.T @ design[:, free:]
    return FactorSmooth.of(curve, transform, request.inputs)
