"""Axes, labels and legends. All text passes through here, so that none of it is typeset."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import OptionError

#: The default colour cycle has ten colours, so a longer legend could not be read.
MOST_NAMED = 10
#: In the column `member`, this marks an ensemble's pooled values.
POOLED = "ensemble"
_SIZE, _PANEL_SIZE = (6.4, 4.2), (4.6, 3.5)
_MOST_PANELS = 60
_CHARACTERS_PER_INCH = 13

Axes = Any


def panels(ax: Any, count: int = 1, height: float = 0.0) -> list[Axes]:
    """The user's axes, or those of a new figure whose panels are at least `height` inches high."""
    import matplotlib.axes

    if ax is not None:
        given = list(np.ravel(np.asarray(ax, dtype=object)))
        if not all(isinstance(one, matplotlib.axes.Axes) for one in given):
            raise OptionError(f"ax must be a matplotlib Axes, or a list of them, not {type(ax).__name__}.")
        if len(given) != count:
            advice = " Pass as many, or choose with term=." if count > 1 else ""
            raise OptionError(f"This plot has {count} panel(s), but ax holds {len(given)} Axes.{advice}")
        return given
    if count > _MOST_PANELS:
        raise OptionError(f"{count} panels do not fit one figure. Choose with term=, or pass {count} Axes as ax=.")
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows, (width, least) = -(-count // columns), _SIZE if count == 1 else _PANEL_SIZE
    figure = plt.figure(figsize=(columns * width, rows * max(least, height)), layout="constrained")
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def literal(text: Any, width: int = 40) -> str:
    """`text` in at most three lines, as matplotlib must get it to print it unchanged."""
    import matplotlib

    text = str(text)
    if len(text) > width:
        lines = textwrap.wrap(text, width, break_on_hyphens=False)
        # Long names often differ only at their end.
        text = "\n".join(lines if len(lines) <= 3 else [*lines[:2], "..." + text[3 - width :]])
    return text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text


def label(ax: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    if x is not None:
        ax.set_xlabel(literal(x, 50), usetex=False)
    if y is not None:
        ax.set_ylabel(literal(y, 36), usetex=False)
    if title is not None:
        ax.set_title(literal(title, 44), usetex=False, fontsize="medium")


def name_ticks(axis: Any, positions: Any, names: Sequence[Any], most: int) -> None:
    """Name the positions, or evenly spaced ones among them if there are more than `most`."""
    step = max(1, -(-len(names) // most))
    shown = [literal(name, 32) for name in names[::step]]
    room = _CHARACTERS_PER_INCH * axis.axes.bbox.width / axis.figure.dpi
    is_crowded = axis.axis_name == "x" and len(shown) * max(map(len, shown), default=0) > room
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_ticks(positions[::step], shown, usetex=False, **slant)


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def legend(ax: Axes, entries: Sequence[tuple[Any, Any]], title: str | None = None, *, columns: int = 1) -> None:
    """Add `(artist, name)` pairs to the legend, after those of an earlier plot on the same axes."""
    if not entries:
        return
    handles, names = [artist for artist, _ in entries], [literal(name, 44) for _, name in entries]
    for artist, name in zip(handles, names, strict=True):
        artist.set_label(name)
    if (earlier := ax.get_legend()) is not None:
        handles = [*earlier.legend_handles, *handles]
        names = [*(text.get_text() for text in earlier.get_texts()), *names]
    # Matplotlib drops a name that starts with an underscore, so the names are put in afterwards.
    box = ax.legend(handles, ["-"] * len(names), fontsize="small", title_fontsize="small", loc="best", ncols=columns)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, usetex=False)
    if title is not None:
        box.set_title(literal(title))
        box.get_title().set_usetex(False)
    _make_room(ax, box)


def _make_room(ax: Axes, box: Any) -> None:
    """If the legend covers data even at its best place, raise the top of the axes to free an upper corner."""
    ax.autoscale_view()
    paths = [line.get_path() for line in ax.lines if line.get_transform() is ax.transData]
    paths += [path for area in ax.collections if area.get_transform() is ax.transData for path in area.get_paths()]
    # Long segments get points between their ends.
    points = [path.interpolated(1 + 100 // len(path)).vertices for path in paths if len(path) > 1]
    to_share = ax.transData - ax.transAxes
    x, y = to_share.transform(np.concatenate([np.empty((0, 2)), *points])).T
    covered = box.get_window_extent().transformed(ax.transAxes.inverted())
    if covered.height > 0.55 or not ((x > covered.x0) & (x < covered.x1) & (y > covered.y0) & (y < covered.y1)).any():
        return
    width = covered.width + 0.03
    corners = {"upper left": y[(x < width) & (y <= 1)], "upper right": y[(x > 1 - width) & (y <= 1)]}
    highest, corner = min((below.max(initial=0), corner) for corner, below in corners.items())
    top = to_share.inverted().transform((0, max(1, highest / (0.96 - covered.height))))[1]
    box.set_loc(corner)
    if ax.get_autoscaley_on():
        # Limits that are set would not follow what the user draws next.
        ax.update_datalim([(0, top)], updatex=False)
        ax.autoscale_view()
    else:
        ax.set_ylim(top=top)


def key(colour: Any = "0.4", **style: Any) -> Any:
    """A line that appears in the legend alone."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color=colour, **style)


def band_key() -> Any:
    from matplotlib.patches import Patch

    return Patch(color="0.4", alpha=0.2, linewidth=0)


def short(values: Sequence[Any]) -> list[str]:
    """Values as text. Floats get three digits, or as many as their whole part or telling them apart takes."""
    if not all(isinstance(value, float) for value in values):
        return [str(value) for value in values]

    def rounded(value: float, digits: int) -> str:
        return f"{value:.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"

    distinct = len(set(map(repr, values)))
    attempts = ([rounded(value, digits) for value in values] for digits in range(3, 18))
    return next(names for names in attempts if len(set(names)) == distinct)


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def finite(values: Any) -> np.ndarray:
    """Floats, with gaps in place of infinite values."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def split_members(frame: Any) -> tuple[Any, list[Any]]:
    """The pooled rows, and those of each member. Without members, all rows count as pooled."""
    if "member" not in frame:
        return frame, []
    is_pooled = frame["member"] == POOLED
    return frame[is_pooled], [own for _, own in frame[~is_pooled].groupby("member", sort=False)]
