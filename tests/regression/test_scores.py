"""Residuals and scores."""

import numpy as np
import pytest
from scipy import integrate, stats

import pyro_trafo as pt
from tests.regression.by_hand import RESPONSES, simulated

DATA, NEW = simulated(), simulated(50, seed=1)


@pytest.mark.parametrize("kind", RESPONSES)
def test_score_residuals_are_derivatives_in_the_shift(kind):
    name, response = RESPONSES[kind]
    model = getattr(pt, name)(f"{response} ~ x + offset(o)", DATA.assign(o=0.0)).fit()
    above, below = (model.log_likelihood(DATA.assign(o=o), pointwise=True) for o in (1e-5, -1e-5))
    np.testing.assert_allclose(model.residuals(), (above - below) / 2e-5, atol=1e-6)
    assert model.residuals() @ DATA.x == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("kind", ["continuous", "count", "ordinal", "binary", "survival", "interval"])
def test_pit_residuals_are_uniform(kind):
    name, response = RESPONSES[kind]
    model = getattr(pt, name)(f"{response} ~ x + z + g", simulated(1000), latent="logistic").fit()
    assert stats.kstest(model.residuals("pit"), "uniform").pvalue > 0.05


def test_pit_residuals_are_conditional_on_entry():
    model = pt.SurvregNN("Surv(entry, time, event) ~ x", DATA).fit()
    expected = 1 - model.predict(type="survival") / model.predict(DATA.assign(time=DATA.entry), "survival")
    pit, event = model.residuals("pit"), DATA.event == 1
    np.testing.assert_allclose(pit[event], expected[event])
    assert (pit[~event] > expected[~event]).all()


def test_scores_of_a_normal_distribution():
    model = pt.LmNN("y ~ x", DATA).fit()
    sigma = 1 / model.coef("interacting").iloc[1]
    z = (NEW.y - model.predict(NEW)) / sigma
    crps = sigma * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    assert model.score(NEW, "crps") == pytest.approx(crps.mean(), rel=1e-8)
    losses = np.log(sigma) - stats.norm.logpdf(z)
    estimate, lower, upper = model.score(NEW, level=0.9)
    assert estimate == pytest.approx(losses.mean())
    reference = stats.bootstrap((losses,), np.mean, confidence_level=0.9, method="percentile", random_state=0)
    assert (lower, upper) == pytest.approx(reference.confidence_interval, abs=0.2 * reference.standard_error)


def test_crps_of_a_log_normal_distribution():
    model = pt.SurvregNN("I(t**3) ~ x", DATA, latent="normal").fit()
    sigma, mu, y = 1 / model.coef("interacting").iloc[1], np.log(model.predict(NEW)), NEW.t**3
    z, cdf = (np.log(y) - mu) / sigma, stats.norm.cdf
    crps = y * (2 * cdf(z) - 1) - 2 * np.exp(mu + sigma**2 / 2) * (cdf(z - sigma) + cdf(sigma / np.sqrt(2)) - 1)
    assert model.score(NEW, "crps") == pytest.approx(crps.mean(), rel=1e-6)


@pytest.mark.parametrize(("name", "options"), [("ColrNN", {}), ("CoxphNN", {"log_first": False})])
def test_crps_of_a_polynomial_against_quadrature(name, options):
    model, row = getattr(pt, name)("t ~ x", DATA, **options).fit(), NEW[:1]
    y = row.t.iloc[0]
    below, above = np.linspace(-20 if name == "ColrNN" else 0, y, 5001), np.linspace(y, 100, 20001)
    expected = sum(
        integrate.simpson(model.predict(row, type, q=q).iloc[0] ** 2, x=q)
        for type, q in (("cdf", below), ("survival", above))
    )
    assert model.score(row, "crps") == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("factor", "most"), [(1, 300), (700, 60_000)])
def test_crps_of_counts_is_a_sum(factor, most):
    data = DATA.assign(k=np.floor(factor * DATA.t))
    model, q = pt.CotramNN("k ~ x", data, order=3, latent="normal").fit(), np.arange(most)
    errors = model.predict(data[:2], "cdf", q=q).to_numpy() - (data.k[:2].to_numpy()[:, None] <= q)
    assert model.score(data[:2], "crps") == pytest.approx((errors**2).sum(1).mean(), rel=1e-4)


def test_crps_of_levels_is_the_ranked_probability_score():
    model = pt.PolrNN("grade ~ x", DATA).fit()
    errors = model.predict(NEW[["x"]], "cdf").to_numpy() - (NEW.grade.cat.codes.to_numpy()[:, None] <= np.arange(4))
    assert model.score(NEW, "crps") == pytest.approx((errors**2).sum(1).mean())


def test_crps_refuses_censored_rows():
    with pytest.raises(pt.DataError, match="censored"):
        pt.SurvregNN("Surv(time, event) ~ x", DATA).fit().score(DATA, "crps")


@pytest.mark.parametrize("pool", [None, "trafo", "density"])
def test_score_residuals_are_derivatives_in_the_shift_when_the_scale_multiplies_it(pool):
    model = pt.LmNN("y ~ x + offset(o) | z", DATA.assign(o=0.0), scale_shift=True).fit()
    source = model if pool is None else model.ensemble(2, pool=pool)
    above, below = (source.log_likelihood(DATA.assign(o=o), pointwise=True) for o in (1e-5, -1e-5))
    np.testing.assert_allclose(source.residuals(), (above - below) / 2e-5, atol=1e-6)
    assert source.residuals() @ DATA.x == pytest.approx(0, abs=1e-4)
