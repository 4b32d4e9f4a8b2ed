"""The likelihood-ratio test of two nested models."""

from typing import NamedTuple

from scipy.special import chdtrc

from ..errors import OptionError
from .fit import Fit, PointFit


class LikelihoodRatioTest(NamedTuple):
    statistic: float
    df: float
    p_value: float


def likelihood_ratio_test(larger: PointFit, smaller: Fit | None) -> LikelihoodRatioTest:
    if not isinstance(smaller, PointFit) or larger.estimate.modules or smaller.estimate.modules:
        raise OptionError("lr_test compares two fitted models without networks. Otherwise, use score() on new data.")
    larger.counts.require_same_rows(smaller.counts)
    statistic, df = 2 * (larger.log_likelihood - smaller.log_likelihood), larger.edf - smaller.edf
    if df <= 0:
        raise OptionError(
            f"The smaller model has {smaller.edf:.4g} parameters, and this one {larger.edf:.4g}. Swap them."
        )
    specs = larger.spec, smaller.spec
    kinds = [(spec.layout.latent.name, spec.response.type, spec.layout.basis.has_positive_domain) for spec in specs]
    if kinds[0] != kinds[1] or (statistic < -1e-3 and not larger.spec.layout.quadratics):
        raise OptionError("The models are not nested, or this one has not converged. Compare their aic instead.")
    return LikelihoodRatioTest(max(statistic, 0.0), df, float(chdtrc(df, max(statistic, 0.0))))
