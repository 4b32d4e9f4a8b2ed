"""A Pyro module that turns covariates into a transformation distribution."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from pyro.nn import PyroModule
from torch import Tensor
from torch.distributions import Distribution

from ..errors import DataError, OptionError
from .basis import Basis
from .torch_latent import as_latent
from .transformation import TransformationDistribution

_serial_numbers = itertools.count()


class TransformationNet(PyroModule):
    """`h(y | x) = exp(scaling(x) / 2) * a(y)' constrain(interacting(x)) + shifting(x)`.

    Calling it returns the `TransformationDistribution`, and registers all parameters with Pyro.

    Args:
        basis: The functions a(y).
        interacting: A module with raw outputs `(..., basis.size)`. Without one, all rows share the raw
            parameter `baseline`.
        shifting: A module with outputs `(...,)` or `(..., 1)`.
        scaling: Likewise.
        latent: As in `TransformationDistribution`.
        name: The prefix in Pyro's parameter store. By default each net and each copy of it gets its own;
            set it to find the parameters again in a saved store.
    """

    def __init__(
        self,
        basis: Basis,
        interacting: Callable[..., Tensor] | None = None,
        shifting: Callable[..., Tensor] | None = None,
        scaling: Callable[..., Tensor] | None = None,
        latent: str | Distribution = "logistic",
        *,
        name: str | None = None,
    ) -> None:
        if not isinstance(basis, Basis):
            raise OptionError(f"basis must be a Basis, such as LinearBasis(), not {basis!r}.")
        super().__init__(name=_fresh_name() if name is None else name)
        self._own_name = self._pyro_name if name is None else None
        self.basis, self.latent = basis, as_latent(latent)
        self.interacting, self.shifting, self.scaling = interacting, shifting, scaling
        if interacting is None:
            like = next(self.parameters(), torch.empty(0))
            self.baseline = torch.nn.Parameter(like.new_zeros(basis.size))

    def forward(self, *inputs: Any, **named_inputs: Any) -> TransformationDistribution:
        """The distribution for the inputs, which every part receives."""
        raw = self.baseline if self.interacting is None else self.interacting(*inputs, **named_inputs)
        if raw.shape[-1:] != (self.basis.size,):
            raise DataError(f"interacting must output shape (..., {self.basis.size}), not {tuple(raw.shape)}.")
        shift: Tensor | float = 0.0
        scale: Tensor | float = 1.0
        if self.shifting is not None:
            shift = _one_per_row("shifting", self.shifting(*inputs, **named_inputs), inputs)
        if self.scaling is not None:
            scale = (_one_per_row("scaling", self.scaling(*inputs, **named_inputs), inputs) / 2).exp()
        return TransformationDistribution(self.basis, self.basis.constrain(raw), shift, scale, self.latent)

    def _pyro_set_supermodule(self, name: str, context: Any) -> None:
        # Two parents that hold their nets under one attribute name would otherwise share them.
        super()._pyro_set_supermodule(self._own_name or name, context)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._own_name is not None:
            self._own_name = _fresh_name()
            _rename(self, self._own_name)


def _fresh_name() -> str:
    return f"transformation_net_{next(_serial_numbers)}"


def _rename(module: PyroModule, name: str) -> None:
    module._pyro_name = name
    for key, child in module._modules.items():
        if isinstance(child, PyroModule):
            _rename(child, f"{name}.{key}")


def _one_per_row(part: str, output: Tensor, inputs: tuple[Any, ...]) -> Tensor:
    """Drop a last dimension of size one, and refuse one that would pass for a batch dimension."""
    first = inputs[0] if inputs and isinstance(inputs[0], Tensor) else None
    if output.dim() > 1 and output.shape[-1] == 1:
        return output[..., 0]
    if first is not None and output.dim() > 1 and output.dim() >= first.dim():
        # Extra leading dimensions, from vectorised particles, are fine.
        batch = first.shape[:-1] if first.dim() > 1 else first.shape
        if output.shape[-len(batch) :] != batch or output.shape[:-1] == batch:
            raise DataError(
                f"{part} must output one value for each row, as (...,) or (..., 1), but it turned "
                f"shape {tuple(first.shape)} into {tuple(output.shape)}."
            )
    return output
