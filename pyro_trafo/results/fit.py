"""A fit as one immutable value: a single estimate, an ensemble of estimates, or posterior draws.

Predictions, scores, summaries, plots and storage take a `Fit`, and never the object that the user holds.
"""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..arguments import check_choice
from ..data.table import Table
from ..design import scoring
from ..design.layout import Layout, Predictors
from ..design.mixture import AnyDistribution, Mixture
from ..design.pairing import paired_predictors
from ..design.partitioned import Partitioned, TrainingRows, in_memory, refuse_partitions
from ..design.rows import Design, Outcome, tensor
from ..design.tabulated import Observations, total_log_likelihood
from ..errors import DataError, NotFittedError
from ..formula.model_spec import ModelSpec
from ..inference.estimate import Estimate
from ..inference.hessian.aliasing import find_aliases
from ..inference.newton.start import starting_vector
from ..inference.testing.significance import Significance
from .row_counts import RowCounts
from .rows import over_observed_rows

#: Predictions use at most this many posterior draws, evenly spaced.
_PREDICTION_DRAWS = 1000


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """Whatever gives each row of a table a distribution of the response."""

    spec: ModelSpec
    seed: int
    #: The training data; None after loading from a file, and where they are a Dask frame.
    table: Table | None
    #: That Dask frame.
    frame: Any = None
    #: Whether new rows with a level that training did not see count as incomplete, in place of being refused.
    skips_new_levels: bool = False

    @property
    def n_components(self) -> int:
        """The number of coefficient vectors that are evaluated for each row."""
        return 1

    @property
    def component_weights(self) -> Tensor | None:
        """The weights of the components, if a row's distribution is a mixture."""
        return None

    def predictors(self, design: Design) -> Predictors:
        """The parameters of each row's distribution. Those of a mixture have its components as a first dimension."""
        raise NotImplementedError

    def distribution_of(self, predictors: Predictors) -> AnyDistribution:
        components, weights = self.spec.layout.distribution(predictors), self.component_weights
        return components if weights is None else Mixture(components, weights)

    def distribution(self, design: Design) -> AnyDistribution:
        return self.distribution_of(self.predictors(design))

    def next_values(self, design: Design, uniform: Tensor, path_choice: Tensor) -> Tensor:
        """The next value of each forecast path, drawn by inverting its cdf at `uniform`.

        `path_choice` holds one uniform number for each whole path, by which a posterior picks the path's draw.
        """
        distribution = self.distribution(design)
        # An ensemble mixes each step's density, so a path picks its member afresh at every step.
        return distribution.draw(uniform) if isinstance(distribution, Mixture) else distribution.icdf(uniform)

    def require_trained(self) -> None:
        """Raise unless the fit is trained. Ensembles and posteriors always are."""

    def require_values(self) -> None:
        """Raise unless there are coefficients to evaluate, for which starting values will do."""

    def taking(self, new_levels: str) -> Self:
        """The fit for one call with this `new_levels` option."""
        check_choice("new_levels", new_levels, ("raise", "nan"))
        return replace(self, skips_new_levels=True) if new_levels == "nan" else self

    def rows(self, newdata: Any, *, needs_response: bool = False, also: Collection[str] = ()) -> Table:
        """The user's data as a table, or the training data for None. `also` names further columns of `newdata`."""
        self.require_values()
        if newdata is not None:
            table = self.spec.read(newdata, needs_response=needs_response, also=also)
            return self.spec.skipping_new_levels(table) if self.skips_new_levels else table
        if self.frame is not None:
            refuse_partitions("This call on the training rows")
        if self.table is None:
            raise DataError("A saved file holds no training rows. Pass the data to this call.")
        return self.table


@dataclass(frozen=True, kw_only=True, eq=False)
class PointFit(Fit):
    """One estimate of the coefficients and the networks."""

    estimate: Estimate
    counts: RowCounts
    #: The name of the model's class, for summaries and messages.
    model_name: str
    #: The training rows as tensors; None after loading from a file.
    observations: TrainingRows | None = None
    #: The training log-likelihood, where there is no table to compute it from.
    recorded_log_likelihood: float | None = None
    #: What a file keeps of the results that need the rows: tests of penalised terms, and limits of random effects' sds.
    recorded_tests: Mapping[str, Significance] | None = None
    recorded_limits: Mapping[str, tuple[float, float]] | None = None
    #: Whether it is untrained, but holds the starting values that the user asked for.
    is_at_start: bool = False

    def predictors(self, design: Design) -> Predictors:
        return self.estimate.predictors(self.spec.layout, design)

    @property
    def is_trained(self) -> bool:
        return self.estimate.method is not None

    def require_trained(self) -> None:
        if not self.is_trained:
            raise NotFittedError(f"This {self.model_name} is not trained yet. Call fit() first.")

    def require_values(self) -> None:
        if not self.is_at_start:
            self.require_trained()

    @functools.cached_property
    def at_start(self) -> "PointFit":
        """An untrained fit that can be evaluated, at the values that training starts from."""
        return replace(self, estimate=self.current_estimate(), is_at_start=True)

    def training_observations(self, feature: str = "This call") -> Observations:
        """The training rows in memory. For a Dask frame, the error names the `feature` that needs them."""
        return in_memory(self.training_rows(), feature)

    def training_rows(self) -> TrainingRows:
        if self.observations is None:
            raise DataError(
                "A saved file holds no training rows, and this call needs them. Build the model anew from the data."
            )
        return self.observations

    def with_estimate(self, estimate: Estimate) -> "PointFit":
        return replace(self, estimate=estimate, recorded_log_likelihood=None)

    def current_estimate(self) -> Estimate:
        """The estimate; before training, the values that training starts from."""
        if self.is_trained or self.observations is None:
            return self.estimate
        layout = self.spec.layout
        aliased = find_aliases(layout, self.observations).aliased
        return Estimate(starting_vector(layout, self.observations.sample, aliased), self.estimate.modules, aliased)

    @functools.cached_property
    def log_likelihood(self) -> float:
        """Of the training rows, without penalties."""
        if self.recorded_log_likelihood is not None:
            return self.recorded_log_likelihood
        if isinstance(self.observations, Partitioned):
            self.require_values()
            return self.log_likelihood_of(self.observations)

        def measure(design: Design, outcome: Outcome, _: np.ndarray) -> Tensor:
            return scoring.log_likelihoods(self.distribution(design), outcome)

        return float(over_observed_rows(self.spec, self.rows(None), measure, (), 1).total())

    def log_likelihood_of(self, rows: TrainingRows) -> float:
        return rows.reduce(_total_log_likelihood, self.spec.layout, self.estimate) / self.weight_scale

    @property
    def weight_scale(self) -> float:
        """What the user's weights are multiplied by in the training rows."""
        return 1.0 if self.spec.sampling is None else self.spec.sampling.weight_scale

    @property
    def edf(self) -> float:
        self.require_trained()
        assert self.estimate.edf is not None
        return float(self.estimate.edf.sum())

    @property
    def aic(self) -> float:
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        return self._criterion(math.log(self.counts.used))

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self.estimate.history or {"epoch": [], "loss": []})

    def _criterion(self, price: float) -> float:
        return math.nan if self.estimate.modules else -2 * self.log_likelihood + price * self.edf


def _total_log_likelihood(part: Observations, layout: Layout, estimate: Estimate) -> float:
    return float(
        total_log_likelihood(layout, estimate.vector, part.replace(design=estimate.frozen(layout, part.design)))
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class EnsembleFit(Fit):
    """Several estimates of one model, pooled by their transformation functions or by their densities."""

    members: tuple[PointFit, ...]
    #: One for each member; they sum to one.
    weights: np.ndarray
    #: "trafo" or "density".
    pool: str
    #: Why a member is missing, by its number.
    failures: Mapping[int, str]

    @property
    def n_components(self) -> int:
        return len(self.members)

    @property
    def component_weights(self) -> Tensor | None:
        return tensor(self.weights) if self.pool == "density" else None

    @property
    def labels(self) -> list[str]:
        numbers = (j for j in range(len(self.members) + len(self.failures)) if j not in self.failures)
        return [f"member {number}" for number in numbers]

    def predictors(self, design: Design) -> Predictors:
        stacked = self.stacked(design)
        return stacked if self.pool == "density" else _mean_transformation(stacked, tensor(self.weights))

    def stacked(self, design: Design) -> Predictors:
        """The members' predictors, along a new first dimension."""
        each = [member.predictors(design) for member in self.members]
        return Predictors(*(None if parts[0] is None else torch.stack(parts) for parts in zip(*each, strict=True)))  # type: ignore[arg-type]

    def pooled(self, stacked: Predictors, weights: Tensor) -> AnyDistribution:
        """The pooled distribution under any weights, differentiable in them."""
        if self.pool == "density":
            return Mixture(self.spec.layout.distribution(stacked), weights)
        return self.spec.layout.distribution(_mean_transformation(stacked, weights))


def _mean_transformation(stacked: Predictors, weights: Tensor) -> Predictors:
    """The parameters of the members' weighted mean of h. Each member's scale is absorbed into its baseline."""
    baseline, shift, scale = stacked
    scaled = baseline if scale is None else baseline * scale[..., None]
    return Predictors(torch.tensordot(weights, scaled, 1), weights @ shift, None)


@dataclass(frozen=True)
class Draws:
    """`vectors` `(chains, draws, p)`, beside the estimate whose networks they go with."""

    estimate: Estimate
    vectors: Tensor
    #: The sampler's diagnostics `(chains, draws)`, by their names in ArviZ.
    statistics: dict[str, Tensor] = field(default_factory=dict)
    #: The draws `(chains, draws)` of the penalties' standard deviations by their terms, if those were sampled.
    smoothing: dict[str, Tensor] = field(default_factory=dict)

    def in_halves(self) -> "Draws":
        """One chain of an even length, laid out as two."""
        statistics, smoothing = (
            {name: one.reshape(2, -1) for name, one in own.items()} for own in (self.statistics, self.smoothing)
        )
        return Draws(self.estimate, self.vectors.reshape(2, -1, self.vectors.shape[-1]), statistics, smoothing)

    @classmethod
    def from_covariance(cls, estimate: Estimate, count: int, seed: int) -> "Draws":
        """The normal approximation that needs no data. It ignores the baseline's bounds."""
        if estimate.covariance is None:
            raise NotFittedError("A member has no covariance matrix to draw from.")
        noise = tensor(np.random.default_rng(seed).normal(size=(1, count, len(estimate.vector))))
        return cls(estimate, estimate.vector + estimate.covariance.draws(noise))


@dataclass(frozen=True, kw_only=True, eq=False)
class PosteriorFit(Fit):
    """Draws of the coefficients. A row's distribution is the posterior predictive one."""

    draws: Draws
    method: str

    @property
    def is_mcmc(self) -> bool:
        return self.method in ("hmc", "nuts")

    @property
    def thinned(self) -> Tensor:
        """The draws `(D, p)` that predictions use."""
        vectors = self.draws.vectors.flatten(0, 1)
        return vectors[:: math.ceil(len(vectors) / _PREDICTION_DRAWS)]

    @property
    def n_components(self) -> int:
        return len(self.thinned)

    @property
    def component_weights(self) -> Tensor:
        return self.thinned.new_full((self.n_components,), 1 / self.n_components)

    def predictors(self, design: Design) -> Predictors:
        layout = self.spec.layout
        return layout.predictors(self.thinned, self.draws.estimate.frozen(layout, design))

    def next_values(self, design: Design, uniform: Tensor, path_choice: Tensor) -> Tensor:
        """Each path keeps one posterior draw throughout."""
        layout, vectors = self.spec.layout, self.thinned[(path_choice * self.n_components).long()]
        predictors = paired_predictors(layout, vectors, self.draws.estimate.frozen(layout, design))
        return layout.distribution(predictors).icdf(uniform)
