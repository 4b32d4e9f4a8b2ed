"""Input that is refused, with a message that names the cause."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt
from tests.regression.by_hand import simulated

DATA = simulated()
DAYS = pd.Series(pd.date_range("2020-01-01", periods=len(DATA)))
TEXT = DATA.z.round(2).astype(str)


def changed(column, value):
    return DATA.assign(**{column: DATA[column].astype(type(value)).mask(DATA.index == 3, value)})


DISGUISED = {
    "decimal comma": (TEXT.str.replace(".", ","), "numbers stored as text"),
    "question mark": (TEXT.mask(DATA.index == 3, "?"), r"text: '\?'"),
    "detection limit": (DATA.z.astype(object).mask(DATA.index == 3, "<0.5"), "text: '<0.5'"),
    "plain": (TEXT, "numbers stored as text"),
    "money": ("$" + TEXT, "numbers stored as text"),
    "units": (TEXT + " kg", "numbers stored as text"),
    "currency codes": ("EUR " + TEXT, "numbers stored as text"),
    "dates": (DAYS, "dates or time spans"),
    "zoned dates": (DAYS.dt.tz_localize("UTC"), "dates or time spans"),
    "date objects": (DAYS.dt.date, "dates or time spans"),
    "spans": (DAYS - DAYS[0], "dates or time spans"),
    "periods": (DAYS.dt.to_period("M"), "dates or time spans"),
    **{
        pattern: (DAYS.dt.strftime(pattern), "dates or time spans")
        for pattern in ("%Y-%m-%d", "%d/%m/%Y", "%B %d, %Y", "%d %b %Y", "%Y-%m", "%b-%y", "%a, %d %b %Y %H:%M")
    },
}


@pytest.mark.parametrize("kind", DISGUISED)
def test_text_and_dates_are_never_a_silent_factor(kind):
    values, cause = DISGUISED[kind]
    for formula in ("y ~ z", "z ~ x", "Surv(z, event) ~ x", "y ~ np.log(z)", "y | z ~ x"):
        with pytest.raises(pt.DataError, match=f"'z'.*{cause}"):
            pt.TransformationModel(formula, DATA.assign(z=values))


@pytest.mark.parametrize(
    ("name", "formula", "data", "message"),
    [
        ("LmNN", "y ~ x", changed("x", np.inf), "'x' is infinite.*index 3"),
        ("LmNN", "y ~ np.log(z)", changed("z", 0.0), r"log\(z\)' is infinite.*index 3"),
        ("LmNN", "y ~ scale(x)", changed("x", np.inf), "x.* is infinite.*index 3"),
        ("LmNN", "y ~ poly(x, 2)", changed("x", np.inf), "x.* is infinite.*index 3"),
        ("LmNN", "y ~ x", changed("y", np.inf), "y has infinite.*index 3"),
        ("CotramNN", "count ~ x", changed("count", -1), "negative counts.*index 3, with -1"),
        ("CotramNN", "count ~ x", changed("count", 1.5), "fractional counts.*index 3, with 1.5"),
        ("ColrNN", "Interval(time, t) ~ x", changed("time", 99.0), "lower > upper.*index 3"),
        ("CoxphNN", "Surv(entry, time, event) ~ x", changed("entry", float(DATA.time[3])), "entry >= exit.*index 3"),
        ("CoxphNN", "Surv(time, event) ~ x", changed("event", 9), "event codes.*index 3, with 9"),
        ("CoxphNN", "Surv(time, event) ~ x", changed("event", 2), "event codes.*0, 1, 2"),
        ("CoxphNN", "Surv(time, g) ~ x", DATA, "Events are coded.*'g'"),
        ("SurvregNN", "t ~ x", changed("t", 0.0), "log scale.*index 3"),
        ("ColrNN", "y ~ x", DATA.assign(y=2.5), "one distinct value, 2.5"),
        ("PolrNN", "sick ~ x", DATA[DATA.sick], "one distinct value, True"),
        ("CoxphNN", "Surv(time, event) ~ x", DATA.assign(event=0), "no events"),
        ("ColrNN", "y ~ x", DATA[:0], "no rows"),
        ("ColrNN", "y ~ x", DATA.assign(x=np.nan), "no rows"),
        ("TransformationModel", "g ~ x", DATA, "'g' has the unordered levels"),
        ("PolrNN", "g ~ x", DATA.astype({"g": "category"}), "'g' has the unordered levels"),
        ("ColrNN", "grade ~ x", DATA, "PolrNN"),
        ("LmNN", "y ~ x", DATA.rename(columns={"z": "x"}), "2 columns named 'x'"),
        ("LmNN", "y ~ x", {"y": [1, 2, 3], "x": [1, 2]}, "equally long"),
        ("LmNN", "y ~ x", pd.DataFrame({"y;x": ["1;2"]}), "sep="),
    ],
)
def test_impossible_data(name, formula, data, message):
    with pytest.raises(pt.DataError, match=message):
        getattr(pt, name)(formula, data).fit()


def test_negative_weights():
    with pytest.raises(pt.DataError, match=r"negative.*index 3"):
        pt.LmNN("y ~ x", changed("w", -1), weights="w")


@pytest.mark.parametrize("formula", ["y ~ g", "y | g ~ x", "y ~ x | g", "y ~ C(g, contr.sum):x"])
def test_a_level_first_seen_at_prediction(formula):
    with pytest.raises(pt.DataError, match=r"'B'.*index 3.*Did you mean 'b'"):
        pt.LmNN(formula, DATA).fit().predict(changed("g", "B"))


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda m: pt.LmNN("y ~ grde", DATA), "grade"),
        (lambda m: pt.LmNN("y ~ ofset(x)", DATA), "offset"),
        (lambda m: pt.LmNN("Surf(time, event) ~ x", DATA), "Surv"),
        (lambda m: pt.LmNN("y ~ x", DATA, weights="cuont"), "count"),
        (lambda m: pt.LmNN("y ~ x", DATA, wieghts="w"), "weights"),
        (lambda m: pt.LmNN("y ~ x", DATA, latent="logisitc"), "logistic"),
        (lambda m: pt.LmNN("y ~ time", DATA, fixed={"tim": 1}), "time"),
        (lambda m: pt.dctm("y", shfit="x", data=DATA), "shift"),
        (lambda m: m.fit(epoch=3), "epochs"),
        (lambda m: m.fit("newtn"), "newton"),
        (lambda m: m.predict(type="survivl"), "survival"),
        (lambda m: m.predict(DATA.rename(columns={"x": "X"})), "X"),
        (lambda m: m.coef("shift"), "shifting"),
        (lambda m: m.residuals("PIT"), "pit"),
        (lambda m: m.score(DATA, "crsp"), "crps"),
    ],
)
def test_a_misspelling_gets_the_closest_name_and_changes_nothing(call, meant):
    model = pt.LmNN("y ~ x", DATA).fit()
    before = str(model.summary())
    with pytest.raises(pt.TrafoError, match=f"Did you mean '{meant}'") as caught:
        call(model)
    assert isinstance(caught.value, ValueError)
    assert str(model.summary()) == before


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"order": 101}, "100"),
        ("y ~ C(id)", {}, r"fac\("),
        ("y | C(id % 2000) ~ 1", {}, r"fac\("),
        ("y ~ C(id % 200):C(id // 100)", {}, r"fac\("),
        ("y ~ poly(x, 30000)", {}, "20,000"),
        ("y ~ " + " * ".join(f"I(x + {k})" for k in range(30)), {}, "20,000"),
        ("y ~ " + "x + " * 30_000 + "x", {}, "100,000"),
        ("y ~ " + "(" * 51 + "x" + ")" * 51, {}, "50 brackets"),
    ],
    ids=["order", "levels", "strata", "product", "degree", "expansion", "length", "depth"],
)
def test_oversized_models_are_refused_before_they_are_built(formula, options, message):
    data = {"id": np.arange(21_000), "x": np.arange(21_000.0), "y": np.arange(21_000.0)}
    tracemalloc.start()
    try:
        with pytest.raises(pt.FormulaError, match=message):
            pt.ColrNN(formula, data, **options)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("support", ["a", 3, (1, 2, 3), (3, 1), (0, 5)])
def test_an_unusable_support(support):
    with pytest.raises(pt.FormulaError, match=r"support|log scale"):
        pt.CoxphNN("t ~ x", DATA, support=support)


def test_a_few_numbers_with_an_open_class_are_a_factor():
    data = DATA.assign(children=np.resize(["0", "1", "2", "3+"], len(DATA)))
    assert pt.LmNN("y ~ children", data).fit().coef().index[-1] == "children[T.3+]"
