import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import AutoReg

import pyro_trafo as pt
from tests.series.simulated import autoregressive


@pytest.mark.parametrize("lags", ["atplag(1:2)", "lag(y, 1) + lag(y, 2)", "atplag(1) + lag(lag(y, 1), 1)"])
def test_paths_have_the_mean_and_spread_of_autoreg(lags):
    x = np.random.default_rng(1).normal(size=206)
    y = autoregressive(200, (0.7, -0.3)) + x[:200]
    peer = AutoReg(y, 2, exog=x[:200]).fit().get_prediction(200, 205, exog_oos=x[200:, None])
    future = pd.DataFrame({"x": x[200:]}, index=pd.date_range("2030-01-01", periods=6))
    paths = pt.LmNN(f"y ~ x + {lags}", {"y": y, "x": x[:200]}).fit().forecast(6, future, n_paths=20_000, seed=0)
    assert paths.shape == (6, 20_000) and paths.index.equals(future.index)
    np.testing.assert_allclose(paths.mean(axis=1), peer.predicted_mean, atol=0.05)
    np.testing.assert_allclose(paths.std(axis=1), peer.se_mean, rtol=0.02)


def test_intervals_cover_a_nonlinear_series():
    """From each of 12 states, the intervals are set against 2,000 true continuations."""
    rng = np.random.default_rng(0)

    def continued(z, steps):
        z = lfilter([1.0], [1.0, -0.7], np.r_[z[None], rng.logistic(size=(steps, len(z)))], axis=0)
        return np.logaddexp(0, z / 2) + 0.2 * z / 2

    model = pt.ColrNN("y ~ atplag(1)", {"y": continued(np.zeros(1), 2000)[:, 0]}).fit()
    for seed, state in enumerate(np.linspace(-3, 3, 12)):
        y = continued(np.full(2000, state), 12)
        low, high = np.quantile(model.forecast(12, history={"y": y[:1, 0]}, seed=seed), [0.1, 0.9], axis=1)
        first, *_, last = ((low[:, None] <= y[1:]) & (y[1:] <= high[:, None])).mean(1)
        assert 0.75 <= first <= 0.85 and 0.75 <= last <= 0.85


def test_lagged_covariates_come_from_the_history_and_then_from_the_future():
    rng = np.random.default_rng(0)
    x = rng.normal(size=103)
    model = pt.LmNN("y ~ lag(x, 2)", {"y": np.r_[0, 0, x[:98]] + 1e-3 * rng.normal(size=100), "x": x[:100]}).fit()
    np.testing.assert_allclose(model.forecast(2, n_paths=5).mean(axis=1), x[98:100], atol=0.01)
    np.testing.assert_allclose(model.forecast(3, {"x": x[100:]}, n_paths=5).mean(axis=1), x[98:101], atol=0.01)
    with pytest.raises(pt.DataError, match="future values of 'x'"):
        model.forecast(3)


def test_a_transformed_response_feeds_back_as_it_is_written():
    y = np.exp(autoregressive(100, (0.5,)))
    logged = pt.LmNN("log(y) ~ lag(log(y), 1)", {"y": y}).fit().forecast(3, n_paths=4, seed=0)
    pd.testing.assert_frame_equal(
        logged, pt.LmNN("z ~ lag(z, 1)", {"z": np.log(y)}).fit().forecast(3, n_paths=4, seed=0)
    )
    with pytest.raises(pt.FormulaError, match="Lag the response as it is written"):
        pt.LmNN("log(y) ~ lag(y, 1)", {"y": y}).fit().forecast(3)


@pytest.mark.parametrize("lags", ["atplag(1)", "lag(y, 1)"])
def test_ordinal_paths_follow_the_markov_chain(lags):
    levels = ["low", "mid", "high"]
    y = pd.Categorical.from_codes(np.digitize(autoregressive(300, (0.7,)), [-0.5, 0.5]), levels, ordered=True)
    model = pt.PolrNN(f"y ~ {lags}", {"y": y}).fit()
    transition = model.predict({"y": [*levels, "low"]}, "pdf", q=levels).to_numpy()[1:]
    paths = model.forecast(2, history={"y": ["high"]}, n_paths=20_000, seed=0)
    shares = paths.iloc[1].value_counts(normalize=True)[levels]
    np.testing.assert_allclose(shares, (transition @ transition)[2], atol=0.012)


def test_count_paths_are_counts_with_the_predicted_distribution():
    y = np.floor(np.exp(1 + autoregressive(300, (0.5,)) / 2))
    model = pt.CotramNN("y ~ atplag(1)", {"y": y}, order=5).fit()
    paths = model.forecast(3, n_paths=10_000, seed=0).to_numpy()
    assert paths.dtype.kind == "i" and paths.min() == 0
    expected = model.predict({"y": [y[-1], np.nan]}, "cdf", q=[0, 2, 5]).iloc[1]
    np.testing.assert_allclose([(paths[0] <= q).mean() for q in (0, 2, 5)], expected, atol=0.015)


def test_one_of_several_series_is_continued():
    frame = pd.DataFrame(
        {"y": np.r_[autoregressive(80, (0.5,)), 50 + autoregressive(80, (0.5,), 1)], "id": ["a"] * 80 + ["b"] * 80}
    )
    model = pt.LmNN("y ~ id + atplag(1, by=id)", frame).fit()
    by_future = model.forecast(3, {"id": ["b"] * 3}, n_paths=200, seed=0)
    np.testing.assert_array_equal(by_future, model.forecast(3, history=frame[80:], n_paths=200, seed=0))
    assert abs(by_future.to_numpy().mean() - 50) < 2
    with pytest.raises(pt.DataError, match="one series"):
        model.forecast(3)


def test_ensembles_and_posteriors_forecast():
    model = pt.LmNN("y ~ atplag(1)", {"y": autoregressive(25, (0.6,))}).fit()
    plain = model.forecast(4, n_paths=4000, seed=0)
    for pooled in (model.ensemble(2), model.ensemble(1, pool="density")):
        np.testing.assert_allclose(pooled.forecast(4, n_paths=4000, seed=0), plain, atol=1e-6)
    posterior = model.posterior("laplace")
    paths = posterior.forecast(4, n_paths=4000, seed=0)
    # Uncertain coefficients widen the forecast, and its first step is the posterior predictive distribution.
    assert (paths.std(axis=1) > plain.std(axis=1)).all()
    ahead = {"y": [autoregressive(25, (0.6,))[-1], np.nan]}
    expected = posterior.predict(ahead, "cdf", q=[-1.0, 1.0], level=None).iloc[1]
    np.testing.assert_allclose([(paths.iloc[0] <= q).mean() for q in (-1, 1)], expected, atol=0.025)
    assert posterior.summary("autoregressive").loc["atplag(1)", "upper"] < 0


def test_forecast_refuses_what_it_cannot_know():
    data = {"y": autoregressive(50, (0.5,)), "x": np.arange(50.0)}
    model = pt.LmNN("y ~ x + atplag(1:2)", data).fit()
    for arguments, message in [
        ({}, "future values of 'x'"),
        ({"future": {"x": [1.0]}}, "has 1 row"),
        ({"future": {"x": [1.0, np.nan]}}, "'x' are missing"),
        ({"future": {"x": [1.0, 2.0]}, "history": {"y": [1.0]}}, "only 1 row"),
        ({"future": {"x": [1.0, 2.0]}, "history": {"y": [1.0, np.nan]}}, "'y' is missing"),
    ]:
        with pytest.raises(pt.DataError, match=message):
            model.forecast(2, **arguments)
    with pytest.raises(pt.FormulaError, match="horizon"):
        model.forecast(0)
    with pytest.raises(pt.FormulaError, match="simulate"):
        pt.LmNN("y ~ x", data).fit().forecast(2)


def test_a_density_pool_picks_its_members_by_weight_at_every_step():
    data = {"y": autoregressive(100, (0.5,))}
    members = [
        pt.LmNN("y ~ lag(y, 1)", data, fixed={"baseline": [-mean, 1.0], "lag(y, 1)": 0.0}).fit()
        for mean in (-20.0, 0.0, 20.0)
    ]
    pooled = pt.Ensemble(members, "density", 0, {})
    pooled.weights = [0.2, 0.0, 0.8]
    paths = pooled.forecast(2, n_paths=20_000, seed=0).to_numpy()
    np.testing.assert_allclose([*(paths < 0).mean(1), (paths < 0).all(0).mean()], [0.2, 0.2, 0.04], atol=0.01)
    for sign in (-1, 1):
        assert stats.kstest(paths[sign * paths > 0], stats.norm(20 * sign).cdf).pvalue > 0.01


def test_a_factor_is_not_lagged_into_a_number():
    data = {"y": autoregressive(30, (0.5,)), "g": np.arange(30) % 3}
    with pytest.raises(pt.FormulaError, match=r"Write C\(lag"):
        pt.LmNN("y ~ lag(C(g), 1)", data)
    assert len(pt.LmNN("y ~ C(lag(g, 1))", data).fit().coef()) == 2


def test_a_future_of_another_series_than_the_history_warns():
    frame = pd.DataFrame({"y": autoregressive(80, (0.5,)), "id": np.repeat(["a", "b"], 40)})
    model = pt.LmNN("y ~ id + atplag(1, by=id)", frame).fit()
    with pytest.warns(pt.DataWarning, match="future has the id 'b'"):
        model.forecast(2, {"id": ["b", "b"]}, history=frame[:40], n_paths=3)
    assert model.forecast(2, {"id": ["b", "b"]}, history=frame[40:], n_paths=3).shape == (2, 3)
