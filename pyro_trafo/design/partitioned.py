"""Training rows that are never in memory at once.

Fitting reads rows only through `len`, `total_weight`, `sample` and `reduce`. `Observations` have these too, as the
case of a single partition.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

from ..errors import OptionError
from .reduction import Combine, added, fold
from .tabulated import Observations

_Result = TypeVar("_Result")


class Partitioned(abc.ABC):
    """Rows that are visited one part at a time."""

    #: The sum of the case weights of all rows.
    total_weight: float
    #: Rows in memory, weighted to stand for all. They hold every level and every variable's extremes.
    sample: Observations

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def reduce(self, function: Callable[..., _Result], *arguments: Any, combine: Combine = added) -> _Result:
        """One pass over the rows: `function(observations, *arguments)` for each part, joined by `combine`.

        The function may run in another thread or process, so it changes nothing and gives no warning.
        """

    @property
    @abc.abstractmethod
    def own_sizes(self) -> dict[int, int]:
        """The number of rows in each partition that has any. In a `torchrun` group, only this process's partitions."""

    @abc.abstractmethod
    def load(self, number: int) -> list[Observations]:
        """Bring one partition into this process, in parts."""

    @abc.abstractmethod
    def joined(self, own_result: Callable[[], _Result], combine: Combine = added) -> _Result:
        """What each process of the group computes from its own partitions, joined. None stands for no rows."""

    def __getattr__(self, name: str) -> Any:
        if name in ("design", "outcome", "table", "take", "replace", "for_batches"):
            refuse_partitions("This call")
        raise AttributeError(name)


class Changed(Partitioned):
    """Rows whose parts are changed in this process as they are read. Networks thus stay on their device."""

    def __init__(self, rows: Partitioned, change: Callable[[Observations], Observations]) -> None:
        self.rows, self.change, self.total_weight = rows, change, rows.total_weight

    def __len__(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def sample(self) -> Observations:  # type: ignore[override]
        return self.change(self.rows.sample)

    def reduce(self, function: Callable[..., _Result], *arguments: Any, combine: Combine = added) -> _Result:
        results = (function(part, *arguments) for number in self.own_sizes for part in self.load(number))
        return self.joined(lambda: fold(combine, results), combine)

    @property
    def own_sizes(self) -> dict[int, int]:
        return self.rows.own_sizes

    def load(self, number: int) -> list[Observations]:
        return [self.change(part) for part in self.rows.load(number)]

    def joined(self, own_result: Callable[[], _Result], combine: Combine = added) -> _Result:
        return self.rows.joined(own_result, combine)


TrainingRows = Observations | Partitioned


def in_memory(rows: TrainingRows, feature: str) -> Observations:
    """The rows, for a `feature` that needs all of them at once."""
    if isinstance(rows, Partitioned):
        refuse_partitions(feature)
    return rows


def refuse_partitions(feature: str) -> NoReturn:
    raise OptionError(
        f"{feature} needs all rows in memory at once, so it does not work on a Dask frame. "
        "Use frame.compute() as the data, or a part of them: frame.sample(frac=...).compute()."
    )
