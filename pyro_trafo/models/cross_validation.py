"""Cross-validation: everything that was learned from the data is learned again in each fold."""

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..arguments import check_count
from ..data.table import Table
from ..design.tabulated import Observations
from ..errors import DataError, DataWarning, OptionError, warn
from ..formula.baseline.choice import for_folds
from ..formula.learning import ModelOptions, learn
from ..formula.model_spec import ModelSpec
from ..formula.splitting import Fold, folds_of
from ..isolation import outside_inference_mode
from ..plots.history import draw_losses
from ..results.evaluation.scores import check_metric, score
from ..results.fit import PointFit
from ..results.fit_warnings import warn_about
from ..seeds import Stream, child_seed
from .jobs import Job, run_jobs, split_options
from .training import Setup, checked_estimate, with_chosen_la

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass
class CrossValidation:
    """What `cross_validate` gives."""

    #: Each fold's score. The default is the mean validation loss, which for SVI is that at `best_epoch`.
    scores: pd.Series
    #: The loss curves: `fold`, `epoch`, `loss` and `validation_loss`.
    history: pd.DataFrame
    #: The epoch with the lowest mean validation loss; for Newton's method, the last step.
    best_epoch: int

    def plot(self, *, ax: Any = None, return_data: bool = False) -> "Axes | pd.DataFrame":
        """Draw each fold's loss curves, and mark the best epoch.

        Returns:
            The `Axes`; with `return_data=True`, a copy of `history`.
        """
        if return_data:
            return self.history.copy()
        return draw_losses(ax, self.history, by="fold", best_epoch=self.best_epoch)

    def __repr__(self) -> str:
        name = "loss" if self.scores.name == "validation_loss" else self.scores.name
        spread = f"{self.scores.mean():.4f} (standard deviation {self.scores.std():.4f})"
        return f"CrossValidation({len(self.scores)} folds, mean {name} {spread}, best epoch {self.best_epoch})"


@outside_inference_mode
def cross_validate(
    fit: PointFit, setup: Setup, folds: Any, metric: str, q: Any, n_jobs: int, fit_options: Mapping[str, Any]
) -> CrossValidation:
    options, _ = split_options(fit_options, (), ("folds", "metric", "q"))
    check_metric(metric, q)
    if options.epochs is not None:
        check_count("epochs", options.epochs)
    outcome, table = fit.training_observations().outcome, fit.table
    assert table is not None
    labels = (outcome.lower if fit.spec.response.is_plain else outcome.upper.isfinite()).numpy()
    pairs = folds_of(folds, table, setup.kept, labels, fit.seed)
    model_options, fits, jobs = _for_folds(setup.options, fit.spec), [], []
    for number, pair in enumerate(pairs):
        spec, observations, held_out, validation = _prepared(model_options, table, setup.kept, pair, number)
        estimate = checked_estimate(spec, setup.networks, fit.seed, observations.design)
        spec = with_chosen_la(spec, observations, fit.seed)
        fits.append(dataclasses.replace(fit, spec=spec, table=held_out, observations=None))
        jobs.append(Job(spec.layout, estimate, observations, validation, child_seed(fit.seed, Stream.FOLDS, number)))
    if all(job.validation is None for job in jobs):
        raise DataError("Every validation row has a level that its training rows lack. s(g, bs='re') allows that.")
    results = run_jobs(jobs, options, setup.device, n_jobs, "fold")
    curves, method, own_scores = [], None, {}
    for number, (fold, result) in enumerate(zip(fits, results, strict=True)):
        if not isinstance(result, str):
            warn_about(fold.spec, result, f"Fold {number}: ")
            curves.append(pd.DataFrame(result.estimate.history).assign(fold=number))
            method = result.estimate.method
            if metric != "nll" and jobs[number].validation is not None:
                own_scores[number] = _fold_score(fold.with_estimate(result.estimate), metric, q, number)
    history = pd.concat(curves, ignore_index=True)
    # A fold that has stopped keeps its last loss.
    by_epoch = history.pivot(index="epoch", columns="fold", values="validation_loss").ffill()
    best = by_epoch.index[-1] if method == "newton" else by_epoch.mean(axis=1).idxmin()
    scores = by_epoch.loc[best].rename("validation_loss") if metric == "nll" else pd.Series(own_scores, name=metric)
    scores = scores.reindex(pd.RangeIndex(len(pairs), name="fold"))
    return CrossValidation(scores, history[["fold", *history.columns.drop("fold")]], int(best))


def _fold_score(fit: PointFit, metric: str, q: Any, number: int) -> float:
    """The fit's table holds the fold's validation rows."""
    try:
        return cast(float, score(fit, None, metric, None, q))
    except (DataError, OptionError) as error:
        raise type(error)(f"In fold {number}: {error}") from error


def _for_folds(model_options: ModelOptions, spec: ModelSpec) -> ModelOptions:
    """Every fold fits the same kind of model: the response's type, levels, scale and bounds are not chosen again."""
    basis = for_folds(model_options.basis, spec.layout.basis, spec.layout.bounds)
    # The lags come along, since those of atplag() share the response's expression.
    formula = dataclasses.replace(model_options.formula, response=spec.response, lags=spec.lags)
    return dataclasses.replace(model_options, formula=formula, basis=basis)


def _prepared(
    model_options: ModelOptions, table: Table, kept: np.ndarray, fold: Fold, number: int
) -> tuple[ModelSpec, Observations, Table, Observations | None]:
    """The fold's specification and training rows, and its validation rows as a table and, if any, as tensors."""
    try:
        if any(lag.expression.state for lag in model_options.formula.lags.lags):
            formula = model_options.formula.copy()
            formula.lags.relearn(table, fold[0], formula.context)
            model_options, table = (
                dataclasses.replace(model_options, formula=formula),
                formula.lags.attach(table, formula.context),
            )
        training, validation = (table.take(rows[kept[rows]]) for rows in fold)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            spec, observations, _ = learn(model_options, training)
        for one in caught:
            warn(f"Fold {number}: {one.message}", one.category)
        if (unseen := spec.has_new_levels(validation)).any():
            warn(f"Fold {number} leaves out {validation.show(unseen)}, whose levels its training rows lack.")
        validation = validation.where(~unseen)
        return spec, observations, validation, spec.observations(validation) if len(validation) else None
    except DataError as error:
        raise DataError(f"In fold {number}: {error}") from error
