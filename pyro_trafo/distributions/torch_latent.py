"""A user's torch distribution as the latent distribution."""

import copy
import functools
import math

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..arguments import check_choice
from ..errors import OptionError
from . import execution, numerics
from .execution import possibly
from .latents import NAMED_LATENTS, Latent
from .numerics import along_first

# The exp-sinh rule of Takahasi and Mori (1974) on (0, inf): it integrates light and heavy tails alike.
_STEPS = [k / 16 for k in range(-60, 61)]
_TAIL_NODES = [math.exp(math.pi / 2 * math.sinh(t)) for t in _STEPS]
_TAIL_LOG_WEIGHTS = [math.pi / 2 * math.sinh(t) + math.log(math.pi / 32 * math.cosh(t)) for t in _STEPS]


class TorchLatent(Latent):
    """Torch's `cdf` rounds to 0 or 1 in the tails, so there the density is integrated instead."""

    tail_depth = -100.0

    def __init__(self, distribution: Distribution) -> None:
        self.name = type(distribution).__name__
        if distribution.batch_shape or distribution.event_shape:
            raise OptionError(f"The latent {self.name} must be one scalar distribution; vary it by shift and scale.")
        if not isinstance(distribution.support, type(constraints.real)):
            raise OptionError(f"The latent {self.name} must live on the whole real line.")
        self.distribution = _without_validation(distribution)
        try:
            quarter = self.distribution.cdf(self.distribution.icdf(torch.tensor(0.25, device="cpu")))
        except NotImplementedError:
            raise OptionError(f"The latent {self.name} needs both cdf and icdf.") from None
        # The quantile search trusts icdf to start on the right side.
        if execution.evidently(~((quarter - 0.25).abs() < 1e-2)):
            raise OptionError(f"The icdf of the latent {self.name} is not the inverse of its cdf.")

    def log_pdf(self, z: Tensor) -> Tensor:
        return self.distribution.log_prob(z).to(z.dtype)

    def log_cdf(self, z: Tensor) -> Tensor:
        return self._log_side(z, -1.0)

    def log_survival(self, z: Tensor) -> Tensor:
        return self._log_side(z, 1.0)

    def _log_side(self, z: Tensor, side: float) -> Tensor:
        below = self.distribution.cdf(z.detach()).detach()
        in_tail = torch.minimum(below, 1 - below) < 1e-3
        central = self._cdf(torch.where(in_tail, self._median(z), z))
        result = central.log() if side < 0 else torch.log1p(-central)
        if not possibly(in_tail):
            return result
        outward = torch.where(below < 0.5, -1.0, 1.0).to(z.dtype)
        log_tail = self._log_tail(torch.where(in_tail, z, self._median(z)), outward)
        other_side = torch.log1p(-log_tail.clamp(max=-1.0).exp())
        return torch.where(in_tail, torch.where(outward == side, log_tail, other_side), result)

    def _cdf(self, z: Tensor) -> Tensor:
        below = self.distribution.cdf(z.detach()).to(z.dtype)
        if not execution.needs_derivatives(z):
            return below
        # The density gives the derivatives, since autograd finds a slope of zero at the centre of a cdf built on abs().
        return below + numerics.moving_end(lambda z: self.log_pdf(z).exp(), z, "the cdf of a torch latent distribution")

    def _median(self, like: Tensor) -> Tensor:
        return self.distribution.icdf(like.new_tensor(0.5)).detach().to(like.dtype)

    def _log_tail(self, z: Tensor, outward: Tensor) -> Tensor:
        """The log-probability beyond `z`, on the side that has the sign of `outward`."""
        # The nodes are spread over the distance in which the density falls by a factor of e. A rough slope will do.
        at = z.detach()
        step = torch.finfo(z.dtype).eps ** (1 / 3) * (at - self._median(z))
        slope = (self.log_pdf(at) - self.log_pdf(at - step)).detach() / step
        reach = slope.abs().reciprocal().nan_to_num(1.0, 1.0).clamp(min=1e-30)
        points = z + outward * reach * along_first(_TAIL_NODES, z)
        vanishes = ~self.log_pdf(points.detach()).isfinite()
        log_density = self.log_pdf(torch.where(vanishes, self._median(z), points))
        terms = log_density.masked_fill(vanishes, -math.inf) + along_first(_TAIL_LOG_WEIGHTS, z)
        # A sum of nothing but zeros has no gradient of its logarithm.
        nothing = vanishes.all(0) & ~z.isnan()
        total = terms.masked_fill(vanishes.all(0), 0.0).logsumexp(0) + reach.log()
        return total.masked_fill(nothing, -math.inf).masked_fill(z.isnan(), math.nan)

    def log_pdf_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            z = z.detach().clone().requires_grad_()
            (first,) = torch.autograd.grad(self.log_pdf(z).sum(), z, create_graph=True)
            (second,) = torch.autograd.grad((first + 0 * z).sum(), z)
        return first.detach(), second

    @functools.cached_property
    def kink_information(self) -> float:  # type: ignore[override]
        p = (torch.arange(20_000, dtype=torch.float64) + 0.5) / 20_000
        first, second = self.log_pdf_derivatives(self.distribution.icdf(p).double())
        fisher, smooth = float((first**2).mean()), -float(second.mean())
        return fisher - smooth if fisher - smooth > 0.05 * fisher else 0.0

    def lower_quantile(self, log_p: Tensor) -> Tensor:
        return self._tail_quantile(log_p, -1.0)

    def upper_quantile(self, log_p: Tensor) -> Tensor:
        return self._tail_quantile(log_p, 1.0)

    def _tail_quantile(self, log_p: Tensor, side: float) -> Tensor:
        z = execution.search(lambda log_p: self._solve(log_p, side), log_p)
        # The slope has derivatives if `log_p` or a parameter of the distribution has.
        slope = -side * (self.log_pdf(z) - log_p).exp()
        if not execution.needs_derivatives(slope):
            return z
        return numerics.implicit(z, lambda z: self._log_side(z, side) - log_p, slope)

    def _solve(self, log_p: Tensor, side: float) -> Tensor:
        tolerance = torch.finfo(log_p.dtype).eps ** 0.75
        p = log_p.clamp(min=-9.0).exp()
        start = self.distribution.icdf(p if side < 0 else 1 - p).to(log_p.dtype).detach()

        def newton_step(z: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
            # On the scale of log(-log p), it does not overshoot even in a doubly exponential tail.
            log_tail = self._log_side(z, side)
            error = (log_p / log_tail).log()
            return (z - side * error * log_tail * (log_tail - self.log_pdf(z)).exp()).detach(), error.detach()

        state = start, torch.ones_like(start)
        return execution.iterate(lambda z, error: error.abs() > tolerance, newton_step, state, most=200)[0]


def _without_validation(distribution: Distribution) -> Distribution:
    """Transformed distributions such as torch's Gumbel refuse their own far tails when they validate."""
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
