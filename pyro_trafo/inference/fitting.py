"""One call of `fit`: from an estimate and a sample to a better estimate, by either route."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import pyro
import torch
from torch import Tensor

from ..design import networks
from ..design.penalties import Penalty
from ..design.structure import Structure
from ..design.tabulated import Sample, total_log_likelihood
from ..errors import OptionError, TrafoWarning, TrainingError, warn
from ..isolation import child_seed, isolated
from . import linear_parts
from .aliasing import find_aliases
from .derivatives import Expansion, Likelihood
from .estimate import Estimate, curvature
from .newton import MAX_STEPS, Newton, movements
from .options import Epoch, FitOptions
from .preconditioning import Preconditioned
from .sharding import Shard
from .smoothing import fixed_penalty
from .start import pilot_sample, starting_vector
from .subproblem import newton_step
from .svi import Training

#: SVI without networks has converged if the optimum is within this many units of log-likelihood.
_SVI_GAP = 0.5


@dataclass
class Result:
    """What the caller has to tell the user about."""

    estimate: Estimate
    #: The coefficients that run off to infinity.
    diverging: Tensor | None = None
    #: Why the estimate is not the optimum, if it is not and the user did not ask to stop.
    shortfall: str | None = None
    #: What ended training early, to be raised once the estimate is kept.
    interruption: BaseException | None = None


class Fitting:
    def __init__(
        self, structure: Structure, previous: Estimate, sample: Sample, validation: Sample | None, options: FitOptions
    ) -> None:
        self.structure, self.previous, self.sample, self.validation = structure, previous, sample, validation
        self.options = options
        self.method = options.method if options.method != "auto" else "svi" if structure.networks else "newton"
        if self.method == "newton":
            _check_newton_options(structure, options)
        self.aliases = find_aliases(structure, sample.design)
        self.held = structure.held | self.aliases.aliased
        self.is_fresh = previous.method is None
        self.first_epoch = len(previous.history) + 1

    def run(self, seed: int, device: torch.device, *, may_shard: bool) -> Result:
        if self.method == "newton":
            return self._by_newton()
        shard = Shard.of_this_process(device) if may_shard else Shard()
        with (
            isolated(child_seed(seed, self.first_epoch, shard.rank)),
            pyro.validation_enabled(False),
            torch.enable_grad(),
        ):
            return self._by_svi(child_seed(seed, self.first_epoch), device, shard)

    def _start(self) -> Tensor:
        if self.is_fresh or not torch.equal(self.aliases.aliased, self.previous.aliased):
            return starting_vector(self.structure, self.sample, self.aliases.aliased)
        return self.previous.vector

    def _penalty(self, weights: list[Tensor] | None = None) -> Penalty:
        return fixed_penalty(self.structure, self.sample.outcome.total_weight, weights or self.previous.smoothing)

    def _newton(self, likelihood: Likelihood) -> Newton:
        newton = Newton(likelihood, self._penalty(), self._piloted(self._start(), likelihood))
        newton.choose_smoothing(~(self.held | self.aliases.redundant), afresh=self.previous.smoothing is None)
        return newton

    def _piloted(self, start: Tensor, likelihood: Likelihood) -> Tensor:
        pilot = pilot_sample(self.structure, self.sample) if self.is_fresh and self.options.epochs is None else None
        if pilot is None:
            return start
        held = self.held | find_aliases(self.structure, pilot.design).aliased
        for where in self.structure.nonlinear:
            held[where] = True
        newton = Newton(Likelihood(self.structure, pilot), self._penalty(), start)
        newton.run(held, most=15)
        if not newton.converged or newton.runaway is not None:
            return start
        # A little of the start keeps every increment above zero, which other rows may need.
        vector = start.lerp(newton.vector, 0.998)
        return vector if math.isfinite(likelihood.value(self.structure.linear(vector))) else start

    def _minimise(self, newton: Newton, most: int = MAX_STEPS, after_step: Callable[[], bool] | None = None) -> None:
        bent = torch.zeros_like(self.held)
        for where in self.structure.nonlinear:
            bent[where] = True
        if self.is_fresh and (bent & ~self.held).any():
            # The likelihood is concave without these; from a cold start they can end in a poor optimum.
            newton.run(self.held | bent, most=most, rough=True, after_step=after_step)
        newton.run(self.held, most=most, after_step=after_step)

    def _by_newton(self) -> Result:
        newton = self._newton(Likelihood(self.structure, self.sample))
        history: list[dict[str, float]] = []

        def after_step() -> bool:
            epoch, loss, held_out = (
                self.first_epoch + len(history),
                newton.objective / newton.penalty.total_weight,
                None,
            )
            if self.validation is not None:
                total = total_log_likelihood(self.structure, newton.vector, self.validation)
                held_out = -float(total) / self.validation.outcome.total_weight
            history.append(
                {"epoch": epoch, "loss": loss, **({} if held_out is None else {"validation_loss": held_out})}
            )
            return self.options.asks_to_stop(Epoch(epoch, loss, held_out, {}, []))

        result = Result(replace(self.previous, converged=False))
        try:
            self._minimise(newton, MAX_STEPS if self.options.epochs is None else self.options.epochs, after_step)
        except KeyboardInterrupt as interruption:
            result.interruption = interruption
        if not history:
            after_step()
        result.diverging = self._diverging(newton)
        result.estimate.converged = newton.converged and result.diverging is None
        if not (newton.converged or newton.stopped):
            remaining = newton_step(newton.total(), newton.vector, newton.lower, self.held, newton.penalty)
            moved = movements(newton.likelihood, newton.vector, remaining.direction)
            result.shortfall = (
                f"Newton's method stopped after {newton.steps} steps, with {_furthest(moved)} still moving"
            )
        return self._completed(result, newton.vector, newton.penalty, newton.expansion, history)

    def _diverging(self, newton: Newton) -> Tensor | None:
        if newton.runaway is None:
            return None
        structure = self.structure
        moved = movements(newton.likelihood, newton.vector, newton.runaway)
        speed = newton.runaway.abs()
        speed[structure.baseline] = 0
        diverging = speed > max(1e-3, 0.02 * float(speed.max()))
        # One baseline may end at infinity, as a survival curve may reach zero: that is a proper estimate.
        if len(structure.shares) > 1 and moved["baseline"] > 1e-2 and not diverging.any():
            diverging[structure.baseline] = True
        return diverging if diverging.any() else None

    def _by_svi(self, seed: int, device: torch.device, shard: Shard) -> Result:
        structure, options, previous = self.structure, self.options, self.previous
        likelihood, vector, penalty = Likelihood(structure, self.sample), self._start(), self._penalty()
        result = Result(replace(previous, modules=copy.deepcopy(previous.modules), converged=False))
        modules = result.estimate.modules
        must_smooth = previous.smoothing is None and any(q.rate is None for q in structure.quadratics)
        if self.is_fresh and (modules or must_smooth):
            newton = self._newton(likelihood)
            self._minimise(newton)
            penalty, result.diverging = newton.penalty, self._diverging(newton)
            if modules:
                # Values from start= are kept; the rest begins at the optimum without the networks.
                vector = (
                    newton.vector
                    if structure.start[~structure.held].isnan().all()
                    else self._around_start(newton, vector)
                )
        elif modules:
            likelihood = Likelihood(
                structure, self.sample.replace(design=previous.frozen(structure, self.sample.design))
            )
        by_term = isinstance(options.learning_rate, Mapping) or isinstance(options.optimizer, Mapping)
        terms = structure.terms if by_term else {"structured": slice(0, structure.size)}
        reshapes = self.is_fresh and any(slot.part == "interacting" for slot in structure.networks)
        vector = vector - linear_parts.as_vector(structure, previous.moved)
        least = 0.2 if reshapes else 0.01 if self.is_fresh else 1e-4
        coefficients = Preconditioned(likelihood, penalty, vector, self.held, terms, least, device)
        for module in modules.values():
            module.to(device)
        training = Training(structure, penalty, coefficients, modules, options, shard)
        try:
            training.run(self.sample, self.validation, torch.Generator().manual_seed(seed), self.first_epoch)
        except (KeyboardInterrupt, TrainingError) as interruption:
            result.interruption = interruption
        estimate = result.estimate
        estimate.vector, estimate.moved = training.vector(), []
        design = self.sample.design
        if modules:
            outputs = estimate.network_outputs(structure, design)
            estimate.moved = linear_parts.fitted(structure, self.sample, outputs, self.held)
            estimate.vector = estimate.vector + linear_parts.as_vector(structure, estimate.moved)
            outputs = linear_parts.removed(structure, design, outputs, estimate.moved)
            design = networks.with_outputs(structure, design, outputs, estimate.vector)
            likelihood = Likelihood(structure, self.sample.replace(design=design))
        expansion = likelihood.expand(structure.linear(estimate.vector))
        estimate.converged = training.converged and result.diverging is None
        if not modules and self.validation is None and options.loss is None and math.isfinite(expansion.value):
            self._judge_by_newton(result, Newton(likelihood, penalty, estimate.vector), training.stopped)
        elif not (training.converged or training.stopped) and options.epochs is None:
            result.shortfall = f"the loss was still falling after {len(training.history)} epochs"
        return self._completed(result, estimate.vector, penalty, expansion, training.history)

    def _around_start(self, newton: Newton, start: Tensor) -> Tensor:
        rest = Newton(newton.likelihood, newton.penalty, start)
        rest.run(self.held | ~self.structure.start.isnan())
        return rest.vector

    def _judge_by_newton(self, result: Result, newton: Newton, was_stopped: bool) -> None:
        """Without networks the optimum is known, so convergence is measured and not guessed."""
        reached, vector = newton.objective, newton.vector
        newton.run(self.held)
        gap = reached - newton.objective
        result.diverging = self._diverging(newton)
        result.estimate.converged = gap < _SVI_GAP and newton.converged and result.diverging is None
        if not (result.estimate.converged or was_stopped or result.diverging is not None):
            moved = movements(newton.likelihood, vector, newton.vector - vector)
            result.shortfall = f"SVI ended {gap:.2f} log-likelihood units short, furthest off in {_furthest(moved)}"

    def _completed(
        self, result: Result, vector: Tensor, penalty: Penalty, expansion: Expansion, history: list[dict[str, float]]
    ) -> Result:
        estimate = result.estimate
        estimate.vector, estimate.smoothing, estimate.aliased = vector, penalty.weights, self.aliases.aliased
        estimate.method, estimate.history = self.method, [*self.previous.history, *history]
        estimate.covariance, estimate.edf = curvature(self.structure, expansion, penalty, vector, self.aliases)
        if result.interruption is not None:
            estimate.converged, result.shortfall = False, None
        return result


def _furthest(moved: dict[str, float]) -> str:
    terms = {label: distance for label, distance in moved.items() if label != "baseline"}
    # The baseline follows whatever else moves, so it is named only if it moves alone.
    is_alone = max(terms.values(), default=0.0) < moved["baseline"] / 10
    return "the baseline" if is_alone or not terms else repr(max(terms, key=terms.__getitem__))


def _check_newton_options(structure: Structure, options: FitOptions) -> None:
    if structure.networks:
        raise OptionError(f"Newton's method cannot train {structure.networks[0].label}. Use method='svi'.")
    if options.loss is not None:
        raise OptionError("Newton's method maximises the likelihood. A custom loss needs method='svi'.")
    unused = ("batch_size", "learning_rate", "optimizer", "scheduler", "patience")
    if given := [name for name in unused if getattr(options, name) is not None]:
        warn(f"Newton's method has no use for {', '.join(given)}. Pass method='svi' to train with them.", TrafoWarning)
