import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from numpy.testing import assert_allclose

import pyro_trafo as pt


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 120))
    columns = {
        "x": x,
        "k": rng.integers(1, 4, 120),
        "g": rng.choice(["a", "b"], 120),
        "flag": noise > x,
        "y": x + noise,
    }
    return pd.DataFrame(columns, index=[f"row{i}" for i in range(120)])


@pytest.fixture(scope="module")
def model(data):
    return pt.LmNN("y ~ poly(x, 2) + C(k) + g + flag", data).fit()


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: rows.iloc[0],
        lambda rows: rows.iloc[0].to_dict(),
        lambda rows: rows.to_dict("records")[:1],
        lambda rows: [rows.iloc[0]],
        lambda rows: rows.iloc[0].to_dict() | {"x": torch.tensor(rows.x.iloc[0]), "k": np.array(rows.k.iloc[0])},
    ],
)
def test_one_row_in_any_form(model, data, form):
    assert_allclose(model.predict(form(data[5:])), model.predict(data[5:6]))
    assert model.score(form(data[5:])) == pytest.approx(model.score(data[5:6]))


def test_a_series_keeps_its_label_and_may_have_turned_whole_numbers_into_floats(data):
    numbers = data[["x", "k", "y"]]
    model = pt.LmNN("y ~ x + C(k)", numbers).fit()
    pd.testing.assert_series_equal(model.predict(numbers.iloc[7]), model.predict(numbers[7:8]), check_index_type=False)


def test_a_single_value_holds_for_all_rows(model):
    given = {"x": [0.0, 1.0], "k": 2, "g": "b", "flag": True}
    assert_allclose(model.predict(given), model.predict(pd.DataFrame(given)))


def test_a_key_that_a_row_lacks_is_missing(model, data):
    rows = data[:3].to_dict("records")
    del rows[1]["g"]
    assert model.predict(rows).isna().tolist() == [False, True, False]


def test_a_model_without_covariates_counts_the_rows(data):
    model = pt.LmNN("y ~ 1", data).fit()
    assert [len(model.predict(rows)) for rows in ({"a": 1}, {"a": 1, "b": [1, 2]}, [{"a": 1}] * 3)] == [1, 2, 3]


@pytest.mark.parametrize("form", [pl.from_pandas, pa.Table.from_pandas, lambda frame: frame.to_dict("records")])
def test_other_containers_give_the_same_fit(model, data, form):
    other = pt.LmNN("y ~ poly(x, 2) + C(k) + g + flag", form(data)).fit()
    pd.testing.assert_series_equal(other.coef(), model.coef())


def test_an_arrow_table_keeps_the_order_of_levels(data):
    grade = pd.cut(data.y, [-np.inf, -1, 1, np.inf], labels=["low", "middle", "high"])
    frame = data.assign(grade=grade)
    fits = [pt.PolrNN("grade ~ x", one).fit().coef() for one in (frame, pa.Table.from_pandas(frame))]
    pd.testing.assert_series_equal(*fits)


@pytest.mark.parametrize(
    ("given", "remedy"),
    [(pl.LazyFrame({"x": [1.0]}), "collect"), (pd.Series([1.0], name="x"), "to_frame"), (np.ones((2, 2)), "columns=")],
)
def test_what_is_no_table_gets_a_remedy(model, given, remedy):
    with pytest.raises(pt.DataError, match=remedy):
        model.predict(given)


def test_levels_that_differ_by_a_trailing_full_stop(data):
    with pytest.warns(pt.DataWarning, match=r"full stop.*: \['>50K', '>50K.'\]"):
        pt.LmNN("y ~ g", data.assign(g=np.resize([">50K", ">50K.", "other"], 120)))
    pt.LmNN("y ~ g", data.assign(g=np.resize([".", "a.b", "ab"], 120)))
