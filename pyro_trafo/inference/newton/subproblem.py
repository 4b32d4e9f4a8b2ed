"""One Newton step: the minimum of a quadratic under lower bounds, with lasso and group lasso terms.

Bounds alone make it a non-negative least squares problem (Lawson and Hanson 1974, Solving Least Squares Problems).
Sparse penalties call for coordinate descent (Friedman, Hastie and Tibshirani 2010, Journal of Statistical Software 33).
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq, nnls
from torch import Tensor

from ...design.penalties import Penalty
from ..hessian.block_matrix import ROUNDING_DAMPING
from ..hessian.bordered import AnyCholesky, BorderedMatrix
from ..hessian.derivatives import Expansion
from .active_set import BoundedQuadratic

#: Multiples of the diagonal that are always added to the Hessian. Bounded coefficients get more, because they may be
#: redundant, which leaves the Hessian singular among them.
_DAMPING, _DAMPING_IF_BOUNDED = 1e-14, 1e-11
#: Coordinate descent ends when no coefficient moves by this many of its conditional standard errors.
_SWEEP_TOLERANCE, _MAX_SWEEPS = 1e-9, 300


class Step(NamedTuple):
    direction: Tensor
    #: How much the objective falls along the whole step, to first order.
    descent: float


def newton_step(expansion: Expansion, vector: Tensor, lower: Tensor, held: Tensor, penalty: Penalty) -> Step:
    _, gradient, information = expansion
    if isinstance(information, BorderedMatrix) and information.block.points.cumulation.length > 1:
        held = held | _resting(vector <= lower, gradient.masked_fill(held, 0.0))
    least = torch.where(lower.isfinite(), _DAMPING_IF_BOUNDED, _DAMPING).double()
    factor, extra = information.restricted(~held).damped_factor(least)
    on_bound = (vector <= lower) & (gradient > 0) & ~held
    if extra > ROUNDING_DAMPING and on_bound.any():
        # The Hessian need only be positive definite in the directions that the active bounds leave open.
        held = held | on_bound
        factor, extra = information.restricted(~held).damped_factor(least)
    gradient, room = gradient.masked_fill(held, 0.0), (lower - vector).masked_fill(held, -torch.inf)
    direction = -factor.solve(gradient)

    def minimum(factor: AnyCholesky, gradient: Tensor) -> Tensor:
        """Under the bounds and the sparse penalties of the coefficients that the factor has not eliminated."""
        own = slice(factor.split, factor.split + len(factor.lower))
        if penalty.sparse is None and not room[own].isfinite().any():
            return -factor.solve(gradient)
        moved = penalty.without_first(factor.split)
        solved = _constrained(factor.lower, factor.reduced(gradient), vector[own], room[own], held[own], moved)
        return factor.completed(solved, -gradient)

    if penalty.sparse is not None or (direction < room).any():
        if isinstance(information, BorderedMatrix):
            free = information.restricted(~held)
            damped = free.plus_diagonal((least + 3 * extra) * free.damping_unit())
            direction = BoundedQuadratic(damped, gradient, room, minimum).minimum((vector <= lower) & ~held)
        else:
            direction = minimum(factor, gradient)
    change = penalty.sparse_value(vector + direction) - penalty.sparse_value(vector)
    return Step(direction, -float(gradient @ direction + change))


def _resting(on_bound: Tensor, gradient: Tensor) -> Tensor:
    """In each run of thresholds that coincide, all increments stay at zero but the one with the steepest gradient.

    Few steps of an interval-censored fit have probability, and so the system stays small (Wang 2008, Computational
    Statistics and Data Analysis 52).
    """
    if not (on_bound & (gradient < 0)).any():
        return on_bound
    run = (~on_bound).cumsum(0)
    steepest = gradient.new_zeros(int(run[-1]) + 1).scatter_reduce(0, run, gradient * on_bound, "amin")
    return on_bound & ((gradient >= 0) | (gradient > steepest[run]))


def _constrained(
    root: Tensor, gradient: Tensor, vector: Tensor, room: Tensor, held: Tensor, penalty: Penalty
) -> Tensor:
    """Eliminate the coefficients without a bound or a sparse penalty, and solve for the others."""
    rates, groups = torch.zeros_like(gradient), torch.full(gradient.shape, -1)
    if penalty.sparse is not None:
        rates[penalty.sparse.index] = penalty.sparse.rates * penalty.total_weight
        groups[penalty.sparse.index] = penalty.sparse.group
    is_constrained = (room.isfinite() | (rates > 0)) & ~held
    order = torch.argsort(is_constrained.int(), stable=True)
    split = int((~is_constrained).sum())
    constrained = order[split:]
    upper = torch.linalg.qr(root[order].T, mode="r")[1]
    whitened = torch.linalg.solve_triangular(upper.T, gradient[order, None], upper=False)[:, 0]
    arguments = upper[split:, split:].numpy(), whitened[split:].numpy(), room[constrained].numpy()
    if rates[constrained].any():
        solved = _SparseProblem(
            *arguments, vector[constrained].numpy(), rates[constrained].numpy(), groups[constrained].numpy()
        ).solve()
    else:
        solved = _bounded(*arguments)
    step = torch.empty_like(gradient)
    step[constrained] = torch.from_numpy(solved)
    right = -(whitened[:split] + upper[:split, split:] @ step[constrained])
    step[order[:split]] = torch.linalg.solve_triangular(upper[:split, :split], right[:, None], upper=True)[:, 0]
    return step


def _bounded(root: np.ndarray, whitened: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The s >= room that minimises |root s + whitened|."""
    if not len(room):
        return room
    norms = np.linalg.norm(root, axis=0)
    return room + nnls(root / norms, -(whitened + root @ room), maxiter=100 * len(room))[0] / norms


class _SparseProblem:
    """Minimise `|root (x - start) + whitened|^2 / 2 + sum_g |rates * x|_g` over `x >= start + room`.

    Coordinate descent finds which coefficients are zero, and Newton steps on the others finish the job.
    """

    def __init__(
        self,
        root: np.ndarray,
        whitened: np.ndarray,
        room: np.ndarray,
        start: np.ndarray,
        rates: np.ndarray,
        groups: np.ndarray,
    ) -> None:
        self.root, self.whitened, self.start, self.rates = root, whitened, start, rates
        self.hessian, self.lower = root.T @ root, start + room
        self.x, self.gradient = start.copy(), root.T @ whitened
        self.plain = np.flatnonzero(rates == 0)
        self.groups = [np.flatnonzero(groups == group) for group in np.unique(groups[rates > 0])]

    def solve(self) -> np.ndarray:
        weights = np.sqrt(self.hessian.diagonal())
        for sweep in range(_MAX_SWEEPS):
            before = self.x.copy()
            self._sweep()
            if np.abs((self.x - before) * weights).max() < _SWEEP_TOLERANCE:
                break
            if sweep % 3 == 2:
                self._polish()
        return self.x - self.start

    def _move(self, index: np.ndarray, values: np.ndarray) -> None:
        change = values - self.x[index]
        if change.any():
            self.gradient += change @ self.hessian[index]
            self.x[index] = values

    def _sweep(self) -> None:
        if len(self.plain):
            residual = self.root @ (self.x - self.start) + self.whitened
            step = _bounded(self.root[:, self.plain], residual, (self.lower - self.x)[self.plain])
            self._move(self.plain, self.x[self.plain] + step)
        for index in self.groups:
            rates = self.rates[index]
            if self.x[index].any() or np.linalg.norm(self.gradient[index] / rates) > 1:
                self._move(index, self._group_minimum(index, rates) / rates)

    def _group_minimum(self, index: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The best `rates * x` in one group, whose penalty is then its Euclidean norm."""
        hessian = self.hessian[np.ix_(index, index)] / np.outer(rates, rates)
        current, gradient, lower = self.x[index] * rates, self.gradient[index] / rates, self.lower[index] * rates
        if len(index) == 1 or np.isfinite(lower).any():
            # A proximal step, which is exact for a single coefficient.
            length = 1 / np.abs(hessian).sum(1).max()
            moved = np.maximum(current - length * gradient, lower)
            return moved * max(0.0, 1 - length / max(np.linalg.norm(moved), 1e-300))
        linear_term = hessian @ current - gradient
        if np.linalg.norm(linear_term) <= 1:
            return np.zeros(len(index))
        values, vectors = np.linalg.eigh(hessian)
        values, linear_term = values.clip(min=1e-15 * values[-1]), vectors.T @ linear_term
        longest = 2 * np.linalg.norm(linear_term) / values[0]
        length = brentq(
            lambda t: np.linalg.norm(linear_term / (t * values + 1)) - 1, 0, longest, xtol=1e-300, maxiter=500
        )
        return vectors @ (length * linear_term / (length * values + 1))

    def _objective(self, x: np.ndarray) -> float:
        residual = self.root @ (x - self.start) + self.whitened
        return residual @ residual / 2 + sum(np.linalg.norm((self.rates * x)[index]) for index in self.groups)

    def _polish(self) -> None:
        """One Newton step in the coefficients that are neither zero nor on a bound."""
        gradient, hessian, is_open = self.gradient.copy(), self.hessian.copy(), self.x > self.lower
        is_single = np.zeros_like(is_open)
        for index in self.groups:
            rates = self.rates[index]
            length = np.linalg.norm(rates * self.x[index])
            is_open[index] &= length > 0
            is_single[index] = len(index) == 1
            if length > 0:
                slope = rates**2 * self.x[index] / length
                gradient[index] += slope
                hessian[np.ix_(index, index)] += (
                    (np.diag(rates**2) - np.outer(slope, slope)) / length * (len(index) > 1)
                )
        (index,) = np.nonzero(is_open)
        x = self.x[index]
        step = -np.linalg.solve(hessian[np.ix_(index, index)], gradient[index])
        # The step ends where a coefficient meets its bound, or a lasso coefficient meets zero.
        limit = np.where(is_single[index] & (x * step < 0), 0.0, np.where(step < 0, self.lower[index], np.inf))
        with np.errstate(divide="ignore"):
            reach = np.abs((limit - x) / step)
        share = reach.min(initial=1.0)
        trial = self.x.copy()
        trial[index] = np.where(reach <= share, limit, x + share * step)
        if self._objective(trial) < self._objective(self.x):
            self._move(index, trial[index])
