"""Priors for `theta`: normal distributions of the raw values that a basis's `constrain` takes."""

import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from ..checks import require
from ..constraints import Coefficients

#: The standard deviation of the midpoint of an ordered `theta`, and of each raw value of any other. Latent
#: distributions have a standard deviation below two, so this leaves room for strong and uncentred covariates.
_LEVEL_SD = 10.0
#: The mean and standard deviation of the average raw increment. With them, `theta` spans 0.5 to 43 with
#: probability 0.95. Much flatter curves would be lost to rounding in float32.
_SLOPE_MEAN, _SLOPE_SD = 1.0, 2.0
#: The standard deviation of the last raw increment less the first, whatever their number.
_WALK_SD = 3.0


class ThetaPrior(TorchDistribution):
    """`theta = constrain(raw)`, where `raw - centre` is a linear map of independent normal variables.

    Args:
        support: The constraint of the basis.
        centre: Raw values `(..., size)`.
        scale: A factor on every standard deviation.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    has_rsample = True

    def __init__(self, support: Coefficients, centre: Tensor, scale: float) -> None:
        self._support, self._centre, self._scale = support, centre, scale
        super().__init__(centre.shape[:-1], centre.shape[-1:])

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return self._support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ThetaPrior":
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        like = self._centre
        noise = torch.randn(self._extended_shape(torch.Size(sample_shape)), dtype=like.dtype, device=like.device)
        return self._support.constrain(self._centre + self._from_independent(noise * self._deviations()))

    def log_prob(self, value: Tensor) -> Tensor:
        valid = self._support.check(value)
        if self._validate_args:
            require(valid, value, f"the value of a prior must lie in {self._support}")
        # A sampler may propose a theta that has overflowed. That has no probability, and is no error.
        raw = self._support.unconstrain(torch.where(valid[..., None], value, self._support.constrain(self._centre)))
        deviations = self._deviations()
        standardised = self._to_independent(raw - self._centre) / deviations
        log_density = (-0.5 * standardised**2 - (deviations * math.sqrt(2 * math.pi)).log()).sum(-1)
        result = (log_density - self._support.log_jacobian(raw)).masked_fill(~valid, -math.inf)
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))

    def _deviations(self) -> Tensor:
        return self._centre.new_full(self.event_shape, self._scale * _LEVEL_SD)

    def _to_independent(self, raw: Tensor) -> Tensor:
        """A linear map that preserves volume, and so adds no term to the density."""
        return raw

    def _from_independent(self, values: Tensor) -> Tensor:
        return values

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._support}, batch_shape={tuple(self.batch_shape)})"


class RandomWalkPrior(ThetaPrior):
    """The prior of a non-decreasing `theta`, whose raw values are a midpoint and increments.

    The midpoint, the mean of the increments and the differences between neighbouring increments are independent.
    This is the first-order random walk of Bayesian P-splines (Lang and Brezger 2004), on the increments.
    """

    def __init__(self, support: Coefficients, centre: Tensor, scale: float, roughness: float) -> None:
        super().__init__(support, centre, scale)
        self._roughness = roughness

    @staticmethod
    def default_centre(size: int) -> Tensor:
        return pad(torch.full((size - 1,), _SLOPE_MEAN), (1, 0))

    def _deviations(self) -> Tensor:
        steps = max(int(self.event_shape[0]) - 2, 0)
        walk = [self._roughness * _WALK_SD / math.sqrt(max(steps, 1))] * steps
        return self._scale * self._centre.new_tensor([_LEVEL_SD, _SLOPE_SD, *walk][: int(self.event_shape[0])])

    def _to_independent(self, raw: Tensor) -> Tensor:
        if self.event_shape[0] <= 2:
            return raw
        return torch.cat([raw[..., :1], raw[..., 1:].mean(-1, keepdim=True), raw[..., 1:].diff(dim=-1)], -1)

    def _from_independent(self, values: Tensor) -> Tensor:
        if self.event_shape[0] <= 2:
            return values
        walk = pad(values[..., 2:].cumsum(-1), (1, 0))
        return torch.cat([values[..., :1], values[..., 1:2] + walk - walk.mean(-1, keepdim=True)], -1)
