"""An expression with the type, levels and contrasts that it had in the training data."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from ..data.table import Table, is_missing, refuse_infinite
from ..data.text_columns import refuse_disguised_numbers, warn_of_similar_levels
from ..design.rows import DatasetRows
from ..errors import DataError, FormulaError, warn
from ..messages import closest, few
from ..terms.base import Column, Input, check_width
from .syntax.expression import Evaluated, Expression


def is_factor(evaluated: Evaluated) -> bool:
    values = evaluated.values
    return evaluated.factor is not None or (isinstance(values, pd.Series) and values.dtype.kind not in "fiub")


@dataclass
class Variable:
    expression: Expression
    described: Input
    #: The shape of one row; None for a dataset.
    shape: tuple[int, ...] | None

    @classmethod
    def learn(
        cls, expression: Expression, evaluated: Evaluated, as_factor: bool, all_levels: Sequence[Any] | None = None
    ) -> "Variable":
        """`all_levels` are those that a term sets, as the regions of a map, whether they have rows or not."""
        label, values = expression.label, evaluated.values
        if not isinstance(values, pd.Series):
            if as_factor or evaluated.factor is not None:
                raise FormulaError(f"{label} has several values in each row, so it cannot be a factor.")
            shape = None if isinstance(values, DatasetRows) else values.shape[1:]
            fields = evaluated.fields or (range(shape[0]) if shape and len(shape) == 1 else ())
            return cls(expression, Input(label, columns=[f"{label}[{one}]" for one in fields]), shape)
        if not as_factor and evaluated.factor is None:
            refuse_disguised_numbers(values, label)
        if not (as_factor or is_factor(evaluated)):
            array = values.to_numpy(dtype=float, na_value=np.nan)
            array = np.zeros(1) if np.isnan(array).all() else array
            span = float(np.nanmin(array)), float(np.nanmax(array))
            return cls(expression, Input(label, columns=[label], span=span), ())
        if all_levels is not None:
            if (is_new := has_new_level(values, levels := list(all_levels))).any():
                raise DataError(
                    f"{label!r} has the level(s) {few(observed_levels(values[is_new]))}, which xt does not name: it "
                    f"has {few(levels)}. Add them to it, with the same type as in the data."
                )
            return cls(expression, _with_contrasts(label, levels, None), ())
        contrasts, given = evaluated.factor[1:] if evaluated.factor is not None else (None, None)
        levels = observed_levels(values) if given is None else list(given)
        warn_of_similar_levels(levels, label)
        return cls(expression, _with_contrasts(label, levels, contrasts), ())

    def column(self, evaluated: Evaluated, table: Table, *, allows_new_levels: bool = False) -> Column:
        """The values in the form that terms take. A missing value is NaN, or has the code -1."""
        label, values, levels = self.expression.label, evaluated.values, self.described.levels
        shape = None if isinstance(values, DatasetRows) else values.shape[1:]
        if shape != self.shape and (None not in (shape, self.shape) or () in (shape, self.shape)):
            raise DataError(f"A row of {label!r} had shape {self.shape} in training, but now has {shape}.")
        if levels is not None:
            refuse_infinite(values, label, table)
            codes = level_codes(values, levels)
            if not allows_new_levels:
                refuse_new_levels(codes, values, levels, label, table)
            categories = pd.Index(levels, dtype=object, tupleize_cols=False)
            return pd.Categorical.from_codes(codes, categories, validate=False)
        if isinstance(values, pd.Series):
            values = as_numbers(values, label)
        refuse_infinite(values, label, table)
        return values


def as_numbers(values: pd.Series, label: str) -> np.ndarray:
    """A column that must be numeric, as floats with NaN for missing values."""
    if values.dtype.kind not in "fiub":
        refuse_disguised_numbers(values, label)
        if values.notna().any():
            kind = "a factor" if isinstance(values.dtype, pd.CategoricalDtype) else "text"
            raise DataError(f"{label!r} must hold numbers, but it is {kind}: {few(values.dropna().unique())}.")
    return values.to_numpy(dtype=float, na_value=np.nan)


def observed_levels(values: pd.Series) -> list[Any]:
    """The levels that occur: in a categorical's own order, and otherwise sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.array.codes
        return values.cat.categories[np.bincount(codes[codes >= 0], minlength=len(values.cat.categories)) > 0].tolist()
    distinct = pd.Series(values.dropna().unique(), dtype=values.dtype).tolist()
    try:
        return sorted(distinct)
    except TypeError:
        return sorted(distinct, key=str)


def level_codes(values: pd.Series, levels: list[Any]) -> np.ndarray:
    """Each value's position in `levels`, or -1."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, distinct = values.array.codes, values.cat.categories
    else:
        codes, distinct = pd.factorize(values)
    position = {level: code for code, level in enumerate(levels)}
    return np.array([*(position.get(value, -1) for value in distinct.tolist()), -1])[codes]


def has_new_level(values: pd.Series, levels: list[Any]) -> np.ndarray:
    """Whether each value is none of the levels. An infinite one is the open end of an interval."""
    is_open = np.isinf(values.to_numpy()) if values.dtype.kind == "f" else False
    return (level_codes(values, levels) < 0) & ~(is_missing(values) | is_open)


def refuse_new_levels(codes: np.ndarray, values: pd.Series, levels: list[Any], label: str, table: Table) -> None:
    if codes.min(initial=0) >= 0 or not (new := (codes < 0) & ~is_missing(values)).any():
        return
    unseen = observed_levels(values[new])
    raise DataError(
        f"{label!r} has the level(s) {few(unseen)} in {table.show(new)}, which the model does not know. "
        f"{closest(unseen[0], levels[:1000])} Drop or recode those rows; or, to get NaN for them, pass "
        "new_levels='nan' to predict, simulate, score or log_likelihood."
    )


def _with_contrasts(label: str, levels: list[Any], contrasts: Any) -> Input:
    if contrasts is None or len(levels) < 2:
        return Input(label, levels, columns=[f"{label}[T.{level}]" for level in levels[1:]])
    check_width(label, len(levels) - 1, "fac() fits a large factor without its dummies.")
    try:
        contrasts = contrasts() if inspect.isclass(contrasts) else contrasts
        contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        coding = contrasts.get_coding_matrix(levels, reduced_rank=True)
    except (LookupError, ValueError, TypeError) as error:
        raise FormulaError(f"The contrasts of {label} do not fit its levels {few(levels)}: {error}") from None
    pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    columns = [pattern.format(name=label, field=one) for one in coding.columns]
    return Input(label, levels, coding.to_numpy(dtype=float), columns)


def warn_unless_rowwise(expression: Expression, evaluated: Evaluated, table: Table, context: Mapping[str, Any]) -> None:
    """`x - x.mean()` would give new data another meaning; formulaic's stateful transforms do not."""
    if expression.is_column or len(table) < 4:
        return
    rows = np.linspace(len(table) // 3, 1, min(len(table) // 3, 5), dtype=int)
    own = Table({name: table.columns[name] for name in expression.columns}, table.index).take(rows)
    try:
        again, before = np.asarray(expression.evaluate(own, context).values), np.asarray(evaluated.values)[rows]
        if before.dtype.kind in "fiub":
            size = np.abs(before[np.isfinite(before)]).max(initial=0)
            same = np.allclose(again.astype(float), before, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
        else:
            same = again.tolist() == before.tolist()
    except (ValueError, TypeError):
        same = False
    if not same:
        warn(
            f"The value of {expression.label} in a row depends on the other rows, so predictions on new data "
            "will be wrong. Use center(), scale() or lag(), or compute the column beforehand."
        )
