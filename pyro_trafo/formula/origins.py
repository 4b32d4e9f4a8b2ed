"""Where the covariates' origins matter in a model with a scaling part, and how the scaling covariates are centred.

Adding a constant to the scaling part multiplies h by a factor, which the other coefficients can undo. A penalty or a
prior on those would then be evaded: they shrink, and the scaling coefficients grow to make up for it. Centring the
scaling covariates fixes that constant, so it is done wherever it leaves the model the same.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..errors import warn
from ..terms.base import Column
from ..terms.factor import Factor
from .blocks import Block
from .model_spec import ModelSpec

#: A covariate whose mean lies more standard deviations than this from zero, as a year's does, has no natural origin.
_DISTANT_ORIGIN = 30
#: One whose mean lies within this many counts as centred.
_NEAR_ORIGIN = 0.05


def centre_scales_of_shift(
    blocks: list[Block], columns: list[list[Column]], matrices: list[Any], preset_names: Collection[str]
) -> None:
    """Under scale_shift: centre the scaling terms, unless a part of the shift has a given size."""
    shifting = [block for block in blocks if block.part == "shifting"]
    names = {name for block in shifting for name in (block.label, f"shifting:{block.label}", *block.names)}
    if any(block.form == "offset" for block in shifting) or names.intersection(preset_names):
        return
    # A network's output is reported as it is, so it cannot be converted to where the scaling is zero.
    has_network = any(block.form == "network" for block in shifting)
    for j, block in enumerate(blocks):
        if block.part != "scaling" or block.form != "dense":
            continue
        if _lies_beyond(block, matrices[j], _DISTANT_ORIGIN):
            # That far out, the coefficients could overflow.
            matrices[j] = block.learn(columns[j], True)
            warn(
                f"{block.label} lies far from zero, so the baseline and the shift coefficients are given at its mean, "
                "and not at zero. The fit is the same. center() it to say so."
            )
        elif not has_network:
            matrices[j], block.is_reported_at_zero = block.learn(columns[j], True), True


def warn_of_distant_origins(blocks: list[Block], matrices: list[Any], has_lags: bool) -> None:
    """Without scale_shift: the origins that are part of the model."""
    reasons = {"shifting": "The intercept is part of the scaled baseline, so with a scaling part"}
    reasons |= {"scaling": "The transformed lags are not scaled, so with atplag"} if has_lags else {}
    for block, matrix in zip(blocks, matrices, strict=True):
        if block.part in reasons and _lies_beyond(block, matrix, _DISTANT_ORIGIN):
            warn(
                f"{block.label} lies far from zero. {reasons[block.part]} the origin of a {block.part} "
                "covariate changes the model. center() it, unless that is meant."
            )


def warn_of_evaded_penalties(spec: ModelSpec, matrices: list[Any]) -> None:
    """Warn of a scaling term that is not centred, if it multiplies penalised coefficients."""
    layout = spec.layout
    scaled = layout.mask([layout.baseline, *([layout.shift.dense, *layout.shift.indexed] * layout.scale_shift)])
    penalised = layout.mask([quadratic.where for quadratic in layout.quadratics])
    if layout.sparse is not None:
        penalised[layout.sparse.index] = True
    if not (scaled & penalised).any() or layout.held[layout.baseline].all():
        return
    for block, matrix in zip(spec.blocks, matrices, strict=True):
        is_large_factor = block.form == "indexed" and type(block.term) is Factor
        if block.part == "scaling" and (is_large_factor or _lies_beyond(block, matrix, _NEAR_ORIGIN)):
            remedy = "Write C() in place of fac()." if is_large_factor else "center() it, or its dummies."
            warn(
                f"The scaling term {block.label} is not centred, and it multiplies penalised terms. Its coefficients "
                f"can then grow just to escape their penalty, which biases them. {remedy}"
            )


def warn_if_at_the_mean(spec: ModelSpec, subject: str) -> None:
    """For what takes the working shift coefficients, where those differ from the reported ones."""
    for block in spec.blocks:
        if block.is_reported_at_zero and (np.abs(block.centre / block.spread) > _NEAR_ORIGIN).any():  # type: ignore[operator]
            warn(
                f"Under scale_shift, {subject} the shift coefficients at the mean of {block.label}, but coef() gives "
                f"them where it is zero. center() {block.label} to make the two agree."
            )


def _lies_beyond(block: Block, matrix: Any, distance: float) -> bool:
    return block.form == "dense" and bool((np.abs(matrix.mean(0)) > distance).any())
