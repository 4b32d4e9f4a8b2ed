"""The likelihood-ratio test of two nested models."""

from typing import TYPE_CHECKING, NamedTuple

from scipy.special import chdtrc

from ..errors import OptionError

if TYPE_CHECKING:
    from ..models.model import TransformationModel


class LikelihoodRatioTest(NamedTuple):
    statistic: float
    df: float
    p_value: float


def likelihood_ratio_test(larger: "TransformationModel", smaller: "TransformationModel") -> LikelihoodRatioTest:
    if not hasattr(smaller, "lr_test") or larger.networks or smaller.networks:
        raise OptionError("lr_test compares two fitted models without networks. Otherwise, use score() on new data.")
    larger._counts.require_same_rows(smaller._counts)
    statistic, df = 2 * (larger.log_likelihood() - smaller.log_likelihood()), larger.edf - smaller.edf
    if df <= 0:
        raise OptionError(
            f"The smaller model has {smaller.edf:.4g} parameters, and this one {larger.edf:.4g}. Swap them."
        )
    kinds = [
        (m._spec.layout.latent.name, m._spec.response.type, m.basis.has_positive_domain) for m in (larger, smaller)
    ]
    if kinds[0] != kinds[1] or (statistic < -1e-3 and not larger._spec.layout.quadratics):
        raise OptionError("The models are not nested, or this one has not converged. Compare their aic instead.")
    return LikelihoodRatioTest(max(statistic, 0.0), df, float(chdtrc(df, max(statistic, 0.0))))
