"""Means and restricted means of many rows at once.

Quadrature costs about a hundred times as much as a quantile. But where rows differ in their shift alone, their
mean is one smooth function of the shift, which is computed at a few shifts and interpolated by piecewise
Chebyshev polynomials (Trefethen 2013, "Approximation Theory and Approximation Practice").
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...design.mixture import AnyDistribution, Mixture
from ...distributions import moments
from ...distributions.bases.thresholds import ThresholdBasis
from ...distributions.uncensored import Uncensored

#: The number of Chebyshev nodes in each panel of shifts.
_NODES = 16
#: A panel is accepted once its last two coefficients are this small, relative to its means. So is its error then.
_TOLERANCE = 1e-8
#: So large a share of the rows at each end is computed directly, so that a few far shifts do not stretch the panels.
_OUTLYING_SHARE = 0.001
#: Quadrature takes so many distributions at a time, which bounds its memory.
_BLOCK = 8192

_Summary = Callable[[Uncensored], Tensor]


def mean(distribution: AnyDistribution) -> Tensor:
    """E[Y] for a batch whose last dimension holds the rows."""
    return _expectation(distribution, _mean)


def restricted_mean(distribution: AnyDistribution, limit: Tensor) -> Tensor:
    """E[min(Y, limit)], for a single `limit`."""
    return _expectation(distribution, functools.partial(_restricted_mean, limit=limit))


def mean_of_levels(distribution: AnyDistribution, scores: Tensor) -> Tensor:
    """The mean of the `scores` that an ordinal response's levels have."""
    return _expectation(distribution, functools.partial(_mean_score, scores=scores))


def _mean_score(distribution: Uncensored, scores: Tensor) -> Tensor:
    assert isinstance(distribution.basis, ThresholdBasis)
    total = scores.new_zeros(distribution.shape)
    for levels in distribution.basis.values_in_blocks(total):
        total = total + (distribution.log_density(levels).exp() * scores[levels.long()]).sum(0)
    return total


def _mean(distribution: Uncensored) -> Tensor:
    return moments.mean_and_variance(distribution)[0]


def _restricted_mean(distribution: Uncensored, limit: Tensor) -> Tensor:
    """`P(Y <= limit) E[Y | Y <= limit] + P(Y > limit) limit`."""
    below = distribution.log_cdf(limit).exp()
    # Where nothing lies below the limit, any other truncation serves, since its mean gets no weight.
    is_empty = below == 0
    upper = torch.where(is_empty, distribution.extremes()[0].clamp(min=limit) + 1 + limit.abs(), limit)
    mean_below = _mean(replace(distribution, upper=upper)).masked_fill(is_empty, 0.0)
    return below * mean_below + distribution.log_survival(limit).exp() * limit


def _expectation(distribution: AnyDistribution, summary: _Summary) -> Tensor:
    if isinstance(distribution, Mixture):
        each, weights = _expectation(distribution.components, summary), distribution.weights
        return (each.masked_fill(weights == 0, 0.0) * weights).sum(0)
    rows = distribution.uncensored
    others = rows.theta[..., 0], rows.scale, *rows.truncation()
    differs_in_shift_alone = all(part.shape[-1:] in ((), (1,)) for part in others)
    found = _interpolated(rows, summary) if differs_in_shift_alone else None
    return (_directly(rows, summary) if found is None else found).expand(distribution.batch_shape)


def _directly(rows: Uncensored, summary: _Summary) -> Tensor:
    step = max(1, _BLOCK // rows.shape[:-1].numel())
    starts = range(0, rows.shape[-1], step)
    return torch.cat([summary(_some(rows, slice(start, start + step))) for start in starts], -1)


def _some(rows: Uncensored, which: slice | Tensor) -> Uncensored:
    """The distributions of some rows. Parameters that all rows share stay as they are."""

    def of(part: Any) -> Any:
        return part if part is None or part.shape[-1:] in ((), (1,)) else part[..., which]

    theta = rows.theta if rows.theta.shape[-2:-1] in ((), (1,)) else rows.theta[..., which, :]
    return replace(
        rows, theta=theta, shift=of(rows.shift), scale=of(rows.scale), lower=of(rows.lower), upper=of(rows.upper)
    )


def _interpolated(rows: Uncensored, summary: _Summary) -> Tensor | None:
    """Each row's summary, interpolated in the shift; None if computing every row directly would take less work."""
    shift, panels = rows.shift.expand(rows.shape), 2
    count, known = shift.shape[-1], shift.detach().reshape(-1, shift.shape[-1])
    if count < 4 * panels * _NODES or not known.isfinite().all():
        return None
    lowest, highest = known.amin(0), known.amax(0)
    start = float(np.quantile(lowest.numpy(), _OUTLYING_SHARE, method="lower"))
    # Equal shifts still need a panel with some width.
    length = max(float(np.quantile(highest.numpy(), 1 - _OUTLYING_SHARE, method="higher")) - start, 0.1)
    while (coefficients := _chebyshev_coefficients(rows, summary, start, length, panels)) is None:
        if count < 4 * (panels := 3 * panels) * _NODES:
            return None
    # Rounding can put the highest shift just beyond the last panel, where a clamp at the end would zero its gradient.
    values = _evaluated(coefficients, ((shift - start) * (panels / length)).clamp(-0.5, panels + 0.5))
    (outlying,) = ((lowest < start) | (highest > start + length)).nonzero(as_tuple=True)
    return values.index_copy(-1, outlying, _directly(_some(rows, outlying), summary)) if len(outlying) else values


def _chebyshev_coefficients(
    rows: Uncensored, summary: _Summary, start: float, length: float, panels: int
) -> Tensor | None:
    """Shape `(..., panels, nodes)`, or None if the polynomials are not accurate enough."""
    orders = torch.arange(_NODES).to(rows.theta)
    angles = (orders + 0.5) * (math.pi / _NODES)
    places = torch.arange(panels).to(orders)[:, None] + (1 + angles.cos()) / 2
    values = _directly(replace(rows, shift=start + places.flatten() * (length / panels)), summary)
    values = values.unflatten(-1, (panels, _NODES))
    coefficients = values @ ((angles[:, None] * orders).cos() * (2 - (orders == 0).double()) / _NODES)
    # A mean that passes through zero has no relative error there, so the panel's range counts a little too.
    size = values.abs().amin(-1) + 0.01 * (values.amax(-1) - values.amin(-1))
    return coefficients if (coefficients[..., -2:].abs().amax(-1) <= _TOLERANCE * size).all() else None


def _evaluated(coefficients: Tensor, places: Tensor) -> Tensor:
    """Clenshaw's recurrence. `places` counts in panels from the start of the first."""
    panel = places.detach().floor().clamp(0, coefficients.shape[-2] - 1)
    x, index = 2 * (places - panel) - 1, panel.long()
    first, *rest = (own.expand(*index.shape[:-1], -1).gather(-1, index) for own in coefficients.unbind(-1))
    current = previous = torch.zeros_like(x)
    for coefficient in reversed(rest):
        current, previous = coefficient + 2 * x * current - previous, current
    return first + x * current - previous
