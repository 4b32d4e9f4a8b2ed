"""The left side of a formula: a column, `Surv(...)` or `Interval(...)`, as events on the response's scale."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import check_choice
from ..data.table import Table, as_series, is_missing
from ..data.text_columns import refuse_disguised_numbers, warn_of_similar_levels
from ..design.rows import Outcome, tensor
from ..errors import DataError, FormulaError, warn
from ..messages import closest, few
from .syntax.expression import Binder, Expression
from .syntax.parse import called_name, label_of
from .variable import as_numbers, level_codes, observed_levels, refuse_new_levels

RESPONSE_TYPES = ("continuous", "count", "ordinal")
_ROLES = {
    ("Surv", 1): ("time",),
    ("Surv", 2): ("time", "event"),
    ("Surv", 3): ("entry", "time", "event"),
    ("Interval", 2): ("lower", "upper"),
    ("Interval", 3): ("lower", "upper", "entry"),
}

Columns = dict[str, pd.Series]


@dataclass
class Response:
    """`parts` has "time" (any single value) and "event", or "lower" and "upper"; and "entry" for late entry."""

    label: str
    parts: dict[str, Expression]
    is_survival: bool
    censors_left: bool
    type: str = "continuous"
    levels: list[Any] | None = None
    #: The code of an event: 1 beside 0, or 2 beside 1.
    event_code: int = 1
    is_settled: bool = False

    @classmethod
    def parse(cls, node: ast.expr, binder: Binder) -> "Response":
        label, form = label_of(node), called_name(node)
        if not isinstance(node, ast.Call) or form not in ("Surv", "Interval"):
            return cls(label, {"time": binder.expression(node)}, is_survival=False, censors_left=False)
        keywords = {"time" if k.arg == "exit" else str(k.arg): k.value for k in node.keywords}
        if "time2" in keywords:
            keywords |= {"entry": keywords.pop("time")} if "time" in keywords else {}
            keywords["time"] = keywords.pop("time2")
        side = binder.option(keywords.pop("type"), label) if form == "Surv" and "type" in keywords else "right"
        check_choice("type of Surv (for intervals, write Interval(lower, upper))", side, ("right", "left", "counting"))
        roles = _ROLES.get((form, len(node.args) + len(keywords)))
        # Surv takes the entry first, so a third value of Interval without its name could be either end.
        if roles is None or (form == "Interval" and len(node.args) > 2):
            raise FormulaError(
                f"Write {label} as Surv(time, event), Surv(entry, exit, event), Interval(lower, upper) or "
                "Interval(lower, upper, entry=...)."
            )
        for keyword in keywords:
            if keyword not in roles:
                raise FormulaError(f"{label} has no argument {keyword!r}. {closest(keyword, [*roles, 'type'])}")
        nodes = dict(zip([role for role in roles if role not in keywords], node.args, strict=True)) | keywords
        return cls(label, {role: binder.expression(nodes[role]) for role in roles}, form == "Surv", side == "left")

    @property
    def value_parts(self) -> dict[str, Expression]:
        return {role: part for role, part in self.parts.items() if role in ("time", "lower", "upper")}

    @property
    def is_plain(self) -> bool:
        return list(self.parts) == ["time"]

    def evaluate(self, table: Table, context: Mapping[str, Any], *, values_only: bool = False) -> Columns:
        columns = {}
        for role, part in (self.value_parts if values_only else self.parts).items():
            values, _, factor = part.evaluate(table, context)
            values = as_series(values)
            if not isinstance(values, pd.Series):
                raise DataError(f"The response {part.label!r} must have one value in each row.")
            if factor is not None:
                levels = observed_levels(values) if factor.levels is None else list(factor.levels)
                refuse_new_levels(codes := level_codes(values, levels), values, levels, part.label, table)
                is_ordered = factor.levels is not None or values.dtype.kind in "fiub"
                values = pd.Series(pd.Categorical.from_codes(codes, levels, ordered=is_ordered))
            columns[role] = values
        return columns

    def missing(self, columns: Columns) -> dict[str, np.ndarray]:
        missing = {self.parts[r].label: is_missing(v) for r, v in columns.items() if r not in ("lower", "upper")}
        if "lower" in columns:
            missing[self.label] = is_missing(columns["lower"]) & is_missing(columns["upper"])
        return missing

    def learn(self, columns: Columns, lagged: list[pd.Series], imposed: str | None, may_be_binary: bool) -> None:
        """Settle the type, the levels and the coding of events, unless a fold has inherited them."""
        if self.is_settled:
            return
        self.is_settled = True
        known = [v for v in [*(columns[role] for role in self.value_parts), *lagged] if v.notna().any()]
        values = known[0] if len(known) == 1 else pd.concat(known, ignore_index=True).dropna()
        if "lower" in columns and values.dtype.kind == "f":
            values = values[np.isfinite(values)]
        for role, part in self.value_parts.items():
            refuse_disguised_numbers(columns[role], part.label)
        self.type = imposed or self._detected_type(values, may_be_binary)
        if self.type == "ordinal":
            self.levels = self._ordered_levels(values)
        elif values.dtype.kind not in "fiub":
            raise DataError(
                f"A {self.type} response must hold numbers, but {self.label!r} has the levels "
                f"{few(observed_levels(values))}. Use PolrNN for ordered levels."
            )
        if "event" in columns:
            self.event_code = 2 if self._event_numbers(columns["event"]).max() == 2 else 1

    def _detected_type(self, values: pd.Series, may_be_binary: bool) -> str:
        if values.dtype.kind not in "fiu":
            return "ordinal"
        numbers = values.to_numpy(dtype=float)
        lowest, highest = numbers.min(), numbers.max()
        is_binary = self.is_plain and not self.is_survival and ((numbers == lowest) | (numbers == highest)).all()
        # As counts, the codes 0/1 and 1/2 give the binary model too, and have numbers as their predictions.
        if may_be_binary and is_binary and lowest < highest and (lowest, highest) not in ((0, 1), (1, 2)):
            return "ordinal"
        is_count = self.is_plain and not self.is_survival and ((numbers >= 0) & (numbers == np.floor(numbers))).all()
        return "count" if is_count else "continuous"

    def _ordered_levels(self, values: pd.Series) -> list[Any]:
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
            levels = values.cat.categories.tolist()
        else:
            levels = observed_levels(values)
            if values.dtype.kind == "f" and np.isinf(levels).any():
                raise DataError(f"The response {self.label!r} has infinite values. Mend those rows, or drop them.")
            if values.dtype.kind not in "fiub" and len(levels) > 2:
                raise DataError(
                    f"The response {self.label!r} has the unordered levels {few(levels)}. Give their order with "
                    "pandas.Categorical(values, categories=[...], ordered=True)."
                )
        warn_of_similar_levels(levels, self.label)
        return levels

    def numbers(self, values: pd.Series, label: str, table: Table) -> np.ndarray:
        """Values of the response as numbers, or as positions among its levels; NaN where missing."""
        if self.levels is None:
            return as_numbers(values, label)
        codes = level_codes(values, self.levels)
        infinite = np.isinf(values.to_numpy()) if values.dtype.kind == "f" else np.zeros(len(values), dtype=bool)
        refuse_new_levels(np.where(infinite, 0, codes), values, self.levels, label, table)
        numbers = np.where(codes < 0, np.nan, codes)
        numbers[infinite] = values[infinite]
        return numbers

    def recorded(self, columns: Columns, table: Table) -> np.ndarray:
        """Each row's value: for an interval its upper end, or the lower one if that is open."""
        ends = [self.numbers(columns[role], part.label, table) for role, part in self.value_parts.items()]
        return np.where(np.isfinite(ends[-1]), ends[-1], ends[0])

    def outcome(self, columns: Columns, table: Table, weights: np.ndarray | None) -> Outcome:
        """The events of rows that have no missing value."""

        def refuse(mask: np.ndarray, problem: str, shown: Any) -> None:
            if mask.any():
                raise DataError(
                    f"{self.label} has {problem} in {table.show(mask, shown)}. Mend those rows, or drop them."
                )

        numbers = {r: self.numbers(v, self.parts[r].label, table) for r, v in columns.items() if r != "event"}
        if "lower" in numbers:
            lower = np.where(np.isnan(numbers["lower"]), -np.inf, numbers["lower"])
            upper = np.where(np.isnan(numbers["upper"]), np.inf, numbers["upper"])
            refuse((lower > upper) | ((lower == upper) & np.isinf(lower)), "lower > upper", np.c_[lower, upper])
        else:
            lower = upper = numbers["time"]
            refuse(np.isinf(lower), "infinite values", lower)
        if self.type == "count":
            below = lower + (lower < upper)
            refuse((upper < 0) | (np.isfinite(below) & (below < 0)), "negative counts", np.minimum(lower, upper))
            refuse((lower != np.floor(lower)) | (upper != np.floor(upper)), "fractional counts", lower)
        entry = numbers.get("entry")
        if entry is not None:
            refuse(entry >= upper, "entry >= exit", np.c_[entry, upper])
            refuse(np.isinf(upper) & np.isfinite(lower) & (lower < entry), "entry > exit", np.c_[entry, lower])
            # A row that entered is known to exceed its entry, whatever its interval says.
            lower = np.maximum(lower, entry)
        if "event" in columns:
            censored = self._is_censored(columns["event"], table)
            if self.censors_left:
                lower = np.where(censored, -np.inf if entry is None else entry, lower)
            else:
                upper = np.where(censored, np.inf, upper)
        return Outcome(*(None if part is None else tensor(part) for part in (lower, upper, entry, weights)))  # type: ignore[arg-type]

    def _is_censored(self, events: pd.Series, table: Table) -> np.ndarray:
        codes, event = self._event_numbers(events), 1 if events.dtype.kind == "b" else self.event_code
        if (other := (codes != event) & (codes != event - 1)).any():
            raise DataError(
                f"{self.label} has event codes other than {event - 1} (censored) and {event} (event) in "
                f"{table.show(other, codes)}. It holds {', '.join(f'{code:g}' for code in np.unique(codes)[:10])}; "
                f"say which is the event, as in Surv(time, {self.parts['event'].label} == {event})."
            )
        return codes != event

    def _event_numbers(self, values: pd.Series) -> np.ndarray:
        label = self.parts["event"].label
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "fiub":
            values = values.astype(values.cat.categories.dtype)
        if values.dtype.kind not in "fiub":
            raise DataError(
                f"Events are coded 0/1, False/True or 1/2, but {label!r} has {few(observed_levels(values))}. "
                f"Say which one is the event, as in Surv(time, {label} == {observed_levels(values)[-1]!r})."
            )
        return values.to_numpy(dtype=float)

    def check_training(self, outcome: Outcome) -> None:
        lower, upper = outcome.lower.numpy(), outcome.upper.numpy()
        if np.isinf(upper).all() or np.isinf(lower).all():
            raise DataError(f"{self.label} has no events: every row is censored. Check the coding of events.")
        if lower.min() == lower.max() and upper.min() == upper.max():
            shown = upper[0] if self.levels is None else self.levels[int(upper[0])]
            raise DataError(f"{self.label} has only one distinct value, {few([shown])}. There is nothing to estimate.")
        if self.levels is not None and (empty := np.flatnonzero(~self.occupied_levels(outcome))).size:
            warn(
                f"{self.label!r} has no rows at the level(s) {few(self.levels[j] for j in empty)}. They stay, with "
                "probability about zero; .cat.remove_unused_categories() drops them."
            )

    def occupied_levels(self, outcome: Outcome) -> np.ndarray:
        """Whether some row is at each level, or may be."""
        count = len(self.levels or ())
        lower, upper = outcome.lower.numpy(), outcome.upper.numpy()
        first = np.where(lower == upper, lower, lower + 1).clip(0, count).astype(int)
        after = (upper + 1).clip(0, count).astype(int)
        return np.cumsum(np.bincount(first, minlength=count + 1) - np.bincount(after, minlength=count + 1))[:count] > 0
