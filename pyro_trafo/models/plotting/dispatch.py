"""One call of `plot`: its options are checked, its frame is computed, and `reports.plots` draws that."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ...arguments import check_choice, check_count, check_share
from ...data.table import read_table
from ...design.rows import tensor
from ...errors import DataError, OptionError
from ...formula import units
from ...formula.blocks import Block
from ...formula.formula import data_columns
from ...formula.model_spec import ModelSpec
from ...inference.estimate import Estimate
from ...messages import few
from ...plots import calibration, curves, forest
from ...plots import forecast as fan
from ...plots import history as training
from ...plots.effects import draw_effects
from ...plots.timeline import timeline
from ...results import forecasting
from ...results.queries import response_grid, response_points
from ...terms.base import Sparsity
from ...terms.shrinkage import Ridge
from .. import findings
from ..ensemble import Ensemble
from ..interface import FitInterface
from ..posterior import Posterior
from . import effects, examples
from .limits import Quantity, band_name, by_member, with_limits

#: The axis label of each curve, for a continuous and for a discrete response.
_CURVES = {
    "trafo": ("transformation h",) * 2,
    "pdf": ("density", "probability"),
    "cdf": ("cumulative probability",) * 2,
    "survival": ("survival probability",) * 2,
    "hazard": ("hazard",) * 2,
    "cumulative_hazard": ("cumulative hazard",) * 2,
}
_SMOOTH_COLUMNS = ("term", "member", "group", "q", "x", "x2", "effect", "lower", "upper")


class _Plot(NamedTuple):
    frame: pd.DataFrame
    #: Takes the user's `ax`, and gives the axes.
    draw: Callable[[Any], Any]


def plot(source: FitInterface, type: str | None, newdata: Any, /, **options: Any) -> Any:
    if type is None:
        type = _default_type(source._spec)
    elif not isinstance(type, str):
        raise OptionError(f"type must be text, not {type.__class__.__name__}. Pass the data as newdata=.")
    check_choice("type", type, _PLOTS)
    build = _PLOTS[type]
    ax, return_data = options.pop("ax", None), options.pop("return_data", False)
    _check_options(type, options)
    if newdata is not None and type in ("coef", "history", "forecast"):
        advice = " Pass the series so far as history=, and the covariates ahead as future=." * (type == "forecast")
        raise OptionError(f"plot({type!r}) takes no newdata.{advice}")
    result = build(source, newdata, **options)
    return result.frame if return_data else result.draw(ax)


def plot_cross_validation(history: pd.DataFrame, best_epoch: int, ax: Any, return_data: bool) -> Any:
    return history.copy() if return_data else training.draw_losses(ax, history, by="fold", best_epoch=best_epoch)


def _check_options(type: str, options: dict[str, Any]) -> None:
    parameters = inspect.signature(_PLOTS[type]).parameters.values()
    known = [*(one.name for one in parameters if one.kind is one.KEYWORD_ONLY), "ax", "return_data"]
    for option in options:
        check_choice(f"option of plot({type!r}):", option, known)


def _default_type(spec: ModelSpec) -> str:
    if effects.drawable_blocks(spec):
        return "smooth"
    return "coef" if _first_part(spec) else "pdf"


def _first_part(spec: ModelSpec) -> str | None:
    parts = ("shifting", "autoregressive", "scaling")
    return next((part for part in parts if _coefficient_terms(spec, part).notna().any()), None)


def _smooth(
    source: FitInterface,
    newdata: Any,
    *,
    term: Any = None,
    level: float = 0.95,
    q: Any = None,
    n_grid: int | None = None,
    rug: bool = True,
) -> _Plot:
    spec, level = source._spec, check_share("level", level)
    n_grid = None if n_grid is None else check_count("n_grid", n_grid, 2)
    blocks, training_rows = effects.chosen_blocks(spec, term), examples.training_rows(source)
    responses: tuple[np.ndarray, list[Any]] = np.empty(0), []
    if any(block.form == "mixture" for block in blocks):
        responses = _finite_responses(spec, examples.typical_responses(spec, training_rows) if q is None else q)
    elif q is not None:
        raise OptionError("q holds the responses at which interacting smooths are drawn, and this plot has none.")
    rows = training_rows if newdata is None else examples.some_rows(spec, source._rows(newdata))
    found = [effects.effect_of(source, block, level, n_grid, responses, rows if rug else None) for block in blocks]
    frame = pd.concat([effect.frame for effect in found], ignore_index=True)
    frame = frame[[column for column in _SMOOTH_COLUMNS if column in frame]]
    return _Plot(frame, lambda ax: draw_effects(ax, found, band_name(source, level, "limits")))


def _finite_responses(spec: ModelSpec, q: Any) -> tuple[np.ndarray, list[Any]]:
    """Distinct responses at which h is finite, as the basis takes them and as labels."""
    points, labels = response_points(spec, q)
    first = np.sort(np.unique(points, return_index=True)[1])
    points, labels, levels = points[first], [labels[j] for j in first], spec.response.levels
    inside = spec.layout.basis.domain.check(tensor(points)).numpy() if levels is None else points < len(levels) - 1
    if not (inside := inside & np.isfinite(points)).all():
        outside = few(labels[j] for j in np.flatnonzero(~inside))
        raise OptionError(f"h has no finite value at q = {outside}. Leave that out.")
    return points, labels


def _curves(
    type: str,
    source: FitInterface,
    newdata: Any,
    *,
    q: Any = None,
    n_grid: int = 100,
    entry: Any = None,
    level: float = 0.95,
) -> _Plot:
    spec, level = source._spec, check_share("level", level)
    table = examples.representative_rows(source) if newdata is None else source._rows(newdata)
    points, labels = response_points(spec, response_grid(spec, n_grid) if q is None else q)
    position, levels = np.repeat(np.arange(len(table)), len(points)), spec.response.levels
    responses = np.tile(points, len(table))
    if levels is not None:
        responses = pd.Categorical.from_codes(responses.astype(int), levels, ordered=True)
    places = pd.DataFrame({"position": position, "row": table.index.to_flat_index()[position], "q": responses})

    def predicted(owner: Any) -> pd.DataFrame:
        # A copy that holds these rows as its own, since a training row's lags cannot be passed as new data.
        owner = copy.copy(owner)
        owner._table = table
        if not isinstance(owner, Posterior):
            return places.assign(value=owner.predict(None, type, q=labels, entry=entry).to_numpy().ravel())
        band = owner.predict(None, type, q=labels, entry=entry, level=level)
        parts = {"value": "mean", "lower": "lower", "upper": "upper"}
        return places.assign(**{name: band[part].to_numpy().ravel() for name, part in parts.items()})

    frame = predicted(source)
    if frame["value"].isna().all():
        raise DataError(f"None of the {len(table)} rows is complete, so there is nothing to draw.")
    if isinstance(source, Ensemble):
        frame = by_member(source, [predicted(member) for member in source.members], frame)

    def draw(ax: Any) -> Any:
        is_discrete, (names, title) = spec.layout.basis.has_discrete_domain, examples.row_names(spec, table)
        step = None if not is_discrete else "mid" if type in ("pdf", "hazard") else "post"
        axis_labels, band = (
            (examples.response_name(spec), _CURVES[type][is_discrete]),
            band_name(source, level, "limits"),
        )
        return curves.draw_curves(ax, frame, names, labels=axis_labels, title=title, band=band, step=step)

    return _Plot(frame, draw)


def _coefficients(source: FitInterface, _: None, *, which: str | None = None, level: float = 0.95) -> _Plot:
    which = (_first_part(source._spec) or "shifting") if which is None else which
    check_choice("which", which, units.KINDS)
    spec, level = source._spec, check_share("level", level)
    terms = _coefficient_terms(spec, which)
    if not (shown := terms.notna().to_numpy()).any():
        advice = "Its smooths are drawn by type='smooth'." if len(terms) else "Choose another part with which=."
        raise OptionError(f"The model has no {which} coefficients to draw. {advice}")
    zeros = torch.zeros(spec.layout.size, dtype=torch.float64)
    names = pd.Series(units.coefficients(spec, zeros, zeros.bool(), which)[0], dtype=object)

    def values(estimate: Estimate, vectors: torch.Tensor) -> np.ndarray:
        return units.coefficients(spec, vectors, estimate.aliased, which)[1][..., shown]

    def errors(estimate: Estimate) -> np.ndarray:
        if which == "interacting":
            return np.full(shown.sum(), np.nan)
        return findings.standard_errors(spec, estimate, which)[shown]

    points = pd.DataFrame({"term": terms, "name": names})[shown].reset_index(drop=True)
    frame = with_limits(source, Quantity(values, errors), points, "coef", level)
    limits = f", with {band_name(source, level, 'limits')}" if frame["lower"].notna().any() else ""
    labels = f"estimate{limits}", f"{which} coefficient"
    return _Plot(frame, lambda ax: forest.draw_forest(ax, frame.rename(columns={"coef": "value"}), labels=labels))


def _coefficient_terms(spec: ModelSpec, which: str) -> pd.Series:
    """The term of each coefficient of a part; None for those of smooths, which mean nothing one by one."""

    def term_of(block: Block) -> str | None:
        is_penalised = any(not isinstance(penalty, Sparsity) for penalty in block.term.penalties())
        return None if is_penalised and not isinstance(block.term, Ridge) else block.label

    terms: list[str | None]
    if which == "autoregressive":
        terms = [spec.autoregression.label] * len(spec.autoregression.columns) if spec.autoregression else []
    else:
        blocks = spec.blocks_in(which, "dense", "indexed", "mixture")
        terms = [term for block in blocks for term in [term_of(block)] * len(block.names)]
    if which == "interacting":
        terms = [term for term in ["baseline", *terms] for _ in range(spec.layout.basis.size)]
    return pd.Series(terms, dtype=object)


def _calibration(source: FitInterface, newdata: Any, *, bins: int = 10, level: float = 0.95) -> _Plot:
    bins, level = check_count("bins", bins, 2), check_share("level", level)
    scored = source._checked(source._pit(newdata), newdata)
    values, weights = scored.values[scored.counted], scored.weights[scored.counted]
    if (undefined := np.isnan(values)).any():
        labels = few(scored.index[scored.counted][undefined])
        raise DataError(f"The rows at index {labels} are impossible under the model, and have no PIT. Drop them.")
    frame = calibration.histogram(values, weights, bins, level)
    return _Plot(frame, lambda ax: calibration.draw_histogram(ax, frame, level))


def _history(source: Any, _: None) -> _Plot:
    if isinstance(source, Posterior):
        raise OptionError("A posterior has no training curves. Plot those of its model, or check it with to_arviz().")
    is_ensemble = isinstance(source, Ensemble)
    models = source.members if is_ensemble else [source]
    frame = by_member(source, [model.history for model in models]) if is_ensemble else source.history
    return _Plot(frame, lambda ax: training.draw_losses(ax, frame, by="member" if is_ensemble else None))


def _forecast(
    source: FitInterface,
    _: None,
    *,
    horizon: int | None = None,
    future: Any = None,
    history: Any = None,
    n_paths: int | None = None,
    seed: int | None = None,
    paths: pd.DataFrame | None = None,
    level: Any = (0.5, 0.8, 0.95),
    n_past: int | None = None,
) -> _Plot:
    spec, response = source._spec, source._spec.response
    shares = sorted({check_share("level", one) for one in (level if np.ndim(level) and len(level) else [level])})
    n_past = None if n_past is None else check_count("n_past", n_past, 0)
    if paths is None and horizon is not None:
        given = {} if n_paths is None else {"n_paths": n_paths}
        paths = source.forecast(horizon, future, history=history, seed=seed, **given)
    elif paths is None or any(option is not None for option in (horizon, n_paths, seed)):
        raise OptionError("plot('forecast') takes either horizon= with the options of forecast(), or its paths=.")
    values, observed = _path_values(spec, paths), _observed_series(source, history, future)
    is_numbered = isinstance(paths.index, pd.RangeIndex) and paths.index.name == "step"
    before, after = timeline(observed.index, None if is_numbered else paths.index, len(paths))
    observed = observed.set_axis(before).tail(max(50, 4 * len(paths)) if n_past is None else n_past)
    is_discrete = spec.layout.basis.has_discrete_domain
    frame = fan.fan_frame(observed, pd.DataFrame(values, after), shares, is_discrete)
    names = [str(index.name) for index in (before, after) if index.name is not None]
    labels = names[0] if names else "time", examples.response_name(spec)
    return _Plot(
        frame if response.levels is None else fan.with_labels(frame, response.levels),
        lambda ax: fan.draw_fan(ax, frame, labels=labels, is_discrete=is_discrete, levels=response.levels),
    )


def _path_values(spec: ModelSpec, paths: Any) -> np.ndarray:
    """Steps by paths as numbers, or as positions among the levels."""
    if not isinstance(paths, pd.DataFrame) or paths.empty:
        raise OptionError("paths must be a frame of steps by paths, as forecast() gives it.")
    cells = read_table({"paths": paths.to_numpy().ravel()}, ["paths"])
    values = spec.response.numbers(cells.columns["paths"], "paths", cells).reshape(paths.shape)
    if np.isnan(values).any():
        raise DataError(f"paths has missing values at index {few(paths.index[np.isnan(values).any(1)])}.")
    return values


def _observed_series(source: FitInterface, history: Any, future: Any) -> pd.Series:
    """The responses of the series that a forecast continues, as far as they are known."""
    spec, response, past = source._spec, source._spec.response, source._table
    if history is not None:
        past = forecasting.read_history(spec, history)
        past = past.with_columns(read_table(history, [], data_columns(response.value_parts.values())).columns)
    if past is None:
        return pd.Series([], dtype=float)
    past = forecasting.one_series(spec, past, future)
    if not spec.has_response(past):
        return pd.Series([], dtype=float)
    return pd.Series(response.recorded(response.evaluate(past, spec.context, values_only=True), past), past.index)


_PLOTS: dict[str, Callable[..., _Plot]] = {
    "smooth": _smooth,
    **{type: functools.partial(_curves, type) for type in _CURVES},
    "coef": _coefficients,
    "pit": _calibration,
    "history": _history,
    "forecast": _forecast,
}
