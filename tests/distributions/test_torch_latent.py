"""Torch distributions as the latent distribution."""

import math

import pytest
import torch
from torch import distributions as dist

import pyro_trafo as pt
from tests.distributions import reference
from tests.distributions.cases import assert_close, double, random_law, standard
from tests.distributions.reference import mp

ZERO, ONE = double(0.0), double(1.0)
LAWS = {
    "normal": (dist.Normal(ZERO, ONE), lambda z: reference.log_cdf("normal", z)),
    "gumbel": (dist.Gumbel(ZERO, ONE), lambda z: reference.log_cdf("max_extreme", z)),
    "laplace": (dist.Laplace(ZERO, ONE), lambda z: z - mp.log(2) if z < 0 else mp.log1p(-mp.exp(-z) / 2)),
    "cauchy": (dist.Cauchy(ZERO, ONE), lambda z: mp.log(mp.atan2(1, -z) / mp.pi)),
}
H = [-40, -20, -7, -3.2, -1, 0, 1, 3.2, 7, 20, 40]


@pytest.mark.parametrize("name", LAWS)
def test_tails(name):
    latent, log_cdf = LAWS[name]
    law = standard(latent)
    assert_close(law.log_cdf(H), [log_cdf(z) for z in H], atol=1e-300)
    assert_close(law.log_survival(H[4:]), [mp.log(-mp.expm1(log_cdf(z))) for z in H[4:]])
    p = [1e-100, 1e-12, 1e-5, 0.3, 0.5, 1 - 1e-5, 1 - 1e-12]
    assert_close([float(log_cdf(z)) for z in law.icdf(p).tolist()], [mp.log(one) for one in p])


@pytest.mark.parametrize(("name", "twin"), [("normal", "normal"), ("gumbel", "max_extreme")])
def test_equals_the_built_in_distribution(name, twin):
    built_in = random_law("log_bernstein", twin)
    own = pt.TransformationDistribution(built_in.basis, built_in.theta, built_in.shift, built_in.scale, LAWS[name][0])
    y = double([0.05, 1.0, 3.0, 30.0])
    for method in (
        lambda law: law.truncated(lower=0.01).censored(right=[0, 1, 0, 1]).log_prob(y),
        lambda law: law.log_prob_interval(y, y + 1e-10),
        lambda law: law.hazard(y),
        lambda law: law.truncated(lower=y).icdf(0.3),
        lambda law: law.truncated(upper=50.0).mean,
    ):
        assert_close(method(own), method(built_in))


@pytest.mark.parametrize("name", LAWS)
def test_gradients(name):
    law, z = standard(LAWS[name][0]), double(H[2:]).requires_grad_()
    (slope,) = torch.autograd.grad(law.log_cdf(z).sum(), z)
    assert_close(slope, (law.log_prob(z) - law.log_cdf(z)).exp(), atol=1e-300)
    p = double([1e-12, 0.1, 0.5, 0.999999]).requires_grad_()
    assert_close(torch.autograd.grad(law.icdf(p).sum(), p)[0], (-law.log_prob(law.icdf(p))).exp())
    assert torch.autograd.gradgradcheck(law.log_cdf, double([-5.0, 0.4, 5.0]).requires_grad_())


def test_a_latent_with_a_trainable_parameter():
    def outputs(scale):
        law = standard(dist.Laplace(ZERO, scale))
        return torch.cat([law.log_cdf([-20.0, 0.5]), law.icdf([1e-9, 0.3])])

    assert torch.autograd.gradcheck(outputs, double(1.3).requires_grad_())


@pytest.mark.parametrize("name", LAWS)
def test_float32(name):
    latent, log_cdf = LAWS[name]
    law, z = standard(type(latent)(0.0, 1.0), torch.float32), torch.tensor(H, requires_grad=True)
    assert_close(law.log_cdf(z), [log_cdf(one) for one in z.tolist()], rtol=2e-4, atol=1e-37)
    assert torch.autograd.grad((law.log_cdf(z) + law.log_survival(z)).sum(), z)[0].isfinite().all()


def test_moments():
    law = standard(LAWS["laplace"][0], shift=-3.0)
    assert_close(torch.stack([law.mean, law.variance]), [3, 2])
    lognormal = pt.TransformationDistribution(pt.LogLinearBasis(), double([0, 1 / 3]), latent=LAWS["normal"][0])
    assert_close(lognormal.variance, math.expm1(9) * math.exp(9))
    cauchy = standard(LAWS["cauchy"][0])
    assert cauchy.mean.isnan()
    assert cauchy.variance == cauchy.truncated(lower=0.0).mean == math.inf


def test_inference_mode_and_nan_rows():
    law = standard(LAWS["normal"][0], shift=double([0.0, math.nan]), validate_args=False)
    with torch.inference_mode():
        result, quantile = law.log_cdf(-20.0), law.icdf(1e-30)
    assert_close(result[0], reference.log_cdf("normal", -20))
    assert result[1].isnan()
    assert quantile.isnan().tolist() == [False, True]


class Backwards(dist.Normal):
    def icdf(self, value):
        return -super().icdf(value)


@pytest.mark.parametrize(
    ("latent", "message"),
    [
        (dist.Exponential(1.0), "whole real line"),
        (dist.StudentT(3.0), "both cdf and icdf"),
        (dist.Normal(torch.zeros(2), 1.0), "one scalar distribution"),
        (Backwards(0.0, 1.0), "not the inverse"),
    ],
)
def test_unfit_distributions_are_refused(latent, message):
    with pytest.raises(pt.FormulaError, match=message):
        standard(latent)
