"""The user's data in one plain form, whatever container and dtypes they came in."""

import decimal
import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader, IterableDataset

from ..design.rows import DatasetRows
from ..errors import DataError, UnknownColumnError
from ..messages import closest, few
from .containers import from_other_library, is_single_value, source_of

#: A Series on a default index, an array with a row in its first dimension, or a dataset.
Values = Any

#: The names of the index of a table that holds all rows of a Dask frame, or only some of them.
ALL_PARTITIONS, SOME_PARTITIONS = ("Dask partition", "label"), ("Dask partition", "label of a sampled row")


@dataclass
class Table:
    """Equally long columns, and the user's labels of the rows."""

    columns: dict[str, Values]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: np.ndarray | slice) -> "Table":
        return Table({name: take(values, rows) for name, values in self.columns.items()}, self.index[rows])

    def where(self, mask: np.ndarray) -> "Table":
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def with_columns(self, columns: Mapping[str, Values]) -> "Table":
        return Table({**self.columns, **columns}, self.index)

    def blanked(self, rows: np.ndarray, names: Iterable[str]) -> "Table":
        """With missing values in these rows of these columns."""
        present = ~rows
        return self.with_columns({name: scatter(take(self.columns[name], present), present) for name in names})

    def require(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.columns:
                raise UnknownColumnError(f"The data have no column {name!r}, which this call needs.")

    def show(self, mask: np.ndarray, values: Any = None) -> str:
        """A few of the rows in `mask`, for a message."""
        count, names = int(mask.sum()), tuple(self.index.names)
        if names in (ALL_PARTITIONS, SOME_PARTITIONS):
            rows = "at least " * (names == SOME_PARTITIONS) + rows_by_partition(count, self.index[mask].unique())
        else:
            rows = f"{count:,} row(s), at index {few(self.index[mask])}"
        return rows if values is None else f"{rows}, with {few(np.asarray(values)[mask].tolist())}"


def rows_by_partition(count: int, first: Any) -> str:
    """For a message: so many rows of a Dask frame, the `first` of them as pairs of a partition and a label."""
    shown = [f"{few([label])} of partition {number}" for number, label in first[:5]]
    return f"{count:,} row(s), at index {', '.join(shown)}{', ...' * (len(first) > len(shown))}"


def take(values: Values, rows: np.ndarray | slice) -> Values:
    return pd.Series(values.array[rows], dtype=values.dtype) if isinstance(values, pd.Series) else values[rows]


def as_series(values: Values) -> Values:
    """A matrix with one column as a Series; all else as it is."""
    return pd.Series(values[:, 0]) if isinstance(values, np.ndarray) and values.shape[1:] == (1,) else values


def is_missing(values: Values) -> np.ndarray:
    if isinstance(values, pd.Series):
        return values.isna().to_numpy()
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return in_any_place(np.isnan(values))
    return np.zeros(len(values), dtype=bool)


def refuse_infinite(values: Values, label: str, table: Table) -> None:
    if isinstance(values, pd.Series | np.ndarray) and values.dtype.kind == "f" and np.isinf(values).any():
        infinite = in_any_place(np.isinf(np.asarray(values)))
        raise DataError(f"{label!r} is infinite in {table.show(infinite)}. Mend those rows, or drop them.")


def in_any_place(mask: np.ndarray) -> np.ndarray:
    """For each row of an array, whether any entry is set."""
    return np.asarray(mask.any(tuple(range(1, mask.ndim))))


def column_names(data: Any) -> list[str]:
    return [str(name) for name in source_of(data).keys]


def unknown_column(name: str, names: Collection[str]) -> UnknownColumnError:
    hint = closest(name, names)
    if len(names) == 1 and re.search(r"[;,|\s]", only := next(iter(names))):
        hint = f"Their only column is {only[:80]!r}: if they come from a file, check its sep= and skiprows=."
    return UnknownColumnError(f"The data have no column {name!r}. {hint}")


def read_table(
    data: Any, required: Iterable[str], optional: Iterable[str] = (), readers: Mapping[str, str] | None = None
) -> Table:
    """Copy the named columns out of a frame, a mapping, one row or a list of rows. Arrays are not copied.

    `readers` gives the term that takes a column, for messages.
    """
    container, keys, index = source_of(data)
    names = [str(key) for key in keys]
    key_of = dict(zip(names, keys, strict=True))
    given = {}
    for name in dict.fromkeys([*required, *(name for name in optional if name in key_of)]):
        if name not in key_of:
            raise unknown_column(name, names)
        if len(key_of) < len(names) and names.count(name) > 1:
            raise DataError(f"The data have {names.count(name)} columns named {name!r}. Rename or drop all but one.")
        given[name] = container[key_of[name]]
    if index is not None:
        return Table({name: plain(column, name) for name, column in given.items()}, index)
    if given:
        return _from_mapping(given, readers or {})
    # No column is needed, so the first one that has a length tells the number of rows.
    first = [name for name in names if not is_single_value(container[key_of[name]])][:1]
    index = _from_mapping({name: container[key_of[name]] for name in first}, {}).index
    return Table({}, index if names else index[:0])


def _from_mapping(given: dict[str, Any], readers: Mapping[str, str]) -> Table:
    """As in pandas, a single value holds for all rows. If all values are single, they make one row."""
    columns = {name: plain(column, name) for name, column in given.items() if not is_single_value(column)}
    if len({len(values) for values in columns.values()}) > 1:
        labels = {name: f"{name!r} (read by {term})" for name, term in readers.items()}
        shapes = (f"{labels.get(n, repr(n))} has {getattr(v, 'shape', (len(v),))}" for n, v in columns.items())
        raise DataError(f"The columns must be equally long, but their shapes differ: {', '.join(shapes)}.")
    indexes = [column.index for column in given.values() if isinstance(column, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError("The Series in the data have different indexes. Align them, or pass their .to_numpy().")
    count = len(next(iter(columns.values()))) if columns else 1
    for name in given.keys() - columns.keys():
        value = given[name].item() if isinstance(given[name], np.ndarray | torch.Tensor) else given[name]
        columns[name] = take(plain([value], name), np.zeros(count, dtype=int))
    return Table({name: columns[name] for name in given}, indexes[0] if indexes else pd.RangeIndex(count))


def plain(column: Any, name: str) -> Values:
    """One column as float64, integers, booleans, a categorical, objects, an array or a dataset."""
    if isinstance(column, DatasetRows):
        return column
    if isinstance(column, DataLoader):
        if isinstance(column.dataset, IterableDataset) or not isinstance(column.dataset, Sized):
            raise DataError(f"The DataLoader of {name!r} needs a map-style dataset, whose item i belongs to row i.")
        return DatasetRows(column.dataset, np.arange(len(column.dataset)), column)
    column = from_other_library(column)
    if isinstance(column, torch.Tensor):
        column = column.detach().cpu()
        column = (column.float() if column.dtype == torch.bfloat16 else column).numpy()
    elif isinstance(column, pd.DataFrame):
        column = column.to_numpy(dtype=float, na_value=np.nan)
    elif isinstance(column, np.ma.MaskedArray):
        column = np.ma.filled(column.astype(float if column.dtype.kind in "fiub" else object), np.nan)
    if is_single_value(column):
        raise DataError(f"{name!r} is the single value {column!r}, but it needs one value for each row.")
    if isinstance(column, np.ndarray) and column.ndim > 1:
        return _numeric_array(column, name)
    if isinstance(column, list | tuple):
        return _plain_series(pd.Series(list(column), dtype=object), name)
    if isinstance(column, np.ndarray | range | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _plain_series(pd.Series(column), name)
    if hasattr(column, "__getitem__") and hasattr(column, "__len__") and not hasattr(column, "toarray"):
        if isinstance(column, Mapping):
            raise DataError(f"Column {name!r} is a mapping. Build a frame first: pandas.DataFrame(data).")
        return DatasetRows(column, np.arange(len(column)))
    raise DataError(f"Column {name!r} is a {type(column).__name__}, not a sequence, dense array or dataset.")


def _plain_series(series: pd.Series, name: str) -> Values:
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        series = series.array.__arrow_array__().to_pandas()
        dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mM":
        return pd.Series(series.array.copy())
    kind = dtype.kind
    if kind not in "fiub" or isinstance(dtype, pd.SparseDtype):
        items = series.to_numpy(dtype=object, copy=True)
        items[pd.isna(items)] = None
        series = pd.Series(items, dtype=object)
        kind = _kind_of_objects(series, name)
    if kind == "f":
        return pd.Series(series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True), copy=False)
    if kind in "iub":
        if kind != "b" and (dtype.kind != "i" and series.dropna().abs().max() >= 2**63):
            return _plain_series(series.astype(object).where(series.notna(), np.nan).astype(float), name)
        nullable, solid = ("boolean", bool) if kind == "b" else ("Int64", np.int64)
        return pd.Series(series.astype(nullable if series.hasnans else solid).array.copy())
    if kind == "array":
        present = series.notna().to_numpy()
        try:
            return scatter(_numeric_array(np.stack([np.asarray(row) for row in series[present]]), name), present)
        except ValueError:
            shapes = few(dict.fromkeys(np.shape(row) for row in series[present]))
            raise DataError(f"The rows of {name!r} must be numeric and of one shape, not {shapes}. Pad them.") from None
    return series


def _kind_of_objects(series: pd.Series, name: str) -> str:
    inferred = pd.api.types.infer_dtype(series, skipna=True)
    if inferred == "complex":
        raise DataError(f"Column {name!r} holds complex numbers. Take their real part or their modulus.")
    known = {"integer": "i", "boolean": "b", "floating": "f", "decimal": "f", "empty": "f", "string": "O"}
    if inferred in known:
        return known[inferred]
    present = series.dropna()
    if all(isinstance(item, numbers.Real | decimal.Decimal) for item in present):
        return "f"
    return "array" if all(isinstance(item, list | np.ndarray | torch.Tensor) for item in present) else "O"


def _numeric_array(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind in "fiub":
        return np.asarray(array)
    if array.dtype.kind == "O" and all(isinstance(item, numbers.Real | decimal.Decimal) for item in array.flat):
        return array.astype(float)
    raise DataError(f"Column {name!r} has shape {array.shape}, so it must hold numbers, not {array.dtype}.")


def scatter(values: Values, present: np.ndarray) -> Values:
    """`values` in the rows that are `present`, and missing values in the others."""
    if present.all():
        return values
    if isinstance(values, pd.Series):
        if values.dtype.kind in "ib":
            values = values.astype("Int64" if values.dtype.kind == "i" else "boolean")
        return values.set_axis(np.flatnonzero(present)).reindex(pd.RangeIndex(len(present)))
    full = np.full((len(present), *values.shape[1:]), np.nan)
    full[present] = values
    return full
