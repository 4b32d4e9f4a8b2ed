"""Finding the coefficients that the design cannot tell apart.

As in R's `lm`, of several linearly dependent columns the one that stands last in the formula is dropped.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...design.layout import Layout
from ...design.partitioned import TrainingRows
from ...design.penalties import Penalty
from ...design.rows import Additive, Design
from ...design.tabulated import Observations
from ...linalg import dependent_columns, last_entries
from .block_matrix import BlockMatrix
from .empty_steps import settled_coefficients, steps_with_rows
from .estimability import NullDirection, null_vector
from .products import Columns, add_products, columns_of, mirror


class Aliases(NamedTuple):
    #: Coefficients that are combinations of others, or steps that need no fitting. They are held at their start.
    aliased: Tensor
    #: Increments of baselines that other baselines span. They stay free, because each has its own bound,
    #: but they are no further parameters.
    redundant: Tensor
    #: Null vectors of the design, which identify the new rows whose prediction depends on the aliased coefficients.
    null_directions: list[NullDirection]


def find_aliases(layout: Layout, rows: TrainingRows) -> Aliases:
    found = _aliases(layout, rows.sample)
    if layout.has_sparse_thresholds:
        empty = settled_coefficients(layout, steps_with_rows(layout, rows.sample.step_ranges(layout)))
        return found._replace(aliased=found.aliased | empty)
    # Columns that are independent in some of the rows are so in all of them, which spares a pass.
    is_settled = rows.sample is rows or not (found.aliased.any() or found.redundant.any())
    return found if is_settled else _aliases(layout, rows)


def _aliases(layout: Layout, rows: TrainingRows) -> Aliases:
    count, penalty = len(rows), layout.mixture_penalty
    if len(layout.shares) > 1:
        gram, fractions = rows.reduce(_mixture_sums)
    else:
        gram, fractions = torch.full((1, 1), float(count), dtype=torch.float64), torch.zeros(1)
    gram = gram + count * penalty
    is_spanned = dependent_columns(gram, gram.diagonal())
    redundant = torch.zeros(layout.size, dtype=torch.bool)
    layout.baselines(redundant)[is_spanned] = True

    # The first coordinate of each free baseline acts as an intercept, so the shift's columns can depend on it.
    is_free = ~layout.baselines(layout.held)[:, 0]
    levels, aliased, directions = _dependent(layout, rows, "shifting", is_free, penalty)
    if not layout.coordinates.is_raw:
        layout.baselines(aliased)[:, 0] = (levels | is_spanned) & is_free
    if layout.scaling is not None:
        # A stratum's own baseline absorbs a scale for that stratum, but a numeric term's baselines do not.
        is_stratum = (fractions == 0) & (penalty.diagonal() == 0)
        if layout.scale_shift and _has_shift(layout):
            # The stratum's scale then multiplies the shift too, which its baseline cannot do.
            is_stratum[:] = False
        is_stratum[0] = True
        _, in_scaling, more = _dependent(layout, rows, "scaling", is_stratum & is_free, 0 * penalty)
        aliased, directions = aliased | in_scaling, directions + more
    return Aliases(aliased, redundant, directions)


def _has_shift(layout: Layout) -> bool:
    coefficients = layout.mask([layout.shift.dense, *layout.shift.indexed])
    return bool(coefficients.any()) or any(slot.part == "shifting" for slot in layout.networks)


def _mixture_sums(part: Observations) -> tuple[Tensor, Tensor]:
    """The Gram matrix of the baselines' weights, and how many of each one's weights are neither zero nor one."""
    mixture = part.design.mixture
    assert mixture is not None
    return mixture.T @ mixture, ((mixture != 0) & (mixture != 1)).sum(0)


def _dependent(
    layout: Layout, rows: TrainingRows, part: str, is_intercept: Tensor, penalty: Tensor
) -> tuple[Tensor, Tensor, list[NullDirection]]:
    """Masks of the dependent columns, among the baselines' intercepts and in one additive part; and how they depend."""
    count, slots, skipped = len(rows), layout.slots(part), _skipped(layout)
    own = slice(0, len(layout.shares))
    mean = _additive(rows.sample.design, part).dense.mean(0)
    centre = mean if is_intercept.any() and (mean.abs() > 1).any() else None
    gram = _plus_penalties(layout, rows.reduce(_gram, layout, part, is_intercept, centre), count)
    gram.head[own, own] += count * penalty

    is_candidate = (layout.mask([slots.dense, *slots.indexed]) & ~layout.held & ~_shrunk(layout))[skipped:]
    is_candidate[own] = True
    dependent = is_candidate & (gram.diagonal() <= 1e-20 * count)
    order = _precedence(layout) - skipped
    order = order[order >= 0]
    dependent[_later_dependent(gram, order[(is_candidate & ~dependent)[order]])] = True
    # A penalised term that loses a column still determines predictions, through its penalty.
    is_open = dependent & ~layout.mask([quadratic.where for quadratic in layout.quadratics])[skipped:]
    is_open[own] = dependent[own] & is_intercept
    null = null_vector(gram, is_open, is_candidate & ~dependent)
    directions = [] if null is None else [_null_direction(layout, rows.sample.design, part, null, centre)]
    return dependent[own], pad(dependent[own.stop :], (layout.baseline.stop, 0)), directions


def _null_direction(layout: Layout, design: Design, part: str, null: Tensor, centre: Tensor | None) -> NullDirection:
    """From a null vector of the Gram matrix, whose columns `_gram` describes."""
    count = len(layout.shares)
    intercepts, coefficients = null[:count].clone(), pad(null[count:], (layout.baseline.stop, 0))
    constant = 0.0 if centre is None else -float(centre @ coefficients[layout.slots(part).dense])
    if part == "scaling":
        constant, intercepts[0] = constant + float(intercepts[0]), 0.0
    direction = NullDirection(part, constant, intercepts, coefficients)
    return replace(direction, tolerance=direction.tolerance_for(layout, design))


def _skipped(layout: Layout) -> int:
    """The Gram matrix has one intercept for each baseline in place of its coefficients, so it lacks so many places."""
    return layout.baseline.stop - len(layout.shares)


def _additive(design: Design, part: str) -> Additive:
    return design.scaling if part == "scaling" and design.scaling is not None else design.shift


def _gram(rows: Observations, layout: Layout, part: str, is_intercept: Tensor, centre: Tensor | None) -> BlockMatrix:
    """The cross-products of the intercepts and the columns of one additive part."""
    design, additive = rows.design, _additive(rows.design, part)
    intercepts = torch.ones(len(rows), 1, dtype=torch.float64) if design.mixture is None else design.mixture.clone()
    if part == "scaling":
        # A scale that all rows share is absorbed whatever the baselines are.
        intercepts[:, 0] = 1.0
    additive = additive if centre is None else additive.replace(dense=additive.dense - centre)
    groups = [
        Columns(slice(0, len(layout.shares)), intercepts.mul_(is_intercept)),
        *(columns.moved(-_skipped(layout)) for columns in columns_of(layout.slots(part), additive)),
    ]
    gram = BlockMatrix.zeros(layout.size - _skipped(layout), layout.tail)
    for j, columns in enumerate(groups):
        for other in groups[: j + 1]:
            add_products(gram, columns, other, None)
    return mirror(gram)


def _plus_penalties(layout: Layout, gram: BlockMatrix, count: int) -> BlockMatrix:
    """A penalty of any weight identifies what it acts on."""
    quadratics = [quadratic for quadratic in layout.quadratics if quadratic.where.start >= layout.baseline.stop]
    sizes = [torch.ones(1).double() if q.matrices is None else q.matrices.abs().amax((1, 2)) for q in quadratics]
    return gram.plus_penalty(
        Penalty(quadratics, [count / size for size in sizes], None, 1.0).without_first(_skipped(layout))
    )


def _shrunk(layout: Layout) -> Tensor:
    """The coefficients with a penalty of their own, which makes each of them unique."""
    shrunk = torch.zeros(layout.size, dtype=torch.bool)
    for quadratic in layout.quadratics:
        if quadratic.matrices is None:
            shrunk[quadratic.where] = True
        elif not quadratic.matrices.triu(1).any():
            shrunk[quadratic.where] = quadratic.diagonals().sum(0) > 0
    if layout.sparse is not None:
        shrunk[layout.sparse.index] = True
    return shrunk


def _precedence(layout: Layout) -> Tensor:
    """All places in the formula's order, but penalised terms last: of `x + s(x)`, the smooth loses a column."""
    order = torch.cat([torch.arange(where.start, where.stop) for where in layout.terms.values()])
    is_late = layout.mask([quadratic.where for quadratic in layout.quadratics])
    is_late[layout.baseline] = False
    return order[torch.argsort(is_late[order].int(), stable=True)]


def _later_dependent(gram: BlockMatrix, order: Tensor) -> Tensor:
    """The columns in `order` that are combinations of earlier ones."""
    norms = gram.diagonal()
    gram = gram.restricted(torch.zeros_like(norms, dtype=torch.bool).index_fill(0, order, True))
    head = order[order < len(gram.head)]
    schur = gram.schur()[head][:, head]
    is_lost = dependent_columns(schur, norms[head])
    if len(head) == len(order) or not is_lost.any():
        return head[is_lost]
    # The tail was eliminated first, wherever it stands in the formula. So find the null space, and drop the column
    # that comes last in each of its vectors.
    null = norms.new_zeros(len(gram.head), int(is_lost.sum()))
    null[head[is_lost]] = torch.eye(null.shape[1], dtype=null.dtype)
    null[head[~is_lost]] = -torch.linalg.solve(schur[~is_lost][:, ~is_lost], schur[~is_lost][:, is_lost])
    null = torch.cat([null, -(gram.cross @ null) / gram.tail[:, None]]) * norms.sqrt()[:, None]
    return order[last_entries(null[order].T.contiguous())]
