"""Estimates and their uncertainty, against closed forms and other optimisers."""

import functools
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from scipy import stats
from statsmodels.tools.numdiff import approx_hess

import pyro_trafo as pt
from tests.cases import dataset
from tests.regression.by_hand import RESPONSES, Likelihood, bernstein, simulated

DATA = simulated()
RIGHT = DATA.time.where(DATA.event == 1, np.inf)
#: For each response: the ends of its events, and the times of entry.
EVENTS = {
    "t": (DATA.t, DATA.t, None),
    "Surv(time, event)": (DATA.time, RIGHT, None),
    "Surv(time, event, type='left')": (DATA.time.where(DATA.event == 1, -np.inf), DATA.time, None),
    "Surv(entry, time, event)": (DATA.time, RIGHT, DATA.entry),
    "Surv(entry, time, event, type='left')": (DATA.time.where(DATA.event == 1, DATA.entry), DATA.time, DATA.entry),
    "Interval(lo, hi)": (DATA.lo.fillna(-np.inf), DATA.hi.fillna(np.inf), None),
}


class Line(pt.Basis):
    size: ClassVar[int] = 2

    def evaluate(self, y):
        return torch.stack([torch.ones_like(y), y], -1)

    def constrain(self, raw):
        return torch.stack([raw[..., 0], raw[..., 1].exp()], -1)


@pytest.mark.parametrize(
    ("response", "latent"),
    list(zip(EVENTS, ["max_extreme", "min_extreme", "normal", "min_extreme", "logistic", "logistic"], strict=True)),
)
def test_a_scaling_model_against_an_optimiser_and_a_numerical_hessian(response, latent):
    options = {"order": 2, "support": (0.5, 6.0), "log_first": True, "latent": latent}
    model = pt.TransformationModel(f"{response} ~ x + z | z", DATA, **options).fit()
    lower, upper, entry = EVENTS[response]
    basis = functools.partial(bernstein, order=2, support=(0.5, 6.0), log=True)
    likelihood = Likelihood(basis, latent, lower, upper, DATA[["x", "z"]], DATA[["z"]], entry)
    best, ours = likelihood.maximum(), np.r_[model.coef("interacting"), model.coef(), model.coef("scaling")]
    np.testing.assert_allclose(model.log_likelihood(pointwise=True), likelihood.rows(ours), atol=1e-9)
    assert model.log_likelihood() == pytest.approx(likelihood(best), abs=1e-6)
    np.testing.assert_allclose(ours, best, atol=2e-3)
    covariance = np.linalg.inv(-approx_hess(ours, likelihood))
    np.testing.assert_allclose(model.vcov(), covariance[3:5, 3:5], rtol=1e-3)
    np.testing.assert_allclose(model.vcov("scaling"), covariance[5:, 5:], rtol=1e-3)


def test_two_normal_groups_get_their_own_means_and_variances():
    data = DATA.assign(g=DATA.g == "a", y=np.where(DATA.g == "a", 3 * DATA.y + 20, DATA.y))
    law, groups = pt.LmNN("y ~ g | g", data).fit().distribution(), data.groupby("g").y
    np.testing.assert_allclose(law.mean, groups.transform("mean"), rtol=1e-6)
    np.testing.assert_allclose(law.variance, groups.transform("var", ddof=0), rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y | g ~ x", "Surv(time, event) ~ x | z", "I(1e4 + 50 * y) ~ x"])
def test_a_linear_basis_of_ones_own_reproduces_the_linear_model(formula):
    own = pt.TransformationModel(formula, DATA, basis=Line(), latent="normal").fit()
    built_in = pt.LmNN(formula, DATA).fit()
    assert own.log_likelihood() == pytest.approx(built_in.log_likelihood(), abs=1e-6)
    assert own.edf == built_in.edf
    for which in ("shifting", "interacting", "scaling"):
        pd.testing.assert_series_equal(own.coef(which), built_in.coef(which), rtol=1e-4)
    np.testing.assert_allclose(own.vcov(), built_in.vcov(), rtol=1e-3)
    np.testing.assert_allclose(own.predict(), built_in.predict(), atol=1e-4)


def test_a_torch_latent_of_twice_the_width_doubles_the_coefficients():
    wide = pt.BoxCoxNN("Surv(time, event) ~ x", DATA, latent=torch.distributions.Normal(1.0, 2.0), order=4).fit()
    standard = pt.BoxCoxNN("Surv(time, event) ~ x", DATA, order=4).fit()
    assert wide.log_likelihood() == pytest.approx(standard.log_likelihood(), abs=1e-6)
    np.testing.assert_allclose(wide.confint(), 2 * standard.confint(), rtol=1e-4)


def test_a_cauchy_latent_gives_cauchit_regression():
    import statsmodels.api as sm

    family = sm.families.Binomial(sm.families.links.Cauchy())
    reference = smf.glm("I(1 - sick) ~ x + z", DATA, family=family).fit(tol=1e-13)
    model = pt.PolrNN("sick ~ x + z", DATA, latent=torch.distributions.Cauchy(0.0, 1.0)).fit()
    np.testing.assert_allclose(model.coef(), reference.params[1:], rtol=1e-4)


@pytest.mark.parametrize("degree", [2, 3])
def test_powers_of_a_calendar_year(degree):
    data = dataset("datasets/LakeHuron")
    model = pt.LmNN("value ~ " + " + ".join(f"I(time**{k + 1})" for k in range(degree)), data).fit()
    expected = np.polynomial.Polynomial.fit(data.time, data.value, degree)(data.time)
    np.testing.assert_allclose(model.predict(), expected, rtol=0, atol=1e-3)


def test_inference_matches_logistic_regression():
    big, small = (pt.PolrNN(f"sick ~ {terms}", DATA).fit() for terms in ("x + g", "x"))
    full, reduced = (smf.logit(f"I(1 - sick) ~ {terms}", DATA).fit(disp=0) for terms in ("x + g", "x"))
    names = big.coef().index
    assert (big.aic, big.bic, big.edf) == pytest.approx((full.aic, full.bic, 4))
    np.testing.assert_allclose(big.confint(0.8), full.conf_int(0.2).loc[names], atol=1e-5)
    np.testing.assert_allclose(big.summary().coefficients["p"], full.pvalues[names], rtol=1e-3)
    statistic = 2 * (full.llf - reduced.llf)
    assert big.lr_test(small) == pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2)))


def test_the_likelihood_ratio_test_refuses_what_it_cannot_compare():
    big, small = (pt.LmNN(f"y ~ {terms}", DATA).fit() for terms in ("x + z", "x"))
    with pytest.raises(pt.FormulaError, match="Swap"):
        small.lr_test(big)
    with pytest.raises(pt.FormulaError, match="not nested"):
        big.lr_test(pt.LmNN("y ~ x", DATA, latent="logistic").fit())
    for other in (DATA[1:], DATA.assign(y=-DATA.y)):
        with pytest.raises(pt.DataError, match="different responses or rows"):
            big.lr_test(pt.LmNN("y ~ 1", other).fit())
    with pytest.raises(pt.DataError, match="different responses or rows"):
        pt.SurvregNN("Surv(entry, time, event) ~ x", DATA).fit().lr_test(
            pt.SurvregNN("Surv(time, event) ~ 1", DATA).fit()
        )


@pytest.mark.parametrize("kind", RESPONSES)
def test_weights_equal_repeated_rows(kind):
    name, response = RESPONSES[kind]
    data, formula = DATA.assign(w=DATA.w - 1), f"{response} ~ x + g | z"
    options = {"order": 5} if kind == "count" else {}  # No more coefficients than the counts can tell apart.
    weighted = getattr(pt, name)(formula, data, weights="w", **options).fit()
    repeated = getattr(pt, name)(formula, data.loc[data.index.repeat(data.w)], **options).fit()
    assert weighted.log_likelihood() == pytest.approx(repeated.log_likelihood())
    assert weighted.score() == pytest.approx(repeated.score())
    np.testing.assert_allclose(weighted.confint(), repeated.confint(), atol=1e-4)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_the_size_of_the_weights_does_not_move_the_estimate(factor):
    scaled, plain = (pt.ColrNN("y ~ x", DATA, weights=DATA.w * f).fit() for f in (factor, 1))
    np.testing.assert_allclose(scaled.coef(), plain.coef(), rtol=1e-6)
    np.testing.assert_allclose(scaled.vcov() * factor, plain.vcov(), rtol=1e-4)


@pytest.mark.parametrize("method", ["newton", "svi"])
def test_a_fixed_coefficient_is_an_offset(method):
    reference = smf.logit("I(1 - sick) ~ x", DATA, offset=0.5 * DATA.z).fit(disp=0)
    offset = pt.PolrNN("sick ~ x + offset(0.5 * z + 300)", DATA).fit(method)
    fixed = pt.PolrNN("sick ~ x + z", DATA, fixed={"z": 0.5}).fit(method)
    for model in (offset, fixed):
        assert model.coef()["x"] == pytest.approx(reference.params["x"], abs=1e-6 if method == "newton" else 0.05)
        assert model.vcov().loc["x", "x"] == pytest.approx(reference.bse["x"] ** 2, rel=0.05)
        assert model.edf == 2
    assert fixed.coef()["z"] == pytest.approx(0.5, abs=1e-15)
    assert "Held fixed: 'z'" in str(fixed.summary())


def test_a_fixed_baseline_gives_least_squares_through_the_origin():
    model = pt.LmNN("y ~ x + z", DATA, fixed={"baseline": [0.0, 1.0]}).fit()
    reference = smf.ols("y ~ 0 + x + z", DATA).fit()
    np.testing.assert_allclose(model.coef(), -reference.params, rtol=1e-8)
    np.testing.assert_allclose(model.vcov(), reference.normalized_cov_params, rtol=1e-6)
    np.testing.assert_allclose(model.coef("interacting"), [0, 1], atol=1e-12)


def test_start_sets_the_first_values_and_not_the_last():
    start = {"g": [1.0, 2.0], "x": -3.0, "scaling:z": 0.2, "baseline": [1.0, 0.5]}
    model = pt.LmNN("y ~ x + g | z", DATA, start=start)
    np.testing.assert_allclose(model.coef(), [-3, 1, 2])
    np.testing.assert_allclose(model.coef("scaling"), [0.2])
    np.testing.assert_allclose(model.coef("interacting"), [1, 0.5])
    np.testing.assert_allclose(model.fit().coef(), pt.LmNN("y ~ x + g | z", DATA).fit().coef(), atol=1e-6)


def test_interacting_terms_with_a_linear_basis_against_an_optimiser():
    model = pt.LmNN("y | g + z ~ x", DATA).fit()
    columns = np.c_[np.ones(len(DATA)), DATA.g == "b", DATA.g == "c", DATA.z]
    slopes = model.coef("interacting").to_numpy()

    def log_likelihood(parameters):
        intercept, slope = (columns @ parameters[:8].reshape(4, 2)).T
        return np.sum(stats.norm.logpdf(intercept + slope * DATA.y + parameters[8] * DATA.x) + np.log(slope))

    ours = np.r_[slopes, model.coef()]
    assert log_likelihood(ours) == pytest.approx(model.log_likelihood())
    # The likelihood is concave, so a point without a gradient is its maximum.
    gradient = [log_likelihood(ours + step) - log_likelihood(ours - step) for step in 1e-6 * np.eye(9)]
    np.testing.assert_allclose(np.array(gradient) / 2e-6, 0, atol=1e-4)
    assert model.edf == 9
    assert model.vcov().iloc[0, 0] == pytest.approx(np.linalg.inv(-approx_hess(ours, log_likelihood))[8, 8], rel=1e-3)


def test_strata_equal_separate_fits():
    options = {"order": 4, "support": (-8.0, 4.0)}
    separate = sum(pt.ColrNN("y ~ x", rows, **options).fit().log_likelihood() for _, rows in DATA.groupby("g"))
    assert pt.ColrNN("y | g ~ x:g", DATA, **options).fit().log_likelihood() == pytest.approx(separate)


def test_an_entry_before_time_zero_is_no_late_entry():
    early = pt.CoxphNN("Surv(entry, time, event) ~ x", DATA.assign(entry=-0.01), log_first=False).fit()
    plain = pt.CoxphNN("Surv(time, event) ~ x", DATA, log_first=False).fit()
    np.testing.assert_allclose(early.confint(), plain.confint())


def test_discrete_survival_times_give_the_life_table():
    years = np.ceil(DATA.time).clip(upper=3)
    data = DATA.assign(years=years, event=DATA.event * (DATA.time <= 3))
    with pytest.raises(pt.DataError, match="above its top level 3"):
        pt.PolrNN("Surv(years, event) ~ 1", data)
    model = pt.PolrNN("Surv(C(years, levels=[1, 2, 3, 4]), event) ~ 1", data).fit()
    expected = np.cumprod([1 - data.event[years == k].sum() / (years >= k).sum() for k in (1, 2, 3)])
    np.testing.assert_allclose(model.predict(data[:1], "survival", q=[1, 2, 3]).iloc[0], expected)
