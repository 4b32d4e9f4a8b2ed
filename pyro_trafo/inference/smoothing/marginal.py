"""Laplace's approximation to the marginal likelihood, as a function of the penalties' log weights.

The criterion is that of Wood, Pya and Säfken (2016, Journal of the American Statistical Association 111).
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...design.penalties import Penalty, Quadratic
from ..hessian.bordered import Information
from ..hessian.derivatives import Likelihood
from .degrees_of_freedom import lost_degrees, penalised_factor
from .saturation import Saturation

#: The criterion where the penalised Hessian is not definite.
INDEFINITE = 1e100
#: The step of the finite differences in log weights.
_DIFFERENCE_STEP = 1e-4
#: That in the coefficients, in standard errors. The log-determinant is nearly linear over it, and a shorter step
#: magnifies its rounding errors until the order of the rows shows in the fit.
_COEFFICIENT_STEP = 1e-2


@dataclass
class Marginal:
    """Twice the negative log marginal likelihood, up to a constant, for a quadratic expansion of the likelihood."""

    information: Information
    #: The optimum under the current weights, and the gradient of the penalties there.
    mode: Tensor
    penalty_gradient: Tensor
    #: The penalties, of which those in `ranges` have their weights replaced.
    penalty: Penalty
    ranges: dict[int, Tensor | None]
    #: The coefficients that are integrated out, and those of them that follow a change of the weights.
    kept: Tensor
    moving: Tensor
    #: The gradient of the penalised Hessian's log-determinant in the coefficients.
    determinant_gradient: Tensor
    saturation: Saturation | None

    def penalty_at(self, log_weights: np.ndarray) -> Penalty:
        parts = torch.tensor(log_weights).exp().split([self.penalty.quadratics[j].count for j in self.ranges])
        return with_weights(self.penalty, dict(zip(self.ranges, parts, strict=True)))

    def __call__(self, log_weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient."""
        trial = self.penalty_at(log_weights)
        factor = solver = penalised_factor(self.information, trial, self.kept)
        if not torch.equal(self.kept, self.moving):
            solver = penalised_factor(self.information, trial, self.moving)
        if factor is None or solver is None:
            return INDEFINITE, np.zeros_like(log_weights)
        gradient_change = trial.gradient(self.mode) - self.penalty_gradient
        shift = -solver.solve(gradient_change * self.moving)
        mode = self.mode + shift
        value = float(gradient_change @ mode + self.determinant_gradient @ shift) + factor.log_determinant()
        # A weight acts through the penalty at the mode, and through the log-determinant as the mode moves.
        # Both derivatives are products with one vector.
        adjusted_mode = mode - solver.solve(self.determinant_gradient * self.moving)
        lost, slopes = lost_degrees(factor, trial, self.kept), []
        for j, penalised in self.ranges.items():
            quadratic, weights = trial.quadratics[j], trial.weights[j]
            own = mode[quadratic.where]
            sizes = (own if quadratic.matrices is None else quadratic.matrices @ own) @ adjusted_mode[quadratic.where]
            log_determinant, ranks = _prior_terms(penalised, weights, len(own))
            value -= log_determinant
            slopes.append(weights * sizes + lost[j] - ranks)
        cost, cost_gradient = self._saturation_cost(trial, lost)
        return value + cost, (torch.cat(slopes) + cost_gradient).numpy()

    def _saturation_cost(self, trial: Penalty, lost: list[Tensor]) -> tuple[float, Tensor | float]:
        if self.saturation is None:
            return 0.0, 0.0
        # The lost degrees of freedom are the gradient of the log-determinant in the log weights. Its Hessian is
        # symmetric, so one difference, in all weights at once, gives the derivative of their sum in each.
        raised = {j: trial.weights[j] * math.exp(_DIFFERENCE_STEP) for j in self.saturation.penalties}
        stronger = with_weights(trial, raised)
        if (factor := penalised_factor(self.information, stronger, self.kept)) is None:
            return 0.0, 0.0
        more_lost, (cost, slope) = lost_degrees(factor, stronger, self.kept), self.saturation.cost(lost)
        return cost, torch.cat([lost[j] - more_lost[j] for j in self.ranges]) * (slope / _DIFFERENCE_STEP)


def with_weights(penalty: Penalty, weights: dict[int, Tensor]) -> Penalty:
    return dataclasses.replace(penalty, weights=[weights.get(j, own) for j, own in enumerate(penalty.weights)])


def log_determinant_gradient(
    likelihood: Likelihood,
    information: Information,
    linear: Tensor,
    penalty: Penalty,
    chosen: list[int],
    kept: Tensor,
    moving: Tensor,
    saturation: Saturation | None,
) -> Tensor:
    """The gradient of the log-determinant in the directions in which the `chosen` penalties move the mode.

    Finite differences spare the third derivatives of the likelihood. `saturation` adds the gradient of its prior.
    """
    factor, solver = (penalised_factor(information, penalty, subset) for subset in (kept, moving))
    if factor is None or solver is None:
        return torch.zeros_like(linear)
    gradients, directions, slopes = [], [], []
    for j in chosen:
        for weights in torch.diag(penalty.weights[j]):
            penalty_gradient = Penalty([penalty.quadratics[j]], [weights], None, 1.0).gradient(linear) * moving
            direction = solver.solve(penalty_gradient)
            if (length := float(penalty_gradient @ direction) ** 0.5) < 1e-3:
                continue
            perturbed = likelihood.expand(linear + _COEFFICIENT_STEP * direction / length)
            if math.isfinite(perturbed.value) and (there := penalised_factor(perturbed.information, penalty, kept)):
                gradients.append(penalty_gradient / length)
                directions.append(direction / length)
                slopes.append((there.log_determinant() - factor.log_determinant()) / _COEFFICIENT_STEP)
    if not slopes:
        return torch.zeros_like(linear)
    derivatives = linear.new_tensor(slopes)
    if saturation is not None:
        derivatives += torch.stack(directions) @ saturation.scale_prior_gradient(information, linear)
    overlaps = torch.stack(gradients) @ torch.stack(directions).T
    return derivatives @ torch.linalg.pinv(overlaps, rtol=1e-4) @ torch.stack(gradients)


def on_range(quadratic: Quadratic) -> Tensor | None:
    """The matrices on the space that they penalise together; their diagonals if they have nothing else."""
    matrices = quadratic.matrices
    if matrices is None:
        return None
    if not matrices.triu(1).any():
        diagonals = matrices.diagonal(0, 1, 2)
        return diagonals[:, diagonals.sum(0) > 0]
    total = (matrices / matrices.abs().amax((1, 2), keepdim=True)).sum(0)
    scale = total.diagonal().clamp(min=1e-300).rsqrt() * (total.diagonal() > 0)
    values, vectors = torch.linalg.eigh(total * scale * scale[:, None])
    span = scale[:, None] * vectors[:, values > 1e-12 * values[-1]]
    return span.T @ matrices @ span


def _prior_terms(on_range: Tensor | None, weights: Tensor, size: int) -> tuple[float, Tensor]:
    """The log pseudo-determinant of the penalty, and its derivatives in the log weights."""
    if on_range is None or len(weights) == 1:
        rank = size if on_range is None else on_range.shape[-1]
        return rank * float(weights.log()), torch.full_like(weights, rank)
    if on_range.dim() == 2:
        total = weights @ on_range
        return float(total.log().sum()), weights * (on_range / total).sum(1)
    values, vectors = torch.linalg.eigh(torch.tensordot(weights, on_range, 1))
    values = values.clamp(min=1e-15 * float(values[-1]))
    return float(values.log().sum()), weights * (on_range * (vectors / values @ vectors.T)).sum((1, 2))
