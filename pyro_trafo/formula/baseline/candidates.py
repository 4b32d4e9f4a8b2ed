"""The polynomial and the splines that suit some responses, and which of the splines fits best."""

import contextlib
import itertools
from dataclasses import dataclass

import numpy as np
import torch

from ...design.rows import Outcome
from ...distributions import BernsteinBasis, CountBasis, SplineBasis
from ...distributions.bases.spline import DEGREE
from ...errors import DataError, OptionError
from .trial import Trial, TrialFit

DEFAULT_ORDER = 10
#: Values this close, relative to their size, differ by rounding alone.
_ROUNDING = 1e-13
#: So many distinct values lie beyond each outermost inner knot, or a single row would set the slope of a tail.
_VALUES_BEYOND_KNOTS = 2
#: Values are far if they are at most this share of all, and this many times as far from the median as the rest.
_FAR_SHARE, _FAR_RATIO = 0.05, 4.0
#: The knot before them lies beyond the rest, by this share of their distance from the median.
_INTO_GAP = 1.0
#: A scale that starts at one end turns logarithmic after this share of the distinct values.
_LINEAR_SHARE = 0.05
#: The log-likelihood by which another scale must beat these plain ones, which contain the classical models.
_LOG_PREFERENCE, _IDENTITY_PREFERENCE = 4.0, 2.0
#: A tail `P(Y > y) ~ y ** -index` has a variance from this index on.
_LEAST_TAIL_INDEX = 2.0
#: A latent value at which the hazard of an exponential tail has reached its limit.
_FAR_OUT = 30.0


@dataclass
class Candidates:
    """Bases of one order for the responses of `outcome`. `log_first` is None where either scale will do."""

    outcome: Outcome
    label: str
    is_count: bool
    log_first: bool | None
    order: int = DEFAULT_ORDER
    support: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        lower, upper = self.outcome.lower.numpy(), self.outcome.upper.numpy()
        ends = np.concatenate([lower, upper[upper != lower]])
        self._ends = ends[self._is_usable(ends)]

    def _is_usable(self, ends: np.ndarray) -> np.ndarray:
        return np.isfinite(ends) & (ends > 0 if self.log_first and not self.is_count else True)

    def range(self) -> tuple[float, float]:
        if not (self._ends.size and self._ends.min() < self._ends.max()):
            positive = " above zero" if self.log_first and not self.is_count else ""
            raise DataError(f"{self.label} needs at least two distinct values{positive}.")
        return float(self._ends.min()), float(self._ends.max())

    def polynomial(self) -> BernsteinBasis | CountBasis:
        if self.is_count:
            support = self.support or (0.0, max(self._ends.max(), 1.0))
            return CountBasis(self.order, support, self.log_first is not False)
        return BernsteinBasis(self.order, self.support or self.range(), bool(self.log_first))

    def event_values(self) -> np.ndarray:
        """The distinct responses and ends of intervals, in order. Censoring times say little about the curve."""
        lower, upper = self.outcome.lower.numpy(), self.outcome.upper.numpy()
        ends = np.concatenate([upper, lower[(lower < upper) & np.isfinite(upper)]])
        values = np.sort(ends[self._is_usable(ends) & (ends >= 0 if self.is_count else True)], kind="stable")
        return values[np.diff(values, prepend=-np.inf) > _ROUNDING * np.abs(values)]

    def splines(self, values: np.ndarray) -> list[SplineBasis]:
        """One spline for each scale and each placement of the knots among the distinct `values`."""
        lower, upper = self.support or (max(self.range()[0], values[:1].max(initial=-np.inf)), self.range()[1])
        if not (self.support or lower < upper):
            lower = self.range()[0]
        values = np.r_[lower, values[(values > lower) & (values < upper)], upper]
        low, first, middle, third, high = _at_ranks(
            values, np.array([_LINEAR_SHARE, 0.25, 0.5, 0.75, 1 - _LINEAR_SHARE]) * (len(values) - 1)
        )
        # For two long tails, for none, for a long upper tail, and for a long lower one.
        asinh = [(middle, third - first), None, (lower, low - lower), (upper, upper - high)]
        scales = [] if self.log_first else [(False, one) for one in asinh]
        scales += [] if self.log_first is False else [(True, None)]
        build = SplineBasis.for_counts if self.is_count else SplineBasis
        placements, splines = _knot_placements(values, middle, self.order - DEGREE), []
        for knots, (log_first, one) in itertools.product(placements, scales):
            # A scale may not cover the support, or may round two knots to one number.
            with contextlib.suppress(OptionError):
                splines.append(build(self.order, (lower, upper), log_first, knots=knots, asinh=one))
        return splines

    def best_spline(self, values: np.ndarray, trial: Trial) -> TrialFit | None:
        """The fit of the spline on the best scale; None if there is no spline."""
        fits: list[TrialFit] = []
        for spline in self.splines(values):
            fits.append(trial.fit(spline, start=fits[-1].coefficients if fits else None))
        if self.log_first is None:
            fits = [fit for fit in fits if not _has_infinite_variance(fit, trial)]
        return max(fits, key=lambda fit: fit.log_likelihood + _preference(fit), default=None)


def _at_ranks(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    below = np.minimum(ranks.astype(int), len(values) - 2)
    return values[below] + (ranks - below) * (values[below + 1] - values[below])


def _knot_placements(values: np.ndarray, median: float, n_knots: int) -> list[list[float]]:
    """Knots at quantiles; and if a few values lie far from the rest, also with a knot in the gap before them.

    The curve must be nearly flat across such a gap. With that knot it can level off where there are no rows.
    """
    placements = [_at_ranks(values, _knot_ranks(len(values), n_knots)).tolist()]
    outer = max(1, int(_FAR_SHARE * len(values)))
    below, above = (_count_far(side[-outer - 1 :], median) for side in (values[::-1], values))
    bulk = values[slice(below, None if above is None else -above)]
    sides = ((bulk[0], below), (bulk[-1], above))
    in_gaps = [edge + _INTO_GAP * (edge - median) for edge, n_far in sides if n_far is not None]
    if in_gaps and len(bulk) > n_knots >= len(in_gaps):
        placements.append(sorted([*_at_ranks(bulk, _knot_ranks(len(bulk), n_knots - len(in_gaps))), *in_gaps]))
    return placements


def _count_far(outwards: np.ndarray, median: float) -> int | None:
    """How many of these values, which move away from the median, lie beyond the first wide gap; None without one."""
    distances = np.abs(outwards - median)
    (wide,) = np.nonzero(distances[1:] > _FAR_RATIO * distances[:-1])
    return len(outwards) - 1 - int(wide[0]) if len(wide) else None


def _knot_ranks(n_values: int, n_knots: int) -> np.ndarray:
    """Chebyshev's spacing, which is closer in the tails, where a transformation curves most."""
    last = n_values - 1
    cosines = np.cos(np.pi * np.arange(1, n_knots + 1) / (n_knots + 1))
    widest = 1 - 2 * min(_VALUES_BEYOND_KNOTS / last, 0.25)
    return last * (1 - cosines * (widest / max(cosines.max(initial=0.0), widest))) / 2


def _preference(fit: TrialFit) -> float:
    assert isinstance(fit.basis, SplineBasis)
    return _LOG_PREFERENCE if fit.basis.log_first else _IDENTITY_PREFERENCE if fit.basis.asinh is None else 0.0


def _has_infinite_variance(fit: TrialFit, trial: Trial) -> bool:
    """A tangent in log y turns an exponential latent tail into a Pareto tail, whose moments can be infinite."""
    assert isinstance(fit.basis, SplineBasis)
    if not fit.basis.log_first:
        return False
    top = torch.tensor(fit.basis.support[1], dtype=torch.float64)
    slope = fit.coefficients[-1] * fit.basis.smooth_curve.derivative(top)[-1] / fit.basis.scale.slope(top)
    return bool(slope * trial.latent.log_hazard(top.new_tensor(_FAR_OUT)).exp() < _LEAST_TAIL_INDEX)
