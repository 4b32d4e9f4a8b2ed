"""Starting values for a baseline of thresholds: the Kaplan-Meier curve of each stratum."""

import numpy as np
import torch
from torch import Tensor

from ...design.layout import Layout
from ...design.steps import StepRanges
from ...design.tabulated import Observations
from ...distributions.bases.thresholds import EMPTY_LEVEL_WIDTH, StepBasis, far_threshold
from ..hessian.empty_steps import settled_coefficients, steps_with_rows

#: After late entry, all who are at risk may fail before others enter. The start must leave those some probability.
_HIGHEST_HAZARD = 0.999
#: Lagged responses pass through the thresholds, so with lags the outermost steps cannot be endless.
_OUTERMOST_WIDTH_WITH_LAGS = 5.0


def threshold_start(layout: Layout, rows: Observations, vector: Tensor) -> Tensor:
    """`vector`, with its baselines filled in wherever the user gave none."""
    ranges = rows.step_ranges(layout)
    is_possible = steps_with_rows(layout, ranges)
    (steps,), size = np.nonzero(is_possible.ravel()), layout.basis.size
    stratum, step = np.divmod(steps, size + 1)
    is_first, is_last = (np.diff(stratum, **{end: -1}) != 0 for end in ("prepend", "append"))
    events, change = _life_table(ranges, steps)
    hazard = np.minimum(events / np.maximum(change.cumsum(), 1e-300), _HIGHEST_HAZARD)[:-1]
    falls = np.log1p(-np.where(is_first & (hazard == 0), 1 - _HIGHEST_HAZARD, hazard))
    log_above = falls.cumsum() - (falls.cumsum() - falls)[is_first][stratum]
    above = torch.from_numpy(log_above).clamp(max=-1e-15)
    offset = layout.shift.value(rows.design.shift, vector).mean()
    heights = (layout.latent.quantile((-above.expm1()).log(), above).detach() - offset).numpy()

    endless = _OUTERMOST_WIDTH_WITH_LAGS if rows.design.lags is not None else 8 * far_threshold(layout.latent)
    widths = np.full(is_possible.shape, 0.0 if isinstance(layout.basis, StepBasis) else EMPTY_LEVEL_WIDTH)
    widths[stratum, step] = np.where(is_first | is_last, endless, np.diff(heights, prepend=0.0).clip(min=0))
    given = layout.baselines(layout.start)
    is_open = given.isnan() | layout.baselines(settled_coefficients(layout, is_possible))
    baselines = torch.where(is_open, torch.from_numpy(widths[:, :-1]), given)

    # A stratum with one step has no threshold to estimate: all of the latent distribution lies within that step.
    anchor = np.where(is_last, np.where(step == size, -endless, endless) / 2, heights)[is_first]
    sums, each = baselines.index_fill(1, torch.tensor(0), 0.0).cumsum(1), torch.arange(len(baselines))
    level = (
        torch.from_numpy(anchor) + sums[:, layout.coordinates.reference] - sums[each, step[is_first].clip(max=size - 1)]
    )
    baselines[:, 0] = torch.where(is_open[:, 0], level, given[:, 0])
    return torch.cat([baselines.ravel(), vector[layout.baseline.stop :]])


def _life_table(ranges: StepRanges, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight of the events at each of the possible `steps`, and the change of the weight at risk there."""
    count = len(steps) + 1
    first, entry = (np.searchsorted(steps, ends) for ends in (ranges.first, ranges.entry))
    last = np.searchsorted(steps, ranges.last, "right") - 1
    # An interval's event goes to its step whose number is divisible by the highest power of two. So few steps start
    # with probability, which keeps the Hessian small, and Newton's method adds others as they are needed.
    low_bits = np.frexp((first ^ (last + 1)).astype(float))[1].astype(np.int64) - 1
    place = np.where(ranges.is_open, first, (((last + 1) >> low_bits) << low_bits) - 1)
    events = np.bincount(place, ranges.weights * ~ranges.is_open, count)
    leaving = np.bincount(place + ~ranges.is_open, ranges.weights, count)
    return events, np.bincount(entry, ranges.weights, count) - leaving
