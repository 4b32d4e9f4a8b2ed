"""A Dask frame as rows to train on. A partition's design is built where it is read, and is never kept."""

import collections
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch

from ..data.table import Table
from ..design.partitioned import Partitioned
from ..design.reduction import Combine, added, fold
from ..design.tabulated import Observations
from ..errors import DataError
from ..formula.formula import Formula
from ..formula.model_spec import ModelSpec
from ..formula.sampling import CLUSTERS
from ..formula.training_rows import find_gaps
from .hashing import row_hashes, uniform
from .passes import Partitions, naming_partition
from .selection import origins_of

_Result = TypeVar("_Result")

#: A part's design has about so many numbers, whatever the size of its partition, but at least so many rows.
_PART_NUMBERS, _LEAST_PART_ROWS = 2**21, 4096


@dataclass(frozen=True)
class Holdout:
    """One side of a random split. A row's side follows from its place, since equal rows must be able to part."""

    seed: int
    share: float
    is_validation: bool
    #: The origins of rows that stay in training, so that it has every level.
    protected: np.ndarray

    def takes(self, origins: np.ndarray) -> np.ndarray:
        draws = uniform(row_hashes([pd.Series(self.seed, range(len(origins))), pd.Series(origins)], len(origins)))
        return ((draws < self.share) & ~np.isin(origins, self.protected)) == self.is_validation


@dataclass(frozen=True)
class Reader:
    """Turns a partition into observations. This is what is sent to the workers."""

    spec: ModelSpec
    #: Finds the incomplete rows first, where the model's own transforms have not learned their range.
    screen: Formula | None = None
    holdout: Holdout | None = None
    #: The column of the clusters, in training rows that have them.
    cluster: str | None = None

    def tables(self, partition: pd.DataFrame, number: int) -> Iterator[Table]:
        layout, also = self.spec.layout, [] if self.cluster is None else [self.cluster]
        step = max(_LEAST_PART_ROWS, _PART_NUMBERS // layout.autoregressive.stop, layout.tail)
        for positions in np.array_split(np.arange(len(partition)), -(-len(partition) // step)):
            table = self.spec.read(partition.iloc[positions[0] : positions[-1] + 1], needs_response=True, also=also)
            table = table.with_columns({CLUSTERS: table.columns[also[0]]}) if also else table
            if self.holdout is not None:
                table = table.where(self.holdout.takes(origins_of(number, positions)))
            if self.screen is not None and len(table):
                table = table.where(find_gaps(self.screen, table).kept)
            if len(table):
                yield table

    def parts(self, partition: pd.DataFrame, number: int) -> Iterator[Observations]:
        return filter(None, map(self.spec.any_observations, self.tables(partition, number)))


@dataclass(frozen=True, eq=False)
class FrameRows(Partitioned):
    partitions: Partitions
    reader: Reader
    #: The number of rows in each partition.
    sizes: collections.Counter[int]
    total_weight: float
    sample: Observations
    #: The origin of each row of the sample, and of one row for each level.
    sample_origins: np.ndarray
    level_origins: np.ndarray

    def __len__(self) -> int:
        return self.sizes.total()

    def reduce(self, function: Callable[..., _Result], *arguments: Any, combine: Combine = added) -> _Result:
        def with_count(first: tuple[int, Any], second: tuple[int, Any]) -> tuple[int, Any]:
            return first[0] + second[0], combine(first[1], second[1])

        found = self.partitions.reduce(
            "fit", _of_parts, self.reader, function, arguments, with_count, combine=with_count
        )
        count, result = found or (0, None)
        _require_unchanged(count, len(self))
        return result  # type: ignore[return-value]

    @property
    def own_sizes(self) -> dict[int, int]:
        return {number: self.sizes[number] for number in self.partitions.own if self.sizes[number]}

    def load(self, number: int) -> list[Observations]:
        with naming_partition(number):
            partition = self.partitions.load(number)
            parts = list(self.reader.parts(partition, number)) if len(partition) else []
        _require_unchanged(sum(map(len, parts)), self.sizes[number])
        return parts

    def joined(self, own_result: Callable[[], _Result], combine: Combine = added) -> _Result:
        return self.partitions.joined(own_result, combine)

    def split(self, share: float, seed: int) -> tuple["FrameRows", "FrameRows"]:
        """Training and validation rows."""
        sides = []
        for is_validation in (False, True):
            holdout = Holdout(seed, share, is_validation, self.level_origins)
            side = replace(self, reader=replace(self.reader, holdout=holdout)).counted()
            if not len(side):
                raise DataError(f"validation_split={share} leaves one side without any of the {len(self)} rows.")
            (rows,) = holdout.takes(self.sample_origins).nonzero()
            sample = self.sample.take(torch.from_numpy(rows))
            sides.append(replace(side, sample=sample, sample_origins=self.sample_origins[rows]))
        return sides[0], sides[1]

    def counted(self) -> "FrameRows":
        """With the sizes and the weight that the reader finds."""
        sizes, weight = self.partitions.reduce("count", _size_and_weight, self.reader) or ({}, 0.0)
        return replace(self, sizes=collections.Counter(sizes), total_weight=weight)


def _of_parts(
    partition: pd.DataFrame, number: int, reader: Reader, function: Any, arguments: tuple[Any, ...], combine: Combine
) -> Any:
    return fold(combine, ((len(part), function(part, *arguments)) for part in reader.parts(partition, number)))


def _size_and_weight(partition: pd.DataFrame, number: int, reader: Reader) -> tuple[dict[int, int], float] | None:
    return fold(added, (({number: len(part)}, part.total_weight) for part in reader.parts(partition, number)))


def _require_unchanged(count: int, expected: int) -> None:
    if count != expected:
        raise DataError(
            f"The Dask frame gave {count:,} usable rows where it gave {expected:,} before. It is read once for each "
            "pass, so it must not change: write it to Parquet first, or persist() it."
        )
