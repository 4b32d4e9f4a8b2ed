"""Terms whose value comes from a neural network."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch

from ..arguments import check_count, check_non_negative
from ..errors import FormulaError, warn
from ..messages import few
from ..records import Record
from .base import Column, Input, Term, check_width, dummies

_LARGE_INPUT = 500


class Network(Term):
    """`name(x, ...)` for a name in `networks`.

    Single numeric columns are joined into one matrix `(n, k)`, which stands where the first of them was
    written. Every factor (as codes), array and dataset is an argument of its own.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1)
        spans = [(described.name, described.span) for described in self.described_inputs if described.span is not None]
        if large := [name for name, span in spans if max(map(abs, span)) > _LARGE_INPUT]:
            warn(
                f"{self.label} gets {few(large)} as they are, with values beyond {_LARGE_INPUT:,}. A network learns "
                "poorly from those; write scale(x) for each, or use nn(), which standardises."
            )

    def arguments(self, *columns: Column) -> list[Any]:
        """What the module is called with, as arrays or datasets."""
        numbers = [j for j, described in enumerate(self.described_inputs) if described.span is not None]
        arguments = []
        for j, (described, column) in enumerate(zip(self.described_inputs, columns, strict=True)):
            if j not in numbers:
                arguments.append(column.codes.astype(np.int64) if described.is_factor else column)
            elif j == numbers[0]:
                arguments.append(np.column_stack([columns[number] for number in numbers]))
        return arguments

    def places(self) -> list[tuple[int, int, int] | None]:
        """For each number or factor, its argument and the columns there; a factor's codes count as its dummies."""
        places: list[tuple[int, int, int] | None] = []
        count = joined = matrix = 0
        for described in self.described_inputs:
            if described.span is None:
                places.append((count, 0, len(described.levels)) if described.levels else None)
                count += 1
            else:
                matrix, count = (matrix, count) if joined else (count, count + 1)
                places.append((matrix, joined, joined + 1))
                joined += 1
        return places

    def to_record(self) -> dict[str, Any]:
        return {"network": self.name}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        return cls(record["network"].text())


class Perceptron(Network):
    """`nn(x, ...)`: a multilayer perceptron on standardised numbers and on the dummies of factors."""

    def __init__(self, *, hidden: int | Sequence[int] = (64, 64), dropout: float = 0.0) -> None:
        widths = hidden if isinstance(hidden, list | tuple) else [hidden]
        self.hidden = [check_count("hidden", width) for width in widths]
        self.dropout = check_non_negative("dropout", dropout)
        if dropout >= 1:
            raise FormulaError(f"dropout must be below 1, not {dropout}.")

    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1)
        if not all(described.is_factor or described.columns for described in self.described_inputs):
            raise FormulaError(f"{self.label} takes numbers and factors. For images, pass a module in networks=.")
        widths = [len(described.levels or described.columns) for described in self.described_inputs]
        check_width(self.label, max([sum(widths), *self.hidden]), "Give a large factor its own term, fac().")
        matrix = self._matrix(columns)
        is_number = np.repeat([not described.is_factor for described in self.described_inputs], widths)
        self.centre = matrix.mean(0)
        reach = np.abs(matrix - self.centre).max(0)
        varies = np.ptp(matrix, axis=0) > 64 * np.finfo(float).eps * np.abs(self.centre)
        # Dividing first keeps the squares of very large or small numbers in range.
        spread = reach * ((matrix - self.centre) / np.where(varies, reach, 1.0)).std(0)
        # Nothing can be learned about a constant column, so it has no effect at any other value either.
        self.spread = np.where(varies, np.where(is_number, spread, 1.0), np.inf)

    def arguments(self, *columns: Column) -> list[Any]:
        return [(self._matrix(columns) - self.centre) / self.spread]

    def places(self) -> list[tuple[int, int, int] | None]:
        ends = itertools.accumulate((len(one.levels or one.columns) for one in self.described_inputs), initial=0)
        return [(0, start, stop) for start, stop in itertools.pairwise(ends)]

    def build(self, outputs: int) -> torch.nn.Module:
        widths = [len(self.centre), *self.hidden]
        layers: list[torch.nn.Module] = []
        for inputs, width in itertools.pairwise(widths):
            layers += [torch.nn.Linear(inputs, width), torch.nn.SiLU()]
            layers += [torch.nn.Dropout(self.dropout)] if self.dropout else []
        last = torch.nn.Linear(widths[-1], outputs)
        # Training then starts exactly at the optimum of the structured part.
        torch.nn.init.zeros_(last.weight)
        torch.nn.init.zeros_(last.bias)
        return torch.nn.Sequential(*layers, last)

    def to_record(self) -> dict[str, Any]:
        return {
            "hidden": self.hidden,
            "dropout": self.dropout,
            "input_centres": self.centre,
            "input_scales": self.spread,
        }

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        term = cls(hidden=[width.integer() for width in record["hidden"].items()], dropout=record["dropout"].number())
        width = sum(len(described.levels or described.columns) for described in inputs)
        term.centre = record["input_centres"].array((width,))
        term.spread = record["input_scales"].positive_array((width,), finite=False)
        record.require_held(sum(first * second for first, second in itertools.pairwise([width, *term.hidden])))
        return term

    def _matrix(self, columns: Sequence[Column]) -> np.ndarray:
        pairs = zip(self.described_inputs, columns, strict=True)
        return np.column_stack([dummies(c) if d.is_factor else np.asarray(c, dtype=float) for d, c in pairs])
