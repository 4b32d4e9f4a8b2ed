"""Quantiles, and draws by inversion."""

import math

import torch
from torch import Tensor

from . import numerics
from .bases.thresholds import FEW_THRESHOLDS, ThresholdBasis
from .execution import possibly
from .uncensored import Uncensored


def icdf(distribution: Uncensored, p: Tensor) -> Tensor:
    """The lowest y with `cdf(y) >= p`."""
    basis = distribution.basis
    at_end = (p == 0) | (p == 1)
    inner = p.masked_fill(at_end, 0.5)
    # p may be the cdf of a level exactly. Rounding on the latent scale could miss that level, so the cdf decides.
    if isinstance(basis, ThresholdBasis):
        y = _among_thresholds(distribution, basis, inner).to(p.dtype).masked_fill(~((p >= 0) & (p <= 1)), math.nan)
    else:
        y = from_log_probabilities(distribution, inner.log(), torch.log1p(-inner))
        if basis.has_discrete_domain:
            before, at = (distribution.log_cdf(count).exp() for count in (y - 1, y))
            y = y - (before >= inner).to(y.dtype) + (at < inner).to(y.dtype)
    if possibly(at_end):
        lowest, highest = distribution.extremes()
        y = torch.where(at_end, torch.where(p == 0, lowest, highest), y)
    return distribution.with_missing_rows(y)


def _among_thresholds(distribution: Uncensored, basis: ThresholdBasis, p: Tensor) -> Tensor:
    if basis.size <= FEW_THRESHOLDS:
        rows = p.expand(torch.broadcast_shapes(p.shape, distribution.shape))
        below = distribution.log_cdf(basis.value_at(numerics.along_first(list(range(basis.size)), rows))).exp()
        return basis.value_at((below < p).sum(0).to(p.dtype))
    y, theta = from_log_probabilities(distribution, p.log(), torch.log1p(-p)), distribution.theta
    # Values without probability share a threshold, so the neighbours are found on the latent scale.
    before, at = basis.previous(y), basis.curve_value(theta, y)
    earlier = basis.inverse(theta, basis.curve_value(theta, before))
    later = basis.inverse(theta, at.detach().nextafter(at.new_tensor(math.inf)))
    y = torch.where(distribution.log_cdf(y).exp() < p, later, y)
    return torch.where(distribution.log_cdf(before).exp() >= p, earlier, y)


def draw(distribution: Uncensored, shape: torch.Size) -> Tensor:
    """Draws of `shape`, which ends in the batch shape. They are differentiable if the response is continuous."""
    like = distribution.theta
    p = torch.rand(shape, dtype=like.dtype, device=like.device).clamp(min=torch.finfo(like.dtype).eps / 4)
    return distribution.with_missing_rows(from_log_probabilities(distribution, p.log(), torch.log1p(-p)))


def from_log_probabilities(distribution: Uncensored, log_below: Tensor, log_above: Tensor) -> Tensor:
    """The y with these log-probabilities below and above it. Giving both keeps each tail accurate."""
    if distribution.is_truncated:
        lower, upper = distribution.lower, distribution.upper
        log_kept = distribution.log_untruncated(lower, upper)
        log_below, log_above = log_below + log_kept, log_above + log_kept
        if lower is not None:
            log_below = numerics.logaddexp(log_below, distribution.log_untruncated(None, lower))
        if upper is not None:
            log_above = numerics.logaddexp(log_above, distribution.log_untruncated(upper, None))
    z = distribution.latent.quantile(log_below, log_above)
    y = distribution.basis.inverse(distribution.theta, (z - distribution.shift) / distribution.scale)
    if distribution.is_truncated or distribution.bounds:
        y = y.clamp(*(end.to(y.dtype) for end in distribution.extremes()))
    if distribution.is_truncated and possibly(log_kept == -math.inf):
        for collapsed, end in zip(distribution.collapsed(log_kept), distribution.extremes(), strict=True):
            y = torch.where(collapsed, end, y)
    return y
