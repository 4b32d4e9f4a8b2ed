"""The ranked probability score of a distribution on finitely many values."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..distributions.bases.thresholds import FEW_THRESHOLDS, ThresholdBasis
from ..distributions.latents import NAMED_LATENTS
from ..distributions.uncensored import Uncensored
from .mixture import AnyDistribution, Mixture

#: A score is smooth in the shift. So many Chebyshev nodes in a panel of this width give it to seven digits.
_NODES, _PANEL = 14, 2.0


def score_of_steps(distribution: AnyDistribution, basis: ThresholdBasis, y: Tensor) -> Tensor:
    """Each row's score, which is a sum over all values of the basis.

    Where many rows differ in their shift alone, the sum is computed at a few shifts and interpolated between them.
    """
    if isinstance(distribution, Mixture) or not _differs_in_shift_alone(distribution.uncensored, basis):
        return _summed(distribution, basis, y)
    rows, scores = distribution.uncensored, torch.empty_like(y)
    panels = (rows.shift / _PANEL).floor().nan_to_num(0.0)
    for panel in panels.unique():
        own = panels == panel
        part = replace(rows, shift=rows.shift[own])
        scores[own] = _summed(part, basis, y[own]) if own.sum() <= _NODES else _interpolated(part, basis, y[own], panel)
    return scores


def _differs_in_shift_alone(rows: Uncensored, basis: ThresholdBasis) -> bool:
    is_shared = rows.theta.dim() == 1 and rows.scale.dim() == 0 and rows.shift.dim() == 1 and not rows.is_truncated
    is_finite = bool(basis.value_at(rows.shift.new_tensor(basis.size)).isfinite())
    return is_shared and is_finite and basis.size > FEW_THRESHOLDS and rows.latent.name in NAMED_LATENTS


def _interpolated(rows: Uncensored, basis: ThresholdBasis, y: Tensor, panel: Tensor) -> Tensor:
    orders = torch.arange(_NODES).to(y)
    angles = (orders + 0.5) * (math.pi / _NODES)
    values = basis.value_at(torch.arange(basis.size + 1).to(y))
    rank, inside = basis.rank(y).nan_to_num(0.0).clamp(0, basis.size - 1).long(), y.clamp(values[0], values[-1])
    at_nodes = []
    for shift in (panel + (1 + angles.cos()) / 2) * _PANEL:
        below = rows.latent.log_cdf(rows.scale * rows.theta + shift).exp()
        under, over = below**2, (1 - below) ** 2
        # The sums over the steps below the one that holds y, and over those above it.
        before = (under * values.diff()).cumsum(0) - under * values.diff()
        after = (over * values.diff()).flip(0).cumsum(0).flip(0) - over * values.diff()
        own = under[rank] * (inside - values[rank]) + over[rank] * (values[rank + 1] - inside)
        at_nodes.append(before[rank] + own + after[rank])
    coefficients = ((angles[:, None] * orders).cos() * (2 - (orders == 0).double()) / _NODES).T @ torch.stack(at_nodes)
    place = (2 * (rows.shift / _PANEL - panel) - 1).clamp(-1, 1).acos()
    return (coefficients * (orders[:, None] * place).cos()).sum(0) + (y - inside).abs()


def _summed(distribution: AnyDistribution | Uncensored, basis: ThresholdBasis, y: Tensor) -> Tensor:
    """The cdf is constant from one value to the next, zero before the first, and one from the last."""
    first, last = basis.value_at(y.new_tensor([0, basis.size]))
    total = (first - y).clamp(min=0) + (y - last).clamp(min=0)
    for start in basis.values_in_blocks(y):
        stop = basis.value_at((basis.rank(start) + 1).clamp(max=basis.size))
        below, split = distribution.log_cdf(start).exp(), y.clamp(start, stop)
        # An endless step, beyond the last event, counts only if it has probability.
        parts = below**2 * (split - start) + ((1 - below) ** 2 * (stop - split)).masked_fill(below == 1, 0.0)
        total = total + parts.masked_fill(start.isinf(), 0.0).sum(0)
    return total
