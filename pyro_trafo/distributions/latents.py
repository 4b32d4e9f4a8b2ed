"""The named latent distributions F, in log space."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from . import numerics
from .execution import possibly
from .numerics import LOG_HALF, log1mexp

_EULER = 0.5772156649015329


class Latent:
    """A distribution on the real line. Every method takes finite arguments, and keeps their shape."""

    name: str
    #: Mean and variance, where they are known in closed form.
    moments: tuple[float, float] | None = None
    #: The mode, if the density is known to have only one.
    mode: float | None = None
    #: The smallest log-probability that the tail quantiles can resolve.
    tail_depth = -300.0
    #: The part of the Fisher information of a shift that comes from kinks in `log_pdf`, as in Laplace's distribution.
    #: The second derivative misses it.
    kink_information = 0.0

    def log_pdf(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def log_cdf(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def log_survival(self, z: Tensor) -> Tensor:
        return self.log_cdf(-z)

    def log_hazard(self, z: Tensor) -> Tensor:
        return self.log_pdf(z) - self.log_survival(z)

    def log_pdf_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivative of `log_pdf`."""
        raise NotImplementedError

    def lower_quantile(self, log_p: Tensor) -> Tensor:
        """The z with `log_cdf(z) == log_p`, for p up to a half."""
        raise NotImplementedError

    def upper_quantile(self, log_p: Tensor) -> Tensor:
        """The z with `log_survival(z) == log_p`, for p up to a half."""
        return -self.lower_quantile(log_p)

    def quantile(self, log_below: Tensor, log_above: Tensor) -> Tensor:
        """The z that has these two log-probabilities on its sides; the smaller one decides."""
        is_low = log_below < log_above
        low = self.lower_quantile(log_below.masked_fill(~is_low, LOG_HALF))
        return torch.where(is_low, low, self.upper_quantile(log_above.masked_fill(is_low, LOG_HALF)))

    def log_interval(self, lower: Tensor, upper: Tensor, width: Tensor) -> Tensor:
        """log(F(upper) - F(lower)). `width` is their positive difference, free of cancellation."""
        lower, upper, width = torch.broadcast_tensors(lower, upper, width)
        is_high = lower + upper > 0
        outer = torch.where(is_high, self.log_survival(lower), self.log_cdf(upper))
        inner = torch.where(is_high, self.log_survival(upper), self.log_cdf(lower))
        gap = (inner - outer).masked_fill(inner == -math.inf, -math.inf)
        narrow = gap > -(torch.finfo(gap.dtype).eps ** 0.25) * (1 + outer.abs()).clamp(max=30.0)
        result = outer + log1mexp(gap.masked_fill(narrow, -1.0))
        if not possibly(narrow):
            return result
        # The two probabilities cancel here, and the density is nearly constant: integrate it.
        nodes, weights = numerics.gauss_legendre(3, lower)
        width = width.masked_fill(~narrow, 1.0)
        log_density = self.log_pdf(lower.masked_fill(~narrow, 0.0) + nodes * width)
        return torch.where(narrow, width.log() + (log_density + weights.log()).logsumexp(0), result)

    def __repr__(self) -> str:
        return self.name


class Normal(Latent):
    """The standard normal distribution."""

    name = "normal"
    moments = (0.0, 1.0)
    mode = 0.0

    def log_pdf(self, z: Tensor) -> Tensor:
        return -0.5 * z * z - 0.5 * math.log(2 * math.pi)

    def log_cdf(self, z: Tensor) -> Tensor:
        # torch.special.log_ndtr has the right value, but its gradient overflows far out.
        is_low = z < 0
        low, high = z.masked_fill(~is_low, 0.0), z.masked_fill(is_low, 0.0)
        reach = (low * -math.sqrt(0.5)).clamp(max=torch.finfo(z.dtype).max / 4)
        below = torch.log(0.5 * torch.special.erfcx(reach)) - 0.5 * low * low
        return torch.where(is_low, below, torch.log1p(-0.5 * torch.erfc(high * math.sqrt(0.5))))

    def log_hazard(self, z: Tensor) -> Tensor:
        is_high = z > 0
        mills = torch.special.erfcx(z.masked_fill(~is_high, 0.0) * math.sqrt(0.5)) * math.sqrt(math.pi / 2)
        return torch.where(is_high, -mills.log(), super().log_hazard(z.masked_fill(is_high, 0.0)))

    def log_pdf_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return -z, z.new_full((), -1.0).expand_as(z)

    def lower_quantile(self, log_p: Tensor) -> Tensor:
        underflows = log_p < math.log(torch.finfo(log_p.dtype).tiny) / 2
        z = torch.special.ndtri(log_p.masked_fill(underflows, -1.0).exp())
        if not possibly(underflows):
            return z
        target = log_p.masked_fill(~underflows, -50.0)
        far = -(-2 * target).sqrt()
        for _ in range(5):
            far = far - (self.log_cdf(far) - target) / self.log_hazard(-far).exp()
        return torch.where(underflows, far, z)


class Logistic(Latent):
    """`F(z) = 1 / (1 + exp(-z))`."""

    name = "logistic"
    moments = (0.0, math.pi**2 / 3)
    mode = 0.0

    def log_pdf(self, z: Tensor) -> Tensor:
        return 2 * logsigmoid(z) - z

    def log_cdf(self, z: Tensor) -> Tensor:
        return logsigmoid(z)

    def log_hazard(self, z: Tensor) -> Tensor:
        return logsigmoid(z)

    def log_pdf_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        below = torch.sigmoid(z)
        return 1 - 2 * below, 2 * below * (below - 1)

    def lower_quantile(self, log_p: Tensor) -> Tensor:
        return log_p - log1mexp(log_p)

    def log_interval(self, lower: Tensor, upper: Tensor, width: Tensor) -> Tensor:
        return logsigmoid(upper) + logsigmoid(-lower) + log1mexp(-width)


class MinExtreme(Latent):
    """`F(z) = 1 - exp(-exp(z))`: the distribution of the logarithm of an exponential variable."""

    name = "min_extreme"
    moments = (-_EULER, math.pi**2 / 6)
    mode = 0.0

    def log_pdf(self, z: Tensor) -> Tensor:
        return z - numerics.exp(z)

    def log_cdf(self, z: Tensor) -> Tensor:
        # Below -20, two terms of the series are exact; above 7, the result is zero.
        series = z - 0.5 * z.clamp(max=-20.0).exp()
        return torch.where(z < -20, series, log1mexp(-z.clamp(-20.0, 7.0).exp()))

    def log_survival(self, z: Tensor) -> Tensor:
        return -numerics.exp(z)

    def log_hazard(self, z: Tensor) -> Tensor:
        return z

    def log_pdf_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        curvature = -z.exp()
        return 1 + curvature, curvature

    def lower_quantile(self, log_p: Tensor) -> Tensor:
        series = log_p + 0.5 * log_p.exp()
        return torch.where(log_p < -20, series, torch.log(-log1mexp(log_p.clamp(min=-20.0))))

    def upper_quantile(self, log_p: Tensor) -> Tensor:
        return torch.log(-log_p)

    def log_interval(self, lower: Tensor, upper: Tensor, width: Tensor) -> Tensor:
        return self.log_survival(lower) + self.log_cdf(upper + log1mexp(-width))


class MaxExtreme(Latent):
    """`F(z) = exp(-exp(-z))`: the mirror image of `MinExtreme`."""

    name = "max_extreme"
    moments = (_EULER, math.pi**2 / 6)
    mode = 0.0
    _mirror = MinExtreme()

    def log_pdf(self, z: Tensor) -> Tensor:
        return self._mirror.log_pdf(-z)

    def log_cdf(self, z: Tensor) -> Tensor:
        return self._mirror.log_survival(-z)

    def log_survival(self, z: Tensor) -> Tensor:
        return self._mirror.log_cdf(-z)

    def log_pdf_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        first, second = self._mirror.log_pdf_derivatives(-z)
        return -first, second

    def lower_quantile(self, log_p: Tensor) -> Tensor:
        return -self._mirror.upper_quantile(log_p)

    def upper_quantile(self, log_p: Tensor) -> Tensor:
        return -self._mirror.lower_quantile(log_p)

    def log_interval(self, lower: Tensor, upper: Tensor, width: Tensor) -> Tensor:
        return self._mirror.log_interval(-upper, -lower, width)


NAMED_LATENTS: dict[str, Latent] = {
    "normal": Normal(),
    "logistic": Logistic(),
    "min_extreme": MinExtreme(),
    "gompertz": MinExtreme(),
    "max_extreme": MaxExtreme(),
    "gumbel": MaxExtreme(),
}
