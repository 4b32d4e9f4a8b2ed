"""The weights of the quadratic penalties: fixed, set by degrees of freedom, or by the marginal likelihood.

Each round maximises the marginal likelihood for the quadratic expansion of the likelihood, and Newton's
method then brings the expansion up to date. This alternation is Gu's performance iteration (1992, Journal of
Computational and Graphical Statistics 1). It ignores that the Hessian changes as the mode moves, so a linear term
is added for that: the gradient of the Hessian's log-determinant. With it, the fixed point is the optimum of
Laplace's approximation.
"""

import math

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ...design.layout import Layout
from ...design.penalties import Penalty, Quadratic
from ..hessian.bordered import Information
from ..hessian.derivatives import Likelihood
from .degrees_of_freedom import log_weight_range, lost_degrees, penalised_factor, weights_for_df
from .marginal import INDEFINITE, Marginal, log_determinant_gradient, on_range, with_weights
from .saturation import Saturation

#: The most that a log weight moves in one round: the expansion holds near the current weights only.
_MAX_RADIUS = 6.0
_MAX_ROUNDS = 60
#: A smaller fall of a log weight is as good as none.
_LEAST_FALL = 1e-3
#: After so many rounds, a change of the degrees of freedom below this ends the search.
_PATIENT_ROUNDS, _NEGLIGIBLE_CHANGE = 10, 2e-3
#: The log-determinant's gradient is computed again once the degrees of freedom have changed by this much.
_STALE_GRADIENT_CHANGE = 0.02
#: That gradient jumps where a bound becomes active, so updates without a limit could cycle.
_MAX_GRADIENT_UPDATES = 4


def fixed_penalty(layout: Layout, total_weight: float, weights: list[Tensor] | None = None) -> Penalty:
    """The user's fixed weights, and the given ones (or one) for the rest."""
    quadratics = layout.quadratics
    weights = weights or [torch.ones(quadratic.count, dtype=torch.float64) for quadratic in quadratics]
    weights = [
        w if q.rate is None else torch.full_like(w, q.rate * (1.0 if q.is_absolute else total_weight))
        for q, w in zip(quadratics, weights, strict=True)
    ]
    return Penalty(quadratics, weights, layout.sparse, total_weight)


class Smoother:
    """Updates the weights that the user left open, from the likelihood's information."""

    def __init__(self, likelihood: Likelihood, penalty: Penalty, information: Information, identified: Tensor) -> None:
        self.likelihood, self.identified = likelihood, identified
        self.automatic = [j for j, q in enumerate(penalty.quadratics) if q.rate is None and q.df is None]
        self.log_ranges = [log_weight_range(quadratic, information) for quadratic in penalty.quadratics]
        self.ranges = {j: on_range(penalty.quadratics[j]) for j in self.automatic}
        self.saturation = Saturation.of(likelihood, penalty, identified) if self.automatic else None
        self.determinant_gradient = torch.zeros(len(identified), dtype=torch.float64)
        #: The change of degrees of freedom since `determinant_gradient` was computed.
        self.change_since_gradient = math.inf
        self.rounds, self.gradient_updates, self.change = 0, 0, math.inf
        #: For each automatic weight, the number of the free parameter that sets it.
        self.parameters = _parameter_numbers([penalty.quadratics[j] for j in self.automatic])
        self.radii = np.full(len(set(self.parameters)), _MAX_RADIUS)
        self.last_move = np.zeros_like(self.radii)

    @property
    def is_finished(self) -> bool:
        """Whether the weights stay as they are: endless tiny updates would keep the mode from converging."""
        is_slow = self.rounds >= _PATIENT_ROUNDS and self.change < _NEGLIGIBLE_CHANGE
        return self.rounds >= _MAX_ROUNDS or (is_slow and not self._needs_gradient)

    @property
    def _needs_gradient(self) -> bool:
        if self.saturation is not None and self.saturation.is_wide:
            # With so few rows the gradient is mostly noise, and following it can end in an interpolating fit.
            return False
        is_stale = self.change_since_gradient > _STALE_GRADIENT_CHANGE
        return bool(self.automatic) and is_stale and self.gradient_updates < _MAX_GRADIENT_UPDATES

    def initial(self, penalty: Penalty, information: Information) -> Penalty:
        if self.automatic:
            middles = self._pooled(torch.cat([self.log_ranges[j][1] for j in self.automatic]).numpy())
            counts = [penalty.quadratics[j].count for j in self.automatic]
            weights = torch.from_numpy(middles[self.parameters]).exp().split(counts)
            penalty = with_weights(penalty, dict(zip(self.automatic, weights, strict=True)))
        return self._with_df(penalty, information)

    def updated(
        self, penalty: Penalty, information: Information, mode: Tensor, on_bound: Tensor
    ) -> tuple[Penalty, float]:
        """New weights, given the `mode` under the old ones, and the largest change of degrees of freedom."""
        self.rounds += 1
        new, kept = self._with_df(penalty, information), self.identified
        if (before := _losses(information, penalty, kept)) is None:
            kept = kept & ~on_bound
            before = _losses(information, penalty, kept)
        if before is None:
            return new, math.inf if self.automatic else 0.0
        if self.automatic:
            # Bounds matter to the search only where they hold penalised coefficients.
            bounds_matter = any(on_bound[penalty.quadratics[j].where].any() for j in self.automatic)
            moving = kept & ~on_bound if bounds_matter else kept
            new = self._best(
                Marginal(
                    information,
                    mode,
                    penalty.gradient(mode),
                    new,
                    self.ranges,
                    kept,
                    moving,
                    self.determinant_gradient,
                    self.saturation,
                )
            )
        if (after := _losses(information, new, kept)) is None:
            return penalty, math.inf
        self.change = float((after - before).abs().max())
        self.change_since_gradient += self.change
        return new, self.change

    def renews_gradient(self, penalty: Penalty, information: Information, linear: Tensor, on_bound: Tensor) -> bool:
        """Compute the log-determinant's gradient again if it is out of date, and say whether it was."""
        if not self._needs_gradient:
            return False
        kept, moving = self.identified, self.identified & ~on_bound
        self.determinant_gradient = log_determinant_gradient(
            self.likelihood, information, linear, penalty, self.automatic, kept, moving, self.saturation
        )
        self.gradient_updates += 1
        self.change_since_gradient, self.last_move = 0.0, np.zeros_like(self.radii)
        return True

    def _with_df(self, penalty: Penalty, information: Information) -> Penalty:
        weights = {
            j: weights_for_df(self.likelihood.layout, quadratic, information, self.log_ranges[j])
            for j, quadratic in enumerate(penalty.quadratics)
            if quadratic.df is not None
        }
        return with_weights(penalty, weights)

    def _best(self, marginal: Marginal) -> Penalty:
        values: list[float] = []

        def criterion(free: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = marginal(free[self.parameters])
            values.append(value)
            return value, np.bincount(self.parameters, gradient)

        current = self._pooled(torch.cat([marginal.penalty.weights[j] for j in self.automatic]).log().numpy())
        lowest, _, highest = map(self._pooled, torch.cat([self.log_ranges[j] for j in self.automatic], 1).numpy())
        bounds = np.column_stack([current - self.radii, current + self.radii]).clip(lowest[:, None], highest[:, None])
        options = {"maxiter": 60, "gtol": 1e-4, "ftol": 1e-12}
        best = minimize(criterion, current, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        if INDEFINITE in values:
            # The line search gives up at such a point, which would pass for convergence.
            bounds[:, 0] = self._safely_definite(marginal, current, bounds[:, 0])
            best = minimize(criterion, current, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        self._adapt_radii(best - current)
        return marginal.penalty_at(best[self.parameters])

    def _safely_definite(self, marginal: Marginal, current: np.ndarray, lowest: np.ndarray) -> np.ndarray:
        """Raise the `lowest` log weights until the Hessian is definite there, with a margin.

        Under a scale the likelihood is not concave, so its expansion needs some of the present penalty. The
        log-determinant falls without bound near the edge, and the margin keeps the search away from there.
        """
        fall = np.maximum(current - lowest, 0)
        while fall.max() > _LEAST_FALL and marginal((current - 2 * fall)[self.parameters])[0] == INDEFINITE:
            fall /= 2
        return np.maximum(current - fall, lowest)

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        """From a value for each automatic weight to their mean for each free parameter."""
        return np.bincount(self.parameters, values) / np.bincount(self.parameters)

    def _adapt_radii(self, move: np.ndarray) -> None:
        """A trust region for each log weight: it shrinks when bounds that switch on and off make the weight cycle."""
        turns_back = move * self.last_move < -0.5 * self.last_move**2
        goes_on = (move * self.last_move > 0) & (np.abs(move) > 0.99 * self.radii)
        shorter, longer = np.maximum(np.abs(move) / 3, 1e-4), np.minimum(1.5 * self.radii, _MAX_RADIUS)
        self.radii = np.select([turns_back & (np.abs(move) > 1e-3), goes_on], [shorter, longer], self.radii)
        self.last_move = move


def _parameter_numbers(quadratics: list[Quadratic]) -> np.ndarray:
    """A number for each of their weights, which linked penalties have in common."""
    numbers: dict[tuple[int | str, int], int] = {}
    keys = [(j if q.link is None else q.link, matrix) for j, q in enumerate(quadratics) for matrix in range(q.count)]
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)


def _losses(information: Information, penalty: Penalty, kept: Tensor) -> Tensor | None:
    """The degrees of freedom that each penalty takes away; None if the information is not definite."""
    factor = penalised_factor(information, penalty, kept)
    return None if factor is None else torch.stack([own.sum() for own in lost_degrees(factor, penalty, kept)])
