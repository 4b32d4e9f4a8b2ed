"""The likelihood: what one observation contributes, given its place on the latent scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import numerics
from .basis import Basis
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
    if basis._is_discrete:
        if exact is not None:
            lower = torch.where(exact & (upper == upper.floor()), upper - 1, lower)
        lower, upper, exact = lower.floor(), upper.floor(), None
    open_below, lower_too_high = basis._outside(lower)
    upper_too_low, open_above = basis._outside(upper)
    kind = torch.where(open_below, torch.where(open_above, CERTAIN, LEFT), torch.where(open_above, RIGHT, INTERVAL))
    kind = kind.masked_fill(upper <= lower, IMPOSSIBLE)
    if exact is not None:
        kind = kind.masked_fill(exact, EXACT)
    kind = kind.masked_fill(lower_too_high | upper_too_low, IMPOSSIBLE)
    position = torch.where(open_below, upper, lower).masked_fill(kind >= CERTAIN, harmless_point(basis))
    return Events(kind, position, torch.where(kind == INTERVAL, upper, position))


def harmless_point(basis: Basis) -> float:
    """A response at which the basis is finite, to stand in where it is not."""
    return 0.0 if basis._is_discrete else 1.0


def kinds_in(kind: Tensor) -> tuple[int, ...]:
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
        CERTAIN: lambda z, width, top: 0 * z,
        IMPOSSIBLE: lambda z, width, top: 0 * z - math.inf,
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
