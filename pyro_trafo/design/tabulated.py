"""Responses with their basis evaluated once, so that each step of training is only linear algebra."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..distributions import Basis, TransformationDistribution, likelihood, numerics
from ..distributions.censoring import Censoring
from ..distributions.likelihood import CERTAIN, EXACT, INTERVAL
from ..distributions.uncensored import Uncensored
from .coordinates import Coordinates
from .layout import Layout, Predictors
from .reduction import Combine, added
from .rows import Design, Outcome, PerRow, tensor

#: The basis is evaluated on so many numbers at a time, which keeps its work in the processor's cache.
_CHUNK_NUMBERS = 2**17

_Result = TypeVar("_Result")


@dataclass
class Tabulated(PerRow):
    """The arguments of `likelihood.log_contribution`, as linear functions of the baseline's coordinates."""

    kind: Tensor
    kinds: tuple[int, ...]
    position: Tensor
    width: Tensor
    #: The basis at the time of entry, and which rows entered late.
    entry: Tensor | None
    is_late: Tensor | None


@dataclass
class Observations(PerRow):
    """Rows to train on."""

    design: Design
    outcome: Outcome
    table: Tabulated

    def __len__(self) -> int:
        return len(self.design)

    @property
    def total_weight(self) -> float:
        return self.outcome.total_weight

    @property
    def sample(self) -> "Observations":
        """Rows in memory that stand for all: here, all of them."""
        return self

    def reduce(self, function: Callable[..., _Result], *arguments: Any, combine: Combine = added) -> _Result:
        """A pass over the rows, as in `Partitioned.reduce`. There is one part, and so nothing to combine."""
        return function(self, *arguments)


def events_of(basis: Basis, outcome: Outcome) -> likelihood.Events:
    event = outcome.lower, outcome.upper, outcome.lower == outcome.upper
    if outcome.bounds.censors:
        event = outcome.bounds.unbounded_event(*event, is_discrete=basis.has_discrete_domain)  # type: ignore[assignment]
    return likelihood.classify(basis, *event)


def tabulate(coordinates: Coordinates, outcome: Outcome, events: likelihood.Events) -> Tabulated:
    basis, kinds = coordinates.basis, likelihood.kinds_in(events.kind)
    position, width = (tensor(np.empty((basis.size, len(events.kind)))).T for _ in range(2))
    step = max(256, _CHUNK_NUMBERS // basis.size)
    for rows in (slice(start, start + step) for start in range(0, len(position), step)):
        own = likelihood.Events(*(part[rows] for part in events))
        at_position = basis.checked_design(basis.evaluate(own.position), own.position)
        position[rows] = coordinates.rows(at_position)
        width[rows] = coordinates.rows(_widths(basis, own, kinds, at_position), is_difference=True)
    entry = is_late = None
    if outcome.entry is not None:
        survival = likelihood.classify(basis, outcome.entry, outcome.entry.new_tensor(torch.inf))
        entry, is_late = coordinates.rows(basis.evaluate(survival.position)), survival.kind != CERTAIN
    return Tabulated(events.kind, kinds, position, width, entry, is_late)


def _widths(basis: Basis, events: likelihood.Events, kinds: tuple[int, ...], at_position: Tensor) -> Tensor:
    kind, position, top = events
    smooth = basis.smooth_curve
    slope = smooth.derivative(position) if EXACT in kinds else torch.zeros_like(at_position)
    if INTERVAL not in kinds:
        return slope
    rise = basis.evaluate(top) - at_position
    if not smooth.has_discrete_domain:
        # The difference cancels over a narrow interval, where the derivative's integral does not.
        narrow = (kind == INTERVAL) & (rise.abs().amax(-1) < 1e-6 * at_position.abs().amax(-1))
        start, length = position[narrow], (top - position)[narrow]
        nodes, weights = numerics.gauss_legendre(3, start)
        rise[narrow] = (smooth.derivative(start + nodes * length) * (weights * length)[..., None]).sum(0)
    return torch.where((kind == INTERVAL)[:, None], rise, slope)


def log_likelihoods(layout: Layout, predictors: Predictors, table: Tabulated) -> Tensor:
    """Each row's log-likelihood, before weights."""
    baseline, shift, scale = predictors

    def height(rows: Tensor) -> Tensor:
        value = baseline.squeeze(-2) @ rows.T if baseline.shape[-2] == 1 else (rows * baseline).sum(-1)
        return value if scale is None else scale * value

    z = height(table.position) + shift
    result = likelihood.log_contribution(layout.latent, table.kind, table.kinds, z, height(table.width))
    if table.entry is not None and table.is_late is not None:
        z = (height(table.entry) + shift).masked_fill(~table.is_late, 0.0)
        result = result - layout.latent.log_survival(z) * table.is_late
    return result


def total_log_likelihood(layout: Layout, vector: Tensor, observations: Observations) -> Tensor:
    rows = log_likelihoods(layout, layout.predictors(vector, observations.design), observations.table)
    return rows.sum(-1) if observations.outcome.weights is None else rows @ observations.outcome.weights


class TabulatedDistribution(TransformationDistribution):
    """The distribution of the observations as recorded. At their own responses, `log_prob` reads the table."""

    def __init__(self, layout: Layout, predictors: Predictors, observations: Observations) -> None:
        self._parts = layout, predictors, observations
        self._batch_shape, self._event_shape = observations.table.kind.shape, torch.Size()
        self.basis, self.latent, self._validate_args = layout.basis, layout.latent, False
        self.censoring = self._recorded_censoring = Censoring(upper=observations.outcome.upper)

    @functools.cached_property
    def _recorded(self) -> Uncensored:
        # The parameters are only worked out if something other than the table is asked for.
        layout, predictors, observations = self._parts
        return replace(layout.distribution(predictors).uncensored, lower=observations.outcome.entry)

    def __getattr__(self, name: str) -> Any:
        # `truncated` sets this attribute on its copy, and so marks the table as out of date.
        if name != "uncensored":
            raise AttributeError(name)
        return self._recorded

    def log_prob(self, value: Any) -> Tensor:
        layout, predictors, observations = self._parts
        is_unchanged = self.censoring is self._recorded_censoring and "uncensored" not in vars(self)
        if value is observations.outcome.lower and is_unchanged:
            rows = log_likelihoods(layout, predictors, observations.table)
            return rows if rows.shape == self._batch_shape else rows.expand(self._batch_shape)
        return super().log_prob(value)
