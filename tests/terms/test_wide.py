"""Automatic penalties with about as many coefficients as rows, or more."""

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt


def responses(kind, effect, rng):
    """A model class, its response, and the response's columns."""
    if kind == "times":
        life, end = rng.exponential(size=len(effect)) * np.exp(-effect), rng.exponential(3, len(effect))
        return pt.CoxphNN, "Surv(t, e)", {"t": np.minimum(life, end), "e": life < end}
    if kind == "counts":
        return pt.CotramNN, "y", {"y": rng.poisson(np.exp(1 + effect / 2))}
    y = effect + rng.normal(size=len(effect))
    if kind == "ordinal":
        return pt.PolrNN, "y", {"y": pd.Categorical(np.digitize(y, [-1.5, 0, 1.5]), ordered=True)}
    return pt.LmNN if kind == "normal" else pt.ColrNN, "y", {"y": y}


def held_out_excess(kind, terms, columns, effect, rng, rows=60):
    """The held-out loss of a fit to the first rows, less that of the model without covariates."""
    model, response, own = responses(kind, effect, rng)
    train, test = ({name: v[part] for name, v in (columns | own).items()} for part in (slice(rows), slice(rows, None)))
    fits = [model(f"{response} ~ {right}", train).fit() for right in (terms, "1")]
    assert fits[0].converged
    # The few rows beyond the training responses would decide the mean.
    losses = [np.sort(-fit.log_likelihood(test, pointwise=True))[:-6].mean() for fit in fits]
    return losses[0] - losses[1]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_ridge_on_more_genes_than_patients(seed):
    rng = np.random.default_rng(seed)
    genes = pd.DataFrame(rng.normal(size=(260, 100))).add_prefix("g")
    life, end = rng.exponential(size=260) * np.exp(genes.g1 - genes.g0), rng.exponential(3, 260)
    data = genes.assign(t=np.minimum(life, end), e=life < end)
    model = pt.CoxphNN(f"Surv(t, e) ~ ridge({', '.join(genes)})", data[:60]).fit()
    assert model.converged
    assert model.coef().abs().max() < 0.25  # cv.glmnet's largest is 0.085 for seed 1.
    assert model.score(data[60:]) < pt.CoxphNN("Surv(t, e) ~ 1", data[:60]).fit().score(data[60:]) + 0.05


@pytest.mark.parametrize("kind", ["normal", "flexible", "times", "counts", "ordinal"])
def test_wide_ridge_finds_a_signal_that_the_columns_share(kind):
    rng = np.random.default_rng(1)
    factors = rng.normal(size=(360, 3))
    columns = {"m": factors @ rng.normal(size=(3, 80)) + 0.5 * rng.normal(size=(360, 80))}
    assert held_out_excess(kind, "ridge(m)", columns, 2 * factors[:, 0], rng) < -0.25


def test_wide_ridge_does_not_interpolate_a_signal_in_every_column():
    rng = np.random.default_rng(0)
    m = rng.normal(size=(360, 100))
    assert held_out_excess("normal", "ridge(m)", {"m": m}, 0.3 * m.sum(1), rng) < 0


def test_ridge_keeps_a_sharp_fit_that_the_rows_can_bear():
    rng = np.random.default_rng(0)
    m = rng.normal(size=(60, 40))
    fitted = pt.LmNN("y ~ ridge(m)", {"m": m, "y": 3 * m.sum(1) + rng.normal(size=60)}).fit()
    assert fitted.summary().smooths.edf.iloc[0] > 38


@pytest.mark.parametrize("seed", [4, 5])
def test_a_random_effect_with_nearly_a_level_for_each_row(seed):
    rng = np.random.default_rng(seed)
    g, x = rng.integers(0, 90, 360), rng.normal(size=360)
    assert held_out_excess("times", "x + s(g, bs='re')", {"g": g, "x": x}, x + rng.normal(size=90)[g], rng) < 0


def test_a_smooth_with_nearly_a_knot_for_each_row():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 360)
    model, response, columns = responses("times", np.sin(2 * x), rng)
    data = pd.DataFrame(columns).assign(x=x)[:30]
    many, few = (model(f"{response} ~ s(x, k={k})", data).fit().summary().smooths.edf.iloc[0] for k in (28, 10))
    assert many == pytest.approx(few, abs=1)


@pytest.mark.parametrize(("seed", "edf"), [(0, 29.43), (1, 26.20)])
def test_a_step_baseline_gives_the_frailty_of_coxph(seed, edf):
    """The figures are those of survival's coxph(Surv(t, e) ~ frailty(g, dist="gaussian", sparse=FALSE))."""
    rng = np.random.default_rng(seed)
    g = rng.integers(0, 40, 400)
    data = {"g": g, "t": rng.exponential(size=400) * np.exp(-0.6 * rng.normal(size=40)[g])}
    model = pt.CoxphNN("Surv(t, e) ~ s(g, bs='re')", data | {"e": rng.uniform(size=400) < 0.8}, basis="step").fit()
    assert model.summary().smooths.edf.iloc[0] == pytest.approx(edf, abs=0.5)
