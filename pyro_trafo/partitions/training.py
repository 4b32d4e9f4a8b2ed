"""The rows that one call of `fit` trains and validates on, and the processes that share them."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ..data.containers import is_dask_frame
from ..design.partitioned import TrainingRows
from ..errors import DataError, OptionError
from ..formula.splitting import validation_share
from ..inference.svi.sharding import Shard
from ..seeds import Stream, child_seed
from .passes import Partitions
from .rows import FrameRows, Reader


def split_frame(
    rows: FrameRows, split: float | None, data: Any, seed: int, shard: Shard, progress: bool | None
) -> tuple[FrameRows, TrainingRows | None]:
    spec, share = rows.reader.spec, validation_share(rows.reader.spec, split, data)
    if len(set(shard.gathered((share, is_dask_frame(data))))) > 1:
        raise OptionError("The validation rows differ between the processes. Give all the same options.")
    rows = replace(rows, partitions=rows.partitions.used_by(shard, progress))
    if share:
        return rows.split(share, child_seed(seed, Stream.SPLITS))
    if data is None:
        return rows, None
    if not is_dask_frame(data):
        return rows, spec.observations(spec.read(data, needs_response=True))
    partitions = Partitions(data).with_columns(list(map(str, rows.partitions.frame.columns))).used_by(shard, progress)
    require_same_frame(partitions, "validation_data")
    if not len(validation := replace(rows, partitions=partitions, reader=Reader(spec)).counted()):
        raise DataError("None of the rows of validation_data is complete, so there is nothing to score.")
    return rows, validation


def require_same_frame(partitions: Partitions, name: str) -> None:
    """Processes that each passed their own files would train on a part of each, without a word."""
    from dask.base import tokenize

    shard, frame = partitions.shard, partitions.frame
    if shard.size == 1 or len(set(shard.gathered(tokenize(frame)))) == 1:
        return
    # One frame can have different tokens in different processes, so its contents have to decide.
    heads = (partitions.load(number) for number in range(frame.npartitions))
    head = next((partition for partition in heads if len(partition)), pd.DataFrame())
    if len(set(shard.gathered((frame.npartitions, int(pd.util.hash_pandas_object(head.astype(str)).sum()))))) > 1:
        raise OptionError(
            f"The Dask frames given as {name} differ between the processes. Give each the whole frame, and it reads "
            "only its own partitions. To fit on one process of a group, pass shard=False."
        )
