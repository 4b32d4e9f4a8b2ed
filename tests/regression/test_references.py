"""The fits of R's tram, by both routes and through Pyro."""

import functools

import numpy as np
import pandas as pd
import pytest
from pyro import poutine

from tests.cases import FITS, frame_of, model_of

pytestmark = pytest.mark.parametrize("name", FITS)


@functools.cache
def fitted(name):
    return model_of(FITS[name]).fit()


def test_newton_matches_tram(name):
    case, model = FITS[name], fitted(name)
    assert model.converged
    assert model.n_obs == case["n"]
    assert model.log_likelihood() == pytest.approx(case["log_likelihood"], abs=0.001)
    assert set(model.coef().index) == set(case.get("coef", {}))
    errors = pd.Series(np.sqrt(np.diag(model.vcov())), model.vcov().index)
    for coefficient, value in case.get("coef", {}).items():
        assert model.coef()[coefficient] == pytest.approx(value, abs=0.01 * case["se"][coefficient])
        assert errors[coefficient] == pytest.approx(case["se"][coefficient], rel=0.01)
    if cdf := case.get("cdf"):
        predicted = model.predict(frame_of(case).loc[cdf["rows"]], "cdf", q=cdf["q"])
        np.testing.assert_allclose(predicted, cdf["values"], rtol=0, atol=0.0005)


def test_svi_ends_near_newton(name):
    model = model_of(FITS[name]).fit("svi")
    assert model.converged
    assert -1e-6 < fitted(name).log_likelihood() - model.log_likelihood() < 0.5


def test_the_pyro_model_has_the_same_density(name):
    density = poutine.trace(fitted(name).to_pyro()).get_trace().log_prob_sum()
    assert float(density) == pytest.approx(fitted(name).log_likelihood(), abs=1e-6)
