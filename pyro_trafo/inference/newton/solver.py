"""Newton's method for the penalised likelihood, with bounds on the baseline's increments.

Each iteration minimises a quadratic model of the objective under the bounds and the sparse penalties (`subproblem`),
searches along that step (`line_search`), and tests for convergence (`stopping`). This is the proximal Newton method
of Lee, Sun and Saunders (2014, SIAM Journal on Optimization 24). Smoothing weights are updated between the steps.
"""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ...design.penalties import Penalty
from ...errors import TrainingError
from ..hessian.chain_rule import pulled_back
from ..hessian.derivatives import Expansion, Likelihood
from ..smoothing.selection import Smoother
from .line_search import trials
from .movement import diverging_coefficients
from .stopping import StoppingRules
from .subproblem import Step, newton_step

#: An ordinary fit takes under 10 steps, and a search for smoothing weights up to 60 more.
MAX_STEPS = 200

#: Smoothing weights are chosen from the Hessian near the mode: once the descent per unit of case weight is below this.
_NEAR_MODE = 0.05
#: The gradient of the Hessian's log-determinant costs a pass over the rows for each smoothing weight. So it waits
#: until the effective degrees of freedom change by less than the first of these, and the descent is below the second.
_NEARLY_SETTLED_EDF_CHANGE, _NEARLY_SETTLED_DESCENT = 0.05, 1e-2
#: A full step leaves a coefficient within this of the bound that it was sent to.
_BOUND_ROUNDING = 1e-12

#: Under separation, each Newton step moves the separated rows by about one latent unit. After this many steps they no
#: longer contribute to the Hessian, and a further decrease of the objective by this much must come from the other rows.
_PLATEAU_STEPS, _PLATEAU_DECREASE = 100, 1e-4

#: A kink of the latent density is smoothed over these widths in turn, with a few steps at each.
_KINK_WIDTHS, _STEPS_PER_KINK_WIDTH = (0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4), 8


class SmoothTerm(Protocol):
    """A further twice differentiable part of the objective, such as a prior."""

    def value(self, vector: Tensor) -> float: ...

    def added_to(self, expansion: Expansion, vector: Tensor) -> Expansion: ...


class Newton:
    """The state of one minimisation. `vector` is always the best point so far."""

    def __init__(
        self, likelihood: Likelihood, penalty: Penalty, vector: Tensor, extra: SmoothTerm | None = None
    ) -> None:
        self.likelihood, self.penalty, self.vector, self.extra = likelihood, penalty, vector, extra
        self.layout = likelihood.layout
        self.lower = self.layout.lower
        #: The negative log-likelihood at `vector`, with its gradient and Hessian in linear coordinates.
        self.expansion = likelihood.expand(self.layout.linear(vector))
        if not math.isfinite(self.expansion.value):
            raise TrainingError("The likelihood is zero at the starting values. Check start=, fixed= and any offset().")
        self.smoother: Smoother | None = None
        self.steps, self.converged, self.stopped = 0, False, False
        #: The last step, if the objective has stopped falling while the coefficients still diverge.
        self.runaway: Tensor | None = None

    def choose_smoothing(self, identified: Tensor, *, afresh: bool) -> None:
        """Let later runs choose the smoothing weights that the user left open."""
        if any(quadratic.rate is None for quadratic in self.penalty.quadratics):
            self.smoother = Smoother(self.likelihood, self.penalty, self.expansion.information, identified)
            if afresh:
                self.penalty = self.smoother.initial(self.penalty, self.expansion.information)

    @property
    def objective(self) -> float:
        return self._objective(self.expansion.value, self.vector)

    def total(self, *, exact: bool = True) -> Expansion:
        """The differentiable part of the objective, in the estimated coordinates."""
        linear = self.layout.linear(self.vector)
        value, gradient, information = self.expansion
        total = Expansion(value, gradient + self.penalty.gradient(linear), information.plus_penalty(self.penalty))
        total = pulled_back(self.layout, total, self.vector, exact=exact)
        return total if self.extra is None else self.extra.added_to(total, self.vector)

    def run(
        self, held: Tensor, *, most: int = MAX_STEPS, rough: bool = False, after_step: Callable[[], bool] | None = None
    ) -> None:
        """Minimise over the coefficients that are not held, until `most` steps have been taken in all.

        A `rough` run only prepares for another. `after_step` ends the run by returning true.
        """
        self._descend(held, most, rough, after_step)
        while self.steps < most and not self.stopped and self._leaves_plateau(held):
            self._descend(held, most, rough, after_step)
        if self.converged and not rough and self.runaway is None and self.layout.latent.kink_information:
            self._settle_on_kinks(held)

    def diverging(self) -> Tensor | None:
        """A mask of the coefficients that go to infinity, if any do."""
        if self.runaway is None:
            return None
        return diverging_coefficients(self.likelihood, self.vector, self.runaway, self.expansion.value)

    def step(self, held: Tensor) -> Step:
        """The step to the minimum of the objective's quadratic model."""
        return newton_step(self.total(), self.vector, self.lower, held, self.penalty)

    def _descend(self, held: Tensor, most: int, rough: bool, after_step: Callable[[], bool] | None) -> None:
        rules = StoppingRules(self.likelihood, rough=rough)
        self.converged, self.runaway = False, None
        while self.steps < most and not (self.converged or self.stopped):
            self.steps += 1
            if not self._iterate(held, rules):
                break
            self.stopped = bool(after_step and after_step())

    def _leaves_plateau(self, held: Tensor) -> bool:
        """Move far in the direction of divergence if the objective falls again from there. Return whether it does.

        One row with a huge covariate dominates the Hessian and keeps the steps short until its probability is one,
        which looks like separation.
        """
        diverging = self.diverging()
        if self.runaway is None or diverging is None or not diverging[self.layout.baseline.stop :].any():
            return False
        vector, expansion = self.vector, self.expansion
        promised = abs(float(self.total().gradient @ self.runaway))
        ceiling = self.objective - 10 * promised - _PLATEAU_DECREASE * self.penalty.total_weight / self.likelihood.count
        self.vector = torch.where(held, vector, (vector + _PLATEAU_STEPS * self.runaway).maximum(self.lower))
        self.expansion = self.likelihood.expand(self.layout.linear(self.vector))
        if math.isfinite(self.expansion.value) and self._line_search(self.step(held)) and self.objective < ceiling:
            return True
        self.vector, self.expansion = vector, expansion
        return False

    def _iterate(self, held: Tensor, rules: StoppingRules) -> bool:
        """Take one step, and set `converged` and `runaway`. False if the line search fails."""
        step, edf_change = self.step(held), 0.0
        if not (rules.rough or self.smoother is None or self.smoother.is_finished):
            step, edf_change = self._update_smoothing(self.smoother, step, held)
        rules.note_step(step, edf_change)

        if rules.is_at_optimum(self.vector, step):
            if rules.rough:
                self._line_search(step)
            else:
                self._take_last_step(step)
            self.converged = True
        elif not self._line_search(step):
            self.converged = rules.excuses_failed_search(step, edf_change)
            if self.converged and rules.failed_search_runs_away(self.vector, step):
                self.runaway = step.direction
            return False
        elif rules.is_running_away():
            self.converged, self.runaway = True, step.direction
        else:
            rules.note_objective(self.objective)
            self.converged = rules.has_stalled(step, edf_change)
        return True

    def _line_search(self, step: Step) -> bool:
        """Move to the first point along the step that lowers the objective enough. False if there is none."""
        for trial in trials(self.vector, self.lower, step, self.objective, self.likelihood.total_weight):
            linear = self.layout.linear(trial.vector)
            # The full step is nearly always taken, so its derivatives are computed along with its value.
            expansion = self.likelihood.expand(linear) if trial.is_full_step else None
            value = self.likelihood.value(linear) if expansion is None else expansion.value
            if self._objective(value, trial.vector) <= trial.ceiling:
                expansion = expansion or self.likelihood.expand(linear)
                if math.isfinite(expansion.value):
                    self.vector, self.expansion = trial.vector, expansion
                    return True
        return False

    def _take_last_step(self, step: Step) -> None:
        """One more step squares the remaining error. It is too short to change the Hessian, which is not recomputed."""
        trial = next(trials(self.vector, self.lower, step, self.objective, self.likelihood.total_weight))
        value = self.likelihood.value_nearby(
            self.layout.linear(trial.vector), self.layout.linear(self.vector), self.expansion
        )
        if self._objective(value, trial.vector) <= trial.ceiling:
            self.vector, self.expansion = trial.vector, self.expansion._replace(value=value)

    def _objective(self, negative_log_likelihood: float, vector: Tensor) -> float:
        extra = 0.0 if self.extra is None else self.extra.value(vector)
        return negative_log_likelihood + float(self.penalty.value(self.layout.linear(vector))) + extra

    def _update_smoothing(self, smoother: Smoother, step: Step, held: Tensor) -> tuple[Step, float]:
        """The step under new smoothing weights, and how much they changed the effective degrees of freedom."""
        if step.descent >= _NEAR_MODE * self.likelihood.total_weight:
            return step, math.inf
        edf_change = self._update_weights(smoother, step)
        if edf_change < _NEARLY_SETTLED_EDF_CHANGE and step.descent < _NEARLY_SETTLED_DESCENT:
            linear, on_bound = self.layout.linear(self.vector), self.vector <= self.lower
            if smoother.renews_gradient(self.penalty, self.expansion.information, linear, on_bound):
                edf_change += self._update_weights(smoother, self.step(held))
        return self.step(held), edf_change

    def _update_weights(self, smoother: Smoother, step: Step) -> float:
        mode = self.vector + step.direction
        linear, on_bound = self.layout.linear(mode), mode <= self.lower + _BOUND_ROUNDING
        self.penalty, edf_change = smoother.updated(self.penalty, self.expansion.information, linear, on_bound)
        return edf_change

    def _settle_on_kinks(self, held: Tensor) -> None:
        """Finish the fit under a latent density that is not differentiable everywhere, such as the Laplace.

        The line search fails where some rows lie exactly on a kink. So the derivatives are smoothed over a window
        around each row, and Newton's method is run again for a sequence of shrinking windows.
        """
        try:
            for width in _KINK_WIDTHS:
                self._round_kinks(width)
                for _ in range(_STEPS_PER_KINK_WIDTH):
                    if not self._line_search(self.step(held)):
                        break
        finally:
            self._round_kinks(0.0)

    def _round_kinks(self, width: float) -> None:
        self.likelihood.kink_width = width
        self.expansion = self.likelihood.expand(self.layout.linear(self.vector))
