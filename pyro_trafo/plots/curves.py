"""Plots of a function of the response, such as the density or the survival curve, for some rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import check_share
from ..design.rows import tensor
from ..errors import DataError, OptionError
from ..results.fit import EnsembleFit, Fit, PointFit, PosteriorFit
from ..results.prediction.bands import confidence_band
from ..results.prediction.checks import require_room
from ..results.prediction.entry import is_per_row, rows_with_entry
from ..results.prediction.predictions import posterior_band, predict
from ..results.prediction.queries import Query
from ..results.prediction.responses import response_grid, response_points
from . import canvas, examples
from .canvas import Axes
from .limits import band_name, by_member
from .lines import draw_family
from .plot import Plot

#: The axis label of each curve, for a continuous and for a discrete response.
CURVES = {
    "trafo": ("transformation h",) * 2,
    "pdf": ("density", "probability"),
    "cdf": ("cumulative probability",) * 2,
    "survival": ("survival probability",) * 2,
    "hazard": ("hazard",) * 2,
    "cumulative_hazard": ("cumulative hazard",) * 2,
}
#: A band that reaches this many times the curves' height beyond them would flatten them, so it is left to run off.
_WIDEST_BAND = 3


def curve_plot(
    type: str,
    fit: Fit,
    newdata: Any,
    *,
    q: Any = None,
    n_grid: int = 100,
    entry: Any = None,
    level: float = 0.95,
) -> Plot:
    spec, level = fit.spec, check_share("level", level)
    if newdata is None and is_per_row(spec, entry):
        raise OptionError("An entry for each row needs those rows: pass them as newdata=.")
    table = examples.representative_rows(fit) if newdata is None else rows_with_entry(fit, newdata, entry)
    points, labels = response_points(spec, response_grid(spec, n_grid) if q is None else q)
    # The frame that is drawn holds a few columns for each value.
    require_room(fit, "q" if q is not None else f"n_grid={n_grid:,}", len(table), 4 * len(points), len(points))
    position, levels = np.repeat(np.arange(len(table)), len(points)), spec.response.levels
    responses = np.tile(points, len(table))
    if levels is not None:
        responses = pd.Categorical.from_codes(responses.astype(int), levels, ordered=True)
    places = pd.DataFrame({"position": position, "row": table.index.to_flat_index()[position], "q": responses})

    query = Query.build(fit, table, type, labels, None, n_grid, entry)

    def predicted(own: Fit) -> pd.DataFrame:
        if isinstance(own, PosteriorFit):
            parts = list(posterior_band(own, table, query, level).values())
        elif own is fit and isinstance(own, PointFit) and not own.estimate.modules:
            parts = _monotone(type, points, *confidence_band(own, table, query, level).values())
        else:
            # A band would take a network's output as known. An ensemble shows its members instead.
            parts = [predict(own, table, query)]
        named = zip(("value", "lower", "upper"), parts, strict=False)
        return places.assign(**{name: np.asarray(part).ravel() for name, part in named})

    frame = predicted(fit)
    if frame["value"].isna().all():
        raise DataError(f"None of the {len(table)} rows is complete, so there is nothing to draw.")
    if isinstance(fit, EnsembleFit):
        frame = by_member(fit, [predicted(member) for member in fit.members], frame)

    def draw(ax: Any) -> Any:
        is_discrete, (names, title) = spec.layout.basis.has_discrete_domain, examples.row_names(spec, table)
        step = None if not is_discrete else "mid" if type in ("pdf", "hazard") else "post"
        axis_labels, band = (
            (examples.response_name(spec), CURVES[type][is_discrete]),
            band_name(fit, level, "limits") if isinstance(fit, PosteriorFit) else None,
        )
        # At a bound these two curves hold a probability, which does not belong on the line of a density.
        is_mass = np.zeros(len(frame), dtype=bool)
        if type in ("pdf", "hazard") and not is_discrete:
            is_mass = spec.layout.bounds.holds_mass(tensor(frame["q"])).numpy()
        ax = _draw_curves(ax, frame[~is_mass], names, labels=axis_labels, title=title, band=band, step=step)
        _mark_masses(ax, frame[is_mass], has_values=type == "pdf")
        return ax

    return Plot(frame, draw)


def _monotone(type: str, points: np.ndarray, value: Any, lower: Any, upper: Any) -> list[Any]:
    """The curves and their limits, rows by `points`, with the limits of a monotone curve made monotone too.

    Where the data say little, a pointwise limit can be wider than one at a later time, which also holds there.
    """
    if type in ("pdf", "hazard"):
        return [value, lower, upper]
    rising = np.argsort(-points if type == "survival" else points)
    lower, upper = np.array(lower, dtype=float), np.array(upper, dtype=float)
    for limit, order, tightest in (lower, rising, np.fmax), (upper, rising[::-1], np.fmin):
        limit[:, order] = np.where(np.isnan(limit[:, order]), np.nan, tightest.accumulate(limit[:, order], axis=1))
    return [value, lower, upper]


def _mark_masses(ax: Axes, masses: pd.DataFrame, *, has_values: bool) -> None:
    """A dotted line at each bound, with the range of the rows' probabilities there."""
    for bound, own in masses.groupby("q", observed=True):
        ax.axvline(bound, color="0.4", linestyle=":", linewidth=1)
        if has_values:
            values = canvas.split_members(own)[0]["value"]
            shares = " to ".join(dict.fromkeys(f"{share:.2g}" for share in (values.min(), values.max())))
            side = "right" if bound < np.mean(ax.get_xlim()) else "left"
            style = {"ha": side, "va": "top", "rotation": 90, "fontsize": "small", "color": "0.3"}
            ax.text(bound, 0.98, f"probability {shares} at {bound:g}", transform=ax.get_xaxis_transform(), **style)


def _keep_curves_in_view(ax: Axes, frame: pd.DataFrame) -> None:
    """Where the data leave the baseline open, a limit can be many orders of magnitude above the curves."""
    values = frame["value"][np.isfinite(frame["value"])]
    if "upper" not in frame or not values.any() or not ax.get_autoscaley_on():
        return
    low, high = min(values.min(), 0.0), max(values.max(), 0.0)
    span = high - low
    if frame["upper"].max() > high + _WIDEST_BAND * span or frame["lower"].min() < low - _WIDEST_BAND * span:
        ax.set_ylim(low - (0.5 if low < 0 else 0.05) * span, high + 0.5 * span)


def _draw_curves(
    ax: Any,
    frame: pd.DataFrame,
    names: Sequence[Any],
    *,
    labels: tuple[str, str],
    title: str | None,
    band: str | None,
    step: str | None,
) -> Axes:
    """A function of the response `q` for each `position`. An ordinal `q` is categorical."""
    (ax,) = canvas.panels(ax)
    is_ordinal = isinstance(frame["q"].dtype, pd.CategoricalDtype)
    frame = frame.assign(x=frame["q"].cat.codes if is_ordinal else frame["q"]).sort_values("x", kind="stable")
    if (is_finite := np.isfinite(frame["value"])).any():
        # At the top level of an ordinal response, h and the cumulative hazard are infinite for every row.
        frame = frame[frame["x"].isin(frame["x"][is_finite])]
    curves = [(names[row], own) for row, own in frame.groupby("position") if own["value"].notna().any()]
    if (frame["value"].dropna() >= 0).all():
        # Probabilities and rates are read against zero.
        ax.update_datalim([(0, 0)], updatex=False)
    _keep_curves_in_view(ax, frame)
    draw_family(ax, curves, title=title, band=band, step=step)
    if is_ordinal:
        codes = frame["x"].unique()
        canvas.name_ticks(ax.xaxis, codes, frame["q"].cat.categories[codes].tolist(), 15)
    elif step:
        canvas.whole_ticks(ax.xaxis)
    canvas.label(ax, *labels)
    return ax
