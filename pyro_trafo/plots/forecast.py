"""plot("forecast"): a forecast's central intervals, after the observed series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import check_count, check_share
from ..data.table import read_table
from ..errors import DataError, OptionError
from ..formula.formula import data_columns
from ..formula.model_spec import ModelSpec
from ..messages import few
from ..results.fit import Fit
from ..results.prediction import forecasting
from . import canvas, examples
from .canvas import Axes
from .plot import Plot
from .timeline import timeline

_VALUES = ("value", "lower", "upper")


def forecast_plot(
    fit: Fit,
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
) -> Plot:
    spec, response = fit.spec, fit.spec.response
    shares = sorted({check_share("level", one) for one in (level if np.ndim(level) and len(level) else [level])})
    n_past = None if n_past is None else check_count("n_past", n_past, 0)
    if paths is None and horizon is not None:
        paths = forecasting.forecast(
            fit, horizon, future, history, forecasting.PATHS if n_paths is None else n_paths, seed
        )
    elif paths is None or any(option is not None for option in (horizon, n_paths, seed)):
        raise OptionError("plot('forecast') takes either horizon= with the options of forecast(), or its paths=.")
    values, observed = _path_values(spec, paths), _observed_series(fit, history, future)
    is_numbered = isinstance(paths.index, pd.RangeIndex) and paths.index.name == "step"
    before, after = timeline(observed.index, None if is_numbered else paths.index, len(paths))
    observed = observed.set_axis(before).tail(max(50, 4 * len(paths)) if n_past is None else n_past)
    is_discrete = spec.layout.basis.has_discrete_domain
    frame = _fan_frame(observed, pd.DataFrame(values, after), shares, is_discrete)
    names = [str(index.name) for index in (before, after) if index.name is not None]
    labels = names[0] if names else "time", examples.response_name(spec)
    return Plot(
        frame if response.levels is None else _with_labels(frame, response.levels),
        lambda ax: _draw_fan(ax, frame, labels=labels, is_discrete=is_discrete, levels=response.levels),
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


def _observed_series(fit: Fit, history: Any, future: Any) -> pd.Series:
    """The responses of the series that a forecast continues, as far as they are known."""
    spec, response, past = fit.spec, fit.spec.response, fit.table
    if history is not None:
        past = forecasting.read_history(spec, history)
        past = past.with_columns(read_table(history, [], data_columns(response.value_parts.values())).columns)
    if past is None:
        return pd.Series([], dtype=float)
    past = forecasting.one_series(spec, past, future)
    if not spec.has_response(past):
        return pd.Series([], dtype=float)
    return pd.Series(response.recorded(response.evaluate(past, spec.context, values_only=True), past), past.index)


def _fan_frame(observed: pd.Series, paths: pd.DataFrame, levels: Sequence[float], is_discrete: bool) -> pd.DataFrame:
    """The observations, and for each level the paths' median and limits. Both come on their times."""
    parts = [pd.DataFrame({"time": observed.index, "kind": "observed", "value": observed.to_numpy()})]
    for level in levels:
        # A discrete response has no values between its own. Rounding keeps 0.025 from being 0.025 + 2e-17.
        shares = np.round([0.5, (1 - level) / 2, (1 + level) / 2], 14)
        value, lower, upper = np.quantile(paths, shares, axis=1, method="inverted_cdf" if is_discrete else "linear")
        own = {"time": paths.index, "kind": "forecast", "value": value, "level": level, "lower": lower, "upper": upper}
        parts.append(pd.DataFrame(own))
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def _with_labels(frame: pd.DataFrame, labels: list[Any]) -> pd.DataFrame:
    """The frame of an ordinal series, with its codes as labels."""
    dtype = pd.CategoricalDtype(labels, ordered=True)
    return frame.assign(
        **{name: pd.Categorical.from_codes(frame[name].fillna(-1).astype(int), dtype=dtype) for name in _VALUES}
    )


def _draw_fan(
    ax: Any, frame: pd.DataFrame, *, labels: tuple[str, str], is_discrete: bool, levels: list[Any] | None
) -> Axes:
    """`levels` names the codes of an ordinal series."""
    (ax,) = canvas.panels(ax)
    time = pd.Index(frame["time"])
    time = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
    is_dated = isinstance(time, pd.DatetimeIndex)
    x = time.to_pydatetime() if is_dated else time.to_numpy(dtype=float)
    value, lower, upper = (canvas.finite(frame[name]) for name in _VALUES)
    style, entries = {"drawstyle": "steps-mid" if is_discrete else "default"}, []
    if (past := (frame["kind"] == "observed").to_numpy()).any():
        entries.append((ax.plot(x[past], value[past], color="0.2", linewidth=1.1, **style)[0], "observed"))
    bands = [(level, (frame["level"] == level).to_numpy()) for level in sorted(frame["level"].dropna().unique())]
    rows = bands[0][1]
    (median,) = ax.plot(x[rows], value[rows], marker="." if rows.sum() <= 30 else None, zorder=3, **style)
    entries.append((median, "median"))
    # Each level of an ordinal series has a height, so that an interval of one level still shows.
    margin = 0.0 if levels is None else 0.25
    for number, (level, rows) in enumerate(bands):
        shade = {"color": _tint(median.get_color(), 0.55 - 0.5 * (number + 0.3) / len(bands)), "zorder": 1 - level}
        limits = x[rows], lower[rows] - margin, upper[rows] + margin
        if rows.sum() == 1:
            band = ax.vlines(*limits, linewidth=7, **shade)
        else:
            band = ax.fill_between(*limits, step="mid" if is_discrete else None, linewidth=0, **shade)
        entries.append((band, f"{canvas.percent(level)} interval"))
    if is_dated:
        _date_ticks(ax.xaxis, time.tz)
    elif time.dtype.kind in "iu":
        canvas.whole_ticks(ax.xaxis)
    if levels is not None:
        canvas.name_ticks(ax.yaxis, range(len(levels)), levels, 15)
    elif is_discrete:
        canvas.whole_ticks(ax.yaxis)
    canvas.legend(ax, entries, columns=3)
    canvas.label(ax, *labels)
    return ax


def _tint(colour: Any, strength: float) -> tuple[float, ...]:
    """An opaque shade, so that the legend shows the colours of nested bands as they appear."""
    from matplotlib.colors import to_rgb

    return tuple(1 - strength * (1 - channel) for channel in to_rgb(colour))


def _date_ticks(axis: Any, zone: Any) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    axis.set_major_locator(locator := AutoDateLocator(zone, minticks=3, maxticks=8))
    axis.set_major_formatter(ConciseDateFormatter(locator, zone))
