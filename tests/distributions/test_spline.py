"""The spline basis against scipy's B-splines, and bounds against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, interpolate, stats

import pyro_trafo as pt
from pyro_trafo.distributions.bounds import Bounds
from pyro_trafo.errors import OptionError
from tests.distributions.cases import assert_close, double, standard

KNOTS, SUPPORT = [0.3, 1.0, 1.5, 20.0], (0.1, 500.0)
SCALES = [({}, lambda y: y), ({"log_first": True}, np.log), ({"asinh": (1.0, 0.5)}, lambda y: np.arcsinh(2 * y - 2))]
THETA = double([-3.0, -2.0, -1.9, 0.0, 0.0, 1.0, 2.5, 6.0])


def spline(theta=THETA, **options):
    basis = pt.SplineBasis(support=SUPPORT, knots=KNOTS, **options)
    return pt.TransformationDistribution(basis, theta, latent="normal")


@pytest.mark.parametrize(("options", "scale"), SCALES)
def test_it_is_scipys_spline_on_its_scale(options, scale):
    y, distribution = np.r_[SUPPORT, KNOTS, np.geomspace(0.11, 499, 30)], spline(**options)
    knots = scale(np.r_[[SUPPORT[0]] * 4, KNOTS, [SUPPORT[1]] * 4])
    expected = interpolate.BSpline(knots, np.eye(8), 3)(scale(y))
    assert_close(distribution.basis.evaluate(double(y)), expected, atol=1e-13)
    assert_close(distribution.transform(double(y)), expected @ THETA.numpy(), atol=1e-13)
    assert_close(
        distribution.basis.derivative(double(y)), pt.Basis.derivative(distribution.basis, double(y)), atol=1e-12
    )


@pytest.mark.parametrize("options", [options for options, _ in SCALES])
@pytest.mark.parametrize("theta", [THETA, double([-1.0, -1, 0, 1, 1, 1.5, 2, 2])], ids=["rising", "flat ends"])
def test_quantiles_invert_the_cdf_inside_and_on_the_tangents(options, theta):
    p = double([1e-12, 1e-4, 0.01, 0.3, 0.5, 0.9, 0.999, 1 - 1e-11])
    distribution = spline(theta, **options)
    assert_close(distribution.log_cdf(distribution.icdf(p)), p.log(), rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("options", [options for options, _ in SCALES])
def test_the_mean_is_the_integral_of_the_quantiles(options):
    distribution, z = spline(**options), torch.linspace(-8, 8, 40001, dtype=torch.float64)
    y = distribution.basis.inverse(THETA, z)
    assert_close(distribution.mean, integrate.simpson(y.numpy() * stats.norm.pdf(z), x=z), rtol=1e-6)


def test_far_out_an_asinh_spline_is_linear_in_the_response():
    z = spline(asinh=(1.0, 0.5)).transform(double([2000.0, 3000.0, 4000.0]))
    assert_close(z[2] - z[1], z[1] - z[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 2}, "order of 3"),
        ({"order": 6, "knots": [2.0]}, "takes 3 knots"),
        ({"knots": [3.0, 2.0]}, "knots must increase"),
        ({"knots": [9.0]}, "inside the support"),
        ({"knots": "many"}, "finite numbers"),
        ({"asinh": (1.0, 0.0)}, "positive width"),
        ({"asinh": (1.0, 1.0), "log_first": True}, "one scale"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        pt.SplineBasis(support=(1.0, 5.0), **options)


def bounded(distribution, *ends):
    distribution.uncensored = replace(distribution.uncensored, bounds=Bounds(*ends))
    return distribution


def test_a_bounded_normal_has_the_closed_forms():
    distribution, normal = bounded(standard("normal", validate_args=False), -0.5, 1.0), stats.norm()
    y, low, high = double([-1.0, -0.5, 0.2, 1.0, 2.0]), normal.cdf(-0.5), normal.sf(1.0)
    assert_close(distribution.log_prob(y).exp(), [0, low, normal.pdf(0.2), high, 0])
    assert_close(distribution.cdf(y), [0, low, normal.cdf(0.2), 1, 1])
    assert_close(distribution.hazard(y), [0, low, normal.pdf(0.2) / normal.sf(0.2), 1, 0])
    assert_close(distribution.icdf(double([0, 0.2, 0.6, 0.9, 1])), [-0.5, -0.5, normal.ppf(0.6), 1, 1])
    mean = -0.5 * low + high + normal.pdf(-0.5) - normal.pdf(1.0)
    assert_close(distribution.mean, mean, rtol=1e-7)
    assert_close(distribution.variance, 0.25 * low + high + normal.expect(np.square, lb=-0.5, ub=1) - mean**2, 1e-7)
    late = distribution.truncated(lower=-0.5)
    assert_close(late.log_prob(y).exp(), np.array([0, 0, normal.pdf(0.2), high, 0]) / (1 - low))
    assert_close(late.mean, (mean + 0.5 * low) / (1 - low), rtol=1e-7)


@pytest.mark.parametrize("ends", [(3.0, 9.0), (-math.inf, 2000.0), (40.0, 1200.0)])
def test_bounded_counts_are_the_clamped_counts(ends):
    def counts():
        return pt.TransformationDistribution(pt.CountBasis(1, (0, 3000)), double([-9.0, 2.0]), latent="normal")

    y = torch.arange(3000, dtype=torch.float64)
    mass = torch.cat([counts().log_prob(y).exp(), counts().log_survival(y[-1:]).exp()])
    clamped, distribution = torch.arange(3001).double().clamp(*ends), bounded(counts(), *ends)
    assert_close(distribution.log_prob(y).exp(), torch.bincount(clamped.long(), mass, 3000), atol=1e-15)
    assert_close(distribution.mean, mass @ clamped, rtol=1e-6)
    assert_close(distribution.variance, mass @ clamped**2 - (mass @ clamped) ** 2, rtol=1e-5)
