"""The first pass over a frame: it counts the rows, and brings back those that the model learns from."""

import collections
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Table, take
from ..design.reduction import added, fold
from ..errors import DataError
from ..formula.learning import ModelOptions
from ..formula.model_spec import WEIGHTS, weights_of
from ..formula.sampling import CLUSTERS
from ..formula.syntax.expression import Expression
from ..formula.training_rows import find_gaps, training_table
from . import rules
from .hashing import row_hashes
from .passes import Partitions
from .selection import Chosen, Selection, origins_of

#: A partition first gives this multiple of its even share of a sample, so partitions may differ that much in size.
_SHARE_MARGIN = 3
#: It gives at least this share, which also keeps chance from exceeding the margin.
_LEAST_SHARE = 0.005
#: A message lists five rows, and a sixth tells it that there are more.
_LISTED_ROWS = 6


@dataclass(frozen=True)
class Gaps:
    """The rows of some partitions that are left out for missing values."""

    count: int
    by_variable: dict[str, int]
    #: The first few, as the number of the partition and the label in it.
    first: list[tuple[int, Any]]

    @classmethod
    def of(cls, dropped: np.ndarray, absent: dict[str, np.ndarray], index: pd.Index, number: int) -> "Gaps":
        labels = index[np.flatnonzero(dropped)[:_LISTED_ROWS]].tolist()
        by_variable = {name: int((mask & dropped).sum()) for name, mask in absent.items()}
        return cls(int(dropped.sum()), by_variable, [(number, label) for label in labels])

    def __add__(self, other: "Gaps") -> "Gaps":
        first = sorted(self.first + other.first, key=lambda row: row[0])[:_LISTED_ROWS]
        return Gaps(self.count + other.count, added(self.by_variable, other.by_variable), first)


@dataclass(frozen=True)
class Survey:
    """What the first pass finds in some partitions."""

    #: None if no row is usable.
    chosen: Chosen | None
    rows: int
    #: The number of usable rows in each partition, and the sums of their weights and of the squares of those.
    sizes: collections.Counter[int]
    weights: np.ndarray
    gaps: Gaps

    def __add__(self, other: "Survey") -> "Survey":
        chosen = fold(Chosen.merged, [self.chosen, other.chosen])
        totals = self.rows + other.rows, self.sizes + other.sizes, self.weights + other.weights, self.gaps + other.gaps
        return Survey(chosen, *totals)


def table_of(options: ModelOptions, rows: pd.DataFrame) -> Table:
    return training_table(options.formula, rows, options.weights, cluster_of(options))


def cluster_of(options: ModelOptions) -> str | None:
    return None if options.sampling is None else options.sampling.cluster


def survey(partitions: Partitions, options: ModelOptions, arguments: list[Expression]) -> Survey:
    """`arguments` are expressions whose extremes are wanted, beside those of the formula's variables."""
    found = _until_settled(partitions, _survey_partition, options, arguments)
    for name, selection in found.chosen.selections.items() if found.chosen else ():
        if name.startswith(rules.LEVELS) and selection.most == rules.MOST_LEVELS and selection.is_full:
            raise DataError(
                f"The {name} number {rules.MOST_LEVELS:,} or more, which is the limit for a Dask frame. "
                "If the column holds numbers, convert it; otherwise merge its rare levels."
            )
    return found


def first_look(partitions: Partitions, options: ModelOptions, arguments: list[Expression]) -> Chosen:
    """A sample of all rows, complete or not, with the extremes of the `arguments`."""
    chosen = _until_settled(partitions, _look_at_partition, options, arguments).chosen
    assert chosen is not None
    return chosen


def _until_settled(partitions: Partitions, function: Callable[..., Survey], *arguments: Any) -> Survey:
    """Partitions of very unequal sizes need a second pass, in which each may give the whole sample."""
    for share in (min(max(_SHARE_MARGIN / partitions.frame.npartitions, _LEAST_SHARE), 1.0), 1.0):
        found: Survey | None = partitions.reduce("survey", function, *arguments, share)
        if found is None:
            raise DataError("The data have no rows.")
        if found.chosen is None or all(selection.is_settled for selection in found.chosen.selections.values()):
            break
    assert found is not None
    return found


def _survey_partition(
    partition: pd.DataFrame, number: int, options: ModelOptions, arguments: list[Expression], share: float
) -> Survey:
    formula, table = options.formula, table_of(options, partition)
    evaluated, responses, absent, usable, kept = find_gaps(formula, table)
    gaps, positions = Gaps.of(usable & ~kept, absent, table.index, number), np.flatnonzero(kept)
    if not kept.any():
        return Survey(None, len(partition), collections.Counter(), np.zeros(2), gaps)
    if not kept.all():
        table, responses = table.take(positions), {role: take(v, positions) for role, v in responses.items()}
        evaluated = {source: one._replace(values=take(one.values, positions)) for source, one in evaluated.items()}
    weights = weights_of(table)
    may_be_ordinal = options.basis.response_type == "ordinal"
    all_rules = (
        rules.response_rules(responses, [] if weights is None else [table.columns[WEIGHTS]], may_be_ordinal),
        rules.term_rules(formula, evaluated, table.columns.get(CLUSTERS)),
        _argument_rules(arguments, table, formula.context),
    )
    chosen = _choose(partition, number, table, positions, all_rules, share)
    sums = np.full(2, float(len(table))) if weights is None else np.array([weights.sum(), weights @ weights])
    return Survey(chosen, len(partition), collections.Counter({number: len(table)}), sums, gaps)


def _look_at_partition(
    partition: pd.DataFrame, number: int, options: ModelOptions, arguments: list[Expression], share: float
) -> Survey:
    table = table_of(options, partition)
    extremes = _argument_rules(arguments, table, options.formula.context)
    chosen = _choose(partition, number, table, np.arange(len(table)), [extremes], share)
    return Survey(chosen, len(table), collections.Counter(), np.zeros(2), Gaps(0, {}, []))


def _argument_rules(arguments: list[Expression], table: Table, context: dict[str, Any]) -> rules.NamedRules:
    for argument in arguments:
        values = argument.evaluate(table, context).values
        if values.dtype.kind in "fiub":
            yield from rules.extreme_rules(rules.ARGUMENT + argument.source, values)


def _choose(
    partition: pd.DataFrame,
    number: int,
    table: Table,
    positions: np.ndarray,
    all_rules: Iterable[rules.NamedRules],
    share: float,
) -> Chosen:
    """`table` holds the rows of the partition at `positions`."""
    hashes = row_hashes([table.columns[name] for name in sorted(table.columns)], len(table))
    selections = {
        name: Selection.of(rule, hashes, share)
        for some in ([rules.sample_rule(hashes)], *all_rules)
        for name, rule in some
    }
    rows = partition if len(positions) == len(partition) else partition.take(positions)
    return Chosen.among(selections, rows, hashes, origins_of(number, positions))
