"""A network's numbers, taken out of one module and put into another that is built the same way."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import FileFormatError
from ..formula.model_spec import ModelSpec
from ..formula.modules import build_modules
from ..records import Record
from ..terms.network import Network
from .values import read_value, value_record


def network_record(module: nn.Module) -> dict[str, Any]:
    state = module.state_dict()
    return {
        "weights": {name: value_record(value, "a network") for name, value in state.items()},
        # What `state_dict` leaves out, such as random features that are a plain attribute.
        "other_tensors": {name: value for name, value in _loose_tensors(module).items() if name not in state},
        # No tensor's shape tells these apart.
        "activations": _activations(module),
    }


def read_networks(record: Record, spec: ModelSpec, sources: Mapping[str, Any]) -> dict[str, nn.Module]:
    uses: dict[str, object] = {}
    for slot, block in zip(spec.layout.networks, (b for b in spec.blocks if b.form == "network"), strict=True):
        name = block.term.name if type(block.term) is Network else None
        if name is not None and name not in sources:
            raise FileFormatError(f"The model has your own network {name!r}. Pass networks={{{name!r}: ...}} to load.")
        # Terms share a module only if they name the same network, or are perceptrons of the same variables.
        use = block.variables if name is None else name
        record.require(name in (None, slot.module) and uses.setdefault(slot.module, use) == use, "do not match terms")
    modules = build_modules(spec, sources, 0)
    for name, module in modules.items():
        _restore(module, name, record[name])
    return modules


def _restore(module: nn.Module, name: str, record: Record) -> None:
    problem = f"The network {name!r} is not built as the saved one was"
    activations = {place: kind.text() for place, kind in record["activations"].fields().items()}
    if (found := _activations(module)) != activations:
        raise FileFormatError(f"{problem}: it has the activations {found}, and that had {activations}.")
    state = {key: read_value(field) for key, field in record["weights"].fields().items()}
    dtypes = {one.dtype for one in state.values() if isinstance(one, Tensor) and one.is_floating_point()}
    try:
        (module.to(dtypes.pop()) if len(dtypes) == 1 else module).load_state_dict(state)
    except RuntimeError as error:
        raise FileFormatError(f"{problem}: {error}") from None
    others = record["other_tensors"].fields()
    for path in _loose_tensors(module).keys() & others.keys():
        owner, _, attribute = path.rpartition(".")
        setattr(module.get_submodule(owner), attribute, others[path].any_tensor())


def _loose_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Buffers and plain attributes."""
    return {
        f"{place}.{name}".lstrip("."): value
        for place, part in module.named_modules()
        for name, value in [*part.named_buffers(recurse=False), *vars(part).items()]
        if isinstance(value, Tensor) and value.layout == torch.strided
    }


def _activations(module: nn.Module) -> dict[str, str]:
    kinds = {place: type(part) for place, part in module.named_modules()}
    return {place: kind.__name__ for place, kind in kinds.items() if kind.__module__ == nn.ReLU.__module__}
