"""The increments of a baseline of thresholds that the responses settle alone, without any fitting."""

import numpy as np
import torch
from torch import Tensor

from ...design.layout import Layout
from ...design.steps import StepRanges, possible_steps


def steps_with_rows(layout: Layout, ranges: StepRanges) -> np.ndarray:
    """A mask `(strata, steps)` of where each baseline can have probability."""
    strata = len(layout.shares)
    is_possible = possible_steps(ranges, strata * (layout.basis.size + 1)).reshape(strata, -1)
    is_possible[:, -1] |= ~is_possible.any(1)
    return is_possible


def settled_coefficients(layout: Layout, is_possible: np.ndarray) -> Tensor:
    """A mask of the increments that are zero, and of the endless first and last steps of each stratum."""
    before, count = is_possible.cumsum(1), is_possible.sum(1, keepdims=True)
    is_free = (is_possible & (before > 1) & (before < count))[:, :-1]
    is_free[:, :1] = count > 1
    settled = torch.zeros_like(layout.held)
    layout.baselines(settled).copy_(torch.from_numpy(~is_free))
    return settled & ~layout.held
