"""How many rows of each kind a model was fitted to."""

import math
from typing import NamedTuple

import numpy as np

from ..design.rows import Outcome
from ..errors import DataError

_KINDS = ("exact", "right-censored", "left-censored", "interval-censored", "with late entry")


class RowCounts(NamedTuple):
    """What is kept of the training rows when they themselves are gone."""

    used: int
    left_out: int
    kinds: dict[str, int]
    #: Tells whether two models saw the same responses.
    checksum: float

    @classmethod
    def of(cls, outcome: Outcome, left_out: int) -> "RowCounts":
        lower, upper = outcome.lower.numpy(), outcome.upper.numpy()
        right, left = int(np.isinf(upper).sum()), int((np.isinf(lower) & np.isfinite(upper)).sum())
        exact = int((lower == upper).sum())
        late = 0 if outcome.entry is None else int(outcome.entry.nan_to_num(neginf=0.0).count_nonzero())
        kinds = dict(zip(_KINDS, (exact, right, left, len(lower) - exact - left - right, late), strict=True))
        # The rows may come in any order. The sum has no negative parts, so a relative comparison holds.
        recorded = outcome.recorded.nan_to_num(0.0, 0.0, 0.0)
        sizes = recorded.abs() + recorded.clamp(min=0)
        checksum = float(sizes.sum() if outcome.weights is None else sizes @ outcome.weights)
        return cls(len(lower), left_out, {kind: count for kind, count in kinds.items() if count}, checksum)

    def plus(self, other: "RowCounts") -> "RowCounts":
        """The counts of both sets of rows together."""
        kinds = {kind: self.kinds.get(kind, 0) + other.kinds.get(kind, 0) for kind in _KINDS}
        kinds = {kind: count for kind, count in kinds.items() if count}
        return RowCounts(self.used + other.used, self.left_out + other.left_out, kinds, self.checksum + other.checksum)

    def require_same_rows(self, other: "RowCounts") -> None:
        if self.kinds != other.kinds or not math.isclose(self.checksum, other.checksum, rel_tol=1e-12):
            raise DataError(
                f"The models were fitted to different responses or rows ({self.used:,} and {other.used:,}). "
                "Drop the rows that either leaves out, and fit both again."
            )
