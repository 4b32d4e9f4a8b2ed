import numpy as np
import pytest
import statsmodels.formula.api as smf
import torch
from numpy.testing import assert_allclose
from scipy.special import logit
from scipy.stats import norm

import pyro_trafo as pt
from pyro_trafo.models.interface import fit_of

from ..cases import dataset
from .simulated import trial

DATA, CRITICAL = trial(), norm.ppf(0.975)
NEW = DATA[:3]


def test_a_linear_model_has_the_band_of_least_squares():
    band = pt.LmNN("z ~ x + g", DATA).fit().predict(NEW, "mean", level=0.9)
    peer = smf.ols("z ~ x + g", DATA).fit()
    expected = peer.get_prediction(NEW)
    reach = norm.ppf(0.95) * expected.se_mean * np.sqrt(peer.df_resid / peer.nobs)
    assert list(band) == ["estimate", "lower", "upper"]
    assert_allclose(band, expected.predicted_mean[:, None] + reach[:, None] * [0, -1, 1], atol=1e-6)


def test_a_logistic_regression_has_the_band_of_the_glm():
    band = pt.PolrNN("yes ~ x + g", DATA).fit().predict(DATA, "pdf", q=True, level=0.95)
    peer = smf.logit("yes ~ x + g", DATA.astype({"yes": int})).fit(disp=0).get_prediction(DATA).summary_frame()
    assert_allclose(band, peer[["predicted", "ci_lower", "ci_upper"]], atol=1e-5)


CASES = [
    ("y | arm ~ s(x, k=4) + fac(g) | z", "cdf", {"q": [0.8, 1.5]}, logit),
    ("y ~ atplag(1) + x", "survival", {"q": [0.8, 1.5]}, logit),
    ("y ~ x + s(g, bs='re')", "pdf", {"q": [0.8, 1.5]}, np.log),
    ("y ~ x + offset(z)", "terms", {}, np.asarray),
    ("y ~ x | z", "shift", {}, np.asarray),
    ("y | z ~ x", "interaction", {"q": [1.0]}, np.asarray),
    ("y | z ~ x", "trafo", {}, np.asarray),
    ("Surv(entry, time, event) ~ x", "cdf", {"q": [1.0], "entry": 0.4}, logit),
    ("Surv(entry, time, event) ~ x", "rmst", {"q": [1.0, 2.0], "entry": 0.4}, np.asarray),
    ("count ~ x", "mean", {}, np.log),
    ("grade ~ x", "pdf", {"q": ["low", "top"]}, logit),
    ("grade ~ x", "mean", {}, np.asarray),
]


@pytest.mark.parametrize(("formula", "type", "options", "link"), CASES)
def test_the_band_is_the_delta_method_by_finite_differences(formula, type, options, link):
    model = pt.TransformationModel(formula, DATA, **({} if "grade" in formula else {"order": 3})).fit()
    band, estimate = model.predict(NEW, type, level=0.95, **options), fit_of(model).estimate
    assert_allclose(band["estimate"], model.predict(NEW, type, **options))
    vector, centre, slopes = estimate.vector.clone(), link(band["estimate"].to_numpy()), []
    for step in torch.eye(len(vector), dtype=torch.float64) * 1e-6:
        estimate.vector.copy_(vector + step)
        slopes.append((link(model.predict(NEW, type, **options).to_numpy()) - centre) / 1e-6)
    covariance = estimate.covariance.block(torch.arange(len(vector))).numpy()
    reach = CRITICAL * np.sqrt(np.einsum("i...,ij,j...->...", slopes, covariance, slopes))
    assert np.nanmax(reach) > 0
    assert_allclose(link(band["upper"].to_numpy()), centre + reach, rtol=1e-3, atol=1e-4)
    assert_allclose(link(band["lower"].to_numpy()), centre - reach, rtol=1e-3, atol=1e-4)


def test_the_limits_of_a_quantile_mirror_those_of_the_cdf():
    model = pt.CoxphNN("Surv(time, event) ~ x", DATA, order=4).fit()
    median = model.predict(NEW[:1], level=0.95).iloc[0]
    cdf = model.predict(NEW[:1], "cdf", q=median["estimate"], level=0.95).iloc[0]
    assert_allclose(model.predict(NEW[:1], "cdf", q=median.to_numpy()).iloc[0], cdf)


def test_levels_and_the_ends_of_the_range_have_bands():
    model = pt.PolrNN("grade ~ x", DATA).fit()
    band = model.predict(DATA, level=0.95)
    assert (band["lower"] <= band["estimate"]).all() and (band["estimate"] <= band["upper"]).all()
    assert (band["lower"] < band["upper"]).any() and (band["lower"][band["estimate"] == "top"] < "top").any()
    assert (model.predict(NEW, "cdf", q="top", level=0.95) == 1).all(axis=None)
    times = pt.SurvregNN("Surv(time, event) ~ x", DATA).fit()
    for type, value in (("survival", 1), ("cumulative_hazard", 0), ("pdf", 0)):
        assert (times.predict(NEW, type, q=-1.0, level=0.95) == value).all(axis=None)
    assert (times.predict(NEW, "quantile", p=[0], level=0.95) == 0).all(axis=None)


def test_a_loaded_model_has_the_same_band(tmp_path):
    model = pt.ColrNN("y ~ x", DATA).fit()
    model.save(tmp_path / "model")
    assert_allclose(pt.load(tmp_path / "model").predict(NEW, level=0.9), model.predict(NEW, level=0.9))


def test_the_curve_plot_shows_the_band():
    model = pt.CoxphNN("Surv(time, event) ~ x", DATA).fit()
    frame = model.plot("survival", NEW[:1], q=[0.5, 1.0], level=0.8, return_data=True)
    assert_allclose(frame["upper"], model.predict(NEW[:1], "survival", q=[0.5, 1.0], level=0.8)["upper"].iloc[0])


def test_a_network_warns_and_its_ensemble_adds_the_members_disagreement():
    ensemble = pt.LmNN("z ~ nn(x, hidden=4)", DATA).ensemble(2, epochs=3, learning_rate=0.1, validation_split=0)
    with pytest.warns(pt.TrafoWarning, match="too narrow"):
        first, second = (member.predict(NEW, "shift", level=0.95) for member in ensemble.members)
    band, gap = ensemble.predict(NEW, "shift", level=0.95), (first["estimate"] - second["estimate"]).abs()
    assert_allclose(band["upper"] - band["estimate"], CRITICAL * gap / 2)


@pytest.mark.parametrize("basis", ["bernstein", "spline"])
def test_survival_before_the_first_event_has_the_lower_limit_of_a_later_time(basis):
    # The first of 205 patients dies of melanoma on day 185, and four are censored before that.
    patients, row = dataset("MASS/Melanoma"), {"sex": [0]}
    model = pt.CoxphNN("Surv(time, status == 1) ~ sex", patients, basis=basis).fit()
    band = model.predict(row, "survival", q=[20, 100, 150], level=0.95).iloc[0]
    later = model.predict(row, "survival", q=np.arange(150, 300), level=0.95)["lower"].max(axis=None)
    assert_allclose(band["lower"], later, atol=0.005)
    assert_allclose(band["upper"], 1, atol=1e-4)
    assert model.predict(row, "cdf", q=20, level=0.95)["upper"].squeeze() == pytest.approx(1 - band["lower"][20])


def test_limits_stay_within_the_possible_values():
    few, far = DATA[:40].assign(y=DATA["y"].clip(lower=0.7), stars=10 * DATA["grade"].cat.codes), {"x": [-5.0, 5.0]}
    cases = [
        (pt.PolrNN("yes ~ x", few), "pdf", {"q": True}, 0, 1),
        (pt.PolrNN("grade ~ x", few), "mean", {}, 0, 3),
        (pt.PolrNN("stars ~ x", few), "rmst", {"q": 20}, 0, 20),
        (pt.LmNN("y ~ x", few, bounds=(0.7, None)), "pdf", {"q": 0.7}, 0, 1),
        (pt.LmNN("y ~ x", few, bounds=(0.7, None)), "rmst", {"q": 1.0}, 0.7, 1),
    ]
    for model, type, options, lowest, highest in cases:
        band = model.fit().predict(far, type, level=0.99, **options)
        averages = model.compare("x", far["x"], type, level=0.99, **options)[:2]
        for found in band, averages:
            assert found["lower"].min(axis=None) >= lowest and found["upper"].max(axis=None) <= highest
