"""Learning a model from a Dask frame.

The survey brings back a sample with every level and extreme. The model learns from that as from any table, and a
second pass replaces the sample's means with those of all rows.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Table, rows_by_partition
from ..design.partitioned import refuse_partitions
from ..design.rows import tensor
from ..errors import DataError, FormulaError, OptionError
from ..formula.formula import Formula
from ..formula.learning import ModelOptions, learn
from ..formula.model_spec import ModelSpec
from ..formula.training_rows import report_gaps, training_columns
from ..results.row_counts import RowCounts
from . import rules, sampling, transforms
from .averaging import count_and_centre
from .passes import Partitions
from .rows import FrameRows, Reader
from .selection import Chosen
from .survey import Survey, first_look, survey
from .training import require_same_frame

#: An expression is evaluated on so many pieces of the sample, to see whether its values depend on the other rows.
_PIECES = 3


def refuse_unsupported(options: ModelOptions, weights: Any) -> None:
    """What is known not to work before any row is read."""
    if options.formula.lags.lags:
        raise FormulaError(
            "lag() and atplag() need the rows in time order and in one piece, so they do not work on a Dask frame. "
            "Compute lagged columns first, as with frame['x'].shift(1), or use frame.compute()."
        )
    if not (weights is None or isinstance(weights, str)):
        raise OptionError("With a Dask frame, weights must be the name of one of its columns.")
    if options.basis.basis == "step":
        refuse_partitions("basis='step', with a threshold for each distinct response,")


def learn_from_frame(options: ModelOptions, partitions: Partitions) -> tuple[ModelSpec, FrameRows, RowCounts]:
    """The rows that this gives belong to no group of processes: each call of `fit` decides on that."""
    if len(set(partitions.shard.gathered(options.formula.text))) > 1:
        raise OptionError("The formulas differ between the processes. To fit on one process, pass shard=False.")
    partitions = partitions.with_columns(training_columns(options.formula, options.weights))
    require_same_frame(partitions, "data")
    arguments = [transform.argument for transform in transforms.transforms_in(options.formula)]
    # The screen decides which rows are complete. Its transforms have seen the range of the incomplete rows too.
    screen = options
    if arguments:
        seen = first_look(partitions, options, arguments)
        table = sampling.table_of(options, seen, np.ones(len(seen.hashes), dtype=int), is_whole=False)
        screen = replace(options, formula=transforms.learned_from(options.formula, table))
    found = survey(partitions, screen, arguments)
    chosen, count = _usable(found, options.missing), found.sizes.total()
    is_whole, sizes = count <= rules.SAMPLE_ROWS, sampling.represented(chosen, count)
    distinct = sampling.table_of(options, chosen, np.ones(len(sizes), dtype=int), is_whole=is_whole)
    if arguments:
        options = replace(options, formula=transforms.learned_from(options.formula, _uniform(chosen, distinct, count)))
        transforms.take_all_rows(options.formula, partitions, screen)
    _refuse_unless_rowwise(options.formula, distinct)

    responses = screen.formula.response.evaluate(distinct, options.formula.context)
    sizes = sampling.with_exact_tails(chosen, sizes, responses, count)
    copies = sampling.copies_for(sizes, count)
    rows, starts = np.repeat(np.arange(len(copies)), copies), copies.cumsum() - copies
    typical = None if is_whole else np.repeat(starts, sampling.response_copies(chosen, responses, count))
    table = distinct.take(rows)
    spec, sample, _ = learn(options, table, typical)
    counts = count_and_centre(spec, partitions, screen.formula if found.gaps.count else None)

    if any(block.part == "scaling" or hasattr(block.term, "averages") for block in spec.blocks):
        sample = spec.observations(table)
    if not is_whole:
        weights, own = tensor((sizes / copies)[rows]), sample.outcome.weights
        sample = sample.replace(outcome=sample.outcome.replace(weights=weights if own is None else weights * own))
    reader = Reader(spec, screen.formula if arguments and found.gaps.count else None)
    levels = chosen.origins[chosen.places_of(rules.LEVELS)]
    frame_rows = FrameRows(
        Partitions(partitions.frame), reader, found.sizes, found.weight, sample, chosen.origins[rows], levels
    )
    return spec, frame_rows, counts._replace(left_out=found.rows - count)


def _usable(found: Survey, missing: str) -> Chosen:
    gaps = found.gaps
    if gaps.count:
        report_gaps(rows_by_partition(gaps.count, gaps.first), gaps.by_variable, found.sizes.total(), missing)
    if found.chosen is None:
        raise DataError("No rows are left: all weights are zero.")
    return found.chosen


def _uniform(chosen: Chosen, distinct: Table, count: int) -> Table:
    """The uniform sample, and the extremes of what the transforms are applied to."""
    copies = sampling.copies_for(sampling.represented(chosen, count), count)
    extremes = chosen.places_of(rules.ARGUMENT)
    copies[extremes] = copies[extremes].clip(min=1)
    return distinct.take(np.repeat(np.arange(len(copies)), copies))


def _refuse_unless_rowwise(formula: Formula, table: Table) -> None:
    """`x - x.mean()` would give each partition values of its own."""
    for expression in (one for one in formula.expressions if not one.is_column):
        whole = np.asarray(expression.evaluate(table, formula.context).values)
        for rows in np.array_split(np.arange(len(table)), min(_PIECES, len(table))):
            piece = np.asarray(expression.evaluate(table.take(rows), formula.context).values)
            if not _are_equal(piece, whole[rows]):
                raise FormulaError(
                    f"The value of {expression.label} in a row depends on the other rows, so on a Dask frame it "
                    "would differ by partition. Use center() or scale(), or compute the column beforehand."
                )


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind not in "fiub" or second.dtype.kind not in "fiub":
        return pd.Series(first, dtype=object).equals(pd.Series(second, dtype=object))
    size = float(np.abs(second[np.isfinite(second)], dtype=float).max(initial=0))
    return np.allclose(first, second, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
