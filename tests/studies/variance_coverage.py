"""The coverage of `variance_components()`: python -m tests.studies.variance_coverage [replicates] [first].

The true standard deviation is a multiple of the latent distribution's. Each replicate is seeded by its number.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from tests.significance.simulated import KINDS, covariates, fitted, with_response

#: The number of groups, the rows in each, and the standard deviation.
CASES = [(6, 20, 0.3), (6, 20, 1.0), (50, 4, 0.3), (50, 4, 1.0), (100, 2, 1.0)]


def replicate(kind, groups, size, sd, generator):
    data = covariates(generator, groups * size, groups)
    data = with_response(kind, data, generator, shift=sd * generator.normal(size=groups)[data.g])
    found = fitted(kind, "~ x + s(g, bs='re')", data).variance_components().iloc[0] / (sd * KINDS[kind][2])
    return {"covered": found.lower <= 1 <= found.upper, "too low": found.upper < 1, "sd / truth": found.sd}


def other_terms(kind, generator):
    """30 groups of six rows, with a random intercept and slope, or with a random scale."""
    data, effects = covariates(generator, 180, 30), generator.normal(size=(3, 30))
    intercept, slope, scaling = 0.7 * effects[:, data.g]
    both = with_response(kind, data, generator, shift=intercept + slope * data.z)
    scaled = with_response(kind, data, generator, scale=np.exp(scaling / 2))
    tables = [
        fitted(kind, "~ x + s(g, bs='re') + s(g, z, bs='re')", both).variance_components() / KINDS[kind][2],
        fitted(kind, "~ x | s(g, bs='re')", scaled).variance_components(),
    ]
    found = pd.concat(tables)
    covered = dict(zip(("intercept", "slope", "scale"), (found.lower <= 0.7) & (found.upper >= 0.7), strict=True))
    return covered | {"scale: sd / truth": found.sd.iloc[2] / 0.7}


def main_of_other_terms(replicates, first):
    for number, kind in enumerate(KINDS):
        generators = (np.random.default_rng([number, seed]) for seed in range(first, first + replicates))
        shares = 100 * pd.DataFrame([other_terms(kind, own) for own in generators]).mean()
        print(kind, shares.round(1).to_dict(), flush=True)


def main(replicates=200, first=1000):
    warnings.simplefilter("ignore")
    for place, case in enumerate(CASES):
        for number, kind in enumerate(KINDS):
            generators = (np.random.default_rng([number, place, seed]) for seed in range(first, first + replicates))
            shares = 100 * pd.DataFrame([replicate(kind, *case, own) for own in generators]).mean()
            print(case, kind, shares.round(1).to_dict(), flush=True)
    main_of_other_terms(replicates // 2, first)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
