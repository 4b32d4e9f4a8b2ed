"""The scikit-learn estimator."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.stats import norm, poisson
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import pyro_trafo as pt

QUICK = {"n_members": 2, "hidden": 8, "epochs": 2}
#: The checks that cannot hold, each with its reason.
EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": "repeating rows changes the random batches and validation rows",
    "check_methods_sample_order_invariance": "it calls score_samples without y",
    "check_methods_subset_invariance": "it calls score_samples without y",
}


def table(n=600, seed=0):
    """Mixed columns, and a normal response whose mean and spread depend on them."""
    generator = np.random.default_rng(seed)
    x, z, noise = generator.normal(size=(3, n))
    g, is_gap = generator.choice(["a", "b"], n), generator.random(n) < 0.2
    frame = pd.DataFrame({"y": x, "a `z`": np.where(is_gap, np.nan, z), "g": g, "c": pd.Categorical(z > 3)})
    mean, spread = x**2 + 2 * is_gap, np.where(g == "a", 0.3, 1.0)
    return frame, mean + spread * noise, norm(mean, spread)


@pytest.fixture(scope="module")
def fitted():
    return pt.TransformationRegressor(n_members=2, hidden=32, epochs=40).fit(*table()[:2])


@pytest.mark.filterwarnings("ignore::pyro_trafo.TrafoWarning")
@parametrize_with_checks(
    [pt.TransformationRegressor(n_members=1, hidden=2, epochs=1)], expected_failed_checks=lambda _: EXCEPTIONS
)
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)


def test_it_comes_close_to_the_true_distribution(fitted):
    x, y, truth = table(seed=1)
    assert truth.logpdf(y).mean() - 0.2 < fitted.score(x, y) < truth.logpdf(y).mean()
    assert np.median(np.abs(fitted.predict(x) - truth.mean())) < 0.2
    lower, upper = fitted.predict_quantiles(x, [0.05, 0.95]).T
    assert 0.86 < np.mean((lower < y) & (y < upper)) < 0.95


def test_all_methods_describe_one_distribution(fitted):
    x, y, _ = table(20, seed=1)
    distribution = fitted.predict_distribution(x)
    np.testing.assert_allclose(distribution.log_prob(torch.tensor(y)), fitted.score_samples(x, y))
    np.testing.assert_allclose(distribution.cdf(torch.tensor(fitted.predict_quantiles(x, 0.3))), 0.3)
    np.testing.assert_allclose(distribution.mean, fitted.predict(x), atol=1e-5)
    assert fitted.score(x, y, np.arange(20) == 3) == pytest.approx(fitted.score_samples(x, y)[3])


def test_a_row_s_prediction_does_not_depend_on_the_other_rows(fitted):
    (x, y, _), some = table(20, seed=1), [7, 2]
    np.testing.assert_allclose(fitted.predict(x.iloc[some]), fitted.predict(x)[some], atol=1e-5)
    np.testing.assert_allclose(fitted.score_samples(x.iloc[some], y[some]), fitted.score_samples(x, y)[some], atol=1e-5)


def test_the_formula_gives_the_same_model():
    x, y, _ = table(100)
    regressor = pt.TransformationRegressor(**QUICK).fit(x, y)
    model = pt.TransformationModel(regressor.formula_, x.assign(y_=y), scale_shift=True)
    ensemble = model.ensemble(2, pool="density", batched=True, rotate_validation=True, epochs=2)
    np.testing.assert_array_equal(ensemble.predict(x), regressor.predict_quantiles(x, 0.5))


def test_unseen_levels_new_gaps_and_far_values_are_predicted(fitted):
    x = table(4)[0].assign(g=["new", None, "a", "a"], y=[0.0, 0.0, np.nan, 1e12])
    assert (np.abs(fitted.predict(x)) < 100).all()


@pytest.mark.parametrize(
    "convert", [lambda x: x.to_numpy(), lambda x: x.to_numpy().tolist(), pl.from_pandas, pd.DataFrame.convert_dtypes]
)
def test_the_container_does_not_matter(convert):
    x, y, _ = table(60)
    x = x.drop(columns="c")
    expected = pt.TransformationRegressor(**QUICK).fit(x, y).predict(x)
    np.testing.assert_allclose(pt.TransformationRegressor(**QUICK).fit(convert(x), y).predict(convert(x)), expected)


@pytest.mark.parametrize(
    "response",
    [np.exp, lambda y: np.exp(y).round(), lambda y: y.clip(0, 3), lambda y: np.sinh(y) - 3, lambda y: 1e9 + y],
    ids=["skewed", "counts", "bounded", "two heavy tails", "offset"],
)
def test_the_mean_is_finite_and_is_that_of_the_clamped_response(response):
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    y = response(x + 1.3 * noise)
    regressor = pt.TransformationRegressor(**QUICK, learning_rate=0.05).fit(x[:, None], y)
    new, p = [[-2.0], [0.0], [2.0]], torch.linspace(-20, 20, 20_001, dtype=torch.float64).sigmoid()
    quantiles = regressor.predict_distribution(new).icdf((p[1:, None] + p[:-1, None]) / 2).numpy()
    clamped = quantiles.clip(y.min() - 10 * np.ptp(y), y.max() + 10 * np.ptp(y)) - y.min()
    np.testing.assert_allclose(regressor.predict(new) - y.min(), p.diff().numpy() @ clamped, rtol=3e-4)


def test_text_is_a_factor_even_if_it_looks_like_numbers():
    x = pd.DataFrame({"cylinders": ["4", "6", "8", "rotary"] * 10, "empty": pd.Categorical([None] * 40)})
    y = np.tile([1.0, 5.0, 2.0, 3.0], 10) + np.linspace(0, 1, 40)
    regressor = pt.TransformationRegressor(n_members=1, epochs=30, learning_rate=0.02).fit(x, y)
    assert list(regressor.predict(x[:4]).argsort()) == [0, 2, 3, 1]
    with pytest.warns(pt.DataWarning, match="'price' of X looks like numbers"):
        pt.TransformationRegressor(**QUICK).fit(x.assign(price=y.astype(str)), y)


def test_counts_get_probabilities():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(1000, 1))
    y = generator.poisson(np.exp(x[:, 0]))
    regressor = pt.TransformationRegressor(n_members=2, hidden=16, epochs=20).fit(x[:500], y[:500])
    assert regressor.score(x[500:], y[500:]) == pytest.approx(poisson.logpmf(y, np.exp(x[:, 0]))[500:].mean(), abs=0.1)
    quantiles = regressor.predict_quantiles(x[:50], [0.01, 0.9])
    assert (quantiles == quantiles.round()).all() and quantiles.min() == 0


def test_a_mass_at_zero_is_found():
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    regressor = pt.TransformationRegressor(n_members=2, hidden=16, epochs=20, learning_rate=0.02)
    regressor.fit(x[:, None], (x + noise).clip(min=0))
    at_zero = np.exp(regressor.score_samples([[-1.0], [1.0]], [0.0, 0.0]))
    np.testing.assert_allclose(at_zero, norm.cdf([1, -1]), atol=0.08)
    assert regressor.predict_quantiles([[0.0]], 0.1) == 0


def test_censored_times_are_read_from_a_structured_array():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(600, 1))
    time, limit = generator.exponential(np.exp(x[:, 0])), generator.exponential(1.0, 600)
    y = np.rec.fromarrays([time < limit, np.minimum(time, limit)], names=["died", "days"])
    regressor = pt.TransformationRegressor(n_members=2, hidden=16, epochs=20).fit(x, y)
    np.testing.assert_allclose(regressor.predict_quantiles([[-1.0], [0.5]], 0.5), np.log(2) * np.exp([-1, 0.5]), 0.25)
    assert np.isfinite(cross_val_score(pt.TransformationRegressor(**QUICK), x, y, cv=2)).all()
    with pytest.raises(pt.DataError, match="of the kind that fit was given"):
        regressor.score(x, time)


def test_only_the_ratios_of_weights_matter():
    x, noise = np.random.default_rng(0).normal(size=(2, 400))
    weights = np.where(noise > 0, 0.9, 0.1)
    first, second = (
        pt.TransformationRegressor(**QUICK).fit(x[:, None], noise, own).predict_quantiles([[0.0]], 0.5)
        for own in (weights, weights / 1000)
    )
    assert first == pytest.approx(second) and first == pytest.approx(norm.ppf(0.5 + 0.4 / 1.8), abs=0.15)


def test_it_works_in_a_pipeline_and_a_grid_search():
    x = np.random.default_rng(0).normal(size=(200, 2))
    pipeline = make_pipeline(StandardScaler(), pt.TransformationRegressor(**QUICK, batch_size=16))
    search = GridSearchCV(pipeline, {"transformationregressor__learning_rate": [0.0, 0.02]}, cv=2)
    assert search.fit(x[:, :1], x @ [3, 1]).best_estimator_[-1].learning_rate == 0.02


def test_it_is_saved_without_pickle(fitted, tmp_path):
    x, y, _ = table(20, seed=1)
    fitted.save(tmp_path / "saved")
    loaded = pt.TransformationRegressor.load(tmp_path / "saved")
    assert loaded.get_params() == fitted.get_params()
    assert list(loaded.feature_names_in_) == list(x)
    np.testing.assert_array_equal(loaded.score_samples(x, y), fitted.score_samples(x, y))
    pt.load(tmp_path / "saved").save(tmp_path / "ensemble")
    with pytest.raises(pt.FileFormatError, match="holds no TransformationRegressor"):
        pt.TransformationRegressor.load(tmp_path / "ensemble")


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"hidden": "8); x"}, np.arange(20.0), "hidden must be a whole number"),
        ({"validation_split": 0}, np.arange(20.0), "validation_split above zero"),
        ({}, ["a", "b"] * 10, "y must hold numbers"),
        ({}, np.zeros(20, [("a", float), ("b", float)]), "a boolean field for the event"),
    ],
)
def test_refusals(options, y, message):
    with pytest.raises(pt.TrafoError, match=message):
        pt.TransformationRegressor(**options).fit(table(20)[0], y)
