"""The weak penalty that an automatic spline needs where a stratum has few rows.

The knots come from all rows. Between some of them a small stratum has one row or none, and the maximum of its
likelihood then has a spike of density on that row, or no density at all.
"""

import numpy as np

from ...design.rows import Outcome
from ...distributions import SplineBasis
from .choice import Baseline
from .frequencies import likelihood_weights

#: A baseline is small with fewer rows than this for each of its coefficients.
_ROWS_PER_COEFFICIENT = 5
#: The penalty is a normal prior with this standard deviation on second differences of theta, which are about one.
_PRIOR_SD = 5.0
#: Beyond so many coefficients, one small stratum among many is no reason to penalise them all: the typical one decides.
_FEW_COEFFICIENTS = 250


def small_strata_penalty(
    baseline: Baseline, mixtures: list[np.ndarray], outcome: Outcome, sizes: np.ndarray | float
) -> dict[int, float]:
    """The value for `baseline_penalty`. `mixtures` holds each interacting term's weights on its baselines.

    `sizes` is the number of rows that each row stands for: one, except in a sample of a Dask frame.
    """
    size = baseline.basis.size
    coefficients = size * sum(mixture.shape[1] for mixture in mixtures)
    if baseline.spline_gain is None or not isinstance(baseline.basis, SplineBasis):
        return {}
    if coefficients <= size:
        return {}
    weights = likelihood_weights(outcome) * sizes
    rows = np.concatenate([weights @ mixture for mixture in mixtures])
    is_small = (rows.min() if coefficients <= _FEW_COEFFICIENTS else np.median(rows)) < _ROWS_PER_COEFFICIENT * size
    return {2: 1 / (2 * _PRIOR_SD**2 * float(weights.sum()))} if is_small else {}
