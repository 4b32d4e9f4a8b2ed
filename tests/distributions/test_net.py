"""TransformationNet: its formula, its shapes and its names in Pyro."""

import copy
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal
from pyro.nn import PyroModule, PyroSample
from torch import nn

import pyro_trafo as pt
from pyro_trafo.distributions import net as net_module
from pyro_trafo.errors import TrafoWarning
from tests.distributions.cases import BASES, assert_close

X = torch.linspace(-1, 1, 40)[:, None]
Y = 2 * X[:, 0] + 1 + 0.5 * torch.sin(torch.arange(40.0) * 2.4)


def linear_net(**options):
    return pt.TransformationNet(pt.LinearBasis(), shifting=nn.Linear(1, 1, bias=False), latent="normal", **options)


def bayesian_net(**options):
    layer = PyroModule[nn.Linear](1, 1, bias=False)
    layer.weight = PyroSample(dist.Normal(0.0, 100.0).expand([1, 1]).to_event(2))
    return pt.TransformationNet(pt.LinearBasis(), shifting=layer, latent="normal", **options)


class Model(PyroModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self):
        law = self.net(X)
        with pyro.plate("rows", 40):
            pyro.sample("y", law, obs=Y)


def model_of(net):
    return lambda: pyro.sample("y", net(X).to_event(1), obs=Y)


def train(model, guide=lambda: None, steps=1):
    svi = SVI(model, guide, pyro.optim.Rprop({"lr": 0.1}), Trace_ELBO())
    for _ in range(steps):
        svi.step()


def flat(module):
    return nn.utils.parameters_to_vector(module.parameters()).detach().clone()


def least_squares():
    design = torch.cat([torch.ones_like(X), X], 1)
    return design @ torch.linalg.lstsq(design, Y).solution


def test_the_formula():
    basis, parts = BASES["bernstein"], [nn.Linear(1, 6), nn.Linear(1, 1), nn.Linear(1, 1)]
    interacting, shifting, scaling = (part(X) for part in parts)
    height = (basis.evaluate(Y) * basis.constrain(interacting)).sum(-1)
    expected = (scaling[:, 0] / 2).exp() * height + shifting[:, 0]
    assert_close(pt.TransformationNet(basis, *parts)(X).transform(Y), expected, atol=1e-5)


def test_svi_finds_the_least_squares_fit():
    net = linear_net()
    train(model_of(net), steps=120)
    assert_close(net(X).mean, least_squares(), atol=5e-3)
    assert_close(net(X).variance[0], (Y - least_squares()).square().mean(), rtol=2e-2)


@pytest.mark.parametrize(
    "make_second",
    [lambda first: linear_net(), copy.deepcopy, lambda first: pickle.loads(pickle.dumps(first))],
    ids=["new", "deepcopy", "pickle"],
)
@pytest.mark.parametrize("nested", [False, True])
def test_two_nets_never_share_parameters(make_second, nested):
    wrap, first = Model if nested else model_of, linear_net()
    train(wrap(first))
    second = make_second(first)
    kept, start = flat(first), flat(second)
    train(wrap(second))
    assert torch.equal(flat(first), kept)
    assert (flat(second) != start).all()


def test_a_copied_parent_has_its_own_net():
    first = Model(linear_net())
    train(first)
    second, kept = copy.deepcopy(first), flat(first)
    train(second)
    assert torch.equal(flat(first), kept)
    assert (flat(second) != kept).all()


def test_named_nets_keep_their_names_inside_parents():
    for name in "one", "two":
        train(Model(linear_net(name=name)))
    assert {"one.baseline", "two.baseline"} <= set(pyro.get_param_store())


def test_module_local_params():
    with pyro.settings.context(module_local_params=True):
        model = Model(linear_net())
        loss = Trace_ELBO()(model, AutoDelta(model))
        loss().backward()
    assert not pyro.get_param_store().keys()
    expected = torch.autograd.grad(-model.net(X).log_prob(Y).sum(), list(model.parameters()))
    for parameter, gradient in zip(model.parameters(), expected, strict=True):
        assert_close(parameter.grad, gradient, rtol=1e-5)


def test_sampled_weights():
    model = Model(bayesian_net())
    guide = AutoDelta(model, init_loc_fn=pyro.infer.autoguide.init_to_mean)
    train(model, guide, steps=120)
    fitted = poutine.replay(model, poutine.trace(guide).get_trace())
    assert_close(poutine.trace(fitted).get_trace().nodes["y"]["fn"].mean, least_squares(), atol=5e-3)


def test_two_bayesian_nets_have_their_own_sites():
    first, second = bayesian_net(), bayesian_net()

    def model():
        pyro.sample("y", first(X).to_event(1))
        pyro.sample("z", second(X).to_event(1))

    draws = Predictive(model, guide=AutoNormal(poutine.block(model, hide=["y", "z"])), num_samples=3)()
    assert draws["y"].shape == draws["z"].shape == (3, 40)
    assert len([name for name in poutine.trace(model).get_trace() if name.endswith("weight")]) == 2


def sites(net):
    return poutine.trace(net).get_trace(X).stochastic_nodes


def test_sample_sites_survive_the_way_to_another_process(monkeypatch):
    net = bayesian_net()
    monkeypatch.setattr(net_module, "_names_in_use", set())
    assert sites(pickle.loads(pickle.dumps(net))) == sites(net)


def test_a_copy_warns_that_its_sample_sites_are_new():
    net = bayesian_net()
    with pytest.warns(TrafoWarning, match="own sample sites"):
        assert sites(copy.deepcopy(net)) != sites(net)
    assert sites(copy.deepcopy(bayesian_net(name="net"))) == ["net.shifting.weight"]


@pytest.mark.parametrize(
    ("inputs", "outputs", "batch"),
    [((5, 3), (5, 1), (5,)), ((5, 3), (5,), (5,)), ((3,), (1,), ()), ((5, 3), (7, 5), (7, 5)), ((1, 3), (1,), (1,))],
)
def test_output_shapes(inputs, outputs, batch):
    net = pt.TransformationNet(pt.LinearBasis(), shifting=lambda x: torch.zeros(outputs))
    assert net(torch.zeros(inputs)).batch_shape == batch


def test_a_wrong_width_is_refused():
    with pytest.raises(pt.DataError, match="interacting must output"):
        pt.TransformationNet(pt.LinearBasis(), interacting=nn.Linear(1, 3))(X)
    with pytest.raises(pt.DataError, match="do not broadcast"):
        pt.TransformationNet(pt.LinearBasis(), shifting=nn.Linear(1, 3))(X).log_prob(Y)


@pytest.mark.parametrize("widths", [(None, 3, None), (3, 3, 3), (3, 1, 1), (1, 3, 1), (1, 1, 3), (None, 3, 1)])
@pytest.mark.parametrize("particles", [(), (2,)])
def test_several_responses_for_each_row(widths, particles):
    basis, x, y = BASES["bernstein"], torch.randn(*particles, 5, 2), torch.rand(5, 3)
    interacting, shifting, scaling = (width and nn.Linear(2, width) for width in widths)
    if interacting:
        shape = (3, 6) if widths[0] == 3 else (6,)
        interacting = nn.Sequential(nn.Linear(2, 6 * widths[0]), nn.Unflatten(-1, shape))
    theta = basis.constrain(interacting(x).reshape(*particles, 5, -1, 6) if interacting else torch.zeros(6))
    expected = pt.TransformationDistribution(basis, theta, shifting(x), (scaling(x) / 2).exp() if scaling else 1.0)
    decoded = pt.TransformationNet(basis, interacting, shifting, scaling)(x)
    assert decoded.batch_shape == (*particles, 5, 3)
    assert_close(decoded.to_event(1).log_prob(y), expected.log_prob(y).sum(-1), rtol=1e-5)


def test_rows_that_cannot_be_told_from_responses_are_refused():
    assert pt.TransformationNet(pt.LinearBasis(), shifting=nn.Linear(1, 40))(X).batch_shape == (40, 40)
    with pytest.raises(pt.DataError, match="cannot be told from"):
        pt.TransformationNet(pt.LinearBasis(), shifting=nn.Linear(1, 40), scaling=nn.Linear(1, 1))(X)


def test_the_baseline_follows_the_other_parts():
    net = pt.TransformationNet(pt.LinearBasis(), shifting=nn.Linear(1, 1, device="meta", dtype=torch.float64))
    result = net(X.to("meta", torch.float64)).log_prob(1.0)
    assert (result.is_meta, result.dtype, net.baseline.dtype) == (True, torch.float64, torch.float64)
