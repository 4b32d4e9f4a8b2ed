"""The margins of the interacting part: functions that are non-negative and sum to one, so that they mix baselines."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ....records import Record
from ...base import Codes, Input
from ..margin import MAX_SIZE, Margin, Request, read_level_count, require_numbers
from .algebra import b_splines, differences
from .thin_plate import thin_plate_size


@dataclass
class SplineWeights(Margin):
    """Cubic B-splines on even knots, penalised by second differences."""

    cyclic: bool

    @classmethod
    def of_size(cls, size: int, cyclic: bool = False) -> Self:
        return cls((differences(size, 2, cyclic=cyclic) ** 2).sum(0), cyclic)

    def design(self, x: np.ndarray) -> np.ndarray:
        spline = b_splines(np.eye(self.size), cyclic=self.cyclic)
        return spline(x[:, 0] % 1 if self.cyclic else x[:, 0].clip(0, 1)).clip(min=0)

    def penalties(self) -> list[np.ndarray]:
        root = differences(self.size, 2, cyclic=self.cyclic)
        return [root.T @ root]

    def to_record(self) -> dict[str, Any]:
        return {"size": self.size, "is_cyclic": self.cyclic}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        require_numbers(record, inputs, 1)
        return cls.of_size(record["size"].integer(3, MAX_SIZE), record["is_cyclic"].flag())


@dataclass
class LevelWeights(Margin):
    """One baseline for each level of a factor. A new level gets their mean."""

    penalty: np.ndarray

    @classmethod
    def with_penalty(cls, penalty: np.ndarray) -> Self:
        return cls(penalty.diagonal().copy(), penalty)

    def design(self, x: np.ndarray) -> np.ndarray:
        return np.where(x < 0, 1 / self.size, Codes(x[:, 0].astype(int), self.size).dense())

    def penalties(self) -> list[np.ndarray]:
        return [self.penalty]

    def to_record(self) -> dict[str, Any]:
        return {"penalty": self.penalty}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        return cls.with_penalty(record["penalty"].array((read_level_count(record, inputs),) * 2))


def spline_weights(request: Request) -> list[Margin]:
    """One margin for each variable. A surface becomes a tensor product with about `k` functions in all."""
    if request.dimension > 1:
        size = max(3, round(thin_plate_size(request) ** (1 / request.dimension)))
        return [SplineWeights.of_size(size) for _ in request.inputs]
    size = request.size(least=3 if request.bs in ("tp", "ts", "cr", "cs") else 4)
    # The first and the last knot of `cc` are the same point.
    return [SplineWeights.of_size(size - (request.bs == "cc"), cyclic=request.bs in ("cc", "cp"))]
