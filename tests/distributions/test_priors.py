"""`basis.prior()`: its density, its draws, and NUTS under it."""

import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS
from scipy import stats

import pyro_trafo as pt
from tests.distributions.cases import BASES, assert_close

SMALL = {"binary": pt.OrdinalBasis(2), "three_levels": pt.OrdinalBasis(3)}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("basis", (BASES | SMALL).values(), ids=BASES | SMALL)
def test_the_density_is_that_of_the_draws(basis):
    prior, to_theta = basis.prior(scale=0.2, roughness=2.0), torch.distributions.biject_to(basis.constraint)
    theta = prior.sample((2000,))
    assert theta.shape == (2000, basis.size) and basis.constraint.check(theta).all()
    raw = to_theta.inv(theta)
    fitted = stats.multivariate_normal(raw.mean(0), raw.T.cov())
    # The change of variables is done here by autograd.
    log_jacobians = torch.func.vmap(torch.func.jacrev(basis.constrain))(raw).slogdet()[1]
    gap = prior.log_prob(theta) + log_jacobians - torch.tensor(fitted.logpdf(raw))
    assert gap.mean().abs() < 0.03 and gap.std() < 0.25


def test_the_centre_sets_shape_and_dtype():
    basis = BASES["bernstein"]
    centre = basis.constrain(torch.randn(3, basis.size, dtype=torch.float64))
    prior = basis.prior(centre=centre, scale=1e-6).expand((2, 3))
    assert (prior.batch_shape, prior.event_shape) == ((2, 3), (basis.size,))
    assert_close(prior.rsample(), centre.expand(2, 3, -1), atol=1e-4)
    assert prior.log_prob(centre).shape == (2, 3)


def test_roughness_sets_how_far_the_curve_is_from_a_line():
    smooth, rough = (BASES["bernstein"].prior(roughness=one).sample((200,)).diff(n=2).abs().mean() for one in (0.01, 1))
    assert 50 * smooth < rough


def test_bad_options_and_values():
    basis = BASES["ordinal"]
    for options in {"scale": 0}, {"roughness": -1}, {"centre": -torch.arange(5.0)}, {"centre": torch.zeros(2)}:
        with pytest.raises(pt.OptionError):
            basis.prior(**options)
    with pytest.raises(pt.DataError, match="non-decreasing"):
        basis.prior().log_prob(-torch.arange(5.0))
    with pyro.validation_enabled(False):
        assert basis.prior().log_prob(torch.full((5,), torch.nan)) == -torch.inf


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_nuts_draws_from_the_prior_without_divergences():
    """`tests/studies/prior_divergences.py` has longer chains, and data."""
    prior = pt.OrdinalBasis(4).prior(scale=0.3)
    kernel = NUTS(lambda: pyro.sample("theta", prior), max_tree_depth=3, jit_compile=True, ignore_jit_warnings=True)
    mcmc = MCMC(kernel, num_samples=80, warmup_steps=40, disable_progbar=True)
    mcmc.run()
    assert not mcmc.diagnostics()["divergences"]["chain 0"]
    span, expected = (theta[:, -1] - theta[:, 0] for theta in (mcmc.get_samples()["theta"], prior.sample((2000,))))
    assert_close(span.median(), expected.median(), rtol=0.3)
