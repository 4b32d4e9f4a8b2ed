"""The likelihood of partitioned rows: the sum of the likelihoods of their parts."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from ...design.layout import Layout
from ...design.partitioned import Partitioned, TrainingRows, refuse_partitions
from ...design.reduction import Combine, added, largest
from ...design.tabulated import Observations
from .derivatives import Expansion, Likelihood

_Result = TypeVar("_Result")


def likelihood_of(layout: Layout, rows: TrainingRows) -> Likelihood:
    return PartitionedLikelihood(layout, rows) if isinstance(rows, Partitioned) else Likelihood(layout, rows)


class PartitionedLikelihood(Likelihood):
    """Each call is one pass over the rows, which may mean reading them from disk."""

    def __init__(self, layout: Layout, rows: Partitioned) -> None:
        self.layout, self.rows, self.total_weight, self.count = layout, rows, rows.total_weight, len(rows)
        self.kink_width = 0.0
        self._reach: Tensor | None = None

    def reduce(self, function: Callable[..., _Result], *arguments: Any, combine: Combine = added) -> _Result:
        return self.rows.reduce(_of_part, self.layout, self.kink_width, function, arguments, combine=combine)

    @property
    def spanning_baselines(self) -> Likelihood:
        # The sample spans the range of the responses, but not that within each stratum.
        return Likelihood(self.layout, self.rows.sample) if len(self.layout.shares) == 1 else self

    def value(self, linear: Tensor) -> float:
        total = self.reduce(Likelihood.value, linear)
        return total if math.isfinite(total) else math.inf

    def value_nearby(self, linear: Tensor, centre: Tensor, expansion: Expansion) -> float:
        if self.layout.latent.kink_information:
            return self.value(linear)
        step = linear - centre
        return expansion.value + float(step @ (expansion.gradient + expansion.information.times(step) / 2))

    def expand(self, linear: Tensor) -> Expansion:
        if self._reach is not None:
            return self.reduce(Likelihood.expand, linear)
        expansion, self._reach = self.reduce(_expansion_and_reach, linear, combine=_sum_and_maximum)
        return expansion

    @property
    def reach(self) -> Tensor:
        if self._reach is None:
            self._reach = self.reduce(_reach, combine=largest)
        return self._reach

    def __getattr__(self, name: str) -> Any:
        if name == "pieces":
            refuse_partitions("This call")
        raise AttributeError(name)


def _of_part(part: Observations, layout: Layout, kink_width: float, function: Any, arguments: tuple[Any, ...]) -> Any:
    likelihood = Likelihood(layout, part)
    likelihood.kink_width = kink_width
    return function(likelihood, *arguments)


def _reach(likelihood: Likelihood) -> Tensor:
    return likelihood.reach


def _expansion_and_reach(likelihood: Likelihood, linear: Tensor) -> tuple[Expansion, Tensor]:
    return likelihood.expand(linear), likelihood.reach


def _sum_and_maximum(first: tuple[Expansion, Tensor], second: tuple[Expansion, Tensor]) -> tuple[Expansion, Tensor]:
    return added(first[0], second[0]), largest(first[1], second[1])
