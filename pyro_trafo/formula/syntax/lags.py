"""Lagged values, built as columns before any row is dropped, split off or batched."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import check_count
from ...data.table import Table, is_missing, plain, scatter, take
from ...errors import DataError, FormulaError
from .expression import Binder, Expression
from .names import encode
from .parse import called_name, label_of

#: Columns that the package adds to a table start with a character that no name in a formula can hold.
OWN = "`"
POSITION, SERIES = f"{OWN}position", f"{OWN}series"


@dataclass
class Lag:
    column: str
    expression: Expression
    steps: int
    #: How far back it reaches, counting the lags inside its expression.
    depth: int


@dataclass
class Lags:
    """All lags of a formula, inner ones first. Rows are in time order within each series."""

    lags: list[Lag] = field(default_factory=list)
    by: Expression | None = None

    @property
    def depth(self) -> int:
        return max((lag.depth for lag in self.lags), default=0)

    def add(self, expression: Expression, steps: int, where: str) -> str:
        """Register a lag, and give the name of its column."""
        steps = check_count(f"In {where}, a lag", steps)
        column = f"{OWN}lag({expression.label}, {steps})"
        if all(lag.column != column for lag in self.lags):
            inner = max((lag.depth for lag in self.lags if lag.column in expression.columns), default=0)
            self.lags.append(Lag(column, expression, steps, steps + inner))
        return column

    def add_call(self, call: ast.Call, binder: Binder) -> str:
        where = label_of(call)
        arguments = [*call.args, *(keyword.value for keyword in call.keywords if keyword.arg in ("k", "offset"))]
        self.set_by([keyword for keyword in call.keywords if keyword.arg not in ("k", "offset")], binder, where)
        if len(arguments) not in (1, 2):
            raise FormulaError(f"{where} must read lag(x, steps) or lag(x, steps, by=series).")
        steps = binder.option(arguments[1], where) if len(arguments) == 2 else 1
        if (name := called_name(arguments[0])) in ("C", "hashed"):
            raise FormulaError(f"{where} would lose the coding of its factor. Write {name}(lag(x, steps), ...).")
        return self.add(binder.expression(arguments[0]), steps, where)

    def set_by(self, keywords: list[ast.keyword], binder: Binder, where: str) -> None:
        for keyword in keywords:
            if keyword.arg != "by":
                raise FormulaError(f"{where} has no option {keyword.arg!r}. Did you mean 'by'?")
            by = by_expression(keyword.value, binder)
            if self.by is not None and self.by.source != by.source:
                raise FormulaError(f"All lags follow the same series, but by= is {self.by.label} and {by.label}.")
            self.by = by

    def attach(self, table: Table, context: Mapping[str, Any]) -> Table:
        """The table with its lags, each row's series, and its position within that."""
        if not self.lags:
            return table
        series = self.series_of(table, context)
        order = np.argsort(series, kind="stable")
        place = np.argsort(order)
        position = place - np.searchsorted(series[order], series)
        table = table.with_columns({SERIES: pd.Series(series), POSITION: pd.Series(position)})
        for lag in self.lags:
            values, reaches = lag.expression.evaluate(table, context).values, position >= lag.steps
            lagged = plain(take(values, order[place[reaches] - lag.steps]), lag.expression.label)
            table = table.with_columns({lag.column: scatter(lagged, reaches)})
        return table

    def relearn(self, table: Table, rows: np.ndarray, context: Mapping[str, Any]) -> None:
        """Let the transforms inside lags learn again, from these rows and the earlier ones of their series."""
        series = self.series_of(table, context)
        last = np.full(series.max() + 1, -1)
        np.maximum.at(last, series[rows], rows)
        for lag in self.lags:
            lag.expression.state = {}
        self.attach(table.where(np.arange(len(table)) <= last[series]), context)

    def series_of(self, table: Table, context: Mapping[str, Any]) -> np.ndarray:
        if SERIES in table.columns:
            return table.columns[SERIES].to_numpy()
        if self.by is None:
            return np.zeros(len(table), dtype=np.int64)
        by = self.by.evaluate(table, context).values
        if not isinstance(by, pd.Series):
            raise DataError(f"{self.by.label!r} tells the series apart, so it must have one value in each row.")
        if (unknown := is_missing(by)).any():
            raise DataError(
                f"{self.by.label!r} tells the series apart, but is missing in {table.show(unknown)}. Skipping "
                "them could join distant times, so fill it in."
            )
        return pd.factorize(by)[0]

    def has_history(self, table: Table) -> np.ndarray:
        if not self.lags:
            return np.ones(len(table), dtype=bool)
        return table.columns[POSITION].to_numpy() >= self.depth

    def require_history(self, table: Table) -> None:
        if len(table) and not self.has_history(table).any():
            longest = int(table.columns[POSITION].max()) + 1
            raise DataError(
                f"The lags reach {self.depth} rows back, but the longest series has only {longest} row(s). "
                "Include the earlier rows, or use shorter lags."
            )


def by_expression(node: ast.expr, binder: Binder) -> Expression:
    """The variable in `by=g`, which may also be written `by="g"`."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        node = ast.Name(encode(node.value), ast.Load())
    return binder.expression(node)
