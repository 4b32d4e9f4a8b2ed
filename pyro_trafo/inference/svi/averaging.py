"""Averaging the parameters over the steps of an epoch.

The noise of single batches moves a coefficient by more than its standard error. Within one pass over
the rows it nearly cancels, so the epoch's mean is what is scored and kept.
"""

import math

import torch
from torch import Tensor

#: At most so many steps of an epoch are averaged, evenly spaced.
_SAMPLES = 50


class Averaging:
    def __init__(self, parameters: list[Tensor], batches: int) -> None:
        self.parameters, self.batches = [parameter.detach() for parameter in parameters], batches
        self.stride = math.ceil(batches / _SAMPLES)
        self._means = [parameter.clone() for parameter in self.parameters]
        self._leads = [torch.zeros_like(parameter) for parameter in self.parameters]
        # The first half epoch is still far from the optimum, so it is left out of the mean.
        self._skipped, self._count = batches // 2, 0

    def start_epoch(self) -> None:
        """Go on from the last step, and not from the mean, which lags behind."""
        for parameter, lead in zip(self.parameters, self._leads, strict=True):
            parameter += lead

    def after_step(self, step: int) -> None:
        if step >= self._skipped and (self.batches - 1 - step) % self.stride == 0:
            self._count += 1
            for mean, parameter in zip(self._means, self.parameters, strict=True):
                mean.lerp_(parameter, 1 / self._count)

    def end_epoch(self) -> None:
        for parameter, mean, lead in zip(self.parameters, self._means, self._leads, strict=True):
            torch.sub(parameter, mean, out=lead)
            parameter.copy_(mean)
        self._skipped = self._count = 0
