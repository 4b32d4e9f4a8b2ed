"""Running a model's networks, and putting their outputs into the design."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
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


def output_size(basis_size: int, slot: NetworkSlot) -> int:
    """The number of outputs that a term needs."""
    return (basis_size if slot.part == "interacting" else 1) * max(slot.by_width, 1)


def module_output_size(layout: Layout, slot: NetworkSlot) -> int:
    """The number of outputs that a term's module is built with."""
    if slot.outputs is None:
        return output_size(layout.basis.size, slot)
    return sum(output_size(layout.basis.size, other) for other in layout.networks if other.module == slot.module)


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


def term_outputs(layout: Layout, arguments: list[list[Any]], call: Callable[[str, list[Any]], Tensor]) -> list[Tensor]:
    """The output `(..., n, outputs)` of each network term. `call` runs the module of a name on its arguments."""
    outputs, latest = [], {}
    for slot, own in zip(layout.networks, arguments, strict=True):
        if slot.outputs is None or slot.module not in latest:
            latest[slot.module] = call(slot.module, own[:-1] if slot.by_width else own)
        output = latest[slot.module] if slot.outputs is None else latest[slot.module][..., slot.outputs]
        if slot.features:
            output = call(slot.feature_layer, [output])
        if slot.by_width:
            output = (output.unflatten(-1, (slot.by_width, -1)) * own[-1][..., None]).sum(-2)
        outputs.append(output)
    return outputs


def scored_outputs(layout: Layout, modules: Modules, design: Design) -> list[Tensor]:
    """The output of each network term in evaluation mode, on the design's device."""

    def in_batches(name: str, arguments: list[Any]) -> Tensor:
        module, like = modules[name], parameter_like(modules[name])
        numbers = sum(as_argument(argument[:1], like).numel() for argument in arguments)
        step = max(16, min(_SCORING_ROWS, _SCORING_NUMBERS // max(numbers, 1)))
        batches = argument_batches(arguments, [slice(j, j + step) for j in range(0, len(design), step)])
        return torch.cat([run(module, batch, like) for batch in batches]).to(design.shift.dense.device)

    with evaluating(modules):
        return term_outputs(layout, design.arguments, in_batches)


def with_outputs(layout: Layout, design: Design, outputs: list[Tensor], vector: Tensor) -> Design:
    """The design with each network's output as an offset, or as a change to the baseline.

    The outputs and the vector may have a leading dimension of ensemble members.
    """
    if not outputs:
        return design
    shift, scaling, raw = design.shift, design.scaling, None
    for slot, output in zip(layout.networks, outputs, strict=True):
        if slot.part == "interacting":
            raw = output if raw is None else raw + output
        elif slot.part == "shifting":
            shift = shift.plus(output.squeeze(-1))
        elif scaling is not None:
            scaling = scaling.plus(output.squeeze(-1))
    increment_factor = baseline_offset = None
    if raw is not None and layout.coordinates.is_raw:
        baselines, constrain = layout.baselines(vector).unsqueeze(-3), layout.basis.constrain
        change = constrain(baselines + raw.unsqueeze(-2)) - constrain(baselines)
        baseline_offset = (change if design.mixture is None else design.mixture[..., None] * change).sum(-2)
    elif raw is not None:
        # The first output moves the baseline, and the others multiply its increments.
        increment_factor = pad(raw[..., 1:].clamp(-30, 30), (1, 0)).exp()
        baseline_offset = pad(raw[..., :1], (0, raw.shape[-1] - 1))
    return Design(shift, scaling, design.mixture, design.lags, design.lag_offset, [], increment_factor, baseline_offset)


def check_outputs(layout: Layout, modules: Modules, design: Design) -> list[NetworkSlot]:
    """Try each network on a few rows, so that a wrong shape is named before training starts.

    Returns the layout's slots, with `features` set where an interacting network has a width of its own.
    """
    slots = []
    for slot, arguments in zip(layout.networks, design.arguments, strict=True):
        size = module_output_size(layout, slot)
        count = min(len(design), 7 if size == 5 else 5)
        first_rows = [argument[:count] for argument in (arguments[:-1] if slot.by_width else arguments)]
        with isolated(), evaluating(modules):
            width = _checked_width(slot, modules[slot.module], first_rows, (count, size))
        slots.append(slot if width == size else replace(slot, features=width))
    return slots


def _checked_width(slot: NetworkSlot, module: torch.nn.Module, arguments: list[Any], shape: tuple[int, int]) -> int:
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
    if slot.part == "interacting" and isinstance(output, Tensor):
        if found[:1] == shape[:1] and output.dim() <= 2 and output.numel():
            return output.numel() // len(output)
        raise FormulaError(
            f"The network of {slot.label} must give shape ({shape[0]}, k) for any k in the interacting part, "
            f"but it gave {found} for input of shape {given}."
        )
    allowed = [shape[:1], shape] if shape[1] == 1 else [shape]
    if found not in allowed:
        raise FormulaError(
            f"The network of {slot.label} must give shape {' or '.join(map(str, allowed))} in the {slot.part} part, "
            f"but it gave {found} for input of shape {given}."
            + " It needs one output for each level or column of its by variable."
            * (slot.by_width > 1)
        )
    return shape[1]
