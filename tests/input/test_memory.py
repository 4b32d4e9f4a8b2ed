"""Work that cannot fit in memory is refused by the name of its option."""

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt

X, Z, NOISE = np.random.default_rng(0).normal(size=(3, 300))
DATA = pd.DataFrame({"x": X, "z": Z, "y": X + NOISE})
HUGE = 10**9


@pytest.fixture(autouse=True)
def sixteen_gigabytes(monkeypatch):
    monkeypatch.setenv("PYRO_TRAFO_MEMORY_GB", "16")


@pytest.fixture(scope="module")
def model():
    return pt.LmNN("y ~ te(x, z, k=3) + atplag(1)", DATA).fit()


@pytest.mark.parametrize(
    ("call", "option"),
    [
        (lambda m: m.simulate(n=HUGE), "n=1,000,000,000"),
        (lambda m: m.simulate(n=10**400), "n=1"),
        (
            lambda m: m.predict(DATA, "cdf", q=np.zeros(3 * 10**6)),
            "q, with 3,000,000",
        ),
        (lambda m: m.plot("cdf", DATA[:3], n_grid=HUGE), "n_grid"),
        (lambda m: m.plot("cdf", DATA, n_grid=10**6), "n_grid"),
        (lambda m: m.plot("smooth", n_grid=10**5), "n_grid"),
        (lambda m: m.plot("pit", bins=HUGE), "bins"),
        (lambda m: m.posterior(draws=HUGE), "draws"),
        (lambda m: m.posterior("nuts", chains=HUGE), "chains"),
        (lambda m: m.forecast(2, DATA[:2], n_paths=HUGE), "n_paths"),
        (lambda m: m.forecast(HUGE), "horizon"),
        (lambda m: pt.LmNN("y ~ x", DATA).fit().predict({"x": 0}, "pdf", n_grid=HUGE), "n_grid"),
        (lambda m: pt.LmNN("y ~ nn(x)", DATA).ensemble(HUGE), "n_members"),
        (lambda m: pt.LmNN("y ~ te(x, z, k=140)", DATA), r"te\(x, z, k=140\).*Lower k"),
        (lambda m: pt.LmNN("y ~ te(x, z, k=90) + ti(x, z, k=90)", DATA), "The model"),
        (lambda m: pt.LmNN("y ~ ridge(m)", {"y": Z[:5], "m": np.ones((5, 19_000))}), r"ridge\(m\)"),
        (lambda m: pt.LmNN("y ~ nn(x, hidden=(20000, 20000, 20000))", DATA), "hidden"),
    ],
)
def test_refusals(model, call, option):
    with pytest.raises(pt.OptionError, match=f"(?=.*{option})(?=.*limit here is 16 GB)"):
        call(model)


def test_a_fine_grid_of_counts_is_all_counts():
    model = pt.CotramNN("y ~ x", {"x": X, "y": np.random.default_rng(0).poisson(np.exp(X / 2))}).fit()
    fine, usual = (model.predict({"x": 0}, "pdf", n_grid=n_grid) for n_grid in (HUGE, 100))
    pd.testing.assert_frame_equal(fine, usual)


def test_the_limit_is_the_machines_unless_it_is_set(model, monkeypatch):
    monkeypatch.setenv("PYRO_TRAFO_MEMORY_GB", "plenty")
    with pytest.raises(pt.OptionError, match="PYRO_TRAFO_MEMORY_GB"):
        model.simulate()
    monkeypatch.delenv("PYRO_TRAFO_MEMORY_GB")
    assert model.simulate(n=100).shape == (300, 100)
    with pytest.raises(pt.OptionError, match="memory"):
        model.simulate(n=10**12)
