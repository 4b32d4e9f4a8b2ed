"""scikit-learn's `X`, `y` and `sample_weight`, as the columns of a formula model."""

import numbers
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from ..data.table import plain
from ..data.text_columns import refuse_disguised_numbers
from ..errors import DataError, warn

#: Whole numbers with a larger standard deviation, such as prices, are measurements and not counts.
_WIDEST_COUNTS = 100
#: Up to so many distinct numbers that are stored as text are taken for codes, without a warning.
_FEW_LEVELS = 20


class Response(NamedTuple):
    formula: str
    columns: dict[str, np.ndarray]
    type: str

    @property
    def is_censored(self) -> bool:
        return len(self.columns) == 2


def covariates(estimator: Any, X: Any, *, reset: bool) -> pd.DataFrame:
    """`X` under the column names that the estimator was fitted with: its own, or x0, x1 and so on."""
    if isinstance(X, pd.DataFrame):
        columns = [X.iloc[:, j].array for j in range(X.shape[1])]
    elif isinstance(frame := nw.from_native(X, pass_through=True), nw.DataFrame):
        columns = [plain(frame[name], name) for name in frame.columns]
    else:
        # A list would otherwise turn its numbers into text, if it holds any text.
        X = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
        X = check_array(X, dtype=None, ensure_all_finite=False, estimator=estimator, input_name="X")
        columns = list(X.T)
    if not (columns and len(columns[0])):
        raise DataError(f"X needs at least one row and one column, but it has the shape {X.shape}.")
    if reset and len(columns[0]) == 1:
        raise DataError("X has only 1 sample, and fitting needs rows both to train on and to validate on.")
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    names = getattr(estimator, "feature_names_in_", [f"x{j}" for j in range(len(columns))])
    typed = {name: _typed(pd.Series(column), name) for name, column in zip(names, columns, strict=True)}
    return pd.DataFrame({name: _as_factor(own, name) for name, own in typed.items()} if reset else typed)


def _as_factor(column: pd.Series, name: str) -> pd.Series:
    """Text is always a factor here, also where a formula would ask whether numbers or dates were meant."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    try:
        refuse_disguised_numbers(column, name)
    except DataError:
        if column.nunique() > _FEW_LEVELS:
            warn(
                f"The column {name!r} of X looks like numbers or dates, but it is text, so each value is a category. "
                "Convert it to numbers, or with .astype('category') if that is meant."
            )
        return column.astype("category")
    return column


def _typed(column: pd.Series, name: str) -> pd.Series:
    """An array that mixes numbers and text holds objects, also in its numeric columns."""
    if column.isna().all():
        return pd.Series(np.nan, column.index)
    if column.dtype != object:
        return column
    known = column.dropna()
    if all(isinstance(value, numbers.Real | np.bool_) for value in known):
        return known.astype(float).reindex(column.index)
    if odd := [value for value in known if not pd.api.types.is_scalar(value)]:
        raise DataError(
            f"The column {name!r} of X holds a {type(odd[0]).__name__}. Each value must be a number or text."
        )
    return column


def response(y: Any, covariates: pd.DataFrame) -> Response:
    """`y` under names that no covariate has."""
    if y is None:
        raise DataError("TransformationRegressor requires y to be passed, but the target y is None.")
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        indicators = [name for name in fields if y.dtype[name].kind == "b"]
        if len(fields) != 2 or len(indicators) != 1:
            raise DataError(f"A structured y needs a boolean field for the event and a time, not {y.dtype}.")
        time, event = (_free_name(name, covariates) for name in ("time", "event"))
        times = _numbers(y[next(name for name in fields if name not in indicators)], "y", len(covariates))
        return Response(f"Surv({time}, {event})", {time: times, event: np.array(y[indicators[0]])}, "continuous")
    values, name = _numbers(column_or_1d(y, warn=True), "y", len(covariates)), _free_name("y", covariates)
    is_count = (values >= 0).all() and (values == values.round()).all() and values.std() <= _WIDEST_COUNTS
    return Response(name, {name: values}, "count" if is_count else "continuous")


def weights(sample_weight: Any, count: int) -> np.ndarray | None:
    """One number for each row; None without weights."""
    if sample_weight is None:
        return None
    values = _numbers(
        np.full(count, sample_weight) if np.isscalar(sample_weight) else sample_weight, "sample_weight", count
    )
    if (values < 0).any() or not values.any():
        raise DataError("sample_weight must not be negative, and at least one weight must be above zero.")
    return values


def _numbers(given: Any, name: str, count: int) -> np.ndarray:
    try:
        values = np.asarray(given).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers: {error}. For ordered levels, use PolrNN.") from None
    if values.shape != (count,):
        raise DataError(
            f"{name} must have one number for each of the {count:,} rows of X, not the shape {values.shape}."
        )
    if invalid := int((~np.isfinite(values)).sum()):
        raise DataError(f"{name} contains NaN or infinity in {invalid:,} row(s). Mend those rows, or drop them.")
    return values


def _free_name(name: str, covariates: pd.DataFrame) -> str:
    while name in covariates.columns:
        name += "_"
    return name
