"""The weights of the quadratic penalties: fixed, set by degrees of freedom, or by the marginal likelihood.

Each round maximises the marginal likelihood for the quadratic expansion of the likelihood, and Newton's
method then brings the expansion up to date. That the information itself moves with the mode enters as a
linear term, the drift.
"""

import math

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ...design.layout import Layout
from ...design.penalties import Penalty
from ..hessian.block_matrix import BlockMatrix
from ..hessian.derivatives import Likelihood
from .degrees_of_freedom import log_weight_range, lost_degrees, penalised_factor, weights_for_df
from .marginal import Marginal, log_determinant_gradient, on_range, with_weights

#: The most that a log weight moves in one round: the expansion holds near the current weights only.
_STRIDE = 6.0
_MAX_ROUNDS = 60
#: The drift jumps where a bound switches, so measuring it ever again could go round in a circle.
_MAX_GRADIENT_UPDATES = 4


def fixed_penalty(layout: Layout, total_weight: float, weights: list[Tensor] | None = None) -> Penalty:
    """The user's fixed weights, and the given ones (or one) for the rest."""
    quadratics = layout.quadratics
    weights = weights or [torch.ones(quadratic.count, dtype=torch.float64) for quadratic in quadratics]
    weights = [
        w if q.rate is None else torch.full_like(w, q.rate * total_weight)
        for q, w in zip(quadratics, weights, strict=True)
    ]
    return Penalty(quadratics, weights, layout.sparse, total_weight)


class Smoother:
    """Updates the weights that the user left open, from the likelihood's information."""

    def __init__(self, likelihood: Likelihood, penalty: Penalty, information: BlockMatrix, identified: Tensor) -> None:
        self.likelihood, self.identified = likelihood, identified
        self.automatic = [j for j, q in enumerate(penalty.quadratics) if q.rate is None and q.df is None]
        self.log_ranges = [log_weight_range(quadratic, information) for quadratic in penalty.quadratics]
        self.ranges = {j: on_range(penalty.quadratics[j]) for j in self.automatic}
        self.determinant_gradient = torch.zeros(len(identified), dtype=torch.float64)
        #: The change of degrees of freedom since the drift was measured.
        self.change_since_gradient = math.inf
        self.rounds, self.gradient_updates, self.change = 0, 0, math.inf
        self.strides = np.full(sum(penalty.quadratics[j].count for j in self.automatic), _STRIDE)
        self.last_move = np.zeros_like(self.strides)

    @property
    def is_spent(self) -> bool:
        """Whether the weights stay as they are: a search that only creeps would keep the mode from settling."""
        return self.rounds >= _MAX_ROUNDS or (self.rounds >= 10 and self.change < 2e-3 and not self._needs_gradient)

    @property
    def _needs_gradient(self) -> bool:
        return (
            bool(self.automatic) and self.change_since_gradient > 0.02 and self.gradient_updates < _MAX_GRADIENT_UPDATES
        )

    def initial(self, penalty: Penalty, information: BlockMatrix) -> Penalty:
        weights = {j: self.log_ranges[j][1].exp() for j in self.automatic}
        return self._with_df(with_weights(penalty, weights), information)

    def updated(
        self, penalty: Penalty, information: BlockMatrix, mode: Tensor, pinned: Tensor
    ) -> tuple[Penalty, float]:
        """New weights, given the `mode` under the old ones, and the largest change of degrees of freedom."""
        self.rounds += 1
        new, kept = self._with_df(penalty, information), self.identified
        if (before := _losses(information, penalty, kept)) is None:
            kept = kept & ~pinned
            before = _losses(information, penalty, kept)
        if before is None:
            return new, math.inf if self.automatic else 0.0
        if self.automatic:
            # Bounds matter to the search only where a penalty presses on them.
            presses = any(pinned[penalty.quadratics[j].where].any() for j in self.automatic)
            moving = kept & ~pinned if presses else kept
            new = self._best(
                Marginal(
                    information, mode, penalty.gradient(mode), new, self.ranges, kept, moving, self.determinant_gradient
                )
            )
        if (after := _losses(information, new, kept)) is None:
            return penalty, math.inf
        self.change = float((after - before).abs().max())
        self.change_since_gradient += self.change
        return new, self.change

    def renews_gradient(self, penalty: Penalty, information: BlockMatrix, linear: Tensor, pinned: Tensor) -> bool:
        """Measure the drift if the weights have moved since the last time, and say whether they have."""
        if not self._needs_gradient:
            return False
        kept, moving = self.identified, self.identified & ~pinned
        self.determinant_gradient = log_determinant_gradient(
            self.likelihood, information, linear, penalty, self.automatic, kept, moving
        )
        self.gradient_updates += 1
        self.change_since_gradient, self.last_move = 0.0, np.zeros_like(self.strides)
        return True

    def _with_df(self, penalty: Penalty, information: BlockMatrix) -> Penalty:
        weights = {
            j: weights_for_df(self.likelihood.layout, quadratic, information, self.log_ranges[j])
            for j, quadratic in enumerate(penalty.quadratics)
            if quadratic.df is not None
        }
        return with_weights(penalty, weights)

    def _best(self, marginal: Marginal) -> Penalty:
        current = torch.cat([marginal.penalty.weights[j] for j in self.automatic]).log().numpy()
        lowest, _, highest = torch.cat([self.log_ranges[j] for j in self.automatic], 1).numpy()
        bounds = np.column_stack([current - self.strides, current + self.strides]).clip(
            lowest[:, None], highest[:, None]
        )
        options = {"maxiter": 60, "gtol": 1e-4, "ftol": 1e-12}
        best = minimize(marginal, current, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        self._adapt_strides(best - current)
        return marginal.penalty_at(best)

    def _adapt_strides(self, move: np.ndarray) -> None:
        """Bounds that switch on and off can make a weight go back and forth; shorter strides then settle it."""
        turns_back = move * self.last_move < -0.5 * self.last_move**2
        presses_on = (move * self.last_move > 0) & (np.abs(move) > 0.99 * self.strides)
        shorter, longer = np.maximum(np.abs(move) / 3, 1e-4), np.minimum(1.5 * self.strides, _STRIDE)
        self.strides = np.select([turns_back & (np.abs(move) > 1e-3), presses_on], [shorter, longer], self.strides)
        self.last_move = move


def _losses(information: BlockMatrix, penalty: Penalty, kept: Tensor) -> Tensor | None:
    """The degrees of freedom that each penalty takes away; None if the information is not definite."""
    factor = penalised_factor(information, penalty, kept)
    return None if factor is None else torch.stack([own.sum() for own in lost_degrees(factor, penalty, kept)])
