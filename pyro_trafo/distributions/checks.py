"""Checks of the tensors that a distribution is given."""

import torch
from torch import Tensor

from ..errors import DataError
from ..messages import few
from .execution import is_recording, is_transformed, possibly


def require(valid: Tensor, values: Tensor, requirement: str) -> None:
    """Raise an error that shows the first few `values` that are not `valid`. A compiled graph checks nothing."""
    if torch.compiler.is_compiling() or valid.is_meta:
        return
    if is_transformed():
        if possibly(~valid):
            raise DataError(f"In TransformationDistribution, {requirement}.")
    elif not valid.all():
        values = values if values.shape[: valid.dim()] == valid.shape else values.expand(valid.shape)
        offenders = few(values.detach()[~valid][:4].tolist(), 3)
        raise DataError(f"In TransformationDistribution, {requirement}, but found {offenders}.")


def lies_between(lowest: float, values: Tensor, highest: float) -> bool:
    """Whether all `values` are seen to lie strictly between two numbers, which NaN never does.

    This takes one pass and no mask. Where the values cannot be looked at, the answer is no.
    """
    if is_recording() or is_transformed() or values.is_meta or not values.numel():
        return False
    least, most = (values, values) if values.dim() == 0 else values.detach().aminmax()
    return lowest < least.item() and most.item() < highest


def broadcast(**shapes: torch.Size) -> torch.Size:
    """The shape to which the named shapes broadcast."""
    if not is_recording():
        # Most often they are all one shape or empty, and torch's general rule is slow.
        distinct = {shape for shape in shapes.values() if shape}
        if len(distinct) <= 1:
            return torch.Size(*distinct)
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise DataError(f"In TransformationDistribution, these shapes do not broadcast: {listed}.") from None


def widened(value: Tensor) -> Tensor:
    """`value` in at least float32. The half precision of autocast would round responses and probabilities away."""
    return value.float() if value.dtype in (torch.float16, torch.bfloat16) else value


def as_tensor(value: object, like: Tensor) -> Tensor:
    """`value` as a tensor that can be combined with `like`.

    Numbers, arrays and columns take its dtype and device. A tensor keeps a higher precision, and keeps its device
    unless it is a scalar on the CPU.
    """
    if isinstance(value, int | float):
        return torch.tensor(value, dtype=like.dtype, device=like.device)
    if not isinstance(value, Tensor):
        value = value.to_numpy() if hasattr(value, "to_numpy") else value
        # Torch refuses the negative strides of a reversed array.
        return like.new_tensor(value.copy() if hasattr(value, "strides") and hasattr(value, "copy") else value)
    if value.dtype != like.dtype:
        value = value.to(torch.promote_types(value.dtype, like.dtype) if value.is_floating_point() else like.dtype)
    return _beside(value, like)


def _beside(value: Tensor, like: Tensor) -> Tensor:
    return value.to(like.device) if value.dim() == 0 and value.is_cpu and not like.is_cpu else value


def as_mask(name: str, mask: object, like: Tensor) -> Tensor:
    """`mask` as a boolean tensor. Numbers are accepted if all are 0 or 1."""
    if isinstance(mask, Tensor) and mask.dtype == torch.bool:
        return _beside(mask, like)
    numbers = as_tensor(mask, like)
    # Checked whatever validate_args says: ~ on an integer 0/1 column gives -1 and -2, both true.
    require((numbers == 0) | (numbers == 1), numbers, f"{name} must be a boolean mask")
    return numbers.bool()
