"""These run on ArviZ 0.23 and on 1.x, whichever the interpreter has."""

import functools
import subprocess
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats

import pyro_trafo as pt
from tests.cases import FITS, frame_of, model_of
from tests.uncertainty.networks import small, wavy

IS_NEW = int(az.__version__.split(".")[0]) >= 1


@functools.cache
def exported(kind):
    if kind == "posterior":
        return pt.ColrNN("y ~ z + x", wavy(100, 0), order=4).fit().posterior(draws=400).to_arviz()
    if kind == "ordinal":
        return model_of(FITS["wine_polr"]).fit().posterior("laplace", draws=400).to_arviz()
    model = pt.ColrNN("y ~ z + x + deep(x)", wavy(100, 0), order=4, networks={"deep": small})
    return model.ensemble(3, epochs=3).to_arviz(draws=200)


@pytest.mark.parametrize("kind", ["posterior", "ordinal", "ensemble"])
def test_arviz_reads_the_export(kind):
    data = exported(kind)
    shift = data.posterior["shift"]
    assert shift.dims == ("chain", "draw", "coef") and shift.shape == (3 if kind == "ensemble" else 2, 200, 2)
    name = shift["coef"].to_numpy()[0]
    assert name == ("temp[T.warm]" if kind == "ordinal" else "z")
    summary = az.summary(data, var_names=["shift"], round_to=6)
    assert float(summary.loc[f"shift[{name}]", "mean"]) == pytest.approx(float(shift.sel(coef=name).mean()), abs=1e-4)
    assert az.rhat(data)["shift"].max() < 1.05
    loo, in_sample = az.loo(data), float(data.log_likelihood["y"].mean(("chain", "draw")).sum())
    assert in_sample - 10 < (loo.elpd if IS_NEW else loo.elpd_loo) < in_sample
    az.plot_forest(data, var_names=["shift"])
    az.plot_ppc_dist(data, kind="ecdf") if IS_NEW else az.plot_ppc(data, num_pp_samples=10)
    assert len(plt.get_fignums()) >= 2
    plt.close("all")


def test_log_likelihood_is_right_for_censored_and_truncated_rows():
    case = FITS["channing_late_entry"]
    frame, data = frame_of(case), model_of(case).fit().posterior("laplace", draws=20).to_arviz()
    (theta0, theta1), (beta,) = (data.posterior[name].to_numpy()[1, 3] for name in ("baseline", "shift"))
    law = stats.weibull_min(theta1, scale=np.exp(-(theta0 + beta * (frame["sex"] == "Male")) / theta1))
    expected = np.where(frame["cens"] == 1, law.logpdf(frame["exit"]), law.logsf(frame["exit"])) - law.logsf(
        frame["entry"]
    )
    np.testing.assert_allclose(data.log_likelihood["y"][1, 3], expected, atol=1e-8)
    np.testing.assert_array_equal(data.observed_data["y"], frame["exit"])
    np.testing.assert_array_equal(np.isinf(data.constant_data["upper"]), frame["cens"] == 0)
    assert (data.posterior_predictive["y"].to_numpy() > frame["entry"].to_numpy()).all()


def test_rows_keep_their_positions_and_replicates_follow_the_predictive_distribution():
    model = model_of(FITS["airquality_missing"]).fit()
    posterior = model.posterior("laplace", draws=200)
    data = posterior.to_arviz()
    used = model.log_likelihood(pointwise=True).dropna().index
    np.testing.assert_array_equal(data.observed_data["row"], used)
    expected = posterior.predict(type="cdf", q=[30], level=None).loc[used, 30]
    shares = (data.posterior_predictive["y"] <= 30).mean(("chain", "draw")).to_numpy()
    assert abs(shares.mean() - expected.mean()) < 0.01 and np.abs(shares - expected).max() < 0.12


def test_compare_prefers_the_true_model():
    rng = np.random.default_rng(0)
    frame = wavy(200, 1).assign(t=lambda d: np.exp(d["y"]), seen=rng.random(200) < 0.8)
    exports = {
        name: pt.SurvregNN(f"Surv(t, seen) ~ {terms}", frame, latent="logistic")
        .fit()
        .posterior("laplace", draws=400)
        .to_arviz()
        for name, terms in (("no wave", "z"), ("true", "z + np.sin(2 * x)"), ("no line", "np.sin(2 * x)"))
    }
    assert az.compare(exports).index[0] == "true"


def test_r_hat_tells_members_that_disagree():
    frame = wavy(300, 0)
    model = pt.ColrNN("y ~ z", frame, order=4)
    assert az.rhat(model.ensemble(4).to_arviz(draws=300))["shift"].max() < 1.02
    # Each member's network sees a noisy copy of z, and is stopped where its random start left it.
    frame = frame.assign(copy=frame["z"] + 0.1 * frame["x"])
    model = pt.ColrNN("y ~ z + deep(I(5 * copy))", frame, order=4, networks={"deep": torch.nn.Linear(1, 1)})
    assert az.rhat(model.ensemble(4, epochs=0).to_arviz(draws=300))["shift"].max() > 1.5


def test_arviz_and_the_formula_layer_are_imported_only_when_needed():
    code = """
import sys, pyro_trafo as pt
assert not {"pandas", "formulaic", "arviz", "matplotlib"} & set(sys.modules)
pt.LmNN("y ~ 1", {"y": [0.1, 0.5, 0.2]}).fit().posterior("laplace").summary()
assert not {"arviz", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
