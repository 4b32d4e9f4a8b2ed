"""The options that say how smooth a term is: `df`, `sp`, `fx` and `id`."""

import numbers
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...arguments import check_flag, check_non_negative
from ...errors import FormulaError
from ...records import Record
from ..base import Roughness
from .margin import as_list


@dataclass
class Smoothness:
    """With none of them, the marginal likelihood chooses each weight."""

    df: float | None
    #: The weight of each penalty, or one for all.
    sp: list[float] | None
    #: Whether each penalty is left out, or one answer for all.
    fx: list[bool]
    #: Terms with the same one share their weights.
    id: str | None

    @classmethod
    def of_options(cls, df: Any, sp: Any, fx: Any, id: Any) -> Self:
        if df is not None:
            check_non_negative("df", df)
        sp = None if sp is None else [check_non_negative("sp", one) for one in as_list(sp)]
        fx = [check_flag("fx", one) for one in as_list(fx)]
        if not isinstance(id, str | numbers.Real | None):
            raise FormulaError(f"id must be a name or a number, not {id!r}.")
        options = {"df": df is not None, "sp": sp is not None, "fx": all(fx), "id": id is not None}
        if len(given := [name for name in options if options[name]]) > 1:
            raise FormulaError(f"{given[0]} and {given[1]} both say how smooth the term is. Give one of them.")
        return cls(df, sp, fx, None if id is None else id if isinstance(id, str) else f"{id:g}")

    @property
    def needs_units(self) -> bool:
        """Whether the scale of the penalties matters. An estimated weight of its own makes up for any."""
        return self.sp is not None or self.id is not None

    def matrices(self, label: str, penalties: list[np.ndarray]) -> list[np.ndarray]:
        """The penalties that remain; under `sp`, their weighted sum."""
        for name, values in ("fx", self.fx), ("sp", self.sp or [0.0]):
            if len(values) not in (1, len(penalties)) or self.sp == []:
                raise FormulaError(f"{label} has {len(penalties)} penalties. {name} takes one value, or one for each.")
        weights = np.broadcast_to(np.logical_not(self.fx) * np.array(self.sp or 1.0), len(penalties))
        kept = [weight * penalty for weight, penalty in zip(weights, penalties, strict=True) if weight]
        return [np.sum(kept, 0)] if kept and self.sp else kept

    def roughness(self, start: int, matrices: list[np.ndarray], suffix: str) -> Roughness:
        weight = None if self.sp is None else 1.0
        stop = start + len(matrices[0])
        return Roughness(start, stop, matrices, df=self.df, suffix=suffix, weight=weight, link=self.id)

    def to_record(self) -> dict[str, Any]:
        return {"df": self.df, "sp": self.sp, "fx": self.fx, "id": self.id}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        sp = None if record["sp"].is_null else [one.number(0) for one in record["sp"].items()]
        fx = [one.flag() for one in record.get("fx", [False]).items()]
        return cls(record["df"].optional(Record.number, 0), sp, fx, record["id"].optional(Record.text))
