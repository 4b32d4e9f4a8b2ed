"""Seeded data, and the helpers that the tests of terms share."""

import numpy as np
import pandas as pd

import pyro_trafo as pt


def covariates(n, seed=0):
    """`x`, `z` and `v` are uniform on (0, 1), `w` is normal, `g` has three levels and `h` eight."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["x", "z", "v"])
    return frame.assign(w=rng.normal(size=n), g=rng.choice(list("abc"), n), h=rng.choice(list("klmnopqr"), n))


def noise(n, seed=1):
    return np.random.default_rng(seed).normal(size=n)


def wave(x):
    return np.sin(2 * np.pi * x)


def responses(n, seed=0):
    """The covariates with a response of each type, whose location and spread depend on them."""
    frame, rng = covariates(n, seed), np.random.default_rng(seed + 1000)
    location = 0.7 * wave(frame.x) + frame.z + 0.3 * frame.w + 0.5 * (frame.g == "b") + 0.5 * (frame.h < "n")
    latent = (location - 0.8 + rng.logistic(size=n)) * np.exp(0.3 * frame.z)
    time, limit = np.exp(latent / 3), rng.exponential(4, n)
    return frame.assign(
        y=latent,
        count=np.floor(3 * np.logaddexp(0, latent)).astype(int),
        grade=pd.Categorical(np.digitize(latent, [-1.2, 0, 1.2]), ordered=True),
        time=np.minimum(time, limit),
        event=(time <= limit).astype(int),
    )


def edf_of(model):
    return model.summary().smooths["edf"]


def rmse(fitted, truth):
    return float(np.sqrt(np.mean((np.asarray(fitted) - np.asarray(truth)) ** 2)))


class Hinges(pt.Term):
    """A broken line with knots at quantiles, and a penalty on its changes of slope."""

    def __init__(self, knots=4):
        self.count = knots

    def learn(self, x):
        self.knots = np.quantile(x, np.linspace(0, 1, self.count + 2)[1:-1])

    def design(self, x):
        return np.column_stack([x, np.maximum(x[:, None] - self.knots, 0)])

    def penalties(self):
        return [np.diag([0.0] + [1.0] * self.count)]
