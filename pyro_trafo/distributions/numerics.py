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

from .execution import possibly, search, up_to_order  # noqa: F401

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
