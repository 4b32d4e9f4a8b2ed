"""Networks in each part of the formula, for each kind of response."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn.functional import softplus

import pyro_trafo as pt

from .helpers import curved, mlp, model, seeded, state


class Sinh(pt.Basis):
    size = 3

    def evaluate(self, y):
        return torch.stack([torch.ones_like(y), y, y.asinh()], -1)

    def constrain(self, raw):
        return torch.cat([raw[..., :1], softplus(raw[..., 1:])], -1)


def responses(n, seed):
    """The spread and the centre both change with x, and not linearly."""
    random = np.random.default_rng(seed)
    x, z = random.uniform(-2, 2, n), random.normal(size=n)
    y = 0.3 * z + (1 + random.normal(size=n) / 2) * np.exp(np.cos(2 * x))
    time, end = np.exp(y / 3), random.uniform(1, 6, n)
    frame = pd.DataFrame({"x": x, "z": z, "y": y, "count": np.floor(3 * np.abs(y)).astype(int)})
    frame["grade"] = pd.cut(y, [-np.inf, 0.3, 0.8, 2, np.inf], labels=list("abcd"))
    return frame.assign(time=np.minimum(time, end), event=time <= end, entry=0.3 * time * (z > 0))


KINDS = {
    "continuous": (pt.BoxCoxNN, "y", {"order": 5}),
    "ordinal": (pt.PolrNN, "grade", {}),
    "count": (pt.CotramNN, "count", {"order": 5}),
    "censored": (pt.CoxphNN, "Surv(entry, time, event)", {"order": 5}),
    "custom": (pt.TransformationModel, "y", {"basis": Sinh()}),
}
PARTS = {"shifting": "{} ~ z + nn(x)", "interacting": "{} | nn(x) ~ z", "scaling": "{} ~ z | nn(x)"}


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_network_improves_each_part_and_trains_on_the_likelihood_that_is_reported(kind, part):
    family, response, options = KINDS[kind]
    train, held_out = (responses(400, seed).query("entry < time") for seed in (0, 1))
    fitted = family(PARTS[part].format(response), train, **options)
    fitted.fit(epochs=15, batch_size=100, learning_rate=0.02, validation_data=held_out)
    assert fitted.score(held_out) < family(f"{response} ~ z", train, **options).fit().score(held_out) - 0.02
    assert fitted.score(held_out) == pytest.approx(fitted.history["validation_loss"].min(), abs=1e-6)
    q = list("abcd") if kind == "ordinal" else np.arange(1, 9)
    cdf = fitted.predict({"x": [-50.0, 0.0, 50.0], "z": [0.0] * 3}, "cdf", q=q).to_numpy()
    assert (np.diff(cdf) >= 0).all() and (cdf >= 0).all() and (cdf <= 1).all()


def test_the_likelihood_with_shift_and_scale_networks_is_the_formula():
    data = curved()
    fitted = pt.LmNN("y ~ z + a(x) | b(x)", data, networks={"a": mlp, "b": mlp}).fit(epochs=3)
    x = torch.tensor(data[["x"]].to_numpy("float32"))
    shift, gamma = (fitted.networks[name](x).detach().numpy()[:, 0].astype(float) for name in "ab")
    intercept, slope = fitted.coef("interacting")
    h = np.exp(gamma / 2) * (intercept + slope * data["y"]) + shift + fitted.coef()["z"] * data["z"]
    expected = stats.norm.logpdf(h) + gamma / 2 + np.log(slope)
    np.testing.assert_allclose(fitted.log_likelihood(pointwise=True), expected, atol=1e-5)


@pytest.mark.parametrize("formula", ["y ~ z + nn(x)", "y ~ z | nn(x)", "y | nn(x) ~ z"])
def test_the_structured_part_starts_at_its_optimum(formula):
    started, plain = pt.ColrNN(formula, curved()).fit(epochs=0, validation_split=0), pt.ColrNN("y ~ z", curved()).fit()
    assert started.coef()["z"] == pytest.approx(plain.coef()["z"], abs=1e-7)
    assert started.log_likelihood() == pytest.approx(plain.log_likelihood(), abs=1e-7)


class Square(nn.Module):
    def forward(self, x):
        return 30 - 2 * x - x**2


def test_the_start_counts_in_a_trained_network_and_errors_are_conditional_on_it():
    data = curved().assign(known=lambda d: 30 - 2 * d["x"] - d["x"] ** 2)
    started, exact = model(Square).fit(epochs=0, validation_split=0), pt.LmNN("y ~ z + offset(known)", data).fit()
    np.testing.assert_allclose(started.coef(), exact.coef(), rtol=1e-5)
    np.testing.assert_allclose(started.vcov(), exact.vcov(), rtol=1e-4)
    assert "conditional on the network" in str(started.summary())


def test_start_and_fixed_values_are_respected():
    assert model(start={"z": 0.25}).fit(epochs=0).coef()["z"] == pytest.approx(0.25)
    assert model(formula="y ~ x + deep(x)", fixed={"x": 0.25}).fit(epochs=3).coef()["x"] == pytest.approx(0.25)


def test_penalised_terms_train_beside_a_network():
    data = curved(400).assign(g=np.arange(400) % 20)
    data["y"] += np.random.default_rng(1).normal(size=20)[data["g"]]
    formula = "y ~ s(z) + fac(g)"
    fitted = pt.LmNN(formula + " + nn(x)", data).fit(epochs=10, learning_rate=0.02)
    assert fitted.score() < pt.LmNN(formula, data).fit().score() - 0.3


def test_one_network_serves_two_terms_with_shared_weights():
    data = curved()
    fitted = model(formula="y ~ deep(x) + deep(z)").fit(epochs=3)
    assert list(fitted.networks) == ["deep"]
    terms = fitted.predict(data, "terms")
    for name in "xz":
        own = fitted.networks["deep"](torch.tensor(data[[name]].to_numpy("float32")))
        np.testing.assert_allclose(terms[f"deep({name})"], own.detach()[:, 0], atol=1e-6)


@pytest.mark.parametrize("as_factory", [False, True])
def test_two_networks_may_share_a_trunk(as_factory):
    trunk = seeded(lambda: nn.Linear(1, 4))
    heads = {name: nn.Sequential(trunk, nn.Tanh(), seeded(lambda: nn.Linear(4, 1))) for name in "ab"}
    sources = {name: (lambda name=name: heads[name]) for name in "ab"} if as_factory else heads
    before = state(trunk)["weight"]
    trained = pt.LmNN("y ~ a(x) | b(x)", curved(), networks=sources).fit(epochs=2).networks
    assert trained["a"][0] is trained["b"][0]
    assert not torch.equal(trained["a"][0].weight, before) and torch.equal(trunk.weight, before)
