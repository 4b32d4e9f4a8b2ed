import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import brier_score_loss, roc_auc_score
from sksurv import metrics
from sksurv.util import Surv

import pyro_trafo as pt

from ..cases import dataset
from .simulated import trial

DATA, TEST = trial(), trial(400, 1)


@pytest.fixture(scope="module")
def cox():
    return pt.CoxphNN("Surv(time, event) ~ arm + x", DATA).fit()


def test_concordance_is_that_of_scikit_survival_also_with_ties(cox):
    tied = TEST.assign(time=np.ceil(4 * TEST["time"]) / 4, x=TEST["x"].round())
    for rows in (TEST, tied):
        expected = metrics.concordance_index_censored(rows["event"], rows["time"], cox.predict(rows, "shift"))[0]
        assert_allclose(cox.score(rows, "concordance"), expected)
    cut = TEST["event"] & (TEST["time"] <= 1)
    expected = metrics.concordance_index_censored(cut, TEST["time"], cox.predict(TEST, "shift"))[0]
    assert_allclose(cox.score(TEST, "concordance", q=1.0), expected)


@pytest.mark.parametrize(
    ("name", "formula", "estimate", "error"),
    # R: concordance(Surv(time, status) ~ karno, veteran), and concordance(Surv(entry, exit, cens) ~ sex, channing).
    [
        ("survival/veteran", "Surv(time, status) ~ karno", 0.7092799, 0.02255872),
        ("boot/channing", "Surv(entry, exit, cens) ~ sex", 0.5283984, 0.01814429),
    ],
)
def test_concordance_and_its_error_are_those_of_r(name, formula, estimate, error):
    data = dataset(name)
    found = (
        pt.SurvregNN(formula, data.query("entry < exit") if "entry" in data else data)
        .fit()
        .score(None, "concordance", 0.95)
    )
    width = np.diff(np.log([limit / (1 - limit) for limit in found[1:]])).item()
    assert_allclose([found.estimate, width / 2 / 1.959964 * estimate * (1 - estimate)], [estimate, error], rtol=1e-5)


def test_a_binary_response_has_the_area_under_the_curve_and_the_usual_brier_score():
    model = pt.PolrNN("yes ~ arm + x", DATA, weights="w").fit()
    risk = model.predict(TEST, "pdf", q=True)[True]
    assert_allclose(model.score(TEST, "concordance"), roc_auc_score(TEST["yes"], risk, sample_weight=TEST["w"]))
    assert_allclose(model.score(TEST, "brier"), brier_score_loss(TEST["yes"], risk, sample_weight=TEST["w"]))


def test_the_brier_score_is_that_of_scikit_survival(cox):
    times, observed = np.array([0.2, 0.5, 1.0, 2.0]), Surv.from_dataframe("event", "time", TEST)
    arguments = observed, observed, cox.predict(TEST, "survival", q=times), times
    assert_allclose([cox.score(TEST, "brier", q=q) for q in times], metrics.brier_score(*arguments)[1])
    assert_allclose(cox.score(TEST, "brier", q=times), metrics.integrated_brier_score(*arguments))
    grid = np.linspace(TEST["time"].min(), np.quantile(TEST["time"], 0.95, method="inverted_cdf"), 101)
    assert_allclose(cox.score(TEST, "brier"), cox.score(TEST, "brier", q=grid))


def test_the_weights_undo_censoring_even_where_all_times_are_tied(cox):
    life, end = (grid.ravel() for grid in np.meshgrid([1.0, 2.0, 3.0, 4.0], [1.0, 2.0, 3.0]))
    rows = {"x": np.zeros(12), "arm": np.zeros(12)}
    censored, whole = (
        rows | {"time": np.minimum(life, end), "event": life <= end},
        rows | {"time": life, "event": life > 0},
    )
    for q in (1.0, 1.5, 2.0, 3.0):
        assert_allclose(cox.score(censored, "brier", q=q), cox.score(whole, "brier", q=q))


def test_coverage_is_the_share_inside_the_interval():
    model = pt.ColrNN("y ~ arm + x", DATA).fit()
    limits = model.predict(TEST, "quantile", p=[0.1, 0.9])
    assert_allclose(model.score(TEST, "coverage", q=0.8), TEST["y"].between(limits[0.1], limits[0.9]).mean())


@pytest.mark.parametrize(
    ("kind", "response"), [("CotramNN", "count"), ("PolrNN", "grade"), ("CoxphNN", "Surv(time, event)")]
)
def test_a_true_model_has_the_nominal_coverage_for_every_response(kind, response):
    model = getattr(pt, kind)(f"{response} ~ arm + x", trial(3000)).fit()
    assert model.score(trial(3000, 1), "coverage", q=0.8) == pytest.approx(0.8, abs=0.025)


@pytest.mark.parametrize(("metric", "q"), [("concordance", None), ("brier", 1.0), ("coverage", 0.5)])
def test_cross_validation_takes_any_metric(cox, metric, q):
    train, test = np.arange(200), np.arange(200, 300)
    model = pt.CoxphNN(cox.formula, DATA, order=4)
    found = model.cross_validate([(train, test)], metric=metric, q=q).scores
    expected = pt.CoxphNN(cox.formula, DATA[:200], order=4).fit().score(DATA[200:], metric, q=q)
    assert found.name == metric and found.item() == pytest.approx(expected)


def test_scores_that_are_not_defined_are_refused(cox):
    with pytest.raises(pt.OptionError, match="No row is followed beyond"):
        cox.score(TEST.assign(event=TEST["time"] < 1), "brier", q=1e3)
    with pytest.raises(pt.OptionError, match="takes no q"):
        cox.score(TEST, q=1.0)
    with pytest.raises(pt.DataError, match="no concordance"):
        cox.score(TEST.assign(event=False), "concordance")
    with pytest.raises(pt.DataError, match="without late entry"):
        pt.CoxphNN("Surv(entry, time, event) ~ x", DATA).fit().score(metric="brier")


def test_concordance_ranks_rows_beyond_the_end_of_their_distributions():
    levels = pt.PolrNN("grade ~ arm + x", DATA).fit()
    assert_allclose(levels.score(TEST, "concordance", q="top"), levels.score(TEST, "concordance"))
    capped = pt.LmNN("y ~ arm + x", DATA.assign(y=DATA["y"].clip(upper=2)), bounds=(None, 2)).fit()
    assert_allclose(capped.score(None, "concordance", q=2), capped.score(None, "concordance"))
    steps, later = pt.CoxphNN("y ~ arm + x", DATA[:40], basis="step").fit(), TEST.assign(y=3 * TEST["y"])
    expected = metrics.concordance_index_censored(later["y"] > 0, later["y"], steps.predict(later, "shift"))[0]
    assert_allclose(steps.score(later, "concordance"), expected)


@pytest.mark.parametrize(("metric", "tolerance"), [("nll", 0.1), ("brier", 0.1), ("concordance", 1e-6)])
def test_the_limits_of_a_score_count_weights_as_repeated_rows_unless_errors_are_robust(metric, tolerance):
    def width(rows, **options):
        found = pt.PolrNN("grade ~ arm + x", DATA, weights="w", seed=0, **options).fit().score(rows, metric, 0.95)
        return found.upper - found.lower

    heavy = TEST.assign(w=4 * TEST["w"])
    repeated = heavy.loc[heavy.index.repeat(heavy["w"])].drop(columns="w")
    assert_allclose(width(heavy), width(repeated), rtol=tolerance)
    assert_allclose(width(heavy, robust=True), width(TEST.assign(w=TEST["w"] / 7)), rtol=1e-5)
