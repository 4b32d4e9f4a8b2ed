import functools

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import autoguide
from scipy import special, stats

import pyro_trafo as pt
from tests.cases import FITS, dataset, model_of


@functools.cache
def fitted(name):
    return model_of(FITS[name]).fit()


@functools.cache
def binary_case():
    """A logistic regression small enough that its posterior is skewed, and can be summed on a grid."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    y = (rng.logistic(size=40) < x).astype(int)
    intercept, slope = np.meshgrid(np.linspace(-3, 3, 301), np.linspace(-5, 2, 1401))
    log_likelihood = special.log_expit((1 - 2 * y) * (intercept[..., None] + slope[..., None] * x)).sum(-1)
    return pt.PolrNN("y ~ x", {"y": y, "x": 100 * x}).fit(), slope / 100, log_likelihood


def grid_moments(prior):
    _, slope, log_likelihood = binary_case()
    mass = special.softmax(log_likelihood + prior.logpdf(slope))
    mean = (mass * slope).sum()
    return mean, np.sqrt((mass * (slope - mean) ** 2).sum())


@pytest.mark.parametrize(
    ("method", "prior", "reference"),
    [
        ("svi", dist.Normal(0.0, 0.003), stats.norm(0, 0.003)),
        ("laplace", {"x": dist.Normal(0.0, 0.003)}, stats.norm(0, 0.003)),
        ("svi", dist.Uniform(-0.008, 0.0), stats.uniform(-0.008, 0.008)),
        ("svi", dist.Laplace(0.0, 0.005), stats.laplace(0, 0.005)),
        ("nuts", dist.HalfNormal(0.01), stats.halfnorm(0, 0.01)),
    ],
)
def test_posterior_equals_the_sum_over_a_grid(method, prior, reference):
    options = {"chains": 1, "warmup": 100, "draws": 500} if method == "nuts" else {"draws": 4000}
    draws = binary_case()[0].posterior(method, prior=prior, **options).coef()["x"]
    mean, sd = grid_moments(reference)
    assert draws.mean() == pytest.approx(mean, abs=0.2 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.15)
    assert np.isfinite(reference.logpdf(draws)).all()


def test_variational_posterior_agrees_with_nuts():
    """The full comparison on three data sets is in the benchmarks; it takes minutes."""
    model = fitted("wine_polr")
    nuts = model.posterior("nuts", chains=2, draws=400, warmup=100)
    exact, variational = nuts.summary(), model.posterior().summary()
    assert (abs(variational["mean"] - exact["mean"]) < 0.2 * exact["sd"]).all()
    np.testing.assert_allclose(variational["sd"], exact["sd"], rtol=0.15)
    statistics = nuts.to_arviz().sample_stats
    assert exact["r_hat"].max() < 1.01 and not statistics["diverging"].any()
    assert statistics["lp"].shape == statistics["n_steps"].shape == (2, 400)


@pytest.mark.parametrize("name", ["gbsg_cox", "cps_colr", "channing_late_entry", "housing_weighted"])
@pytest.mark.parametrize("method", ["svi", "laplace"])
def test_large_samples_agree_with_trams_standard_errors(name, method):
    summary = fitted(name).posterior(method, draws=4000).summary()
    coef, se = pd.Series(FITS[name]["coef"]), pd.Series(FITS[name]["se"])
    assert (abs(summary["mean"] - coef) < 0.3 * se).all()
    np.testing.assert_allclose(summary["sd"], se[summary.index], rtol=0.1)


@pytest.mark.parametrize("guide", [autoguide.AutoNormal, autoguide.AutoLaplaceApproximation])
def test_any_autoguide_gives_intervals_of_the_right_width(guide):
    summary = fitted("wine_polr").posterior(guide=guide).summary()
    np.testing.assert_allclose(summary["sd"], pd.Series(FITS["wine_polr"]["se"]), rtol=0.15)


def test_intervals_cover_under_censoring():
    rng, truth, covered = np.random.default_rng(0), np.tile([0.5, -0.02, 0.3, 0.0], 3), []
    unit, origin = np.tile([1, 20, 1, 1], 3), np.tile([0, 2000, 0, 0], 3)
    for _ in range(40):
        x = rng.normal(size=(400, 12)) * unit + origin
        time, end = (rng.exponential(size=400) * np.exp(-(x - origin) @ truth)) ** 0.7, rng.exponential(2, 400)
        model = pt.CoxphNN(
            "Surv(t, seen) ~ x", {"t": np.minimum(time, end), "seen": time <= end, "x": x}, order=6
        ).fit()
        summary = model.posterior("laplace").summary(level=0.9)
        covered.append((summary["lower"] < truth) & (truth < summary["upper"]))
    assert 0.85 <= np.mean(covered) <= 0.95


def test_default_prior_adapts_to_scales_and_to_a_strong_signal():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    frame = pd.DataFrame({"x": x, "y": 3 * x + 0.01 * rng.normal(size=100)})
    model = pt.LmNN("y ~ x", frame).fit()
    summary = model.posterior("laplace").summary()
    assert abs(summary["mean"] - model.coef()).item() < 0.2 * summary["sd"].item()
    rescaled = pt.LmNN("y ~ x", frame * [1e-6, 1e4] + [1, 7]).fit().posterior("laplace").summary()
    np.testing.assert_allclose(rescaled * 1e-6, summary, rtol=1e-4)


def test_bands_equal_the_classical_interval_for_a_mean():
    frame = dataset("datasets/cars")
    new = pd.DataFrame({"speed": [10.0, np.nan, 25.0]}, index=[3, 3, 1])
    posterior = pt.LmNN("dist ~ speed", frame).fit().posterior()
    band = posterior.predict(new, "mean")
    line = stats.linregress(frame["speed"], frame["dist"])
    se = line.stderr * np.sqrt(frame["speed"].var(ddof=0) + (new["speed"] - frame["speed"].mean()) ** 2)
    assert band.index.equals(new.index) and list(band) == ["mean", "lower", "upper"]
    np.testing.assert_allclose(band["mean"] / se, (line.intercept + line.slope * new["speed"]) / se, atol=0.15)
    np.testing.assert_allclose(band["upper"] - band["lower"], 2 * stats.t.ppf(0.975, 48) * se, rtol=0.12)
    curves = posterior.predict(new, "cdf", q=[20, 60])
    assert (curves["lower"] < curves["upper"]).sum().tolist() == [2, 2]
    pd.testing.assert_frame_equal(curves["mean"], posterior.predict(new, "cdf", q=[20, 60], level=None))


def test_log_likelihood_is_that_of_the_posterior_predictive_distribution():
    posterior = fitted("gbsg_weibull").posterior("laplace", draws=200)
    each = posterior.to_arviz().log_likelihood["y"].to_numpy().reshape(200, -1)
    np.testing.assert_allclose(posterior.log_likelihood(pointwise=True), special.logsumexp(each, 0) - np.log(200))


@pytest.mark.parametrize(
    "formula",
    [
        "wage | gender + education ~ s(experience, k=5) + fac(occupation) | union",
        "wage ~ lasso(age, education, union, la=0.05) + s(sector, bs='re')",
        "wage ~ 1",
    ],
)
@pytest.mark.parametrize("type", ["median", "shift", "terms", "interaction", "hazard"])
def test_every_kind_of_term_has_a_posterior_around_its_fit(formula, type):
    model, posterior = with_laplace(formula)
    rows = dataset("AER/CPS1985")[:5]
    band, point = posterior.predict(rows, type, level=0.999), model.predict(rows, type)
    if point.size:
        assert ((band["lower"] <= point + 1e-9) & (point <= band["upper"] + 1e-9)).to_numpy().all()


@functools.cache
def with_laplace(formula):
    model = pt.ColrNN(formula, dataset("AER/CPS1985"), order=4, log_first=True).fit()
    return model, model.posterior("laplace")


def test_networks_fixed_and_collinear_coefficients_stay_put():
    frame = dataset("AER/CPS1985").assign(twice=lambda d: 2 * d["education"])
    with pytest.warns(pt.DataWarning, match="twice"):
        model = pt.ColrNN("wage ~ education + twice + union + nn(age)", frame, fixed={"union": -0.5}).fit(epochs=2)
    posterior = model.posterior("laplace", prior=dist.MultivariateNormal(torch.zeros(3), torch.eye(3)))
    draws = posterior.coef()
    assert draws["twice"].isna().all()
    np.testing.assert_allclose(draws["union[T.yes]"], -0.5)
    band = posterior.predict(frame[:3], "terms")
    np.testing.assert_array_equal(band["lower"]["nn(age)"], model.predict(frame[:3], "terms")["nn(age)"])
    np.testing.assert_array_equal(band["lower"]["nn(age)"], band["upper"]["nn(age)"])


def test_draws_are_repeatable_and_leave_global_state_alone():
    model, state, names = fitted("birthwt_binary"), torch.get_rng_state(), set(pyro.get_param_store().keys())
    first, again, other = model.posterior(), model.posterior(), model.posterior("laplace", seed=1)
    pd.testing.assert_frame_equal(first.coef(), again.coef())
    assert not other.coef().equals(model.posterior("laplace").coef())
    assert torch.equal(state, torch.get_rng_state()) and names == set(pyro.get_param_store().keys())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"prior": {"smok": dist.Normal(0, 1)}}, "Did you mean 'smoke'"),
        ({"prior": dist.Normal(torch.zeros(2), 1)}, r"shape \(3,\)"),
        ({"prior": dist.Poisson(1.0)}, "continuous"),
        ({"prior": 1.0}, "continuous"),
        ({"method": "nuts", "guide": autoguide.AutoNormal}, "guide belongs"),
        ({"guide": autoguide.AutoNormal(lambda: None)}, "pass the class"),
        ({"draws": 0}, "draws"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pt.FormulaError, match=message):
        fitted("birthwt_binary").posterior(**options)


def test_a_linear_model_has_the_closed_form():
    """With flat priors on the latent scale, RSS / sigma^2 is chi-squared and the slope is Student's t, on n + 1 df."""
    frame = dataset("datasets/cars")[::2]
    line, n = stats.linregress(frame["speed"], frame["dist"]), len(frame)
    squares = ((frame["dist"] - line.intercept - line.slope * frame["speed"]) ** 2).sum()
    posterior = pt.LmNN("dist ~ speed", frame).fit().posterior(prior=dist.Normal(0.0, 100.0), draws=4000)
    inverse_sigma = posterior.coef("interacting")["theta[1]"]
    slope = stats.t(n + 1, line.slope, line.stderr * np.sqrt((n - 2) / (n + 1)))
    for draws, law in (
        (squares * inverse_sigma**2, stats.chi2(n + 1)),
        (-posterior.coef()["speed"] / inverse_sigma, slope),
    ):
        assert stats.kstest(draws, law.cdf).statistic < 0.04


def logistic_rows(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": rng.logistic(size=n) - 1.5 * x, "g": rng.choice(list("abcdefgh"), n)})


@pytest.mark.parametrize(
    ("kind", "formula", "method"),
    [("PolrNN", "y ~ x", "laplace"), ("ColrNN", "y | g ~ x", "laplace"), ("ColrNN", "y | g ~ x", "svi")],
)
def test_many_increments_do_not_stretch_the_coefficients(kind, formula, method):
    """Flat priors on the increments would put x far above its maximum-likelihood estimate, itself too large."""
    model = getattr(pt, kind)(formula, logistic_rows(160)).fit()
    summary = model.posterior(method).summary().loc["x"]
    assert -1 < (summary["mean"] - model.coef()["x"]) / summary["sd"] < 0.2


def test_an_own_basis_with_increments_at_their_bound_has_a_sensible_posterior():
    class Own(pt.BernsteinBasis):
        pass

    frame = logistic_rows(200)
    own, built_in = (
        pt.ColrNN("y ~ x", frame, basis=kind(10, (-12, 12))).fit().posterior("laplace", draws=300)
        for kind in (Own, pt.BernsteinBasis)
    )
    assert own.score() == pytest.approx(built_in.score(), abs=0.05)


@pytest.mark.filterwarnings("ignore:Separation")
def test_a_stratum_without_events_warns_under_laplace_and_works_under_svi():
    frame = logistic_rows(200).assign(time=lambda d: np.exp(d["y"] / 2), seen=lambda d: d["g"] > "b")
    model = pt.CoxphNN("Surv(time, seen) | C(seen) ~ x", frame).fit()
    with pytest.warns(pt.ConvergenceWarning, match="far from normal"):
        model.posterior("laplace")
    # The empty stratum's baseline has a long tail, but the coefficient is not affected.
    with pytest.warns(pt.ConvergenceWarning, match="Pareto k"):
        found = model.posterior().summary().loc["x"]
    alone = pt.CoxphNN("time ~ x", frame[frame["seen"]]).fit().coef()["x"]
    assert abs(found["mean"] - alone) < 0.5 * found["sd"]


@pytest.mark.filterwarnings("ignore:Separation")
def test_the_unpenalised_part_of_a_smooth_has_a_prior():
    frame = logistic_rows(100).assign(y=lambda d: d["x"] > 0)
    posterior = pt.PolrNN("y ~ s(x, k=4)", frame).fit().posterior("laplace")
    assert posterior.predict({"x": [1.0]}, "shift")["upper"].item() < 0


def test_uncertainty_works_in_inference_mode():
    frame = logistic_rows(60)
    model, deep = pt.LmNN("y ~ x", frame).fit(), pt.LmNN("y ~ nn(x, hidden=2)", frame)

    def scores():
        pooled = deep.ensemble(2, epochs=1).tune_weights(frame)
        return pooled.score(), deep.cross_validate(2, epochs=1).scores.sum(), model.posterior("laplace").score()

    with torch.inference_mode():
        inside = scores()
    assert inside == scores()
