"""Terms whose value comes from a neural network."""

from typing import Any, Self

import numpy as np

from ..errors import FormulaError, warn
from ..messages import few
from ..records import Record
from .base import Column, Input, Term, check_width, dummies

_LARGE_INPUT = 500


class Network(Term):
    """`name(x, ...)` for a name in `networks`.

    Single numeric columns are joined into one matrix `(n, k)`, which stands where the first of them was
    written. Every factor (as codes), array and dataset is an argument of its own. With `by`, the last input
    is not given to the network: a number multiplies its output, and a factor picks one output for each level.
    """

    def __init__(self, name: str, *, by: bool = False) -> None:
        self.name, self.by = name, by

    @property
    def network_inputs(self) -> list[Input]:
        return self.described_inputs[: len(self.described_inputs) - self.by]

    @property
    def by_width(self) -> int:
        """The number of columns that `by` has; zero without it."""
        return len(self.described_inputs[-1].levels or self.described_inputs[-1].columns) if self.by else 0

    def check_by(self) -> None:
        if self.by and not self.by_width:
            raise FormulaError(f"{self.label} can be multiplied by a factor or by numbers, but not by arrays.")
        check_width(self.label, self.by_width, "Give a large factor to the network as an input.")

    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1 + self.by)
        self.check_by()
        spans = [(described.name, described.span) for described in self.network_inputs if described.span is not None]
        if large := [name for name, span in spans if max(map(abs, span)) > _LARGE_INPUT]:
            warn(
                f"{self.label} gets {few(large)} as they are, with values beyond {_LARGE_INPUT:,}. A network learns "
                "poorly from those; write scale(x) for each, or use nn(), which standardises."
            )

    def arguments(self, *columns: Column) -> list[Any]:
        """What the module is called with, as arrays or datasets, and then the columns of `by`."""
        if not self.by:
            return self.network_arguments(*columns)
        *own, by = columns
        multipliers = dummies(by) if self.described_inputs[-1].is_factor else np.array(by, dtype=float)
        return [*self.network_arguments(*own), multipliers.reshape(len(by), -1)]

    def network_arguments(self, *columns: Column) -> list[Any]:
        numbers = [j for j, described in enumerate(self.network_inputs) if described.span is not None]
        arguments = []
        for j, (described, column) in enumerate(zip(self.network_inputs, columns, strict=True)):
            if j not in numbers:
                arguments.append(column.codes.astype(np.int64) if described.is_factor else column)
            elif j == numbers[0]:
                arguments.append(np.column_stack([columns[number] for number in numbers]))
        return arguments

    def places(self) -> list[tuple[int, int, int] | None]:
        """For each number or factor, its argument and the columns there; a factor's codes count as its dummies."""
        places: list[tuple[int, int, int] | None] = []
        count = joined = matrix = 0
        for described in self.network_inputs:
            if described.span is None:
                places.append((count, 0, len(described.levels)) if described.levels else None)
                count += 1
            else:
                matrix, count = (matrix, count) if joined else (count, count + 1)
                places.append((matrix, joined, joined + 1))
                joined += 1
        return places

    def to_record(self) -> dict[str, Any]:
        return {"network": self.name, "by": self.by}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        return cls(record["network"].text(), by=record.get("by", False).flag())
