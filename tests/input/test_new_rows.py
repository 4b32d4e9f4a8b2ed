"""New rows: their times of entry, their new levels, and predictions that they leave undefined."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyro_trafo as pt

RNG = np.random.default_rng(0)
X, NOISE, OTHER = RNG.normal(size=(3, 200))
DATA = pd.DataFrame({"x": X, "a": np.where(OTHER > 0, "u", "v"), "b": np.resize(["p", "q", "r"], 200), "y": X + NOISE})
DATA = DATA.assign(t=RNG.exponential(size=200) * np.exp(X), e=RNG.uniform(size=200) < 0.8)
NEW = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "a": ["u", "v", "u"], "since": [0.2, 1.0, 0.5]}, index=list("ijk"))


@pytest.fixture(scope="module")
def weibull():
    return pt.SurvregNN("Surv(t, e) ~ x + a", DATA).fit()


@pytest.fixture(scope="module", params=["model", "posterior", "ensemble"])
def face(request, weibull):
    if request.param == "ensemble":
        return pt.SurvregNN("Surv(t, e) ~ x + a + nn(x, hidden=2)", DATA).ensemble(2, pool="density", epochs=1)
    return weibull if request.param == "model" else weibull.posterior(draws=20)


@pytest.mark.parametrize("options", [{"type": "survival", "q": [1.5, 3]}, {"type": "mean"}, {"level": 0.9}])
def test_each_row_has_its_own_entry(face, options):
    expected = pd.concat([face.predict(NEW.loc[[i]], entry=NEW.since[i], **options) for i in NEW.index])
    for entry in ("since", NEW.since, list(NEW.since)):
        assert_allclose(face.predict(NEW, entry=entry, **options), expected, rtol=1e-6)


def test_survival_after_entry_is_a_ratio(weibull):
    at_entry = weibull.predict(NEW.assign(t=NEW.since), "survival")
    expected = weibull.predict(NEW, "survival", q=[2])[2] / at_entry
    assert_allclose(weibull.predict(NEW, "survival", q=[2], entry="since")[2], expected)
    curves = weibull.plot("survival", NEW, q=[2], entry="since", return_data=True)
    assert_allclose(curves["value"], expected)
    averages = weibull.compare("a", ["u", "v"], "survival", q=2, newdata=NEW.iloc[[0, 2]], entry="since")
    assert averages["estimate"].iloc[0] == pytest.approx(expected.iloc[[0, 2]].mean())


def test_draws_lie_beyond_each_entry_and_a_missing_entry_gives_nan(face):
    draws = face.simulate(NEW, 30, seed=0, entry=[0.2, None, 5.0])
    assert draws.loc["i"].between(0.2, 5).any()
    assert draws.loc["j"].isna().all()
    assert (draws.loc["k"] > 5).all()


def test_entry_in_the_training_rows_and_as_a_level(weibull):
    assert (weibull.predict(entry="t") > DATA.t).all()
    grade = pd.cut(DATA.y, [-np.inf, -1, 0, 1, np.inf], labels=list("wxyz"))
    model = pt.PolrNN("grade ~ x", DATA.assign(grade=grade)).fit()
    each = model.predict(NEW.assign(reached=["w", "x", "x"]), "pdf", q=["z"], entry="reached")
    assert_allclose(each[1:], model.predict(NEW[1:], "pdf", q=["z"], entry="x"))


@pytest.mark.parametrize(
    ("entry", "message"),
    [([1.0, 2.0], "each of the 3"), ("sinse", "'since'"), (pd.Series([1.0] * 3), "index"), ("a", "entry")],
)
def test_bad_entries(weibull, entry, message):
    with pytest.raises(pt.TrafoError, match=message):
        weibull.predict(NEW, entry=entry)


def test_a_new_level_gives_nan_on_request(face):
    rows = DATA[:4].assign(a=["u", "w", "v", "u"])
    with pytest.raises(pt.DataError, match="new_levels='nan'"):
        face.predict(rows)
    with pytest.warns(pt.DataWarning, match="'a' has the level.*'w'.*index 1"):
        found = face.predict(rows, "cdf", new_levels="nan")
    assert_allclose(found, face.predict(rows.assign(a=["u", None, "v", "u"]), "cdf"))
    with pytest.warns(pt.DataWarning):
        assert face.score(rows, new_levels="nan") == pytest.approx(face.score(rows.drop(1)))


def test_a_new_level_is_not_taken_for_a_missing_value_after_loading(tmp_path):
    pt.LmNN("y ~ C(a.fillna('u')) + s(b, bs='re')", DATA).fit().save(tmp_path / "model")
    with pytest.warns(pt.DataWarning, match="'w'"):
        found = pt.load(tmp_path / "model").predict({"a": [None, "w", "v"], "b": "new"}, new_levels="nan")
    assert found.isna().tolist() == [False, True, False]


def test_a_transform_that_is_undefined_warns_and_a_missing_value_does_not():
    model = pt.LmNN("y ~ log(t) + x", DATA).fit()
    assert model.predict({"t": [1, None], "x": [None, 0]}).isna().all()
    with pytest.warns(pt.DataWarning, match=r"'log\(t\)' is NaN or infinite in 1 row.*index 1"):
        model.predict({"t": [1, -1, None], "x": 0})


def test_an_infinite_prediction_warns_unless_it_was_asked_for(weibull):
    with pytest.warns(pt.DataWarning, match="median is NaN or infinite in 1 row"):
        weibull.predict({"x": [0, 1e5], "a": "u"})
    assert np.isinf(weibull.predict(NEW, "quantile", p=[1])).all(axis=None)
    assert np.isinf(weibull.predict(NEW, "trafo", q=[0, np.inf])).all(axis=None)


@pytest.mark.parametrize("formula", ["y ~ a * b", "y | a * b ~ x", "y ~ x | a * b", "y ~ fac(b) + a + a:b + s(x)"])
@pytest.mark.filterwarnings("ignore:.*constant,? or collinear")
def test_a_cell_without_rows(formula, tmp_path):
    model = pt.LmNN(formula, DATA.query("a == 'u' or b != 'r'")).fit()
    model.save(tmp_path / "model")
    cells = {"a": list("uuuvvv"), "b": list("pqrpqr"), "x": 9.0}
    for one in (model, pt.load(tmp_path / "model")):
        with pytest.warns(pt.DataWarning, match=r"do not determine the prediction in 1 row\(s\), at index 5"):
            one.predict(cells)
    with pytest.warns(pt.DataWarning, match="do not determine"):
        model.compare("a", ["u", "v"])


def test_collinear_columns_warn_only_where_they_part():
    with pytest.warns(pt.DataWarning, match="collinear"):
        model = pt.LmNN("y ~ x + twice", DATA.assign(twice=2 * X + 100)).fit()
    model.predict({"x": 50.0, "twice": 200.0})
    with pytest.warns(pt.DataWarning, match="do not determine"):
        model.predict({"x": 0.0, "twice": 101.0})
    pt.LmNN("y | a + b ~ x", DATA).fit().predict(DATA)
