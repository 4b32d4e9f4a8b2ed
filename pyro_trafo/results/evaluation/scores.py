"""Log-likelihoods and proper scores of a fit on observed rows."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, logit, ndtri
from torch import Tensor

from ...arguments import check_choice, check_share
from ...data.table import read_table
from ...design import scoring
from ...design.mixture import AnyDistribution
from ...design.rows import Design, Outcome, tensor
from ...errors import DataError, OptionError
from ...seeds import Stream, child_seed
from ..fit import Fit, PointFit
from ..prediction.responses import response_points
from ..rows import Measure, Scored, observed_responses, over_observed_rows, warn_of_left_out
from .brier import Brier
from .concordance import concordance

METRICS = ("nll", "crps", "concordance", "brier", "coverage")
_RESAMPLES = 2000
#: Without `q`, concordance ranks rows by their cumulative hazards at these quantiles of the responses.
_RANKING_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)


class Score(NamedTuple):
    """A score with its confidence interval."""

    estimate: float
    lower: float
    upper: float


def scored_rows(fit: Fit, newdata: Any, measure: Measure, shape: tuple[int, ...] = (), load: int = 1) -> Scored:
    return over_observed_rows(fit.spec, fit.rows(newdata, needs_response=True), measure, shape, load * fit.n_components)


def ready_to_sum(fit: Fit, scored: Scored, newdata: Any) -> Scored:
    """Warn of the rows that are left out, since a total does not show that any are missing."""
    if not scored.counted.any():
        raise _nothing_to_score(len(scored.index))
    if newdata is not None and np.isnan(scored.weights).any():
        # Scoring the rows has warned of their new levels already.
        warn_of_left_out(fit.spec, fit.spec.read(newdata), np.isnan(scored.weights))
    return scored


def _nothing_to_score(rows: int) -> DataError:
    return DataError(f"None of the {rows} rows is complete and has weight, so there is nothing to score.")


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


def score(fit: Fit, newdata: Any, metric: str, level: float | None, q: Any = None) -> float | Score:
    check_metric(metric, q)
    level = None if level is None else check_share("level", level)
    if metric == "concordance":
        refuse_limits_for_clusters(fit, level, "metric='concordance'")
        return _concordance(fit, newdata, level, q)
    scored = ready_to_sum(fit, of_rows(fit, newdata, metric, q), newdata)
    if level is None:
        return float(scored.mean())
    values, weights = scored.values[scored.counted], scored.weights[scored.counted]
    generator = np.random.default_rng(child_seed(fit.seed, Stream.BOOTSTRAP))
    if _are_frequencies(fit, weights):
        total = weights.sum()
        means = [generator.multinomial(int(total), weights / total) @ values / total for _ in range(_RESAMPLES)]
    else:
        if (clusters := _clusters(fit, newdata)) is not None:
            codes = pd.factorize(clusters[scored.counted], use_na_sentinel=False)[0]
            totals = np.bincount(codes, weights)
            values, weights = np.bincount(codes, values * weights) / totals, totals
        resamples = (generator.integers(len(values), size=len(values)) for _ in range(_RESAMPLES))
        means = [values[rows] @ weights[rows] / weights[rows].sum() for rows in resamples]
    limits = np.quantile(means, [0.5 - level / 2, 0.5 + level / 2], method="closest_observation")
    return Score(float(scored.mean()), *map(float, limits))


def _are_frequencies(fit: Fit, weights: np.ndarray) -> bool:
    """Whether the weights count repeated rows, as whole numbers do unless the model has robust errors.

    Other weights are sampling weights, which say nothing about how many rows were observed.
    """
    return fit.spec.sampling is None and bool((weights % 1 == 0).all() and (weights > 1).any())


def _clusters(fit: Fit, newdata: Any) -> pd.Series | None:
    """The rows' clusters, which a bootstrap resamples whole."""
    if fit.spec.sampling is None or (name := fit.spec.sampling.cluster) is None:
        return None
    return (fit.rows(None) if newdata is None else read_table(newdata, [name])).columns[name]


def refuse_limits_for_clusters(fit: Fit, level: float | None, where: str) -> None:
    if level is not None and fit.spec.sampling is not None and fit.spec.sampling.cluster is not None:
        raise OptionError(
            f"With {where}, the limits of a score take the rows as independent, and so would ignore cluster=. "
            "Leave out level=, and resample the clusters yourself."
        )


def of_rows(fit: Fit, newdata: Any, metric: str, q: Any) -> Scored:
    """Each row's score."""
    measure, load = _measure(fit, newdata, metric, q)
    return scored_rows(fit, newdata, measure, load=load)


def check_metric(metric: str, q: Any) -> None:
    check_choice("metric", metric, METRICS)
    if q is not None and metric in ("nll", "crps"):
        raise OptionError(f"metric={metric!r} takes no q. It belongs to 'brier', 'concordance' and 'coverage'.")


def _measure(fit: Fit, newdata: Any, metric: str, q: Any) -> tuple[Measure, int]:
    """The rows' scores, and how many values each takes to compute."""
    if metric == "nll":
        return lambda design, outcome, _: -scoring.log_likelihoods(fit.distribution(design), outcome), 1
    if metric == "crps":
        return lambda design, outcome, _: _ranked_probability_scores(fit.distribution(design), outcome), 32
    if metric == "coverage":
        share = check_share(
            "For metric='coverage', q is the probability of the central interval, and", 0.95 if q is None else q
        )
        return lambda design, outcome, _: _coverages(fit.distribution(design), outcome, share), 2
    levels, points = fit.spec.response.levels, None if q is None else response_points(fit.spec, q)[0]
    brier = Brier.of(_outcome(fit, newdata), points, None if levels is None else len(levels))
    return lambda design, outcome, _: brier.of_rows(fit.distribution(design), outcome), len(brier.points)


def _ranked_probability_scores(distribution: AnyDistribution, outcome: Outcome) -> Tensor:
    if outcome.entry is not None or not torch.equal(outcome.lower, outcome.upper):
        raise DataError("The CRPS is not defined for censored or truncated responses. Use metric='nll'.")
    return scoring.ranked_probability_score(distribution, outcome.lower)


def _coverages(distribution: AnyDistribution, outcome: Outcome, share: float) -> Tensor:
    """Whether each response lies in its central interval.

    A discrete or censored row spans a range of the cdf, and counts by the part of it that is inside. A calibrated
    model then scores `share` for every response type (Czado, Gneiting and Held 2009).
    """
    low, high = (
        scoring.probability_integral(distribution, outcome, outcome.lower.new_tensor(end)) for end in (0.0, 1.0)
    )
    tail = (1 - share) / 2
    inside = (high.clamp(tail, 1 - tail) - low.clamp(tail, 1 - tail)) / (high - low)
    return torch.where(high > low, inside, ((low >= tail) & (low <= 1 - tail)).double())


def _outcome(fit: Fit, newdata: Any) -> Outcome:
    """The responses of all rows that can be scored, for the scores in which rows depend on each other."""
    table = fit.rows(newdata, needs_response=True)
    if (outcome := observed_responses(fit.spec, table)) is None:
        raise _nothing_to_score(len(table))
    return outcome


def _concordance(fit: Fit, newdata: Any, level: float | None, q: Any) -> float | Score:
    outcome, limit = _outcome(fit, newdata), math.inf
    recorded = outcome.recorded[outcome.recorded.isfinite()].numpy()
    # At the largest response, the cumulative hazard may be infinite in every row.
    inner = recorded[recorded < recorded.max()] if np.ptp(recorded) else recorded
    points = np.quantile(inner, _RANKING_SHARES, method="inverted_cdf")
    if q is not None:
        if len(given := response_points(fit.spec, q)[0]) > 1:
            raise OptionError("metric='concordance' takes a single q.")
        limit = float(given[0])
        points = np.append(points[points < limit], limit)

    def risks(design: Design, _: Outcome, __: np.ndarray) -> Tensor:
        hazards = fit.distribution(design).cumulative_hazard(tensor(points)[:, None])
        # Single precision keeps rounding errors from ordering rows whose covariates are equal.
        return (hazards.cumsum(0) if q is None else hazards).log().float().double()

    scored = ready_to_sum(fit, scored_rows(fit, newdata, risks, points.shape, len(points)), newdata)
    ranks, repeats = _ranks(scored.values[:, scored.counted]), _are_frequencies(fit, scored.weights[scored.counted])
    share, error = concordance(outcome, ranks, limit, weights_repeat_rows=repeats)
    if level is None:
        return share
    reach = 0.0 if error == 0 else ndtri((1 + level) / 2) * error / (share * (1 - share))
    return Score(share, *(float(expit(logit(share) + sign * reach)) for sign in (-1, 1)))


def _ranks(risks: np.ndarray) -> np.ndarray:
    """The ranks of rows by their risks `(points, n)` at the last point, with ties broken at the points before it.

    Where a distribution ends, as at a bound or after a stratum's last step, all cumulative hazards are infinite.
    """
    order = np.lexsort(risks)
    ranks = np.zeros(len(order), dtype=np.int64)
    ranks[order[1:]] = (risks[:, order[1:]] != risks[:, order[:-1]]).any(0).cumsum()
    return ranks
