"""`.` among the arguments of a term, as in `lasso(.)` and `nn(. - id)`."""

import ast
import re

from ...data.table import unknown_column
from ...errors import FormulaError
from . import names

_TOKEN = re.compile(rf"{names.STRING}|\w\s*\(|[(\[{{)\]}}]|(?<=[(,])\s*\.\s*(?=[-,)])")


def protect(text: str) -> str:
    """Replace each `.` that is an argument of a call by a name, which Python can parse. formulaic reads the others."""
    is_call: list[bool] = []

    def replace(match: re.Match[str]) -> str:
        token = match[0]
        if token[-1] in "([{":
            is_call.append(len(token) > 1)
        elif token in ")]}":
            del is_call[-1:]
        elif token.strip() == "." and is_call[-1:] == [True]:
            return names.DOT
        return token

    return _TOKEN.sub(replace, text)


def expanded(arguments: list[ast.expr], columns: list[str], available: list[str], label: str) -> list[ast.expr]:
    """The arguments with `.` replaced by those `columns` that are not arguments already. `available` is all names."""
    written = {_column_name(argument) for argument in arguments}
    result: list[ast.expr] = []
    for argument in arguments:
        if (removed := _removed_from_dot(argument)) is None:
            result.append(argument)
            continue
        if unknown := removed - set(available):
            raise unknown_column(min(unknown), available)
        own = [column for column in columns if column not in written and column not in removed]
        if not own:
            raise FormulaError(f"In {label}, no column is left for the dot to stand for.")
        written.update(own)
        result += [ast.Name(names.encode(column), ast.Load()) for column in own]
    return result


def refuse_stray(node: ast.expr, label: str) -> None:
    if any(isinstance(part, ast.Name) and part.id == names.DOT for part in ast.walk(node)):
        raise FormulaError(
            f"In {label}, the dot cannot stand inside an expression. It is a whole argument of a term, as in lasso(.) "
            "or nn(. - id); elsewhere, list the columns."
        )


def _removed_from_dot(node: ast.expr) -> set[str] | None:
    """The names after the dot in `. - a - b`; None for any other argument."""
    removed = set()
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub) and (name := _column_name(node.right)):
        removed.add(name)
        node = node.left
    return removed if isinstance(node, ast.Name) and node.id == names.DOT else None


def _column_name(node: ast.expr) -> str | None:
    return names.decode(ast.unparse(node)) if isinstance(node, ast.Name | ast.Attribute) else None
