"""Learning a `ModelSpec` from the training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ..data.table import Table
from ..design.coordinates import Coordinates
from ..design.tabulated import Observations, tabulate
from ..distributions.bases.thresholds import ThresholdBasis
from ..distributions.latents import Latent
from ..terms.base import Column, check_design, check_width
from ..terms.checked import given_levels_of
from . import origins, presets
from .baseline.bounds import within_bounds
from .baseline.choice import choose_baseline
from .baseline.misfit import warn_of_misfit
from .baseline.options import BasisOptions
from .baseline.small_strata import small_strata_penalty
from .baseline.steps import keeps_thresholds_sparse, warn_of_small_strata
from .blocks import Block
from .effect_map import interacting_effects
from .formula import Formula, settle_contrasts
from .misreadings import warn_of_misreadings
from .model_spec import Autoregression, ModelSpec, checked_events, inputs_of, weights_of
from .placement import FAC_ADVICE, lay_out
from .sampling import Sampling, check_clusters, warn_of_single_rows
from .syntax.expression import Evaluated, Expression
from .training_rows import complete_rows
from .variable import Variable, is_factor

_MEMORY_ADVICE = f"Use fewer columns, or a Dask frame for many rows. {FAC_ADVICE}"


@dataclass
class ModelOptions:
    """Everything that the user asked for: what it takes to learn a specification from any rows."""

    formula: Formula
    basis: BasisOptions
    latent: Latent
    weights: str | None
    start: Mapping[str, Any]
    fixed: Mapping[str, Any]
    #: The positive weights of theta's squared differences, by their order.
    baseline_penalty: Mapping[int, float]
    missing: str
    scale_shift: bool = False
    #: None unless the errors are to be robust.
    sampling: Sampling | None = None


class Typical(NamedTuple):
    """A sample of a Dask frame has more than its share of rare and extreme rows. These values make up for that."""

    #: The positions of a uniform sample of the rows.
    rows: np.ndarray
    #: Positions, with repeats, for a uniform sample of the responses that is the same whatever the covariates are.
    responses: np.ndarray
    #: For every row of the table, the number of the frame's rows that it stands for.
    sizes: np.ndarray


def learn(
    options: ModelOptions, table: Table, typical: Typical | None = None
) -> tuple[ModelSpec, Observations, np.ndarray]:
    """The `ModelSpec`, the `Observations` to train on, and a mask of the table's rows that are among them.

    `typical` is for a table that only stands for a Dask frame.
    """
    formula = options.formula.copy()
    start, fixed = (presets.with_columns_set_apart(formula, given) for given in (options.start, options.fixed))
    expressions = {e.source: e for written in formula.terms for e in written.inputs}
    table, kept, evaluated, response_columns = complete_rows(formula, expressions, table, options.missing)

    response = formula.response
    lag_columns = list(formula.autoregression[1].values()) if formula.autoregression else []
    basis_options = replace(options.basis, is_preset=presets.sets_baseline(start, fixed))
    lagged = [table.columns[c] for c in lag_columns]
    response.learn(response_columns, lagged, basis_options.response_type, basis_options.is_automatic)
    outcome = response.outcome(response_columns, table, weights_of(table))
    if (sampling := options.sampling) is not None:
        sampling = sampling.for_weights(outcome.weights) if typical is None else sampling
        outcome = sampling.for_training(outcome, table)
    response.check_training(outcome)
    has_strata = any(written.part == "interacting" for written in formula.terms)
    rows, responses = (slice(None), slice(None)) if typical is None else map(torch.tensor, typical[:2])
    sizes = 1.0 if typical is None else typical.sizes
    lowest_lag = np.inf if response.levels else min((column.min() for column in lagged), default=np.inf)
    baseline = choose_baseline(
        basis_options, response, outcome.take(responses), options.latent, lowest_lag=lowest_lag, has_strata=has_strata
    )
    basis, outcome = baseline.basis, within_bounds(outcome, baseline.bounds, response.label, table)
    events = checked_events(basis, response, outcome, table)
    entries = presets.fixed_entries(basis, fixed)

    # Centring is only a change of coordinates where the baseline is free to absorb it.
    is_free = not (basis.working_coordinates is None or basis_options.is_preset)
    has_scaling = any(written.part == "scaling" for written in formula.terms)
    scales_shift = has_scaling and options.scale_shift
    is_centred = {
        "interacting": False,
        "shifting": is_free and (scales_shift or not has_scaling),
        # Under scale_shift this depends on the shifting terms, and is done below.
        "scaling": is_free and not (lag_columns or scales_shift),
    }
    variables, blocks, values = _variables_and_blocks(formula, expressions, evaluated)
    columns = [inputs_of(block, variables, values, table) for block in blocks]
    _learn_terms(blocks, columns, 1 if isinstance(basis, ThresholdBasis) else basis.size)
    warn_of_misreadings(response, outcome, variables, blocks, columns)
    matrices = [block.learn(own, is_centred[block.part]) for block, own in zip(blocks, columns, strict=True)]
    if sampling is not None and outcome.clusters is not None:
        check_clusters(str(sampling.cluster), outcome.clusters, blocks, columns)
    elif sampling is not None and typical is None:
        warn_of_single_rows(blocks, columns)
    if scales_shift and is_free:
        origins.centre_scales_of_shift(blocks, columns, matrices, {*start, *fixed})
    elif has_scaling and not scales_shift:
        origins.warn_of_distant_origins(blocks, matrices, has_lags=bool(lag_columns))

    obstacles = {
        "a Dask frame": typical is not None,
        "baseline_penalty": bool(options.baseline_penalty),
        "single fixed entries of the baseline": bool(entries),
        "atplag() and strata together": bool(lag_columns) and has_strata,
    }
    if keeps_thresholds_sparse(basis, blocks, matrices, next((name for name in obstacles if obstacles[name]), None)):
        coordinates = Coordinates.around(basis, int(basis.rank(events.position.median()).clamp(0, basis.size - 1)))
    else:
        if response.levels is not None:
            check_width(response.label, basis.size, "Treat so many levels as continuous, with ColrNN.")
        # Where the positions are the responses themselves, the choice of the baseline may have sorted them already.
        are_responses = typical is None and torch.equal(events.position, outcome.recorded)
        positions = baseline.responses.recorded if are_responses else events.position
        coordinates = presets.anchored(Coordinates.learn(basis, _spread_out(positions)), entries)

    mixtures = [(b, own, m) for b, own, m in zip(blocks, columns, matrices, strict=True) if b.form == "mixture"]
    layout = lay_out(
        blocks,
        variables,
        [matrix.shape[1] for _, _, matrix in mixtures],  # type: ignore[union-attr]
        coordinates,
        options.latent,
        (formula.autoregression[0], len(lag_columns)) if formula.autoregression else None,
        options.baseline_penalty
        or small_strata_penalty(baseline, [np.asarray(matrix) for _, _, matrix in mixtures], outcome, sizes),
        baseline.bounds,
        options.scale_shift,
    )
    layout.robust = sampling is not None
    autoregression = None
    if formula.autoregression is not None:
        centre = torch.zeros(basis.size, dtype=torch.float64)
        centre[0] = float(is_centred["shifting"])
        occupied = None
        if isinstance(basis, ThresholdBasis):
            occupied = int(basis.rank(outcome.lower.min())), int(basis.rank(outcome.lower.max()))
        autoregression = Autoregression(*formula.autoregression, centre, occupied)
    recorded = outcome.recorded[outcome.recorded.isfinite()]
    spec = ModelSpec(
        formula=formula.text,
        response=response,
        variables=variables,
        blocks=blocks,
        lags=formula.lags,
        autoregression=autoregression,
        weights=options.weights,
        is_weighted=outcome.weights is not None,
        sampling=sampling,
        covariate_columns=formula.covariate_columns,
        context=formula.context,
        layout=layout,
        effect_names=[],
        effect_map=np.ones((1, 1)),
        span=(float(recorded.min()), float(recorded.max())),
        first_entry=None if outcome.entry is None or outcome.entry.isinf().any() else float(outcome.entry.min()),
        spline_gain=baseline.spline_gain,
    )
    design = spec.assemble(table, columns, matrices)
    shift = design.shift.dense[rows].numpy()
    warn_of_misfit(basis_options, baseline, response, outcome.take(rows), options.latent, shift)
    if design.mixture is not None:
        spec.effect_names, spec.effect_map = interacting_effects(mixtures, design.mixture)
    warn_of_small_strata(basis, design, outcome, any(block.part != "interacting" for block in blocks))
    presets.apply_presets(spec, start, fixed)
    origins.warn_of_evaded_penalties(spec, matrices)
    presets.keep_tails_rising(layout, outcome, events)
    if response.levels is not None:
        presets.hold_empty_levels(layout, response.occupied_levels(outcome))
    return spec, Observations(design, outcome, tabulate(coordinates, outcome, events, design)), kept


def _spread_out(values: torch.Tensor) -> torch.Tensor:
    """Enough of the values to place the coordinates, which only need to be roughly centred."""
    if (stride := 1 + len(values) // 5000) == 1:
        return values
    # Sorted, so that the order of the rows does not matter.
    ordered = values.numpy() if (values[1:] >= values[:-1]).all() else np.sort(values.numpy())
    return torch.from_numpy(np.append(ordered[::stride], ordered[-1]))


def _variables_and_blocks(
    formula: Formula, expressions: dict[str, Expression], evaluated: dict[str, Evaluated]
) -> tuple[list[Variable], list[Block], list[Evaluated]]:
    factors = {source: is_factor(one) for source, one in evaluated.items()}
    for part in ("interacting", "shifting", "scaling"):
        settle_contrasts([written for written in formula.terms if written.part == part], factors)
    places: dict[tuple[str, bool, tuple[Any, ...] | None], int] = {}
    blocks = []
    for written in formula.terms:
        forced = written.term.factor_positions([factors[e.source] for e in written.inputs])
        given = {j: tuple(levels) for j, levels in given_levels_of(written.term, len(written.inputs)).items()}
        keys = [(expression.source, j in forced, given.get(j)) for j, expression in enumerate(written.inputs)]
        blocks.append(Block(written.part, written.term, [places.setdefault(key, len(places)) for key in keys]))
    variables = [
        Variable.learn(expressions[source], evaluated[source], forced, levels) for source, forced, levels in places
    ]
    for block in blocks:
        block.term.described_inputs = [variables[j].described for j in block.variables]
    return variables, blocks, [evaluated[source] for source, *_ in places]


def _learn_terms(blocks: list[Block], columns: list[list[Column]], basis_size: int) -> None:
    """Let every term learn, counting the dense columns before any design is built."""
    width = in_memory = 0
    for block, own in zip(blocks, columns, strict=True):
        block.term.learn(*own)
        own_columns = block.term.dense_size() or 0
        size = own_columns * (basis_size if block.part == "interacting" else 1)
        check_width(block.label, size, FAC_ADVICE)
        check_width("The model", width := width + size, FAC_ADVICE)
        # The baselines of different strata have no cross-products to hold.
        size = own_columns if all(one.is_factor for one in block.term.described_inputs) else size
        check_design(block.label, len(own[0]), size, _MEMORY_ADVICE)
        check_design("The model", len(own[0]), in_memory := in_memory + size, _MEMORY_ADVICE)
