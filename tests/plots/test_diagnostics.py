"""The forest, the PIT histogram and the loss curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pyro_trafo as pt
from pyro_trafo.plots.calibration import histogram

LIMITS = ["coef", "lower", "upper"]


def test_the_forest_is_confint_without_the_smooths(model):
    frame, names = model.plot("coef", level=0.9, return_data=True), ["g[T.b]", "g[T.c]", "w"]
    assert frame.name.tolist() == names
    assert_allclose(frame[LIMITS], pd.concat([model.coef(), model.confint(0.9)], axis=1).loc[names])
    ax = model.plot("coef", level=0.9)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == names
    assert_allclose(ax.lines[1].get_xydata(), np.c_[frame.coef, ax.get_yticks()])
    assert_allclose([segment[:, 0] for segment in ax.collections[0].get_segments()], frame[["lower", "upper"]])


def test_the_forest_of_other_parts(data):
    model = pt.LmNN("y | g + s(x, k=4) ~ 1 | z", data).fit()
    assert_allclose(model.plot("coef", return_data=True)[["lower", "upper"]], model.confint(which="scaling"))
    frame = model.plot("coef", which="interacting", return_data=True)
    assert frame.term.tolist() == ["baseline"] * 2 + ["g"] * 4
    assert_allclose(frame.coef, model.coef("interacting")[frame.name])


def test_the_forest_of_a_posterior_and_of_an_ensemble(posterior, ensemble):
    frame = posterior.plot("coef", level=0.5, return_data=True)
    assert_allclose(frame[LIMITS], posterior.summary(level=0.5).loc[frame.name, ["mean", "lower", "upper"]])
    pooled = ensemble.plot("coef", return_data=True).query("member == 'ensemble'")
    each = ensemble.coef(pooled=False).to_numpy()
    second_moments = each**2 + np.column_stack([np.diag(member.vcov()) for member in ensemble.members])
    variance = second_moments @ [0.25, 0.75] - ensemble.coef() ** 2
    assert_allclose(pooled.coef, ensemble.coef())
    assert_allclose(pooled.upper, ensemble.coef() + norm.ppf(0.975) * np.sqrt(variance))
    assert_allclose(ensemble.plot("coef").lines[-1].get_xdata(), each.T.ravel())


def test_a_thousand_levels_and_a_nan():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(3000) % 1000, "x": rng.normal(size=3000), "k": 1.0, "y": rng.normal(size=3000)})
    with pytest.warns(pt.DataWarning, match="constant"):
        model = pt.LmNN("y ~ x + k + fac(g)", data).fit()
    ax = model.plot()
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["x", "k", "fac(g)\n(999, sorted)"]
    assert [(text.get_text(), text.get_position()[1]) for text in ax.texts] == [("not estimated", 1)]
    values, heights = ax.lines[2].get_data()
    assert_allclose(values[np.argsort(-heights)], np.sort(model.coef()[2:]))
    assert ax.figure.get_figheight() < 6


@pytest.mark.parametrize("formula", ["y ~ x", "grade ~ x"])
@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_the_pit_histogram_is_that_of_the_residuals(data, formula):
    model = pt.TransformationModel(formula, data, weights=data.z).fit()
    expected = np.histogram(model.residuals("pit"), 5, (0, 1), weights=data.z, density=True)[0]
    assert_allclose(model.plot("pit", bins=5, return_data=True).density, expected)
    assert_allclose([bar.get_height() for bar in model.plot("pit", bins=5).containers[0]], expected)


def test_the_pit_of_a_posterior_and_of_an_ensemble(posterior, ensemble, data):
    for owner, options in ((posterior, {"level": None}), (ensemble, {})):
        expected = np.histogram(owner.predict(data[:90], "cdf", **options), 10, (0, 1), density=True)[0]
        assert_allclose(owner.plot("pit", data[:90], return_data=True).density, expected)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_uniform_values_stay_in_the_band_in_all_bins_at_once(is_weighted):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0, 5, 2000) if is_weighted else np.ones(2000)
    band = histogram(rng.random(2000), weights, 10, 0.8)
    densities = np.array(
        [np.histogram(rng.random(2000), 10, (0, 1), weights=weights, density=True)[0] for _ in range(2000)]
    )
    assert 0.8 < ((densities >= band.lower[0]) & (densities <= band.upper[0])).all(1).mean() < 0.88


def test_training_curves(model, ensemble):
    pd.testing.assert_frame_equal(model.plot("history", return_data=True), model.history)
    assert_allclose(model.plot("history").lines[0].get_xydata(), model.history[["epoch", "loss"]])
    ax = ensemble.plot("history")
    assert_allclose([line.get_ydata() for line in ax.lines], [member.history.loss for member in ensemble.members])
    assert (model.plot("history").get_xlabel(), ax.get_xlabel()) == ("Newton step", "epoch")


def test_cross_validation_marks_the_lowest_mean(data):
    result = pt.LmNN("y ~ x + g", data).cross_validate(2, method="svi", epochs=5, progress=False)
    pd.testing.assert_frame_equal(result.plot(return_data=True), result.history)
    *folds, mean, best = result.plot().lines
    assert len(folds) == 4
    assert_allclose(mean.get_ydata(), result.history.groupby("epoch").validation_loss.mean())
    assert best.get_xdata()[0] == result.best_epoch == mean.get_xdata()[np.argmin(mean.get_ydata())]
