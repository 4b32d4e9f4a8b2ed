"""Bases with a free threshold at each possible value of the response but the last."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import constraints

from ...errors import OptionError
from ..latents import Latent
from .base import OrderedBasis, as_float
from .working import Increments

#: Up to so many thresholds, comparing a row with all of them is faster than searching among them.
FEW_THRESHOLDS = 50
#: The latent width of an ordinal level that has no rows.
EMPTY_LEVEL_WIDTH = 1e-9
#: A sum over all values takes so many pairs of a row and a value at a time.
_BLOCK_NUMBERS = 2**18


class ThresholdBasis(OrderedBasis):
    """`a(y)` is the indicator of y's rank among `size + 1` values. The threshold of the last value is infinite."""

    working_coordinates = Increments()

    def evaluate(self, y: Tensor) -> Tensor:
        """The indicator of the rank; all zeros for the last value, which has no finite threshold."""
        y = as_float(y)
        return (self.rank(y)[..., None] == torch.arange(self.size, device=y.device)).to(y.dtype)

    def derivative(self, y: Tensor) -> Tensor:
        return torch.zeros_like(self.evaluate(y))

    def inverse(self, theta: Tensor, z: Tensor) -> Tensor:
        """The lowest value whose threshold is at least `z`."""
        rank = (theta < z[..., None]).sum(-1) if self.size <= FEW_THRESHOLDS else self._search(theta, z)
        return self.value_at(rank.to(z.dtype)).masked_fill(z.isnan() | theta.isnan().any(-1), math.nan)

    def _search(self, theta: Tensor, z: Tensor) -> Tensor:
        """How many thresholds lie below z, by bisection."""
        if theta.dim() == 1:
            return torch.searchsorted(theta.detach().contiguous(), z.detach().to(theta.dtype).contiguous())
        count = z.new_zeros(torch.broadcast_shapes(z.shape, theta.shape[:-1]), dtype=torch.long)
        for bit in reversed(range(self.size.bit_length())):
            trial = (count + 2**bit).clamp(max=self.size)
            count = torch.where(picked(theta, trial - 1) < z, trial, count)
        return count

    def values_in_blocks(self, rows: Tensor) -> Iterator[Tensor]:
        """All values, a bounded number at a time, along a new first dimension that broadcasts against `rows`."""
        ranks = torch.arange(self.size + 1, dtype=rows.dtype, device=rows.device)
        for block in ranks.split(max(FEW_THRESHOLDS + 1, _BLOCK_NUMBERS // max(rows.numel(), 1))):
            yield self.value_at(block).reshape((-1,) + (1,) * rows.dim())

    def infinite_sides(self, y: Tensor) -> tuple[Tensor, Tensor]:
        rank = self.rank(y)
        return rank < 0, rank >= self.size

    def curve_value(self, theta: Tensor, y: Tensor) -> Tensor:
        rank = self.rank(y).nan_to_num(0.0).clamp(0, self.size - 1).long()
        return picked(theta, rank).masked_fill(y.isnan(), math.nan)

    def curve_value_and_slope(self, theta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        value = self.curve_value(theta, y)
        return value, torch.zeros_like(value)

    def curve_rise(self, theta: Tensor, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return high - low


class StepBasis(ThresholdBasis):
    """A transformation that is constant between the `values`, which hold all of the probability.

    Args:
        values: Increasing numbers. The last may be infinity, which stands for all that lies beyond the others.
    """

    def __init__(self, values: Tensor) -> None:
        self.values = torch.as_tensor(values, dtype=torch.float64)
        is_increasing = self.values.dim() == 1 and len(self.values) > 1 and (self.values.diff() > 0).all()
        if not (is_increasing and self.values[0].isfinite()):
            raise OptionError("A step baseline needs two or more increasing values.")
        self.size = len(self.values) - 1

    @property
    def domain(self) -> constraints.Constraint:  # type: ignore[override]
        return _STEPS

    def rank(self, y: Tensor) -> Tensor:
        """In float64, since float32 cannot count many values."""
        count = torch.searchsorted(self.values.to(y.device), y.detach().double().contiguous(), right=True)
        return (count - 1.0).double().masked_fill(y.isnan(), math.nan)

    def value_at(self, rank: Tensor) -> Tensor:
        values = _taken(self.values.to(rank.device), rank.nan_to_num(0.0).clamp(0, self.size).long())
        values = values.masked_fill(rank < 0, -math.inf).masked_fill(rank > self.size, math.inf)
        return values.masked_fill(rank.isnan(), math.nan)

    def widened(self, theta: Tensor, lower: Tensor, upper: Tensor, far: float = math.inf) -> tuple[Tensor, Tensor]:
        """The events `(lower, upper]`, each extended to the next value that has probability, or else back to the last.

        A new response is seldom one of the training values, so it is scored as the step that it falls into.
        Equal ends are an exact value, and thresholds beyond `far` in size count as infinite.
        """
        start = self.rank(lower)
        start = start - ((lower == upper) & (self.value_at(start) == lower)).double()
        lower, floor = self.value_at(start), self.curve_value(theta, self.value_at(start)).masked_fill(start < 0, -far)
        floor, last = floor.clamp(min=-far), self.inverse(theta, floor.new_tensor(far))
        following = self.inverse(theta, floor.nextafter(floor.new_tensor(math.inf)))
        is_beyond = lower >= last
        before_last = self.value_at(self.rank(last) - 1)
        return torch.where(is_beyond, before_last, lower), upper.maximum(following).masked_fill(is_beyond, math.inf)

    def __repr__(self) -> str:
        finite = self.values[self.values.isfinite()]
        return f"StepBasis({len(finite):,} values from {float(finite[0]):.6g} to {float(finite[-1]):.6g})"


def far_threshold(latent: Latent) -> float:
    """A threshold of this size is as good as infinite: no shift brings it back to where there is probability."""
    log_tail = torch.tensor(-25.0, dtype=torch.float64)
    return min(50 * float(latent.upper_quantile(log_tail) - latent.lower_quantile(log_tail)), 1e6)


class _Steps(constraints.Constraint):
    """Any number may be asked about; those between the steps have no probability."""

    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return value == value


_STEPS = _Steps()


def picked(theta: Tensor, rank: Tensor) -> Tensor:
    """`theta[..., rank]`, with the batch dimensions of `theta` broadcast against those of `rank`."""
    size = theta.shape[-1]
    if size <= FEW_THRESHOLDS:
        shape = torch.broadcast_shapes(rank.shape, theta.shape[:-1])
        return theta.expand(*shape, -1).gather(-1, rank.expand(shape)[..., None])[..., 0]
    # The gradient of a gather would have an entry for every row and threshold.
    starts = torch.arange(0, theta.numel(), size, device=theta.device).reshape(theta.shape[:-1])
    return _taken(theta.reshape(-1), starts + rank)


def _taken(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`. Torch would read an index without dimensions as a number, which a compiled graph cannot."""
    return values[index[..., None]][..., 0]
