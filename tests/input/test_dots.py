import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(80, 3)), columns=["a", "b c", "d.e"]).assign(g=np.resize(["u", "v"], 80), w=1)
DATA["y"] = DATA.a + RNG.normal(size=80)


@pytest.mark.parametrize(
    ("short", "written"),
    [
        ("y ~ lasso(.)", "y ~ lasso(a, `b c`, d.e, g)"),
        ("y ~ ridge( . , la=0.1)", "y ~ ridge(a, `b c`, d.e, g, la=0.1)"),
        ("y ~ d.e + grlasso(. - g)", "y ~ d.e + grlasso(a, `b c`)"),
        ("y ~ lasso(g, . - `b c` - d.e, I(a ** 2))", "y ~ lasso(g, a, I(a ** 2))"),
        ("y ~ . - g - d.e", "y ~ a + `b c`"),
        ("y ~ `a` + g + d.e - a - `g`", "y ~ d.e"),
        ("y | g ~ lasso(.)", "y | g ~ lasso(a, `b c`, d.e)"),
        ("y ~ (. - g - a) + I(g.isin(['v', '(.)']) * a)", "y ~ `b c` + d.e + I(g.isin(['v', '(.)']) * a)"),
    ],
)
def test_a_dot_stands_for_the_other_columns(short, written):
    found, expected = (pt.LmNN(formula, DATA, weights="w").fit().coef() for formula in (short, written))
    pd.testing.assert_series_equal(found, expected)


@pytest.mark.parametrize("formula", ["y ~ . - G", "y ~ . - (a + G)", "y ~ -1 + . - `G` - a", "y ~ a | . - a - G"])
@pytest.mark.filterwarnings("ignore:.*origin")
def test_taking_away_a_misspelt_column_warns(formula):
    with pytest.warns(pt.DataWarning, match="takes away 'G', which is no column.*'g'"):
        pt.LmNN(formula, DATA, weights="w")


def test_a_network_takes_the_structured_columns_too_and_survives_saving(tmp_path):
    short, written = (
        pt.LmNN(f"y ~ a + nn({inputs}, hidden=4)", DATA, weights="w").fit(epochs=2)
        for inputs in (".", "a, `b c`, d.e, g")
    )
    short.save(tmp_path / "model")
    loaded = pt.load(tmp_path / "model")
    np.testing.assert_allclose(loaded.predict(DATA.assign(extra=1)), written.predict(DATA))
    assert list(loaded.predict(DATA, "terms")) == ["a", "nn(., hidden=4)"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [("log(.)", "whole argument"), ("lasso(. - aa)", "'aa'"), ("lasso(. - a - `b c` - d.e - g - w)", "no column")],
)
def test_refusals(terms, message):
    with pytest.raises(pt.FormulaError, match=message):
        pt.LmNN(f"y ~ {terms}", DATA)
