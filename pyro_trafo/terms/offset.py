"""`offset(x)`: a covariate whose coefficient is one."""

from typing import Any, Self

from ..errors import FormulaError
from ..records import Record
from .base import Column, Input, Term


class Offset(Term):
    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1, 1)
        if self.described_inputs[0].span is None:
            raise FormulaError(f"{self.label} takes a single numeric column.")

    def to_record(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        record.require(len(inputs) == 1 and inputs[0].span is not None, "must have one numeric variable")
        return cls()
