"""How often each response occurs: what point masses and heavy ties are found from."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ...design.rows import Outcome, tensor

#: An end is compared with the most frequent of so many values next to it.
_NEIGHBOURS = 5
#: A point mass exceeds this multiple of its neighbours' count by so many Poisson standard deviations. Where no other
#: values tie, that takes six rows.
_MASS_RATIO, _MASS_DEVIATIONS = 2.0, 2.5
#: With fewer other values, the response is a few levels and not a continuum with a mass at its end.
_LEAST_OTHER_VALUES = 5
#: A density misplaces about half of a tie's probability, so beyond these shares the cdf is off by 0.05 or 0.1.
_HEAVY_MEAN_TIE, _HEAVY_LARGEST_TIE = 0.1, 0.2
#: A spike of density on a value with more than this share of the rows could pass for a better fit.
_ROUNDED_SHARE = 0.02
#: Fewer rows than this tie by chance.
_LEAST_TIED_ROWS = 20
#: Whole weights are frequencies if the smallest is at most the first number, since sampling weights are all large.
#: Beyond the second, any ratio of weights is whole to rounding, which says nothing.
_LARGEST_LEAST_FREQUENCY, _LARGEST_MULTIPLE = 100, 1e9


def in_order(outcome: Outcome) -> Outcome:
    """The rows sorted by response. The stable sorts that follow then take a single pass."""
    if outcome.weights is None and outcome.entry is None and torch.equal(outcome.lower, outcome.upper):
        values = tensor(np.sort(outcome.lower.numpy()))
        return outcome.replace(lower=values, upper=values)
    return outcome.take(torch.from_numpy(np.argsort(outcome.recorded.numpy())))


def _as_frequencies(outcome: Outcome) -> np.ndarray | None:
    """The weights as numbers of rows, if they look like that: multiples of the smallest, or small whole numbers."""
    if outcome.weights is None:
        return None
    weights = outcome.weights.numpy()
    multiples = weights / weights.min()
    if multiples.max() < _LARGEST_MULTIPLE and np.allclose(multiples, np.rint(multiples), rtol=1e-12, atol=0):
        return np.rint(multiples)
    return weights if weights.min() <= _LARGEST_LEAST_FREQUENCY and (weights == np.rint(weights)).all() else None


def likelihood_weights(outcome: Outcome) -> np.ndarray:
    """Frequencies count rows. Other weights are scaled to sum to Kish's effective sample size, whatever their unit."""
    if outcome.weights is None:
        return np.ones(len(outcome.lower))
    if (frequencies := _as_frequencies(outcome)) is not None:
        return frequencies
    weights = (outcome.weights / outcome.weights.max()).numpy()
    return weights * weights.sum() / np.square(weights).sum()


@dataclass
class Frequencies:
    """The distinct responses that were observed exactly, in increasing order."""

    values: np.ndarray
    #: How many rows have each, and how often it was seen: the two differ under frequency weights.
    rows: np.ndarray
    counts: np.ndarray
    #: The count of all rows, censored ones too.
    total: float

    @classmethod
    def of(cls, outcome: Outcome) -> "Frequencies":
        is_exact = (outcome.lower == outcome.upper).numpy()
        exact = outcome.lower.numpy()[is_exact]
        ordered = np.sort(exact, kind="stable")
        (starts,) = np.nonzero(np.diff(ordered, prepend=-np.inf))
        values, rows = ordered[starts], np.diff(starts, append=len(ordered))
        if (weights := _as_frequencies(outcome)) is None:
            return cls(values, rows, rows, len(is_exact))
        return cls(values, rows, np.bincount(np.searchsorted(values, exact), weights[is_exact]), weights.sum())

    def has_mass_at(self, value: float) -> bool:
        """Whether `value` is the lowest or highest response, and clearly more frequent than those next to it."""
        if len(self.values) <= _LEAST_OTHER_VALUES or value not in (self.values[0], self.values[-1]):
            return False
        inwards = slice(None, None, 1 if value == self.values[0] else -1)
        counts = self.counts[inwards]
        # One heavy row may be a sampling weight, so it has to stand out from all others.
        others = counts[1 : 1 + _NEIGHBOURS] if self.rows[inwards][0] > 1 else counts[1:-1]
        expected = _MASS_RATIO * others.max()
        return bool(counts[0] > expected + _MASS_DEVIATIONS * math.sqrt(expected))

    def rounding_cells(self) -> list[tuple[float, float]]:
        """Each value that many rows share, with half the distance to the nearest other one."""
        (tied,) = np.nonzero(self.counts > max(1, _ROUNDED_SHARE * self.total))
        if not len(tied) or len(self.values) < 2:
            return []
        gaps = np.diff(self.values, prepend=-np.inf, append=np.inf)
        return list(zip(self.values[tied], np.minimum(gaps[tied], gaps[tied + 1]) / 2, strict=True))

    def share_of(self, value: float) -> float:
        return float(self.counts[self.values == value].sum() / self.total)

    def heaviest_tie(self, ignored: tuple[float, ...]) -> tuple[float, float] | None:
        """The most frequent value and its share of the rows, if ties are too heavy to be fitted as a density."""
        counts = np.where(np.isin(self.values, ignored), 0, self.counts).astype(float)
        if counts.sum() < _LEAST_TIED_ROWS:
            return None
        # Not a dot product: that would wake numpy's BLAS threads, whose spinning then slows torch's for the whole fit.
        mean_tie = (counts * (counts - 1)).sum() / (counts.sum() * self.total)
        largest = counts.max() / self.total
        is_heavy = mean_tie > _HEAVY_MEAN_TIE or largest > _HEAVY_LARGEST_TIE
        return (float(self.values[counts.argmax()]), largest) if is_heavy and counts.max() > 1 else None
