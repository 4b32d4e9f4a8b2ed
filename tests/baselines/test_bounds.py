"""Bounds: given or detected, in the fit and in everything that follows from it."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pyro_trafo as pt

x, noise = np.random.default_rng(0).normal(size=(2, 1000))
DATA = pd.DataFrame({"x": x, "y": (x + noise).clip(-0.5, 1.5)})[:400]
NEW = {"x": [-1.0, 0.0]}


@pytest.fixture(scope="module")
def tobit():
    return pt.LmNN("y ~ x", DATA, bounds=(-0.5, 1.5)).fit()


@pytest.fixture(scope="module", params=["model", "ensemble", "posterior"])
def fitted(request, tobit):
    if request.param == "ensemble":
        with pytest.warns(pt.ConvergenceWarning):  # Unfinished members differ from each other.
            return tobit.ensemble(2, pool="density", method="svi", epochs=2, batch_size=100)
    return tobit if request.param == "model" else tobit.posterior("laplace", draws=20)


def test_mass_at_zero():
    y = 30 * (1 + x + np.random.default_rng(1).logistic(size=1000)).clip(0) ** 1.5
    model = pt.ColrNN("y ~ x", {"x": x, "y": y}).fit()
    np.testing.assert_allclose(model.predict(NEW, "cdf", q=[0])[0], [0.5, 0.27], atol=0.03)
    assert model.predict(NEW, "mean")[0] == pytest.approx(30.6, abs=2)
    assert (model.predict(NEW, "quantile", p=[0.1]) == 0).all(axis=None)
    assert model.summary().facts["bounds"] == "(0.0, None)"


def test_times_of_zero():
    rng = np.random.default_rng(0)
    risk = rng.normal(size=1000)
    life, end = 300 * (rng.exponential(size=1000) * np.exp(-0.7 * risk)) ** (1 / 0.6), rng.uniform(0, 3650, 1000)
    model = pt.CoxphNN("Surv(t, e) ~ x", {"x": risk, "t": np.floor(np.minimum(life, end)), "e": life <= end}).fit()
    # R's coxph and survfit.
    assert model.coef()["x"] == pytest.approx(0.694, abs=0.01)
    survival = model.predict({"x": [0.0]}, "survival", q=[1, 90, 1000]).iloc[0]
    np.testing.assert_allclose(survival, [0.948, 0.592, 0.126], atol=0.01)


@pytest.mark.parametrize("ends", [(-0.5, None), (None, 1.5), (-0.5, 1.5), (-3.0, None)])
def test_point_masses_are_found(ends):
    model = pt.BoxCoxNN("y ~ x", {"x": x, "y": (x + noise).clip(*ends)}).fit()
    assert model.distribution().bounds.ends == ends
    assert model.coef()["x"] == pytest.approx(-1.04, abs=0.05)


def test_a_ceiling_of_counts_is_found():
    y = np.floor(np.exp(2.5 + (x + noise) / 2)).clip(max=30)
    model = pt.CotramNN("y ~ x", {"x": x, "y": y}, latent="normal").fit()
    at_top = stats.norm.sf(2 * (np.log(30) - 2.5) - 1)
    assert model.predict({"x": [1.0]}, "pdf", q=[30, 31]).iloc[0].tolist() == pytest.approx([at_top, 0], abs=0.03)


@pytest.mark.parametrize("y", [np.round(x), np.round(10 * np.abs(x)), np.repeat(x[:100], 10)])
@pytest.mark.filterwarnings("ignore:.*heavy ties")
def test_rounding_and_repeats_are_no_point_mass(y):
    assert "bounds" not in pt.ColrNN("y ~ 1", {"y": y}).fit().summary().facts


def test_bounds_are_censoring(tobit):
    ends = DATA.assign(low=DATA.y.where(DATA.y > -0.5), high=DATA.y.where(DATA.y < 1.5))
    censored = pt.LmNN("Interval(low, high) ~ x", ends).fit()
    np.testing.assert_allclose(tobit.coef(), censored.coef(), rtol=1e-7)
    np.testing.assert_allclose(tobit.residuals(), censored.residuals(), atol=1e-6)
    assert tobit.log_likelihood() == pytest.approx(censored.log_likelihood())
    assert tobit.log_likelihood(DATA) == pytest.approx(censored.log_likelihood())
    np.testing.assert_allclose(tobit.predict(), censored.predict().clip(-0.5, 1.5), atol=1e-7)


def test_predictions_and_draws_put_the_mass_on_the_bounds(fitted):
    def at(type, **options):
        answer = fitted.predict(NEW, type, **options)
        return (answer["mean"] if isinstance(fitted, pt.Posterior) else answer).to_numpy()

    assert (at("quantile", p=[0, 0.001, 0.9999, 1]) == [-0.5, -0.5, 1.5, 1.5]).all()
    assert (at("cdf", q=[-0.51]) == 0).all()
    np.testing.assert_allclose(at("cdf", q=[1.5]), 1)
    np.testing.assert_allclose(at("pdf", q=[-0.5]), at("cdf", q=[-0.5]))
    np.testing.assert_allclose(at("hazard", q=[-0.5, 1.5]), np.c_[at("cdf", q=[-0.5]), [1, 1]])
    grid = np.linspace(-0.5, 1.5 - 1e-12, 101)
    area = integrate.simpson(at("survival", q=grid), x=grid) - 0.5
    np.testing.assert_allclose(np.c_[at("mean"), at("rmst", q=[1.5, 9])], np.tile(area, (3, 1)).T, atol=1e-6)
    draws = fitted.simulate(NEW, n=2000, seed=0).to_numpy()
    assert (draws.min(), draws.max()) == (-0.5, 1.5)
    np.testing.assert_allclose((draws == -0.5).mean(1), at("cdf", q=[-0.5])[:, 0], atol=0.04)


def test_scores_and_residuals_count_the_mass(tobit):
    assert stats.kstest(tobit.residuals(type="pit"), "uniform").pvalue > 0.05
    rows, grid = DATA[:20], np.linspace(-0.5, 1.5, 4001)
    grid = (grid[1:] + grid[:-1]) / 2
    errors = tobit.predict(rows, "cdf", q=grid).to_numpy() - (rows.y.to_numpy()[:, None] <= grid)
    assert tobit.score(rows, "crps") == pytest.approx(2 * np.mean(errors**2), abs=1e-4)


def test_forecasts_stay_within_the_bounds():
    series = np.convolve(noise[:300], [1, 0.6, 0.3], "same").clip(0)
    paths = pt.BoxCoxNN("y ~ atplag(1)", {"y": series}).fit().forecast(3, n_paths=200, seed=0).to_numpy()
    assert paths.min() == 0
    assert 0.3 < (paths[-1] == 0).mean() < 0.7


def test_a_density_plot_keeps_the_masses_off_the_curve(tobit):
    figures = pytest.importorskip("matplotlib.figure")
    ax = tobit.plot("pdf", {"x": [0.0]}, ax=figures.Figure().subplots())
    assert -0.5 < ax.lines[0].get_xdata().min() < ax.lines[0].get_xdata().max() < 1.5
    mass = tobit.predict({"x": [0.0]}, "cdf", q=[-0.5]).iloc[0, 0]
    assert ax.texts[0].get_text() == f"probability {mass:.2g} at -0.5"


def test_a_positive_response_is_not_predicted_below_zero():
    data = {"x": x, "y": 5.5 + x + noise}
    default, released = (pt.BoxCoxNN("y ~ x", data, basis=basis).fit() for basis in (None, "bernstein"))
    assert default.log_likelihood() == released.log_likelihood()
    assert released.predict({"x": [-9.0]})[0] < default.predict({"x": [-9.0]})[0] == 0


@pytest.mark.parametrize("y", [5.5 + x + noise, np.exp(x + noise), (x + noise).clip(0)])
def test_new_rows_beyond_a_detected_range_are_scored_with_a_warning(y):
    model = pt.BoxCoxNN("y ~ x", {"x": x, "y": y}).fit()
    with pytest.warns(pt.DataWarning, match="beyond the range"):
        assert np.isfinite(model.score({"x": [0.0, 0.0], "y": [-1.0, 1.0]}))


def test_a_row_that_is_censored_at_the_upper_bound_lies_on_it():
    data = DATA.assign(t=DATA.y + 1, seen=DATA.y < 1.5)
    plain, bounded = (pt.SurvregNN("Surv(t, seen) ~ x", data[data.t > 0.5], bounds=b).fit() for b in (None, (0, 2.5)))
    assert bounded.log_likelihood() == pytest.approx(plain.log_likelihood())


@pytest.mark.parametrize(
    ("model", "response", "bounds", "error", "message"),
    [
        (pt.ColrNN, "y", 0, pt.OptionError, r"\(lower, upper\)"),
        (pt.ColrNN, "y", (2, 1), pt.OptionError, "lower < upper"),
        (pt.ColrNN, "y", (np.nan, 1), pt.OptionError, "lower < upper"),
        (pt.ColrNN, "y", (0, None), pt.DataError, "beyond the bounds"),
        (pt.ColrNN, "y", (5, 6), pt.DataError, "No value"),
        (pt.PolrNN, "I(y > 0)", (0, 1), pt.OptionError, "leave bounds out"),
        (pt.CotramNN, "I((y + 1) // 0.5)", (0, 7.5), pt.OptionError, "whole numbers"),
    ],
)
def test_bad_bounds_are_refused(model, response, bounds, error, message):
    with pytest.raises(error, match=message):
        model(f"{response} ~ x", DATA, bounds=bounds)


def test_models_with_other_bounds_are_not_nested(tobit):
    with pytest.raises(pt.OptionError, match="their bounds"):
        tobit.lr_test(pt.LmNN("y ~ 1", DATA).fit())
