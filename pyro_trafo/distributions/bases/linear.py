"""The two-parameter bases, which give the classical location-scale families."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from ...errors import OptionError
from .. import numerics
from ..execution import evidently
from .base import Basis, as_float
from .working import Slopes


class LinearBasis(Basis):
    """`theta0 + theta1 * y` with `theta1 > 0`.

    The response is then a shifted and scaled latent variable: with the normal one, this is linear regression.
    """

    size = 2
    theta_requirement = "finite, with theta[1] > 0"
    working_coordinates = Slopes()

    def evaluate(self, y: Tensor) -> Tensor:
        y = as_float(y)
        return torch.stack([torch.ones_like(y), self._warp(y)], -1)

    def derivative(self, y: Tensor) -> Tensor:
        y = as_float(y)
        return torch.stack([torch.zeros_like(y), self._warp_slope(y)], -1)

    def constrain(self, raw: Tensor) -> Tensor:
        """The intercept is kept and the slope passes through softplus; zeros give (0, 1)."""
        intercept, slope = self._as_raw(raw).unbind(-1)
        slope = (numerics.softplus(slope) / math.log(2)).clamp(min=torch.finfo(slope.dtype).tiny)
        return torch.stack([intercept, slope], -1)

    def inverse(self, theta: Tensor, z: Tensor) -> Tensor:
        return (z - theta[..., 0]) / theta[..., 1]

    def _warp(self, y: Tensor) -> Tensor:
        return y

    def _warp_slope(self, y: Tensor) -> Tensor:
        return torch.ones_like(y)

    def curve_value(self, theta: Tensor, y: Tensor) -> Tensor:
        return theta[..., 0] + theta[..., 1] * self._warp(y)

    def curve_value_and_slope(self, theta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.curve_value(theta, y), theta[..., 1] * self._warp_slope(y)

    def is_valid_theta(self, theta: Tensor) -> Tensor:
        return theta.isfinite().all(-1) & (theta[..., 1] > 0)

    def raw_from_theta(self, theta: Tensor) -> Tensor:
        if evidently(~self.is_valid_theta(self._as_raw(theta))):
            raise OptionError(f"The theta of {self!r} must be {self.theta_requirement}, not {theta}.")
        return torch.stack([theta[..., 0], numerics.inverse_softplus(theta[..., 1] * math.log(2))], -1)

    def constrain_log_jacobian(self, raw: Tensor) -> Tensor:
        return logsigmoid(raw[..., 1]) - math.log(math.log(2))


class LogLinearBasis(LinearBasis):
    """`theta0 + theta1 * log(y)` with `theta1 > 0`, for a positive response.

    The latent distributions `"min_extreme"`, `"normal"` and `"logistic"` give the Weibull, log-normal and
    log-logistic distributions.
    """

    domain = constraints.positive

    def inverse(self, theta: Tensor, z: Tensor) -> Tensor:
        return numerics.exp(super().inverse(theta, z))

    def _warp(self, y: Tensor) -> Tensor:
        return y.log()

    def _warp_slope(self, y: Tensor) -> Tensor:
        return numerics.reciprocal(y)
