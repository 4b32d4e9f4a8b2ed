"""From a normal vector of estimates or scores to a test statistic and its p-value.

Without a penalty this is the chi-square of Wald's or Rao's test. Penalised coefficients are random effects, and the
null hypothesis puts their variance on its boundary. They get the restricted likelihood-ratio test, with the exact null
distribution of Crainiceanu and Ruppert (2004, Journal of the Royal Statistical Society B 66). That distribution allows
for the choice of the smoothness, which a chi-square with the effective degrees of freedom does not.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc, fdtrc, ndtri_exp, stdtr
from torch import Tensor

#: A direction that keeps less than this share of its information is one that the null model already has.
_SPANNED = 1e-8
#: A direction whose share of the penalty is below this has none.
_UNPENALISED = 1e-10
#: The variances of the random effects that are tried are this factor apart. They run from where the direction with the
#: most information is shrunk to a hundredth, to where the one with the least is shrunk by a thousandth.
_GRID_FACTOR, _LEAST_SIGNAL, _MOST_SIGNAL = 2.0, 1e-2, 1e3
#: The null distribution is an average over so many fixed directions, which gives a p-value to about 3% of itself.
_DIRECTIONS = 4096
#: How strongly the sampled directions lean towards those that give large statistics; below one.
_TILT = 0.85


class Significance(NamedTuple):
    statistic: float
    df: float
    p_value: float


UNTESTED = Significance(math.nan, math.nan, math.nan)
#: For a term that adds no coefficient to the null model.
NOTHING_TO_TEST = Significance(math.nan, 0.0, math.nan)


class EfficientScore(NamedTuple):
    """The score of some coefficients at zero, less the part that estimating all others takes up."""

    score: Tensor
    information: Tensor
    #: The diagonal of the information before the others took their part.
    marginal: Tensor
    #: The sandwich estimate of the score's variance, if that is not to be the information.
    variance: Tensor | None
    #: Gives twice the most that the log-likelihood gains along a step in the coefficients, if that can be worked out.
    gain_along: Callable[[Tensor], float] | None = None
    #: Gives each independent unit's part of the score, as a row, and the number of copies that it stands for.
    by_unit: Callable[[], tuple[Tensor, Tensor]] | None = None

    def given(self, tested: Tensor, others: Tensor) -> "EfficientScore":
        """The `tested` part, once the coefficients in `others` are estimated too."""
        root = _inverse_root(self.information[others][:, others], self.marginal[others])
        rows = torch.eye(len(self.score), dtype=torch.float64)
        rows = rows[tested] - self.information[tested][:, others] @ root @ root.T @ rows[others]
        variance = None if self.variance is None else rows @ self.variance @ rows.T
        gain = self.gain_along
        return EfficientScore(
            rows @ self.score,
            rows @ self.information @ rows.T,
            self.marginal[tested],
            variance,
            None if gain is None else lambda step: gain(step @ rows),
        )


def wald_test(estimates: Tensor, covariance: Tensor, df: float) -> Significance:
    """With a covariance that has finite degrees of freedom `df`, the statistic is Hotelling's T squared."""
    count = len(estimates)
    if not count:
        return NOTHING_TO_TEST
    lower, failed = torch.linalg.cholesky_ex(covariance)
    if failed or count > df:
        return Significance(math.nan, count, math.nan)
    statistic = float(_whitened(lower, estimates).square().sum())
    if math.isinf(df):
        return chi_square_test(statistic, count)
    left = df - count + 1
    return Significance(statistic, count, float(fdtrc(count, left, statistic * left / (df * count))))


def chi_square_test(statistic: float, df: float) -> Significance:
    return Significance(statistic, float(df), float(chdtrc(df, statistic)))


def score_test(
    efficient: EfficientScore, penalties: list[Tensor], df: float = math.inf, *, inflation: float = 1.0
) -> Significance:
    """The test that the coefficients are zero.

    Args:
        efficient: Their efficient score.
        penalties: The matrices of their penalties, on any scale.
        df: The degrees of freedom of `efficient.variance`, if it was estimated apart from the score's own size.
        inflation: Bartlett's factor: the mean of the likelihood ratio of unpenalised coefficients, over their number.
    """
    root = _inverse_root(efficient.information, efficient.marginal)
    if not root.shape[1]:
        return NOTHING_TO_TEST
    shares, rotation = _data_shares(efficient, root, penalties)
    root = root @ rotation
    normal = efficient.score @ root
    variance = None if efficient.variance is None else root.T @ efficient.variance @ root
    if efficient.gain_along is not None and (shares == 1).all() and (variance is None or len(normal) > 1):
        # The observed information is noisy in small strata, where Rao's statistic is then too large. The likelihood
        # ratio along the Newton step is the same in large samples, and much nearer to a chi-square in small ones.
        statistic = efficient.gain_along(root @ normal) / inflation
        return chi_square_test(statistic, len(normal)) if variance is None else _rao_scott(statistic, variance)
    if variance is not None:
        # Few clusters inform few directions, and the smoothest ones matter most. The unpenalised ones are all needed.
        normal = _standardised(normal, variance, df)
        if len(normal) < max(1, int((shares == 1).sum())):
            return Significance(math.nan, len(shares), math.nan)
        shares = shares[: len(normal)]
    if (shares == 1).all():
        return chi_square_test(float(normal.square().sum()), len(normal))
    return _restricted_likelihood_ratio(normal.numpy(), shares.numpy())


def _rao_scott(statistic: float, variance: Tensor) -> Significance:
    """The second-order correction of Rao and Scott, given the variance of the whitened score."""
    mean, square = float(variance.trace()), float(variance.square().sum())
    if torch.linalg.matrix_rank(variance, rtol=_SPANNED, hermitian=True) < len(variance):
        # There are too few clusters to show how the score varies.
        return Significance(math.nan, len(variance), math.nan)
    return chi_square_test(statistic * mean / square, mean**2 / square)


def _inverse_root(information: Tensor, marginal: Tensor) -> Tensor:
    """W with `W' information W == I`, whose columns span the directions that have information."""
    scale = marginal.clamp(min=1e-300).rsqrt() * (marginal > 0)
    values, vectors = torch.linalg.eigh(information * scale * scale[:, None])
    return scale[:, None] * vectors[:, values > _SPANNED] * values[values > _SPANNED].rsqrt()


def _data_shares(efficient: EfficientScore, root: Tensor, penalties: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The hat matrix's eigenvalues in falling order, and its vectors, with each penalty as strong as the data."""
    count = root.shape[1]
    loadings, penalty = efficient.information @ root, torch.zeros_like(efficient.information)
    for matrix in penalties:
        if (used := (matrix.diagonal() > 0) & (efficient.marginal > 0)).any():
            penalty += matrix * (efficient.marginal[used] / matrix.diagonal()[used]).log().mean().exp()
    if not penalty.any():
        return torch.ones(count, dtype=torch.float64), torch.eye(count, dtype=torch.float64)
    total = loadings @ loadings.T + penalty
    scale = (efficient.marginal.clamp(min=0) + penalty.diagonal()).clamp(min=1e-300).rsqrt()
    loadings = loadings * scale[:, None]
    inverse = torch.linalg.pinv(total * scale * scale[:, None], rtol=1e-13, hermitian=True)
    shares, rotation = torch.linalg.eigh(loadings.T @ inverse @ loadings)
    return shares.masked_fill(shares > 1 - _UNPENALISED, 1.0).clamp(min=_UNPENALISED).flip(0), rotation.flip(1)


def _whitened(lower: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, values[:, None], upper=False)[:, 0]


def _standardised(values: Tensor, variance: Tensor, df: float) -> Tensor:
    """Independent standard normal values, one for each of the leading entries that `variance` can tell apart."""
    lower, failed = torch.linalg.cholesky_ex(variance)
    count = int(min(int(failed) - 1 if failed else len(values), df))
    lower = torch.linalg.cholesky(variance[:count, :count])
    count = int((lower.diagonal() ** 2 > _SPANNED * variance.diagonal()[:count]).cumprod(0).sum())
    values = _whitened(lower[:count, :count], values[:count])
    if math.isinf(df):
        return values
    # Given the earlier entries, each is a t variable with one degree of freedom less, as in Roy's step-down procedure.
    left, earlier = df - torch.arange(count), values.square().cumsum(0) - values.square()
    tails = stdtr(left.double().numpy(), -(values.abs() * (left / (df + earlier)).sqrt()).numpy())
    return -torch.from_numpy(ndtri_exp(np.log(tails.clip(min=1e-300))))


def _restricted_likelihood_ratio(normal: np.ndarray, shares: np.ndarray) -> Significance:
    """The test that the unpenalised coefficients and the variance of the others are zero.

    At one variance, twice the log-likelihood ratio is `weights @ normal**2 - cost`. The statistic is its maximum.
    """
    is_free = shares == 1
    signal = shares[~is_free] / (1 - shares[~is_free])
    lowest, highest = _LEAST_SIGNAL / signal.max(), _MOST_SIGNAL / signal.min()
    ratios = np.outer(np.exp(np.arange(math.log(lowest), math.log(highest), math.log(_GRID_FACTOR))), signal)
    weights = np.hstack([np.ones((len(ratios), int(is_free.sum()))), ratios / (1 + ratios)])
    costs = np.log1p(ratios).sum(1)
    # The grid leaves out zero, so that data without any signal are still ranked, by a statistic just below zero.
    statistic = float((weights @ normal**2 - costs).max())
    return Significance(max(statistic, 0.0), float(len(normal)), _tail_of_maximum(statistic, weights, costs))


def _tail_of_maximum(statistic: float, weights: np.ndarray, costs: np.ndarray) -> float:
    """`P(max(weights @ z**2 - costs) > statistic)` for standard normal z.

    Along one direction of z this is a chi-square tail, so only the direction is sampled, with importance weights. The
    result is smooth in the statistic, and stays accurate far into the tail.
    """
    count, variances = weights.shape[1], 1 / (1 - _TILT * weights)
    squares = np.random.default_rng(0).standard_normal((max(1, _DIRECTIONS // len(weights)), *weights.shape)) ** 2
    squares = (squares * variances).reshape(-1, count)
    along = squares @ weights.T / squares.sum(1, keepdims=True)
    # The density of the direction of a normal vector, relative to that of a uniform direction.
    each = -np.log(variances).sum(1) / 2 - count / 2 * np.log(1 - _TILT * along)
    log_density = torch.from_numpy(each).logsumexp(1).numpy()
    importance = np.exp(log_density.min() - log_density)
    return float(importance @ chdtrc(count, ((statistic + costs).clip(min=0) / along).min(1)) / importance.sum())
