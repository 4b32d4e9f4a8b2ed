"""MAP training by Pyro's SVI, in full or in mini-batches."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import ELBO, SVI
from torch import Tensor

from ..design import networks
from ..design.penalties import Penalty
from ..design.structure import Structure
from ..design.tabulated import Sample, TabulatedDistribution
from ..errors import OptionError, TrainingError
from .optimizers import JointOptimizer, ParameterGroup
from .options import Epoch, FitOptions
from .preconditioning import Preconditioned
from .progress import progress_bar
from .sharding import Shard

_NETWORK_RATE, _STRUCTURED_RATE, _RATE_BESIDE_NETWORKS = 3e-3, 0.1, 0.02
#: Without networks, training has converged once the learning rate has been halved this often.
_HALVINGS = 8


@dataclass
class Schedule:
    batches: int
    epochs: int
    #: Epochs without improvement after which training stops, and after which the rate is halved.
    patience: float
    plateau: int

    @classmethod
    def default(cls, options: FitOptions, rows: int, has_networks: bool, has_validation: bool) -> "Schedule":
        size = min(max(32, 2 ** int(math.log2(1 + rows / 32))), 1024) if has_networks else 20_000
        batches = math.ceil(rows / (options.batch_size or size))
        if not (has_networks or has_validation):
            patience, plateau, epochs = math.inf, max(2, 15 // batches), max(200, 5000 // batches)
        else:
            patience = max(10, min(50, 400 // batches))
            plateau, epochs = (max(1, ((options.patience or patience) + 1) // 2), 500 if has_validation else 100)
            patience = patience if options.epochs is None else math.inf
        epochs = epochs if options.epochs is None else options.epochs
        return cls(batches, epochs, patience if options.patience is None else options.patience, plateau)


class Training:
    """One run. After `run`, even an interrupted one, the modules and `vector()` hold the best state."""

    def __init__(
        self,
        structure: Structure,
        penalty: Penalty,
        coefficients: Preconditioned,
        modules: Mapping[str, torch.nn.Module],
        options: FitOptions,
        shard: Shard,
    ) -> None:
        self.structure, self.penalty, self.coefficients, self.modules = (structure, penalty, coefficients, modules)
        self.options, self.shard, self.device = options, shard, coefficients.origin.device
        self.history: list[dict[str, float]] = []
        self.converged = self.stopped = False
        self._likes = [networks.parameter_like(modules[slot.module]) for slot in structure.networks]
        self.optimizer = JointOptimizer(
            self._groups(), options, lambda: shard.add_up_gradients(self.optimizer.parameters)
        )
        if not (options.loss is None or isinstance(options.loss, ELBO) or callable(options.loss)):
            raise OptionError(f"loss must be a Pyro ELBO or a function (distribution, y), not {options.loss!r}.")
        if isinstance(options.loss, ELBO):
            self.svi = SVI(self.model, _point_guide, self.optimizer, options.loss)
        else:
            self.svi = SVI(self.model, _point_guide, self.optimizer, _negative_log_joint, _loss_and_gradients)
        self._state: list[Tensor] = [*coefficients.parameters.values()]
        self._state += [
            t for m in modules.values() for t in (*(p for p in m.parameters() if p.requires_grad), *m.buffers())
        ]
        shard.agree(self._state)

    def _groups(self) -> list[ParameterGroup]:
        rate = _RATE_BESIDE_NETWORKS if self.modules else _STRUCTURED_RATE
        groups = [
            ParameterGroup([label], {"coefficients": p}, rate) for label, p in self.coefficients.parameters.items()
        ]
        seen: set[int] = set()
        for name, module in self.modules.items():
            own = {key: p for key, p in module.named_parameters() if p.requires_grad and id(p) not in seen}
            seen |= {id(parameter) for parameter in own.values()}
            labels = [slot.label for slot in self.structure.networks if slot.module == name]
            if own:
                groups.append(ParameterGroup([name, *labels, *(["nn"] if "nn(" in name else [])], own, _NETWORK_RATE))
        return groups

    def model(self, batch: Sample, share: float) -> None:
        """The rows of one batch, scaled by `share` to stand for the mean over all rows, and the priors."""
        vector = self.coefficients.vector()
        slots = zip(self.structure.networks, batch.design.arguments, self._likes, strict=True)
        outputs = [networks.run(self.modules[slot.module], arguments, like) for slot, arguments, like in slots]
        law, weights = self._law(vector, batch, outputs), batch.outcome.weights
        with poutine.scale(scale=share if weights is None else share * weights), self._rows(len(batch)):
            if self.options.loss is None or isinstance(self.options.loss, ELBO):
                pyro.sample("y", law, obs=batch.outcome.lower)
            else:
                pyro.factor("y", -self._row_losses(law, batch))
        if self.penalty:
            pyro.factor("priors", -self._mean_penalty(vector) / self.shard.size)

    def _rows(self, count: int) -> Any:
        # Only an ELBO needs to be told that the rows are independent, and a plate is not free.
        return pyro.plate("rows", count, dim=-1) if isinstance(self.options.loss, ELBO) else contextlib.nullcontext()

    def _law(self, vector: Tensor, sample: Sample, outputs: list[Tensor]) -> TabulatedDistribution:
        design = networks.with_outputs(self.structure, sample.design, outputs, vector)
        return TabulatedDistribution(self.structure, self.structure.predictors(vector, design), sample)

    def _row_losses(self, law: TabulatedDistribution, sample: Sample) -> Tensor:
        if self.options.loss is None or isinstance(self.options.loss, ELBO):
            return -law.log_prob(sample.outcome.lower)
        losses = self.options.loss(law, sample.outcome.lower)
        if not isinstance(losses, Tensor) or losses.shape not in ((), (len(sample),)):
            raise OptionError(
                f"loss must give a tensor with one value for each of the {len(sample)} rows, or their mean."
            )
        return losses.expand(len(sample))

    def _mean_penalty(self, vector: Tensor) -> Tensor:
        return self.penalty.value(self.structure.linear(vector)) / self.penalty.total_weight

    def vector(self) -> Tensor:
        return self.coefficients.vector().detach().cpu()

    @torch.no_grad()
    def score(self, sample: Sample) -> float:
        """The mean loss without penalties, in evaluation mode."""
        own, total = sample.take(slice(self.shard.rank, None, self.shard.size)), 0.0
        if len(own):
            outputs = networks.scored_outputs(self.structure, self.modules, own.design)
            losses = self._row_losses(self._law(self.coefficients.vector(), own, outputs), own)
            total = float(losses.sum() if own.outcome.weights is None else losses @ own.outcome.weights)
        return self.shard.total(total) / sample.outcome.total_weight

    def run(self, sample: Sample, validation: Sample | None, generator: torch.Generator, first_epoch: int) -> None:
        schedule = Schedule.default(self.options, len(sample), bool(self.modules), validation is not None)
        if len(sample) // schedule.batches < self.shard.size:
            raise OptionError(f"batch_size must be at least {self.shard.size}, the number of processes.")
        sample, validation = (
            sample.for_batches(self.device),
            None if validation is None else validation.for_batches(self.device),
        )
        best_state, best = self._snapshot(), math.inf
        if first_epoch > 1 and (validation is not None or not self.modules):
            best = self._monitored(sample, validation, math.nan)
        # Less than this gain in the mean loss is no progress.
        margin = 1e-4 if self.modules else min(1e-6, 1e-4 / self.penalty.total_weight)
        to_beat, stale, halvings = best, 0, 0
        try:
            for epoch in self._progress(range(first_epoch, first_epoch + schedule.epochs)):
                rate, loss = self.optimizer.rate, self._epoch(sample, schedule.batches, generator)
                monitored = self._monitored(sample, validation, loss) if math.isfinite(loss) else loss
                if math.isnan(monitored) or not math.isfinite(loss):
                    raise TrainingError(
                        f"The loss became {monitored} in epoch {epoch}. The best parameters so far are kept. "
                        "Lower learning_rate, or put the networks' inputs on a scale near one."
                    )
                if monitored <= best or (self.modules and validation is None and self.options.patience is None):
                    best_state, best = self._snapshot(), monitored
                stale, to_beat = (0, monitored) if monitored < to_beat - margin else (stale + 1, to_beat)
                if self._record(epoch, loss, None if validation is None else monitored, rate):
                    self.stopped = True
                    break
                self.optimizer.end_epoch(monitored)
                if stale and stale % schedule.plateau == 0:
                    halvings += 1
                    self.optimizer.scale_rates(1.0 if self.optimizer.schedulers else 0.5)
                has_settled = not self.modules and halvings >= _HALVINGS and stale > 0
                self.converged = stale >= min(schedule.plateau, max(schedule.patience, 1)) or has_settled
                if stale >= max(schedule.patience, 1) or (has_settled and self.options.epochs is None):
                    break
        finally:
            for tensor, value in zip(self._state, best_state, strict=True):
                tensor.detach().copy_(value)
            for module in self.modules.values():
                module.eval()

    def _record(self, epoch: int, loss: float, validation_loss: float | None, rate: float) -> bool:
        """Add the epoch to the history, and say whether a callback asks to stop."""
        extra = {} if validation_loss is None else {"validation_loss": validation_loss}
        self.history.append({"epoch": epoch, "loss": loss, **extra, "learning_rate": rate})
        state = Epoch(epoch, loss, validation_loss, self.modules, self.optimizer.optimizers)
        return self.shard.total(self.options.asks_to_stop(state)) > 0

    def _monitored(self, sample: Sample, validation: Sample | None, loss: float) -> float:
        if validation is not None:
            return self.score(validation)
        return (
            loss
            if self.modules
            else self.score(sample) + float(self._mean_penalty(self.coefficients.vector().detach()))
        )

    def _epoch(self, sample: Sample, batches: int, generator: torch.Generator) -> float:
        for module in self.modules.values():
            _start_training(module)
        total, mean_weight = 0.0, self.penalty.total_weight / len(sample)
        for batch, rows in self._batches(sample, batches, generator):
            arguments = batch, 1 / (rows * mean_weight)
            self.optimizer.closure = lambda arguments=arguments: self._again(arguments)  # type: ignore[misc]
            total += self.shard.total(self.svi.step(*arguments)) * rows
            if not math.isfinite(total):
                break
        self.shard.agree(buffer for module in self.modules.values() for buffer in module.buffers())
        return total / len(sample)

    def _again(self, arguments: tuple[Sample, float]) -> float:
        self.optimizer.clear_gradients()
        loss = self.svi.loss_and_grads(self.model, _point_guide, *arguments)
        self.shard.add_up_gradients(self.optimizer.parameters)
        return self.shard.total(float(loss))

    def _batches(self, sample: Sample, count: int, generator: torch.Generator) -> Iterator[tuple[Sample, int]]:
        """This process's rows of each batch, and the size of the whole batch."""
        if count == 1:
            yield sample.take(slice(self.shard.rank, None, self.shard.size)), len(sample)
            return
        order = torch.randperm(len(sample), generator=generator).to(self.device)
        for rows in order.tensor_split(count):
            yield sample.take(self.shard.own(rows)), len(rows)

    def _snapshot(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self._state]

    def _progress(self, epochs: range) -> Iterator[int]:
        with progress_bar(len(epochs), "fit", self.options.progress if self.shard.rank == 0 else False) as bar:
            for epoch in epochs:
                yield epoch
                bar.set_postfix({k: f"{v:.4f}" for k, v in self.history[-1].items() if "loss" in k}, refresh=False)
                bar.update()


def _point_guide(*_: Any) -> None:
    """MAP estimation has parameters, and no latent sites to guide."""


def _negative_log_joint(model: Any, guide: Any, *arguments: Any) -> Tensor:
    """The ELBO of a point guide, without the bookkeeping that latent sites would need."""
    sites = poutine.trace(model).get_trace(*arguments).nodes.values()
    samples = [site for site in sites if site["type"] == "sample"]
    terms = [(site["fn"].log_prob(site["value"]) * site["scale"]).sum() for site in samples]
    return -sum(terms[1:], terms[0])


def _loss_and_gradients(model: Any, guide: Any, *arguments: Any) -> float:
    loss = _negative_log_joint(model, guide, *arguments)
    loss.backward()
    return loss.item()


def _start_training(module: torch.nn.Module) -> None:
    """Training mode, except in frozen parts, whose batch statistics must stay as they are."""
    module.train()
    for part in module.modules():
        parameters = list(part.parameters())
        if parameters and not any(parameter.requires_grad for parameter in parameters):
            part.eval()
