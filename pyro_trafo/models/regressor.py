"""The scikit-learn estimator. It writes a formula, and leaves all training and prediction to that model."""

import os
from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import torch

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("TransformationRegressor needs scikit-learn: pip install 'pyro-trafo[sklearn]'.") from error

from ..arguments import check_count
from ..design.mixture import AnyDistribution, Mixture
from ..design.rows import Design
from ..errors import DataError, FileFormatError
from ..results.fit import Fit
from ..results.prediction.winsorised_mean import winsorised_mean
from ..results.rows import over_rows
from ..storage.fits import read_estimator, write_fit
from ..terms.perceptron import Perceptron
from . import regressor_input
from .ensemble import Ensemble
from .interface import fit_of
from .loading import load
from .model import TransformationModel

_FREQUENCIES = 8
#: Wide tables get fewer frequencies, so that all columns together have at most so many.
_ALL_FREQUENCIES = 256
#: Rarer levels of a factor share one code, so a column of identifiers does not fill the memory.
_MOST_LEVELS = 128
#: The mean counts responses up to so many widths of the training range beyond it.
_MARGIN = 10
#: From so many rows on, a third hidden layer helps more than it overfits.
_ROWS_FOR_THREE_LAYERS = 2000


class TransformationRegressor(RegressorMixin, BaseEstimator):
    """The whole distribution of a response given a table, from an ensemble of neural transformation models.

    `X` is an array or a frame, which may hold text, categories and missing values. `y` holds numbers, or is a
    structured array of an event indicator and a time, as in scikit-survival.

    Args:
        n_members: The number of networks, whose densities are mixed.
        hidden: The widths of each network's hidden layers: two of 64, or three from 2,000 rows on.
        dropout: The share of hidden units that are dropped in each step.
        frequencies: The number of sines and cosines of each numeric column: eight, or fewer in a wide table.
        epochs: The number of passes over the rows. By default, training ends when it stops improving.
        batch_size: The most rows in a batch; from 128 to 512 by default.
        learning_rate: 0.003 by default.
        validation_split: The share of the rows that each member holds out. The members hold out different rows.
        response_type: `"continuous"` or `"count"`. By default, small non-negative whole numbers are counts.
        bounds: The response's limits, as in `TransformationModel`. By default, a point mass at either end is found.
        latent: The latent distribution, by its name.
        random_state: An integer fixes the result. None or a `numpy.random.RandomState` gives another in each fit.
        device: Where the networks are trained.

    Attributes:
        ensemble_: The fitted `Ensemble`, with all its predictions, scores and plots.
        formula_: Its formula.

    Example:
        >>> import numpy as np, pyro_trafo as pt
        >>> x = np.random.default_rng(0).normal(size=(200, 2))
        >>> regressor = pt.TransformationRegressor(epochs=5).fit(x[:, :1], x.sum(1))
        >>> regressor.predict_quantiles(x[:3, :1], [0.05, 0.95]).shape
        (3, 2)
    """

    def __init__(
        self,
        *,
        n_members: int = 5,
        hidden: int | Sequence[int] | None = None,
        dropout: float = 0.0,
        frequencies: int | None = None,
        epochs: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        validation_split: float = 0.15,
        response_type: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        latent: str = "logistic",
        random_state: int | np.random.RandomState | None = 0,
        device: str = "cpu",
    ) -> None:
        self.n_members = n_members
        self.hidden = hidden
        self.dropout = dropout
        self.frequencies = frequencies
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.validation_split = validation_split
        self.response_type = response_type
        self.bounds = bounds
        self.latent = latent
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train on the rows, and return the estimator. Only the ratios of the weights matter."""
        covariates = regressor_input.covariates(self, X, reset=True)
        response = regressor_input.response(y, covariates)
        term = self._network_term(covariates)
        model = TransformationModel(
            f"{response.formula} ~ {term} | {term}",
            covariates.assign(**response.columns),
            scale_shift=True,
            latent=self.latent,
            response_type=self.response_type or response.type,
            bounds=self.bounds,
            weights=regressor_input.weights(sample_weight, len(covariates)),
            # No standard error is used, but this declares that the weights need not be numbers of rows.
            robust=sample_weight is not None,
            missing="raise",
            seed=self._seed(),
            device=self.device,
        )
        self.ensemble_ = model.ensemble(
            self.n_members,
            pool="density",
            batched=True,
            rotate_validation=True,
            validation_split=self.validation_split,
            epochs=self.epochs,
            batch_size=self.batch_size,
            learning_rate=self.learning_rate,
            progress=False,
        )
        return self

    @property
    def formula_(self) -> str:
        """The formula of `ensemble_`."""
        return _fit_of(self.ensemble_).spec.formula

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's mean, as an array `(n,)`.

        A heavy tail can make a mean infinite, so values far outside the training range count as if they lay at
        ten times its width beyond it.
        """
        rows, fit = self._rows(X), _fit_of(self.ensemble_)
        lowest, highest = fit.spec.span
        margin = _MARGIN * (highest - lowest)

        def mean(design: Design, _: np.ndarray) -> torch.Tensor:
            return winsorised_mean(cast(Mixture, fit.distribution(design)), lowest - margin, highest + margin)

        return over_rows(fit.spec, fit.rows(rows), mean, (), fit.n_components)

    def predict_quantiles(self, X: Any, p: Any) -> np.ndarray:
        """Return the quantiles at the probabilities `p`, as an array `(n, len(p))`, or `(n,)` for a single number."""
        rows = self._rows(X)
        quantiles = self.ensemble_.predict(rows, "quantile", p=p).to_numpy(dtype=float, copy=True)
        return quantiles[:, 0] if np.isscalar(p) else quantiles

    def predict_distribution(self, X: Any) -> AnyDistribution:
        """Return a Pyro distribution of batch shape `(n,)`, with `cdf`, `icdf`, `log_prob` and `sample`."""
        rows = self._rows(X)
        return self.ensemble_.distribution(rows)

    def score_samples(self, X: Any, y: Any = None) -> np.ndarray:
        """Return each row's log-likelihood, as an array `(n,)`. For a censored time it is log P(Y > y)."""
        rows = self._rows(X)
        response = regressor_input.response(y, rows)
        if response.is_censored != _fit_of(self.ensemble_).spec.response.is_survival:
            raise DataError(
                "y must be of the kind that fit was given: numbers, or a structured array of censored times."
            )
        scored = self.ensemble_.log_likelihood(rows.assign(**response.columns), pointwise=True)
        return np.array(scored, dtype=float)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the rows' mean log-likelihood. Higher is better, as with any scikit-learn score; it is not R²."""
        scores = self.score_samples(X, y)
        weights = regressor_input.weights(sample_weight, len(scores))
        return float(
            scores.mean() if weights is None else np.average(scores[weights > 0], weights=weights[weights > 0])
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimator to one file, which holds no training rows and no pickle."""
        check_is_fitted(self)
        parameters = self.get_params() | {"device": str(self.device)}
        if isinstance(self.random_state, np.random.RandomState):
            parameters["random_state"] = None
        write_fit(
            _fit_of(self.ensemble_), path, {"parameters": parameters, "named": hasattr(self, "feature_names_in_")}
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Return the estimator that `save` wrote. No code from the file runs."""
        ensemble, saved = load(path), read_estimator(path)
        parameters = saved.get("parameters")
        if not (
            isinstance(ensemble, Ensemble)
            and isinstance(parameters, dict)
            and set(parameters) <= set(cls().get_params())
        ):
            raise FileFormatError(
                f"{os.fspath(path)!r} holds no TransformationRegressor. Open it with pyro_trafo.load."
            )
        regressor, columns = cls(**parameters), _fit_of(ensemble).spec.covariate_columns
        regressor.ensemble_, regressor.n_features_in_ = ensemble, len(columns)
        if saved.get("named") is True:
            regressor.feature_names_in_ = np.array(columns, dtype=object)
        return regressor

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        # This spares `score` the threshold that scikit-learn's checks set for an R².
        tags.regressor_tags.poor_score = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "ensemble_")

    def _rows(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        return regressor_input.covariates(self, X, reset=False)

    def _seed(self) -> int | None:
        state = self.random_state
        if isinstance(state, np.random.RandomState):
            return int(state.randint(2**31 - 1))
        return None if state is None else check_count("random_state", state, 0)

    def _network_term(self, covariates: pd.DataFrame) -> str:
        frequencies = self.frequencies
        if frequencies is None:
            periodic = int((covariates.select_dtypes("number").nunique() > 2).sum())
            frequencies = min(_FREQUENCIES, _ALL_FREQUENCIES // max(periodic, 1))
        # The term checks the options, so nothing but numbers gets into the formula's text.
        hidden = self.hidden.tolist() if isinstance(self.hidden, np.ndarray | torch.Tensor) else self.hidden
        if hidden is None:
            hidden = [64] * (3 if len(covariates) >= _ROWS_FOR_THREE_LAYERS else 2)
        term = Perceptron(hidden=hidden, dropout=self.dropout, frequencies=frequencies)
        return (
            f"nn(., hidden={term.hidden}, dropout={term.dropout}, frequencies={term.frequencies}, gates=True, "
            f"robust=True, allow_missing=True, max_levels={_MOST_LEVELS}, shared=True)"
        )


def _fit_of(ensemble: Ensemble) -> Fit:
    return cast(Fit, fit_of(ensemble))
