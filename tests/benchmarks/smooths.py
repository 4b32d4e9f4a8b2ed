"""Four smooths with automatic smoothness on 100,000 binary responses, against mgcv's `bam`."""

import sys

import pyro_trafo as pt

from .r_peers import time_in_r
from .timing import best_time, report
from .workloads import four_smooths

FORMULA = "y ~ s(x0) + s(x1) + s(x2) + s(x3)"


def main():
    data = four_smooths()
    seconds = best_time(lambda: pt.PolrNN(FORMULA, data).fit().confint(), 3)
    theirs = time_in_r("mgcv", f"bam({FORMULA}, family = binomial, data = d)", data, repeats=2)
    if theirs is None:
        return True
    print(f"  log-likelihood {pt.PolrNN(FORMULA, data).fit().log_likelihood():.2f}, and {theirs[1]:.2f} by bam")
    return report("Four smooths", theirs[0] / seconds, 1, ours=seconds, theirs=theirs[0], rival="bam")


if __name__ == "__main__":
    sys.exit(not main())
