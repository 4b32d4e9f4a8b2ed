"""The result of fitting: the coefficients, the networks, and the curvature around them."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..design import networks
from ..design.penalties import Penalty
from ..design.rows import Design
from ..design.structure import Predictors, Structure
from ..isolation import isolated
from . import linear_parts
from .aliasing import Aliases
from .arrow import Arrow, Factor
from .derivatives import Expansion
from .newton import pulled_back


@dataclass
class Covariance:
    """The inverse of the penalised information, among the `kept` coefficients."""

    factor: Factor
    kept: Tensor

    def variances(self) -> Tensor:
        return self.factor.inverse_diagonal() * self.kept

    def block(self, index: Tensor) -> Tensor:
        return self.factor.inverse_block(index) * self.kept[index] * self.kept[index, None]


@dataclass
class Estimate:
    vector: Tensor
    modules: dict[str, torch.nn.Module]
    aliased: Tensor
    #: The weights of the quadratic penalties, once they have been chosen.
    smoothing: list[Tensor] | None = None
    #: For each network term, the linear part that was moved from it into its shared columns.
    moved: list[Tensor] = field(default_factory=list)
    covariance: Covariance | None = None
    #: The effective degrees of freedom of each coefficient.
    edf: Tensor | None = None
    #: "newton" or "svi"; None before fitting.
    method: str | None = None
    converged: bool = False
    history: list[dict[str, float]] = field(default_factory=list)

    def network_outputs(self, structure: Structure, design: Design) -> list[Tensor]:
        """What each network term adds, without the part that linear terms have taken over."""
        if not structure.networks:
            return []
        with isolated():
            outputs = networks.scored_outputs(structure, self.modules, design)
        return linear_parts.removed(structure, design, outputs, self.moved) if self.moved else outputs

    def frozen(self, structure: Structure, design: Design, outputs: list[Tensor] | None = None) -> Design:
        """The design with the networks' outputs as known quantities."""
        outputs = self.network_outputs(structure, design) if outputs is None else outputs
        return networks.with_outputs(structure, design, outputs, self.vector)

    def predictors(self, structure: Structure, design: Design) -> Predictors:
        return structure.predictors(self.vector, self.frozen(structure, design))


def curvature(
    structure: Structure, expansion: Expansion, penalty: Penalty, vector: Tensor, aliases: Aliases
) -> tuple[Covariance | None, Tensor]:
    """The covariance, if the information is definite, and each coefficient's degrees of freedom."""
    kept = ~(structure.held | aliases.aliased | aliases.redundant)
    if structure.sparse is not None:
        kept[structure.sparse.index] &= vector[structure.sparse.index] != 0
    alone = Arrow.zeros(structure.size, structure.tail).plus_penalty(penalty)
    total, alone = (
        pulled_back(structure, expansion._replace(information=matrix), vector, exact=False).information
        for matrix in (expansion.information.plus_penalty(penalty), alone)
    )
    covariance = _covariance(structure, total, kept, kept & (vector > structure.lower + 1e-9))
    if covariance is None:
        return None, kept.double().masked_fill(alone.diagonal() > 0, torch.nan)
    lost = _lost_degrees(covariance, alone)
    # A shift term's count takes the baseline's shape as known, as a hat matrix does the residual spread.
    shift = [where for where in (structure.shift.dense, *structure.shift.indexed) if lost[where].any()]
    others = covariance.kept & ~structure.lower.isfinite()
    if shift and (given_shape := _covariance(structure, total, others, others)):
        conditional = _lost_degrees(given_shape, alone)
        for where in shift:
            lost[where] = conditional[where]
    return covariance, kept.double() - lost


def _covariance(structure: Structure, information: Arrow, kept: Tensor, off_bounds: Tensor) -> Covariance | None:
    # High-order polynomials are nearly dependent, which does not matter for the other coefficients.
    jitter = torch.zeros(structure.size, dtype=torch.float64)
    jitter[structure.baseline] = 1e-12
    # Where the likelihood is not concave, it may curve the wrong way beyond a bound that it rests on.
    for extra, subset in ((0.0, kept), (1e-10, kept), (1e-10, off_bounds)):
        factor = information.plus_diagonal((jitter + extra) * information.damping_unit()).restricted(subset).factor()
        if factor is not None:
            return Covariance(factor, subset)
    return None


def _lost_degrees(covariance: Covariance, penalty: Arrow) -> Tensor:
    """The diagonal of the covariance times the penalty matrix."""
    factor, penalty = covariance.factor, penalty.rescaled(covariance.kept.double())
    tail = factor.inverse_diagonal()[len(penalty.head) :] * penalty.tail
    return torch.cat([(factor.inverse_head() * penalty.head).sum(1), tail])
