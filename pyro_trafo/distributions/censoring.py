"""Censoring: which event a recorded value stands for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Censoring:
    """The arguments of `TransformationDistribution.censored`; None where one was not given."""

    right: Tensor | None = None
    left: Tensor | None = None
    upper: Tensor | None = None

    def __bool__(self) -> bool:
        return not (self.right is None and self.left is None and self.upper is None)

    def interval(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of the event `lower < Y <= upper` behind each value. They are equal where it is exact."""
        lower, upper = value, value if self.upper is None else self.upper
        if self.right is not None:
            upper = torch.where(self.right, math.inf, upper)
        if self.left is not None:
            lower, upper = torch.where(self.left, -math.inf, lower), torch.where(self.left, value, upper)
        return lower, upper
