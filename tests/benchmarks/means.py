"""The mean and the restricted mean of 100,000 rows, against their median."""

import sys

import numpy as np

import pyro_trafo as pt

from .timing import best_time, report
from .workloads import RHS, tabular


def main():
    data, met = tabular(), True
    for kind, response in ((pt.ColrNN, "y"), (pt.CoxphNN, "Surv(time, event)")):
        model = kind(f"{response} ~ {RHS}", data).fit()
        median = best_time(lambda model=model: model.predict(data), 3)
        for type, q in (("mean", None), ("rmst", 1.5)):

            def predicted(rows, model=model, type=type, q=q):
                return model.predict(rows, type, q=q).to_numpy()

            seconds, name = best_time(lambda predicted=predicted: predicted(data), 3), f"{kind.__name__}, {type}"
            met &= report(name, seconds / median, 10, ours=seconds, theirs=median, rival="median", at_most=True)
            # So few rows are integrated one by one.
            error = np.abs(predicted(data)[::1000] / predicted(data[::1000]) - 1).max()
            print(f"  largest relative difference from quadrature: {error:.1e} (target 1e-6)")
            met &= error < 1e-6
    return met


if __name__ == "__main__":
    sys.exit(not main())
