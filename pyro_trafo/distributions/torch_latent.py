"""A user's torch distribution as the latent law."""

import copy
import math

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..errors import OptionError, check_choice
from .latents import NAMED_LATENTS, Latent
from .numerics import along_first, possibly

# An exp-sinh rule on (0, inf): it integrates light and heavy tails alike.
_STEPS = [k / 16 for k in range(-60, 53)]
_TAIL_NODES = [math.exp(math.pi / 2 * math.sinh(t)) for t in _STEPS]
_TAIL_LOG_WEIGHTS = [math.pi / 2 * math.sinh(t) + math.log(math.pi / 32 * math.cosh(t)) for t in _STEPS]


class TorchLatent(Latent):
    """Torch's `cdf` rounds to 0 or 1 in the tails, so there the density is integrated instead."""

    tail_depth = -25.0

    def __init__(self, distribution: Distribution) -> None:
        self.name = type(distribution).__name__
        if distribution.batch_shape or distribution.event_shape:
            raise OptionError(f"The latent {self.name} must be one scalar law; vary it by shift and scale.")
        if distribution.support is not constraints.real:
            raise OptionError(f"The latent {self.name} must live on the whole real line.")
        self.distribution = _without_validation(distribution)
        try:
            self.distribution.cdf(self.distribution.icdf(torch.tensor(0.5)))
        except NotImplementedError:
            raise OptionError(f"The latent {self.name} needs both cdf and icdf.") from None

    def log_pdf(self, z: Tensor) -> Tensor:
        return self.distribution.log_prob(z).to(z.dtype)

    def log_cdf(self, z: Tensor) -> Tensor:
        return self._log_side(z, -1.0)

    def log_survival(self, z: Tensor) -> Tensor:
        return self._log_side(z, 1.0)

    def _log_side(self, z: Tensor, side: float) -> Tensor:
        below = self.distribution.cdf(z.detach()).detach()
        in_tail = torch.minimum(below, 1 - below) < 1e-3
        central = self.distribution.cdf(torch.where(in_tail, self._median(z), z)).to(z.dtype)
        result = central.log() if side < 0 else torch.log1p(-central)
        if not possibly(in_tail):
            return result
        outward = torch.where(below < 0.5, -1.0, 1.0).to(z.dtype)
        log_tail = self._log_tail(torch.where(in_tail, z, self._median(z)), outward)
        other_side = torch.log1p(-log_tail.clamp(max=-1.0).exp())
        return torch.where(in_tail, torch.where(outward == side, log_tail, other_side), result)

    def _median(self, like: Tensor) -> Tensor:
        return self.distribution.icdf(like.new_tensor(0.5)).detach().to(like.dtype)

    def _log_tail(self, z: Tensor, outward: Tensor) -> Tensor:
        reach = self.log_pdf_derivatives(z)[0].abs().reciprocal().nan_to_num(1.0, 1.0).clamp(min=1e-30)
        points = z + outward * reach * along_first(_TAIL_NODES, z)
        with torch.no_grad():
            vanishes = ~self.log_pdf(points).isfinite()
        log_density = self.log_pdf(torch.where(vanishes, self._median(z), points))
        terms = log_density.masked_fill(vanishes, -math.inf) + along_first(_TAIL_LOG_WEIGHTS, z)
        return terms.logsumexp(0) + reach.log()

    def log_pdf_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            (first,) = torch.autograd.grad(self.log_pdf(z).sum(), z, create_graph=True)
            (second,) = torch.autograd.grad((first + 0 * z).sum(), z)
        return first.detach(), second

    def lower_quantile(self, log_p: Tensor) -> Tensor:
        return self._tail_quantile(log_p, -1.0)

    def upper_quantile(self, log_p: Tensor) -> Tensor:
        return self._tail_quantile(log_p, 1.0)

    def _tail_quantile(self, log_p: Tensor, side: float) -> Tensor:
        resolved = math.log(torch.finfo(log_p.dtype).eps) / 2
        p = log_p.clamp(min=resolved).exp()
        z = self.distribution.icdf(p if side < 0 else 1 - p).to(log_p.dtype)
        for _ in range(100):
            log_tail = self._log_side(z, side)
            error = (log_tail - log_p).masked_fill(log_p >= resolved, 0.0)
            if not (error.abs() > 100 * torch.finfo(z.dtype).eps * log_p.abs()).any():
                break
            z = z + side * error * (log_tail - self.log_pdf(z)).exp()
        return z


def _without_validation(distribution: Distribution) -> Distribution:
    """Transformed laws such as torch's Gumbel refuse their own far tails when they validate."""
    distribution = copy.copy(distribution)
    distribution._validate_args = False
    if hasattr(distribution, "base_dist"):
        distribution.base_dist = _without_validation(distribution.base_dist)
    return distribution


def as_latent(latent: str | Distribution | Latent) -> Latent:
    if isinstance(latent, Latent):
        return latent
    if isinstance(latent, Distribution):
        return TorchLatent(latent)
    check_choice("latent", latent, NAMED_LATENTS)
    return NAMED_LATENTS[latent]
