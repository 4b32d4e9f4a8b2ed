"""Checks of the tensors that a distribution is given."""

import torch
from torch import Tensor

from ..errors import DataError
from ..messages import few


def require(valid: Tensor, values: Tensor, requirement: str) -> None:
    """Raise an error that shows the first few `values` that are not `valid`."""
    if not valid.is_meta and not valid.all():
        values = values if values.shape[: valid.dim()] == valid.shape else values.expand(valid.shape)
        offenders = few(values.detach()[~valid][:4].tolist(), 3)
        raise DataError(f"In TransformationDistribution, {requirement}, but found {offenders}.")


def broadcast(**shapes: torch.Size) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise DataError(f"In TransformationDistribution, these shapes do not broadcast: {listed}.") from None


def as_tensor(value: object, like: Tensor) -> Tensor:
    """Numbers, arrays and columns become like `like`; a tensor keeps its device and any higher precision."""
    if not isinstance(value, Tensor):
        value = value.to_numpy() if hasattr(value, "to_numpy") else value
        # Torch refuses the negative strides of a reversed array.
        return like.new_tensor(value.copy() if hasattr(value, "strides") and hasattr(value, "copy") else value)
    return value.to(torch.promote_types(value.dtype, like.dtype) if value.is_floating_point() else like.dtype)


def as_mask(name: str, mask: object, like: Tensor) -> Tensor:
    if isinstance(mask, Tensor) and mask.dtype == torch.bool:
        return mask
    numbers = as_tensor(mask, like)
    # Checked whatever validate_args says: ~ on an integer 0/1 column gives -1 and -2, both true.
    require((numbers == 0) | (numbers == 1), numbers, f"{name} must be a boolean mask")
    return numbers.bool()
