"""Random intercepts and slopes, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pyro_trafo as pt
from tests.cases import dataset
from tests.terms.simulated import edf_of, noise

SLEEP = dataset("lme4/sleepstudy")


def test_slopes_agree_with_a_mixed_model():
    model = pt.LmNN("Reaction ~ Days + s(Subject, bs='re') + s(Subject, Days, bs='re')", SLEEP).fit()
    mixed = smf.mixedlm("Reaction ~ Days", SLEEP, groups="Subject", re_formula="1", vc_formula={"slope": "0 + Days"})
    # The residual spread is 25 milliseconds.
    np.testing.assert_allclose(model.predict(type="mean"), mixed.fit().fittedvalues, atol=1.5)


def test_by_a_number_is_a_random_slope():
    one, two = (pt.LmNN(f"Reaction ~ s(Subject, {slope}, bs='re')", SLEEP).fit() for slope in ("Days", "by=Days"))
    np.testing.assert_allclose(one.coef(), two.coef())


def test_a_new_level_gets_zero():
    model = pt.LmNN("Reaction ~ Days + s(Subject, bs='re') + s(Subject, Days, bs='re')", SLEEP).fit()
    terms = model.predict(pd.DataFrame({"Subject": [1, 308], "Days": 5}), "terms").iloc[:, 1:]
    assert (terms.iloc[0] == 0).all()
    assert (terms.iloc[1] != 0).all()


def test_two_factors_give_an_effect_to_each_cell_that_has_rows():
    data = SLEEP.assign(half=np.where(SLEEP.Days < 5, "early", "late")).iloc[5:]
    model = pt.LmNN("Reaction ~ s(C(Subject), half, bs='re')", data).fit()
    joined = pt.LmNN("Reaction ~ s(cell, bs='re')", data.assign(cell=data.Subject.astype(str) + data.half)).fit()
    assert len(model.coef()) == 35
    np.testing.assert_allclose(model.predict(), joined.predict(), rtol=1e-6)
    assert model.predict(pd.DataFrame({"Subject": [308], "half": "early"}), "terms").iloc[0, 0] == 0


@pytest.mark.parametrize(("levels", "size"), [(40, 20), (3000, 4)])
def test_shrinkage_is_that_of_the_analysis_of_variance(levels, size):
    g = np.repeat(np.arange(levels), size)
    data = pd.DataFrame({"g": g, "y": 0.7 * noise(levels, 2)[g] + noise(len(g))})
    model, groups = pt.LmNN("y ~ s(g, bs='re')", data).fit(), data.groupby("g").y
    kept = 1 - groups.var().mean() / (size * groups.mean().var())
    assert model.converged
    assert edf_of(model).item() == pytest.approx(kept * (levels - 1), rel=0.02)
    expected = data.y.mean() + kept * (groups.transform("mean") - data.y.mean())
    np.testing.assert_allclose(model.predict(type="mean"), expected, atol=0.03)
