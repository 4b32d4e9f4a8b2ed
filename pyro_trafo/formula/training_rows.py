"""Reading the training data, and choosing the rows that are complete."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Table, is_missing, plain, read_table
from ..errors import DataError, warn
from ..terms.network import Network
from .formula import Formula, data_columns
from .model_spec import WEIGHTS, weights_of
from .response import Columns
from .syntax.expression import Evaluated, Expression
from .syntax.lags import OWN
from .variable import warn_unless_rowwise


def training_table(formula: Formula, data: Any, weights: Any) -> Table:
    """`weights` is a column's name, the values themselves, or None."""
    named = [weights] if isinstance(weights, str) else []
    required = [*data_columns(formula.response.parts.values()), *formula.covariate_columns]
    networks = [one for one in formula.terms if isinstance(one.term, Network)]
    readers = {column: one.term.label for one in networks for column in data_columns(one.inputs)}
    table = read_table(data, [*required, *named], readers=readers)
    if not len(table):
        raise DataError("The data have no rows.")
    if weights is not None:
        if isinstance(weights, pd.Series) and not weights.index.equals(table.index):
            raise DataError("The weights have another index than the data. Align them, or pass their .to_numpy().")
        column = table.columns[weights] if named else plain(weights, "weights")
        if len(column) != len(table):
            raise DataError(f"There are {len(column):,} weights for {len(table):,} rows.")
        table = table.with_columns({WEIGHTS: column})
    table = formula.lags.attach(table, formula.context)
    formula.lags.require_history(table)
    return table


def complete_rows(
    formula: Formula, expressions: dict[str, Expression], table: Table, missing: str
) -> tuple[Table, np.ndarray, dict[str, Evaluated], Columns]:
    """Leave out incomplete rows, and evaluate the formula on the others as if they were all there is."""

    def evaluate(rows: Table) -> tuple[dict[str, Evaluated], Columns]:
        for expression in [*expressions.values(), *formula.response.parts.values()]:
            if not any(lag.expression is expression for lag in formula.lags.lags):
                expression.state = {}
        values = {source: expression.evaluate(rows, formula.context) for source, expression in expressions.items()}
        return values, formula.response.evaluate(rows, formula.context)

    evaluated, response_columns = evaluate(table)
    absent = formula.response.missing(response_columns)
    absent |= {expressions[source].label: is_missing(one.values) for source, one in evaluated.items()}
    own = [*(formula.autoregression[1].values() if formula.autoregression else ()), WEIGHTS]
    absent |= {name.removeprefix(OWN): is_missing(table.columns[name]) for name in own if name in table.columns}
    usable = formula.lags.has_history(table)
    if (weights := weights_of(table)) is not None:
        usable = usable & (weights != 0)
    dropped = usable & np.any(list(absent.values()), axis=0)
    kept = usable & ~dropped
    if dropped.any():
        counts = ", ".join(f"{label}: {(m & usable).sum():,}" for label, m in absent.items() if (m & usable).any())
        found = f"Values are missing in {table.show(dropped)} ({counts})"
        if missing == "raise" or not kept.any():
            raise DataError(f"{found}{'' if kept.any() else ', which leaves no rows'}. Fill them in, or drop them.")
        warn(f"{found}. These rows are left out, and {kept.sum():,} are used; missing='raise' refuses them.")
    if not kept.any():
        raise DataError("No rows are left: all weights are zero, or no row has a full history.")
    if not kept.all():
        table = table.where(kept)
        table = Table({name: plain(values, name) for name, values in table.columns.items()}, table.index)
        evaluated, response_columns = evaluate(table)
    for source, expression in expressions.items():
        warn_unless_rowwise(expression, evaluated[source], table, formula.context)
    for role, expression in formula.response.value_parts.items():
        warn_unless_rowwise(expression, Evaluated(response_columns[role]), table, formula.context)
    return table, kept, evaluated, response_columns
