"""Formulas mean what they mean to formulaic."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt
from tests.regression.by_hand import simulated

DATA = simulated().assign(**{"a b": lambda d: d.w**2, "h": lambda d: np.where(d.event, "u", "v"), "x.1": lambda d: d.t})


@pytest.mark.parametrize(
    "terms",
    [
        "x + g + sick",
        "x * g",
        "g * h",
        "g / x",
        "x:g + z",
        "h + g:h",
        "g:h",
        "(x + z + h)**2",
        "x * z * h - x:z",
        "np.log(z) + I(x**2) + {x * z}",
        "log(z) + exp(x) + np.maximum(x, 0)",
        "center(x) + scale(z) + standardize(t)",
        "poly(x, 3) + bs(z, df=4)",
        "poly(x, degree=2):h",
        "cr(z, df=3, constraints='center')",
        "C(w) + C(g, contr.treatment('b'))",
        "C(g, contr.sum) * x",
        "C(g, contr.helmert) + C(w, contr.poly)",
        "C(g, contr.diff) + C(h, contr.SAS)",
        "C(g, levels=['c', 'a', 'b'])",
        "C(g, [[1, 0], [0, 2], [-1, 1]])",
        "`a b` + `x.1` + np.log(`a b`):x",
        "Q('a b') + I(x > 0) + I(g == 'a')",
        "grade",
    ],
)
def test_names_and_columns_are_formulaics(terms):
    train, new = DATA[:150], DATA[150:]
    matrix = formulaic.model_matrix(terms, train, context={})
    solution = np.linalg.lstsq(matrix.to_numpy(float), train.y, rcond=None)[0]
    sigma = np.std(train.y - matrix.to_numpy(float) @ solution)
    model = pt.LmNN(f"y ~ {terms}", train).fit()
    assert list(model.coef().index) == list(matrix.columns[1:])
    np.testing.assert_allclose(model.coef(), -solution[1:] / sigma, atol=1e-6)
    new = new[new.z.between(train.z.min(), train.z.max())]
    np.testing.assert_allclose(model.predict(new), matrix.model_spec.get_model_matrix(new) @ solution, atol=1e-6)


@pytest.mark.parametrize("terms", ["1 + x + g", "0 + x + g", "x + g - 1", ".", "x + g + x"])
def test_spellings_of_one_model(terms):
    data = DATA[["y", "x", "g"]]
    pd.testing.assert_series_equal(pt.LmNN(f"y ~ {terms}", data).fit().coef(), pt.LmNN("y ~ x + g", data).fit().coef())


def test_functions_and_constants_from_the_context():
    model = pt.LmNN("y ~ bend(x, k)", DATA, context={"bend": np.maximum, "k": 0.5}).fit()
    np.testing.assert_allclose(model.coef(), pt.LmNN("y ~ b", DATA.assign(b=DATA.x.clip(0.5))).fit().coef())


def test_an_expression_that_mixes_rows_warns():
    with pytest.warns(pt.DataWarning, match="depends on the other rows"):
        pt.LmNN("y ~ I(x - x.mean())", DATA)


def test_separate_formulas():
    joined = pt.PolrNN("grade | g ~ x | z", DATA).fit().log_likelihood()
    assert (
        pt.dctm(response="~ grade", intercept="~ g", shift="~ x", scale="z", data=DATA).fit().log_likelihood() == joined
    )
    assert pt.ontram("grade", "g", "x", DATA, scale="~ z").fit().log_likelihood() == joined
    assert pt.ontram(response="w", data=DATA).fit().log_likelihood() == pytest.approx(
        np.log(DATA.w.map(DATA.w.value_counts(normalize=True))).sum()
    )


@pytest.mark.parametrize(
    ("name", "response", "basis"),
    [
        ("TransformationModel", "y", pt.BernsteinBasis),
        ("TransformationModel", "count", pt.CountBasis),
        ("TransformationModel", "I(count - 1)", pt.BernsteinBasis),
        ("TransformationModel", "grade", pt.OrdinalBasis),
        ("TransformationModel", "sick", pt.OrdinalBasis),
        ("TransformationModel", "h", pt.OrdinalBasis),
        ("TransformationModel", "Surv(w, event)", pt.BernsteinBasis),
        ("ColrNN", "count", pt.BernsteinBasis),
        ("PolrNN", "w", pt.OrdinalBasis),
    ],
)
@pytest.mark.filterwarnings("ignore:.*heavy ties")
def test_the_type_of_the_response(name, response, basis):
    assert type(getattr(pt, name)(f"{response} ~ x", DATA).basis) is basis


def test_default_supports():
    late = pt.CoxphNN("Surv(entry, time, event) ~ x", DATA).basis
    assert (late.order, late.log_first, late.support) == (10, True, (DATA.time.min(), DATA.time.max()))
    assert not pt.CoxphNN("y ~ x", DATA).basis.log_first
    assert pt.CoxphNN("Interval(lo, hi) ~ x", DATA.fillna({"lo": 0})).basis.support == (1, 4)
    assert pt.CotramNN("I(count + 3) ~ x", DATA).basis.support == (0, DATA["count"].max() + 3)


@pytest.mark.parametrize(
    "formula",
    ["y", "~ x", "y ~", "y ~ x ~ z", "y ~ x | z | g", "y ~ (x", "y + z ~ x", "y ~ x +* z", "y ~ y", "y ~ `x", None],
)
def test_broken_formulas(formula):
    with pytest.raises(pt.FormulaError):
        pt.LmNN(formula, DATA)
