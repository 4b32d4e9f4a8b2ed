"""Newton's method for the penalised likelihood, with bounds on the baseline's increments."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ...design.layout import Layout
from ...design.penalties import Penalty
from ...distributions.constraints import jacobian
from ...distributions.likelihood import EXACT
from ...errors import TrainingError
from ..hessian.block_matrix import BlockMatrix
from ..hessian.derivatives import Expansion, Likelihood
from ..smoothing.selection import Smoother
from .subproblem import Step, newton_step

MAX_STEPS = 200
#: The fall of the mean objective below which a step is the last one.
_TOLERANCE = 1e-10
#: So many steps that move h without lowering the objective mean that the optimum lies at infinity.
_RUNAWAY_STEPS = 4
#: A step that moves h by less than this is at rest. On the way to infinity, one moves it by 0.03 or more.
_AT_REST = 5e-3


class SmoothTerm(Protocol):
    """A further part of the objective, such as a prior."""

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
        self.expansion = likelihood.expand(self.layout.linear(vector))
        if not math.isfinite(self.expansion.value):
            raise TrainingError("The likelihood is zero at the starting values. Check start=, fixed= and any offset().")
        self.smoother: Smoother | None = None
        self.steps, self.converged, self.stopped = 0, False, False
        #: The last step, if the objective has stopped falling while the coefficients still run away.
        self.runaway: Tensor | None = None

    def choose_smoothing(self, identified: Tensor, *, afresh: bool) -> None:
        if any(quadratic.rate is None for quadratic in self.penalty.quadratics):
            self.smoother = Smoother(self.likelihood, self.penalty, self.expansion.information, identified)
            if afresh:
                self.penalty = self.smoother.initial(self.penalty, self.expansion.information)

    @property
    def objective(self) -> float:
        return self._objective(self.expansion.value, self.vector)

    def run(
        self, held: Tensor, *, most: int = MAX_STEPS, rough: bool = False, after_step: Callable[[], bool] | None = None
    ) -> None:
        """Minimise over the coefficients that are not held. A `rough` run only prepares for another."""
        self._descend(held, most, rough, after_step)
        if self.converged and not rough and self.runaway is None and self.layout.latent.kink_information:
            self._settle_on_kinks(held)

    def _settle_on_kinks(self, held: Tensor) -> None:
        """Steps stall where rows sit on a kink. With it rounded off, less and less, they slide along it."""
        try:
            for blur in (0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4):
                self.likelihood.blur = blur
                self.expansion = self.likelihood.expand(self.layout.linear(self.vector))
                for _ in range(8):
                    if not self._advance(self._step(held)):
                        break
        finally:
            self.likelihood.blur = 0.0
            self.expansion = self.likelihood.expand(self.layout.linear(self.vector))

    def _descend(self, held: Tensor, most: int, rough: bool, after_step: Callable[[], bool] | None) -> None:
        tolerance = (1e-3 if rough else _TOLERANCE) * self.likelihood.total_weight
        self.converged, self.runaway = False, None
        flat_steps, objectives = 0, []
        while self.steps < most and not (self.converged or self.stopped):
            self.steps += 1
            step, change = self._step(held), 0.0
            if not (rough or self.smoother is None or self.smoother.is_spent):
                step, change = self._resmoothed(self.smoother, step, held)
            is_flat = step.descent <= tolerance and change < 1e-3
            flat_steps = flat_steps + 1 if is_flat else 0
            if is_flat and (rough or self._reach(step.direction) < _AT_REST):
                # The error after this step is its square, and the information will not have changed.
                self._advance(step, is_last=not rough)
                self.converged = True
            elif not self._advance(step):
                # Rounding stops the line search a little short of the tolerance.
                is_flat_enough = step.descent <= 1e4 * tolerance
                self.converged = (is_flat_enough or self._is_at_kink(step)) and change < 0.1
                self.runaway = (
                    step.direction if self.converged and is_flat_enough and self._reach(step.direction) > 0.05 else None
                )
                return
            elif flat_steps >= _RUNAWAY_STEPS:
                self.converged, self.runaway = True, step.direction
            else:
                objectives.append(self.objective)
                self.converged = change < 1e-3 and self._has_stalled(objectives, step)
            self.stopped = bool(after_step and after_step())

    def diverging(self) -> Tensor | None:
        """The coefficients that run off to infinity, if any do."""
        if self.runaway is None:
            return None
        baseline = self.layout.baseline
        speed = self.runaway.abs() * self.likelihood.reach
        speed[baseline] = 0
        diverging = speed > max(1e-3, 0.02 * float(speed.max()))
        # One baseline may end at infinity, as a survival curve may reach zero: that is a proper estimate.
        if len(self.layout.shares) > 1 and not diverging.any():
            diverging[baseline] = movements(self.likelihood, self.vector, self.runaway)["baseline"] > 1e-2
        return diverging if diverging.any() else None

    def total(self, *, exact: bool = True) -> Expansion:
        """The smooth part of the objective, in the estimated coordinates."""
        linear = self.layout.linear(self.vector)
        value, gradient, information = self.expansion
        total = Expansion(value, gradient + self.penalty.gradient(linear), information.plus_penalty(self.penalty))
        total = pulled_back(self.layout, total, self.vector, exact=exact)
        return total if self.extra is None else self.extra.added_to(total, self.vector)

    def _step(self, held: Tensor) -> Step:
        return newton_step(self.total(), self.vector, self.lower, held, self.penalty)

    def _resmoothed(self, smoother: Smoother, step: Step, held: Tensor) -> tuple[Step, float]:
        """Update the penalties' weights. Gives the step under the new ones, and the change of degrees of freedom."""
        if step.descent >= 0.05 * self.likelihood.total_weight:
            # This far from the mode, the expansion says little about the weights.
            return step, math.inf
        change = self._reweigh(smoother, step)
        # The drift costs a pass over the data for each weight, so it waits until all else has settled.
        if change < 0.05 and step.descent < 1e-2:
            linear, pinned = self.layout.linear(self.vector), self.vector <= self.lower
            if smoother.renews_gradient(self.penalty, self.expansion.information, linear, pinned):
                change += self._reweigh(smoother, self._step(held))
        return self._step(held), change

    def _reweigh(self, smoother: Smoother, step: Step) -> float:
        mode = self.vector + step.direction
        linear, pinned = self.layout.linear(mode), mode <= self.lower + 1e-12
        self.penalty, change = smoother.updated(self.penalty, self.expansion.information, linear, pinned)
        return change

    def _objective(self, negative_log_likelihood: float, vector: Tensor) -> float:
        extra = 0.0 if self.extra is None else self.extra.value(vector)
        return negative_log_likelihood + float(self.penalty.value(self.layout.linear(vector))) + extra

    def _advance(self, step: Step, *, is_last: bool = False) -> bool:
        """Backtrack along the step until the objective falls."""
        before, share = self.objective, 1.0
        noise = 1e-13 * (abs(before) + self.likelihood.total_weight)
        for attempt in range(1 if is_last else 60):
            trial = self.vector + share * step.direction
            trial = torch.where(step.direction == 0, trial, trial.maximum(self.lower))
            # A coefficient that the step takes to its bound or to zero must land there exactly.
            trial = torch.where((trial - self.lower).abs() <= 1e-13 * self.vector.abs(), self.lower, trial)
            trial = trial.masked_fill(trial.abs() <= 1e-14 * self.vector.abs(), 0.0)
            linear = self.layout.linear(trial)
            # The full step is nearly always taken, so its derivatives are computed along with its value.
            expansion = self.likelihood.expand(linear) if attempt == 0 and not is_last else None
            value = self.likelihood.value(linear) if expansion is None else expansion.value
            if self._objective(value, trial) <= before - 1e-4 * share * step.descent + noise:
                expansion = (
                    self.expansion._replace(value=value) if is_last else expansion or self.likelihood.expand(linear)
                )
                if math.isfinite(expansion.value):
                    self.vector, self.expansion = trial, expansion
                    return True
            share /= 2 if attempt < 6 else 8
            if share * step.descent < noise:
                break
        return False

    def _reach(self, direction: Tensor) -> float:
        """A bound on how far a step moves h, leaving out changes between baselines that cancel."""
        # No entry of a standardised column exceeds the root of the number of rows.
        others = direction[self.layout.baseline.stop :].abs() * self.likelihood.count**0.5
        if direction.abs().max() <= 1e-4 and not (others > 1e-2).any():
            return 0.0
        return max(movements(self.likelihood, self.vector, direction).values())

    def _is_at_kink(self, step: Step) -> bool:
        """At a kink the gradient does not vanish, and a step that the data's noise dwarfs has to do."""
        return self.layout.latent.kink_information > 0 and step.descent < 0.5

    def _has_stalled(self, objectives: list[float], step: Step) -> bool:
        """Whether only the baselines creep on, in directions that their rows hardly reach."""
        if len(objectives) <= 20 or objectives[-21] - objectives[-1] > 1e-3:
            return False
        if self._is_at_kink(step):
            return True
        return bool(((step.direction * self.likelihood.reach)[self.layout.baseline.stop :].abs() < 1e-3).all())


def movements(likelihood: Likelihood, vector: Tensor, direction: Tensor) -> dict[str, float]:
    """For each term, the most that a step of one of its coefficients changes its value in any row."""
    layout = likelihood.layout
    change = layout.linear(vector + direction) - layout.linear(vector)
    moved, by_coefficient = dict.fromkeys(layout.terms, 0.0), change.abs() * likelihood.reach
    for label, where in layout.terms.items():
        if label != "baseline" and where.start < where.stop:
            moved[label] = float(by_coefficient[where].max())
    for piece in likelihood.pieces:
        baselines = layout.baselines(change)
        baselines = baselines if piece.design.mixture is None else piece.design.mixture @ baselines
        rise = 0.0 if piece.width is None or piece.kind == EXACT else (piece.width * baselines).sum(1).abs().max()
        moved["baseline"] = max(moved["baseline"], float((piece.position * baselines).sum(1).abs().max()), float(rise))
    return moved


def pulled_back(layout: Layout, expansion: Expansion, vector: Tensor, *, exact: bool) -> Expansion:
    """From linear coordinates to the raw values of a user's basis; not `exact`, without the map's own bend."""
    if not layout.coordinates.is_raw:
        return expansion
    own, constrain, raw = layout.baseline, layout.basis.constrain, layout.baselines(vector)
    value, gradient, information = expansion
    slopes = torch.block_diag(*jacobian(constrain, raw))
    head, cross, pulled = information.head.clone(), information.cross.clone(), gradient.clone()
    head[own] = slopes.T @ head[own]
    head[:, own] = head[:, own] @ slopes
    cross[:, own] = cross[:, own] @ slopes
    pulled[own] = gradient[own] @ slopes
    if exact:
        hessians = [
            torch.autograd.functional.hessian(lambda one, pull=pull: constrain(one) @ pull, row)
            for row, pull in zip(raw, layout.baselines(gradient), strict=True)
        ]
        # Taken as upward, the bend keeps a step from leaving for a region where constrain is flat.
        values, vectors = torch.linalg.eigh(torch.block_diag(*hessians))
        head[own, own] += vectors * values.abs() @ vectors.T
    return Expansion(value, pulled, BlockMatrix(head, cross, information.tail))
