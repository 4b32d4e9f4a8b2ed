"""Factors `L D L'` of sparse positive definite matrices: by LAPACK if tridiagonal, and otherwise by SuperLU."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

#: Numbers in the right-hand sides that are solved for at once: 32 MB.
_SOLVED_NUMBERS = 2**22


class SparseCholesky:
    """The factor of `matrix`. Raises `numpy.linalg.LinAlgError` unless that is positive definite."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]
        rows = np.repeat(np.arange(self.size), np.diff(matrix.indptr))
        self.is_tridiagonal = bool((np.abs(rows - matrix.indices) <= 1).all())
        if not self.is_tridiagonal:
            self._factor_generally()
        elif self.size < 2:
            self.pivots, self._multipliers = matrix.diagonal(), np.empty(0)
        else:
            self.pivots, self._multipliers, _ = lapack.dpttrf(matrix.diagonal(), matrix.diagonal(1))
        if not (self.pivots > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def _factor_generally(self) -> None:
        # With the diagonal as pivots, LU is L D L'. A minimum-degree order keeps the factor sparse.
        try:
            self._lu = splu(self.matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError("the matrix is singular") from error
        is_symmetric = np.array_equal(self._lu.perm_r, self._lu.perm_c)
        self.pivots = self._lu.U.diagonal() * is_symmetric

    def __reduce__(self) -> tuple[Any, ...]:
        # SuperLU's factor can be neither copied nor sent to another process.
        return SparseCholesky, (self.matrix,)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For right-hand sides `(size, k)`."""
        if not right.size or self.size < 2:
            return right / self.pivots[:, None]
        if self.is_tridiagonal:
            return lapack.dpttrs(self.pivots, self._multipliers, right)[0]
        return self._lu.solve(right)

    def solved_columns(self, right: Any) -> Iterator[tuple[slice, np.ndarray]]:
        """The solutions for a dense or sparse `right`, a few columns at a time."""
        step = max(1, _SOLVED_NUMBERS // max(self.size, 1))
        right = right.tocsc() if sparse.issparse(right) else right
        for start in range(0, right.shape[1], step):
            columns = slice(start, min(start + step, right.shape[1]))
            yield columns, self.solve(as_array(right[:, columns]))

    def coloured(self, noise: np.ndarray) -> np.ndarray:
        """White noise `(size, k)` as noise whose covariance is the inverse of the matrix."""
        scaled = noise * np.sqrt(self.pivots)[:, None]
        if not self.is_tridiagonal:
            return self.solve((self._lu.L @ scaled)[self._lu.perm_r])
        scaled[1:] += self._multipliers[:, None] * scaled[:-1]
        return self.solve(scaled)

    def quadratic_forms(self, rows: sparse.csr_array, others: sparse.csr_array | None = None) -> np.ndarray:
        """`r' inverse o` for each row r and its row o of `others`, or r again.

        That takes linear time for a tridiagonal matrix and rows of neighbouring entries, and else a solve for each row.
        """
        counts = np.diff(rows.indptr)
        if others is None and self.is_tridiagonal and self.size > 1 and counts.max(initial=0) <= 2:
            rows = rows.sorted_indices()
            first = rows.indptr[:-1][counts == 2]
            if (rows.indices[first + 1] - rows.indices[first] == 1).all():
                diagonal = self._inverse_diagonal()
                forms, column = rows.power(2) @ diagonal, rows.indices[first]
                beside = -self._multipliers[column] * diagonal[column + 1]
                forms[counts == 2] += 2 * rows.data[first] * rows.data[first + 1] * beside
                return forms
        forms = np.zeros(rows.shape[0])
        for own, solved in self.solved_columns(rows.T):
            forms[own] = (rows if others is None else others)[own].multiply(solved.T).sum(1)
        return forms

    def _inverse_diagonal(self) -> np.ndarray:
        """Takahashi's recursion `v[i] = 1 / d[i] + l[i]**2 * v[i + 1]`, which is a bidiagonal system."""
        bands = np.stack([np.append(0.0, -(self._multipliers**2)), np.ones(self.size)])
        return lapack.dtbtrs(bands, 1 / self.pivots[:, None])[0][:, 0]


def as_array(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
