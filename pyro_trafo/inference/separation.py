"""Finding a combination of shift terms that puts the responses in order, without any overlap.

With a free baseline, the likelihood then rises without end along that combination: this is separation (Albert and
Anderson 1984, Biometrika 71), or monotone likelihood in Cox's model. A polynomial or a spline cannot jump across the
gap between the groups, so Newton's method does find an optimum, but one that reflects the basis and not the data.

For each pair of rows with `y[i] < y[j]`, the combination d must have `(x[j] - x[i])' d >= 0`. These inequalities define
a cone. The sum of all the differences projects onto zero if no d orders any pair strictly, and onto such a d otherwise
(Stiemke's lemma). The projection is a non-negative least squares problem, to which pairs are added as they are needed.
"""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..design.layout import Layout
from ..design.rows import Additive, Design, Outcome
from .hessian.products import add_totals, columns_of

#: The search is cubic in the number of coefficients, so it takes those with the largest fitted effects.
_MOST_CANDIDATES = 100
#: Ordinary data are cleared on about this many rows, so that a large table need not be sorted.
_SCREENING_ROWS = 2000
#: Each round adds so many pairs for each coefficient. Twice as many random vectors as dimensions already tend to leave
#: no cone (Wendel's theorem), so one round usually does.
_PAIRS_PER_COEFFICIENT, _MOST_ROUNDS = 6, 40
#: A projection this much shorter than what was projected is zero but for rounding.
_ZERO_PROJECTION = 1e-10
#: As shares of the combination's range: a pair may be out of order by the first, and a gap is at least the second.
_ORDER_TOLERANCE, _LEAST_GAP = 1e-8, 1e-4
#: Only the coefficients above one of these shares of the largest are named, if they separate by themselves.
_NEEDED_SHARES = (0.1, 0.01)


def separating_coefficients(
    layout: Layout, design: Design, outcome: Outcome, candidates: Tensor, effects: Tensor, least_rows: int
) -> Tensor | None:
    """A mask of the coefficients that separate the responses, if any do.

    Args:
        candidates: A mask of the shift coefficients that are free and have no penalty.
        effects: The size of each fitted coefficient.
        least_rows: So many rows with an observed response must lie on either side of a gap.
    """
    (index,) = candidates.nonzero(as_tuple=True)
    index = index[effects[index].argsort(descending=True, stable=True)[:_MOST_CANDIDATES]]
    if not len(index):
        return None
    strata = _strata(layout, design)
    if (stride := len(design) // _SCREENING_ROWS) > 1:
        rows = slice(None, None, stride)
        screening = _Cone(layout, design.shift.take(rows), index, _Ranking(outcome.take(rows), strata[rows]))
        if screening.direction() is None and screening.spans_all_directions():
            return None
    ranking = _Ranking(outcome, strata)

    def sizes_among(index: Tensor) -> Tensor | None:
        """The relative sizes of these coefficients in a combination that leaves a gap."""
        cone = _Cone(layout, design.shift, index, ranking)
        direction = cone.direction()
        if direction is None or not _has_gap(cone.combination(direction), outcome, least_rows):
            return None
        return torch.from_numpy(np.abs(direction) / np.abs(direction).max())

    if (sizes := sizes_among(index)) is None:
        return None
    # A gap leaves room for small parts of columns that have nothing to do with it.
    needed = (share for share in _NEEDED_SHARES if sizes_among(index[sizes > share]) is not None)
    return torch.zeros_like(candidates).index_fill(0, index[sizes > next(needed, _LEAST_GAP)], True)


def _strata(layout: Layout, design: Design) -> np.ndarray:
    """Rows with baselines of their own are not compared with each other."""
    mixture = design.mixture
    if isinstance(mixture, Tensor) and not layout.mixture_penalty.any():
        largest, strata = mixture.max(1)
        if (largest == 1).all():
            return strata.numpy()
    return np.zeros(len(design), dtype=np.int64)


def _has_gap(values: np.ndarray, outcome: Outcome, least_rows: int) -> bool:
    """Whether the combination has enough observed responses on both sides of some value."""
    is_observed = outcome.upper.isfinite().numpy()
    counts = np.ones(len(values))
    if outcome.weights is not None and (outcome.weights % 1 == 0).all():
        counts = outcome.weights.numpy()
    order = np.flatnonzero(is_observed)[values[is_observed].argsort()]
    cumulative = counts[order].cumsum()
    if not len(order) or cumulative[-1] < 2 * least_rows:
        return False
    low, high = values[order[cumulative.searchsorted([least_rows, cumulative[-1] - least_rows + 1])]]
    return bool(high - low > _LEAST_GAP * np.ptp(values))


class _Ranking:
    """Which responses are known to be smaller than which. Tied values and overlapping intervals are not compared."""

    def __init__(self, outcome: Outcome, strata: np.ndarray) -> None:
        lower, upper = outcome.lower.numpy(), outcome.upper.numpy()
        # Dense ranks let one integer hold both the stratum and the response.
        ends, ranks = np.unique(np.concatenate([lower, upper]), return_inverse=True)
        first = strata * (len(ends) + 1)
        # An interval is open at its lower end, so it lies above a response at that very value.
        lowest, highest = first + ranks[: len(lower)] + (lower != upper), first + ranks[len(lower) :]
        self.strata, self.order = strata, highest.argsort(kind="stable")
        by_highest, by_lowest = highest[self.order], np.sort(lowest)
        #: The rows below row j are `order[start[j]:stop[j]]`.
        self.start, self.stop = by_highest.searchsorted(first), by_highest.searchsorted(lowest)
        above = by_lowest.searchsorted(first + len(ends), "right") - by_lowest.searchsorted(highest, "right")
        #: How many rows lie below each row, less how many lie above: Gehan's (1965) scores.
        self.scores = (self.stop - self.start - above).astype(float)
        self.has_below = np.flatnonzero(self.stop > self.start)

    def spread_pairs(self, count: int) -> np.ndarray:
        """Up to `count` pairs `(smaller, larger)` of nearly equal responses, from all over the table."""
        larger = self.has_below[:: 1 + len(self.has_below) // count]
        # Under heavy ties, all rows of one value would otherwise be compared with the same row.
        back = np.arange(len(larger)) % np.minimum(self.stop[larger] - self.start[larger], _PAIRS_PER_COEFFICIENT)
        return np.stack([self.order[self.stop[larger] - 1 - back], larger])

    def pairs_out_of_order(self, values: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` pairs in which the smaller response has the larger value."""
        span, larger = np.ptp(values), self.has_below
        # With each stratum above all earlier ones, one running maximum serves them all.
        ordered = (values + 2 * span * self.strata)[self.order]
        is_record = ordered >= np.maximum.accumulate(ordered)
        record = np.maximum.accumulate(np.where(is_record, np.arange(len(ordered)), 0))
        found = []
        for places in (record[self.stop[larger] - 1], self.stop[larger] - 1):
            smaller = self.order[places]
            excess = values[smaller] - values[larger]
            (wrong,) = np.nonzero(excess > _ORDER_TOLERANCE * span)
            wrong = wrong[np.argsort(-excess[wrong])]
            # The worst pairs often have a row in common, so milder ones are taken too.
            wrong = np.union1d(wrong[: count // 4], wrong[:: 1 + 4 * len(wrong) // count])
            found.append(np.stack([smaller[wrong], larger[wrong]]))
        return np.concatenate(found, 1)


class _Cone:
    """The combinations of some shift columns that keep all comparable pairs of rows in order."""

    def __init__(self, layout: Layout, shift: Additive, index: Tensor, ranking: _Ranking) -> None:
        self.slots, self.size, self.shift = layout.shift, layout.size, shift.replace(offset=None)
        self.index, self.ranking = index, ranking
        self.batch = _PAIRS_PER_COEFFICIENT * (len(index) + 8)
        #: The differences of the pairs that are in use, one in each row.
        self.differences = self._differences(ranking.spread_pairs(self.batch))

    def direction(self) -> np.ndarray | None:
        """A combination that orders some pair strictly; None if there is none, or if the search gives up."""
        totals = torch.zeros(self.size, dtype=torch.float64)
        for columns in columns_of(self.slots, self.shift):
            add_totals(totals, columns, torch.from_numpy(self.ranking.scores))
        target = totals[self.index].numpy()
        if not (target.any() and len(self.differences)):
            return None
        target = target / np.linalg.norm(target)
        for _ in range(_MOST_ROUNDS):
            try:
                multipliers, length = nnls(self.differences.T, -target, maxiter=10 * len(self.differences))
            except RuntimeError:
                return None
            projection = target + multipliers @ self.differences
            if min(length, np.linalg.norm(projection)) < _ZERO_PROJECTION:
                return None
            pairs = self.ranking.pairs_out_of_order(self.combination(projection), self.batch)
            if not pairs.size:
                return projection
            self.differences = np.concatenate([self.differences[multipliers > 0], self._differences(pairs)])
        return None

    def spans_all_directions(self) -> bool:
        """Whether every combination differs within some pair. If not, it may still separate other rows."""
        return len(self.differences) > 0 and bool(np.linalg.matrix_rank(self.differences) == len(self.index))

    def combination(self, direction: np.ndarray) -> np.ndarray:
        vector = torch.zeros(self.size, dtype=torch.float64).index_copy(0, self.index, torch.from_numpy(direction))
        return self.slots.value(self.shift, vector).numpy()

    def _differences(self, pairs: np.ndarray) -> np.ndarray:
        rows = self.shift.take(torch.from_numpy(pairs.ravel()))
        matrix = np.zeros((pairs.size, len(self.index)))
        index = self.index.numpy()
        is_dense = (index >= self.slots.dense.start) & (index < self.slots.dense.stop)
        matrix[:, is_dense] = rows.dense.numpy()[:, index[is_dense] - self.slots.dense.start]
        for where, indexed in zip(self.slots.indexed, rows.indexed, strict=True):
            matches = indexed.codes.numpy()[:, None] + where.start == index
            matrix += matches if indexed.values is None else matches * indexed.values.numpy()[:, None]
        smaller, larger = np.split(matrix, 2)
        return larger - smaller
