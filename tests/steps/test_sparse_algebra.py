"""Many levels and many strata give what the dense algebra gives."""

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt
from tests.steps.helpers import lifetimes

#: Any penalty on thresholds takes the dense algebra.
DENSE = {"baseline_penalty": 1e-14}


def graded(count=260, levels=60):
    frame = lifetimes(count, strata=8)
    grade = pd.qcut(frame.y, levels, labels=False)
    return frame.assign(
        grade=grade, above=(grade + np.arange(count) % 3).clip(upper=levels - 1), id=np.arange(count) // 2
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("grade ~ x + I(2 * x) + z", {"weights": "w"}),
        ("Surv(grade, event | (grade > 56)) ~ s(x) + s(g, bs='re')", {}),
        ("Interval(grade, above) ~ lasso(x, z, la=0.03)", {}),
        ("grade ~ s(x, df=4) + fac(g) | z", {"scale_shift": True}),
        ("grade ~ x | s(z, df=3)", {}),
        ("grade ~ atplag(1) + x", {}),
        ("grade ~ atplag(1:3) + x", {}),
        ("grade ~ x + s(id, bs='re', df=20)", {}),
        ("grade ~ x + z", {"cluster": "id"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*collinear")
def test_many_levels(formula, options):
    frame = graded()
    sparse, dense = (pt.PolrNN(formula, frame, **options, **more).fit() for more in ({}, DENSE))
    assert sparse.converged
    assert sparse.log_likelihood() == pytest.approx(dense.log_likelihood(), abs=2e-3)
    assert sparse.edf == pytest.approx(dense.edf, abs=5e-3)
    if formula.startswith("Interval"):
        # Levels without probability count as known in the sparse covariance, which the thresholds' errors show.
        np.testing.assert_allclose(sparse.coef("all"), dense.coef("all"), atol=1e-5)
        np.testing.assert_allclose(sparse.confint(), dense.confint(), atol=2e-3)
        return
    np.testing.assert_allclose(sparse.confint(which="all"), dense.confint(which="all"), rtol=2e-3, atol=2e-3)
    for kind, at in (("cdf", {"q": [3, 30]}), ("mean", {})):
        np.testing.assert_allclose(*(m.predict(frame[:4], kind, level=0.9, **at) for m in (sparse, dense)), rtol=2e-3)


def test_quantiles_and_means_of_many_levels_follow_from_the_cdf():
    frame = graded().eval("grade = grade ** 2")
    model, levels = pt.PolrNN("grade ~ x", frame).fit(), np.arange(60) ** 2
    cdf = model.predict(frame, "cdf", q=levels).to_numpy()
    np.testing.assert_allclose(model.predict(frame, "mean"), np.diff(cdf, prepend=0) @ levels, rtol=1e-6)
    # A level's own cdf has that level as its quantile.
    assert model.predict(frame[:1], "quantile", p=cdf[0, :-1]).iloc[0].tolist() == levels[:-1].tolist()


def test_many_levels_keep_their_posterior():
    frame = graded(500, 55)
    model = pt.PolrNN("grade ~ atplag(1) + x", frame).fit()
    draws = model.posterior("laplace", draws=200).predict(frame[:9], "cdf", q=[20])["mean"]
    np.testing.assert_allclose(draws, model.predict(frame[:9], "cdf", q=[20]), atol=0.03)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y | g ~ x", {}),
        ("Surv(time, event) | g ~ lasso(x, z, la=0.02)", {}),
        ("y | g + z ~ x", {}),
        ("y | g ~ s(x)", {"baseline_penalty": 1e-4, "robust": True}),
    ],
)
def test_many_strata(formula, options, tmp_path, monkeypatch):
    frame = lifetimes(800, strata=38)
    sparse = pt.CoxphNN(formula, frame, order=6, **options).fit()
    with monkeypatch.context() as patch:
        patch.setattr("pyro_trafo.inference.hessian.sparse_rows.MANY_BASELINES", 1000)
        dense = pt.CoxphNN(formula, frame, order=6, **options).fit()
    assert sparse.edf == pytest.approx(dense.edf, abs=0.01)
    assert sparse.converged
    assert sparse.log_likelihood() == pytest.approx(dense.log_likelihood(), abs=2e-3)
    np.testing.assert_allclose(sparse.confint(), dense.confint(), atol=2e-3)
    sparse.save(tmp_path / "model")
    bands = (m.predict(frame[:3], "cdf", q=[0.8], level=0.9) for m in (pt.load(tmp_path / "model"), dense))
    np.testing.assert_allclose(*bands, atol=2e-3)


@pytest.mark.parametrize(("response", "options"), [("y", {}), ("log(y)", {"basis": "bernstein"})])
def test_three_hundred_strata_converge(response, options):
    model = pt.ColrNN(f"{response} | g ~ x", lifetimes(3000, strata=300), **options).fit()
    assert model.converged and len(model.history) < 30
