"""Newton's method reaches the optimum from any start, and knows when there is none."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit

import pyro_trafo as pt
from pyro_trafo.inference import problem
from pyro_trafo.inference.hessian.derivatives import Likelihood
from pyro_trafo.models.interface import fit_of
from tests.terms.simulated import covariates, edf_of, noise, responses, wave

LATENTS = ["normal", "logistic", "min_extreme", "max_extreme"]


@pytest.mark.parametrize("formula", ["y | z ~ w | x", "Surv(time, event) | g ~ w", "count ~ z | fac(g)"])
def test_a_general_optimiser_finds_nothing_better(formula):
    model = pt.TransformationModel(formula, responses(200), order=8)
    layout, start = fit_of(model).spec.layout, fit_of(model).current_estimate().vector
    likelihood = Likelihood(layout, fit_of(model).observations)

    def objective(vector):
        value, gradient, _ = likelihood.expand(torch.from_numpy(vector))
        return value, gradient.numpy()

    bounds = [(float(lower) + 1e-9, None) for lower in layout.lower]
    other = minimize(objective, start.numpy(), jac=True, bounds=bounds, method="SLSQP", tol=1e-10)
    assert model.fit().log_likelihood() == pytest.approx(-other.fun, abs=1e-4)
    assert (fit_of(model).estimate.vector == layout.lower).any()


@pytest.mark.parametrize("formula", ["y ~ w + g", "Surv(time, event) ~ w | z", "count | z ~ w", "grade ~ w + rare"])
def test_the_pilot_start_gives_the_same_optimum(formula, monkeypatch):
    data = responses(34_000)
    # The pilot sample takes every fourth row, so it misses this covariate.
    data["rare"] = (data.index % 4000 == 1).astype(float)
    piloted = pt.TransformationModel(formula, data)
    assert len(problem.pilot_observations(fit_of(piloted).spec.layout, fit_of(piloted).observations)) < len(data) / 3
    piloted.fit()
    monkeypatch.setattr(problem, "pilot_observations", lambda *_: None)
    plain = pt.TransformationModel(formula, data).fit()
    assert piloted.log_likelihood() == pytest.approx(plain.log_likelihood(), abs=1e-5)
    np.testing.assert_allclose(piloted.confint(), plain.confint(), atol=1e-4)


def binary(n):
    data = covariates(n)
    return data.assign(y=(data.w + np.random.default_rng(5).logistic(size=n) > 0).astype(int))


def assert_separated(model, name):
    with pytest.warns(pt.ConvergenceWarning, match=f"Separation.*{name}"):
        model.fit()
    assert not model.converged


@pytest.mark.parametrize("latent", LATENTS)
class TestSeparation:
    def test_complete(self, latent):
        data = covariates(200)
        assert_separated(pt.PolrNN("y ~ z + w", data.assign(y=data.w > 0.3), latent=latent), "'w'")

    @pytest.mark.parametrize("term", ["g", "fac(g)"])
    @pytest.mark.parametrize("value", [0, 1])
    def test_one_level(self, latent, term, value):
        data = binary(300)
        data.loc[data.g == "c", "y"] = value
        assert_separated(pt.PolrNN(f"y ~ w + {term}", data, latent=latent), r"T\.c")

    @pytest.mark.parametrize("value", [0, 1])
    def test_a_rare_level_in_a_large_sample(self, latent, value):
        data = binary(100_000).assign(rare=0.0)
        data.loc[[11, 501], ["rare", "y"]] = 1, value
        assert_separated(pt.PolrNN("y ~ w + rare", data, latent=latent), "'rare'")

    def test_a_stratum(self, latent):
        data = binary(300)
        data.loc[data.g == "c", "y"] = 1
        assert_separated(pt.PolrNN("y | g ~ w", data, latent=latent), "interacting:g")

    def test_a_group_without_events(self, latent):
        data = responses(300)
        data.loc[data.g == "b", "event"] = 0
        assert_separated(pt.CoxphNN("Surv(time, event) ~ w + g", data, latent=latent, order=4), r"T\.b")

    def test_the_line_of_a_smooth(self, latent):
        data = covariates(200)
        assert_separated(pt.PolrNN("y ~ s(x)", data.assign(y=data.x > 0.4), latent=latent), r"s\(x\)")

    def test_not_with_one_overlapping_pair(self, latent):
        x = np.linspace(-1, 1, 400)
        y = x > 0
        y[[198, 201]] = True, False
        assert pt.PolrNN("y ~ x", pd.DataFrame({"x": x, "y": y}), latent=latent).fit().converged

    def test_not_for_a_rare_level_with_both_responses(self, latent):
        data = binary(100_000).assign(rare=0.0)
        data.loc[[11, 501], "rare"], data.loc[[11, 501], "y"] = 1, [0, 1]
        assert pt.PolrNN("y ~ w + rare", data, latent=latent).fit().converged

    @pytest.mark.parametrize("term", ["ridge(g, la=1e-4)", "lasso(g, la=1e-4)", "s(g, bs='re')"])
    def test_not_under_a_penalty(self, latent, term):
        data = binary(300)
        data.loc[data.g == "c", "y"] = 1
        assert pt.PolrNN(f"y ~ w + {term}", data, latent=latent).fit().converged

    def test_not_for_a_tight_fit(self, latent):
        data = covariates(200)
        assert pt.LmNN("y ~ w", data.assign(y=data.w + 1e-4 * noise(200)), latent=latent).fit().converged


def test_the_weight_maximises_laplaces_approximation():
    data = binary(150)
    design, y = np.column_stack([np.ones(150), data[["w", "x", "z", "v"]]]), data.y.to_numpy()

    def laplace(log_weight):
        penalty, b = np.diag([0.0, 1, 1, 1, 1]) * np.exp(log_weight), np.zeros(5)
        for _ in range(20):
            p = expit(design @ b)
            information = design.T @ (design * (p * (1 - p))[:, None]) + penalty
            b = b + np.linalg.solve(information, design.T @ (y - p) - penalty @ b)
        fit = -2 * np.log(np.where(y, p, 1 - p)).sum() + b @ penalty @ b
        return fit + np.linalg.slogdet(information)[1] - 4 * log_weight, b

    best = minimize_scalar(lambda weight: laplace(weight)[0], bounds=(-5, 5), method="bounded").x
    np.testing.assert_allclose(pt.PolrNN("y ~ ridge(w, x, z, v)", data).fit().coef(), -laplace(best)[1][1:], atol=1e-3)


@pytest.mark.parametrize("term", ["te(x, z, k=3)", "s(x, k=4, by=g)", "s(x, k=4, by=w)", "rwt(s(x, k=4), w)"])
def test_weights_settle_where_bounds_switch_on_and_off(term):
    model = pt.PolrNN(f"grade | {term} ~ v", responses(400)).fit()
    assert model.converged
    assert len(model.history) < 25


def test_a_second_fit_stays_at_the_optimum():
    data = covariates(300)
    model = pt.ColrNN("y ~ s(x) + s(h, bs='re')", data.assign(y=wave(data.x) + noise(300) + (data.h < "n"))).fit()
    before = edf_of(model)
    np.testing.assert_allclose(edf_of(model.fit()), before, atol=0.01)
