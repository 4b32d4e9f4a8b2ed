"""Data and modules that worker processes can import."""

import numpy as np
import pandas as pd
import torch
from torch import nn


def wavy(n, seed):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-2, 2, n), rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "y": np.sin(2 * x) - 0.5 * z + 0.5 * rng.logistic(size=n)})


def small(outputs):
    return nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Dropout(0.1), nn.Linear(8, outputs))


class Fragile(nn.Module):
    """Breaks in training if its initial weight is negative."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(1))
        self.breaks = bool(self.weight < 0)

    def forward(self, x):
        if self.training and self.breaks:
            raise RuntimeError("broken")
        return x * self.weight
