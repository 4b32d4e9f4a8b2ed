"""The result of fitting: the coefficients, the networks, and the curvature around them."""

from dataclasses import dataclass, field

import torch
from scipy.sparse import eye_array
from torch import Tensor
from torch.nn.functional import pad

from ..design import networks
from ..design.layout import Layout, Predictors
from ..design.partitioned import TrainingRows, in_memory
from ..design.penalties import Penalty
from ..design.rows import Design
from ..isolation import isolated
from . import linear_parts
from .covariance import Covariance
from .hessian.aliasing import Aliases
from .hessian.block_matrix import BlockMatrix
from .hessian.bordered import BorderedCholesky, BorderedMatrix, Information
from .hessian.derivatives import Expansion
from .hessian.estimability import NullDirection
from .newton.solver import pulled_back


@dataclass(frozen=True)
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
    #: Empty unless some columns are collinear.
    null_directions: list[NullDirection] = field(default_factory=list)

    def network_outputs(self, layout: Layout, design: Design) -> list[Tensor]:
        """What each network term adds, without the part that linear terms have taken over."""
        if not layout.networks:
            return []
        with isolated():
            outputs = networks.scored_outputs(layout, self.modules, design)
        return linear_parts.removed(layout, design, outputs, self.moved) if self.moved else outputs

    def frozen(self, layout: Layout, design: Design, outputs: list[Tensor] | None = None) -> Design:
        """The design with the networks' outputs as known quantities."""
        outputs = self.network_outputs(layout, design) if outputs is None else outputs
        return networks.with_outputs(layout, design, outputs, self.vector)

    def with_networks_known(self, layout: Layout, rows: TrainingRows) -> TrainingRows:
        if not layout.networks:
            return rows
        rows = in_memory(rows, "This call, in a model with a network,")
        return rows.replace(design=self.frozen(layout, rows.design))

    def predictors(self, layout: Layout, design: Design) -> Predictors:
        return layout.predictors(self.vector, self.frozen(layout, design))


def curvature(
    layout: Layout, expansion: Expansion, penalty: Penalty, vector: Tensor, aliases: Aliases
) -> tuple[Covariance | None, Tensor]:
    """The covariance, if the information is definite, and each coefficient's degrees of freedom."""
    kept = ~(layout.held | aliases.aliased | aliases.redundant)
    if layout.sparse is not None:
        kept[layout.sparse.index] &= vector[layout.sparse.index] != 0
    # A step without probability has no error. It still counts, so that nested models differ by their terms alone.
    varying = kept & (vector > layout.lower) if layout.has_sparse_thresholds else kept
    penalised = expansion._replace(information=expansion.information.plus_penalty(penalty))
    total = pulled_back(layout, penalised, vector, exact=False).information
    # A penalty on sparse baselines is counted apart, so this matrix can do without them.
    split = total.split if isinstance(total, BorderedMatrix) else 0
    alone = BlockMatrix.zeros(layout.size - split, layout.tail).plus_penalty(penalty.without_first(split))
    alone = pulled_back(layout, expansion._replace(information=alone), vector, exact=False).information.dense()
    covariance = covariance_among(layout, total, varying, vector)
    if covariance is None:
        return None, kept.double().masked_fill(pad(alone.diagonal() > 0, (split, 0)), torch.nan)
    lost = _lost_degrees(covariance, alone)
    if isinstance(factor := covariance.factor, BorderedCholesky) and (matrix := penalty.on_repeats()) is not None:
        free = factor.elimination.free
        lost.numpy()[free] = factor.inverse_products(eye_array(len(free), format="csr"), matrix[free][:, free])
    # A shift term's count takes the baseline's shape as known, as a hat matrix does the residual spread.
    shift = [where for where in (layout.shift.dense, *layout.shift.indexed) if lost[where].any()]
    others = covariance.kept & ~layout.lower.isfinite()
    if shift and (given_shape := covariance_among(layout, total, others, vector)):
        conditional = _lost_degrees(given_shape, alone)
        for where in shift:
            lost[where] = conditional[where]
    return covariance, kept.double() - lost


def covariance_among(layout: Layout, information: Information, kept: Tensor, vector: Tensor) -> Covariance | None:
    """The inverse of the information of the `kept` coefficients; None unless it is definite."""
    off_bounds = kept & (vector > layout.lower + 1e-9)
    # High-order polynomials are nearly dependent, which does not matter for the other coefficients.
    jitter = torch.zeros(layout.size, dtype=torch.float64)
    jitter[layout.baseline] = 1e-12
    # Where the likelihood is not concave, the Hessian may be indefinite in coefficients that lie on a bound.
    for extra, subset in ((0.0, kept), (1e-10, kept), (1e-10, off_bounds)):
        factor = information.plus_diagonal((jitter + extra) * information.damping_unit()).restricted(subset).factor()
        if factor is not None:
            return Covariance(factor, subset)
    return None


def _lost_degrees(covariance: Covariance, penalty: BlockMatrix) -> Tensor:
    """The diagonal of the covariance times the penalty matrix."""
    split, factor, head = covariance.factor.split, covariance.factor.corner, len(penalty.head)
    penalty = penalty.rescaled(covariance.kept[split:].double())
    tail = factor.inverse_diagonal()[head:] * penalty.tail
    return pad(torch.cat([(factor.inverse_head()[:head, :head] * penalty.head).sum(1), tail]), (split, 0))
