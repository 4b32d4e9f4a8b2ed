"""How long SVI trains, and which of its states it keeps."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..options import FitOptions

#: Without networks, training has converged once the learning rate has been halved this often.
_HALVINGS = 8


@dataclass
class Schedule:
    batches: int
    epochs: int
    #: Epochs without improvement after which training stops, and after which the rate is halved.
    patience: float
    plateau: int
    #: The number of plateaus after which training stops.
    plateaus: float = math.inf

    @classmethod
    def default(cls, options: FitOptions, rows: int, has_networks: bool, has_validation: bool) -> "Schedule":
        size = min(max(32, 2 ** int(math.log2(1 + rows / 32))), 1024) if has_networks else 250_000
        batches = math.ceil(rows / (options.batch_size or size))
        if has_networks or has_validation:
            patience = max(10, min(50, 400 // batches)) if options.patience is None else max(options.patience, 1)
            schedule = cls(batches, 500 if has_validation else 100, patience, (patience + 1) // 2)
        else:
            schedule = cls(batches, max(200, 5000 // batches), math.inf, max(2, 15 // batches))
        if options.epochs is not None:
            schedule.epochs, schedule.patience = options.epochs, math.inf
        elif not has_networks:
            schedule.plateaus = _HALVINGS
        if options.patience is not None:
            schedule.patience = max(options.patience, 1)
        return schedule


class StoppingRule:
    """Counts the epochs since the monitored loss last fell by more than `margin`."""

    def __init__(self, schedule: Schedule, margin: float, to_beat: float) -> None:
        self.schedule, self.margin, self.to_beat = schedule, margin, to_beat
        self.stale = self.plateaus = 0

    def observe(self, loss: float) -> None:
        self.stale, self.to_beat = (0, loss) if loss < self.to_beat - self.margin else (self.stale + 1, self.to_beat)
        self.plateaus += self.ends_plateau

    @property
    def ends_plateau(self) -> bool:
        return self.stale > 0 and self.stale % self.schedule.plateau == 0

    @property
    def says_stop(self) -> bool:
        return self.stale >= self.schedule.patience or self.plateaus >= self.schedule.plateaus

    @property
    def has_converged(self) -> bool:
        return self.says_stop or self.stale >= self.schedule.plateau


class Checkpoint:
    """The values that `tensors` had in the epoch with the lowest loss so far."""

    def __init__(self, tensors: list[Tensor], loss: float) -> None:
        self.tensors, self.loss = tensors, loss
        self._latest = self._best = self._before_best = self._copy()

    def observe(self, loss: float) -> None:
        before, self._latest = self._latest, self._copy()
        if loss <= self.loss:
            self.loss, self._best, self._before_best = loss, self._latest, before

    def restore(self, *, epoch_start: bool = False) -> None:
        """Go back to the end of the best epoch, or to its start."""
        for tensor, value in zip(self.tensors, self._before_best if epoch_start else self._best, strict=True):
            tensor.detach().copy_(value)

    def _copy(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self.tensors]
