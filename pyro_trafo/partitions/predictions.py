"""Predictions and scores for the rows of a Dask frame. Each partition goes through the code for a pandas frame."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..arguments import check_share
from ..data.containers import is_dask_frame
from ..data.table import rows_by_partition
from ..design.partitioned import refuse_partitions
from ..errors import DataError, collecting_warnings, warn
from ..formula.formula import data_columns
from ..results.evaluation import scores
from ..results.fit import EnsembleFit, Fit, PointFit
from ..seeds import child_seed
from .passes import Partitions, naming_partition
from .survey import Gaps

#: Takes a fit and its `newdata`, and gives a Series or a frame on the index of those rows.
RowFunction = Callable[[Any, Any], Any]

#: In the other metrics, a row's score depends on all other rows.
_SUMMED_METRICS = ("nll", "crps", "coverage")
#: Thousands of partitions may each give the same warning.
_MOST_WARNINGS = 3


def for_each_row(fit: Fit, newdata: Any, function: RowFunction, entry: Any = None) -> Any:
    """`function(fit, newdata)`; for a Dask frame, a lazy Dask collection of that for each partition."""
    if (frame := _frame_for(fit, newdata)) is None:
        return function(fit, newdata)
    from dask.dataframe.utils import make_meta

    if np.ndim(entry):
        refuse_partitions("An array as entry=, in place of a column's name,")
    frame = _needed(fit, frame, [entry] if isinstance(entry, str) else []).frame
    on_partition = _OnPartition(_without_rows(fit), function, newdata is None)
    # This also refuses bad options and absent columns now, and not when the result is computed.
    empty = on_partition.result(make_meta(frame), 0)
    return frame.map_partitions(on_partition, meta=empty, enforce_metadata=False)


def log_likelihood(fit: Fit, newdata: Any, pointwise: bool) -> Any:
    if pointwise:
        return for_each_row(fit, newdata, lambda fit, rows: scores.log_likelihood(fit, rows, True))
    if _frame_for(fit, newdata) is None or (newdata is None and isinstance(fit, PointFit)):
        return scores.log_likelihood(fit, newdata, False)
    sums = _summed_scores(fit, newdata, "nll", None)
    return -sums.mean * sums.weight


def score(fit: Fit, newdata: Any, metric: str, level: float | None, q: Any) -> float | scores.Score:
    """On a Dask frame the interval is the normal one, which is what the bootstrap tends to with many rows."""
    if _frame_for(fit, newdata) is None:
        return scores.score(fit, newdata, metric, level, q)
    scores.check_metric(metric, q)
    if metric not in _SUMMED_METRICS:
        refuse_partitions(f"metric={metric!r}")
    scores.refuse_limits_for_clusters(fit, level, "a Dask frame")
    quantile = None if level is None else ndtri((1 + check_share("level", level)) / 2)
    sums = _summed_scores(fit, newdata, metric, q)
    if quantile is None:
        return sums.mean
    reach = quantile * sums.error(is_robust=fit.spec.sampling is not None)
    return scores.Score(sums.mean, sums.mean - reach, sums.mean + reach)


@dataclass(frozen=True, eq=False)
class _OnPartition:
    fit: Fit
    function: RowFunction
    is_training: bool
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, partition: pd.DataFrame, partition_info: dict[str, Any]) -> Any:
        with naming_partition(partition_info["number"]):
            return self.result(partition, partition_info["number"])

    def result(self, partition: pd.DataFrame, number: int) -> Any:
        # Randomised residuals must not repeat from one partition to the next.
        fit = replace(self.fit, seed=child_seed(self.fit.seed, number))
        if not self.is_training:
            return self.function(fit, partition)
        table = fit.spec.read(partition, needs_response=True)
        return self.function(replace(fit, table=fit.spec.without_new_levels(table)), None)

    def __dask_tokenize__(self) -> str:
        return self.token


@dataclass(frozen=True)
class _Sums:
    """Over rows with weights w and scores v: the sums of w and of w^2, each times 1, v and v^2, and that of w % 1."""

    totals: np.ndarray
    rows: int
    gaps: Gaps
    #: The first warnings of the rows, each after the number of its partition.
    warnings: list[tuple[int, str, type[Warning]]]

    def __add__(self, other: "_Sums") -> "_Sums":
        warnings = sorted(self.warnings + other.warnings, key=lambda warning: warning[0])[:_MOST_WARNINGS]
        return _Sums(self.totals + other.totals, self.rows + other.rows, self.gaps + other.gaps, warnings)

    @property
    def weight(self) -> float:
        return float(self.totals[0])

    @property
    def mean(self) -> float:
        return float(self.totals[1] / self.totals[0])

    def error(self, *, is_robust: bool) -> float:
        """The standard error of the mean. Whole weights count repeated rows, unless the errors are robust."""
        sums = self.totals[3:6] if is_robust or self.totals[6] else self.totals[:3]
        squares = float(sums @ [self.mean**2, -2 * self.mean, 1.0])
        return math.sqrt(max(squares, 0.0)) / self.weight


def _summed_scores(fit: Fit, newdata: Any, metric: str, q: Any) -> _Sums:
    on_partition = _OnPartition(
        _without_rows(fit), lambda fit, rows: scores.of_rows(fit, rows, metric, q), newdata is None
    )
    sums: _Sums | None = _needed(fit, _frame_for(fit, newdata), []).reduce("score", _sums, on_partition)
    if sums is None or not sums.weight:
        rows = 0 if sums is None else sums.rows
        raise DataError(f"None of the {rows} rows is complete and has weight, so there is nothing to score.")
    for number, message, category in sums.warnings:
        warn(f"In partition {number}: {message}", category)
    if newdata is not None and sums.gaps.count:
        where = rows_by_partition(sums.gaps.count, sums.gaps.first)
        warn(f"Values are missing in {where}. These rows are left out of the result.")
    return sums


def _sums(partition: pd.DataFrame, number: int, on_partition: _OnPartition) -> _Sums:
    with collecting_warnings() as warnings:
        scored = on_partition.result(partition, number)
    values, weights = scored.values[scored.counted], scored.weights[scored.counted]
    powers = np.stack([np.ones_like(values), values, values**2])
    totals = np.array([*powers @ weights, *powers @ weights**2, (weights % 1).sum()])
    gaps = Gaps.of(np.isnan(scored.weights), {}, scored.index, number)
    return _Sums(totals, len(partition), gaps, [(number, *warning) for warning in warnings[:_MOST_WARNINGS]])


def _frame_for(fit: Fit, newdata: Any) -> Any:
    """The Dask frame that a call is about, if it is about one."""
    frame = fit.frame if newdata is None else newdata
    if not is_dask_frame(frame):
        return None
    fit.require_values()
    if fit.spec.lags.lags:
        refuse_partitions("A model with lags")
    return frame


def _needed(fit: Fit, frame: Any, also: list[str]) -> Partitions:
    spec = fit.spec
    own = [
        *spec.covariate_columns,
        *data_columns(spec.response.parts.values()),
        *([spec.weights] if spec.weights else []),
    ]
    if not set(spec.covariate_columns) <= set(map(str, frame.columns)):
        # With all of the names at hand, the error can suggest the right one.
        return Partitions(frame)
    return Partitions(frame).with_columns([*own, *also])


def _without_rows(fit: Fit) -> Fit:
    """What the workers need of a fit."""
    fit = replace(fit, table=None, frame=None)
    if isinstance(fit, EnsembleFit):
        return replace(fit, members=tuple(map(_without_rows, fit.members)))  # type: ignore[arg-type]
    return replace(fit, observations=None) if isinstance(fit, PointFit) else fit
