"""A warning for predictions that rest on a cliff: an abrupt drop in survival just beyond the last follow-up.

If the last rows are all censored, the baseline ends flat, and is continued with its mean slope. That slope is
huge if the baseline also falls without bound at its start, as it does when rows are censored before the first event.
"""

import torch
from torch import Tensor

from ...design.mixture import AnyDistribution
from ...design.rows import tensor
from ...distributions import TransformationDistribution
from ...distributions.bases.linear import LinearBasis
from ...errors import warn
from ...formula.model_spec import ModelSpec

#: A cliff is a rise of h by so many latent units, within this share of the responses' range beyond its end.
_CLIFF_RISE, _CLIFF_WIDTH = 3.0, 0.1
#: Less probability than this beyond the end of the range is not worth a warning.
_SURVIVING_SHARE = 0.1


@torch.no_grad()
def warn_of_cliff(spec: ModelSpec, distribution: AnyDistribution, type: str, points: Tensor) -> None:
    """`points` are probabilities for a median or a quantile, and otherwise responses."""
    is_single = isinstance(distribution, TransformationDistribution) and len(distribution.batch_shape) == 1
    basis = spec.layout.basis
    if spec.response.is_plain or basis.has_discrete_domain or isinstance(basis, LinearBasis) or not is_single:
        return
    start, end = spec.span
    is_quantile = type in ("median", "quantile")
    if not (is_quantile or type == "mean" or (points > end).any()):
        return
    at_end, beyond = distribution.transform(tensor([[end], [end + _CLIFF_WIDTH * (end - start)]]))
    if not (is_steep := beyond.isfinite() & (beyond - at_end > _CLIFF_RISE)).any():
        return
    surviving = distribution.log_survival(tensor([end])).exp()
    if (is_steep & (surviving > _SURVIVING_SHARE) & ((points > 1 - surviving) | (not is_quantile))).any():
        warn(
            f"This prediction reaches beyond the last follow-up at {end:.6g}, where the data say nothing and the "
            f"baseline's survival drops abruptly, so it is arbitrary. Use type='survival' or 'rmst' with q up to "
            f"{end:.6g}, a lower quantile, or SurvregNN for a parametric tail."
        )
