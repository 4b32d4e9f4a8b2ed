"""Predictions averaged over rows with one variable set to given values, and their differences or ratios.

This is regression standardisation, also called the g-formula (Robins 1986). The rows' other covariates count as
fixed, so the errors are those of the coefficients alone.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...arguments import check_choice, check_share
from ...data.table import Table, is_missing, plain, take
from ...design.mixture import AnyDistribution, latent_position
from ...design.rows import Design, tensor
from ...errors import DataError, OptionError, warn
from ...formula.formula import data_columns
from ...formula.model_spec import ModelSpec, weights_of
from ...inference.estimate import Estimate
from ...messages import closest, few
from ..coefficients import critical_value_of
from ..fit import EnsembleFit, Fit, PointFit, PosteriorFit
from ..rows import designs, warn_of_left_out
from .bands import delta_variances, inside_the_range, pooled_error, warn_of_networks
from .checks import undetermined_in, warn_of_undetermined
from .entry import entering_too_late, entry_columns, warn_of_late_entry, with_entry
from .predictions import answer
from .queries import AT_RESPONSE, TYPES, Query

#: Under a step baseline, the quantile function's slope is a secant over so many latent units to either side.
_SECANT_STEP = 0.25
#: The number of (draw, row) pairs that are evaluated at a time.
_PAIRS = 2**17


@dataclass(frozen=True)
class _Averages:
    """The rows to average over, as one table for each value of the variable."""

    query: Query
    tables: list[Table]
    #: Each row's group, and its weight within that group.
    groups: Tensor
    shares: Tensor

    def designs(self, load: int = 1) -> Iterator[tuple[int, Design, np.ndarray]]:
        """For each chunk of each table: the table's number, the chunk's design, and the positions of its rows."""
        for number, table in enumerate(self.tables):
            yield from ((number, *part) for part in designs(self.query.spec, table, load * self.query.load))

    def zeros(self, *trailing: int) -> Tensor:
        """Shape `(values, width, groups, ...)`."""
        return self.shares.new_zeros(len(self.tables), self.query.width, int(self.groups.max()) + 1, *trailing)

    def summed(self, values: Tensor, rows: np.ndarray) -> Tensor:
        """The part of each group's average that these rows `(..., n)` make up."""
        totals = values.new_zeros(*values.shape[:-1], int(self.groups.max()) + 1)
        return totals.index_add(-1, self.groups[rows], values * self.shares[rows])


def compare(
    fit: Fit,
    variable: str,
    values: Any,
    type: str,
    *,
    newdata: Any,
    q: Any,
    p: Any,
    by: Any,
    ratio: bool,
    level: float,
    entry: Any,
) -> pd.DataFrame:
    level, values, by = check_share("level", level), _checked_values(fit.spec, variable, values), _names(by)
    _check_type(fit, type, q, p)
    tables = _counterfactual_tables(fit, variable, values, newdata, by, entry)
    groups, labels = _groups(tables[0], by)
    weights = np.ones(len(groups)) if (given := weights_of(tables[0])) is None else given
    query = Query.build(fit, tables[0], type, q, p, 2, entry)
    warn_of_undetermined(tables[0], np.any([undetermined_in(fit, table) for table in tables], axis=0))
    averages = _Averages(
        query, tables, torch.from_numpy(groups), tensor(weights / np.bincount(groups, weights)[groups])
    )
    with torch.no_grad():
        if isinstance(fit, PosteriorFit):
            columns = _from_draws(fit, averages, ratio, level)
        else:
            columns = _by_delta_method(cast(PointFit | EnsembleFit, fit), averages, ratio, level)
    is_late = np.stack([entering_too_late(fit, table, query.entry) for table in tables])
    warn_of_late_entry(tables[0], is_late.max(axis=0))
    is_undefined = _containing(is_late, groups)
    frame = pd.DataFrame(
        {
            name: column.masked_fill(is_undefined, math.nan).permute(2, 1, 0).flatten().numpy()
            for name, column in columns.items()
        },
        _index(variable, values, ratio, query.columns, by, labels),
    )
    if not (columns["estimate"].isfinite() | is_undefined).all():
        warn(f"The {type} is infinite or undefined in some rows, and so is its average. Compare type='rmst' or 'cdf'.")
    return frame


def _containing(marked: np.ndarray, groups: np.ndarray) -> Tensor:
    """From a mask `(values, n)` of rows, one `(averages and contrasts, 1, groups)` of the results that they enter."""
    averages = np.stack([np.bincount(groups, own) > 0 for own in marked])
    return torch.from_numpy(np.concatenate([averages, averages[1:] | averages[:1]]))[:, None]


def _checked_values(spec: ModelSpec, variable: str, values: Any) -> list[Any]:
    if not isinstance(variable, str) or variable not in spec.covariate_columns:
        raise OptionError(
            f"variable must be a column that the formula uses as a covariate, not {variable!r}. "
            f"{closest(variable, spec.covariate_columns)}"
        )
    if variable in data_columns([lag.expression for lag in spec.lags.lags] + ([spec.lags.by] if spec.lags.by else [])):
        raise OptionError(
            f"{variable!r} enters through lags, so it has no single value to set. Compare forecasts instead."
        )
    listed = values.tolist() if hasattr(values, "tolist") else values
    listed = list(listed) if isinstance(listed, list | tuple | range) else [listed]
    if not listed or any(np.ndim(value) or pd.isna(value) for value in listed):
        raise OptionError(f"values must list the values to give {variable!r}, such as [0, 1], not {values!r}.")
    return listed


def _names(by: Any) -> list[str]:
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise OptionError(f"by must be the name of a column, or a list of names, not {type(by).__name__}.")
    return names


def _check_type(fit: Fit, type: str, q: Any, p: Any) -> None:
    check_choice("type", type, [one for one in TYPES if one != "terms"])
    response = fit.spec.response
    if q is None and type in AT_RESPONSE:
        raise OptionError(f"type={type!r} needs q=, the response or responses at which to compare.")
    if p is None and type == "quantile":
        raise OptionError("type='quantile' needs p=, the probability or probabilities at which to compare.")
    if type in ("median", "quantile") and response.levels is not None:
        raise OptionError(
            f"A {type} of {response.label} is a level, and levels have no average. Compare type='cdf' or 'pdf' at a "
            "level q=, or type='mean'."
        )
    if type in ("median", "quantile") and response.type == "count" and not isinstance(fit, PosteriorFit):
        raise OptionError(
            f"The {type} of a count moves in jumps, so it has no standard error. Compare type='mean' or 'cdf', or "
            "call compare on posterior()."
        )


def _counterfactual_tables(
    fit: Fit, variable: str, values: list[Any], newdata: Any, by: list[str], entry: Any
) -> list[Table]:
    """The same complete rows once for each value, with `variable` set to it."""
    spec = fit.spec
    if variable in by:
        raise OptionError(f"{variable!r} is set to each value, so it cannot form the groups of by= too.")
    if newdata is None:
        table = fit.rows(None)
        if absent := [name for name in by if name not in table.columns]:
            raise OptionError(f"by names {absent[0]!r}, which the model did not keep. Pass the rows as newdata=.")
        table = with_entry(spec, table, entry).take(spec.usable_rows(table))
    else:
        fit.require_trained()
        table = with_entry(spec, spec.read(newdata, also=[*by, *entry_columns(spec, entry)], without=[variable]), entry)
    tables = [
        table.with_columns({variable: take(plain([value], variable), np.zeros(len(table), dtype=int))})
        for value in values
    ]
    complete = np.all(
        [*(spec.evaluate(one)[1] for one in tables), *(~is_missing(table.columns[name]) for name in by)], axis=0
    )
    weights = np.ones(len(table)) if (given := weights_of(table)) is None else given
    if not (used := complete & (weights > 0)).any():
        raise DataError(
            f"No row is complete with {variable!r} set to each of {few(values)}, so there is nothing to average."
        )
    warn_of_left_out(spec, table, ~used & (weights != 0))
    return [one.where(used) for one in tables]


def _groups(table: Table, by: list[str]) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """Each row's group, and each group's values."""
    if not by:
        return np.zeros(len(table), dtype=np.int64), [()]
    codes, labels = pd.MultiIndex.from_arrays([table.columns[name] for name in by]).factorize(sort=True)
    return codes, list(labels)


def _index(
    variable: str, values: list[Any], ratio: bool, points: pd.Index | None, by: list[str], groups: list[tuple[Any, ...]]
) -> pd.Index:
    rows = [*values, *(f"{value} {'/' if ratio else '-'} {values[0]}" for value in values[1:])]
    outer, names = groups, by
    if points is not None and len(points) > 1:
        outer, names = [(*group, point) for group in groups for point in points], [*by, points.name]
    if not names:
        return pd.Index(rows, dtype=object, name=variable)
    return pd.MultiIndex.from_tuples([(*one, row) for one in outer for row in rows], names=[*names, variable])


def _with_contrasts(averages: Tensor, ratio: bool) -> Tensor:
    """The averages, followed along the first dimension by their differences or log ratios."""
    if ratio and (averages <= 0).any():
        raise OptionError("ratio=True needs positive averages, and some are not. Compare their differences instead.")
    compared = averages.log() if ratio else averages
    return torch.cat([averages, compared[1:] - compared[:1]])


def _from_draws(fit: PosteriorFit, averages: _Averages, ratio: bool, level: float) -> dict[str, Tensor]:
    draws = averages.zeros(fit.n_components)
    for number, design, rows in averages.designs():
        step = max(1, _PAIRS // (len(rows) * averages.query.width))
        for start in range(0, fit.n_components, step):
            values = averages.query.of_estimate(fit.draws.estimate, design, rows, fit.thinned[start : start + step])
            draws[number, ..., start : start + step] += averages.summed(values, rows).mT
    draws = _with_contrasts(draws, ratio)
    if ratio:
        draws[len(averages.tables) :].exp_()
    lower, upper = tensor(np.quantile(draws.numpy(), [(1 - level) / 2, (1 + level) / 2], axis=-1))
    return {"estimate": draws.mean(-1), "se": draws.std(-1), "lower": lower, "upper": upper}


def _by_delta_method(fit: PointFit | EnsembleFit, averages: _Averages, ratio: bool, level: float) -> dict[str, Tensor]:
    """Wald limits; those of a ratio are symmetric on the log scale."""
    warn_of_networks(fit)
    count = len(averages.tables)

    def of_member(estimate: Estimate) -> tuple[Tensor, Tensor]:
        own, jacobian = _averages_and_jacobian(estimate, averages)
        compared = jacobian / own[..., None] if ratio else jacobian
        return _with_contrasts(own, ratio), delta_variances(
            estimate, torch.cat([jacobian, compared[1:] - compared[:1]])
        )

    if isinstance(fit, PointFit):
        estimate, variance = of_member(fit.estimate)
        error = variance.sqrt()
    else:
        pooled = averages.zeros()
        for number, design, rows in averages.designs(fit.n_components):
            pooled[number] += averages.summed(answer(fit, averages.query, design, rows), rows)
        estimate, error = _with_contrasts(pooled, ratio), pooled_error(fit, of_member)
    error = error.masked_fill(~estimate.isfinite(), math.nan)
    lower, upper = (estimate + sign * critical_value_of(fit, level) * error for sign in (-1, 1))
    if ratio:
        for column in (estimate, lower, upper):
            column[count:].exp_()
        error[count:] *= estimate[count:]
    for limit in lower, upper:
        limit[:count].clamp_(*averages.query.possible_range())
    return {"estimate": estimate, "se": error, "lower": lower, "upper": upper}


@torch.enable_grad()
def _averages_and_jacobian(estimate: Estimate, averages: _Averages) -> tuple[Tensor, Tensor]:
    found, jacobian = averages.zeros(), averages.zeros(len(estimate.vector))
    for number, design, rows in averages.designs():
        vector = estimate.vector.clone().requires_grad_()
        sums = averages.summed(_differentiable(averages.query, estimate, design, rows, vector), rows)
        found[number] += sums.detach()
        gradients = [torch.autograd.grad(one, vector, retain_graph=True)[0] for one in sums.flatten()]
        jacobian[number] += torch.stack(gradients).unflatten(0, sums.shape)
    return found, jacobian


def _differentiable(query: Query, estimate: Estimate, design: Design, rows: np.ndarray, vector: Tensor) -> Tensor:
    """The rows' predictions, with a gradient in `vector`."""
    values = query.of_estimate(estimate, design, rows, vector)
    if values.requires_grad or query.type not in ("median", "quantile"):
        return values + 0 * vector[0]
    # A quantile of a step baseline has no derivative. That of a smooth one is minus the derivative of h at the
    # quantile, times the slope of the quantile function on the latent scale. Here a secant stands in for that slope.
    layout = query.spec.layout
    distribution = query.after_entry(
        layout.distribution(layout.predictors(vector, estimate.frozen(layout, design))), rows
    )
    z = latent_position(distribution, inside_the_range(distribution, values))
    return values - (z - z.detach()).nan_to_num(0.0) * _quantile_slope(distribution, query.points)


@torch.no_grad()
def _quantile_slope(distribution: AnyDistribution, p: Tensor) -> Tensor:
    """A secant of the quantile function around `p`. It stops at the last event, since later quantiles are infinite."""
    latent, last = distribution.latent, p.new_tensor([torch.finfo(p.dtype).max])
    centre = latent.quantile(p.log(), torch.log1p(-p))
    start, stop = centre - _SECANT_STEP, centre + _SECANT_STEP
    low = distribution.icdf(latent.log_cdf(start).exp())
    high = distribution.icdf(latent.log_cdf(stop).exp().minimum(distribution.cdf(last)))
    return ((high - low) / (stop.minimum(latent_position(distribution, last)) - start)).nan_to_num(0.0, 0.0, 0.0)
