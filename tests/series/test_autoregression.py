import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from sklearn.model_selection import KFold, TimeSeriesSplit
from statsmodels.tsa.ar_model import AutoReg

import pyro_trafo as pt
from tests.series.simulated import autoregressive


@pytest.mark.parametrize("phi", [(0.5, -0.3, 0.2), (0.9,), (1.0,), (1.01,)])
@pytest.mark.parametrize("level", [0.0, 1e6])
def test_linear_normal_model_is_autoreg(phi, level):
    y = autoregressive(300, phi)
    peer = AutoReg(y, len(phi)).fit()
    model = pt.LmNN(f"y ~ atplag(1:{len(phi)})", {"y": y + level}).fit()
    assert model.converged and model.n_obs == 300 - len(phi)
    assert model.log_likelihood() == pytest.approx(peer.llf, abs=1e-5)
    np.testing.assert_allclose(model.coef("autoregressive"), -peer.params[1:], atol=1e-6)
    np.testing.assert_allclose(model.summary().autoregressive["se"], peer.bse[1:], rtol=1e-4)
    np.testing.assert_allclose(model.predict(type="mean")[len(phi) :] - level, peer.fittedvalues, atol=1e-5)


def test_spellings_of_the_lags_agree():
    data = {"y": autoregressive(100, (0.5,))}
    spellings = ["atplag(1, 2, 3)", "atplag(1:3)", "atplag(3) + atplag(1:2)", "atplag(1:p)", "atplag([1, 2, 3])"]
    fits = [pt.ColrNN(f"y ~ {one}", data, order=4, context={"p": 3}).fit().coef("autoregressive") for one in spellings]
    assert list(fits[0].index) == ["atplag(1)", "atplag(2)", "atplag(3)"]
    for other in fits[1:]:
        pd.testing.assert_series_equal(other, fits[0])


@pytest.mark.parametrize("scaling", ["", " | x"])
def test_reported_coefficients_rebuild_the_transformation(scaling):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"y": np.exp(autoregressive(200, (0.6,)) / 3), "x": rng.normal(2, 1, 200), "g": rng.choice(["a", "b"], 200)}
    )
    model = pt.ColrNN(f"y | g ~ x + atplag(1, 2){scaling}", frame, order=4).fit()
    low, high = model.basis.support
    intercept, effect = model.coef("interacting").to_numpy().reshape(2, 5)
    theta = intercept + np.outer(frame["g"] == "b", effect)

    def transformed(y):
        return (stats.binom.pmf(np.arange(5), 4, ((y.to_numpy() - low) / (high - low))[:, None]) * theta).sum(1)

    lagged = sum(phi * transformed(frame["y"].shift(j)) for j, phi in enumerate(model.coef("autoregressive"), 1))
    shift = model.coef()["x"] * frame["x"] + lagged
    scale = np.exp(model.coef("scaling")["x"] * frame["x"] / 2) if scaling else 1.0
    np.testing.assert_allclose(model.predict(type="shift")[4:], shift[4:], atol=1e-8)
    np.testing.assert_allclose(model.predict(type="terms")["atplag(1, 2)"][4:], lagged[4:], atol=1e-8)
    np.testing.assert_allclose(
        model.predict(type="trafo")[4:], (scale * transformed(frame["y"]) + shift)[4:], atol=1e-8
    )


@pytest.mark.parametrize("cuts", [[0.0], [-1.0, 0.0, 1.0]])
def test_ordinal_top_level_counts_as_one_unit_above_the_last_threshold(cuts):
    y = np.digitize(autoregressive(400, (0.6,)), cuts)

    def loss(values):
        theta, phi = values[:-1], values[-1]
        shift, edges = phi * np.append(theta, theta[-1] + 1)[y[:-1]], np.r_[-np.inf, theta, np.inf]
        return -np.log(
            (special.expit(edges[y[1:] + 1] + shift) - special.expit(edges[y[1:]] + shift)).clip(1e-300)
        ).sum()

    model = pt.PolrNN("y ~ atplag(1)", {"y": y}).fit()
    ours = np.append(model.coef("interacting"), model.coef("autoregressive"))
    assert -loss(ours) == pytest.approx(model.log_likelihood(), abs=1e-8)
    assert optimize.minimize(loss, ours + 0.05, method="Nelder-Mead").fun >= loss(ours) - 1e-6
    assert model.converged and model.coef("autoregressive").iloc[0] < -0.3


def test_count_series_finds_its_dependence():
    latent = autoregressive(1500, (0.6,))
    model = pt.CotramNN("y ~ atplag(1)", {"y": np.floor(np.exp(3 + latent / 2))}, latent="normal").fit()
    assert model.coef("autoregressive").iloc[0] == pytest.approx(-0.6, abs=0.05)


def test_raw_lags_equal_shifted_columns_in_every_part():
    frame = pd.DataFrame({"y": autoregressive(200, (0.5, 0.2))})
    lagged = pt.ColrNN("y | lag(y, 1) ~ s(lag(y, 2), k=4) | lag(y, 3)", frame, order=4).fit()
    shifted = frame.assign(a=frame["y"].shift(1), b=frame["y"].shift(2), c=frame["y"].shift(3)).dropna()
    by_hand = pt.ColrNN("y | a ~ s(b, k=4) | c", shifted, order=4).fit()
    assert lagged.log_likelihood() == pytest.approx(by_hand.log_likelihood(), abs=1e-8)


def test_lags_stay_within_their_series_even_when_rows_are_interleaved():
    frame = pd.DataFrame(
        {"y": np.c_[autoregressive(80, (0.5,)), 5 + autoregressive(80, (0.5,), seed=2)].ravel(), "id": ["a", "b"] * 80}
    )
    model = pt.LmNN("y ~ id + atplag(1, by=id) + lag(y, 2)", frame).fit()
    within = frame.groupby("id")["y"]
    by_hand = pt.LmNN("y ~ id + one + two", frame.assign(one=within.shift(1), two=within.shift(2)).dropna()).fit()
    assert model.n_obs == 156
    assert model.log_likelihood() == pytest.approx(by_hand.log_likelihood(), abs=1e-7)
    assert model.predict().isna().to_numpy().nonzero()[0].tolist() == [0, 1, 2, 3]


def test_a_missing_value_never_joins_distant_times():
    frame = pd.DataFrame({"y": autoregressive(120, (0.7,)), "x": np.random.default_rng(3).normal(size=120)})
    frame.loc[50, "y"], frame.loc[80, "x"] = np.nan, np.nan
    with pytest.warns(pt.DataWarning, match="missing in 3 row"):
        model = pt.LmNN("y ~ x + atplag(1)", frame).fit()
    by_hand = pt.LmNN("y ~ x + one", frame.assign(one=frame["y"].shift()).dropna()).fit()
    assert model.log_likelihood() == pytest.approx(by_hand.log_likelihood(), abs=1e-7)
    assert model.log_likelihood(pointwise=True).isna().to_numpy().nonzero()[0].tolist() == [0, 50, 51, 80]


def test_a_grid_varies_the_current_response_alone():
    y = autoregressive(150, (0.7,))
    peer, model = AutoReg(y, 1).fit(), pt.LmNN("y ~ atplag(1)", {"y": y}).fit()
    new = pd.DataFrame({"y": [0.5, -2.0, np.nan]}, index=list("abc"))
    cdf = model.predict(new, "cdf", q=[-1.0, 1.0])
    means = peer.params[0] + peer.params[1] * np.array([[0.5], [-2.0]])
    assert cdf.loc["a"].isna().all()
    np.testing.assert_allclose(cdf.loc[["b", "c"]], stats.norm.cdf([-1.0, 1.0], means, peer.sigma2**0.5), atol=1e-7)
    assert model.log_likelihood(new[:2]) == pytest.approx(stats.norm.logpdf(-2.0, means[0, 0], peer.sigma2**0.5))


def test_svi_in_batches_reaches_the_same_optimum():
    data = {"y": np.exp(autoregressive(300, (0.6, -0.2)) / 2)}
    newton = pt.ColrNN("y ~ atplag(1:2)", data, order=5).fit()
    svi = pt.ColrNN("y ~ atplag(1:2)", data, order=5).fit("svi", batch_size=100)
    assert svi.log_likelihood() > newton.log_likelihood() - 0.5


def test_validation_rows_are_the_latest_of_each_series():
    frame = pd.DataFrame(
        {"y": np.r_[autoregressive(101, (0.5,)), autoregressive(51, (0.5,), seed=1)], "id": [0] * 101 + [1] * 51}
    )
    split = pt.LmNN("y ~ atplag(1, by=id)", frame).fit(validation_split=0.2)
    early = pt.LmNN("y ~ atplag(1, by=id)", frame.iloc[np.r_[:81, 101:142]]).fit()
    np.testing.assert_allclose(split.coef("autoregressive"), early.coef("autoregressive"), atol=1e-7)
    assert split.history["validation_loss"].iloc[-1] == pytest.approx(early.score(frame.iloc[np.r_[80:101, 141:152]]))


def test_folds_validate_on_what_follows_their_training_rows():
    frame = pd.DataFrame({"y": autoregressive(121, (0.5,))})
    model = pt.LmNN("y ~ atplag(1)", frame)
    expected = [
        pt.LmNN("y ~ atplag(1)", frame[:stop]).fit().score(frame[stop - 1 : stop + 30]) for stop in (31, 61, 91)
    ]
    np.testing.assert_allclose(model.cross_validate(3).scores, expected, atol=1e-7)
    np.testing.assert_allclose(model.cross_validate(TimeSeriesSplit(3)).scores, expected, atol=1e-7)
    with pytest.raises(pt.FormulaError, match="trains on rows after"):
        model.cross_validate(KFold(3))


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ atplag(0)", pt.FormulaError, "at least 1"),
        ("y ~ atplag(-1)", pt.FormulaError, "at least 1"),
        ("y ~ atplag(0:2)", pt.FormulaError, "at least 1"),
        ("y ~ atplag(1.5)", pt.FormulaError, "whole number"),
        ("y ~ atplag()", pt.FormulaError, "at least one lag"),
        ("y ~ lag(y, 0)", pt.FormulaError, "at least 1"),
        ("y ~ lag(x, -1)", pt.FormulaError, "at least 1"),
        ("y ~ atplag(20)", pt.DataError, "only 20 row"),
        ("y ~ atplag(10, by=id)", pt.DataError, "only 10 row"),
        ("y ~ atplag(1, by=gappy)", pt.DataError, "tells the series apart"),
        ("y ~ atplag(1, by=id) + lag(x, 1, by=event)", pt.FormulaError, "same series"),
        ("Surv(y, event) ~ atplag(1)", pt.FormulaError, "censored"),
        ("Surv(y, event) ~ lag(y, 1)", pt.FormulaError, "censored"),
        ("Interval(y, top) ~ atplag(1)", pt.FormulaError, "censored"),
        ("y | atplag(1) ~ x", pt.FormulaError, "shifting part"),
        ("y ~ x | atplag(1)", pt.FormulaError, "shifting part"),
    ],
)
def test_bad_lags_are_refused(formula, error, message):
    y = np.exp(autoregressive(20, (0.5,)))
    data = {
        "y": y,
        "top": y + 1,
        "x": np.arange(20.0),
        "event": [0, 1] * 10,
        "id": [0] * 10 + [1] * 10,
        "gappy": [np.nan] + [1] * 19,
    }
    with pytest.raises(error, match=message):
        pt.ColrNN(formula, data)


def test_a_lagged_value_outside_the_domain_is_refused():
    y = np.exp(autoregressive(30, (0.5,)))
    y[0] = 0.0
    with pytest.raises(pt.DataError, match="earlier value"):
        pt.SurvregNN("y ~ atplag(1)", {"y": y})


@pytest.mark.parametrize("levels", [[0, 1, 2, 3], [-1, 0, 1, 2], [0, 0.5, 1, 2, 3, 4]])
def test_empty_levels_do_not_change_the_lags(levels):
    y = np.digitize(autoregressive(300, (0.6,)), [-0.5, 0.5])
    plain = pt.PolrNN("y ~ atplag(1)", {"y": y}).fit()
    with pytest.warns(pt.DataWarning, match="no rows"):
        model = pt.PolrNN("y ~ atplag(1)", {"y": pd.Categorical(y, levels, ordered=True)}).fit()
    np.testing.assert_allclose(model.coef("autoregressive"), plain.coef("autoregressive"), atol=1e-6)
    assert model.log_likelihood() == pytest.approx(plain.log_likelihood(), abs=1e-5)
