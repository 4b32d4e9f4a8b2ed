"""What holds for every basis, latent distribution and parameter."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import pyro_trafo as pt
from tests.distributions.cases import BASES, CONTINUOUS, DISCRETE, LATENTS, assert_close, double, random_law

TIED = {
    "first": [-1, -1, 0, 0.5, 1, 2],
    "last": [-2, -1, 0, 0.5, 1, 1],
    "middle": [-2, 0, 0, 0, 0, 2],
    "step": [-1, -1, -1, 1, 1, 1],
    "all": [0.3] * 6,
}
P = double([1e-12, 1e-6, 0.01, 0.2, 0.5, 0.7, 0.99, 1 - 1e-9])
every_latent = pytest.mark.parametrize("latent", LATENTS)


def total_probability(law):
    """Gauss-Legendre on a fixed grid that has the support's ends and the basis's joints among its edges."""
    warp = np.log if law.basis.has_positive_domain else np.asarray
    start, end, reach = warp(0.5), warp(4.0), np.geomspace(1e-3, 400, 80)
    edges = np.concatenate([start - reach[::-1], np.linspace(start, end, 40), end + reach])
    edges = np.sort([*edges, *warp(law.basis.quadrature_breaks)])
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    y, step = edges[:-1, None] + half * (1 + nodes), half * weights
    if law.basis.has_positive_domain:
        y, step = np.exp(y), step * np.exp(y)
    return (law.log_prob(y).exp().numpy() * step).sum()


@every_latent
@pytest.mark.parametrize("name", CONTINUOUS)
def test_density_integrates_to_one(name, latent):
    for _ in range(3):
        law = random_law(name, latent)
        assert_close(total_probability(law), 1)
        assert_close(total_probability(law.truncated(lower=0.5)), 1)


@every_latent
@pytest.mark.parametrize("name", ["bernstein", "log_bernstein"])
@pytest.mark.parametrize("ties", TIED)
def test_tied_coefficients_still_give_a_distribution(name, latent, ties):
    law = pt.TransformationDistribution(BASES[name], double(TIED[ties]), latent=latent)
    assert_close(total_probability(law), 1)
    p = torch.cat([P, law.cdf([0.5, 0.5001, 2.25, 3.9999, 4.0])])
    assert_close(law.cdf(law.icdf(p)), p)


@every_latent
@pytest.mark.parametrize("name", DISCRETE)
def test_masses_sum_to_one(name, latent):
    size, values = BASES[name].size, torch.arange(6 if name == "ordinal" else 3000)
    for theta in BASES[name].constrain(torch.zeros(size).double()), double(TIED["step"][:size]):
        law = pt.TransformationDistribution(BASES[name], theta, 0.5, 2.0, latent)
        for one in law, law.truncated(lower=0), law.truncated(lower=1.5, upper=4):
            mass = one.log_prob(values).exp()
            assert_close(mass.cumsum(0), one.cdf(values))
            assert_close(mass.sum() + one.log_survival(values[-1]).exp(), 1)
            assert_close(one.cdf(5 if name == "ordinal" else 1e100), 1)


@every_latent
@pytest.mark.parametrize("name", CONTINUOUS)
def test_icdf_inverts_cdf(name, latent):
    law, p = random_law(name, latent, (20,)), P[:, None].expand(-1, 20)
    assert_close(law.cdf(law.icdf(p)), p)
    law = law.truncated(lower=0.7, upper=1.5)
    assert_close(law.cdf(law.icdf(p)), p, atol=1e-12)


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-11), (torch.float32, 2e-4)])
@pytest.mark.parametrize("order", [1, 2, 10, 100])
def test_icdf_of_wild_polynomials(order, dtype, atol):
    basis = pt.BernsteinBasis(order, (-1, 1))
    law = pt.TransformationDistribution(basis, basis.constrain(6 * torch.randn(500, order + 1, dtype=dtype)))
    p = torch.rand(500, dtype=dtype)
    assert_close(law.cdf(law.icdf(p)), p, rtol=0, atol=atol)


@every_latent
@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_icdf_is_the_lowest_value_that_reaches_p(name, latent):
    law, values = random_law(name, latent, (30,)), double([[1], [2]]).expand(-1, 30)
    for one in law, law.truncated(lower=0, upper=4):
        p = one.cdf(values)
        # Where the cdf rounds to 0 or 1, it no longer tells the values apart.
        clear = (p > 0) & (p < 1 - 1e-9)
        assert torch.equal(one.icdf(p)[clear], values[clear])
        assert torch.equal(one.icdf(p.nextafter(2 * p).clamp(max=1))[clear], values[clear] + 1)


def test_icdf_skips_levels_without_probability():
    law = pt.TransformationDistribution(BASES["ordinal"], double([-1, 0.3, 0.3, 0.3, 2]), torch.randn(200))
    assert (law.icdf(law.cdf(1)) == 1).all()
    assert set(law.sample((20,)).unique().tolist()) == {0, 1, 4, 5}


@every_latent
@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_draws_fit(name, latent):
    law = random_law(name, latent, (2000,))
    for one in law, law.truncated(lower=1.0, upper=3.0).censored(right=True):
        assert stats.kstest(one.cdf(one.sample()), "uniform").pvalue > 1e-3


@every_latent
@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_draws_fit(name, latent):
    law = random_law(name, latent)
    for one, cuts in (law, [0, 1, 2]), (law.truncated(lower=0, upper=3), [1, 2]):
        observed = np.bincount(np.searchsorted(cuts, one.sample((5000,)).numpy()), minlength=len(cuts) + 1)
        expected = 5000 * np.diff(one.cdf(cuts).numpy(), prepend=0, append=1)
        assert stats.chisquare(observed, expected).pvalue > 1e-3


METHODS = {
    "log_prob": lambda law: law.log_prob(2.0),
    "censored": lambda law: law.censored(right=True).log_prob(2.0),
    "certain": lambda law: law.log_prob_interval(-math.inf, math.inf),
    "impossible": lambda law: law.cdf(-math.inf),
    "cdf": lambda law: law.cdf(2.0),
    "hazard": lambda law: law.hazard(2.0),
    "hazard outside": lambda law: law.hazard(-1.0),
    "transform": lambda law: law.transform(1.0),
    "icdf": lambda law: law.icdf([[0.0], [0.3], [1.0]]).T,
    "mean": lambda law: law.mean,
}


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("bounds", [{}, {"lower": 0.5}])
def test_rows_with_nan_parameters_give_nan_and_spare_the_others(name, bounds):
    whole = random_law(name, "normal", (4,))
    theta, shift = whole.theta.clone(), whole.shift.clone()
    theta[1], theta[2, -2], shift[3] = math.nan, math.nan, math.nan
    broken, alone = (
        pt.TransformationDistribution(
            whole.basis, theta[rows], shift[rows], latent="normal", validate_args=False
        ).truncated(**bounds)
        for rows in (slice(None), slice(1))
    )
    assert broken.sample().isnan().tolist() == broken.variance.isnan().tolist() == [False, True, True, True]
    for label, method in METHODS.items():
        result = method(broken)
        assert result[1:].isnan().all(), label
        assert_close(result[:1], method(alone), rtol=1e-12)


@pytest.mark.parametrize("name", BASES)
def test_an_empty_batch(name):
    law = random_law(name, shape=(0,))
    assert all(len(method(law)) == 0 for method in METHODS.values())
