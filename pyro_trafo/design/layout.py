"""The layout of a model's coefficient vector, and the distribution that a vector gives to each row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions import Basis, TransformationDistribution
from ..distributions.bounds import Bounds
from ..distributions.latents import Latent
from ..memory import require_memory
from .coordinates import Coordinates
from .penalties import Quadratic, Sparse
from .rows import Additive, Design, Outcome


@dataclass
class Slots:
    """Where the coefficients of an `Additive` design stand in the vector."""

    dense: slice
    indexed: list[slice]

    def value(self, design: Additive, vector: Tensor) -> Tensor:
        if design.offset is not None and self.dense.start == self.dense.stop:
            total = design.offset if vector.dim() == 1 else design.offset.expand(*vector.shape[:-1], -1)
        else:
            total = vector[..., self.dense] @ design.dense.T
            total = total if design.offset is None else total + design.offset
        for where, indexed in zip(self.indexed, design.indexed, strict=True):
            total = total + indexed.times(vector[..., where])
        return total


@dataclass
class NetworkSlot:
    """One network term. Terms with the same `module` share their weights."""

    label: str
    module: str
    part: str
    #: The dense columns of its part (the shift's, if it interacts) that are linear terms in its own variables.
    shared_columns: list[int]
    #: Its other tabular inputs, which those terms are adjusted for: `(argument, first column, last column + 1)`.
    other_inputs: list[tuple[int, int, int]]
    #: The module's outputs that are this term's, if one call of it serves several parts.
    outputs: slice | None = None
    #: The number of columns of its `by` variable, each of which multiplies its own block of outputs.
    by_width: int = 0
    #: The number of outputs of an interacting network, if a further layer has to map them to the baseline.
    features: int = 0

    @property
    def feature_layer(self) -> str:
        """That layer's name among the modules."""
        return f"{self.label}:features"


class Predictors(NamedTuple):
    """For vectors `(..., p)`: linear baseline coordinates `(..., n or 1, size)`, and the others `(..., n)`.

    They give `h = scale * a(y)' theta + shift`, so under `scale_shift` the shift here is already scaled.
    """

    baseline: Tensor
    shift: Tensor
    scale: Tensor | None


@dataclass
class Layout:
    """What is fixed about a model before it is fitted.

    The vector holds the baselines, the dense shift and scaling coefficients, the autoregressive ones,
    and last those of indexed terms. The largest of these comes at the very end, as the `tail`: its
    information matrix is diagonal, so it is never formed.
    """

    coordinates: Coordinates
    latent: Latent
    #: For each baseline, the share of a common baseline that it carries.
    shares: Tensor
    #: The sum of the penalty matrices on the baselines' weights: what tells redundant baselines apart.
    mixture_penalty: Tensor
    shift: Slots
    scaling: Slots | None
    autoregressive: slice
    tail: int
    networks: list[NetworkSlot]
    quadratics: list[Quadratic]
    sparse: Sparse | None
    #: The coefficients of each term, by its label; "baseline" covers the interacting part.
    terms: dict[str, slice]
    lower: Tensor
    #: Starting values; NaN where the data decide.
    start: Tensor
    held: Tensor
    bounds: Bounds
    #: Whether the scale multiplies the shift too.
    scale_shift: bool = False
    #: Whether the covariance is a sandwich, and the weights are sampling weights.
    robust: bool = False

    @property
    def basis(self) -> Basis:
        return self.coordinates.basis

    @property
    def has_sparse_thresholds(self) -> bool:
        """Whether the baselines are steps or many ordinal levels, of which no table by rows is formed."""
        return self.coordinates.reference is not None

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def baseline(self) -> slice:
        return slice(0, len(self.shares) * self.basis.size)

    @property
    def nonlinear(self) -> list[slice]:
        """The coefficients that multiply the baseline, and so can make the likelihood lose its concavity."""
        return [self.autoregressive, *([self.scaling.dense, *self.scaling.indexed] if self.scaling else [])]

    def mask(self, places: list[slice]) -> Tensor:
        mask = torch.zeros(self.size, dtype=torch.bool)
        for where in places:
            mask[where] = True
        return mask

    def slots(self, part: str) -> Slots:
        return self.scaling if part == "scaling" and self.scaling is not None else self.shift

    def baselines(self, vector: Tensor) -> Tensor:
        """The part `(..., J, size)` of a vector `(..., p)` that holds the baselines."""
        return vector[..., self.baseline].unflatten(-1, (len(self.shares), self.basis.size))

    def linear(self, vector: Tensor) -> Tensor:
        """The vector with its baselines in linear coordinates."""
        if not self.coordinates.is_raw:
            return vector
        baselines = self.coordinates.linear(self.baselines(vector)).flatten(-2)
        return torch.cat([baselines, vector[..., self.baseline.stop :]], -1)

    def predictors(self, vector: Tensor, design: Design) -> Predictors:
        baseline = self.coordinates.linear(self.baselines(vector))
        if design.mixture is not None:
            baseline = self.mixed(baseline, design)
        if design.increment_factor is not None:
            baseline = baseline * design.increment_factor
        if design.baseline_offset is not None:
            baseline = baseline + design.baseline_offset
        shift = self.shift.value(design.shift, vector)
        if design.lags is not None:
            shift = shift + self.autoregression(vector, design, baseline)
        scale = None
        if self.scaling is not None and design.scaling is not None:
            # Far outside the data the scale would overflow, and turn every result into NaN.
            scale = (self.scaling.value(design.scaling, vector) / 2).clamp(-300, 300).exp()
            shift = scale * shift if self.scale_shift else shift
        return Predictors(baseline, shift, scale)

    def mixed(self, baselines: Tensor, design: Design) -> Tensor:
        """Each row's baseline. Rows of one stratum share their thresholds: see `groups`."""
        if (strata := design.strata() if self.has_sparse_thresholds else None) is None:
            return design.mixture @ baselines  # type: ignore[operator]
        if (strata == strata[0]).all():
            return baselines[..., strata[:1], :]
        numbers = 4 * len(strata) * baselines[..., 0, :].numel()
        require_memory(f"A step baseline for each of {len(strata):,} rows", numbers, "Pass one stratum at a time.")
        return baselines[..., strata, :]

    def groups(self, design: Design) -> Iterator[Tensor | slice]:
        """Sets of rows to evaluate together, so that no row needs its own copy of many thresholds."""
        if (strata := design.strata() if self.has_sparse_thresholds else None) is None:
            yield slice(None)
        else:
            yield from strata.argsort(stable=True).split(strata.unique(return_counts=True)[1].tolist())

    def shift_multiplier(self, predictors: Predictors) -> Tensor | float:
        """What the sum of the shifting terms is multiplied by in h."""
        return predictors.scale if self.scale_shift and predictors.scale is not None else 1.0

    def autoregression(self, vector: Tensor, design: Design, baseline: Tensor) -> Tensor:
        assert design.lags is not None
        if self.has_sparse_thresholds:
            transformed = design.lags.of(self.coordinates.theta(baseline))
        else:
            transformed = (design.lags * baseline[..., None, :]).sum(-1)
        if design.lag_offset is not None:
            transformed = transformed + design.lag_offset
        return (transformed * vector[..., None, self.autoregressive]).sum(-1)

    def distribution(self, predictors: Predictors) -> TransformationDistribution:
        baseline, shift, scale = predictors
        theta = self.coordinates.theta(baseline)
        distribution = TransformationDistribution(
            self.basis,
            theta[0] if theta.shape[:-1] == (1,) else theta,
            shift,
            1.0 if scale is None else scale,
            self.latent,
            validate_args=False,
        )
        distribution.uncensored = replace(distribution.uncensored, bounds=self.bounds)
        return distribution


def as_observed(distribution: TransformationDistribution, outcome: Outcome) -> TransformationDistribution:
    """The distribution whose `log_prob(outcome.lower)` is the likelihood of the rows, before weights."""
    if outcome.entry is not None:
        distribution = distribution.truncated(lower=outcome.entry)
    return distribution if torch.equal(outcome.lower, outcome.upper) else distribution.censored(upper=outcome.upper)
