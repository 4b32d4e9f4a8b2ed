"""The scales of the response on which a spline is laid out: increasing maps onto the real line."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import numerics
from ..execution import is_differentiated


@dataclass(frozen=True)
class Scale:
    """The response itself."""

    def forward(self, y: Tensor) -> Tensor:
        return y

    def slope(self, y: Tensor) -> Tensor:
        return torch.ones_like(y)

    def inverse(self, t: Tensor) -> Tensor:
        return t


@dataclass(frozen=True)
class LogScale(Scale):
    """`log(y + offset)`."""

    offset: float = 0.0

    def forward(self, y: Tensor) -> Tensor:
        return (y + self.offset).log()

    def slope(self, y: Tensor) -> Tensor:
        return numerics.reciprocal(y + self.offset)

    def inverse(self, t: Tensor) -> Tensor:
        return t.exp() - self.offset


@dataclass(frozen=True)
class AsinhScale(Scale):
    """`asinh((y - centre) / width)` between `lower` and `upper`, and its tangents outside.

    It is linear near the centre and logarithmic far from it. The tangents keep the moments finite.
    """

    centre: float
    width: float
    lower: float
    upper: float

    def _inside(self, y: Tensor) -> Tensor:
        return nearest_within(y, self.lower, self.upper)

    def forward(self, y: Tensor) -> Tensor:
        inside = self._inside(y)
        return ((inside - self.centre) / self.width).asinh() + (y - inside) * self.slope(y)

    def slope(self, y: Tensor) -> Tensor:
        standardised = (self._inside(y) - self.centre) / self.width
        return (1 + standardised**2).rsqrt() / self.width

    def inverse(self, t: Tensor) -> Tensor:
        inside = t.clamp(*(math.asinh((end - self.centre) / self.width) for end in (self.lower, self.upper)))
        return self.centre + self.width * (inside.sinh() + (t - inside) * inside.cosh())


def nearest_within(value: Tensor, lower: float, upper: float) -> Tensor:
    """`clamp`, with the gradient of the inside at both ends."""
    if not is_differentiated(value):
        return value.clamp(lower, upper)
    return torch.where((value >= lower) & (value <= upper), value, value.detach().clamp(lower, upper))
