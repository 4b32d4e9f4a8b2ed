"""`to_pyro()` in the user's own inference."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal
from scipy import stats

import pyro_trafo as pt
from tests.regression.by_hand import RESPONSES, simulated

DATA = simulated()
PRIORS = pytest.mark.parametrize("prior", [None, dist.Normal(0.0, 0.1)], ids=["flat", "prior"])


@pytest.fixture(autouse=True)
def own_store():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield


def train(model, guide, steps, loss):
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.3, "lrd": 0.03 ** (1 / steps)}), loss)
    for _ in range(steps):
        svi.step()


def normal_posterior(model, prior):
    """The mean and standard deviation that a normal likelihood and this prior give."""
    information = np.linalg.inv(model.vcov())
    covariance = np.linalg.inv(information + (0 if prior is None else 100) * np.eye(len(information)))
    return covariance @ information @ model.coef(), np.sqrt(np.diag(covariance))


@PRIORS
def test_auto_delta_finds_the_mode_from_an_untrained_model(prior):
    model = pt.LmNN("y ~ x + z", DATA)
    guide = AutoDelta(program := model.to_pyro(prior))
    train(program, guide, 120, Trace_ELBO())
    mean, deviation = normal_posterior(model.fit(), prior)
    np.testing.assert_allclose(guide.median()["shift"], mean, atol=0.2 * deviation.min())


@PRIORS
def test_auto_normal_with_vectorised_particles(prior):
    model = pt.LmNN("y ~ x + z", DATA).fit()
    guide = AutoNormal(program := model.to_pyro(prior))
    train(program, guide, 100, Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=1))
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413])["shift"].numpy()
    mean, deviation = normal_posterior(model, prior)
    np.testing.assert_allclose(middle, mean, atol=0.5 * deviation.min())
    np.testing.assert_allclose((high - low) / 2, deviation, rtol=0.25)


@PRIORS
def test_nuts(prior):
    model = pt.LmNN("y ~ x", DATA).fit()
    mcmc = MCMC(NUTS(model.to_pyro(prior), adapt_mass_matrix=False, max_tree_depth=3), 60, 20, disable_progbar=True)
    mcmc.run()
    draws, (mean, deviation) = mcmc.get_samples()["shift"], normal_posterior(model, prior)
    assert float(draws.mean()) == pytest.approx(mean[0], abs=0.7 * deviation[0])
    assert float(draws.std()) == pytest.approx(deviation[0], rel=0.4)


@pytest.mark.parametrize("kind", RESPONSES)
def test_draws_broadcast_through_every_part(kind):
    name, response = RESPONSES[kind]
    model = getattr(pt, name)(f"{response} | g ~ x | z", DATA, weights="w").fit()
    program = model.to_pyro()
    draws = Predictive(AutoNormal(program), num_samples=3, return_sites=["baseline", "shift", "scaling"])()
    with pyro.plate("draws", 3, dim=-2):
        together = poutine.trace(
            poutine.condition(program, {k: v.reshape(3, 1, -1) for k, v in draws.items()})
        ).get_trace()
    together.compute_log_prob()
    for j, value in enumerate(together.nodes["y"]["log_prob"]):
        alone = poutine.trace(poutine.condition(program, {k: v[j] for k, v in draws.items()})).get_trace()
        assert float(value.sum()) == pytest.approx(float(alone.log_prob_sum()))


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_new_responses(parallel):
    model = pt.LmNN("y ~ x", DATA).fit()
    draws = Predictive(poutine.uncondition(model.to_pyro()), num_samples=10, parallel=parallel)()["y"]
    assert draws.shape == (10, len(DATA))
    assert stats.kstest(model.distribution().cdf(draws).ravel(), "uniform").pvalue > 0.01


def test_a_prior_is_in_the_units_of_the_data():
    model = pt.ColrNN("y ~ I(1000 * x) + z", DATA).fit()
    density = poutine.trace(model.to_pyro({"I(1000 * x)": dist.Normal(0.0, 0.01)})).get_trace().log_prob_sum()
    expected = model.log_likelihood() + stats.norm(0, 0.01).logpdf(model.coef()["I(1000 * x)"])
    assert float(density) == pytest.approx(expected)
