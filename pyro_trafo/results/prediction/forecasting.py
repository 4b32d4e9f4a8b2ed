"""Paths many steps ahead: every step draws all paths at once, and feeds them back into the lags."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from ...arguments import check_count
from ...data.table import Table, Values, column_names, is_missing, read_table, take
from ...design.rows import tensor
from ...errors import DataError, FormulaError, warn
from ...formula.formula import data_columns
from ...formula.model_spec import ModelSpec
from ...formula.syntax.lags import POSITION, SERIES, Lag
from ...memory import require_memory
from ...messages import few
from ...seeds import settled_seed
from ..fit import Fit
from .responses import open_uniform, responses_frame, whole_if_counts

#: The default number of paths.
PATHS = 1000


def read_history(spec: ModelSpec, history: Any) -> Table:
    """The series so far. It needs only the columns that enter through lags."""
    lags = spec.lags
    required = data_columns([lag.expression for lag in lags.lags] + ([lags.by] if lags.by else []))
    return lags.attach(read_table(history, required), spec.context)


def forecast(fit: Fit, horizon: int, future: Any, history: Any, n_paths: int, seed: int | None) -> pd.DataFrame:
    horizon, n_paths = check_count("horizon", horizon), check_count("n_paths", n_paths)
    fit.require_values()
    layout = fit.spec.layout
    # The result is copied into a frame, and each step holds a design and the basis at each lag for every path.
    per_path = 3 * horizon + 3 * layout.autoregressive.stop + (8 + fit.spec.lags.depth) * layout.basis.size
    require_memory(f"n_paths={n_paths:,} with horizon={horizon:,}", n_paths * per_path, "Lower one of them.")
    past = fit.rows(None) if history is None else read_history(fit.spec, history)
    with torch.no_grad():
        return _simulate_paths(fit, past, future, horizon, n_paths, settled_seed(seed))


def _simulate_paths(fit: Fit, past: Table, future: Any, horizon: int, n_paths: int, seed: int) -> pd.DataFrame:
    spec, response, lags = fit.spec, fit.spec.response, fit.spec.lags
    if not lags.lags:
        raise FormulaError("forecast needs atplag() or lag() in the formula. Without lags, use simulate(newdata).")
    past = one_series(spec, past, future)
    ahead = _future_table(spec, past, future, horizon)
    series = {lag.column: _recent_values(spec, lag, past, n_paths) for lag in lags.lags}
    generator = np.random.default_rng(seed)
    choice, paths = tensor(generator.random(n_paths)), np.empty((horizon, n_paths))
    for step in range(horizon):
        known = {column: values.pop(0) for column, values in series.items()}
        rows = ahead.take(np.full(n_paths, step)).with_columns(
            known | {POSITION: pd.Series(np.full(n_paths, lags.depth))}
        )
        design, complete = spec.design(rows)
        if design is None or not complete.all():
            raise DataError(f"At step {step + 1}, a term is not defined for a drawn value or a value of future.")
        paths[step] = fit.next_values(design, open_uniform(generator, (n_paths,)), choice).numpy()
        drawn = responses_frame(paths[step][:, None], pd.RangeIndex(n_paths), None, response.levels)[0]
        if response.levels is not None:
            drawn = pd.Series(np.asarray(drawn)) if drawn.cat.categories.dtype.kind in "fiub" else drawn
        own = response.parts.get("time")
        if own is not None and own.is_column:
            rows = rows.with_columns({own.columns[0]: drawn})
        for lag in (lag for lag in lags.lags if step + lag.steps < horizon):
            is_response = own is not None and lag.expression.source == own.source
            series[lag.column].append(drawn if is_response else lag.expression.evaluate(rows, spec.context).values)
    paths = whole_if_counts(spec, paths)
    return responses_frame(paths, ahead.index, pd.RangeIndex(n_paths, name="path"), response.levels)


def one_series(spec: ModelSpec, past: Table, future: Any) -> Table:
    """The rows of the series to continue: the only one in `past`, or the one that `future` names."""
    by = spec.lags.by
    if by is None:
        return past
    is_single = past.columns[SERIES].max() <= 0
    if future is not None and set(by.columns) <= set(column_names(future)):
        wanted = by.evaluate(read_table(future, by.columns), spec.context).values.unique()
        own = by.evaluate(past, spec.context).values.isin(wanted).to_numpy()
        if len(wanted) == 1 and own.any():
            return past.where(own)
        if is_single and len(past):
            warn(f"future has the {by.label} {few(wanted)}, but the forecast continues the history of another series.")
    if is_single:
        return past
    raise DataError(
        f"A forecast continues one series, but the history has several. Pass one as history=, or give future "
        f"a column {by.label!r} that names one of them."
    )


def _future_table(spec: ModelSpec, past: Table, future: Any, horizon: int) -> Table:
    """The covariates of each step. Those that only enter through lags may not be needed at all."""
    response, by = spec.response, spec.lags.by
    own = data_columns(response.parts.values())
    fed_back = [lag.expression for lag in spec.lags.lags if lag.steps < horizon]
    for expression in (e for e in fed_back if set(e.columns) & set(own)):
        time = response.parts["time"] if response.is_plain else None
        if time is None or not (time.is_column or expression.source == time.source):
            raise FormulaError(
                f"Draws of {response.label} do not give {expression.label}. Lag the response as it is written."
            )
    direct = data_columns([variable.expression for variable in spec.variables])
    needed = list(dict.fromkeys([*direct, *(column for column in data_columns(fed_back) if column not in own)]))
    given = [] if future is None else column_names(future)
    constant = [column for column in needed if by and by.is_column and column in by.columns and column not in given]
    if absent := [column for column in needed if column not in given and column not in constant]:
        raise DataError(
            f"The forecast needs the future values of {few(absent)}. Pass {horizon} row(s) of them as future=."
        )
    table = Table({}, pd.RangeIndex(1, horizon + 1, name="step"))
    if future is not None:
        table = read_table(future, [column for column in needed if column not in constant])
        if len(table) < horizon:
            raise DataError(f"future has {len(table)} row(s), but the horizon is {horizon}.")
        table = table.take(slice(horizon))
    for column, values in table.columns.items():
        if column in direct and (gaps := is_missing(values)).any():
            raise DataError(f"The future values of {column!r} are missing in {table.show(gaps)}.")
    return table.with_columns({column: take(past.columns[column], np.full(horizon, -1)) for column in constant})


def _recent_values(spec: ModelSpec, lag: Lag, past: Table, n_paths: int) -> list[Values]:
    """The lag's column for the first steps, which comes from the history."""
    if len(past) < lag.depth:
        raise DataError(f"The lags reach {lag.depth} rows back, but the history has only {len(past)} row(s).")
    values, rows = lag.expression.evaluate(past, spec.context).values, range(len(past) - lag.steps, len(past))
    if is_missing(values)[rows].any():
        raise DataError(f"{lag.expression.label!r} is missing in the last {lag.steps} row(s) of the history.")
    return [take(values, np.full(n_paths, row)) for row in rows]
