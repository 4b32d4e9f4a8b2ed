"""1,000 forecast paths of 100 steps, against one path."""

import sys

import numpy as np
import pandas as pd

import pyro_trafo as pt

from .timing import best_time, report


def main():
    noise, y = np.random.default_rng(0).logistic(size=2000), np.zeros(2000)
    for t in range(1, len(y)):
        y[t] = 0.7 * y[t - 1] + noise[t]
    model = pt.ColrNN("y | lag(y, 1) ~ atplag(1:3)", pd.DataFrame({"y": np.logaddexp(0, y)})).fit()
    many, one = (best_time(lambda paths=paths: model.forecast(100, n_paths=paths, seed=0), 3) for paths in (1000, 1))
    return report("1,000 paths of 100 steps", many / one, 10, ours=many, theirs=one, rival="one path", at_most=True)


if __name__ == "__main__":
    sys.exit(not main())
