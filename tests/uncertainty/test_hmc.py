import arviz as az
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import pyro_trafo as pt
from pyro_trafo.inference.bayes.diagnostics import pareto_k, warn_about_importance_ratios
from pyro_trafo.inference.bayes.hmc import sample_chains
from pyro_trafo.isolation import isolated

from ..cases import FITS, model_of
from ..effects.simulated import trial

SHORT = {"warmup": 50, "draws": 80}


def test_the_sampler_adapts_to_a_skewed_and_correlated_density():
    """Three logarithms of gamma variables, mixed by a matrix that the sampler is not told."""
    shapes = torch.tensor([1.0, 3.0, 30.0]).double()
    mixing = torch.tensor([[1.0, 0.9, 0.0], [0.0, 0.4, 1.0], [0.0, 0.0, 0.3]]).double()

    def log_density(position):
        return (shapes * (position @ mixing) - shapes * (position @ mixing).exp()).sum(-1)

    with isolated(0):
        draws, statistics = sample_chains(log_density, 3, 64, 100, 100, lambda: None)
    for shape, own in zip(shapes, (draws[:, ::4] @ mixing).exp().flatten(0, 1).T, strict=True):
        assert stats.kstest(own, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 0.001
    assert 0.7 < statistics["acceptance_rate"].mean() < 0.99


def test_a_wall_is_reported_as_divergences():
    with isolated(0):
        _, statistics = sample_chains(lambda x: (-(x**2) / 2 - 1e6 * (x > 1)).sum(-1), 1, 16, 20, 0, lambda: None)
    assert statistics["diverging"].any()


@pytest.fixture(scope="module")
def groups():
    """A normal model with a known baseline, whose posterior is an integral in one dimension."""
    rng = np.random.default_rng(0)
    g = np.arange(24) % 6
    return {"g": g, "x": rng.normal(size=24), "y": rng.normal(size=24) + rng.normal(0, 0.5, 6)[g]}


@pytest.mark.parametrize("term", ["s(g, bs='re')", "s(g, x, bs='re')", "ridge(x, C(g))"])
def test_the_sampled_deviation_has_its_exact_posterior(groups, term):
    data = groups | {"x": 3 * groups["x"]}
    model = pt.LmNN(f"y ~ {term}", data, fixed={"baseline": [0.0, 1.0]})
    posterior = model.posterior("hmc", smoothing="sample", prior={"smoothing": dist.HalfNormal(1.0)}, **SHORT)
    dummies = np.eye(6)[data["g"]]
    design = (
        np.c_[data["x"], dummies[:, 1:]] if "ridge" in term else dummies * (data["x"][:, None] if "x" in term else 1)
    )
    grid = np.linspace(0.001, 4, 400)
    covariances = [np.eye(24) + spread**2 * design @ design.T for spread in grid]
    weights = stats.halfnorm.pdf(grid) * [stats.multivariate_normal.pdf(data["y"], cov=one) for one in covariances]
    weights /= weights.sum()
    effects = [
        -(spread**2) * design.T @ np.linalg.solve(one, data["y"]) for spread, one in zip(grid, covariances, strict=True)
    ]
    found, mean = posterior.summary("smoothing").iloc[0], weights @ grid
    assert_allclose([found["mean"], found["sd"]], [mean, np.sqrt(weights @ (grid - mean) ** 2)], rtol=0.08)
    assert_allclose(posterior.coef().mean(), weights @ np.array(effects), atol=0.03)


@pytest.mark.parametrize(
    ("prior", "density"),
    [(dist.Uniform(0.2, 1.0), stats.uniform(0.2, 0.8)), (dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e))],
)
def test_a_prior_may_confine_the_deviation_or_lie_far_from_its_estimate(groups, prior, density):
    model = pt.LmNN("y ~ s(g, bs='re')", groups, fixed={"baseline": [0.0, 1.0]})
    found = model.posterior("hmc", smoothing="sample", prior={"smoothing": prior}, **SHORT).summary("smoothing")
    grid, same_group = np.linspace(0.005, 6, 600), groups["g"][:, None] == groups["g"]
    likelihoods = [stats.multivariate_normal.pdf(groups["y"], cov=np.eye(24) + one**2 * same_group) for one in grid]
    assert_allclose(found["mean"], np.average(grid, weights=density.pdf(grid) * likelihoods), rtol=0.04)


def test_a_prior_on_the_baseline_gives_the_conjugate_posterior(groups):
    """With the slope of h held near one by its prior, the intercept and the coefficient are jointly normal."""
    data = groups | {"x": groups["x"] + 2}
    theta = dist.Normal(torch.tensor([1.0, 1.0]), torch.tensor([0.3, 1e-3])).to_event(1)
    posterior = pt.LmNN("y ~ x", data).posterior("hmc", prior={"baseline": theta, "x": dist.Normal(0.0, 0.2)}, **SHORT)
    design, precision = np.c_[np.ones(24), data["x"]], np.diag([0.3**-2, 0.2**-2])
    expected = np.linalg.solve(design.T @ design + precision, precision @ [1, 0] - design.T @ data["y"])
    assert_allclose(
        [posterior.coef("interacting")["theta[0]"].mean(), posterior.coef()["x"].mean()], expected, atol=0.02
    )


def test_the_export_has_what_energy_and_prior_checks_need(tmp_path):
    model = pt.CoxphNN("Surv(entry, time, event) ~ arm + s(x, k=4) + s(g, bs='re')", trial(80), order=3, weights="w")
    posterior = model.posterior("hmc", smoothing="sample", chains=8, warmup=60, draws=100)
    export = posterior.to_arviz()
    assert list(export.posterior["smoothing_term"]) == ["s(x, k=4)", "s(g, bs='re')"]
    spreads = export.posterior["smoothing"].sel(smoothing_term="s(g, bs='re')")
    assert_allclose(posterior.variance_components(level=0.8), [np.quantile(spreads, [0.5, 0.1, 0.9])])
    assert az.bfmi(export).min() > 0.3
    assert 0 <= float(az.psens(export, component="prior", var_names=["smoothing", "shift"])["smoothing"].max()) < 1
    posterior.save(tmp_path / "posterior")
    loaded = pt.load(tmp_path / "posterior")
    assert loaded.summary("smoothing").equals(posterior.summary("smoothing")) and repr(loaded) == repr(posterior)
    assert "divergent" in repr(loaded)


@pytest.mark.filterwarnings("ignore::pyro_trafo.errors.ConvergenceWarning")
@pytest.mark.parametrize("method", ["hmc", "nuts"])
def test_the_energy_exceeds_the_potential_by_half_a_unit_for_each_dimension(groups, method):
    options = {"chains": 1, "draws": 100, "warmup": 20}
    statistics = pt.LmNN("y ~ x", groups).posterior(method, **options).to_arviz().sample_stats
    assert float((statistics["energy"] + statistics["lp"]).mean()) == pytest.approx(1.5, abs=0.4)


def test_a_variational_posterior_warns_where_it_cuts_off_a_tail_and_not_on_ordinary_data():
    data = trial(200)
    with pytest.warns(pt.ConvergenceWarning, match="Separation"):
        model = pt.PolrNN("yes ~ marker", data.assign(marker=1.0 * data["yes"] * (data["x"] > 0))).fit()
    with pytest.warns(pt.ConvergenceWarning, match="Pareto k"):
        assert model.posterior().pareto_k > 0.7
    assert "Pareto k" in repr(model_of(FITS["cps_colr"]).posterior())


def test_heavy_ratios_are_judged_in_a_model_without_coefficients():
    log_ratios = torch.tensor(np.random.default_rng(0).exponential(1.5, 1000))
    with pytest.warns(pt.ConvergenceWarning, match="Pareto k") as caught:
        warn_about_importance_ratios(log_ratios, torch.empty(1000, 0).double(), 3)
    assert len(caught) == 1


def test_pareto_k_is_that_of_arviz():
    ratios = np.random.default_rng(0).exponential(0.6, 1000)
    assert pareto_k(torch.tensor(ratios)) == pytest.approx(float(az.psislw(ratios)[1]), abs=0.01)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"smoothing": "sample"}, "needs a smooth"),
        ("y | s(x, k=4) ~ 1", {"smoothing": "sample"}, "must be monotone"),
        ("y ~ s(x)", {"smoothing": "sample", "method": "laplace"}, "too skewed"),
        ("y ~ s(x)", {"prior": {"smoothing": dist.HalfNormal(1.0)}}, "needs smoothing='sample'"),
        ("y ~ s(x)", {"smoothing": "sample", "prior": {"smoothing": dist.Normal(0.0, 1.0)}}, "positive scalar"),
        ("y ~ s(x)", {"smoothing": "sample", "prior": {"smoothing:s(z)": dist.HalfNormal(1.0)}}, "Did you mean"),
        ("y ~ x", {"prior": {"baseline": dist.Normal(0.0, 1.0)}}, "its 2 values"),
    ],
)
def test_refusals(groups, formula, options, message):
    with pytest.raises(pt.OptionError, match=message):
        pt.LmNN(formula, groups).posterior(**{"method": "hmc"} | options)
