"""The containers that data come in, each seen as named columns."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..design.partitioned import refuse_partitions
from ..errors import DataError


class Source(NamedTuple):
    """`container[key]` is a column, in whatever form the user gave it."""

    container: Any
    keys: list[Any]
    #: The labels of the rows; None for a mapping, where only the columns can tell.
    labels: pd.Index | None


def is_dask_frame(data: Any) -> bool:
    """Whoever holds such a frame has imported Dask, so there is no need to."""
    return isinstance(data, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def source_of(data: Any) -> Source:
    """Open a frame, a mapping of columns, one row as a Series, or a list of rows."""
    if isinstance(data, pd.DataFrame):
        return Source(data, list(data.columns), data.index)
    if isinstance(data, Mapping):
        return Source(data, list(data), None)
    if isinstance(data, pd.Series) and (data.index.inferred_type != "integer" and len(data)):
        index = pd.Index([0 if data.name is None else data.name], tupleize_cols=False)
        return Source({key: [value] for key, value in data.items()}, list(data.index), index)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping | pd.Series) for row in data):
        return _from_rows(data)
    if is_dask_frame(data):
        refuse_partitions("This call")
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return Source(frame, frame.columns, pd.RangeIndex(len(frame)))
    raise DataError(
        f"Data must be a DataFrame, a mapping of columns, or a list of dicts, not {type(data).__name__}.{_hint(frame)}"
    )


def _from_rows(rows: Sequence[Any]) -> Source:
    """A key that some rows lack is a missing value there."""
    keys = list(dict.fromkeys(key for row in rows for key in row.keys()))  # noqa: SIM118 (a Series iterates its values)
    return Source({key: [row.get(key) for row in rows] for key in keys}, keys, pd.RangeIndex(len(rows)))


def _hint(data: Any) -> str:
    if isinstance(data, nw.LazyFrame):
        return " Load a lazy frame first, with .collect() or .compute()."
    if isinstance(data, pd.Series):
        return " A Series is read as one row, labelled by column names. For one column, write .to_frame()."
    if isinstance(data, np.ndarray):
        return " Name its columns: pandas.DataFrame(array, columns=[...])."
    return " Read a file with pandas first, and check the arguments' order." if isinstance(data, str) else ""


def is_single_value(column: Any) -> bool:
    """Whether a mapping's entry is one value, such as a number, a text or a date, in place of a column."""
    return bool(column.ndim == 0 if hasattr(column, "ndim") else pd.api.types.is_scalar(column))


def from_other_library(column: Any) -> Any:
    """A column of polars, Arrow or the like as an array, a list or a pandas column; anything else as it is."""
    if isinstance(column, np.ndarray | pd.Series | list):
        return column
    series = nw.from_native(column, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return column.to_pandas() if hasattr(column, "to_pandas") else column
    if not series.implementation.is_polars():
        native = series.to_native()
        return native.to_pandas() if hasattr(native, "to_pandas") else series.to_pandas()
    # polars converts to pandas only through pyarrow, which need not be installed.
    if isinstance(series.dtype, nw.Enum):
        return pd.Categorical(series.to_list(), list(series.dtype.categories), ordered=True)
    if isinstance(series.dtype, nw.Categorical):
        return pd.Categorical(series.to_list())
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return series.to_numpy()
    return series.to_list()
