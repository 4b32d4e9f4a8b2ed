"""A Python expression over columns, with what formulaic's transforms in it have learned."""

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

from ...data.table import Table, Values, is_missing, plain, refuse_infinite, scatter, take, unknown_column
from ...data.text_columns import refuse_disguised_numbers
from ...errors import DataError, FormulaError, TrafoError
from ...messages import closest
from ...terms.base import MAX_COLUMNS, check_width
from . import common_mistakes, names
from .evaluation import Evaluator
from .parse import called_name, label_of, syntax_tree


class AsFactor(NamedTuple):
    """What `C(...)` gives here: formulaic's arguments, kept until the training levels are known."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _as_factor(data: Any, contrasts: Any = None, levels: Any = None) -> AsFactor:
    if levels is not None:
        levels = list(levels)
        if len(set(levels)) < len(levels) or any(pd.isna(level) is True for level in levels):
            raise ValueError("its levels must be distinct, and none may be missing")
    return AsFactor(data, contrasts, levels)


def _hashed(data: Any, levels: int, contrasts: Any = None) -> AsFactor:
    if levels > MAX_COLUMNS:
        check_width("hashed()", levels, "Ask for fewer.")
    return AsFactor(hashed(data, levels).__wrapped__, contrasts, list(range(levels)))


_PYTHON = ("abs", "bool", "dict", "float", "int", "len", "list", "max", "min", "pow", "range", "round", "str", "sum")
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(builtins, name) for name in _PYTHON},
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos")},
    **TRANSFORMS,
    "exp10": lambda x: np.power(10.0, x),
    "C": _as_factor,
    "hashed": _hashed,
}
#: Names that may stand in an expression without being called.
VALUES = ("np", "contr", "bool", "float", "int", "str", "Treatment", "Sum", "Helmert", "Diff", "Poly")
#: An expression that uses one of these deals with missing values itself.
_SEES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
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
    #: The source is parsed once. This tree is what is checked, and what is evaluated.
    tree: ast.expr = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self.tree = syntax_tree(self.source)

    def __reduce__(self) -> tuple[Any, ...]:
        # The tree of a long sum is too deep to copy or pickle.
        return Expression, (self.label, self.source, self.columns, self.state)

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name)

    def evaluate(self, table: Table, context: Mapping[str, Any]) -> Evaluated:
        """The values in all rows: missing wherever a column that they depend on is."""
        table.require(self.columns)
        return self._evaluate(self.tree, self.columns, table, context)

    def _evaluate(self, tree: ast.expr, used: list[str], table: Table, context: Mapping[str, Any]) -> Evaluated:
        """The whole tree or a branch of it, which reads the columns `used`."""
        if isinstance(tree, ast.Name):
            return Evaluated(table.columns[used[0]])
        columns = {name: table.columns[name] for name in used}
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
        result = self._run(tree, columns, context)
        factor = result if isinstance(result, AsFactor) else None
        try:
            values, fields = _unwrapped(result if factor is None else factor.data)
            has_rows = np.ndim(values) > 0 and len(values) == present.sum()
        except (TypeError, ValueError):
            has_rows = False
        if not has_rows:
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
            values = self._evaluate(side, columns, table, context).values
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

    def _run(self, tree: ast.expr, columns: dict[str, Values], context: Mapping[str, Any]) -> Any:
        arguments, keeps_integers = {}, called_name(tree) in ("C", "hashed")
        for name, values in columns.items():
            if isinstance(values, pd.Series):
                # Integer arithmetic would overflow without a word.
                as_float = values.dtype.kind == "i" and not keeps_integers
                values = values.astype(float) if as_float else values.copy()
            # A function may write into its argument, as np.add(a, b, a) does, and arrays are the user's own.
            arguments[names.encode(name)] = values.copy() if isinstance(values, np.ndarray) else values
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                return Evaluator(_scope(context) | arguments, self.state).value(tree)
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
        except (TypeError, ValueError):
            pass
        if isinstance(node, ast.Name) and names.decode(node.id) in self.context:
            return self.context[names.decode(node.id)]
        if isinstance(node, ast.Name):
            raise FormulaError(f"In {where}, {label_of(node)} is unknown. Quote text, or pass it in context=.")
        try:
            return Evaluator(_scope(self.context) | {"c": lambda *items: items}, {}).value(node)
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
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [ast.keyword(keyword.arg, self.visit(keyword.value)) for keyword in node.keywords]
        return node
