"""What SVI minimises: the Pyro model of one batch, and its loss on held-out rows."""

import contextlib
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import ELBO, SVI
from pyro.optim import PyroOptim
from torch import Tensor

from ...design import networks
from ...design.layout import Layout
from ...design.penalties import Penalty
from ...design.perceptrons import gate_penalty, gate_strength
from ...design.tabulated import Observations, TabulatedDistribution, table_predictors
from ...errors import OptionError
from .feeds import MemoryFeed, PartitionFeed
from .preconditioning import Preconditioned
from .sharding import Shard


class Objective:
    """The mean loss of the rows, plus the penalties. `loss` is None, an ELBO or the user's function."""

    def __init__(
        self,
        layout: Layout,
        penalty: Penalty,
        coefficients: Preconditioned,
        modules: networks.Modules,
        loss: Any,
        shard: Shard,
    ) -> None:
        self.layout, self.penalty, self.coefficients = layout, penalty, coefficients
        self.modules, self.shard = modules, shard
        self.elbo: ELBO | None = loss if isinstance(loss, ELBO) else None
        self.function: Any = loss if self.elbo is None else None
        device = coefficients.origin.device
        self._steps = 0
        self._likes = {name: networks.parameter_like(module, device) for name, module in modules.items()}

    def svi(self, optimizer: PyroOptim) -> SVI:
        if self.elbo is not None:
            return SVI(self.model, _point_guide, optimizer, self.elbo)
        return SVI(self.model, _point_guide, optimizer, _negative_log_joint, _loss_and_gradients)

    def model(self, batch: Observations, share: float) -> None:
        """The rows of one batch, scaled by `share` to stand for the mean over all rows, and the priors."""
        vector = self.coefficients.vector()
        with poutine.block():
            outputs = networks.term_outputs(self.layout, batch.design.arguments, self._run)
        distribution, weights = self._distribution(vector, batch, outputs), batch.outcome.weights
        with poutine.scale(scale=share if weights is None else share * weights), self._rows(len(batch)):
            if self.function is None:
                pyro.sample("y", distribution, obs=batch.outcome.lower)
            else:
                pyro.factor("y", -self._row_losses(distribution, batch))
        if self.penalty:
            pyro.factor("priors", -self._mean_penalty(vector) / self.shard.size)
        self._steps += 1
        on_gates = gate_penalty(self.modules.values(), self.penalty.total_weight, gate_strength(self._steps))
        if isinstance(on_gates, Tensor):
            pyro.factor("gates", -on_gates / self.shard.size)

    @torch.no_grad()
    def score(self, feed: MemoryFeed | PartitionFeed, *, penalised: bool = False) -> float:
        """The mean loss in evaluation mode."""
        vector, total = self.coefficients.vector(), 0.0
        for own in feed.own_parts():
            outputs = networks.scored_outputs(self.layout, self.modules, own.design)
            losses = self._row_losses(self._distribution(vector, own, outputs), own)
            total += float(losses.sum() if own.outcome.weights is None else losses @ own.outcome.weights)
        mean = self.shard.total(total) / feed.total_weight
        return mean + float(self._mean_penalty(vector)) if penalised else mean

    def _run(self, name: str, arguments: list[Any]) -> Tensor:
        return networks.run(self.modules[name], arguments, self._likes[name])

    def _rows(self, count: int) -> Any:
        # Only an ELBO needs to be told that the rows are independent, and a plate slows each step.
        if self.elbo is None:
            return contextlib.nullcontext()
        # Pyro's ELBOs compute no gradient unless they see a parameter site.
        pyro.param("trainable", torch.zeros(()))
        return pyro.plate("rows", count, dim=-1)

    def _distribution(self, vector: Tensor, observations: Observations, outputs: list[Tensor]) -> TabulatedDistribution:
        design = networks.with_outputs(self.layout, observations.design, outputs, vector)
        return TabulatedDistribution(self.layout, table_predictors(self.layout, vector, design), observations)

    def _row_losses(self, distribution: TabulatedDistribution, observations: Observations) -> Tensor:
        if self.function is None:
            return -distribution.log_prob(observations.outcome.lower)
        losses = self.function(distribution, observations.outcome.lower)
        if not isinstance(losses, Tensor) or losses.shape not in ((), (len(observations),)):
            raise OptionError(
                f"loss must give a tensor with one value for each of the {len(observations)} rows, or their mean."
            )
        if losses.dim() == 0 and observations.outcome.weights is not None:
            raise OptionError("With weights, loss must give one value for each row, and not their mean.")
        return losses.double().expand(len(observations))

    def _mean_penalty(self, vector: Tensor) -> Tensor:
        return self.penalty.value(self.layout.linear(vector)) / self.penalty.total_weight


def _point_guide(*_: Any) -> None:
    """MAP estimation has parameters, and no latent sites to guide."""


def _negative_log_joint(model: Any, guide: Any, *arguments: Any) -> Tensor:
    """The ELBO of a point guide, without the bookkeeping that latent sites would need."""
    sites = poutine.trace(model).get_trace(*arguments).nodes.values()
    samples = [site for site in sites if site["type"] == "sample"]
    terms = [(site["fn"].log_prob(site["value"]) * site["scale"]).sum() for site in samples]
    return -sum(terms[1:], terms[0])


def _loss_and_gradients(model: Any, guide: Any, *arguments: Any) -> float:
    loss = _negative_log_joint(model, guide, *arguments)
    loss.backward()
    return loss.item()
