"""`la="cv"`."""

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt
from tests.cases import dataset
from tests.steps.helpers import REFERENCE, lifetimes

BIRTHS = ["age", "lwt", "smoke", "ptl", "ht", "ui", "ftv"]


def chosen(model):
    return float(model.summary().facts["la"].split()[0])


def with_noise(count=150, columns=5):
    noise = np.random.default_rng(1).normal(size=(count, columns))
    frame = pd.concat([lifetimes(count), pd.DataFrame(noise).add_prefix("n")], axis=1)
    return frame, ", ".join(["x", *(f"n{j}" for j in range(columns))])


@pytest.mark.filterwarnings("ignore:.*clusters")
def test_the_choice_is_that_of_cv_glmnet(tmp_path):
    """Ten clusters make the folds that R had. The two paths have other values, a quarter apart here."""
    frame = dataset("MASS/birthwt").assign(fold=lambda rows: np.arange(len(rows)) % 10)
    frame[BIRTHS] = (frame[BIRTHS] - frame[BIRTHS].mean()) / frame[BIRTHS].std()
    model = pt.PolrNN(f"low ~ lasso({', '.join(BIRTHS)}, la='cv')", frame, cluster="fold").fit()
    assert chosen(model) == pytest.approx(REFERENCE["cv_glmnet"]["chosen"], rel=0.15)
    given = pt.PolrNN(f"low ~ lasso({', '.join(BIRTHS)}, la={chosen(model)})", frame).fit()
    np.testing.assert_allclose(model.coef(), given.coef(), atol=1e-4)
    model.save(tmp_path / "model")
    assert chosen(pt.load(tmp_path / "model")) == chosen(model) == chosen(model.fit())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, event) | g ~ lasso({}, la='cv') + s(z)", {"basis": "step"}),
        ("y ~ grlasso({}, g, la='cv') + lasso(z, la=10)", {"weights": "w"}),
    ],
)
def test_it_keeps_the_signal_and_shrinks_the_noise(formula, options):
    frame, columns = with_noise()
    model, free = (
        pt.CoxphNN(text, frame, **options).fit()
        for text in (formula.format(columns), formula.format(columns).replace("'cv'", "0"))
    )
    assert model.coef()["x"] > 0.15
    assert model.coef().filter(regex="^n").abs().sum() < 0.7 * free.coef().filter(regex="^n").abs().sum()
    assert model.coef().get("z", 0) == 0


def test_each_fold_of_cross_validate_chooses_from_its_own_rows():
    frame, columns = with_noise(120, 3)
    # Only the second half has a signal, so a choice that had seen it would keep x in the first half's fit.
    frame["y"] = frame.z + 3 * frame.x * (frame.index >= 60)
    first, second = np.arange(60), np.arange(60, 120)
    model = pt.LmNN(f"y ~ lasso({columns}, la='cv')", frame).fit()
    alone = pt.LmNN(f"y ~ lasso({columns}, la='cv')", frame[:60]).fit()
    inherited = pt.LmNN(f"y ~ lasso({columns}, la={chosen(model)})", frame[:60]).fit()
    found = model.cross_validate(folds=[(first, second)]).scores.item()
    assert found == pytest.approx(alone.score(frame[60:]))
    assert found != pytest.approx(inherited.score(frame[60:]), rel=1e-3)


def test_an_ensemble_chooses_it_too():
    frame, columns = with_noise(100, 2)
    ensemble = pt.SurvregNN(f"y ~ lasso({columns}, la='cv') + nn(z)", frame).ensemble(2, epochs=1)
    assert all(member.coef()["x"] > 0.15 for member in ensemble.members)


def test_refusals():
    frame = lifetimes(40)
    with pytest.raises(pt.OptionError, match='"cv"'):
        pt.ColrNN("y ~ lasso(x, la='auto')", frame)
    with pytest.raises(pt.OptionError, match="marginal likelihood"):
        pt.ColrNN("y ~ ridge(x, la='cv')", frame)
    with pytest.raises(pt.NotFittedError, match="cv"):
        pt.LmNN("y ~ lasso(x, la='cv')", frame).to_pyro()
