"""Spellings from R, and slips that would otherwise fit another model than the one that was meant."""

import ast
import keyword
import re

from ...errors import FormulaError

#: What stands here for a function of R.
R_FUNCTIONS = {
    "strata": "Strata stand before the ~, as in Surv(time, event) | C(g) ~ x.",
    "factor": "A factor is written C(x).",
    "ordered": "Make the column an ordered pandas.Categorical.",
    "relevel": "Write C(x, contr.treatment('level')).",
    "ifelse": "Write np.where(condition, a, b).",
    "pspline": "A penalised spline is written s(x).",
    "ns": "Write s(x), or cr(x, df=4) for a spline without a penalty.",
    "frailty": "A random effect is written s(g, bs='re').",
    "cluster": "Cluster-robust errors are an option of the model, as in cluster='id'.",
    "c": "Write a list, as [1, 2].",
}
R_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NULL": "None", "NA": "np.nan", "Inf": "np.inf"}

_PATTERNS = {
    r"\bas\.factor\(": R_FUNCTIONS["factor"],
    r"\([^()]*\|[^()]*\)": R_FUNCTIONS["frailty"],
    r"\blag\([^()]*:": "Write one lag(x, j) for each lag.",
    rf"[(,]\s*({'|'.join(keyword.kwlist)})\s*[,)]": "A column that is named like a Python keyword needs backticks.",
}


def advice_on(text: str) -> str:
    """A sentence on what an unreadable part of a formula probably meant, or nothing."""
    return next((f" {advice}" for pattern, advice in _PATTERNS.items() if re.search(pattern, text)), "")


def refuse_sum(argument: ast.expr, label: str) -> None:
    """`nn(a + b)` reads like a formula of two inputs, but Python would add the columns."""
    if not (isinstance(argument, ast.BinOp) and isinstance(argument.op, ast.Add)):
        return
    if not any(isinstance(side, ast.Constant) for side in (argument.left, argument.right)):
        raise FormulaError(f"{label} would take the sum of the columns. Separate inputs by commas, or write I(a + b).")


def refuse_loose_conditions(node: ast.expr, label: str) -> None:
    """Python binds `&` and `|` more tightly than a comparison, and `and` does not work on columns."""
    parts = list(ast.walk(node))
    if any(is_logical(one) for part in parts if isinstance(part, ast.Compare) for one in part.comparators):
        raise FormulaError(f"In {label}, put each comparison in brackets: (a > 1) & (b == 2).")
    kinds = {type(part) for part in parts}
    if ast.BoolOp in kinds and not kinds & {ast.Lambda, ast.comprehension}:
        raise FormulaError(f"In {label}, write & for 'and' and | for 'or': (a > 1) & (b == 2).")


def is_logical(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
