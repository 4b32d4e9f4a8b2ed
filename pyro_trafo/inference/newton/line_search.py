"""Backtracking line search under lower bounds (Nocedal and Wright 2006, Numerical Optimization, section 3.1)."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .subproblem import Step

#: Armijo's condition: the objective must fall by this share of what its slope promises. The value is the usual one.
_SUFFICIENT_DECREASE = 1e-4
#: The relative rounding error of a sum over the rows in float64.
_ROUNDING_ERROR = 1e-13
#: The step is halved so many times. One that is still too long is wrong by orders of magnitude, so it shrinks faster.
_HALVINGS, _FAST_SHRINKAGE = 6, 8
#: Enough to shorten a step by a factor of 1e49, which a nearly singular Hessian can call for.
_MAX_TRIALS = 60
#: A coefficient this close to its bound or to zero, relative to where it came from, missed it only by rounding.
_AT_BOUND, _AT_ZERO = 1e-13, 1e-14


class Trial(NamedTuple):
    vector: Tensor
    #: The point is accepted if the objective there is no higher than this.
    ceiling: float
    is_full_step: bool


def trials(vector: Tensor, lower: Tensor, step: Step, objective: float, total_weight: float) -> Iterator[Trial]:
    """Points along the step, ever closer to `vector`, until rounding would hide the decrease."""
    length, rounding = 1.0, _ROUNDING_ERROR * (abs(objective) + total_weight)
    for count in range(_MAX_TRIALS):
        ceiling = objective - _SUFFICIENT_DECREASE * length * step.descent + rounding
        yield Trial(_moved(vector, lower, step.direction, length), ceiling, count == 0)
        length /= 2 if count < _HALVINGS else _FAST_SHRINKAGE
        if length * step.descent < rounding:
            return


def _moved(vector: Tensor, lower: Tensor, direction: Tensor, length: float) -> Tensor:
    """A coefficient that the step takes to its bound, or a lasso to zero, must land there exactly."""
    moved = vector + length * direction
    moved = torch.where(direction == 0, moved, moved.maximum(lower))
    moved = torch.where((moved - lower).abs() <= _AT_BOUND * vector.abs(), lower, moved)
    return moved.masked_fill(moved.abs() <= _AT_ZERO * vector.abs(), 0.0)
