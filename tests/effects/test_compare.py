import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pyro_trafo as pt

from .simulated import trial

DATA = trial()


@pytest.fixture(scope="module")
def cox():
    return pt.CoxphNN("Surv(time, event) ~ arm * x + g", DATA, order=4).fit()


@pytest.mark.parametrize(("latent", "peer"), [("logistic", smf.logit), ("normal", smf.probit)])
def test_a_risk_difference_is_the_marginal_effect_of_statsmodels(latent, peer):
    found = pt.PolrNN("yes ~ arm + x", DATA, latent=latent).fit().compare("arm", [0, 1], "pdf", q=True)
    effects = peer("yes ~ arm + x", DATA.astype({"yes": int})).fit(disp=0).get_margeff(dummy=True)
    assert list(found.index) == [0, 1, "1 - 0"] and list(found) == ["estimate", "se", "lower", "upper"]
    assert_allclose(found.iloc[2], [effects.margeff[0], effects.margeff_se[0], *effects.conf_int()[0]], rtol=1e-4)


@pytest.mark.parametrize("type", ["median", "mean"])
def test_a_linear_model_gives_the_coefficients_of_least_squares(type):
    found, peer = pt.LmNN("z ~ g + x", DATA).fit().compare("g", list("abc"), type), smf.ols("z ~ g + x", DATA).fit()
    assert_allclose(found["estimate"].iloc[3:], peer.params.iloc[1:3], atol=1e-6)
    assert_allclose(found["se"].iloc[3:], peer.bse.iloc[1:3] * np.sqrt(peer.df_resid / peer.nobs), rtol=1e-5)


def test_a_ratio_of_hazards_has_the_limits_of_the_coefficient():
    model = pt.CoxphNN("Surv(time, event) ~ arm + x", DATA).fit()
    found = model.compare("arm", [0, 1], "cumulative_hazard", q=1.0, ratio=True, level=0.9).loc["1 / 0"]
    assert_allclose(
        found[["estimate", "lower", "upper"]], np.exp([model.coef()["arm"], *model.confint(0.9).loc["arm"]])
    )


def test_groups_and_points_are_outer_levels(cox):
    found = cox.compare("arm", [1, 0], "rmst", q=[0.5, 2.0], by="g")
    assert found.index.names == ["g", "Surv(time, event)", "arm"] and len(found) == 18
    rows = DATA.query("g == 'b'").drop(columns="arm")
    assert_allclose(found.loc["b"].loc[2.0], cox.compare("arm", [1, 0], "rmst", q=2.0, newdata=rows), rtol=1e-5)
    assert_allclose(found.loc[("b", 2.0, 0), "estimate"], cox.predict(rows.assign(arm=0), "rmst", q=2.0).mean().item())


def test_weights_count_as_repeated_rows():
    weighted, repeated = pt.ColrNN("y ~ arm + x", DATA, weights="w", order=4), DATA.loc[DATA.index.repeat(DATA["w"])]
    expected = pt.ColrNN("y ~ arm + x", repeated, order=4).fit().compare("x", [0, 1], "quantile", p=[0.2, 0.9])
    assert_allclose(weighted.fit().compare("x", [0, 1], "quantile", p=[0.2, 0.9]), expected, rtol=1e-5)


@pytest.mark.parametrize("ratio", [False, True])
def test_a_posterior_and_an_ensemble_agree_with_the_model(cox, ratio):
    def compared(fitted):
        return fitted.compare("arm", [0, 1], "survival", q=1.0, ratio=ratio, entry=0.2)

    expected = compared(cox)
    assert_allclose(compared(cox.ensemble(2, pool="density")), expected, rtol=1e-5)
    gaps = (compared(cox.posterior("laplace")) - expected).div(expected["se"], axis=0).abs()
    assert gaps["se"].max() < 0.1 and gaps.max(axis=None) < 0.5


def test_incomplete_rows_are_named_and_left_out(cox):
    with pytest.warns(pt.DataWarning, match="left out"):
        found = cox.compare("arm", [0, 1], newdata=DATA[:9].assign(x=[np.nan, *DATA["x"][1:9]]))
    assert_allclose(found, cox.compare("arm", [0, 1], newdata=DATA[1:9]))


@pytest.mark.parametrize(
    ("formula", "arguments", "options", "message"),
    [
        ("y ~ arm", ("arn", [0, 1]), {}, "Did you mean 'arm'"),
        ("y ~ arm", ("arm", []), {}, "values must list"),
        ("y ~ arm", ("arm", [0, 1], "cdf"), {}, "needs q="),
        ("y ~ arm", ("arm", [0, 1]), {"by": "g"}, "newdata="),
        ("y ~ g", ("g", ["a", "d"]), {}, "does not know"),
        ("y ~ lag(x, 1)", ("x", [0, 1]), {}, "through lags"),
        ("z ~ x", ("x", [0, 1], "quantile"), {"p": 0.1, "ratio": True}, "positive averages"),
        ("grade ~ arm", ("arm", [0, 1]), {}, "levels have no average"),
        ("count ~ arm", ("arm", [0, 1]), {}, "moves in jumps"),
    ],
)
def test_what_cannot_be_compared_is_refused(formula, arguments, options, message):
    with pytest.raises(pt.TrafoError, match=message):
        pt.TransformationModel(formula, DATA).fit().compare(*arguments, **options)


def test_a_quantile_just_before_the_last_step_has_an_average_and_an_error():
    cut = DATA.assign(time=DATA["time"].clip(upper=1), event=DATA["event"] & (DATA["time"] < 1))
    model, row = pt.CoxphNN("Surv(time, event) ~ arm", cut, basis="step").fit(), {"arm": [0]}
    reached = model.predict(row, "cdf", q=1).squeeze()
    found = model.compare("arm", [0], "quantile", p=[reached - 0.15, reached - 0.01], newdata=row)
    assert found["estimate"].iloc[1] == model.predict(row, "quantile", p=reached - 0.01).squeeze()
    assert 1 < found["se"].iloc[1] / found["se"].iloc[0] < 2
