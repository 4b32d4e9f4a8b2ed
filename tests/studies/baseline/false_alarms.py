"""The baseline's warnings on random real tables, each checked against what full fits show.

python -m tests.studies.baseline.false_alarms [SEED] [TABLES]
"""

import sys

import numpy as np
import pandas as pd

import pyro_trafo as pt

from .tables import noting_warnings, tasks

KINDS = {"ties": "heavy ties", "mass": "point mass", "loss": "polynomial fits"}


def cdf_error(rows, **options):
    """The largest distance of a fit without covariates from the empirical distribution."""
    values, counts = np.unique(rows.y, return_counts=True)
    fitted = pt.ColrNN("y ~ 1", rows, **options).fit().predict(rows[:1], "cdf", q=values).to_numpy()[0]
    return np.abs(fitted - counts.cumsum() / len(rows)).max()


def examined(name, train, test):
    formula, seen = "y ~ " + " + ".join(train.columns[1:]), []
    with noting_warnings("default", seen):
        default = pt.ColrNN(formula, train).fit()
    with noting_warnings("polynomial", seen):
        polynomial = pt.ColrNN(formula, train, basis="bernstein").fit()
    with noting_warnings(name, []):
        errors = {"default_error": cdf_error(train), "polynomial_error": cdf_error(train, basis="bernstein")}
        held_out = (default.log_likelihood(test) - polynomial.log_likelihood(test)) / len(test)
    warned = {kind: any(words in message for _, message in seen) for kind, words in KINDS.items()}
    warned["ties"] = any(KINDS["ties"] in message for model, message in seen if model == "default")
    gain = default.log_likelihood() - polynomial.log_likelihood()
    ends = train.y.isin([end for end in default.distribution().bounds.ends if end is not None]).mean()
    return {"table": name[:50], **warned, **errors, "gain": gain, "per_row": gain / len(train)} | {
        "held_out": held_out,
        "at_ends": ends,
    }


def run(seed=0, count=150):
    found = pd.DataFrame(examined(*task) for task in tasks(int(seed), int(count), lambda values: values.nunique() >= 5))
    ties, mass, loss = (found[found[kind]] for kind in KINDS)
    quiet = found[~found[list(KINDS)].any(axis=1)]
    print(f"{len(found)} tables")
    print(f"ties: {len(ties)} warned; the cdf is off by under 0.05 in {(ties.default_error < 0.05).sum()} of them,")
    print(f"  and by over 0.1 in {(found.default_error[~found.ties] > 0.1).sum()} of the others")
    print(f"mass: {len(mass)} warned; under 2% of the rows lie on the bounds in {(mass.at_ends < 0.02).sum()} of them")
    print(f"loss: {len(loss)} warned; full fits lose too little in {((loss.per_row < 0.05) | (loss.gain < 10)).sum()},")
    print(f"  and the polynomial wins on held-out rows in {(loss.held_out < 0).sum()};")
    print(f"  {((quiet.per_row > 0.05) & (quiet.gain > 10)).sum()} lose enough but have no warning")
    return found


if __name__ == "__main__":
    run(*sys.argv[1:])
