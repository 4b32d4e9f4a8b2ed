"""Values with pointwise limits, from an estimate's covariance, a posterior's draws or an ensemble's members."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..inference.estimate import Estimate
from ..results.coefficients import critical_value_of
from ..results.fit import EnsembleFit, Fit, PointFit, PosteriorFit
from .canvas import POOLED, percent


class Quantity(NamedTuple):
    """`k` numbers that depend on a fit."""

    #: Their values `(..., k)` for vectors `(..., p)` around an estimate, or `(k,)` if the vectors play no part.
    values: Callable[[Estimate, Tensor], Any]
    #: Their standard errors at an estimate.
    errors: Callable[[Estimate], Any]


def band_name(fit: Fit, level: float, noun: str) -> str:
    return f"{percent(level)} {'credible' if isinstance(fit, PosteriorFit) else 'confidence'} {noun}"


@torch.no_grad()
def with_limits(fit: Fit, quantity: Quantity, points: pd.DataFrame, name: str, level: float) -> pd.DataFrame:
    """The `k` rows of `points` with the columns `name`, `lower` and `upper`; for an ensemble, by `member`."""

    def frame(value: np.ndarray, lower: Any, upper: Any) -> pd.DataFrame:
        return points.assign(**{name: value, "lower": lower, "upper": upper})

    def normal(value: np.ndarray, error: np.ndarray) -> pd.DataFrame:
        reach = critical_value_of(fit, level) * error
        return frame(value, value - reach, value + reach)

    def at(estimate: Estimate) -> np.ndarray:
        both = quantity.values(estimate, estimate.vector), quantity.errors(estimate)
        return np.stack([np.asarray(one, dtype=float) for one in both])

    if isinstance(fit, PosteriorFit):
        draws = np.asarray(quantity.values(fit.draws.estimate, fit.draws.vectors.flatten(0, 1)))
        if draws.ndim == 1:
            return frame(draws, np.nan, np.nan)
        return frame(draws.mean(0), *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0))
    if isinstance(fit, PointFit):
        return normal(*at(fit.estimate))
    assert isinstance(fit, EnsembleFit)
    each, weights = np.stack([at(member.estimate) for member in fit.members]), fit.weights
    values, errors, weights = each[weights > 0, 0], each[weights > 0, 1], weights[weights > 0]
    mean = weights @ values
    pooled = normal(mean, np.sqrt(weights @ (errors**2 + (values - mean) ** 2)))
    return by_member(fit, [normal(*own) for own in each], pooled)


def by_member(ensemble: EnsembleFit, frames: list[pd.DataFrame], pooled: pd.DataFrame | None = None) -> pd.DataFrame:
    named = [*zip(ensemble.labels, frames, strict=True), *([] if pooled is None else [(POOLED, pooled)])]
    joined = pd.concat([frame.assign(member=label) for label, frame in named], ignore_index=True)
    return joined[["member", *joined.columns.drop("member")]]
