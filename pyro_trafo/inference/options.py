"""The options of one call of `fit`, and what its callbacks see."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from pyro.infer import ELBO
from pyro.optim import PyroOptim

from ..arguments import check_choice, check_count, check_non_negative
from ..errors import OptionError


@dataclass(frozen=True)
class Epoch:
    """What a callback gets after each epoch, or after each Newton step. A true return value stops training."""

    #: Counted from one, across all calls of `fit`.
    epoch: int
    #: The mean training loss, with penalties.
    loss: float
    #: The mean validation loss; None without validation rows.
    validation_loss: float | None
    #: The modules that are being trained, by name.
    networks: Mapping[str, torch.nn.Module]
    #: The torch optimisers in use.
    optimizers: Sequence[torch.optim.Optimizer]


@dataclass
class FitOptions:
    method: str = "auto"
    epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | Mapping[str, float] | None = None
    optimizer: Any = None
    scheduler: Callable[[torch.optim.Optimizer], Any] | None = None
    patience: int | None = None
    callbacks: Any = None
    loss: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", "newton", "svi"))
        for name, least in (("epochs", 0), ("batch_size", 1), ("patience", 0)):
            if getattr(self, name) is not None:
                setattr(self, name, check_count(name, getattr(self, name), least))
        if self.learning_rate is not None:
            rates = self.learning_rate
            for rate in rates.values() if isinstance(rates, Mapping) else [rates]:
                check_non_negative("learning_rate", rate)
        given = () if self.callbacks is None else self.callbacks
        self.callbacks = list(given) if isinstance(given, Iterable) and not callable(given) else [given]
        if not all(callable(callback) for callback in self.callbacks):
            raise OptionError(f"callbacks must be functions of one argument, not {given!r}.")
        if isinstance(self.scheduler, PyroOptim):
            raise OptionError("A Pyro scheduler holds its own optimiser, so pass it as optimizer=.")
        if not (self.scheduler is None or callable(self.scheduler)):
            raise OptionError(f"scheduler must be a function from an optimiser to a scheduler, not {self.scheduler!r}.")
        if self.progress not in (None, True, False):
            raise OptionError(f"progress must be True, False or None, not {self.progress!r}.")
        _check_loss(self.loss)

    def rate_of(self, names: Sequence[str]) -> float | None:
        """The learning rate that the user gave to the term with these names, if any."""
        return by_name(self.learning_rate, names)

    def asks_to_stop(self, epoch: Epoch) -> bool:
        answers = [callback(epoch) for callback in self.callbacks]
        return any(bool(answer) for answer in answers)


def by_name(given: Any, names: Sequence[str]) -> Any:
    """An option's value for one term: from a dict, the entry of its first name there, or the default."""
    if not isinstance(given, Mapping):
        return given
    return next((given[name] for name in names if name in given), given.get("default"))


def _check_loss(loss: Any) -> None:
    if isinstance(loss, type):
        raise OptionError(f"loss must be an instance or a function, not the class {loss.__name__}.")
    if not (loss is None or callable(loss)):
        raise OptionError(f"loss must be a Pyro ELBO or a function (distribution, y), not {loss!r}.")
    if isinstance(loss, ELBO) and type(loss).__name__.startswith("Jit"):
        raise OptionError(f"Batches cannot be compiled, so use {type(loss).__name__.removeprefix('Jit')} as the loss.")
