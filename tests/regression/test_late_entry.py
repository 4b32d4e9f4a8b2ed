"""Predictions where nobody was at risk early on."""

import functools

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt
from tests.cases import dataset

SEXES = {"sex": ["F", "M"]}


@functools.cache
def by_age():
    frame = dataset("survival/flchain").query("futime > 0").eval("exit = age + futime / 365.25")
    return pt.CoxphNN("Surv(age, exit, death) | sex ~ 1", frame).fit()


def test_an_arbitrary_prediction_is_warned_of():
    for call in (by_age().predict, by_age().simulate, functools.partial(by_age().plot, "survival", return_data=True)):
        with pytest.warns(pt.DataWarning, match="at risk before 50.*entry=50"):
            call(SEXES)
    assert by_age().predict(SEXES, "hazard", q=[70]).to_numpy().max() < 0.05


def test_entry_gives_the_kaplan_meier_medians():
    """R's survfit gives 85.6 and 81.0 years."""
    np.testing.assert_allclose(by_age().predict(SEXES, entry=50), [85.6, 81.0], atol=0.5)
    draws = by_age().simulate(SEXES, n=4000, seed=0, entry=50)
    assert draws.to_numpy().min() > 50
    np.testing.assert_allclose(draws.median(axis=1), [85.6, 81.0], atol=1.0)
    posterior = by_age().posterior("laplace", draws=200)
    np.testing.assert_allclose(posterior.predict(SEXES, entry=50)["mean"], [85.6, 81.0], atol=0.5)


@pytest.mark.parametrize("pool", [None, "trafo", "density"])
def test_entry_conditions_on_survival(pool):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.weibull(2, 200), "x": rng.normal(size=200)})
    model = pt.SurvregNN("t ~ nn(x, hidden=4)", frame)
    source = model.fit(epochs=1) if pool is None else model.ensemble(3, pool=pool, epochs=2, learning_rate=0.3)
    survival = source.predict(frame[:5], "survival", q=[1.0, 1.5]).to_numpy()
    expected = np.c_[np.ones(5), survival[:, 1] / survival[:, 0]]
    np.testing.assert_allclose(source.predict(frame[:5], "survival", q=[0.5, 1.5], entry=1.0), expected)
    median = source.predict(frame[:5], entry=1.0)
    np.testing.assert_allclose(source.predict(frame[:5].assign(t=median), "survival"), survival[:, 0] / 2)
    with pytest.raises(pt.OptionError, match="entry"):
        source.predict(frame, "shift", entry=1.0)
