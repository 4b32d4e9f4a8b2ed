"""Columns with names that the package uses itself, and terms that R would read differently."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pyro.distributions import Normal

import pyro_trafo as pt
from tests.cases import dataset

X, Z, NOISE = np.random.default_rng(0).normal(size=(3, 80))
DATA = pd.DataFrame({"x": X, "z": Z, "y": X + NOISE})
NAMES = ["baseline", "default", "shift", "smoothing", "scaling:x", "z:x", "theta[1]", "Intercept", "np", "s", "weights"]
NAMES += ["q", "value", "draw", "term", "", ".", "_q61_", "_qdot_", "a`b", "$\\frac$", "{x}", "class"]


def renamed(name, formula="y ~ . | z", **options):
    return pt.LmNN(formula, DATA.rename(columns={"x": name}), **options)


@pytest.fixture(scope="module")
def plain():
    return renamed("x").fit()


@pytest.mark.parametrize("name", NAMES)
def test_any_name_gives_the_same_fit(name, plain, tmp_path):
    model = renamed(name).fit()
    assert list(model.coef().index) == [name, "z"]
    assert_allclose(model.confint(), plain.confint())
    assert_allclose(
        model.plot("coef", return_data=True).select_dtypes(float),
        plain.plot("coef", return_data=True).select_dtypes(float),
    )
    model.save(tmp_path / "model")
    assert_allclose(pt.load(tmp_path / "model").predict({name: 1, "z": 0}), plain.predict({"x": 1, "z": 0}))
    assert renamed(name, fixed={name: -0.5}).fit().coef()[name] == pytest.approx(-0.5)


@pytest.mark.parametrize("model", [pt.ColrNN, pt.PolrNN])
def test_one_number_for_baseline_means_the_column(model):
    data = DATA.assign(y=DATA.y if model is pt.ColrNN else DATA.y > 0, baseline=X)
    for option in ("start", "fixed"):
        own, other = (model(f"y ~ {name} + z", data, **{option: {name: -1}}).fit() for name in ("baseline", "x"))
        assert_allclose(own.coef("interacting"), other.coef("interacting"))
        assert_allclose(own.coef(), other.coef())


def test_the_baseline_and_a_column_of_that_name_are_set_apart():
    model = renamed("baseline", "y ~ baseline", fixed={"baseline": [0.0, 2.0], "shifting:baseline": -1}).fit()
    assert_allclose([*model.coef("interacting"), *model.coef()], [0, 2, -1], atol=1e-12)


@pytest.mark.filterwarnings("ignore:No convergence")
def test_the_baseline_and_a_column_of_that_name_have_their_own_learning_rates():
    def trained(name):
        return renamed("baseline", "y ~ baseline").fit("svi", epochs=3, learning_rate={name: 0}, progress=False)

    assert trained("shifting:baseline").coef()["baseline"] == 0
    assert trained("baseline").coef()["baseline"] < 0


def test_a_scalar_prior_for_baseline_means_the_column():
    prior = {"baseline": Normal(torch.tensor(0.5), 1e-3)}
    draws = renamed("baseline", "y ~ baseline").fit().posterior(prior=prior, draws=20).coef()
    assert draws["baseline"].mean() == pytest.approx(0.5, abs=0.01)


def test_numbered_strata():
    data = dataset("survival/veteran")
    data = data.assign(cell=data.celltype.map({"squamous": 1, "smallcell": 2, "adeno": 3, "large": 4}))
    with pytest.warns(pt.DataWarning, match=r"write C\(cell\)"):
        pt.CoxphNN("Surv(time, status) | cell ~ trt + karno", data, order=6)
    for silent in ("I(cell)", "trt", "karno", "age"):
        pt.CoxphNN(f"Surv(time, status) | {silent} ~ 1", data, order=6)
    model = pt.CoxphNN("Surv(time, status) | C(cell) ~ trt + karno", data, order=6).fit()
    # The medians of R's stratified coxph, which jump from one observed time to the next.
    assert_allclose(model.predict({"cell": [1, 2, 3, 4], "trt": 1, "karno": 60}), [144, 56, 73, 143], rtol=0.25)


def test_an_exposure_as_an_offset():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 20, 500)
    data = {"ex": exposure, "lex": np.log(exposure), "y": rng.poisson(exposure)}
    for offset in ("log(ex)", "lex"):
        with pytest.warns(pt.DataWarning, match="no exposure.*Write l.*ex.* as a term"):
            pt.CotramNN(f"y ~ offset({offset})", data)
    pt.CotramNN("y ~ offset(-3 * lex)", data)
    # A shift on the latent scale only approximates the Poisson means.
    assert_allclose(pt.CotramNN("y ~ log(ex)", data).fit().predict({"ex": [2, 10, 18]}, "mean"), [2, 10, 18], atol=1)


@pytest.mark.parametrize("marked", ["**high**", "<b>high</b>", "\x1b[31mhigh\x1b[0m", "high\u200b"])
def test_a_level_with_markup_left_in_it(marked):
    with pytest.warns(pt.DataWarning, match="markup"):
        pt.LmNN("y ~ g", DATA.assign(g=[marked, *np.resize(["high", "low"], 79)]))


def test_stars_and_brackets_that_are_levels():
    pt.LmNN("y ~ g", DATA.assign(g=np.resize(["*", "**", "***", "A", "A*", "<5>", "<none>", "a_", "_a"], 80)))
