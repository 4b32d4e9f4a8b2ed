"""Transforms that learn from the rows. `center`, `scale` and `poly` get all rows' moments, and the others a sample."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Table
from ..design.partitioned import refuse_partitions
from ..errors import FormulaError
from ..formula.formula import Formula
from ..formula.learning import ModelOptions
from ..formula.syntax import names
from ..formula.syntax.evaluation import state_key
from ..formula.syntax.expression import FUNCTIONS, Expression
from ..formula.syntax.parse import called_name, label_of
from ..formula.training_rows import find_gaps
from .passes import Partitions
from .survey import table_of

#: The name of each transform's option for dividing, which comes after `center`.
_SCALINGS = {"center": None, "scale": "scale", "standardize": "rescale"}


@dataclass(frozen=True)
class Transform:
    """One call of a stateful transform, within an expression."""

    call: ast.Call
    owner: Expression

    @property
    def argument(self) -> Expression:
        return self._part(self.call.args[0])

    @property
    def result(self) -> Expression:
        return self._part(self.call)

    @property
    def state(self) -> dict[str, Any]:
        return self.owner.state.get(state_key(self.call), {})

    def _part(self, node: ast.expr) -> Expression:
        used = {names.decode(part.id) for part in ast.walk(node) if isinstance(part, ast.Name)}
        columns = [column for column in self.owner.columns if column in used]
        return Expression(label_of(node), ast.unparse(node), columns, self.owner.state)


def transforms_in(formula: Formula) -> list[Transform]:
    found = []
    for expression in formula.expressions:
        for call in _stateful_calls(expression.tree, formula.context):
            if not call.args:
                raise FormulaError(f"On a Dask frame, {label_of(call)} needs its data as the first, unnamed argument.")
            if any(_stateful_calls(call.args[0], formula.context)):
                refuse_partitions(f"{label_of(call)}, with one transform inside another,")
            found.append(Transform(call, expression))
    return [transform for transform in found if transform.argument.columns]


def _stateful_calls(tree: ast.expr, context: dict[str, Any]) -> Iterator[ast.Call]:
    functions = FUNCTIONS | context
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and hasattr(functions.get(called_name(node) or ""), "__is_stateful_transform__"):
            yield node


def learned_from(formula: Formula, table: Table) -> Formula:
    """A copy of the formula whose transforms have learned from the table, and keep that."""
    formula = formula.copy()
    formula.has_learned = True
    for expression in formula.expressions:
        expression.state = {}
        expression.evaluate(table, formula.context)
    return formula


def take_all_rows(formula: Formula, partitions: Partitions, screen: ModelOptions) -> None:
    """Replace the moments that the formula's transforms have learned with those of all rows that `screen` keeps."""
    exact = [
        transform
        for transform in transforms_in(formula)
        if (name := called_name(transform.call)) in (*_SCALINGS, "poly")
        and name not in formula.context
        and transform.state
    ]
    if exact:
        totals = partitions.reduce("transforms", _sums, screen, exact)
        for transform, sums in zip(exact, totals, strict=True):
            if called_name(transform.call) == "poly":
                _set_polynomials(transform.state, *sums)
            else:
                _set_scaling(transform, formula.context, *sums)


def _sums(partition: pd.DataFrame, _: int, screen: ModelOptions, transforms: list[Transform]) -> list[Any] | None:
    """Sums of the sample's standardised values or orthonormal polynomials, in which no digits cancel."""
    table, context = table_of(screen, partition), screen.formula.context
    if not len(table := table.where(find_gaps(screen.formula, table).kept)):
        return None
    sums: list[Any] = []
    for transform in transforms:
        x, state = np.asarray(transform.argument.evaluate(table, context).values, dtype=float), transform.state
        if called_name(transform.call) == "poly":
            values = transform.result.evaluate(table, context).values.reshape(len(x), -1)
            values = np.column_stack([np.full(len(x), state["norms2"][0] ** -0.5), values])[~np.isnan(x)]
            sums.append((values.T @ values, values.T @ (values * x[~np.isnan(x), None])))
        else:
            deviation = x - _centre(state)
            sums.append(((~np.isnan(x)).sum(0), np.nansum(deviation, 0), np.nansum(deviation**2, 0)))
    return sums


def _set_polynomials(state: dict[str, Any], gram: np.ndarray, times_x: np.ndarray) -> None:
    """Gram-Schmidt on the sample's polynomials gives those of all rows, and so their three-term recurrence."""
    root = np.linalg.cholesky(gram)
    jacobi = np.linalg.solve(root, np.linalg.solve(root, times_x).T)
    state["alpha"] = {degree: jacobi[degree, degree] for degree in state["alpha"]}
    state["norms2"] = {degree: norm * root[degree, degree] ** 2 for degree, norm in state["norms2"].items()}


def _set_scaling(transform: Transform, context: dict[str, Any], count: Any, total: Any, squares: Any) -> None:
    state, divisor = transform.state, _SCALINGS[str(called_name(transform.call))]
    options = dict(zip(("center", divisor), transform.call.args[1:], strict=False))
    options |= {keyword.arg: keyword.value for keyword in transform.call.keywords}

    def is_learned(option: str) -> bool:
        node = options.get(option, ast.Constant(True))
        return (context.get(names.decode(node.id)) if isinstance(node, ast.Name) else getattr(node, "value", 0)) is True

    if is_learned("center"):
        state["center"], squares = _centre(state) + total / count, squares - total**2 / count
    if divisor is not None and is_learned(divisor):
        state["scale"] = np.sqrt(squares / (count - state["ddof"]))


def _centre(state: dict[str, Any]) -> Any:
    return 0.0 if state["center"] is None else state["center"]
