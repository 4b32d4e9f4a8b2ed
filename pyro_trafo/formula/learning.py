"""Learning a specification from the training rows."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..design.coordinates import Coordinates
from ..design.rows import tensor
from ..design.tabulated import Sample, tabulate
from ..distributions.latents import Latent
from ..errors import DataError, warn
from ..linalg import dependent_columns
from ..terms.base import Column, check_width
from ..terms.checked import dense_design_of
from ..terms.linear import Linear
from ..terms.network import Network
from . import presets
from .basis_choice import BasisOptions, opened_below
from .blocks import Block
from .expression import Evaluated, Expression
from .lags import OWN
from .layout import FAC_ADVICE, lay_out
from .plan import Plan, data_columns, settle_contrasts
from .response import Columns
from .specification import WEIGHTS, Autoregression, Specification, checked_events, inputs_of, weights_of
from .table import Table, is_missing, plain, read_table
from .variable import Variable, is_factor, warn_unless_rowwise


@dataclass
class Recipe:
    """Everything that the user asked for: what it takes to learn a specification from any rows."""

    plan: Plan
    basis: BasisOptions
    latent: Latent
    weights: str | None
    start: Mapping[str, Any]
    fixed: Mapping[str, Any]
    baseline_penalty: float
    missing: str


def training_table(recipe: Recipe, data: Any, weights: Any) -> Table:
    plan = recipe.plan
    required = [*data_columns(plan.response.parts.values()), *plan.covariate_columns]
    networks = [one for one in plan.terms if isinstance(one.term, Network)]
    readers = {column: one.term.label for one in networks for column in data_columns(one.inputs)}
    table = read_table(data, [*required, *([recipe.weights] if recipe.weights else [])], readers=readers)
    if not len(table):
        raise DataError("The data have no rows.")
    if weights is not None:
        if isinstance(weights, pd.Series) and not weights.index.equals(table.index):
            raise DataError("The weights have another index than the data. Align them, or pass their .to_numpy().")
        column = table.columns[recipe.weights] if recipe.weights else plain(weights, "weights")
        if len(column) != len(table):
            raise DataError(f"There are {len(column):,} weights for {len(table):,} rows.")
        table = table.with_columns({WEIGHTS: column})
    table = plan.lags.attach(table, plan.context)
    plan.lags.require_history(table)
    return table


def learn(recipe: Recipe, table: Table) -> tuple[Specification, Sample, np.ndarray]:
    """The specification, the sample to train on, and which rows of the table that holds."""
    plan = copy.deepcopy(recipe.plan, {id(recipe.plan.context): recipe.plan.context})
    expressions = {e.source: e for planned in plan.terms for e in planned.inputs}
    table, kept, evaluated, response_columns = _complete_rows(plan, expressions, table, recipe.missing)

    response = plan.response
    lag_columns = list(plan.autoregression[1].values()) if plan.autoregression else []
    response.learn(response_columns, [table.columns[c] for c in lag_columns], recipe.basis.response_type)
    outcome = response.outcome(response_columns, table, weights_of(table))
    response.check_training(outcome)
    basis = recipe.basis.choose(response, outcome)
    floor = recipe.basis.floor(response, outcome, basis)
    outcome = opened_below(outcome, floor)
    events = checked_events(basis, response, outcome, table)
    coordinates = Coordinates.learn(basis, _spread_out(events.position))

    # Centring is only a change of coordinates where the baseline is free to absorb it.
    is_free = not (coordinates.is_raw or "baseline" in recipe.start or "baseline" in recipe.fixed)
    has_scaling = any(planned.part == "scaling" for planned in plan.terms)
    is_centred = {"interacting": False, "shifting": is_free and not has_scaling, "scaling": is_free and not lag_columns}
    variables, blocks, values = _variables_and_blocks(plan, expressions, evaluated)
    columns = [inputs_of(block, variables, values, table) for block in blocks]
    _learn_terms(blocks, columns, basis.size)
    matrices = [block.learn(own, is_centred[block.part]) for block, own in zip(blocks, columns, strict=True)]
    if has_scaling:
        _warn_of_distant_origins(blocks, matrices)

    mixtures = [(b, own, m) for b, own, m in zip(blocks, columns, matrices, strict=True) if b.form == "mixture"]
    structure = lay_out(
        blocks,
        variables,
        [matrix.shape[1] for _, _, matrix in mixtures],  # type: ignore[union-attr]
        coordinates,
        recipe.latent,
        (plan.autoregression[0], len(lag_columns)) if plan.autoregression else None,
        recipe.baseline_penalty,
        floor,
    )
    autoregression = None
    if plan.autoregression is not None:
        centre = torch.zeros(basis.size, dtype=torch.float64)
        centre[0] = float(is_centred["shifting"])
        autoregression = Autoregression(*plan.autoregression, centre)
    recorded = outcome.recorded[outcome.recorded.isfinite()]
    spec = Specification(
        plan.formula,
        response,
        variables,
        blocks,
        plan.lags,
        autoregression,
        recipe.weights,
        plan.covariate_columns,
        plan.context,
        structure,
        [],
        np.ones((1, 1)),
        (float(recorded.min()), float(recorded.max())),
    )
    design = spec.assemble(table, columns, matrices)
    if design.mixture is not None:
        spec.effect_names, spec.effect_map = _interacting_effects(mixtures, design.mixture)
    presets.apply_presets(spec, recipe.start, recipe.fixed)
    presets.keep_tails_rising(structure, outcome, events)
    if response.levels is not None:
        presets.hold_empty_levels(structure, response.occupied_levels(outcome))
    return spec, Sample(design, outcome, tabulate(coordinates, outcome, events)), kept


def _spread_out(values: torch.Tensor) -> torch.Tensor:
    """Enough of the values to place the coordinates, which only need to be roughly centred."""
    return (
        torch.cat([values[:: 1 + len(values) // 5000], values.min()[None], values.max()[None]])
        if len(values) > 5000
        else values
    )


def _complete_rows(
    plan: Plan, expressions: dict[str, Expression], table: Table, missing: str
) -> tuple[Table, np.ndarray, dict[str, Evaluated], Columns]:
    """Leave out incomplete rows, and evaluate the formula on the others as if they were all there is."""

    def evaluate(rows: Table) -> tuple[dict[str, Evaluated], Columns]:
        for expression in [*expressions.values(), *plan.response.parts.values()]:
            if not any(lag.expression is expression for lag in plan.lags.lags):
                expression.state = {}
        values = {source: expression.evaluate(rows, plan.context) for source, expression in expressions.items()}
        return values, plan.response.evaluate(rows, plan.context)

    evaluated, response_columns = evaluate(table)
    absent = plan.response.missing(response_columns)
    absent |= {expressions[source].label: is_missing(one.values) for source, one in evaluated.items()}
    own = [*(plan.autoregression[1].values() if plan.autoregression else ()), WEIGHTS]
    absent |= {name.removeprefix(OWN): is_missing(table.columns[name]) for name in own if name in table.columns}
    usable = plan.lags.has_history(table)
    if (weights := weights_of(table)) is not None:
        usable = usable & (weights != 0)
    dropped = usable & np.any(list(absent.values()), axis=0)
    kept = usable & ~dropped
    if dropped.any():
        counts = ", ".join(f"{label}: {(m & usable).sum():,}" for label, m in absent.items() if (m & usable).any())
        found = f"Values are missing in {table.show(dropped)} ({counts})"
        if missing == "raise" or not kept.any():
            raise DataError(f"{found}{'' if kept.any() else ', which leaves no rows'}. Fill them in, or drop them.")
        warn(f"{found}. These rows are left out, and {kept.sum():,} are used; missing='raise' refuses them.")
    if not kept.any():
        raise DataError("No rows are left: all weights are zero, or no row has a full history.")
    if not kept.all():
        table = table.where(kept)
        table = Table({name: plain(values, name) for name, values in table.columns.items()}, table.index)
        evaluated, response_columns = evaluate(table)
    for source, expression in expressions.items():
        warn_unless_rowwise(expression, evaluated[source], table, plan.context)
    for role, expression in plan.response.value_parts.items():
        warn_unless_rowwise(expression, Evaluated(response_columns[role]), table, plan.context)
    return table, kept, evaluated, response_columns


def _variables_and_blocks(
    plan: Plan, expressions: dict[str, Expression], evaluated: dict[str, Evaluated]
) -> tuple[list[Variable], list[Block], list[Evaluated]]:
    factors = {source: is_factor(one) for source, one in evaluated.items()}
    for part in ("interacting", "shifting", "scaling"):
        settle_contrasts([planned for planned in plan.terms if planned.part == part], factors)
    places: dict[tuple[str, bool], int] = {}
    blocks = []
    for planned in plan.terms:
        forced = planned.term._factor_positions([factors[e.source] for e in planned.inputs])
        keys = [(expression.source, j in forced) for j, expression in enumerate(planned.inputs)]
        blocks.append(Block(planned.part, planned.term, [places.setdefault(key, len(places)) for key in keys]))
    variables = [Variable.learn(expressions[source], evaluated[source], forced) for source, forced in places]
    for block in blocks:
        block.term._inputs = [variables[j].described for j in block.variables]
    return variables, blocks, [evaluated[source] for source, _ in places]


def _learn_terms(blocks: list[Block], columns: list[list[Column]], basis_size: int) -> None:
    """Let every term learn, counting the dense columns before any design is built."""
    width = 0
    for block, own in zip(blocks, columns, strict=True):
        block.term.learn(*own)
        size = block.term._dense_size() or 0
        size *= basis_size if block.part == "interacting" else 1
        check_width(block.label, size, FAC_ADVICE)
        check_width("The model", width := width + size, FAC_ADVICE)


def _warn_of_distant_origins(blocks: list[Block], matrices: list[Any]) -> None:
    for block, matrix in zip(blocks, matrices, strict=True):
        if (block.part, block.form) == ("shifting", "dense") and (np.abs(matrix.mean(0)) > 30).any():
            warn(
                f"{block.label} lies far from zero. The intercept is part of the scaled baseline, so with a "
                "scaling part the origin of a shift covariate changes the model. center() it, unless that is meant."
            )


def _interacting_effects(
    mixtures: list[tuple[Block, list[Column], Any]], weights: torch.Tensor
) -> tuple[list[str], np.ndarray]:
    """The matrix R with `weights == [1, designs] @ R`, which gives an intercept and one effect for each column."""
    names = [name for block, _, _ in mixtures for name in block.names]
    design = tensor(np.hstack([dense_design_of(block.term, own) for block, own, _ in mixtures]))
    mean = design.mean(0)
    reach = (design - mean).abs().amax(0)
    reach = torch.where(reach > 1e-14 * mean.abs(), reach, torch.inf)
    design = (design - mean) / reach
    gram = design.T @ design
    aliased = dependent_columns(gram, gram.diagonal())
    slopes = torch.full((len(names), weights.shape[1]), torch.nan, dtype=torch.float64)
    slopes[~aliased] = torch.linalg.solve(gram[~aliased][:, ~aliased], design[:, ~aliased].T @ weights)
    slopes /= reach[:, None]
    is_linear = np.repeat([isinstance(b.term, Linear) for b, _, _ in mixtures], [len(b.names) for b, _, _ in mixtures])
    if lost := [name for name, one, linear in zip(names, aliased, is_linear, strict=True) if one and linear]:
        warn(f"In the interacting part, {', '.join(lost[:10])} is constant or collinear; its coefficients are NaN.")
    return names, torch.cat([(weights.mean(0) - mean @ slopes.nan_to_num())[None], slopes]).numpy()
