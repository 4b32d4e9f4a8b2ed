"""Running a model's networks, and putting their outputs into the design."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor
from torch.nn.functional import pad

from ..devices import CPU, as_default
from ..errors import DataError, FormulaError
from ..isolation import isolated
from ..messages import few
from .layout import Layout, NetworkSlot
from .loading import argument_batches
from .rows import DatasetRows, Design

Modules = Mapping[str, torch.nn.Module]

#: Networks are scored on this many rows at a time, or on fewer if a row is large.
_SCORING_ROWS, _SCORING_NUMBERS = 8192, 2**17


def output_size(layout: Layout, slot: NetworkSlot) -> int:
    return layout.basis.size if slot.part == "interacting" else 1


def parameter_like(module: torch.nn.Module, device: torch.device = CPU) -> Tensor:
    """A tensor with the dtype and device that the module's inputs need. One without tensors runs on `device`."""
    tensors = [*module.parameters(), *module.buffers()]
    fallback = torch.empty(0, dtype=torch.float32, device=tensors[0].device if tensors else device)
    return next((t for t in tensors if t.is_floating_point()), fallback)


def as_argument(argument: Any, like: Tensor) -> Tensor:
    """A copy, which a module may overwrite. Floats and bytes take its dtype; other integers are indices."""
    argument = argument.load() if isinstance(argument, DatasetRows) else argument
    is_number = argument.is_floating_point() or argument.dtype in (torch.uint8, torch.bool)
    return argument.to(like.device, like.dtype if is_number else torch.long, copy=True)


def run(module: torch.nn.Module, arguments: list[Any], like: Tensor) -> Tensor:
    """The module's output `(n, outputs)` in float64."""
    # In one parameter store, two `PyroModule`s with the same names would share their values.
    with pyro.get_param_store().scope():
        inputs = [as_argument(argument, like) for argument in arguments]
        with as_default(like.device):
            output = module(*inputs)
    return output.reshape(len(arguments[0]), -1).double()


@contextlib.contextmanager
def evaluating(modules: Modules) -> Iterator[None]:
    """Dropout off and batch statistics frozen, with every submodule's mode restored afterwards."""
    modes = [(part, part.training) for module in modules.values() for part in module.modules()]
    try:
        for module in modules.values():
            module.eval()
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes:
            part.training = mode


def scored_outputs(layout: Layout, modules: Modules, design: Design) -> list[Tensor]:
    """The output of each network term in evaluation mode, on the design's device."""
    outputs = []
    with evaluating(modules):
        for slot, arguments in zip(layout.networks, design.arguments, strict=True):
            module, like = modules[slot.module], parameter_like(modules[slot.module])
            numbers = sum(as_argument(argument[:1], like).numel() for argument in arguments)
            step = max(16, min(_SCORING_ROWS, _SCORING_NUMBERS // numbers))
            batches = argument_batches(arguments, [slice(j, j + step) for j in range(0, len(design), step)])
            outputs.append(torch.cat([run(module, batch, like) for batch in batches]).to(design.shift.dense.device))
    return outputs


def with_outputs(layout: Layout, design: Design, outputs: list[Tensor], vector: Tensor) -> Design:
    """The design with each network's output as an offset, or as a change to the baseline."""
    if not outputs:
        return design
    shift, scaling, raw = design.shift, design.scaling, None
    for slot, output in zip(layout.networks, outputs, strict=True):
        if slot.part == "interacting":
            raw = output if raw is None else raw + output
        elif slot.part == "shifting":
            shift = shift.plus(output.squeeze(1))
        elif scaling is not None:
            scaling = scaling.plus(output.squeeze(1))
    increment_factor = baseline_offset = None
    if raw is not None and layout.coordinates.is_raw:
        baselines, constrain = layout.baselines(vector), layout.basis.constrain
        change = constrain(baselines + raw[:, None, :]) - constrain(baselines)
        baseline_offset = change[:, 0] if design.mixture is None else (design.mixture[..., None] * change).sum(1)
    elif raw is not None:
        # The first output moves the baseline, and the others multiply its increments.
        increment_factor = pad(raw[:, 1:].clamp(-30, 30), (1, 0)).exp()
        baseline_offset = pad(raw[:, :1], (0, raw.shape[1] - 1))
    return Design(shift, scaling, design.mixture, design.lags, design.lag_offset, [], increment_factor, baseline_offset)


def check_outputs(layout: Layout, modules: Modules, design: Design) -> None:
    """Try each network on a few rows, so that a wrong shape is named before training starts."""
    for slot, arguments in zip(layout.networks, design.arguments, strict=True):
        size = output_size(layout, slot)
        count = min(len(design), 7 if size == 5 else 5)
        with isolated(), evaluating(modules):
            _check_output(slot, modules[slot.module], [argument[:count] for argument in arguments], (count, size))


def _check_output(slot: NetworkSlot, module: torch.nn.Module, arguments: list[Any], shape: tuple[int, int]) -> None:
    try:
        inputs = [as_argument(argument, parameter_like(module)) for argument in arguments]
    except (RuntimeError, TypeError, ValueError) as error:
        raise DataError(f"The rows that {slot.label} reads must be arrays of one shape: {error}") from error
    given = " and ".join(f"{tuple(one.shape)} ({str(one.dtype).removeprefix('torch.')})" for one in inputs)
    try:
        with poutine.trace() as tracer, as_default(parameter_like(module).device):
            output = module(*inputs)
    except (RuntimeError, TypeError, ValueError, IndexError, AssertionError) as error:
        raise FormulaError(f"The network of {slot.label} fails on input of shape {given}: {error}") from error
    own = {id(parameter) for parameter in module.parameters()}
    stored = [name for name, parameter in pyro.get_param_store().named_parameters() if id(parameter) not in own]
    if sites := [*tracer.trace.stochastic_nodes, *stored]:
        raise FormulaError(
            f"The network of {slot.label} has the Pyro site(s) {few(sites)}, but fit() trains only a module's own "
            "parameters. Use PyroParam, or put a TransformationNet into a Pyro model of your own."
        )
    found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
    allowed = [shape[:1], shape] if shape[1] == 1 else [shape]
    if found not in allowed:
        raise FormulaError(
            f"The network of {slot.label} must give shape {' or '.join(map(str, allowed))} in the {slot.part} part, "
            f"but it gave {found} for input of shape {given}."
        )
