"""Each smooth recovers a known function, and has the shape, the centring and the penalty that it claims."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

import pyro_trafo as pt
from tests.terms.simulated import covariates, edf_of, noise, rmse, wave

N = 600
DATA = covariates(N)
OPEN = ["tp", "cr", "ps", "ts", "cs"]


def fitted(terms, truth, spread=0.3, data=DATA, **options):
    model = pt.LmNN(f"y ~ {terms}", data.assign(y=truth + spread * noise(len(data))), **options).fit()
    assert model.converged
    return model


def hill(d):
    return 2 * np.exp(-8 * ((d.x - 0.4) ** 2 + (d.z - 0.6) ** 2))


@pytest.mark.parametrize("bs", [*OPEN, "cc"])
def test_one_variable(bs):
    model = fitted(f"s(x, bs={bs!r})", wave(DATA.x))
    assert rmse(model.predict(type="mean"), wave(DATA.x)) < 0.05
    assert 5 < edf_of(model).item() < 8.8
    assert abs(model.predict(type="terms").iloc[:, 0].mean()) < 1e-10


@pytest.mark.parametrize(
    "terms",
    [
        "s(x, z)",
        "s(x, z, bs='ts')",
        "s(x, z, v, k=60)",
        "te(x, z)",
        "te(x, z, k=[6, 5], bs=['ps', 'tp'])",
        "t2(x, z)",
        "ti(x) + ti(z) + ti(x, z)",
        "s(x) + s(z) + ti(x, z)",
    ],
)
def test_several_variables(terms):
    model = fitted(terms, hill(DATA))
    assert rmse(model.predict(type="mean"), hill(DATA)) < 0.11
    np.testing.assert_allclose(model.predict(type="terms").mean(), 0, atol=1e-10)


def test_ti_holds_no_main_effects():
    grid = pd.DataFrame([(x, z) for x in np.linspace(0, 1, 15) for z in np.linspace(0, 1, 12)], columns=["x", "z"])
    surface = fitted("ti(x, z)", hill(grid), data=grid).predict(type="terms").to_numpy().reshape(15, 12)
    assert np.abs(surface).max() > 0.1
    np.testing.assert_allclose([*surface.mean(0), *surface.mean(1)], 0, atol=1e-10)


@pytest.mark.parametrize(("bs", "left"), [("tp", 1), ("cr", 1), ("ps", 1), ("ts", 0), ("cs", 0), ("cc", 0)])
def test_a_covariate_without_effect_keeps_only_the_null_space(bs, left):
    # The same responses at every x leave nothing to be fitted by chance.
    data = pd.DataFrame({"x": np.repeat(np.arange(20.0), 10), "y": np.tile(noise(10), 20)})
    assert edf_of(pt.LmNN(f"y ~ s(x, bs={bs!r})", data).fit()).item() == pytest.approx(left, abs=0.01)


def test_by_a_factor_gives_each_level_its_own_smoothness():
    truth = np.select([DATA.g == "a", DATA.g == "b"], [wave(DATA.x), 1 + 2 * DATA.x], -1.0)
    model = fitted("g + s(x, by=g)", truth)
    edf = edf_of(model)
    assert rmse(model.predict(type="mean"), truth) < 0.06
    assert [label[-4:] for label in edf.index] == ["g[a]", "g[b]", "g[c]"]
    assert edf.iloc[0] > 5 > 3 > edf.iloc[1:].max()


@pytest.mark.parametrize("terms", ["s(x, by=w)", "w + s(x, by=w)", "te(x, z, by=w)"])
def test_by_a_number_is_a_varying_coefficient(terms):
    truth = (2 + np.sin(3 * DATA.x)) * DATA.w
    assert rmse(fitted(terms, truth).predict(type="mean"), truth) < 0.05


@pytest.mark.parametrize("term", [f"s(x, bs={bs!r})" for bs in OPEN] + ["te(x, z)", "t2(x, z)", "s(x, by=w)"])
def test_open_smooths_continue_along_their_tangent(term):
    model = fitted(term, wave(DATA.x) * (DATA.w if "by" in term else 1))
    for end, outward in ((DATA.x.min(), -1), (DATA.x.max(), 1)):
        steps = outward * np.array([-1e-6, 0, 0.5, 10, 1e4])
        shift = model.predict(pd.DataFrame({"x": end + steps, "z": 0.5, "w": 1.0}), "shift").to_numpy()
        slopes = np.diff(shift) / np.diff(steps)
        assert abs(slopes[0]) > 1
        np.testing.assert_allclose(slopes, slopes[0], rtol=1e-4)


def test_a_cyclic_smooth_repeats_with_its_period():
    data = DATA.assign(month=np.ceil(12 * DATA.x))
    model = fitted("s(month, bs='cc', period=(0, 12))", wave(data.month / 12), data=data)
    months = np.arange(0, 12.5, 0.5)
    one, later = (model.predict(pd.DataFrame({"month": months + lag}), "mean") for lag in (0, -36))
    np.testing.assert_allclose(one, later, atol=1e-10)
    assert rmse(one, wave(months / 12)) < 0.05


@pytest.mark.parametrize("term", ["s(x)", "s(x, bs='ps')", "s(x, z)", "te(x, z)", "s(x, by=w)", "s(h, w, bs='re')"])
def test_units_do_not_matter(term):
    truth = hill(DATA) + DATA.w * (DATA.h < "n")
    other = DATA.assign(x=2000 + 1e-3 * DATA.x, z=1e9 * DATA.z, w=1e-8 * DATA.w)
    one, two = (fitted(term, truth, data=data).predict(type="mean") for data in (DATA, other))
    np.testing.assert_allclose(one, two, atol=1e-4)


@pytest.mark.parametrize("terms", ["s(x) + x", "x + s(x)", "s(x, bs='ps') + x"])
def test_a_linear_term_takes_the_slope_from_its_smooth(terms):
    alone, both = fitted(terms.replace(" + x", "").replace("x + ", ""), wave(DATA.x)), fitted(terms, wave(DATA.x))
    np.testing.assert_allclose(both.predict(type="mean"), alone.predict(type="mean"), atol=1e-3)
    assert both.edf == pytest.approx(alone.edf, abs=0.01)
    assert np.isfinite(both.summary().coefficients.loc["x", "se"])


@pytest.mark.parametrize("terms", ["s(x) + te(x, z)", "s(x) + s(z) + t2(x, z)", "s(x) + s(x, z)", "s(x) + s(x, by=g)"])
def test_nested_smooths(terms):
    truth = wave(DATA.x) + (0 if "by" in terms else DATA.x * DATA.z**2)
    model = fitted(terms, truth)
    assert rmse(model.predict(type="mean"), truth) < 0.06
    assert (edf_of(model) > -1e-6).all()


def natural_spline(knots, x):
    """The design of a natural cubic spline in its values at the knots, and its integrated squared bend."""
    spline, fine = CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), np.linspace(knots[0], knots[-1], 20001)
    return spline(x), spline(fine, 2).T @ spline(fine, 2) * (fine[1] - fine[0])


@pytest.mark.parametrize("df", [1.5, 4, 8.5])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_df_is_the_trace_of_the_hat_matrix(df, weighted):
    weights = 1 + 3 * DATA.x.to_numpy() if weighted else np.ones(N)
    model = fitted(f"s(x, bs='cr', df={df})", wave(DATA.x), weights=weights)
    design, penalty = natural_spline(np.quantile(DATA.x, np.linspace(0, 1, 10)), DATA.x)
    gram = design.T @ (design * weights[:, None])

    def inverse(log_weight):
        return np.linalg.inv(gram + np.exp(log_weight) * penalty)

    best = minimize_scalar(lambda w: (np.trace(inverse(w) @ gram) - 1 - df) ** 2, bounds=(-15, 8), method="bounded").x
    expected = design @ inverse(best) @ design.T @ (weights * (wave(DATA.x) + 0.3 * noise(N)))
    np.testing.assert_allclose(model.predict(type="mean"), expected, atol=1e-3)
    assert edf_of(model).item() == pytest.approx(df, abs=1e-3)


@pytest.mark.parametrize(
    ("term", "df"),
    [(f"s(x, bs={bs!r}, df=%s)", 5) for bs in [*OPEN, "cc"]]
    + [("s(x, df=%s)", 1), ("s(x, df=%s)", 9), ("s(x, z, df=%s)", 12), ("s(x, by=w, df=%s)", 4)]
    + [("te(x, z, df=%s)", 10), ("ti(x, z, df=%s)", 6), ("t2(x, z, df=%s)", 10)]
    + [("g + s(x, by=g, df=%s)", 3), ("s(h, bs='re', df=%s)", 4), ("s(h, w, bs='re', df=%s)", 4)],
)
def test_the_summary_reports_df(term, df):
    np.testing.assert_allclose(
        edf_of(fitted(term % df, wave(DATA.x) + (DATA.h < "n"))), df, atol=0.04 if "g +" in term else 1e-3
    )


@pytest.mark.parametrize("terms", ["s(x, df=5)", "s(h, bs='re', df=5)", "1 | s(x, df=5)", "1 | s(h, bs='re', df=5)"])
def test_df_holds_for_other_responses_and_in_the_scale(terms):
    data = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(1 + wave(DATA.x))))
    assert edf_of(pt.CotramNN(f"y ~ {terms}", data, order=5).fit()).item() == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("formula", ["y | s(x) ~ 1", "y ~ 1 | s(x)"])
def test_a_spread_that_goes_up_and_down(formula):
    data = covariates(1500)
    model = pt.BoxCoxNN(formula, data.assign(y=np.exp(0.7 * wave(data.x)) * noise(1500)), order=3).fit()
    grid = np.linspace(0.1, 0.9, 9)
    quantiles = model.predict(pd.DataFrame({"x": grid}), "quantile", p=[0.1587, 0.8413]).to_numpy()
    assert model.converged
    np.testing.assert_allclose(np.diff(quantiles)[:, 0] / 2, np.exp(0.7 * wave(grid)), rtol=0.2)


@pytest.mark.parametrize("bs", OPEN)
def test_rounding_decides_no_sign_of_a_coefficient(bs):
    """Other units change only the last bits of the knots, as another processor would."""
    first, *others = (
        fitted(f"s(x, bs={bs!r}, k=6, df=4)", wave(DATA.x), data=DATA.assign(x=unit * DATA.x + 0.1)).coef()
        for unit in (1, 3, 7, 0.3, 11)
    )
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-5)
