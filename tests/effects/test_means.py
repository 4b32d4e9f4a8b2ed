import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import integrate, special

import pyro_trafo as pt
from pyro_trafo.results.prediction import means

from .simulated import trial

DATA = trial()
# These tests integrate whatever was fitted, and choose their polynomials for speed.
pytestmark = pytest.mark.filterwarnings("ignore:This polynomial fits")


def test_the_weibull_restricted_mean_has_its_closed_form():
    model, many = pt.SurvregNN("Surv(time, event) ~ arm + x", DATA).fit(), trial(2000, 1)
    many.loc[0, "x"] = 25.0
    intercept, shape = model.coef("interacting")
    scale = np.exp(-(intercept + model.predict(many, "shift").to_numpy()) / shape)
    mean = scale * special.gamma(1 + 1 / shape)
    assert_allclose(model.predict(many, "mean"), mean, rtol=1e-7)
    for q, found in model.predict(many, "rmst", q=[0.01, 1.0, 50.0]).items():
        assert_allclose(found, mean * special.gammainc(1 / shape, (q / scale) ** shape), rtol=1e-7)
    assert (model.predict(many[:3], "rmst", q=[-1.0, 0.0]) == [-1.0, 0.0]).all(axis=None)


@pytest.mark.parametrize("formula", ["y ~ x + arm", "count ~ x", "y | arm ~ x", "y ~ x | z", "Surv(time, event) ~ x"])
def test_many_rows_have_the_means_that_they_have_alone(formula):
    model, many = pt.TransformationModel(formula, DATA, order=5).fit(), trial(600, 1)
    for type, q in (("mean", None), ("rmst", 2.0)):
        assert_allclose(model.predict(many, type, q=q)[:20], model.predict(many[:20], type, q=q), rtol=1e-7)


@pytest.mark.parametrize("entry", [None, 0.3])
@pytest.mark.parametrize("kind", ["model", "posterior", "ensemble"])
def test_the_restricted_mean_is_the_area_under_the_survival_curve(kind, entry):
    model = pt.CoxphNN("Surv(time, event) ~ x", DATA, order=4, log_first=False).fit()
    if kind != "model":
        model = model.posterior("laplace", draws=8) if kind == "posterior" else model.ensemble(2, pool="density")
    grid = np.linspace(0, 1.5, 1501)
    survival = model.predict(DATA[:2], "survival", q=grid, entry=entry, level=None)
    found = model.predict(DATA[:2], "rmst", q=1.5, entry=entry, level=None)[1.5]
    assert_allclose(found, integrate.trapezoid(survival, grid), rtol=1e-5)


@pytest.mark.parametrize(
    ("response", "q", "values"), [("count", 5, range(6)), ("grade", "high", ["low", "mid", "high"])]
)
def test_a_discrete_restricted_mean_is_a_sum(response, q, values):
    model = pt.TransformationModel(f"{response} ~ x", DATA).fit()
    survival = model.predict(DATA[:3], "survival", q=list(values)[:-1])
    assert_allclose(model.predict(DATA[:3], "rmst", q=q)[q], survival.sum(axis=1), rtol=1e-8)


def test_numeric_levels_count_by_their_values():
    model = pt.PolrNN("dose ~ x", DATA.assign(dose=10 ** DATA["grade"].cat.codes.astype(int))).fit()
    expected = model.predict(DATA[:3], "pdf", q=[1, 10, 100, 1000]) @ [1, 10, 100, 100]
    assert_allclose(model.predict(DATA[:3], "rmst", q=100)[100], expected)


@pytest.mark.parametrize("q", [None, np.inf])
def test_the_limit_must_be_given_and_finite(q):
    with pytest.raises(pt.OptionError, match="rmst"):
        pt.LmNN("y ~ x", DATA).fit().predict(DATA, "rmst", q=q)


def test_the_variance_of_a_mixture_is_infinite_where_its_mean_is():
    model = pt.SurvregNN("I(y**6) ~ x", DATA, latent="logistic").fit()
    mixture = model.posterior("laplace", draws=8).distribution(DATA[:2])
    assert mixture.mean.isinf().all() and mixture.variance.isinf().all()


def test_interpolated_means_have_a_gradient_at_the_highest_shift():
    # In floating point, 35.4 * (6 / 35.4) exceeds 6, so the highest shift lies just beyond the last of six panels.
    shift = torch.tensor([0.0, -35.4] * 300, dtype=torch.float64, requires_grad=True)
    theta = torch.tensor([0.0, 2.0], dtype=torch.float64)
    found = means.mean(pt.TransformationDistribution(pt.LogLinearBasis(), theta, shift, latent="normal"))
    assert_allclose(torch.autograd.grad(found.sum(), shift)[0], -found.detach() / 2, rtol=1e-4)
