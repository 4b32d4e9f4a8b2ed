"""A formula model as a plain Pyro model, for the user's own inference."""

import contextlib
from typing import Any, ClassVar

import pyro
import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from ...design.layout import Layout, as_observed
from ...design.penalties import Penalty
from ...design.tabulated import Observations
from ...devices import on_the_cpu
from ...distributions.constraints import Box
from .priors import Prior, bounds_of, inside


class Flat(TorchDistribution):
    """An improper uniform prior between bounds. It cannot be sampled, so `sample` returns the starting point."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, start: Tensor, box: Box, batch_shape: Any = ()) -> None:
        self.start, self.box = start, box
        super().__init__(torch.Size(batch_shape), start.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.box, 1)

    @property
    def mean(self) -> Tensor:
        return self.sample()

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Flat":
        return Flat(self.start, self.box, batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.start.expand(self._extended_shape(torch.Size(sample_shape))).clone()

    def log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(torch.broadcast_shapes(value.shape[:-1], self.batch_shape))


class PyroModel:
    """Latent sites for the coefficients, a factor "priors", and the observed site "y" in the plate "rows".

    Args:
        sites: For each latent site, its places in the vector and the factors from its units to those.
    """

    def __init__(
        self,
        layout: Layout,
        observations: Observations,
        penalty: Penalty,
        priors: list[Prior],
        vector: Tensor,
        held: Tensor,
        sites: dict[str, tuple[Tensor, Tensor]],
    ) -> None:
        self.layout, self.observations, self.penalty, self.priors, self.held = (
            layout,
            observations,
            penalty,
            priors,
            held,
        )
        lower, upper = bounds_of(layout, priors, held)
        is_increment = lower == layout.lower
        self.vector = torch.where(held, vector, inside(vector, lower, upper, torch.where(is_increment, 1e-10, 1e-2)))
        # Unconstrained steps of size one are then moderate in every coefficient, whatever the data's units.
        unit = torch.where(layout.lower.isfinite(), self.vector.clamp(min=0.25), 0.25)
        self.sites = {}
        for name, (index, spread) in sites.items():
            index, spread = index[~held[index]], spread[~held[index]]
            if len(index):
                start, low, high, step = (part[index] / spread for part in (self.vector, lower, upper, unit))
                self.sites[name] = index, spread, Flat(start, Box(low, high, step, start))

    @on_the_cpu
    def __call__(self) -> Tensor:
        vector = self.vector
        for name, (index, spread, flat) in self.sites.items():
            values = pyro.sample(name, flat) * spread
            batch = torch.broadcast_shapes(values.shape[:-1], vector.shape[:-1])
            vector = vector.expand(*batch, -1).index_copy(-1, index, values.expand(*batch, -1))
        if self.penalty or self.priors:
            log_prior = sum(prior.log_prob(vector, self.held) for prior in self.priors)
            pyro.factor("priors", log_prior - self.penalty.value(self.layout.linear(vector)))
        # Particles and draws leave a dimension of size one for the rows' plate.
        vector = vector.squeeze(-2) if vector.dim() > 1 else vector
        outcome = self.observations.outcome
        distribution = as_observed(
            self.layout.distribution(self.layout.predictors(vector, self.observations.design)), outcome
        )
        weighted = contextlib.nullcontext() if outcome.weights is None else poutine.scale(scale=outcome.weights)
        with pyro.plate("rows", len(self.observations), dim=-1), weighted:
            return pyro.sample("y", distribution, obs=outcome.lower)
