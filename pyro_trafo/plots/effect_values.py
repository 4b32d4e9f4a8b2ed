"""The effect of one term over a grid of its variables, with pointwise limits."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.table import Table
from ..design.rows import Additive, Design, tensor
from ..errors import OptionError
from ..formula.blocks import Block
from ..formula.model_spec import ModelSpec
from ..formula.placement import key_of
from ..formula.variable import level_codes
from ..inference.estimate import Estimate
from ..memory import require_memory
from ..results.coefficients import unknown_variance
from ..results.fit import Fit
from ..terms.base import Codes, Column
from ..terms.factor import RandomEffect
from ..terms.smooths.smooth import Smooth
from .canvas import short
from .effect_panels import Effect
from .examples import response_name
from .limits import Quantity, with_limits

_CURVE_POINTS, _SURFACE_POINTS = 100, 40
#: For each point of a grid: the copies of the term's design, and the other numbers that are held while it is drawn.
_DESIGN_COPIES, _FRAME_COLUMNS = 4, 30


class _Grid(NamedTuple):
    #: The columns `x`, `x2` and `group`, as far as the term has them, and their names.
    points: pd.DataFrame
    names: dict[str, str]
    #: The values of the term's variables at these points, by their positions in the specification.
    columns: dict[int, Column]
    #: The variables that are `x` and `x2`, and those that form the groups.
    axes: list[int]
    factors: list[int]
    #: The variables that stay at one value, for the title.
    held: list[str]


def effect_of(
    fit: Fit, block: Block, level: float, n_grid: int | None, q: tuple[np.ndarray, Any], rows: Table | None
) -> Effect:
    """`q` holds the responses for an interacting term, as numbers and as labels; `rows` gives the rug."""
    spec = fit.spec
    grid = _grid(spec, block, n_grid)
    points, names = grid.points, grid.names
    if block.form == "mixture":
        quantity = _on_baseline(spec, block, grid, tensor(q[0]))
        points = pd.concat([points.assign(q=label) for label in q[1]], ignore_index=True)
        names = names | {"q": response_name(spec)}
    else:
        quantity = (_of_network if block.form == "network" else _additive)(spec, block, grid)
    frame = with_limits(fit, quantity, points, "effect", level)
    frame.insert(0, "term", key_of(block))
    unit = "effect on 2 log(scale)" if block.part == "scaling" else "effect on h"
    if multipliers := [] if block.form == "mixture" else _multipliers(spec, block):
        unit += " per unit of " + " * ".join(spec.variables[j].described.name for j in multipliers)
    title = ", ".join([key_of(block), *grid.held])
    return Effect(frame, title, unit, names, None if rows is None or not grid.axes else _rug(spec, grid, rows))


def _multipliers(spec: ModelSpec, block: Block) -> list[int]:
    """The numbers that only multiply the rest of the term: a numeric `by`, or those of a random slope."""
    own = block.variables if isinstance(block.term, RandomEffect) else []
    if isinstance(block.term, Smooth) and block.term.has_by and block.variables[-1] not in block.variables[:-1]:
        own = block.variables[-1:]
    return [j for j in own if not spec.variables[j].described.is_factor]


def _grid(spec: ModelSpec, block: Block, n_grid: int | None) -> _Grid:
    described = {j: spec.variables[j].described for j in block.variables}
    spans = {j: one.span for j, one in described.items() if one.span is not None}
    factors, multipliers = [j for j in described if j not in spans], _multipliers(spec, block)
    # Among the baselines a multiplier has no unit effect, so it is shown at the ends of its range.
    ends = multipliers if block.form == "mixture" else []
    numbers = [j for j in spans if j not in multipliers]
    axes, count = numbers[:2], n_grid or (_CURVE_POINTS if len(numbers) < 2 else _SURFACE_POINTS)

    sizes = [len(described[j].levels or ()) for j in factors]
    cells = block.term.cells if isinstance(block.term, RandomEffect) else np.arange(np.prod(sizes, dtype=int))
    points = len(cells) * 2 ** len(ends) * count ** len(axes)
    numbers_needed = points * (_DESIGN_COPIES * len(block.names) * (block.form != "indexed") + _FRAME_COLUMNS)
    require_memory(f"n_grid={count:,} for {block.label}", numbers_needed, "Lower n_grid.")
    codes = np.unravel_index(cells, sizes) if factors else ()
    steps = [*(np.array(spans[j]) for j in ends), *(np.linspace(*spans[j], count) for j in reversed(axes))]
    cell, *values = (mesh.ravel() for mesh in np.meshgrid(np.arange(len(cells)), *steps, indexing="ij"))

    columns: dict[int, Column] = {j: np.ones(len(cell)) for j in multipliers}
    columns |= {j: np.full(len(cell), np.mean(spans[j])) for j in numbers[2:]}
    columns |= dict(zip([*ends, *reversed(axes)], values, strict=True))
    for j, own in zip(factors, codes, strict=True):
        columns[j] = _categorical(own[cell], described[j].levels)
    if isinstance(block.term, Smooth) and (outside := block.term.is_outside(*_inputs(block, columns))).any():
        if outside.all():
            raise OptionError(f"No point of the grid lies within the boundary of {block.label}. Raise n_grid.")
        columns = {j: column[~outside] for j, column in columns.items()}
    groups = [*factors, *ends]
    names = dict(zip(("x", "x2"), (described[j].name for j in axes), strict=False))
    names |= {"group": ":".join(described[j].name for j in groups)} if groups else {}
    held = [f"{described[j].name} = {np.mean(spans[j]):.6g}" for j in numbers[2:]]
    return _Grid(_points(columns, axes, groups), names, columns, axes, [] if ends else factors, held)


def _categorical(codes: np.ndarray, levels: Any) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))


def _points(columns: dict[int, Column], axes: list[int], groups: list[int]) -> pd.DataFrame:
    points = dict(zip(("x", "x2"), (columns[j] for j in axes), strict=False))
    if groups:
        values = [columns[j].tolist() for j in groups]
        cells = values[0] if len(groups) == 1 else list(map(":".join, zip(*map(short, values), strict=True)))
        points["group"] = pd.Series(cells, dtype=object)
    return pd.DataFrame(points)


def _rug(spec: ModelSpec, grid: _Grid, rows: Table) -> pd.DataFrame:
    columns: dict[int, Column] = {}
    for j in (*grid.axes, *grid.factors):
        variable = spec.variables[j]
        evaluated, levels = variable.expression.evaluate(rows, spec.context), variable.described.levels
        is_number = levels is None
        columns[j] = (
            variable.column(evaluated, rows)
            if is_number
            else _categorical(level_codes(evaluated.values, levels), levels)  # type: ignore[arg-type]
        )
    return _points(columns, grid.axes, grid.factors)


def _inputs(block: Block, columns: dict[int, Column]) -> list[Column]:
    return [columns[j] for j in block.variables]


def _additive(spec: ModelSpec, block: Block, grid: _Grid) -> Quantity:
    """A shifting or scaling term, without the centring of its columns."""
    matrix = block.matrix(_inputs(block, grid.columns))
    if isinstance(matrix, Codes):
        index = torch.from_numpy(block.where.start + matrix.codes.astype(np.int64).clip(min=0))
        factor = tensor((matrix.codes >= 0) * (1.0 if matrix.values is None else matrix.values))

        def errors(estimate: Estimate) -> Tensor:
            if estimate.covariance is None:
                return torch.where(unknown_variance(spec, estimate)[index], torch.nan, 0 * factor)
            return estimate.covariance.variances()[index].sqrt() * factor.abs()

        return Quantity(lambda _, vectors: vectors[..., index] * factor, errors)
    assert block.centre is not None and block.spread is not None
    loadings = tensor(matrix + block.centre / block.spread)
    return Quantity(
        lambda _, vectors: vectors[..., block.where] @ loadings.T,
        lambda estimate: _errors(estimate, block.where, loadings),
    )


def _errors(estimate: Estimate, where: slice, loadings: Tensor) -> Tensor:
    """The standard errors of `loadings @ vector[where]`."""
    if estimate.covariance is None:
        return loadings.new_full((len(loadings),), torch.nan)
    covariance = estimate.covariance.block(torch.arange(where.start, where.stop))
    return ((loadings @ covariance) * loadings).sum(1).clamp(min=0).sqrt()


def _on_baseline(spec: ModelSpec, block: Block, grid: _Grid, q: Tensor) -> Quantity:
    """An interacting term's part of `a(q)' theta(x)`, for each `q` in turn, less its mean over the grid."""
    layout, size = spec.layout, spec.layout.basis.size
    weights = tensor(block.matrix(_inputs(block, grid.columns)))
    weights, basis = weights - weights.mean(0), layout.basis.evaluate(q)

    def at_responses(baselines: Tensor) -> Tensor:
        return layout.coordinates.theta(layout.coordinates.linear(baselines)) @ basis.T

    def values(_: Estimate, vectors: Tensor) -> Tensor:
        return (weights @ at_responses(layout.baselines(vectors)[..., block.where, :])).mT.flatten(-2)

    @torch.enable_grad()
    def errors(estimate: Estimate) -> Tensor:
        # The delta method; it is exact unless a user's basis makes theta non-linear in the coefficients.
        baselines = layout.baselines(estimate.vector)[block.where].clone().requires_grad_()
        slopes = [torch.autograd.grad(one, baselines, retain_graph=True)[0] for one in at_responses(baselines).sum(0)]
        loadings = torch.cat([(weights[:, :, None] * slope).flatten(1) for slope in slopes])
        return _errors(estimate, slice(block.where.start * size, block.where.stop * size), loadings)

    return Quantity(values, errors)


def _slot_number(spec: ModelSpec, block: Block) -> int:
    return [slot.label for slot in spec.layout.networks].index(key_of(block))


def shared_blocks(spec: ModelSpec, block: Block) -> list[Block]:
    """The linear terms that take over what is linear in a network."""
    shared, start = (
        spec.layout.networks[_slot_number(spec, block)].shared_columns,
        spec.layout.slots(block.part).dense.start,
    )
    return [own for own in spec.blocks_in(block.part, "dense") if own.names and own.where.start - start in shared]


def _of_network(spec: ModelSpec, block: Block, grid: _Grid) -> Quantity:
    """A network's output less its mean over the grid, since the baseline absorbs any constant."""
    (own,), number, slots = block.variables, _slot_number(spec, block), spec.layout.slots(block.part).dense
    x, columns = grid.columns[own], dict(grid.columns)
    table = Table({name: pd.Series(x) for name in spec.variables[own].expression.columns}, pd.RangeIndex(len(x)))
    dense = np.zeros((len(x), slots.stop - slots.start))
    for shared in shared_blocks(spec, block):
        for j in set(shared.variables) - set(columns):
            columns[j] = spec.variables[j].column(spec.variables[j].expression.evaluate(table, spec.context), table)
        where = slice(shared.where.start - slots.start, shared.where.stop - slots.start)
        dense[:, where] = shared.matrix(_inputs(shared, columns))
    additive = Additive(tensor(dense), [])
    design = Design(additive, additive, arguments=[[tensor(one) for one in block.term.arguments(x)]])  # type: ignore[attr-defined]
    alone = dataclasses.replace(spec.layout, networks=[spec.layout.networks[number]])

    def values(estimate: Estimate, vectors: Tensor) -> Tensor:
        estimate = dataclasses.replace(estimate, moved=estimate.moved[number : number + 1])
        output = estimate.network_outputs(alone, design)[0][:, 0]
        return output - output.mean()

    return Quantity(values, lambda _: torch.full((len(x),), torch.nan))
