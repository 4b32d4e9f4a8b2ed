"""Priors on parts of the coefficient vector."""

import math
from dataclasses import dataclass

import torch
from pyro.distributions import Normal, StudentT
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..design.structure import Structure
from ..design.tabulated import Sample
from ..errors import OptionError


@dataclass
class Prior:
    """`vector[index] / spread`, which is in the data's own units, follows `distribution`."""

    label: str
    index: Tensor
    spread: Tensor
    distribution: Distribution

    def __post_init__(self) -> None:
        law, count = self.distribution, len(self.index)
        if not isinstance(law, Distribution) or getattr(law.support, "is_discrete", True):
            raise OptionError(f"The prior of {self.label} must be a continuous Pyro distribution, not {law!r}.")
        if law.batch_shape + law.event_shape not in ((), (1,), (count,)) or law.event_shape not in ((), (count,)):
            shape = tuple(law.batch_shape + law.event_shape)
            raise OptionError(f"The prior of {self.label} must be scalar or have shape ({count},), not {shape}.")
        while isinstance(law, torch.distributions.Independent):
            self.distribution = law = law.base_dist
        if law.event_shape and law.support is not constraints.real_vector:
            raise OptionError(f"The joint prior of {self.label} must allow all real vectors.")

    @property
    def is_joint(self) -> bool:
        return bool(self.distribution.event_shape)

    def bounds(self) -> tuple[Tensor, Tensor]:
        support = self.distribution.support
        lower, upper = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        return lower * self.spread, upper * self.spread

    def log_prob(self, vector: Tensor, held: Tensor) -> Tensor:
        values = vector.index_select(-1, self.index) / self.spread
        if self.is_joint:
            return self.distribution.log_prob(values.to(self.distribution.mean.dtype)).double()
        is_held = held[self.index]
        if not is_held.any():
            return self.distribution.log_prob(values).sum(-1)
        # A held value may lie outside the prior's support, and has no say.
        values = torch.where(is_held, inside(values.new_zeros(()), *self.bounds(), 1.0) / self.spread, values)
        return self.distribution.log_prob(values).masked_fill(is_held, 0.0).sum(-1)


def inside(vector: Tensor, lower: Tensor, upper: Tensor, margin: Tensor | float) -> Tensor:
    """The nearest point that is `margin` away from the bounds, or a tenth of the way between close ones."""
    margin = torch.minimum((upper - lower) / 10, torch.as_tensor(margin, dtype=torch.float64))
    return vector.maximum(lower + margin).minimum(upper - margin)


def bounds_of(structure: Structure, priors: list[Prior], held: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = structure.lower.clone(), torch.full_like(structure.lower, math.inf)
    for prior in priors:
        own_lower, own_upper = prior.bounds()
        lower[prior.index], upper[prior.index] = (
            lower[prior.index].maximum(own_lower),
            upper[prior.index].minimum(own_upper),
        )
    return lower.masked_fill(held, -math.inf), upper.masked_fill(held, math.inf)


def default_priors(structure: Structure, sample: Sample, vector: Tensor, covered: Tensor) -> list[Prior]:
    """Weak priors for what is not `covered` by a penalty or by the user.

    A coefficient per standard deviation of its covariate gets Student's t with 3 degrees of freedom. Its
    scale is 2.5 times the spread of the fitted baseline, or 2.5 if that is less than one.
    """
    baseline = structure.predictors(vector, sample.design).baseline
    spread = max(1.0, float((sample.table.position * baseline).sum(-1).std(correction=0)))
    if structure.basis._is_discrete:
        spread = min(spread, 4.0)
    is_baseline = torch.arange(structure.size) < structure.baseline.stop
    (own,), (others,) = is_baseline.nonzero(as_tuple=True), (~covered & ~is_baseline).nonzero(as_tuple=True)
    wide = Normal(0.0, 10 * (spread + vector[own].abs()), validate_args=False)
    heavy = StudentT(vector.new_tensor(3.0), 0.0, 2.5 * spread, validate_args=False)
    priors = [("baseline", own, wide), ("coefficients", others, heavy)]
    return [Prior(label, index, torch.ones_like(vector[index]), law) for label, index, law in priors if len(index)]
