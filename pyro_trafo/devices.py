"""Where the formula layer computes: on the CPU whatever torch's default device is, and SVI where its networks are."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import torch

from .errors import OptionError, TrafoWarning, warn

CPU = torch.device("cpu")

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)


def as_default(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A context in which new tensors are made on `device`."""
    # Such a context slows every call of torch, so it is entered only where it changes something.
    return contextlib.nullcontext() if torch.empty(0).device == device else device


def on_the_cpu(function: _Function) -> _Function:
    """Make the CPU the default device during each call."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with as_default(CPU):
            return function(*args, **kwargs)

    return cast(_Function, wrapped)


def members_on_the_cpu(cls: _Class) -> _Class:
    """Apply `on_the_cpu` to the constructor, and to the public methods and properties that a class defines."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if inspect.isfunction(member):
            setattr(cls, name, on_the_cpu(member))
        elif isinstance(member, property) and member.fget is not None:
            setattr(cls, name, member.getter(on_the_cpu(member.fget)))
    return cls


def training_device(asked: str | torch.device | None, networks: Iterable[torch.nn.Module]) -> torch.device:
    """The device that the user asked for; without one, that on which a network already is, or else the CPU."""
    if asked is None:
        tensors = (tensor for network in networks for tensor in (*network.parameters(), *network.buffers()))
        found = list(dict.fromkeys(tensor.device for tensor in tensors if not tensor.is_cpu))
        if len(found) > 1:
            listed = ", ".join(map(str, found))
            warn(f"The networks are on {listed}, and fit() moves all to the first. Choose with device=.", TrafoWarning)
        asked = found[0] if found else CPU
    try:
        return torch.zeros(1, dtype=torch.float64, device=asked).device
    except (RuntimeError, AssertionError, TypeError) as error:
        remedy = 'Pass device="cpu" to train on the CPU.'
        raise OptionError(f"The device {asked!r} is not available, or has no float64: {error}. {remedy}") from None
