"""Monotone cubic splines, continued by straight lines."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from ...errors import OptionError
from ..execution import possibly
from .base import CurveOnSupport, as_float
from .bernstein import check_order, check_support, polynomial_root
from .discrete import CurveAtCounts
from .scales import AsinhScale, LogScale, Scale, nearest_within
from .working import Increments

DEGREE = 3
#: Quadrature panels for each interval between knots.
_PANELS = 2
#: An asinh scale goes on for so many lengths of the support, where new values may well fall, and is linear beyond.
_ASINH_REACH = 3.0


class _Pieces(NamedTuple):
    """What gives both the value and the slope of a spline at some points."""

    #: The first of the four coefficients that act there.
    first: Tensor
    #: The three quadratic B-splines there, each over the length of its span.
    rates: list[Tensor]
    #: The distances to both ends of those spans.
    levers: list[tuple[Tensor, Tensor]]
    #: How far the point lies outside the support.
    beyond: Tensor


class SplineBasis(CurveOnSupport):
    """Cubic B-splines on `support`, continued along their tangents outside.

    Non-decreasing coefficients give an increasing curve (Ramsay 1988, "Monotone regression splines in action").
    Each coefficient acts between a few knots only, so a far value or a long tail leaves the rest of the curve alone.
    Where the two coefficients at an end are tied, the line takes the mean slope, as in `BernsteinBasis`.

    Args:
        order: From 3 to 100. As for a polynomial, `theta` has `order + 1` non-decreasing entries. By default
            it follows from `knots`, and is 10 without them.
        support: The outer knots `(lower, upper)`, in the response's own units.
        log_first: Whether the spline is in log y.
        knots: The `order - 3` inner knots, in the response's own units; evenly spaced on its scale by default.
        asinh: `(centre, width)`, for a spline in `asinh((y - centre) / width)`. Far outside the support it
            turns linear in y, which keeps the moments finite.

    Example:
        >>> basis = SplineBasis(support=(0.0, 100.0), knots=[1.0, 3.0, 10.0])
        >>> basis.evaluate(torch.tensor([0.5, 50.0])).shape
        torch.Size([2, 7])
    """

    working_coordinates = Increments()

    def __init__(
        self,
        order: int | None = None,
        support: tuple[float, float] | None = None,
        log_first: bool = False,
        *,
        knots: Sequence[float] | None = None,
        asinh: tuple[float, float] | None = None,
    ) -> None:
        inner = None if knots is None else _numbers("knots", knots)
        self.order = check_spline_order((10 if inner is None else len(inner) + DEGREE) if order is None else order)
        self.size, self.log_first = self.order + 1, bool(log_first)
        self.support = self.tangents_outside = check_support(support, self._log_offset if log_first else None)
        self.asinh = None if asinh is None else _numbers("asinh", asinh)
        self.scale = self._scale()
        if inner is None:
            lower, upper = self._on_scale(self.support)
            even = torch.linspace(lower, upper, self.order - 1, dtype=torch.float64, device="cpu")
            inner = tuple(self.scale.inverse(even[1:-1]).tolist())
        if len(inner) != self.order - DEGREE:
            raise OptionError(f"order={self.order} takes {self.order - DEGREE} knots, not {len(inner)}. Leave it out.")
        self.knots = inner
        #: All knots, on the spline's scale.
        self._breaks = self._on_scale((self.support[0], *inner, self.support[1]))
        if not all(left < right for left, right in itertools.pairwise(self._breaks)):
            raise OptionError(f"knots must increase, and lie inside the support {self.support}, unlike {inner}.")

    @staticmethod
    def for_counts(
        order: int | None = None,
        support: tuple[float, float] | None = None,
        log_first: bool = True,
        *,
        knots: Sequence[float] | None = None,
        asinh: tuple[float, float] | None = None,
    ) -> "SplineBasis":
        """Return this spline at `floor(y)`, for the counts 0, 1, 2, ... With `log_first`, it is in log(y + 1)."""
        return CountSpline(order, support, log_first, knots=knots, asinh=asinh)

    def _scale(self) -> Scale:
        if self.asinh is None:
            return LogScale(self._log_offset) if self.log_first else Scale()
        if self.log_first:
            raise OptionError("A spline has one scale. With asinh, set log_first=False.")
        if len(self.asinh) != 2 or self.asinh[1] <= 0:
            raise OptionError(f"asinh must be (centre, width) with a positive width, not {self.asinh}.")
        (lower, upper), (centre, width) = self.support, self.asinh
        return AsinhScale(centre, width, lower - _ASINH_REACH * (upper - lower), upper + _ASINH_REACH * (upper - lower))

    def _on_scale(self, values: Sequence[float]) -> list[float]:
        return self.scale.forward(torch.tensor(values, dtype=torch.float64, device="cpu")).tolist()

    @property
    def quadrature_breaks(self) -> tuple[float, ...]:  # type: ignore[override]
        pairs = itertools.pairwise(self._breaks)
        edges = [left + (right - left) * k / _PANELS for left, right in pairs for k in range(_PANELS)]
        inside = self.scale.inverse(torch.tensor(edges, dtype=torch.float64, device="cpu")).tolist()
        joints = (self.scale.lower, self.scale.upper) if isinstance(self.scale, AsinhScale) else ()
        return tuple(sorted((*inside, self.support[1], *joints)))

    def evaluate(self, y: Tensor) -> Tensor:
        return self._design(self._pieces(self.scale.forward(as_float(y))))

    def derivative(self, y: Tensor) -> Tensor:
        y = as_float(y)
        return self._design_slopes(self._pieces(self.scale.forward(y)), self.scale.slope(y))

    def design_and_derivative(self, y: Tensor) -> tuple[Tensor, Tensor]:
        pieces = self._pieces(self.scale.forward(y))
        return self._design(pieces), self._design_slopes(pieces, self.scale.slope(y))

    def _design(self, pieces: _Pieces) -> Tensor:
        pairs = zip(_next_degree(pieces.rates, pieces.levers), _slopes(pieces.rates), strict=True)
        return self._spread(pieces.first, [value + pieces.beyond * slope for value, slope in pairs])

    def _design_slopes(self, pieces: _Pieces, stretch: Tensor | float) -> Tensor:
        return self._spread(pieces.first, [slope * stretch for slope in _slopes(pieces.rates)])

    def _pieces(self, t: Tensor) -> _Pieces:
        """De Boor's recursion up to its last step, at the nearest point of the support."""
        breaks = self._breaks
        knots = t.new_tensor([breaks[0]] * (DEGREE - 1) + breaks + [breaks[-1]] * (DEGREE - 1))
        inside = nearest_within(t, breaks[0], breaks[-1])
        first = torch.bucketize(inside.detach().contiguous(), knots[DEGREE:-DEGREE], right=True)
        flat = first.reshape(-1)
        around = [knots[k:].index_select(0, flat).reshape(t.shape) for k in range(2 * DEGREE)]
        from_left, to_right = [inside - knot for knot in around[:DEGREE]], [knot - inside for knot in around[DEGREE:]]
        values = [torch.ones_like(t)]
        for degree in range(1, DEGREE + 1):
            spans = [around[DEGREE + k] - around[DEGREE - degree + k] for k in range(degree)]
            rates = [value / span for value, span in zip(values, spans, strict=True)]
            levers = list(zip(from_left[-degree:], to_right[:degree], strict=True))
            if degree < DEGREE:
                values = _next_degree(rates, levers)
        return _Pieces(first, rates, levers, t - inside)

    def _spread(self, first: Tensor, values: list[Tensor]) -> Tensor:
        """All functions `(..., size)`, from those that are not zero. Each one's values lie together in memory."""
        places = torch.stack([first + k for k in range(DEGREE + 1)])
        return values[0].new_zeros(self.size, *first.shape).scatter(0, places, torch.stack(values)).movedim(0, -1)

    def curve_value(self, theta: Tensor, y: Tensor) -> Tensor:
        return self.curve_value_and_slope(theta, y)[0]

    def curve_value_and_slope(self, theta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self._height_and_slope(theta, self.scale.forward(y))
        return value, slope * self.scale.slope(y)

    def _height_and_slope(self, theta: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the slope on the spline's scale."""
        first, rates, levers, beyond = self._pieces(t)
        shape = torch.broadcast_shapes(t.shape, theta.shape[:-1])
        places = (first[..., None] + torch.arange(DEGREE + 1, device=t.device)).expand(*shape, -1)
        own = theta.expand(*shape, -1).gather(-1, places).unbind(-1)
        # Sums of increments, unlike sums of coefficients, cannot round to a negative slope.
        value, slope, later = own[0], t.new_zeros(()), t.new_zeros(())
        for k in reversed(range(DEGREE)):
            increment = own[k + 1] - own[k]
            value = value + increment * (later + rates[k] * levers[k][0])
            slope = slope + DEGREE * increment * rates[k]
            later = later + rates[k] * (levers[k][0] + levers[k][1])
        flat_tail = (slope == 0) & (beyond != 0)
        if possibly(flat_tail):
            slope = slope + torch.where(flat_tail, self._mean_slope(theta), 0.0)
        return value + beyond * slope, slope

    def _mean_slope(self, theta: Tensor) -> Tensor:
        rise = theta[..., -1] - theta[..., 0]
        return rise.masked_fill(rise <= 0, 1.0) / (self._breaks[-1] - self._breaks[0])

    def _solve(self, theta: Tensor, z: Tensor) -> Tensor:
        breaks = z.new_tensor(self._breaks)
        heights, slopes = (part.expand(*z.shape, -1) for part in self._height_and_slope(theta[..., None, :], breaks))
        is_low = z < heights[..., 0]
        end_slope = torch.where(is_low, slopes[..., 0], slopes[..., -1])
        end_slope = torch.where(end_slope > 0, end_slope, self._mean_slope(theta))
        t = torch.where(is_low, breaks[0], breaks[-1])
        t = t + (z - torch.where(is_low, heights[..., 0], heights[..., -1])) / end_slope
        broken = theta.sum(-1).isnan()
        inside = (z >= heights[..., 0]) & (z <= heights[..., -1]) & ~broken
        piece = (heights[..., 1:-1] < z[..., None]).sum(-1, keepdim=True)
        ends = torch.cat([piece, piece + 1], -1)
        (left, right), (low, high), (start, stop) = (
            part.gather(-1, ends)[inside].unbind(-1) for part in (breaks.expand_as(heights), heights, slopes)
        )
        # Between two knots the spline is one cubic, with these Bernstein coefficients.
        third = (right - left) / DEGREE
        cubic = torch.stack([low, low + start * third, high - stop * third, high], -1)
        t[inside] = left + (right - left) * polynomial_root(cubic, z[inside])
        return self.scale.inverse(t.masked_fill(broken, math.nan))

    def _arguments(self) -> str:
        lower, upper = self.support
        knots = ", ".join(f"{knot:.6g}" for knot in self.knots)
        scale = f"log_first={self.log_first}"
        if self.asinh is not None:
            scale += f", asinh=({self.asinh[0]:.6g}, {self.asinh[1]:.6g})"
        return f"order={self.order}, support=({lower:.10g}, {upper:.10g}), {scale}, knots=[{knots}]"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments()})"


class _CountCurve(SplineBasis):
    """The smooth curve through the thresholds of a `CountSpline`."""

    _log_offset = 1.0
    domain = constraints.real


class CountSpline(CurveAtCounts, SplineBasis):
    """What `SplineBasis.for_counts` gives."""

    _log_offset = 1.0

    def __init__(self, *arguments: Any, **options: Any) -> None:
        SplineBasis.__init__(self, *arguments, **options)
        CurveAtCounts.__init__(self, _CountCurve(*arguments, **options))

    def __repr__(self) -> str:
        return f"SplineBasis.for_counts({self._arguments()})"


def check_spline_order(order: int) -> int:
    if check_order(order) < DEGREE:
        raise OptionError(f"A cubic spline needs an order of {DEGREE} or more, not {order}. Use a polynomial.")
    return int(order)


def _next_degree(rates: list[Tensor], levers: list[tuple[Tensor, Tensor]]) -> list[Tensor]:
    """The B-splines of one degree more. This is one step of the Cox-de Boor recursion."""
    rising = [rate * from_left for rate, (from_left, _) in zip(rates, levers, strict=True)]
    falling = [rate * from_right for rate, (_, from_right) in zip(rates, levers, strict=True)]
    return [falling[0], *(up + down for up, down in zip(rising, falling[1:], strict=False)), rising[-1]]


def _slopes(rates: list[Tensor]) -> list[Tensor]:
    """The slopes of the four cubic B-splines."""
    low, middle, high = (DEGREE * rate for rate in rates)
    return [-low, low - middle, middle - high, high]


def _numbers(name: str, values: Any) -> tuple[float, ...]:
    try:
        numbers = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        numbers = (math.nan,)
    if not all(map(math.isfinite, numbers)):
        raise OptionError(f"{name} must be a sequence of finite numbers, not {values!r}.")
    return numbers
