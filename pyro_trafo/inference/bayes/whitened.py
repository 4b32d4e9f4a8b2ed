"""The posterior of the structured coefficients, in coordinates in which it is nearly standard normal."""

import math
from typing import NamedTuple

import pyro
import torch
from pyro.distributions import Normal
from torch import Tensor

from ...design.layout import Layout
from ...design.penalties import Penalty
from ...design.tabulated import Observations, total_log_likelihood
from ...distributions.constraints import Box
from ...errors import ConvergenceWarning, warn
from ..estimate import Estimate
from ..hessian.derivatives import Expansion, Likelihood
from ..newton.solver import Newton
from .priors import Prior, RisePrior, bounds_of, has_theta_prior, inside

SITE = "whitened"
#: On fewer rows, calling torch more often costs more than the arithmetic that it saves.
_ROWS_WORTH_SPLITTING = 200
#: A bound is approached through a softplus, which is curved within this many posterior standard deviations.
_BOUNDARY_WIDTH = 0.5


class Point(NamedTuple):
    """The coefficients `(..., p)` that some noise stands for, and their parts of the log density."""

    vector: Tensor
    #: The penalties count as priors.
    log_prior: Tensor
    log_jacobian: Tensor


class WhitenedPosterior:
    """`vector = bounds(mode + colouring(noise))`: standard normal noise gives Laplace's approximation.

    The baseline is part of the vector, and the whitening takes out its correlation with the coefficients.
    So even a mean-field guide on the noise gives intervals of the right width.
    """

    def __init__(
        self, layout: Layout, observations: Observations, penalty: Penalty, priors: list[Prior], estimate: Estimate
    ) -> None:
        vector, held = estimate.vector, layout.held | estimate.aliased
        self.layout, self.observations, self.penalty, self.priors, self.held = (
            layout,
            observations,
            penalty,
            priors,
            held,
        )
        edf = torch.ones_like(vector) if estimate.edf is None else estimate.edf.nan_to_num(1.0).clamp(0, 1)
        #: The degrees of freedom of each free increment of the baseline; zero for all other coefficients.
        self.increments = edf * (layout.lower.isfinite() & ~held)
        self.rise = (
            None if has_theta_prior(priors) else RisePrior.of(layout, observations.outcome, held, self.increments)
        )
        (self.free,) = (~held).nonzero(as_tuple=True)
        likelihood, (lower, upper) = Likelihood(layout, observations), bounds_of(layout, priors, held)
        spread = likelihood.expand(layout.linear(vector)).information.damping_unit().rsqrt().clamp(max=1.0)
        self.vector_at_mode = torch.where(held, vector, inside(vector, lower, upper, spread))
        # The first pass only finds the scale on which the softplus should be curved.
        is_bounded = lower.isfinite() | upper.isfinite()
        for width in (10.0, _BOUNDARY_WIDTH) if is_bounded.any() else (_BOUNDARY_WIDTH,):
            self.bounds = Box(lower, upper, torch.where(is_bounded, width * spread, 1.0))
            newton = Newton(likelihood, penalty, self.vector_at_mode, _PriorTerm(self))
            newton.lower = torch.full_like(lower, -math.inf)
            newton.run(held)
            self.vector_at_mode, information = newton.vector, newton.total().information
            if penalty.sparse is not None:
                # A lasso has no curvature, so the normal distribution with its prior's variance stands in for it.
                precision = torch.zeros_like(vector)
                precision[penalty.sparse.index] = (penalty.sparse.rates * penalty.total_weight) ** 2 / 2
                information = information.plus_diagonal(precision * (newton.vector == 0))
            information = information.restricted(~held)
            factor, damping = information.damped_factor(1e-13)
            spread = factor.inverse_diagonal().sqrt()
        if damping > 1e-6:
            warn("The posterior has no proper mode, so only 'hmc' and 'nuts' can be trusted.", ConvergenceWarning)
        self.mode = self.bounds.unconstrain(self.vector_at_mode)
        self.colouring, self.slope = factor.colouring(), self.bounds.slope(self.mode)
        #: What was factorised: the Hessian at the mode, with the identity for the coefficients that are held.
        self.information = information.plus_diagonal((1e-13 + 3 * damping) * information.damping_unit())
        self._parts, self.level = _by_kind(observations), 0.0
        self.level = float(self.log_density(torch.zeros(self.size)))

    @property
    def size(self) -> int:
        """The length of the noise."""
        return len(self.free)

    def padded(self, noise: Tensor) -> Tensor:
        """With zeros for the coefficients that are held."""
        noise = noise.double()
        if len(self.free) == len(self.held):
            return noise
        return noise.new_zeros(*noise.shape[:-1], len(self.held)).index_copy(-1, self.free, noise)

    def point(self, noise: Tensor) -> Point:
        return self.displaced(self.colouring(self.padded(noise)), penalised=bool(self.penalty))

    def displaced(self, step: Tensor, *, penalised: bool) -> Point:
        """The point that is `step` away from the mode to first order, and always within the bounds."""
        raw = self.mode + step / self.slope
        vector = self.bounds.constrain(raw)
        log_prior = self.log_prior(vector).expand(vector.shape[:-1])
        if penalised:
            log_prior = log_prior - self.penalty.value(self.layout.linear(vector))
        return Point(vector, log_prior, self.bounds.log_jacobian(raw).sum(-1))

    def in_batches(self, noise: Tensor) -> tuple[Tensor, ...]:
        """Draws `(D, size)` in parts whose likelihood fits in memory."""
        return noise.split(max(1, 2**20 // max(len(self.observations), self.size**2 // 16)))

    def log_prior(self, vector: Tensor) -> Tensor:
        rise = vector.new_zeros(()) if self.rise is None else self.rise.log_prob(vector)
        return sum((prior.log_prob(vector, self.held) for prior in self.priors), rise)

    def log_density(self, noise: Tensor) -> Tensor:
        return self.log_density_at(self.point(noise))

    def log_density_at(self, point: Point) -> Tensor:
        vector, log_prior, log_jacobian = point
        likelihood = (total_log_likelihood(self.layout, vector, part) for part in self._parts)
        return sum(likelihood, log_prior + log_jacobian - self.level)

    def model(self) -> None:
        """The Pyro model that guides are built on. Its one site has torch's default dtype, as they expect."""
        noise = pyro.sample(SITE, Normal(torch.zeros(self.size), 1.0).to_event(1).mask(False))
        pyro.factor("log_density", self._softened(noise).to(noise.dtype))

    def _softened(self, noise: Tensor) -> Tensor:
        """The log density, compressed logarithmically far below its maximum, so that an outlier cannot derail SVI."""
        noise, limit = noise.clone(), 100.0 + 10 * self.size
        if noise.requires_grad:
            noise.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
        fall = -self.log_density(noise).nan_to_num(-1e300, neginf=-1e300)
        return -fall.clamp(max=limit) - limit * (fall / limit).clamp(min=1.0).log()


def _by_kind(observations: Observations) -> list[Observations]:
    """Exact and censored rows apart, so that no row's likelihood is computed in a form that it does not have."""
    table = observations.table
    if len(table.kinds) == 1 or len(observations) < _ROWS_WORTH_SPLITTING:
        return [observations]
    parts = (observations.take((table.kind == kind).nonzero()[:, 0]) for kind in table.kinds)
    return [
        part.replace(table=part.table.replace(kinds=(kind,))) for kind, part in zip(table.kinds, parts, strict=True)
    ]


class _PriorTerm:
    """Minus the log of the priors and of the bounds' Jacobian, for Newton's method."""

    def __init__(self, posterior: WhitenedPosterior) -> None:
        self.posterior = posterior

    def _separable(self, vector: Tensor) -> Tensor:
        posterior = self.posterior
        priors = sum(prior.log_prob(vector, posterior.held) for prior in posterior.priors if not prior.is_joint)
        return -(priors + self._log_jacobian(vector))

    def _log_jacobian(self, vector: Tensor) -> Tensor:
        """An increment's posterior is skewed like a gamma distribution, whose mean is the mode of its logarithm."""
        bounds, share = self.posterior.bounds, self.posterior.increments
        logs = (vector - bounds.lower_bound).masked_fill(share == 0, 1.0).log()
        return share @ logs + (1 - share) @ bounds.log_jacobian(bounds.unconstrain(vector))

    def value(self, vector: Tensor) -> float:
        bounds = self.posterior.bounds
        if not ((vector > bounds.lower_bound) & (vector < bounds.upper_bound)).all():
            return math.inf
        return -float(self.posterior.log_prior(vector) + self._log_jacobian(vector))

    @torch.enable_grad()
    def added_to(self, expansion: Expansion, vector: Tensor) -> Expansion:
        point = vector.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(self._separable(point), point, create_graph=True)
        (curvature,) = torch.autograd.grad((gradient + 0 * point).sum(), point)
        gradient = gradient.detach()
        information = expansion.information.dense().plus_diagonal(curvature.nan_to_num(0.0).clamp(min=0))
        if self.posterior.rise is not None:
            baseline, (slope, hessian) = self.posterior.layout.baseline, self.posterior.rise.derivatives(vector)
            gradient[baseline] -= slope
            information.head[baseline, baseline] -= hessian
        for prior in (prior for prior in self.posterior.priors if prior.is_joint):

            def own(values: Tensor, prior: Prior = prior) -> Tensor:
                return -prior.log_prob(vector.index_copy(0, prior.index, values), self.posterior.held)

            gradient[prior.index] += torch.autograd.functional.jacobian(own, vector[prior.index])
            hessian = torch.autograd.functional.hessian(own, vector[prior.index])
            in_head = prior.index < len(information.head)
            information.head[prior.index[in_head, None], prior.index[in_head]] += hessian[in_head][:, in_head]
            information.tail[prior.index[~in_head] - len(information.head)] += hessian.diagonal()[~in_head]
        return Expansion(expansion.value, expansion.gradient + gradient, information)
