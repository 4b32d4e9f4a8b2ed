"""Mean and variance."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import pyro_trafo as pt
from pyro_trafo.distributions.bounds import Bounds
from tests.distributions.cases import BASES, CONTINUOUS, LATENTS, Cubic, assert_close, double, random_law, standard


def log_linear(latent, slope):
    return pt.TransformationDistribution(pt.LogLinearBasis(), double([0, slope]), latent=latent)


def assert_moments(law, expected, rtol=1e-9):
    assert_close(torch.stack([law.mean, law.variance]), expected, rtol)


def by_quadrature(law, edges):
    """From the cdf alone, so that atoms and steep densities do no harm."""
    median = law.icdf(0.5).item()
    edges = np.unique([*edges, median])

    def integrand(y, power):
        tail = np.where(y > median, law.log_survival(y).exp().numpy(), -law.cdf(y).numpy())
        return power * (y - median) ** (power - 1) * tail

    first, second = (
        integrate.tanhsinh(integrand, edges[:-1], edges[1:], args=(k,), rtol=1e-12, minlevel=5).integral.sum()
        for k in (1, 2)
    )
    return median + first, second - first**2


@pytest.mark.parametrize(
    ("latent", "family"), list(zip(LATENTS, [stats.norm, stats.logistic, stats.gumbel_l, stats.gumbel_r], strict=True))
)
def test_location_scale_families(latent, family):
    for basis, theta in (pt.LinearBasis(), [-1, 2]), (pt.BernsteinBasis(2, (0, 1)), [-1, 0, 1]):
        law = pt.TransformationDistribution(basis, double(theta), -3.0, 2.0, latent)
        assert_moments(law, family(1.25, 0.25).stats())


@pytest.mark.parametrize(
    ("latent", "slope", "family"),
    [
        ("normal", 2.0, stats.lognorm(0.5)),
        ("normal", 0.2, stats.lognorm(5.0)),
        ("min_extreme", 0.1, stats.weibull_min(0.1)),
        ("min_extreme", 20.0, stats.weibull_min(20.0)),
        ("logistic", 2.05, stats.fisk(2.05)),
        ("max_extreme", 2.5, stats.invweibull(2.5)),
    ],
)
def test_log_scale_families(latent, slope, family):
    assert_moments(log_linear(latent, slope), family.stats())


@pytest.mark.parametrize("latent", ["logistic", "max_extreme"])
def test_heavy_tails_give_infinity(latent):
    for slope in 0.01, 0.5, 1.0:
        assert_moments(log_linear(latent, slope), [math.inf, math.inf])
    for slope in 1.01, 2.0:
        mean = special.gamma(1 - 1 / slope) * (special.gamma(1 + 1 / slope) if latent == "logistic" else 1)
        assert_moments(log_linear(latent, slope), [mean, math.inf])


@pytest.mark.parametrize("name", CONTINUOUS)
def test_against_quadrature(name):
    law = random_law(name, "normal")
    edges = [law.icdf(1e-30).item(), 0.5, 4.0, np.inf]
    assert_moments(law, by_quadrature(law, edges))
    law = law.truncated(lower=0.7, upper=5.0)
    assert_moments(law, by_quadrature(law, [0.7, 4.0, 5.0]))


@pytest.mark.parametrize("first_step", [0.0, 1e-9, 1e-4, 1e-2])
def test_a_flat_lower_tail_on_a_log_scale(first_step):
    theta = double([-1 - first_step, -1, 0, 0.5, 1, 2])
    law = pt.TransformationDistribution(BASES["log_bernstein"], theta, latent="min_extreme")
    assert_moments(law, by_quadrature(law, [0, 0.5, 4, 100]), rtol=1e-8)


def test_a_custom_basis_with_a_kink():
    class Kinked(Cubic):
        def evaluate(self, y):
            return torch.stack([torch.ones_like(y), y, (y - 0.3).relu()], -1)

    shift = np.linspace(-3, 2, 100)
    law = pt.TransformationDistribution(Kinked(), double([0, 1, 2]), shift, latent="normal")
    excess = stats.norm.pdf(0.3 + shift) - (0.3 + shift) * stats.norm.sf(0.3 + shift)
    assert_close(law.mean, -shift - 2 / 3 * excess, rtol=1e-7)


@pytest.mark.parametrize(("lower", "upper"), [(-1, 2), (3, math.inf), (-math.inf, -8)])
def test_truncated_normal(lower, upper):
    assert_moments(standard("normal").truncated(lower=lower, upper=upper), stats.truncnorm(lower, upper).stats())


@pytest.mark.parametrize("shift", [-3.0, 0.0, 4.0])
def test_a_floor_collects_what_lies_below_it(shift):
    law = standard("normal", shift=shift)
    law.uncensored.bounds = Bounds(0.0, censors=False)
    above, density = stats.norm.cdf(-shift), stats.norm.pdf(shift)
    mean = density - shift * above
    assert_moments(law, [mean, (shift**2 + 1) * above - shift * density - mean**2])
    assert_close(law.cdf([-0.1, 0.0]), [0, stats.norm.cdf(shift)])
    assert law.sample((2000,)).min() >= 0
    assert_moments(law.truncated(lower=0.0), stats.truncnorm(shift, np.inf, loc=-shift).stats())


def by_summing(law, top):
    values = torch.arange(top, dtype=torch.float64)
    mass = law.log_prob(values).exp()
    mean = mass @ values
    return [mean, mass @ (values - mean) ** 2]


def test_ordinal_levels():
    law = random_law("ordinal")
    for one in law, law.truncated(lower=1, upper=4):
        assert_moments(one, by_summing(one, 6))


@pytest.mark.parametrize("top", [10, 300, 3000])
@pytest.mark.parametrize("log_first", [False, True])
@pytest.mark.parametrize("bounds", [{}, {"lower": 2, "upper": 2000}])
def test_counts(top, log_first, bounds):
    basis = pt.CountBasis(3, (0, top), log_first)
    law = pt.TransformationDistribution(basis, double([-3, -2.5, -2, 1]), latent="min_extreme").truncated(**bounds)
    assert_moments(law, by_summing(law, 20 * top), rtol=1e-7)


def test_counts_with_a_power_tail():
    # P(Y > y) = 1 / (1 + (y + 1) ** 2)
    law = pt.TransformationDistribution(pt.CountBasis(1, (0, math.e - 1)), double([0, 2]))
    assert_moments(law, [(math.pi / math.tanh(math.pi) - 1) / 2, math.inf])


def test_float32_batches_keep_their_shape_and_precision():
    slope = torch.linspace(0.5, 3, 600).reshape(2, 300)
    law = pt.TransformationDistribution(pt.LogLinearBasis(), torch.tensor([0.0, 1]), 0, slope, "min_extreme")
    mean = law.expand((3, 2, 300)).mean
    assert (mean.dtype, mean.shape) == (torch.float32, (3, 2, 300))
    assert_close(mean[0], special.gamma(1 + 1 / slope.double().numpy()), rtol=2e-7)


@pytest.mark.parametrize("name", ["bernstein", "log_bernstein", "count", "ordinal"])
def test_gradient_of_the_mean(name):
    def mean(raw, bounds):
        law = pt.TransformationDistribution(BASES[name], BASES[name].constrain(raw), latent="normal")
        return law.mean + law.truncated(lower=bounds[0], upper=bounds[1]).mean

    inputs = torch.zeros(BASES[name].size).double().requires_grad_(), double([0.7, 3.4]).requires_grad_()
    assert torch.autograd.gradcheck(mean, inputs, atol=1e-6, rtol=1e-5, fast_mode=True)
