"""Mean and variance: closed forms where they exist, and otherwise quadrature between quantiles."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from . import quantiles
from .bases.discrete import CurveAtCounts
from .bases.linear import LinearBasis
from .bases.thresholds import ThresholdBasis
from .bounds import UNBOUNDED
from .numerics import along_first, log1mexp, possibly
from .quadrature import in_blocks, integrate
from .uncensored import Uncensored

#: Counts this close to the median are summed one by one; the rest are integrated.
_COUNT_WINDOW = 256
#: On a log scale, the probability below this value is counted as one atom.
_TINY = 1e-300


def mean_and_variance(distribution: Uncensored) -> tuple[Tensor, Tensor]:
    basis, known = distribution.basis, distribution.latent.moments
    if type(basis) is LinearBasis and known and not distribution.is_truncated and not distribution.bounds:
        slope = distribution.scale * distribution.theta[..., 1]
        mean, variance = (known[0] - distribution.to_latent(distribution.theta[..., 0])) / slope, known[1] / slope**2
        return distribution.with_missing_rows(mean), distribution.with_missing_rows(variance)
    # The far tails need the range of float64.
    dtype, distribution = distribution.theta.dtype, distribution.in_float64()
    centre = quantiles.icdf(distribution, distribution.theta.new_tensor(0.5)).detach().expand(distribution.shape)
    if isinstance(basis, ThresholdBasis):
        first, second = _of_thresholds(distribution, basis, centre)
    elif isinstance(basis, CurveAtCounts):
        first, second = _of_counts(distribution, basis, centre)
    else:
        first, second = _of_continuous(distribution, centre)
    heavy = centre.isinf()
    variance = (second - first.masked_fill(second.isinf(), 0.0) ** 2).masked_fill(heavy, math.inf)
    mean = torch.where(heavy, centre, centre + first)
    return distribution.with_missing_rows(mean).to(dtype), distribution.with_missing_rows(variance).to(dtype)


def _summed(distribution: Uncensored, values: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
    mass = distribution.log_density(values).exp()
    return (mass * (values - centre)).sum(0), (mass * (values - centre) ** 2).sum(0)


def _of_continuous(distribution: Uncensored, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The integral between the bounds, and the masses on them."""
    bounds = distribution.bounds
    _, first, second = _integrated(replace(distribution, bounds=replace(bounds, censors=False)), centre)
    lowest = max(bounds.lower, _TINY) if distribution.basis.has_positive_domain else bounds.lower
    for end, log_mass in (lowest, distribution.log_cdf), (bounds.upper, distribution.log_density):
        if math.isfinite(end):
            mass = log_mass(centre.new_tensor(end)).exp()
            first, second = first + mass * (end - centre), second + mass * (end - centre) ** 2
    return first, second


def _of_thresholds(distribution: Uncensored, basis: ThresholdBasis, centre: Tensor) -> tuple[Tensor, Tensor]:
    first, second = torch.zeros_like(centre), torch.zeros_like(centre)
    for values in basis.values_in_blocks(centre):
        mass = distribution.log_density(values).exp()
        # A step baseline's last value can be infinite, and matters only where it has probability.
        distance = (values - centre).masked_fill(mass == 0, 0.0)
        first, second = first + (mass * distance).sum(0), second + (mass * distance**2).sum(0)
    return first, second


def _of_counts(distribution: Uncensored, basis: CurveAtCounts, centre: Tensor) -> tuple[Tensor, Tensor]:
    start = (centre - _COUNT_WINDOW).clamp(min=0).nan_to_num(0.0, 0.0)
    first, second = torch.zeros_like(centre), torch.zeros_like(centre)
    for block in range(0, 2 * _COUNT_WINDOW + 1, 57):
        part = _summed(distribution, start + along_first(list(range(block, block + 57)), centre), centre)
        first, second = first + part[0], second + part[1]
    # Beyond the window, a count is a continuous draw rounded up: half a unit higher, on average.
    lower, upper = (bound.floor() for bound in distribution.truncation())
    log_kept = distribution.log_untruncated(lower, upper)
    smooth = replace(distribution, basis=basis.smooth_curve, lower=None, upper=None, bounds=UNBOUNDED)
    # The lowest count and an upper bound hold all that lies beyond them, so they are no part of the integral.
    lowest, highest, stop = max(distribution.bounds.lower, 0.0), distribution.bounds.upper, start + 2 * _COUNT_WINDOW
    for end, is_outside in (lowest, start > lowest), (highest, stop < highest):
        if math.isfinite(end):
            mass = torch.where(is_outside, distribution.log_density(centre.new_tensor(end)).exp(), 0.0)
            first, second = first + mass * (end - centre), second + mass * (end - centre) ** 2
    lower, upper = lower.clamp(min=lowest), upper.clamp(max=highest - 1)
    sides = (lower, upper.minimum(start - 1)), (lower.maximum(stop), upper)
    for low, high in sides:
        with torch.no_grad():
            empty = ~(smooth.log_untruncated(low, high.maximum(low)) - log_kept > -600)
        if not possibly(~empty):
            continue
        low, high = low.masked_fill(empty, 0.0), high.masked_fill(empty, 1.0)
        share = (smooth.log_untruncated(low, high) - log_kept).masked_fill(empty, -math.inf).exp()
        part = replace(smooth, lower=low, upper=high)
        mass, one, two = _integrated(part, centre - 0.5, log_offset=1.0).masked_fill(empty, 0.0)
        two = two + mass / 12
        # The Euler-Maclaurin terms for the ends of a sum.
        for end, sign in (low, 1 / 12), (high, -1 / 12):
            end = end.masked_fill(empty, math.inf)
            term = sign * part.log_density(end).exp()
            one, two = one + term, two + 2 * term * (end + 0.5 - centre).nan_to_num(0.0, 0.0)
        first, second = first + share * one, second + share * two
    return first, second


def _integrated(distribution: Uncensored, centre: Tensor, log_offset: float | None = None) -> Tensor:
    """The integrals of `(y - centre) ** k` times the density, for k = 0, 1, 2 along the first dimension."""
    if distribution.basis.has_positive_domain:
        log_offset = 0.0

    def powers(y: Tensor, log_weight: Tensor | float) -> Tensor:
        mass = (distribution.log_density(y) + log_weight).exp()
        first = mass * (y - centre)
        return torch.stack([mass, first, first * (y - centre)])

    def terms(y: Tensor, log_weight: Tensor) -> Tensor:
        if log_offset is not None:
            y, log_weight = y.exp() - log_offset, log_weight + y
        return powers(y, log_weight)

    edges = _panel_edges(distribution, centre)
    too_low, too_high = edges[0] == -math.inf, edges[-1] == math.inf
    edges = edges.masked_fill(too_low | too_high, 1.0)
    total = integrate(terms, edges if log_offset is None else (edges + log_offset).clamp(min=_TINY).log())
    for bound, sign in zip(distribution.truncation(), (-1, 1), strict=True):
        if bound.requires_grad:
            # Leibniz's rule: the panels stand still, so the ends' own movement is added.
            is_open = bound.isinf() | (bound < distribution.extremes()[0])
            bound = bound.masked_fill(is_open, 1.0).expand_as(centre)
            step = bound - bound.detach()
            total = total + sign * step * powers(bound.detach(), 0.0).masked_fill(is_open, 0.0)
    # Quantiles beyond the range of floats leave no moment within it.
    up, down = (torch.zeros_like(centre).masked_fill(side, math.inf) for side in (too_high, too_low))
    return total + torch.stack([torch.zeros_like(up), up - down, up + down])


@torch.no_grad()
def _panel_edges(distribution: Uncensored, like: Tensor) -> Tensor:
    """Quantiles, so that no panel holds much probability, and the basis's knots, so that all are smooth."""
    deepest = -distribution.latent.tail_depth
    depths = [d for d in (1.1, 1.7, 2.5, 3.5, 5, 7, 10, 14, 19, 25, 32, 40, 50, 62, 76) if d < deepest - 4]
    depths += [*range(92, int(deepest) - 4, 26), deepest - 4, deepest - 2, deepest]
    small = along_first([-depth for depth in depths], like)
    half, large = torch.full_like(small[:1], math.log(0.5)), log1mexp(small)
    sides = torch.cat([small, half, large]), torch.cat([large, half, small])

    def quantiles_at(log_below: Tensor, log_above: Tensor) -> Tensor:
        return quantiles.from_log_probabilities(distribution, log_below, log_above).expand(-1, *like.shape)

    edges = in_blocks(quantiles_at, like.numel(), *sides).sort(0).values
    if not distribution.basis.quadrature_breaks:
        return edges
    knots = along_first(list(distribution.basis.quadrature_breaks), like).clamp(edges[2], edges[-3])
    return torch.cat([edges, knots]).sort(0).values
