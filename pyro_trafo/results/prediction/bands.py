"""Pointwise confidence bands for predictions, by the delta method.

Each band is symmetric on a scale on which the prediction is nearly linear in the coefficients, and is then
transformed back, so that it stays within the possible values.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...arguments import check_share
from ...data.table import Table
from ...design.mixture import AnyDistribution, latent_position
from ...design.pairing import paired_predictors
from ...design.rows import Design, tensor
from ...distributions import TransformationDistribution
from ...distributions.bases.thresholds import ThresholdBasis
from ...errors import TrafoWarning, warn
from ...inference.estimate import Estimate
from ..coefficients import critical_value_of
from ..fit import EnsembleFit, Fit, PointFit
from .predictions import Prediction, answer, predict, side_by_side
from .queries import ADDITIVE, Query
from .responses import response_range, without_nan

#: A block of rows is so small that its Jacobian, and its predictors, each hold at most so many numbers.
_BLOCK_NUMBERS = 2**21
_PROBABILITIES = ("cdf", "survival", "cumulative_hazard")
#: A standard error on the latent scale beyond this is about what a single event would give, or worse.
_LARGE_ERROR = 1.0
#: The log-odds of the quantiles from whose limits a limit with such an error may borrow.
_ANCHOR_LOG_ODDS = range(-12, 13)
#: So many rows borrow at a time, which bounds the memory.
_ANCHORED_ROWS = 1024

_Map = Callable[[Tensor], Tensor]


def predict_with_band(fit: PointFit | EnsembleFit, table: Table, query: Query, level: float | None) -> Prediction:
    if level is None:
        return predict(fit, table, query)
    warn_of_networks(fit)
    return side_by_side(confidence_band(fit, table, query, level), table.index)


def confidence_band(fit: PointFit | EnsembleFit, table: Table, query: Query, level: float) -> dict[str, Prediction]:
    """A prediction's `estimate`, and its limits `lower` and `upper`."""
    critical = critical_value_of(fit, check_share("level", level))

    def band(design: Design, rows: np.ndarray) -> Tensor:
        estimate = answer(fit, query, design, rows)
        limits = _quantile_limits if query.type in ("median", "quantile") else _limits
        return torch.stack([estimate, *limits(fit, query, design, rows, estimate, critical)])

    values = query.over_rows(fit, table, band, (3,))
    names = "estimate", "lower", "upper"
    return {name: query.labelled(own, table.index) for name, own in zip(names, values, strict=True)}


def warn_of_networks(fit: Fit) -> None:
    if isinstance(fit, PointFit) and any(
        p.requires_grad for m in fit.estimate.modules.values() for p in m.parameters()
    ):
        warn(
            f"These limits treat the output of {fit.spec.layout.networks[0].label} as known, so they are too narrow. "
            "Those of ensemble() include the differences between trained networks.",
            TrafoWarning,
        )


def delta_variances(estimate: Estimate, jacobian: Tensor) -> Tensor:
    """The variances `(...)` of quantities whose gradients in the coefficients are `jacobian` `(..., p)`."""
    if estimate.covariance is None:
        return jacobian.new_full(jacobian.shape[:-1], math.nan)
    return estimate.covariance.variances_of(jacobian.flatten(0, -2)).clamp(min=0).reshape(jacobian.shape[:-1])


def pooled_error(fit: PointFit | EnsembleFit, of_member: Callable[[Estimate], tuple[Tensor, Tensor]]) -> Tensor:
    """The standard error, from each estimate's value and variance. An ensemble adds the variance between members."""
    if isinstance(fit, PointFit):
        return of_member(fit.estimate)[1].sqrt()
    used = [member for member, weight in zip(fit.members, fit.weights, strict=True) if weight]
    values, variances = map(torch.stack, zip(*(of_member(member.estimate) for member in used), strict=True))
    weights = tensor(fit.weights[fit.weights > 0])
    return torch.tensordot(weights, variances + (values - torch.tensordot(weights, values, 1)) ** 2, 1).sqrt()


def _limits(
    fit: PointFit | EnsembleFit, query: Query, design: Design, rows: np.ndarray, estimate: Tensor, critical: float
) -> tuple[Tensor, Tensor]:
    """The lower and upper limits `(width, n)` of any type but quantiles."""
    if query.type in ADDITIVE:
        error = pooled_error(fit, lambda own: _additive_variances(own, query, design, rows))
        reach = critical * error.masked_fill(estimate.isinf(), 0.0)
        return estimate - reach, estimate + reach
    if query.type == "rmst" and query.width > 1:
        singles = (replace(query, points=point[None], columns=None) for point in query.points)
        each = [
            _limits(fit, one, design, rows, own[None], critical) for one, own in zip(singles, estimate, strict=True)
        ]
        return torch.cat([lower for lower, _ in each]), torch.cat([upper for _, upper in each])
    if query.type in _PROBABILITIES:
        return _probability_limits(fit, query, design, rows, query.points_for(rows), critical)
    link, inverse = _link(query)

    def linked(own: TransformationDistribution, block: slice) -> Tensor:
        return link(query.of_distribution(own, rows[block])).reshape(own.batch_shape)

    centre = link(estimate)
    error = pooled_error(fit, lambda own: _row_variances(own, query, design, linked))
    lower, upper = (inverse(centre + sign * critical * error.masked_fill(centre.isinf(), 0.0)) for sign in (-1, 1))
    least, most = query.possible_range(rows)
    return lower.clamp(least, most), upper.clamp(least, most)


def _link(query: Query) -> tuple[_Map, _Map]:
    """The scale on which a band is symmetric, and the way back from it."""
    if query.type in ("pdf", "hazard"):
        return (torch.logit, torch.sigmoid) if query.spec.layout.basis.has_discrete_domain else (torch.log, torch.exp)
    if query.type == "mean" and query.spec.response.levels is None and response_range(query.spec)[0] >= 0:
        return torch.log, torch.exp
    return torch.clone, torch.clone


def _probability_limits(
    fit: PointFit | EnsembleFit, query: Query, design: Design, rows: np.ndarray, points: Tensor, critical: float
) -> tuple[Tensor, Tensor]:
    """Symmetric on the latent scale: for proportional hazards, that is the usual log-log band."""
    latent = fit.spec.layout.latent
    centre = latent_position(query.after_entry(fit.distribution(design), rows), without_nan(points))
    error = _latent_error(fit, query, design, rows, points).masked_fill(centre.isinf(), 0.0)
    low, high = ((centre + sign * critical * error).masked_fill(points.isnan(), math.nan) for sign in (-1, 1))
    # Thresholds keep their own limits, which are Greenwood's.
    if not isinstance(fit.spec.layout.basis, ThresholdBasis) and (is_vague := error > _LARGE_ERROR).any():
        for some in is_vague.any(0).nonzero()[:, 0].split(_ANCHORED_ROWS):
            own = points.expand(-1, len(rows))[:, some]
            floor, ceiling = _borrowed_limits(fit, query, design.take(some), rows[some.numpy()], own, critical)
            low[:, some] = torch.where(is_vague[:, some], low[:, some].maximum(floor), low[:, some])
            high[:, some] = torch.where(is_vague[:, some], high[:, some].minimum(ceiling), high[:, some])

    def at(z: Tensor) -> Tensor:
        finite = z.nan_to_num(0.0, 0.0, 0.0)
        if query.type == "cdf":
            return torch.where(z.isinf(), (z > 0).double(), latent.log_cdf(finite).exp()).masked_fill(
                z.isnan(), math.nan
            )
        hazard = torch.where(z.isfinite(), -latent.log_survival(finite), z.clamp(min=0))
        return (-hazard).exp() if query.type == "survival" else hazard

    return (at(high), at(low)) if query.type == "survival" else (at(low), at(high))


def _borrowed_limits(
    fit: PointFit | EnsembleFit, query: Query, design: Design, rows: np.ndarray, points: Tensor, critical: float
) -> tuple[Tensor, Tensor]:
    """Latent limits at `points`: the highest lower limit at an earlier response, and the lowest upper at a later one.

    Before the first event a flexible baseline can fall without bound, and the delta method's limits are 0 and 1. But
    a cdf never decreases, so its upper limit at a later response holds there too. The responses to borrow from are
    fixed quantiles of each row, so that a limit does not depend on which other points were asked for.
    """
    distribution = query.after_entry(fit.distribution(design), rows)
    anchors = distribution.icdf(tensor(_ANCHOR_LOG_ODDS).sigmoid()[:, None])
    centre = latent_position(distribution, anchors)
    reach = critical * _latent_error(fit, replace(query, columns=pd.RangeIndex(len(anchors))), design, rows, anchors)
    floor, ceiling = torch.full_like(points, -math.inf), torch.full_like(points, math.inf)
    for anchor, low, high in zip(anchors, centre - reach, centre + reach, strict=True):
        floor = torch.where((anchor <= points) & (low > floor), low, floor)
        ceiling = torch.where((anchor >= points) & (high < ceiling), high, ceiling)
    return floor, ceiling


def _quantile_limits(
    fit: PointFit | EnsembleFit, query: Query, design: Design, rows: np.ndarray, estimate: Tensor, critical: float
) -> tuple[Tensor, Tensor]:
    """The quantiles at the limits of the cdf, as in Woodruff (1952). This also serves discrete responses."""
    latent, p = fit.spec.layout.latent, query.points
    distribution = query.after_entry(fit.distribution(design), rows)
    error = _latent_error(fit, query, design, rows, inside_the_range(distribution, estimate))
    centre, is_known = latent.quantile(p.log(), torch.log1p(-p)), error.isfinite()

    def at(sign: int) -> Tensor:
        shifted = latent.log_cdf(centre.nan_to_num(0.0, 0.0, 0.0) + sign * critical * error.masked_fill(~is_known, 0.0))
        limit = distribution.icdf(shifted.exp()).masked_fill(~is_known, math.nan)
        return torch.where((p == 0) | (p == 1), estimate, limit)

    return at(-1), at(1)


def inside_the_range(distribution: AnyDistribution, points: Tensor) -> Tensor:
    """`points`, with the highest possible response moved just below itself: there the cdf is one, with no error."""
    below = points.nextafter(points.new_tensor(-math.inf))
    return torch.where(distribution.log_survival(points) == -math.inf, below, points)


def _latent_error(
    fit: PointFit | EnsembleFit, query: Query, design: Design, rows: np.ndarray, points: Tensor
) -> Tensor:
    """The standard error of `latent_position` at the responses `points`."""
    points = without_nan(points).expand(-1, len(rows))

    def position(distribution: TransformationDistribution, block: slice) -> Tensor:
        return latent_position(query.after_entry(distribution, rows[block]), points[:, block])

    return pooled_error(fit, lambda own: _row_variances(own, query, design, position))


def _blocks(query: Query, design: Design) -> Iterator[slice]:
    """Small sets of rows. Within one, each row's copy of the coefficients is applied to all rows."""
    layout = query.spec.layout
    per_pair = query.width * (
        1 if design.mixture is None and not layout.networks and design.lags is None else layout.basis.size
    )
    step = max(1, min(128, math.isqrt(_BLOCK_NUMBERS // per_pair), _BLOCK_NUMBERS // (query.width * layout.size)))
    return (slice(start, start + step) for start in range(0, len(design), step))


def _row_variances(
    estimate: Estimate, query: Query, design: Design, value_of: Callable[[TransformationDistribution, slice], Tensor]
) -> tuple[Tensor, Tensor]:
    """The values `(width, n)` of a function of each row's distribution, and their delta-method variances.

    Each value is computed from its own copy of the coefficients, so that one backward pass gives every gradient.
    """
    layout, values, variances = query.spec.layout, [], []
    design = estimate.frozen(layout, design)
    for block in _blocks(query, design):
        own = design.take(block)
        with torch.enable_grad():
            vectors = estimate.vector.expand(query.width, len(own), -1).clone().requires_grad_()
            value = value_of(layout.distribution(paired_predictors(layout, vectors, own)), block)
            (jacobian,) = torch.autograd.grad(value.sum(), vectors)
        values.append(value.detach())
        variances.append(delta_variances(estimate, jacobian.masked_fill(~value.isfinite()[..., None], 0.0)))
    return torch.cat(values, 1), torch.cat(variances, 1)


def _additive_variances(estimate: Estimate, query: Query, design: Design, rows: np.ndarray) -> tuple[Tensor, Tensor]:
    """As `_row_variances`, for shifts, terms and interactions, which a row's distribution alone does not give."""
    values, variances = [], []
    for block in _blocks(query, design) if query.width else ():
        with torch.enable_grad():
            vectors = estimate.vector.expand(len(rows[block]), -1).clone().requires_grad_()
            # An offset does not depend on the coefficients. Adding zero times one gives it a gradient of zero.
            value = (
                query.of_estimate(estimate, design.take(block), rows[block], vectors).diagonal(dim1=1, dim2=2)
                + 0 * vectors[:, 0]
            )
            jacobian = torch.stack([torch.autograd.grad(one.sum(), vectors, retain_graph=True)[0] for one in value])
        values.append(value.detach())
        variances.append(delta_variances(estimate, jacobian))
    nothing = torch.empty(0, len(rows), dtype=torch.float64)
    return (torch.cat(values, 1), torch.cat(variances, 1)) if values else (nothing, nothing)
