"""The step baseline against R's survival and rms, and against the likelihood maximised directly."""

import numpy as np
import pytest
from scipy import optimize

import pyro_trafo as pt
from tests.cases import dataset
from tests.steps.helpers import REFERENCE, lifetimes


def cox(formula, frame, **options):
    return pt.CoxphNN(formula, frame, basis="step", **options).fit()


def as_array(values):
    return np.array([np.nan if value == "NA" else value for value in values])


@pytest.mark.parametrize("latent", ["min_extreme", "logistic", "normal"])
def test_without_covariates_it_is_the_kaplan_meier_curve(latent):
    frame, curve = dataset("survival/cancer"), REFERENCE["survfit"]["lung"]
    model = cox("Surv(time, status) ~ 1", frame, latent=latent)
    np.testing.assert_allclose(model.predict(frame[:1], "survival", q=curve["times"]).iloc[0], curve["survival"])
    assert model.predict(frame[:1]).item() == 310


def test_its_band_is_greenwoods_on_the_log_log_scale():
    frame, curve = dataset("survival/cancer"), REFERENCE["survfit"]["lung"]
    band = cox("Surv(time, status) ~ 1", frame).predict(frame[:1], "survival", q=curve["times"], level=0.95)
    for limit in ("lower", "upper"):
        np.testing.assert_allclose(band[limit].iloc[0], curve[limit], rtol=1e-6)


def test_kaplan_meier_by_stratum_and_after_late_entry():
    curve = REFERENCE["survfit"]["strata"]
    model = cox("Surv(time, status) | C(sex) ~ 1", dataset("survival/cancer"))
    found = model.predict({"sex": [1, 2]}, "survival", q=curve["times"])
    np.testing.assert_allclose(found.to_numpy().ravel(), curve["survival"])
    frame, curve = dataset("survival/heart"), REFERENCE["survfit"]["late_entry"]
    found = cox("Surv(start, stop, event) ~ 1", frame).predict(frame[:1], "survival", q=curve["times"])
    np.testing.assert_allclose(found.iloc[0], curve["survival"])


# The partial likelihood is another estimator, and with about a hundred events the two are further apart.
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("lung", 0.05), ("gbsg", 0.05), ("strata", 0.05), ("late_entry", 0.05), ("veteran", 0.09), ("counting", 0.06)],
)
def test_coefficients_are_close_to_those_of_coxph(name, tolerance):
    case = REFERENCE["coxph"][name]
    frame = dataset(case["data"])
    table = cox(case["formula"], frame.query(case["query"]) if case["query"] else frame).summary().coefficients
    assert (np.abs(table["coef"] - case["coef"]) / case["se"]).max() < tolerance
    np.testing.assert_allclose(table["se"], case["se"], rtol=0.01)


def test_it_is_the_optimum_of_the_grouped_proportional_hazards_model():
    model = cox(REFERENCE["coxph"]["veteran"]["formula"], dataset("survival/veteran"))
    np.testing.assert_allclose(model.coef(), REFERENCE["grouped"]["coef"], rtol=1e-5)
    assert model.log_likelihood() == pytest.approx(REFERENCE["grouped"]["log_likelihood"], abs=1e-6)


@pytest.mark.parametrize(("kind", "latent"), [(pt.ColrNN, "logistic"), (pt.BoxCoxNN, "normal")])
def test_it_is_the_fit_of_orm(kind, latent):
    """orm models P(Y >= y), so its signs are the opposite ones."""
    model, case = kind("mpg ~ wt + hp", dataset("datasets/mtcars"), basis="step").fit(), REFERENCE["orm"][latent]
    np.testing.assert_allclose(-model.coef(), case["coef"], rtol=1e-5)
    np.testing.assert_allclose(-model.coef("interacting"), case["intercepts"], rtol=1e-5)
    np.testing.assert_allclose(model.summary().coefficients["se"], case["se"], rtol=1e-4)
    assert model.log_likelihood() == pytest.approx(case["log_likelihood"], abs=1e-6)


@pytest.mark.parametrize("enters_late", [False, True])
def test_intervals_reach_the_optimum_over_hazards_at_all_ends(enters_late):
    frame = lifetimes(70, seed=1).assign(start=lambda rows: rows.start * enters_late).query("y > start")
    # Some values are exact, and some known only to lie below a visit.
    frame.loc[::7, "lower"] = frame.loc[::7, "upper"] = frame.y[::7]
    model = cox("Interval(lower, upper, entry=start) ~ x", frame, weights="w")
    lower, upper, start = (frame[name].to_numpy()[:, None] for name in ("lower", "upper", "start"))
    ends = np.unique(np.r_[lower, upper, start])
    ends = ends[np.isfinite(ends)]
    inside = (ends > start) & ((ends > lower) | (lower == upper) & (ends == upper)) & (ends <= upper)
    passed, is_closed = (ends > start) & (ends <= lower) & ~inside, np.isfinite(upper[:, 0])

    def loss(point):
        risk = np.exp(point[0] * frame.x.to_numpy())
        within = np.where(is_closed, risk * (inside @ point[1:]), np.inf) + 1e-300
        survived, slope = risk * (passed @ point[1:]), frame.w.to_numpy() * np.exp(-within) / -np.expm1(-within)
        in_risk = frame.w @ (survived * frame.x) - (slope * np.nan_to_num(within, posinf=0)) @ frame.x
        gradient = np.r_[in_risk, (frame.w * risk) @ passed - (slope * risk) @ inside]
        return frame.w @ (survived - np.log(-np.expm1(-within))), gradient

    bounds = [(None, None)] + [(1e-12, 50)] * len(ends)
    start_point, options = np.r_[0, np.full(len(ends), 0.02)], {"ftol": 1e-15, "gtol": 1e-8}
    best = optimize.minimize(loss, start_point, jac=True, bounds=bounds, options=options)
    assert model.converged
    assert model.log_likelihood() == pytest.approx(-best.fun, abs=1e-4)
    assert model.coef().item() == pytest.approx(best.x[0], abs=1e-3)


def test_left_censoring_mirrors_right_censoring():
    frame = lifetimes(150)
    left = pt.LehmannNN("Surv(-time, event, type='left') ~ x", frame, basis="step").fit()
    right = cox("Surv(time, event) ~ x", frame)
    assert left.log_likelihood() == pytest.approx(right.log_likelihood())
    np.testing.assert_allclose(left.confint(), -right.confint().to_numpy()[:, ::-1], rtol=1e-5)


def test_weights_count_as_copies_of_rows():
    frame, formula = lifetimes(120).query("time > start"), "Surv(start, time, event) | g ~ x"
    weighted, copied = cox(formula, frame, weights="w"), cox(formula, frame.loc[frame.index.repeat(frame.w)])
    np.testing.assert_allclose(weighted.confint(), copied.confint(), rtol=1e-6)
