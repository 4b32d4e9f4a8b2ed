"""From the working vector to coefficients and term values in the data's own units."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_choice
from ..design.layout import Predictors
from ..design.rows import Design, tensor
from ..distributions.bases.thresholds import far_threshold
from ..terms.shrinkage import Ridge
from .blocks import Block
from .model_spec import ModelSpec

KINDS = ("shifting", "interacting", "scaling", "autoregressive")


class Places(NamedTuple):
    """The coefficients of one part: `vector[where] / spread` are their values."""

    names: list[str]
    where: Tensor
    spread: Tensor


def places(spec: ModelSpec, which: str) -> Places:
    if which == "autoregressive":
        where = spec.layout.autoregressive
        names = [f"atplag({steps})" for steps in (spec.autoregression.columns if spec.autoregression else ())]
        return Places(names, torch.arange(where.start, where.stop), torch.ones(len(names), dtype=torch.float64))
    blocks = spec.blocks_in(which, "dense", "indexed")
    names, taken = [], set()
    for block in blocks:
        # The same column may stand in two terms, as in x + lasso(x, z).
        names += [f"{block.label}[{name}]" if name in taken else name for name in block.names]
        taken.update(block.names)
    index = torch.cat([torch.arange(0), *(torch.arange(block.where.start, block.where.stop) for block in blocks)])
    return Places(names, index, tensor(np.concatenate([np.empty(0), *(block.spread for block in blocks)])))


def coefficients(spec: ModelSpec, vector: Tensor, aliased: Tensor, which: str) -> tuple[list[str], np.ndarray]:
    """Names, and values `(..., k)` for vectors `(..., p)`. The coefficient of a collinear column is NaN."""
    check_choice("which", which, KINDS)
    if which == "interacting":
        values = interacting_values(spec, vector).masked_fill(
            is_collinear_effect(spec) | _is_endless(spec, vector), torch.nan
        )
        return interacting_names(spec), values.numpy()
    names, index, spread = places(spec, which)
    values = vector[..., index] / spread
    values = values * shift_unit(spec, vector) if which == "shifting" else values
    return names, values.masked_fill(unreported(spec, aliased)[index], torch.nan).numpy()


def shift_unit(spec: ModelSpec, vector: Tensor) -> Tensor:
    """The factor `(..., 1)` from the working shift to the reported one. It is one, except under scale_shift."""
    return (vector @ log_shift_unit_slopes(spec))[..., None].exp()


def log_shift_unit_slopes(spec: ModelSpec) -> Tensor:
    """The log of `shift_unit` is linear in the vector, with these slopes `(p,)`."""
    slopes = torch.zeros(spec.layout.size, dtype=torch.float64)
    for block in spec.blocks:
        if block.is_reported_at_zero and block.centre is not None:
            slopes[block.where] = -tensor(block.centre / block.spread) / 2
    return slopes


def in_smooths(spec: ModelSpec) -> Tensor:
    """The coefficients under a quadratic penalty, except those of `ridge()`, which are read one by one."""
    penalised = [quadratic.where for quadratic in spec.layout.quadratics]
    ridges = [block.where for block in spec.blocks if block.form == "dense" and isinstance(block.term, Ridge)]
    return spec.layout.mask(penalised) & ~spec.layout.mask(ridges)


def unreported(spec: ModelSpec, aliased: Tensor) -> Tensor:
    """The aliased coefficients, except inside a smooth, where one held at zero loses nothing."""
    return aliased & ~in_smooths(spec)


def interacting_names(spec: ModelSpec) -> list[str]:
    suffixes = ["", *(f":{name}" for name in spec.effect_names)]
    return [f"theta[{k}]{suffix}" for suffix in suffixes for k in range(spec.layout.basis.size)]


def is_collinear_effect(spec: ModelSpec) -> Tensor:
    return tensor(spec.effect_map).isnan().any(1).repeat_interleave(spec.layout.basis.size)


def _is_endless(spec: ModelSpec, vector: Tensor) -> Tensor:
    """The effects that involve a threshold before a stratum's first step or from its last, which is infinite."""
    layout = spec.layout
    if not layout.has_sparse_thresholds:
        return torch.zeros((), dtype=torch.bool)
    is_far = layout.coordinates.theta(layout.baselines(vector)).abs() > far_threshold(layout.latent)
    return (tensor(spec.effect_map).abs().nan_to_num(0.0) @ is_far.double() > 0.5).flatten(-2)


def interacting_values(spec: ModelSpec, vector: Tensor) -> Tensor:
    """theta at zero covariates and its slope in each column, differentiable in the vector. A collinear one is zero."""
    layout = spec.layout
    baselines = layout.coordinates.linear(layout.baselines(vector))
    effects = tensor(spec.effect_map).nan_to_num(0.0) @ baselines
    if not layout.coordinates.is_raw:
        constant = torch.zeros_like(effects[..., 0])
        constant[..., :1] = _centring(spec, vector, "shifting")
        level = effects[..., 0] - _level(spec, vector, effects[..., 0], constant)
        effects = torch.cat([level[..., None], effects[..., 1:]], -1)
    theta = layout.coordinates.theta(effects)
    unit = shift_unit(spec, vector) if layout.scale_shift else (-_centring(spec, vector, "scaling") / 2).exp()
    return (theta * unit[..., None]).flatten(-2)


def _centring(spec: ModelSpec, vector: Tensor, part: str) -> Tensor:
    """What centring the covariates takes away from a part: shape `(..., 1)`."""
    total = vector.new_zeros(vector.shape[:-1])
    for block in spec.blocks_in(part, "dense"):
        total = total + _block_centring(block, vector)
    return total[..., None]


def _block_centring(block: Block, vector: Tensor) -> Tensor | float:
    return 0.0 if block.centre is None else vector[..., block.where] @ tensor(block.centre / block.spread)


def _level(spec: ModelSpec, vector: Tensor, location: Tensor, centring: Tensor) -> Tensor:
    """How far the working baseline lies above the true one, which the lags pass through too."""
    if spec.autoregression is None:
        return centring
    total = vector[..., spec.layout.autoregressive].sum(-1, keepdim=True)
    return (total * location * spec.autoregression.centre[0] + centring) / (1 + total)


def true_shift(spec: ModelSpec, vector: Tensor, predictors: Predictors) -> Tensor:
    """shift(x) as the model is written, without the centring and before any scale multiplies it."""
    return _uncentred_shift(spec, vector, predictors) * shift_unit(spec, vector)


def shift_in_h(spec: ModelSpec, vector: Tensor, predictors: Predictors) -> Tensor:
    """The part of h that is due to shift(x)."""
    return _uncentred_shift(spec, vector, predictors) * spec.layout.shift_multiplier(predictors)


def _uncentred_shift(spec: ModelSpec, vector: Tensor, predictors: Predictors) -> Tensor:
    shift = predictors.shift / spec.layout.shift_multiplier(predictors)
    return shift + _level(spec, vector, predictors.baseline[..., 0], _centring(spec, vector, "shifting"))


def term_labels(spec: ModelSpec) -> list[str]:
    return [block.label for block in spec.blocks_in("shifting")] + (
        [spec.autoregression.label] if spec.autoregression else []
    )


def term_values(
    spec: ModelSpec, vector: Tensor, design: Design, predictors: Predictors, outputs: list[Tensor]
) -> Tensor:
    """Each shifting term `(terms, ..., n)`; they sum to the shift."""
    layout, values = spec.layout, []
    by_label = {slot.label: output[:, 0] for slot, output in zip(layout.networks, outputs, strict=True)}
    offsets, unit = iter(design.offsets), shift_unit(spec, vector)
    for block in spec.blocks_in("shifting"):
        own = vector[..., block.where]
        if block.form == "dense":
            start = block.where.start - layout.shift.dense.start
            value = own @ design.shift.dense[:, start : start + own.shape[-1]].T
            value = value + torch.as_tensor(_block_centring(block, vector))[..., None]
        elif block.form == "indexed":
            value = design.shift.indexed[layout.shift.indexed.index(block.where)].times(own)
        else:
            value = by_label[block.label] if block.form == "network" else next(offsets)
        values.append((value * unit).expand_as(predictors.shift))
    if spec.autoregression is not None:
        values.append(true_shift(spec, vector, predictors) - sum(values))
    return torch.stack(values) if values else predictors.shift[None][:0]
