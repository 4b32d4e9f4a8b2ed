"""A posterior in which the weights of the quadratic penalties are unknown too.

A penalty is a normal prior, and its weight a precision. Sampled as they stand, a precision and its coefficients
form a funnel. So the coefficients are whitened by their approximate conditional distribution given the weights,
which moves between the centred and the non-centred form by itself (Kleppe 2019, "Dynamically rescaled
Hamiltonian Monte Carlo for Bayesian hierarchical models").
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from ...design.layout import Layout
from ...design.penalties import Penalty
from ...design.tabulated import Observations
from ...distributions.constraints import Box
from ..estimate import Estimate
from ..smoothing.marginal import on_range, with_weights
from .priors import Prior
from .whitened import Point, WhitenedPosterior


@dataclass(frozen=True)
class Deviation:
    """The standard deviation that stands for one weight of a penalty: `weight == (unit / deviation) ** 2`."""

    label: str
    #: The numbers of the penalties that share the weight, and that of the matrix within each.
    penalties: tuple[int, ...]
    matrix: int
    unit: float
    prior: Distribution


def hierarchical_posterior(
    layout: Layout,
    observations: Observations,
    penalty: Penalty,
    priors: list[Prior],
    estimate: Estimate,
    deviations: list[Deviation],
) -> "HierarchicalPosterior":
    """An estimated variance may be zero, so the whitening is computed again at the posterior's mode."""
    box, raw = _box_and_start(deviations, penalty)
    for _ in range(2):
        posterior = HierarchicalPosterior(layout, observations, penalty, priors, estimate, deviations, box, raw)
        raw = posterior.centre_on_mode()
    return posterior


def _box_and_start(deviations: list[Deviation], penalty: Penalty) -> tuple[Box, Tensor]:
    """The map from real numbers to the deviations, and the estimates on its real side, moved into the priors' bulk.

    The map is exponential up to the larger of the estimate and the prior's upper decile, and linear beyond. If it
    stayed exponential, a half-normal prior would become a wall at which trajectories diverge.
    """
    estimates = torch.stack([one.unit / penalty.weights[one.penalties[0]][one.matrix].sqrt() for one in deviations])
    draws = torch.stack([one.prior.sample((200,)).double() for one in deviations])
    low, high = draws.quantile(draws.new_tensor([0.1, 0.9]), dim=1)
    lower, upper = (
        draws.new_tensor([float(getattr(one.prior.support, end, math.inf)) for one in deviations])
        for end in ("lower_bound", "upper_bound")
    )
    box = Box(lower, upper, high.maximum(estimates) - lower)
    return box, box.unconstrain(estimates.clamp(low, high))


class HierarchicalPosterior(WhitenedPosterior):
    """The last entries of the noise give the deviations, and the others the coefficients given those."""

    def __init__(
        self,
        layout: Layout,
        observations: Observations,
        penalty: Penalty,
        priors: list[Prior],
        estimate: Estimate,
        deviations: list[Deviation],
        box: Box,
        raw: Tensor,
    ) -> None:
        self.deviations, self.box, self.raw_centre, self.raw_spread = deviations, box, raw, torch.ones_like(raw)
        self.ranges = {j: on_range(penalty.quadratics[j]) for one in deviations for j in one.penalties}
        weights = self._weights(self.box.constrain(raw))
        super().__init__(layout, observations, with_weights(penalty, weights), priors, estimate)

    @property
    def size(self) -> int:
        return len(self.free) + len(self.deviations)

    def deviations_at(self, noise: Tensor) -> Tensor:
        return self.box.constrain(self._raw(noise))

    def centre_on_mode(self) -> Tensor:
        """Put zero noise at the deviations' marginal mode under Laplace's approximation, and give their raw values."""
        zeros = self.raw_centre.new_zeros(len(self.free))

        def loss(own: Tensor) -> Tensor:
            return -self.log_density(torch.cat([zeros, own]))

        def with_gradient(own: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = torch.autograd.functional.vjp(loss, torch.from_numpy(own))
            return (float(value), gradient.numpy()) if value.isfinite() else (1e100, np.zeros_like(own))

        start = np.zeros(len(self.deviations))
        mode = torch.from_numpy(
            minimize(with_gradient, start, jac=True, method="L-BFGS-B", bounds=[(-6, 6)] * len(start), tol=1e-6).x
        )
        # Finite differences with long steps measure a skewed posterior's width better than the Hessian at its mode.
        steps = 0.5 * torch.eye(len(mode), dtype=torch.float64)
        rises = torch.stack([loss(mode + step) + loss(mode - step) - 2 * loss(mode) for step in steps])
        self.raw_centre, self.raw_spread = (
            self.raw_centre + mode,
            (rises / 0.25).nan_to_num(1.0).clamp(0.25, 1e4).rsqrt(),
        )
        self.level += float(self.log_density(torch.zeros(self.size)))
        return self.raw_centre

    def point(self, noise: Tensor) -> Point:
        raw = self._raw(noise)
        values = self.box.constrain(raw)
        weights = self._weights(values)
        displacement, log_volume = self._conditional(self.padded(noise[..., : len(self.free)]), weights)
        point = self.displaced(displacement, penalised=False)
        linear = self.layout.linear(point.vector)
        log_prior = point.log_prior - self._fixed_penalty(linear)
        for number, own in weights.items():
            log_prior = log_prior + self._log_normal_prior(number, own, linear)
        for j, one in enumerate(self.deviations):
            log_prior = log_prior + one.prior.log_prob(values[..., j])
        return Point(point.vector, log_prior, point.log_jacobian + log_volume + self.box.log_jacobian(raw).sum(-1))

    def _raw(self, noise: Tensor) -> Tensor:
        return self.raw_centre + self.raw_spread * noise[..., len(self.free) :]

    def _weights(self, values: Tensor) -> dict[int, Tensor]:
        """The weights `(..., m)` of each penalty that is sampled."""
        weights = (values.new_tensor([one.unit for one in self.deviations]) / values) ** 2
        return {number: weights[..., [number in one.penalties for one in self.deviations]] for number in self.ranges}

    def _fixed_penalty(self, linear: Tensor) -> Tensor:
        penalty, fixed = self.penalty, [j for j in range(len(self.penalty.weights)) if j not in self.ranges]
        return replace(
            penalty, quadratics=[penalty.quadratics[j] for j in fixed], weights=[penalty.weights[j] for j in fixed]
        ).value(linear)

    def _log_normal_prior(self, number: int, weights: Tensor, linear: Tensor) -> Tensor:
        """Up to a constant, on the space that the penalty acts on."""
        quadratic, on_range = self.penalty.quadratics[number], self.ranges[number]
        own = linear[..., quadratic.where]
        if quadratic.matrices is None or on_range is None:
            return (own.shape[-1] * weights[..., 0].log() - weights[..., 0] * own.square().sum(-1)) / 2
        squares = torch.einsum("...i,mij,...j->...m", own, quadratic.matrices, own)
        combined = torch.tensordot(weights, on_range, 1)
        log_determinant = combined.log().sum(-1) if on_range.dim() == 2 else torch.linalg.slogdet(combined)[1]
        return (log_determinant - (weights * squares).sum(-1)) / 2

    def _conditional(self, noise: Tensor, weights: dict[int, Tensor]) -> tuple[Tensor, Tensor]:
        """The step from the mode under these weights, and the log-determinant of its Jacobian in the noise.

        The precision is the information with the change in the penalties added. Its diagonal tail is eliminated.
        """
        information, is_free = self.information.dense(), (~self.held).double()
        split = len(information.head)
        head, tail, pull = information.head, information.tail, torch.zeros_like(noise)
        for number, own in weights.items():
            quadratic, change = self.penalty.quadratics[number], own - self.penalty.weights[number]
            where, mode, free = quadratic.where, self.vector_at_mode[quadratic.where], is_free[quadratic.where]
            if where.start >= split:
                tail, force = tail + change * free, change * mode
            else:
                matrices = torch.eye(len(mode)).to(mode)[None] if quadratic.matrices is None else quadratic.matrices
                head = head + pad(
                    torch.tensordot(change, matrices * free * free[:, None], 1), (where.start, split - where.stop) * 2
                )
                force = change @ (matrices @ mode)
            pull = pull - pad(force * free, (where.start, len(is_free) - where.stop))
        ratio = information.cross / tail[..., None]
        root, failed = torch.linalg.cholesky_ex(head - information.cross.T @ ratio)
        reduced = pull[..., :split, None] - ratio.mT @ pull[..., split:, None]
        whitened = torch.linalg.solve_triangular(root, reduced, upper=False) + noise[..., :split, None]
        in_head = torch.linalg.solve_triangular(root.mT, whitened, upper=True)
        in_tail = pull[..., split:] / tail + noise[..., split:] * tail.rsqrt() - (ratio @ in_head)[..., 0]
        log_volume = -root.diagonal(dim1=-2, dim2=-1).log().sum(-1) - tail.log().sum(-1) / 2
        return torch.cat([in_head[..., 0], in_tail], -1), log_volume.masked_fill(failed > 0, -math.inf)
