"""Responses with their basis evaluated once, so that each step of training is only linear algebra."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..distributions import Basis, TransformationDistribution, likelihood, numerics
from ..distributions.bases.thresholds import StepBasis
from ..distributions.censoring import Censoring
from ..distributions.likelihood import CERTAIN, EXACT, IMPOSSIBLE, INTERVAL, LEFT, RIGHT
from ..distributions.uncensored import Uncensored
from ..errors import OptionError
from ..memory import require_memory
from .coordinates import Coordinates
from .layout import Layout, Predictors
from .reduction import Combine, added
from .rows import Design, Outcome, PerRow, tensor
from .scoring import on_steps
from .steps import StepRanges, ThresholdRows

#: The basis is evaluated on so many numbers at a time, which keeps its work in the processor's cache.
_CHUNK_NUMBERS = 2**17

_Result = TypeVar("_Result")


@dataclass
class Tabulated(PerRow):
    """The arguments of `likelihood.log_contribution`, as linear functions of the baseline's coordinates."""

    kind: Tensor
    kinds: tuple[int, ...]
    #: Tensors `(n, size)`, or `ThresholdRows` if the layout has sparse thresholds.
    position: Any
    width: Any
    #: The basis at the time of entry, and which rows entered late.
    entry: Any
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

    def step_ranges(self, layout: Layout) -> StepRanges:
        """For sparse thresholds: the steps that each response may lie in."""
        table, size = self.table, layout.basis.size
        strata = table.position.plus // size
        bottom, position = strata * (size + 1), table.position.plus + strata
        first = torch.where((table.kind == LEFT) | (table.kind == CERTAIN), bottom, position + 1)
        is_open = (table.kind == RIGHT) | (table.kind == CERTAIN)
        last = torch.where(is_open, bottom + size, table.width.plus + strata)
        entry = bottom if table.is_late is None else torch.where(table.is_late, table.entry.plus + strata + 1, bottom)
        return StepRanges.of(first, last, entry, is_open, self.outcome.weights)

    def reduce(self, function: Callable[..., _Result], *arguments: Any, combine: Combine = added) -> _Result:
        """A pass over the rows, as in `Partitioned.reduce`. There is one part, and so nothing to combine."""
        return function(self, *arguments)


def events_of(basis: Basis, outcome: Outcome) -> likelihood.Events:
    event = outcome.lower, outcome.upper, outcome.lower == outcome.upper
    if outcome.bounds.censors:
        event = outcome.bounds.unbounded_event(*event, is_discrete=basis.has_discrete_domain)  # type: ignore[assignment]
    events = likelihood.classify(basis, *event)
    if isinstance(basis, StepBasis) and (events.kind == IMPOSSIBLE).any():
        return likelihood.classify(basis, *basis.widened(torch.arange(basis.size).double(), *event[:2]))
    return events


def tabulate(
    coordinates: Coordinates, outcome: Outcome, events: likelihood.Events, design: Design | None = None
) -> Tabulated:
    """Only sparse thresholds need the `design`, for each row's stratum."""
    if coordinates.reference is not None:
        assert design is not None
        return _threshold_table(coordinates.basis, outcome, events, design)
    basis, kinds = coordinates.basis, likelihood.kinds_in(events.kind)
    position, width = (tensor(np.empty((basis.size, len(events.kind)))).T for _ in range(2))
    step = max(256, _CHUNK_NUMBERS // basis.size)
    for rows in (slice(start, start + step) for start in range(0, len(position), step)):
        own = likelihood.Events(*(part[rows] for part in events))
        at_position, slope = _design_and_slope(basis, own.position, EXACT in kinds)
        position[rows] = coordinates.rows(at_position)
        widths = _widths(basis, own, at_position, slope) if INTERVAL in kinds else slope
        width[rows] = coordinates.rows(widths, is_difference=True)
    entry = is_late = None
    if outcome.entry is not None:
        survival = likelihood.classify(basis, outcome.entry, outcome.entry.new_tensor(torch.inf))
        entry, is_late = coordinates.rows(basis.evaluate(survival.position)), survival.kind != CERTAIN
    return Tabulated(events.kind, kinds, position, width, entry, is_late)


def _threshold_table(basis: Basis, outcome: Outcome, events: likelihood.Events, design: Design) -> Tabulated:
    start = 0 if (strata := design.strata()) is None else strata * basis.size

    def places(y: Tensor) -> Tensor:
        return start + basis.rank(y).clamp(0, basis.size - 1).long()

    position, entry, is_late = places(events.position), None, None
    if outcome.entry is not None:
        entry, is_late = ThresholdRows(places(outcome.entry)), ~basis.infinite_sides(outcome.entry)[0]
    width = ThresholdRows(places(events.top), position)
    return Tabulated(events.kind, likelihood.kinds_in(events.kind), ThresholdRows(position), width, entry, is_late)


def _design_and_slope(basis: Basis, position: Tensor, needs_slope: bool) -> tuple[Tensor, Tensor]:
    if needs_slope and not basis.has_discrete_domain:
        design, slope = basis.design_and_derivative(position)
        return basis.checked_design(design, position), slope
    design = basis.checked_design(basis.evaluate(position), position)
    return design, basis.smooth_curve.derivative(position) if needs_slope else torch.zeros_like(design)


def _widths(basis: Basis, events: likelihood.Events, at_position: Tensor, slope: Tensor) -> Tensor:
    """The rise of the basis over each interval, and its slope in the other rows."""
    kind, position, top = events
    smooth = basis.smooth_curve
    rise = basis.evaluate(top) - at_position
    if not smooth.has_discrete_domain:
        # Over a narrow interval the difference loses its digits to cancellation, so the derivative is integrated.
        narrow = (kind == INTERVAL) & (rise.abs().amax(-1) < 1e-6 * at_position.abs().amax(-1))
        start, length = position[narrow], (top - position)[narrow]
        nodes, weights = numerics.gauss_legendre(3, start)
        rise[narrow] = (smooth.derivative(start + nodes * length) * (weights * length)[..., None]).sum(0)
    return torch.where((kind == INTERVAL)[:, None], rise, slope)


def table_predictors(layout: Layout, vector: Tensor, design: Design) -> Predictors:
    """What `log_likelihoods` takes. Rows of thresholds name their stratum, so the baselines then stay unmixed."""
    return layout.predictors(vector, design.replace(mixture=None) if layout.has_sparse_thresholds else design)


def log_likelihoods(layout: Layout, predictors: Predictors, table: Tabulated) -> Tensor:
    """Each row's log-likelihood, before weights."""
    baseline, shift, scale = predictors

    thresholds = layout.coordinates.theta(baseline) if layout.has_sparse_thresholds else None

    def height(rows: Any) -> Tensor:
        if thresholds is not None:
            value = rows.of(thresholds)
        else:
            value = baseline.squeeze(-2) @ rows.T if baseline.shape[-2] == 1 else (rows * baseline).sum(-1)
        return value if scale is None else scale * value

    z = height(table.position) + shift
    result = likelihood.log_contribution(layout.latent, table.kind, table.kinds, z, height(table.width))
    if table.entry is not None and table.is_late is not None:
        z = (height(table.entry) + shift).masked_fill(~table.is_late, 0.0)
        result = result - layout.latent.log_survival(z) * table.is_late
    return result


def on_fitted_steps(layout: Layout, vector: Tensor, observations: Observations) -> Observations:
    """Under a step baseline, rows that were not trained on are scored as the step that they fall into."""
    if not isinstance(basis := layout.basis, StepBasis):
        return observations
    design, outcome = observations.design, observations.outcome.mapped(torch.clone)
    thresholds, strata = layout.coordinates.theta(layout.baselines(vector.detach())), design.strata()
    for rows in layout.groups(design):
        own = on_steps(basis, layout.latent, thresholds[0 if strata is None else strata[rows][0]], outcome.take(rows))
        outcome.lower[rows], outcome.upper[rows] = own.lower, own.upper
    outcome.entry = None if outcome.entry is None else outcome.entry.minimum(outcome.lower)
    return Observations(design, outcome, tabulate(layout.coordinates, outcome, events_of(basis, outcome), design))


def row_log_likelihoods(layout: Layout, vector: Tensor, observations: Observations) -> Tensor:
    """Each row's log-likelihood, before weights."""
    observations = on_fitted_steps(layout, vector, observations)
    return log_likelihoods(layout, table_predictors(layout, vector, observations.design), observations.table)


def total_log_likelihood(layout: Layout, vector: Tensor, observations: Observations) -> Tensor:
    rows = row_log_likelihoods(layout, vector, observations)
    return rows.sum(-1) if observations.outcome.weights is None else rows @ observations.outcome.weights


def with_dense_table(layout: Layout, observations: Observations, purpose: str) -> tuple[Layout, Observations]:
    """The same model and coordinates with a table of rows by thresholds, which Bayesian inference works on."""
    if not layout.has_sparse_thresholds:
        return layout, observations
    if isinstance(basis := layout.basis, StepBasis):
        raise OptionError(f'{purpose} has no prior for basis="step". Use predict(level=), or basis="spline".')
    numbers = 4 * basis.size * (len(observations) + layout.baseline.stop * len(layout.shares))
    require_memory(f"{purpose} with {basis.size + 1:,} levels", numbers, "Use predict(level=), or fewer levels.")
    coordinates, design, outcome = (
        replace(layout.coordinates, reference=None),
        observations.design,
        observations.outcome,
    )
    if design.lags is not None:
        design = design.replace(lags=design.lags.of(coordinates.matrix()[:, None]).permute(1, 2, 0))
    table = tabulate(coordinates, outcome, events_of(basis, outcome), design)
    return replace(layout, coordinates=coordinates), Observations(design, outcome, table)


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
        if layout.has_sparse_thresholds and observations.design.mixture is not None:
            predictors = predictors._replace(baseline=layout.mixed(predictors.baseline, observations.design))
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
