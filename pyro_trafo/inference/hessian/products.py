"""Weighted cross-products of dense and indexed columns, added into a vector or a `BlockMatrix`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...design.layout import Slots
from ...design.rows import Additive, Indexed
from .block_matrix import BlockMatrix
from .sparse_rows import BorderedSum, SparseRows


class Columns(NamedTuple):
    """Columns of a design, and where their coefficients stand."""

    where: slice
    design: Tensor | Indexed | SparseRows

    def moved(self, by: int) -> "Columns":
        return Columns(slice(self.where.start + by, self.where.stop + by), self.design)


def columns_of(slots: Slots, additive: Additive) -> list[Columns]:
    dense = [Columns(slots.dense, additive.dense)] if additive.dense.shape[1] else []
    return dense + [Columns(*pair) for pair in zip(slots.indexed, additive.indexed, strict=True)]


def add_totals(vector: Tensor, columns: Columns, weights: Tensor) -> None:
    """`vector[columns] += X' weights`."""
    where, design = columns
    if isinstance(design, Indexed):
        _add_by_code(vector[where], design, weights)
    else:
        vector[where] += weights @ design


def add_products(matrix: BlockMatrix | BorderedSum, first: Columns, second: Columns, weights: Tensor | None) -> None:
    """Add `X1' diag(weights) X2` below the diagonal blocks; `mirror` fills in the rest."""
    if first.where.start < second.where.start:
        first, second = second, first
    (rows, left), (columns, right) = first, second
    if isinstance(matrix, BorderedSum):
        if isinstance(right, SparseRows):
            matrix.add(right if weights is None else right * weights[:, None], rows, left)
        else:
            add_products(matrix.corner, first.moved(-matrix.split), second.moved(-matrix.split), weights)
        return
    assert not isinstance(left, SparseRows) and not isinstance(right, SparseRows)
    in_tail = rows.start >= len(matrix.head)
    if not isinstance(left, Indexed):
        assert not isinstance(right, Indexed)
        if weights is not None:
            left, right = (
                (left, right * weights[:, None])
                if right.shape[1] <= left.shape[1]
                else (left * weights[:, None], right)
            )
        matrix.head[rows, columns] += left.T @ right
        return
    target = matrix.cross[:, columns] if in_tail and rows != columns else matrix.head[rows, columns]
    if not isinstance(right, Indexed):
        if right.shape[1] <= 4:
            for j in range(right.shape[1]):
                _add_by_code(target[:, j], left, _times(right[:, j], weights))
        else:
            factor = _times(left.values, weights)
            target.index_add_(0, left.codes, right if factor is None else right * factor[:, None])
        return
    weights = _times(right.values, weights)
    weights = torch.ones(len(left.codes), dtype=torch.float64) if weights is None else weights
    if rows == columns:
        _add_by_code(matrix.tail if in_tail else target.diagonal(), left, weights)
    else:
        target.index_put_((left.codes, right.codes), _times(weights, left.values), accumulate=True)


def mirror(matrix: BlockMatrix) -> BlockMatrix:
    below = matrix.head.tril(-1)
    matrix.head = below + below.T + torch.diag(matrix.head.diagonal())
    return matrix


def _add_by_code(target: Tensor, design: Indexed, weights: Tensor) -> None:
    target += torch.bincount(design.codes, _times(weights, design.values), minlength=len(target))


def _times(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first * second
