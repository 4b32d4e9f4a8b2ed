"""Responses as ranges of steps, and the steps at which a nonparametric estimate can put probability.

The steps of a baseline with K thresholds are numbered from 0 to K. A step k between the ends is as wide, on the latent
scale, as the baseline's increment k.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..distributions.bases.thresholds import ThresholdBasis
from .rows import Outcome, PerRow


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
    def of(cls, basis: ThresholdBasis, outcome: Outcome, strata: Tensor | None = None) -> "StepRanges":
        first = (basis.rank(outcome.lower) + (outcome.lower < outcome.upper)).clamp(min=0).long().numpy()
        last = basis.rank(outcome.upper).clamp(max=basis.size).long().numpy()
        entry = np.zeros_like(first)
        if outcome.entry is not None:
            entry = (basis.rank(outcome.entry) + 1).clamp(min=0).long().numpy()
        weights = np.ones(len(first)) if outcome.weights is None else outcome.weights.numpy()
        start, is_open = 0 if strata is None else strata.numpy() * (basis.size + 1), last == basis.size
        ranges = first + start, last + start, entry + start, is_open, weights
        return cls(*(part[~(is_open & (first <= entry))] for part in ranges))

    def counts(self, steps: int) -> np.ndarray:
        """What `possible_steps` needs to know of the rows, as a table that adds up over sets of rows."""
        first, last, entries = (np.bincount(ends, minlength=steps) for ends in (self.first, self.last, self.entry))
        closed = ~self.is_open
        covering = np.bincount(self.first[closed], minlength=steps) - np.bincount(
            self.last[closed] + 1, minlength=steps
        )
        return np.stack([first, last, entries, covering])


def possible_steps(counts: np.ndarray) -> np.ndarray:
    """A mask of the steps that can have probability at the maximum of the likelihood.

    They are the upper ends of the innermost intervals (Turnbull 1976, Journal of the Royal Statistical Society B 38).
    With late entry, an entry within a row's interval ends one too (Frydman 1994, the same journal, 56).
    """
    first, last, entries, covering = counts
    (ends,) = np.nonzero((last > 0) | ((np.roll(entries, -1) > 0) & (covering.cumsum() > 0)))
    is_possible = np.zeros(len(first), dtype=bool)
    is_possible[ends] = np.diff(first.cumsum()[ends], prepend=0) > 0
    return is_possible
