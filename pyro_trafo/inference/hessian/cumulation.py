"""The map from levels and increments, in which bounds are simple, to thresholds, in which the Hessian is sparse."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class Merged(NamedTuple):
    """Thresholds between which no increment is free move as one unknown."""

    #: The unknown that each threshold moves with; -1 where it does not move.
    unknown: np.ndarray
    #: The free coefficients as functions of the unknowns: square, with a determinant of one in size.
    differences: sparse.csr_array


class Cumulation(NamedTuple):
    """So many `runs` of `length` coefficients: first the threshold at `reference`, then the increments.

    With runs of length one this is the identity, which serves baselines that are no thresholds.
    """

    runs: int
    length: int
    reference: int

    @property
    def size(self) -> int:
        return self.runs * self.length

    def thresholds(self, coefficients: np.ndarray) -> np.ndarray:
        """`T c`, along the first dimension."""
        if self.length == 1:
            return coefficients
        by_run = coefficients.reshape(self.runs, self.length, -1)
        # A stratum's first increment can be huge. Summing outward from the reference keeps it from rounding the others.
        sums, split = np.zeros_like(by_run), self.reference + 1
        sums[:, split:] = by_run[:, split:].cumsum(1)
        sums[:, : split - 1] = -by_run[:, 1:split][:, ::-1].cumsum(1)[:, ::-1]
        sums += by_run[:, :1]
        return sums.reshape(coefficients.shape)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """`T' v`, along the first dimension."""
        if self.length == 1:
            return values
        by_run, split = values.reshape(self.runs, self.length, -1), self.reference + 1
        result = np.empty_like(by_run)
        result[:, 0] = by_run.sum(1)
        result[:, 1:split] = -by_run[:, : split - 1].cumsum(1)
        result[:, split:] = by_run[:, split:][:, ::-1].cumsum(1)[:, ::-1]
        return result.reshape(values.shape)

    def diagonal(self, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """The diagonal of `T' S T`, given the entries of S."""
        entries = entries * (rows // self.length == columns // self.length)
        # An increment moves all thresholds on its far side of the reference, so an entry counts if both lie there.
        inner, outer = (
            np.bincount(end(rows, columns), entries, self.size).reshape(self.runs, self.length)
            for end in (np.maximum, np.minimum)
        )
        result, split = outer[:, ::-1].cumsum(1)[:, ::-1], self.reference + 1
        result[:, 1:split] = inner[:, : split - 1].cumsum(1)
        return result.ravel()

    def merged(self, is_free: np.ndarray) -> Merged:
        is_first = is_free.copy()
        is_first[:: self.length] = True
        first, group = np.flatnonzero(is_first), is_first.cumsum() - 1
        references = group[self.reference :: self.length]
        moves = np.ones(len(first), dtype=bool)
        moves[references] = is_free[:: self.length]
        unknown = np.where(moves, moves.cumsum() - 1, -1)
        # A level is the group at the reference, and an increment is its group less the one before.
        plus, minus = np.arange(len(first)), np.arange(len(first)) - 1
        plus[group[:: self.length]] = references
        columns = np.column_stack([np.where(first % self.length > 0, unknown[minus], -1), unknown[plus]])
        columns = columns[is_free[first]]
        is_entry = columns >= 0
        signs, starts = np.tile([-1.0, 1.0], (len(columns), 1)), np.append(0, is_entry.sum(1).cumsum())
        differences = sparse.csr_array((signs[is_entry], columns[is_entry], starts), shape=(len(columns),) * 2)
        return Merged(unknown[group], differences)


class Points(NamedTuple):
    """The thresholds that some row touches, by their places in order."""

    cumulation: Cumulation
    index: np.ndarray  # type: ignore[assignment]

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        return self.cumulation.thresholds(coefficients)[self.index]

    def transposed(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros((self.cumulation.size, *values.shape[1:]))
        spread[self.index] = values
        return self.cumulation.transposed(spread)


def selection(columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix with a one in each row, in the given column; a row with -1 is empty."""
    is_entry = columns >= 0
    entries = np.ones(int(is_entry.sum())), columns[is_entry], np.append(0, is_entry.cumsum())
    return sparse.csr_array(entries, shape=(len(columns), width))
