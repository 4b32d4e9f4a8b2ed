"""The weights of the quadratic penalties: fixed, set by degrees of freedom, or by the marginal likelihood.

The marginal likelihood is Laplace's approximation. Each round maximises it for the quadratic expansion
of the likelihood, and Newton's method then brings the expansion up to date. That the information itself
moves with the mode enters as a linear term, found by finite differences.
"""

import dataclasses
import math

import numpy as np
import torch
from scipy.optimize import brentq, minimize
from torch import Tensor

from ..design.penalties import Penalty, Quadratic
from ..design.structure import Structure
from .arrow import Arrow, Factor
from .derivatives import Likelihood

#: How far a log weight may lie beyond the point at which its penalty and the data are equally strong.
_REACH = 13.0
_NUDGE = 1e-4


def fixed_penalty(structure: Structure, total_weight: float, weights: list[Tensor] | None = None) -> Penalty:
    """The user's fixed weights, and the given ones (or one) for the rest."""
    quadratics = structure.quadratics
    weights = weights or [torch.ones(quadratic.count, dtype=torch.float64) for quadratic in quadratics]
    weights = [
        w if q.rate is None else torch.full_like(w, q.rate * total_weight)
        for q, w in zip(quadratics, weights, strict=True)
    ]
    return Penalty(quadratics, weights, structure.sparse, total_weight)


class Smoother:
    """Updates the weights that the user left open, from the likelihood's information."""

    def __init__(self, penalty: Penalty, information: Arrow, identified: Tensor) -> None:
        self.identified = identified
        self.automatic = [j for j, q in enumerate(penalty.quadratics) if q.rate is None and q.df is None]
        self.by_df = [j for j, q in enumerate(penalty.quadratics) if q.df is not None]
        self.balance = [_log_balance(quadratic, information) for quadratic in penalty.quadratics]
        self.ranges = {j: _on_range(penalty.quadratics[j]) for j in self.automatic}
        #: The gradient of the log-determinant in the coefficients, along the ways that the weights move them.
        self.drift = torch.zeros(len(identified), dtype=torch.float64)

    def measure_drift(
        self, penalty: Penalty, likelihood: Likelihood, information: Arrow, linear: Tensor, pinned: Tensor
    ) -> None:
        moving = self.identified & ~pinned
        factor, open_factor = (_factor(information, penalty, kept) for kept in (self.identified, moving))
        if factor is None or open_factor is None or not self.automatic:
            return
        pulls, directions, slopes = [], [], []
        for j in self.automatic:
            for weights in torch.diag(penalty.weights[j]):
                pull = Penalty([penalty.quadratics[j]], [weights], None, 1.0).gradient(linear) * moving
                direction = open_factor.solve(pull)
                if (length := float(pull @ direction) ** 0.5) < 1e-3:
                    continue
                nudged = likelihood.expand(linear + _NUDGE * direction / length)
                if math.isfinite(nudged.value) and (there := _factor(nudged.information, penalty, self.identified)):
                    pulls.append(pull / length)
                    directions.append(direction / length)
                    slopes.append((there.log_determinant() - factor.log_determinant()) / _NUDGE)
        self.drift = torch.zeros_like(self.drift)
        if slopes:
            overlaps = torch.stack(pulls) @ torch.stack(directions).T
            self.drift = linear.new_tensor(slopes) @ torch.linalg.pinv(overlaps, rtol=1e-4) @ torch.stack(pulls)

    def initial(self, penalty: Penalty, information: Arrow) -> Penalty:
        weights = {j: self.balance[j][1].exp() for j in self.automatic}
        return self._with_df(_with_weights(penalty, weights), information)

    def updated(self, penalty: Penalty, information: Arrow, mode: Tensor, pinned: Tensor) -> tuple[Penalty, float]:
        """New weights, given the `mode` under the old ones, and the largest change of degrees of freedom."""
        kept = self.identified
        if _factor(information, penalty, kept) is None:
            kept = kept & ~pinned
        new = self._with_df(penalty, information)
        before = _penalised_sizes(information, penalty, kept)
        if before is None:
            return new, math.inf if self.automatic else 0.0
        if self.automatic:
            new = self._best(new, penalty, information, mode, kept)
        after = _penalised_sizes(information, new, kept)
        return (penalty, math.inf) if after is None else (new, float((after - before).abs().max()))

    def _with_df(self, penalty: Penalty, information: Arrow) -> Penalty:
        weights = {j: _weights_for_df(penalty.quadratics[j], information, self.balance[j]) for j in self.by_df}
        return _with_weights(penalty, weights)

    def _best(self, penalty: Penalty, old: Penalty, information: Arrow, mode: Tensor, kept: Tensor) -> Penalty:
        counts = [penalty.quadratics[j].count for j in self.automatic]
        old_pull = old.gradient(mode)

        def at(log_weights: np.ndarray) -> Penalty:
            return _with_weights(
                penalty, dict(zip(self.automatic, torch.tensor(log_weights).exp().split(counts), strict=True))
            )

        def criterion(log_weights: np.ndarray) -> tuple[float, np.ndarray]:
            trial = at(log_weights)
            factor = _factor(information, trial, kept)
            if factor is None:
                return 1e100, np.zeros_like(log_weights)
            pull = trial.gradient(mode) - old_pull
            shift = -factor.solve(pull * kept)
            value = float(pull @ (mode + shift) + self.drift @ shift) + factor.log_determinant()
            # Twice the negative log marginal likelihood: its fit term and the drift share one gradient.
            lever = mode + shift - factor.solve(self.drift * kept)
            traces, slopes = _traces(factor, trial, kept), []
            for j in self.automatic:
                quadratic, weights, own = (
                    trial.quadratics[j],
                    trial.weights[j],
                    (mode + shift)[trial.quadratics[j].where],
                )
                sizes = (own if quadratic.matrices is None else quadratic.matrices @ own) @ lever[quadratic.where]
                log_determinant, prior_traces = _prior_terms(self.ranges[j], weights, len(own))
                value -= log_determinant
                slopes.append(weights * sizes + traces[j] - prior_traces)
            return value, torch.cat(slopes).numpy()

        current = torch.cat([penalty.weights[j] for j in self.automatic]).log().numpy()
        lowest, _, highest = torch.cat([self.balance[j] for j in self.automatic], 1).numpy()
        # The quadratic model holds near the current weights only.
        bounds = np.column_stack([np.maximum(lowest - _REACH, current - 6), np.minimum(highest + _REACH, current + 6)])
        options = {"maxiter": 60, "gtol": 1e-4, "ftol": 1e-12}
        return at(minimize(criterion, current, jac=True, method="L-BFGS-B", bounds=np.sort(bounds), options=options).x)


def _with_weights(penalty: Penalty, weights: dict[int, Tensor]) -> Penalty:
    return dataclasses.replace(penalty, weights=[weights.get(j, own) for j, own in enumerate(penalty.weights)])


def _factor(information: Arrow, penalty: Penalty, kept: Tensor) -> Factor | None:
    total = information.plus_penalty(penalty).plus_diagonal(1e-11 * information.damping_unit())
    return total.restricted(kept).factor()


def _traces(factor: Factor, penalty: Penalty, kept: Tensor) -> list[Tensor]:
    """For each weight, the degrees of freedom that its penalty takes away."""
    head = kept[: len(factor.lower)]
    inverse, diagonal = factor.inverse_head() * head * head[:, None], factor.inverse_diagonal() * kept
    return [
        weights
        * (diagonal[q.where].sum() if q.matrices is None else (q.matrices * inverse[q.where, q.where]).sum((1, 2)))
        for q, weights in zip(penalty.quadratics, penalty.weights, strict=True)
    ]


def _penalised_sizes(information: Arrow, penalty: Penalty, kept: Tensor) -> Tensor | None:
    factor = _factor(information, penalty, kept)
    return None if factor is None else torch.stack([own.sum() for own in _traces(factor, penalty, kept)])


def _log_balance(quadratic: Quadratic, information: Arrow) -> Tensor:
    """The lowest, mean and highest log weight `(3, m)` at which a coefficient's penalty equals its information."""
    data = information.diagonal()[quadratic.where].abs()
    data = data.clamp(min=1e-3 * float(data.mean()) + 1e-300)
    diagonals = torch.ones_like(data)[None] if quadratic.matrices is None else quadratic.matrices.diagonal(0, 1, 2)
    ratios = [(data / own)[own > 0].log() for own in diagonals]
    return torch.stack([torch.stack([ratio.min(), ratio.mean(), ratio.max()]) for ratio in ratios], 1)


def _on_range(quadratic: Quadratic) -> Tensor | None:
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


def _weights_for_df(quadratic: Quadratic, information: Arrow, balance: Tensor) -> Tensor:
    """The weights at which the term, alone on its own weighted design, has `df` degrees of freedom."""
    weights = balance[1].exp()
    if quadratic.matrices is None:
        data = information.diagonal()[quadratic.where].clamp(min=0)
        shares = data / (data + weights)
    else:
        values, vectors = torch.linalg.eigh(information.head[quadratic.where, quadratic.where])
        root = vectors * values.clamp(min=1e-13 * float(values.abs().max())).sqrt()
        both = root @ root.T + quadratic.matrix(weights)
        shares = torch.linalg.eigvalsh(root.T @ torch.linalg.solve(both, root)).clamp(0, 1)
        shares = shares.masked_fill(shares > 1 - 1e-10, 1.0)

    def excess(log_factor: float) -> float:
        return float((shares / (shares + math.exp(log_factor) * (1 - shares))).sum()) - float(quadratic.df or 0)

    lowest, highest = (float((balance[0] - balance[1]).min()) - _REACH, float((balance[2] - balance[1]).max()) + _REACH)
    if excess(lowest) <= 0 or excess(highest) >= 0:
        return weights * math.exp(lowest if excess(lowest) <= 0 else highest)
    return weights * math.exp(brentq(excess, lowest, highest))
