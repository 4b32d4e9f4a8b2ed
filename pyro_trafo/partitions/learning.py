"""Learning a model from a Dask frame.

The survey brings back a sample with every level and extreme. The model learns from that as from any table, and a
second pass replaces the sample's means with those of all rows.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ..data.table import Table, rows_by_partition
from ..design.partitioned import refuse_partitions
from ..design.rows import tensor
from ..errors import DataError, FormulaError, OptionError
from ..formula.formula import Formula
from ..formula.learning import ModelOptions, Typical, learn
from ..formula.model_spec import ModelSpec
from ..formula.sampling import warn_of_fractional_weights
from ..formula.training_rows import report_gaps, training_columns
from ..results.row_counts import RowCounts
from ..terms.averages import averages_of
from . import rules, sampling, transforms
from .averaging import count_and_centre
from .passes import Partitions
from .rows import FrameRows, Reader
from .selection import Chosen
from .survey import Survey, cluster_of, first_look, survey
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
    cluster = cluster_of(options)
    partitions = partitions.with_columns(training_columns(options.formula, options.weights, cluster))
    require_same_frame(partitions, "data")
    options, found, screen = _surveyed(options, partitions)
    chosen, count = cast(Chosen, found.chosen), found.sizes.total()
    table, rows, typical = _training_table(options, chosen, count)
    spec, sample, _ = learn(options, table, typical)
    if spec.sampling is None:
        warn_of_fractional_weights(sample.outcome.weights)
    counts = count_and_centre(spec, partitions, screen if found.gaps.count else None, cluster)

    if any(block.part == "scaling" or averages_of(block.term) for block in spec.blocks):
        sample = spec.observations(table)
    if typical is not None:
        weights = tensor(typical.sizes) * (1.0 if sample.outcome.weights is None else sample.outcome.weights)
        sample = sample.replace(outcome=sample.outcome.replace(weights=weights))
    frame_rows = FrameRows(
        partitions=Partitions(partitions.frame),
        reader=Reader(spec, screen if screen.has_learned and found.gaps.count else None, cluster=cluster),
        sizes=found.sizes,
        total_weight=float(found.weights[0]) * (1.0 if spec.sampling is None else spec.sampling.weight_scale),
        sample=sample,
        sample_origins=chosen.origins[rows],
        level_origins=chosen.origins[chosen.places_of(rules.LEVELS)],
    )
    return spec, frame_rows, counts._replace(left_out=found.rows - count)


def _surveyed(options: ModelOptions, partitions: Partitions) -> tuple[ModelOptions, Survey, Formula]:
    """The options with what transforms and weights learn from all rows, the survey, and the screen.

    The screen decides which rows are complete. Its transforms have seen the range of the incomplete rows too.
    """
    arguments, screen = [transform.argument for transform in transforms.transforms_in(options.formula)], options
    if arguments:
        seen = sampling.labelled_table(options, first_look(partitions, options, arguments), is_whole=False)
        screen = replace(options, formula=transforms.learned_from(options.formula, seen))
    found = survey(partitions, screen, arguments)
    chosen = _usable(found, options.missing)
    if arguments:
        uniform = _uniform(options, chosen, found.sizes.total())
        options = replace(options, formula=transforms.learned_from(options.formula, uniform))
        transforms.take_all_rows(options.formula, partitions, screen)
    if options.sampling is not None:
        options = replace(options, sampling=options.sampling.for_sums(*map(float, found.weights)))
    return options, found, screen.formula


def _training_table(options: ModelOptions, chosen: Chosen, count: int) -> tuple[Table, np.ndarray, Typical | None]:
    """The table to learn from, and for each of its rows the chosen one that it copies."""
    is_whole, uniform = count <= rules.SAMPLE_ROWS, sampling.represented(chosen, count)
    distinct = sampling.labelled_table(options, chosen, is_whole=is_whole)
    _refuse_unless_rowwise(options.formula, distinct)
    responses = options.formula.response.evaluate(distinct, options.formula.context)
    sizes = sampling.with_exact_tails(chosen, uniform, responses, count)
    copies = sampling.copies_for(sizes, count)
    rows, typical = np.repeat(np.arange(len(copies)), copies), None
    if not is_whole:
        repeats = np.repeat(copies.cumsum() - copies, sampling.response_copies(chosen, responses, count))
        typical = Typical(np.flatnonzero(uniform[rows]), repeats, (sizes / copies)[rows])
    return distinct.take(rows), rows, typical


def _usable(found: Survey, missing: str) -> Chosen:
    gaps = found.gaps
    if gaps.count:
        report_gaps(rows_by_partition(gaps.count, gaps.first), gaps.by_variable, found.sizes.total(), missing)
    if found.chosen is None:
        raise DataError("No rows are left: all weights are zero.")
    return found.chosen


def _uniform(options: ModelOptions, chosen: Chosen, count: int) -> Table:
    """The uniform sample, and the extremes of what the transforms are applied to."""
    copies = sampling.copies_for(sampling.represented(chosen, count), count)
    extremes = chosen.places_of(rules.ARGUMENT)
    copies[extremes] = copies[extremes].clip(min=1)
    distinct = sampling.labelled_table(options, chosen, is_whole=count <= rules.SAMPLE_ROWS)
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
