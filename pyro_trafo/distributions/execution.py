"""Branches, loops and derivatives that stay right under `vmap`, forward mode, `torch.compile` and a JIT trace.

Eager code may look at a tensor's values to skip work. A trace or a compiled graph is replayed on other values,
so there every branch is computed. Any decision that depends on values goes through this file.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

State = tuple[Tensor, ...]


def is_recording() -> bool:
    """Whether operations are being recorded into a graph, by `torch.compile` or a JIT trace."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_transformed() -> bool:
    """Whether a transform of `torch.func`, such as `vmap` or `jacfwd`, is active."""
    return torch._C._are_functorch_transforms_active()


def possibly(mask: Tensor) -> bool:
    """Whether the branch for `mask` has to be computed: always, where the values cannot be looked at."""
    if is_recording() or mask.is_meta:
        return True
    return bool((_with_hidden_dimensions(mask) if is_transformed() else mask).any())


def evidently(mask: Tensor) -> bool:
    """Whether `mask` is seen to be set somewhere: never, where the values cannot be looked at."""
    return not is_recording() and not mask.is_meta and possibly(mask)


def is_indexable(*tensors: Tensor) -> bool:
    """Whether rows may be picked by a mask, which neither `vmap` nor a compiled graph allows."""
    if torch.compiler.is_compiling():
        return False
    return not is_transformed() or all(_with_hidden_dimensions(one).dim() == one.dim() for one in tensors)


def _with_hidden_dimensions(tensor: Tensor) -> Tensor:
    """The values behind a tensor of `torch.func`, with the dimensions that `vmap` hides. For looking at only."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def in_full_precision(function: Callable[[Tensor], Tensor], argument: Tensor) -> Tensor:
    """`function(argument)` with autocast turned off."""
    device = argument.device.type
    if device == "meta" or not torch.is_autocast_enabled(device):
        return function(argument)
    with torch.autocast(device, enabled=False):
        return function(argument)


def iterate(is_open: Callable[..., Tensor], step: Callable[..., State], state: State, most: int) -> State:
    """Replace `state` by `step(*state)` while `is_open(*state)` is set anywhere, at most `most` times."""
    if torch.compiler.is_compiling():
        count = torch.zeros((), dtype=torch.long, device=state[0].device)
        return torch.while_loop(
            lambda count, *state: (count < most) & is_open(*state).any(),
            lambda count, *state: (count + 1, *_fresh(step(*state))),
            (count, *_fresh(state)),
        )[1:]
    for _ in range(0 if state[0].is_meta else most):
        if not possibly(is_open(*state)):
            break
        state = step(*state)
    return state


def _fresh(state: State) -> State:
    # The variables of a compiled loop may not alias anything, and must keep their strides.
    return tuple(part.clone(memory_format=torch.contiguous_format) for part in state)


def search(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """Run an iteration without derivatives, and out of sight of a JIT trace, which would freeze its steps."""
    arguments = tuple(argument.detach() for argument in arguments)
    with torch.no_grad():
        return (_Untraced.apply(function, *arguments) if torch.jit.is_tracing() else function(*arguments)).detach()


class _Untraced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        # The trace would still record the steps beside the call, and it cannot hold all of them.
        state = torch._C._get_tracing_state()
        torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
        try:
            return function(*arguments)
        finally:
            torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


def is_differentiated(*tensors: Tensor) -> bool:
    """Whether a derivative in any of `tensors` may be taken, in reverse or in forward mode."""
    if is_transformed() or (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)):
        return True
    # Asking for tangents inside a compiled function breaks its later calls of `torch.func.jvp`.
    return not torch.compiler.is_compiling() and any(
        forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors
    )


def needs_derivatives(*tensors: Tensor) -> bool:
    """Like `is_differentiated`, and true in a recorded graph, which may be differentiated later."""
    return is_recording() or is_differentiated(*tensors)


def up_to_order(order: int, value: Tensor, subject: str) -> Tensor:
    """`value`, whose derivatives are right up to `order`. Taking a higher one raises an error about `subject`."""
    if not needs_derivatives(value):
        return value
    if torch.compiler.is_compiling():
        # A compiled graph cannot raise. This term is zero up to the order, and NaN beyond.
        return value + (value - value.detach()).nan_to_num(0.0).clamp(min=0) ** (order + 0.5)
    limit = f"only has derivatives up to order {order}" if order else "has no derivatives"
    return value + _Vanishing.apply(value, order, f"In TransformationDistribution, {subject} {limit}.")


class _Vanishing(torch.autograd.Function):
    """Zero, as are its first `order` derivatives. The next one raises."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, order: int, message: str) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        value, ctx.order, ctx.message = inputs
        ctx.save_for_backward(value)
        ctx.save_for_forward(value)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        if ctx.order == 0:
            raise NotImplementedError(ctx.message)
        return _Vanishing.apply(*ctx.saved_tensors, ctx.order - 1, ctx.message)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Vanishing.jvp(ctx, gradient), None, None
