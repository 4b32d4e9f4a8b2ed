"""MAP training by Pyro's SVI, in full or in mini-batches."""

import functools
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ...design.partitioned import TrainingRows
from ...design.tabulated import Observations
from ...errors import TrainingError
from ...progress import progress_bar
from ..options import Epoch, FitOptions
from .averaging import Averaging
from .feeds import feed_of
from .objective import Objective
from .optimizers import JointOptimizer, ParameterGroup
from .stopping import Checkpoint, Schedule, StoppingRule

_NETWORK_RATE, _STRUCTURED_RATE, _RATE_BESIDE_NETWORKS = 3e-3, 0.1, 0.02


class Training:
    """One run. After `run`, even an interrupted one, the objective's parameters hold the state to keep."""

    def __init__(
        self, objective: Objective, observations: TrainingRows, validation: TrainingRows | None, options: FitOptions
    ) -> None:
        self.objective, self.options = objective, options
        self.modules, self.shard, self.device = objective.modules, objective.shard, objective.coefficients.origin.device
        self.feed = feed_of(observations, self.shard, self.device)
        self.validation = None if validation is None else feed_of(validation, self.shard, self.device)
        self.schedule = Schedule.default(options, len(observations), bool(self.modules), validation is not None)
        self.feed.require_rows(self.schedule.batches)
        self.optimizer = JointOptimizer(_parameter_groups(objective, options), options, self.shard.add_up_gradients)
        self.svi = objective.svi(self.optimizer)
        # The steps of an optimiser that the user chose are not averaged.
        is_averaged = options.optimizer is None and self.schedule.batches > 1
        self.averaging = Averaging([*self.optimizer.parameters] if is_averaged else [], self.schedule.batches)
        self.history: list[dict[str, float]] = []
        self.converged = self.stopped = self.ran_out_of_patience = False
        #: Networks without validation rows are judged by the batches' own losses, which saves a pass.
        self._uses_batch_losses = bool(self.modules) and validation is None

    def run(self, generator: torch.Generator, first_epoch: int) -> None:
        state: list[Tensor] = [*self.optimizer.parameters, *self._buffers()]
        # A later call of fit keeps the state that it started from, unless it finds a better one.
        best = Checkpoint(state, math.inf if first_epoch == 1 or self._uses_batch_losses else self._score())
        try:
            self._train(generator, first_epoch, best)
            if not self._uses_batch_losses or self.options.patience is not None:
                best.restore()
            if self._uses_batch_losses and self.history and not math.isfinite(loss := self._score()):
                raise _breakdown(loss, first_epoch + len(self.history) - 1)
        except BaseException as error:
            # Batch losses are taken before their steps, so the last step of the best epoch may be the one that failed.
            best.restore(epoch_start=self._uses_batch_losses and isinstance(error, TrainingError))
            raise
        finally:
            self.optimizer.clear_gradients()
            for module in self.modules.values():
                module.eval()

    def _train(self, generator: torch.Generator, first_epoch: int, best: Checkpoint) -> None:
        # A smaller fall of the mean loss does not count as progress.
        margin = 1e-4 if self.modules else min(1e-6, 1e-4 / self.objective.penalty.total_weight)
        rule = StoppingRule(self.schedule, margin, best.loss)
        shows_progress = self.options.progress if self.shard.rank == 0 else False
        with progress_bar(self.schedule.epochs, "fit", shows_progress) as bar:
            for epoch in range(first_epoch, first_epoch + self.schedule.epochs):
                rate, loss = self.optimizer.rate, self._epoch(generator)
                monitored = self._monitored(epoch, loss)
                best.observe(monitored)
                rule.observe(monitored)
                self.converged, self.ran_out_of_patience = rule.has_converged, rule.says_stop
                self.stopped = self._record(epoch, loss, None if self.validation is None else monitored, rate)
                bar.set_postfix({k: f"{v:.4f}" for k, v in self.history[-1].items() if "loss" in k}, refresh=False)
                bar.update()
                if self.stopped or rule.says_stop:
                    return
                self.optimizer.end_epoch(monitored, rule.ends_plateau)

    def _epoch(self, generator: torch.Generator) -> float:
        """One pass over the rows, and the mean of its batches' losses."""
        for module in self.modules.values():
            _start_training(module, self.optimizer.moving)
        total, mean_weight = 0.0, self.objective.penalty.total_weight / self.feed.count
        self.averaging.start_epoch()
        for step, (batch, rows) in enumerate(self.feed.batches(self.schedule.batches, generator)):
            share = 1 / (rows * mean_weight)
            self.optimizer.closure = functools.partial(self._again, batch, share)
            total += self.shard.total(self.svi.step(batch, share)) * rows
            if not math.isfinite(total):
                return total
            self.averaging.after_step(step)
        self.averaging.end_epoch()
        self.shard.agree(self._buffers())
        return total / self.feed.count

    def _again(self, batch: Observations, share: float) -> float:
        self.optimizer.clear_gradients()
        loss = self.svi.loss_and_grads(self.svi.model, self.svi.guide, batch, share)
        self.shard.add_up_gradients(self.optimizer.parameters)
        return self.shard.total(float(loss))

    def _monitored(self, epoch: int, loss: float) -> float:
        """The loss by which an epoch is judged, unless training has broken down."""
        if not all(parameter.isfinite().all() for parameter in self.optimizer.parameters):
            loss = math.nan
        monitored = loss if self._uses_batch_losses or not math.isfinite(loss) else self._score()
        if math.isnan(monitored) or not math.isfinite(loss):
            raise _breakdown(monitored, epoch)
        return monitored

    def _score(self) -> float:
        if self.validation is None:
            return self.objective.score(self.feed, penalised=True)
        return self.objective.score(self.validation)

    def _record(self, epoch: int, loss: float, validation_loss: float | None, rate: float) -> bool:
        """Add the epoch to the history, and say whether a callback asks to stop."""
        extra = {} if validation_loss is None else {"validation_loss": validation_loss}
        self.history.append({"epoch": epoch, "loss": loss, **extra, "learning_rate": rate})
        state = Epoch(epoch, loss, validation_loss, self.modules, self.optimizer.optimizers)
        return self.shard.total(self.options.asks_to_stop(state)) > 0

    def _buffers(self) -> list[Tensor]:
        return [buffer for module in self.modules.values() for buffer in module.buffers()]


def _breakdown(loss: float, epoch: int) -> TrainingError:
    return TrainingError(
        f"The loss became {loss} in epoch {epoch}. The best parameters so far are kept. "
        "Lower learning_rate, or put the networks' inputs on a scale near one."
    )


def _parameter_groups(objective: Objective, options: FitOptions) -> list[ParameterGroup]:
    rate = _RATE_BESIDE_NETWORKS if objective.modules else _STRUCTURED_RATE
    terms = objective.coefficients.parameters
    groups = [ParameterGroup([label], {"coefficients": parameter}, rate) for label, parameter in terms.items()]
    seen: set[int] = set()
    for name, module in objective.modules.items():
        own = {key: p for key, p in module.named_parameters() if p.requires_grad and id(p) not in seen}
        seen |= {id(parameter) for parameter in own.values()}
        slots = [slot for slot in objective.layout.networks if name in (slot.module, slot.feature_layer)]
        names = [name, *(slot.label for slot in slots), *(["nn"] if "nn(" in name else [])]
        by_layer: dict[tuple[str, ...], dict[str, torch.nn.Parameter]] = {}
        for path, parameter in own.items():
            by_layer.setdefault(_named_layers(names, path, options), {})[path] = parameter
        groups += [ParameterGroup(names, part, _NETWORK_RATE, layers) for layers, part in by_layer.items()]
    return groups


def _named_layers(names: list[str], path: str, options: FitOptions) -> tuple[str, ...]:
    """The keys of the options, such as "deep.0", that name this parameter or a layer around it; the innermost first."""
    keys = {key for given in (options.learning_rate, options.optimizer) if isinstance(given, Mapping) for key in given}
    steps = path.split(".")
    layers = (".".join([name, *steps[:depth]]) for depth in range(len(steps), 0, -1) for name in names)
    return tuple(layer for layer in layers if layer in keys)


def _start_training(module: torch.nn.Module, moving: set[int]) -> None:
    """Training mode, except in frozen or held parts, whose batch statistics must stay as they are."""
    module.train()
    for part in module.modules():
        parameters = list(part.parameters())
        if parameters and not any(id(parameter) in moving for parameter in parameters):
            part.eval()
