"""The fast path's value, gradient and information, against autograd of the distribution's `log_prob`."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_trafo as pt
from pyro_trafo.design.layout import as_observed
from pyro_trafo.inference.hessian import derivatives
from pyro_trafo.inference.hessian.derivatives import Likelihood
from pyro_trafo.models.interface import fit_of
from tests.terms.simulated import responses

LATENTS = ["normal", "logistic", "min_extreme", "max_extreme"]
EVERYTHING = "| z ~ w + offset(v) + fac(h) + s(g, x, bs='re') | x + fac(g) + s(k, w, bs='re')"
RESPONSES = {
    "exact": "y",
    "right": "Surv(time, event)",
    "left": "Surv(time, event, type='left')",
    "late entry": "Surv(entry, time, event)",
    "every kind": "Interval(lower, upper)",
    "count": "count",
    "ordinal": "grade",
}


def frame():
    data, kind = responses(120), np.arange(120) % 4
    return data.assign(
        k=np.tile(list("stuvw"), 24),
        entry=np.where(kind == 0, 0.0, data.time * data.v),
        lower=np.where(kind == 1, -np.inf, data.y),
        upper=np.select([kind == 2, kind == 3], [np.inf, data.y + data.v], data.y),
    )


def dense(arrow):
    return torch.cat([torch.cat([arrow.head, arrow.cross.T], 1), torch.cat([arrow.cross, torch.diag(arrow.tail)], 1)])


def assert_agrees(model):
    layout, sample = fit_of(model).spec.layout, fit_of(model).observations
    # Away from the optimum and from zero, no term of the chain rule vanishes.
    generator = torch.Generator().manual_seed(0)
    vector = fit_of(model).current_estimate().vector
    vector = vector + 0.2 * torch.rand(len(vector), dtype=torch.float64, generator=generator)

    def loss(vector):
        law = as_observed(layout.distribution(layout.predictors(vector, sample.design)), sample.outcome)
        rows = law.log_prob(sample.outcome.lower)
        return -(rows.sum() if sample.outcome.weights is None else rows @ sample.outcome.weights)

    likelihood = Likelihood(layout, sample)
    value, gradient, information = likelihood.expand(vector)
    assert value == likelihood.value(vector) == pytest.approx(float(loss(vector)), rel=1e-11)
    torch.testing.assert_close(gradient, torch.autograd.functional.jacobian(loss, vector), rtol=1e-8, atol=1e-8)
    directions = torch.randn(2, len(vector), dtype=torch.float64, generator=generator)
    for direction in directions:
        expected = torch.autograd.functional.vhp(loss, vector, direction)[1]
        torch.testing.assert_close(dense(information) @ direction, expected, rtol=1e-7, atol=1e-7)


def model_of(formula, **options):
    return pt.TransformationModel(formula, frame(), **({} if "grade" in formula else {"order": 3}), **options)


@pytest.mark.parametrize("latent", LATENTS)
@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.filterwarnings("ignore:The weights are not whole")
@pytest.mark.filterwarnings("ignore:This polynomial fits")
def test_all_parts_together(response, latent):
    assert_agrees(model_of(f"{RESPONSES[response]} {EVERYTHING}", latent=latent, weights="x"))


@pytest.mark.parametrize("terms", ["~ 1", "~ w + g", "| g ~ 1", "~ 1 | w", "~ fac(g) | fac(h)", "~ fac(h) | fac(h)"])
@pytest.mark.parametrize("response", ["late entry", "every kind"])
def test_each_part_alone(response, terms):
    assert_agrees(model_of(f"{RESPONSES[response]} {terms}"))


@pytest.mark.parametrize("response", ["y", "count", "grade"])
@pytest.mark.parametrize("terms", ["~ atplag(1)", EVERYTHING.replace("~", "~ atplag(1, 3) +")])
@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_autoregression(response, terms):
    assert_agrees(model_of(f"{response} {terms}", weights="x"))


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.filterwarnings("ignore:The weights are not whole")
@pytest.mark.filterwarnings("ignore:This polynomial fits")
@pytest.mark.filterwarnings("ignore:The scaling term .* is not centred")
def test_a_scale_that_multiplies_the_shift(response):
    terms = EVERYTHING if "(" in RESPONSES[response] else EVERYTHING.replace("~", "~ atplag(1, 3) +")
    assert_agrees(model_of(f"{RESPONSES[response]} {terms}", weights="x", scale_shift=True))


@pytest.mark.parametrize("basis", ["linear", "log_linear"])
def test_linear_bases(basis):
    assert_agrees(pt.TransformationModel(f"Surv(entry, time, event) {EVERYTHING}", frame(), basis=basis))


def test_a_torch_latent():
    assert_agrees(model_of(f"Interval(lower, upper) {EVERYTHING}", latent=torch.distributions.Cauchy(0.0, 1.0)))


def test_several_pieces_of_one_kind(monkeypatch):
    monkeypatch.setattr(derivatives, "_PIECE_NUMBERS", 1)
    model = pt.CoxphNN(f"Surv(entry, time, event) {EVERYTHING}", pd.concat([frame()] * 20), order=3)
    assert len(Likelihood(fit_of(model).spec.layout, fit_of(model).observations).pieces) > 3
    assert_agrees(model)
