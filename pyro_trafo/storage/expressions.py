"""The records of a formula's expressions, of what their transforms learned, and of the context that they run in."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import FileFormatError
from ..formula.syntax.evaluation import state_key
from ..formula.syntax.expression import Expression
from ..formula.syntax.parse import called_name, syntax_tree
from ..formula.syntax.safety import unsafe_part
from ..records import Record
from .transforms import TRANSFORMS, learned_record, read_learned
from .values import read_value, value_record

#: The entries of a context that a file holds.
_CONSTANTS = (bool, int, float, str, np.bool_, np.integer, np.floating)


def context_record(context: Mapping[str, Any]) -> dict[str, Any]:
    constants = {name: value_record(one, name) for name, one in context.items() if isinstance(one, _CONSTANTS)}
    return {"constants": constants, "supplied": [name for name in context if name not in constants]}


def read_context(record: Record, supplied: Mapping[str, Any]) -> dict[str, Any]:
    names = record["supplied"].texts()
    if absent := [name for name in names if name not in supplied]:
        raise FileFormatError(
            f"The formula uses your own {', '.join(absent)}. Pass context={{{absent[0]!r}: ...}} to load."
        )
    constants = {name: read_value(field) for name, field in record["constants"].fields().items()}
    record.require(all(isinstance(one, _CONSTANTS) for one in constants.values()), "may hold only numbers and text")
    return constants | {name: supplied[name] for name in names}


def expression_record(expression: Expression, context: Mapping[str, Any]) -> dict[str, Any]:
    if part := unsafe_part(expression, context):
        raise FileFormatError(
            f"Cannot save: the formula's {expression.label} would not load, since {part} is not plain mathematics. "
            "Compute it as a column, or put it in a function that you pass in context=."
        )
    transforms = [
        {"call": call, "learned": learned_record(_transform(syntax_tree(call), context), state, expression.label)}
        for call, state in expression.state.items()
    ]
    return {
        "label": expression.label,
        "code": expression.source,
        "columns": expression.columns,
        "transforms": transforms,
    }


def read_expression(record: Record, context: Mapping[str, Any]) -> Expression:
    expression = Expression(record["label"].text(), record["code"].text(), record["columns"].texts())
    if part := unsafe_part(expression, context):
        raise FileFormatError(f"The file's formula holds {part}, which is not plain mathematics. It is not loaded.")
    record.require(expression.columns, "must use a column")
    for transform in record["transforms"].items():
        # The call only says which part of the checked tree this belongs to. It is never evaluated.
        call = syntax_tree(transform["call"].text())
        expression.state[state_key(call)] = read_learned(_transform(call, context), transform["learned"])
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Call) and _transform(node, context):
            # Without its record, a transform would learn again from the new data.
            record.require(state_key(node) in expression.state, f"lacks what {called_name(node)}() learned")
    return expression


def _transform(call: ast.expr, context: Mapping[str, Any]) -> str | None:
    """The name of the built-in transform that is called, if it is one."""
    name = called_name(call)
    return name if name in TRANSFORMS and name not in context else None
