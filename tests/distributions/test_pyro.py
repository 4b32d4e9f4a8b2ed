"""The distribution under Pyro's effects and inference."""

import copy
import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, JitTrace_ELBO, Predictive, Trace_ELBO, TraceEnum_ELBO, config_enumerate
from pyro.infer.autoguide import AutoDelta, AutoNormal
from scipy import stats

import pyro_trafo as pt
from tests.distributions.cases import BASES, CONTINUOUS, assert_close, double, random_law, standard

pytestmark = pytest.mark.usefixtures("float64")
every_basis = pytest.mark.parametrize("name", BASES)

TIME = double([0.2, 0.5, 0.9, 1.4, 2.0, 0.3, 0.7, 1.1] * 3)
RIGHT = torch.arange(24) % 3 == 0
ENTRY = TIME / 4
# Exponential times with a Gamma(2, 1) prior on the rate have a gamma posterior.
POSTERIOR = stats.gamma(2 + (~RIGHT).sum().item(), scale=1 / (1 + (TIME - ENTRY).sum().item()))


def survival_model(time=TIME):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("rows", 24) as rows:
        law = pt.TransformationDistribution(pt.LogLinearBasis(), double([0, 1]), rate.log(), 1, "min_extreme")
        law = law.truncated(lower=ENTRY[rows]).censored(right=RIGHT[rows])
        pyro.sample("time", law, obs=None if time is None else time[rows])


def train(model, guide, steps, rate=0.1, loss=None):
    optimizer = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.03 ** (1 / steps), "betas": (0.7, 0.99)})
    svi = SVI(model, guide, optimizer, loss or Trace_ELBO())
    for _ in range(steps):
        svi.step()


def particles(count):
    return Trace_ELBO(num_particles=count, vectorize_particles=True, max_plate_nesting=1)


@every_basis
def test_shapes_under_expand_to_event_and_mask(name):
    base, right, y = random_law(name, shape=(3,)), torch.tensor([[True], [False]]), double([1, 2, 3])
    expected = torch.stack([base.log_survival(y), base.log_prob(y)]) - base.log_survival(0.0)
    law = base.truncated(lower=0.0).censored(right=right)
    wide = law.expand((4, 2, 3))
    assert isinstance(wide, pt.TransformationDistribution)
    assert (base.batch_shape, law.batch_shape, wide.event_shape) == ((3,), (2, 3), ())
    assert wide.theta.shape == (4, 2, 3, base.basis.size)
    draws = wide.sample((5,))
    assert draws.shape == (5, 4, 2, 3)
    assert not torch.equal(draws[:, 0], draws[:, 1])
    assert wide.support.check(draws).all()
    assert wide.has_rsample == (name in CONTINUOUS)
    assert_close(wide.log_prob(y), expected.expand(4, 2, 3))
    assert_close(law.to_event(1).expand((4, 2)).log_prob(y), expected.sum(-1).expand(4, 2))
    assert_close(law.mask(y < 3).expand((4, 2, 3)).log_prob(y), (expected * (y < 3)).expand(4, 2, 3))


def test_nested_and_subsampled_plates():
    y, right = torch.rand(4, 6) + 0.5, torch.rand(4, 6) < 0.5
    base = random_law("log_bernstein")

    def model():
        with pyro.plate("inner", 6, subsample_size=3, dim=-1), pyro.plate("outer", 4, subsample_size=2, dim=-2):
            law = base.censored(right=pyro.subsample(right, event_dim=0))
            pyro.sample("y", law, obs=pyro.subsample(y, event_dim=0))
            assert pyro.sample("new", base.mask(False)).shape == (2, 3)

    trace = poutine.trace(model).get_trace()
    full = torch.where(right, base.log_survival(y), base.log_prob(y))
    chosen = full[trace.nodes["outer"]["value"]][:, trace.nodes["inner"]["value"]]
    assert_close(trace.log_prob_sum(), 4 * chosen.sum())


def test_auto_delta_finds_the_mode():
    guide = AutoDelta(survival_model)
    train(survival_model, guide, 80)
    assert_close(guide()["rate"], POSTERIOR.mean() - POSTERIOR.var() / POSTERIOR.mean(), rtol=1e-3)


def test_auto_normal_with_vectorised_particles():
    guide = AutoNormal(survival_model)
    train(survival_model, guide, 100, loss=particles(200))
    assert_close(guide.quantiles([0.16, 0.5, 0.84])["rate"], POSTERIOR.ppf([0.16, 0.5, 0.84]), rtol=0.04)


def test_nuts():
    mcmc = MCMC(NUTS(survival_model, max_tree_depth=3), num_samples=150, warmup_steps=40, disable_progbar=True)
    mcmc.run()
    draws = mcmc.get_samples()["rate"]
    assert_close(draws.mean(), POSTERIOR.mean(), rtol=0.1)
    assert_close(draws.std(), POSTERIOR.std(), rtol=0.3)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_are_uncensored(parallel):
    draws = Predictive(survival_model, {"rate": torch.full((40,), 2.0)}, parallel=parallel)(None)["time"]
    assert draws.shape == (40, 24)
    assert stats.kstest((draws - ENTRY).flatten(), stats.expon(scale=0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("bounds", [{}, {"lower": 0, "upper": 4}])
def test_parallel_enumeration_sums_out_the_level(bounds):
    prior = random_law("ordinal", shape=(3,)).truncated(**bounds)
    means, y, right = torch.randn(6), torch.randn(3), torch.tensor([True, False, True])

    @config_enumerate
    def model():
        with pyro.plate("rows", 3):
            level = pyro.sample("level", prior)
            pyro.sample("y", standard("normal", shift=-means[level]).censored(right=right), obs=y)

    normal = dist.Normal(means[:, None], 1.0)
    likelihood = torch.where(right, 1 - normal.cdf(y), normal.log_prob(y).exp())
    mass = prior.cdf(torch.arange(-1, 6)[:, None]).diff(dim=0)
    loss = TraceEnum_ELBO(max_plate_nesting=1).loss(model, lambda: None)
    assert_close(-loss, (mass * likelihood).sum(0).log().sum())
    assert poutine.trace(model).get_trace().nodes["level"]["value"].dtype == torch.long


@pytest.mark.parametrize(("bounds", "mode"), [({}, 1.5), ({"lower": 2.0}, 2), ({"lower": -1, "upper": 1}, 1)])
def test_a_latent_site_stays_within_its_truncation(bounds, mode):
    def model():
        z = pyro.sample("z", standard("normal").truncated(**bounds))
        pyro.sample("y", dist.Normal(z, 1.0), obs=double(3.0))

    guide = AutoDelta(model)
    train(model, guide, 50, rate=2.0)
    assert_close(guide()["z"], mode, rtol=0.01)
    assert bounds.get("lower", -math.inf) <= guide()["z"] <= bounds.get("upper", math.inf)


def test_nuts_on_a_truncated_latent_site():
    def model():
        pyro.sample("z", standard("normal").truncated(lower=double([1, -math.inf]), upper=2.0).to_event(1))

    mcmc = MCMC(NUTS(model, max_tree_depth=2), num_samples=120, warmup_steps=30, disable_progbar=True)
    mcmc.run()
    assert_close(mcmc.get_samples()["z"].mean(0), stats.truncnorm([1, -math.inf], 2).mean(), atol=0.35)
    assert mcmc.get_samples()["z"][:, 0].min() > 1


def test_as_a_guide_it_learns_a_skewed_distribution():
    basis, target = pt.BernsteinBasis(5, (0.1, 10), log_first=True), stats.gamma(2)

    def law():
        theta = pyro.param("theta", basis.constrain(torch.zeros(6)), constraint=basis.constraint)
        return pt.TransformationDistribution(basis, theta, latent="normal")

    train(lambda: pyro.sample("z", dist.Gamma(2.0, 1.0)), lambda: pyro.sample("z", law()), 100, 0.3, particles(300))
    assert_close(law().icdf([0.1, 0.5, 0.9]), target.ppf([0.1, 0.5, 0.9]), rtol=0.08)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", ["log_bernstein", "cubic"])
def test_a_jit_trace_holds_for_other_values(name):
    def outputs(raw, lower, upper, p):
        law = pt.TransformationDistribution(BASES[name], BASES[name].constrain(raw), validate_args=False)
        return torch.cat([law.log_prob_interval(lower, upper), law.icdf(p)])

    size = BASES[name].size
    traced = torch.jit.trace(outputs, (torch.zeros(size), *torch.ones(2, 3), torch.full((3,), 0.5)), check_trace=False)
    other = 3 * torch.randn(size), double([1, 2, 3]), double([2, 2, math.inf]), double([0.01, 0.4, 0.9])
    assert_close(traced(*other), outputs(*other))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_jit_elbo():
    guide = AutoDelta(survival_model)
    expected = Trace_ELBO().loss(survival_model, guide)
    assert_close(JitTrace_ELBO(ignore_jit_warnings=True).loss(survival_model, guide), expected)


@every_basis
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda law: pickle.loads(pickle.dumps(law))])
def test_copies(name, clone):
    law = random_law(name, "min_extreme", (2,)).truncated(lower=0.0).censored(right=[True, False])
    assert torch.equal(clone(law).log_prob(2.0), law.log_prob(2.0))


def outputs_of(law):
    y = law.theta.new_ones(2)
    results = [law.log_prob(y), law.cdf(y), law.hazard(y), law.transform(y), law.icdf(y / 3), law.mean]
    return [*results, law.rsample()] if law.has_rsample else results


@every_basis
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_dtype_follows_the_parameters(name, dtype):
    torch.set_default_dtype(torch.float32 if dtype == torch.float64 else torch.float64)
    law = random_law(name, "normal", (2,), dtype).truncated(lower=0.0, upper=4.0).censored(right=[1, 0])
    assert {result.dtype for result in outputs_of(law)} == {dtype}


@pytest.mark.parametrize("name", ["log_bernstein", "linear", "cubic", "ordinal"])
def test_the_device_follows_the_parameters(name):
    theta = BASES[name].constrain(torch.zeros(2, BASES[name].size, device="meta"))
    law = pt.TransformationDistribution(BASES[name], theta, latent="normal").censored(right=[1, 0])
    law = law.truncated(lower=0.0) if name == "linear" else law
    assert all(result.is_meta for result in [*outputs_of(law), law.sample(), law.support.check(law.sample())])


@every_basis
def test_nothing_lands_on_the_default_device(name):
    law = random_law(name, "normal", (2,))
    expected = outputs_of(law.truncated(lower=0.0).censored(right=[1, 0]))
    with torch.device("meta"):
        results = outputs_of(law.truncated(lower=0.0).censored(right=[1, 0]))
    assert_close(torch.stack(results[:6]), torch.stack(expected[:6]))
