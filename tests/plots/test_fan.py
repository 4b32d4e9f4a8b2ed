import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyro_trafo as pt
from pyro_trafo.plots.timeline import timeline


@pytest.fixture(scope="module")
def series():
    rng, y = np.random.default_rng(0), np.zeros(96)
    for t in range(1, 96):
        y[t] = 0.7 * y[t - 1] + rng.normal()
    columns = {
        "y": y,
        "count": rng.poisson(np.exp(y / 2)),
        "state": pd.cut(y, [-9, -1, 1, 9], labels=["lo", "mid", "hi"]),
    }
    return pd.DataFrame(columns, pd.date_range("2010-01-01", periods=96, freq="MS"))


@pytest.fixture(scope="module")
def lagged(series):
    return pt.LmNN("y ~ atplag(1)", series).fit()


def test_the_fan_is_the_quantiles_of_the_paths(lagged, series):
    paths, options = lagged.forecast(3, n_paths=50, seed=1), {"level": 0.8, "n_past": 4}
    frame = lagged.plot("forecast", horizon=3, n_paths=50, seed=1, return_data=True, **options)
    pd.testing.assert_frame_equal(frame, lagged.plot("forecast", paths=paths, return_data=True, **options))
    assert frame.time.tolist() == pd.date_range("2017-09-01", periods=7, freq="MS").tolist()
    assert_allclose(frame.value[:4], series.y[-4:])
    assert_allclose(frame[["lower", "value", "upper"]][4:], paths.quantile([0.1, 0.5, 0.9], axis=1).T)
    ax = lagged.plot("forecast", paths=paths, **options)
    assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines]), frame.value)
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*frame.lower[4:], *frame.upper[4:]}


def test_discrete_series_keep_their_own_values(series):
    model = pt.CotramNN("count ~ atplag(1)", series, order=3).fit()
    frame = model.plot("forecast", paths=pd.DataFrame([range(40)]), level=0.95, n_past=0, return_data=True)
    assert frame[["lower", "value", "upper"]].to_numpy().tolist() == [[0, 19, 38]]
    model = pt.PolrNN("state ~ lag(state)", series).fit()
    frame = model.plot("forecast", horizon=9, seed=0, level=0.99, n_past=5, return_data=True)
    assert frame.value[:5].tolist() == series.state[-5:].tolist()
    assert frame.iloc[-1][["lower", "value", "upper"]].tolist() == ["lo", "mid", "hi"]
    assert [tick.get_text() for tick in model.plot("forecast", horizon=1).get_yticklabels()] == ["lo", "mid", "hi"]


def test_one_of_several_series_is_continued(series):
    panel = pd.concat({"a": series[:48], "b": series[48:]}).assign(unit=np.repeat(["a", "b"], 48))
    model = pt.LmNN("y ~ atplag(1, by=unit)", panel).fit()
    frame = model.plot("forecast", horizon=1, future=pd.DataFrame({"unit": ["a"]}), level=0.5, return_data=True)
    assert_allclose(frame.value[:-1], series.y[:48])
    assert frame.time.tolist() == series.index[:49].tolist()


def test_a_loaded_model_needs_history_or_paths(lagged, series, tmp_path):
    lagged.save(tmp_path / "model")
    loaded, options = pt.load(tmp_path / "model"), {"horizon": 2, "seed": 0, "return_data": True}
    pd.testing.assert_frame_equal(
        loaded.plot("forecast", history=series, **options), lagged.plot("forecast", **options)
    )
    assert len(loaded.plot("forecast", paths=lagged.forecast(2)).lines) == 1
    with pytest.raises(pt.DataError, match="no training rows"):
        loaded.plot("forecast", horizon=2)


def test_the_default_rows_of_a_series_keep_their_lags(lagged, series):
    frame = lagged.plot("cdf", q=0.0, return_data=True)
    assert_allclose(frame.value, lagged.predict(type="cdf", q=0.0).loc[frame.row, 0.0])


@pytest.mark.parametrize(
    ("past", "future", "expected"),
    [
        (pd.Index([1990, 1995, 2000]), None, [2005, 2010]),
        (pd.Index([1990, 1995, 2000]), pd.Index([2001, 2007]), [2001, 2007]),
        (pd.RangeIndex(3), pd.RangeIndex(2), [3, 4]),
        (pd.Index([3, 1, 2]), None, [1, 2]),
        (pd.Index(["x", "y", "z"]), None, [1, 2]),
        (pd.period_range("2020Q1", periods=3, freq="Q"), None, pd.period_range("2020Q4", periods=2, freq="Q")),
        (
            pd.to_datetime(["2020-01-31", "2020-02-29", "2020-03-31"]),
            pd.RangeIndex(2),
            pd.to_datetime(["2020-04-30", "2020-05-31"]),
        ),
        (
            pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-08"]),
            None,
            pd.to_datetime(["2020-01-10", "2020-01-12"]),
        ),
    ],
)
def test_the_time_axis_continues(past, future, expected, lagged, series):
    assert list(timeline(past, future, 2)[1]) == list(expected)
    ax = lagged.plot("forecast", horizon=2, history=series[:3].set_axis(past), n_paths=5)
    observed, median = (line.get_xydata()[:, 0] for line in ax.lines)
    assert (np.diff([*observed, *median]) > 0).all()
