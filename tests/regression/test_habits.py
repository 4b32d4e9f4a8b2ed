"""Spellings from R, and slips that must not silently fit another model."""

import numpy as np
import pandas as pd
import pytest
from torch import nn

import pyro_trafo as pt
from pyro_trafo.models.interface import fit_of

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(1, 2, (300, 4)), columns=["y", "a", "b", "lambda"]).assign(g=["u", "v"] * 150, seen=1)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("nn(a + b)", "commas"),
        ("lasso(a + b)", "commas"),
        ("s(a + log(b))", "commas"),
        ("a + a^2", r"I\(x\*\*2\)"),
        ("a + a**3", r"I\(x\*\*3\)"),
        ("a + strata(g)", r"\| C\(g\) ~ x"),
        ("factor(g)", r"C\(x\)"),
        ("as.factor(g)", r"C\(x\)"),
        ("a + (1 | g)", "bs='re'"),
        ("ifelse(a > 1, 0, 1)", "np.where"),
        ("poly(a, 2, raw=TRUE)", "Write True"),
        ("log(lambda)", "backticks"),
        ("nn(scale(.))", "list the columns"),
        ("s(a, 5)", "k=5"),
        ("I(a > 1.5 & b > 1.5)", "brackets"),
        ("I(a > 1.5 and b > 1.5)", "write &"),
    ],
)
def test_the_error_says_what_to_write(terms, advice):
    with pytest.raises(pt.FormulaError, match=advice):
        pt.LmNN(f"y ~ {terms}", DATA)


def test_sums_that_are_meant_stay_possible():
    by_hand = pt.LmNN("y ~ ridge(c, la=0.1) + offset(c)", DATA.eval("c = a + b")).fit()
    assert (
        pt.LmNN("y ~ ridge(I(a + b), la=0.1) + offset(a + b)", DATA).fit().log_likelihood() == by_hand.log_likelihood()
    )


def test_other_packages_names_lead_to_ours():
    with pytest.raises(pt.OptionError, match="Did you mean 'min_extreme'"):
        pt.PolrNN("g ~ a", DATA, latent="cloglog")
    with pytest.raises(pt.OptionError, match="Unknown method of type DataFrame"):
        pt.LmNN("y ~ a", DATA).fit(DATA)
    with pytest.raises(pt.FormulaError, match="formula comes first"):
        pt.LmNN(DATA, "y ~ a")
    named = pt.SurvregNN("Surv(time=a - 1, time2=y, event=seen) ~ b", DATA).fit()
    assert named.log_likelihood() == pt.SurvregNN("Surv(a - 1, y, seen) ~ b", DATA).fit().log_likelihood()


def test_a_condition_is_decided_by_one_side_as_in_r():
    frame = DATA.assign(dead=DATA["a"] > 1.5, cause=DATA["g"].where(DATA["a"] > 1.5))
    filled = frame.assign(event=frame["cause"].eq("u").fillna(False).astype(bool))
    expected = pt.SurvregNN(
        "Surv(y, event) ~ b + I(~dead | event)", filled.assign(event=filled["event"] | (frame["b"] > 1.9))
    )
    model = pt.SurvregNN(
        "Surv(y, (dead & (cause == 'u')) | (b > 1.9)) ~ b + I(~dead | (cause == 'u') | (b > 1.9))", frame
    )
    assert model.n_obs == 300 and fit_of(model).counts.kinds == fit_of(expected).counts.kinds
    np.testing.assert_array_equal(
        fit_of(model).observations.design.shift.dense, fit_of(expected).observations.design.shift.dense
    )
    with pytest.warns(pt.DataWarning, match=f"missing in {(~frame['dead']).sum()} row"):
        pt.SurvregNN("Surv(y, ~dead & (cause == 'u') | (cause == 'v')) ~ b", frame)


def test_a_few_zero_times_that_cost_the_log_scale_are_named():
    with pytest.warns(pt.DataWarning, match="zero in 1 row"):
        model = pt.CoxphNN("Surv(y, seen) ~ a", DATA.assign(y=DATA["y"] - DATA["y"].min()), basis="bernstein")
    assert not model.basis.log_first


def test_a_network_on_raw_large_numbers_is_warned_of():
    with pytest.warns(pt.DataWarning, match=r"scale\(x\)"):
        model = pt.LmNN("y ~ deep(a)", DATA.assign(a=1e4 * DATA["a"]), networks={"deep": lambda: nn.Linear(1, 1)})
    with pytest.warns(pt.ConvergenceWarning, match="worse than without"):
        assert not model.fit(learning_rate=0.0, patience=1).converged


def test_a_binary_summary_names_the_level_whose_odds_it_gives():
    assert "multiplies the odds of 'u'. A positive coefficient means that 'u' is" in str(
        pt.PolrNN("g ~ a", DATA).fit().summary()
    )


def test_negative_times_are_warned_of():
    with pytest.warns(pt.DataWarning, match="negative in 1 row"):
        pt.CoxphNN("Surv(y, seen) ~ a", DATA.assign(y=DATA["y"].where(DATA.index > 0, -1.0)))


@pytest.mark.parametrize("formula", ["y | year + I(year**2) ~ b", "y ~ atplag(1) | year"])
def test_an_origin_that_changes_the_model_is_warned_of(formula):
    with pytest.warns(pt.DataWarning, match="year"):
        pt.ColrNN(formula, DATA.assign(year=2000 + 30 * DATA["a"]))


@pytest.mark.parametrize("term", ["C(a)", "fac(a)", "s(a, bs='re')"])
def test_infinity_is_no_level(term):
    with pytest.raises(pt.DataError, match="infinite"):
        pt.LmNN(f"y ~ {term}", DATA.assign(a=[1.0, np.inf, 2.0] * 100))
