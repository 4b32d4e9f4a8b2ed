"""Interval censoring after late entry."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pyro_trafo as pt

FORMULA = "Interval(lower, upper, entry=start) ~ x"


def visits(count=1500):
    """Weibull times, seen at yearly visits by those who were still at risk when they came."""
    rng = np.random.default_rng(0)
    x, start = rng.normal(size=count), rng.uniform(0, 3, count)
    time = 4 * rng.weibull(1.5, count) * np.exp(-0.5 * x / 1.5)
    lower = start + np.floor(time - start).clip(max=4)
    frame = pd.DataFrame(
        {"x": x, "start": start, "lower": lower, "upper": np.where(time > start + 4, np.inf, lower + 1)}
    )
    return frame[time > start].reset_index(drop=True)


def test_the_fit_is_the_optimum_of_the_conditional_likelihood(tmp_path):
    frame = visits()

    def loss(point):
        weibull = stats.weibull_min(point[1], scale=np.exp(-(point[0] + point[2] * frame.x) / point[1]))
        return -np.log((weibull.sf(frame.lower) - weibull.sf(frame.upper)) / weibull.sf(frame.start)).sum()

    best = optimize.minimize(loss, [-2.0, 1.5, 0.5])
    model = pt.SurvregNN(FORMULA, frame).fit()
    np.testing.assert_allclose([*model.coef("interacting"), *model.coef()], best.x, atol=1e-4)
    assert model.log_likelihood() == pytest.approx(-best.fun, abs=1e-6)
    model.save(tmp_path / "model")
    assert pt.load(tmp_path / "model").log_likelihood(frame) == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.parametrize("opening", [0.0, np.nan])
def test_an_interval_that_opens_before_entry_begins_there(opening):
    frame = visits(400)
    opened = frame.assign(lower=frame.lower.mask(frame.lower == frame.start, opening))
    expected = pt.SurvregNN(FORMULA, frame).fit().log_likelihood()
    assert pt.SurvregNN(FORMULA, opened).fit().log_likelihood() == pytest.approx(expected)


def test_a_missing_entry_leaves_its_row_out():
    frame = visits(400)
    with pytest.warns(pt.DataWarning, match="start"):
        model = pt.SurvregNN(FORMULA, frame.assign(start=frame.start.mask(frame.index < 3))).fit()
    np.testing.assert_allclose(model.coef(), pt.SurvregNN(FORMULA, frame[3:]).fit().coef())


def test_entry_must_be_named_and_come_first_in_time():
    frame = visits(100)
    with pytest.raises(pt.FormulaError, match="entry="):
        pt.SurvregNN("Interval(start, lower, upper) ~ x", frame)
    with pytest.raises(pt.DataError, match="entry >= exit"):
        pt.SurvregNN(FORMULA, frame.assign(start=frame.start + 1.5))
    with pytest.raises(pt.DataError, match="entry > exit"):
        pt.SurvregNN(FORMULA, frame.assign(start=frame.start.mask(np.isinf(frame.upper), 50.0)))
