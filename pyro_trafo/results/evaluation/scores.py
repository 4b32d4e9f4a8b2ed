"""Log-likelihoods and proper scores of a fit on observed rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...arguments import check_choice, check_share
from ...design import scoring
from ...design.rows import Design, Outcome
from ...errors import DataError, warn
from ...seeds import Stream, child_seed
from ..fit import Fit, PointFit
from ..rows import Measure, Scored, over_observed_rows

_RESAMPLES = 2000


class Score(NamedTuple):
    """A mean score with its bootstrap percentile interval."""

    estimate: float
    lower: float
    upper: float


def scored_rows(fit: Fit, newdata: Any, measure: Measure, shape: tuple[int, ...] = (), load: int = 1) -> Scored:
    return over_observed_rows(fit.spec, fit.rows(newdata, needs_response=True), measure, shape, load * fit.n_components)


def ready_to_sum(fit: Fit, scored: Scored, newdata: Any) -> Scored:
    """Say which rows are left out, since their sum will not show it."""
    if not scored.counted.any():
        raise DataError(
            f"None of the {len(scored.index)} rows is complete and has weight, so there is nothing to score."
        )
    if newdata is not None and np.isnan(scored.weights).any():
        table = fit.rows(newdata)
        left_out = np.isnan(scored.weights) & fit.spec.lags.has_history(table)
        if left_out.any():
            warn(f"Values are missing in {table.show(left_out)}. These rows are left out of the result.")
    return scored


def log_likelihood(fit: Fit, newdata: Any, pointwise: bool) -> float | pd.Series:
    if isinstance(fit, PointFit) and newdata is None and not pointwise:
        return fit.log_likelihood
    scored = scored_rows(
        fit, newdata, lambda design, outcome, _: scoring.log_likelihoods(fit.distribution(design), outcome)
    )
    if not pointwise:
        return float(ready_to_sum(fit, scored, newdata).total())
    values = np.where(scored.weights == 0, 0.0, scored.values) * scored.weights
    return pd.Series(values, scored.index, name="log_likelihood")


def score(fit: Fit, newdata: Any, metric: str, level: float | None) -> float | Score:
    check_choice("metric", metric, ("nll", "crps"))
    level = None if level is None else check_share("level", level)

    def measure(design: Design, outcome: Outcome, _: np.ndarray) -> Tensor:
        if metric == "nll":
            return -scoring.log_likelihoods(fit.distribution(design), outcome)
        if outcome.entry is not None or not torch.equal(outcome.lower, outcome.upper):
            raise DataError("The CRPS is not defined for censored or truncated responses. Use metric='nll'.")
        return scoring.ranked_probability_score(fit.distribution(design), outcome.lower)

    scored = ready_to_sum(fit, scored_rows(fit, newdata, measure, load=1 if metric == "nll" else 32), newdata)
    if level is None:
        return float(scored.mean())
    values, weights = scored.values[scored.counted], scored.weights[scored.counted]
    generator = np.random.default_rng(child_seed(fit.seed, Stream.BOOTSTRAP))
    resamples = (generator.integers(len(values), size=len(values)) for _ in range(_RESAMPLES))
    means = [values[rows] @ weights[rows] / weights[rows].sum() for rows in resamples]
    limits = np.quantile(means, [0.5 - level / 2, 0.5 + level / 2], method="closest_observation")
    return Score(float(scored.mean()), *map(float, limits))
