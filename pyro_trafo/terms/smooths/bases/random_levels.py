"""`re` as a margin of a tensor product: independent normal effects of a factor's levels.

Wood (2017), Generalized Additive Models, 2nd edition, chapter 5.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ....errors import DataError
from ....records import Record
from ...base import Input, check_width
from ..margin import Margin, Request, read_level_count
from .weights import LevelWeights


@dataclass
class RandomLevels(Margin):
    """The levels' mean, and contrasts between them. A new level gets the mean."""

    def design(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.full(len(x), self.size**-0.5), helmert_contrasts(x[:, 0], self.size)])

    def to_record(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        return cls(np.ones(read_level_count(record, inputs)))


def random_levels(request: Request) -> RandomLevels:
    return RandomLevels(np.ones(level_counts(request)[0]))


def random_level_weights(request: Request) -> list[Margin]:
    (count,) = level_counts(request)
    return [LevelWeights.with_penalty(np.eye(count) - 1 / count)]


def level_counts(request: Request) -> list[int]:
    """Of the request's factors, none of which may be constant."""
    for described in request.inputs:
        if described.levels is not None and len(described.levels) < 2:
            raise DataError(f"{request.label} needs two levels of {described.name!r} or more. Leave it out.")
    counts = [len(described.levels) for described in request.inputs if described.levels is not None]
    check_width(request.label, 3 * math.prod(counts), "For so many levels, use random intercepts and slopes.")
    return counts


def helmert_contrasts(codes: np.ndarray, count: int) -> np.ndarray:
    """Columns that are orthonormal over the levels and sum to zero. The code -1 gives a row of zeros."""
    steps, codes = np.arange(1, count), codes[:, None]
    return (((codes >= 0) & (codes < steps)) - steps * (codes == steps)) / np.sqrt(steps * (steps + 1.0))
