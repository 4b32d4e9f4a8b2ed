"""What both routes of `fit` share: where to start, how to run Newton's method, and the result."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..design.penalties import Penalty
from ..design.structure import Structure
from ..design.tabulated import Sample
from ..errors import TrainingError
from .aliasing import find_aliases
from .derivatives import Expansion, Likelihood
from .estimate import Estimate, curvature
from .newton import MAX_STEPS, Newton
from .options import FitOptions
from .smoothing import fixed_penalty
from .start import pilot_sample, starting_vector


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


class Problem:
    def __init__(
        self, structure: Structure, previous: Estimate, sample: Sample, validation: Sample | None, options: FitOptions
    ) -> None:
        self.structure, self.previous, self.sample, self.validation = structure, previous, sample, validation
        self.options = options
        self.method = options.method if options.method != "auto" else "svi" if structure.networks else "newton"
        self.aliases = find_aliases(structure, sample.design)
        self.held = structure.held | self.aliases.aliased
        self.is_fresh = previous.method is None
        self.first_epoch = len(previous.history) + 1

    def start(self) -> Tensor:
        if self.is_fresh or not torch.equal(self.aliases.aliased, self.previous.aliased):
            return starting_vector(self.structure, self.sample, self.aliases.aliased)
        return self.previous.vector

    def penalty(self, weights: list[Tensor] | None = None) -> Penalty:
        return fixed_penalty(self.structure, self.sample.outcome.total_weight, weights or self.previous.smoothing)

    def newton(self, likelihood: Likelihood) -> Newton:
        start = self.start()
        try:
            newton = Newton(likelihood, self.penalty(), self._piloted(start))
        except TrainingError:
            # Some row outside the pilot is impossible at its optimum.
            newton = Newton(likelihood, self.penalty(), start)
        newton.choose_smoothing(~(self.held | self.aliases.redundant), afresh=self.previous.smoothing is None)
        return newton

    def _piloted(self, start: Tensor) -> Tensor:
        pilot = pilot_sample(self.structure, self.sample) if self.is_fresh and self.options.epochs is None else None
        if pilot is None:
            return start
        bent = self.structure.mask(self.structure.nonlinear)
        held = self.held | find_aliases(self.structure, pilot.design).aliased | bent
        newton = Newton(Likelihood(self.structure, pilot), self.penalty(), start)
        newton.run(held, most=15)
        if not newton.converged or newton.runaway is not None:
            return start
        # A little of the start keeps every increment above zero, which other rows may need.
        return start.lerp(newton.vector, 0.998)

    def minimise(self, newton: Newton, most: int = MAX_STEPS, after_step: Callable[[], bool] | None = None) -> None:
        bent = self.structure.mask(self.structure.nonlinear)
        if self.is_fresh and (bent & ~self.held).any():
            # The likelihood is concave without these; from a cold start they can end in a poor optimum.
            newton.run(self.held | bent, most=most, rough=True, after_step=after_step)
        newton.run(self.held, most=most, after_step=after_step)

    def completed(
        self, result: Result, vector: Tensor, penalty: Penalty, expansion: Expansion, history: list[dict[str, float]]
    ) -> Result:
        estimate = result.estimate
        estimate.vector, estimate.smoothing, estimate.aliased = vector, penalty.weights, self.aliases.aliased
        estimate.method, estimate.history = self.method, [*self.previous.history, *history]
        estimate.covariance, estimate.edf = curvature(self.structure, expansion, penalty, vector, self.aliases)
        if result.interruption is not None:
            estimate.converged, result.shortfall = False, None
        return result


def furthest(moved: dict[str, float]) -> str:
    terms = {label: distance for label, distance in moved.items() if label != "baseline"}
    # The baseline follows whatever else moves, so it is named only if it moves alone.
    is_alone = max(terms.values(), default=0.0) < moved["baseline"] / 10
    return "the baseline" if is_alone or not terms else repr(max(terms, key=terms.__getitem__))
