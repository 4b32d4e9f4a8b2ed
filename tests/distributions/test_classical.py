"""The special cases that scipy and Pyro know."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_trafo as pt
from tests.distributions.cases import assert_close, double

# With theta = (-0.7, 1.2), scale 1.5 and shift 0.4, h(y) = (y - LOC) / SPREAD.
SPREAD = 1 / 1.8
LOC = 0.65 * SPREAD
FAMILIES = {
    "normal": (pt.LinearBasis(), "normal", stats.norm(LOC, SPREAD)),
    "logistic": (pt.LinearBasis(), "logistic", stats.logistic(LOC, SPREAD)),
    "gumbel_l": (pt.LinearBasis(), "gompertz", stats.gumbel_l(LOC, SPREAD)),
    "gumbel_r": (pt.LinearBasis(), "gumbel", stats.gumbel_r(LOC, SPREAD)),
    "lognormal": (pt.LogLinearBasis(), "normal", stats.lognorm(SPREAD, scale=math.exp(LOC))),
    "loglogistic": (pt.LogLinearBasis(), "logistic", stats.fisk(1.8, scale=math.exp(LOC))),
    "weibull": (pt.LogLinearBasis(), "min_extreme", stats.weibull_min(1.8, scale=math.exp(LOC))),
    "frechet": (pt.LogLinearBasis(), "max_extreme", stats.invweibull(1.8, scale=math.exp(LOC))),
}
Y = np.array([0.3, 0.6, 1.0, 1.3, 1.6])
P = np.array([0.001, 0.2, 0.5, 0.9, 0.999])


@pytest.fixture(params=FAMILIES)
def pair(request):
    basis, latent, reference = FAMILIES[request.param]
    return pt.TransformationDistribution(basis, double([-0.7, 1.2]), 0.4, 1.5, latent), reference


def test_every_method_equals_scipy(pair):
    law, reference = pair
    assert_close(law.log_prob(Y), reference.logpdf(Y))
    assert_close(law.cdf(Y), reference.cdf(Y))
    assert_close(law.log_cdf(Y), reference.logcdf(Y))
    assert_close(law.log_survival(Y), reference.logsf(Y))
    assert_close(law.hazard(Y), reference.pdf(Y) / reference.sf(Y))
    assert_close(law.cumulative_hazard(Y), -reference.logsf(Y))
    assert_close(law.icdf(P), reference.ppf(P))
    assert_close(law.icdf([0.0, 1.0]), reference.support())


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (0.2, np.inf), (-np.inf, 1.7), (0.2, 1.7)])
def test_censored_and_truncated_equal_scipy(pair, low, high):
    law, reference = pair
    bounds = {name: end for name, end in (("lower", low), ("upper", high)) if np.isfinite(end)}
    law, cdf = law.truncated(**bounds), reference.cdf
    kept = cdf(high) - cdf(low)
    censored = law.censored(right=[0, 1, 0, 0, 0], left=[0, 0, 1, 0, 0], upper=[0.3, 0.6, 1.0, 1.5, np.inf])
    expected = [reference.pdf(0.3), cdf(high) - cdf(0.6), cdf(1) - cdf(low), cdf(1.5) - cdf(1.3)]
    assert_close(censored.log_prob(Y), np.log(np.array([*expected, cdf(high) - cdf(1.6)]) / kept))
    assert_close(censored.cdf(Y), (cdf(Y) - cdf(low)) / kept)
    assert_close(law.icdf(P), reference.ppf(cdf(low) + P * kept))
    assert_close(law.hazard(Y), reference.pdf(Y) / (cdf(high) - cdf(Y)))
    assert_close(law.log_prob_interval(-np.inf, Y), np.log((cdf(Y) - cdf(low)) / kept))


def test_nothing_lies_beyond_the_truncation(pair):
    law = pair[0].truncated(lower=0.5, upper=1.5)
    assert law.log_prob([0.4, 1.6]).tolist() == [-math.inf, -math.inf]
    assert law.cdf([0.4, 0.5, 1.5, 1.6]).tolist() == [0, 0, 1, 1]
    assert law.hazard([0.4, 1.6]).tolist() == [0, 0]
    assert law.icdf([0.0, 1.0]).tolist() == [0.5, 1.5]


def test_censoring_and_truncation_combine_in_any_order(pair):
    law, right = pair[0], torch.tensor([True, False, False, True, False])
    expected = law.truncated(lower=0.2, upper=1.7).censored(right=right).log_prob(Y)
    stepwise = law.censored(right=[1, 0, 0, 0, 0]).truncated(lower=0.2, upper=3.0)
    stepwise = stepwise.censored(right=[0, 0, 0, 1, 0]).truncated(lower=0.1, upper=1.7)
    assert torch.equal(stepwise.log_prob(Y), expected)
    assert_close(law.log_prob(Y), pair[1].logpdf(Y))


def test_ordinal_equals_ordered_logistic():
    cutpoints, predictor = double([-1.0, 0.2, 0.3, 2.0]), double([-1.0, 0.0, 2.5])
    law = pt.TransformationDistribution(pt.OrdinalBasis(5), cutpoints, shift=-predictor)
    reference = dist.OrderedLogistic(predictor, cutpoints)
    levels, mass = reference.enumerate_support(), reference.probs.T
    assert torch.equal(law.enumerate_support(), levels)
    assert_close(law.log_prob(levels), reference.log_prob(levels))
    below = mass.cumsum(0)
    assert_close(law.censored(left=True).log_prob(levels).exp(), below)
    assert_close(law.censored(right=True).log_prob(levels).exp(), 1 - below, atol=1e-15)
    assert_close(law.censored(upper=3).log_prob(1).exp(), mass[2] + mass[3])
    assert_close(law.hazard(levels), mass / mass.flip(0).cumsum(0).flip(0))
    kept = mass * double([0, 1, 1, 1, 0])[:, None]
    truncated = law.truncated(lower=0, upper=3)
    assert_close(truncated.log_prob(levels).exp(), kept / kept.sum(0))
    assert_close(truncated.censored(right=True).log_prob(1).exp(), (kept[2] + kept[3]) / kept.sum(0))


def test_counts_are_a_continuous_distribution_rounded_up():
    basis = pt.CountBasis(1, (0, 10), log_first=False)
    law = pt.TransformationDistribution(basis, double([-1.0, 3.0]), latent="normal")
    reference, counts = stats.norm(2.5, 2.5), np.arange(14.0)
    mass = np.diff(reference.cdf(counts), prepend=0)
    assert_close(law.log_prob(counts), np.log(mass))
    assert_close(law.cdf(counts + 0.5), reference.cdf(counts))
    assert_close(law.truncated(lower=0).log_prob(counts[1:]), np.log(mass[1:] / reference.sf(0)))
    assert law.transform(-1.0) == -math.inf
