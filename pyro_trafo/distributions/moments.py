"""Mean, variance, entropy and mode: closed forms where they exist, and otherwise work on a grid of quantiles."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from . import quantiles
from .bases.discrete import CurveAtCounts
from .bases.linear import LinearBasis
from .bases.thresholds import StepBasis, ThresholdBasis, far_threshold
from .bounds import UNBOUNDED
from .execution import needs_derivatives, possibly, up_to_order
from .numerics import along_first, log1mexp, moving_end
from .quadrature import in_blocks, integrate
from .uncensored import Uncensored

#: Counts this close to the median are summed one by one; the rest are integrated.
_COUNT_WINDOW = 256
#: On a log scale, the probability below this value is counted as one atom.
_TINY = 1e-300
#: The entropy is unknown if more than this probability lies beyond the range of floats.
_LOST_MASS = 1e-7
#: The search for the mode starts from so many evenly spaced quantiles, and those of the tails.
_MODE_QUANTILES = 127
#: Each of so many rounds narrows the bracket eightfold. By then, rounding error hides where a flat maximum lies.
_MODE_ROUNDS = 10


def mean_and_variance(distribution: Uncensored) -> tuple[Tensor, Tensor]:
    """Both come from the first two moments about the median, so that the variance does not cancel."""
    basis, known = distribution.basis, distribution.latent.moments
    if type(basis) is LinearBasis and known and not distribution.is_truncated and not distribution.bounds:
        slope = distribution.scale * distribution.theta[..., 1]
        mean, variance = (known[0] - distribution.to_latent(distribution.theta[..., 0])) / slope, known[1] / slope**2
        return distribution.with_missing_rows(mean), distribution.with_missing_rows(variance)
    # The far tails need the range of float64.
    dtype, distribution = distribution.theta.dtype, distribution.in_float64()
    centre = _median(distribution)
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


def entropy(distribution: Uncensored) -> Tensor:
    """`-E[log_density(Y)]`."""
    basis, dtype, distribution = distribution.basis, distribution.theta.dtype, distribution.in_float64()
    centre = _median(distribution)
    total = torch.zeros_like(centre)
    if isinstance(basis, ThresholdBasis):
        for values in basis.values_in_blocks(centre):
            total = total + _surprise(distribution.log_density(values)).sum(0)
    elif isinstance(basis, CurveAtCounts):
        for _, log_mass in _near_counts(distribution, centre):
            total = total + _surprise(log_mass).sum(0)
        for log_share, part, empty in _far_counts(distribution, basis, centre):
            within = _differential_entropy(part, centre, 1.0, 0.0).masked_fill(empty, 0.0)
            total = total + _surprise(log_share) + log_share.exp() * within
    else:
        on_bounds = torch.zeros_like(centre)
        for end, log_mass in _masses_on_bounds(distribution, centre):
            on_bounds = on_bounds + log_mass.exp() * (end != _TINY)
            total = total + _surprise(log_mass, distribution.log_density(centre.new_tensor(end)))
        total = total + _differential_entropy(_between_bounds(distribution), centre, None, on_bounds)
    return distribution.with_missing_rows(total).to(dtype)


def mode(distribution: Uncensored) -> Tensor:
    """The value with the highest `log_density`. Only a closed form has derivatives."""
    basis, known = distribution.basis, distribution.latent.mode
    if type(basis) is LinearBasis and known is not None and not distribution.bounds:
        y = basis.inverse(distribution.theta, (known - distribution.shift) / distribution.scale)
        return distribution.with_missing_rows(y.clamp(*distribution.extremes()))
    dtype, distribution = distribution.theta.dtype, distribution.in_float64()
    centre = _median(distribution)
    if isinstance(basis, ThresholdBasis):
        y = _highest(distribution, torch.cat([_highest(distribution, part) for part in basis.values_in_blocks(centre)]))
    else:
        y = _searched_mode(distribution, centre)
    if not basis.has_discrete_domain:
        # Asking for a derivative must raise. The cdf depends on every parameter, so the check is attached to it.
        carrier = up_to_order(0, distribution.log_cdf(y).exp(), "a mode that is found by a search")
        y = y + (carrier - carrier.detach())
    return distribution.with_missing_rows(y[0]).to(dtype)


def _median(distribution: Uncensored) -> Tensor:
    return quantiles.icdf(distribution, distribution.theta.new_tensor(0.5)).detach().expand(distribution.shape)


def _surprise(log_mass: Tensor, log_density: Tensor | None = None) -> Tensor:
    """`-mass * log_density`, and zero where there is no mass. By default the density is the mass."""
    log_density = log_mass if log_density is None else log_density
    return -log_mass.exp() * log_density.masked_fill(log_mass == -math.inf, 0.0)


def _between_bounds(distribution: Uncensored) -> Uncensored:
    """The distribution with a density at its bounds, in place of their masses."""
    return replace(distribution, bounds=replace(distribution.bounds, censors=False))


def _masses_on_bounds(distribution: Uncensored, like: Tensor) -> Iterator[tuple[float, Tensor]]:
    """For a continuous response, each finite bound and the log-probability on it."""
    bounds = distribution.bounds
    lowest = max(bounds.lower, _TINY) if distribution.basis.has_positive_domain else bounds.lower
    for end, log_mass in (lowest, distribution.log_cdf), (bounds.upper, distribution.log_density):
        if math.isfinite(end):
            yield end, log_mass(like.new_tensor(end))


def _of_continuous(distribution: Uncensored, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The first two moments about `centre`: an integral between the bounds, plus the masses on them."""
    _, first, second = _integrated(_between_bounds(distribution), centre)
    for end, log_mass in _masses_on_bounds(distribution, centre):
        first, second = first + log_mass.exp() * (end - centre), second + log_mass.exp() * (end - centre) ** 2
    return first, second


def _of_thresholds(distribution: Uncensored, basis: ThresholdBasis, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The first two moments about `centre`, as sums over all values."""
    first, second = torch.zeros_like(centre), torch.zeros_like(centre)
    if isinstance(basis, StepBasis) and basis.values[-1].isinf():
        # However small the probability beyond the last event is, the mean is then infinite.
        is_open = distribution.theta[..., -1] < far_threshold(distribution.latent)
        first = second = first.masked_fill(is_open & distribution.extremes()[1].isinf(), math.inf)
        if not possibly(first == 0):
            return first + 0 * distribution.shift, second
    for values in basis.values_in_blocks(centre):
        mass = distribution.log_density(values).exp()
        # A step baseline's last value can be infinite, and matters only where it has probability.
        distance = (values - centre).masked_fill(mass == 0, 0.0)
        first, second = first + (mass * distance).sum(0), second + (mass * distance**2).sum(0)
    return first, second


def _of_counts(distribution: Uncensored, basis: CurveAtCounts, centre: Tensor) -> tuple[Tensor, Tensor]:
    first, second = torch.zeros_like(centre), torch.zeros_like(centre)
    for values, log_mass in _near_counts(distribution, centre):
        mass = log_mass.exp()
        first, second = first + (mass * (values - centre)).sum(0), second + (mass * (values - centre) ** 2).sum(0)
    # A far count is a continuous draw rounded up: half a unit higher, on average.
    for log_share, part, empty in _far_counts(distribution, basis, centre):
        mass, one, two = _integrated(part, centre - 0.5, log_offset=1.0).masked_fill(empty, 0.0)
        two = two + mass / 12
        # The Euler-Maclaurin terms for the ends of a sum.
        for end, sign in zip(part.truncation(), (1 / 12, -1 / 12), strict=True):
            end = end.masked_fill(empty, math.inf)
            term = sign * part.log_density(end).exp()
            one, two = one + term, two + 2 * term * (end + 0.5 - centre).nan_to_num(0.0, 0.0)
        first, second = first + log_share.exp() * one, second + log_share.exp() * two
    return first, second


def _count_window(centre: Tensor) -> tuple[Tensor, Tensor]:
    start = (centre - _COUNT_WINDOW).clamp(min=0).nan_to_num(0.0, 0.0)
    return start, start + 2 * _COUNT_WINDOW


def _near_counts(distribution: Uncensored, centre: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of the counts that are summed one by one, with their log-masses."""
    start, stop = _count_window(centre)
    for block in range(0, 2 * _COUNT_WINDOW + 1, 57):
        values = start + along_first(list(range(block, block + 57)), centre)
        yield values, distribution.log_density(values)
    # The lowest count and an upper bound hold all that lies beyond them, so they are no part of the integral.
    lowest, highest = max(distribution.bounds.lower, 0.0), distribution.bounds.upper
    for end, is_outside in (lowest, start > lowest), (highest, stop < highest):
        if math.isfinite(end):
            value = along_first([end], centre)
            yield value, torch.where(is_outside, distribution.log_density(value), -math.inf)


def _far_counts(
    distribution: Uncensored, basis: CurveAtCounts, centre: Tensor
) -> Iterator[tuple[Tensor, Uncensored, Tensor]]:
    """For each side of the window: its log-probability, the smooth distribution on it, and where it is empty."""
    (start, stop), bounds = _count_window(centre), distribution.bounds
    lower, upper = (bound.floor() for bound in distribution.truncation())
    log_kept = distribution.log_untruncated(lower, upper)
    smooth = replace(distribution, basis=basis.smooth_curve, lower=None, upper=None, bounds=UNBOUNDED)
    lower, upper = lower.clamp(min=max(bounds.lower, 0.0)), upper.clamp(max=bounds.upper - 1)
    for low, high in (lower, upper.minimum(start - 1)), (lower.maximum(stop), upper):
        with torch.no_grad():
            empty = ~(smooth.log_untruncated(low, high.maximum(low)) - log_kept > -600)
        if possibly(~empty):
            low, high = low.masked_fill(empty, 0.0).detach(), high.masked_fill(empty, 1.0).detach()
            log_share = (smooth.log_untruncated(low, high) - log_kept).masked_fill(empty, -math.inf)
            yield log_share, replace(smooth, lower=low, upper=high), empty


def _integrated(distribution: Uncensored, centre: Tensor, log_offset: float | None = None) -> Tensor:
    """The integrals of `(y - centre) ** k` times the density, for k = 0, 1, 2 along the first dimension."""

    def powers(y: Tensor, log_weight: Tensor | float) -> Tensor:
        mass = (distribution.log_density(y) + log_weight).exp()
        first = mass * (y - centre)
        return torch.stack([mass, first, first * (y - centre)])

    edges = _panel_edges(distribution, centre)
    too_low, too_high = edges[0] == -math.inf, edges[-1] == math.inf
    total = _over_panels(distribution, powers, edges.masked_fill(too_low | too_high, 1.0), log_offset)
    # If a quantile overflows, the moments count as infinite too.
    up, down = (torch.zeros_like(centre).masked_fill(side, math.inf) for side in (too_high, too_low))
    return total + torch.stack([torch.zeros_like(up), up - down, up + down])


def _differential_entropy(
    distribution: Uncensored, like: Tensor, log_offset: float | None, on_bounds: Tensor | float
) -> Tensor:
    def mass_and_surprise(y: Tensor, log_weight: Tensor | float) -> Tensor:
        log_density = distribution.log_density(y)
        return torch.stack([(log_density + log_weight).exp(), _surprise(log_density + log_weight, log_density)])

    edges = _panel_edges(distribution, like).clamp(-1 / _TINY, 1 / _TINY)
    mass, result = _over_panels(distribution, mass_and_surprise, edges, log_offset)
    return result.masked_fill(mass + on_bounds < 1 - _LOST_MASS, math.nan)


def _over_panels(
    distribution: Uncensored,
    integrands: Callable[[Tensor, Tensor | float], Tensor],
    edges: Tensor,
    log_offset: float | None,
) -> Tensor:
    """Integrate `integrands(y, log_weight)`: in `log(y + log_offset)` if there is an offset or a positive domain."""
    if distribution.basis.has_positive_domain:
        log_offset = 0.0

    def terms(y: Tensor, log_weight: Tensor) -> Tensor:
        if log_offset is not None:
            y, log_weight = y.exp() - log_offset, log_weight + y
        return integrands(y, log_weight)

    total = integrate(terms, edges if log_offset is None else (edges + log_offset).clamp(min=_TINY).log())
    for bound, sign in (distribution.lower, -1), (distribution.upper, 1):
        if bound is not None and needs_derivatives(bound):
            # The panels' edges carry no gradient, so the derivative in a truncation bound is added by Leibniz's rule.
            is_open = bound.isinf() | (bound < distribution.extremes()[0])
            bound = bound.masked_fill(is_open, 1.0).expand_as(edges[0])
            moved = moving_end(lambda y: integrands(y, 0.0), bound, "an integral up to a truncation bound")
            total = total + sign * moved.masked_fill(is_open, 0.0)
    return total


def _highest(distribution: Uncensored, candidates: Tensor) -> Tensor:
    """The first of the `candidates` `(k, ...)` that has the highest density, as `(1, ...)`."""
    heights = in_blocks(distribution.log_density, distribution.shape.numel(), candidates).detach()
    best = heights.nan_to_num(-math.inf, math.inf, -math.inf).argmax(0, keepdim=True)
    return candidates.expand_as(heights).gather(0, best)


@torch.no_grad()
def _searched_mode(distribution: Uncensored, like: Tensor) -> Tensor:
    """The best point of a grid that is refined around it. Each grid keeps that point, since it may be a kink."""
    shares = along_first([(k + 1) / (_MODE_QUANTILES + 1) for k in range(_MODE_QUANTILES)], like)
    lowest, highest = (end.detach().expand_as(like)[None] for end in distribution.extremes())
    even = _quantiles_at(distribution, shares.log(), torch.log1p(-shares), like)
    grid = torch.cat([lowest, even, _panel_edges(distribution, like), highest]).clamp(-1 / _TINY, 1 / _TINY)
    grid = grid.round() if distribution.basis.has_discrete_domain else grid
    best = _highest(distribution, grid)
    # On a log scale, the density can rise all the way to zero, where it is not evaluated.
    rises_to_zero = (lowest == 0) & (best <= grid.masked_fill(grid <= 0, math.inf).amin(0, keepdim=True))
    steps = along_first([k / 8 for k in range(8)], like)
    for _ in range(_MODE_ROUNDS):
        before = torch.where(grid < best, grid, grid.amin(0)).amax(0, keepdim=True)
        after = torch.where(grid > best, grid, grid.amax(0)).amin(0, keepdim=True)
        grid = torch.cat([before + steps * (best - before), best + steps * (after - best), after])
        grid = grid.round() if distribution.basis.has_discrete_domain else grid
        best = _highest(distribution, grid)
    if not distribution.basis.has_discrete_domain:
        # A density that is highest just beside a bound has its mode on that bound, whatever mass lies there.
        best = torch.where(before == lowest, lowest, torch.where(after == highest, highest, best))
    return best.masked_fill(rises_to_zero, 0.0) if distribution.basis.has_positive_domain else best


def _quantiles_at(distribution: Uncensored, log_below: Tensor, log_above: Tensor, like: Tensor) -> Tensor:
    def in_one_block(log_below: Tensor, log_above: Tensor) -> Tensor:
        return quantiles.from_log_probabilities(distribution, log_below, log_above).expand(-1, *like.shape)

    return in_blocks(in_one_block, like.numel(), log_below, log_above).detach()


@torch.no_grad()
def _panel_edges(distribution: Uncensored, like: Tensor) -> Tensor:
    """Quantiles, so that no panel holds much probability, and the basis's knots, so that all are smooth."""
    deepest = -distribution.latent.tail_depth
    depths = [d for d in (1.1, 1.7, 2.5, 3.5, 5, 7, 10, 14, 19, 25, 32, 40, 50, 62, 76) if d < deepest - 4]
    depths += [*range(92, int(deepest) - 4, 26), deepest - 4, deepest - 2, deepest]
    small = along_first([-depth for depth in depths], like)
    half, large = torch.full_like(small[:1], math.log(0.5)), log1mexp(small)
    edges = _quantiles_at(distribution, torch.cat([small, half, large]), torch.cat([large, half, small]), like)
    edges = edges.sort(0).values
    if not distribution.basis.quadrature_breaks:
        return edges
    knots = along_first(list(distribution.basis.quadrature_breaks), like).clamp(edges[2], edges[-3])
    return torch.cat([edges, knots]).sort(0).values
