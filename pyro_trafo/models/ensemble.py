"""Ensembles of fitted models."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..arguments import check_choice, check_count, suggests_keywords
from ..design import scoring
from ..design.layout import Predictors
from ..design.mixture import AnyDistribution, Mixture
from ..design.rows import Design, Outcome, tensor
from ..errors import DataError, OptionError
from ..isolation import outside_inference_mode
from ..results.draws import Draws, export
from ..results.queries import ADDITIVE, Query, over_rows
from ..seeds import Stream, child_seed
from . import findings
from .interface import FitInterface
from .jobs import Job, run_jobs, split_options
from .model import TransformationModel
from .modules import untrained_estimate


class Ensemble(FitInterface):
    """Fitted copies of one model, pooled. `TransformationModel.ensemble` makes one.

    Attributes:
        members: The fitted models, each with all the methods of a single one.
        pool: `"trafo"` or `"density"`.
        failures: Why a member is missing, by its number.
    """

    def __init__(self, members: list[TransformationModel], pool: str, seed: int, failures: Mapping[int, str]) -> None:
        self.members, self.pool, self.failures = members, pool, dict(failures)
        self._spec, self._table, self._seed = members[0]._spec, members[0]._table, seed
        self._weights, self._load = np.full(len(members), 1 / len(members)), len(members)

    @classmethod
    @outside_inference_mode
    def _of(
        cls, model: TransformationModel, count: int, pool: str, n_jobs: int, fit_options: Mapping[str, Any]
    ) -> Self:
        check_choice("pool", pool, ("trafo", "density"))
        options, held_out = split_options(fit_options, ("validation_split", "validation_data"), ("n_members", "pool"))
        spec, (observations, validation) = model._spec, model._split(*held_out)
        seeds = [child_seed(model._seed, Stream.MEMBERS, number) for number in range(check_count("n_members", count))]
        jobs = [
            Job(spec.layout, untrained_estimate(spec, model._sources, seed, reset=True), observations, validation, seed)
            for seed in seeds
        ]
        results, members = run_jobs(jobs, options, model._device, n_jobs, "member"), []
        for number, result in enumerate(results):
            if not isinstance(result, str):
                findings.warn_about(spec, result, f"Member {number}: ")
                members.append(member := copy.copy(model))
                member._estimate, member._training_log_likelihood = result.estimate, None
        return cls(
            members, pool, model._seed, {j: result for j, result in enumerate(results) if isinstance(result, str)}
        )

    @property
    def weights(self) -> np.ndarray:
        """The members' weights, which sum to one. They can be set."""
        return self._weights.copy()

    @weights.setter
    def weights(self, values: Any) -> None:
        values = np.asarray(values, dtype=float)
        if values.shape != (len(self.members),) or not ((values >= 0).all() and 0 < values.sum() < np.inf):
            raise OptionError(f"weights must be {len(self.members)} non-negative numbers, not {values}.")
        self._weights = values / values.sum()

    @suggests_keywords
    @outside_inference_mode
    def tune_weights(self, data: Any) -> Self:
        """Set the weights that maximise the likelihood of held-out data, and return the ensemble."""
        observations = self._spec.observations(self._rows(data, needs_response=True))
        with torch.no_grad():
            stacked = self._stacked(observations.design)
        rows = observations.outcome.weights

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            weights = torch.tensor(values.clip(min=1e-12), requires_grad=True)
            with torch.enable_grad():
                each = scoring.log_likelihoods(self._pooled(stacked, weights), observations.outcome)
                mean = -(each.sum() if rows is None else each @ rows) / observations.outcome.total_weight
                return mean.item(), torch.autograd.grad(mean, weights)[0].numpy()

        equal = np.full(len(self.members), 1 / len(self.members))
        on_simplex = {"type": "eq", "fun": lambda values: values.sum() - 1, "jac": np.ones_like}
        found = minimize(
            loss, equal, jac=True, method="SLSQP", bounds=[(0, 1)] * len(equal), constraints=on_simplex, tol=1e-10
        )
        best = found.x.clip(min=0) / found.x.clip(min=0).sum()
        self.weights = best if loss(best)[0] <= loss(equal)[0] else equal
        return self

    @suggests_keywords
    def evaluate(self, newdata: Any = None) -> pd.Series:
        """The mean negative log-likelihood of each member, their `"mean"`, and that of the `"ensemble"`."""

        def each(design: Design, outcome: Outcome, _: np.ndarray) -> Tensor:
            stacked = self._stacked(design)
            own = scoring.log_likelihoods(self._spec.layout.distribution(stacked), outcome)
            return -torch.cat(
                [own, scoring.log_likelihoods(self._pooled(stacked, tensor(self._weights)), outcome)[None]]
            )

        *own, pooled = self._checked(self._scored(newdata, each, (len(self.members) + 1,)), newdata).mean()
        return pd.Series([*own, np.mean(own), pooled], [*self._labels(), "mean", "ensemble"], name="nll")

    @suggests_keywords
    def coef(self, which: str = "shifting", *, pooled: bool = True) -> Any:
        """The weighted mean of the members' coefficients; with `pooled=False`, coefficients by members."""
        each = pd.concat([member.coef(which) for member in self.members], axis=1, keys=self._labels())
        return pd.Series(each.to_numpy() @ self._weights, each.index, name=which) if pooled else each

    @suggests_keywords
    def predict(
        self,
        newdata: Any = None,
        type: str = "median",
        *,
        q: Any = None,
        p: Any = None,
        n_grid: int = 100,
        entry: Any = None,
    ) -> Any:
        """As `TransformationModel.predict`, for the pooled law. Shifts and terms are weighted means."""
        table = self._rows(newdata)
        query = Query.build(self._spec, table, type, q, p, n_grid, entry)

        def compute(design: Design, rows: np.ndarray) -> Tensor:
            if type not in ADDITIVE:
                return query.of_distribution(self._distribution(design), rows)
            own = zip(self._weights, self.members, strict=True)
            return torch.stack([w * query.of_estimate(member._estimate, design, rows) for w, member in own if w]).sum(0)

        return query.labelled(
            over_rows(self._spec, table, compute, (query.width,), query.load * self._load), table.index
        )

    @suggests_keywords
    def to_arviz(self, method: str = "laplace", *, draws: int = 1000, prior: Any = None) -> Any:
        """An ArviZ container in which each member is one chain, drawn from that member's own posterior.

        R-hat then says whether the members disagree by more than their own uncertainty. The weights play
        no part. `method`, `draws` and `prior` are as in `TransformationModel.posterior`.
        """
        check_choice("method", method, ("laplace", "svi"))
        if self._table is None and (method != "laplace" or prior is not None):
            raise DataError("A saved file holds no training rows, which a prior and method='svi' need. Leave them out.")
        chains = []
        for number, member in enumerate(self.members):
            seed = child_seed(self._seed, Stream.MEMBER_POSTERIORS, number)
            if self._table is None:
                chains.append(Draws.from_covariance(member._estimate, check_count("draws", draws), seed))
            else:
                chains.append(member.posterior(method, prior=prior, draws=draws, seed=seed, progress=False)._draws)
        return export(self._spec, chains, self._table, self._seed)

    def _labels(self) -> list[str]:
        numbers = (j for j in range(len(self.members) + len(self.failures)) if j not in self.failures)
        return [f"member {number}" for number in numbers]

    def _stacked(self, design: Design) -> Predictors:
        each = [member._estimate.predictors(self._spec.layout, design) for member in self.members]
        return Predictors(*(None if parts[0] is None else torch.stack(parts) for parts in zip(*each, strict=True)))  # type: ignore[arg-type]

    def _pooled(self, stacked: Predictors, weights: Tensor) -> AnyDistribution:
        layout, (baseline, shift, scale) = self._spec.layout, stacked
        if self.pool == "density":
            return Mixture(layout.distribution(stacked), weights)
        scaled = baseline if scale is None else baseline * scale[..., None]
        return layout.distribution(Predictors(torch.tensordot(weights, scaled, 1), weights @ shift, None))

    def _distribution(self, design: Design) -> AnyDistribution:
        return self._pooled(self._stacked(design), tensor(self._weights))

    def _draw(self, design: Design, uniform: Tensor, choice: Tensor) -> Tensor:
        distribution = self._distribution(design)
        # The mixture is over each step's density, so a path picks its member afresh at every step.
        return distribution.draw(uniform) if isinstance(distribution, Mixture) else distribution.icdf(uniform)

    def __repr__(self) -> str:
        weights = np.array2string(self._weights, precision=3)
        return f"Ensemble({len(self.members)} members, pool={self.pool!r}, weights={weights}) of {self._spec.formula}"
