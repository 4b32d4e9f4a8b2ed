"""A linear term keeps its meaning beside a network of the same covariate."""

import numpy as np
import pytest
import torch

import pyro_trafo as pt

from .helpers import curved, mlp, model, slopes

QUICK = {"epochs": 4, "learning_rate": 0.03}


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + z + nn(x)",
        "y ~ x + z + nn(x) + nn(x, z)",
        "y ~ z | x + nn(x)",
        "y ~ x + nn(x) | x + nn(x)",
        "y ~ g * x + nn(x, g)",
        "y ~ x + nn(x, z)",
        "y | nn(x) ~ x + z",
    ],
)
def test_moving_leaves_the_predictions_unchanged_in_a_first_and_a_second_fit(formula):
    data, held_out = (curved(seed=seed).assign(g=["a", "b"] * 100) for seed in (0, 1))
    held_out["x"] += 0.3
    fitted = pt.ColrNN(formula, data, order=4)
    for _ in range(2):
        fitted.fit(validation_data=held_out, **QUICK)
        # The history is recorded before anything is moved.
        assert fitted.score(held_out) == pytest.approx(fitted.history["validation_loss"].min(), abs=1e-6)
    coefficients = fitted.coef()
    np.testing.assert_allclose(fitted.fit(epochs=0, validation_data=held_out).coef(), coefficients, atol=1e-8)


@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_what_is_left_of_the_network_has_no_weighted_slope():
    data, weights = curved(), np.random.default_rng(0).uniform(0.1, 3, 200)
    fitted = model(formula="y ~ x + z + deep(x)", weights=weights).fit(validation_split=0, **QUICK)
    left = fitted.predict(data, "terms")["deep(x)"]
    assert left.std() > 0.01 and np.polyfit(data["x"], left, 1, w=weights**0.5)[0] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("formula", "plain", "part"),
    [("y ~ x + z + deep(x)", "y ~ x + z", "shifting"), ("y ~ z | x + deep(x)", "y ~ z | x", "scaling")],
)
def test_a_linear_network_gives_the_coefficients_of_the_plain_model(formula, plain, part):
    fitted = model(lambda: torch.nn.Linear(1, 1).double(), formula)
    fitted.fit(epochs=4, optimizer="lbfgs", batch_size=200, validation_split=0)
    exact = pt.LmNN(plain, curved()).fit()
    np.testing.assert_allclose(fitted.coef(part), exact.coef(part), atol=1e-3)
    np.testing.assert_allclose(fitted.vcov(part), exact.vcov(part), rtol=1e-2)


def test_the_linear_effects_are_recovered_with_default_options():
    # x^2 - 1 is orthogonal to x, and z is correlated with x but no input of the network.
    fitted = pt.LmNN("y ~ x + z + nn(x)", curved(1500)).fit(progress=False)
    np.testing.assert_allclose(slopes(fitted), [2, 1], atol=0.15)
    assert fitted.converged and fitted.score(curved(2000, 1)) < 1.419 + 0.05


def test_a_coefficient_outside_the_network_is_not_moved():
    options = {"epochs": 2, "learning_rate": {"deep": 0.05, "default": 0}}
    fitted = model(mlp, "y ~ x + z + deep(x)", start={"z": 0.5})
    assert fitted.fit(**options).coef()["z"] == pytest.approx(0.5)


class Linear(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.levels, self.numbers = torch.nn.Embedding(2, 1).double(), torch.nn.Linear(2, 1).double()

    def forward(self, codes, numbers):
        return self.levels(codes) + self.numbers(numbers)


def test_the_slope_is_adjusted_for_the_networks_other_inputs():
    data = curved().assign(g=lambda d: np.where(d["x"] + d["z"] > 0, "a", "b"))
    fitted = model(Linear, "y ~ x + deep(g, z, x)", data)
    fitted.fit(epochs=4, optimizer="lbfgs", batch_size=200, validation_split=0)
    assert fitted.coef()["x"] == pytest.approx(pt.LmNN("y ~ x + z + g", data).fit().coef()["x"], abs=1e-3)
    partial, full = (pt.LmNN(f"y ~ {terms} + nn(g, z, x)", data).fit(**QUICK) for terms in ("x", "x + z + g"))
    assert partial.coef()["x"] == pytest.approx(full.coef()["x"], abs=0.3)


def test_the_shift_of_an_interacting_network_is_moved():
    data = curved()
    fitted = pt.LmNN("y | nn(x) ~ x + z", data).fit(validation_split=0, **QUICK)
    at_the_mean = fitted.predict(data, "interaction", q=[data["y"].mean()]).iloc[:, 0]
    assert at_the_mean.std() > 0.01 and np.polyfit(data["x"], at_the_mean, 1)[0] == pytest.approx(0, abs=1e-7)
