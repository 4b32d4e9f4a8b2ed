"""Computing something for every row of a table, in chunks of bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.table import Table
from ..design.rows import Design, Outcome
from ..errors import warn
from ..formula.model_spec import ModelSpec, weights_of

#: Numbers in the largest array that one chunk of rows needs.
_CHUNK_NUMBERS = 2**21
#: Where rows share their thresholds, the memory goes to about so many temporary copies of the answer.
_NUMBERS_PER_VALUE = 4


#: Takes a chunk's design, its responses and the rows' positions in the table, and gives values `(..., n)`.
Measure = Callable[[Design, Outcome, np.ndarray], Tensor]


class Scored(NamedTuple):
    """A value `(..., n)` and a weight for each row; NaN where a row could not be scored."""

    values: np.ndarray
    weights: np.ndarray
    index: pd.Index

    @property
    def counted(self) -> np.ndarray:
        return self.weights > 0

    def total(self) -> Any:
        return self.values[..., self.counted] @ self.weights[self.counted]

    def mean(self) -> Any:
        return self.total() / self.weights[self.counted].sum()


def chunks(spec: ModelSpec, table: Table, load: int = 1) -> Iterator[tuple[np.ndarray, Table]]:
    """The table in parts of bounded memory, each with its positions. `load` values are computed for each row."""
    layout = spec.layout
    per_row = layout.autoregressive.stop + load * layout.basis.size
    # Rows share their thresholds, unless networks in an ensemble scale them differently.
    if layout.has_sparse_thresholds and not (layout.scaling and layout.networks):
        per_row = layout.autoregressive.stop - layout.baseline.stop + len(layout.shares) + load * _NUMBERS_PER_VALUE
    step = max(1, _CHUNK_NUMBERS // per_row)
    for start in range(0, len(table), step):
        rows = np.arange(start, min(start + step, len(table)))
        yield rows, table if len(rows) == len(table) else table.take(slice(start, start + step))


def designs(spec: ModelSpec, table: Table, load: int) -> Iterator[tuple[Design, np.ndarray]]:
    """The complete rows in parts of bounded memory: each part's design, and its positions in the table."""
    for rows, part in chunks(spec, table, load):
        design, complete = spec.design(part)
        if design is not None:
            yield from ((design.take(own), _at(rows[complete], own)) for own in spec.layout.groups(design))


def over_rows(
    spec: ModelSpec,
    table: Table,
    compute: Callable[[Design, np.ndarray], Tensor],
    shape: tuple[int, ...],
    load: int,
) -> np.ndarray:
    """`compute(design, positions)` for the complete rows, as `(*shape, n)` with NaN for the others."""
    result = np.full((*shape, len(table)), np.nan)
    with torch.no_grad():
        for design, rows in designs(spec, table, load):
            result[..., rows] = compute(design, rows).numpy()
    return result


def _at(positions: np.ndarray, rows: Tensor | slice) -> np.ndarray:
    return positions[rows if isinstance(rows, slice) else rows.numpy()]


def over_observed_rows(spec: ModelSpec, table: Table, measure: Measure, shape: tuple[int, ...], load: int) -> Scored:
    """`measure` for the rows that are complete, response included, and have weight."""
    values, weights = np.full((*shape, len(table)), np.nan), np.full(len(table), np.nan)
    with torch.no_grad():
        for rows, part in chunks(spec, table, load):
            design, outcome, complete = spec.observed(part)
            if design is not None and outcome is not None:
                for own in spec.layout.groups(design):
                    places = _at(rows[complete], own)
                    values[..., places] = measure(design.take(own), outcome.take(own), places).numpy()
                weights[rows[complete]] = 1.0 if outcome.weights is None else outcome.weights.numpy()
    if (given := weights_of(table)) is not None:
        weights[given == 0] = 0.0
    return Scored(values, weights, table.index)


def observed_responses(spec: ModelSpec, table: Table) -> Outcome | None:
    """The responses and weights of the rows that `over_observed_rows` measures, if any. No design is built."""
    absent = list(spec.response.missing(spec.response.evaluate(table, spec.context)).values())
    if (weights := weights_of(table)) is not None:
        absent.append(~(weights > 0))
    table = table.where(~np.any(absent, axis=0))
    if not (len(table) and (complete := _complete(spec, table)).any()):
        return None
    # The same model without its terms reads and checks the responses, and has an empty design.
    return replace(spec, variables=[], blocks=[], autoregression=None).observed(table.where(complete))[1]


def _complete(spec: ModelSpec, table: Table) -> np.ndarray:
    return np.concatenate([spec.evaluate(part)[1] for _, part in chunks(spec, table)])


def warn_of_left_out(spec: ModelSpec, table: Table, left_out: np.ndarray) -> None:
    """Name the rows that a total leaves out. The first rows of a series never count, and so are not named."""
    if (left_out := left_out & spec.lags.has_history(table)).any():
        warn(f"Values are missing in {table.show(left_out)}. These rows are left out of the result.")
