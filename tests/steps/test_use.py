"""What a model with a step baseline predicts, scores, saves and refuses."""

import copy

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt
from tests.cases import dataset
from tests.steps.helpers import lifetimes


def cox(formula, frame, **options):
    return pt.CoxphNN(formula, frame, basis="step", **options)


@pytest.mark.parametrize("formula", ["y ~ x", "y | g ~ x", "y ~ x | z"])
def test_quantiles_means_and_scores_follow_from_the_cdf(formula):
    frame, new = lifetimes(200), lifetimes(150, seed=1)
    model, values = cox(formula, frame).fit(), np.sort(frame.y)
    cdf = model.predict(new, "cdf", q=values).to_numpy()
    mass = np.diff(cdf, prepend=0)
    np.testing.assert_allclose(model.predict(new, "pdf", q=values), mass, atol=1e-12)
    np.testing.assert_array_equal(model.predict(new, "quantile", p=[0.3]).iloc[:, 0], values[(cdf < 0.3).sum(1)])
    np.testing.assert_allclose(model.predict(new, "mean"), mass @ values, rtol=1e-6)
    np.testing.assert_allclose(model.predict(new, "rmst", q=1.0).squeeze(), mass @ values.clip(max=1), rtol=1e-6)
    assert np.isin(model.simulate(new, n=3, seed=0), values).all()
    # The score is E|Y - y| - E|Y - Y'| / 2.
    spread = np.einsum("ij,jk,ik->i", mass, np.abs(values - values[:, None]), mass)
    crps = (mass * np.abs(values - new.y.to_numpy()[:, None])).sum(1) - spread / 2
    assert model.score(new, "crps") == pytest.approx(crps.mean(), rel=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x", "y | g ~ x"])
def test_a_new_response_is_scored_as_the_step_that_it_falls_into(formula):
    frame = lifetimes(150)
    model, row = cox(formula, frame).fit(), frame.iloc[[0] * 3].reset_index(drop=True)
    own = np.sort(frame.y[(frame.g == row.g[0]) | ("g" not in formula)])
    between = row.assign(y=[1e-9, (own[7] + own[8]) / 2, 99.0])
    expected = np.log(model.predict(row.assign(y=own[[0, 8, -1]]), "pdf")).sum()
    assert model.log_likelihood(between) == pytest.approx(expected)
    assert (model.predict(between, "pdf") == 0).all()
    history = cox(formula, frame).fit(validation_data=between).history
    assert history.validation_loss.iloc[-1] == pytest.approx(-expected / 3)


def test_beyond_the_last_event_the_curve_stays_flat():
    frame = dataset("survival/cancer")
    model = cox("Surv(time, status) ~ age", frame).fit()
    last, later = model.predict(frame[:1], "survival", q=[883, 1e6]).iloc[0]
    assert 0 < last == later
    with pytest.warns(pt.DataWarning, match=r"beyond the last event.*rmst"):
        assert np.isinf(model.predict(frame, "mean")).all()
    with pytest.warns(pt.DataWarning, match="beyond the last event"):
        assert model.predict(frame[:1], "quantile", p=[1 - 1.01 * last, 1 - 0.99 * last]).iloc[0].tolist() == [
            883,
            np.inf,
        ]


def test_each_stratum_ends_where_its_own_rows_do():
    frame = pd.DataFrame({"t": [1, 2, 3, 4, 5, 6, 7, 2.5], "e": [1, 1, 1, 1, 1, 0, 0, 1], "g": list("aaabbbcd")})
    model = cox("Surv(t, e) | g ~ 1", frame).fit()
    expected = [[2 / 3, 0, 0, 0], [1, 1, 2 / 3, 1 / 3], [1, 1, 1, 1], [1, 0, 0, 0]]
    np.testing.assert_allclose(model.predict({"g": list("abcd")}, "survival", q=[1, 3, 4, 9]), expected, atol=1e-9)
    np.testing.assert_allclose(model.predict({"g": ["a", "d"]}, "mean"), [2, 2.5])
    assert model.coef("interacting").abs().max() < 5


def test_tests_of_terms_with_intervals_and_strata():
    frame = lifetimes(200)
    larger, smaller = (cox(f"Interval(lower, upper) ~ {terms}", frame).fit() for terms in ("x + z", "z"))
    assert larger.lr_test(smaller).df == 1
    stratified, pooled = (cox(f"Surv(time, event) {strata} ~ x", frame).fit() for strata in ("| g", ""))
    with pytest.warns(pt.TrafoWarning) as caught:
        assert stratified.anova().p_value.isna().tolist() == [True, False]
    assert "smooth baseline" in str(caught[0].message)
    with pytest.warns(pt.TrafoWarning, match="smooth baseline"), pytest.raises(pt.OptionError):
        stratified.lr_test(pooled)
    with pytest.raises(pt.OptionError, match="smooth baseline"):
        pooled.check_proportionality()


@pytest.mark.parametrize("formula", ["Surv(time, event) | g ~ s(x) + fac(w)", "Interval(lower, upper) ~ x"])
def test_it_survives_saving_and_copying(formula, tmp_path):
    frame = lifetimes(200)
    model = cox(formula, frame).fit()
    model.save(tmp_path / "model")
    expected = model.predict(frame[:5], "survival", q=[0.5, 1], level=0.9)
    for other in (pt.load(tmp_path / "model"), copy.deepcopy(model)):
        pd.testing.assert_frame_equal(other.predict(frame[:5], "survival", q=[0.5, 1], level=0.9), expected)
        pd.testing.assert_frame_equal(other.confint(), model.confint())


def test_networks_learn_a_curve_beside_it():
    frame, new = (lifetimes(count, seed).eval("time = time * exp(-z**2 / 2)") for count, seed in ((500, 0), (300, 1)))
    linear, model = (cox(f"Surv(time, event) | g ~ x + {term}", frame) for term in ("z", "nn(z)"))
    model.fit(epochs=30, batch_size=500, learning_rate=0.02)
    assert model.score(new, "concordance") > linear.fit().score(new, "concordance") + 0.04


@pytest.mark.parametrize("options", [{"pool": "trafo"}, {"pool": "density", "rotate_validation": True}])
def test_ensembles(options):
    frame, new = lifetimes(150), lifetimes(50, seed=1)
    ensemble = cox("Surv(time, event) | g ~ x + nn(z)", frame).ensemble(2, epochs=2, **options)
    assert 0 < ensemble.score(new) < np.log(150)
    assert np.isin(ensemble.predict(new, "quantile", p=[0.1]), frame.time).all()


def test_the_default_grid_is_made_of_the_steps():
    frame = lifetimes(60)
    model, row = cox("y ~ x", frame).fit(), {"x": [0.0]}
    assert model.predict(row, "pdf").sum(axis=1).item() == pytest.approx(1)
    assert model.predict(row, "cdf", n_grid=10).columns.isin(frame.y).all()


def test_svi_reaches_the_optimum():
    model = cox("Surv(time, event) | g ~ x + z", lifetimes(200))
    assert copy.deepcopy(model).fit(method="svi").log_likelihood() == pytest.approx(
        model.fit().log_likelihood(), abs=0.05
    )


def test_a_forecast_draws_from_the_steps():
    rng, series = np.random.default_rng(0), np.zeros(400)
    for t in range(1, len(series)):
        series[t] = 0.7 * series[t - 1] + rng.normal()
    model = pt.BoxCoxNN("y ~ atplag(1)", {"y": np.exp(series)}, basis="step").fit()
    assert model.coef("autoregressive").item() == pytest.approx(-0.7, abs=0.08)
    paths = model.forecast(2, n_paths=2000, seed=0)
    assert np.isin(paths, np.exp(series)).all()
    assert np.log(paths.to_numpy()[0]).mean() == pytest.approx(0.7 * series[-1], abs=0.2)


def test_twenty_thousand_steps_need_no_table_of_rows_by_thresholds(monkeypatch):
    monkeypatch.setenv("PYRO_TRAFO_MEMORY_GB", "0.05")
    frame = lifetimes(20_000)
    model = cox("y | g ~ x", frame).fit()
    assert model.coef().item() == pytest.approx(0.5, abs=0.03)
    assert (model.predict(frame) > frame.y).mean() == pytest.approx(0.5, abs=0.02)
    with pytest.raises(pt.OptionError, match=r"distribution.*fewer rows"):
        model.distribution(frame)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y | z ~ x", {}, "only be strata"),
        ("y | g + C(w) ~ x", {}, "one column"),
        ("y | nn(z) ~ x", {}, "only be strata"),
        ("y | g ~ atplag(1)", {}, "atplag"),
        ("y ~ x", {"baseline_penalty": 1.0}, "baseline_penalty"),
        ("y ~ x", {"order": 4}, "order"),
        ("y ~ x", {"fixed": {"theta[3]": 0.0}}, "fixed entries"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(pt.OptionError, match=message):
        cox(formula, lifetimes(60), **options)


def test_other_classes_take_it_but_no_posterior():
    frame = lifetimes(100).eval("count = floor(4 * y)")
    kinds = pt.ColrNN, pt.CotramNN, pt.TransformationModel
    models = [kind("count | g ~ x", frame, basis="step") for kind in kinds]
    assert np.ptp([model.fit().log_likelihood() for model in models]) < 1e-9
    levels, steps = (kind("count ~ x", frame, basis="step").fit() for kind in (pt.PolrNN, pt.ColrNN))
    np.testing.assert_allclose(levels.confint(), steps.confint(), rtol=1e-6)
    with pytest.raises(pt.OptionError, match=r"posterior.*spline"):
        steps.posterior()


def test_small_strata_are_warned_of():
    """coxph has -0.96 for these pairs of eyes, and the full likelihood twice that."""
    with pytest.warns(pt.DataWarning, match="197 strata for 155 events"):
        cox("Surv(futime, status) | C(id) ~ trt", dataset("survival/retinopathy"))
    cox("Surv(tstart, tstop, status) | C(enum) ~ treat", dataset("survival/cgd"))


def test_a_risk_set_that_empties_early_leaves_later_entry_intact():
    """Both men who were at risk at 777 months had died by 781, so the optimum lies at infinity."""
    men = dataset("KMsurv/channing").query("gender == 1 and age > ageentry")
    model, later = cox("Surv(ageentry, age, death) ~ 1", men).fit(), men.query("age > 816")
    deaths = later.age[later.death == 1].value_counts().loc[lambda counts: counts.index <= 1000]
    at_risk = [((later.ageentry < age) & (age <= later.age)).sum() for age in deaths.index]
    assert model.predict(men[:1], "survival", q=[1000], entry=816).squeeze() == pytest.approx(
        (1 - deaths / at_risk).prod(), abs=1e-4
    )


@pytest.mark.filterwarnings("ignore:There are 40 strata")
def test_a_stratum_whose_events_all_come_late_is_no_perfect_fit():
    assert cox("Surv(time, event) | g ~ x + z", lifetimes(200, 134, 40)).fit().converged
