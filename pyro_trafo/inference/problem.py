"""What both routes of `fit` share: where to start, how to run Newton's method, and the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..design.layout import Layout
from ..design.partitioned import TrainingRows, in_memory
from ..design.penalties import Penalty
from ..errors import TrainingError
from .divergence import Divergence, find_divergence
from .estimate import Estimate, curvature
from .hessian.aliasing import find_aliases
from .hessian.derivatives import Expansion, Likelihood
from .hessian.scores import meat_of
from .newton.sample_start import WeakPrior
from .newton.solver import MAX_STEPS, Newton
from .newton.start import pilot_observations, starting_vector
from .options import FitOptions
from .smoothing.selection import fixed_penalty

#: The start is a weighted mean, with this weight on the optimum of a subsample. The other part keeps every increment
#: above zero, since rows outside the subsample could otherwise have zero likelihood.
_PILOT_SHARE = 0.998
#: A sample that has not converged after so many steps still gives a good start.
_SAMPLE_STEPS = 30


class Shortfall(NamedTuple):
    """Why an estimate is not the optimum."""

    reason: str
    #: Whether the baseline is further from its optimum than any term.
    is_in_baseline: bool = False
    advice: str = "Fit again to continue, or simplify the model."

    @classmethod
    def naming_furthest(cls, template: str, moved: dict[str, float]) -> "Shortfall":
        """Fill the template's `{}` with the term that one more step would move the most."""
        terms = {label: distance for label, distance in moved.items() if label != "baseline"}
        # The baseline adjusts whenever another term moves, so it is named only if no other term does.
        if not terms or max(terms.values()) < moved["baseline"] / 10:
            return cls(template.format("the baseline"), is_in_baseline=True)
        return cls(template.format(repr(max(terms, key=terms.__getitem__))))


@dataclass
class Result:
    """What the caller has to tell the user about."""

    estimate: Estimate
    #: The coefficients that Newton's method saw run off to infinity.
    diverging: Tensor | None = None
    #: Why the estimate is not the optimum, if it is not and the user did not ask to stop.
    shortfall: Shortfall | None = None
    #: The labels of the network terms that were trained, and do not improve on a constant.
    idle_networks: Sequence[str] = ()
    #: What ended training early, to be raised once the estimate is kept.
    interruption: BaseException | None = None
    #: Of the rows that were trained on, without penalties.
    log_likelihood: float | None = None
    #: Why the likelihood has no finite optimum, if it has none.
    divergence: Divergence | None = None


class Problem:
    def __init__(
        self,
        layout: Layout,
        previous: Estimate,
        observations: TrainingRows,
        validation: TrainingRows | None,
        options: FitOptions,
    ) -> None:
        self.layout, self.previous, self.observations, self.validation = layout, previous, observations, validation
        self.options = options
        needs_svi = bool(layout.networks) or options.loss is not None
        self.method = options.method if options.method != "auto" else "svi" if needs_svi else "newton"
        if layout.robust and layout.networks:
            in_memory(observations, "robust= or cluster= in a model with a network")
        self.aliases = find_aliases(layout, observations)
        self.held = layout.held | self.aliases.aliased
        self.is_fresh = previous.method is None
        self.first_epoch = len(previous.history) + 1

    def start(self) -> Tensor:
        if self.is_fresh or not torch.equal(self.aliases.aliased, self.previous.aliased):
            return starting_vector(self.layout, self.observations.sample, self.aliases.aliased)
        return self.previous.vector

    def penalty(self, weights: list[Tensor] | None = None) -> Penalty:
        return fixed_penalty(self.layout, self.observations.total_weight, weights or self.previous.smoothing)

    def newton(self, likelihood: Likelihood) -> Newton:
        start = self.start()
        try:
            newton = Newton(likelihood, self.penalty(), self._piloted(start))
        except TrainingError:
            # Some row outside the pilot is impossible at its optimum.
            newton = Newton(likelihood, self.penalty(), start)
        newton.choose_smoothing(~(self.held | self.aliases.redundant), afresh=self.previous.smoothing is None)
        return newton

    @property
    def _starts_from_sample(self) -> bool:
        return self.is_fresh and len(self.observations.sample) < len(self.observations)

    def _optimum_of_sample(self, start: Tensor) -> Tensor:
        """Smoothing weights stay at their first values: a sample that is weighted up would choose too small ones."""
        on_sample = Problem(self.layout, self.previous, self.observations.sample, None, FitOptions())
        newton = on_sample.newton(Likelihood(self.layout, self.observations.sample))
        newton.smoother, newton.extra = None, WeakPrior.for_sample(newton.likelihood)
        on_sample.minimise(newton, most=_SAMPLE_STEPS)
        if newton.runaway is not None:
            return start
        return torch.where(self.layout.lower.isfinite(), start.lerp(newton.vector, _PILOT_SHARE), newton.vector)

    def _piloted(self, start: Tensor) -> Tensor:
        if self._starts_from_sample:
            return self._optimum_of_sample(start)
        pilot = (
            pilot_observations(self.layout, self.observations.sample)
            if self.is_fresh and self.options.epochs is None
            else None
        )
        if pilot is None:
            return start
        nonlinear = self.layout.mask(self.layout.nonlinear)
        held = self.held | find_aliases(self.layout, pilot).aliased | nonlinear
        newton = Newton(Likelihood(self.layout, pilot), self.penalty(), start)
        newton.run(held, most=15)
        if not newton.converged or newton.runaway is not None:
            return start
        return start.lerp(newton.vector, _PILOT_SHARE)

    def minimise(self, newton: Newton, most: int = MAX_STEPS, after_step: Callable[[], bool] | None = None) -> None:
        nonlinear = self.layout.mask(self.layout.nonlinear)
        if self.is_fresh and not self._starts_from_sample and (nonlinear & ~self.held).any():
            # The likelihood is concave without these; from a cold start they can end in a poor optimum.
            newton.run(self.held | nonlinear, most=most, rough=True, after_step=after_step)
        newton.run(self.held, most=most, after_step=after_step)

    def completed(
        self, result: Result, vector: Tensor, penalty: Penalty, expansion: Expansion, history: list[dict[str, float]]
    ) -> Result:
        covariance, edf = curvature(self.layout, expansion, penalty, vector, self.aliases)
        if covariance is not None and self.layout.robust:
            rows = replace(result.estimate, vector=vector).with_networks_known(self.layout, self.observations)
            meat = meat_of(self.layout, rows, vector).plus_penalty(self.layout, vector, penalty)
            covariance = replace(covariance, meat=meat)
        is_whole = result.interruption is None
        if is_whole:
            state = penalty, vector, expansion, result.diverging
            result = replace(result, divergence=find_divergence(self.layout, self.observations, self.held, *state))
        estimate = replace(
            result.estimate,
            vector=vector,
            smoothing=penalty.weights,
            aliased=self.aliases.aliased,
            null_directions=self.aliases.null_directions,
            covariance=covariance,
            edf=edf,
            method=self.method,
            converged=result.estimate.converged and is_whole and result.divergence is None,
            history=[*self.previous.history, *history],
        )
        shortfall = result.shortfall if is_whole else None
        return replace(result, estimate=estimate, shortfall=shortfall, log_likelihood=-expansion.value)
