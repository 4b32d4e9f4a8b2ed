"""The scores of single rows, and the sum of their outer products over independent units: the meat of a sandwich."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...design.layout import Layout
from ...design.partitioned import TrainingRows
from ...design.penalties import Penalty
from ...design.reduction import added
from ...design.rows import Indexed
from ...design.tabulated import Observations
from ...distributions.constraints import jacobian
from ...memory import require_memory
from .cumulation import Cumulation
from .derivatives import Likelihood, Piece, RowValues, Slopes
from .products import Columns, columns_of
from .sparse_rows import SparseRows, cumulation_of, has_sparse_baselines


class RowDerivatives(NamedTuple):
    """The rows of one piece at some coefficients, in linear coordinates."""

    layout: Layout
    piece: Piece
    values: RowValues
    #: Of the weighted negative log-likelihood.
    slopes: Slopes

    def chained(self, in_z: Tensor, in_width: Tensor | None) -> list[Columns]:
        """Each row's gradient in the coefficients, given the derivatives in its z and in its width."""
        layout, values, design = self.layout, self.values, self.piece.design
        baselines = values.z_rows * in_z[:, None]
        if in_width is not None and values.width_rows is not None:
            baselines.addcmul_(values.width_rows, in_width[:, None])
        in_shift = values.scaled_like_shift(in_z)
        columns = [Columns(layout.baseline, baselines), *(_scaled(own, in_shift) for own in values.shift_columns)]
        if layout.scaling is None or design.scaling is None:
            return columns
        in_scale = in_z * (values.z if layout.scale_shift else values.height)
        in_scale = in_scale if in_width is None else in_scale + in_width * values.width
        return columns + [_scaled(own, in_scale / 2) for own in columns_of(layout.scaling, design.scaling)]


def row_derivatives(layout: Layout, observations: Observations, linear: Tensor) -> Iterator[RowDerivatives]:
    likelihood = Likelihood(layout, observations)
    for piece in likelihood.pieces:
        values = likelihood.row_values(piece, linear)
        yield RowDerivatives(layout, piece, values, likelihood.slopes(piece, values))


def _scaled(columns: Columns, factors: Tensor) -> Columns:
    where, design = columns
    if isinstance(design, Indexed):
        return Columns(where, Indexed(design.codes, factors if design.values is None else design.values * factors))
    return Columns(where, design * factors[:, None])


@dataclass(frozen=True)
class RowMatrix:
    """A matrix with a column for each coefficient: `dense` in the columns from `start` on, plus `indexed`.

    Sparse baselines have a column for each threshold, in place of each increment.
    """

    cumulation: Cumulation
    start: int
    dense: Tensor
    indexed: sparse.csr_array

    @classmethod
    def of(cls, layout: Layout, count: int, parts: Iterable[tuple[Tensor, list[Columns]]]) -> "RowMatrix":
        """The sum of sets of columns, each with the rows of the result that its rows are added to."""
        start, entries = layout.baseline.stop if has_sparse_baselines(layout) else 0, []
        # Stored column by column, as the designs are.
        dense = torch.zeros(layout.autoregressive.stop - start, count, dtype=torch.float64)
        for rows, groups in parts:
            for where, design in groups:
                if isinstance(design, SparseRows):
                    own = design.matrix.tocoo()
                    entries.append((own.data, rows.numpy()[own.row], design.points.index[own.col]))
                elif isinstance(design, Indexed):
                    assert design.values is not None
                    entries.append((design.values.numpy(), rows.numpy(), design.codes.numpy() + where.start))
                else:
                    target = dense[where.start - start : where.stop - start]
                    target.scatter_add_(1, rows.expand(len(target), -1), design.T)
        indexed = sparse.csr_array((count, layout.size))
        if entries:
            values, row, column = map(np.concatenate, zip(*entries, strict=True))
            indexed = sparse.csr_array((values, (row, column)), shape=indexed.shape)
        return cls(cumulation_of(layout), start, dense.T, indexed)

    @property
    def where(self) -> slice:
        return slice(self.start, self.start + self.dense.shape[1])

    def times(self, columns: Tensor) -> Tensor:
        columns = _on_baselines(self.cumulation.thresholds, self.cumulation.size, columns)
        return self.dense @ columns[self.where] + torch.from_numpy(self.indexed @ columns.numpy())

    def transposed_times(self, columns: Tensor) -> Tensor:
        product = torch.from_numpy(self.indexed.T @ columns.numpy())
        product[self.where] += self.dense.T @ columns
        return _on_baselines(self.cumulation.transposed, self.cumulation.size, product)

    def gram(self) -> sparse.csr_array:
        size = self.indexed.shape[1]
        entries = min(float(np.square(np.diff(self.indexed.indptr), dtype=float).sum()), float(size) ** 2)
        remedy = "Use smaller clusters, or terms with fewer levels."
        require_memory("cluster= with so many coefficients in each cluster", 6 * entries, remedy)
        placed = sparse.eye_array(self.dense.shape[1], size, k=self.start, format="csr")
        gram = placed.T @ sparse.csr_array((self.dense.T @ self.dense).numpy()) @ placed
        if self.indexed.nnz:
            cross = sparse.csr_array(self.indexed.T @ self.dense.numpy()) @ placed
            gram = gram + cross + cross.T + self.indexed.T @ self.indexed
        return sparse.csr_array(gram)


@dataclass(frozen=True)
class Meat:
    """A symmetric matrix in the estimated coordinates, which is held with the columns of a `RowMatrix`."""

    cumulation: Cumulation
    matrix: sparse.csr_array
    #: None where each row is a unit.
    n_clusters: int | None

    def times(self, columns: Tensor) -> Tensor:
        own = self.cumulation
        product = self.matrix @ _on_baselines(own.thresholds, own.size, columns).numpy()
        return _on_baselines(own.transposed, own.size, torch.from_numpy(product))

    def plus_penalty(self, layout: Layout, vector: Tensor, penalty: Penalty) -> "Meat":
        """No penalty acts on sparse thresholds, so their columns do not matter here."""
        matrix = in_estimated_coordinates(layout, vector, penalty_matrix(penalty, layout.size))
        return replace(self, matrix=self.matrix + matrix)


def _on_baselines(function: Callable[[np.ndarray], np.ndarray], size: int, columns: Tensor) -> Tensor:
    return torch.cat([torch.from_numpy(function(columns[:size].numpy())), columns[size:]])


class UnitScores(NamedTuple):
    """The gradient of the weighted negative log-likelihood of each unit."""

    #: The clusters' ids in order; None where each row is a unit.
    clusters: Tensor | None
    #: The unit of each row.
    unit: Tensor
    scores: RowMatrix


def unit_scores(observations: Observations, layout: Layout, linear: Tensor) -> UnitScores:
    clusters, unit = observations.outcome.clusters, torch.arange(len(observations))
    if clusters is not None:
        clusters, unit = map(torch.from_numpy, np.unique(clusters.numpy(), return_inverse=True))
    parts = (
        (unit[own.piece.rows], own.chained(own.slopes.z, own.slopes.w))
        for own in row_derivatives(layout, observations, linear)
    )
    return UnitScores(clusters, unit, RowMatrix.of(layout, len(unit if clusters is None else clusters), parts))


def meat_of(layout: Layout, rows: TrainingRows, vector: Tensor) -> Meat:
    """The sum of the outer products of the units' scores.

    For G units the sum is multiplied by `G / (G - 1)`, since the scores were made to sum to zero.
    """
    linear, n_clusters = layout.linear(vector), None
    if rows.sample.outcome.clusters is None:
        total = rows.reduce(_gram_of_rows, layout, linear)
    else:
        # A cluster may have rows in several partitions, so only its total is squared.
        clusters, scores = rows.reduce(_cluster_totals, layout, linear, combine=_joined)
        total, n_clusters = scores.gram(), len(clusters)
    units = n_clusters or len(rows)
    total = in_estimated_coordinates(layout, vector, total * (units / max(units - 1, 1)))
    return Meat(cumulation_of(layout), total, n_clusters)


def _gram_of_rows(part: Observations, layout: Layout, linear: Tensor) -> sparse.csr_array:
    return unit_scores(part, layout, linear).scores.gram()


def _cluster_totals(part: Observations, layout: Layout, linear: Tensor) -> tuple[Tensor, RowMatrix]:
    clusters, _, scores = unit_scores(part, layout, linear)
    assert clusters is not None
    return clusters, scores


def _joined(first: tuple[Tensor, RowMatrix], second: tuple[Tensor, RowMatrix]) -> tuple[Tensor, RowMatrix]:
    clusters = torch.cat([first[0], second[0]]).unique()

    def spread(own: Tensor, scores: RowMatrix) -> tuple[Tensor, sparse.csr_array]:
        places = np.ones(len(own)), (torch.searchsorted(clusters, own).numpy(), np.arange(len(own)))
        placement = sparse.csr_array(places, shape=(len(clusters), len(own)))
        return torch.from_numpy(placement @ scores.dense.numpy()), placement @ scores.indexed

    dense, indexed = added(spread(*first), spread(*second))
    return clusters, replace(first[1], dense=dense, indexed=indexed)


def penalty_matrix(penalty: Penalty, size: int) -> sparse.csr_array:
    """The Hessian of the quadratic penalties, in linear coordinates."""
    total = sparse.csr_array((size, size))
    for quadratic, weights in zip(penalty.quadratics, penalty.weights, strict=True):
        if quadratic.repeats > 1:
            total = total + sparse.block_diag(
                [penalty.on_repeats(), total[quadratic.where.stop :, quadratic.where.stop :] * 0]
            )
            continue
        matrix, start = quadratic.matrix(weights).numpy(), quadratic.where.start
        own = sparse.coo_array(sparse.diags_array(matrix) if matrix.ndim == 1 else matrix)
        total = total + sparse.csr_array((own.data, (own.row + start, own.col + start)), shape=total.shape)
    return total


def raw_jacobian(layout: Layout, vector: Tensor) -> sparse.csr_array:
    """The derivatives of the linear coordinates in the raw values that a user's basis is estimated in."""
    baselines = jacobian(layout.basis.constrain, layout.baselines(vector)).numpy()
    return sparse.csr_array(sparse.block_diag([*baselines, sparse.eye_array(layout.size - layout.baseline.stop)]))


def in_estimated_coordinates(layout: Layout, vector: Tensor, matrix: sparse.csr_array) -> sparse.csr_array:
    if not layout.coordinates.is_raw:
        return matrix
    outer = raw_jacobian(layout, vector)
    return sparse.csr_array(outer.T @ matrix @ outer)
