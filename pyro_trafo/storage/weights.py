"""A network's numbers, taken out of one module and put into another that is built the same way."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import FileFormatError


@dataclass
class Weights:
    state: dict[str, Any]
    #: What `state_dict` leaves out, such as random features that are a plain attribute.
    loose: dict[str, Tensor]
    #: The kinds of activation by their place, since no tensor's shape tells them apart.
    activations: dict[str, str]

    @classmethod
    def of(cls, module: nn.Module) -> "Weights":
        state = dict(module.state_dict())
        loose = {name: value for name, value in _loose_tensors(module).items() if name not in state}
        return cls(state, loose, _activations(module))

    def put_into(self, module: nn.Module, name: str) -> None:
        problem = f"The network {name!r} is not built as the saved one was"
        if (found := _activations(module)) != self.activations:
            raise FileFormatError(f"{problem}: it has the activations {found}, and that had {self.activations}.")
        dtypes = {one.dtype for one in self.state.values() if isinstance(one, Tensor) and one.is_floating_point()}
        try:
            (module.to(dtypes.pop()) if len(dtypes) == 1 else module).load_state_dict(self.state)
        except RuntimeError as error:
            raise FileFormatError(f"{problem}: {error}") from None
        for path in _loose_tensors(module).keys() & self.loose.keys():
            owner, _, attribute = path.rpartition(".")
            setattr(module.get_submodule(owner), attribute, self.loose[path])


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
