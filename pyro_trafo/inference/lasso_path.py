"""Choosing `la="cv"` by cross-validation along a path of penalties, each fit starting from the one before.

The method is that of glmnet (Friedman, Hastie and Tibshirani 2010, Journal of Statistical Software 33), and the choice
is its `lambda.min`.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..design.layout import Layout
from ..design.penalties import Penalty, Sparse
from ..design.tabulated import Observations, row_log_likelihoods
from ..errors import DataError
from .estimate import Estimate
from .hessian.derivatives import Likelihood
from .newton.solver import Newton
from .options import FitOptions
from .problem import Problem

_FOLDS = 10
#: Neighbours on the path differ by a quarter, which the held-out loss can hardly tell apart.
_STEPS_PER_DECADE = 10
#: The path ends so many decades below its start. With more coefficients than rows, the fit is saturated far sooner.
_DECADES, _DECADES_IF_WIDE = 4, 2
#: It ends early after so many values in a row whose loss exceeds the best by more than its standard error.
_PATIENCE = 3
#: It also ends once no coefficient is left to enter, and the loss changes by less than this share of that error.
_FLAT = 0.003
#: One step from the neighbouring optimum nearly always does. The limit ends a run towards separation.
_MOST_STEPS = 10


def chosen_la(layout: Layout, observations: Observations, seed: int) -> float:
    """The `la` with the lowest held-out loss. Networks count as zero."""
    sparse, folds = layout.sparse, _folds(observations, seed)
    assert sparse is not None
    whole = _Path(layout, observations, None)
    start, paths = whole.largest_la(), []
    for fold in np.unique(folds):
        training, held_out = (
            observations.take(torch.from_numpy(np.flatnonzero(m))) for m in (folds != fold, folds == fold)
        )
        paths.append((_Path(layout, training, whole.newton.penalty), held_out))
    # A row that is impossible without the lasso's terms, such as the only one at its level, says nothing about them.
    usable = [path.losses(held_out).isfinite() for path, held_out in paths]
    weights = np.array([held_out.total_weight for _, held_out in paths])

    best, best_loss, previous, error, worse = start, math.inf, math.inf, 0.0, 0
    for step in range(_length(sparse, len(observations))):
        la = start * 10 ** (-step / _STEPS_PER_DECADE)
        losses = np.array(
            [float(path.at(la).losses(rows)[own].sum()) for (path, rows), own in zip(paths, usable, strict=True)]
        )
        loss = losses.sum() / weights.sum()
        if loss < best_loss:
            error = math.sqrt(np.average((losses / weights - loss) ** 2, weights=weights) / (len(paths) - 1))
            best, best_loss = la, loss
        worse = 0 if loss <= best_loss + error else worse + 1
        is_flat = abs(loss - previous) < _FLAT * error and paths[0][0].keeps_all
        if worse == _PATIENCE or is_flat:
            break
        previous = loss
    return best


def _folds(observations: Observations, seed: int) -> np.ndarray:
    """Each row's fold. A cluster stays in one."""
    clusters = observations.outcome.clusters
    unit = np.arange(len(observations)) if clusters is None else np.unique(clusters.numpy(), return_inverse=True)[1]
    if unit.max() < 2:
        raise DataError('la="cv" needs at least three rows, or clusters, to make folds of. Give la a number.')
    return (np.random.default_rng(seed).permutation(unit.max() + 1) % _FOLDS)[unit]


def _length(sparse: Sparse, rows: int) -> int:
    """The penalty acts on the covariates as given, so where their scales differ, the path has further to go."""
    rates = sparse.rates[sparse.is_tuned]
    decades = (_DECADES if len(rates) < rows else _DECADES_IF_WIDE) + float((rates.max() / rates.min()).log10())
    return math.ceil(decades * _STEPS_PER_DECADE) + 1


class _Path:
    """The fit to some rows, which begins with the tuned coefficients at zero.

    Smoothing weights are chosen there, on all rows, and `smoothed` passes them on to the folds.
    """

    def __init__(self, layout: Layout, rows: Observations, smoothed: Penalty | None) -> None:
        assert layout.sparse is not None
        self.layout, self.sparse = layout, layout.sparse
        untrained = Estimate(layout.start.nan_to_num(0.0), {}, torch.zeros_like(layout.held))
        problem = Problem(layout, untrained, rows, None, FitOptions())
        self.held, self.is_tuned = problem.held, torch.zeros_like(layout.held)
        self.is_tuned[self.sparse.index[self.sparse.is_tuned]] = True
        start = problem.start().masked_fill(self.is_tuned & ~self.held, 0.0)
        self.newton = Newton(
            Likelihood(layout, rows), problem.penalty(None if smoothed is None else smoothed.weights), start
        )
        if smoothed is None:
            self.newton.choose_smoothing(~(self.held | self.is_tuned | problem.aliases.redundant), afresh=True)
        self.newton.run(self.held | self.is_tuned | layout.mask(layout.nonlinear), rough=True)
        self.newton.run(self.held | self.is_tuned)

    @property
    def keeps_all(self) -> bool:
        return bool((self.newton.vector[self.is_tuned & ~self.held] != 0).all())

    def largest_la(self) -> float:
        """The smallest `la` at which all tuned coefficients are zero."""
        unit, newton = self.sparse.with_la(1.0), self.newton
        gradient = newton.total().gradient
        # A coefficient on its bound can only rise.
        gradient = torch.where(newton.vector <= newton.lower, gradient.clamp(max=0), gradient) * (
            self.is_tuned & ~self.held
        )
        lengths = torch.bincount(unit.group, (gradient[unit.index] / unit.rates) ** 2).sqrt()
        return max(float(lengths.max()) / newton.penalty.total_weight, 1e-300)

    def at(self, la: float) -> "_Path":
        newton = self.newton
        newton.penalty, newton.steps = replace(newton.penalty, sparse=self.sparse.with_la(la)), 0
        newton.run(self.held, most=_MOST_STEPS, rough=True)
        return self

    def losses(self, rows: Observations) -> Tensor:
        losses = -row_log_likelihoods(self.layout, self.newton.vector, rows)
        return losses if rows.outcome.weights is None else losses * rows.outcome.weights
