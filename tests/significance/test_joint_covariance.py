"""The errors of the baseline's coefficients, and their covariance with the others."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import pyro_trafo as pt
from tests.regression.by_hand import simulated

from .references import R, wine

DATA = simulated()


def test_the_joint_matrix_is_clms():
    model, signs = pt.PolrNN("rating ~ temp + contact", wine()).fit(), np.array([1, 1, 1, 1, -1, -1])
    np.testing.assert_allclose(model.coef("all") * signs, R["clm"]["coef"], atol=1e-5)
    np.testing.assert_allclose(model.vcov("all") * np.outer(signs, signs), R["clm"]["vcov"], atol=1e-5)
    thresholds = model.summary().thresholds
    assert list(thresholds.index) == ["1|2", "2|3", "3|4", "4|5"]
    np.testing.assert_allclose(thresholds["se"] ** 2, np.diag(R["clm"]["vcov"])[:4], rtol=1e-4)
    np.testing.assert_allclose(thresholds[["lower", "upper"]], model.confint(which="interacting"))
    assert "4|5" in str(model.summary())


def test_effects_that_vary_with_the_threshold_have_clms_errors():
    model = pt.PolrNN("rating | contact ~ temp", wine()).fit()
    np.testing.assert_allclose(np.diag(model.vcov("all")) ** 0.5, R["clm_nominal"]["se"], rtol=1e-4)
    assert model.summary().thresholds.coef["2|3:contact[T.yes]"] == pytest.approx(R["clm_nominal"]["coef"][5], abs=1e-5)


def test_a_binary_threshold_is_the_intercept():
    row = pt.PolrNN("sick ~ x + z", DATA).fit().summary().thresholds.loc["False|True"]
    expected = smf.logit("I(1 - sick) ~ x + z", DATA).fit(disp=0)
    assert (row["coef"], row["se"]) == pytest.approx((expected.params.iloc[0], expected.bse.iloc[0]), rel=1e-4)


def test_the_parts_are_blocks_of_the_joint_matrix():
    model = pt.LmNN("y | g ~ x + atplag(1) | x", DATA).fit()
    joint = model.vcov("all")
    assert list(joint.index[-3:]) == ["x", "scaling:x", "atplag(1)"]
    for which, where in {"interacting": slice(6), "shifting": [6], "scaling": [7], "autoregressive": [8]}.items():
        np.testing.assert_allclose(model.vcov(which), joint.iloc[where, where], atol=1e-12)


def test_a_collinear_effect_has_no_error_and_spoils_no_other():
    with pytest.warns(pt.DataWarning, match="collinear"):
        errors = np.diag(pt.LmNN("y | x + I(2 * x) ~ z", DATA).fit().vcov("interacting"))
    assert np.isnan(errors[4:]).all()
    np.testing.assert_allclose(errors[:4], np.diag(pt.LmNN("y | x ~ z", DATA).fit().vcov("interacting")), rtol=1e-3)
