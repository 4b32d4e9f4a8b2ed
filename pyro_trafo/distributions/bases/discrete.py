"""Bases for ordered levels and counts. The value y stands for the interval (y - 1, y]."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from ...arguments import check_count
from ...errors import OptionError
from .base import Basis, OrderedBasis, as_float
from .bernstein import BernsteinBasis
from .shielding import computed
from .thresholds import ThresholdBasis
from .working import Increments


class OrdinalBasis(ThresholdBasis):
    """One threshold for each of the levels 0 to `n_levels - 2`; that of the last level is infinite.

    `P(Y <= k) = F(theta[k] + shift)` is the cumulative link model, and with the logistic F the proportional odds
    model (McCullagh 1980, "Regression models for ordinal data").

    Example:
        >>> OrdinalBasis(3).evaluate(torch.tensor([0, 1, 2])).tolist()
        [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]

    Args:
        n_levels: The number of levels. `theta` has `n_levels - 1` non-decreasing entries.
    """

    response_type = "ordinal"

    def __init__(self, n_levels: int) -> None:
        self.n_levels = check_count("n_levels", n_levels, least=2)
        self.size = self.n_levels - 1

    @property
    def domain(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.integer_interval(0, self.n_levels - 1)

    def __repr__(self) -> str:
        return f"OrdinalBasis(n_levels={self.n_levels})"


class CurveAtCounts(OrderedBasis):
    """A continuous basis at `floor(y)`, for the counts 0, 1, 2, ..."""

    domain = constraints.nonnegative_integer
    response_type = "count"
    working_coordinates = Increments()

    def __init__(self, curve: Basis) -> None:
        self._curve, self.size, self.tangents_outside = curve, curve.size, curve.tangents_outside
        if curve.tangents_outside is not None and curve.tangents_outside[0] < 0:
            raise OptionError(f"The support of counts cannot start below zero, as {curve.tangents_outside} does.")

    @computed
    def smooth_curve(self) -> Basis:
        return self._curve

    def evaluate(self, y: Tensor) -> Tensor:
        return self._curve.evaluate(as_float(y).floor())

    def derivative(self, y: Tensor) -> Tensor:
        return torch.zeros_like(self.evaluate(y))

    @torch.no_grad()
    def inverse(self, theta: Tensor, z: Tensor) -> Tensor:
        """The lowest count whose threshold is at least `z`."""
        theta, z = theta.detach(), z.detach()
        count = self._curve.inverse(theta, z).clamp(min=0).ceil()
        # Rounding in the root can land one count off.
        count = count - ((count > 0) & (self.curve_value(theta, (count - 1).clamp(min=0)) >= z)).to(count.dtype)
        return count + (self.curve_value(theta, count) < z).to(count.dtype)

    def infinite_sides(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y < 0, y == math.inf

    def curve_value(self, theta: Tensor, y: Tensor) -> Tensor:
        return self._curve.curve_value(theta, y.floor())

    def curve_value_and_slope(self, theta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._curve.curve_value_and_slope(theta, y.floor())

    def curve_rise(self, theta: Tensor, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return self._curve.curve_rise(theta, lower.floor(), upper.floor(), low, high)


class _CountCurve(BernsteinBasis):
    """The smooth curve through the thresholds of a `CountBasis`."""

    _log_offset = 1.0
    domain = constraints.real


class CountBasis(CurveAtCounts):
    """A `BernsteinBasis` at `floor(y)`, for the counts 0, 1, 2, ...

    `P(Y <= y) = F(a(floor(y))' theta + shift)` (Siegfried and Hothorn 2020, "Count transformation models").

    Args:
        order: The degree, at most 100. `theta` has `order + 1` non-decreasing entries.
        support: The interval `(lower, upper)` of counts on which the curve is a polynomial.
        log_first: Whether the polynomial is in log(y + 1).
    """

    def __init__(self, order: int = 10, support: tuple[float, float] | None = None, log_first: bool = True) -> None:
        super().__init__(curve := _CountCurve(order, support, log_first))
        self.order, self.support, self.log_first = curve.order, curve.support, curve.log_first

    def __repr__(self) -> str:
        return repr(self._curve).replace(_CountCurve.__name__, type(self).__name__)
