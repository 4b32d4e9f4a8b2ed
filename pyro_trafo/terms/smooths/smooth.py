"""Smooth terms: `s`, and the tensor products `te`, `ti` and `t2`."""

import functools
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ...arguments import check_choice, check_count, check_non_negative
from ...errors import DataError, FormulaError, warn
from ...records import Record
from ..averages import Average
from ..base import (
    Column,
    Input,
    Roughness,
    Term,
    check_design,
    check_width,
    dummies,
    product_names,
    row_product,
    two_sided,
)
from ..factor import RandomEffect
from . import thin_plate
from .splines import MAX_SIZE, CubicBasis, PSplineBasis, WeightBasis

SPLINES = ("tp", "cr", "cc", "ps", "ts", "cs")
#: The kinds of margin, by their names in a file.
_MARGINS: dict[str, Any] = {
    "cubic": CubicBasis,
    "p_spline": PSplineBasis,
    "b_spline": WeightBasis,
    "thin_plate": thin_plate.ThinPlateBasis,
}
#: Choosing the smoothness holds about so many matrices as large as the Hessian.
_SQUARE_COPIES = 24


class Smooth(Term):
    """The row-wise product of one or more spline bases, its margins. `kind` is the name in the formula."""

    def __init__(self, kind: str, k: Any, bs: Any, df: float | None, by: bool, period: Any) -> None:
        for one in _as_list(bs):
            check_choice("bs", one, (*SPLINES, "re") if kind == "s" else SPLINES)
        if df is not None:
            check_non_negative("df", df)
        if period is not None and not ("cc" in _as_list(bs) and _is_range(period)):
            raise FormulaError(f"period takes (start, end) and needs bs='cc', but it is {period!r} with {bs!r}.")
        self.kind, self.k, self.bs, self.df, self.has_by, self.period = kind, k, bs, df, by, period

    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1 + self.has_by)
        if len({described.name for described in self._variables}) < len(self._variables):
            raise FormulaError(f"{self.label} names a variable twice.")
        x = self._stacked(columns)
        self.low, self.high = x.min(0), x.max(0)
        plan = self._plan(x)
        copies = len(self._by.levels) if self._by and self._by.levels else 1
        width = math.prod(size for _, _, size in plan) * copies
        check_design(self.label, len(x), width, "Lower k.", square_copies=_SQUARE_COPIES)
        for (axis, *_), bs, _ in plan:
            if bs == "cc" and self.period is not None:
                self.low[axis], self.high[axis] = self.period
        unit = (x - self.low) / (self.high - self.low)
        self.axes = [axes for axes, _, _ in plan]
        self.shrinks = [bs in ("ts", "cs") for _, bs, _ in plan]
        self.margins = [self._margin(unit[:, axes], bs, size) for axes, bs, size in plan]
        self.margin_means = None
        if self.kind in ("ti", "t2") and not self.in_interacting_part:
            self.margin_means = [part.mean(0) for part in self._margin_designs(columns)]
        self.means = None
        # As in mgcv, a smooth times a number keeps its constant: that is the number's own effect.
        if not self.in_interacting_part and (self._by is None or self._by.is_factor):
            self.means = self._product(columns).mean(0)
        self._check_df()

    @property
    def averages(self) -> list[Average]:
        margins = [] if self.margin_means is None else [Average(self._margins_side_by_side, self._keep_margin_means)]
        return margins + ([] if self.means is None else [Average(self._uncentred, self._keep_means)])

    def _margins_side_by_side(self, *columns: Column) -> np.ndarray:
        return np.hstack(self._margin_designs(columns))

    def _keep_margin_means(self, means: np.ndarray, _: np.ndarray) -> None:
        self.margin_means = np.split(means, np.cumsum([len(margin.roughness) for margin in self.margins[:-1]]))

    def _uncentred(self, *columns: Column) -> np.ndarray:
        return self._product(columns)

    def _keep_means(self, means: np.ndarray, _: np.ndarray) -> None:
        self.means = means

    def design(self, *columns: Column) -> np.ndarray:
        if self.in_interacting_part:
            return self.mixture_weights(*columns)[:, 1:]
        design = self._product(columns)
        if self.means is not None:
            design -= self.means
        if self._by is None:
            return design
        return row_product([design, dummies(columns[-1]) if self._by.is_factor else columns[-1][:, None]])

    def penalties(self) -> list[Roughness]:
        matrices = self._weight_penalties() if self.in_interacting_part else [np.diag(d) for d in self._diagonals()]
        size = len(matrices[0])
        suffixes = [""]
        if self._by and self._by.levels:
            suffixes = [f":{self._by.name}[{level}]" for level in self._by.levels]
        elif self._by and self.in_interacting_part:
            suffixes = [f":{self._by.name}[low]", f":{self._by.name}[high]"]
        return [
            Roughness(copy * size, (copy + 1) * size, matrices, df=self.df, suffix=suffix)
            for copy, suffix in enumerate(suffixes)
        ]

    def names(self) -> list[str] | None:
        if self.in_interacting_part or self._by is None or self._by.levels is None:
            return None
        own = [f"{self.label}[{j}]" for j in range(int(self._kept().sum()))]
        return product_names([own, [f"{self._by.name}[{level}]" for level in self._by.levels]])

    def dense_size(self) -> int:
        sizes = (one.size if isinstance(one, WeightBasis) else len(one.roughness) for one in self.margins)
        size = math.prod(sizes) if self.in_interacting_part else int(self._kept().sum())
        return size * (len(self._by.levels) if self._by and self._by.levels else 1)

    def mixture_weights(self, *columns: Column) -> np.ndarray:
        parts = self._margin_designs(columns)
        if self._by is not None:
            by, span = columns[-1], self._by.span
            parts.append(dummies(by) if span is None else two_sided(by[:, None], *np.array(span)[:, None]))
        return row_product(parts)

    def to_record(self) -> dict[str, Any]:
        names = {kind: name for name, kind in _MARGINS.items()}
        means = self.margin_means or [None] * len(self.margins)
        margins = [
            {
                "spline": {"type": names[type(margin)]} | margin.to_record(),
                "variables": axes,
                "shrinks": shrinks,
                "column_means": own_means,
            }
            for margin, axes, shrinks, own_means in zip(self.margins, self.axes, self.shrinks, means, strict=True)
        ]
        return {
            "function": self.kind,
            "bs": self.bs if isinstance(self.bs, str) else list(self.bs),
            "df": self.df,
            "has_by": self.has_by,
            "ranges": (self.low, self.high),
            "margins": margins,
            "column_means": self.means,
        }

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        """The options `k` and `period` live on in the margins and the ranges."""
        bs = record["bs"].content if isinstance(record["bs"].content, str) else record["bs"].texts()
        kind, df = record["function"].choice(("s", "te", "ti", "t2")), record["df"].optional(Record.number)
        term = cls(kind, None, bs, df, record["has_by"].flag(), None)
        count, margins = len(inputs) - term.has_by, record["margins"].items()
        term.low, term.high = record["ranges"].ranges(count)
        term.axes = [[axis.position(count) for axis in margin["variables"].items()] for margin in margins]
        record.require(list(itertools.chain(*term.axes)) == list(range(count)), "must have each variable in a margin")
        term.margins = [
            _MARGINS[margin["spline"]["type"].choice(_MARGINS)].from_record(margin["spline"], len(axes))
            for margin, axes in zip(margins, term.axes, strict=True)
        ]
        sizes = [one.size if isinstance(one, WeightBasis) else len(one.roughness) for one in term.margins]
        copies = len(inputs[-1].levels or [None]) if term.has_by else 1
        check_width(record["label"].text(), math.prod(sizes) * copies, "The file is not sound.")
        term.shrinks = [margin["shrinks"].flag() for margin in margins]
        term.margin_means = None
        if not margins[0]["column_means"].is_null:
            term.margin_means = [one["column_means"].array((size,)) for one, size in zip(margins, sizes, strict=True)]
        # A centred smooth drops the constant, and `ti` the main effects too.
        centred = math.prod(size - 1 for size in sizes) if kind == "ti" else math.prod(sizes) - 1
        term.means = record["column_means"].optional(Record.array, (centred,))
        return term

    @property
    def _by(self) -> Input | None:
        return self.described_inputs[-1] if self.has_by else None

    @property
    def _variables(self) -> list[Input]:
        return self.described_inputs[: len(self.described_inputs) - self.has_by]

    def _stacked(self, columns: Sequence[Column]) -> np.ndarray:
        for described in self.described_inputs:
            if described.span is None and not (described is self._by and described.is_factor):
                raise FormulaError(
                    f"In {self.label}, {described.name!r} must be a single numeric column. "
                    "A factor goes in by=, or has a random effect with bs='re'."
                )
        return np.column_stack(columns[: len(self._variables)])

    def _plan(self, x: np.ndarray) -> list[tuple[list[int], str, int]]:
        """The axes, spline type and size of each margin."""
        count = x.shape[1]
        distinct = [len(np.unique(column)) for column in x.T]
        if self.kind == "s" and count > 1:
            if self.bs not in ("tp", "ts"):
                raise FormulaError(f"In {self.label}, only 'tp' and 'ts' take several variables; or use te().")
            for axis in range(count):
                self._size(repr(self._variables[axis].name), 3, 3, 3, distinct[axis])
            least, default = thin_plate.null_size(count) + 1, thin_plate.default_size(count)
            size = self._size("its variables", self.k, default, least, len(np.unique(x, axis=0)))
            if not self.in_interacting_part:
                return [(list(range(count)), self.bs, size)]
            return [([axis], self.bs, max(3, round(size ** (1 / count)))) for axis in range(count)]
        sizes, types = (self._for_each_margin(name, count) for name in ("k", "bs"))
        plan = []
        for axis, (k, bs) in enumerate(zip(sizes, types, strict=True)):
            default, least = 10 if self.kind == "s" else 5, 4 if bs in ("cc", "ps") else 3
            plan.append(([axis], bs, self._size(repr(self._variables[axis].name), k, default, least, distinct[axis])))
        return plan

    def _for_each_margin(self, option: str, count: int) -> list[Any]:
        values = _as_list(getattr(self, option))
        if len(values) not in (1, count):
            raise FormulaError(f"In {self.label}, {option} needs one value, or one for each of {count} variables.")
        return values * (count // len(values))

    def _size(self, variable: str, k: int | None, default: int, least: int, distinct: int) -> int:
        if k is not None:
            check_count(f"In {self.label}, k", k, least)
        if distinct < (k or least):
            advice = f"Set k={distinct} or less." if distinct >= least else "Use a linear term or a factor."
            raise DataError(f"{self.label} needs {k or least} distinct values of {variable}, not {distinct}. {advice}")
        if (k or default) > MAX_SIZE:
            raise FormulaError(f"In {self.label}, k is {k or default}, and at most {MAX_SIZE} is allowed.")
        if k is None and distinct < default:
            warn(f"{self.label}: k is reduced from {default} to {distinct}, the number of values of {variable}.")
        return k or min(default, distinct)

    def _margin(self, x: np.ndarray, bs: str, size: int) -> Any:
        if self.in_interacting_part:
            return WeightBasis(size - (bs == "cc"), cyclic=bs == "cc")
        if bs == "ps":
            return PSplineBasis.of_size(size)
        if bs in ("tp", "ts"):
            return thin_plate.thin_plate(np.unique(x, axis=0) if x.shape[1] > 1 else np.unique(x)[:, None], size)
        values = np.unique(np.append(x % 1, [0.0, 1.0]) if bs == "cc" else x)
        knots = np.quantile(values, np.linspace(0, 1, size))
        return CubicBasis.spanning(knots, np.eye(size - (bs == "cc")), cyclic=bs == "cc")

    def _margin_designs(self, columns: Sequence[Column]) -> list[np.ndarray]:
        unit = (self._stacked(columns) - self.low) / (self.high - self.low)
        return [margin.design(unit[:, axes]) for margin, axes in zip(self.margins, self.axes, strict=True)]

    def _product(self, columns: Sequence[Column]) -> np.ndarray:
        parts = self._margin_designs(columns)
        if self.margin_means is not None:
            for part, means in zip(parts, self.margin_means, strict=True):
                part[:, 1:] -= means[1:]
        return row_product(parts)[:, self._kept()]

    def _kept(self) -> np.ndarray:
        """The columns of the margins' product that stay: without the constant, and for `ti` the main effects."""
        varies = [np.arange(len(margin.roughness)) > 0 for margin in self.margins]
        if self.kind == "ti":
            return _outer(varies)
        return ~_outer([~own for own in varies]) | (self._by is not None and not self._by.is_factor)

    def _diagonals(self) -> list[np.ndarray]:
        roughness = [margin.roughness.copy() for margin in self.margins]
        for own, shrinks in zip(roughness, self.shrinks, strict=True):
            if shrinks:
                own[1:] = np.maximum(own[1:], 0.1 * own[own > 0].min())
        ones = [np.ones(len(own)) for own in roughness]
        if self.kind == "t2":
            # One penalty for each way of being wiggly in some margins and not in the others.
            choices = [((own == 0).astype(float), own) for own in roughness]
            diagonals = [_outer(choice) for choice in itertools.product(*choices)][1:]
        else:
            diagonals = [_outer([*ones[:j], own, *ones[j + 1 :]]) for j, own in enumerate(roughness)]
        return [diagonal[self._kept()] for diagonal in diagonals]

    def _weight_penalties(self) -> list[np.ndarray]:
        identities = [np.eye(margin.size) for margin in self.margins]
        penalties = []
        for j, margin in enumerate(self.margins):
            own = margin.penalty()
            if self.shrinks[j]:
                own = own + 0.1 * np.linalg.eigvalsh(own)[2] * (identities[j] - 1 / margin.size)
            penalties.append(_outer([*identities[:j], own, *identities[j + 1 :]]))
        return penalties

    def _check_df(self) -> None:
        if self.df is None:
            return
        if self.in_interacting_part:
            total = sum(self._weight_penalties(), np.zeros(1))
            least, most = len(total) - int(np.linalg.matrix_rank(total)) - 1, len(total) - 1
        else:
            total = sum(self._diagonals(), np.zeros(1))
            least, most = int((total == 0).sum()), len(total)
        if not (least <= self.df <= most and self.df > 0):
            raise FormulaError(f"In {self.label}, df must lie between {least} and {most}; a larger k allows more.")


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def _is_range(ends: Any) -> bool:
    is_pair = len(_as_list(ends)) == 2 and all(isinstance(end, numbers.Real) for end in ends)
    return is_pair and -math.inf < ends[0] < ends[1] < math.inf


def _outer(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The Kronecker product in the column order of `row_product`."""
    return functools.reduce(lambda first, second: np.kron(second, first), parts)


def smooth(
    *, k: int | None = None, bs: str = "tp", df: float | None = None, by: bool = False, period: Any = None
) -> Term:
    if bs != "re":
        return Smooth("s", k, bs, df, by, period)
    if k is not None or period is not None:
        raise FormulaError("A random effect has one coefficient for each level, so it takes neither k nor period.")
    return RandomEffect(None if df is None else check_non_negative("df", df))


def tensor_product(
    kind: str, /, *, k: Any = None, bs: Any = "cr", df: float | None = None, by: bool = False, period: Any = None
) -> Term:
    return Smooth(kind, k, bs, df, by, period)
