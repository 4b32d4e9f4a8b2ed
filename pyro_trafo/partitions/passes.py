"""Passes over the partitions of a Dask frame. Dask decides where and when each partition is read."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ..design.reduction import Combine, added, fold
from ..errors import DataError
from ..inference.svi.sharding import Shard
from ..progress import progress_bar

#: So many results are joined in one task. More would hold more Hessians in memory, and fewer need more tasks.
_FAN_IN = 8


@dataclass(frozen=True)
class Partitions:
    """The partitions of a frame. In a `torchrun` group each process has its own, and a pass needs all processes."""

    frame: Any
    shard: Shard = field(default_factory=Shard)
    progress: bool | None = None

    @property
    def own(self) -> range:
        return range(self.shard.rank, self.frame.npartitions, self.shard.size)

    def with_columns(self, names: Sequence[str]) -> "Partitions":
        """Dask then reads no other column of a Parquet file. One is always kept, since it counts the rows."""
        keys = [key for key in self.frame.columns if str(key) in names] or list(self.frame.columns[:1])
        return replace(self, frame=self.frame[list(dict.fromkeys(keys))])

    def used_by(self, shard: Shard, progress: bool | None) -> "Partitions":
        return replace(self, shard=shard, progress=progress)

    def reduce(self, label: str, function: Callable[..., Any], *arguments: Any, combine: Combine = added) -> Any:
        """`function(partition, its number, *arguments)` for each partition that has rows, joined by `combine`.

        A result of None stands for no rows. `label` names the pass in the progress bar.
        """
        return self.joined(functools.partial(self._reduce_own, label, _Task(function, arguments, combine)), combine)

    def joined(self, own_result: Callable[[], Any], combine: Combine) -> Any:
        """The results of all processes, joined. If one process fails, all do, so that none waits for ever."""
        if self.shard.size == 1:
            return own_result()
        try:
            result = own_result()
        except Exception as error:
            result = error
        results = self.shard.gathered(result)
        for one in (result, *results):
            if isinstance(one, Exception):
                raise one
        return fold(combine, results)

    def load(self, number: int) -> pd.DataFrame:
        """Bring one partition into this process."""
        return self._delayed[number].compute()

    @functools.cached_property
    def _delayed(self) -> list[Any]:
        return list(self.frame.to_delayed())

    def __getstate__(self) -> dict[str, Any]:
        return {"frame": self.frame, "shard": Shard(), "progress": self.progress}

    def _reduce_own(self, label: str, task: "_Task") -> Any:
        import dask

        if not self.own:
            return None
        # As one node of the graph, the model is sent to each worker once in a pass.
        shared, visit, join = dask.delayed(task, traverse=False), dask.delayed(_visit), dask.delayed(_join)
        visits = results = [visit(shared, self._delayed[number], number) for number in self.own]
        while len(results) > 1:
            results = [join(shared, *results[j : j + _FAN_IN]) for j in range(0, len(results), _FAN_IN)]
        wanted = self.progress if self.shard.rank == 0 else False
        # Threads that each change the warning filters for a moment can leave them changed.
        with progress_bar(len(visits), label, wanted) as bar, warnings.catch_warnings():
            return _compute(results[0], visits, bar.update)


@dataclass(frozen=True, eq=False)
class _Task:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    combine: Combine


def _visit(task: _Task, partition: pd.DataFrame, number: int) -> Any:
    with naming_partition(number):
        return task.function(partition, number, *task.arguments) if len(partition) else None


def _join(task: _Task, *results: Any) -> Any:
    return fold(task.combine, results)


@contextlib.contextmanager
def naming_partition(number: int) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise type(error)(f"In partition {number}: {error}") from error


def _compute(total: Any, visits: list[Any], advance: Callable[[], Any]) -> Any:
    """The value of `total`. `advance` is called whenever one of the `visits` has ended."""
    import dask.callbacks

    client = getattr(dask.base.get_scheduler(collections=[total]), "__self__", None)
    if not hasattr(client, "compute"):
        keys = {visit.key for visit in visits}
        with dask.callbacks.Callback(posttask=lambda key, *_: key in keys and advance()):
            return total.compute()

    import distributed

    # Futures of the visits themselves would keep every partition's result in the workers' memory.
    future, *marks = client.compute([total, *map(dask.delayed(_nothing), visits)])  # type: ignore[union-attr]
    try:
        for mark in distributed.as_completed(marks):
            if mark.status == "error":
                mark.result()
            advance()
        return future.result()
    finally:
        for one in (future, *marks):
            one.release()


def _nothing(_: Any) -> None:
    pass
