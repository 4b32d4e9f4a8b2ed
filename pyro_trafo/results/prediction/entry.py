"""The `entry` option: one time for all rows, the name of a column, or one value for each row."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ...data.table import Table, is_missing, plain
from ...design.rows import tensor
from ...errors import DataError, OptionError
from ...formula.model_spec import ModelSpec, skipping
from ...formula.syntax.lags import OWN
from ..fit import Fit
from .responses import response_points

_ENTRY = f"{OWN}entry"


def entry_columns(spec: ModelSpec, entry: Any) -> list[str]:
    """The column that `entry` names, if it does. A level of an ordinal response is a time, not a name."""
    return [entry] if isinstance(entry, str) and entry not in (spec.response.levels or ()) else []


def is_per_row(spec: ModelSpec, entry: Any) -> bool:
    return bool(entry_columns(spec, entry) or np.ndim(entry))


def rows_with_entry(fit: Fit, newdata: Any, entry: Any) -> Table:
    return with_entry(fit.spec, fit.rows(newdata, also=entry_columns(fit.spec, entry)), entry)


def with_entry(spec: ModelSpec, table: Table, entry: Any) -> Table:
    """The table with each row's entry, if they differ. A row without one counts as incomplete."""
    if not is_per_row(spec, entry):
        return table
    if isinstance(entry, str) and entry not in table.columns:
        raise OptionError(f"entry names {entry!r}, which the model did not keep. Pass the rows as newdata=.")
    if isinstance(entry, pd.Series) and not entry.index.equals(table.index):
        raise DataError("entry has another index than the rows. Align them, or pass its .to_numpy().")
    values = table.columns[entry] if isinstance(entry, str) else plain(entry, "entry")
    if not isinstance(values, pd.Series) or len(values) != len(table):
        raise OptionError(
            f"entry must be one time, a column's name, or one value for each of the {len(table):,} row(s), but it "
            f"has shape {np.shape(values)}."
        )
    times = spec.response.numbers(values, "entry", table)
    return skipping(table.with_columns({_ENTRY: pd.Series(times)}), is_missing(values))


def entry_times(spec: ModelSpec, table: Table, entry: Any) -> Tensor | None:
    """One time for each row of a table from `with_entry`, or a single one `(1,)` for all."""
    if entry is None:
        return None
    return tensor(table.columns[_ENTRY] if is_per_row(spec, entry) else response_points(spec, entry, "entry")[0])


def of_rows(times: Tensor | None, rows: np.ndarray) -> Tensor | None:
    return times if times is None or len(times) == 1 else times[rows]
