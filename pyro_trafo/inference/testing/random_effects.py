"""The score test that a random effect in the shift has no variance (Lin 1997, Biometrika 84).

The statistic is the sum of the squares of each level's total residual, under the model without the effect. It needs no
Laplace approximation, which is poor for small groups, and its time is linear in the number of levels.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import pearson3
from torch import Tensor

from ...design.partitioned import in_memory
from ...design.rows import Indexed
from ..hessian.scores import penalty_matrix
from .local_model import LocalModel
from .significance import NOTHING_TO_TEST, UNTESTED, Significance

#: The other coefficients of the shift are handled as a dense matrix, and so are this many levels or fewer.
MAX_DENSE = 2000
#: Levels are weighted for the variance at which the test has about 80% power: where their reliabilities' squares add
#: up to this.
_TARGET_SIGNAL = 12.0
#: An effect that keeps less than this share of its variance is spanned by other terms.
_SPANNED = 1e-8
_CHUNK_NUMBERS = 2**22


class _Matrix(NamedTuple):
    """`base + left @ right.T`, where `base` may be sparse."""

    base: Any
    left: np.ndarray
    right: np.ndarray

    @classmethod
    def of(cls, base: sparse.csr_array, left: np.ndarray, right: np.ndarray) -> "_Matrix":
        if len(left) > MAX_DENSE:
            return cls(base, left, right)
        return cls(base.toarray() + left @ right.T, left[:, :0], right[:, :0])

    def weighted(self, factors: np.ndarray) -> "_Matrix":
        return _Matrix(sparse.diags_array(factors) @ self.base, factors[:, None] * self.left, self.right)

    def trace(self) -> float:
        return float(self.base.trace() + (self.left * self.right).sum())

    def trace_with(self, other: "_Matrix") -> float:
        """The trace of the product with a matrix that has the same `right`."""
        mixed = (self.right * (self.base @ other.left + other.base @ self.left)).sum()
        inner = (self.right.T @ self.left * (self.right.T @ other.left).T).sum()
        return float((self.base * other.base.T).sum() + mixed + inner)

    def trace_of_cube(self) -> float:
        base, left, right = self
        core, moved = right.T @ left, base @ left
        mixed = (right * (base @ moved)).sum() + (right.T @ moved * core.T).sum()
        return float((base @ base * base.T).sum() + 3 * mixed + (core @ core * core.T).sum())


class _WorkingModel(NamedTuple):
    """The shift as a weighted linear mixed model, with the baseline's shape taken as known."""

    residuals: np.ndarray
    curvatures: np.ndarray
    design: sparse.csr_array
    penalty: np.ndarray
    #: The inverse of the penalised information.
    inverse: np.ndarray
    #: The designs of its own random effects.
    random: list[sparse.csr_array]


def indexed_matrix(indexed: Indexed, size: int) -> sparse.csr_array:
    count = len(indexed.codes)
    values = np.ones(count) if indexed.values is None else indexed.values.numpy()
    return sparse.csr_array((values, indexed.codes.numpy(), np.arange(count + 1)), shape=(count, size))


def random_effect_test(null: LocalModel, designs: list[sparse.csr_array]) -> Significance:
    """For effects with these designs, which the `null` model lacks. Its rows must be independent."""
    if (working := _working_model(null)) is None:
        return UNTESTED
    weights = in_memory(null.rows, "This test").outcome.weights
    counts = np.ones(len(working.residuals)) if weights is None else weights.numpy()
    # A row's own curvature can depend on its response, which a weight on its residual must not.
    expected = counts * working.curvatures.sum() / counts.sum()
    tested = sparse.csr_array(sparse.hstack([_balanced(design, expected) for design in designs]))
    if working.random:
        return _beside_other_effects(working, tested)
    return _from_pairs(working, tested, np.ones_like(counts) if null.layout.robust else counts)


def _working_model(null: LocalModel) -> _WorkingModel | None:
    layout, design = null.layout, in_memory(null.rows, "This test").design
    residuals, curvatures, level = (torch.zeros(len(design), dtype=torch.float64) for _ in range(3))
    for _, piece, values, slopes in null.pieces:
        residuals.index_add_(0, piece.rows, values.scaled_like_shift(slopes.z))
        curvatures.index_add_(0, piece.rows, values.scaled_like_shift(values.scaled_like_shift(slopes.zz)))
        level[piece.rows] = 1.0 if values.scale is None or layout.scale_shift else values.scale
    places, slots = torch.arange(layout.size), layout.shift
    index = torch.cat([layout.baselines(places)[:, 0], *(places[where] for where in (slots.dense, *slots.indexed))])
    if (is_kept := null.kept[index]).sum() > MAX_DENSE:
        return None
    intercepts = level[:, None] * (1.0 if design.mixture is None else design.mixture)
    pairs = list(zip(design.shift.indexed, slots.indexed, strict=True))
    indexed = [indexed_matrix(own, where.stop - where.start) for own, where in pairs]
    dense = sparse.csr_array(torch.cat([intercepts, design.shift.dense], 1).numpy())
    matrix, used = sparse.hstack([dense, *indexed], format="csr")[:, is_kept.numpy()], index[is_kept].numpy()

    weights = curvatures.clamp(min=0).numpy()
    penalty = penalty_matrix(null.penalty, layout.size)[used][:, used].toarray()
    total = _products(matrix, weights, matrix).toarray() + penalty
    scale = np.outer(*[total.diagonal().clip(min=1e-300) ** -0.5] * 2)
    inverse = np.linalg.pinv(total * scale, 1e-12, hermitian=True) * scale
    # One more Newton step, in case the estimate is not the optimum for these rows.
    step = inverse @ (matrix.T @ residuals.numpy() + null.penalty.gradient(null.linear).numpy()[used])
    penalised = [quadratic.where for quadratic in layout.quadratics]
    is_random = [where in penalised and bool(null.kept[where].any()) for where in slots.indexed]
    random = [own for own, wanted in zip(indexed, is_random, strict=True) if wanted]
    return _WorkingModel(residuals.numpy() - weights * (matrix @ step), weights, matrix, penalty, inverse, random)


def _balanced(design: sparse.csr_array, curvatures: np.ndarray) -> sparse.csr_array:
    """Without these weights on the levels, the few largest would decide the test alone."""
    information = (design.power(2).T @ curvatures).clip(min=1e-300)
    logs = np.log(information)
    target = min(_TARGET_SIGNAL, max(1, int((information > 1e-300).sum())) / 2)
    log_variance = brentq(lambda own: np.square(expit(own + logs)).sum() - target, -750, 750)
    return design @ sparse.diags_array((math.exp(-log_variance) + information) ** -0.5)


def _from_pairs(working: _WorkingModel, tested: sparse.csr_array, copies: np.ndarray) -> Significance:
    """Each row's variance is estimated by its own squared residual, which leaves the products of pairs of rows.

    So neither sampling weights nor a wrong latent distribution can pass for differences between levels. A row with a
    frequency weight stands for so many `copies`.
    """
    residuals, curvatures, design, penalty, inverse, _ = working
    leverages = curvatures * _row_forms(design, inverse, design) / copies
    variances = residuals**2 / copies / (1 - leverages).clip(min=0.05)
    fitted = inverse @ _products(design, curvatures, tested)
    base = _products(tested, variances, tested)
    inner = _products(design, variances, design).toarray() + penalty
    shared = fitted.T @ inner / 2 - _products(tested, variances, design)
    covariance = _Matrix.of(base, np.hstack([shared, fitted.T]), np.hstack([fitted.T, shared]))
    if covariance.trace() <= _SPANNED * base.trace():
        return NOTHING_TO_TEST

    # The product of a row's residual with itself cancels, and so adds nothing to the cumulants.
    lengths = tested.power(2).sum(1) - 2 * _row_forms(tested, fitted.T, design)
    own = variances * (lengths + _row_forms(design, fitted @ fitted.T, design))
    with_level = variances * (tested @ base * tested).sum(1)
    square = covariance.trace_with(covariance)
    second = 2 * (square - (own**2 / copies).sum())
    third = 8 * (covariance.trace_of_cube() - 3 * (own * with_level / copies).sum() + 2 * (own**3 / copies**2).sum())
    if not second > _SPANNED * square or ((tested != 0).T @ copies).max() < 1.5:
        # No level has two rows.
        return NOTHING_TO_TEST
    total = float(np.square(tested.T @ residuals).sum())
    return _reported(total, covariance, _upper_tail(total - covariance.trace(), second, max(third, 0.0)))


def _beside_other_effects(working: _WorkingModel, tested: sparse.csr_array) -> Significance:
    """The score is made efficient for the other effects' variances, which could stand in for the tested one."""
    residuals, curvatures, design, _, inverse, random = working
    every = sparse.csr_array(sparse.hstack([tested, *random]))
    cross, base = _products(every, curvatures, design).toarray(), _products(every, curvatures, every)
    covariance = _Matrix.of(base, -cross @ inverse, cross)
    belongs = np.repeat(np.eye(1 + len(random)), [own.shape[1] for own in (tested, *random)], axis=1)
    parts = [covariance.weighted(own) for own in belongs]
    if parts[0].trace() <= _SPANNED * base.diagonal() @ belongs[0]:
        return NOTHING_TO_TEST
    information = np.array([[first.trace_with(second) for second in parts] for first in parts])
    scale = information.diagonal()[1:].clip(min=1e-300) ** -0.5
    slopes = scale * (np.linalg.pinv(information[1:, 1:] * np.outer(scale, scale)) @ (information[1:, 0] * scale))
    factors, squares = np.append(1.0, -slopes) @ belongs, np.square(every.T @ residuals)
    efficient = covariance.weighted(factors)
    if not (second := 2 * efficient.trace_with(efficient)) > _SPANNED * information[0, 0]:
        return NOTHING_TO_TEST
    tail = _upper_tail(factors @ squares - efficient.trace(), second, max(8 * efficient.trace_of_cube(), 0.0))
    return _reported(float(belongs[0] @ squares), parts[0], tail)


def sign_flip_p_value(scores: Tensor, copies: Tensor, sizes: Tensor) -> float:
    """The chance that the levels' totals would be as large if each row's score had a random sign.

    This is the test of Hemerik, Goeman and Finos (2020, Journal of the Royal Statistical Society B 82), with the
    distribution taken from its cumulants. It needs no information matrix.

    Args:
        scores: Each row's efficient score for each level, `(rows, levels)`.
        copies: The number of independent rows that each stands for.
        sizes: The levels' numbers of rows, by which the largest are kept from deciding the test alone.
    """
    single = scores * (sizes + sizes.mean()).rsqrt() / copies[:, None]
    weighted, own = single * copies[:, None], single.square().sum(1)
    variance = weighted.T @ single
    # A row's product with itself is the same under either sign, and so adds nothing to the cumulants.
    second = 2 * float(variance.square().sum() - (copies * own**2).sum())
    if not second > _SPANNED * float(variance.square().sum()):
        return 1.0
    with_all = (single @ variance * single).sum(1)
    third = 8 * float((variance @ variance * variance).sum() + (copies * (2 * own**3 - 3 * own * with_all)).sum())
    return _upper_tail(float(weighted.sum(0).square().sum() - variance.trace()), second, max(third, 0.0))


def _upper_tail(excess: float, second: float, third: float) -> float:
    """Of the shifted gamma distribution that has this second and third cumulant."""
    return float(pearson3.sf(excess / math.sqrt(second), third / second**1.5))


def _reported(total: float, covariance: _Matrix, p_value: float) -> Significance:
    """The statistic on the scale of a chi-square, with Satterthwaite's degrees of freedom."""
    df = covariance.trace() ** 2 / covariance.trace_with(covariance)
    return Significance(total * df / covariance.trace(), df, p_value)


def _products(first: sparse.csr_array, weights: np.ndarray, second: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(first.T @ (sparse.diags_array(weights) @ second))


def _row_forms(left: sparse.csr_array, middle: np.ndarray, right: sparse.csr_array) -> np.ndarray:
    """The diagonal of `left @ middle @ right.T`."""
    step = max(1, _CHUNK_NUMBERS // max(1, middle.shape[1]))
    rows = (slice(start, start + step) for start in range(0, left.shape[0], step))
    return np.concatenate([(right[own] * (left[own] @ middle)).sum(1) for own in rows])
