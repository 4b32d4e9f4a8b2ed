"""What was learned from the training data, as a value that is applied again to new data."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data import tensors
from ..data.table import Table, as_series, is_missing, read_table, take
from ..design.layout import Layout
from ..design.rows import Additive, Design, Outcome, tensor
from ..design.steps import ThresholdRows
from ..design.tabulated import Observations, events_of, tabulate
from ..distributions import Basis
from ..distributions.likelihood import Events
from ..errors import DataError, warn
from ..messages import few
from ..terms.base import Column
from ..terms.network import Network
from .baseline.bounds import moved_into_range, refuse_impossible, within_bounds
from .blocks import Block
from .formula import data_columns
from .response import Response
from .sampling import CLUSTERS, Sampling
from .syntax.expression import Evaluated, Expression
from .syntax.lags import OWN, Lags
from .variable import Variable, as_numbers, has_new_level, observed_levels

WEIGHTS = f"{OWN}weights"
#: A column that is missing in the rows that count as incomplete, whatever their covariates are.
SKIPPED = f"{OWN}skipped"


@dataclass
class Autoregression:
    label: str
    #: The column of each lag, by its number of steps.
    columns: dict[int, str]
    #: What is subtracted from the basis at each lag, so that the baseline's level does not enter twice.
    centre: torch.Tensor
    #: For ordinal levels or steps, the lowest and highest rank that has rows.
    occupied: tuple[int, int] | None


@dataclass
class ModelSpec:
    formula: str
    response: Response
    variables: list[Variable]
    blocks: list[Block]
    lags: Lags
    autoregression: Autoregression | None
    #: The column of case weights, if they were given by name.
    weights: str | None
    is_weighted: bool
    #: None unless the errors are robust.
    sampling: Sampling | None
    covariate_columns: list[str]
    context: dict[str, Any]
    layout: Layout
    #: The names of the interacting effects, and the matrix that turns the baselines into them.
    effect_names: list[str]
    effect_map: np.ndarray
    #: The range of the training responses, for grids.
    span: tuple[float, float]
    #: The earliest entry, if all training rows entered late.
    first_entry: float | None
    #: The log-likelihood by which the best spline beat the polynomial; None unless the baseline was automatic.
    spline_gain: float | None

    def blocks_in(self, part: str, *forms: str) -> list[Block]:
        return [block for block in self.blocks if block.part == part and (not forms or block.form in forms)]

    def read(
        self, data: Any, *, needs_response: bool = False, also: Collection[str] = (), without: Collection[str] = ()
    ) -> Table:
        """New data with their lags, and with the response and the weights where they have them.

        `also` names further columns to read, and `without` covariates that the caller supplies.
        """
        response = data_columns(self.response.parts.values())
        covariates = [column for column in self.covariate_columns if column not in without]
        required = [*covariates, *also, *(response if needs_response else ())]
        table = read_table(data, required, [*response, *([self.weights] if self.weights else ())])
        if self.weights in table.columns:
            table = table.with_columns({WEIGHTS: table.columns[str(self.weights)]})
        table = self.lags.attach(table, self.context)
        self.lags.require_history(table)
        return table

    def has_response(self, table: Table) -> bool:
        return all(name in table.columns for name in data_columns(self.response.value_parts.values()))

    def evaluate(self, table: Table) -> tuple[list[Evaluated], np.ndarray]:
        """Every variable, and which rows have all of them."""
        evaluated = [variable.expression.evaluate(table, self.context) for variable in self.variables]
        needed = {j for block in self.blocks if not block.term.allows_missing for j in block.variables}
        absent = [is_missing(evaluated[j].values) for j in needed]
        absent += [
            is_missing(table.columns[c]) for c in (self.autoregression.columns.values() if self.autoregression else ())
        ]
        absent += [is_missing(table.columns[SKIPPED])] if SKIPPED in table.columns else []
        return evaluated, self.lags.has_history(table) & ~np.any(absent, axis=0)

    def design(self, table: Table, wanted: np.ndarray | None = None) -> tuple[Design | None, np.ndarray]:
        """The design of the complete rows among the `wanted` ones, and which rows those are."""
        if wanted is not None and not wanted.all():
            # The other rows are not evaluated: they may lie beyond what a transform such as bs() has learned.
            design, complete = None, wanted.copy()
            if wanted.any():
                design, complete[wanted] = self.design(table.where(wanted))
            return design, complete
        evaluated, complete = self.evaluate(table)
        if not complete.any():
            return None, complete
        if not complete.all():
            table = table.where(complete)
            evaluated = [one._replace(values=take(one.values, complete)) for one in evaluated]
        columns = [inputs_of(block, self.variables, evaluated, table) for block in self.blocks]
        matrices = [
            None if block.form in ("network", "offset") else block.matrix(own)
            for block, own in zip(self.blocks, columns, strict=True)
        ]
        return self.assemble(table, columns, matrices), complete

    def assemble(self, table: Table, columns: list[list[Column]], matrices: list[Any]) -> Design:
        def of(part: str, form: str) -> list[Any]:
            own = zip(self.blocks, columns, matrices, strict=True)
            return [c[0] if form == "offset" else m for b, c, m in own if (b.part, b.form) == (part, form)]

        def additive(part: str) -> Additive:
            offsets = of(part, "offset")
            indexed = [tensors.indexed(codes) for codes in of(part, "indexed")]
            return Additive(
                tensors.joined(of(part, "dense"), len(table)), indexed, tensor(sum(offsets)) if offsets else None
            )

        design = Design(additive("shifting"), additive("scaling") if self.layout.scaling else None)
        design.offsets = [tensor(offset) for offset in of("shifting", "offset")]
        if len(self.layout.shares) > 1:
            weights = of("interacting", "mixture")
            has_intercept = sum(part.shape[1] for part in weights) < len(self.layout.shares)
            design.mixture = tensors.joined([np.ones((len(table), int(has_intercept))), *weights], len(table))
        if self.autoregression is not None:
            design.lags, design.lag_offset = self._lagged_basis(table, self.autoregression)
        design.arguments = [
            [tensors.network_argument(argument) for argument in block.term.arguments(*own)]
            for block, own in zip(self.blocks, columns, strict=True)
            if isinstance(block.term, Network)
        ]
        return design

    def _lagged_basis(self, table: Table, autoregression: Autoregression) -> tuple[Any, torch.Tensor | None]:
        basis, label = self.layout.basis, self.response.label
        columns = [self.response.numbers(table.columns[c], label, table) for c in autoregression.columns.values()]
        lagged = tensor(np.column_stack(columns))
        if (outside := ~(basis.domain.check(lagged) & lagged.isfinite()).all(-1).numpy()).any():
            raise DataError(
                f"An earlier value of {label!r} is outside {basis.domain} for {table.show(outside, lagged)}."
            )
        offset = None
        if autoregression.occupied is not None:
            # The top level has no finite threshold; it counts as one latent unit above the last one.
            lowest, top = autoregression.occupied
            lagged = basis.rank(lagged)
            offset, lagged = (lagged >= top).double(), lagged.clamp(lowest, top - 1)
        if (reference := self.layout.coordinates.reference) is not None:
            ranks = lagged.long()
            return ThresholdRows(ranks, torch.full_like(ranks, reference) if autoregression.centre[0] else None), offset
        return self.layout.coordinates.rows(basis.evaluate(lagged)) - autoregression.centre, offset

    def observed(self, table: Table) -> tuple[Design | None, Outcome | None, np.ndarray]:
        """The design and the responses of the complete rows that have weight, and which rows those are."""
        columns = self.response.evaluate(table, self.context)
        absent = list(self.response.missing(columns).values())
        if (weights := weights_of(table)) is not None:
            absent.append(~(weights > 0))
        if CLUSTERS in table.columns:
            absent.append(is_missing(table.columns[CLUSTERS]))
        design, complete = self.design(table, ~np.any(absent, axis=0))
        if design is None:
            return None, None, complete
        if not complete.all():
            table, columns = table.where(complete), {role: take(v, complete) for role, v in columns.items()}
        outcome = self._bounded(self.response.outcome(columns, table, weights_of(table)), table)
        checked_events(self.layout.basis, self.response, outcome, table)
        return design, outcome, complete

    def _bounded(self, outcome: Outcome, table: Table) -> Outcome:
        bounds, response = self.layout.bounds, self.response
        if self.spline_gain is not None:
            # A time of zero stays an error on a log scale, which times have by default.
            smallest = self.span[0] if self.layout.basis.has_positive_domain and response.is_plain else None
            outcome = moved_into_range(outcome, bounds, smallest, response.label, table)
        return within_bounds(outcome, bounds, response.label, table)

    def observations(self, table: Table) -> Observations:
        """The rows that can be scored, ready for training."""
        if (observations := self.any_observations(table)) is None:
            raise DataError(f"None of the {len(table)} rows is complete, so there is nothing to score.")
        return observations

    def any_observations(self, table: Table) -> Observations | None:
        """As `observations`, but None if no row is complete."""
        design, outcome, complete = self.observed(table)
        if design is None or outcome is None:
            return None
        if self.sampling is not None:
            outcome = self.sampling.for_training(outcome, table.where(complete))
        events = events_of(self.layout.basis, outcome)
        return Observations(design, outcome, tabulate(self.layout.coordinates, outcome, events, design))

    def usable_rows(self, table: Table) -> np.ndarray:
        """The positions of the rows that `observations` keeps."""
        return np.flatnonzero(self.observed(table)[2])

    def has_new_levels(self, table: Table) -> np.ndarray:
        """The rows that `design` would refuse for a level that training did not see."""
        return np.any([np.zeros(len(table), dtype=bool), *(new for _, new in self._new_levels(table))], axis=0)

    def without_new_levels(self, table: Table) -> Table:
        """The training table, with missing values for the levels that only the rows left out have."""
        for expression, new in self._new_levels(table):
            if new.any():
                table = table.blanked(new, [c for c in expression.columns if isinstance(table.columns[c], pd.Series)])
        return table

    def skipping_new_levels(self, table: Table) -> Table:
        """New rows, of which those with a level that training did not see count as incomplete, with a warning."""
        for expression, new in self._new_levels(table):
            if new.any():
                values = as_series(expression.evaluate(table, self.context).values)
                warn(
                    f"{expression.label!r} has the level(s) {few(observed_levels(values[new]))} in {table.show(new)}, "
                    "which the model does not know. These rows get NaN, and are left out of scores."
                )
                is_response = any(expression is part for part in self.response.parts.values())
                table = table.blanked(new, expression.columns) if is_response else skipping(table, new)
        return table

    def _new_levels(self, table: Table) -> list[tuple[Expression, np.ndarray]]:
        strict = {j for block in self.blocks if not block.term.allows_new_levels for j in block.variables}
        factors = [(self.variables[j].expression, self.variables[j].described.levels) for j in sorted(strict)]
        factors += [(part, self.response.levels) for role, part in self.response.parts.items() if role != "event"]
        found = []
        for expression, levels in factors:
            if levels is not None and all(column in table.columns for column in expression.columns):
                values = as_series(expression.evaluate(table, self.context).values)
                found.append((expression, has_new_level(values, levels)))
        return found


def skipping(table: Table, rows: np.ndarray) -> Table:
    """The table in which the rows of this mask count as incomplete."""
    earlier = table.columns.get(SKIPPED, pd.Series(np.zeros(len(table))))
    return table.with_columns({SKIPPED: earlier.mask(rows)})


def inputs_of(block: Block, variables: list[Variable], evaluated: list[Evaluated], table: Table) -> list[Column]:
    """The block's inputs in the form that its term takes."""
    columns = []
    for j in block.variables:
        column = variables[j].column(evaluated[j], table, allows_new_levels=block.term.allows_new_levels)
        if isinstance(column, np.ndarray) and not isinstance(block.term, Network):
            # A term must not be able to change the data that the model keeps.
            column = np.asarray(column, dtype=float).view()
            column.flags.writeable = False
        columns.append(column)
    return columns


def checked_events(basis: Basis, response: Response, outcome: Outcome, table: Table) -> Events:
    events = events_of(basis, outcome)
    refuse_impossible(events, basis, response, outcome, table)
    return events


def weights_of(table: Table) -> np.ndarray | None:
    if WEIGHTS not in table.columns:
        return None
    values = table.columns[WEIGHTS]
    if not isinstance(values, pd.Series):
        raise DataError("The weights must be one number for each row.")
    weights = as_numbers(values, "weights")
    if (invalid := (weights < 0) | np.isinf(weights)).any():
        raise DataError(f"The weights are negative or infinite in {table.show(invalid, weights)}. Mend those rows.")
    return weights
