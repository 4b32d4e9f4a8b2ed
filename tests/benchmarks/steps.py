"""The step baseline, many levels, many strata and `la="cv"`: `python -m tests.benchmarks.steps [ROWS]`."""

import math
import sys

import numpy as np
import pandas as pd

import pyro_trafo as pt

from .memory import peak_megabytes, report_memory
from .r_peers import time_in_r
from .timing import best_time, report
from .workloads import RHS, tabular

CONTINUOUS, SURVIVAL = f"y ~ {RHS}", f"Surv(time, event) ~ {RHS}"
#: orm's time in rms 6.5 grows with about the square of the thresholds, so it gets fewer rows.
ORM_ROWS = 1000


def fitting(kind, formula, data, repeats=3, **options):
    return best_time(lambda: kind(formula, data, **options).fit().confint(), repeats, warm_up=False)


def show(name, ours, rival=None, theirs=None):
    beside = "" if theirs is None else f"  {rival} {theirs[0]:7.2f} s"
    print(f"{name:<44} pyro-trafo {ours:7.2f} s{beside}", flush=True)


def main(rows=100_000):
    data, smooth, steps = tabular(rows), math.inf, math.inf
    # In turns, so that a slow spell of the machine does not fall on one of them.
    for _ in range(5):
        smooth = min(smooth, fitting(pt.ColrNN, CONTINUOUS, data))
        steps = min(steps, fitting(pt.ColrNN, CONTINUOUS, data, 1, basis="step"))
    met = report(f"{rows:,} steps", steps / smooth, 10, ours=steps, theirs=smooth, rival="ColrNN", at_most=True)
    tenth = fitting(pt.ColrNN, CONTINUOUS, data[: rows // 10], basis="step")
    met &= report("ten times the steps", steps / tenth, 15, ours=steps, theirs=tenth, rival="a tenth", at_most=True)
    work = f"m = pt.ColrNN({CONTINUOUS!r}, tabular({rows}), basis='step').fit(); m.summary(); m.predict()"
    met &= report_memory("steps: fit, summary and medians", peak_megabytes(work)[0], 1000, "MB")

    cox = time_in_r("survival", f"coxph({SURVIVAL}, d)", data)
    show("censored steps", fitting(pt.CoxphNN, SURVIVAL, data, basis="step"), "coxph", cox)
    some = data[:ORM_ROWS]
    orm = time_in_r("rms", f"orm({CONTINUOUS}, d)", some, repeats=1)
    show(f"{len(some):,} steps", fitting(pt.ColrNN, CONTINUOUS, some, basis="step"), "orm", orm)

    rng = np.random.default_rng(0)
    small = tabular(6000).assign(g=pd.Categorical(rng.permutation(6000) % 300), k=lambda d: d.y.rank() // 3.001)
    show("PolrNN, 2,000 levels on 6,000 rows", fitting(pt.PolrNN, f"k ~ {RHS}", small))
    show("300 strata on 3,000 rows", fitting(pt.ColrNN, "y | g ~ x0", small[:3000], 1, basis="bernstein"))
    lasso = f"event ~ lasso({RHS.replace(' +', ',')}, la='cv')"
    show('la="cv", 20 columns on 6,000 rows', fitting(pt.PolrNN, lasso, small, 1))
    return met


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
