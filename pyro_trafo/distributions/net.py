"""A Pyro module that turns covariates into a transformation distribution."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from pyro.nn import PyroModule
from torch import Tensor
from torch.distributions import Distribution

from ..errors import DataError, TrafoWarning, warn
from .bases.base import Basis, check_basis
from .checks import widened
from .torch_latent import as_latent
from .transformation import TransformationDistribution

_serial_numbers = itertools.count()
#: Kept for good, since Pyro's store holds a net's parameters after the net is gone.
_names_in_use: set[str] = set()


class TransformationNet(PyroModule):
    """Networks that give the parameters of a `TransformationDistribution`.

    The transformation is `h(y | x) = exp(scaling(x) / 2) * a(y)' constrain(interacting(x)) + shifting(x)`, as in
    Kook, Baumann, Dürr, Sick and Rügamer, "Estimating Conditional Distributions with Neural Networks Using R Package
    deeptrafo". Calling the module returns the distribution, and registers all parameters with Pyro.

    For n rows with one response each, the batch shape is `(n,)`. A part may instead give d responses for each row,
    as a decoder does. The batch shape is then `(n, d)`, and a part with one output for each row applies to all d.

    Example:
        >>> import torch, pyro_trafo as pt
        >>> net = pt.TransformationNet(pt.LinearBasis(), shifting=torch.nn.Linear(3, 1), latent="normal")
        >>> net(torch.zeros(5, 3)).batch_shape
        torch.Size([5])

    Args:
        basis: The functions a(y).
        interacting: A module with raw outputs `(n, basis.size)` or `(n, d, basis.size)`. Without one, all rows share
            the raw parameter `baseline`.
        shifting: A module with outputs `(n,)`, `(n, 1)` or `(n, d)`.
        scaling: A module with outputs like those of `shifting`.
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
        """Pass the inputs to every part, and return the `TransformationDistribution` of the responses."""
        raw = self.baseline if self.interacting is None else self.interacting(*inputs, **named_inputs)
        if raw.shape[-1:] != (self.basis.size,):
            raise DataError(f"interacting must output shape (..., {self.basis.size}), not {tuple(raw.shape)}.")
        first = next(iter((*inputs, *named_inputs.values())), None)
        first = first if isinstance(first, Tensor) else None
        # Each output gets a last dimension for its coefficients, so that all three are aligned alike.
        outputs = {"interacting": widened(raw)}
        for part, module in ("shifting", self.shifting), ("scaling", self.scaling):
            if module is not None:
                outputs[part] = _with_last_dimension(widened(module(*inputs, **named_inputs)), first)
        outputs = _aligned(outputs, first)
        shift = outputs["shifting"][..., 0] if "shifting" in outputs else 0.0
        scale = (outputs["scaling"][..., 0] / 2).exp() if "scaling" in outputs else 1.0
        theta = self.basis.constrain(outputs["interacting"])
        return TransformationDistribution(self.basis, theta, shift, scale, self.latent)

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


def _with_last_dimension(output: Tensor, first: Tensor | None) -> Tensor:
    """The output of `shifting` or `scaling` as `(..., 1)`."""
    is_one_row = first is not None and first.dim() == 1 and len(first) > 1
    return output if output.shape[-1:] == (1,) and (output.dim() > 1 or is_one_row) else output[..., None]


def _aligned(outputs: dict[str, Tensor], first: Tensor | None) -> dict[str, Tensor]:
    """Make a part with one output for each row broadcast against a part with several responses for each row."""
    shapes = {part: tuple(output.shape[:-1]) for part, output in outputs.items() if output.dim() > 1}
    if first is None or len({len(shape) for shape in shapes.values()}) <= 1:
        return outputs
    # The last dimension of an input holds its features; in an image, all but the first do.
    for rows in (tuple(first.shape[:stop]) for stop in range(max(first.dim() - 1, 1), 0, -1)):
        trailing = {part: _dimensions_after(rows, shape) for part, shape in shapes.items()}
        if all(trailing.values()):
            break
    else:
        return outputs
    most = max(counts[0] for counts in trailing.values())
    for part, counts in trailing.items():
        if len(counts) > 1 and math.prod(rows) > 1:
            raise DataError(
                f"{part} turned shape {tuple(first.shape)} into the batch shape {shapes[part]}, in which the rows "
                "cannot be told from particles or responses. Expand the outputs of all parts to one batch shape."
            )
        outputs[part] = outputs[part].reshape(*shapes[part], *[1] * (most - counts[0]), outputs[part].shape[-1])
    return outputs


def _dimensions_after(rows: tuple[int, ...], shape: tuple[int, ...]) -> list[int]:
    """For each place where `rows` stands in `shape`, how many dimensions follow it. Those before it are particles."""
    return [count for count in range(len(shape)) if shape[: len(shape) - count][-len(rows) :] == rows]
