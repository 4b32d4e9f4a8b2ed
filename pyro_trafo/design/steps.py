"""Responses as ranges of steps, and the steps at which a nonparametric estimate can put probability.

The steps of a baseline with K thresholds are numbered from 0 to K. A step k between the ends is as wide, on the latent
scale, as the baseline's increment k.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .rows import PerRow


@dataclass
class ThresholdRows(PerRow):
    """Rows of the basis that are one threshold, or the difference of two. Those of all strata form one sequence."""

    plus: Tensor
    minus: Tensor | None = None

    def __len__(self) -> int:
        return len(self.plus)

    def of(self, thresholds: Tensor) -> Tensor:
        """The rows' values, from thresholds `(..., strata, size)`."""
        flat = thresholds.flatten(-2)
        return flat[..., self.plus] if self.minus is None else flat[..., self.plus] - flat[..., self.minus]

    def unbind(self, dim: int) -> list["ThresholdRows"]:
        minus = [None] * self.plus.shape[dim] if self.minus is None else self.minus.unbind(dim)
        return [ThresholdRows(*pair) for pair in zip(self.plus.unbind(dim), minus, strict=True)]


class StepRanges(NamedTuple):
    """For each informative row: its response is in the steps `first` to `last`, given that it is `entry` or later.

    The steps of all strata are numbered in one sequence.
    """

    first: np.ndarray
    last: np.ndarray
    entry: np.ndarray
    #: Whether `last` is the highest step, as for a right-censored row.
    is_open: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, first: Tensor, last: Tensor, entry: Tensor, is_open: Tensor, weights: Tensor | None) -> "StepRanges":
        is_informative = ~(is_open & (first <= entry)).numpy()
        parts = first, last, entry, is_open, torch.ones(len(first), dtype=torch.float64) if weights is None else weights
        return cls(*(part.numpy()[is_informative] for part in parts))

    def ends(self, steps: int) -> np.ndarray:
        """A mask of the steps at which some row's range ends, or which lie in a closed range just before an entry."""
        first, last = self.first[~self.is_open], self.last[~self.is_open]
        is_covered = (np.bincount(first, minlength=steps) - np.bincount(last + 1, minlength=steps)).cumsum() > 0
        is_before_entry = np.roll(np.bincount(self.entry, minlength=steps), -1) > 0
        return (np.bincount(self.last, minlength=steps) > 0) | (is_before_entry & is_covered)


def possible_steps(ranges: StepRanges, steps: int) -> np.ndarray:
    """A mask of the steps that can have probability at the maximum of the likelihood.

    They are the upper ends of the innermost intervals (Turnbull 1976, Journal of the Royal Statistical Society B 38).
    With late entry, an entry within a row's interval ends one too (Frydman 1994, the same journal, 56).
    """
    is_possible = ranges.ends(steps)
    begun = np.bincount(ranges.first, minlength=steps).cumsum()[is_possible]
    is_possible[is_possible.copy()] = np.diff(begun, prepend=0) > 0
    return is_possible
