"""`rwt(a, b)`: the row-wise tensor product of two terms."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..errors import FormulaError
from ..records import Record
from .averages import Average, averages_of
from .base import Codes, Column, Input, Roughness, Term, check_design, product_names, row_product
from .checked import dense_design_of, design_of, given_levels_of, names_of, penalties_of


class RowTensor(Term):
    """Every column of one term times every column of the other. A penalty acts along its own term.

    Args:
        terms: The two terms.
        split: How many of the inputs belong to the first.
    """

    def __init__(self, terms: list[Term], split: int) -> None:
        self.terms, self.split = terms, split

    def learn(self, *columns: Column) -> None:
        self.sizes = []
        for term, inputs, own in zip(
            self.terms, self._halves(self.described_inputs), self._halves(columns), strict=True
        ):
            term.described_inputs = list(inputs)
            term.learn(*own)
            head = design_of(term, [column[:1] for column in own])
            self.sizes.append(head.size if isinstance(head, Codes) else head.shape[1])
        check_design(self.label, len(columns[0]), self.dense_size(), "Use smaller terms.")
        with_factors = [term for term in self.terms if any(described.is_factor for described in term.described_inputs)]
        self.allows_new_levels = all(term.allows_new_levels for term in with_factors)

    @property
    def averages(self) -> list[Average]:
        return [
            Average(functools.partial(self._of_half, side, average.columns), average.keep)
            for side, term in enumerate(self.terms)
            for average in averages_of(term)
        ]

    def _of_half(self, side: int, function: Callable[..., np.ndarray], *columns: Column) -> np.ndarray:
        return function(*self._halves(columns)[side])

    def design(self, *columns: Column) -> np.ndarray:
        return row_product([dense_design_of(*pair) for pair in zip(self.terms, self._halves(columns), strict=True)])

    def names(self) -> list[str]:
        return product_names([names_of(*pair) for pair in zip(self.terms, self.sizes, strict=True)])

    def penalties(self) -> list[Roughness]:
        matrices = []
        for side, (term, size) in enumerate(zip(self.terms, self.sizes, strict=True)):
            other = np.eye(self.sizes[1 - side])
            for penalty in penalties_of(term, size):
                if not isinstance(penalty, Roughness) or not penalty.is_open:
                    raise FormulaError(
                        f"In {self.label}, penalties are quadratic with estimated weights: "
                        "drop la, df, sp, id and any lasso."
                    )
                for own in penalty.matrices or [np.eye(penalty.stop - penalty.start)]:
                    padded = np.pad(own, (penalty.start, size - penalty.stop))
                    matrices.append(np.kron(padded, other) if side else np.kron(other, padded))
        return [Roughness(0, self.dense_size(), matrices)] if matrices else []

    def factor_positions(self, is_factor: list[bool]) -> list[int]:
        first, second = (t.factor_positions(own) for t, own in zip(self.terms, self._halves(is_factor), strict=True))
        return first + [self.split + position for position in second]

    def given_levels(self, count: int) -> dict[int, list[Any]]:
        first, second = map(given_levels_of, self.terms, (self.split, count - self.split))
        return first | {self.split + position: levels for position, levels in second.items()}

    def dense_size(self) -> int:
        return self.sizes[0] * self.sizes[1]

    def to_record(self, term_record: Callable[[Term], dict[str, Any]]) -> dict[str, Any]:
        return {
            "terms": [term_record(term) for term in self.terms],
            "first_inputs": self.split,
            "widths": self.sizes,
            "allows_new_levels": self.allows_new_levels,
        }

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input], read_term: Callable[[Record, list[Input]], Term]) -> Self:
        split, (first, second) = record["first_inputs"].integer(1, len(inputs) - 1), record["terms"].items(2)
        term = cls([read_term(first, inputs[:split]), read_term(second, inputs[split:])], split)
        term.sizes = [width.integer() for width in record["widths"].items(2)]
        term.allows_new_levels = record["allows_new_levels"].flag()
        return term

    def _halves(self, items: Column) -> tuple[Column, Column]:
        return items[: self.split], items[self.split :]
