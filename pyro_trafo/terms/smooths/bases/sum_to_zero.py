"""`sz`: each level's deviation from a common curve. At every point, the deviations sum to zero over the levels.

This is the smoothing spline analysis of variance of Gu (2013), Smoothing Spline ANOVA Models, 2nd edition, with a
smoothing parameter for each level.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ....memory import require_memory
from ....records import Record
from ...base import Input, check_width, row_product
from ..margin import PENALTY_COPIES, Margin, Request
from .algebra import outer
from .random_levels import helmert_contrasts, level_counts


@dataclass
class SumToZero(Margin):
    curve: Margin
    #: The number of levels of each variable; zero for a number.
    counts: list[int]
    has_one_penalty: bool
    starts_with_constant: ClassVar[bool] = False

    @classmethod
    def of(cls, curve: Margin, inputs: list[Input], has_one_penalty: bool) -> Self:
        counts = [len(described.levels or ()) for described in inputs]
        contrasts = math.prod(count - 1 for count in counts if count)
        check_width("bs='sz'", contrasts * curve.size, "Lower k.")
        # With two levels the deviations are mirror images, and so are their penalties.
        has_one_penalty = has_one_penalty or contrasts == 1
        return cls(np.tile(curve.unit * curve.roughness, contrasts), curve, counts, has_one_penalty)

    def design(self, x: np.ndarray) -> np.ndarray:
        contrasts = [helmert_contrasts(x[:, j], count) for j, count in enumerate(self.counts) if count]
        return row_product([self.curve.design(x[:, np.array(self.counts) == 0]), *contrasts])

    def penalties(self) -> list[np.ndarray]:
        if self.has_one_penalty:
            return [self.roughness]
        cells = outer([helmert_contrasts(np.arange(count), count) for count in self.counts if count])
        return [np.kron(np.outer(cell, cell), np.diag(self.roughness[: self.curve.size])) for cell in cells]

    def to_record(self) -> dict[str, Any]:
        return {"has_one_penalty": self.has_one_penalty}

    @classmethod
    def around_record(cls, record: Record, inputs: list[Input], curve: Margin) -> Self:
        counts = [len(described.levels) for described in inputs if described.levels is not None]
        record.require(min(counts, default=0) > 1, "must have factors of two levels or more")
        return cls.of(curve, inputs, record["has_one_penalty"].flag())


def sum_to_zero(request: Request, curve: Margin) -> SumToZero:
    cells, basis = math.prod(level_counts(request)), SumToZero.of(curve, request.inputs, request.has_id)
    if not basis.has_one_penalty:
        advice = "Give it an id, so that all levels share one."
        numbers = PENALTY_COPIES * cells * basis.size**2
        require_memory(f"{request.label}, with a penalty for each level,", numbers, advice)
    return basis
