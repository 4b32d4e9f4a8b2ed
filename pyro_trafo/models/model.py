"""The formula model."""

import copy
import functools
import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution

from ..arguments import check_choice, check_count, check_non_negative, check_share, suggests_keywords
from ..data.table import column_names
from ..design import scoring
from ..design.layout import Predictors
from ..design.networks import check_outputs
from ..design.rows import Design, Outcome, tensor
from ..design.tabulated import Observations
from ..distributions import Basis, TransformationDistribution
from ..distributions.torch_latent import as_latent
from ..errors import DataError, FormulaError, NotFittedError, OptionError
from ..formula import units
from ..formula.baseline.options import BasisOptions
from ..formula.formula import FormulaReader
from ..formula.learning import ModelOptions, learn
from ..formula.splitting import training_and_validation
from ..formula.training_rows import training_table
from ..inference.bayes.pyro_model import PyroModel
from ..inference.estimate import Estimate
from ..inference.fitting import Fitting
from ..inference.hessian.aliasing import find_aliases
from ..inference.newton.start import starting_vector
from ..inference.options import FitOptions
from ..inference.smoothing.selection import fixed_penalty
from ..isolation import outside_inference_mode
from ..results.likelihood_ratio import LikelihoodRatioTest, likelihood_ratio_test
from ..results.queries import Query, at_risk, entry_point, open_uniform, over_rows, responses_frame, whole_if_counts
from ..results.summary import Summary, coefficient_table
from ..seeds import Stream, child_seed, settled_seed
from ..terms.base import Term
from . import findings
from .interface import FitInterface
from .modules import private_sources, untrained_estimate
from .prior_choice import chosen_priors

if TYPE_CHECKING:
    from .cross_validation import CrossValidation
    from .ensemble import Ensemble
    from .posterior import Posterior


class TransformationModel(FitInterface):
    """`P(Y <= y | x) = F(scale(x) * a(y)' theta(x) + shift(x))`, from a formula.

    This class is logistic by default, and detects the type of the response: an ordered categorical, a
    boolean or text with two levels is ordinal, non-negative integers are counts, and the rest is continuous.

    Args:
        formula: `response | interacting ~ shifting | scaling`.
        data: A pandas or polars frame, or a mapping of equally long columns, arrays, tensors or datasets.
        latent: F, as in `TransformationDistribution`.
        basis: A `Basis`, or `"bernstein"`, `"linear"`, `"log_linear"`, `"count"` or `"ordinal"`.
        order: The degree of a polynomial basis; 10 by default.
        support: Its interval, in the response's units; the range of the responses by default.
        log_first: Whether it is a polynomial in the logarithm.
        response_type: `"continuous"`, `"count"` or `"ordinal"`, in place of the detected type.
        weights: Case weights: a column's name, or one number for each row.
        networks: Torch modules, or functions that build them, by their names in the formula.
        terms: Subclasses of `Term`, by their names in the formula.
        start: Initial values by term or coefficient name, or `"baseline"` for theta.
        fixed: Values to hold, named likewise.
        baseline_penalty: The weight of theta's squared second differences beside the mean loss.
        missing: `"drop"` leaves out incomplete rows with a warning; `"raise"` refuses them.
        context: Functions and constants that the formula uses.
        seed: Fixes initial weights, splits, batch order and posterior draws; None takes a fresh one.
        device: Where SVI and the networks run.
    """

    _default_latent: ClassVar[str] = "logistic"
    _default_basis: ClassVar[str | None] = None
    _imposed_type: ClassVar[str | None] = None
    _is_time: ClassVar[bool] = False

    _options: ModelOptions | None = None
    _observations: Observations | None = None
    _training_log_likelihood: float | None = None

    @suggests_keywords
    @outside_inference_mode
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        latent: str | Distribution | None = None,
        basis: str | Basis | None = None,
        order: int | None = None,
        support: tuple[float, float] | None = None,
        log_first: bool | None = None,
        response_type: str | None = None,
        weights: Any = None,
        networks: Mapping[str, torch.nn.Module | Callable[..., torch.nn.Module]] | None = None,
        terms: Mapping[str, type[Term]] | None = None,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        baseline_penalty: float = 0.0,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
        seed: int | None = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        if not isinstance(formula, str):
            raise FormulaError(f"The formula comes first, as text, but a {type(formula).__name__} stands there.")
        check_choice("missing", missing, ("drop", "raise"))
        by_name = {"networks": networks, "terms": terms, "start": start, "fixed": fixed, "context": context}
        for name, given in by_name.items():
            if not (given is None or isinstance(given, Mapping | pd.Series)):
                raise OptionError(f"{name} must be a dict by name, not {type(given).__name__}.")
        if self._imposed_type and response_type not in (None, self._imposed_type):
            raise OptionError(f"{type(self).__name__} is for {self._imposed_type} responses. Use TransformationModel.")
        basis = self._default_basis if basis is None else basis
        basis_options = BasisOptions(
            basis, order, support, log_first, response_type or self._imposed_type, self._is_time
        )
        self._seed, self._device, self._sources = settled_seed(seed), _usable(device), private_sources(networks)
        weights_column = weights if isinstance(weights, str) else None
        self._options = ModelOptions(
            FormulaReader(column_names(data), self._sources, terms or {}, context or {}).read(formula, weights_column),
            basis_options,
            as_latent(self._default_latent if latent is None else latent),
            weights_column,
            copy.deepcopy({} if start is None else dict(start)),
            copy.deepcopy({} if fixed is None else dict(fixed)),
            check_non_negative("baseline_penalty", baseline_penalty),
            missing,
        )
        self._table = training_table(self._options.formula, data, weights)
        self._spec, self._observations, self._kept = learn(self._options, self._table)
        if not self._kept.all():
            self._table = self._spec.without_new_levels(self._table)
        self._counts = findings.RowCounts.of(self._observations.outcome, int((~self._kept).sum()))
        self._estimate = untrained_estimate(self._spec, self._sources, self._seed)
        check_outputs(self._spec.layout, self._estimate.modules, self._observations.design)

    @suggests_keywords
    @outside_inference_mode
    def fit(
        self,
        method: str = "auto",
        *,
        epochs: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | Mapping[str, float] | None = None,
        optimizer: Any = None,
        scheduler: Callable[[torch.optim.Optimizer], Any] | None = None,
        validation_split: float | None = None,
        validation_data: Any = None,
        patience: int | None = None,
        callbacks: Sequence[Callable[[Any], Any]] | None = None,
        loss: Any = None,
        progress: bool | None = None,
    ) -> Self:
        """Maximise the penalised likelihood, and return the model. A second call continues the first.

        Args:
            method: `"newton"` or `"svi"`; `"auto"` takes Newton's method unless there is a network.
            epochs: The most epochs or Newton steps. If given, SVI stops early only with `patience`.
            batch_size: The most rows in a batch.
            learning_rate: A number, or a dict by term, network name, `"baseline"` or `"default"`.
            optimizer: A Pyro optimiser or scheduler; a torch optimiser's name or class, or a function from
                parameters to one; or a dict of these like `learning_rate`. Adam by default.
            scheduler: A function from a torch optimiser to a scheduler, stepped after each epoch. Without
                one, the learning rates are halved on a plateau.
            validation_split: The share of rows to hold out: 0.15 with a network, and 0 without.
            validation_data: Rows to validate on, in place of a split.
            patience: Stop after so many epochs without improvement. The best weights are restored.
            callbacks: Functions of one argument with `epoch`, `loss`, `validation_loss`, `networks` and
                `optimizers`, called after each epoch. A true result stops training.
            loss: A Pyro ELBO, or a function `(distribution, y)` that gives each row's loss.
            progress: Whether to show a progress bar; by default, once training has taken two seconds.
        """
        options = FitOptions(
            method, epochs, batch_size, learning_rate, optimizer, scheduler, patience, callbacks, loss, progress
        )
        fitting = Fitting(self._spec.layout, self._estimate, *self._split(validation_split, validation_data), options)
        result = fitting.run(child_seed(self._seed, Stream.TRAINING), self._device, may_shard=True)
        findings.warn_about(self._spec, result)
        self._estimate, self._training_log_likelihood = result.estimate, None
        if result.interruption is not None:
            raise result.interruption
        return self

    @property
    def formula(self) -> str:
        return self._spec.formula

    @property
    def basis(self) -> Basis:
        """The basis, with the support that was learned."""
        return self._spec.layout.basis

    @property
    def networks(self) -> dict[str, torch.nn.Module]:
        """The model's own, trained modules by name; that of an `nn()` term goes by the term."""
        return dict(self._estimate.modules)

    @property
    def history(self) -> pd.DataFrame:
        """One row for each epoch or Newton step: `epoch`, `loss`, and `validation_loss` and `learning_rate` if any."""
        return pd.DataFrame(self._estimate.history or {"epoch": [], "loss": []})

    @property
    def converged(self) -> bool:
        """Whether a finite optimum was reached; with a network, whether the monitored loss stopped falling."""
        return self._estimate.converged

    @property
    def n_obs(self) -> int:
        """The number of rows in use."""
        return self._counts.used

    @property
    def edf(self) -> float:
        """The effective number of parameters, the baseline's included and a network's not."""
        self._require_fit()
        assert self._estimate.edf is not None
        return float(self._estimate.edf.sum())

    @property
    def aic(self) -> float:
        """`-2 * log_likelihood() + 2 * edf`; NaN with a network, whose complexity `edf` does not count."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """`-2 * log_likelihood() + log(n_obs) * edf`; NaN with a network."""
        return self._criterion(math.log(self.n_obs))

    @suggests_keywords
    def log_likelihood(self, newdata: Any = None, *, pointwise: bool = False) -> Any:
        if newdata is not None or pointwise:
            return super().log_likelihood(newdata, pointwise=pointwise)
        if self._training_log_likelihood is None:
            self._training_log_likelihood = super().log_likelihood()
        return self._training_log_likelihood

    @suggests_keywords
    def coef(self, which: str = "shifting") -> pd.Series:
        """The `"shifting"`, `"interacting"`, `"scaling"` or `"autoregressive"` coefficients, in the data's units."""
        estimate = self._estimate
        if estimate.method is None and self._observations is not None:
            estimate = self._starting_estimate(self._observations)
        return findings.coefficient_series(self._spec, estimate, which)

    @suggests_keywords
    def vcov(self, which: str = "shifting") -> pd.DataFrame:
        """One part's block of the inverse observed (penalised) information of all coefficients."""
        self._require_fit()
        return findings.covariance_frame(self._spec, self._estimate, which)

    @suggests_keywords
    def confint(self, level: float = 0.95, *, which: str = "shifting") -> pd.DataFrame:
        """Wald limits, in the columns `lower` and `upper`."""
        self._require_fit()
        errors = findings.standard_errors(self._spec, self._estimate, which)
        return coefficient_table(self.coef(which), errors, check_share("level", level))[["lower", "upper"]]

    def summary(self) -> Summary:
        """The fit, its coefficients and how to read them. Print it, or take its tables."""
        statistics = {"log-likelihood": self.log_likelihood(), "edf": self.edf, "AIC": self.aic, "BIC": self.bic}
        return findings.summarise(type(self).__name__, self._spec, self._estimate, self._counts, statistics)

    def lr_test(self, smaller: "TransformationModel") -> LikelihoodRatioTest:
        """The likelihood-ratio test against a nested model of the same rows: `(statistic, df, p_value)`."""
        return likelihood_ratio_test(self, smaller)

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
        """Predict on the index of `newdata` (the training data by default); an incomplete row gets NaN.

        Args:
            newdata: The covariates.
            type: `"trafo"`, `"pdf"`, `"cdf"`, `"survival"`, `"hazard"`, `"cumulative_hazard"` and
                `"interaction"` (h without the shift) give rows by `q`; without `q`, a Series at each row's
                response, or rows by a grid if there is no response. `"quantile"` gives rows by `p`.
                `"median"`, `"mean"` and `"shift"` give a Series, and `"terms"` rows by shifting term.
            q: Responses; labels for an ordinal one.
            p: Probabilities.
            n_grid: The size of the grid.
            entry: A time; the prediction is then for those who are still at risk at it.
        """
        table = self._rows(newdata)
        query = Query.build(self._spec, table, type, q, p, n_grid, entry)
        compute = functools.partial(query.of_estimate, self._estimate)
        return query.labelled(over_rows(self._spec, table, compute, (query.width,), query.load), table.index)

    @suggests_keywords
    def distribution(self, newdata: Any = None) -> TransformationDistribution:
        """The float64 distribution of every row. Ordinal levels are 0, 1, ...; an incomplete row is NaN."""
        table, layout = self._rows(newdata), self._spec.layout

        def parameters(design: Design, _: np.ndarray) -> torch.Tensor:
            baseline, shift, scale = self._estimate.predictors(layout, design)
            scale = torch.ones_like(shift) if scale is None else scale
            return torch.cat([shift[None], scale[None], baseline.expand(len(shift), -1).T])

        rows = tensor(over_rows(self._spec, table, parameters, (2 + self.basis.size,), 1))
        distribution = layout.distribution(Predictors(rows[2:].T.contiguous(), rows[0], rows[1]))
        distribution._validate_args = Distribution._validate_args
        return distribution

    @suggests_keywords
    def simulate(self, newdata: Any = None, n: int = 1, seed: int | None = None, *, entry: Any = None) -> pd.DataFrame:
        """Uncensored draws of the response: rows by `n`. `entry` is as in `predict`."""
        table, n = self._rows(newdata), check_count("n", n)
        uniform = open_uniform(np.random.default_rng(settled_seed(seed)), (n, len(table)))
        start = entry_point(self._spec, entry)

        def draw(design: Design, rows: np.ndarray) -> torch.Tensor:
            return at_risk(self._spec, self._distribution(design), start).icdf(uniform[:, rows])

        draws = whole_if_counts(self._spec, over_rows(self._spec, table, draw, (n,), n))
        return responses_frame(draws.T, table.index, pd.RangeIndex(n, name="draw"), self._spec.response.levels)

    @suggests_keywords
    @outside_inference_mode
    def residuals(self, type: str = "score", *, newdata: Any = None) -> pd.Series:
        """`"score"`: each row's derivative of the log-likelihood in its shift. `"pit"`: its cdf value.

        For a discrete or censored row, the PIT is drawn between the cdf's values at the event's ends.
        """
        check_choice("type", type, ("score", "pit"))
        layout = self._spec.layout

        def score(design: Design, outcome: Outcome, _: np.ndarray) -> torch.Tensor:
            return scoring.score_residuals(layout, self._estimate.predictors(layout, design), outcome)

        scored = self._pit(newdata) if type == "pit" else self._scored(newdata, score)
        return pd.Series(scored.values, scored.index, name=type)

    @suggests_keywords
    def to_pyro(self, prior: Any = None) -> Callable[[], torch.Tensor]:
        """A Pyro model of the training data, for your own SVI or MCMC.

        Its latent sites `"shift"`, `"scaling"` and `"autoregressive"` hold the free coefficients in the
        data's units, and `"baseline"` the baseline's working coordinates. Run by itself, the model puts
        them at the current estimate. The observed site is `"y"`. Penalties and `prior` (as in `posterior`)
        form the factor `"priors"`; all else is flat. Networks stay as they are.
        """
        layout, observations = self._spec.layout, self._training_observations()
        estimate = self._estimate if self._estimate.method else self._starting_estimate(observations)
        smoothing = estimate.smoothing
        if smoothing is None and any(quadratic.rate is None for quadratic in layout.quadratics):
            raise NotFittedError("The smoothness is chosen in fitting, so call fit() before to_pyro().")
        own = torch.arange(layout.baseline.stop)
        sites = {"baseline": (own, torch.ones(len(own), dtype=torch.float64))}
        for site, which in (("shift", "shifting"), ("scaling", "scaling"), ("autoregressive", "autoregressive")):
            sites[site] = units.places(self._spec, which)[1:]
        return PyroModel(
            layout,
            observations.replace(design=estimate.frozen(layout, observations.design)),
            fixed_penalty(layout, observations.outcome.total_weight, smoothing),
            chosen_priors(self._spec, prior),
            estimate.vector,
            layout.held | estimate.aliased,
            sites,
        )

    @suggests_keywords
    def posterior(
        self,
        method: str = "svi",
        *,
        prior: Any = None,
        guide: Callable[..., Any] | None = None,
        draws: int = 1000,
        chains: int | None = None,
        warmup: int = 300,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> "Posterior":
        """The joint posterior of the coefficients and the baseline. Networks and smoothness stay as fitted.

        Args:
            method: `"svi"`, `"laplace"` or `"nuts"`.
            prior: A Pyro distribution for the shift coefficients in the data's units, or a dict of them
                by term or coefficient. The default is weak, and adapts to each covariate's scale.
            guide: For `"svi"`: an autoguide class, or any function from a model to a guide.
            draws: The number of draws in each chain.
            chains: Four for NUTS by default, and otherwise one.
            warmup: The adaptation steps of each NUTS chain.
            seed: The model's by default.
            progress: As in `fit`.
        """
        from .posterior import Posterior

        model = self if self._estimate.method or self.networks else copy.copy(self).fit()
        model._require_fit()
        seed = child_seed(self._seed, Stream.POSTERIOR) if seed is None else settled_seed(seed)
        return Posterior._of(model, method, prior, guide, draws, chains, warmup, seed, progress)

    def ensemble(self, n_members: int = 5, *, pool: str = "trafo", n_jobs: int = 1, **fit_options: Any) -> "Ensemble":
        """Fit copies with their own initial weights and batch order, on the same rows. This model stays as it is.

        Args:
            n_members: The number of copies.
            pool: `"trafo"` averages their transformation functions, and `"density"` their densities.
            n_jobs: The number of joblib workers. The result does not depend on it.
            **fit_options: Passed to `fit`.
        """
        from .ensemble import Ensemble

        return Ensemble._of(self, n_members, pool, n_jobs, fit_options)

    def cross_validate(self, folds: Any = 5, *, n_jobs: int = 1, **fit_options: Any) -> "CrossValidation":
        """Learn and fit the model anew in each fold, and score the held-out rows. This model stays as it is.

        Args:
            folds: A number, `(train, validation)` pairs of row positions, or a scikit-learn splitter. With
                lags, a number gives folds that each validate on the rows after their training rows.
            n_jobs: The number of joblib workers. The result does not depend on it.
            **fit_options: Passed to `fit`.
        """
        from .cross_validation import cross_validate

        return cross_validate(self, folds, n_jobs, fit_options)

    def _distribution(self, design: Design) -> TransformationDistribution:
        return self._spec.layout.distribution(self._estimate.predictors(self._spec.layout, design))

    def _require_fit(self) -> None:
        if self._estimate.method is None:
            raise NotFittedError(f"This {type(self).__name__} is not trained yet. Call fit() first.")

    def _training_observations(self) -> Observations:
        if self._observations is None:
            raise DataError(
                "A saved file holds no training rows, and this call needs them. Build the model anew from the data."
            )
        return self._observations

    def _split(self, share: float | None, data: Any) -> tuple[Observations, Observations | None]:
        observations = self._training_observations()
        assert self._table is not None
        return training_and_validation(self._spec, observations, self._table, self._kept, share, data, self._seed)

    def _starting_estimate(self, observations: Observations) -> Estimate:
        aliased = find_aliases(self._spec.layout, observations.design).aliased
        return Estimate(starting_vector(self._spec.layout, observations, aliased), self._estimate.modules, aliased)

    def _criterion(self, price: float) -> float:
        return math.nan if self.networks else -2 * self.log_likelihood() + price * self.edf

    def __getstate__(self) -> dict[str, Any]:
        # A lambda cannot be pickled; further copies of its network are then drawn from the one it built.
        sources = {name: s if _can_pickle(s) else self.networks.get(name) for name, s in self._sources.items()}
        return self.__dict__ | {"_sources": sources}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __repr__(self) -> str:
        return findings.printed(type(self).__name__, self._spec, self._estimate, self._counts)


def _usable(device: str | torch.device) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise OptionError(f"The device {device!r} is not available, or has no float64: {error}") from None


def _can_pickle(source: Any) -> bool:
    try:
        return isinstance(source, torch.nn.Module) or bool(pickle.dumps(source))
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
