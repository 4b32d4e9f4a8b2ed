"""The likelihood: what one observation contributes, given its place on the latent scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import numerics
from .bases.base import Basis
from .checks import require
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
    if not numerics.possibly(kind):
        return (EXACT,)
    return tuple(candidate for candidate in range(6) if numerics.possibly(kind == candidate))


def log_contribution(
    latent: Latent, kind: Tensor, kinds: tuple[int, ...], z: Tensor, width: Tensor, top: Tensor | None = None
) -> Tensor:
    """The log-likelihood of each event.

    Args:
        kind: The kind of each event, and `kinds` all that may occur.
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


def log_mass(latent: Latent, curve: Curve, lower: Tensor, upper: Tensor, exact: Tensor | None) -> Tensor:
    """The log-probability of `lower < Y <= upper`, or the log-density where `exact` is set."""
    missing = lower.isnan() | upper.isnan()
    if not numerics.possibly(missing):
        return _log_mass(latent, curve, lower, upper, exact)
    # A missing value that is masked out later must not reach the gradient.
    lower, upper = lower.masked_fill(missing, -math.inf), upper.masked_fill(missing, math.inf)
    exact = None if exact is None else exact & ~missing
    return _log_mass(latent, curve, lower, upper, exact).masked_fill(missing, math.nan)


def _log_mass(
    latent: Latent, curve: Curve, lower: Tensor, upper: Tensor, exact: Tensor | None, retry: bool = True
) -> Tensor:
    basis, theta, shift, scale, validate = curve
    kind, position, top = classify(basis, lower, upper, exact)
    kinds = kinds_in(kind)
    if EXACT in kinds:
        low, width = basis.curve_value_and_slope(theta, position)
    else:
        low = width = basis.curve_value(theta, position)
    z = z_top = torch.addcmul(shift, scale, low)
    if INTERVAL in kinds:
        high = basis.curve_value(theta, top)
        width = torch.where(kind == INTERVAL, basis.curve_rise(theta, position, top, low, high), width)
        z_top = torch.addcmul(shift, scale, high)
    if retry and numerics.possibly(z.isinf() | z_top.isinf()):
        # An end so far out that h overflows is as good as infinite.
        lower = torch.where(z.isinf() & (lower == position), z.detach(), lower)
        upper = torch.where(z_top.isinf() & (upper == top), z_top.detach(), upper)
        return _log_mass(latent, curve, lower, upper, exact, retry=False)
    if validate and type(basis).is_valid_theta is Basis.is_valid_theta:
        falls = (kind <= INTERVAL) & (width < 0)
        require(~falls, position, f"with this theta, {basis!r} must increase at every value")
    return log_contribution(latent, kind, kinds, z, scale * width, z_top)
