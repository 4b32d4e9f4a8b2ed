"""What torch and Pyro ask of a distribution beyond `log_prob` and `sample`."""

import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.forecast import Forecaster, ForecastingModel
from scipy import integrate, optimize, special, stats
from torch.distributions import kl_divergence

import pyro_trafo as pt
from tests.distributions.cases import BASES, CONTINUOUS, Cubic, assert_close, double, random_law, standard

pytestmark = pytest.mark.usefixtures("float64")


def test_infer_shapes():
    d = pt.TransformationDistribution(pt.LinearBasis(), torch.ones(4, 1, 2), torch.ones(3), torch.ones(5, 1, 1))
    shapes = {"basis": (), "theta": (4, 1, 2), "shift": (3,), "scale": (5, 1, 1), "latent": ()}
    assert type(d).infer_shapes(**shapes) == (d.batch_shape, d.event_shape) == ((5, 4, 3), ())
    assert type(d).infer_shapes(theta=torch.Size([2])) == ((), ())


def in_logs(slope, latent):
    return pt.TransformationDistribution(pt.LogLinearBasis(), double([0, 1]), 0.0, double(slope), latent)


def test_entropy_and_mode_of_classical_families():
    k = np.array([0.1, 0.7, 1.5, 8.0])
    assert_close(in_logs(k, "min_extreme").entropy(), stats.weibull_min(k).entropy())
    assert_close(in_logs(k, "min_extreme").mode, ((k - 1).clip(0) / k) ** (1 / k), rtol=1e-7)
    assert_close(in_logs(k, "normal").entropy(), stats.lognorm(1 / k).entropy())
    assert_close(in_logs(k, "normal").mode, np.exp(-1 / k**2), rtol=1e-5)
    # The far quantiles of the first overflow, and neither of the first two has a mean.
    assert_close(in_logs(k, "logistic").entropy(), 2 - np.log(k))
    assert in_logs(0.001, "logistic").entropy().isnan()
    assert_close(standard(dist.Cauchy(1.0, 2.0)).entropy(), stats.cauchy(scale=2).entropy(), rtol=1e-7)
    assert_close(standard(dist.Laplace(1.0, 2.0)).mode, 1, rtol=1e-7)
    assert standard("max_extreme", shift=double([1, -1])).truncated(lower=0.0).mode.tolist() == [0, 1]


@pytest.mark.parametrize("name", ["log_bernstein", "spline", "cubic"])
def test_entropy_and_mode_of_flexible_distributions(name):
    d, grid = random_law(name, "normal").truncated(lower=0.6, upper=3.5), torch.linspace(0.6, 3.5, 2001)
    log_density = d.log_prob(grid)
    assert_close(d.entropy(), -integrate.simpson(log_density.exp() * log_density, x=grid), rtol=1e-6)
    best = float(grid[log_density.argmax()])
    found = optimize.minimize_scalar(lambda y: -float(d.log_prob(y)), bounds=(max(best - 0.01, 0.6), best + 0.01))
    assert_close(d.mode, found.x, atol=1e-4)


def test_the_mode_is_the_higher_of_two_peaks():
    theta = double([[-6, 0, 0, 0, 0, 0, 0, 5], [-5, 0, 0, 0, 0, 0, 0, 6]])
    d, grid = pt.TransformationDistribution(pt.BernsteinBasis(7, (0, 1)), theta), torch.linspace(-1, 2, 3001)
    assert_close(d.mode, grid[d.log_prob(grid[:, None]).argmax(0)], atol=1e-3)


def test_a_searched_mode_refuses_derivatives():
    shift = double(0.5).requires_grad_()
    assert torch.autograd.grad(standard("normal", shift=shift).mode, shift)[0] == -1
    with pytest.raises(NotImplementedError, match="no derivatives"):
        pt.TransformationDistribution(pt.LogLinearBasis(), double([0, 2]), shift).mode.backward()


@pytest.mark.parametrize(
    ("d", "top"),
    [
        (lambda: random_law("ordinal", shape=(3,)).truncated(lower=0), 6),
        (lambda: random_law("plain_count", "normal", (3,)), 400),
        (lambda: pt.TransformationDistribution(pt.CountBasis(1, (0, 9000), False), double([[-6, 6]])), 40_000),
    ],
    ids=["ordinal", "few_counts", "many_counts"],
)
def test_entropy_and_mode_of_discrete_responses(d, top):
    d = d()
    mass = d.log_prob(torch.arange(top)[:, None]).exp()
    assert_close(d.entropy(), special.entr(mass.numpy()).sum(0), rtol=1e-6)
    assert_close(d.log_prob(d.mode).exp(), mass.amax(0))


def test_entropy_and_mode_with_a_mass_on_a_bound():
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    d = pt.LmNN("y ~ x", {"x": x, "y": (x + noise).clip(0)}, bounds=(0, None)).fit().distribution({"x": [-0.1, 2.5]})
    spread, centre = 1 / d.theta[:, 1].numpy(), (-(d.theta[:, 0] + d.shift) / d.theta[:, 1]).numpy()
    on_bound, above = stats.norm.cdf(0, centre, spread), stats.truncnorm(-centre / spread, 30, centre, spread)
    assert_close(d.entropy(), special.entr(on_bound) + special.entr(1 - on_bound) + (1 - on_bound) * above.entropy())
    assert_close(d.mode, centre.clip(0), rtol=1e-7)


def test_probs_are_those_of_pyros_ordered_logistic():
    cutpoints, predictor = double([-1, 0.5, 2]), torch.randn(2, 3)
    d = pt.TransformationDistribution(pt.OrdinalBasis(4), cutpoints, -predictor)
    assert_close(d.probs, dist.OrderedLogistic(predictor, cutpoints).probs)
    assert_close(d.censored(right=True).expand((5, 2, 3)).probs, d.probs.expand(5, 2, 3, 4))
    assert not hasattr(standard("normal"), "probs")


def test_kl_divergence_of_ordinal_levels():
    shift = torch.randn(2, 1, requires_grad=True)
    p, q = pt.TransformationDistribution(BASES["ordinal"], torch.arange(5.0), shift), random_law("ordinal", shape=(3,))
    expected = special.rel_entr(p.probs.detach().numpy(), q.probs.numpy()).sum(-1)
    for pair in (p, q), (dist.Categorical(p.probs), q), (p, dist.Categorical(q.probs)):
        assert_close(kl_divergence(*pair), expected)
    narrow = kl_divergence(p.truncated(upper=3), p)
    assert_close(narrow, -p.log_cdf(3))
    assert_close(*(torch.autograd.grad(one.sum(), shift)[0] for one in (narrow, -p.log_cdf(3))))
    assert kl_divergence(p, p.truncated(upper=3)).isposinf().all()
    with pytest.raises(pt.DataError, match="equally many"):
        kl_divergence(p, dist.Categorical(torch.ones(3)))
    for other in standard("normal"), p.censored(right=True):
        with pytest.raises(NotImplementedError):
            kl_divergence(other, other)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_as_transform_rebuilds_the_distribution(name):
    d, y = random_law(name, "normal", (3,)), double([[0.1], [2.0], [7.0]])
    h = d.as_transform()
    rebuilt = dist.TransformedDistribution(dist.Normal(0.0, 1.0), [h.inv])
    assert rebuilt.batch_shape == (3,) and rebuilt.support.check(rebuilt.sample((5,))).all()
    assert_close(h(y), d.transform(y))
    assert_close(h.inv(h(y)), y.expand(3, 3))
    assert_close(rebuilt.log_prob(y), d.log_prob(y))
    assert_close(rebuilt.icdf(double(0.3)), d.icdf(0.3))


def test_a_discrete_response_has_no_transform():
    with pytest.raises(NotImplementedError, match="no inverse"):
        random_law("count").as_transform()


@pytest.mark.parametrize("shared_theta", [True, False])
def test_pyros_forecaster(shared_theta):
    time = torch.arange(12.0)[:, None]

    class Trend(ForecastingModel):
        def model(self, zero_data, covariates):
            level = pyro.sample("level", dist.Normal(0.0, 1e-9))
            theta = double([0, 1]).expand(2 if shared_theta else (*covariates.shape, 2))
            noise = pt.TransformationDistribution(pt.LinearBasis(), theta, level[..., None] - covariates, 1, "normal")
            self.predict(noise.truncated(lower=covariates), zero_data)

    draws = Forecaster(Trend(), time[:9] + 1, time[:9], num_steps=2, log_every=0)(time[:9] + 1, time, num_samples=300)
    assert draws.shape == (300, 3, 1)
    assert stats.kstest((draws - time[9:]).flatten(), stats.halfnorm.cdf).pvalue > 1e-3


class Crowded(Cubic):
    """A user's basis with attributes under names that the package uses as well."""

    theta_requirement = 3

    def __init__(self):
        self.has_discrete_domain, self.smooth_curve, self.tangents_outside, self.rank = "yes", None, True, 2

    def curve_value(self, power):
        return power + self.rank

    def is_valid_theta(self):
        raise AssertionError

    def evaluate(self, y):
        return torch.stack([torch.ones_like(y), y, y ** self.curve_value(1)], -1)


class CrowdedPolynomial(pt.BernsteinBasis):
    def __init__(self):
        super().__init__(5, (0.5, 4.0))
        self.quadrature_breaks = self.infinite_sides = "mine"


@pytest.mark.parametrize(("own", "plain"), [(Crowded(), Cubic()), (CrowdedPolynomial(), BASES["bernstein"])])
def test_a_users_attributes_do_not_collide_with_the_packages_hooks(own, plain):
    def results(basis):
        theta = basis.constrain(torch.linspace(-1, 1, basis.size))
        d = pickle.loads(pickle.dumps(pt.TransformationDistribution(basis, theta).truncated(lower=0.0)))
        assert type(d.basis) is type(basis) and basis.constraint.check(theta)
        y = d.icdf(0.3)
        direct = basis.inverse(theta, y), basis.prior().log_prob(theta)
        return torch.stack([y, d.log_prob(y), d.mean, *direct, d.cdf(math.inf)])

    assert_close(results(own), results(plain))


def test_a_formula_model_takes_such_a_basis(tmp_path):
    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    data = {"x": x, "y": np.arcsinh(x + noise)}
    own, plain = (pt.BoxCoxNN("y ~ x", data, basis=basis).fit() for basis in (Crowded(), Cubic()))
    own.save(tmp_path / "model")
    assert_close(pt.load(tmp_path / "model", basis=Crowded()).predict(data), plain.predict(data))
