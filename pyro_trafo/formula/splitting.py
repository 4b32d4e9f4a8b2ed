"""Training and validation rows. A model with lags is always validated on its latest rows."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..arguments import check_count, check_share
from ..data.table import Table
from ..design.tabulated import Observations
from ..errors import DataError, OptionError
from ..isolation import isolated
from ..seeds import Stream, child_seed
from .model_spec import ModelSpec
from .sampling import CLUSTERS
from .syntax.lags import SERIES

_DEFAULT_SPLIT = 0.15
#: A column with fewer rows than this for each of its values is no factor.
_ROWS_PER_LEVEL = 5

Fold = tuple[np.ndarray, np.ndarray]


def training_and_validation(
    spec: ModelSpec,
    observations: Observations,
    table: Table,
    kept: np.ndarray,
    split: float | None,
    data: Any,
    seed: int,
) -> tuple[Observations, Observations | None]:
    split = validation_share(spec, split, data)
    if data is not None:
        return observations, spec.observations(spec.read(data, needs_response=True))
    if split == 0:
        return observations, None
    return split_rows(observations, held_out_rows(table, kept, split, seed))


def held_out_rows(table: Table, kept: np.ndarray, share: float, seed: int, rotation: float = 0.0) -> np.ndarray:
    """Which usable rows to validate on. They are a window of one random order, which `rotation` moves along it."""
    if rotation and SERIES in table.columns:
        raise OptionError("A model with lags is validated on its latest rows, so rotate_validation cannot be used.")
    is_held_out = (_order(table, kept, seed) + rotation) % 1 >= 1 - share
    if SERIES not in table.columns:
        _keep_every_level(table, kept, is_held_out)
    if is_held_out.all() or not is_held_out.any():
        raise DataError(f"validation_split={share} leaves one side without any of the {len(is_held_out)} rows.")
    return is_held_out


def split_rows(observations: Observations, is_held_out: np.ndarray) -> tuple[Observations, Observations]:
    training, validation = (
        observations.take(torch.from_numpy(np.flatnonzero(mask))) for mask in (~is_held_out, is_held_out)
    )
    return training, validation


def validation_share(spec: ModelSpec, split: float | None, data: Any) -> float:
    """By default, rows are held out only where a network could overfit."""
    if data is not None and split:
        raise OptionError("Give validation_split or validation_data, not both.")
    if split is None:
        return _DEFAULT_SPLIT if spec.layout.networks and data is None else 0.0
    return 0.0 if split == 0 else check_share("validation_split", split)


def _keep_every_level(table: Table, kept: np.ndarray, is_held_out: np.ndarray) -> None:
    """Return to training the rows of any rare level that it would lack, of a factor or of the response."""
    for values in table.columns.values():
        if isinstance(values, pd.Series) and not _is_continuous(usable := values[kept]):
            codes, levels = pd.factorize(usable, use_na_sentinel=False)
            if len(levels) <= len(codes) / _ROWS_PER_LEVEL:
                is_held_out &= np.bincount(codes[~is_held_out], minlength=len(levels))[codes] > 0


def _is_continuous(values: pd.Series) -> bool:
    """Whether the first rows alone have too many values for a factor, which is much quicker to find than all levels."""
    return values.iloc[: len(values) // _ROWS_PER_LEVEL + 1].is_unique


def _order(table: Table, kept: np.ndarray, seed: int) -> np.ndarray:
    """Each usable row's place in (0, 1): at random, or by time within its series."""
    count = int(kept.sum())
    if SERIES not in table.columns:
        return (np.random.default_rng(child_seed(seed, Stream.SPLITS)).permutation(count) + 0.5) / count
    series = table.columns[SERIES][kept]
    within = series.groupby(series)
    return ((within.cumcount() + 0.5) / within.transform("size")).to_numpy()


def folds_of(folds: Any, table: Table, kept: np.ndarray, labels: np.ndarray, seed: int) -> list[Fold]:
    """Positions of the training and validation rows of each fold. `labels` are what a splitter stratifies by."""
    usable, is_series = np.flatnonzero(kept), SERIES in table.columns
    if isinstance(folds, numbers.Number):
        count = check_count("folds", folds, 2)
        order, units = _order(table, kept, seed), "rows"
        if CLUSTERS in table.columns and not is_series:
            # Rows of one cluster on both sides would make the held-out loss too good.
            codes, clusters = pd.factorize(table.columns[CLUSTERS][kept])
            order, units = _order(table, np.ones(len(clusters), dtype=bool), seed)[codes], "clusters"
        if count + is_series > (most := len(clusters if units == "clusters" else usable)):
            raise OptionError(f"folds is {count}, but there are only {most} {units}.")
        block = (order * (count + is_series)).astype(int)
        pairs = [
            (usable[block < j if is_series else block != j], usable[block == j])
            for j in range(is_series, count + is_series)
        ]
    elif hasattr(folds, "get_n_splits"):
        with isolated(child_seed(seed, Stream.SPLITS)):
            pairs = [(usable[train], usable[test]) for train, test in folds.split(np.zeros((len(usable), 1)), labels)]
    else:
        try:
            pairs = [(_positions(train, len(table)), _positions(test, len(table))) for train, test in folds]
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"folds must be a number, a splitter, or (train, validation) pairs of positions: {error}"
            ) from None
    if not pairs:
        raise OptionError("folds is empty.")
    for number, (train, test) in enumerate(pairs):
        if not (kept[train].any() and kept[test].any()) or np.intersect1d(train, test).size:
            raise OptionError(f"Fold {number} needs complete rows on both sides, and no row on both.")
        if is_series and _looks_ahead(table.columns[SERIES].to_numpy(), train, test):
            raise OptionError(
                f"Fold {number} trains on rows after its validation rows, whose values they hold as lags. "
                "Give a number of folds, or a TimeSeriesSplit."
            )
    return pairs


def _positions(given: Any, count: int) -> np.ndarray:
    rows = np.asarray(given)
    if rows.dtype == bool and rows.shape == (count,):
        return np.flatnonzero(rows)
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min(initial=0) < 0 or rows.max(initial=0) >= count:
        raise ValueError(f"each must be whole numbers from 0 to {count - 1}.")
    return rows


def _looks_ahead(series: np.ndarray, train: np.ndarray, test: np.ndarray) -> bool:
    first_held_out = np.full(series.max() + 1, len(series))
    np.minimum.at(first_held_out, series[test], test)
    return bool((train > first_held_out[series[train]]).any())
