"""plot("pit"): the histogram of the probability integral transform."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from ..arguments import check_count, check_share
from ..errors import DataError
from ..memory import require_memory
from ..messages import few
from ..results.evaluation.residuals import probability_integrals
from ..results.evaluation.scores import ready_to_sum
from ..results.fit import Fit
from . import canvas
from .canvas import Axes
from .plot import Plot

#: A bar of matplotlib takes about 8 kB.
_NUMBERS_PER_BAR = 1000


def calibration_plot(fit: Fit, newdata: Any, *, bins: int = 10, level: float = 0.95) -> Plot:
    bins, level = check_count("bins", bins, 2), check_share("level", level)
    require_memory(f"bins={bins:,}", _NUMBERS_PER_BAR * bins, "Lower bins.")
    scored = ready_to_sum(fit, probability_integrals(fit, newdata), newdata)
    values, weights = scored.values[scored.counted], scored.weights[scored.counted]
    if (undefined := np.isnan(values)).any():
        labels = few(scored.index[scored.counted][undefined])
        raise DataError(f"The rows at index {labels} are impossible under the model, and have no PIT. Drop them.")
    frame = histogram(values, weights, bins, level)
    return Plot(frame, lambda ax: _draw_histogram(ax, frame, level))


def histogram(values: np.ndarray, weights: np.ndarray, bins: int, level: float) -> pd.DataFrame:
    """The density in each bin, and limits that uniform values keep in all bins at once."""
    weights = weights / weights.max()
    density, edges = np.histogram(values.clip(0, 1), bins, (0, 1), weights=weights, density=True)
    # A heavy row is still one draw, so unequal weights leave fewer effective rows.
    count, tail = round(weights.sum() ** 2 / (weights @ weights)), (1 - level) / (2 * bins)
    lower, upper = binom.ppf([tail, 1 - tail], count, 1 / bins) * bins / count
    return pd.DataFrame({"left": edges[:-1], "right": edges[1:], "density": density, "lower": lower, "upper": upper})


def _draw_histogram(ax: Any, frame: pd.DataFrame, level: float) -> Axes:
    (ax,) = canvas.panels(ax)
    lower, upper = frame["lower"].iloc[0], frame["upper"].iloc[0]
    ax.bar(frame["left"], frame["density"], frame["right"] - frame["left"], align="edge", edgecolor="white", alpha=0.7)
    band = ax.axhspan(lower, upper, color="0.2", alpha=0.2, linewidth=0)
    ax.axhline(1, color="0.2", linewidth=0.8)
    ax.set(xlim=(0, 1), ylim=(0, 1.2 * max(upper, frame["density"].max())))
    canvas.legend(ax, [(band, f"{canvas.percent(level)} band of a calibrated model")])
    canvas.label(ax, "probability integral transform", "density")
    return ax
