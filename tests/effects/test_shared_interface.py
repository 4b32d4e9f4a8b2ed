"""Ensembles and posteriors have the methods of a single model."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import pyro_trafo as pt

from .simulated import trial

DATA = trial(120)
NEW = DATA[:3]


@pytest.fixture(scope="module", params=["trafo", "density", "posterior"])
def fitted(request):
    if request.param == "posterior":
        return pt.ColrNN("y ~ x + offset(z)", DATA[:25], order=3).posterior("laplace", draws=12)
    model = pt.ColrNN("y ~ offset(z) + nn(x, hidden=3)", DATA, order=3)
    return model.ensemble(2, pool=request.param, epochs=2, learning_rate=0.3, validation_split=0)


def test_the_distribution_gives_the_likelihood_and_the_moments(fitted):
    distribution = fitted.distribution(NEW)
    assert isinstance(distribution, torch.distributions.Distribution) and distribution.batch_shape == (3,)
    assert_allclose(
        distribution.log_prob(torch.tensor(NEW["y"].to_numpy())), fitted.log_likelihood(NEW, pointwise=True)
    )
    assert_allclose(distribution.mean, fitted.predict(NEW, "mean", level=None))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = distribution.sample((150,))
    assert stats.kstest(distribution.cdf(draws).ravel(), "uniform").pvalue > 0.001


@pytest.mark.parametrize("entry", [None, 0.8])
def test_draws_follow_the_distribution(fitted, entry):
    distribution, draws = fitted.distribution(NEW), fitted.simulate(NEW, 300, seed=0, entry=entry)
    distribution = distribution if entry is None else distribution.truncated(lower=torch.tensor([entry]).double())
    assert stats.kstest(distribution.cdf(torch.tensor(draws.to_numpy().T))[:, 0], "uniform").pvalue > 0.001


def test_residuals_are_the_slope_in_the_shift_and_the_cdf(fitted):
    up, down = (fitted.log_likelihood(NEW.assign(z=NEW["z"] + step), pointwise=True) for step in (1e-5, -1e-5))
    assert_allclose(fitted.residuals(newdata=NEW), (up - down) / 2e-5, rtol=1e-5)
    assert_allclose(fitted.residuals("pit", newdata=NEW), fitted.predict(NEW, "cdf", level=None))


def test_an_ensemble_predicts_for_each_member():
    ensemble = pt.LmNN("y ~ nn(x, hidden=3)", DATA).ensemble(2, epochs=2, validation_split=0)
    found = ensemble.predict(NEW, "quantile", p=[0.1, 0.9], pooled=False)
    assert_allclose(found["member 1"], ensemble.members[1].predict(NEW, "quantile", p=[0.1, 0.9]))
    assert not np.allclose(found["member 0"], found["member 1"])
