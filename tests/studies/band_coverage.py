"""How often 95% bands and `compare` intervals cover the truth: `python -m tests.studies.band_coverage [REPLICATES]`."""

import functools
import sys

import numpy as np
import pandas as pd
from scipy import special

import pyro_trafo as pt

from ..effects.simulated import trial

ROWS = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "arm": [0, 1, 0]})
SHAPE = 1.5


def weibull_restricted_mean(shift):
    return (
        np.exp(-shift / SHAPE) * special.gamma(1 + 1 / SHAPE) * special.gammainc(1 / SHAPE, 1.5**SHAPE * np.exp(shift))
    )


#: For each response: its model, and for each type of prediction its options and its true value given the shift.
CASES = {
    "continuous": (
        (pt.ColrNN, "y"),
        {
            "cdf": ({"q": 0.8}, lambda shift: special.expit(3 * np.log(0.8) + shift)),
            "median": ({}, lambda shift: np.exp(-shift / 3)),
            "mean": ({}, lambda shift: np.exp(-shift / 3) * (np.pi / 3) / np.sin(np.pi / 3)),
        },
    ),
    "ordinal": (
        (pt.PolrNN, "grade"),
        {
            "cdf": ({"q": "mid"}, special.expit),
            "pdf": ({"q": "top"}, lambda shift: special.expit(-1.5 - shift)),
        },
    ),
    "censored": (
        (pt.CoxphNN, "Surv(time, event)"),
        {
            "survival": ({"q": 1.0}, lambda shift: np.exp(-np.exp(shift))),
            "median": ({}, lambda shift: (np.log(2) * np.exp(-shift)) ** (1 / SHAPE)),
            "rmst": ({"q": 1.5}, weibull_restricted_mean),
        },
    ),
}
CASES["step"] = (functools.partial(pt.CoxphNN, basis="step"), "Surv(time, event)"), CASES["censored"][1]


def covered(response, seed, skipped=()):
    """For one simulated trial of 300 rows, the share of each kind of interval that covers."""
    (kind, left_side), predictions = CASES[response]
    model, found = kind(f"{left_side} ~ arm + x", trial(300, seed)).fit(), {}
    for number, (type, (options, truth)) in enumerate(predictions.items()):
        if type in skipped:
            continue
        band = model.predict(ROWS, type, level=0.95, **options).to_numpy()
        for row, true in enumerate(truth(0.6 * ROWS["x"] - 0.5 * ROWS["arm"])):
            found[type, f"band, row {row}"] = band[row, 1] <= true <= band[row, 2]
        control, treated = (truth(0.6 * ROWS["x"] - 0.5 * arm).mean() for arm in (0, 1))
        for ratio in (False, True) if number == 0 else (False,):
            limits = model.compare("arm", [0, 1], type, newdata=ROWS, ratio=ratio, **options)
            contrast = treated / control if ratio else treated - control
            for name, row, true in (("average", 0, control), ("ratio" if ratio else "difference", 2, contrast)):
                found[type, name] = limits["lower"].iloc[row] <= true <= limits["upper"].iloc[row]
    return found


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
    for response in sys.argv[2:] or CASES:
        shares = pd.DataFrame([covered(response, seed) for seed in range(replicates)]).mean()
        print(response, (100 * shares).round(1).to_string(), sep="\n", flush=True)
