"""What models, ensembles and posteriors have in common: a law for every row of new data."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..arguments import check_choice, check_count, check_share, suggests_keywords
from ..data.table import Table
from ..design import scoring
from ..design.mixture import AnyDistribution
from ..design.rows import Design, Outcome, tensor
from ..errors import DataError, warn
from ..formula.model_spec import ModelSpec, weights_of
from ..results import forecasting
from ..results.queries import chunks
from ..seeds import Stream, child_seed, settled_seed

_RESAMPLES = 2000


class Score(NamedTuple):
    """A mean score with its bootstrap percentile interval."""

    estimate: float
    lower: float
    upper: float


class Scored(NamedTuple):
    """A value `(..., n)` and a weight for each row; NaN where a row could not be scored."""

    values: np.ndarray
    weights: np.ndarray
    index: pd.Index

    @property
    def counted(self) -> np.ndarray:
        return self.weights > 0

    def total(self) -> Any:
        return self.values[..., self.counted] @ self.weights[self.counted]

    def mean(self) -> Any:
        return self.total() / self.weights[self.counted].sum()


class FitInterface:
    _spec: ModelSpec
    #: The training data; None after loading from a file.
    _table: Table | None
    _seed: int
    #: How many laws are computed for each row.
    _load = 1

    def _distribution(self, design: Design) -> AnyDistribution:
        raise NotImplementedError

    def _draw(self, design: Design, uniform: Tensor, choice: Tensor) -> Tensor:
        """One response for each row. `choice` is uniform too, and picks the row's posterior draw."""
        return self._distribution(design).icdf(uniform)

    def _require_fit(self) -> None:
        """Only a single model can be untrained."""

    def _rows(self, newdata: Any, *, needs_response: bool = False) -> Table:
        self._require_fit()
        if newdata is not None:
            return self._spec.read(newdata, needs_response=needs_response)
        if self._table is None:
            raise DataError("A saved file holds no training rows. Pass the data to this call.")
        return self._table

    def _scored(
        self,
        newdata: Any,
        measure: Callable[[Design, Outcome, np.ndarray], Tensor],
        shape: tuple[int, ...] = (),
        load: int = 1,
    ) -> Scored:
        table = self._rows(newdata, needs_response=True)
        values, weights = np.full((*shape, len(table)), np.nan), np.full(len(table), np.nan)
        with torch.no_grad():
            for rows, part in chunks(self._spec, table, load * self._load):
                design, outcome, complete = self._spec.observed(part)
                if design is not None and outcome is not None:
                    values[..., rows[complete]] = measure(design, outcome, rows[complete]).numpy()
                    weights[rows[complete]] = 1.0 if outcome.weights is None else outcome.weights.numpy()
        if (given := weights_of(table)) is not None:
            weights[given == 0] = 0.0
        return Scored(values, weights, table.index)

    def _checked(self, scored: Scored, newdata: Any) -> Scored:
        """Before rows are summed: say which are left out, since the sum does not show it."""
        if not scored.counted.any():
            raise DataError(
                f"None of the {len(scored.index)} rows is complete and has weight, so there is nothing to score."
            )
        if newdata is not None and np.isnan(scored.weights).any():
            table = self._rows(newdata)
            left_out = np.isnan(scored.weights) & self._spec.lags.has_history(table)
            if left_out.any():
                warn(f"Values are missing in {table.show(left_out)}. These rows are left out of the result.")
        return scored

    def _pit(self, newdata: Any) -> Scored:
        generator = np.random.default_rng(child_seed(self._seed, Stream.RANDOMISED_PIT))

        def measure(design: Design, outcome: Outcome, rows: np.ndarray) -> Tensor:
            return scoring.probability_integral(
                self._distribution(design), outcome, tensor(generator.random(len(rows)))
            )

        return self._scored(newdata, measure)

    @suggests_keywords
    def log_likelihood(self, newdata: Any = None, *, pointwise: bool = False) -> Any:
        """The sum of the rows' weighted log-likelihoods, without penalties.

        Args:
            newdata: Rows with their responses; the training data by default.
            pointwise: Give a Series instead, with NaN for incomplete rows and those without a full history.
        """
        scored = self._scored(
            newdata, lambda design, outcome, _: scoring.log_likelihoods(self._distribution(design), outcome)
        )
        if not pointwise:
            return float(self._checked(scored, newdata).total())
        values = np.where(scored.weights == 0, 0.0, scored.values) * scored.weights
        return pd.Series(values, scored.index, name="log_likelihood")

    @suggests_keywords
    def score(self, newdata: Any = None, metric: str = "nll", level: float | None = None) -> Any:
        """The weighted mean of a proper score; lower is better.

        Args:
            newdata: Rows with their responses; the training data by default.
            metric: `"nll"`, the negative log-likelihood, or `"crps"`, which needs uncensored responses.
            level: If given, the result is `(estimate, lower, upper)`, by a bootstrap over the rows.
        """
        check_choice("metric", metric, ("nll", "crps"))
        level = None if level is None else check_share("level", level)

        def measure(design: Design, outcome: Outcome, _: np.ndarray) -> Tensor:
            if metric == "nll":
                return -scoring.log_likelihoods(self._distribution(design), outcome)
            if outcome.entry is not None or not torch.equal(outcome.lower, outcome.upper):
                raise DataError("The CRPS is not defined for censored or truncated responses. Use metric='nll'.")
            return scoring.ranked_probability_score(self._distribution(design), outcome.lower)

        scored = self._checked(self._scored(newdata, measure, load=1 if metric == "nll" else 32), newdata)
        if level is None:
            return float(scored.mean())
        values, weights = scored.values[scored.counted], scored.weights[scored.counted]
        generator = np.random.default_rng(child_seed(self._seed, Stream.BOOTSTRAP))
        resamples = (generator.integers(len(values), size=len(values)) for _ in range(_RESAMPLES))
        means = [values[rows] @ weights[rows] / weights[rows].sum() for rows in resamples]
        limits = np.quantile(means, [0.5 - level / 2, 0.5 + level / 2], method="closest_observation")
        return Score(float(scored.mean()), *map(float, limits))

    @suggests_keywords
    def forecast(
        self, horizon: int, future: Any = None, *, history: Any = None, n_paths: int = 1000, seed: int | None = None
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
        horizon, n_paths = check_count("horizon", horizon), check_count("n_paths", n_paths)
        self._require_fit()
        past = self._rows(None) if history is None else forecasting.read_history(self._spec, history)
        with torch.no_grad():
            return forecasting.simulate_paths(
                self._spec, self._draw, past, future, horizon, n_paths, settled_seed(seed)
            )

    def plot(self, type: str | None = None, newdata: Any = None, **options: Any) -> Any:
        """Draw on matplotlib axes and return them, or with `return_data=True` return what would be drawn.

        The manual's page on plots lists each `type` and its options. All take `ax=`, and none calls `show`.
        """
        from .plotting import plot

        self._require_fit()
        return plot(self, type, newdata, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, without any training rows, that `pyro_trafo.load` opens."""
        from .saving import save

        save(self, path)
