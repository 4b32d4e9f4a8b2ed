"""Priors on parts of the coefficient vector."""

import math
from dataclasses import dataclass

import torch
from pyro.distributions import Normal, StudentT
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import pad

from ...design.layout import Layout
from ...design.rows import Outcome
from ...design.tabulated import Observations, events_of
from ...distributions.bases.thresholds import ThresholdBasis
from ...errors import OptionError


@dataclass
class Prior:
    """`vector[index] / spread`, which is in the data's own units, follows `distribution`."""

    label: str
    index: Tensor
    spread: Tensor
    distribution: Distribution

    def __post_init__(self) -> None:
        given, count = self.distribution, len(self.index)
        if not isinstance(given, Distribution) or getattr(given.support, "is_discrete", True):
            raise OptionError(f"The prior of {self.label} must be a continuous Pyro distribution, not {given!r}.")
        if given.batch_shape + given.event_shape not in ((), (1,), (count,)) or given.event_shape not in ((), (count,)):
            shape = tuple(given.batch_shape + given.event_shape)
            raise OptionError(f"The prior of {self.label} must be scalar or have shape ({count},), not {shape}.")
        while isinstance(given, torch.distributions.Independent):
            self.distribution = given = given.base_dist
        if given.event_shape and given.support is not constraints.real_vector:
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
        # A held value may lie outside the prior's support, so it is left out.
        values = torch.where(is_held, inside(values.new_zeros(()), *self.bounds(), 1.0) / self.spread, values)
        return self.distribution.log_prob(values).masked_fill(is_held, 0.0).sum(-1)


class _FlatTheta(Distribution):
    """The density on the raw values of a user's basis under which theta is flat.

    Without it, a raw value can run into a region where `constrain` is nearly constant. The posterior is then flat over
    a long range, which no normal distribution fits.
    """

    support = constraints.real_vector

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        super().__init__(event_shape=torch.Size([layout.baseline.stop]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return torch.zeros(self.event_shape, dtype=torch.float64)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.layout.basis.constrain_log_jacobian(self.layout.baselines(value)).sum(-1)


class BaselinePrior(Distribution):
    """The user's prior on theta, as a density on the coefficients that theta is a linear function of."""

    support = constraints.real_vector

    def __init__(self, prior: Distribution, to_theta: Tensor) -> None:
        self.prior, self.to_theta = prior, to_theta
        super().__init__(event_shape=to_theta.shape[:1], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.to_theta.new_zeros(self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.prior.log_prob(value @ self.to_theta)


def has_theta_prior(priors: list[Prior]) -> bool:
    return any(isinstance(prior.distribution, BaselinePrior) for prior in priors)


@dataclass
class RisePrior:
    """`rise ** -(k - 1)` for each baseline, whose rise is a weighted sum of its k free increments.

    Flat priors on the increments would put `rise ** (k - 1)` on the rise. That stretches h, and with it
    every coefficient. With this factor the rise is flat, and the increments' shares of it are uniform.
    """

    #: Shapes `(J, size)` and `(J,)`, for J baselines.
    weights: Tensor
    powers: Tensor

    @classmethod
    def of(cls, layout: Layout, outcome: Outcome, held: Tensor, counts: Tensor) -> "RisePrior | None":
        """`counts` are the increments' degrees of freedom, which are below one where a penalty ties them."""
        above = layout.coordinates.centre
        if above is None:
            return None
        if isinstance(layout.basis, ThresholdBasis):
            # Many thresholds are not centred on the rows, so the share of rows above each is counted here.
            levels = layout.basis.rank(events_of(layout.basis, outcome).position).long()
            above = (len(levels) - torch.bincount(levels, minlength=layout.basis.size).cumsum(0)[:-1]).double() / len(
                levels
            )
        is_increment = layout.lower.isfinite() & ~held
        powers = (layout.baselines(counts).sum(-1) - 1).clamp(min=0)
        # An increment's weight is the share of pairs of rows that have one response on each side of it.
        weights = pad((above * (1 - above)).clamp(min=0.02), (1, 0)) * layout.baselines(is_increment)
        return cls(weights, powers) if powers.any() else None

    def _rises(self, vector: Tensor) -> Tensor:
        baselines = vector[..., : self.weights.numel()].unflatten(-1, self.weights.shape)
        return (baselines * self.weights).sum(-1) + (self.powers == 0)

    def log_prob(self, vector: Tensor) -> Tensor:
        return -self._rises(vector).log() @ self.powers

    def derivatives(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian of `log_prob` in the baselines."""
        slopes = self.weights / self._rises(vector)[:, None]
        pulls = slopes * self.powers[:, None]
        return -pulls.flatten(), torch.block_diag(*(pulls[:, :, None] * slopes[:, None]))


def inside(vector: Tensor, lower: Tensor, upper: Tensor, margin: Tensor | float) -> Tensor:
    """The nearest point that is `margin` away from the bounds, or a tenth of the way between close ones."""
    margin = torch.minimum((upper - lower) / 10, torch.as_tensor(margin, dtype=torch.float64))
    return vector.maximum(lower + margin).minimum(upper - margin)


def bounds_of(layout: Layout, priors: list[Prior], held: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = layout.lower.clone(), torch.full_like(layout.lower, math.inf)
    for prior in priors:
        own_lower, own_upper = prior.bounds()
        lower[prior.index], upper[prior.index] = (
            lower[prior.index].maximum(own_lower),
            upper[prior.index].minimum(own_upper),
        )
    return lower.masked_fill(held, -math.inf), upper.masked_fill(held, math.inf)


def default_priors(layout: Layout, observations: Observations, vector: Tensor, covered: Tensor) -> list[Prior]:
    """Weak priors for what is not `covered` by a penalty or by the user.

    A coefficient per standard deviation of its covariate gets Student's t with 3 degrees of freedom. Its
    scale is 2.5 times the spread of the fitted baseline, or 2.5 if that is less than one.
    """
    spread = latent_spread(layout, observations, vector)
    is_baseline = torch.arange(layout.size) < layout.baseline.stop
    (own,), (others,) = (
        (is_baseline & ~covered).nonzero(as_tuple=True),
        (~covered & ~is_baseline).nonzero(as_tuple=True),
    )
    wide = Normal(0.0, 10 * (spread + vector[own].abs()), validate_args=False)
    heavy = StudentT(vector.new_tensor(3.0), 0.0, 2.5 * spread, validate_args=False)
    priors: list[tuple[str, Tensor, Distribution]] = [("baseline", own, wide), ("coefficients", others, heavy)]
    # A constrain that is not one-to-one has no such density.
    if layout.coordinates.is_raw and (flat := _FlatTheta(layout)).log_prob(vector).isfinite():
        priors.append(("theta", own, flat))
    return [Prior(label, index, torch.ones_like(vector[index]), one) for label, index, one in priors if len(index)]


def latent_spread(layout: Layout, observations: Observations, vector: Tensor) -> float:
    """The standard deviation of the fitted baseline over the rows: the scale on which effects are large or small."""
    baseline = layout.predictors(vector, observations.design).baseline
    spread = max(1.0, float((observations.table.position * baseline).sum(-1).std(correction=0)))
    if layout.basis.has_discrete_domain:
        spread = min(spread, 4.0)
    return spread
