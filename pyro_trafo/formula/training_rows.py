"""Reading the training data, and choosing the rows that are complete."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.table import Table, is_missing, plain, read_table
from ..errors import DataError, warn
from ..terms.network import Network
from .formula import Formula, data_columns
from .model_spec import WEIGHTS, weights_of
from .response import Columns
from .sampling import CLUSTERS
from .syntax.expression import Evaluated, Expression
from .syntax.lags import OWN
from .variable import warn_unless_rowwise


def training_columns(formula: Formula, weights: Any, cluster: str | None = None) -> list[str]:
    named = [name for name in (weights, cluster) if isinstance(name, str)]
    return [*data_columns(formula.response.parts.values()), *formula.covariate_columns, *named]


def training_table(formula: Formula, data: Any, weights: Any, cluster: str | None = None) -> Table:
    """`weights` is a column's name, the values themselves, or None."""
    networks = [one for one in formula.terms if isinstance(one.term, Network)]
    readers = {column: one.term.label for one in networks for column in data_columns(one.inputs)}
    table = read_table(data, training_columns(formula, weights, cluster), readers=readers)
    if not len(table):
        raise DataError("The data have no rows.")
    if weights is not None:
        if isinstance(weights, pd.Series) and not weights.index.equals(table.index):
            raise DataError("The weights have another index than the data. Align them, or pass their .to_numpy().")
        column = table.columns[weights] if isinstance(weights, str) else plain(weights, "weights")
        if len(column) != len(table):
            raise DataError(f"There are {len(column):,} weights for {len(table):,} rows.")
        table = table.with_columns({WEIGHTS: column})
    if cluster is not None:
        table = table.with_columns({CLUSTERS: table.columns[cluster]})
    table = formula.lags.attach(table, formula.context)
    formula.lags.require_history(table)
    return table


class Completeness(NamedTuple):
    """The formula's values in a table, and which rows have all of them."""

    evaluated: dict[str, Evaluated]
    response_columns: Columns
    #: For each variable, the rows in which it is missing.
    absent: dict[str, np.ndarray]
    #: The rows that have weight and a full history, and those of them that are complete.
    usable: np.ndarray
    kept: np.ndarray


def find_gaps(formula: Formula, table: Table) -> Completeness:
    expressions = {e.source: e for written in formula.terms for e in written.inputs}
    evaluated = {source: expression.evaluate(table, formula.context) for source, expression in expressions.items()}
    response_columns = formula.response.evaluate(table, formula.context)
    absent = formula.response.missing(response_columns)
    needed = {e.source for written in formula.terms if not written.term.allows_missing for e in written.inputs}
    absent |= {expressions[s].label: is_missing(one.values) for s, one in evaluated.items() if s in needed}
    own = [*(formula.autoregression[1].values() if formula.autoregression else ()), WEIGHTS, CLUSTERS]
    absent |= {name.removeprefix(OWN): is_missing(table.columns[name]) for name in own if name in table.columns}
    usable = formula.lags.has_history(table)
    if (weights := weights_of(table)) is not None:
        usable = usable & (weights != 0)
    return Completeness(evaluated, response_columns, absent, usable, usable & ~np.any(list(absent.values()), axis=0))


def report_gaps(rows: str, by_variable: dict[str, int], kept: int, missing: str) -> None:
    """Warn of the incomplete `rows`, or refuse them."""
    counts = ", ".join(f"{label}: {count:,}" for label, count in by_variable.items() if count)
    found = f"Values are missing in {rows} ({counts})"
    if missing == "raise" or not kept:
        raise DataError(f"{found}{'' if kept else ', which leaves no rows'}. Fill them in, or drop them.")
    warn(f"{found}. These rows are left out, and {kept:,} are used; missing='raise' refuses them.")


def complete_rows(
    formula: Formula, expressions: dict[str, Expression], table: Table, missing: str
) -> tuple[Table, np.ndarray, dict[str, Evaluated], Columns]:
    """Leave out incomplete rows, and evaluate the formula on the others as if they were all there is."""

    def evaluate(rows: Table) -> Completeness:
        for expression in () if formula.has_learned else formula.expressions:
            if not any(lag.expression is expression for lag in formula.lags.lags):
                expression.state = {}
        return find_gaps(formula, rows)

    evaluated, response_columns, absent, usable, kept = evaluate(table)
    if (dropped := usable & ~kept).any():
        by_variable = {label: int((mask & usable).sum()) for label, mask in absent.items()}
        report_gaps(table.show(dropped), by_variable, int(kept.sum()), missing)
    if not kept.any():
        raise DataError("No rows are left: all weights are zero, or no row has a full history.")
    if not kept.all():
        table = table.where(kept)
        table = Table({name: plain(values, name) for name, values in table.columns.items()}, table.index)
        evaluated, response_columns, *_ = evaluate(table)
    for source, expression in expressions.items():
        warn_unless_rowwise(expression, evaluated[source], table, formula.context)
    for role, expression in formula.response.value_parts.items():
        warn_unless_rowwise(expression, Evaluated(response_columns[role]), table, formula.context)
    return table, kept, evaluated, response_columns
