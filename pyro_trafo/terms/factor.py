"""Factors that are looked up by their codes and never expanded into dummies."""

import math
from typing import Any, Self

import numpy as np
import torch

from ..errors import FormulaError
from ..records import Record
from .base import Codes, Column, Input, Roughness, Term, dummies, row_product, two_sided


class Factor(Term):
    """`fac(g)`: treatment contrasts on the first level."""

    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1, 1)
        if self.described_inputs[0].coding is not None:
            raise FormulaError(f"{self.label} has treatment contrasts on its first level; use C() for others.")

    def design(self, *columns: Column) -> Codes:
        return Codes(columns[0].codes.astype(np.int64) - 1, len(columns[0].categories) - 1)

    def names(self) -> list[str]:
        return [f"{self.label}[T.{level}]" for level in (self.described_inputs[0].levels or [])[1:]]

    def factor_positions(self, is_factor: list[bool]) -> list[int]:
        return [0]

    def dense_size(self) -> int:
        return len(self.described_inputs[0].columns) if self.in_interacting_part else 0

    def mixture_weights(self, *columns: Column) -> np.ndarray:
        return dummies(columns[0])

    def to_record(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        record.require(len(inputs) == 1 and inputs[0].is_factor, "must have one factor")
        return cls()


class RandomEffect(Term):
    """`s(g, bs="re")`: one normal effect for each level. Numbers beside a factor give random slopes."""

    allows_new_levels = True

    def __init__(self, df: float | None = None, sp: float | None = None) -> None:
        self.df, self.sp = df, sp

    def learn(self, *columns: Column) -> None:
        self.expect_inputs(1)
        if any(not described.is_factor and described.span is None for described in self.described_inputs):
            raise FormulaError(f"{self.label} takes factors and single numeric columns.")
        self.cells = np.unique(self._cell(columns))
        slope = self._slope(columns)
        self.slope_range = None if slope is None else (np.array([slope.min()]), np.array([slope.max()]))
        # The baseline holds the mean of random intercepts, but not that of slopes.
        most = len(self.cells) - (slope is None)
        if self.df is not None and not 0 < self.df <= most:
            raise FormulaError(f"In {self.label}, df must lie between 0 and {most}, given {len(self.cells)} levels.")

    def design(self, *columns: Column) -> Codes:
        cell = self._cell(columns)
        position = np.searchsorted(self.cells, cell).clip(max=len(self.cells) - 1)
        return Codes(np.where(self.cells[position] == cell, position, -1), len(self.cells), self._slope(columns))

    def penalties(self) -> list[Roughness]:
        size = len(self.cells)
        if not self.in_interacting_part:
            return [Roughness(0, size, None, df=self.df, weight=self.sp)]
        if self.slope_range is None:
            return [Roughness(0, size, [np.eye(size) - 1 / size], df=self.df, weight=self.sp)]
        return [Roughness(0, 2 * size, [np.eye(2 * size) - 0.5 / size], df=self.df, weight=self.sp)]

    def names(self) -> list[str]:
        levels = [described.levels for described in self.described_inputs if described.levels is not None]
        codes = np.unravel_index(self.cells, [len(own) for own in levels])
        parts = [[str(own[code]) for code in own_codes] for own, own_codes in zip(levels, codes, strict=True)]
        return [f"{self.label}[{':'.join(cell)}]" for cell in zip(*parts, strict=True)]

    def factor_positions(self, is_factor: list[bool]) -> list[int]:
        # A lone variable names groups, whatever it looks like.
        return [0] if len(is_factor) == 1 or not any(is_factor) else []

    def dense_size(self) -> int:
        return len(self.cells) if self.in_interacting_part else 0

    def mixture_weights(self, *columns: Column) -> np.ndarray:
        codes, size, slope = self.design(*columns)
        weights = Codes(codes, size).dense()
        weights[codes < 0] = 1 / size
        if slope is None or self.slope_range is None:
            return weights
        return row_product([weights, two_sided(slope[:, None], *self.slope_range)])

    def to_record(self) -> dict[str, Any]:
        return {"df": self.df, "sp": self.sp, "cells": self.cells, "slope_range": self.slope_range}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        term = cls(record["df"].optional(Record.number, 0), record["sp"].optional(Record.number, 0))
        term.cells = record["cells"].array((None,), torch.int64)
        term.slope_range = record["slope_range"].optional(Record.ranges, 1)
        count = math.prod(len(described.levels) for described in inputs if described.levels is not None)
        record["cells"].require((np.diff([-1, *term.cells, count]) > 0).all(), "must rise within the levels")
        return term

    def _cell(self, columns: tuple[Column, ...]) -> np.ndarray:
        factors = [
            column for described, column in zip(self.described_inputs, columns, strict=True) if described.is_factor
        ]
        codes = [factor.codes.astype(np.int64) for factor in factors]
        cell = np.ravel_multi_index(codes, [len(factor.categories) for factor in factors], mode="clip")
        return np.where(np.min(codes, 0) < 0, -1, cell)

    def _slope(self, columns: tuple[Column, ...]) -> np.ndarray | None:
        numbers = [
            column for described, column in zip(self.described_inputs, columns, strict=True) if not described.is_factor
        ]
        return np.prod(numbers, 0) if numbers else None
