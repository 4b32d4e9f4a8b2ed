"""Predictions and draws for every type of response."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pyro_trafo as pt
from tests.regression.by_hand import LATENTS, RESPONSES, bernstein, simulated

DATA = simulated()
NEW = simulated(6, seed=1).set_axis(list("ffedcb")).assign(z=np.linspace(1.1, 2.9, 6))
AT_RESPONSE = ("trafo", "pdf", "cdf", "survival", "hazard", "cumulative_hazard", "interaction")
POINTS = {"ordinal": ["poor", "fair", "good"], "binary": [False], "count": [0, 1, 2, 3]}
every_response = pytest.mark.parametrize("kind", RESPONSES)


@functools.cache
def fitted(kind):
    name, response = RESPONSES[kind]
    return getattr(pt, name)(f"{response} | g ~ x + offset(z / 2) | z", DATA).fit()


@every_response
def test_the_types_agree_with_each_other(kind):
    model, q = fitted(kind), np.array(POINTS.get(kind, [0.5, 1.5, 3.0]))
    got = {type: model.predict(NEW, type, q=q) for type in AT_RESPONSE}
    assert all(frame.index.equals(NEW.index) and list(frame) == list(q) for frame in got.values())
    cdf = LATENTS[model.distribution().latent.name].cdf(got["trafo"])
    if kind in POINTS:
        pdf = np.diff(cdf, prepend=0)
        hazard = pdf / (1 - cdf + pdf)
    else:
        pdf = (
            model.predict(NEW, "cdf", q=q + 1e-6).to_numpy() - model.predict(NEW, "cdf", q=q - 1e-6).to_numpy()
        ) / 2e-6
        hazard = pdf / (1 - cdf)
    expected = {"cdf": cdf, "survival": 1 - cdf, "pdf": pdf, "hazard": hazard, "cumulative_hazard": -np.log1p(-cdf)}
    expected["interaction"] = got["trafo"] - model.predict(NEW, "shift").to_numpy()[:, None]
    for type, values in expected.items():
        np.testing.assert_allclose(got[type], values, rtol=1e-4, err_msg=type)


@every_response
def test_one_row_equals_that_row_of_a_batch(kind):
    model, row = fitted(kind), NEW.iloc[[3]]
    for type in (*AT_RESPONSE, "quantile", "median", "mean", "shift", "terms"):
        alone, batch = pd.DataFrame(model.predict(row, type)), pd.DataFrame(model.predict(NEW, type))
        pd.testing.assert_frame_equal(alone, batch.iloc[[3]], rtol=1e-9)
    assert model.log_likelihood(row) == pytest.approx(model.log_likelihood(NEW, pointwise=True).iloc[3])


@every_response
def test_quantiles_means_and_draws_follow_the_cdf(kind):
    model, row = fitted(kind), NEW.iloc[[2]]
    quantiles, draws = model.predict(row, "quantile", p=[0.2, 0.5]).iloc[0], model.simulate(row, 2000, seed=0).iloc[0]
    assert model.predict(row).iloc[0] == quantiles[0.5]
    if kind in POINTS:
        levels = {"count": list(range(400)), "binary": [False, True], "ordinal": list(DATA.grade.cat.categories)}[kind]
        pdf = model.predict(row, "pdf", q=levels).iloc[0]
        assert list(quantiles) == [levels[np.searchsorted(pdf.cumsum(), p)] for p in (0.2, 0.5)]
        mean = pdf.to_numpy() @ np.arange(len(levels))
        np.testing.assert_allclose([(draws == level).mean() for level in levels[:4]], pdf.iloc[:4], atol=0.03)
    else:
        cdf = lambda q: model.predict(row, "cdf", q=q).to_numpy()[0]  # noqa: E731
        np.testing.assert_allclose(cdf(quantiles), [0.2, 0.5])
        grid = np.linspace(*model.predict(row, "quantile", p=[1e-10, 1 - 1e-10]).iloc[0], 5000)
        mean = grid[0] + integrate.simpson(1 - cdf(grid), x=grid)
        assert stats.kstest(draws, cdf).pvalue > 0.01
    assert model.predict(row, "mean").iloc[0] == pytest.approx(mean, rel=1e-4)


def test_without_q_the_answer_is_at_the_response_or_on_a_grid():
    model = fitted("continuous")
    np.testing.assert_allclose(model.predict(NEW, "cdf"), np.diag(model.predict(NEW, "cdf", q=NEW.y)))
    grid = model.predict(NEW.drop(columns="y"), "cdf", n_grid=7)
    np.testing.assert_allclose(grid.columns, np.linspace(DATA.y.min(), DATA.y.max(), 7))
    assert list(fitted("ordinal").predict(NEW[["x", "z", "g"]], "pdf")) == ["poor", "fair", "good", "best"]


@pytest.mark.parametrize("scaling", ["", "| t + g"])
def test_the_coefficients_rebuild_the_transformation(scaling):
    data = DATA.assign(z=1990 + 10 * DATA.z, x=500 + 1e3 * DATA.x, h=DATA.w > 1)
    model = pt.ColrNN(f"y | z + h ~ x + g + offset(w) {scaling}", data, order=3).fit()
    columns = data.assign(**{"g[T.b]": data.g == "b", "g[T.c]": data.g == "c"})
    shift, gamma = (columns[c.index].astype(float) @ c for c in (model.coef(), model.coef("scaling")))
    effects = model.coef("interacting")
    assert list(effects.index[::4]) == ["theta[0]", "theta[0]:z", "theta[0]:h"]
    theta = np.c_[np.ones(len(data)), data.z, data.h] @ effects.to_numpy().reshape(3, 4)
    interaction = np.exp(gamma / 2) * (bernstein(data.y, 3, model.basis.support)[0] * theta).sum(1)
    for type, values in {
        "shift": shift + data.w,
        "interaction": interaction,
        "trafo": interaction + shift + data.w,
    }.items():
        np.testing.assert_allclose(model.predict(type=type), values, atol=1e-8, err_msg=type)
    terms = model.predict(type="terms")
    assert list(terms) == ["x", "g", "offset(w)"]
    np.testing.assert_allclose(terms.x, data.x * model.coef()["x"])
    np.testing.assert_allclose(terms.sum(axis=1), shift + data.w)


@pytest.mark.parametrize("terms", ["x", "x + z", "x * g", "x:z", "poly(x, 2)"])
def test_an_interacting_model_is_a_distribution_far_outside_the_data(terms):
    model, reach = pt.BoxCoxNN(f"y | {terms} ~ 1", DATA, order=4).fit(), 10 * np.ptp(DATA.x)
    new = pd.DataFrame({"x": [DATA.x.min() - reach, DATA.x.max() + reach], "z": [23.0, -19.0], "g": "b"})
    for row in (new[:1], new[1:]):
        ends = model.predict(row, "quantile", p=[1e-9, 1 - 1e-9]).iloc[0]
        q = np.unique(np.r_[np.linspace(*ends, 5000), np.linspace(*model.basis.support, 2000)])
        assert (np.diff(model.predict(row, "cdf", q=q)) >= 0).all()
        assert integrate.trapezoid(model.predict(row, "pdf", q=q).iloc[0], q) == pytest.approx(1, abs=1e-4)


def test_a_survival_time_is_never_below_zero():
    model = pt.CoxphNN("Surv(time, event) ~ x", DATA, log_first=False).fit()
    risky = pd.DataFrame({"x": [-9.0]})
    assert model.simulate(risky, 200, seed=0).min(axis=None) == model.predict(risky, "quantile", p=0.01).iloc[0, 0] == 0
    assert model.predict(risky, "mean").iloc[0] > 0


def test_a_seed_repeats_the_draws():
    first, again, other = (fitted("count").simulate(NEW, 20, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_chunks_do_not_change_the_answers(monkeypatch):
    model, data = fitted("late entry"), DATA[:40].assign(x=DATA.x[:40].mask(DATA.index[:40] < 15))
    calls = (model.predict, model.log_likelihood, model.simulate), ({"type": "cdf"}, {"pointwise": True}, {"seed": 0})
    whole = [call(data, **options) for call, options in zip(*calls, strict=True)]
    monkeypatch.setattr("pyro_trafo.results.rows._CHUNK_NUMBERS", 100)
    for call, options, expected in zip(*calls, whole, strict=True):
        np.testing.assert_allclose(call(data, **options), expected)


@every_response
def test_no_rows_give_no_predictions(kind):
    for type in ("median", "cdf", "quantile", "terms"):
        assert len(fitted(kind).predict(NEW[:0], type)) == 0
