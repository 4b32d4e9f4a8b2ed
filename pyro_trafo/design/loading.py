"""Putting batches together: from datasets, in the workers of a `DataLoader`, and from several parts of the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .rows import DatasetRows, Indexed, PerRow, Rows
from .tabulated import Observations, Tabulated

_Parts = TypeVar("_Parts")


def in_batches(observations: Observations, selections: Sequence[Rows]) -> Iterator[Observations]:
    """The rows of each selection in turn. Datasets that have workers are loaded ahead."""
    arguments = observations.design.arguments
    if not any(_has_workers(argument) for own in arguments for argument in own):
        yield from map(observations.take, selections)
        return
    streams = [argument_batches(own, selections) for own in arguments]
    for rows, *loaded in zip(selections, *streams, strict=True):
        batch = observations.take(rows)
        yield batch.replace(design=batch.design.replace(arguments=loaded))


def argument_batches(arguments: list[Any], selections: Sequence[Rows]) -> Iterator[list[Any]]:
    """One network's arguments for each selection in turn."""
    return map(list, zip(*(_batches_of(argument, selections) for argument in arguments), strict=True))


def _has_workers(argument: Any) -> bool:
    return isinstance(argument, DatasetRows) and argument.loader is not None and argument.loader.num_workers > 0


def _batches_of(argument: Any, selections: Sequence[Rows]) -> Iterator[Any]:
    # Starting workers takes longer than loading one batch does.
    if not _has_workers(argument) or len(selections) < 2:
        return (argument[rows] for rows in selections)
    kept = ("num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context", "prefetch_factor")
    settings = {name: getattr(argument.loader, name) for name in kept}
    return iter(DataLoader(_Batches([argument[rows] for rows in selections]), batch_size=None, **settings))  # type: ignore[arg-type]


@dataclass
class _Batches:
    """A dataset whose items are whole batches."""

    batches: list[DatasetRows]

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, number: int) -> Tensor:
        return self.batches[number].load()


def joined_rows(parts: Sequence[_Parts]) -> _Parts:
    """The rows of all parts, one after the other."""
    first: Any = parts[0]
    if len(parts) == 1:
        return first
    if isinstance(first, Tensor):
        return torch.cat(parts)  # type: ignore[arg-type, return-value]
    if isinstance(first, list):
        return [joined_rows(own) for own in zip(*parts, strict=True)]  # type: ignore[return-value]
    if not isinstance(first, PerRow):
        return first
    fields = [vars(part) for part in parts]
    if isinstance(first, Indexed) and any(own["values"] is not None for own in fields):
        ones = [torch.ones_like(own["codes"], dtype=torch.float64) for own in fields]
        fields = [
            own | {"values": one} if own["values"] is None else own for own, one in zip(fields, ones, strict=True)
        ]
    whole: Any = first.mapped(lambda leaf: leaf)
    vars(whole).update({name: joined_rows([own[name] for own in fields]) for name in fields[0]})
    if isinstance(whole, Tabulated):
        whole.kinds = tuple(sorted({kind for own in fields for kind in own["kinds"]}))
    return whole  # type: ignore[return-value]
