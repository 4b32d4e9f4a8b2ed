"""What choosing the baseline costs: default fits against `basis="bernstein"`, on two skewed responses."""

import sys
import warnings

import numpy as np

import pyro_trafo as pt

from .timing import best_time, report
from .workloads import RHS, tabular

#: The most seconds that the choice may add to a fit of 500 rows.
ALLOWANCE = 0.05


def in_turns(data, repeats):
    """The best times of both, taken in turns so that a slow spell of the machine does not fall on one."""

    def seconds(basis):
        return best_time(lambda: pt.ColrNN(f"y ~ {RHS}", data, basis=basis).fit().confint(), 1, warm_up=False)

    with warnings.catch_warnings(action="ignore", category=pt.DataWarning):
        return np.min([(seconds(None), seconds("bernstein")) for _ in range(repeats)], axis=0)


def main(rows=100_000, repeats=10):
    data, met = tabular(rows), True
    for name, own in {"as is": data, "more skewed": data.assign(y=np.exp(data.y / data.y.std()))}.items():
        for part in own, own[:500]:
            ours, theirs = in_turns(part, repeats)
            target = 1.3 if part is own else round(1 + ALLOWANCE / theirs, 2)
            label = f"default baseline, {len(part):,} rows, {name}"
            met &= report(label, ours / theirs, target, ours=ours, theirs=theirs, rival="bernstein", at_most=True)
    return met


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
