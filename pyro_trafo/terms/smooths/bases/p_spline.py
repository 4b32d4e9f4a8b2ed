"""`ps` and `cp`: B-splines on even knots, with a penalty on differences of their coefficients.

Eilers and Marx (1996), "Flexible smoothing with B-splines and penalties", Statistical Science 11.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ....records import Record
from ...base import Input
from ..margin import Margin, Request, read_roughness, require_numbers
from .algebra import b_splines, continued, diagonalised, differences

#: The highest degree of a spline, and order of a penalty. Higher ones add rounding errors and nothing of use.
MAX_DEGREE = 5


@dataclass
class EvenSplines(Margin):
    """Each column of `rotation` holds the B-spline coefficients of one function."""

    rotation: np.ndarray
    degree: int
    cyclic: bool

    def design(self, x: np.ndarray) -> np.ndarray:
        spline = b_splines(self.rotation, self.degree, cyclic=self.cyclic)
        return spline(x[:, 0] % 1) if self.cyclic else continued(spline, x[:, 0])

    def to_record(self) -> dict[str, Any]:
        shape = {"degree": self.degree, "is_cyclic": self.cyclic}
        return {"coefficients": self.rotation, "penalty": self.roughness} | shape

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        require_numbers(record, inputs, 1)
        roughness = read_roughness(record)
        rotation = record["coefficients"].array((len(roughness), len(roughness)))
        degree = record.get("degree", 3).integer(1, min(MAX_DEGREE, len(roughness) - 1))
        return cls(roughness, rotation, degree, record.get("is_cyclic", False).flag())


def p_spline(request: Request) -> EvenSplines:
    given = request.orders(2, "[the degree less one, the order of the differences], or one number for both") or [2]
    degree = request.whole("m[0]", given[0], 0, MAX_DEGREE - 1) + 1
    order = request.whole("the order of the differences in m", given[-1], 1, MAX_DEGREE)
    size, cyclic = request.size(least=max(3, degree + 1, order + 1)), request.bs == "cp"
    root = differences(size, order, cyclic=cyclic)
    rotation, roughness, unit = diagonalised(root, np.ones(size), null_size=1 if cyclic else order)
    return EvenSplines(roughness, rotation, degree, cyclic, unit=unit)
