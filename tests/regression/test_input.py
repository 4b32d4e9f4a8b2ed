"""Input as people bring it: what is accepted, and gives the fit of the plain frame."""

import functools
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_trafo as pt
from tests.regression.by_hand import simulated

DATA = simulated()
FORMULA = "Surv(time, event) ~ x + w + g"


@functools.cache
def plain():
    return pt.SurvregNN(FORMULA, DATA).fit()


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e12, 0), (1, 2020), (1e4, 1.7e9), (1e-150, 0), (1e150, 0)])
@pytest.mark.parametrize("name", ["LmNN", "ColrNN"])
def test_any_size_and_offset(name, factor, offset):
    moved = DATA.assign(**{column: DATA[column] * factor + offset for column in ("x", "y", "z")})
    for formula, which in (("y | z ~ x", "shifting"), ("y ~ 1 | x", "scaling")):
        model, expected = (getattr(pt, name)(formula, data).fit() for data in (moved, DATA))
        np.testing.assert_allclose(model.confint(which=which) * factor, expected.confint(which=which), rtol=1e-4)
        assert model.log_likelihood() + len(DATA) * np.log(factor) == pytest.approx(expected.log_likelihood())
        np.testing.assert_allclose((model.predict() - offset) / factor, expected.predict(), atol=1e-5)


def as_polars(data):
    polars = pytest.importorskip("polars")
    return polars.DataFrame({name: column.tolist() for name, column in data.items()})


def as_arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": as_arrow,
    "polars": as_polars,
    "objects": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(x=d.x.map(Decimal), time=d.time.map(Decimal), event=d.event.map(Decimal)),
    "small integers": lambda d: d.astype({"w": "uint8", "event": "int8"}),
    "sparse": lambda d: d.astype({"event": "Sparse[int]", "x": "Sparse[float]"}),
    "strings": lambda d: d.astype({"g": "string"}),
    "unused level": lambda d: d.assign(g=pd.Categorical(d.g, ["0", "a", "b", "c"])),
    "one label": lambda d: d.set_axis([7] * len(d)),
    "two-level index": lambda d: d.set_index(["g", "w"], drop=False),
    "lists": lambda d: d.to_dict("list"),
    "tensors": lambda d: {**d, "x": torch.tensor(d.x.to_numpy(), requires_grad=True)},
    "big-endian": lambda d: {**d, "x": d.x.to_numpy(">f8"), "w": d.w.to_numpy(">i4")},
    "boolean events": lambda d: d.assign(event=d.event == 1),
    "events as in R": lambda d: d.assign(event=d.event + 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_containers_and_dtypes(form):
    data = FORMS[form](DATA[["time", "event", "x", "w", "g"]])
    model = pt.SurvregNN(FORMULA, data).fit()
    pd.testing.assert_series_equal(model.coef(), plain().coef())
    np.testing.assert_allclose(plain().predict(data), plain().predict())
    assert model.predict(data).index.equals(getattr(data, "index", DATA.index))


def test_any_script_in_names_and_levels():
    names = {"time": "время", "x": "年齢", "w": "\u00b5g", "g": "समूह"}
    data = DATA.assign(g=DATA.g.map({"a": "ä", "b": "ב", "c": "🙂"})).rename(columns=names)
    model = pt.SurvregNN("Surv(время, event) ~ 年齢 + I(\u00b5g) + समूह", data).fit()
    assert list(model.coef().index) == ["年齢", "I(\u00b5g)", "समूह[T.ב]", "समूह[T.🙂]"]
    np.testing.assert_allclose(model.coef(), plain().coef())


def test_the_coding_of_events_is_settled_in_training():
    model, censored = pt.SurvregNN(FORMULA, DATA.assign(event=DATA.event + 1)).fit(), DATA[DATA.event == 0]
    assert model.log_likelihood(censored.assign(event=1)) == pytest.approx(plain().log_likelihood(censored))
    assert model.log_likelihood(censored.assign(event=True)) == pytest.approx(
        plain().log_likelihood(censored.assign(event=1))
    )


@pytest.mark.parametrize("form", ["nullable", "arrow", "objects"])
def test_missing_values(form):
    data = DATA[["time", "event", "x", "w", "g", "lo"]].copy()
    for row, column in enumerate(["x", "g", "w", "time", "event"]):
        data[column] = data[column].mask(data.index == row)
    data = FORMS[form](data)
    with pytest.warns(pt.DataWarning, match="missing in 5 row") as caught:
        model = pt.SurvregNN(FORMULA, data).fit()
    assert [warning.filename for warning in caught] == [__file__]
    assert model.n_obs == 195
    pd.testing.assert_series_equal(model.coef(), pt.SurvregNN(FORMULA, DATA[5:]).fit().coef())
    assert list(np.flatnonzero(model.predict(data).isna())) == [0, 1, 2]
    assert list(np.flatnonzero(model.residuals().isna())) == [0, 1, 2, 3, 4]
    assert model.simulate(data[:1]).isna().all(axis=None)
    with pytest.warns(pt.DataWarning, match="missing in 5 row"):
        assert model.log_likelihood(data) == pytest.approx(model.log_likelihood())
    with pytest.raises(pt.DataError, match="missing in 5 row"):
        pt.SurvregNN(FORMULA, data, missing="raise")


def test_a_level_that_only_dropped_rows_have():
    data = DATA.assign(g=DATA.g.mask(DATA.index == 0, "rare"), y=DATA.y.mask(DATA.index == 0))
    with pytest.warns(pt.DataWarning, match="missing"):
        model = pt.LmNN("y ~ g", data).fit()
    np.testing.assert_allclose(model.predict(), [np.nan, *DATA[1:].groupby("g").y.transform("mean")])


def test_rows_without_weight_are_as_good_as_absent():
    data = DATA.copy()
    data.loc[0, ["g", "w", "event", "time"]] = "rare", 0, 7, 0.0
    for name, formula in (("SurvregNN", "Surv(time, event) ~ g"), ("PolrNN", "event ~ x")):
        model, expected = (getattr(pt, name)(formula, rows, weights="w").fit() for rows in (data, data[1:]))
        assert model.log_likelihood() == model.log_likelihood(data) == pytest.approx(expected.log_likelihood())
        assert model.log_likelihood(pointwise=True)[0] == 0
        np.testing.assert_allclose(model.predict(type="cdf"), [np.nan, *expected.predict(type="cdf")])


def test_a_factor_is_asked_for_with_c():
    model = pt.LmNN("y ~ C(w)", DATA.astype({"w": str})).fit()
    np.testing.assert_allclose(model.predict(), DATA.groupby("w").y.transform("mean"))


@pytest.mark.parametrize(
    "levels",
    [
        ("<18", "18-64", "65+"),
        ("<=20", "20-50", ">50"),
        ("1st", "2nd", "3rd"),
        ("0", "1-5", "many"),
        ("5 mg", "10 mg", "20 mg"),
        ("March", "May", "June"),
    ],
)
def test_labels_with_digits_are_factors(levels):
    model = pt.LmNN("y ~ g", DATA.assign(g=DATA.g.map(dict(zip("abc", levels, strict=True))))).fit()
    np.testing.assert_allclose(model.predict(), DATA.groupby("g").y.transform("mean"))


def test_a_dropped_row_may_lie_beyond_the_knots():
    data = DATA.assign(y=DATA.y.mask(DATA.x == DATA.x.max()))
    with pytest.warns(pt.DataWarning, match="missing"):
        model = pt.LmNN("y ~ bs(x, df=4)", data).fit()
    assert model.aic == pytest.approx(pt.LmNN("y ~ bs(x, df=4)", data.dropna(subset="y")).fit().aic)


def test_identifiers_that_start_with_a_number_are_a_factor():
    cell = pd.Series(DATA.index % 15).astype(str) + np.where(DATA.z > 1.1, "late", "early")
    assert len(pt.LmNN("y ~ cell", DATA.assign(cell=cell)).fit().coef()) == cell.nunique() - 1
