"""Which rows a model has to see, so that it learns from them the levels, ranges and faults of all rows."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..data.table import Values, is_missing
from ..formula.formula import Formula, FormulaTerm
from ..formula.response import Columns
from ..formula.syntax.expression import Evaluated
from ..formula.variable import is_factor
from ..terms.base import MAX_COLUMNS, Term
from ..terms.factor import RandomEffect
from ..terms.linear import Linear
from ..terms.network import Network
from ..terms.row_tensor import RowTensor
from ..terms.smooths.smooth import Smooth
from .hashing import row_hashes, uniform
from .selection import Rule

#: The size of the uniform sample. Its optimum is so near that of all rows that three passes usually remain.
SAMPLE_ROWS = 100_000
#: The baseline is chosen from so many distinct responses, and a smooth's knots from so many distinct values.
DISTINCT_RESPONSES, DISTINCT_VALUES = 20_000, 10_000
#: So many of the lowest and of the highest responses are kept, since they alone decide the ends of the baseline.
TAIL_RESPONSES = 2000
#: One row is kept for each level, so their number has to be bounded.
MOST_LEVELS = 2_000_000
#: More event codes than this are not needed to see that they are wrong.
_EVENT_CODES = 10
#: More clusters than this are not needed to see that there are enough.
_SOME_CLUSTERS = 100

#: The names of the selections that are read by name. The other ones only bring their rows.
SAMPLE, RESPONSES, TAILS = "sample", "responses", ("lowest responses", "highest responses")
LEVELS, RESPONSE_END, ARGUMENT = "levels of ", "end of the response: ", "the argument "

NamedRules = Iterator[tuple[str, Rule]]


def sample_rule(hashes: np.ndarray) -> tuple[str, Rule]:
    # With one more, a table of exactly SAMPLE_ROWS is known to be whole.
    return SAMPLE, Rule(uniform(hashes), SAMPLE_ROWS + 1, is_spread=True)


def response_rules(columns: Columns, weights: list[Values], may_be_ordinal: bool) -> NamedRules:
    """These see the responses and weights alone, so that nested formulas get the same baseline."""
    content = _key([*columns.values(), *weights])
    yield RESPONSES, Rule(content, DISTINCT_RESPONSES, is_spread=True)
    for name, keys in response_ends(columns).items():
        yield RESPONSE_END + name, Rule(keys, ranks=content)
    for role, values in columns.items():
        if role == "event":
            yield "event codes", Rule(_key([values]), _EVENT_CODES)
        elif may_be_ordinal or values.dtype.kind not in "fiu":
            yield f"{LEVELS}the response's {role}", Rule(_key([values]), MAX_COLUMNS + 2)
    if (recorded := recorded_numbers(columns)) is not None:
        yield TAILS[0], Rule(recorded, TAIL_RESPONSES)
        yield TAILS[1], Rule(-recorded, TAIL_RESPONSES)
    if "lower" in columns and (may_be_ordinal or recorded is None):
        yield f"{LEVELS}the intervals", Rule(_key(list(columns.values())), MOST_LEVELS)
    for values in weights:
        numbers = _numbers(values)
        yield "the most fractional weight", Rule(-np.abs(numbers - numbers.round()) / numbers)


def response_ends(columns: Columns) -> dict[str, np.ndarray]:
    """Keys whose smallest values decide the response's type and support, and show whether it is valid."""
    numbers = {r: _numbers(v) for r, v in columns.items() if r != "event" and v.dtype.kind in "fiub"}
    with np.errstate(invalid="ignore"):
        if "lower" in numbers and "upper" in numbers:
            lower, upper = numbers["lower"], numbers["upper"]
            kinds = {"exact": lower == upper, "open below": ~(lower > -np.inf), "open above": ~(upper < np.inf)}
            kinds["closed"] = ~np.any(list(kinds.values()), axis=0)
        elif "event" in columns and columns["event"].dtype.kind in "fiub":
            is_one = _numbers(columns["event"]) == 1
            kinds = {"event code 1": is_one, "other code": ~is_one}
        else:
            kinds = {"all": np.array(True)}
        keys = {}
        for role, values in numbers.items():
            keys[f"fractional {role}"] = _fractions(values)
            keys[f"least positive {role}"] = np.where(values > 0, values, np.nan)
            keys[f"infinite {role}"] = np.where(np.isinf(values), values, np.nan)
            for kind, is_of_kind in kinds.items():
                own = np.where(is_of_kind & np.isfinite(values), values, np.nan)
                keys |= {f"least {role}, {kind}": own, f"greatest {role}, {kind}": -own}
        for start, end in (("lower", "upper"), ("entry", "upper"), ("entry", "time")):
            if start in numbers and end in numbers:
                keys[f"shortest from {start} to {end}"] = numbers[end] - numbers[start]
    return keys


def recorded_numbers(columns: Columns) -> np.ndarray | None:
    """The number that stands for each response; None for levels."""
    ends = [columns[role] for role in ("lower", "time", "upper") if role in columns]
    if any(values.dtype.kind not in "fiu" for values in ends):
        return None
    first, last = _numbers(ends[0]), _numbers(ends[-1])
    return np.where(np.isfinite(last), last, first)


def term_rules(formula: Formula, evaluated: Mapping[str, Evaluated], clusters: Values | None) -> NamedRules:
    cluster_keys = None if clusters is None else _key([clusters])
    if cluster_keys is not None:
        yield "some clusters", Rule(cluster_keys, _SOME_CLUSTERS)
    for source, one in evaluated.items():
        if not is_factor(one):
            yield from extreme_rules(source, one.values)
    for written in formula.terms:
        inputs = [evaluated[expression.source] for expression in written.inputs]
        forced = written.term.factor_positions([is_factor(one) for one in inputs])
        factors = [one.values for j, one in enumerate(inputs) if j in forced or is_factor(one)]
        numbers = [one.values for j, one in enumerate(inputs) if not (j in forced or is_factor(one))]
        name = f"{written.term.label} in the {written.part} part"
        yield from _rules_of(name, written, factors, numbers)
        for j, values in enumerate(numbers if written.term.allows_missing else ()):
            yield f"a gap in input {j} of {name}", Rule(np.where(is_missing(values), 0.0, np.nan))
        if cluster_keys is not None and factors and not isinstance(written.term, Network):
            # These two rows of a cell are in one cluster only if all of its rows are.
            yield f"first cluster by cell of {name}", Rule(_key(factors), MOST_LEVELS, cluster_keys)
            yield f"last cluster by cell of {name}", Rule(_key(factors), MOST_LEVELS, -cluster_keys)


def _rules_of(name: str, written: FormulaTerm, factors: list[Values], numbers: list[Values]) -> NamedRules:
    keys = [_key([values]) for values in factors]
    for j, levels in enumerate(keys):
        yield f"{LEVELS}{name} ({j + 1})", Rule(levels, MOST_LEVELS)
    cells = keys[0] if len(keys) == 1 else _key(factors) if factors else np.zeros(len(numbers[0]))
    # The cells of a network's or a lasso's inputs can be as many as the rows, and nothing is learned from them.
    crosses_inputs = isinstance(written.term, Linear | RandomEffect | RowTensor)
    if len(factors) > 1 and crosses_inputs:
        yield f"{LEVELS}{name}", Rule(cells, MOST_LEVELS)
    if written.part == "interacting" and crosses_inputs and numbers and len(factors) + len(numbers) > 1:
        # Such a term learns the range of each of its columns, which are products.
        columns = [column for values in numbers for column in _numbers(values).reshape(len(cells), -1).T]
        for j, column in enumerate([*columns, np.nan_to_num(np.prod(columns, 0))]):
            yield f"least by cell {j} of {name}", Rule(cells, MAX_COLUMNS, column)
            yield f"greatest by cell {j} of {name}", Rule(cells, MAX_COLUMNS, -column)
    if _has_knots(written.term):
        for j, own in enumerate([[values] for values in numbers] + [numbers] * (len(numbers) > 1)):
            yield f"distinct {j} of {name}", Rule(_key(own), DISTINCT_VALUES, is_spread=True)


def extreme_rules(name: str, values: Values) -> NamedRules:
    """The least and the greatest value of each column."""
    for j, column in enumerate(_numbers(values).reshape(len(values), -1).T):
        yield f"{name}: least {j}", Rule(column)
        yield f"{name}: greatest {j}", Rule(-column)


def _has_knots(term: Term) -> bool:
    return isinstance(term, Smooth) or (isinstance(term, RowTensor) and any(map(_has_knots, term.terms)))


def _key(columns: list[Values]) -> np.ndarray:
    return uniform(row_hashes(columns, len(columns[0])))


def _numbers(values: Values) -> np.ndarray:
    if isinstance(values, pd.Series):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(values, dtype=float)


def _fractions(values: np.ndarray) -> np.ndarray:
    """The values that are not whole numbers."""
    return np.where(values != np.floor(values), values, np.nan)
