"""First and second derivatives, against finite differences."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import pyro_trafo as pt
from tests.distributions.cases import BASES, CONTINUOUS, LATENTS, assert_close, double, standard

# Every latent meets the two polynomials; the other bases take one each.
PAIRS = [(name, latent) for name in ("bernstein", "count") for latent in LATENTS]
PAIRS += [(name, LATENTS[i % 4]) for i, name in enumerate(BASES) if name not in ("bernstein", "count")]


def law_of(name, latent, parameters):
    theta = BASES[name].constrain(parameters[2:])
    return pt.TransformationDistribution(BASES[name], theta, parameters[0], parameters[1].exp() / 3, latent)


def check(function, *inputs):
    inputs = [value.requires_grad_() for value in inputs]
    assert gradcheck(function, inputs, atol=1e-7, rtol=1e-5, fast_mode=True)
    assert gradgradcheck(function, inputs, atol=1e-7, rtol=1e-5, fast_mode=True)


def start(name):
    return 0.3 * torch.randn(BASES[name].size + 2, dtype=torch.float64)


@pytest.mark.parametrize(("name", "latent"), PAIRS)
def test_log_prob_of_every_kind(name, latent):
    lower, upper = double([1, -math.inf, 2, 1, 3, 2]), double([1, 2, math.inf, 3, 3, 2 + 1e-9])
    upper = upper if name in CONTINUOUS else upper.floor()
    entry = double([0, 0, 1, -math.inf, 1, 0])
    check(lambda x: law_of(name, latent, x).truncated(lower=entry).log_prob_interval(lower, upper), start(name))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_log_prob_in_the_response(name):
    check(lambda x, y: law_of(name, "normal", x).log_prob(y), start(name), double([0.2, 1.0, 2.5, 4.5]))


@pytest.mark.parametrize(("name", "latent"), [pair for pair in PAIRS if pair[0] in CONTINUOUS])
@pytest.mark.parametrize("truncated", [False, True])
def test_rsample(name, latent, truncated):
    def draw(parameters, entry):
        law = law_of(name, latent, parameters)
        with torch.random.fork_rng():
            torch.manual_seed(1)
            return (law.truncated(lower=entry) if truncated else law).rsample((6,)).asinh()

    check(draw, start(name), double(0.8))


@pytest.mark.parametrize("latent", LATENTS)
def test_where_branches_meet(latent):
    law = standard(latent)
    check(law.icdf, double([0.5]))
    edge = math.log(math.log(2))
    for method in law.log_prob, law.log_cdf, law.log_survival, law.hazard:
        check(method, double([0.0, edge, -edge]))


@pytest.mark.parametrize("name", ["bernstein", "log_bernstein"])
def test_slope_at_the_ends_of_the_support(name):
    law, y = law_of(name, "normal", start(name)), double([0.5, 4.0]).requires_grad_()
    assert_close(torch.autograd.grad(law.cdf(y).sum(), y)[0], law.log_prob(y).exp())


@pytest.mark.parametrize("latent", LATENTS)
def test_closed_form_derivatives_of_the_latent(latent):
    law, z = standard(latent), double([-8.0, -1, 0, 2, 8]).requires_grad_()
    (first,) = torch.autograd.grad(law.log_prob(z).sum(), z, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), z)
    assert_close(torch.stack(law.latent.log_pdf_derivatives(z)), torch.stack([first, second]), atol=1e-15)
