import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, StratifiedKFold

import pyro_trafo as pt
from tests.cases import FITS, dataset, model_of
from tests.uncertainty.networks import small, wavy


@pytest.mark.parametrize("as_pairs", [False, True])
def test_everything_is_learned_again_in_each_fold(as_pairs):
    frame, formula = wavy(150, 0).set_axis(range(300, 0, -2)), "y ~ scale(z) + s(x, k=6, bs='cr')"
    pairs = list(KFold(3).split(frame))
    result = pt.ColrNN(formula, frame, order=5).cross_validate(pairs if as_pairs else KFold(3))
    by_hand = [pt.ColrNN(formula, frame.iloc[train], order=5).fit().score(frame.iloc[test]) for train, test in pairs]
    np.testing.assert_allclose(result.scores, by_hand, atol=1e-8)


def test_a_number_of_folds_holds_each_row_out_once():
    frame = wavy(12, 0)
    by_hand = [pt.LmNN("y ~ z", frame.drop(row)).fit().score(frame.loc[[row]]) for row in frame.index]
    np.testing.assert_allclose(np.sort(pt.LmNN("y ~ z", frame).cross_validate(12).scores), np.sort(by_hand), atol=1e-8)


def test_pairs_count_the_users_rows_even_where_some_are_incomplete():
    frame = dataset("datasets/airquality")
    with pytest.warns(pt.DataWarning, match="missing"):
        model = pt.LmNN("Ozone ~ Wind", frame)
    expected = (
        pt.LmNN("Ozone ~ Wind", frame[:100].dropna(subset="Ozone")).fit().score(frame[100:].dropna(subset="Ozone"))
    )
    assert model.cross_validate([(range(100), range(100, 153))]).scores.item() == pytest.approx(expected)


def test_a_rare_level_does_not_abort_the_run():
    frame = wavy(90, 0).assign(g=["rare"] + ["a", "b"] * 44 + ["a"])
    with pytest.warns(pt.DataWarning, match="Fold 0 leaves out 1 row"):
        result = pt.LmNN("y ~ g", frame).cross_validate(KFold(3))
    assert result.scores[0] == pytest.approx(pt.LmNN("y ~ g", frame[30:]).fit().score(frame[1:30]))
    assert np.isfinite(pt.LmNN("y ~ s(g, bs='re')", frame).cross_validate(KFold(3)).scores).all()


def test_a_rare_response_level_stays_a_level():
    frame = wavy(90, 0).assign(y=[3] + [0, 1, 2] * 29 + [0, 1])
    with pytest.warns(pt.DataWarning, match="Fold 0: 'y' has no rows at the level"):
        scores = pt.PolrNN("y ~ z", frame).cross_validate(KFold(3)).scores
    assert np.isfinite(scores).all() and scores[0] > scores[1:].max() + 0.3


def test_a_stratified_splitter_sees_the_levels_or_the_events():
    for name in ("wine_polr", "gbsg_weibull"):
        model = model_of(FITS[name])
        assert model.cross_validate(StratifiedKFold(3, shuffle=True)).scores.mean() == pytest.approx(
            model.fit().score(), rel=0.1
        )


def test_curves_give_the_best_epoch():
    model = pt.ColrNN("y ~ z + deep(x)", wavy(120, 0), order=4, networks={"deep": small})
    result = model.cross_validate(3, epochs=6, learning_rate=0.1)
    curves = result.history.pivot(index="epoch", columns="fold", values="validation_loss")
    assert curves.shape == (6, 3) and result.best_epoch == curves.mean(axis=1).idxmin()
    np.testing.assert_array_equal(result.scores, curves.loc[result.best_epoch])
    assert "untrained" in repr(model)
    pd.testing.assert_frame_equal(result.history, model.cross_validate(3, epochs=6, learning_rate=0.1).history)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 99}, "only 30 rows"),
        ({"folds": []}, "empty"),
        ({"folds": [([0, 1, 2], [2, 3])]}, "no row on both"),
        ({"folds": [([0, 1, 2], [30])]}, "0 to 29"),
        ({"validation_split": 0.1}, "no option"),
        ({"method": "svi", "epochs": 0}, "epochs"),
    ],
)
def test_bad_folds_are_refused(options, message):
    with pytest.raises(pt.FormulaError, match=message):
        pt.LmNN("y ~ z", wavy(30, 0)).cross_validate(**options)


@pytest.mark.parametrize("formula", ["y ~ lag(cr(x, df=3, constraints='center'), 1)", "scale(y) ~ atplag(1)"])
def test_transforms_inside_lags_do_not_see_the_validation_rows(formula):
    frame = wavy(90, 0)
    by_hand = pt.LmNN(formula, frame[:40]).fit().score(frame[39:])
    scores = pt.LmNN(formula, frame).cross_validate([(range(40), range(40, 90))]).scores
    assert scores.item() == pytest.approx(by_hand, abs=1e-9)


def test_a_fold_of_nothing_but_new_levels_has_no_score():
    frame = wavy(9, 0).assign(g=["rare"] + ["a", "b"] * 4)
    with pytest.warns(pt.DataWarning, match="leaves out"):
        assert pt.LmNN("y ~ g", frame).cross_validate(KFold(9)).scores.isna().tolist() == [True] + [False] * 8
        with pytest.raises(pt.DataError, match="Every validation row"):
            pt.LmNN("y ~ g", frame).cross_validate([(range(1, 9), [0])])
