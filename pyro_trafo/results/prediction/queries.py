"""One call of `predict`: what is asked, how it is computed for some rows, and how the answer is labelled."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...arguments import check_choice
from ...data.table import Table
from ...design.mixture import AnyDistribution
from ...design.rows import Design, tensor
from ...errors import OptionError, warn
from ...formula import units
from ...formula.model_spec import ModelSpec
from ...inference.estimate import Estimate
from ..fit import Fit
from . import means
from .checks import checked_over_rows, require_room
from .entry import entry_times, of_rows
from .extrapolation import warn_of_cliff
from .responses import flat_numbers, response_grid, response_points, response_range, responses_frame, without_nan

#: The types that are functions of a response, and those that are parts of h and so are pooled by their mean.
AT_RESPONSE = ("trafo", "pdf", "cdf", "survival", "hazard", "cumulative_hazard", "interaction")
ADDITIVE = ("shift", "terms", "interaction")
TYPES = (*AT_RESPONSE, "quantile", "median", "mean", "rmst", "shift", "terms")
_DEFAULT_PROBABILITIES = (0.025, 0.25, 0.5, 0.75, 0.975)
#: More probability than this before the earliest entry draws a warning.
_UNOBSERVED_SHARE = 0.1


@dataclass
class Query:
    """What `predict` was asked for. An answer has `width` values for each of n rows."""

    spec: ModelSpec
    type: str
    #: Responses or probabilities: shape `(k, 1)` for all rows alike, or `(1, n)`.
    points: Tensor
    #: The answer's columns; None for a Series.
    columns: pd.Index | None
    #: Whether `points` holds each row's own response.
    is_per_row: bool = False
    #: The time that the response is known to exceed: `(1,)` for all rows alike, or `(n,)`.
    entry: Tensor | None = None

    @classmethod
    def build(cls, fit: Fit, table: Table, type: str, q: Any, p: Any, n_grid: int, entry: Any) -> "Query":
        """Check the options of `predict`. `table` must have been through `with_entry`."""
        check_choice("type", type, TYPES)
        if entry is not None and type in ("trafo", *ADDITIVE):
            raise OptionError(f"entry conditions the distribution, and does not change type={type!r}.")
        query = cls._at_points(fit.spec, table, type, q, p, n_grid)
        option = "p" if type == "quantile" else "q" if q is not None else "n_grid" if type in AT_RESPONSE else "type"
        require_room(
            fit, f"{option}, with {query.width:,} value(s),", len(table), query.width, query.load * fit.n_components
        )
        return replace(query, entry=entry_times(fit.spec, table, entry))

    @classmethod
    def _at_points(cls, spec: ModelSpec, table: Table, type: str, q: Any, p: Any, n_grid: int) -> "Query":
        if q is None and type == "rmst":
            raise OptionError("type='rmst' is the mean of min(Y, q), so it needs q=.")
        if q is not None and type not in (*AT_RESPONSE, "rmst"):
            raise OptionError(f"q holds responses, which type={type!r} does not take. Quantiles take p.")
        if p is not None and type != "quantile":
            raise OptionError(f"p belongs to type='quantile', not to type={type!r}.")
        if type == "quantile":
            probabilities = flat_numbers("p", _DEFAULT_PROBABILITIES if p is None else p)
            if not ((probabilities >= 0) & (probabilities <= 1)).all():
                raise OptionError(f"p must lie between 0 and 1, not {p!r}.")
            return cls(spec, type, tensor(probabilities)[:, None], pd.Index(probabilities, name="p"))
        if type not in (*AT_RESPONSE, "rmst"):
            columns = pd.Index(units.term_labels(spec), dtype=object) if type == "terms" else None
            return cls(spec, type, torch.full((1, 1), 0.5, dtype=torch.float64), columns)
        response = spec.response
        if q is None and spec.has_response(table):
            recorded = response.recorded(response.evaluate(table, spec.context, values_only=True), table)
            return cls(spec, type, tensor(recorded)[None], None, is_per_row=True)
        points, labels = response_points(spec, response_grid(spec, n_grid) if q is None else q)
        if type == "rmst" and not np.isfinite(points).all():
            raise OptionError("type='rmst' needs a finite q. Without a limit, it is type='mean'.")
        return cls(spec, type, tensor(points)[:, None], pd.Index(labels, name=response.label))

    @property
    def width(self) -> int:
        return 1 if self.columns is None else len(self.columns)

    @property
    def load(self) -> int:
        """The values that are computed for each row, which sets the size of a chunk of rows."""
        return max(self.width, 1)

    def points_for(self, rows: np.ndarray, dimensions: int = 1) -> Tensor:
        """The points of these rows, shaped to broadcast against a batch with so many `dimensions`."""
        points = self.points[:, rows] if self.is_per_row else self.points
        return points.reshape(len(points), *(1,) * (dimensions - 1), -1)

    def after_entry(self, distribution: AnyDistribution, rows: np.ndarray) -> AnyDistribution:
        entry = of_rows(self.entry, rows)
        return distribution if entry is None else distribution.truncated(lower=entry)

    def of_distribution(self, distribution: AnyDistribution, rows: np.ndarray, dimensions: int = 1) -> Tensor:
        """The answer `(width, ..., n)` for a distribution with so many batch dimensions."""
        points = self.points_for(rows, dimensions)
        if self.entry is not None or self.type not in ("trafo", "interaction", "hazard"):
            distribution = at_risk(self.spec, distribution, of_rows(self.entry, rows))
        warn_of_cliff(self.spec, distribution, self.type, points)
        if self.type in ("median", "quantile"):
            return distribution.icdf(points)
        if self.type == "mean":
            return self._mean(distribution, None)[None]
        if self.type == "rmst":
            return torch.stack([self._mean(distribution, limit) for limit in self.points[:, 0]])
        methods: dict[str, Callable[[Tensor], Tensor]] = {
            "trafo": distribution.transform,
            "interaction": distribution.transform,
            "pdf": lambda y: distribution.log_prob_interval(y, y).exp(),
            "cdf": distribution.cdf,
            "survival": lambda y: distribution.log_survival(y).exp(),
            "hazard": distribution.hazard,
            "cumulative_hazard": distribution.cumulative_hazard,
        }
        return methods[self.type](without_nan(points)).masked_fill(points.isnan(), torch.nan)

    def _mean(self, distribution: AnyDistribution, limit: Tensor | None) -> Tensor:
        """E[Y], or E[min(Y, limit)]."""
        if (scores := self._level_scores) is None:
            return means.mean(distribution) if limit is None else means.restricted_mean(distribution, limit)
        codes = torch.arange(len(scores), dtype=torch.float64).clamp(max=math.inf if limit is None else float(limit))
        return means.mean_of_levels(distribution, scores[codes.long()])

    @property
    def _level_scores(self) -> Tensor | None:
        """The levels of an ordinal response, if they are numbers. Other levels enter a mean by their positions."""
        levels = self.spec.response.levels
        return None if levels is None or not all(isinstance(one, numbers.Real) for one in levels) else tensor(levels)

    def possible_range(self, rows: np.ndarray | None = None) -> tuple[Tensor, Tensor]:
        """The lowest and the highest value `(width, n or 1)` that the prediction can have, for confidence limits."""
        points, layout = self.points if rows is None else self.points_for(rows), self.spec.layout
        lowest, highest = torch.full_like(points, -math.inf), torch.full_like(points, math.inf)
        if self.type in ("trafo", *ADDITIVE):
            return lowest, highest
        if self.type in ("cdf", "survival", "cumulative_hazard", "pdf", "hazard"):
            is_mass = layout.bounds.holds_mass(points) | layout.basis.has_discrete_domain
            is_probability = (is_mass & (self.type != "cumulative_hazard")) | (self.type in ("cdf", "survival"))
            return torch.zeros_like(points), highest.masked_fill(is_probability, 1.0)
        if (scores := self._level_scores) is not None:
            last = points.long() if self.type == "rmst" else torch.full_like(points, -1, dtype=torch.long)
            return scores.cummin(0).values[last], scores.cummax(0).values[last]
        first, final = response_range(self.spec)
        ceiling = points if self.type == "rmst" else highest
        return ceiling.clamp(max=first), ceiling.clamp(max=final)

    def of_estimate(self, estimate: Estimate, design: Design, rows: np.ndarray, vector: Tensor | None = None) -> Tensor:
        """The answer for one estimate, or for draws `vector` `(D, p)` around it."""
        layout, vector = self.spec.layout, estimate.vector if vector is None else vector
        outputs = estimate.network_outputs(layout, design)
        predictors = layout.predictors(vector, estimate.frozen(layout, design, outputs))
        if self.type == "terms":
            return units.term_values(self.spec, vector, design, predictors, outputs)
        if self.type == "shift":
            return units.true_shift(self.spec, vector, predictors)[None]
        answer = self.of_distribution(layout.distribution(predictors), rows, vector.dim())
        if self.type == "interaction":
            return answer - units.shift_in_h(self.spec, vector, predictors)
        return answer

    def over_rows(
        self, fit: Fit, table: Table, compute: Callable[[Design, np.ndarray], Tensor], parts: tuple[int, ...] = ()
    ) -> np.ndarray:
        """The values `(*parts, width, n)` of all rows, with warnings. A band has three parts, the estimate first."""

        def is_wrong(values: np.ndarray) -> np.ndarray:
            return self._is_wrong(values[0] if parts else values)

        return checked_over_rows(
            fit, table, compute, (*parts, self.width), self.load * fit.n_components, self.type, is_wrong, self.entry
        )

    def _is_wrong(self, values: np.ndarray) -> np.ndarray:
        """The rows to warn of. Infinity is in order for a function of the response, and for quantiles at 0 and 1."""
        points = self.points.numpy()
        if self.type in AT_RESPONSE:
            return np.asarray((np.isnan(values) & ~np.isnan(points)).any(0))
        may_be_infinite = (self.type == "quantile") & ((points == 0) | (points == 1))
        return np.asarray((np.isnan(values) | (np.isinf(values) & ~may_be_infinite)).any(0))

    def labelled(self, values: np.ndarray, index: pd.Index) -> pd.Series | pd.DataFrame:
        """`values` `(width, n)` on the user's index, with ordinal values as labels."""
        levels = self.spec.response.levels if self.type in ("median", "quantile") else None
        frame = responses_frame(values.T, index, self.columns, levels)
        return frame.iloc[:, 0].rename(self.type) if self.columns is None else frame


def at_risk(spec: ModelSpec, distribution: AnyDistribution, entry: Tensor | None) -> AnyDistribution:
    """The distribution after `entry`. Without one, a warning if much of it lies where no training row was at risk."""
    if entry is not None:
        return distribution.truncated(lower=entry)
    if spec.first_entry is not None:
        before = distribution.cdf(tensor([spec.first_entry]))
        if ((before.mean(0) if before.dim() > 1 else before) > _UNOBSERVED_SHARE).any():
            warn(
                f"No training row was at risk before {spec.first_entry:.6g}, yet the model puts over "
                f"{_UNOBSERVED_SHARE:.0%} of the events there. The data say nothing about that share, so this "
                f"prediction is arbitrary. Pass entry={spec.first_entry:.6g} to predict for those still at risk then."
            )
    return distribution
