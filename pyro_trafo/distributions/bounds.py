"""Bounds of a response: the probability beyond a bound lies on it, as in Tobin's (1958) model."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Bounds:
    """The response is `clamp(Y*, lower, upper)`, where Y* follows the transformation model. An open end is infinite."""

    lower: float = -math.inf
    upper: float = math.inf
    #: Whether a response at a bound stands for the mass there. If not, it has the density of Y*.
    censors: bool = True

    def __bool__(self) -> bool:
        return self.lower > -math.inf or self.upper < math.inf

    @property
    def ends(self) -> tuple[float | None, float | None]:
        """The bounds as a user writes them, with None for an open end."""
        return (self.lower if self.lower > -math.inf else None), (self.upper if self.upper < math.inf else None)

    def holds_mass(self, value: Tensor) -> Tensor:
        """Where a response is censored at a bound."""
        return ((value == self.lower) | (value == self.upper)) & value.isfinite() & self.censors

    def just_below(self, value: Tensor) -> Tensor:
        """For a continuous response, the v with `P(Y <= v) == P(Y < value)`."""
        if not self:
            return value
        before = torch.nextafter(value.detach(), value.new_tensor(-math.inf))
        return torch.where(self.holds_mass(value), before, value)

    def unbounded_event(
        self, lower: Tensor, upper: Tensor, exact: Tensor | None, *, is_discrete: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The event of Y* that is the event `lower < Y <= upper`, or `Y == upper` where `exact` is set."""
        if not self:
            return lower, upper, exact
        opens_below, opens_above = lower < self.lower, upper >= self.upper
        starts_too_high = lower >= self.upper
        if exact is not None:
            at_lower, at_upper = (exact & (upper == end) & self.censors for end in (self.lower, self.upper))
            opens_below, starts_too_high = opens_below | at_lower, starts_too_high & ~at_upper
            lower = torch.where(at_upper, lower - 1, lower) if is_discrete else lower
            exact = exact & ~(at_lower | at_upper)
        lower = torch.where(opens_below, -math.inf, torch.where(starts_too_high, math.inf, lower))
        upper = torch.where(upper < self.lower, -math.inf, torch.where(opens_above, math.inf, upper))
        return lower, upper, exact


UNBOUNDED = Bounds()
