"""What the default options achieve."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits
from torch import nn

import pyro_trafo as pt

from .helpers import slopes


def digits(seed):
    """`P(grade <= k) = expit(threshold_k + x - (digit - 4.5) / 2)`."""
    random, data = np.random.default_rng(seed), load_digits()
    x = random.normal(size=len(data.target))
    latent = random.logistic(size=len(x)) - x + (data.target - 4.5) / 2
    columns = {"grade": np.digitize(latent, [-2, -0.7, 0.7, 2]), "x": x, "image": data.images[:, None] / 16}
    columns["digit"] = data.target
    parts = np.split(random.permutation(len(x)), [1400])
    return [{name: values[rows] for name, values in columns.items()} for rows in parts]


def convolutional():
    return nn.Sequential(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Flatten(), nn.Linear(288, 32), nn.ReLU(), nn.Linear(32, 1))


def test_a_convolutional_term_beats_the_tabular_model_and_the_coefficient_is_recovered(seed=0):
    train, test = digits(seed)
    fitted = pt.PolrNN("grade ~ x + cnn(image)", train, networks={"cnn": convolutional}, seed=seed).fit(progress=False)
    assert fitted.score(test) < pt.PolrNN("grade ~ x", train).fit().score(test) - 0.1
    assert fitted.coef()["x"] == pytest.approx(1.0, abs=0.2)
    assert fitted.coef()["x"] == pytest.approx(pt.PolrNN("grade ~ x + digit", train).fit().coef()["x"], abs=0.1)


def forking(n, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(0, 1, n)
    return pd.DataFrame({"x": x, "y": 2 * x * random.choice([-1, 1], n) + 0.4 * random.normal(size=n)})


def test_an_interacting_network_learns_one_mode_turning_into_two(seed=0):
    train, test = forking(1200, seed), forking(2000, 100 + seed)
    fitted = pt.BoxCoxNN("y | nn(x) ~ 1", train, seed=seed).fit(progress=False)
    assert fitted.score(test) < pt.BoxCoxNN("y ~ s(x)", train).fit().score(test) - 0.2
    one, two = fitted.predict({"x": [0.05, 0.9]}, "pdf", q=[-1.8, 0.0, 1.8]).to_numpy()
    assert one[1] > 5 * max(one[0], one[2]) and min(two[0], two[2]) > 5 * two[1]


def wavy(n, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(-2, 2, n)
    return pd.DataFrame({"x": x, "y": 2 * x + np.cos(2 * x) + random.normal(size=n) / 2})


def test_the_linear_effect_is_recovered_beside_an_orthogonal_curve(seed=0):
    fitted = pt.LmNN("y ~ x + nn(x)", wavy(600, seed), seed=seed).fit(progress=False)
    assert slopes(fitted)["x"] == pytest.approx(2.0, abs=0.08)
    assert fitted.converged and fitted.score(wavy(4000, 100 + seed)) < 0.726 + 0.05
