"""Finding the coefficients that the design cannot tell apart.

As in R, a column gives way to those that stand before it in the formula.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..design.penalties import Penalty
from ..design.rows import Additive, Design
from ..design.structure import Slots, Structure
from ..linalg import dependent_columns, last_entries
from .arrow import Arrow
from .products import Columns, add_products, columns_of, mirror


class Aliases(NamedTuple):
    #: Coefficients that are combinations of others, and are held at their start.
    aliased: Tensor
    #: Increments of baselines that other baselines span. They stay free, because each has its own bound,
    #: but they are no further parameters.
    redundant: Tensor


def find_aliases(structure: Structure, design: Design) -> Aliases:
    count, penalty = len(design), structure.mixture_penalty
    mixture = torch.ones(count, 1, dtype=torch.float64) if design.mixture is None else design.mixture
    gram = mixture.T @ mixture + count * penalty
    is_spanned = dependent_columns(gram, gram.diagonal())
    redundant = torch.zeros(structure.size, dtype=torch.bool)
    structure.baselines(redundant)[is_spanned] = True

    # The level of a free baseline is an intercept to the shift.
    is_free = ~structure.baselines(structure.held)[:, 0]
    levels, aliased = _dependent(structure, structure.shift, design.shift, mixture * is_free, penalty)
    if not structure.coordinates.is_raw:
        structure.baselines(aliased)[:, 0] = (levels | is_spanned) & is_free
    if structure.scaling is not None and design.scaling is not None:
        # A stratum's own baseline absorbs a scale for that stratum, but a numeric term's baselines do not.
        strata = mixture * ((mixture == 0) | (mixture == 1)).all(0) * (penalty.diagonal() == 0)
        intercepts = torch.cat([torch.ones_like(mixture[:, :1]), strata[:, 1:]], 1) * is_free
        aliased |= _dependent(structure, structure.scaling, design.scaling, intercepts, 0 * penalty)[1]
    return Aliases(aliased, redundant)


def _dependent(
    structure: Structure, slots: Slots, additive: Additive, intercepts: Tensor, penalty: Tensor
) -> tuple[Tensor, Tensor]:
    """For one additive part beside the `intercepts` that baselines give it: the dependent ones of each."""
    count, stop = len(intercepts), structure.baseline.stop
    # The intercepts borrow the last places of the baselines.
    own = slice(stop - intercepts.shape[1], stop)
    if intercepts.any() and ((mean := additive.dense.mean(0)).abs() > 1).any():
        additive = additive.replace(dense=additive.dense - mean)
    groups = columns_of(slots, additive)
    gram = _gram(structure, [Columns(own, intercepts), *groups], count)
    gram.head[own, own] += count * penalty

    is_candidate = structure.mask([columns.where for columns in groups]) & ~structure.held & ~_shrunk(structure)
    is_candidate[own] = True
    dependent = is_candidate & (gram.diagonal() <= 1e-20 * count)
    order = _precedence(structure)
    dependent[_giving_way(gram, order[(is_candidate & ~dependent)[order]])] = True
    return dependent[own], dependent & ~structure.mask([own])


def _gram(structure: Structure, groups: list[Columns], count: int) -> Arrow:
    """The cross-products of the columns, with the penalties: these identify what they act on, at any weight."""
    gram = Arrow.zeros(structure.size, structure.tail)
    for j, columns in enumerate(groups):
        for other in groups[: j + 1]:
            add_products(gram, columns, other, None)
    quadratics = [quadratic for quadratic in structure.quadratics if quadratic.where.start >= structure.baseline.stop]
    sizes = [torch.ones(1).double() if q.matrices is None else q.matrices.abs().amax((1, 2)) for q in quadratics]
    return mirror(gram).plus_penalty(Penalty(quadratics, [count / size for size in sizes], None, 1.0))


def _shrunk(structure: Structure) -> Tensor:
    """The coefficients with a penalty of their own, which makes each of them unique."""
    shrunk = torch.zeros(structure.size, dtype=torch.bool)
    for quadratic in structure.quadratics:
        if quadratic.matrices is None:
            shrunk[quadratic.where] = True
        elif not quadratic.matrices.triu(1).any():
            shrunk[quadratic.where] = quadratic.matrices.sum(0).diagonal() > 0
    if structure.sparse is not None:
        shrunk[structure.sparse.index] = True
    return shrunk


def _precedence(structure: Structure) -> Tensor:
    """All places in the formula's order, but penalised terms last: a smooth gives way to a linear term in it."""
    order = torch.cat([torch.arange(where.start, where.stop) for where in structure.terms.values()])
    is_late = structure.mask([quadratic.where for quadratic in structure.quadratics])
    is_late[structure.baseline] = False
    return order[torch.argsort(is_late[order].int(), stable=True)]


def _giving_way(gram: Arrow, order: Tensor) -> Tensor:
    """The columns in `order` that are combinations of earlier ones."""
    norms = gram.diagonal()
    gram = gram.restricted(torch.zeros_like(norms, dtype=torch.bool).index_fill(0, order, True))
    head = order[order < len(gram.head)]
    schur = gram.schur()[head][:, head]
    is_lost = dependent_columns(schur, norms[head])
    if len(head) == len(order) or not is_lost.any():
        return head[is_lost]
    # The tail had to be eliminated first, wherever it stands. Each dependency ends at the column to drop.
    null = norms.new_zeros(len(gram.head), int(is_lost.sum()))
    null[head[is_lost]] = torch.eye(null.shape[1], dtype=null.dtype)
    null[head[~is_lost]] = -torch.linalg.solve(schur[~is_lost][:, ~is_lost], schur[~is_lost][:, is_lost])
    null = torch.cat([null, -(gram.cross @ null) / gram.tail[:, None]]) * norms.sqrt()[:, None]
    return order[last_entries(null[order].T.contiguous())]
