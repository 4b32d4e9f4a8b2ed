"""Split a formula into its parts, and let formulaic expand each part into terms."""

import ast
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from ...errors import FormulaError
from ...terms.base import MAX_COLUMNS
from . import common_mistakes, dots, names

MAX_LENGTH, MAX_DEPTH = 100_000, 50
PARTS = ("interacting", "shifting", "scaling")
_SHAPE = "A formula reads 'response | interacting ~ shifting | scaling'; the second and last parts are optional."


class ParsedTerm(NamedTuple):
    """A product of factors, each given as Python source."""

    factors: tuple[str, ...]
    multiplier: float

    @property
    def label(self) -> str:
        return ":".join(names.readable(factor) for factor in self.factors)


def split_formula(formula: str) -> tuple[str, dict[str, str]]:
    """The response's source, and the text of each other part."""
    if len(formula) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters, and the limit is {MAX_LENGTH:,}. Write '.' for all "
            "columns, pass a matrix as one column, or use fac() in place of many dummies."
        )
    text = names.protect(formula)
    if not text.isascii():
        text = re.sub(rf"({names.STRING})|\s", lambda match: match[1] or " ", text)
    sides: list[list[str]] = [[]]
    depth = start = 0
    for match in re.finditer(rf"{names.STRING}|[(\[{{]|[)\]}}]|[~|]", text):
        symbol = match[0]
        depth += (symbol in "([{") - (symbol in ")]}")
        if depth > MAX_DEPTH:
            raise FormulaError(f"The formula is nested more than {MAX_DEPTH} brackets deep. Precompute a column.")
        if depth == 0 and symbol in "~|":
            sides[-1].append(text[start : match.start()].strip())
            start = match.end()
            sides += [[]] if symbol == "~" else []
    sides[-1].append(text[start:].strip())
    if depth:
        raise FormulaError(f"The brackets of {formula[:200]!r} do not match.")
    if len(sides) != 2 or any(len(side) > 2 or not all(side) for side in sides):
        raise FormulaError(f"Cannot read {formula[:200]!r}. {_SHAPE}")
    (response, *interacting), (shifting, *scaling) = sides
    return response, dict(zip(PARTS, ("".join(interacting), shifting, "".join(scaling)), strict=True))


def parse_response(text: str) -> str:
    terms = parse_part(text, [])
    if len(terms) != 1 or len(terms[0].factors) != 1 or terms[0].multiplier != 1 or _has_operator(text):
        raise FormulaError(
            f"The response {names.readable(text)!r} must be one column or call. Put arithmetic in I(...), "
            "and a name with other characters in backticks."
        )
    return terms[0].factors[0]


def _has_operator(text: str) -> bool:
    return isinstance(DefaultFormulaParser(include_intercept=False).get_ast(text), ASTNode)


def parse_part(text: str, unused_columns: Iterable[str]) -> list[ParsedTerm]:
    """The terms in formulaic's order, without the intercept. `.` stands for the unused columns."""
    available = [names.encode(column) for column in unused_columns]
    try:
        tree = DefaultFormulaParser().get_ast(text := dots.protect(_with_ranges(text)))
        _check_expansion(tree, len(available))
        parsed: Any = formulaic.Formula(
            _with_encoded_names(text), _context={"__formulaic_variables_available__": available}
        )
        terms: dict[frozenset[str], ParsedTerm] = {}
        for term in parsed:
            literals = [factor for factor in term.factors if factor.eval_method.value == "literal"]
            factors = tuple(_source(factor) for factor in term.factors if factor not in literals)
            multiplier = math.prod(float(factor.expr) for factor in literals)
            terms.setdefault(frozenset(factors), ParsedTerm(factors, multiplier))
    except FormulaError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError, AttributeError, RecursionError) as error:
        reason = names.readable(getattr(error, "msg", str(error)).split("\n")[0]).rstrip(".")
        raise FormulaError(
            f"Cannot read {names.readable(text)[:200]!r}: {reason}.{common_mistakes.advice_on(text)}"
        ) from None
    return [term for term in terms.values() if term.factors]


def removed_names(text: str) -> list[str]:
    """The columns that a part takes away with a minus sign, as in `. - a - (b + c)`."""
    pending, found = [(DefaultFormulaParser().get_ast(dots.protect(_with_ranges(text))), False)], []
    while pending:
        node, is_removed = pending.pop()
        if isinstance(node, ASTNode):
            last = len(node.args) - 1 if node.operator.symbol == "-" else None
            pending += [(argument, is_removed or place == last) for place, argument in enumerate(node.args)]
        elif is_removed and isinstance(node, Token) and node.kind is Token.Kind.NAME and node.token != ".":
            found.append(names.decode(node.token))
    return sorted(set(found))


def _source(factor: Any) -> str:
    if factor.eval_method.value != "lookup":
        return factor.expr
    return names.encode(names.decode(factor.expr))


def _with_encoded_names(text: str) -> str:
    """Give each column one spelling, so that `. - a` finds the `a` in the dot, with backticks or without."""
    for token in reversed(list(tokenize(text))):
        if token.kind is Token.Kind.NAME and token.token != ".":
            start, end = token.source_start, token.source_end
            assert start is not None and end is not None
            text = text[:start] + names.encode(names.decode(token.token)) + text[end + 1 :]
    return text


def _with_ranges(text: str) -> str:
    """R's `atplag(1:3)` in Python's words."""

    def in_call(call: re.Match[str]) -> str:
        return re.sub(r"(-?\w+)\s*:\s*(-?\w+)", r"range(\1, \2 + 1)", call[0])

    return re.sub(r"\batplag\s*\([^()]*", in_call, text)


def _check_expansion(tree: Any, available: int) -> None:
    """Refuse `a * b * c * ...` with millions of terms before formulaic starts to list them."""
    order, pending = [], [tree]
    counts: dict[int, int] = {}
    while pending:
        order.append(node := pending.pop())
        pending.extend(node.args if isinstance(node, ASTNode) else ())
    for node in reversed(order):
        count = 1
        if isinstance(node, ASTNode):
            sizes = [counts[id(argument)] for argument in node.args]
            symbol = node.operator.symbol
            if symbol in ("**", "^"):
                power = str(node.args[1])
                exponent = min(int(power), 64) if power.isdigit() else 1
                if sizes[0] == 1 and exponent > 1:
                    raise FormulaError(f"In a formula, x{symbol}{power} is just x. For the power, write I(x**{power}).")
                count = sum(math.comb(sizes[0], k + 1) for k in range(exponent))
                if sizes[0] ** exponent > 100 * MAX_COLUMNS or (power.isdigit() and int(power) > 64):
                    count = MAX_COLUMNS + 2
            else:
                count = {".": available, ":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}.get(
                    symbol, sum(sizes)
                )
        counts[id(node)] = count
        if count > MAX_COLUMNS + 1:
            raise FormulaError(f"The formula expands to more than {MAX_COLUMNS:,} dense columns. Use fewer products.")


def syntax_tree(source: str) -> ast.expr:
    try:
        return ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(f"Cannot read {names.readable(source)[:200]!r}: {error}") from None


def called_name(node: ast.expr) -> str | None:
    """`f` if the node is a call `f(...)`."""
    return names.decode(node.func.id) if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def label_of(node: ast.expr) -> str:
    return names.readable(ast.unparse(node))
