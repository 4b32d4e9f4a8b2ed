"""Polynomials in Bernstein form, continued by straight lines."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...arguments import check_count
from ...errors import OptionError
from ..execution import is_differentiated, possibly
from ..numerics import along_first, reciprocal
from .base import MANY_ROWS, CurveOnSupport, as_float
from .scales import nearest_within
from .shielding import computed
from .working import Increments

MAX_ORDER = 100
#: Up to so many values, two calls of `pow` are faster than a multiplication for each degree.
_FEW_VALUES = 256


class BernsteinBasis(CurveOnSupport):
    """A polynomial in Bernstein form on `support`, continued along its tangent outside.

    With the support mapped onto t in [0, 1], `a_k(y) = C(order, k) * t**k * (1 - t)**(order - k)`. Non-decreasing
    coefficients give an increasing polynomial (Hothorn, Möst and Bühlmann 2018, "Most likely transformations").

    Where the two coefficients at an end are tied, that tangent is flat and would leave probability at
    infinity. The line then takes the polynomial's mean slope, so the density still integrates to one.

    Example:
        >>> BernsteinBasis(order=2, support=(0.0, 10.0)).evaluate(torch.tensor(5.0)).tolist()
        [0.25, 0.5, 0.25]

    Args:
        order: The degree, at most 100. `theta` has `order + 1` non-decreasing entries.
        support: The interval `(lower, upper)`, in the response's own units.
        log_first: Whether the polynomial is in log y.
    """

    working_coordinates = Increments()

    def __init__(self, order: int = 10, support: tuple[float, float] | None = None, log_first: bool = False) -> None:
        self.order = check_order(order)
        self.size = self.order + 1
        self.log_first = bool(log_first)
        self.support = self.tangents_outside = check_support(support, self._log_offset if log_first else None)

    @computed
    def quadrature_breaks(self) -> tuple[float, ...]:  # type: ignore[override]
        panels = max(4, self.order)
        return tuple(self._from_unit(torch.linspace(0, 1, panels + 1, dtype=torch.float64, device="cpu")).tolist())

    def evaluate(self, y: Tensor) -> Tensor:
        t = self._to_unit(as_float(y))
        inside, lever = self._fold(t)
        table, zero = _table(inside, self.order - 1), torch.zeros_like(t)[None]
        return (torch.cat([table * (1 - lever), zero]) + torch.cat([zero, table * lever])).movedim(0, -1)

    def derivative(self, y: Tensor) -> Tensor:
        y = as_float(y)
        table = _table(self._to_unit(y).clamp(0, 1), self.order - 1)
        return (torch.cat([-table[:1], table[:-1] - table[1:], table[-1:]]) * self._stretch(y)).movedim(0, -1)

    @property
    def _span(self) -> float:
        lower, upper = self.support
        return math.log1p((upper - lower) / (lower + self._log_offset)) if self.log_first else upper - lower

    def _to_unit(self, y: Tensor) -> Tensor:
        if not self.log_first:
            return (y - self.support[0]) / self._span
        start = self.support[0] + self._log_offset
        y = y + self._log_offset if self._log_offset else y
        if self._span > 0.1:
            return (y.log() - math.log(start)) / self._span
        # If the support is narrow beside its distance from zero, the difference of two logarithms would cancel.
        near = (y - start).abs() < start / 2
        close = torch.log1p((y.masked_fill(~near, start) - start) / start)
        return torch.where(near, close, y.log() - math.log(start)) / self._span

    def _from_unit(self, t: Tensor) -> Tensor:
        if not self.log_first:
            return self.support[0] + t * self._span
        return (self.support[0] + self._log_offset) * (t * self._span).exp() - self._log_offset

    def _stretch(self, y: Tensor) -> Tensor | float:
        """The slope in y of an increment of `theta` that is one."""
        rate = self.order / self._span
        return rate * reciprocal(y + self._log_offset if self._log_offset else y) if self.log_first else rate

    def _fold(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest point of [0, 1], and the weight on the increments that reaches `t` from it."""
        inside = nearest_within(t, 0.0, 1.0)
        return inside, inside.add(t - inside, alpha=self.order)

    def curve_value(self, theta: Tensor, y: Tensor) -> Tensor:
        return self.curve_value_and_slope(theta, y)[0]

    def curve_value_and_slope(self, theta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        # One table of one degree less gives both: this is the last step of de Casteljau's algorithm.
        t = self._to_unit(y)
        inside, lever = self._fold(t)
        value, increment = _sums(theta, inside)
        value = torch.addcmul(value, lever, increment)
        if possibly(is_flat := increment == 0):
            substitute = torch.where(is_flat & (t != inside), self._mean_increment(theta), 0.0)
            value, increment = value + (lever - inside) * substitute, increment + substitute
        return value, increment * self._stretch(y)

    def _mean_increment(self, theta: Tensor) -> Tensor:
        rise = theta[..., -1] - theta[..., 0]
        return rise.masked_fill(rise <= 0, 1.0) / self.order

    def _solve(self, theta: Tensor, z: Tensor) -> Tensor:
        first, last = theta[..., 0], theta[..., -1]
        is_low = z < first
        end_increment = torch.where(is_low, theta[..., 1] - first, last - theta[..., -2])
        slope = self.order * torch.where(end_increment > 0, end_increment, self._mean_increment(theta))
        t = torch.where(is_low, (z - first) / slope, 1 + (z - last) / slope)
        broken = theta.sum(-1).isnan()
        inside = (z >= first) & (z <= last) & ~broken
        t[inside] = polynomial_root(theta.expand(*z.shape, -1)[inside], z[inside])
        return self._from_unit(t.masked_fill(broken, math.nan))

    def __repr__(self) -> str:
        lower, upper = self.support
        options = f"order={self.order}, support=({lower:.10g}, {upper:.10g}), log_first={self.log_first}"
        return f"{type(self).__name__}({options})"


def check_order(order: int) -> int:
    if check_count("order", order) > MAX_ORDER:
        raise OptionError(f"order is {order}, and at most {MAX_ORDER} is allowed. 6 to 20 serve most data.")
    return int(order)


def check_support(support: tuple[float, float] | None, log_offset: float | None) -> tuple[float, float]:
    """`log_offset` is what is added before the logarithm, if one is taken."""
    try:
        lower, upper = (float(end) for end in support)  # type: ignore[union-attr]
    except (TypeError, ValueError):
        raise OptionError(f"support must be two numbers (lower, upper), not {support!r}.") from None
    if not -math.inf < lower < upper < math.inf:
        raise OptionError(f"support must be finite, with lower < upper, not {support!r}.")
    if log_offset is not None and lower + log_offset <= 0:
        raise OptionError(f"On a log scale, support must be positive, not {support!r}.")
    return lower, upper


def _polynomials(t: Tensor, degree: int) -> Iterator[Tensor]:
    """The Bernstein polynomials of one degree at t in [0, 1], without their binomial factors."""
    falling = list(itertools.accumulate([1 - t] * degree, torch.mul, initial=torch.ones_like(t)))
    rising = itertools.accumulate([t] * degree, torch.mul, initial=falling[0])
    return (up * down for up, down in zip(rising, reversed(falling), strict=True))


def _table(t: Tensor, degree: int) -> Tensor:
    """The Bernstein polynomials `(degree + 1, ...)`. Each one's values lie together in memory."""
    binomials = along_first([float(math.comb(degree, k)) for k in range(degree + 1)], t)
    return torch.stack(list(_polynomials(t, degree))) * binomials


def _table_by_powers(t: Tensor, degree: int) -> Tensor:
    """The Bernstein polynomials `(..., degree + 1)`, in the same few operations for any degree."""
    up = [float(k) for k in range(degree + 1)]
    rising, falling, binomials = t.new_tensor(
        [up, up[::-1], [float(math.comb(degree, k)) for k in range(degree + 1)]]
    ).unbind()
    t = t[..., None]
    return t**rising * (1 - t) ** falling * binomials


def _sums(theta: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """The polynomials whose coefficients are `theta` without its last entry, and its increments."""
    degree = theta.shape[-1] - 2
    if max(t.numel(), theta[..., 0].numel()) < MANY_ROWS:
        # The higher derivatives of `pow` are NaN at zero.
        by_powers = t.numel() <= _FEW_VALUES and not is_differentiated(t)
        table, head = _table_by_powers(t, degree) if by_powers else _table(t, degree).movedim(0, -1), theta[..., :-1]
        return (head * table).sum(-1), ((theta[..., 1:] - head) * table).sum(-1)
    # One coefficient at a time, the work stays in the processor's cache.
    columns = theta.movedim(-1, 0).contiguous().unbind()
    value = increment = t.new_zeros(())
    for k, polynomial in enumerate(_polynomials(t, degree)):
        polynomial = polynomial * float(math.comb(degree, k))
        value = torch.addcmul(value, polynomial, columns[k])
        increment = torch.addcmul(increment, polynomial, columns[k + 1] - columns[k])
    return value, increment


def polynomial_root(theta: Tensor, z: Tensor) -> Tensor:
    """The t in [0, 1] at which each row of `theta` `(n, size)` reaches `z`: Newton inside a bracket."""
    degree = theta.shape[-1] - 2
    eps = torch.finfo(z.dtype).eps
    theta = (theta - z[:, None]).T.contiguous()
    increments = theta.diff(dim=0)
    # The control polygon is close to the polynomial, so its root is the start.
    t = (-theta[:-1] / increments).nan_to_num(0.0).clamp(0, 1).mean(0)
    binomials = z.new_tensor([float(math.comb(degree, k)) for k in range(degree + 1)])[:, None]
    coefficients = torch.stack([theta[:-1] * binomials, increments * binomials], 1)
    lower, upper, result = torch.zeros_like(t), torch.ones_like(t), torch.empty_like(t)
    rows = torch.arange(len(t), device=t.device)
    for iteration in range(200):
        rest, power, total = 1 - t, torch.ones_like(t), coefficients[0].clone()
        for k in range(1, degree + 1):
            total.mul_(rest).addcmul_(coefficients[k], power.mul_(t))
        residual = torch.addcmul(total[0], t, total[1])
        is_low = residual < 0
        lower, upper = torch.where(is_low, t, lower), torch.where(is_low, upper, t)
        step = (residual / total[1] / (degree + 1)).masked_fill(residual == 0, 0.0)
        proposal = t - step
        bracketed = (proposal >= lower) & (proposal <= upper)
        done = (bracketed & (step.abs() <= eps**0.75 * t)) | (upper - lower <= 2 * eps * upper)
        # Newton can cycle between the bracket's ends, so after eight iterations every other step is a bisection.
        trusted = bracketed & done if iteration > 8 and iteration % 2 else bracketed
        t = torch.where(trusted, proposal, (lower + upper) / 2)
        if 2 * int(done.sum()) >= len(t):
            result[rows] = t
            (active,) = (~done).nonzero(as_tuple=True)
            rows, t, lower, upper = rows[active], t[active], lower[active], upper[active]
            coefficients = coefficients[..., active]
            if not len(rows):
                break
    result[rows] = t
    return result
