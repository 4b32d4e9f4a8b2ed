"""Every kind of term in every part of the formula, for every type of response."""

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt
from pyro_trafo.models.interface import fit_of
from tests.terms.simulated import Hinges, responses

DATA = responses(300)
TERMS = [
    "s(x, k=5)",
    "s(x, k=5, bs='cr', df=3)",
    "s(x, k=5, bs='cc')",
    "s(x, k=5, bs='ps')",
    "s(x, k=5, bs='ts')",
    "s(x, k=5, bs='cs')",
    "s(x, z, k=9)",
    "s(x, k=4, by=g)",
    "s(x, k=4, by=w)",
    "s(h, bs='re')",
    "s(g, w, bs='re')",
    "te(x, z, k=3)",
    "ti(x, z, k=3)",
    "t2(x, z, k=3)",
    "lasso(z, w, g, la=0.005)",
    "grlasso(z, w, g, la=0.005)",
    "ridge(z, w)",
    "fac(g)",
    "rwt(s(x, k=4), w)",
    "hinges(x, knots=2)",
]
PARTS = {"interacting": "{} | {} ~ v", "shifting": "{} ~ v + {}", "scaling": "{} ~ v | {}"}
RESPONSES = {
    "continuous": (pt.ColrNN, "y", {"order": 3}, [-1e3, -3, 0, 1, 3, 1e3]),
    "count": (pt.CotramNN, "count", {"order": 3}, [0, 1, 2, 5, 20, 1000]),
    "ordinal": (pt.PolrNN, "grade", {}, [0, 1, 2, 3]),
    "survival": (pt.CoxphNN, "Surv(time, event)", {"order": 3}, [1e-3, 0.5, 1, 2, 1e3]),
}
VALUES = [-1e6, -20, 0.5, 20, 1e6]
FAR = pd.DataFrame([(x, z, -x) for x in VALUES for z in VALUES], columns=["x", "z", "w"]).assign(v=0.5, g="b", h="k")


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("term", TERMS)
def test_converges_to_a_distribution_that_is_valid_everywhere(term, part, response):
    kind, written, options, q = RESPONSES[response]
    model = kind(PARTS[part].format(written, term), DATA, terms={"hinges": Hinges}, **options).fit()
    assert model.converged
    assert 4 - 1e-6 <= model.edf <= fit_of(model).spec.layout.size
    assert np.isfinite(model.confint().loc["v"]).all()
    cdf = model.predict(FAR, "cdf", q=q).to_numpy()
    assert ((cdf >= 0) & (cdf <= 1)).all()
    assert (np.diff(cdf) >= 0).all()
    assert response != "ordinal" or (cdf[:, -1] == 1).all()
    assert not np.isnan(model.predict(FAR, "pdf", q=q).to_numpy()).any()


@pytest.mark.parametrize(
    ("formula", "batch_size"),
    [
        ("y ~ s(x) + s(h, bs='re') + ridge(z, w, la=0.1)", 300),
        ("grade ~ s(x) + lasso(z, v, w, la=0.02) + grlasso(g, la=0.02)", 100),
        ("y | s(x, k=4) ~ w | s(z, k=4, df=2)", 150),
    ],
)
def test_svi_agrees_with_newton(formula, batch_size):
    options = {} if "grade" in formula else {"order": 3, "baseline_penalty": 0.01}
    newton = pt.TransformationModel(formula, DATA, **options).fit()
    svi = pt.TransformationModel(formula, DATA, **options).fit("svi", batch_size=batch_size)
    assert svi.converged
    np.testing.assert_allclose(svi.predict(type="cdf"), newton.predict(type="cdf"), atol=0.015)
    np.testing.assert_allclose(
        svi.summary().smooths["edf"].tolist(), newton.summary().smooths["edf"].tolist(), atol=0.1
    )
