"""Baselines with a threshold at each response: their values, and the models in which they stay sparse."""

from typing import Any

import numpy as np
import torch

from ...design.rows import Design, Outcome
from ...design.steps import StepRanges, possible_steps
from ...distributions import Basis
from ...distributions.bases.thresholds import FEW_THRESHOLDS, StepBasis, ThresholdBasis
from ...errors import DataError, OptionError, warn
from ...memory import require_memory
from ..blocks import Block
from ..response import Response

#: A fit holds about so many numbers for each threshold of each stratum, and for each threshold and other coefficient.
_NUMBERS_PER_THRESHOLD, _NUMBERS_PER_BORDER_ENTRY = 40, 5
#: Fewer strata than this draw no warning, however few their events: the wide limits then say enough.
_MANY_STRATA = 10


def step_basis(response: Response, outcome: Outcome, *, has_strata: bool) -> StepBasis:
    """The values that can have probability. Infinity is one of them if a row outlasts the last event."""
    entry = torch.full_like(outcome.lower, -np.inf) if outcome.entry is None else outcome.entry
    ends = torch.cat([outcome.lower, outcome.upper, entry, entry.new_tensor([-np.inf, np.inf])])
    values, ranks = np.unique(ends.numpy(), return_inverse=True)
    # Minus infinity is the first of the values, and no step.
    values, (lower, upper, entry) = values[1:], torch.from_numpy(ranks[:-2] - 1).reshape(3, -1)
    ranges = StepRanges.of(lower + (lower < upper), upper, entry + 1, outcome.upper.isinf(), None)
    # An interval that is not innermost among all rows may be so in its stratum.
    is_possible = ranges.ends(len(values)) if has_strata else possible_steps(ranges, len(values))
    if is_possible.sum() < 2:
        raise DataError(
            f'With basis="step", all of {response.label} could lie at one value, so there is nothing to estimate. '
            "Check the censoring."
        )
    return StepBasis(torch.from_numpy(values[is_possible]))


def keeps_thresholds_sparse(basis: Basis, blocks: list[Block], matrices: list[Any], obstacle: str | None) -> bool:
    """Whether each row touches only a few thresholds. Ordinal levels fall back on a dense table, and steps are refused.

    Args:
        obstacle: An option of the model that ties the thresholds together, if it has one.
    """
    if not isinstance(basis, ThresholdBasis) or basis.working_coordinates is None:
        return False
    pairs = zip(blocks, matrices, strict=True)
    interacting = [(b, m) for b, m in pairs if b.part == "interacting" and (m is None or m.shape[1])]
    is_strata = len(interacting) <= 1 and all(_is_one_factor(*pair) for pair in interacting)
    if not isinstance(basis, StepBasis):
        return is_strata and obstacle is None and basis.size > FEW_THRESHOLDS
    if not is_strata:
        labels = " + ".join(block.label for block, _ in interacting)
        raise OptionError(
            f'With basis="step", the interacting part can only be strata, which {labels} is not. Join several factors '
            'into one column, and use basis="spline" for effects that vary with the response.'
        )
    if obstacle is not None:
        raise OptionError(f'basis="step" cannot be combined with {obstacle}. Use basis="spline".')
    strata = interacting[0][1].shape[1] if interacting else 1
    columns = sum(len(block.names) for block in blocks if block.form == "dense")
    numbers = basis.size * (strata * _NUMBERS_PER_THRESHOLD + columns * _NUMBERS_PER_BORDER_ENTRY)
    cause = f'basis="step" with {basis.size:,} thresholds, {strata:,} strata and {columns:,} columns'
    require_memory(cause, numbers, "Round the response to fewer values.")
    return True


def warn_of_small_strata(basis: Basis, design: Design, outcome: Outcome, has_effects: bool) -> None:
    """Every stratum's thresholds inflate the coefficients a little (Neyman and Scott 1948, Econometrica 16).

    The relative bias is about the number of strata over the number of events. So with more strata than the root of
    the events, the bias of a moderate effect exceeds half of its standard error.
    """
    if not (isinstance(basis, StepBasis) and has_effects) or design.mixture is None:
        return
    is_event, strata = outcome.upper.isfinite(), design.mixture.shape[1]
    events = float(is_event.sum() if outcome.weights is None else outcome.weights[is_event].sum())
    if strata >= _MANY_STRATA and strata**2 > events:
        warn(
            f"There are {strata:,} strata for {events:,.0f} events. Unlike Cox's partial likelihood, a step baseline "
            f"for each then makes the coefficients too large, by roughly {min(strata / events, 1):.0%}. Merge strata, "
            "or use s(g, bs='re') or cluster= in their place."
        )


def _is_one_factor(block: Block, weights: Any) -> bool:
    inputs = block.term.described_inputs
    is_plain = block.form == "mixture" and not block.term.penalties() and all(one.is_factor for one in inputs)
    return is_plain and block.box is None and bool((weights.max(1) == 1).all())
