"""Drawing the effects of terms: curves, surfaces or forests, in as many panels as they need."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import canvas, forest
from .canvas import Axes
from .lines import draw_family


@dataclass
class Effect:
    """One term's effect, and the words for it."""

    #: `term`, `effect`, `lower` and `upper`, and where they apply `x`, `x2`, `group`, `q` and `member`.
    frame: pd.DataFrame
    title: str
    #: What the effect is measured in.
    unit: str
    #: The names of the columns `x`, `x2`, `group` and `q`.
    names: dict[str, str]
    #: Observed rows, with the columns `x`, `x2` and `group` that the frame has.
    rug: pd.DataFrame | None = None


class _Panel(NamedTuple):
    effect: Effect
    frame: pd.DataFrame
    title: str
    rug: pd.DataFrame | None


def draw_effects(ax: Any, effects: Sequence[Effect], band: str) -> Any:
    panels = [panel for effect in effects for panel in _panels_of(effect)]
    height = max((forest.height_of(panel.frame) for panel in panels if "x" not in panel.frame), default=0.0)
    axes = canvas.panels(ax, len(panels), height)
    for own, panel in zip(axes, panels, strict=True):
        if "x2" in panel.frame:
            _draw_surface(own, panel)
        elif "x" in panel.frame:
            _draw_curves(own, panel, band)
        else:
            labels = f"{panel.effect.unit}, with {band}", panel.effect.names["group"]
            forest.draw_forest(own, panel.frame, labels=labels, title=panel.title)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def _panels_of(effect: Effect) -> list[_Panel]:
    """A surface has a panel for each group and response; others have one for each response if they have groups."""
    frame = effect.frame.rename(columns={"effect": "value"})
    if "x" not in frame:
        frame = frame.assign(name=frame["group"].map(str))
    apart = ["group", "q"] if "x2" in frame else ["q"] if "group" in frame else []
    panels = [_Panel(effect, frame, effect.title, effect.rug)]
    for column in (column for column in apart if column in frame):
        panels = [
            _Panel(effect, own, f"{panel.title}, {effect.names[column]} = {name}", _rows_of(panel.rug, column, own))
            for panel in panels
            for name, own in _parts(panel.frame, column)
        ]
    return panels


def _parts(frame: pd.DataFrame, column: str) -> list[tuple[str, pd.DataFrame]]:
    """The rows of each value of a column, under names that are short but differ."""
    codes, values = pd.factorize(frame[column])
    names = canvas.short(values.tolist())
    return [(names[code], own) for code, own in frame.groupby(codes)]


def _rows_of(rug: pd.DataFrame | None, column: str, part: pd.DataFrame) -> pd.DataFrame | None:
    return rug if rug is None or column not in rug else rug[rug[column] == part[column].iloc[0]]


def _draw_curves(ax: Axes, panel: _Panel, band: str) -> None:
    frame, names = panel.frame, panel.effect.names
    column = next((column for column in ("group", "q") if column in frame), None)
    curves: Sequence[tuple[Any, pd.DataFrame]] = [(None, frame)] if column is None else _parts(frame, column)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=1)
    colours = draw_family(ax, curves, title=names.get(column or ""), band=band)
    if panel.rug is not None:
        rugs = [(panel.rug, "0.2")]
        if "group" in panel.rug and len(curves) <= canvas.MOST_NAMED:
            rugs = [(_rows_of(panel.rug, "group", own), c) for (_, own), c in zip(curves, colours, strict=True)]
        for rug, colour in rugs:
            ax.vlines(rug["x"], 0, 0.025, transform=ax.get_xaxis_transform(), color=colour, linewidth=0.6, alpha=0.5)
    canvas.label(ax, names["x"], panel.effect.unit, panel.title)


def _draw_surface(ax: Axes, panel: _Panel) -> None:
    from matplotlib.ticker import MaxNLocator

    grid = canvas.split_members(panel.frame)[0].pivot(index="x2", columns="x", values="value")
    # All panels of a term share one colour scale, with white at zero.
    reach = float(canvas.split_members(panel.effect.frame)[0]["effect"].abs().max()) or 1.0
    levels = MaxNLocator(14, symmetric=True).tick_values(-reach, reach)
    filled = ax.contourf(grid.columns, grid.index, grid.to_numpy(), levels, cmap="RdBu_r")
    canvas.label(ax.figure.colorbar(filled, ax=ax).ax, y=panel.effect.unit)
    if panel.rug is not None:
        ax.plot(panel.rug["x"], panel.rug["x2"], ".", color="0.1", markersize=2, alpha=0.4, scalex=False, scaley=False)
    canvas.label(ax, panel.effect.names["x"], panel.effect.names["x2"], panel.title)
