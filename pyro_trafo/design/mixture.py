"""A weighted mixture of transformation distributions, with the methods that predictions need."""

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from ..distributions import TransformationDistribution, moments
from .mixture_quantiles import narrowed


class Mixture(TorchDistribution):
    """`components` has batch shape `(K, n)`, and `weights` `(K,)` or `(K, n)`. Arguments broadcast against `(n,)`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, components: TransformationDistribution, weights: Tensor) -> None:
        self.components, self.weights = components, weights.reshape(len(weights), -1)
        self.basis, self.latent, self.bounds = components.basis, components.latent, components.bounds
        super().__init__(components.batch_shape[1:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self.basis.domain

    def log_prob(self, value: Tensor) -> Tensor:
        return self._mixed("log_prob", value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = torch.Size(sample_shape).numel()
        picked = torch.multinomial(self.weights.expand(-1, *self.batch_shape).nan_to_num(1.0).T, count, True).T
        # One draw of every component at a time keeps the memory bounded.
        draws = [self.components.sample().gather(0, own[None])[0] for own in picked]
        return torch.stack(draws).reshape(*sample_shape, *self.batch_shape)

    def _for_components(self, value: Tensor | float) -> Tensor:
        value = torch.as_tensor(value, dtype=self.weights.dtype, device=self.weights.device)
        return torch.atleast_1d(value).unsqueeze(-2)

    def _mixed(self, method: str, *values: Tensor) -> Tensor:
        each = getattr(self.components, method)(*(self._for_components(value) for value in values))
        return (each + self.weights.log()).logsumexp(-2)

    def truncated(self, *, lower: Tensor) -> "Mixture":
        """The mixture given survival beyond `lower`. By Bayes' rule, that also reweights the components."""
        weights = (self.weights.log() + self.components.log_survival(lower)).softmax(0)
        return Mixture(self.components.truncated(lower=lower), weights)

    def log_prob_interval(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self._mixed("log_prob_interval", lower, upper)

    def log_cdf(self, value: Tensor) -> Tensor:
        return self._mixed("log_cdf", value).clamp(max=0)

    def log_survival(self, value: Tensor) -> Tensor:
        return self._mixed("log_survival", value).clamp(max=0)

    def cdf(self, value: Tensor) -> Tensor:
        return self.log_cdf(value).exp()

    def cumulative_hazard(self, value: Tensor) -> Tensor:
        return -self.log_survival(value)

    def hazard(self, value: Tensor) -> Tensor:
        log_density = self.log_prob_interval(value, value)
        before = self.basis.previous(value) if self.basis.has_discrete_domain else self.bounds.just_below(value)
        at_risk = self.log_survival(before)
        return (log_density - at_risk.masked_fill(log_density == -math.inf, 0.0)).exp()

    def transform(self, value: Tensor) -> Tensor:
        """The h with `F(h) == cdf`."""
        return latent_position(self, value)

    def icdf(self, p: Tensor) -> Tensor:
        """The quantile, which lies between the components' quantiles and is searched for there.

        Bisection takes the geometric mean of positive ends that are far apart, so it copes with many decades.
        """
        p = self._for_components(p).squeeze(-2)
        each = self.components.icdf(p.unsqueeze(-2))
        basis, is_discrete = self.basis, self.basis.has_discrete_domain
        # A discrete response is searched by the ranks of its values.
        each = basis.rank(each) if is_discrete else each
        lowest, highest = each.amin(-2), each.amax(-2)
        lower, upper = (lowest - float(is_discrete)).clamp(-1e300, 1e300), highest.clamp(-1e300, 1e300)
        if self.bounds and not is_discrete:
            # Bisection would only come close to a mass on the lower bound.
            upper = torch.where((lower == self.bounds.lower) & (self.log_cdf(lower) >= p.log()), lower, upper)
        uncensored = self.components.uncensored
        if not (is_discrete or uncensored.is_truncated):
            lower, upper = narrowed(uncensored, self.weights, p, lower, upper)
        for _ in range(120):
            far_apart = (lower > 0) & (upper > 4 * lower)
            middle = torch.where(far_apart, lower.abs().sqrt() * upper.abs().sqrt(), lower / 2 + upper / 2)
            middle = middle.floor() if is_discrete else middle
            if not (is_open := (middle > lower) & (middle < upper)).any():
                break
            y = basis.value_at(middle)
            reached = torch.where(p > 0.5, self.log_survival(y) <= torch.log1p(-p), self.log_cdf(y) >= p.log())
            lower, upper = (
                torch.where(is_open & ~reached, middle, lower),
                torch.where(is_open & reached, middle, upper),
            )
        return basis.value_at(torch.where((lowest == highest) | (upper == 1e300), highest, upper))

    def draw(self, uniform: Tensor) -> Tensor:
        """One value for each uniform number: its interval picks a component, and its place there a quantile."""
        (used,) = self.weights[:, 0].nonzero(as_tuple=True)
        weights = self.weights[used, 0]
        starts = weights.cumsum(0) - weights
        picked = torch.searchsorted(starts, uniform, right=True) - 1
        place = ((uniform - starts[picked]) / weights[picked]).clamp(2.0**-54, 1 - 2.0**-53)
        return self.components.icdf(place).gather(0, used[picked][None])[0]

    @property
    def mean(self) -> Tensor:
        return self._weighted(self.components.mean)

    @property
    def variance(self) -> Tensor:
        means, variances = moments.mean_and_variance(self.components.uncensored)
        # A component with an infinite mean has an infinite variance, which `inf - inf` would turn into NaN.
        finite = means.masked_fill(means.isinf(), 0.0)
        return self._weighted(variances + (finite - self._weighted(finite)) ** 2).expand(self.batch_shape)

    def _weighted(self, values: Tensor) -> Tensor:
        """The mean over the components. One without weight does not count, even if its value is infinite."""
        return (values.masked_fill(self.weights == 0, 0.0) * self.weights).sum(0)


AnyDistribution = TransformationDistribution | Mixture


def latent_position(distribution: AnyDistribution, points: Tensor) -> Tensor:
    """The z with `F(z) == cdf(points)`, for the latent cdf F. Without truncation and mixing, that is h itself."""
    below, above = distribution.log_cdf(points), distribution.log_survival(points)
    is_bottom, is_top = below == -math.inf, above == -math.inf
    # A finite stand-in keeps the gradient free of NaN where z is infinite.
    z = distribution.latent.quantile(*(side.masked_fill(is_bottom | is_top, math.log(0.5)) for side in (below, above)))
    return z.masked_fill(is_bottom, -math.inf).masked_fill(is_top, math.inf)
