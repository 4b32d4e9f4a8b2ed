"""Mean and variance: closed forms where they exist, and otherwise quadrature between quantiles."""

import copy
import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .discrete import CountBasis, OrdinalBasis
from .linear import LinearBasis
from .numerics import along_first, gauss_legendre, log1mexp

if TYPE_CHECKING:
    from .transformation import TransformationDistribution

#: Counts this close to the median are summed one by one; the rest are integrated.
_COUNT_WINDOW = 256


def mean_and_variance(law: "TransformationDistribution") -> tuple[Tensor, Tensor]:
    basis, known = law.basis, law.latent.moments
    if type(basis) is LinearBasis and known and not law._is_truncated and law._floor is None:
        slope = law._scale * law._theta[..., 1]
        return (known[0] - law._to_latent(law._theta[..., 0])) / slope, known[1] / slope**2
    # The far tails need the range of float64.
    dtype, law = law._theta.dtype, _in_float64(law)
    centre = law.icdf(0.5).detach()
    if isinstance(basis, OrdinalBasis):
        first, second = _summed(law, along_first(list(range(basis.n_levels)), centre), centre)
    elif isinstance(basis, CountBasis):
        first, second = _of_counts(law, basis, centre)
    else:
        _, first, second = _integrated(law, centre)
        if law._floor is not None:
            atom = law.cdf(law._floor)
            first, second = first + atom * (law._floor - centre), second + atom * (law._floor - centre) ** 2
    heavy = centre.isinf()
    variance = (second - first.masked_fill(second.isinf(), 0.0) ** 2).masked_fill(heavy, math.inf)
    return torch.where(heavy, centre, centre + first).to(dtype), variance.to(dtype)


def _in_float64(law: "TransformationDistribution") -> "TransformationDistribution":
    law = copy.copy(law)
    law._validate_args = False
    for name, value in list(vars(law).items()):
        if isinstance(value, Tensor) and value.is_floating_point():
            setattr(law, name, value.double())
    return law


def _summed(law: "TransformationDistribution", values: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
    mass = law.log_prob_interval(values, values).exp()
    return (mass * (values - centre)).sum(0), (mass * (values - centre) ** 2).sum(0)


def _of_counts(law: "TransformationDistribution", basis: CountBasis, centre: Tensor) -> tuple[Tensor, Tensor]:
    start = (centre - _COUNT_WINDOW).clamp(min=0).nan_to_num(0.0, 0.0)
    first, second = torch.zeros_like(centre), torch.zeros_like(centre)
    for block in range(0, 2 * _COUNT_WINDOW + 1, 57):
        part = _summed(law, start + along_first(list(range(block, block + 57)), centre), centre)
        first, second = first + part[0], second + part[1]
    # Beyond the window, a count is a continuous draw rounded up: half a unit higher, on average.
    lower, upper = (bound.floor() for bound in law._bounds())
    log_kept = law._log_mass(lower, upper)
    smooth = copy.copy(law)
    smooth.basis, smooth._lower, smooth._upper = basis._curve, None, None
    zero = torch.where((start > 0) & (lower < 0), (smooth.log_cdf(0.0) - log_kept).exp(), 0.0)
    first, second = first - zero * centre, second + zero * centre**2
    sides = (lower.clamp(min=0), upper.minimum(start - 1)), (lower.maximum(start + 2 * _COUNT_WINDOW), upper)
    for low, high in sides:
        with torch.no_grad():
            empty = ~(smooth._log_mass(low, high.maximum(low)) - log_kept > -600)
        if empty.all():
            continue
        low, high = low.masked_fill(empty, 0.0), high.masked_fill(empty, 1.0)
        share = (smooth._log_mass(low, high) - log_kept).masked_fill(empty, -math.inf).exp()
        mass, one, two = _integrated(smooth.truncated(lower=low, upper=high), centre - 0.5, log_offset=1.0)
        first, second = first + share * one, second + share * (two + mass / 12)
    return first, second


def _integrated(law: "TransformationDistribution", centre: Tensor, log_offset: float | None = None) -> Tensor:
    """The integrals of `(y - centre) ** k` times the density, for k = 0, 1, 2 along the first dimension."""
    if law.basis._is_positive:
        log_offset = 0.0
    edges = _panel_edges(law, centre)
    if log_offset is not None:
        edges = (edges + log_offset).clamp(min=1e-300).log()
    nodes, weights = gauss_legendre(8, centre)
    panels = []
    for start, end in zip(edges[:-1], edges[1:], strict=True):
        y, log_step = start + nodes * (end - start), (end - start).detach().log() + weights.log()
        if log_offset is not None:
            y, log_step = y.exp() - log_offset, log_step + y
        overflows = y.isinf() | end.isinf() | start.isinf()
        y = torch.where(overflows, centre, y)
        mass = (law.log_prob_interval(y, y) + log_step.masked_fill(overflows, 0.0)).exp()
        first = mass * (y - centre)
        powers = torch.stack([mass, first, first * (y - centre)]).sum(1)
        unbounded = torch.stack([0 * centre, torch.where(end > 0, math.inf, -math.inf), 0 * centre + math.inf])
        panels.append(torch.where(overflows.any(0), unbounded, powers))
    total = torch.stack(panels).sum(0)
    return total + _remainder(panels[0], panels[1], total) + _remainder(panels[-1], panels[-2], total)


def _remainder(last: Tensor, previous: Tensor, total: Tensor) -> Tensor:
    """What lies beyond the last panel. Under a power tail, the panels form a geometric series."""
    matters = (last.abs() > 1e-12 * total.abs()) & last.isfinite() & (previous != 0)
    ratio = last.masked_fill(~matters, 0.0) / previous.masked_fill(~matters, 1.0)
    diverges = ratio > 1 - 1e-7
    ratio = ratio.masked_fill(diverges, 0.0)
    series = last.masked_fill(~matters, 0.0) * ratio / (1 - ratio)
    return torch.where(diverges, last.detach() * math.inf, series)


def _panel_edges(law: "TransformationDistribution", like: Tensor) -> Tensor:
    """Quantiles, so that no panel holds much probability, and the basis's knots, so that all are smooth."""
    deepest = -law.latent.tail_depth
    depths = [d for d in (1.1, 1.7, 2.5, 3.5, 5, 7, 10, 14, 19, 25, 32, 40, 50, 62, 76) if d < deepest - 4]
    depths += [*range(92, int(deepest) - 4, 26), deepest - 4, deepest - 2, deepest]
    tail = along_first([-depth for depth in depths], like)
    with torch.no_grad():
        small, large = tail.expand(-1, *like.shape), log1mexp(tail).expand(-1, *like.shape)
        quantiles = torch.cat([law._quantile(small, large), law._quantile(large, small), law.icdf(0.5)[None]])
        quantiles = quantiles.sort(0).values
        if not law.basis._knots:
            return quantiles
        knots = along_first(list(law.basis._knots), like).clamp(quantiles[2], quantiles[-3])
        return torch.cat([quantiles, knots]).sort(0).values
