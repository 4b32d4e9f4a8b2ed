"""Values with pointwise limits, from a model's covariance, a posterior's draws or an ensemble's members."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from ...inference.estimate import Estimate
from ...plots.canvas import POOLED, percent
from ..ensemble import Ensemble
from ..posterior import Posterior


class Quantity(NamedTuple):
    """`k` numbers that depend on a fit."""

    #: Their values `(..., k)` for vectors `(..., p)` around an estimate, or `(k,)` if the vectors play no part.
    values: Callable[[Estimate, Tensor], Any]
    #: Their standard errors at an estimate.
    errors: Callable[[Estimate], Any]


def band_name(source: Any, level: float, noun: str) -> str:
    return f"{percent(level)} {'credible' if isinstance(source, Posterior) else 'confidence'} {noun}"


@torch.no_grad()
def with_limits(source: Any, quantity: Quantity, points: pd.DataFrame, name: str, level: float) -> pd.DataFrame:
    """The `k` rows of `points` with the columns `name`, `lower` and `upper`; for an ensemble, by `member`."""

    def frame(value: np.ndarray, lower: Any, upper: Any) -> pd.DataFrame:
        return points.assign(**{name: value, "lower": lower, "upper": upper})

    def normal(value: np.ndarray, error: np.ndarray) -> pd.DataFrame:
        reach = ndtri((1 + level) / 2) * error
        return frame(value, value - reach, value + reach)

    def at(estimate: Estimate) -> np.ndarray:
        both = quantity.values(estimate, estimate.vector), quantity.errors(estimate)
        return np.stack([np.asarray(one, dtype=float) for one in both])

    if isinstance(source, Posterior):
        draws = np.asarray(quantity.values(source._draws.estimate, source._draws.vectors.flatten(0, 1)))
        if draws.ndim == 1:
            return frame(draws, np.nan, np.nan)
        return frame(draws.mean(0), *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0))
    if not isinstance(source, Ensemble):
        return normal(*at(source._estimate))
    each, weights = np.stack([at(member._estimate) for member in source.members]), source.weights
    values, errors, weights = each[weights > 0, 0], each[weights > 0, 1], weights[weights > 0]
    mean = weights @ values
    pooled = normal(mean, np.sqrt(weights @ (errors**2 + (values - mean) ** 2)))
    return by_member(source, [normal(*own) for own in each], pooled)


def by_member(ensemble: Ensemble, frames: list[pd.DataFrame], pooled: pd.DataFrame | None = None) -> pd.DataFrame:
    named = [*zip(ensemble._labels(), frames, strict=True), *([] if pooled is None else [(POOLED, pooled)])]
    joined = pd.concat([frame.assign(member=label) for label, frame in named], ignore_index=True)
    return joined[["member", *joined.columns.drop("member")]]
