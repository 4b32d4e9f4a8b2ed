"""Elementary functions whose values and gradients stay finite in the tails.

`torch.where` multiplies the gradient of the branch it drops by zero, and zero times infinity is NaN.
So every branch here first gets a harmless input in the places where it is not used.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .execution import iterate, possibly, up_to_order

LOG_HALF = math.log(0.5)


def log1mexp(x: Tensor) -> Tensor:
    """log(1 - exp(x)) for x < 0."""
    near_zero = torch.log(-torch.expm1(x.clamp(min=LOG_HALF)))
    return torch.where(x > LOG_HALF, near_zero, torch.log1p(-torch.exp(x.clamp(max=LOG_HALF))))


def exp(x: Tensor) -> Tensor:
    """exp(x), with a zero gradient where it overflows."""
    overflows = x > math.log(torch.finfo(x.dtype).max) - 1e-4
    if not possibly(overflows):
        return x.exp()
    return x.masked_fill(overflows, 0.0).exp().masked_fill(overflows, math.inf)


def log(x: Tensor) -> Tensor:
    """log(x), and -inf with a zero gradient for x <= 0."""
    vanishes = x <= 0
    if not possibly(vanishes):
        return x.log()
    return x.masked_fill(vanishes, 1.0).log().masked_fill(vanishes, -math.inf)


def logaddexp(x: Tensor, y: Tensor) -> Tensor:
    """log(exp(x) + exp(y)). Torch's own has a NaN second derivative where y is -inf."""
    absent = y == -math.inf
    larger, smaller = torch.where(x < y, y, x), torch.where(x < y, x, y)
    return larger + torch.log1p((smaller - larger).masked_fill(absent, -math.inf).exp())


def reciprocal(x: Tensor) -> Tensor:
    """1 / x, without the 1 / x**2 in its gradient, which leaves the range of floats far sooner."""
    if not x.requires_grad:
        return x.reciprocal()
    return x.detach().reciprocal() * (x.detach() / x)


def softplus(x: Tensor) -> Tensor:
    # The default threshold of 20 leaves a step of 2e-9, which float64 sees.
    return torch.nn.functional.softplus(x, threshold=40.0)


def inverse_softplus(y: Tensor) -> Tensor:
    y = y.clamp(min=torch.finfo(y.dtype).tiny)
    return y + log1mexp(-y)


def bisect(is_below: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """For each entry of `like`, the lowest float at which `is_below` is not set. It must be set on all below that."""
    bits = torch.finfo(like.dtype).bits

    def is_unbracketed(lower: Tensor, upper: Tensor, too_low: Tensor, too_high: Tensor) -> Tensor:
        return too_low | too_high

    def widen(lower: Tensor, upper: Tensor, too_low: Tensor, too_high: Tensor) -> tuple[Tensor, ...]:
        lower, upper = (
            torch.where(too_low, upper, torch.where(too_high, 4 * lower, lower)),
            torch.where(too_low, 4 * upper, torch.where(too_high, lower, upper)),
        )
        return bracket(lower, upper)

    def bracket(lower: Tensor, upper: Tensor) -> tuple[Tensor, ...]:
        too_low = is_below(upper) & upper.isfinite()
        return lower, upper, too_low, ~is_below(lower) & lower.isfinite() & ~too_low & ~like.isnan()

    def halve(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = is_below(_float_at(middle, like.dtype))
        return torch.where(below, middle, low), torch.where(below, high, middle)

    ones = torch.ones_like(like)
    # So many quadruplings reach infinity in any precision.
    lower, upper, *_ = iterate(is_unbracketed, widen, bracket(-ones, ones), most=520)
    # Halving the number of floats in the bracket, not its length, finds tiny roots as fast as others.
    _, high = iterate(lambda low, high: low + 1 < high, halve, (_place_of(lower), _place_of(upper)), most=bits)
    return torch.where(lower.isinf(), lower, _float_at(high, like.dtype))


def _place_of(x: Tensor) -> Tensor:
    """The place of each float among all floats, counted from zero."""
    bits = x.abs().view(torch.int64 if x.dtype == torch.float64 else torch.int32)
    return torch.where(x < 0, -bits, bits)


def _float_at(place: Tensor, dtype: torch.dtype) -> Tensor:
    size = place.abs().view(dtype)
    return torch.where(place < 0, -size, size)


def implicit(root: Tensor, residual: Callable[[Tensor], Tensor], slope: Tensor) -> Tensor:
    """A root of `residual`, with its first and second derivatives by the implicit function theorem.

    `root` comes from a search and has no derivatives of its own. `slope` is the derivative of `residual` there.
    """
    # Each Newton step has length zero, and makes one more order of derivatives exact.
    for _ in range(2):
        step = residual(root) / slope.detach()
        root = root - (step - step.detach())
    return up_to_order(2, root, "a value that is found by a root search")


#: The rules that the likelihood needs are written out, since a compiled graph cannot fill a cache.
_SHORT_RULES = {
    2: ([0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12)], [0.5, 0.5]),
    3: ([0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15)], [5 / 18, 8 / 18, 5 / 18]),
}


@functools.cache
def _legendre_rule(size: int) -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def gauss_legendre(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1], along a new first dimension that broadcasts against `like`."""
    nodes, weights = _SHORT_RULES[size] if size in _SHORT_RULES else _legendre_rule(size)
    return along_first(nodes, like), along_first(weights, like)


def moving_end(integrand: Callable[[Tensor], Tensor], end: Tensor, subject: str) -> Tensor:
    """Zero, with the derivatives that an integral has in its upper `end` (Leibniz's rule).

    The integrand may put dimensions in front of those of its argument.
    """
    start = end.detach()
    step = up_to_order(4, end - start, subject)
    # Gauss's rule with two nodes is exact for cubics, and so for four derivatives of the integral.
    near, far = _SHORT_RULES[2][0]
    return step * (integrand(start + near * step) + integrand(start + far * step)) / 2


def along_first(values: list[float], like: Tensor) -> Tensor:
    """`values` along a new first dimension that broadcasts against `like`."""
    return like.new_tensor(values).reshape((-1,) + (1,) * like.dim())
