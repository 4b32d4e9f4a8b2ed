"""R's figures, and simulated rows with every kind of censoring."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "steps.json").read_text())


def lifetimes(count, seed=0, strata=3):
    """Proportional hazards with a coefficient of 0.5 for `x` and none for `z`, seen in several ways."""
    rng = np.random.default_rng(seed)
    x, z, group = rng.normal(size=count), rng.normal(size=count), rng.permutation(count) % strata
    y = (rng.exponential(size=count) * np.exp(-0.5 * x)) ** 0.7
    end, visits = rng.exponential(3, count), np.sort(rng.uniform(0, 2.5, (count, 3)))
    visits = np.column_stack([np.full(count, -np.inf), visits, np.full(count, np.inf)])
    passed, rows = (visits < y[:, None]).sum(1), np.arange(count)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": pd.Categorical(group),
            "y": y,
            "time": np.minimum(y, end),
            "event": y <= end,
            "lower": visits[rows, passed - 1],
            "upper": visits[rows, passed],
            "start": rng.uniform(-0.5, 0.7, count).clip(min=0),
            "w": rng.integers(1, 4, count),
        }
    )
