"""The bases and distributions that the tests run through."""

import numpy as np
import torch
from torch.distributions import constraints
from torch.nn.functional import softplus

import pyro_trafo as pt

LATENTS = ["normal", "logistic", "min_extreme", "max_extreme"]


class Cubic(pt.Basis):
    size = 3

    def evaluate(self, y):
        return torch.stack([torch.ones_like(y), y, y**3], -1)

    def constrain(self, raw):
        return torch.cat([raw[..., :1], softplus(raw[..., 1:])], -1)


class LogPlusLinear(Cubic):
    def __init__(self):
        self.domain = constraints.positive

    def evaluate(self, y):
        return torch.stack([torch.ones_like(y), y.log(), y], -1)


CONTINUOUS = {
    "bernstein": pt.BernsteinBasis(5, (0.5, 4.0)),
    "log_bernstein": pt.BernsteinBasis(5, (0.5, 4.0), log_first=True),
    "spline": pt.SplineBasis(support=(0.5, 4.0), knots=[0.9, 1.5], asinh=(1.0, 2.0)),
    "linear": pt.LinearBasis(),
    "log_linear": pt.LogLinearBasis(),
    "cubic": Cubic(),
    "custom_log": LogPlusLinear(),
}
DISCRETE = {
    "ordinal": pt.OrdinalBasis(6),
    "count": pt.CountBasis(4, (0, 9)),
    "count_spline": pt.SplineBasis.for_counts(4, (0, 9)),
    "plain_count": pt.CountBasis(4, (1, 9), log_first=False),
}
BASES = CONTINUOUS | DISCRETE


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def random_law(name, latent="logistic", shape=(), dtype=torch.float64, **options):
    basis = BASES[name]
    raw = 0.5 * torch.randn(*shape, basis.size + 2, dtype=dtype)
    theta, shift, scale = basis.constrain(raw[..., 2:]), raw[..., 0], (raw[..., 1] / 2).exp()
    return pt.TransformationDistribution(basis, theta, shift, scale, latent, **options)


def standard(latent, dtype=torch.float64, **options):
    """The latent distribution itself: h(y) = y."""
    theta = torch.tensor([0.0, 1.0], dtype=dtype)
    return pt.TransformationDistribution(pt.LinearBasis(), theta, latent=latent, **options)


def assert_close(actual, expected, rtol=1e-9, atol=0.0):
    actual, expected = (x.detach().numpy() if torch.is_tensor(x) else x for x in (actual, expected))
    np.testing.assert_allclose(actual, np.asarray(expected, float), rtol, atol, equal_nan=False)
