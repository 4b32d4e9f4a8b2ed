"""The transformation h as a torch `Transform`."""

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from . import numerics
from .checks import as_tensor
from .uncensored import Uncensored


class ResponseToLatent(Transform):
    """`h(y) = scale * a(y)' theta + shift` for a continuous basis: an increasing map of its domain onto the line."""

    bijective = True
    sign = 1
    codomain = constraints.real

    def __init__(self, distribution: Uncensored, batch_shape: torch.Size, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self._distribution, self._batch_shape = distribution, batch_shape
        self.domain = distribution.basis.domain

    def with_cache(self, cache_size: int = 1) -> "ResponseToLatent":
        return ResponseToLatent(self._distribution, self._batch_shape, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return self._full(self._distribution.transform(as_tensor(x, self._distribution.theta)))

    def _inverse(self, y: Tensor) -> Tensor:
        h = self._distribution
        return self._full(h.basis.inverse(h.theta, (as_tensor(y, h.theta) - h.shift) / h.scale))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        h = self._distribution
        return self._full(numerics.log(h.scale * h.basis.curve_value_and_slope(h.theta, as_tensor(x, h.theta))[1]))

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.broadcast_shapes(shape, self._batch_shape)

    inverse_shape = forward_shape

    def _full(self, result: Tensor) -> Tensor:
        return result.expand(self.forward_shape(result.shape))
