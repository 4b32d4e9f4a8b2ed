"""Whether a model has too many unpenalised coefficients for large-sample tests.

Maximum likelihood takes no account of the rows that the coefficients use up, so it overstates all effects (Neyman and
Scott 1948, Econometrica 16). In the normal linear model the likelihood ratio is a function of an F variable, which
gives its true level. That serves as the guide for all models.
"""

import math

from scipy.special import chdtri, fdtrc

from ...errors import TrafoWarning, warn
from ..fit import PointFit

#: The warning comes where a test at 5% would reject more than this share of true null hypotheses.
_NOMINAL, _TOLERATED = 0.05, 0.09
#: With fewer coefficients, only a sample that is plainly tiny is affected.
_MANY = 10


def excess_rejections(fit: PointFit, tested: float) -> str | None:
    """A sentence of caution, if a test of so many coefficients would reject far too often."""
    layout, covariance, counts = fit.spec.layout, fit.estimate.covariance, fit.counts
    if covariance is None or layout.robust or not tested >= 1:
        return None
    if fit.spec.is_weighted and fit.observations is None:
        # A file does not say how many rows the weights stand for.
        return None
    is_plain = covariance.kept & ~layout.mask([layout.baseline, *(own.where for own in layout.quadratics)])
    if layout.sparse is not None:
        is_plain[layout.sparse.index] = False
    count = int(is_plain.sum())
    if count < _MANY:
        return None
    rows = counts.used if fit.observations is None else fit.observations.total_weight
    left, tested = max(rows - count - 1, 1), min(tested, count)
    level = fdtrc(tested, left, math.expm1(chdtri(tested, _NOMINAL) / rows) * left / tested)
    if level <= _TOLERATED:
        return None
    return (
        f"There are {count:,} unpenalised coefficients for {rows:,.0f} rows, so effects are overstated, and a test at "
        f"5% may reject about {level:.0%} of true null hypotheses. Use s(g, bs='re') for a factor with many levels, or "
        "fewer terms."
    )


def warn_of_many_coefficients(fit: PointFit, sizes: list[float]) -> None:
    """For tests of so many coefficients each."""
    if caution := excess_rejections(fit, max((size for size in sizes if size >= 1), default=0)):
        warn(caution, TrafoWarning)
