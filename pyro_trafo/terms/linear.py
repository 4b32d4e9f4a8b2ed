"""Numbers, factors and their products: the terms of a classical formula."""

import math
from typing import Any, Self

import numpy as np

from ..records import Record
from .base import Column, Input, Term, dummies, main_effect, product_names, row_product, two_sided


class Linear(Term):
    """One term of formulaic, such as `x`, `g` or `g:x`.

    Args:
        products: The products of inputs that make up the term: for each, pairs of an input's position
            and whether a factor is reduced by its contrasts.
        multiplier: A number written into the term, as in `2:x`.
        is_complete: Whether all lower-order terms are in the same part of the formula too.
    """

    def __init__(
        self, products: list[list[tuple[int, bool]]], multiplier: float = 1.0, is_complete: bool = True
    ) -> None:
        self.products, self.multiplier, self.is_complete = products, multiplier, is_complete

    def learn(self, *columns: Column) -> None:
        self.ranges = [
            None if described.is_factor or not self.in_interacting_part else _column_ranges(main_effect(described, c))
            for described, c in zip(self.described_inputs, columns, strict=True)
        ]

    def design(self, *columns: Column) -> np.ndarray:
        def coded(position: int, reduced: bool) -> np.ndarray:
            described, column = self.described_inputs[position], columns[position]
            return dummies(column) if described.is_factor and not reduced else main_effect(described, column)

        parts = [row_product([coded(*factor) for factor in product]) for product in self.products]
        matrix = parts[0] if len(parts) == 1 else np.hstack([np.empty((len(columns[0]), 0)), *parts])
        return matrix if self.multiplier == 1 else matrix * self.multiplier

    def names(self) -> list[str]:
        def of(position: int, reduced: bool) -> list[str]:
            described = self.described_inputs[position]
            if described.levels is None or reduced:
                return described.columns
            return [f"{described.name}[{level}]" for level in described.levels]

        return [name for product in self.products for name in product_names([of(*factor) for factor in product])]

    def dense_size(self) -> int:
        def width(position: int, reduced: bool) -> int:
            described = self.described_inputs[position]
            return len(described.columns if described.levels is None or reduced else described.levels)

        return sum(math.prod(width(*factor) for factor in product) for product in self.products)

    def mixture_weights(self, *columns: Column) -> np.ndarray | None:
        if not self._has_own_weights:
            return None
        return row_product(
            [
                dummies(column) if ends is None else two_sided(main_effect(described, column), *ends)
                for described, column, ends in zip(self.described_inputs, columns, self.ranges, strict=True)
            ]
        )

    def to_record(self) -> dict[str, Any]:
        return {
            "products": self.products,
            "multiplier": self.multiplier,
            "has_lower_order_terms": self.is_complete,
            "input_ranges": self.ranges,
        }

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        products = [[factor.items(2) for factor in product.items()] for product in record["products"].items()]
        term = cls(
            [[(position.position(len(inputs)), reduced.flag()) for position, reduced in own] for own in products],
            record["multiplier"].number(),
            record["has_lower_order_terms"].flag(),
        )
        pairs = zip(record["input_ranges"].items(len(inputs)), inputs, strict=True)
        term.ranges = [ends.optional(Record.ranges, len(described.columns)) for ends, described in pairs]
        return term

    def mixture_size(self) -> int | None:
        """The number of `mixture_weights`."""
        if not self._has_own_weights:
            return None
        return math.prod(len(d.levels) if d.levels is not None else 2 * len(d.columns) for d in self.described_inputs)

    @property
    def _has_own_weights(self) -> bool:
        # A product of weights spans the lower-order terms too, so the formula must have asked for them.
        spans_levels = all(d.levels is None or len(d.columns) == len(d.levels) - 1 for d in self.described_inputs)
        return spans_levels and (self.is_complete or all(described.is_factor for described in self.described_inputs))


def _column_ranges(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return matrix.min(0), matrix.max(0)
