import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def data():
    rng, n = np.random.default_rng(0), 240
    frame = pd.DataFrame({"x": rng.uniform(-2, 2, n), "z": rng.uniform(0, 10, n), "w": rng.normal(size=n)})
    frame["g"], frame["id"] = rng.choice(["a", "b", "c"], n), rng.integers(0, 8, n)
    noise = rng.normal(size=n) * np.exp(frame["z"] / 15) / 2
    frame["y"] = np.sin(2 * frame["x"]) + (frame["g"] == "b") + rng.normal(size=8)[frame["id"]] / 2 + noise
    frame["grade"] = pd.cut(frame["y"], [-99, -0.5, 0.5, 1.5, 99], labels=["low", "fair", "good", "best"])
    frame["count"] = rng.poisson(np.exp(1 + frame["x"] / 2))
    return frame


@pytest.fixture(scope="session")
def model(data):
    return pt.BoxCoxNN("y ~ g + w + s(x, k=6) + s(id, bs='re') | s(z, k=4)", data, order=4).fit()


@pytest.fixture(scope="session")
def posterior(model):
    return model.posterior("laplace", draws=100)


@pytest.fixture(scope="session")
def ensemble(data):
    untrained = pt.LmNN("y ~ g + x + I(x ** 2) + nn(x, hidden=8)", data)
    result = untrained.ensemble(2, epochs=8, learning_rate=0.05, validation_split=0, progress=False)
    result.weights = [0.25, 0.75]
    return result
