"""Linear terms with a lasso, group lasso or ridge penalty, on the covariates as given."""

from typing import Any, Self

import numpy as np

from ..arguments import check_non_negative
from ..errors import OptionError
from ..records import Record
from .base import Column, Input, Roughness, Sparsity, Term, main_effect


class _Shrunk(Term):
    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1)

    def design(self, *columns: Column) -> np.ndarray:
        return np.hstack([main_effect(*pair) for pair in zip(self.described_inputs, columns, strict=True)])

    def names(self) -> list[str]:
        return [name for described in self.described_inputs for name in described.columns]

    def dense_size(self) -> int:
        return sum(len(described.columns) for described in self.described_inputs)


class Lasso(_Shrunk):
    """`la * sum(abs(b))`; with `la="cv"`, cross-validation chooses it."""

    def __init__(self, *, la: float | str = 0.01) -> None:
        if isinstance(la, str) and la != "cv":
            raise OptionError(f'la must be a number that is not negative, or "cv", not {la!r}.')
        self.la = None if isinstance(la, str) else check_non_negative("la", la)

    def penalties(self) -> list[Sparsity]:
        return [] if self.la == 0 else [Sparsity(self._groups(), self.la)]

    def to_record(self) -> dict[str, Any]:
        return {"la": self.la}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        return cls(la="cv" if record["la"].is_null else record["la"].number())

    def _groups(self) -> np.ndarray:
        return np.arange(self.dense_size())


class GroupLasso(Lasso):
    """Each factor or matrix is a group; the single numeric columns form one more."""

    def _groups(self) -> np.ndarray:
        groups = [0 if described.span else j + 1 for j, described in enumerate(self.described_inputs)]
        return np.repeat(groups, [len(described.columns) for described in self.described_inputs])


class Ridge(_Shrunk):
    """`la * sum(b ** 2)`; without `la`, the marginal likelihood chooses it."""

    def __init__(self, *, la: float | None = None) -> None:
        if isinstance(la, str):
            raise OptionError(
                f"ridge() chooses its la by the marginal likelihood. Leave la={la!r} out, or give a number."
            )
        self.la = None if la is None else check_non_negative("la", la)

    def penalties(self) -> list[Roughness]:
        return [] if self.la == 0 else [Roughness(0, self.dense_size(), None, la=self.la)]

    def to_record(self) -> dict[str, Any]:
        return {"la": self.la}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        return cls(la=record["la"].optional(Record.number))
