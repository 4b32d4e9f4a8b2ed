"""Ensembles of fitted models."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from ..arguments import check_choice, check_count, suggests_keywords
from ..errors import DataError, OptionError
from ..isolation import outside_inference_mode
from ..partitions.predictions import for_each_row
from ..results.arviz_export import export
from ..results.evaluation.members import best_weights, member_losses
from ..results.fit import Draws, EnsembleFit, Fit, PointFit
from ..results.prediction.bands import predict_with_band
from ..results.prediction.entry import rows_with_entry
from ..results.prediction.predictions import predict, side_by_side
from ..results.prediction.queries import Query
from ..seeds import Stream, child_seed
from .interface import FitInterface, fit_of
from .sampling import posterior_fit, require_draws_fit

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree


class Ensemble(FitInterface):
    """Fitted copies of one model, pooled. `TransformationModel.ensemble` makes one.

    Attributes:
        members: The fitted models, each with all the methods of a single one.
        pool: `"trafo"` or `"density"`.
        failures: Why a member is missing, by its number.
    """

    def __init__(self, members: Sequence[Any], pool: str, seed: int, failures: Mapping[int, str]) -> None:
        self.members, self.pool, self.failures = list(members), pool, dict(failures)
        fits = tuple(cast(PointFit, fit_of(one)) for one in members)
        shared: dict[str, Any] = {field.name: getattr(fits[0], field.name) for field in dataclasses.fields(Fit)} | {
            "seed": seed
        }
        weights = np.full(len(fits), 1 / len(fits))
        self._pooled = EnsembleFit(**shared, members=fits, weights=weights, pool=pool, failures=self.failures)

    @property
    def _fit(self) -> EnsembleFit:
        # The user may have trained a member further, or changed `pool`.
        check_choice("pool", self.pool, ("trafo", "density"))
        return replace(self._pooled, members=tuple(cast(PointFit, fit_of(one)) for one in self.members), pool=self.pool)

    @property
    def weights(self) -> np.ndarray:
        """The members' weights, which sum to one. They can be set."""
        return self._pooled.weights.copy()

    @weights.setter
    def weights(self, values: Any) -> None:
        values = np.asarray(values, dtype=float)
        if values.shape != (len(self.members),) or not ((values >= 0).all() and 0 < values.sum() < np.inf):
            raise OptionError(f"weights must be {len(self.members)} non-negative numbers, not {values}.")
        self._pooled = replace(self._pooled, weights=values / values.sum())

    @suggests_keywords
    @outside_inference_mode
    def tune_weights(self, data: Any) -> Self:
        """Set the weights that maximise the likelihood of held-out data, and return the ensemble."""
        self.weights = best_weights(self._fit, data)
        return self

    @suggests_keywords
    def evaluate(self, newdata: Any = None) -> pd.Series:
        """Return a Series of mean negative log-likelihoods: each member's, their `"mean"`, and the `"ensemble"`'s."""
        return member_losses(self._fit, newdata)

    @suggests_keywords
    def coef(self, which: str = "shifting", *, pooled: bool = True) -> pd.Series | pd.DataFrame:
        """Return the weighted mean of the members' coefficients; with `pooled=False`, a frame of them by member."""
        each = pd.concat([member.coef(which) for member in self.members], axis=1, keys=self._fit.labels)
        return pd.Series(each.to_numpy() @ self.weights, each.index, name=which) if pooled else each

    @suggests_keywords
    @outside_inference_mode
    def predict(
        self,
        newdata: Any = None,
        type: str = "median",
        *,
        q: Any = None,
        p: Any = None,
        n_grid: int = 100,
        entry: Any = None,
        level: float | None = None,
        pooled: bool = True,
        new_levels: str = "raise",
    ) -> pd.Series | pd.DataFrame:
        """As `TransformationModel.predict`, for the pooled distribution. Shifts and terms are weighted means.

        The band of `level` adds the differences between the members to each one's own uncertainty.

        Returns:
            What a single model gives. With `pooled=False`, a frame in which `["member 0"]`, `["member 1"]`
            and so on each hold that member's own prediction.
        """
        if level is not None and not pooled:
            raise OptionError("level gives the band of the pooled prediction. For a member's, call members[i].predict.")

        def compute(fit: EnsembleFit, rows: Any) -> pd.Series | pd.DataFrame:
            table = rows_with_entry(fit, rows, entry)
            query = Query.build(fit, table, type, q, p, n_grid, entry)
            if pooled:
                return predict_with_band(fit, table, query, level)
            members = zip(fit.labels, fit.members, strict=True)
            return side_by_side({label: predict(member, table, query) for label, member in members}, table.index)

        return for_each_row(self._fit.taking(new_levels), newdata, compute, entry)

    @suggests_keywords
    def to_arviz(self, method: str = "laplace", *, draws: int = 1000, prior: Any = None) -> "InferenceData | DataTree":
        """Export to ArviZ, with each member as one chain that is drawn from that member's own posterior.

        R-hat then says whether the members disagree by more than their own uncertainty. The weights play
        no part. `method`, `draws` and `prior` are as in `TransformationModel.posterior`.

        Returns:
            An `InferenceData` before ArviZ 1.0, and a `DataTree` since.
        """
        check_choice("method", method, ("laplace", "svi"))
        fit, chains = self._fit, []
        if fit.table is None and (method != "laplace" or prior is not None):
            source = "A saved file holds no training rows" if fit.frame is None else "A Dask frame is not in memory"
            raise DataError(f"{source}, which a prior and method='svi' need. Leave them out.")
        require_draws_fit(fit.spec.layout, len(fit.members), check_count("draws", draws))
        for number, member in enumerate(fit.members):
            seed = child_seed(fit.seed, Stream.MEMBER_POSTERIORS, number)
            if fit.table is None:
                chains.append(Draws.from_covariance(member.estimate, draws, seed))
            else:
                chains.append(posterior_fit(member, method, prior=prior, draws=draws, seed=seed, progress=False).draws)
        return export(fit.spec, chains, fit.table, fit.seed)

    def __repr__(self) -> str:
        weights = np.array2string(self.weights, precision=3)
        return (
            f"Ensemble({len(self.members)} members, pool={self.pool!r}, weights={weights}) of {self._fit.spec.formula}"
        )


def ensemble_of(fit: EnsembleFit, members: Sequence[Any]) -> Ensemble:
    """The face on a pooled fit, given those on its members."""
    ensemble = Ensemble(members, fit.pool, fit.seed, fit.failures)
    ensemble._pooled = fit
    return ensemble
