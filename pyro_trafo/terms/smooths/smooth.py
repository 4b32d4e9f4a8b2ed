"""Smooth terms: `s`, and the tensor products `te`, `ti` and `t2`."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ...arguments import check_non_negative
from ...errors import FormulaError
from ...records import Record
from ..averages import Average
from ..base import (
    Column,
    Input,
    OutsideDomain,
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
from .bases.algebra import outer
from .margin import Margin, Request, as_list
from .options import BasisOptions
from .registry import KINDS, margin_record, read_margin
from .smoothness import Smoothness

#: Choosing the smoothness holds about so many matrices as large as the Hessian.
_SQUARE_COPIES = 24
#: `ts` and `cs` penalise the lines by this share of the smallest positive eigenvalue.
_SHRINKAGE = 0.1


class Smooth(Term):
    """The row-wise product of one or more bases, its margins."""

    def __init__(self, options: BasisOptions, smoothness: Smoothness, by: bool) -> None:
        self.options, self.smoothness, self.has_by = options, smoothness, by
        if all(smoothness.fx) and "fs" in as_list(options.bs):
            raise FormulaError("Without their penalties, random curves are not identified. Use by= with fx=True.")

    def factor_positions(self, is_factor: list[bool]) -> list[int]:
        names = self.options.of_variables(self.label, "bs", len(is_factor) - self.has_by)
        return [axis for axis, name in enumerate(names) if KINDS[name].takes_factor]

    def given_levels(self, count: int) -> dict[int, list[Any]]:
        """Of the term's `count` inputs, the factors whose levels come from `xt`: some may have no rows."""
        names, extras = (self.options.of_variables(self.label, one, count - self.has_by) for one in ("bs", "xt"))
        readers = {axis: KINDS[name].levels for axis, name in enumerate(names)}
        try:
            return {axis: read(extras[axis] or {}) for axis, read in readers.items() if read is not None}
        except FormulaError as error:
            raise FormulaError(f"In {self.label}: {error}") from None

    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1 + self.has_by)
        if len({described.name for described in self._variables}) < len(self._variables):
            raise FormulaError(f"{self.label} names a variable twice.")
        values, options, has_id = self._stacked(columns), self.options, self.smoothness.id is not None
        self.low, self.high = options.ranges(self.label, self._variables, values)
        whole = Request(
            self.label,
            "",
            self._variables,
            values,
            self.low,
            self.high,
            None,
            None,
            {},
            options.function != "s",
            has_id,
        )
        placed = options.margins(whole, self.in_interacting_part)
        self.margins = [one.margin for one in placed]
        self.axes, self.shrinks = [one.axes for one in placed], [one.shrinks for one in placed]
        width = math.prod(margin.size for margin in self.margins) * len(self._suffixes())
        check_design(self.label, len(values), width, "Lower k.", square_copies=_SQUARE_COPIES)
        self._settle_new_levels(self.described_inputs)
        self.margin_means = None
        if options.function in ("ti", "t2") and not self.in_interacting_part:
            self.margin_means = [part.mean(0) for part in self._margin_designs(columns)]
        self.means = None
        if not self.in_interacting_part and self._is_centred:
            self.means = self._product(columns).mean(0)
        self._check_df()

    @property
    def has_random_levels(self) -> bool:
        """Whether the penalty shrinks the effects of a factor's levels, as that of a random effect does."""
        return any(KINDS[name].takes_factor or KINDS[name].allows_new_levels for name in as_list(self.options.bs))

    @property
    def averages(self) -> list[Average]:
        margins = [] if self.margin_means is None else [Average(self._margins_side_by_side, self._keep_margin_means)]
        return margins + ([] if self.means is None else [Average(self._uncentred, self._keep_means)])

    def _margins_side_by_side(self, *columns: Column) -> np.ndarray:
        return np.hstack(self._margin_designs(columns))

    def _keep_margin_means(self, means: np.ndarray, _: np.ndarray) -> None:
        self.margin_means = np.split(means, np.cumsum([margin.size for margin in self.margins[:-1]]))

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

    def is_outside(self, *columns: Column) -> np.ndarray:
        """The rows at which the smooth is not defined, as beyond a soap film's boundary."""
        return np.any([margin.is_outside(x) for margin, x in self._with_inputs(columns)], 0)

    def penalties(self) -> list[Roughness]:
        kept = self.smoothness.matrices(self.label, self._all_penalties())
        if not (matrices := [np.diag(one) if one.ndim == 1 else one for one in kept]):
            return []
        return [self.smoothness.roughness(j * len(kept[0]), matrices, own) for j, own in enumerate(self._suffixes())]

    def names(self) -> list[str] | None:
        if self.in_interacting_part or self._by is None or self._by.levels is None:
            return None
        own = [f"{self.label}[{j}]" for j in range(int(self._kept().sum()))]
        return product_names([own, [f"{self._by.name}[{level}]" for level in self._by.levels]])

    def dense_size(self) -> int:
        if self.in_interacting_part:
            return math.prod(margin.size for margin in self.margins) * len(self._suffixes()) - 1
        return int(self._kept().sum()) * len(self._suffixes())

    def mixture_weights(self, *columns: Column) -> np.ndarray:
        parts = self._margin_designs(columns)
        if self._by is not None:
            by, span = columns[-1], self._by.span
            parts.append(dummies(by) if span is None else two_sided(by[:, None], *np.array(span)[:, None]))
        return row_product(parts)

    def to_record(self) -> dict[str, Any]:
        means, bs = self.margin_means or [None] * len(self.margins), self.options.bs
        margins = [
            {"spline": margin_record(margin), "variables": axes, "shrinks": shrinks, "column_means": own_means}
            for margin, axes, shrinks, own_means in zip(self.margins, self.axes, self.shrinks, means, strict=True)
        ]
        return self.smoothness.to_record() | {
            "function": self.options.function,
            "bs": bs if isinstance(bs, str) else list(bs),
            "has_by": self.has_by,
            "ranges": (self.low, self.high),
            "margins": margins,
            "column_means": self.means,
        }

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        """The options `k`, `m`, `xt` and `period` live on in the margins and the ranges."""
        bs = record["bs"].content if isinstance(record["bs"].content, str) else record["bs"].texts()
        options = BasisOptions(record["function"].choice(("s", "te", "ti", "t2")), None, bs, None, None, None)
        term = cls(options, Smoothness.from_record(record), record["has_by"].flag())
        count, margins = len(inputs) - term.has_by, record["margins"].items()
        term.low, term.high = record["ranges"].ranges(count)
        term.axes = [[axis.position(count) for axis in margin["variables"].items()] for margin in margins]
        is_covered = margins and list(itertools.chain(*term.axes)) == list(range(count))
        record.require(is_covered, "must have each variable in a margin")
        is_factor = np.array([described.is_factor for described in inputs[:count]], dtype=bool)
        record.require(((term.low == 0) & (term.high == 1))[is_factor].all(), "must leave a factor's codes as they are")
        term.margins = [
            read_margin(margin["spline"], [inputs[axis] for axis in axes])
            for margin, axes in zip(margins, term.axes, strict=True)
        ]
        sizes = [margin.size for margin in term.margins]
        copies = len(inputs[-1].levels or [None]) if term.has_by else 1
        check_width(record["label"].text(), math.prod(sizes) * copies, "The file is not sound.")
        term.shrinks = [margin["shrinks"].flag() for margin in margins]
        term.margin_means = None
        if not margins[0]["column_means"].is_null:
            term.margin_means = [one["column_means"].array((size,)) for one, size in zip(margins, sizes, strict=True)]
        # A centred smooth drops the constant, and `ti` the main effects too.
        centred = math.prod(size - 1 for size in sizes) if options.function == "ti" else math.prod(sizes) - 1
        term.means = record["column_means"].optional(Record.array, (centred,))
        term._settle_new_levels(inputs)
        return term

    @property
    def _by(self) -> Input | None:
        return self.described_inputs[-1] if self.has_by else None

    @property
    def _variables(self) -> list[Input]:
        return self.described_inputs[: len(self.described_inputs) - self.has_by]

    @property
    def _is_centred(self) -> bool:
        """As in mgcv, a smooth times a number keeps its constant: that is the number's own effect."""
        return self.margins[0].starts_with_constant and (self._by is None or self._by.is_factor)

    def _settle_new_levels(self, inputs: list[Input]) -> None:
        """A level that training did not see has a value only if all of the term's factors are random."""
        kinds = [KINDS[name] for name in as_list(self.options.bs)]
        allowed = [kind.allows_new_levels for kind in kinds if kind.takes_factor or kind.repeats_curve]
        self.allows_new_levels = bool(allowed) and all(allowed) and not (self.has_by and inputs[-1].is_factor)

    def _suffixes(self) -> list[str]:
        """One for each copy of the smooth that `by` makes."""
        if self._by and self._by.levels:
            return [f":{self._by.name}[{level}]" for level in self._by.levels]
        if self._by and self.in_interacting_part:
            return [f":{self._by.name}[low]", f":{self._by.name}[high]"]
        return [""]

    def _stacked(self, columns: Sequence[Column]) -> np.ndarray:
        for described in self.described_inputs:
            if described.span is None and not described.is_factor:
                raise FormulaError(f"In {self.label}, {described.name!r} must be a single numeric column.")
        pairs = zip(self._variables, columns, strict=False)
        return np.column_stack([own.codes.astype(float) if described.is_factor else own for described, own in pairs])

    def _with_inputs(self, columns: Sequence[Column]) -> list[tuple[Margin, np.ndarray]]:
        unit = (self._stacked(columns) - self.low) / (self.high - self.low)
        return [(margin, unit[:, axes]) for margin, axes in zip(self.margins, self.axes, strict=True)]

    def _margin_designs(self, columns: Sequence[Column]) -> list[np.ndarray]:
        pairs = self._with_inputs(columns)
        for margin, x in pairs:
            if (outside := margin.is_outside(x)).any():
                raise OutsideDomain(
                    f"{outside.sum():,} row(s) lie outside the region on which {self.label} is defined, the first at "
                    f"{tuple(self._stacked(columns)[outside][0].tolist())}. Leave them out."
                )
        return [margin.design(x) for margin, x in pairs]

    def _product(self, columns: Sequence[Column]) -> np.ndarray:
        parts = self._margin_designs(columns)
        if self.margin_means is not None:
            for part, means in zip(parts, self.margin_means, strict=True):
                part[:, 1:] -= means[1:]
        return row_product(parts)[:, self._kept()]

    def _kept(self) -> np.ndarray:
        """The columns of the margins' product that stay: without the constant, and for `ti` the main effects."""
        varies = [np.arange(margin.size) > 0 for margin in self.margins]
        if self.options.function == "ti":
            return outer(varies)
        return ~outer([~own for own in varies]) | (not self._is_centred)

    def _all_penalties(self) -> list[np.ndarray]:
        """Matrices, or all of them diagonals, on the term's columns; on its weights in the interacting part."""
        each = [self._penalties_of(*pair) for pair in zip(self.margins, self.shrinks, strict=True)]
        if self.options.function == "t2" and not self.in_interacting_part:
            # One penalty for each way of being wiggly in some margins and not in the others.
            choices = [((own == 0).astype(float), own) for (own,) in each]
            penalties = [outer(choice) for choice in itertools.product(*choices)][1:]
        else:
            ones = [(np.eye if self.in_interacting_part else np.ones)(margin.size) for margin in self.margins]
            penalties = [outer([*ones[:j], one, *ones[j + 1 :]]) for j, own in enumerate(each) for one in own]
        if self.in_interacting_part:
            return penalties
        kept = self._kept()
        return [own for one in penalties if (own := one[np.ix_(*[kept] * one.ndim)]).any()]

    def _penalties_of(self, margin: Margin, shrinks: bool) -> list[np.ndarray]:
        penalties = [own * (margin.unit if self.smoothness.needs_units else 1.0) for own in margin.penalties()]
        for own in penalties if shrinks else ():
            if self.in_interacting_part:
                own += _SHRINKAGE * np.linalg.eigvalsh(own)[2] * (np.eye(margin.size) - 1 / margin.size)
            else:
                own[1:] = np.maximum(own[1:], _SHRINKAGE * own[own > 0].min())
        return penalties

    def _check_df(self) -> None:
        if (df := self.smoothness.df) is None:
            return
        total = np.sum(self.smoothness.matrices(self.label, self._all_penalties()), 0)
        if self.in_interacting_part:
            least, most = len(total) - int(np.linalg.matrix_rank(total)) - 1, len(total) - 1
        else:
            least, most = int(((total if total.ndim == 1 else total.diagonal()) == 0).sum()), len(total)
        if not (least <= df <= most and df > 0):
            raise FormulaError(f"In {self.label}, df must lie between {least} and {most}; a larger k allows more.")


def smooth(
    *,
    k: Any = None,
    bs: str = "tp",
    m: Any = None,
    xt: Any = None,
    df: float | None = None,
    sp: Any = None,
    fx: Any = False,
    id: Any = None,
    by: bool = False,
    period: Any = None,
) -> Term:
    if as_list(bs) != ["re"]:
        return Smooth(BasisOptions("s", k, bs, m, xt, period), Smoothness.of_options(df, sp, fx, id), by)
    if k is not None or period is not None:
        raise FormulaError("A random effect has one coefficient for each level, so it takes neither k nor period.")
    if m is not None or xt is not None or id is not None or any(Smoothness.of_options(df, sp, fx, id).fx):
        raise FormulaError("A random effect takes df or sp, but none of m, xt, fx and id. fac(g) has no penalty.")
    if sp is not None and check_non_negative("sp", sp) == 0:
        raise FormulaError("The sp of a random effect is one over its variance, and positive. fac(g) has no penalty.")
    return RandomEffect(None if df is None else float(df), None if sp is None else float(sp))


def tensor_product(
    function: str,
    /,
    *,
    k: Any = None,
    bs: Any = "cr",
    m: Any = None,
    xt: Any = None,
    df: float | None = None,
    sp: Any = None,
    fx: Any = False,
    id: Any = None,
    by: bool = False,
    period: Any = None,
) -> Term:
    return Smooth(BasisOptions(function, k, bs, m, xt, period), Smoothness.of_options(df, sp, fx, id), by)
