"""Rows of the baselines' design that touch few coefficients, and the sums of their cross-products."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...design.layout import Layout
from ...design.penalties import MANY_BASELINES
from ...design.rows import Indexed
from ...design.steps import ThresholdRows
from .block_matrix import BlockMatrix
from .bordered import BorderedMatrix, SparseBlock, scaled_rows
from .cumulation import Cumulation, Points

#: The border of a factor with many levels stays sparse if as an array it would have more entries than this.
_DENSE_BORDER = 2**23
#: Up to so many baseline coefficients, dense algebra is faster.
_FEW_COEFFICIENTS = 250


def has_sparse_baselines(layout: Layout) -> bool:
    """Whether the baselines are many, and each row touches few of their coefficients."""
    if layout.has_sparse_thresholds:
        return True
    split = layout.baseline.stop
    is_penalised = any(q.where.start < split and q.repeats == 1 for q in layout.quadratics) or (
        layout.sparse is not None and bool((layout.sparse.index < split).any())
    )
    if is_penalised or layout.coordinates.is_raw or any(slot.part == "interacting" for slot in layout.networks):
        return False
    return split > max(_FEW_COEFFICIENTS, layout.tail) and float(layout.shares.sum()) >= MANY_BASELINES


@dataclass
class SparseRows:
    """A matrix of rows by baseline coefficients, `matrix @ T`, with the operators that a tensor has."""

    matrix: sparse.csr_array
    points: Points

    def __matmul__(self, coefficients: Tensor) -> Tensor:
        return torch.from_numpy(self.matrix @ self.points.values(coefficients.numpy()))

    def __rmatmul__(self, weights: Tensor) -> Tensor:
        return torch.from_numpy(self.points.transposed(self.matrix.T @ weights.numpy()))

    def __mul__(self, column: Tensor) -> "SparseRows":
        factors = column.expand(self.matrix.shape[0], 1)[:, 0]
        return SparseRows(scaled_rows(self.matrix, factors.numpy()), self.points)

    def __add__(self, other: "SparseRows") -> "SparseRows":
        return SparseRows(self.matrix + other.matrix, self.points)

    def addcmul_(self, other: "SparseRows", column: Tensor) -> None:
        self.matrix = (self + other * column).matrix


def entries_of(rows: Tensor | ThresholdRows, mixture: Tensor | None, size: int) -> sparse.csr_array:
    """Rows of one baseline as a matrix with a column for each threshold or coefficient of every baseline."""
    if isinstance(rows, ThresholdRows):
        columns = rows.plus[:, None] if rows.minus is None else torch.stack([rows.minus, rows.plus], 1)
        values = np.tile([-1.0, 1.0][-columns.shape[1] :], len(columns))
        entries = values, columns.numpy().ravel(), np.arange(0, columns.numel() + 1, columns.shape[1])
        return sparse.csr_array(entries, shape=(len(columns), size))
    assert mixture is not None
    (row, baseline), width = mixture.nonzero(as_tuple=True), rows.shape[1]
    columns = baseline[:, None] * width + torch.arange(width)
    starts = np.append(0, np.bincount(row.numpy(), minlength=len(rows)).cumsum()) * width
    entries = (rows[row] * mixture[row, baseline, None]).numpy().ravel(), columns.numpy().ravel(), starts
    return sparse.csr_array(entries, shape=(len(rows), size))


def cumulation_of(layout: Layout) -> Cumulation:
    """The map from the baselines' coefficients to the columns of their sparse rows."""
    if (reference := layout.coordinates.reference) is None:
        return Cumulation(layout.baseline.stop, 1, 0)
    return Cumulation(len(layout.shares), layout.basis.size, reference)


def on_touched_points(layout: Layout, matrices: list[sparse.csr_array]) -> tuple[Points, list[SparseRows]]:
    """The matrices without the columns that none of them touches, as most of a stratum's thresholds."""
    cumulation, size = cumulation_of(layout), layout.baseline.stop
    is_touched = np.zeros(size, dtype=bool)
    for matrix in matrices:
        is_touched[matrix.indices] = True
    points, number = Points(cumulation, np.flatnonzero(is_touched)), is_touched.cumsum() - 1
    return points, [
        SparseRows(sparse.csr_array((m.data, number[m.indices], m.indptr), (m.shape[0], len(points.index))), points)
        for m in matrices
    ]


class BorderedSum:
    """A `BorderedMatrix` in the making."""

    def __init__(self, layout: Layout, points: Points) -> None:
        self.points, self.split = points, layout.baseline.stop
        self.corner = BlockMatrix.zeros(layout.size - self.split, layout.tail)
        self.matrix = sparse.csr_array((len(points.index),) * 2)
        #: The border, by the places of the first and after the last column of each group.
        self.border: dict[tuple[int, int], Any] = {}

    def add(self, rows: SparseRows, where: slice, other: Tensor | Indexed | SparseRows) -> None:
        """Add `rows' other`, for the columns at `where`."""
        if isinstance(other, SparseRows):
            self.matrix = self.matrix + rows.matrix.T.tocsr() @ other.matrix
            return
        if isinstance(other, Indexed):
            count = len(other.codes)
            values = np.ones(count) if other.values is None else other.values.numpy()
            entries = values, other.codes.numpy(), np.arange(count + 1)
            product = rows.matrix.T @ sparse.csr_array(entries, shape=(count, where.stop - where.start))
        else:
            product = rows.matrix.T @ other.numpy()
        key = where.start, where.stop
        if key in self.border:
            self.border[key] += product
        else:
            self.border[key] = product

    def total(self, corner: BlockMatrix) -> BorderedMatrix:
        shape = len(self.points.index), len(self.corner.head) + len(self.corner.tail)
        blocks, cursor = [], self.split
        for (start, stop), block in [*sorted(self.border.items()), ((self.split + shape[1],) * 2, None)]:
            blocks += [sparse.csr_array((shape[0], start - cursor))] * (start > cursor) + [block] * (block is not None)
            cursor = stop
        if shape[0] * shape[1] > _DENSE_BORDER and any(map(sparse.issparse, blocks)):
            border = sparse.hstack([sparse.csc_array(block) for block in blocks], format="csc")
        else:
            arrays = [block.toarray() if sparse.issparse(block) else block for block in blocks]
            border = arrays[0] if len(arrays) == 1 else np.hstack([np.empty((shape[0], 0)), *arrays])
        # Rounding leaves the two triangles a little apart.
        matrix = ((self.matrix + self.matrix.T) / 2).tocsr()
        return BorderedMatrix.of(SparseBlock(self.points, matrix, border), corner)
