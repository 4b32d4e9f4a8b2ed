"""What is learned from a Dask frame, and what is refused, comes from all of its rows."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt

from .frames import assert_same_fit, from_parts, split

pytestmark = pytest.mark.usefixtures("small_samples")


def simulated(n=600):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, n))
    columns = {"x": x, "g": rng.choice(list("abc"), n), "event": rng.integers(2, size=n), "w": 1.0}
    return pd.DataFrame({"y": np.exp(x + noise), **columns})


DATA = simulated()


def with_value(column, value):
    data = DATA.copy()
    data.loc[400, column] = value
    return split(data)


def test_knots_and_baselines_do_not_depend_on_how_rows_are_split_or_sorted():
    formula = "y ~ bs(x, df=4) + s(np.sin(5 * x), k=5, df=3) + g"
    frames = split(DATA, "y"), split(DATA, "x", np.linspace(0, 1, 5)), split(DATA, None, (0, *[0.01] * 4, 1))
    first, *others = (pt.ColrNN(formula, frame).fit() for frame in frames)
    for other in others:
        assert_same_fit(other, first, 1e-9)
    # The knots did come from a sample, and the smooth is centred on all rows all the same.
    assert abs(first.coef() - pt.ColrNN(formula, DATA).fit().coef()).max() > 1e-4
    assert abs(first.predict(DATA, "terms").iloc[:, 1].mean()) < 1e-12


def test_nested_formulas_get_one_baseline():
    larger, smaller = (pt.ColrNN(formula, split(DATA, "y")).fit() for formula in ("y ~ x + g", "y ~ x"))
    assert repr(larger.basis) == repr(smaller.basis)
    assert larger.lr_test(smaller).statistic == pytest.approx(
        2 * (larger.log_likelihood(DATA) - smaller.log_likelihood(DATA))
    )


def test_terms_are_tested_as_in_memory():
    found, expected = (pt.LmNN("np.log(y) ~ g + s(x, k=5, df=3)", data).fit().anova() for data in (split(DATA), DATA))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_strata_that_are_small_only_in_the_sample_get_no_penalty():
    model = pt.ColrNN("y | g ~ x", split(DATA, "g", (0, 0.5, 1))).fit()
    assert isinstance(model.basis, pt.SplineBasis)
    assert_same_fit(model, pt.ColrNN("y | g ~ x", DATA).fit())


def test_equal_rows_are_counted():
    data = pd.DataFrame({"y": np.tile([0, 0, 1, 0, 1, 1, 1], 500), "g": np.tile(list("aaabbbb"), 500)})
    assert pt.PolrNN("y ~ g", split(data)).fit().coef().item() == pytest.approx(-np.log(6))


def test_parquet_files_with_categories_and_dtypes_of_their_own(tmp_path):
    data = DATA.assign(k=np.arange(len(DATA)) % 3.0).sort_values("g", ascending=False, ignore_index=True)
    for number, (_, part) in enumerate(data.groupby("g", sort=False)):
        part.astype({"g": "category"}).to_parquet(tmp_path / f"{number}.parquet")
    assert_same_fit(*(pt.LmNN("y ~ g + C(k) * x", rows).fit() for rows in (dd.read_parquet(tmp_path), data)))
    whole = data.iloc[:100].astype({"k": int}), data.iloc[100:].astype({"k": "Float64"})
    assert_same_fit(*(pt.LmNN("y ~ g + k", rows).fit() for rows in (from_parts(whole), data)))


def test_an_ordinary_fit_reads_the_frame_a_few_times_and_its_summary_not_at_all():
    reads = []
    model = pt.LmNN("np.log(y) ~ x + g", from_parts([DATA], reads.append))
    assert len(reads) == 2
    model.fit()
    assert len(reads) == 2 + len(model.history) <= 7
    assert str(model.summary()) and len(reads) == 2 + len(model.history)


@pytest.mark.parametrize(
    ("formula", "column", "value", "options", "message"),
    [
        ("y ~ x", "x", np.inf, {}, "'x' is infinite"),
        ("y ~ x", "y", -np.inf, {}, "infinite values"),
        ("y ~ x", "x", np.nan, {"missing": "raise"}, "Values are missing in 1 row"),
        ("y ~ x", "y", -1.0, {"log_first": True}, "must be positive"),
        ("Surv(y, event) ~ x", "event", 7, {}, "event codes other than"),
        ("Surv(w - 1, y, event) ~ x", "w", 1e4, {}, "entry >= exit"),
        ("Interval(y, y + w) ~ x", "w", -1.0, {}, "lower > upper"),
        ("w ~ x", "w", 0.5, {"response_type": "count"}, "fractional counts"),
        ("y ~ x", "w", -1.0, {"weights": "w"}, "weights are negative"),
    ],
)
def test_an_error_names_the_partition_and_the_row(formula, column, value, options, message):
    with pytest.raises(pt.DataError, match=message) as caught:
        pt.TransformationModel(formula, with_value(column, value), **options)
    assert "partition 5" in str(caught.value) and "index 400" in str(caught.value)


def test_a_frame_that_changes_between_passes_is_refused():
    parts = [DATA]
    model = pt.LmNN("y ~ x", from_parts(parts))
    parts[0] = DATA.head(500)
    with pytest.raises(pt.DataError, match="gave 500 usable rows where it gave 600"):
        model.fit()


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ lag(x, 1)", DATA, {}, "time order"),
        ("y ~ atplag(1)", DATA, {}, "time order"),
        ("y ~ I(x - x.mean())", DATA, {}, "depends on the other rows"),
        ("y ~ I(x / x.max())", DATA, {}, "depends on the other rows"),
        ("y ~ poly(scale(x), 2)", DATA, {}, "one transform inside another"),
        ("y ~ x", DATA, {"weights": np.ones(600)}, "name of one of its columns"),
        ("y ~ xx", DATA, {}, "Did you mean 'x'"),
        ("y ~ x", DATA.head(0), {}, "no rows"),
        ("y ~ x", DATA.assign(x=np.nan), {}, "leaves no rows"),
        ("y ~ x", DATA.assign(w=0), {"weights": "w"}, "all weights are zero"),
        ("y ~ x", DATA.astype({"x": str}), {}, "numbers stored as text"),
    ],
)
def test_refusals(formula, data, options, message):
    with pytest.raises(pt.errors.TrafoError, match=message):
        pt.LmNN(formula, split(data, None, (0, 0.5, 1)), **options)


def test_ordered_categories_must_agree():
    parts = [DATA.assign(g=pd.Categorical(DATA.g, list(order), ordered=True)) for order in ("abc", "cba")]
    with pytest.raises(pt.DataError, match="ordered categories of 'g' differ"):
        pt.PolrNN("g ~ x", from_parts(parts))


def test_only_a_few_partitions_are_read_ahead():
    events = []

    def used(x):
        events.append(-1)
        return x

    frame = from_parts([DATA.iloc[start : start + 15] for start in range(0, 600, 15)], lambda _: events.append(1))
    model = pt.LmNN("y ~ used(x)", frame, context={"used": used})
    events.clear()
    with dask.config.set(scheduler="threads", num_workers=2):
        model.fit(epochs=50)
    assert len(events) >= 80 and sum(events) == 0 and np.cumsum(events).max() <= 4
