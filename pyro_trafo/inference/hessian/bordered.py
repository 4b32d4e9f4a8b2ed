"""Information matrices with many baseline coefficients: a sparse block, bordered by the other coefficients.

A row of data touches two thresholds of a step baseline, or the coefficients of one stratum. So the baselines' block is
tridiagonal or block diagonal, and eliminating it takes linear time, as in `orm` of the R package rms.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...design.penalties import Penalty
from ...memory import require_memory
from .block_matrix import BlockMatrix, Cholesky, Colouring, SymmetricMatrix
from .cumulation import Points, selection
from .sparse_cholesky import SparseCholesky, as_array


@dataclass
class SparseBlock:
    """The baselines' information `T' matrix T` and `T' border`, where T gives the thresholds at `points`."""

    points: Points
    matrix: sparse.csr_array
    #: An array; a sparse matrix if a factor has many levels.
    border: Any
    #: The latest elimination. The search for smoothing weights changes only the other coefficients' block.
    latest: "tuple[Tensor, Tensor, Elimination | None] | None" = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"latest": None}

    def __add__(self, other: "SparseBlock") -> "SparseBlock":
        points = self.points._replace(index=np.union1d(self.points.index, other.points.index))
        first, second = (
            selection(points.index.searchsorted(one.points.index), len(points.index)) for one in (self, other)
        )
        matrix = first.T @ self.matrix @ first + second.T @ other.matrix @ second
        return SparseBlock(points, matrix.tocsr(), first.T @ self.border + second.T @ other.border)

    @functools.cached_property
    def diagonal(self) -> Tensor:
        entries, (cumulation, index) = self.matrix.tocoo(), self.points
        return torch.from_numpy(cumulation.diagonal(index[entries.row], index[entries.col], entries.data))

    def eliminated(self, scale: Tensor, added: Tensor) -> "Elimination | None":
        if self.latest is None or not (torch.equal(self.latest[0], scale) and torch.equal(self.latest[1], added)):
            self.latest = scale, added, self._eliminate(scale.numpy(), added.numpy())
        return self.latest[2]

    def _eliminate(self, scale: np.ndarray, added: np.ndarray) -> "Elimination | None":
        is_free = scale != 0
        if not (is_free | (added > 0)).all():
            return None
        free, (unknown, differences) = np.flatnonzero(is_free), self.points.cumulation.merged(is_free)
        differences.data /= np.repeat(scale[free], np.diff(differences.indptr))
        matrix, border = self.matrix, self.border
        if not np.array_equal(unknown := unknown[self.points.index], np.arange(len(free))):
            merge = selection(unknown, len(free))
            matrix, border = merge.T.tocsr() @ matrix @ merge, merge.T.tocsr() @ border
        matrix = matrix + differences.T.tocsr() @ scaled_rows(differences, added[free])
        try:
            return Elimination(free, differences, SparseCholesky(matrix.tocsr()), border, np.where(is_free, 0.0, added))
        except np.linalg.LinAlgError:
            return None


@dataclass
class Elimination:
    """The baselines' block in factored form, as a system in unknowns x with `coefficients[free] = differences @ x`."""

    free: np.ndarray
    differences: sparse.csr_array
    factor: SparseCholesky
    border: Any
    #: The diagonal of the coefficients that are not free, which are alone in their rows; zero for the others.
    isolated: np.ndarray
    _absorbed: Tensor | None = field(default=None, repr=False, compare=False)

    def absorbed(self) -> Tensor:
        """What the Schur complement subtracts from the other coefficients' information."""
        if self._absorbed is None:
            self._absorbed = torch.empty((self.border.shape[1],) * 2, dtype=torch.float64)
            for columns, solved in self.factor.solved_columns(self.border):
                self._absorbed.numpy()[:, columns] = self.border.T @ solved
        return self._absorbed

    def isolated_inverse(self) -> np.ndarray:
        return np.divide(1.0, self.isolated, out=np.zeros_like(self.isolated), where=self.isolated > 0)


@dataclass
class BorderedMatrix(SymmetricMatrix):
    """`scale * [[block, block.border], [block.border', 0]] * scale + [[diag(added), 0], [0, corner]]`."""

    block: SparseBlock
    corner: BlockMatrix
    scale: Tensor
    added: Tensor

    @classmethod
    def of(cls, block: SparseBlock, corner: BlockMatrix) -> "BorderedMatrix":
        split = block.points.cumulation.size
        scale = torch.ones(split + block.border.shape[1], dtype=torch.float64)
        return cls(block, corner, scale, torch.zeros(split, dtype=torch.float64))

    @property
    def split(self) -> int:
        return len(self.added)

    def __add__(self, other: "BorderedMatrix") -> "BorderedMatrix":
        assert torch.equal(self.scale, other.scale)
        return BorderedMatrix(
            self.block + other.block, self.corner + other.corner, self.scale, self.added + other.added
        )

    def diagonal(self) -> Tensor:
        own = self.block.diagonal * self.scale[: self.split] ** 2 + self.added
        return torch.cat([own, self.corner.diagonal()])

    def damping_unit(self) -> Tensor:
        # Most increments of a stratum can have no information, so the median would be no guide to the scale.
        diagonal = self.diagonal().abs()
        return diagonal.clamp(min=1e-14 * float(diagonal.mean().clamp(max=1.0)) + 1e-200)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.block.matrix.data.sum() + self.block.border.sum())) and self.corner.is_finite()

    def plus_diagonal(self, diagonal: Tensor) -> "BorderedMatrix":
        corner = self.corner.plus_diagonal(diagonal[self.split :])
        return replace(self, corner=corner, added=self.added + diagonal[: self.split])

    def plus_penalty(self, penalty: Penalty) -> "BorderedMatrix":
        block = self.block
        if (matrix := penalty.on_repeats()) is not None:
            # Such baselines are no thresholds, so the block is in the coefficients themselves.
            assert block.points.cumulation.length == 1 and (self.scale == 1).all()
            every = selection(block.points.index, self.split).T.tocsr()
            points = block.points._replace(index=np.arange(self.split))
            block = SparseBlock(points, (every @ block.matrix @ every.T + matrix).tocsr(), every @ block.border)
        return replace(self, block=block, corner=self.corner.plus_penalty(penalty.without_first(self.split)))

    def rescaled(self, scale: Tensor) -> "BorderedMatrix":
        corner, added = self.corner.rescaled(scale[self.split :]), self.added * scale[: self.split] ** 2
        return BorderedMatrix(self.block, corner, self.scale * scale, added)

    def times(self, vector: Tensor) -> Tensor:
        block, scaled = self.block, (vector * self.scale).numpy()
        thresholds = block.points.values(scaled[: self.split])
        own = block.points.transposed(block.matrix @ thresholds + block.border @ scaled[self.split :])
        product = torch.from_numpy(np.concatenate([own, block.border.T @ thresholds])) * self.scale
        return product + torch.cat([self.added * vector[: self.split], self.corner.times(vector[self.split :])])

    def factor(self) -> "BorderedCholesky | None":
        elimination = self.block.eliminated(self.scale[: self.split], self.added)
        if elimination is None:
            return None
        scale = self.scale[self.split :]
        schur = self.corner.square() - elimination.absorbed() * scale * scale[:, None]
        lower, failed = torch.linalg.cholesky_ex(schur)
        return None if failed else BorderedCholesky(elimination, scale, lower)

    def dense(self) -> BlockMatrix:
        block, split, inner = self.block, self.split, len(self.corner.head)
        numbers = split * (4 * split + 2 * (len(self.scale) - split))
        require_memory(f"A dense matrix for {split:,} baseline coefficients", numbers, "Use a smooth basis.")
        own = torch.from_numpy(block.points.transposed(block.matrix @ block.points.values(np.eye(split))))
        border = torch.from_numpy(block.points.transposed(as_array(block.border)))
        own = own * self.scale[:split] * self.scale[:split, None] + torch.diag(self.added)
        border = border * self.scale[split:] * self.scale[:split, None]
        head = torch.cat(
            [torch.cat([own, border[:, :inner]], 1), torch.cat([border[:, :inner].T, self.corner.head], 1)]
        )
        return BlockMatrix(head, torch.cat([border[:, inner:].T, self.corner.cross], 1), self.corner.tail)


@dataclass
class BorderedCholesky:
    """A positive definite `BorderedMatrix`, with the methods of `Cholesky`."""

    elimination: Elimination
    #: The factors on the border's columns.
    scale: Tensor
    #: The Cholesky factor of the Schur complement: what is left of the corner once the baselines are eliminated.
    lower: Tensor

    @property
    def split(self) -> int:
        return len(self.elimination.isolated)

    @property
    def corner(self) -> Cholesky:
        """The factor whose inverse is the corner of this one's."""
        return Cholesky(self.lower, self.lower.new_zeros(0, len(self.lower)), self.lower.new_zeros(0))

    def solve(self, vector: Tensor) -> Tensor:
        """For a vector `(p,)`, or for several `(p, k)`."""
        columns = vector.reshape(len(vector), -1)
        return self.completed(torch.cholesky_solve(self.reduced(columns), self.lower), columns).reshape(vector.shape)

    def reduced(self, vector: Tensor) -> Tensor:
        """The right side of the corner's equations once the baselines are eliminated."""
        taken = self.elimination.border.T @ self.elimination.factor.solve(self._in_unknowns(vector))
        rest = vector[self.split :]
        return rest - (torch.from_numpy(taken) * self.scale[:, None]).reshape(rest.shape)

    def completed(self, corner: Tensor, vector: Tensor) -> Tensor:
        """The whole solution, given that of the corner."""
        own, columns = self.elimination, vector.reshape(len(vector), -1)
        right = self._in_unknowns(vector) - self._bordered(corner.reshape(len(corner), columns.shape[1]))
        solved = columns[: self.split].numpy() * own.isolated_inverse()[:, None]
        solved[own.free] = own.differences @ own.factor.solve(right)
        return torch.cat([torch.from_numpy(solved).reshape(self.split, *vector.shape[1:]), corner])

    def _in_unknowns(self, vector: Tensor) -> np.ndarray:
        return self.elimination.differences.T @ vector.reshape(len(vector), -1).numpy()[self.elimination.free]

    def _bordered(self, corner: Tensor) -> np.ndarray:
        return self.elimination.border @ (corner * self.scale[:, None]).numpy()

    def log_determinant(self) -> float:
        own = self.elimination
        # Each row of the differences is a row of ones and minus ones, divided by its coefficient's scale.
        scales = -2 * np.log(np.abs(own.differences.data[own.differences.indptr[:-1]])).sum()
        baselines = np.log(own.factor.pivots).sum() + scales + np.log(own.isolated[own.isolated > 0]).sum()
        return float(baselines) + self.corner.log_determinant()

    def inverse_diagonal(self) -> Tensor:
        own = self.elimination
        variances = own.isolated_inverse()
        variances[own.free] = self.inverse_products(sparse.eye_array(len(own.free), format="csr"))
        return torch.cat([torch.from_numpy(variances), self.corner.inverse_diagonal()])

    def inverse_products(self, first: sparse.csr_array, second: sparse.csr_array | None = None) -> np.ndarray:
        """The diagonal of `first @ inverse @ second.T`, for rows on the free baselines. None repeats `first`."""
        own, root = self.elimination, self.corner.colouring().root
        first, second = first @ own.differences, None if second is None else second @ own.differences
        products = own.factor.quadratic_forms(first, second)
        for columns in torch.arange(len(root)).split(max(1, 2**22 // max(own.factor.size, 1))):
            solved = own.factor.solve(self._bordered(root[columns].T))
            products += ((first @ solved) * ((first if second is None else second) @ solved)).sum(1)
        return products

    def inverse_block(self, index: Tensor) -> Tensor:
        if (index >= self.split).all():
            return self.corner.inverse_block(index - self.split)
        size, rows = self.split + len(self.lower), []
        for part in index.split(max(1, 2**22 // size)):
            rows.append(self.solve(torch.nn.functional.one_hot(part, size).T.double())[index].T)
        return torch.cat(rows)

    def colouring(self) -> "BorderedColouring":
        return BorderedColouring(self, self.corner.colouring())


@dataclass
class BorderedColouring:
    """Turns white noise `(..., p)` into noise whose covariance is the inverse of a matrix. It has no gradient."""

    factor: BorderedCholesky
    corner: Colouring

    def __call__(self, noise: Tensor) -> Tensor:
        own, split, rows = self.factor.elimination, self.factor.split, noise.reshape(-1, noise.shape[-1])
        coloured = self.factor.completed(self.corner(rows[:, split:]).T, torch.zeros_like(rows.T))
        white = rows.T.numpy()
        coloured.numpy()[:split] += white[:split] * np.sqrt(own.isolated_inverse())[:, None]
        coloured.numpy()[own.free] += own.differences @ own.factor.coloured(white[own.free])
        return coloured.T.reshape(noise.shape)


Information = BlockMatrix | BorderedMatrix
AnyCholesky = Cholesky | BorderedCholesky


def scaled_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
