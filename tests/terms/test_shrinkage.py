"""Lasso, group lasso, ridge and the baseline's penalty, against their optimality conditions."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import pyro_trafo as pt
from tests.terms.simulated import edf_of, responses


def binary(n, p, correlation=0.0, scales=1.0):
    rng = np.random.default_rng(0)
    x = np.sqrt(1 - correlation) * rng.normal(size=(n, p)) + np.sqrt(correlation) * rng.normal(size=(n, 1))
    y = (x[:, :3] @ [1.5, -1, 0.5] + rng.logistic(size=n) > 0).astype(int)
    return pd.DataFrame(x * scales).add_prefix("x"), y


def mean_score(model, design, weights=None):
    """The gradient of the mean log-likelihood in the coefficients of these shift columns."""
    return np.average(np.asarray(design, float) * model.residuals().to_numpy()[:, None], 0, weights)


def assert_optimal(score, coefficients, groups, la, tolerance=1e-6):
    for group in groups:
        rate, length = la * np.sqrt(len(group)), np.linalg.norm(coefficients[group])
        if length:
            assert np.all(np.abs(score[group] - rate * coefficients[group] / length) <= np.max(tolerance))
        else:
            assert np.linalg.norm(score[group]) <= rate + np.max(tolerance)


DESIGNS = {
    "plain": (300, 8),
    "correlated": (300, 12, 0.98),
    "wide": (40, 100, 0.3),
    "wild scales": (300, 7, 0.3, 10.0 ** np.array([3, 0, -1, -9, 4, -4, 2])),
}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("la", [0.004, 0.03])
def test_lasso_is_optimal(name, la):
    x, y = binary(*DESIGNS[name])
    model = pt.PolrNN(f"y ~ lasso({', '.join(x)}, la={la})", x.assign(y=y)).fit()
    coefficients = model.coef().to_numpy()
    assert model.converged
    assert coefficients.any()
    assert la < 0.01 or not coefficients.all()
    assert model.edf == pytest.approx(1 + np.count_nonzero(coefficients))
    assert_optimal(mean_score(model, x), coefficients, np.arange(x.shape[1])[:, None], la)


def test_lasso_splits_a_duplicated_column():
    x, y = binary(300, 3)
    data = x.assign(y=y, twin=x.x0)
    once = pt.PolrNN("y ~ lasso(x0, x1, x2)", data).fit()
    twice = pt.PolrNN("y ~ lasso(x0, x1, x2, twin)", data).fit().coef()
    assert twice["x0"] + twice["twin"] == pytest.approx(once.coef()["x0"], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "response"), [(pt.ColrNN, "y"), (pt.CotramNN, "count"), (pt.CoxphNN, "Surv(time, event)")]
)
@pytest.mark.parametrize(("kind", "la"), [("lasso", 0.012), ("grlasso", 0.025)])
@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_optimal_beside_other_terms_and_with_weights(model, response, kind, la):
    data = responses(400)
    data["k"], weights = np.tile(list("stuv"), 100), 0.5 + 3 * data.v.to_numpy()
    fit = model(f"{response} ~ fac(h) + s(x, df=4) + {kind}(z, w, g, k, la={la})", data, weights=weights).fit()
    design = pd.get_dummies(data[["z", "w", "g", "k"]], drop_first=True)
    coefficients = fit.coef()[["z", "w", "g[T.b]", "g[T.c]", "k[T.t]", "k[T.u]", "k[T.v]"]].to_numpy()
    groups = [[0, 1], [2, 3], [4, 5, 6]] if kind == "grlasso" else np.arange(7)[:, None]
    assert 0 < np.count_nonzero(coefficients) < 7
    assert_optimal(mean_score(fit, design, weights), coefficients, groups, la)


@pytest.mark.parametrize("name", DESIGNS)
def test_group_lasso_is_optimal(name):
    x, y = binary(*DESIGNS[name])
    groups = np.array_split(np.arange(x.shape[1]), x.shape[1] // 3)
    terms = " + ".join(f"grlasso({', '.join(x.columns[group])}, la=0.02)" for group in groups)
    model = pt.PolrNN(f"y ~ {terms}", x.assign(y=y)).fit()
    assert model.converged
    assert_optimal(mean_score(model, x), model.coef()[x.columns].to_numpy(), groups, 0.02)


@pytest.mark.parametrize("name", DESIGNS)
def test_ridge_is_optimal(name):
    x, y = binary(*DESIGNS[name])
    model = pt.PolrNN(f"y ~ ridge({', '.join(x)}, la=0.02)", x.assign(y=y)).fit()
    np.testing.assert_allclose(mean_score(model, x), 2 * 0.02 * model.coef(), atol=1e-7)


def test_ridge_agrees_with_sklearn_and_the_hat_matrix():
    x, y = binary(200, 6, 0.8)
    model = pt.PolrNN(f"y ~ ridge({', '.join(x)}, la=0.02)", x.assign(y=y)).fit()
    other = LogisticRegression(C=1 / (2 * 0.02 * 200), tol=1e-10).fit(x, y)
    np.testing.assert_allclose(model.coef(), -other.coef_[0], atol=1e-5)
    design, p = np.column_stack([np.ones(200), x]), expit(other.decision_function(x))
    information = design.T @ (design * (p * (1 - p))[:, None])
    inverse = np.linalg.inv(information + np.diag([0] + [8] * 6))
    assert model.edf == pytest.approx(np.trace(inverse @ information), abs=1e-3)
    np.testing.assert_allclose(model.vcov(), inverse[1:, 1:], atol=1e-5)


def test_ridge_without_la_is_a_random_effect():
    data = responses(300)
    dummies = pd.get_dummies(data.h, dtype=float)
    ridge = pt.ColrNN(f"y ~ ridge({', '.join(dummies)})", data.join(dummies), order=4).fit()
    random = pt.ColrNN("y ~ s(h, bs='re')", data, order=4).fit()
    np.testing.assert_allclose(ridge.coef(), random.coef(), atol=1e-3)
    assert edf_of(ridge).item() == pytest.approx(edf_of(random).item(), abs=0.01)


@pytest.mark.parametrize("kind", ["lasso", "grlasso", "ridge"])
@pytest.mark.parametrize("formula", ["y ~ {}", "y ~ v | {}", "y | {} ~ v"])
def test_la_runs_from_the_plain_terms_to_none(kind, formula):
    def log_likelihood(terms):
        return pt.ColrNN(formula.format(terms), responses(300), order=3).fit().log_likelihood()

    plain = log_likelihood("z + g")
    assert log_likelihood(f"{kind}(z, g, la=0)") == pytest.approx(plain, abs=1e-4)
    assert log_likelihood(f"{kind}(z, g, la=1e-8)") == pytest.approx(plain, abs=1e-2)
    assert log_likelihood(f"{kind}(z, g, la=1e5)") == pytest.approx(log_likelihood("1"), abs=1e-2)


def test_baseline_penalty_is_on_the_second_differences_of_theta():
    data = responses(300)
    model = pt.ColrNN("y ~ 1", data.assign(y=np.sinh(data.y / 3)), baseline_penalty=0.05).fit()
    theta = model.distribution(data[:1]).theta.reshape(-1).clone().requires_grad_()
    law = pt.TransformationDistribution(model.basis, theta, latent="logistic")
    loss = -law.log_prob(torch.tensor(np.sinh(data.y.to_numpy() / 3))).mean() + 0.05 * (theta.diff(n=2) ** 2).sum()
    assert theta.diff().min() > 0
    assert torch.autograd.grad(loss, theta)[0].abs().max() < 1e-7
    assert model.history["loss"].iloc[-1] == pytest.approx(loss.item())


def test_a_large_baseline_penalty_gives_the_linear_model():
    data = responses(300)
    stiff, linear = pt.BoxCoxNN("y ~ z", data, baseline_penalty=1e5).fit(), pt.LmNN("y ~ z", data).fit()
    assert stiff.log_likelihood() == pytest.approx(linear.log_likelihood(), abs=1e-3)
    assert stiff.edf == pytest.approx(3, abs=1e-3)
