"""Families of curves, each with its band or its ensemble members."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import canvas
from .canvas import Axes

_MEMBER = {"linewidth": 0.8, "alpha": 0.45}


def draw_family(
    ax: Axes,
    curves: Sequence[tuple[Any, pd.DataFrame]],
    *,
    title: str | None = None,
    band: str | None = None,
    step: str | None = None,
) -> list[Any]:
    """Draw named frames with the columns `x` and `value`, and give their colours.

    Args:
        ax: Where to draw.
        curves: A name, or None, and a frame for each curve; `lower`, `upper` and `member` are optional.
        title: The legend's.
        band: What the legend calls the band.
        step: `"post"` or `"mid"` for steps.
    """
    style = {"drawstyle": f"steps-{step}" if step else "default"}
    if len(curves) > canvas.MOST_NAMED:
        pooled = [canvas.split_members(frame)[0] for _, frame in curves]
        x, y = (np.column_stack([canvas.finite(own[name]) for own in pooled]) for name in ("x", "value"))
        ax.plot(x, y, color="C0", linewidth=0.8, alpha=max(0.03, min(0.6, 3 / len(curves) ** 0.5)), **style)
        return ["C0"] * len(curves)
    entries, colours, keys = [], [], {}
    for name, frame in curves:
        pooled, members = canvas.split_members(frame)
        marker = "o" if step and len(pooled) <= 30 else "." if len(pooled) == 1 else None
        (line,) = ax.plot(
            pooled["x"].to_numpy(), canvas.finite(pooled["value"]), marker=marker, markersize=4, zorder=3, **style
        )
        colours.append(colour := line.get_color())
        entries += [] if name is None else [(line, name)]
        for own in members:
            ax.plot(own["x"].to_numpy(), canvas.finite(own["value"]), color=colour, **_MEMBER, **style)
            keys[canvas.POOLED], keys["members"] = canvas.key(), canvas.key(**_MEMBER)
        if "lower" in pooled and pooled["lower"].notna().any():
            limits = canvas.finite(pooled["lower"]), canvas.finite(pooled["upper"])
            ax.fill_between(pooled["x"].to_numpy(), *limits, step=step, color=colour, alpha=0.2, linewidth=0)
            keys |= {band: canvas.band_key()} if band else {}
    canvas.legend(ax, entries + [(artist, name) for name, artist in keys.items()], title if entries else None)
    return colours
