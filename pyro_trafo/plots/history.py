"""plot("history"): the loss curves of training."""

from typing import Any

import pandas as pd

from ..errors import OptionError
from ..results.fit import EnsembleFit, Fit, PointFit
from . import canvas
from .canvas import Axes
from .limits import by_member
from .plot import Plot

_LOSSES = {"loss": ("training", "C0"), "validation_loss": ("validation", "C1")}


def history_plot(fit: Fit, _: None) -> Plot:
    if isinstance(fit, PointFit):
        return Plot(fit.history, lambda ax: draw_losses(ax, fit.history))
    if not isinstance(fit, EnsembleFit):
        raise OptionError("A posterior has no training curves. Plot those of its model, or check it with to_arviz().")
    frame = by_member(fit, [member.history for member in fit.members])
    return Plot(frame, lambda ax: draw_losses(ax, frame, by="member"))


def draw_losses(ax: Any, history: pd.DataFrame, *, by: str | None = None, best_epoch: int | None = None) -> Axes:
    """One pair of curves, or a pair for each value of `by`. With `best_epoch`, also the mean that chose it."""
    (ax,) = canvas.panels(ax)
    runs = [history] if by is None else [own for _, own in history.groupby(by, sort=False)]
    style: dict[str, Any] = {} if by is None else {"linewidth": 0.9, "alpha": 0.6}
    style |= {"marker": "."} if history["epoch"].nunique() <= 30 else {}
    # Only SVI records a learning rate.
    entries, unit = [], "epoch" if "learning_rate" in history else "Newton step"
    for column, (name, colour) in _LOSSES.items():
        if column in history and history[column].notna().any():
            for run in runs:
                (line,) = ax.plot(run["epoch"].to_numpy(), canvas.finite(run[column]), color=colour, **style)
            entries.append((line, name if by is None else f"{name}, each {by}"))
    if best_epoch is not None:
        # A fold that has stopped keeps its last loss.
        mean = history.pivot(index="epoch", columns=by, values="validation_loss").ffill().mean(axis=1)
        (line,) = ax.plot(mean.index.to_numpy(), canvas.finite(mean), color="C3", linewidth=2)
        best = ax.axvline(best_epoch, color="0.3", linestyle="--", linewidth=1)
        entries += [(line, "validation, mean"), (best, f"{'best' if unit == 'epoch' else 'last'} {unit}: {best_epoch}")]
    canvas.legend(ax, entries)
    canvas.whole_ticks(ax.xaxis)
    canvas.label(ax, unit, "mean loss")
    return ax
