"""When Newton's method stops.

The rules look at the squared Newton decrement (`Step.descent`), which is twice the distance of the objective from the
minimum of its quadratic model (Boyd and Vandenberghe 2004, Convex Optimization, section 9.5). A small decrement is
not enough: it also vanishes on the way to an optimum at infinity, where each step still moves h.
"""

from torch import Tensor

from ..hessian.derivatives import Likelihood
from .movement import largest_movement
from .subproblem import Step

#: The descent, per unit of case weight, at which the objective counts as flat. Convergence is quadratic, so one
#: more step then reaches the limit of float64.
_TOLERANCE = 1e-10
#: The same for a run that only gives another its starting values.
_ROUGH_TOLERANCE = 1e-3
#: Rounding errors in the objective can stop the line search at this multiple of the tolerance.
_ROUNDING_ALLOWANCE = 1e4

#: The smoothing weights have settled once they change the effective degrees of freedom by less than this.
_SETTLED_EDF_CHANGE = 1e-3
#: When no step can be taken, this much is accepted, since it does not show in the fit.
_TOLERABLE_EDF_CHANGE = 0.1

#: A step that moves h by less than this has converged. While coefficients diverge, a step moves it by 0.03 or more.
_AT_REST = 5e-3
#: So many steps in a row that move h without lowering the objective mean that the optimum lies at infinity.
_RUNAWAY_STEPS = 4
#: A single step that could not be taken is weaker evidence of that, so it has to move h further.
_RUNAWAY_MOVEMENT = 0.05

#: The objective has stalled if so many steps lower it by no more than this, which no test could detect.
_STALL_STEPS, _STALL_DECREASE = 20, 1e-3
#: A stalled fit is accepted if no coefficient outside the baselines moves h by this much.
_STALL_MOVEMENT = 1e-3
#: At a kink of the latent density, a descent below this is accepted: the step is well within one standard error.
_KINK_DESCENT = 0.5


class StoppingRules:
    """The rules for one run, and what they remember of its steps.

    `edf_change` is how much the latest update of the smoothing weights changed the effective degrees of freedom.
    """

    def __init__(self, likelihood: Likelihood, *, rough: bool) -> None:
        self.likelihood, self.rough = likelihood, rough
        self.tolerance = (_ROUGH_TOLERANCE if rough else _TOLERANCE) * likelihood.total_weight
        self.flat_steps = 0
        self.objectives: list[float] = []

    def note_step(self, step: Step, edf_change: float) -> None:
        """Count the steps in a row along which the objective is flat."""
        is_flat = step.descent <= self.tolerance and edf_change < _SETTLED_EDF_CHANGE
        self.flat_steps = self.flat_steps + 1 if is_flat else 0

    def note_objective(self, objective: float) -> None:
        self.objectives.append(objective)

    def is_at_optimum(self, vector: Tensor, step: Step) -> bool:
        """The usual end: the step would neither lower the objective nor move h."""
        if not self.flat_steps:
            return False
        return self.rough or largest_movement(self.likelihood, vector, step.direction) < _AT_REST

    def is_running_away(self) -> bool:
        """The objective has stopped falling, but h keeps moving."""
        return self.flat_steps >= _RUNAWAY_STEPS

    def has_stalled(self, step: Step, edf_change: float) -> bool:
        """Only the baselines still change, slowly, in directions that hardly affect any row."""
        if edf_change >= _SETTLED_EDF_CHANGE or len(self.objectives) <= _STALL_STEPS:
            return False
        if self.objectives[-_STALL_STEPS - 1] - self.objectives[-1] > _STALL_DECREASE:
            return False
        term_movements = (step.direction * self.likelihood.reach)[self.likelihood.layout.baseline.stop :]
        return self._is_at_kink(step) or bool((term_movements.abs() < _STALL_MOVEMENT).all())

    def excuses_failed_search(self, step: Step, edf_change: float) -> bool:
        """The line search found no lower point, but only because of rounding or a kink."""
        return (self._is_within_rounding(step) or self._is_at_kink(step)) and edf_change < _TOLERABLE_EDF_CHANGE

    def failed_search_runs_away(self, vector: Tensor, step: Step) -> bool:
        """Rounding ended the line search on the way to an optimum at infinity."""
        if not self._is_within_rounding(step):
            return False
        return largest_movement(self.likelihood, vector, step.direction) > _RUNAWAY_MOVEMENT

    def _is_within_rounding(self, step: Step) -> bool:
        return step.descent <= _ROUNDING_ALLOWANCE * self.tolerance

    def _is_at_kink(self, step: Step) -> bool:
        """The gradient does not vanish at a kink, so neither does the descent."""
        return self.likelihood.layout.latent.kink_information > 0 and step.descent < _KINK_DESCENT
