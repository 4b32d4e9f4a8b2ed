"""Probabilities of the response itself, with truncation but before any censoring."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import likelihood, numerics
from .bases.base import Basis
from .bases.thresholds import ThresholdBasis
from .bounds import Bounds
from .censoring import Censoring
from .execution import evidently, possibly
from .latents import Latent
from .numerics import LOG_HALF


@dataclass(eq=False)
class Uncensored:
    """The distribution `P(Y <= y) = F(scale * a(y)' theta + shift)`, given `lower < Y <= upper`.

    `TransformationDistribution` converts and checks its arguments, and leaves the arithmetic to this value.
    Parameters are kept unexpanded, so that work on a shared `theta` is done once. Change one with `replace`.
    """

    basis: Basis
    latent: Latent
    theta: Tensor
    shift: Tensor
    scale: Tensor
    #: Whether the parameters were checked. If not, a row with a NaN parameter gives NaN.
    validate: bool
    #: Probability beyond these is moved onto them, before any truncation. Formula models set them.
    bounds: Bounds
    #: The truncation bounds.
    lower: Tensor | None = None
    upper: Tensor | None = None

    @property
    def shape(self) -> torch.Size:
        """The shape to which the parameters and truncation bounds broadcast."""
        parts = (self.shift, self.scale, self.lower, self.upper)
        return torch.broadcast_shapes(self.theta.shape[:-1], *(part.shape for part in parts if part is not None))

    @property
    def is_truncated(self) -> bool:
        return self.lower is not None or self.upper is not None

    def truncation(self) -> tuple[Tensor, Tensor]:
        """The truncation bounds, which are infinite where none was given."""
        infinity = self.theta.new_tensor(math.inf)
        return (-infinity if self.lower is None else self.lower, infinity if self.upper is None else self.upper)

    def extremes(self) -> tuple[Tensor, Tensor]:
        """The lowest and the highest possible response."""
        lower, upper = self.truncation()
        if self.basis.has_discrete_domain:
            basis, top = self.basis, self.basis.size if isinstance(self.basis, ThresholdBasis) else math.inf
            lower = basis.value_at((basis.rank(lower) + 1).clamp(min=0))
            upper = basis.value_at(basis.rank(upper).clamp(max=top))
        elif self.basis.has_positive_domain:
            lower = lower.clamp(min=0.0)
        if not self.bounds:
            return lower, upper
        return lower.clamp(self.bounds.lower, self.bounds.upper), upper.clamp(self.bounds.lower, self.bounds.upper)

    def in_float64(self) -> "Uncensored":
        """The same distribution in double precision, without checks."""
        lower, upper = (None if bound is None else bound.double() for bound in (self.lower, self.upper))
        theta, shift, scale = self.theta.double(), self.shift.double(), self.scale.double()
        return replace(self, theta=theta, shift=shift, scale=scale, lower=lower, upper=upper, validate=False)

    def to_latent(self, height: Tensor) -> Tensor:
        """h, from the baseline's value `a(y)' theta`."""
        return torch.addcmul(self.shift, self.scale, height)

    def transform(self, value: Tensor) -> Tensor:
        """h(y), which is infinite where the response cannot reach."""
        below, above = self.basis.infinite_sides(value)
        if self.bounds:
            below, above = below | (value < self.bounds.lower), above | (value > self.bounds.upper)
        inside = value.masked_fill(below | above, likelihood.harmless_point(self.basis))
        z = self.to_latent(self.basis.curve_value(self.theta, inside))
        infinite = 0 * z.detach() + torch.where(below, -math.inf, math.inf).to(z.dtype)
        return self.with_missing_rows(torch.where(below | above, infinite, z))

    def log_density(self, value: Tensor) -> Tensor:
        """The log-density, or for a discrete response the log-mass."""
        return self.log_prob(value, Censoring())

    def log_prob(self, value: Tensor, censoring: Censoring) -> Tensor:
        """The log-likelihood of values that were recorded under `censoring`."""
        right, left = censoring.right, censoring.left
        # Which arguments exist, and not their values, tells whether an event can have two finite ends.
        has_two_ends = censoring.upper is not None or self.upper is not None or not (left is None or self.lower is None)
        if has_two_ends or self.bounds or self.basis.has_discrete_domain:
            lower, upper = censoring.interval(value)
            return self.log_event(lower, upper, lower == upper)
        if self.lower is not None:
            return self.with_missing_rows(self._log_prob_after(self.lower, value, right))
        return self.with_missing_rows(likelihood.log_exact_or_tail(self.latent, self._curve, value, right, left))

    def _log_prob_after(self, entry: Tensor, value: Tensor, right: Tensor | None) -> Tensor:
        """`log_event` for exact and right-censored values after late entry."""
        is_early = value < entry
        value = torch.where(is_early, entry, value)
        log_mass = likelihood.log_exact_or_tail(self.latent, self._curve, value, right, None)
        log_kept = self.log_untruncated(entry, None)
        result = log_mass - log_kept.masked_fill(log_mass == -math.inf, 0.0)
        if right is None:
            return result.masked_fill(is_early, -math.inf)
        if evidently(cancels := _cancels(result, log_kept) & right):
            result = _by_complement(result, cancels, log_kept, [self.log_untruncated(entry, value)])
        if possibly(collapsed := log_kept == -math.inf):
            result = result.masked_fill(collapsed & right & (value == entry), 0.0)
        return result.masked_fill(is_early & ~right, -math.inf)

    def log_cdf(self, value: Tensor) -> Tensor:
        if self.is_truncated:
            return self.log_event(value.new_tensor(-math.inf), value)
        return self.with_missing_rows(self.log_untruncated(None, value))

    def log_survival(self, value: Tensor) -> Tensor:
        if self.is_truncated:
            return self.log_event(value, value.new_tensor(math.inf))
        return self.with_missing_rows(self.log_untruncated(value, None))

    def hazard(self, value: Tensor) -> Tensor:
        """The density over P(Y > y); for a discrete response and at a bound, P(Y = y) / P(Y >= y)."""
        if self.bounds and self.bounds.censors and not self.basis.has_discrete_domain:
            # Nothing lies below the lower bound, and nothing else is at risk at the upper one.
            mass = self.log_density(value).exp()
            at_bound = torch.where(value == self.bounds.upper, (mass > 0).to(mass.dtype), mass)
            return torch.where(self.bounds.holds_mass(value), at_bound, self._hazard(value))
        return self._hazard(value)

    def _hazard(self, value: Tensor) -> Tensor:
        if self.basis.has_discrete_domain:
            log_mass = self.log_density(value)
            at_risk = self.log_survival(self.basis.previous(value))
            return (log_mass - at_risk.masked_fill(log_mass == -math.inf, 0.0)).exp()
        lowest, highest = self.extremes()
        outside = torch.logical_or(*self.basis.infinite_sides(value)) | (value < lowest) | (value > highest)
        value = value.masked_fill(outside, 1.0)
        height, slope = self.basis.curve_value_and_slope(self.theta, value)
        log_hazard = self.latent.log_hazard(self.to_latent(height)) + numerics.log(self.scale * slope)
        if self.upper is not None:
            # Only what lies below the upper bound is still at risk.
            kept = self.log_untruncated(value, self.upper)
            all_above = self.log_untruncated(value, None)
            log_hazard = log_hazard - torch.where(all_above == -math.inf, 0.0, kept - all_above)
        return self.with_missing_rows(numerics.exp(log_hazard.masked_fill(outside, -math.inf)))

    def log_event(self, lower: Tensor, upper: Tensor, exact: Tensor | None = None) -> Tensor:
        """log P(lower < Y <= upper), or the log-density where `exact` is set."""
        if not self.is_truncated:
            return self.with_missing_rows(self.log_untruncated(lower, upper, exact))
        low, high = self.truncation()
        if exact is not None:
            exact = exact & (upper <= high) & (upper > low if self.basis.has_discrete_domain else upper >= low)
            exact = exact & ~(self.bounds.holds_mass(upper) & (upper == low)) if self.bounds else exact
        lower, upper = torch.where(lower < low, low, lower), torch.where(upper > high, high, upper)
        log_mass, log_kept = self.log_untruncated(lower, upper, exact), self.log_untruncated(self.lower, self.upper)
        result = log_mass - log_kept.masked_fill(log_mass == -math.inf, 0.0)
        cancels = _cancels(result, log_kept) if exact is None else _cancels(result, log_kept) & ~exact
        # In a likelihood only the absolute error counts, so a recorded graph is spared this refinement.
        if possibly(cancels) if exact is None else evidently(cancels):
            sides = [self.log_untruncated(low, lower), self.log_untruncated(upper, high)]
            result = _by_complement(result, cancels, log_kept, sides)
        if possibly(log_kept == -math.inf):
            at_low, at_high = self.collapsed(log_kept)
            covers = (at_low & (lower == low)) | (at_high & (upper == high))
            is_filled = (
                self.basis.rank(upper) > self.basis.rank(lower) if self.basis.has_discrete_domain else upper > lower
            )
            result = result.masked_fill(covers & is_filled, 0.0)
        return self.with_missing_rows(result)

    def log_untruncated(self, lower: Tensor | None, upper: Tensor | None, exact: Tensor | None = None) -> Tensor:
        """What `log_event` would be without truncation. An end that is None is open."""
        if lower is None and upper is not None and not self.bounds:
            return likelihood.log_tail(self.latent, self._curve, upper, below=True)
        if upper is None and lower is not None and not self.bounds:
            return likelihood.log_tail(self.latent, self._curve, lower, below=False)
        lower = self.theta.new_tensor(-math.inf) if lower is None else lower
        upper = self.theta.new_tensor(math.inf) if upper is None else upper
        is_discrete = self.basis.has_discrete_domain
        lower, upper, exact = self.bounds.unbounded_event(lower, upper, exact, is_discrete=is_discrete)
        return likelihood.log_mass(self.latent, self._curve, lower, upper, exact)

    @property
    def _curve(self) -> likelihood.Curve:
        return likelihood.Curve(self.basis, self.theta, self.shift, self.scale, self.validate)

    def collapsed(self, log_kept: Tensor) -> tuple[Tensor, Tensor]:
        """Where the lower, or the upper, truncation bound holds all probability. `log_kept` is that between them.

        That happens when the bound is so far in a tail that even the logarithm of what lies beyond it overflows.
        """
        if self.lower is None or self.upper is None:
            is_empty = log_kept == -math.inf
            return (
                (torch.zeros_like(is_empty), is_empty) if self.lower is None else (is_empty, torch.zeros_like(is_empty))
            )
        return self.log_untruncated(self.lower, None) == -math.inf, self.log_untruncated(None, self.upper) == -math.inf

    def with_missing_rows(self, result: Tensor) -> Tensor:
        """`result`, with NaN in the rows that have a NaN parameter."""
        if self.validate:
            return result
        missing = (self.theta.sum(-1) + self.shift + self.scale).isnan()
        return result.masked_fill(missing, math.nan) if possibly(missing) else result


def _cancels(log_ratio: Tensor, log_kept: Tensor) -> Tensor:
    """Where a probability under truncation is so near one that the difference of two logarithms loses its digits."""
    return (log_ratio > LOG_HALF) & (log_ratio > torch.finfo(log_ratio.dtype).eps ** 0.25 * log_kept)


def _by_complement(log_ratio: Tensor, cancels: Tensor, log_kept: Tensor, log_sides: list[Tensor]) -> Tensor:
    """Where `log_ratio` cancels, one minus the probabilities on the sides of the event takes its place."""
    first, *others = ((side - log_kept).masked_fill(~cancels, -math.inf).exp() for side in log_sides)
    return torch.where(cancels, torch.log1p(-sum(others, first).clamp(max=0.75)), log_ratio)
