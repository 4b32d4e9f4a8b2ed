import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.collections import LineCollection, PolyCollection
from numpy.testing import assert_allclose
from scipy.stats import norm

import pyro_trafo as pt
from pyro_trafo.models.interface import fit_of

pytestmark = pytest.mark.filterwarnings("ignore::pyro_trafo.errors.ConvergenceWarning")


def rows(**columns):
    return pd.DataFrame({"x": 0.0, "z": 5.0, "w": 0.0, "g": "a", "id": 0} | columns)


def term_values(model, label, **columns):
    return model.predict(rows(**columns), "terms")[label].to_numpy()


def centred(values):
    return values - values.mean(axis=0)


class Cubic(pt.Term):
    def design(self, x):
        return np.column_stack([x, x**2, x**3])


def test_the_band_is_that_of_the_covariance(data):
    model = pt.LmNN("y ~ g + cubic(x)", data, terms={"cubic": Cubic}).fit()
    frame = model.plot("smooth", level=0.9, n_grid=7, return_data=True)
    design, covariance = Cubic().design(np.linspace(data.x.min(), data.x.max(), 7)), model.vcov().to_numpy()[2:, 2:]
    reach = norm.ppf(0.95) * np.sqrt(np.diag(design @ covariance @ design.T))
    effect = design @ model.coef().to_numpy()[2:]
    assert_allclose(frame[["effect", "lower", "upper"]], np.c_[effect, effect - reach, effect + reach])


def test_a_smooth_is_drawn_with_its_band_and_rug(model, data):
    frame, ax = model.plot("smooth", term="x", return_data=True), model.plot("smooth", term="s(x,k=6)")
    assert_allclose(frame.effect, term_values(model, "s(x, k=6)", x=frame.x), atol=1e-12)
    assert_allclose(ax.lines[-1].get_xydata(), frame[["x", "effect"]])
    (band,) = (area for area in ax.collections if isinstance(area, PolyCollection))
    assert set(band.get_paths()[0].vertices[:, 1]) == {*frame.lower, *frame.upper}
    (rug,) = (area for area in ax.collections if isinstance(area, LineCollection))
    assert_allclose([segment[0, 0] for segment in rug.get_segments()], data.x)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "effect on h", "s(x, k=6)")
    assert len(model.plot("smooth", term="x", rug=False).collections) == 1


def test_the_rug_holds_only_the_rows_of_the_fit(data):
    frame = data.assign(y=data.y.mask(data.index < 5), weight=(data.index >= 10) | (data.index < 5))
    with pytest.warns(pt.DataWarning, match="missing"):
        model = pt.LmNN("y ~ s(log(z), k=4)", frame, weights=frame.weight.astype(float)).fit()
    segments = model.plot(term="z").collections[-1].get_segments()
    assert_allclose([segment[0, 0] for segment in segments], np.log(data.z[10:]))


def test_a_scaling_smooth_is_twice_the_log_scale(model):
    frame = model.plot("smooth", term="scaling:s(z, k=4)", return_data=True)
    gamma = 2 * model.distribution(rows(z=frame.x)).scale.log().numpy()
    assert_allclose(centred(frame.effect), centred(gamma), atol=1e-10)


def test_random_effects_and_slopes_are_the_coefficients(data):
    model = pt.LmNN("y ~ s(id, bs='re') + s(g, x, bs='re')", data).fit()
    frame = model.plot(level=0.8, return_data=True)
    assert frame.group.tolist() == [*range(8), "a", "b", "c"]
    assert_allclose(frame[["effect", "lower", "upper"]], pd.concat([model.coef(), model.confint(0.8)], axis=1))
    assert [tick.get_text() for tick in model.plot()[1].get_yticklabels()] == ["a", "b", "c"]


def test_smooths_by_a_factor_and_by_a_number(data):
    model = pt.LmNN("y ~ g + s(x, by=g, k=5) + s(z, by=w, k=4)", data).fit()
    first, second = (own for _, own in model.plot(return_data=True).groupby("term"))
    assert_allclose(first.effect, term_values(model, "s(x, by=g, k=5)", x=first.x, g=first.group), atol=1e-12)
    assert_allclose(second.effect, term_values(model, "s(z, by=w, k=4)", z=second.x, w=1.0), atol=1e-12)
    lines = {line.get_label(): line for line in model.plot()[0].lines}
    for level, own in first.groupby("group"):
        assert_allclose(lines[level].get_ydata(), own.effect)


def test_a_surface_has_its_variables_on_the_right_axes(data):
    model = pt.LmNN("y ~ te(x, z, w, k=3)", data).fit()
    frame, ax = model.plot(n_grid=9, return_data=True), model.plot(n_grid=9)
    expected = term_values(model, "te(x, z, w, k=3)", x=frame.x, z=frame.x2, w=(data.w.min() + data.w.max()) / 2)
    assert_allclose(frame.effect, expected, atol=1e-12)
    assert (len(frame), ax.get_xlabel(), ax.get_ylabel()) == (81, "x", "z")
    contours = ax.collections[0]
    for point in frame.iloc[[12, 24, 48, 66]].itertuples():
        assert contours.get_paths()[np.searchsorted(contours.levels, point.effect) - 1].contains_point(
            (point.x, point.x2)
        )


@pytest.mark.parametrize(
    ("formula", "q"),
    [("y | s(x, k=4) ~ g", [-1.0, 2.0]), ("grade | s(x, k=4) ~ g", ["low", "good"]), ("count | s(x, k=4) ~ g", [0, 4])],
)
def test_an_interacting_smooth_is_the_change_in_h(data, formula, q):
    options = {} if formula.startswith("grade") else {"order": 3}
    model = pt.TransformationModel(formula, data, **options).fit()
    frame = model.plot(q=q, n_grid=5, return_data=True)
    h = model.predict(rows(x=frame.x[:5]), "trafo", q=q).to_numpy()
    assert frame.q.tolist() == [q[0]] * 5 + [q[1]] * 5
    assert_allclose(frame.effect, centred(h).T.ravel(), atol=1e-10)
    assert len(model.plot().get_legend().get_texts()) == 4


def test_the_band_of_an_interacting_smooth_is_the_delta_method(data):
    model = pt.BoxCoxNN("y | s(x, k=4) ~ g", data, order=3).fit()
    frame, estimate = model.plot(q=0.5, n_grid=5, return_data=True), fit_of(model).estimate
    vector, slopes = estimate.vector.clone(), []
    for step in torch.eye(len(vector), dtype=torch.float64) * 1e-4:
        estimate.vector.copy_(vector + step)
        slopes.append((centred(model.predict(rows(x=frame.x), "trafo", q=0.5)[0.5]) - frame.effect) / 1e-4)
    slopes, covariance = np.array(slopes), estimate.covariance.block(torch.arange(len(vector))).numpy()
    errors = np.sqrt(np.diag(slopes.T @ covariance @ slopes))
    assert_allclose(frame.upper - frame.effect, norm.ppf(0.975) * errors, rtol=1e-5)


def test_a_posterior_has_the_limits_of_its_draws(posterior):
    frame = posterior.plot("smooth", term="id", level=0.8, return_data=True)
    assert_allclose(
        frame[["effect", "lower", "upper"]], posterior.summary(level=0.8).tail(8)[["mean", "lower", "upper"]]
    )
    frame = posterior.plot("smooth", term="x", return_data=True)
    assert_allclose(frame.effect, posterior.predict(rows(x=frame.x), "terms", level=None)["s(x, k=6)"], atol=1e-10)


def test_the_networks_of_an_ensemble_surround_their_weighted_mean(ensemble):
    frame, label = ensemble.plot(return_data=True), "nn(x, hidden=8)"
    each = frame.pivot(index="x", columns="member", values="effect")
    for name, owner in zip(["member 0", "member 1", "ensemble"], [*ensemble.members, ensemble], strict=True):
        assert_allclose(each[name], centred(term_values(owner, label, x=each.index)), atol=1e-6)
    assert (each["member 0"] - each["member 1"]).abs().max() > 1e-3
    assert frame.lower.isna().all()
    drawn = np.column_stack([line.get_ydata() for line in ensemble.plot().lines[1:]])
    assert_allclose(drawn, each[["ensemble", "member 0", "member 1"]])


def test_a_scaling_network_beside_a_shifting_one(data):
    networks = {"deep": lambda: torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))}
    model = pt.LmNN("y ~ nn(x, w, hidden=4) | deep(z)", data, networks=networks).fit(epochs=3, validation_split=0)
    frame = model.plot(return_data=True)
    assert set(frame.term) == {"scaling:deep(z)"}
    assert_allclose(frame.effect, centred(2 * model.distribution(rows(z=frame.x)).scale.log().numpy()), atol=1e-6)
