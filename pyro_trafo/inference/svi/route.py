"""Fitting by SVI: a start from Newton's method, the training itself, and the estimate that it leaves."""

import copy
import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro.infer import ELBO
from torch import Tensor

from ...design import networks
from ...design.partitioned import Changed, Partitioned
from ...design.penalties import Penalty
from ...design.tabulated import Observations, on_fitted_steps
from ...errors import TrainingError
from .. import linear_parts
from ..estimate import Estimate
from ..hessian.derivatives import Likelihood
from ..hessian.partitioned import likelihood_of
from ..newton.movement import movements
from ..newton.solver import Newton
from ..problem import Problem, Result, Shortfall
from .contribution import idle_networks
from .objective import Objective
from .preconditioning import Preconditioned
from .replicas import synchronise_networks
from .sharding import Shard
from .training import Training

#: SVI without networks has converged if the optimum is within this many units of log-likelihood.
_GAP = 0.5
#: Its rounds end when two in a row raised the log-likelihood by less than this, or the next one could not do more.
_CLOSE = 0.005
_ROUNDS, _ROUND_STEPS, _ROUND_EPOCHS = 30, 120, 40
#: An untrained network that raises the mean loss by more than this only adds noise, so the start is found without it.
_NOISE = 0.1


class SviRoute:
    def __init__(self, problem: Problem, device: torch.device, shard: Shard) -> None:
        self.problem, self.layout, self.device, self.shard = problem, problem.layout, device, shard
        self.result = Result(
            replace(problem.previous, modules=copy.deepcopy(problem.previous.modules), converged=False)
        )
        self.history: list[dict[str, float]] = []
        #: The negative log-likelihood at the optimum without the networks, where that was found.
        self.without_networks = math.inf
        for module in self.estimate.modules.values():
            module.to(device)
        synchronise_networks(shard, self.layout, self.estimate.modules, problem.observations.sample.design)
        self.held = problem.held.clone()
        for label, where in self.layout.terms.items():
            self.held[where] |= problem.options.rate_of([label]) == 0

    @property
    def estimate(self) -> Estimate:
        return self.result.estimate

    def _update(self, **changes: Any) -> None:
        self.result.estimate = replace(self.estimate, **changes)

    def run(self, seed: int) -> Result:
        problem, generator = self.problem, torch.Generator().manual_seed(seed)
        likelihood, penalty, vector = self.start()
        if self._has_rounds:
            training = self._train_in_rounds(likelihood, penalty, vector, generator)
        else:
            training = self._train(likelihood, penalty, vector, generator)
        if self.estimate.modules:
            likelihood = self._move_linear_parts()
        vector = self._with_steps_refitted(likelihood, penalty, self.estimate.vector)
        self._update(vector=vector)
        expansion = likelihood.expand(self.layout.linear(vector))
        self._judge(training, likelihood, penalty, expansion.value)
        return problem.completed(self.result, self.estimate.vector, penalty, expansion, self.history)

    def result_of(self, trained: Estimate, penalty: Penalty) -> Result:
        """Complete an estimate that was trained from this route's start, as the members of a batched ensemble are."""
        self.result = replace(self.result, estimate=trained)
        likelihood = self._move_linear_parts()
        expansion = likelihood.expand(self.layout.linear(self.estimate.vector))
        return self.problem.completed(self.result, self.estimate.vector, penalty, expansion, trained.history)

    def _train(
        self, likelihood: Likelihood, penalty: Penalty, vector: Tensor, generator: torch.Generator, pace: float = 1.0
    ) -> Training:
        problem, coefficients = self.problem, self.preconditioned(likelihood, penalty, vector)
        modules, options = self.estimate.modules, problem.options
        objective = Objective(self.layout, penalty, coefficients, modules, options.loss, self.shard)
        validation = problem.validation
        if isinstance(validation, Observations):
            validation = on_fitted_steps(self.layout, vector, validation)
        training = Training(objective, problem.observations, validation, options)
        if self._has_rounds:
            training.schedule.epochs = max(_ROUND_EPOCHS, _ROUND_STEPS // training.schedule.batches)
            training.optimizer.scale_rates(pace)
        try:
            training.run(generator, problem.first_epoch + len(self.history))
        except (KeyboardInterrupt, TrainingError) as interruption:
            self.result.interruption = interruption
        # Preconditioning moves increments away from their bounds. If training made no step, that is undone.
        has_moved = any(parameter.any() for parameter in coefficients.parameters.values())
        start = vector - linear_parts.as_vector(self.layout, self.estimate.moved)
        self._update(vector=coefficients.vector().detach().cpu() if has_moved else start)
        self.history += training.history
        return training

    def _with_steps_refitted(self, likelihood: Likelihood, penalty: Penalty, vector: Tensor) -> Tensor:
        """Training moves many thresholds only in bundles, so they are fitted one by one given all else."""
        loss = self.problem.options.loss
        is_likelihood = loss is None or isinstance(loss, ELBO)
        if not (self.layout.has_sparse_thresholds and is_likelihood) or self.result.interruption is not None:
            return vector
        newton = Newton(likelihood, penalty, vector)
        newton.run(self.held | ~self.layout.mask([self.layout.baseline]))
        return newton.vector

    @property
    def _knows_optimum(self) -> bool:
        """Whether SVI minimises just what Newton's method does."""
        loss = self.problem.options.loss
        return (
            not self.estimate.modules and self.problem.validation is None and (loss is None or isinstance(loss, ELBO))
        )

    @property
    def _has_rounds(self) -> bool:
        options = self.problem.options
        chosen = options.epochs, options.patience, options.optimizer, options.scheduler
        return self._knows_optimum and all(option is None for option in chosen)

    def _train_in_rounds(
        self, likelihood: Likelihood, penalty: Penalty, vector: Tensor, generator: torch.Generator
    ) -> Training:
        """The Hessian changes along the way, so each round is preconditioned anew where the last one ended."""
        best, pace, idle = Newton(likelihood, penalty, vector), 1.0, 0
        try:
            for _ in range(_ROUNDS):
                training = self._train(likelihood, penalty, vector, generator, pace)
                reached = Newton(
                    likelihood, penalty, self._with_steps_refitted(likelihood, penalty, self.estimate.vector)
                )
                idle = 0 if reached.objective < best.objective - _CLOSE else idle + 1
                best = reached if reached.objective < best.objective else best
                step = best.step(self.held)
                is_done = idle == 2 or step.descent < 2 * _CLOSE
                if self.result.interruption or training.stopped or self.shard.total(is_done):
                    break
                # The learning rate falls with the remaining distance to the optimum.
                pace = min(1.0, 5 * math.sqrt(step.descent / penalty.total_weight)) / (1 + 2 * idle)
                vector = _unstuck(best, step.direction)
        except KeyboardInterrupt as interruption:
            if not self.history:
                raise
            self.result.interruption = interruption
        self._update(vector=best.vector)
        return training

    def start(self) -> tuple[Likelihood, Penalty, Tensor]:
        """Where training begins, and the likelihood whose Hessian preconditions it."""
        problem, layout = self.problem, self.layout
        vector, outputs = problem.start(), self._first_outputs()
        if not problem.is_fresh:
            likelihood = self._given(outputs, vector) if outputs else likelihood_of(layout, problem.observations)
            return likelihood, problem.penalty(), vector
        likelihood = likelihood_of(layout, problem.observations)
        if not outputs and all(quadratic.rate is not None for quadratic in layout.quadratics):
            return likelihood, problem.penalty(), vector
        newton = problem.newton(likelihood)
        problem.minimise(newton)
        self.result.diverging = newton.diverging()
        if not outputs:
            return likelihood, newton.penalty, vector
        self.without_networks = newton.expansion.value
        # Values from start= are kept, and the rest begins at its optimum.
        given = problem.held | ~layout.start.isnan()
        if (given & ~problem.held).any():
            newton = Newton(likelihood, newton.penalty, vector)
            newton.run(given)
        newton = self._beside_networks(newton, outputs, given)
        return newton.likelihood, newton.penalty, newton.vector

    def _outputs(self) -> list[Tensor]:
        outputs = self.estimate.network_outputs(self.layout, self.problem.observations.sample.design)
        # Devices round differently and datasets may augment at random, yet all processes need one start and result.
        self.shard.agree(outputs)
        return outputs

    def _first_outputs(self) -> list[Tensor]:
        outputs = self._outputs()
        for slot, output in zip(self.layout.networks, outputs, strict=True):
            if count := int((~output.isfinite().all(1)).sum()):
                raise TrainingError(
                    f"The network of {slot.label} gives NaN or infinity for {count:,} row(s) before training. "
                    "Check its inputs and its weights."
                )
        return outputs

    def _beside_networks(self, alone: Newton, outputs: list[Tensor], held: Tensor) -> Newton:
        """The optimum with the networks' present outputs as offsets, or `alone` if those outputs only add noise."""
        reshapes_raw = self.layout.coordinates.is_raw and self._reshapes
        if reshapes_raw or not any(output.any() for output in outputs):
            return alone
        try:
            beside = Newton(self._given(outputs, alone.vector), alone.penalty, alone.vector)
        except TrainingError:
            return alone
        beside.run(held, most=30)
        is_frozen = not any(p.requires_grad for module in self.estimate.modules.values() for p in module.parameters())
        is_useful = is_frozen or beside.objective < alone.objective + _NOISE * alone.penalty.total_weight
        return beside if is_useful and beside.converged else alone

    @property
    def _reshapes(self) -> bool:
        return any(slot.part == "interacting" for slot in self.layout.networks)

    def _given(self, outputs: list[Tensor], vector: Tensor) -> Likelihood:
        """The likelihood with the networks' outputs as known quantities. Of partitioned rows, that of their sample."""
        observations = self.problem.observations.sample
        design = networks.with_outputs(self.layout, observations.design, outputs, vector)
        return Likelihood(self.layout, observations.replace(design=design))

    def preconditioned(self, likelihood: Likelihood, penalty: Penalty, vector: Tensor) -> Preconditioned:
        layout, options = self.layout, self.problem.options
        by_term = isinstance(options.learning_rate, Mapping) or isinstance(options.optimizer, Mapping)
        terms = layout.terms if by_term else {"structured": slice(0, layout.size)}
        # An interacting network multiplies the increments, so it cannot raise one that starts near zero.
        least = 1e-4 if self.history or not self.problem.is_fresh else 0.2 if self._reshapes else 0.01
        coefficients = Preconditioned(likelihood, penalty, vector, self.held, terms, least, self.device)
        # A module's output still holds the slope that an earlier fit moved into linear terms; it must not count twice.
        coefficients.origin -= linear_parts.as_vector(layout, self.estimate.moved).to(self.device)
        return coefficients

    def _move_linear_parts(self) -> Likelihood:
        """Move the networks' slopes into the linear terms. Returns the likelihood given the rest of their outputs."""
        layout, rows = self.layout, self.problem.observations
        if isinstance(rows, Partitioned):
            outputs_of = functools.partial(self.estimate.network_outputs, layout)
            self._add_linear_parts(linear_parts.fitted_by_parts(layout, rows, outputs_of, self.held))
            return likelihood_of(layout, Changed(rows, self._frozen))
        outputs = self._outputs()
        self._add_linear_parts(more := linear_parts.fitted(layout, rows, outputs, self.held))
        return self._given(linear_parts.removed(layout, rows.design, outputs, more), self.estimate.vector)

    def _add_linear_parts(self, more: list[Tensor]) -> None:
        estimate = self.estimate
        moved = [a + b for a, b in zip(estimate.moved, more, strict=True)] if estimate.moved else more
        self._update(moved=moved, vector=estimate.vector + linear_parts.as_vector(self.layout, moved))

    def _frozen(self, part: Observations) -> Observations:
        return part.replace(design=self.estimate.frozen(self.layout, part.design))

    def _judge(self, training: Training, likelihood: Likelihood, penalty: Penalty, loss: float) -> None:
        problem, result = self.problem, self.result
        self._update(converged=training.converged and result.diverging is None)
        if result.interruption is not None:
            return
        is_untuned = problem.options.epochs is None and problem.options.loss is None and not training.stopped
        if is_untuned and loss > self.without_networks + _NOISE * penalty.total_weight:
            self._update(converged=False)
            result.shortfall = Shortfall(
                "the fit is worse than without its networks", advice="Check the scale of their inputs."
            )
        elif math.isfinite(loss) and self._knows_optimum:
            self._judge_by_newton(Newton(likelihood, penalty, self.estimate.vector), training.stopped)
        elif not (training.converged or training.stopped) and problem.options.epochs is None:
            result.shortfall = Shortfall(
                f"the loss was still falling after {len(self.history)} epochs",
                advice="Train for longer: fit again to continue, or pass a larger epochs= with patience=.",
            )
        elif training.ran_out_of_patience and problem.is_fresh and problem.validation and not problem.options.loss:
            result.idle_networks = idle_networks(self.layout, self.estimate, problem.validation.sample)

    def _judge_by_newton(self, newton: Newton, was_stopped: bool) -> None:
        """Without networks the optimum is known, so convergence is measured and not guessed."""
        result, reached, vector = self.result, newton.objective, newton.vector
        newton.run(self.held)
        gap = reached - newton.objective
        result.diverging = newton.diverging()
        self._update(converged=gap < _GAP and newton.converged and result.diverging is None)
        if not (self.estimate.converged or was_stopped or result.diverging is not None):
            moved = movements(newton.likelihood, vector, newton.vector - vector)
            result.shortfall = Shortfall.naming_furthest(
                f"SVI ended {gap:.2f} log-likelihood units short, furthest off in {{}}", moved
            )


def _unstuck(newton: Newton, direction: Tensor) -> Tensor:
    """Raise the increments that Newton's step would raise: near its bound, the softplus passes on no gradient."""
    is_bounded = newton.lower.isfinite()
    raised = (newton.vector + direction).minimum(0.25 * newton.vector[is_bounded].mean())
    return torch.where(is_bounded, newton.vector.maximum(raised), newton.vector)
