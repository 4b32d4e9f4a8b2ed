"""Which expressions a file may hold. Prediction evaluates them, so only plain mathematics passes."""

import ast
from collections.abc import Collection

import numpy as np

from . import names
from .evaluation import PLAIN_OPERATORS
from .expression import Expression
from .parse import label_of
from .sizes import MAX_ITEMS

_FUNCTIONS = {
    *("abs", "round", "sqrt", "log", "log1p", "log2", "log10", "exp", "exp2", "exp10", "sin", "cos"),
    *("I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "hashed"),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
}
_TYPES = {"bool", "float", "int", "str"}
_MODULES = {
    "np": {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
    | {"where", "clip", "round", "digitize", "isin", "nan_to_num", "pi", "e", "inf", "nan"},
    "contr": {"treatment", "sum", "helmert", "diff", "poly", "SAS", "custom"},
}
_METHODS = {"abs", "astype", "between", "clip", "fillna", "isin", "isna", "notna", "round", "lower", "upper", "strip"}
_ATTRIBUTES = {"dt", "str", "year", "quarter", "month", "day", "hour", "dayofweek", "dayofyear", "days"}


def unsafe_part(expression: Expression, context: Collection[str]) -> str | None:
    """The first part of the expression that a file may not hold, if any.

    Args:
        context: The names that the user supplies, and so vouches for.
    """
    allowed = {*map(names.encode, expression.columns), *context, *map(names.encode, context)}
    check, pending = _Check(allowed), [expression.tree]
    while pending:
        children = check.children(node := pending.pop())
        if children is None:
            return label_of(node)[:200]
        pending.extend(reversed(children))
    return None


class _Check:
    def __init__(self, allowed: set[str]) -> None:
        self.allowed = allowed

    def children(self, node: ast.expr) -> list[ast.expr] | None:
        """What is left to check inside the node; None if the node itself is not allowed."""
        match node:
            case ast.Constant():
                return []
            case ast.Name(name) if name in self.allowed or name in _TYPES or name in _FUNCTIONS:
                return []
            case ast.Attribute(ast.Name(module), attribute) if module in _MODULES:
                return [] if attribute in _MODULES[module] else None
            case ast.Attribute(value, attribute) if attribute in _ATTRIBUTES:
                return [value]
            case ast.List(items) | ast.Tuple(items):
                return items
            case ast.UnaryOp(operator, operand) if isinstance(operator, PLAIN_OPERATORS):
                return [operand]
            case ast.BinOp(left, operator, right) if isinstance(operator, PLAIN_OPERATORS) and not _can_explode(node):
                return [left, right]
            case ast.Compare(left, operators, others) if all(isinstance(one, PLAIN_OPERATORS) for one in operators):
                return [left, *others]
            case ast.Call(ast.Name("range"), ends, []):
                is_small = all(
                    isinstance(e, ast.Constant) and isinstance(e.value, int) and e.value <= MAX_ITEMS for e in ends
                )
                return [] if is_small else None
            case ast.Call(function, arguments, keywords):
                if any(k.arg is None or k.arg.startswith("_") or k.arg in ("out", "inplace") for k in keywords):
                    return None
                if isinstance(function, ast.Name) and function.id in _TYPES - self.allowed:
                    return None
                if isinstance(function, ast.Attribute) and function.attr in _METHODS and not _is_module(function.value):
                    function = function.value
                return [function, *arguments, *(k.value for k in keywords)]
        return None


def _can_explode(node: ast.BinOp) -> bool:
    """Arithmetic on Python's own integers, text and lists has no bound on its time or memory."""
    if any(
        isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str | bytes)
        for side in (node.left, node.right)
    ):
        return True
    if not isinstance(node.op, ast.Pow) or any(_is_column(part) for part in ast.walk(node)):
        return False
    literals = [part.value for part in ast.walk(node.right) if isinstance(part, ast.Constant)]
    is_nested = sum(isinstance(part, ast.Pow) for part in ast.walk(node)) > 1
    return is_nested or len(literals) > 2 or any(isinstance(value, int) and value > 400 for value in literals)


def _is_module(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id in _MODULES


def _is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and names.decode(node.id) != node.id
