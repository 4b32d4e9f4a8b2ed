"""Profile limits for the precision of a random effect.

The marginal likelihood that chose the precision is a quadratic expansion around the estimate. That serves for levels
with many rows. For smaller ones the effect is integrated out by quadrature, and all other coefficients are fitted anew
at each precision.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, minimize
from scipy.special import chdtri
from torch import Tensor

from ...design.penalties import Penalty
from ...design.tabulated import Observations
from ..hessian.bordered import Information
from ..hessian.derivatives import Likelihood
from ..hessian.partitioned import likelihood_of
from ..smoothing.degrees_of_freedom import DAMPING, log_weight_range, penalised_factor
from ..smoothing.marginal import Marginal, log_determinant_gradient, on_range
from ..smoothing.saturation import Saturation
from .local_model import LocalModel
from .quadrature import integrated

#: Limits are found to this much of a log weight, which is half as much of a standard deviation.
_TOLERANCE = 1e-4
#: With so many rows to a level, and so many in all, quadrature takes long and changes next to nothing.
_LARGE_LEVEL, _MANY_ROWS = 200, 10_000
#: A refit ends once a step would gain less than this in twice the log-likelihood, and fails after so many steps.
_GAIN_TOLERANCE, _MOST_STEPS = 2e-3, 40
#: A step that has been halved so often without a gain is lost in the error of the quadrature.
_HALVINGS = 6
#: The profile is interpolated between points that start this many standard errors apart, and then spread out.
_FIRST_STEP, _STEP_GROWTH = 1.2, 1.3


class _RefitError(Exception):
    """The other coefficients have no optimum at some precision."""


def weight_limits(model: LocalModel, wanted: list[int], level: float) -> list[tuple[float, float]]:
    """The limits of each `wanted` penalty's one weight, with the other wanted ones profiled out."""
    expanded, rise, limits = _ExpandedProfile(model, wanted), float(chdtri(1, 1 - level)), []
    for place, j in enumerate(wanted):
        if _suits_quadrature(model, model.penalty.quadratics[j].where):
            try:
                limits.append(
                    _RefittedProfile(model, j, wanted, functools.partial(expanded.penalty, place)).limits(rise)
                )
                continue
            except (_RefitError, FloatingPointError):
                pass
        limits.append((expanded.limit(place, 0, rise), expanded.limit(place, 1, rise)))
    return limits


def _suits_quadrature(model: LocalModel, where: slice) -> bool:
    layout, rows = model.layout, model.rows
    is_smooth = not (layout.coordinates.is_raw or layout.latent.kink_information)
    is_indexed = where in layout.shift.indexed + layout.slots("scaling").indexed
    if not (is_smooth and isinstance(rows, Observations) and is_indexed and model.kept[where].all()):
        return False
    return len(rows) < max(_MANY_ROWS, _LARGE_LEVEL * (where.stop - where.start))


class _ExpandedProfile:
    """From Laplace's approximation, with the likelihood taken as quadratic."""

    def __init__(self, model: LocalModel, wanted: list[int]) -> None:
        self.model, self.wanted, penalty = model, wanted, model.penalty
        self.chosen = torch.cat([penalty.weights[j] for j in wanted]).log().numpy()
        ranges = [log_weight_range(penalty.quadratics[j], model.expansion.information) for j in wanted]
        lowest, _, highest = torch.cat(ranges, 1).numpy()
        self.bounds = np.column_stack([np.minimum(lowest, self.chosen), np.maximum(highest, self.chosen)])

    @functools.cached_property
    def marginal(self) -> Marginal:
        model, wanted = self.model, self.wanted
        penalty, information, linear = model.penalty, model.expansion.information, model.linear
        likelihood, moving = likelihood_of(model.layout, model.rows), model.kept & (model.vector > model.layout.lower)
        saturation = Saturation.of(likelihood, penalty, model.kept)
        gradient = log_determinant_gradient(
            likelihood, information, linear, penalty, wanted, model.kept, moving, saturation
        )
        ranges = {j: on_range(penalty.quadratics[j]) for j in wanted}
        return Marginal(
            information, linear, penalty.gradient(linear), penalty, ranges, model.kept, moving, gradient, saturation
        )

    def _best(self, place: int, log_weight: float) -> np.ndarray:
        """The best log weights, given one of them."""
        start, bounds = self.chosen.copy(), self.bounds.copy()
        start[place] = bounds[place] = log_weight
        return (
            start if len(start) == 1 else minimize(self.marginal, start, jac=True, method="L-BFGS-B", bounds=bounds).x
        )

    def penalty(self, place: int, weight: float) -> Penalty:
        """With one weight given, and the other wanted ones at their best."""
        weights = list(self.model.penalty.weights)
        for j, own in zip(self.wanted, self._best(place, math.log(weight)), strict=True):
            weights[j] = weights[j].new_tensor([math.exp(own)])
        return replace(self.model.penalty, weights=weights, sparse=None)

    def limit(self, place: int, side: int, rise: float) -> float:
        ceiling = self.marginal(self.chosen)[0] + rise

        def excess(log_weight: float) -> float:
            return self.marginal(self._best(place, log_weight))[0] - ceiling

        # The criterion is an expansion around the estimate, so the search goes outwards from there.
        inside, end, step = self.chosen[place], self.bounds[place, side], 0.5 if side else -0.5
        while inside != end:
            outside = float(np.clip(inside + step, *self.bounds[place]))
            if excess(outside) > 0:
                return math.exp(brentq(excess, inside, outside, xtol=_TOLERANCE))
            inside, step = outside, 1.5 * step
        return math.inf if side else 0.0


class _RefittedProfile:
    """Twice the negative restricted log-likelihood of one random effect.

    It is a function of `log(1 + variance * information)`, for a level's typical information. On that scale it is
    nearly a parabola, and a variance of zero is an ordinary point.
    """

    def __init__(self, model: LocalModel, j: int, wanted: list[int], penalty_at: Callable[[float], Penalty]) -> None:
        assert isinstance(model.rows, Observations)
        self.model, self.penalty_at, self.likelihood = model, penalty_at, Likelihood(model.layout, model.rows)
        self.where, self.others = model.penalty.quadratics[j].where, [other for other in wanted if other != j]
        self.weight = float(model.penalty.weights[j])
        levels = model.expansion.information.diagonal()[self.where].clamp(min=1e-100)
        self.information = float(levels.square().sum() / levels.sum())
        reliabilities = levels / (levels + self.weight)
        #: Roughly the standard error of the position.
        self.error = math.sqrt(2) * float(reliabilities.norm() / reliabilities.sum())
        lowest, _, highest = log_weight_range(model.penalty.quadratics[j], model.expansion.information).exp()
        self.ends = self._position(float(highest)), self._position(float(lowest))
        #: By position: the criterion, and the coefficients that attain it.
        self.points: dict[float, tuple[float, Tensor]] = {}

    def _position(self, weight: float) -> float:
        return math.log1p(self.information / weight)

    def _weight(self, position: float) -> float:
        return self.information / math.expm1(position)

    def limits(self, rise: float) -> tuple[float, float]:
        """Of the weight. They include the fit's own, which Laplace's approximation may have put beyond them."""
        start = float(np.clip(self._position(self.weight), *self.ends))
        for end in self.ends:
            position, step = start, math.copysign(_FIRST_STEP * self.error, end - start)
            while self._value(position) < min(own[0] for own in self.points.values()) + rise and position != end:
                # A point right beside the end would let rounding errors bend the interpolation.
                position = end if abs(end - position) < 1.3 * abs(step) else position + step
                step *= _STEP_GROWTH
        low, high = self._crossings(rise)
        upper = math.inf if low == self.ends[0] else self._weight(low)
        return min(0.0 if high == self.ends[1] else self._weight(high), self.weight), max(upper, self.weight)

    def _crossings(self, rise: float) -> tuple[float, float]:
        """The first and the last position at which the interpolated criterion is within `rise` of its minimum."""
        positions = sorted(self.points)
        curve = CubicSpline(positions, [self.points[own][0] for own in positions])
        ends = positions[0], positions[-1]
        ceiling = float(curve([*ends, *curve.derivative().roots(extrapolate=False)]).min()) + rise
        inside = [*curve.solve(ceiling, extrapolate=False), *(end for end in ends if curve(end) <= ceiling)]
        return float(min(inside)), float(max(inside))

    def _value(self, position: float) -> float:
        if position not in self.points:
            nearest = min(self.points, key=lambda own: abs(own - position), default=None)
            start = self.model.linear if nearest is None else self.points[nearest][1]
            self.points[position] = self._refitted(self._weight(position), start)
        return self.points[position][0]

    def _refitted(self, weight: float, linear: Tensor) -> tuple[float, Tensor]:
        """Newton's method. The information at the levels' modes is close enough to that of the integral to steer by."""
        penalty, lower = self.penalty_at(weight), self.model.layout.lower
        is_other = ~self.model.layout.mask([self.where])

        def objective(linear: Tensor) -> tuple[float, Tensor, Tensor]:
            value, gradient, linear = integrated(self.likelihood, linear, self.where, weight)
            return (
                value + float(penalty.value(linear * is_other)),
                gradient + penalty.gradient(linear * is_other),
                linear,
            )

        value, gradient, linear = objective(linear)
        for _ in range(_MOST_STEPS):
            expansion = self.likelihood.expand(linear)
            if not math.isfinite(value + expansion.value):
                break
            step = self._step(expansion.information, penalty, linear, gradient)
            gain = -float(gradient @ step)
            for halvings in range(_HALVINGS if gain > _GAIN_TOLERANCE else 0):
                if (trial := objective((linear + step / 2**halvings).maximum(lower)))[0] < value:
                    value, gradient, linear = trial
                    break
            else:
                # A last, small step is taken on trust.
                value, last = (value - gain / 2, linear + step) if gain <= _GAIN_TOLERANCE else (value, linear)
                return 2 * value + self._restriction(expansion.information, penalty, last), linear
        raise _RefitError

    def _step(self, information: Information, penalty: Penalty, linear: Tensor, gradient: Tensor) -> Tensor:
        """An increment of the baseline leaves its bound only if both the gradient and the step lead away from it."""
        on_bound = linear <= self.model.layout.lower + 1e-9
        free = self.model.kept & ~(on_bound & (gradient >= 0))
        penalised = information.plus_penalty(penalty)
        while True:
            # A scale makes the likelihood lose its concavity away from the optimum.
            factor, _ = penalised.restricted(free).damped_factor(DAMPING)
            step = -factor.solve(gradient * free)
            if not (is_blocked := on_bound & free & (step < 0)).any():
                return step
            free = free & ~is_blocked

    def _restriction(self, information: Information, penalty: Penalty, linear: Tensor) -> float:
        """What integrating out the other terms and the intercept adds, as REML does. It matters with few levels."""
        model, layout = self.model, self.model.layout
        is_increment = layout.lower.isfinite()
        if (factor := penalised_factor(information, penalty, model.kept & ~is_increment)) is None:
            raise _RefitError
        total = factor.log_determinant() - float(information.plus_penalty(penalty).diagonal()[self.where].log().sum())
        for j in self.others:
            where = penalty.quadratics[j].where
            total -= int(model.kept[where].sum()) * float(penalty.weights[j].log())
        # REML's prior is flat in the response's units, and these coefficients grow with the baseline's slope.
        penalised = [quadratic.where for quadratic in penalty.quadratics if quadratic.label != "baseline"]
        flat = model.kept & ~is_increment & ~layout.mask([*layout.nonlinear, *penalised])
        increments = model.linear * (is_increment & model.kept)
        weighted = increments * model.expansion.information.diagonal().clamp(min=0)
        if (slope := float(weighted @ linear)) > 0:
            total += 2 * int(flat.sum()) * math.log(slope)
        if not math.isfinite(total):
            raise _RefitError
        return total
