"""`fac(g)` is `C(g)` without the dummies."""

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt
from tests.benchmarks.workloads import large_factor
from tests.terms.simulated import responses

DATA = responses(500).assign(
    inner=lambda d: d.g + (d.v > 0.5).astype(str), number=lambda d: (10 * d.v).astype(int), level=lambda d: d.h < "n"
)


def both(formula, model=pt.ColrNN, **options):
    options = ({} if model is pt.PolrNN else {"order": 2}) | options
    return [model(formula.replace("fac(", name), DATA, **options).fit() for name in ("fac(", "C(")]


def assert_same(indexed, dense):
    assert indexed.converged
    assert indexed.log_likelihood() == pytest.approx(dense.log_likelihood(), abs=1e-6)
    assert indexed.edf == pytest.approx(dense.edf, abs=1e-4)
    for which in ("shifting", "scaling", "interacting"):
        one, two = indexed.coef(which), dense.coef(which)
        assert [str(name).replace("fac(", "C(") for name in one.index] == [str(name) for name in two.index]
        np.testing.assert_allclose(one, two, atol=1e-5)
    for which in ("shifting", "scaling"):
        np.testing.assert_allclose(indexed.vcov(which), dense.vcov(which), atol=1e-5)
        np.testing.assert_allclose(indexed.confint(which=which), dense.confint(which=which), atol=1e-4)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ fac(h)",
        "y ~ z + fac(number)",
        "y ~ fac(g) + w + fac(h)",
        "y ~ z | fac(h)",
        "y ~ fac(h) + z | fac(h) + w",
        "y ~ fac(g) | fac(h) + fac(number)",
        "y | fac(g) ~ fac(h)",
        "y ~ s(x) + fac(h) + s(g, bs='re')",
    ],
)
@pytest.mark.parametrize("weights", [None, "v"])
@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_equals_dummies(formula, weights):
    assert_same(*both(formula, weights=weights))


@pytest.mark.parametrize(
    ("model", "response"), [(pt.PolrNN, "grade"), (pt.CotramNN, "count"), (pt.CoxphNN, "Surv(time, event)")]
)
def test_equals_dummies_for_each_response(model, response):
    assert_same(*both(f"{response} ~ z + fac(h) | fac(g)", model))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ fac(inner) + fac(g)",
        "y ~ fac(h) + level + z",
        "y ~ fac(g) + fac(inner)",
        "y ~ level + fac(h) + z",
        "y ~ z | level + fac(h)",
        "y | g ~ fac(inner)",
        "y | g ~ z + fac(g)",
    ],
)
def test_collinear_terms_lose_the_same_coefficients(formula):
    with pytest.warns(pt.DataWarning, match="collinear") as caught:
        indexed, dense = both(formula)
    assert len(caught) == 2
    assert_same(indexed, dense)


@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_in_the_scale_of_a_baseline_that_rests_on_a_bound():
    # The gradient is not zero there, so the observed information depends a little on the centring of dummies.
    indexed, dense = both("y ~ z | fac(h)", order=4, weights="v")
    np.testing.assert_allclose(indexed.coef("scaling"), dense.coef("scaling"), atol=1e-5)
    np.testing.assert_allclose(*(np.diag(model.vcov("scaling")) ** 0.5 for model in (indexed, dense)), rtol=0.01)


def test_svi_reaches_the_same_fit():
    formula = "y ~ z + fac(h) + fac(g) | fac(g)"
    svi, dense = pt.ColrNN(formula, DATA, order=2).fit("svi"), both(formula)[1]
    assert svi.log_likelihood() == pytest.approx(dense.log_likelihood(), abs=0.02)
    assert svi.edf == dense.edf
    np.testing.assert_allclose(svi.confint(), dense.confint(), atol=0.02)


def test_more_levels_than_dense_columns_are_allowed():
    data = large_factor(100_000, 25_000)
    model = pt.LmNN("y ~ fac(g)", data).fit()
    means = data.groupby("g", observed=True).y.transform("mean")
    assert model.converged
    np.testing.assert_allclose(model.predict(type="mean"), means, atol=1e-6)
    with pytest.raises(pt.FormulaError, match=r"fac\(g\)"):
        pt.LmNN("y ~ C(g)", data)


def test_a_new_level_is_refused():
    with pytest.raises(pt.DataError, match="'other'"):
        pt.LmNN("y ~ fac(g)", DATA).fit().predict(pd.DataFrame({"g": ["other"]}))
