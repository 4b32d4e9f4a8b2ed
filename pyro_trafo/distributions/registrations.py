"""What torch and Pyro look up by a distribution's type: the KL divergence, and the reshaping for forecasts."""

import math

import torch
from pyro.contrib.forecast.util import prefix_condition, reshape_batch
from torch import Tensor
from torch.distributions import Categorical, register_kl

from ..errors import DataError
from .transformation import TransformationDistribution

Levels = TransformationDistribution | Categorical


@register_kl(TransformationDistribution, TransformationDistribution)
@register_kl(TransformationDistribution, Categorical)
@register_kl(Categorical, TransformationDistribution)
def _kl_between_levels(p: Levels, q: Levels) -> Tensor:
    """The sum of `p log(p / q)` over ordinal levels."""
    log_p, log_q = _log_masses(p), _log_masses(q)
    if log_p.shape[-1] != log_q.shape[-1]:
        raise DataError(f"kl_divergence needs equally many levels, not {log_p.shape[-1]} and {log_q.shape[-1]}.")
    impossible, excluded = log_p == -math.inf, log_q == -math.inf
    log_ratio = log_p.masked_fill(impossible, 0.0) - log_q.masked_fill(excluded, 0.0)
    return (log_p.exp() * log_ratio).masked_fill(excluded & ~impossible, math.inf).sum(-1)


def _log_masses(levels: Levels) -> Tensor:
    if isinstance(levels, Categorical):
        return levels.logits.masked_fill(levels.probs == 0, -math.inf)
    # On this error, Pyro's TraceMeanField_ELBO falls back to an estimate from draws.
    if not levels.has_enumerate_support or levels.censoring:
        raise NotImplementedError("kl_divergence is known only for the levels of an OrdinalBasis, without censoring.")
    return levels.log_prob(levels.enumerate_support(expand=False)).movedim(0, -1)


@reshape_batch.register(TransformationDistribution)
def _reshape_batch(distribution: TransformationDistribution, shape: torch.Size) -> TransformationDistribution:
    return distribution.rearranged(lambda rows: rows.reshape(*shape, rows.shape[-1]))


@prefix_condition.register(TransformationDistribution)
def _after_prefix(distribution: TransformationDistribution, data: Tensor) -> TransformationDistribution:
    """Time steps are independent, so conditioning on the first ones just drops them."""
    return distribution.rearranged(lambda rows: rows[..., data.shape[-2] :, :, :])
