"""Finding the coefficients that the design cannot tell apart."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..design.penalties import Penalty
from ..design.rows import Additive, Design
from ..design.structure import Slots, Structure
from ..linalg import dependent_columns
from .arrow import Arrow
from .products import Columns, add_products, columns_of, mirror


class Aliases(NamedTuple):
    #: Coefficients that are combinations of others, and are held at their start.
    aliased: Tensor
    #: Increments of baselines that other baselines span. They stay free, because each has its own bound,
    #: but they are no further parameters.
    redundant: Tensor


def find_aliases(structure: Structure, design: Design) -> Aliases:
    count = len(design)
    mixture = torch.ones(count, 1, dtype=torch.float64) if design.mixture is None else design.mixture
    gram = mixture.T @ mixture + count * structure.mixture_penalty
    spanned = dependent_columns(gram, gram.diagonal())
    redundant = torch.zeros(structure.size, dtype=torch.bool)
    structure.baselines(redundant)[spanned] = True
    aliased = torch.zeros_like(redundant)
    is_free = ~structure.baselines(structure.held)[:, 0]

    shift = _dependent(structure, structure.shift, design.shift, mixture * is_free, structure.mixture_penalty)
    aliased[structure.baseline.stop :] = shift[len(spanned) :]
    if not structure.coordinates.is_raw:
        structure.baselines(aliased)[:, 0] = (shift[: len(spanned)] | spanned) & is_free
    if structure.scaling is not None and design.scaling is not None:
        # A stratum's own baseline absorbs a scale for that stratum, but a numeric term's baselines do not.
        strata = mixture * ((mixture == 0) | (mixture == 1)).all(0) * (structure.mixture_penalty.diagonal() == 0)
        absorbing = torch.cat([torch.ones_like(mixture[:, :1]), strata[:, 1:]], 1) * is_free
        scaling = _dependent(structure, structure.scaling, design.scaling, absorbing, 0 * structure.mixture_penalty)
        aliased[structure.baseline.stop :] |= scaling[len(spanned) :]
    return Aliases(aliased, redundant)


def _dependent(structure: Structure, slots: Slots, additive: Additive, mixture: Tensor, penalty: Tensor) -> Tensor:
    """The dependent columns of `[mixture, the coefficients after the baselines]`, for one additive part."""
    count, width, stop = len(mixture), mixture.shape[1], structure.baseline.stop
    # The mixture's columns borrow the last places of the baselines.
    own = slice(stop - width, stop)
    if mixture.any():
        mean = additive.dense.mean(0)
        additive = additive.replace(dense=additive.dense - mean) if (mean.abs() > 1).any() else additive
    groups = [Columns(own, mixture), *columns_of(slots, additive)]
    gram = Arrow.zeros(structure.size, structure.tail)
    present = torch.zeros(structure.size, dtype=torch.bool)
    for j, columns in enumerate(groups):
        present[columns.where] = True
        for other in groups[: j + 1]:
            add_products(gram, columns, other, None)
    gram = mirror(gram)
    gram.head[own, own] += count * penalty

    # A penalty identifies what it penalises, whatever its weight.
    quadratics = [quadratic for quadratic in structure.quadratics if quadratic.where.start >= stop]
    weights = [
        count / (torch.ones(1) if q.matrices is None else q.matrices.abs().amax((1, 2))).double() for q in quadratics
    ]
    is_penalised = Arrow.zeros(structure.size, structure.tail).plus_penalty(Penalty(quadratics, weights, None, 1.0))
    gram = gram.plus_penalty(Penalty(quadratics, weights, None, 1.0))
    shrunk = is_penalised.diagonal()
    if structure.sparse is not None:
        shrunk[structure.sparse.index[structure.sparse.index >= stop]] = count
    # Penalised columns are left out of the elimination: a diagonal penalty makes each of them unique.
    candidate = present & (shrunk == 0)
    candidate[stop:] &= ~structure.held[stop:]
    for quadratic in quadratics:
        if quadratic.matrices is not None and quadratic.matrices.abs().sum(0).triu(1).any():
            candidate[quadratic.where] = present[quadratic.where] & ~structure.held[quadratic.where]
    norms = gram.diagonal()
    empty = candidate & (norms <= 1e-20 * count)
    kept = candidate & ~empty
    head = len(gram.head)
    # Unpenalised terms go first, so that a smooth gives way to a linear term that it contains.
    is_late = torch.zeros(head, dtype=torch.bool)
    for quadratic in quadratics:
        is_late[quadratic.where] = True
    order = torch.cat([(kept[:head] & ~is_late).nonzero()[:, 0], (kept[:head] & is_late).nonzero()[:, 0]])
    empty[order] = dependent_columns(gram.restricted(kept).schur()[order][:, order], norms[order])
    return empty[own.start :]
