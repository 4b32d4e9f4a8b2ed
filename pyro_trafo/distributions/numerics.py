"""Elementary functions whose values and gradients stay finite in the tails.

`torch.where` multiplies the gradient of the branch it drops by zero, and zero times infinity is NaN.
So every branch here first gets a harmless input in the places where it is not used.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

LOG_HALF = math.log(0.5)


def possibly(mask: Tensor) -> bool:
    """Whether a branch for `mask` has to be computed: always, where the values cannot be looked at."""
    return mask.is_meta or torch.jit.is_tracing() or bool(mask.any())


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


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        # The trace would still record the steps beside the call, and it cannot hold all of them.
        state = torch._C._get_tracing_state()
        torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
        try:
            return function(*arguments)
        finally:
            torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


def search(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """Run an iteration without gradients, and out of sight of a JIT trace, which would freeze its steps."""
    arguments = tuple(argument.detach() for argument in arguments)
    with torch.no_grad():
        return _Opaque.apply(function, *arguments) if torch.jit.is_tracing() else function(*arguments)


def implicit(root: Tensor, residual: Callable[[Tensor], Tensor], slope: Tensor) -> Tensor:
    """A root of `residual`, with its first and second derivatives by the implicit function theorem."""
    # Each Newton step has length zero, and makes one more order of derivatives exact.
    for _ in range(2):
        step = residual(root) / slope.detach()
        root = root - (step - step.detach())
    return root


@functools.cache
def _legendre_rule(size: int) -> tuple[list[float], list[float]]:
    k = torch.arange(1, size, dtype=torch.float64, device="cpu")
    nodes, vectors = torch.linalg.eigh(torch.diag(k / (4 * k**2 - 1).sqrt(), -1))
    return ((nodes + 1) / 2).tolist(), (vectors[0] ** 2).tolist()


def gauss_legendre(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1], along a new first dimension that broadcasts against `like`."""
    nodes, weights = _legendre_rule(size)
    return along_first(nodes, like), along_first(weights, like)


def along_first(values: list[float], like: Tensor) -> Tensor:
    return like.new_tensor(values).reshape((-1,) + (1,) * like.dim())
