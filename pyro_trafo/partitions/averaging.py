"""The second pass over a frame: it checks and counts all responses, and takes the means that centre the terms."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Table
from ..design.reduction import added, fold
from ..formula.blocks import Block
from ..formula.formula import Formula, data_columns
from ..formula.model_spec import ModelSpec, inputs_of
from ..results.row_counts import RowCounts
from ..terms.averages import Average, averages_of
from .passes import Partitions
from .rows import Reader

#: An average, and the block whose inputs it takes.
_Wanted = list[tuple[Block, Average]]


def count_and_centre(spec: ModelSpec, partitions: Partitions, screen: Formula | None, cluster: str | None) -> RowCounts:
    """Give the spec's terms the averages of all rows. `screen` is None if no row is incomplete."""
    averages = [(block, averages_of(block.term) + _scale_centre(block)) for block in spec.blocks]
    others = [*data_columns(spec.response.parts.values()), *filter(None, [spec.weights, cluster])]
    for turn in range(max([1, *(len(own) for _, own in averages)])):
        wanted = [(block, own[turn]) for block, own in averages if turn < len(own)]
        expressions = [spec.variables[j].expression for block, _ in wanted for j in block.variables]
        covariates = spec.covariate_columns if screen is not None else data_columns(expressions)
        needed = partitions.with_columns([*covariates, *others])
        reader = Reader(_without_terms(spec, covariates), screen, cluster=cluster)
        counts, sums = needed.reduce("check", _sums, reader, spec, wanted, combine=_added)
        for (_, average), (count, total, squares) in zip(wanted, sums, strict=True):
            mean = total / np.maximum(count, 1)
            average.keep(mean, np.sqrt((squares / np.maximum(count, 1) - mean**2).clip(min=0)))
    return counts


def _scale_centre(block: Block) -> list[Average]:
    """Elsewhere a block's centre is a mere choice of coordinates, but that of a scale sets the baseline's units."""
    if block.part != "scaling" or block.centre is None or not block.centre.any():
        return []
    return [Average(functools.partial(_matrix, block), functools.partial(_move_centre, block))]


def _matrix(block: Block, *columns: Any) -> Any:
    return block.matrix(list(columns))


def _move_centre(block: Block, mean: np.ndarray, _: np.ndarray) -> None:
    block.centre = block.centre + mean * block.spread


def _without_terms(spec: ModelSpec, covariates: list[str]) -> ModelSpec:
    """The model of the responses alone, which reads these covariates but builds no design from them."""
    layout = replace(spec.layout, shares=spec.layout.shares[:1], scaling=None)
    return replace(spec, variables=[], blocks=[], covariate_columns=covariates, layout=layout)


def _sums(partition: pd.DataFrame, number: int, reader: Reader, spec: ModelSpec, wanted: _Wanted) -> Any:
    def of_table(table: Table) -> Any:
        _, outcome, used = reader.spec.observed(table)
        if outcome is None:
            return None
        table, inputs = table.where(used), {j for block, _ in wanted for j in block.variables}
        evaluated: Any = {j: spec.variables[j].expression.evaluate(table, spec.context) for j in inputs}
        matrices = (average.columns(*inputs_of(b, spec.variables, evaluated, table)) for b, average in wanted)
        sums = [((~np.isnan(one)).sum(0), np.nansum(one, 0), np.nansum(one**2, 0)) for one in matrices]
        return RowCounts.of(outcome, 0), sums

    return fold(_added, map(of_table, reader.tables(partition, number)))


def _added(first: tuple[RowCounts, Any], second: tuple[RowCounts, Any]) -> tuple[RowCounts, Any]:
    return first[0].plus(second[0]), added(first[1], second[1])
