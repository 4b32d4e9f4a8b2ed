"""Estimates with their limits, one below the other."""

from typing import Any

import numpy as np
import pandas as pd

from . import canvas
from .canvas import Axes

#: A term with more estimates than this is sorted, and squeezed into so many lines under one name.
_MOST_OF_TERM, _BLOCK_LINES = 40, 10
_MOST_NAMES = 120
_INCHES_PER_LINE = 0.22


def height_of(frame: pd.DataFrame) -> float:
    """The inches that a forest needs."""
    pooled = canvas.split_members(frame)[0]
    names = _layout(pooled)[1]
    text_lines = max(canvas.literal(name, 32).count("\n") + 1 for name in names.values())
    return 1.2 + _INCHES_PER_LINE * min((max(names) + 1) * text_lines, _MOST_NAMES)


def _layout(pooled: pd.DataFrame) -> tuple[np.ndarray, dict[float, str], np.ndarray]:
    """Each row's height from the top, the names by height, and which rows are in a block."""
    heights, in_block = np.empty(len(pooled)), np.zeros(len(pooled), dtype=bool)
    names: dict[float, str] = {}
    top = 0
    for term, own in pooled.reset_index(drop=True).groupby("term", sort=False):
        if len(own) > _MOST_OF_TERM:
            order = own["value"].sort_values(ascending=False, kind="stable").index
            heights[order], in_block[order] = top + np.linspace(0, _BLOCK_LINES - 1, len(own)), True
            lost = int(own["value"].isna().sum())
            names[top + (_BLOCK_LINES - 1) / 2] = f"{term}\n({len(own):,}, sorted" + (
                f"; {lost:,} NaN)" if lost else ")"
            )
            top += _BLOCK_LINES
        else:
            heights[own.index] = top + np.arange(len(own))
            names |= dict(zip(heights[own.index], own["name"], strict=True))
            top += len(own)
    return heights, names, in_block


def draw_forest(ax: Any, frame: pd.DataFrame, *, labels: tuple[str, str], title: str | None = None) -> Axes:
    """`frame` has `term`, `name`, `value`, `lower` and `upper`, and may have `member`."""
    (ax,) = canvas.panels(ax, height=height_of(frame))
    pooled, members = canvas.split_members(frame)
    heights, names, in_block = _layout(pooled)
    value, lower, upper = (canvas.finite(pooled[name]) for name in ("value", "lower", "upper"))
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    (dots,) = ax.plot(value[~in_block], heights[~in_block], "o", markersize=4.5, zorder=3)
    colour = dots.get_color()
    ax.hlines(heights[~in_block], lower[~in_block], upper[~in_block], color=colour)
    if in_block.any():
        ax.plot(value[in_block], heights[in_block], ".", markersize=2, color=colour, zorder=3)
        ax.hlines(heights[in_block], lower[in_block], upper[in_block], color=colour, linewidth=0.6, alpha=0.25)
    ax.set_ylim(heights.max() + 0.7, -0.7)
    if members:
        values = np.concatenate([canvas.finite(own["value"]) for own in members])
        shown = np.tile(~in_block, len(members))
        (marks,) = ax.plot(values[shown], np.tile(heights, len(members))[shown], "|", color="0.2", markersize=9)
        canvas.legend(ax, [(dots, canvas.POOLED), (marks, "members")] if shown.any() else [])
    for height in heights[np.isnan(value) & ~in_block]:
        ax.text(0.02, height, "not estimated", transform=ax.get_yaxis_transform(), va="center", color="0.4", size=8)
    canvas.name_ticks(ax.yaxis, list(names), list(names.values()), _MOST_NAMES)
    canvas.label(ax, *labels, title)
    return ax
