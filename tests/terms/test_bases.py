"""Each of mgcv's further bases, in every part and through what a model can do."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import pyro_trafo as pt
from tests.partitions.frames import split
from tests.terms.mgcv_cases import CONTEXT, PLACES, table

DATA = table("arms").assign(
    g=table("plain").g,
    region=table("board").region,
    y=lambda d: d.y + np.sin(d.region) + (d.g == "a") * np.sin(d.x),
)
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
TERMS = {
    "bs": "s(x, bs='bs', k=6)",
    "cp": "s(x, bs='cp', k=5, period=(0, 4))",
    "ds": "s(x, z, bs='ds', k=8, m=[1, 0.5])",
    "gp": "s(x, z, bs='gp', k=8)",
    "ad": "s(z, bs='ad', k=10, m=3)",
    "fs": "s(x, g, bs='fs', k=3)",
    "sz": "s(g, x, bs='sz', k=3, xt='cr')",
    "sos": "s(I(80 * z), I(80 * x), bs='sos', k=8)",
    "mrf": "s(region, bs='mrf', xt={'nb': nb})",
    "so": "s(x, z, bs='so', k=5, xt={'bnd': outline, 'nmax': 50})",
    "re": "te(x, g, bs=['cr', 're'], k=3)",
    "id": "s(z, by=g, k=4, id='all')",
    "sp": "s(z, k=5, sp=0.01)",
    "fx": "te(x, z, k=3, fx=[True, False])",
}
MONOTONE = ("bs", "cp", "mrf", "re", "id", "sp", "fx")


def model_of(formula, data=DATA, **context):
    return pt.LmNN(formula, data, context=CONTEXT | context)


@functools.cache
def fitted(name):
    return model_of(f"y ~ {TERMS[name]}").fit()


@pytest.mark.parametrize("name", TERMS)
def test_is_saved_tested_and_drawn(name, tmp_path):
    model = fitted(name)
    assert model.converged
    assert 0 <= model.anova().p_value.item() <= 1
    model.save(tmp_path / "model")
    loaded = pt.load(tmp_path / "model")
    pd.testing.assert_series_equal(loaded.predict(DATA), model.predict(DATA), check_exact=True)
    drawn = loaded.plot("smooth", return_data=True)
    assert np.isfinite(drawn[["effect", "lower", "upper"]]).all(axis=None) and drawn.effect.std() > 0


@pytest.mark.parametrize("name", ["ds", "gp", "sos", "so", "fs"])
def test_a_file_holds_no_training_rows(name, tmp_path):
    fitted(name).save(tmp_path / "model")
    content = (tmp_path / "model").read_bytes()
    assert not any(row.tobytes() in content for row in np.ascontiguousarray(DATA[["x", "z"]]))


@pytest.mark.parametrize("name", TERMS)
def test_finds_a_spread_that_it_can_describe(name):
    # The truth is this term's own fit to the mean, turned into a log scale.
    log_sd = (lambda v: (v - v.mean()) / v.std() / 2)(fitted(name).predict())
    data = DATA.assign(y=np.exp(log_sd) * np.random.default_rng(0).normal(size=len(DATA)))
    model = model_of(f"y ~ 1 | {TERMS[name]}", data).fit()
    width = model.predict(type="quantile", p=[0.25, 0.75]).diff(axis=1).iloc[:, 1]
    assert model.converged and np.corrcoef(np.log(width), log_sd)[0, 1] > 0.8


@pytest.mark.parametrize("name", TERMS)
def test_interacts_or_is_refused(name, tmp_path):
    if name not in MONOTONE:
        with pytest.raises(pt.FormulaError, match="keeps the baselines monotone"):
            model_of(f"y | {TERMS[name]} ~ 1")
        return
    model = model_of(f"y | {TERMS[name]} ~ 1").fit()
    assert model.converged and model.log_likelihood() > model_of("y ~ 1").fit().log_likelihood()
    model.save(tmp_path / "model")
    pd.testing.assert_series_equal(pt.load(tmp_path / "model").predict(DATA), model.predict(DATA))


@pytest.mark.filterwarnings("ignore::pyro_trafo.TrafoWarning")
@pytest.mark.parametrize("name", ["ad", "so", "id"])
def test_its_smoothness_is_sampled(name):
    posterior = fitted(name).posterior("hmc", smoothing="sample", chains=8, warmup=20, draws=20)
    band, point = posterior.predict(DATA[:3]), fitted(name).predict(DATA[:3])
    assert ((band.iloc[:, 0] - point).abs() < (band["upper"] - band["lower"]) / 4).all()
    counts = {"ad": 3, "so": 2, "id": 1}
    assert posterior.to_arviz().posterior["smoothing"].shape[-1] == counts[name]


@pytest.mark.parametrize("name", TERMS)
def test_a_dask_frame_gives_the_same_fit(name):
    model = model_of(f"y ~ {TERMS[name]}", split(DATA, "x", (0, 0.4, 1))).fit()
    np.testing.assert_allclose(model.predict(DATA), fitted(name).predict(), atol=2e-3)


def test_a_soap_film_does_not_smooth_across_a_gap():
    arms = table("arms")
    model = model_of("y ~ s(x, z, bs='so', xt={'bnd': outline})", arms).fit()
    across = model.predict({"x": [3.5, 3.5], "z": [-0.11, 0.11]})
    np.testing.assert_allclose(across, [-2.6, 2.6], atol=0.5)
    with pytest.raises(pt.DataError, match=r"outside the region.*\(3.0, 0.0\)"):
        model.predict({"x": [0.5, 3.0], "z": [0.0, 0.0]})
    drawn = model.plot("smooth", return_data=True)
    assert not ((drawn.x > 1.1) & (drawn.x2.abs() < 0.05)).any()
    assert model.plot("smooth").collections


def test_a_soap_film_reproduces_a_harmonic_function_around_a_hole():
    rng, turn = np.random.default_rng(0), np.exp(2j * np.pi * np.arange(60) / 60)
    points = rng.uniform(1.05, 2.9, 300) * np.exp(2j * np.pi * rng.uniform(size=300))
    truth = np.log(np.abs(points)) + (1 / points).real
    data = pd.DataFrame({"x": points.real, "z": points.imag, "y": truth + rng.normal(0, 0.02, 300)})
    rings = [np.column_stack([(radius * turn).real, (radius * turn).imag]) for radius in (3, 1)]
    model = model_of("y ~ s(x, z, bs='so', xt={'bnd': rings})", data, rings=rings).fit()
    np.testing.assert_allclose(model.predict(), truth, atol=0.04)


def test_a_region_without_rows_gets_the_mean_of_its_neighbours():
    values = fitted("mrf").predict({"region": [15, *CONTEXT["nb"][15]]})
    assert 15 not in set(DATA.region) and values[0] == pytest.approx(values[1:].mean())
    assert fitted("mrf").cross_validate(3).scores.notna().all()


def test_outlines_neighbours_and_a_matrix_give_one_field():
    polys = {region: SQUARE + place for region, place in PLACES.items()}
    touching = pd.DataFrame({a: {b: np.abs(polys[a] - polys[b]).max() == 1 for b in PLACES} for a in PLACES})
    extras = [
        {"polys": polys},
        {"nb": {a: list(touching.index[touching[a]]) for a in reversed(PLACES)}},
        {"penalty": np.diag(touching.sum()) - touching.astype(float)},
    ]
    first, *others = (model_of("y ~ s(region, bs='mrf', xt=xt)", xt=xt).fit().predict() for xt in extras)
    np.testing.assert_allclose(others, [first] * 2, atol=1e-4)


def test_the_identity_as_a_field_is_a_random_effect():
    identity = pd.DataFrame(np.eye(6), list("abcdef"), list("abcdef"))
    field = model_of("y ~ s(g, bs='mrf', xt={'penalty': own}, sp=9)", own=identity).fit()
    random = model_of("y ~ s(g, bs='re', sp=9)").fit()
    np.testing.assert_allclose(field.predict(), random.predict(), atol=1e-6)
    assert random.variance_components().sd.item() == pytest.approx(1 / 3)
    assert model_of("y ~ s(g, x, bs='re', sp=9)").fit().variance_components().sd.item() == pytest.approx(1 / 3)


def test_the_sphere_has_no_seam_and_one_value_at_a_pole():
    model = model_of("y ~ s(lat, long, bs='sos', m=1)", table("globe")).fit()
    values = model.predict({"lat": [10, 10, 10, 90, 90], "long": [-180, 180, 540, 0, 100]})
    np.testing.assert_allclose(values, values[[0, 0, 0, 3, 3]], atol=1e-6)
    with pytest.raises(pt.DataError, match="outside"):
        model.predict({"lat": [91.0], "long": [0.0]})


def test_functions_that_are_rounding_error_are_left_out():
    town = DATA.assign(x=42 + DATA.x / 50, z=DATA.z / 50)
    with pytest.warns(pt.DataWarning, match="rounding error"):
        model = model_of("y ~ s(x, z, bs='sos', m=4)", town).fit()
    np.testing.assert_allclose(model.predict(town.assign(x=town.x + 1e-9)), model.predict(), atol=0.01)


def test_deviations_sum_to_zero_and_new_levels_get_the_common_curve():
    levels, new = pd.DataFrame({"g": list("abcdef"), "x": 1.3}), pd.DataFrame({"g": ["new"], "x": 1.3})
    assert fitted("sz").predict(levels, "terms").sum().item() == pytest.approx(0, abs=1e-9)
    assert fitted("fs").predict(new, "terms").iloc[0, 0] == pytest.approx(0, abs=1e-12)
    assert fitted("re").predict(new).item() == pytest.approx(fitted("re").predict(levels).mean())
    for name in ("sz", "id"):
        with pytest.raises(pt.DataError, match="does not know"):
            fitted(name).predict(new.assign(z=0.0))


def test_sp_weighs_the_integral_over_the_unit_range():
    # At the optimum, scaling the curve changes the log-likelihood as fast as the penalty.
    model, grid = model_of("y ~ s(x, bs='bs', sp=0.02)").fit(), np.linspace(DATA.x.min(), DATA.x.max(), 2001)
    curve = model.predict({"x": grid}, "terms").iloc[:, 0].to_numpy()
    roughness = integrate.trapezoid(np.diff(curve, 2) ** 2) * 2000**3
    slope = model.residuals("score") @ model.predict(type="terms").iloc[:, 0]
    assert slope == pytest.approx(0.02 * roughness, rel=0.01)


def test_fx_is_the_unpenalised_spline():
    spline = model_of("y ~ cr(x, df=4, constraints='center')").fit()
    for option in ("fx=True", "sp=0"):
        model = model_of(f"y ~ s(x, bs='cr', k=5, {option})").fit()
        assert (model.log_likelihood(), model.edf) == pytest.approx((spline.log_likelihood(), 6))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, bs='cr', m=3)", "always penalises the second"),
        ("s(x, bs='bs', m=[3, 4])", "from 1 to 3"),
        ("s(x, bs='bs', m=[3, 2, 1])", "the degree, or"),
        ("s(x, bs='ps', m='a')", "degree less one"),
        ("s(x, z, m=1)", "from 2 to"),
        ("s(x, z, bs='ds', m=1)", r"m=\[1, 0.5\]"),
        ("s(x, bs='gp', m=6)", "from 1 to 5"),
        ("s(x, bs='gp', m=[3, 1e6])", "in their units"),
        ("s(x, bs='gp', m=[3, 1, 2])", "belongs to the correlation function 2"),
        ("s(x, z, region, bs='ad')", "1 or 2 variable"),
        ("s(x, bs='ad', k=6, m=5)", "from 1 to 4"),
        ("s(x, region, bs='fs')", r"C\(g\)"),
        ("s(x, g, bs='fs', xt='ad')", "Unknown xt"),
        ("s(x, g, bs='fs', fx=True)", "not identified"),
        ("s(I(100 * x), z, bs='sos')", "latitude first"),
        ("s(x, bs='sos')", "takes 2 variable"),
        ("s(x, z, bs='so')", "needs its boundary"),
        ("s(x, z, bs='so', xt={'bnd': [[0, 0], [1, 1]]})", "three different points"),
        ("s(x, I(2 * z), bs='so', xt={'bnd': outline})", "outside the boundary"),
        ("s(x, z, bs='so', xt={'bnd': outline, 'knots': [[3, 0]]})", "not inside"),
        ("s(x, z, bs='so', xt={'bound': outline})", "bnd"),
        ("s(x, xt={'nb': nb})", "takes no xt"),
        ("s(region, bs='mrf')", "needs xt="),
        ("s(g, bs='mrf', xt={'nb': nb})", "which xt does not name"),
        ("s(I(x > 2), bs='mrf', xt={'nb': {0: [1], 1: [7]}})", "no key"),
        ("s(I(x > 2), bs='mrf', xt={'nb': {0: [1], 1: [], 2: []}})", "no chain"),
        ("s(region, bs='mrf', k=40, xt={'nb': nb})", "36 regions"),
        ("s(x, sp=-1)", "not negative"),
        ("s(x, sp=[1, 2])", "one for each"),
        ("s(x, sp=1, df=3)", "Give one of them"),
        ("s(g, bs='re', id=1)", "takes df or sp"),
        ("s(x, id=1) + ti(x, z, id=1)", "different ids"),
        ("rwt(s(x, sp=1), g)", "drop la"),
    ],
)
def test_is_refused(term, message):
    with pytest.raises((pt.FormulaError, pt.DataError), match=message):
        model_of(f"y ~ {term}")
