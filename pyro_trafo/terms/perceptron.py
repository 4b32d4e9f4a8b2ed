"""The `nn()` term: its options, and how it prepares its inputs. `design/perceptrons.py` has the module itself."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch

from ..arguments import check_count, check_flag, check_non_negative
from ..errors import DataError, FormulaError
from ..memory import require_memory
from ..records import Record
from .averages import Average
from .base import Codes, Column, Input, check_design, check_width
from .network import Network

#: With `robust`, this share of the values at either end does not count towards a column's mean and spread.
_OUTLYING_SHARE = 0.01
#: Standardised values beyond about this size are then compressed to a logarithmic scale.
_LINEAR_REACH = 3.0
#: Training holds each float32 weight with its gradient, the optimiser's moments and earlier values: as many float64s.
_WEIGHT_COPIES = 4
#: And values are held at so many standard deviations beyond the training range, or at so many from the mean.
_EXTRAPOLATION, _FURTHEST = 1.0, 20.0


class Perceptron(Network):
    """`nn(x, ...)`: a multilayer perceptron on standardised numbers and on the dummies of factors."""

    centre: np.ndarray
    spread: np.ndarray

    def __init__(
        self,
        *,
        hidden: int | Sequence[int] = (64, 64),
        dropout: float = 0.0,
        frequencies: int = 0,
        gates: bool = False,
        robust: bool = False,
        allow_missing: bool = False,
        max_levels: int | None = None,
        shared: bool = False,
        by: bool = False,
    ) -> None:
        widths = hidden if isinstance(hidden, list | tuple) else [hidden]
        self.hidden = [check_count("hidden", width) for width in widths]
        self.dropout = check_non_negative("dropout", dropout)
        if dropout >= 1:
            raise FormulaError(f"dropout must be below 1, not {dropout}.")
        self.frequencies, self.gates = check_count("frequencies", frequencies, 0), check_flag("gates", gates)
        self.robust, self.shared, self.by = check_flag("robust", robust), check_flag("shared", shared), by
        self.allows_missing = self.allows_new_levels = check_flag("allow_missing", allow_missing)
        if by and allow_missing:
            raise FormulaError("allow_missing cannot be combined with by. Give that variable to nn() as an input.")
        self.max_levels = None if max_levels is None else check_count("max_levels", max_levels)

    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1 + self.by)
        self.check_by()
        inputs, columns = self.network_inputs, columns[: len(self.network_inputs)]
        if not all(described.is_factor or described.columns for described in inputs):
            raise FormulaError(f"{self.label} takes numbers and factors. For images, pass a module in networks=.")
        if empty := [described.name for described in inputs if described.levels == []]:
            raise DataError(f"The factor {empty[0]!r} is missing in every row. Drop it from {self.label}.")
        #: For each factor, the codes of the levels that have a dummy; None for numbers.
        self.coded_levels = [self._frequent(c) if d.is_factor else None for d, c in zip(inputs, columns, strict=True)]
        widths = self._widths()
        check_width(self.label, max([sum(widths), *self.hidden]), "Set max_levels=, or give a large factor to fac().")
        check_design(self.label, len(columns[0]), sum(widths), "Give it fewer inputs.", square_copies=0)
        matrix = self._matrix(columns)
        is_number = np.repeat([not described.is_factor for described in inputs], widths)
        is_missing = np.isnan(matrix)
        # A factor's dummies are missing together, so its first one speaks for all.
        is_first = np.isin(np.arange(len(is_number)), np.cumsum([0, *widths]))
        #: The columns whose gaps get a dummy of their own.
        self.flagged = np.flatnonzero(is_missing.any(0) & ~is_missing.all(0) & (is_number | is_first))
        matrix[:, is_missing.all(0)] = 0.0
        self._learn_scale(matrix, is_number)
        #: The columns that get sines and cosines. A line already fits any function of two values.
        self.periodic = np.flatnonzero(is_number & _has_third_value(matrix) & bool(self.frequencies))
        self.limits = None
        if self.robust:
            ends = ((end(matrix, 0) - self.centre) / self.spread for end in (np.nanmin, np.nanmax))
            self.limits = (
                (next(ends) - _EXTRAPOLATION).clip(min=-_FURTHEST),
                (next(ends) + _EXTRAPOLATION).clip(max=_FURTHEST),
            )
        check_width(self.label, self.encoded_width, "Lower frequencies.")
        weights = sum(a * b for a, b in itertools.pairwise([self.encoded_width, *self.hidden]))
        require_memory(f"{self.label}, with {weights:,} weights,", _WEIGHT_COPIES * weights, "Lower hidden.")

    @property
    def averages(self) -> list[Average]:
        """A robust centre and spread rest on quantiles, for which a sample will do."""
        return [] if self.robust else [Average(self._standardised, self._restandardise)]

    def _standardised(self, *columns: Column) -> np.ndarray:
        return (self._matrix(columns[: len(self.network_inputs)]) - self.centre) / self.spread

    def _restandardise(self, mean: np.ndarray, deviation: np.ndarray) -> None:
        is_number = np.repeat([not described.is_factor for described in self.network_inputs], self._widths())
        varies = np.isfinite(self.spread)
        self.centre = self.centre + mean * np.where(varies, self.spread, 0.0)
        self.spread = self.spread * np.where(is_number & varies, deviation, 1.0)

    @property
    def width(self) -> int:
        """The number of columns that the module is given."""
        return len(self.centre) + len(self.flagged)

    @property
    def encoded_width(self) -> int:
        return self.width + 2 * self.frequencies * len(self.periodic)

    def network_arguments(self, *columns: Column) -> list[Any]:
        matrix = (self._matrix(columns) - self.centre) / self.spread
        if self.limits is not None:
            matrix = _LINEAR_REACH * np.arcsinh(matrix.clip(*self.limits) / _LINEAR_REACH)
        if self.allows_missing:
            is_missing = np.isnan(matrix)
            matrix = np.column_stack([np.where(is_missing, 0.0, matrix), is_missing[:, self.flagged]])
        return [matrix]

    def places(self) -> list[tuple[int, int, int] | None]:
        return [(0, start, stop) for start, stop in itertools.pairwise(itertools.accumulate(self._widths(), initial=0))]

    def to_record(self) -> dict[str, Any]:
        return {
            "hidden": self.hidden,
            "dropout": self.dropout,
            "frequencies": self.frequencies,
            "gates": self.gates,
            "allow_missing": self.allows_missing,
            "max_levels": self.max_levels,
            "shared": self.shared,
            "by": self.by,
            "input_centres": self.centre,
            "input_scales": self.spread,
            "input_limits": self.limits,
            "coded_levels": self.coded_levels,
            "columns_with_gaps": self.flagged.tolist(),
            "periodic_columns": self.periodic.tolist(),
        }

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        term = cls(
            hidden=[width.integer() for width in record["hidden"].items()],
            dropout=record["dropout"].number(),
            frequencies=record.get("frequencies", 0).integer(),
            robust=not record["input_limits"].is_null,
            max_levels=record["max_levels"].optional(Record.integer),
            **{name: record.get(name, False).flag() for name in ("gates", "allow_missing", "shared", "by")},
        )
        term.described_inputs = inputs
        own = term.network_inputs
        coded = zip(record.get("coded_levels", [None] * len(own)).items(len(own)), own, strict=True)
        term.coded_levels = [_read_coded_levels(*pair) for pair in coded]
        width = sum(term._widths())
        term.centre = record["input_centres"].array((width,))
        term.spread = record["input_scales"].positive_array((width,), finite=False)
        term.limits = record["input_limits"].optional(Record.ranges, width)
        term.flagged, term.periodic = (
            np.array([column.position(width) for column in record.get(name, []).items()], dtype=np.int64)
            for name in ("columns_with_gaps", "periodic_columns")
        )
        record.require(term.allows_missing or not len(term.flagged), "has gaps, but allows none")
        record.require_held(sum(a * b for a, b in itertools.pairwise([term.encoded_width, *term.hidden, 1])))
        return term

    def _frequent(self, factor: Column) -> np.ndarray:
        counts = np.bincount(factor.codes[factor.codes >= 0], minlength=len(factor.categories))
        return np.sort(np.argsort(-counts, kind="stable")[: self.max_levels])

    def _widths(self) -> list[int]:
        pairs = zip(self.network_inputs, self.coded_levels, strict=True)
        return [len(described.columns if coded is None else coded) for described, coded in pairs]

    def _matrix(self, columns: Sequence[Column]) -> np.ndarray:
        """The inputs side by side, with NaN for what is missing or was not seen in training."""
        pairs = zip(columns, self.coded_levels, strict=True)
        return np.column_stack(
            [np.asarray(c, dtype=float) if coded is None else _dummies(c, coded) for c, coded in pairs]
        )

    def _learn_scale(self, matrix: np.ndarray, is_number: np.ndarray) -> None:
        if self.robust:
            lowest, highest = np.nanquantile(matrix, [_OUTLYING_SHARE, 1 - _OUTLYING_SHARE], axis=0)
            matrix = np.where(is_number & (lowest < highest), matrix.clip(lowest, highest), matrix)
        self.centre = np.nanmean(matrix, 0)
        reach = np.nanmax(np.abs(matrix - self.centre), 0)
        varies = np.nanmax(matrix, 0) - np.nanmin(matrix, 0) > 64 * np.finfo(float).eps * np.abs(self.centre)
        # Dividing first keeps the squares of very large or small numbers in range.
        spread = reach * np.nanstd((matrix - self.centre) / np.where(varies, reach, 1.0), 0)
        # Nothing can be learned about a constant column, so it has no effect at any other value either.
        self.spread = np.where(varies, np.where(is_number, spread, 1.0), np.inf)


def _dummies(factor: Column, coded: np.ndarray) -> np.ndarray:
    """A known level without a dummy gives a row of zeros, and an unknown one a row of NaN."""
    column_of = np.full(len(factor.categories) + 1, -1)
    column_of[coded] = np.arange(len(coded))
    matrix = Codes(column_of[factor.codes], len(coded)).dense()
    matrix[factor.codes < 0] = np.nan
    return matrix


def _has_third_value(matrix: np.ndarray) -> np.ndarray:
    return ((matrix > np.nanmin(matrix, 0)) & (matrix < np.nanmax(matrix, 0))).any(0)


def _read_coded_levels(record: Record, described: Input) -> np.ndarray | None:
    if described.levels is None:
        return None
    if record.is_null:
        return np.arange(len(described.levels))
    codes = record.array((None,), torch.int64)
    record.require(((codes >= 0) & (codes < len(described.levels))).all(), "must be codes of levels")
    return codes
