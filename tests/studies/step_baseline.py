"""Coverage and levels under a step baseline: `python -m tests.studies.step_baseline [REPLICATES] [FIRST]`."""

import sys
import warnings

import numpy as np
import pandas as pd

import pyro_trafo as pt

from ..steps.helpers import lifetimes

#: The left side of each formula, the number of rows and the number of strata.
CASES = {
    "right-censored": ("Surv(time, event)", 200, 1),
    "late entry": ("Surv(start, time, event)", 200, 1),
    "intervals": ("Interval(lower, upper)", 200, 1),
    "4 strata": ("Surv(time, event) | g", 200, 4),
    "40 strata": ("Surv(time, event) | g", 200, 40),
}
ROW, TIME = {"x": [0.0], "z": [0.0], "g": [0]}, 0.8


def replicate(left, count, strata, seed):
    frame = lifetimes(count, seed, strata)
    model = pt.CoxphNN(f"{left} ~ x + z", frame.query("time > start") if "start" in left else frame, basis="step").fit()
    lower, upper = model.confint().loc["x"]
    _, low, high = model.predict(ROW, "survival", q=[TIME], level=0.95).iloc[0]
    return {
        "mean of x (0.5)": model.coef()["x"],
        "x covered": lower < 0.5 < upper,
        "survival covered": low < np.exp(-(TIME ** (1 / 0.7))) < high,
        "z rejected": model.summary().coefficients.p["z"] < 0.05,
    }


def main(replicates=400, first=0):
    warnings.filterwarnings("ignore", ".*strata for", pt.DataWarning)
    found = {
        name: pd.DataFrame([replicate(*case, seed) for seed in range(first, first + replicates)]).astype(float).mean()
        for name, case in CASES.items()
    }
    print(pd.DataFrame(found).T.round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
