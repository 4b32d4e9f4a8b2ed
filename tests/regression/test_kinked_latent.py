"""With a Laplace latent distribution, the linear model is median regression."""

import numpy as np
import pytest
import torch
from scipy import stats
from statsmodels.regression.quantile_regression import QuantReg

import pyro_trafo as pt

LAPLACE = torch.distributions.Laplace(0.0, 1.0)


@pytest.mark.parametrize("method", ["newton", "svi"])
@pytest.mark.parametrize("n", [100, 2000])
def test_linear_model_is_median_regression(method, n):
    rng = np.random.default_rng(n)
    x = rng.normal(size=(n, 3))
    y = x @ [1.0, -0.5, 0.0] + rng.laplace(scale=2, size=n)
    residuals = QuantReg(y, np.c_[np.ones(n), x]).fit().resid
    model = pt.LmNN("y ~ x", {"y": y, "x": x}, latent=LAPLACE).fit(method)
    assert model.converged
    assert model.log_likelihood() == pytest.approx(
        stats.laplace.logpdf(residuals, 0, np.abs(residuals).mean()).sum(), abs=0.005 if method == "newton" else 0.05
    )
    # The Fisher information about a shift is one, and the covariate without an effect owes nothing to the scale.
    assert model.vcov().iloc[2, 2] == pytest.approx(1 / (n * x[:, 2].var()), rel=0.1)


def test_a_polynomial_baseline_converges_under_censoring():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    time = np.exp((rng.laplace(size=1000) - x) / 3)
    model = pt.CoxphNN("Surv(t, seen) ~ x", {"t": time.clip(max=2), "seen": time < 2, "x": x}, latent=LAPLACE).fit()
    assert model.converged and abs(model.coef().item() - 1) < 3 * model.vcov().iloc[0, 0] ** 0.5 < 0.2


@pytest.mark.parametrize("law", [torch.distributions.Normal, torch.distributions.Cauchy, torch.distributions.Gumbel])
def test_smooth_distributions_have_no_kink(law):
    assert (
        pt.TransformationDistribution(pt.LinearBasis(), torch.ones(2), latent=law(0.0, 2.0)).latent.kink_information
        == 0
    )
