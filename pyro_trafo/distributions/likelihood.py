"""The likelihood: what one observation contributes, given its place on the latent scale.

An exact value contributes `f(h(y)) h'(y)` and an interval `F(h(upper)) - F(h(lower))` (Hothorn, Möst and Bühlmann
2018, "Most likely transformations"). `log_mass` handles any mixture of events. `log_tail` and `log_exact_or_tail`
give the same numbers with far fewer operations, where the arguments rule out intervals.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import numerics
from .bases.base import Basis
from .bases.thresholds import ThresholdBasis
from .checks import require
from .execution import is_recording, possibly
from .latents import Latent

EXACT, INTERVAL, LEFT, RIGHT, CERTAIN, IMPOSSIBLE = range(6)


class Events(NamedTuple):
    """Observations sorted into kinds. `position` and `top` are always places where the basis is finite."""

    kind: Tensor
    #: The exact value, the finite end of a one-sided event, or the lower end of an interval.
    position: Tensor
    #: The upper end of an interval; `position` elsewhere.
    top: Tensor


def classify(basis: Basis, lower: Tensor, upper: Tensor, exact: Tensor | None = None) -> Events:
    """Sort the events `lower < Y <= upper`, and `Y == upper` where `exact` is set."""
    if basis.has_discrete_domain:
        low, high = basis.rank(lower), basis.rank(upper)
        if exact is not None:
            # Where floats no longer tell y - 1 from y, the density stands in for the mass.
            is_huge = high > 2 / torch.finfo(high.dtype).eps
            low = torch.where(exact & (upper == basis.value_at(high)) & ~is_huge, high - 1, low)
            exact = exact & is_huge
        lower, upper = basis.value_at(low), basis.value_at(high)
    open_below, lower_too_high = basis.infinite_sides(lower)
    upper_too_low, open_above = basis.infinite_sides(upper)
    kind = torch.where(open_below, torch.where(open_above, CERTAIN, LEFT), torch.where(open_above, RIGHT, INTERVAL))
    kind = kind.masked_fill(upper <= lower, IMPOSSIBLE)
    if exact is not None:
        kind = kind.masked_fill(exact, EXACT)
    kind = kind.masked_fill(lower_too_high | upper_too_low, IMPOSSIBLE)
    position = torch.where(open_below, upper, lower).masked_fill(kind >= CERTAIN, harmless_point(basis))
    return Events(kind, position, torch.where(kind == INTERVAL, upper, position))


def harmless_point(basis: Basis) -> float:
    """A response at which the basis is finite, to stand in where it is not."""
    return 0.0 if basis.has_discrete_domain else 1.0


def kinds_in(kind: Tensor) -> tuple[int, ...]:
    """The kinds that may occur: all, where the values cannot be looked at."""
    if not possibly(kind):
        return (EXACT,)
    return tuple(candidate for candidate in range(6) if possibly(kind == candidate))


def log_contribution(
    latent: Latent, kind: Tensor, kinds: tuple[int, ...], z: Tensor, width: Tensor, top: Tensor | None = None
) -> Tensor:
    """The log-likelihood of each event, from its place on the latent scale. All tensors broadcast together.

    Args:
        latent: F.
        kind: The kind of each event.
        kinds: All kinds that may occur. No other is computed.
        z: h at the event's position.
        width: h' for an exact event, the rise of h over an interval, and anything finite elsewhere.
        top: h at the upper end of an interval, if known better than `z + width`.
    """

    def interval(z: Tensor, width: Tensor, top: Tensor | None) -> Tensor:
        empty = width <= 0
        width = width.masked_fill(empty, 1.0)
        top = z + width if top is None else torch.where(empty, z + width, top)
        return latent.log_interval(z, top, width).masked_fill(empty, -math.inf)

    rules: dict[int, Callable[[Tensor, Tensor, Tensor | None], Tensor]] = {
        EXACT: lambda z, width, top: latent.log_pdf(z) + numerics.log(width),
        INTERVAL: interval,
        LEFT: lambda z, width, top: latent.log_cdf(z),
        RIGHT: lambda z, width, top: latent.log_survival(z),
        CERTAIN: lambda z, width, top: 0 * z.clamp(-1, 1),
        IMPOSSIBLE: lambda z, width, top: 0 * z.clamp(-1, 1) - math.inf,
    }
    if len(kinds) == 1:
        return rules[kinds[0]](z, width, top)
    result = z
    for one in kinds:
        unused = kind != one
        own_width = width.masked_fill(unused, 1.0) if one <= INTERVAL else width
        own_top = top.masked_fill(unused, 1.0) if one == INTERVAL and top is not None else None
        own_z = z if one >= CERTAIN else z.masked_fill(unused, 0.0)
        result = torch.where(unused, result, rules[one](own_z, own_width, own_top))
    return result


class Curve(NamedTuple):
    """h(y) = scale * a(y)' theta + shift, and whether to check that it rises."""

    basis: Basis
    theta: Tensor
    shift: Tensor
    scale: Tensor
    validate: bool

    def with_overflow_as_infinite(self, end: Tensor) -> Tensor:
        """An end of an event so far out that h overflows there is replaced by infinity."""
        outside = torch.logical_or(*self.basis.infinite_sides(end))
        height = self.basis.curve_value(
            self.theta.detach(), end.detach().masked_fill(outside, harmless_point(self.basis))
        )
        z = torch.addcmul(self.shift, self.scale, height).detach()
        return torch.where(z.isinf() & ~outside, z, end)

    def require_rising(self, falls: Callable[[], Tensor], position: Tensor) -> None:
        """A user's basis cannot tell a valid `theta` from an invalid one, so its slopes are checked instead."""
        if self.validate and type(self.basis).is_valid_theta is Basis.is_valid_theta:
            require(~falls(), position, f"with this theta, {type(self.basis).__name__} must increase at every value")


def log_mass(latent: Latent, curve: Curve, lower: Tensor, upper: Tensor, exact: Tensor | None) -> Tensor:
    """The log-probability of `lower < Y <= upper`, or the log-density where `exact` is set."""
    missing = lower.isnan() | upper.isnan()
    if not possibly(missing):
        return _log_mass(latent, curve, lower, upper, exact)
    # A missing value that is masked out later must not reach the gradient.
    lower, upper = lower.masked_fill(missing, -math.inf), upper.masked_fill(missing, math.inf)
    exact = None if exact is None else exact & ~missing
    return _log_mass(latent, curve, lower, upper, exact).masked_fill(missing, math.nan)


def _log_mass(
    latent: Latent, curve: Curve, lower: Tensor, upper: Tensor, exact: Tensor | None, check_overflow: bool = False
) -> Tensor:
    basis, theta, shift, scale, _ = curve
    # Eager code runs this check only after it has seen an overflow; a recorded graph always does.
    check_overflow = check_overflow or is_recording()
    if check_overflow:
        lower, upper = curve.with_overflow_as_infinite(lower), curve.with_overflow_as_infinite(upper)
    kind, position, top = classify(basis, lower, upper, exact)
    kinds = kinds_in(kind)
    if exact is None or isinstance(basis, ThresholdBasis):
        kinds = tuple(one for one in kinds if one != EXACT) or (IMPOSSIBLE,)
    if EXACT in kinds:
        low, width = basis.curve_value_and_slope(theta, position)
    else:
        low = width = basis.curve_value(theta, position)
    z = z_top = torch.addcmul(shift, scale, low)
    if INTERVAL in kinds:
        high = basis.curve_value(theta, top)
        width = torch.where(kind == INTERVAL, basis.curve_rise(theta, position, top, low, high), width)
        z_top = torch.addcmul(shift, scale, high)
    if not check_overflow and possibly(z.isinf() | z_top.isinf()):
        return _log_mass(latent, curve, lower, upper, exact, check_overflow=True)
    curve.require_rising(lambda: (kind <= INTERVAL) & (width < 0), position)
    return log_contribution(latent, kind, kinds, z, scale * width, z_top)


def log_tail(latent: Latent, curve: Curve, value: Tensor, *, below: bool) -> Tensor:
    """log P(Y <= value) if `below`, and otherwise log P(Y > value)."""
    z, _, limits = _locate(curve, value, with_slope=False)
    result = latent.log_cdf(z) if below else latent.log_survival(z)
    return result if limits is None else limits.filled(result, limits.above if below else limits.below)


def log_exact_or_tail(latent: Latent, curve: Curve, value: Tensor, right: Tensor | None, left: Tensor | None) -> Tensor:
    """For a continuous response: the log-density, or the `log_tail` where a mask says that `value` is censored."""
    z, slope, limits = _locate(curve, value, with_slope=True)
    censored = right if left is None else left if right is None else right | left
    # As in `numerics`, each branch gets a harmless input where it is not used.
    if censored is not None:
        slope = slope.masked_fill(censored, 1.0)
    curve.require_rising(lambda: slope < 0, value)
    result = latent.log_pdf(z if censored is None else z.masked_fill(censored, 0.0)) + numerics.log(slope)
    if right is not None:
        result = torch.where(right, latent.log_survival(torch.where(right, z, 0.0)), result)
    if left is not None:
        result = torch.where(left, latent.log_cdf(torch.where(left, z, 0.0)), result)
    if limits is None:
        return result
    certain = None if right is None else right & limits.below
    if left is not None:
        certain = left & limits.above if certain is None else torch.where(left, limits.above, certain)
    return limits.filled(result, certain)


class _Limits(NamedTuple):
    """Where h is minus infinity, where it is plus infinity, and where the value is NaN."""

    below: Tensor
    above: Tensor
    missing: Tensor
    #: Any of the three.
    anywhere: Tensor

    def filled(self, result: Tensor, certain: Tensor | None) -> Tensor:
        """`result`, with a probability of zero at the limits, or of one where the event is `certain`."""
        result = result.masked_fill(self.anywhere, -math.inf)
        result = result if certain is None else result.masked_fill(certain, 0.0)
        return result.masked_fill(self.missing, math.nan)


def _locate(curve: Curve, value: Tensor, *, with_slope: bool) -> tuple[Tensor, Tensor, _Limits | None]:
    """h and its slope at `value`, and the limits if there are any. At a limit, the two are zero and one."""
    basis = curve.basis

    def at(y: Tensor, theta: Tensor, with_slope: bool) -> tuple[Tensor, Tensor]:
        if not with_slope:
            z = torch.addcmul(curve.shift, curve.scale, basis.curve_value(theta, y))
            return z, z
        height, slope = basis.curve_value_and_slope(theta, y)
        return torch.addcmul(curve.shift, curve.scale, height), curve.scale * slope

    (below, above), missing = basis.infinite_sides(value), value.isnan()
    anywhere = below | above | missing
    if possibly(anywhere):
        value = value.masked_fill(anywhere, harmless_point(basis))
        z = at(value.detach(), curve.theta.detach(), False)[0]
    else:
        z, slope = at(value, curve.theta, with_slope)
        if not possibly(z.isinf()):
            return z, slope, None
    # Where h overflows, the value is as good as infinite. It is replaced before it can spoil a gradient.
    z = z.detach().masked_fill(anywhere, 0.0)
    below, above, anywhere = below | (z == -math.inf), above | (z == math.inf), anywhere | z.isinf()
    z, slope = at(value.masked_fill(anywhere, harmless_point(basis)), curve.theta, with_slope)
    slope = slope.masked_fill(anywhere, 1.0) if with_slope else slope
    return z.masked_fill(anywhere, 0.0), slope, _Limits(below, above, missing, anywhere)
