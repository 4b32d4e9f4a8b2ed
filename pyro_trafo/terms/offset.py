"""`offset(x)`: a covariate whose coefficient is one."""

from ..errors import FormulaError
from .base import Column, Term


class Offset(Term):
    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1, 1)
        if self.described_inputs[0].span is None:
            raise FormulaError(f"{self.label} takes a single numeric column.")
