"""A Python expression over columns, evaluated by formulaic so that its transforms keep their state."""

import ast
import builtins
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS, hashed
from formulaic.utils.stateful_transforms import stateful_eval

from ...data.table import Table, Values, is_missing, plain, refuse_infinite, scatter, take, unknown_column
from ...data.text_columns import refuse_disguised_numbers
from ...errors import DataError, FormulaError, TrafoError
from ...messages import closest
from ...terms.base import MAX_COLUMNS, check_width
from . import common_mistakes, names
from .parse import called_name, label_of, syntax_tree


class AsFactor(NamedTuple):
    """What `C(...)` gives here: formulaic's arguments, kept until the training levels are known."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _hashed(data: Any, levels: int, contrasts: Any = None) -> AsFactor:
    return AsFactor(hashed(data, levels).__wrapped__, contrasts, list(range(levels)))


_PYTHON = ("abs", "bool", "dict", "float", "int", "len", "list", "max", "min", "pow", "range", "round", "str", "sum")
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(builtins, name) for name in _PYTHON},
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos")},
    **TRANSFORMS,
    "exp10": lambda x: np.power(10.0, x),
    "C": AsFactor,
    "hashed": _hashed,
}
#: Names that may stand in an expression without being called.
VALUES = ("np", "contr", "bool", "float", "int", "str", "Treatment", "Sum", "Helmert", "Diff", "Poly")
#: An expression that uses one of these deals with missing values itself.
_SEES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_EXPANDS = ("poly", "bs", "cr", "cs", "cc", "hashed")
_LEARNS = ("poly", "bs", "cr", "cs", "cc", "center", "scale", "standardize")


class Evaluated(NamedTuple):
    values: Values
    #: The names of a matrix's columns.
    fields: list[str] | None = None
    factor: AsFactor | None = None


@dataclass
class Expression:
    """`source` names each column by `names.encode`; `state` is what formulaic's transforms have learned."""

    label: str
    source: str
    columns: list[str]
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def is_column(self) -> bool:
        return self.source.isidentifier()

    def evaluate(self, table: Table, context: Mapping[str, Any]) -> Evaluated:
        """The values in all rows: missing wherever a column that they depend on is."""
        table.require(self.columns)
        if self.is_column:
            return Evaluated(table.columns[self.columns[0]])
        tree = syntax_tree(self.source)
        columns = {name: table.columns[name] for name in self.columns}
        present = ~np.any([is_missing(values) for values in columns.values()], axis=0)
        if any(isinstance(node, ast.Attribute) and node.attr in _SEES_MISSING for node in ast.walk(tree)):
            present[:] = True
        if not present.all() and (decided := self._three_valued(tree, table, context)) is not None:
            return Evaluated(decided)
        if not present.any():
            return Evaluated(pd.Series(np.full(len(table), np.nan)))
        if not present.all():
            columns = {name: plain(take(values, present), name) for name, values in columns.items()}
        self._refuse_infinite(tree, table)
        result = self._run(columns, context, keeps_integers=called_name(tree) in ("C", "hashed"))
        factor = result if isinstance(result, AsFactor) else None
        values, fields = _unwrapped(result if factor is None else factor.data)
        if np.ndim(values) == 0 or len(values) != present.sum():
            raise FormulaError(f"{self.label} must give one value for each row of the data.")
        values = scatter(plain(values, self.label), present)
        return Evaluated(values, fields, factor and factor._replace(data=None))

    def _three_valued(self, tree: ast.expr, table: Table, context: Mapping[str, Any]) -> Values | None:
        """`a & b` is false, and `a | b` true, as soon as one side says so, even where the other is missing."""
        node: Any = tree.args[0] if isinstance(tree, ast.Call) and called_name(tree) == "I" and tree.args else tree
        if not common_mistakes.is_logical(node):
            return None
        sides = []
        for side in (node.left, node.right):
            used = {names.decode(part.id) for part in ast.walk(side) if isinstance(part, ast.Name)}
            columns = [column for column in self.columns if column in used]
            if not columns:
                return None
            values = Expression(self.label, ast.unparse(side), columns, self.state).evaluate(table, context).values
            if not isinstance(values, pd.Series) or not (values.dtype.kind == "b" or values.isna().all()):
                return None
            sides.append(values.astype("boolean"))
        return plain(sides[0] & sides[1] if isinstance(node.op, ast.BitAnd) else sides[0] | sides[1], self.label)

    def _refuse_infinite(self, tree: ast.expr, table: Table) -> None:
        """One infinite value would spoil what a transform learns, and with that every row."""
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            if called_name(call) in _LEARNS and call.args and isinstance(call.args[0], ast.Name):
                name = names.decode(call.args[0].id)
                if name in self.columns:
                    refuse_infinite(table.columns[name], name, table)

    def _run(self, columns: dict[str, Values], context: Mapping[str, Any], keeps_integers: bool) -> Any:
        arguments = {}
        for name, values in columns.items():
            if isinstance(values, pd.Series):
                # Integer arithmetic would overflow without a word.
                as_float = values.dtype.kind == "i" and not keeps_integers
                values = values.astype(float) if as_float else values.copy()
            arguments[names.encode(name)] = values
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                return stateful_eval(self.source, {**_scope(context), **arguments}, None, self.state, None)
        except TrafoError:
            raise
        except Exception as error:
            for name, values in columns.items():
                if isinstance(values, pd.Series):
                    refuse_disguised_numbers(values, name)
            raise DataError(f"Cannot compute {self.label}: {names.readable(str(error))}") from error


def _scope(context: Mapping[str, Any]) -> dict[str, Any]:
    return {**FUNCTIONS, **{name if name.isascii() else names.encode(name): v for name, v in context.items()}}


def _unwrapped(result: Any) -> tuple[Any, list[str] | None]:
    fields = None
    if isinstance(result, FactorValues):
        fields, result = result.__formulaic_metadata__.column_names, result.__wrapped__
    if isinstance(result, dict | pd.DataFrame):
        fields = [key for key in result if not str(key).startswith("__")]
        result = np.column_stack([np.asarray(result[key], dtype=float) for key in fields])
    return result, fields and [str(one) for one in fields]


class Binder(ast.NodeTransformer):
    """Decides for each name in an expression whether it is a column, from the context, or a function."""

    def __init__(self, columns: Collection[str], context: Mapping[str, Any], term_names: Collection[str]) -> None:
        self.available, self.context, self.term_names = dict.fromkeys(columns), context, term_names
        #: Turns a call of `lag` into the name of the column that holds it.
        self.register_lag: Callable[[ast.Call], str] | None = None
        self.used_context: dict[str, Any] = {}
        self._found: list[str] = []
        self._local: set[str] = set()

    def expression(self, node: ast.expr) -> Expression:
        label = label_of(node)
        common_mistakes.refuse_loose_conditions(node, label)
        if isinstance(node, ast.Constant):
            raise FormulaError(f"{label} stands where a column belongs. An option needs its name, as in k={label}.")
        source, columns = self._bind(node)
        if not columns:
            raise FormulaError(f"{label} uses no column of the data. Put per-row values in the data, not the context.")
        return Expression(label, source, columns)

    def option(self, node: ast.expr, where: str) -> Any:
        """The value of an argument that is not data, such as `k=10`."""
        try:
            return ast.literal_eval(node)
        except ValueError:
            pass
        if isinstance(node, ast.Name) and names.decode(node.id) in self.context:
            return self.context[names.decode(node.id)]
        if isinstance(node, ast.Name):
            raise FormulaError(f"In {where}, {label_of(node)} is unknown. Quote text, or pass it in context=.")
        try:
            return eval(ast.unparse(node), {"__builtins__": {}, **_scope(self.context), "c": lambda *items: items})
        except Exception as error:
            raise FormulaError(f"In {where}, cannot compute {label_of(node)}: {error}") from None

    def _bind(self, node: ast.expr) -> tuple[str, list[str]]:
        outer, self._found = self._found, []
        self._local = {part.arg for part in ast.walk(node) if isinstance(part, ast.arg)}
        self._local |= {p.id for p in ast.walk(node) if isinstance(p, ast.Name) and isinstance(p.ctx, ast.Store)}
        source = ast.unparse(self.visit(syntax_tree(ast.unparse(node))))
        found, self._found = self._found, outer
        return source, list(dict.fromkeys(found))

    def _column(self, name: str) -> ast.Name:
        self._found.append(name)
        return ast.Name(names.encode(name))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = names.decode(node.id)
        if node.id in self._local:
            return node
        if name in self.available:
            return self._column(name)
        if name in self.context:
            self.used_context[name] = self.context[name]
        elif name in common_mistakes.R_CONSTANTS:
            raise FormulaError(f"Write {common_mistakes.R_CONSTANTS[name]} for R's {name}.")
        elif name not in VALUES:
            raise unknown_column(name, self.available)
        return ast.Name(name if name.isascii() else node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        dotted = ast.unparse(node)
        if dotted in self.available:
            return self._column(dotted)
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return node
        return ast.Attribute(self.visit(node.value), node.attr)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise FormulaError(f"In {label_of(node)}, write ** for a power: inside a call, ^ is Python's 'xor'.")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = called_name(node)
        if name is None:
            node.func = self.visit(node.func)
        elif name in self.context:
            self.used_context[name] = self.context[name]
        elif name == "lag" and self.register_lag is not None:
            return self._column(self.register_lag(node))
        elif name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.visit_Name(ast.Name(names.encode(str(node.args[0].value))))
        elif name in self.term_names:
            raise FormulaError(f"{label_of(node)} must stand by itself in the formula, not inside an expression.")
        elif name not in FUNCTIONS:
            hint = common_mistakes.R_FUNCTIONS.get(name) or closest(name, [*self.term_names, *FUNCTIONS, *self.context])
            raise FormulaError(
                f"Unknown term or function {name!r}. {hint} Your own go in networks=, terms= or context=."
            )
        elif name in _EXPANDS:
            sizes = [*node.args[1:2], *(k.value for k in node.keywords if k.arg in ("df", "degree", "levels"))]
            for size in sizes:
                if isinstance(width := self.option(size, label_of(node)), int) and width > MAX_COLUMNS:
                    check_width(label_of(node), width, "Ask for fewer.")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [ast.keyword(keyword.arg, self.visit(keyword.value)) for keyword in node.keywords]
        return node
