"""What users of deeptrafo write: other bases for counts, a model at its start, floats for whole numbers."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special, stats

import pyro_trafo as pt

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=200)}).assign(
    y=lambda d: d.x + RNG.normal(size=200),
    count=lambda d: RNG.poisson(np.exp(1 + d.x / 2)),
    grade=lambda d: np.digitize(d.y, [-1, 1]),
    event=RNG.integers(2, size=200),
)


class Root(pt.Basis):
    size = 2

    def evaluate(self, y):
        return torch.stack([torch.ones_like(y), y.asinh()], -1)

    def constrain(self, raw):
        return torch.stack([raw[..., 0], raw[..., 1].exp()], -1)


@pytest.mark.parametrize(("basis", "curve"), [("linear", lambda y: y), ("log_linear", np.log1p), (Root(), np.arcsinh)])
def test_a_continuous_basis_serves_counts(basis, curve, tmp_path):
    def cdf(values, y):
        return special.expit(values[0] + values[1] * curve(np.maximum(y, 0)) + values[2] * DATA.x.to_numpy()) * (y >= 0)

    def loss(values):
        y = DATA["count"].to_numpy()
        return -np.log(cdf(values, y) - cdf(values, y - 1)).sum()

    best = optimize.minimize(loss, [-1.0, 1.0, 0.0], method="Nelder-Mead", tol=1e-8)
    model = pt.CotramNN("count ~ x", DATA, basis=basis).fit()
    assert model.log_likelihood() == pytest.approx(-best.fun, abs=1e-5)
    probabilities = cdf(best.x, np.arange(20_000)[:, None])
    np.testing.assert_allclose(model.predict(DATA[:5], "mean"), (1 - probabilities).sum(0)[:5], rtol=1e-4)
    np.testing.assert_array_equal(model.predict(), (probabilities < 0.5).sum(0))
    model.save(tmp_path / "model")
    loaded = pt.load(tmp_path / "model", basis=Root())
    pd.testing.assert_frame_equal(loaded.predict(DATA, "pdf", q=[0, 3]), model.predict(DATA, "pdf", q=[0, 3]))
    assert "at counts" in str(model.summary())
    assert len(model.cross_validate(2).scores.dropna()) == 2


def test_a_linear_basis_alone_leaves_whole_numbers_continuous():
    assert isinstance(pt.TransformationModel("count ~ x", DATA, basis="linear").basis, pt.LinearBasis)


def test_a_model_is_evaluated_at_its_start():
    model = pt.LmNN("y ~ x", DATA, start={"baseline": [1.0, 2.0], "x": -3.0})
    expected = stats.norm((3 * DATA.x - 1) / 2, 0.5)
    np.testing.assert_allclose(model.predict(), expected.median())
    np.testing.assert_allclose(model.predict(DATA, "cdf"), expected.cdf(DATA.y))
    np.testing.assert_allclose(model.residuals("pit"), expected.cdf(DATA.y))
    assert model.log_likelihood() == pytest.approx(expected.logpdf(DATA.y).sum())
    assert model.score(DATA) == pytest.approx(-expected.logpdf(DATA.y).mean())
    assert model.simulate(n=2, seed=0).shape == (200, 2)
    assert "untrained" in str(model)
    for call in (model.summary, model.vcov, model.anova, model.plot, lambda: model.predict(level=0.9)):
        with pytest.raises(pt.NotFittedError):
            call()
    assert model.fit().log_likelihood() == pytest.approx(pt.LmNN("y ~ x", DATA).fit().log_likelihood())


def test_a_partial_start_is_evaluated_at_the_coefficients_that_it_shows():
    model = pt.LmNN("y ~ x", DATA, start={"x": -3.0})
    intercept, slope = model.coef("interacting").to_numpy().ravel()
    np.testing.assert_allclose(model.predict(), (3 * DATA.x - intercept) / slope)


def test_whole_numbers_may_be_written_as_floats():
    def results(whole):
        formula = f"y ~ s(x, k={whole(5)}) + lag(x, {whole(1)}) + atplag({whole(2)})"
        model = pt.ColrNN(formula, DATA, order=whole(4), seed=whole(1)).fit(epochs=whole(50))
        network = pt.LmNN(f"y ~ nn(x, hidden={whole(3)})", DATA)
        members = network.ensemble(whole(2), n_jobs=whole(1), epochs=whole(1), batch_size=whole(10_000))
        return [
            model.coef("autoregressive").to_dict(),
            model.predict(DATA[["x"]].assign(y=DATA.y), "cdf", q=0.0).dropna().to_numpy().tolist(),
            model.simulate(n=whole(2), seed=whole(0)).dropna().to_numpy().tolist(),
            model.posterior("laplace", draws=whole(10)).coef().to_numpy().tolist(),
            members.predict(DATA[["x"]], "cdf", n_grid=whole(3)).to_numpy().tolist(),
        ]

    assert results(float) == results(int)


@pytest.mark.parametrize("epochs", [2.5, np.inf, np.nan, True, 1e300])
def test_other_floats_are_refused(epochs):
    with pytest.raises(pt.OptionError, match="whole number"):
        pt.LmNN("y ~ x", DATA).fit(epochs=epochs)


def test_deeptrafos_names_of_response_types():
    for kind in (pt.TransformationModel, pt.PolrNN):
        assert isinstance(kind("grade ~ x", DATA, response_type="ordered").basis, pt.OrdinalBasis)
    formula = "Surv(exp(y), event) ~ x"
    named, plain = (pt.CoxphNN(formula, DATA, response_type=name).fit() for name in ("survival", None))
    assert named.log_likelihood() == plain.log_likelihood()


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_baselines_penalty_acts_on_differences_of_any_order(order):
    model = pt.ColrNN("y ~ x", DATA, order=5, baseline_penalty={order: 0.05}).fit()
    theta, shift = model.coef("interacting").to_numpy().ravel(), model.coef()["x"]

    def objective(stretch):
        at = pt.ColrNN("y ~ x", DATA, order=5, start={"baseline": stretch * theta, "x": shift})
        return at.score(DATA) + 0.05 * (np.diff(stretch * theta, order) ** 2).sum()

    assert optimize.minimize_scalar(objective, bounds=(0.8, 1.2)).x == pytest.approx(1, abs=1e-4)
