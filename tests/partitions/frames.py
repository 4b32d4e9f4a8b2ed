"""Dask frames whose partitions are awkward, and comparisons with the fit in memory."""

import itertools
import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd


def split(data, by=None, shares=(0, 0, 0.02, 0.3, 0.3, 0.65, 1, 1)):
    """Sorted, so that no partition looks like the whole, and cut unevenly. Some partitions are empty."""
    data = data if by is None else data.sort_values(by, kind="stable")
    cuts = [round(share * len(data)) for share in shares]
    return from_parts([data.iloc[start:stop] for start, stop in itertools.pairwise(cuts)])


def from_parts(parts, read=lambda number: None):
    """`read(number)` is called whenever a partition is read."""

    def load(number):
        read(number)
        return parts[number]

    return dd.from_map(load, range(len(parts)), meta=parts[0].iloc[:0], enforce_metadata=False)


def fitted_with_warnings(kind, formula, data, **options):
    """The model, and its warnings without the labels of rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = kind(formula, data, **options).fit()
    return model, [(one.category, re.sub(r"at index [^(]*", "", str(one.message))) for one in caught]


def assert_same_fit(model, expected, tolerance=1e-6):
    for which in ("shifting", "scaling", "interacting"):
        pd.testing.assert_series_equal(model.coef(which), expected.coef(which), rtol=tolerance, atol=tolerance)
    # The last Newton step is too short to change the Hessian by more than this.
    np.testing.assert_allclose(model.confint(), expected.confint(), rtol=100 * tolerance, atol=100 * tolerance)
    np.testing.assert_allclose(model.log_likelihood(), expected.log_likelihood(), rtol=tolerance / 10)
    assert (model.n_obs, model.converged, repr(model.basis)) == (
        expected.n_obs,
        expected.converged,
        repr(expected.basis),
    )
