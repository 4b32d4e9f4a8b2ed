import copy
import functools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special

import pyro_trafo as pt
from tests.uncertainty.networks import Fragile, small, wavy

TRAINING, HELD_OUT = wavy(200, 0), wavy(150, 1)
SHORT = {"epochs": 4, "learning_rate": 0.05}


@functools.cache
def _ensemble(pool, formula, latent):
    model = pt.ColrNN(formula, TRAINING, order=4, latent=latent, networks={"deep": small})
    return model.ensemble(3, pool=pool, **SHORT)


def ensemble(pool, formula="y ~ z + deep(x)", latent="logistic"):
    return copy.copy(_ensemble(pool, formula, latent))


def each(ensemble, *arguments, **options):
    return np.array([member.predict(*arguments, **options) for member in ensemble.members])


@pytest.mark.parametrize("formula", ["y ~ z + deep(x)", "y | deep(x) ~ z | nn(z)"])
def test_trafo_pool_averages_the_transformations(formula):
    pooled = ensemble("trafo", formula)
    pooled.weights = [1, 2, 5]
    h = np.tensordot([1 / 8, 2 / 8, 5 / 8], each(pooled, HELD_OUT, "trafo", q=[-1, 0, 2]), 1)
    np.testing.assert_allclose(pooled.predict(HELD_OUT, "trafo", q=[-1, 0, 2]), h, atol=1e-10)
    np.testing.assert_allclose(pooled.predict(HELD_OUT, "cdf", q=[-1, 0, 2]), special.expit(h), atol=1e-10)
    parts = pooled.predict(HELD_OUT, "terms").sum(axis=1) + pooled.predict(HELD_OUT, "interaction")
    np.testing.assert_allclose(parts, pooled.predict(HELD_OUT, "trafo"), atol=1e-10)
    np.testing.assert_allclose(pooled.coef(), pooled.coef(pooled=False) @ pooled.weights)
    assert pooled.coef(pooled=False).iloc[0].tolist() == [member.coef().iloc[0] for member in pooled.members]


def test_density_pool_is_the_mixture():
    pooled = ensemble("density")
    pooled.weights = [0.5, 0.0, 0.5]
    for type in ("pdf", "cdf", "survival", "mean"):
        np.testing.assert_allclose(pooled.predict(HELD_OUT, type), pooled.weights @ each(pooled, HELD_OUT, type))
    at = functools.partial(pooled.predict, HELD_OUT)
    np.testing.assert_allclose(pooled.log_likelihood(HELD_OUT, pointwise=True), np.log(at("pdf")))
    np.testing.assert_allclose(at("hazard"), at("pdf") / at("survival"))
    np.testing.assert_allclose(special.expit(at("trafo")), at("cdf"))
    for p, quantile in at("quantile", p=[1e-6, 0.3, 0.999]).items():
        np.testing.assert_allclose(pooled.predict(HELD_OUT.assign(y=quantile), "cdf"), p, rtol=1e-9)
    grid, row = np.linspace(-25, 25, 50_001), HELD_OUT[:1]
    squared = (pooled.predict(row, "cdf", q=grid).to_numpy()[0] - (grid >= row["y"].item())) ** 2
    assert pooled.score(row, "crps") == pytest.approx(integrate.trapezoid(squared, grid), abs=1e-3)


@pytest.mark.parametrize("kind", ["PolrNN", "CotramNN"])
def test_discrete_mixture_quantiles_are_the_lowest_that_reach_p(kind):
    frame = TRAINING.assign(y=np.digitize(TRAINING["y"], [-2, -1, 0, 1, 2]))
    options = {"order": 3} if kind == "CotramNN" else {}
    pooled = getattr(pt, kind)("y ~ deep(x)", frame, networks={"deep": small}, **options).ensemble(
        3, pool="density", **SHORT
    )
    cdf = pooled.predict(frame, "cdf", q=range(5)).to_numpy()
    np.testing.assert_array_equal(pooled.predict(frame, "median").astype(int), (cdf < 0.5).sum(1))


@pytest.mark.filterwarnings("ignore:No training row was at risk")
def test_mixture_with_late_entry_conditions_the_mixture_on_survival():
    frame = TRAINING.assign(time=np.exp(TRAINING["y"]), event=TRAINING["z"] < 1).assign(entry=lambda d: d["time"] / 3)
    model = pt.SurvregNN("Surv(entry, time, event) ~ deep(x)", frame, networks={"deep": small})
    pooled = model.ensemble(2, pool="density", **SHORT)
    likelihood = np.where(frame["event"], pooled.predict(frame, "pdf"), pooled.predict(frame, "survival"))
    at_risk = pooled.predict(frame.assign(time=frame["entry"]), "survival")
    np.testing.assert_allclose(pooled.log_likelihood(pointwise=True), np.log(likelihood / at_risk))


@pytest.mark.parametrize("pool", ["trafo", "density"])
@pytest.mark.parametrize("latent", ["logistic", "normal", "min_extreme"])
def test_pooling_and_tuning_never_hurt(pool, latent):
    pooled = ensemble(pool, latent=latent)
    equal = pooled.evaluate(HELD_OUT)
    np.testing.assert_allclose(equal[:3], [member.score(HELD_OUT) for member in pooled.members])
    assert equal["ensemble"] == pytest.approx(-pooled.log_likelihood(HELD_OUT) / len(HELD_OUT))
    assert equal["ensemble"] < equal["mean"] == pytest.approx(equal[:3].mean())
    tuned = pooled.tune_weights(HELD_OUT).score(HELD_OUT)
    assert pooled.weights.sum() == pytest.approx(1) and tuned <= min(equal["ensemble"], equal[:3].min() + 1e-8)
    for weights in np.random.default_rng(0).dirichlet([0.5] * 3, 8):
        pooled.weights = weights
        assert tuned <= pooled.score(HELD_OUT) + 1e-8


def test_members_share_rows_and_frozen_weights_but_not_their_start():
    module = small(1)
    module[0].requires_grad_(False)
    model = pt.ColrNN("y ~ deep(x)", TRAINING, order=4, networks={"deep": module})
    first, second = (member.networks["deep"] for member in model.ensemble(2, epochs=0).members)
    assert torch.equal(first[0].weight, module[0].weight) and torch.equal(second[0].weight, module[0].weight)
    assert not torch.equal(first[3].weight, second[3].weight)
    assert "untrained" in repr(model)
    # Without networks, only the rows could make members differ.
    plain = pt.ColrNN("y ~ z", TRAINING, order=4)
    members = plain.ensemble(2, validation_split=0.3).coef(pooled=False)
    np.testing.assert_allclose(members.iloc[0], plain.fit(validation_split=0.3).coef().item(), rtol=1e-12)


def test_rows_that_reach_the_workers_through_shared_memory_give_the_same_members():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(30_000, 3)), columns=["x", "y", "z"]).assign(g=rng.choice(list("abc"), 30_000))
    model = pt.ColrNN("y ~ z + fac(g) + deep(x)", rows, networks={"deep": small})
    one, two = (model.ensemble(2, n_jobs=jobs, epochs=1, batch_size=5000).coef(pooled=False) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_results_do_not_depend_on_the_number_of_jobs():
    model = pt.ColrNN("y ~ z + deep(x)", TRAINING, order=4, networks={"deep": small})
    pd.testing.assert_series_equal(
        model.ensemble(3, n_jobs=2, **SHORT).evaluate(), ensemble("trafo").evaluate(), check_exact=True
    )
    one, two = (model.cross_validate(2, n_jobs=jobs, **SHORT).history for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    torch.set_default_dtype(torch.float64)
    try:
        # This callback stops after the first epoch only where it sees the caller's default dtype.
        stopped = model.ensemble(2, n_jobs=2, epochs=3, callbacks=[lambda _: torch.ones(1).element_size() == 8])
    finally:
        torch.set_default_dtype(torch.float32)
    assert [len(member.history) for member in stopped.members] == [1, 1]


def test_a_failed_member_is_reported_by_number_and_the_others_are_kept():
    model = pt.ColrNN("y ~ deep(x)", TRAINING, order=4, networks={"deep": Fragile})
    breaks = [member.networks["deep"].breaks for member in model.ensemble(6, epochs=0).members]
    with pytest.warns(pt.TrafoWarning, match="failed") as caught:
        pooled = model.ensemble(6, epochs=1)
    assert 0 < sum(breaks) < 6 and len(pooled.members) == len(pooled.weights) == 6 - sum(breaks)
    assert (
        list(pooled.failures) == [int(str(one.message).split()[1]) for one in caught] == np.flatnonzero(breaks).tolist()
    )
    assert list(pooled.evaluate().index[:-2]) == [f"member {j}" for j in range(6) if not breaks[j]]
    with pytest.raises(pt.TrainingError, match="Every member failed"):
        model.ensemble(2, epochs=1, callbacks=[lambda _: 1 / 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pool": "densty"}, "'density'"),
        ({"epoch": 1}, "'epochs'"),
        ({"n_members": 0}, "n_members"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pt.FormulaError, match=message):
        pt.ColrNN("y ~ z", TRAINING).ensemble(**options)
