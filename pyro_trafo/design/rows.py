"""The covariates of many rows, as tensors."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate, default_convert

from ..distributions.bounds import UNBOUNDED, Bounds
from ..errors import DataError

Rows = Tensor | slice


def tensor(values: Any) -> Tensor:
    """A float64 tensor on the CPU, sharing an array's memory where torch allows that."""
    array = np.asarray(values, dtype=np.float64)
    return torch.from_numpy(array if array.flags.writeable and array.flags.c_contiguous else array.copy())


@dataclass
class DatasetRows:
    """Some rows of a map-style dataset, which stay where they are until a batch is loaded."""

    dataset: Any
    rows: np.ndarray
    #: The user's loader of the dataset, if any: its workers and its `collate_fn` are used, but not its batches.
    loader: DataLoader | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> "DatasetRows":
        return dataclasses.replace(self, rows=self.rows[rows.cpu().numpy() if isinstance(rows, Tensor) else rows])

    def load(self) -> Tensor:
        items = [self.dataset[int(row)] for row in self.rows]
        if self.loader is not None and self.loader.collate_fn not in (default_collate, default_convert):
            batch = self.loader.collate_fn(items)
            return torch.as_tensor(batch[0] if isinstance(batch, tuple | list) else batch)
        # Datasets often give tuples, as (image, label); the input comes first.
        inputs = [torch.as_tensor(item[0] if isinstance(item, tuple) else item) for item in items]
        for row, one in zip(self.rows, inputs, strict=True):
            if one.shape != inputs[0].shape:
                raise DataError(
                    f"A dataset's items must have one shape, but item {self.rows[0]} has {tuple(inputs[0].shape)} "
                    f"and item {row} has {tuple(one.shape)}. Pad or resize them."
                )
        return torch.stack(inputs)


class PerRow:
    """A dataclass whose tensors all have rows as their first dimension."""

    def take(self, rows: Rows) -> Self:
        if isinstance(rows, slice):
            return self.mapped(lambda leaf: leaf[rows])
        return self.mapped(lambda leaf: _gathered(leaf, rows) if isinstance(leaf, Tensor) else leaf[rows])

    def for_batches(self, device: torch.device) -> Self:
        """On the device and stored row by row, which is what gathering batches needs."""
        return self.mapped(lambda leaf: leaf.to(device).contiguous() if isinstance(leaf, Tensor) else leaf)

    def mapped(self, function: Callable[[Any], Any]) -> Self:
        new = object.__new__(type(self))
        new.__dict__ = {name: _mapped(value, function) for name, value in self.__dict__.items()}
        return new

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _gathered(values: Tensor, rows: Tensor) -> Tensor:
    """Matrices that are stored column by column stay so: their cross-products are twice as fast."""
    if values.dim() == 2 and values.stride(0) == 1 and values.shape[1] > 1:
        return values.T.gather(1, rows.expand(values.shape[1], -1)).T
    return values.index_select(0, rows)


def _mapped(value: Any, function: Callable[[Any], Any]) -> Any:
    if value is None:
        return None
    if isinstance(value, Tensor | DatasetRows):
        return function(value)
    if isinstance(value, PerRow):
        return value.mapped(function)
    if isinstance(value, list):
        return [_mapped(item, function) for item in value]
    return value


@dataclass
class Indexed(PerRow):
    """A design with one entry in each row: `values` (or one) in column `codes`."""

    codes: Tensor
    values: Tensor | None

    def times(self, coefficients: Tensor) -> Tensor:
        picked = coefficients.index_select(-1, self.codes)
        return picked if self.values is None else picked * self.values


@dataclass
class Additive(PerRow):
    """The design of a sum of terms: the shift, or twice the log of the scale."""

    dense: Tensor
    indexed: list[Indexed]
    offset: Tensor | None = None

    def plus(self, offset: Tensor) -> "Additive":
        return Additive(self.dense, self.indexed, offset if self.offset is None else self.offset + offset)


@dataclass
class Design(PerRow):
    """All covariates. The baseline of a row is `(mixture @ baselines) * increment_factor + baseline_offset`."""

    shift: Additive
    scaling: Additive | None = None
    #: Non-negative weights `(n, J)` on the J baselines; None where there is only one.
    mixture: Tensor | None = None
    #: The basis `(n, lags, size)` at the lagged responses (or `ThresholdRows`), and what is added to their values.
    lags: Any = None
    lag_offset: Tensor | None = None
    #: For each network term, its arguments; empty once the networks' outputs have been put in.
    arguments: list[list[Any]] = field(default_factory=list)
    increment_factor: Tensor | None = None
    baseline_offset: Tensor | None = None
    #: The separate `offset` terms, whose sum is in `shift`.
    offsets: list[Tensor] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.shift.dense)

    def strata(self) -> Tensor | None:
        """The baseline of each row, where every row has just one of several."""
        return None if self.mixture is None else self.mixture.argmax(1)


@dataclass
class Outcome(PerRow):
    """Responses: the event `(lower, upper]`, or the value itself where the two are equal."""

    lower: Tensor
    upper: Tensor
    #: Late entry; -inf for a row that was at risk from the start.
    entry: Tensor | None = None
    weights: Tensor | None = None
    #: The model's bounds, at which a response is censored.
    bounds: Bounds = UNBOUNDED
    #: In training rows, a number that rows of one cluster share.
    clusters: Tensor | None = None

    @property
    def recorded(self) -> Tensor:
        """The value that stands for a row: its upper end, or its lower end if it is right-censored."""
        return torch.where(self.upper.isfinite(), self.upper, self.lower)

    @property
    def total_weight(self) -> float:
        return float(len(self.lower) if self.weights is None else self.weights.sum())
