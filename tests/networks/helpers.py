"""Small data and networks for the tests of training."""

import numpy as np
import pandas as pd
import torch
from torch import nn

import pyro_trafo as pt


def curved(n=200, seed=0):
    """`y = 2x + z + (x^2 - 1) + N(0, 1)`, where x and z have correlation 0.6."""
    x, other, noise = np.random.default_rng(seed).normal(size=(3, n))
    z = 0.6 * x + 0.8 * other
    return pd.DataFrame({"x": x, "z": z, "y": 2 * x + z + x**2 - 1 + noise})


def mlp(outputs=1, inputs=1):
    return nn.Sequential(nn.Linear(inputs, 8), nn.Tanh(), nn.Linear(8, outputs))


def noisy():
    return nn.Sequential(nn.Linear(1, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.3), nn.Linear(8, 1))


def seeded(factory, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return factory()


def model(network=mlp, formula="y ~ z + deep(x)", data=None, **options):
    return pt.LmNN(formula, curved() if data is None else data, networks={"deep": network}, **options)


def state(module):
    return {name: value.clone() for name, value in module.state_dict().items()}


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def slopes(fitted):
    """A linear model's coefficients as effects on the response's mean."""
    row = {name: [0.0] for name in ("x", "z")}
    return -fitted.coef() / np.diff(fitted.predict(row, "trafo", q=[0.0, 1.0]).to_numpy()[0])[0]


def at_epoch(number, action):
    """A callback that calls `action(epoch)` once."""

    def callback(epoch):
        if epoch.epoch == number:
            action(epoch)

    return callback
