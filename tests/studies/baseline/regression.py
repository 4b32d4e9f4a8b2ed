"""Untuned fits of random real tables, beside a plain regression, by the loss on a quarter of the rows.

python -m tests.studies.baseline.regression continuous|counts [SEED] [TABLES] [BASIS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import pyro_trafo as pt

from .tables import designs, noting_warnings, print_warnings, tasks, trimmed


def is_continuous(values):
    return values.nunique() >= 30 and values.value_counts(normalize=True).iloc[0] <= 0.1


def is_count(values):
    return values.nunique() >= 8 and values.min() >= 0 and (values % 1 == 0).all()


def linear_loss(train, test):
    """The better of a normal and a log-normal linear regression; NaN if the response is a formula of the covariates."""
    (old, new), y, later = designs(train, test), train.y.to_numpy(float), test.y.to_numpy(float)

    def losses(y, later):
        coefficients = np.linalg.lstsq(old, y, rcond=None)[0]
        spread = np.std(y - old @ coefficients)
        return -stats.norm.logpdf(later, new @ coefficients, spread), spread

    normal, spread = losses(y, later)
    if spread < 1e-3 * y.std():
        return np.nan
    if min(y.min(), later.min()) <= 0:
        return trimmed(normal)
    return min(trimmed(normal), trimmed(losses(np.log(y), np.log(later))[0] + np.log(later)))


def negative_binomial_loss(train, test):
    (old, new), y = designs(train, test), train.y.to_numpy(float)

    def losses(parameters, design, y):
        size, mean = np.exp(parameters[0]), np.exp(design @ parameters[1:])
        return -stats.nbinom.logpmf(y, size, size / (size + mean))

    def gradient(parameters, design, y):
        size, mean = np.exp(parameters[0]), np.exp(design @ parameters[1:])
        in_size = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size) + (mean - y) / (size + mean)
        return -np.r_[size * in_size.mean(), (size * (y - mean) / (size + mean)) @ design / len(y)]

    start = np.r_[0.0, np.linalg.lstsq(old, np.log(y + 0.5), rcond=None)[0]]
    limits = [(-10, 15)] + [(None, None)] * old.shape[1]
    with warnings.catch_warnings(action="ignore"):
        best = optimize.minimize(lambda *given: losses(*given).mean(), start, (old, y), jac=gradient, bounds=limits)
        return trimmed(losses(best.x, new, test.y.to_numpy(float)))


KINDS = {
    "continuous": (pt.ColrNN, is_continuous, linear_loss),
    "counts": (pt.CotramNN, is_count, negative_binomial_loss),
}


def run(kind, seed=0, count=100, basis=None):
    model_class, is_response, plain_loss = KINDS[kind]
    results, seen = [], []
    for name, train, test in tasks(int(seed), int(count), is_response):
        if not np.isfinite(plain := plain_loss(train, test)):
            continue
        with noting_warnings(name, seen):
            model = model_class("y ~ " + " + ".join(train.columns[1:]), train, basis=basis).fit()
            losses = -model.log_likelihood(test, pointwise=True)
            negative = train.y.min() > 0 and (model.predict(train) < 0).mean() > 0.01
        is_spline = isinstance(model.basis, pt.SplineBasis)
        results.append((name[:70], trimmed(losses) - plain, losses.max(), negative, is_spline))
    results = pd.DataFrame(results, columns=["table", "excess", "worst_row", "negative", "spline"])
    print(results.nlargest(6, "excess").to_string())
    print(
        f"{len(results)} tables, {results.spline.sum()} with a spline: {(results.excess > 0.1).sum()} worse by over "
        f"0.1 a row, mean excess {results.excess.clip(-1, 1).mean():+.3f} (each clipped to 1), "
        f"{results.negative.sum()} with negative medians, {np.isinf(results.worst_row).sum()} with an infinite loss."
    )
    print_warnings(seen)


if __name__ == "__main__":
    run(*sys.argv[1:])
