"""The options of one call of `fit`, and what its callbacks see."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ..errors import OptionError, check_choice, check_count, check_non_negative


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
            for rate in (
                self.learning_rate.values() if isinstance(self.learning_rate, Mapping) else [self.learning_rate]
            ):
                check_non_negative("learning_rate", rate)
        self.callbacks = [self.callbacks] if callable(self.callbacks) else list(self.callbacks or ())
        for name, given in (("callbacks", self.callbacks), ("scheduler", [self.scheduler])):
            if not all(one is None or callable(one) for one in given):
                raise OptionError(f"{name} must be callable, not {getattr(self, name)!r}.")

    def asks_to_stop(self, epoch: Epoch) -> bool:
        answers = [callback(epoch) for callback in self.callbacks]
        return any(bool(answer) for answer in answers)
