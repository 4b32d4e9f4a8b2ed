"""How well a distribution fits observed rows: likelihood, probability integral transform and CRPS."""

import itertools
import math

import torch
from torch import Tensor

from ..distributions.bases.thresholds import StepBasis, ThresholdBasis, far_threshold
from ..distributions.latents import Latent
from ..distributions.numerics import along_first, gauss_legendre
from .mixture import AnyDistribution, Mixture
from .rows import Outcome
from .step_scores import score_of_steps

#: A count's score is summed exactly over this many values on either side of the median.
_COUNT_WINDOW = 1024


def log_likelihoods(distribution: AnyDistribution, outcome: Outcome) -> Tensor:
    """Each row's log-likelihood, before weights."""
    outcome = _as_scored(distribution, outcome)
    if outcome.entry is None:
        return distribution.log_prob_interval(outcome.lower, outcome.upper)
    result = distribution.log_prob_interval(outcome.lower.maximum(outcome.entry), outcome.upper)
    return result - distribution.log_survival(outcome.entry).masked_fill(result == -math.inf, 0.0)


def _as_scored(distribution: AnyDistribution, outcome: Outcome) -> Outcome:
    """The responses as they are scored: under a step baseline, each as the step that it falls into."""
    if not isinstance(distribution.basis, StepBasis):
        return outcome
    is_mixture = isinstance(distribution, Mixture)
    theta = (distribution.components if isinstance(distribution, Mixture) else distribution).uncensored.theta.detach()
    return on_steps(distribution.basis, distribution.latent, theta.mean(0) if is_mixture else theta, outcome)


def on_steps(basis: StepBasis, latent: Latent, theta: Tensor, outcome: Outcome) -> Outcome:
    """Move each response to the step of the baseline that it falls into. Training responses stay as they are."""
    lower, upper = basis.widened(theta, outcome.lower, outcome.upper, far_threshold(latent))
    return outcome.replace(
        lower=lower, upper=upper, entry=None if outcome.entry is None else outcome.entry.minimum(lower)
    )


def probability_integral(distribution: AnyDistribution, outcome: Outcome, uniform: Tensor) -> Tensor:
    """The cdf at an exact value, and a uniform draw between its values at the ends of any other event."""
    basis, outcome = distribution.basis, _as_scored(distribution, outcome)
    is_mass = (outcome.lower == outcome.upper) & basis.has_discrete_domain
    lower = torch.where(is_mass, basis.previous(outcome.lower), outcome.lower)
    if not basis.has_discrete_domain:
        lower = torch.where(outcome.lower == outcome.upper, distribution.bounds.just_below(lower), lower)
    at_risk = 0.0
    if outcome.entry is not None:
        lower, at_risk = lower.maximum(outcome.entry), distribution.log_survival(outcome.entry)  # type: ignore[assignment]
    low, high = (-torch.expm1(distribution.log_survival(end) - at_risk) for end in (lower, outcome.upper))
    return low + uniform * (high - low)


def ranked_probability_score(distribution: AnyDistribution, y: Tensor) -> Tensor:
    """The integral of `(cdf(t) - [y <= t]) ** 2`, which is a sum for a discrete response."""

    def squared_error(t: Tensor) -> Tensor:
        below = distribution.cdf(t)
        return torch.where(t >= y, 1 - below, below) ** 2

    if isinstance(distribution.basis, ThresholdBasis):
        return score_of_steps(distribution, distribution.basis, y)
    # The integral is split into panels at quantiles, knots, bounds and y, so that each has a smooth integrand.
    tails = [10.0**-k for k in (12, 10, 8, 6.5, 5, 4, 3, 2.5, 2, 1.5)] + [0.07, 0.12, 0.2, 0.3, 0.4]
    edges = distribution.icdf(along_first([*tails, 0.5, *(1 - p for p in tails)], y))
    median = edges[len(tails)]
    breaks = [*distribution.basis.quadrature_breaks, *(end for end in distribution.bounds.ends if end is not None)]
    knots = along_first(breaks, y).expand(-1, len(y))
    edges, total = torch.cat([edges, knots, y[None]]).clamp(-1e300, 1e300), torch.zeros_like(y)
    ranges = [edges]
    if distribution.basis.has_discrete_domain:
        # Counts near the median are summed, and only the tails beyond them are integrated.
        start = (median - _COUNT_WINDOW).clamp(min=0)
        stop = torch.minimum(median + _COUNT_WINDOW, edges.amax(0) + 1)
        for block in range(0, int((stop - start).nan_to_num(0.0).max()), 64):
            counts = start + along_first(list(range(block, block + 64)), y)
            total += (squared_error(counts) * (counts < stop)).sum(0)
        ranges = [edges.minimum(start), edges.maximum(stop)]
    nodes, weights = gauss_legendre(8, y)
    for own in ranges:
        own = own.sort(0).values
        for lower, upper in itertools.pairwise(own):
            if (upper > lower).any():
                # Panels that span decades, as in a heavy tail, are integrated on the log scale.
                is_wide = (lower > 0) & (upper > 3 * lower)
                decades = (upper / lower).masked_fill(~is_wide, 1.0).log()
                t = torch.where(is_wide, lower * (nodes * decades).exp(), lower + nodes * (upper - lower))
                total += (weights * squared_error(t) * torch.where(is_wide, t * decades, upper - lower)).sum(0)
    return total
