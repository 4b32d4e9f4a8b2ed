"""The `entry` option: one time for all rows, the name of a column, or one value for each row."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...data.table import Table, is_missing, plain
from ...design.mixture import Mixture
from ...design.rows import Design, tensor
from ...distributions.bases.thresholds import StepBasis, ThresholdBasis, far_threshold
from ...errors import DataError, OptionError, warn
from ...formula.model_spec import ModelSpec, skipping
from ...formula.syntax.lags import OWN
from ..fit import Fit
from ..rows import designs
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
    """The entry times of the rows at these positions."""
    return times if times is None or len(times) == 1 else times[rows]


def entering_too_late(fit: Fit, table: Table, times: Tensor | None) -> np.ndarray:
    """The rows whose response cannot exceed their entry, so that they have no distribution after it."""
    layout, is_late = fit.spec.layout, np.zeros(len(table), dtype=bool)
    has_highest = isinstance(layout.basis, ThresholdBasis) or layout.bounds.upper < math.inf
    if times is not None and has_highest:
        for design, rows in designs(fit.spec, table, fit.n_components):
            is_late[rows] = _ends_by(fit, design, times.expand(len(table))[rows]).numpy()
    return is_late


@torch.no_grad()
def _ends_by(fit: Fit, design: Design, times: Tensor) -> Tensor:
    """Whether each row's highest possible response is at most its time."""
    distribution = fit.distribution(design)
    own = (distribution.components if isinstance(distribution, Mixture) else distribution).uncensored
    has_ended = times >= own.extremes()[1]
    if isinstance(own.basis, StepBasis):
        # A stratum can end before the basis does. Its thresholds are as good as infinite from there on.
        is_far = own.basis.curve_value(own.theta, times) > far_threshold(own.latent)
        has_ended |= is_far.reshape(-1, len(times)).all(0) & (own.basis.rank(times) >= 0)
    return has_ended


def warn_of_late_entry(table: Table, is_late: np.ndarray) -> None:
    if is_late.any():
        warn(
            f"entry is at or beyond the highest response that the model allows in {table.show(is_late)}. Nobody is "
            "still at risk then, so the result is NaN. Pass an earlier entry."
        )
