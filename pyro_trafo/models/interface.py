"""The methods that models, ensembles and posteriors share. Each hands its work to `results`, `plots` or `storage`."""

import os
from typing import Any

import pandas as pd

from ..arguments import suggests_keywords
from ..design.mixture import AnyDistribution
from ..isolation import outside_inference_mode
from ..plots.dispatch import plot
from ..results.evaluation import scores
from ..results.evaluation.residuals import residuals
from ..results.fit import Fit
from ..results.prediction import forecasting, simulation
from ..storage.fits import write_fit


class FitInterface:
    """A face on a fit."""

    @property
    def _fit(self) -> Fit:
        raise NotImplementedError

    @suggests_keywords
    def distribution(self, newdata: Any = None) -> AnyDistribution:
        """The float64 distribution of every row. Ordinal levels are 0, 1, ...; an incomplete row is NaN.

        Returns:
            A `TransformationDistribution`. For a posterior, and for an ensemble that pools densities, it is a
            Pyro distribution that mixes such `components` by its `weights`.
        """
        return simulation.distribution(self._fit, self._fit.rows(newdata))

    @suggests_keywords
    def simulate(self, newdata: Any = None, n: int = 1, seed: int | None = None, *, entry: Any = None) -> pd.DataFrame:
        """Uncensored draws of the response: rows by `n`. `entry` is as in `predict`."""
        return simulation.simulate(self._fit, self._fit.rows(newdata), n, seed, entry)

    @suggests_keywords
    @outside_inference_mode
    def residuals(self, type: str = "score", *, newdata: Any = None) -> pd.Series:
        """`"score"`: each row's derivative of the log-likelihood in its shift. `"pit"`: its cdf value.

        For a discrete or censored row, the PIT is drawn between the cdf's values at the event's ends.
        """
        return residuals(self._fit, type, newdata)

    @suggests_keywords
    def log_likelihood(self, newdata: Any = None, *, pointwise: bool = False) -> float | pd.Series:
        """The sum of the rows' weighted log-likelihoods, without penalties.

        Args:
            newdata: Rows with their responses; the training data by default.
            pointwise: Give a Series instead, with NaN for incomplete rows and those without a full history.
        """
        return scores.log_likelihood(self._fit, newdata, pointwise)

    @suggests_keywords
    def score(self, newdata: Any = None, metric: str = "nll", level: float | None = None) -> float | scores.Score:
        """The weighted mean of a proper score; lower is better.

        Args:
            newdata: Rows with their responses; the training data by default.
            metric: `"nll"`, the negative log-likelihood, or `"crps"`, which needs uncensored responses.
            level: If given, the result is `(estimate, lower, upper)`, by a bootstrap over the rows.
        """
        return scores.score(self._fit, newdata, metric, level)

    @suggests_keywords
    def forecast(
        self,
        horizon: int,
        future: Any = None,
        *,
        history: Any = None,
        n_paths: int = forecasting.PATHS,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulate the next steps of a series, feeding each draw back into the lags.

        Args:
            horizon: The number of steps.
            future: The covariates of those steps, one row for each.
            history: The series so far, in time order; the training data by default.
            n_paths: The number of paths.
            seed: Makes the paths repeatable.

        Returns:
            Steps by paths, on the index of `future` if that is given, and numbered from one otherwise.
        """
        return forecasting.forecast(self._fit, horizon, future, history, n_paths, seed)

    def plot(self, type: str | None = None, newdata: Any = None, **options: Any) -> Any:
        """Draw on matplotlib axes and return them, or with `return_data=True` return what would be drawn.

        The manual's page on plots lists each `type` and its options. All take `ax=`, and none calls `show`.
        """
        return plot(self._fit, type, newdata, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, without any training rows, that `pyro_trafo.load` opens."""
        write_fit(self._fit, path)


def fit_of(face: object) -> Fit | None:
    """The fit behind a model, an ensemble or a posterior; None for anything else."""
    return face._fit if isinstance(face, FitInterface) else None
