"""The posterior of the structured coefficients, in coordinates in which it is nearly standard normal."""

import math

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
from .priors import Prior, RisePrior, bounds_of, inside

SITE = "whitened"
#: Bounds bend the coordinates within this many posterior standard deviations.
_BOUNDARY_WIDTH = 0.5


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
        self.rise = RisePrior.of(layout, held, self.increments)
        (self.free,) = (~held).nonzero(as_tuple=True)
        likelihood, (lower, upper) = Likelihood(layout, observations), bounds_of(layout, priors, held)
        spread = likelihood.expand(layout.linear(vector)).information.damping_unit().rsqrt().clamp(max=1.0)
        self.vector_at_mode = torch.where(held, vector, inside(vector, lower, upper, spread))
        # The first pass only finds the scale on which the bounds should bend.
        is_bounded = lower.isfinite() | upper.isfinite()
        for curvature in (10.0, _BOUNDARY_WIDTH) if is_bounded.any() else (_BOUNDARY_WIDTH,):
            self.bounds = Box(lower, upper, torch.where(is_bounded, curvature * spread, 1.0))
            newton = Newton(likelihood, penalty, self.vector_at_mode, _PriorTerm(self))
            newton.lower = torch.full_like(lower, -math.inf)
            newton.run(held)
            self.vector_at_mode, information = newton.vector, newton.total().information
            if penalty.sparse is not None:
                # A lasso has no curvature, so the normal law with its prior's variance stands in for it.
                precision = torch.zeros_like(vector)
                precision[penalty.sparse.index] = (penalty.sparse.rates * penalty.total_weight) ** 2 / 2
                information = information.plus_diagonal(precision * (newton.vector == 0))
            factor, damping = information.restricted(~held).damped_factor(1e-13)
            spread = factor.inverse_diagonal().sqrt()
        if damping > 1e-6:
            warn("The posterior has no proper mode, so only method='nuts' can be trusted.", ConvergenceWarning)
        self.mode = self.bounds.unconstrain(self.vector_at_mode)
        self.colouring, self.slope = factor.colouring(), self.bounds.slope(self.mode)
        self.level = 0.0
        self.level = float(self.log_density(torch.zeros(len(self.free))))

    def raw(self, noise: Tensor) -> Tensor:
        noise = noise.double()
        if len(self.free) < len(self.held):
            noise = noise.new_zeros(*noise.shape[:-1], len(self.held)).index_copy(-1, self.free, noise)
        return self.mode + self.colouring(noise) / self.slope

    def vector(self, noise: Tensor) -> Tensor:
        return self.bounds.constrain(self.raw(noise))

    def log_prior(self, vector: Tensor) -> Tensor:
        rise = vector.new_zeros(()) if self.rise is None else self.rise.log_prob(vector)
        return sum((prior.log_prob(vector, self.held) for prior in self.priors), rise)

    def log_density(self, noise: Tensor) -> Tensor:
        raw = self.raw(noise)
        vector = self.bounds.constrain(raw)
        total = total_log_likelihood(self.layout, vector, self.observations) + self.log_prior(vector)
        total = total - self.penalty.value(self.layout.linear(vector)) if self.penalty else total
        return total + self.bounds.log_jacobian(raw).sum(-1) - self.level

    def model(self) -> None:
        """The Pyro model that guides are built on. Its one site has torch's default dtype, as they expect."""
        noise = pyro.sample(SITE, Normal(torch.zeros(len(self.free)), 1.0).to_event(1).mask(False))
        pyro.factor("log_density", self._softened(noise).to(noise.dtype))

    def _softened(self, noise: Tensor) -> Tensor:
        """The log density, falling only logarithmically where it has no mass, so that a stray draw does no harm."""
        noise, limit = noise.clone(), 100.0 + 10 * len(self.free)
        if noise.requires_grad:
            noise.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
        fall = -self.log_density(noise).nan_to_num(-1e300, neginf=-1e300)
        return -fall.clamp(max=limit) - limit * (fall / limit).clamp(min=1.0).log()


class _PriorTerm:
    """Minus the log of the priors and of the bounds' Jacobian, for Newton's method."""

    def __init__(self, posterior: WhitenedPosterior) -> None:
        self.posterior = posterior

    def _separable(self, vector: Tensor) -> Tensor:
        posterior = self.posterior
        priors = sum(prior.log_prob(vector, posterior.held) for prior in posterior.priors if not prior.is_joint)
        return -(priors + self._log_jacobian(vector))

    def _log_jacobian(self, vector: Tensor) -> Tensor:
        """An increment's posterior is skewed like a gamma law, whose mean is the mode of its logarithm."""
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
