"""A Pyro module that turns covariates into a transformation distribution."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from pyro.nn import PyroModule
from torch import Tensor
from torch.distributions import Distribution

from ..errors import DataError, TrafoWarning, warn
from .bases.base import Basis, check_basis
from .torch_latent import as_latent
from .transformation import TransformationDistribution

_serial_numbers = itertools.count()
#: Kept for good, since Pyro's store holds a net's parameters after the net is gone.
_names_in_use: set[str] = set()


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
        name: The prefix of its parameters and sample sites in Pyro. By default each net and each copy of it
            gets its own; set it where a guide or draws have to find them again.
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
        check_basis(basis)
        super().__init__(name=_fresh_name() if name is None else name)
        self._is_named = name is not None
        _names_in_use.add(self._pyro_name)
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
        super()._pyro_set_supermodule(self._pyro_name or name, context)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # In another process, such as an MCMC worker, the name is free and the sample sites need it.
        if not self._is_named and self._pyro_name in _names_in_use:
            _rename(self, _fresh_name())
            if any(getattr(module, "_pyro_samples", None) for module in self.modules()):
                warn(
                    f"This copy of a TransformationNet has its own sample sites, under {self._pyro_name!r}. "
                    "A guide or draws for the original do not apply to it, unless the net is given a name=.",
                    TrafoWarning,
                )
        _names_in_use.add(self._pyro_name)


def _fresh_name() -> str:
    names = (f"transformation_net_{number}" for number in _serial_numbers)
    return next(name for name in names if name not in _names_in_use)


def _rename(module: PyroModule, name: str) -> None:
    module._pyro_name = name
    for key, child in module._modules.items():
        if isinstance(child, PyroModule):
            _rename(child, f"{name}.{key}")


def _one_per_row(part: str, output: Tensor, inputs: tuple[Any, ...]) -> Tensor:
    """Drop a last dimension of size one, and refuse one that would pass for a batch dimension."""
    first = inputs[0] if inputs and isinstance(inputs[0], Tensor) else None
    is_one_row = first is not None and first.dim() == 1 and len(first) > 1
    if output.shape[-1:] == (1,) and (output.dim() > 1 or is_one_row):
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
