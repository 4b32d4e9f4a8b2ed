"""A model's own copies of the user's networks."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import torch

from ..design.networks import module_output_size, output_size
from ..design.perceptrons import Encoding, perceptron, silent_layer
from ..errors import OptionError
from ..isolation import isolated
from ..terms.perceptron import Perceptron
from .model_spec import ModelSpec


def private_sources(networks: Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's factories, and copies of their instances as they are now."""
    for name, source in (networks or {}).items():
        if not callable(source):
            raise OptionError(
                f"networks[{name!r}] must be a torch module or a function that builds one, not {source!r}."
            )
    instances = {name: source for name, source in (networks or {}).items() if isinstance(source, torch.nn.Module)}
    return dict(networks or {}) | copy.deepcopy(instances)


def build_modules(
    spec: ModelSpec, sources: Mapping[str, Any], seed: int, *, reset: bool = False
) -> dict[str, torch.nn.Module]:
    """One module for each network. With `reset`, the trainable weights of an instance are drawn anew."""
    layout, modules, copies = spec.layout, {}, {}  # type: ignore[var-annotated]
    if not layout.networks:
        return modules
    with isolated(seed):
        for slot, block in zip(layout.networks, (b for b in spec.blocks if b.form == "network"), strict=True):
            if slot.module in modules:
                continue
            if isinstance(block.term, Perceptron):
                module = _perceptron(block.term, module_output_size(layout, slot))
            elif isinstance(source := sources[slot.module], torch.nn.Module):
                module = copy.deepcopy(source, copies)
                if reset:
                    _draw_weights(module)
            else:
                # A factory may hand out a part that the user keeps, such as a pre-trained embedding.
                module = copy.deepcopy(_from_factory(slot.module, source, module_output_size(layout, slot)), copies)
            modules[slot.module] = module.eval()
        for slot in layout.networks:
            if slot.features:
                modules[slot.feature_layer] = silent_layer(slot.features, output_size(layout.basis.size, slot)).eval()
    return modules


def _perceptron(term: Perceptron, outputs: int) -> torch.nn.Module:
    is_encoded = term.frequencies or term.gates
    encoding = Encoding(term.width, term.periodic.tolist(), term.frequencies, term.gates) if is_encoded else None
    return perceptron([term.encoded_width, *term.hidden], outputs, term.dropout, encoding)


def _from_factory(name: str, factory: Any, outputs: int) -> torch.nn.Module:
    parameters = inspect.signature(factory).parameters.values()
    required = [
        p for p in parameters if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]
    if len(required) > 1:
        raise OptionError(
            f"networks[{name!r}] may take one argument, the number of outputs, but it needs {len(required)}."
        )
    module = factory(outputs) if required else factory()
    if not isinstance(module, torch.nn.Module):
        raise OptionError(f"networks[{name!r}] must build a torch module, but it gave {type(module).__name__}.")
    return module


def _draw_weights(module: torch.nn.Module) -> None:
    frozen = [
        (parameter, parameter.detach().clone()) for parameter in module.parameters() if not parameter.requires_grad
    ]
    for part in reversed(list(module.modules())):
        redraw = getattr(part, "reset_parameters", getattr(part, "_reset_parameters", None))
        if redraw is not None and any(parameter.requires_grad for parameter in part.parameters()):
            redraw()
    for parameter, value in frozen:
        parameter.detach().copy_(value)
