"""Training all members of an ensemble of `nn()` terms in one step, by batched matrix products.

Every member sees the same batch, and gives no weight to its own validation rows in it. The first steps are Adam's,
which learn what is simple and are all that a small, noisy table needs. Muon then takes over the hidden layers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...design import networks
from ...design.layout import Layout
from ...design.penalties import Penalty
from ...design.perceptrons import gate_penalty, gate_strength, stacked
from ...design.tabulated import Observations, log_likelihoods
from ...progress import progress_bar
from ..options import FitOptions
from .members import Member
from .muon import Muon
from .preconditioning import Preconditioned

_RATE = 3e-3
#: Muon's rate as a multiple of Adam's. The entries of its step are then about as large as Adam's are.
_MUON_FACTOR = 7.0
_ADAM_BETAS = (0.9, 0.99)
_ADAM_STEPS = 100
#: Below so many rows, those steps have this multiple of the gates' penalty.
_SMALL_TABLE, _SPARSE_STRENGTH = 1000, 2.0
#: The weights that are scored and kept are a moving average over about this many steps.
_AVERAGED_STEPS = 50
#: The rates fall to zero over this last share of the steps.
_COOLING_SHARE = 0.2
#: A smaller fall of the members' mean validation loss is no progress.
_MARGIN = 2e-3
#: Fine detail can take so many steps to show in the loss at all.
_LEAST_IDLE_STEPS = 200


@dataclass
class BatchedSchedule:
    batches: int
    epochs: int
    #: Epochs without progress after which training stops; None for the default rule.
    patience: float | None

    @classmethod
    def default(cls, options: FitOptions, rows: int) -> "BatchedSchedule":
        batches = math.ceil(rows / (options.batch_size or (128 if rows < 2000 else 256 if rows < 30_000 else 512)))
        patience = None if options.patience is None else max(options.patience, 1)
        if options.epochs is not None:
            return cls(batches, options.epochs, patience or math.inf)
        steps = max(2000, min(60 * batches, 10_000), 5 * batches)
        return cls(batches, math.ceil(steps / batches), patience)

    def rate_factor(self, step: int) -> float:
        return min(1.0, (1 - step / (self.epochs * self.batches)) / _COOLING_SHARE)

    def is_scored(self, epoch: int, last_scored: int) -> bool:
        """Scoring costs as much as a few steps, so short epochs are scored less and less often."""
        steps, since = epoch * self.batches, (epoch - last_scored) * self.batches
        return epoch == self.epochs or since >= min(max(6, steps / 12), 60)

    def says_stop(self, epoch: int, last_progress: int) -> bool:
        if self.patience is not None:
            return epoch - last_progress >= self.patience
        # The longer the loss has been falling, the longer it may pause.
        idle, busy = (epoch - last_progress) * self.batches, last_progress * self.batches
        return epoch - last_progress >= 3 and idle > max(_LEAST_IDLE_STEPS, busy / 2)


class BatchedTraining:
    """One run, after which each member holds its best state.

    Args:
        is_trained_on: `(members, n)`: false for the rows that a member holds out.
    """

    def __init__(
        self,
        layout: Layout,
        penalty: Penalty,
        coefficients: Preconditioned,
        members: Sequence[Member],
        observations: Observations,
        is_trained_on: Tensor,
        options: FitOptions,
    ) -> None:
        self.layout, self.penalty, self.coefficients, self.members = layout, penalty, coefficients, members
        self.options, self.device = options, coefficients.origin.device
        self.observations = observations.for_batches(self.device)
        self.schedule = BatchedSchedule.default(options, len(observations))
        weights = is_trained_on.double() * (
            1.0 if observations.outcome.weights is None else observations.outcome.weights
        )
        #: Each row's share in each member's mean loss.
        self.shares = (weights / weights.sum(1, keepdim=True)).to(self.device)
        self.modules = {name: stacked([one.modules[name] for one in members]).train() for name in members[0].modules}
        self.whitened = nn.Parameter(coefficients.origin.new_zeros(len(members), layout.size))
        trained = [p for module in self.modules.values() for p in module.parameters() if p.requires_grad]
        self.adam = torch.optim.Adam([*trained, self.whitened], betas=_ADAM_BETAS, fused=True)
        self.muon = Muon([layer.weight for module in self.modules.values() for layer in _hidden_layers(module)])
        self.averages = {p: p.detach().clone() for p in [*trained, self.whitened]}
        self.steps = 0

    def run(self, generator: torch.Generator) -> None:
        to_beat, last_progress, last_scored = self._score(), 0, 0
        with progress_bar(self.schedule.epochs, "members", self.options.progress) as bar:
            for epoch in range(1, self.schedule.epochs + 1):
                rate = self._rate()
                order = torch.randperm(len(self.observations), generator=generator).to(self.device)
                losses = torch.stack([self._step(rows) for rows in order.tensor_split(self.schedule.batches)]).sum(0)
                bar.update()
                if not self.schedule.is_scored(epoch, last_scored):
                    continue
                loss, last_scored = self._score(), epoch
                for member, own in zip(self.members, losses.tolist(), strict=True):
                    member.record(epoch, own, rate)
                if loss < to_beat - _MARGIN:
                    to_beat, last_progress = loss, epoch
                if self.schedule.says_stop(epoch, last_progress):
                    return

    def _rate(self) -> float:
        rate = self.options.rate_of([])
        return (_RATE if rate is None else rate) * self.schedule.rate_factor(self.steps)

    def _gate_strength(self) -> float:
        """A small table first tries a sparse model, which is often its best, and then frees the gates again."""
        if len(self.observations) >= _SMALL_TABLE:
            return gate_strength(self.steps)
        return _SPARSE_STRENGTH if self.steps < _ADAM_STEPS else gate_strength(self.steps - _ADAM_STEPS)

    def _step(self, rows: Tensor) -> Tensor:
        """Train on some rows. Returns their part of each member's mean loss."""
        layout, batch, vectors = self.layout, self.observations.take(rows), self.coefficients.vector_of(self.whitened)
        outputs = networks.term_outputs(layout, batch.design.arguments, self._run)
        predictors = layout.predictors(vectors, networks.with_outputs(layout, batch.design, outputs, vectors))
        losses = -(log_likelihoods(layout, predictors, batch.table) * self.shares.index_select(1, rows)).sum(1)
        penalty = gate_penalty(self.modules.values(), self.penalty.total_weight, self._gate_strength())
        if self.penalty:
            penalty = penalty + self.penalty.value(layout.linear(vectors)).sum() / self.penalty.total_weight
        (losses.sum() * (len(self.observations) / len(rows)) + penalty).backward()

        rate = self._rate()
        if self.steps >= _ADAM_STEPS:
            self.muon.step(_MUON_FACTOR * rate)
        self.adam.param_groups[0]["lr"] = rate
        self.adam.step()
        self.steps += 1
        # At first the average is short, or it would lag far behind.
        newest = max(1 / _AVERAGED_STEPS, 5 / (self.steps + 4))
        for parameter, average in self.averages.items():
            average.lerp_(parameter.detach(), newest)
            parameter.grad = None
        return losses.detach()

    def _run(self, name: str, arguments: list[Any]) -> Tensor:
        module = self.modules[name]
        return module(arguments[0].to(module[-1].weight.dtype)).double()

    @torch.no_grad()
    def _score(self) -> float:
        """Let each member score its averaged state. Returns the mean of their best validation losses so far."""
        vectors = self.coefficients.vector_of(self.averages[self.whitened])
        for number, member in enumerate(self.members):
            for name, module in self.modules.items():
                for own, together in zip(member.modules[name].parameters(), module.parameters(), strict=True):
                    own.copy_(self.averages.get(together, together)[number])
            member.score(vectors[number])
        return sum(member.best_loss for member in self.members) / len(self.members)


def _hidden_layers(module: nn.Sequential) -> list[Any]:
    return [layer for layer in list(module)[:-1] if hasattr(layer, "weight")]
