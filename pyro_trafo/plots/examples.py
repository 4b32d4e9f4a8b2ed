"""The rows and responses that stand for the data in a plot, and their names."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data.table import Table
from ..design.rows import tensor
from ..errors import DataError
from ..formula.model_spec import ModelSpec, weights_of
from ..results.fit import Fit
from ..results.prediction.responses import response_points
from ..results.rows import over_rows
from .canvas import short

_RUG_ROWS, _CANDIDATES = 2000, 300
_MOST_COVARIATES = 3


def some_rows(spec: ModelSpec, table: Table, wanted: Any = True, most: int = _RUG_ROWS) -> Table:
    """The complete rows among the `wanted` ones, or a fixed sample of them."""
    rows = np.flatnonzero(spec.evaluate(table)[1] & wanted)
    if len(rows) > most:
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    return table.take(rows)


def training_rows(fit: Fit, most: int = _RUG_ROWS) -> Table | None:
    """Rows that the fit used; None after loading from a file."""
    spec, table = fit.spec, fit.table
    if table is None:
        return None
    used = ~np.any(list(spec.response.missing(spec.response.evaluate(table, spec.context)).values()), axis=0)
    weights = weights_of(table)
    return some_rows(spec, table, used if weights is None else used & (weights > 0), most)


def typical_responses(spec: ModelSpec, rows: Table | None) -> list[Any]:
    """The quartiles, or without rows three points across the range. The top level, where h is infinite, is not one."""
    response, shares = spec.response, [0.25, 0.5, 0.75]
    values = np.quantile(spec.span, shares)
    if rows is not None:
        recorded = response.recorded(response.evaluate(rows, spec.context, values_only=True), rows)
        possible = np.isfinite(recorded) & spec.layout.basis.domain.check(tensor(recorded)).numpy()
        values = np.quantile(recorded[possible], shares, method="inverted_cdf") if possible.any() else values
    if response.levels is not None:
        return [response.levels[code] for code in np.unique(values.clip(0, len(response.levels) - 2).astype(int))]
    return np.unique(values.astype(int) if response.type == "count" else values).tolist()


def representative_rows(fit: Fit) -> Table:
    """A low, a middle and a high training row, by the probability of a typical response or less."""
    spec, table = fit.spec, training_rows(fit, _CANDIDATES)
    if not spec.covariate_columns and not spec.lags.lags:
        return Table({}, pd.RangeIndex(1))
    if table is None:
        source = "A saved file holds no training rows" if fit.frame is None else "A Dask frame is not in memory"
        raise DataError(f"{source}. Pass the rows to draw as newdata.")
    typical = response_points(spec, typical_responses(spec, table))[0]
    middle = torch.tensor([typical[len(typical) // 2]], dtype=torch.float64)
    h = over_rows(spec, table, lambda design, _: fit.distribution(design).transform(middle), (), fit.n_components)
    distinct = np.unique(-h.round(10), return_index=True)[1]
    return table.take(distinct[np.unique((np.array([0.1, 0.5, 0.9]) * (len(distinct) - 1)).round().astype(int))])


def row_names(spec: ModelSpec, table: Table) -> tuple[list[Any], str | None]:
    """What a legend calls each row, and its title. Bare row numbers give way to a few covariates that differ."""
    index = table.index
    if index.dtype.kind in "iu" and index.name is None:
        if len(table) == 1:
            return [None], None
        columns = {name: table.columns[name] for name in spec.covariate_columns}
        if not spec.lags.lags and all(isinstance(values, pd.Series) for values in columns.values()):
            varying = {name: values for name, values in columns.items() if values.nunique() > 1}
            if 0 < len(varying) <= _MOST_COVARIATES:
                cells = ([f"{name} = {text}" for text in short(values.tolist())] for name, values in varying.items())
                return [", ".join(row) for row in zip(*cells, strict=True)], None
        return list(index), "row"
    names = [", ".join(map(str, one)) for one in index] if index.nlevels > 1 else index.astype(str).tolist()
    return names, ", ".join(str(name) for name in index.names if name is not None) or None


def response_name(spec: ModelSpec) -> str:
    """`time` for `Surv(time, event)`."""
    return spec.response.parts["time"].label if "time" in spec.response.parts else spec.response.label
