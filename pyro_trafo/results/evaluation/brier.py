"""The Brier score, with rows weighted by the inverse probability of not being censored.

Graf, Schmoor, Sauerbrei and Schumacher (1999), "Assessment and comparison of prognostic classification schemes
for survival data". Censoring is taken to be independent of the covariates.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...design.mixture import AnyDistribution
from ...design.rows import Outcome, tensor
from ...errors import DataError, OptionError

#: Without `q`, the score is averaged over so many even steps, from the smallest response to this quantile.
#: Beyond it, a few rows would carry very large weights.
_STEPS, _LAST_QUANTILE = 100, 0.95


@dataclass(frozen=True)
class Brier:
    """The score of one set of rows, averaged over the responses `points` `(k,)` with the weights `shares`."""

    points: Tensor
    shares: Tensor
    #: The distinct responses, and the Kaplan-Meier probability of being still uncensored after the first j of them.
    times: Tensor
    uncensored: Tensor

    @classmethod
    def of(cls, outcome: Outcome, points: np.ndarray | None, n_levels: int | None) -> "Brier":
        if outcome.entry is not None or ((outcome.lower < outcome.upper) & outcome.upper.isfinite()).any():
            raise DataError(
                "The Brier score takes exact and right-censored responses, without late entry. Use metric='nll' or "
                "'concordance'."
            )
        times, codes = np.unique(outcome.lower.numpy(), return_inverse=True)
        weights = np.ones(len(codes)) if outcome.weights is None else outcome.weights.numpy()
        censored, total = np.bincount(codes, weights * outcome.upper.isinf().numpy()), np.bincount(codes, weights)
        # An event comes before a censoring at the same time, and so is no longer at risk of it.
        later = np.append(np.cumsum(total[::-1])[::-1][1:], 0.0)
        uncensored = np.append(1.0, np.cumprod(1 - censored / np.maximum(later + censored, 1e-300)))
        if points is None and n_levels is not None:
            points = np.arange(n_levels - 1.0)
        elif points is None:
            last = times[np.searchsorted(np.cumsum(total), _LAST_QUANTILE * total.sum())]
            points = np.linspace(times[0], last, _STEPS + 1)
        points = np.unique(points)
        if uncensored[np.searchsorted(times, points[-1])] <= 0:
            raise OptionError(f"No row is followed beyond {times[-1]:.6g}, so q cannot exceed that.")
        # The trapezoidal rule, except that levels have no distances and count alike.
        shares = (
            np.convolve(np.diff(points), [1.0, 1.0]) if n_levels is None and len(points) > 1 else np.ones(len(points))
        )
        return cls(tensor(points), tensor(shares / shares.sum()), tensor(times), tensor(uncensored))

    def of_rows(self, distribution: AnyDistribution, outcome: Outcome) -> Tensor:
        points = self.points[:, None]
        survival = distribution.log_survival(points).exp()
        has_ended = outcome.upper <= points
        has_survived = (outcome.lower > points) | ((outcome.lower == points) & outcome.upper.isinf())
        before_end = self.uncensored[torch.searchsorted(self.times, outcome.lower.contiguous())]
        # A row that is censored at a point itself is known to survive it.
        before_point = self.uncensored[torch.searchsorted(self.times, points.contiguous())]
        return self.shares @ (has_ended * survival**2 / before_end + has_survived * (1 - survival) ** 2 / before_point)
