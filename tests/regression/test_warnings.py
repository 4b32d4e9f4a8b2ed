"""Data that can be fitted, but not without a word."""

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt
from tests.cases import dataset
from tests.regression.by_hand import simulated

DATA = simulated()


def test_levels_that_differ_in_case_or_spaces():
    with pytest.warns(pt.DataWarning, match=r"'g'.*'A ', 'a'"):
        model = pt.LmNN("y ~ g", DATA.assign(g=DATA.g.replace("c", "A "))).fit()
    assert len(model.coef()) == 2


@pytest.mark.parametrize(
    "extra", [0.1 + 0 * DATA.x, 0 * DATA.x, 3 * DATA.x + 2000, DATA.g == "a", DATA.x - 1e3 * (DATA.g == "b")]
)
@pytest.mark.parametrize(
    ("formula", "which"), [("y ~ x + g{}", "shifting"), ("y | g ~ x{}", "shifting"), ("y ~ z | x + g{}", "scaling")]
)
def test_a_constant_or_collinear_column(formula, which, extra):
    data = DATA.assign(extra=extra)
    with pytest.warns(pt.DataWarning, match="extra.*collinear"):
        model = pt.LmNN(formula.format(" + extra"), data).fit()
    expected = pt.LmNN(formula.format(""), data).fit()
    assert model.converged
    assert np.isnan(model.coef(which)["extra"])
    assert model.aic == pytest.approx(expected.aic)
    np.testing.assert_allclose(
        model.confint(which=which), [*expected.confint(which=which).to_numpy(), [np.nan] * 2], atol=1e-6
    )
    np.testing.assert_allclose(model.predict(), expected.predict(), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "formula", "culprit"),
    [
        ("PolrNN", "sick ~ x + leak", DATA.y),
        ("PolrNN", "sick ~ x + leak", DATA.y > 1),
        ("PolrNN", "grade ~ x + leak", DATA.y > 1),
        ("CotramNN", "count ~ x + leak", (DATA["count"] == 0) & (DATA.g == "a")),
        ("CoxphNN", "Surv(time, event) ~ x + leak", (DATA.event == 0) & (DATA.g == "a")),
        ("CoxphNN", "Surv(time, event) | leak ~ x", (DATA.event == 0) & (DATA.g == "a")),
        ("LmNN", "y ~ leak", 2 * DATA.y),
        ("LmNN", "y ~ leak | leak", DATA.index == 0),
    ],
)
def test_separation(name, formula, culprit):
    with pytest.warns(pt.ConvergenceWarning, match="leak"):
        model = getattr(pt, name)(formula, DATA.assign(leak=culprit)).fit()
    assert not model.converged
    assert "NOT converged" in str(model.summary())


def test_a_strong_effect_is_no_separation():
    model = pt.PolrNN("am ~ wt + hp", dataset("datasets/mtcars")).fit()
    assert model.converged
    np.testing.assert_allclose(model.coef(), [8.08348, -0.0362556], rtol=1e-5)  # R's glm


def test_no_convergence():
    with pytest.warns(pt.ConvergenceWarning, match="No convergence.*'x'"):
        model = pt.PolrNN("sick ~ x", DATA).fit(epochs=1)
    assert not model.converged
    assert model.fit().converged


@pytest.mark.parametrize("latent", ["logistic", "min_extreme"])
@pytest.mark.parametrize("position", [0, 2, 4])
def test_an_ordinal_level_without_rows(position, latent):
    levels = list(DATA.grade.cat.categories)
    levels.insert(position, "void")
    data = DATA.assign(grade=pd.Categorical(DATA.grade.astype(str), levels, ordered=True))
    with pytest.warns(pt.DataWarning, match="no rows at the level.*'void'"):
        model = pt.PolrNN("grade ~ x", data, latent=latent).fit()
    expected = pt.PolrNN("grade ~ x", DATA, latent=latent).fit()
    assert model.converged
    assert model.predict(type="pdf", q="void").max(axis=None) < 1e-7
    assert model.aic == pytest.approx(expected.aic)
    np.testing.assert_allclose(model.confint(), expected.confint(), rtol=1e-5)


def test_a_blank_level():
    with pytest.warns(pt.DataWarning, match="'g' has the blank level ' '"):
        pt.LmNN("y ~ g", DATA.assign(g=DATA.g.replace("c", " ")))


@pytest.mark.parametrize("seed", range(6))
def test_collinearity_beside_nearly_dependent_columns(seed):
    data = simulated(seed=seed).assign(year=lambda d: (1990 + 10 * d.z).round())
    with pytest.warns(pt.DataWarning, match="year - 2000.*collinear"):
        pt.LmNN("y ~ year + I(year**2) + I((year - 2000)**2)", data).fit()


def test_strata_that_cover_little_of_the_support():
    model = pt.ColrNN("`Petal.Length` | Species ~ `Sepal.Length`", dataset("datasets/iris")).fit()
    assert model.converged


def test_a_stratum_with_one_value_names_its_term():
    with pytest.warns(pt.ConvergenceWarning, match="g'"):
        assert not pt.LmNN("y | g ~ 1", DATA.assign(y=DATA.y.mask(DATA.g == "a", 1.0))).fit().converged


def test_a_distant_origin_under_a_scaling_part():
    with pytest.warns(pt.DataWarning, match="year lies far from zero"):
        pt.LmNN("y ~ year | z", DATA.assign(year=2000 + DATA.x))
