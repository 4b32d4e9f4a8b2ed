"""What a formula asks for, before any row has been looked at."""

import ast
import copy
import inspect
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import pandas as pd

from ..arguments import check_count, check_keywords
from ..errors import FormulaError, OptionError, warn
from ..messages import closest
from ..terms.base import Term
from ..terms.linear import Linear
from ..terms.network import Network
from ..terms.offset import Offset
from ..terms.registry import BUILT_IN
from ..terms.row_tensor import RowTensor
from ..terms.shrinkage import GroupLasso, Lasso, Ridge
from .response import Response
from .syntax import common_mistakes, dots, names
from .syntax.expression import Binder, Expression
from .syntax.lags import OWN, Lags, by_expression
from .syntax.parse import (
    PARTS,
    ParsedTerm,
    called_name,
    label_of,
    parse_part,
    parse_response,
    removed_names,
    split_formula,
    syntax_tree,
)

_SPECIAL = ("rwt", "atplag")


@dataclass
class FormulaTerm:
    part: str
    term: Term
    inputs: list[Expression]


@dataclass
class Formula:
    text: str
    response: Response
    terms: list[FormulaTerm]
    lags: Lags
    #: The `atplag` term's label, and the column of each of its lags by the number of steps.
    autoregression: tuple[str, dict[int, str]] | None
    #: The entries of the user's context that the formula needs.
    context: dict[str, Any]
    #: Whether its transforms, such as `scale`, have already learned from more rows than a table will hold.
    has_learned: bool = False

    @property
    def expressions(self) -> list[Expression]:
        """The inputs of the terms, one for each source, and the parts of the response."""
        inputs = {expression.source: expression for written in self.terms for expression in written.inputs}
        return [*inputs.values(), *self.response.parts.values()]

    @property
    def covariate_columns(self) -> list[str]:
        expressions = [expression for written in self.terms for expression in written.inputs]
        expressions += [lag.expression for lag in self.lags.lags] + ([self.lags.by] if self.lags.by else [])
        return data_columns(expressions)

    def copy(self) -> "Formula":
        """A copy whose transforms can learn from other rows. The user's context is shared, since it may not be
        copyable.
        """
        return copy.deepcopy(self, {id(self.context): self.context})


def data_columns(expressions: Collection[Expression]) -> list[str]:
    return list(dict.fromkeys(c for expression in expressions for c in expression.columns if not c.startswith(OWN)))


class FormulaReader:
    """Reads a formula, given the names that the data, the networks and the user's own terms have."""

    def __init__(
        self, columns: list[str], networks: Collection[str], terms: Mapping[str, Any], context: Mapping[str, Any]
    ) -> None:
        for name, kind in terms.items():
            if not (inspect.isclass(kind) and issubclass(kind, Term)):
                raise OptionError(f"terms[{name!r}] must be a subclass of Term (the class itself), not {kind!r}.")
        if clashes := set(networks) & {*terms, *_SPECIAL}:
            raise OptionError(f"The network name {clashes.pop()!r} is the name of a term too. Choose another.")
        self.columns, self.networks = columns, networks
        self.kinds = {name: kind for name, kind in BUILT_IN.items() if name not in context} | dict(terms)
        self.binder = Binder(columns, context, [*self.kinds, *networks, *_SPECIAL, "Surv", "Interval"])
        self.lags = Lags()
        self.binder.register_lag = lambda call: self.lags.add_call(call, self.binder)
        self.autoregression: tuple[str, dict[int, str]] | None = None
        #: For the part that is being read: the columns that `.` stands for, and those that are terms by themselves.
        self.unused: list[str] = []
        self.main_effects: set[str] = set()

    def read(self, formula: str, *reserved: str | None) -> Formula:
        """`reserved` are the columns of options, such as the weights, which a `.` leaves out."""
        try:
            return self._read(formula, reserved)
        except RecursionError:
            raise FormulaError("An expression in the formula is too long to read. Compute it as a column.") from None

    def _read(self, formula: str, reserved: tuple[str | None, ...]) -> Formula:
        response_text, part_texts = split_formula(formula)
        self.response = Response.parse(syntax_tree(parse_response(response_text)), self.binder)
        response_columns = data_columns(self.response.parts.values())
        written: list[FormulaTerm] = []
        for part in PARTS:
            interacting = [e for one in written if one.part == "interacting" for e in one.inputs]
            taken = {*response_columns, *data_columns(interacting), *reserved}
            self.unused = [column for column in self.columns if column not in taken]
            parsed = parse_part(part_texts[part], self.unused)
            self._warn_of_unknown_removals(part_texts[part])
            self.main_effects = {names.decode(term.factors[0]) for term in parsed if len(term.factors) == 1}
            present = {frozenset(term.factors) for term in parsed}
            written += [one for term in parsed if (one := self._term(term, part, present))]
        if self.response.is_plain:
            own = self.response.parts["time"].source
            for lag in (lag for lag in self.lags.lags if lag.expression.source == own):
                # One object, so that a transform such as scale() learns one state for the response and its lag.
                lag.expression = self.response.parts["time"]
            if any(expression.source == own for one in written for expression in one.inputs):
                raise FormulaError(
                    f"The response {self.response.label} cannot be a covariate too; lag() takes its past."
                )
        else:
            self._refuse_censored_lags()
        return Formula(formula, self.response, written, self.lags, self.autoregression, self.binder.used_context)

    def _warn_of_unknown_removals(self, text: str) -> None:
        """After a misspelling in `. - id`, the column that was meant would stay in the model."""
        for name in removed_names(text) if "-" in text else ():
            if name not in self.columns:
                warn(
                    f"The formula takes away {name!r}, which is no column, so nothing is taken away. "
                    f"{closest(name, self.columns)}"
                )

    def _refuse_censored_lags(self) -> None:
        censored = set(data_columns(self.response.value_parts.values()))
        for lag in self.lags.lags:
            if censored.intersection(lag.expression.columns):
                raise FormulaError(
                    f"A lag of {lag.expression.label} needs exact earlier responses, but {self.response.label} is "
                    "censored. Compute the column yourself if that is meant."
                )

    def _term(self, parsed: ParsedTerm, part: str, present: set[frozenset[str]]) -> FormulaTerm | None:
        nodes = [syntax_tree(factor) for factor in parsed.factors]
        special = [node for node in nodes if self._is_term(node)]
        if len(special) == 1 and len(nodes) == 2 and self._is_network(special[0]):
            (by,) = (node for node in nodes if node is not special[0])
            special[0].keywords.append(ast.keyword("by", by))  # type: ignore[attr-defined]
            nodes = special
        if special and (len(nodes) > 1 or parsed.multiplier != 1):
            raise FormulaError(f"{parsed.label} multiplies {label_of(special[0])}. Use its by=, or rwt(a, b).")
        if isinstance(nodes[0], ast.Call) and called_name(nodes[0]) == "atplag":
            self._add_autoregression(nodes[0], part)
            return None
        if special:
            term, inputs = self._call(nodes[0], part)
        else:
            factors = frozenset(parsed.factors)
            is_complete = len(factors) == 1 or all(factors - {one} in present for one in factors)
            term = Linear([[(j, True) for j in range(len(nodes))]], parsed.multiplier, is_complete)
            inputs = [self._expression(node) for node in nodes]
        if isinstance(term, Offset) and part != "shifting":
            raise FormulaError(f"{parsed.label} belongs in the shifting part, not the {part} part.")
        term.label, term.in_interacting_part = parsed.label, part == "interacting"
        return FormulaTerm(part, term, inputs)

    def _expression(self, node: ast.expr) -> Expression:
        dots.refuse_stray(node, label_of(node))
        return self.binder.expression(node)

    def _is_term(self, node: ast.expr) -> bool:
        name = called_name(node)
        return name in self.kinds or name in self.networks or name in _SPECIAL

    def _is_network(self, node: ast.expr) -> bool:
        name = str(called_name(node))
        kind = self.kinds.get(name)
        return name in self.networks or (inspect.isclass(kind) and issubclass(kind, Network))

    def _call(self, node: Any, part: str) -> tuple[Term, list[Expression]]:
        name, label = called_name(node), label_of(node)
        if name == "rwt":
            return self._row_tensor(node, part)
        for argument in node.args if name != "offset" else ():
            common_mistakes.refuse_sum(argument, label)
        # A penalised copy of an unpenalised column would get a coefficient of zero.
        shrinks = name not in self.networks and self.kinds[str(name)] in (Lasso, GroupLasso, Ridge)
        columns = [column for column in self.unused if not (shrinks and column in self.main_effects)]
        inputs = [self._expression(one) for one in dots.expanded(node.args, columns, self.columns, label)]
        if not inputs:
            raise FormulaError(f"{label} needs at least one variable.")
        if sum(keyword.arg == "by" for keyword in node.keywords) > 1:
            raise FormulaError(f"{label} is multiplied by two variables. Combine them into one column.")
        if name in self.networks:
            if any(keyword.arg != "by" for keyword in node.keywords):
                raise FormulaError(f"{label} takes no options but by=: set them where the network is built.")
            by = [by_expression(keyword.value, self.binder) for keyword in node.keywords]
            return Network(str(name), by=bool(by)), inputs + by
        kind, options = self.kinds[str(name)], {}
        check_keywords(kind, [str(keyword.arg) for keyword in node.keywords], label)
        for keyword in node.keywords:
            if keyword.arg == "by" and kind in BUILT_IN.values():
                options["by"] = True
                inputs.append(by_expression(keyword.value, self.binder))
            else:
                options[str(keyword.arg)] = self.binder.option(keyword.value, label)
        try:
            return kind(**options), inputs
        except (FormulaError, TypeError) as error:
            raise OptionError(f"In {label}: {error}") from error

    def _row_tensor(self, node: ast.Call, part: str) -> tuple[Term, list[Expression]]:
        if len(node.args) != 2 or node.keywords:
            raise FormulaError(f"{label_of(node)} must read rwt(a, b), with two terms and no options.")
        terms, inputs = [], []
        for argument in node.args:
            if self._is_term(argument) and called_name(argument) != "atplag":
                term, own = self._call(argument, part)
            else:
                term, own = Linear([[(0, True)]]), [self._expression(argument)]
            if isinstance(term, Network | Offset):
                raise FormulaError(
                    f"{label_of(node)} needs terms with coefficients, and {label_of(argument)} has none."
                    + " Multiply a network by a variable with by=." * isinstance(term, Network)
                )
            term.label = label_of(argument)
            terms.append(term)
            inputs.append(own)
        return RowTensor(terms, len(inputs[0])), inputs[0] + inputs[1]

    def _add_autoregression(self, node: ast.Call, part: str) -> None:
        label = re.sub(r"range\((-?\w+), (-?\w+) \+ 1\)", r"\1:\2", label_of(node))
        if part != "shifting":
            raise FormulaError(f"{label} belongs in the shifting part. In the {part} part, write lag(y, 1).")
        if not self.response.is_plain:
            raise FormulaError(f"{label} needs exact earlier responses, but {self.response.label} is censored.")
        self.lags.set_by(node.keywords, self.binder, label)
        given = [self.binder.option(argument, label) for argument in node.args]
        if any(isinstance(one, range) and len(one) > 1000 for one in given):
            raise FormulaError(f"{label} has more than 1,000 lags.")
        steps = [step for one in given for step in (one if isinstance(one, range | list | tuple) else [one])]
        if not steps:
            raise FormulaError(f"{label} needs at least one lag, as in atplag(1, 2) or atplag(1:3).")
        steps = [check_count(f"In {label}, a lag", step) for step in steps]
        columns = {step: self.lags.add(self.response.parts["time"], step, label) for step in steps}
        if self.autoregression is not None:
            label, columns = f"{self.autoregression[0]} + {label}", self.autoregression[1] | columns
        self.autoregression = label, dict(sorted(columns.items()))


def settle_contrasts(terms: list[FormulaTerm], is_factor: Mapping[str, bool]) -> None:
    """Ask formulaic which factors of each product keep all their levels, so that the part has full rank."""
    linear = [one for one in terms if isinstance(one.term, Linear)]
    if not any(len(one.inputs) > 1 and any(is_factor[e.source] for e in one.inputs) for one in linear):
        return
    stand_in = {source: f"v{j}" for j, source in enumerate(is_factor)}
    frame = pd.DataFrame(
        {name: pd.Categorical(["a", "b"]) if is_factor[source] else [0.0, 1.0] for source, name in stand_in.items()}
    )
    written = [[stand_in[expression.source] for expression in one.inputs] for one in linear]
    formula = formulaic.Formula(" + ".join(":".join(own) for own in written), _ordering="none")
    layout = formulaic.model_matrix(formula, frame, context={}).model_spec.structure
    for one, own, encoded in zip(linear, written, layout[1:], strict=True):
        assert isinstance(one.term, Linear)
        one.term.products = [
            [(own.index(factor.factor.expr), bool(factor.reduced)) for factor in scoped.factors]
            for scoped in encoded.scoped_terms
        ]
