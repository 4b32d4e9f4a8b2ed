"""Where training gets its batches: from rows in memory, or from a few shuffled partitions at a time."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...design.loading import in_batches, joined_rows
from ...design.partitioned import Partitioned, TrainingRows
from ...design.tabulated import Observations
from ...errors import OptionError, warn
from .sharding import Shard

#: Rows are shuffled within windows of partitions whose tensors take about so many bytes.
WINDOW_BYTES = 2**28
#: The responses of a window have a mean rank, between 0 and 1. In shuffled data, those of two differ far less.
_SORTED_RANK_GAP = 0.25

#: This process's rows of a batch, and the size of the whole batch.
Batches = Iterator[tuple[Observations, float]]


def feed_of(rows: TrainingRows, shard: Shard, device: torch.device) -> "MemoryFeed | PartitionFeed":
    return PartitionFeed(rows, shard, device) if isinstance(rows, Partitioned) else MemoryFeed(rows, shard, device)


class MemoryFeed:
    """Every process holds all rows, and takes its share of each batch."""

    def __init__(self, observations: Observations, shard: Shard, device: torch.device) -> None:
        self.observations, self.shard, self.device = observations.for_batches(device), shard, device
        self.count, self.total_weight = len(observations), observations.total_weight

    def require_rows(self, batches: int) -> None:
        if self.count // batches < self.shard.size:
            raise OptionError(f"Each of the {self.shard.size} processes needs a row of every batch. Raise batch_size.")

    def own_parts(self) -> Iterator[Observations]:
        if len(own := self.shard.part(self.observations)):
            yield own

    def batches(self, count: int, generator: torch.Generator) -> Batches:
        if count == 1:
            yield self.shard.part(self.observations), self.count
            return
        wholes = torch.randperm(self.count, generator=generator).to(self.device).tensor_split(count)
        own = in_batches(self.observations, [self.shard.own(rows) for rows in wholes])
        yield from zip(own, map(len, wholes), strict=True)


class PartitionFeed:
    """Every process reads its own partitions, and spreads their rows evenly over the batches of an epoch."""

    def __init__(self, rows: Partitioned, shard: Shard, device: torch.device) -> None:
        self.rows, self.shard, self.device, self.sizes = rows, shard, device, rows.own_sizes
        self.count, self.total_weight, self.own_count = len(rows), rows.total_weight, sum(self.sizes.values())
        row_bytes: list[int] = []
        rows.sample.take(slice(1)).mapped(lambda leaf: row_bytes.append(leaf.nbytes))
        self.windows = min(len(self.sizes), math.ceil(self.own_count * max(1, sum(row_bytes)) / WINDOW_BYTES))
        #: Rows that fit in one window are read once.
        self._only_window: Observations | None = None
        self._has_checked_order = False

    def require_rows(self, batches: int) -> None:
        if self.shard.total(self.own_count < batches):
            raise OptionError(
                f"Each of the {self.shard.size} processes needs a row of every batch from its own partitions. Raise "
                "batch_size, or give the frame more, and more even, partitions with repartition()."
            )

    def own_parts(self) -> Iterator[Observations]:
        if self.windows == 1:
            yield self._window(list(self.sizes))
        else:
            yield from (part.for_batches(self.device) for number in self.sizes for part in self.rows.load(number))

    def batches(self, count: int, generator: torch.Generator) -> Batches:
        edges = [self.own_count * j // count for j in range(count + 1)]
        sizes, rest, ranks = [stop - start for start, stop in itertools.pairwise(edges)], None, []
        for numbers in self._shuffled_windows(generator):
            window = self._window(numbers)
            if self.windows > 1 and not self._has_checked_order:
                ranks.append(self._mean_rank(window))
            window = window if rest is None else joined_rows([rest, window])
            order, start = torch.randperm(len(window), generator=generator).to(self.device), 0
            while sizes and start + sizes[-1] <= len(window):
                yield window.take(order[start : (start := start + sizes.pop())]), self.count / count
            rest = window.take(order[start:])
            del window
        self._warn_if_sorted(ranks)

    def _shuffled_windows(self, generator: torch.Generator) -> list[list[int]]:
        """Each window takes one from every run of neighbouring partitions, which evens out data that are sorted."""
        numbers, windows = list(self.sizes), [[] for _ in range(self.windows)]  # type: ignore[var-annotated]
        for start in range(0, len(numbers), self.windows):
            places = torch.randperm(self.windows, generator=generator).tolist()
            for place, number in zip(places, numbers[start : start + self.windows], strict=False):
                windows[place].append(number)
        return windows

    def _window(self, numbers: list[int]) -> Observations:
        if self._only_window is not None:
            return self._only_window
        window = joined_rows([part for number in numbers for part in self.rows.load(number)]).for_batches(self.device)
        self._only_window = window if self.windows == 1 else None
        return window

    def _mean_rank(self, window: Observations) -> float:
        reference, responses = self.rows.sample.outcome.recorded.sort().values, window.outcome.recorded.cpu()
        ranks: Tensor = sum(torch.searchsorted(reference, responses, right=side) for side in (False, True))  # type: ignore[assignment]
        return float(ranks.double().mean()) / (2 * len(reference))

    def _warn_if_sorted(self, ranks: list[float]) -> None:
        self._has_checked_order = True
        if ranks and max(ranks) - min(ranks) > _SORTED_RANK_GAP:
            warn(
                "The responses differ much between the partitions, and training can mix only a few of these at a "
                "time, so the fit may be poor. Shuffle the rows before you write them, or use smaller partitions."
            )
