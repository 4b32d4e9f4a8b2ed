"""Harrell's concordance: the share of comparable pairs of rows whose predicted risks are in the right order.

Harrell, Califf, Pryor, Lee and Rosati (1982), "Evaluating the yield of medical tests".
"""

import numpy as np
import torch
from torch import Tensor

from ...design.rows import Outcome, tensor
from ...errors import DataError


def concordance(outcome: Outcome, ranks: np.ndarray, limit: float, *, weights_repeat_rows: bool) -> tuple[float, float]:
    """The concordance and its standard error. `ranks` order the rows by risk, from 0; tied ranks count half.

    A higher risk predicts a smaller response. Two rows are comparable if the first is known to be smaller, is at most
    `limit`, and, after late entry, the second was already at risk then. The error is the infinitesimal jackknife's,
    as in R's `concordance`. A weight of 3 enters it as three independent rows if `weights_repeat_rows`, and otherwise
    as one row of three times the influence.
    """
    lower, upper = outcome.lower.numpy(), outcome.upper.numpy()
    # The largest value that each response is known to exceed.
    exceeds = np.where(lower == upper, np.nextafter(lower, -np.inf), lower)
    with torch.enable_grad():
        weights = (
            torch.ones_like(outcome.lower) if outcome.weights is None else outcome.weights.clone()
        ).requires_grad_()
        sums = _later_rows(exceeds, upper, ranks, weights)
        if outcome.entry is not None:
            sums = sums - _later_rows(outcome.entry.numpy(), upper, ranks, weights)
        concordant, comparable = sums @ (weights * tensor(np.isfinite(upper) & (upper <= limit)))
        if not comparable > 1e-12 * weights.sum() ** 2:
            raise DataError("No two rows have responses whose order is known, so there is no concordance.")
        share = concordant / comparable
        influence = torch.autograd.grad(share, weights)[0] * (weights.sqrt() if weights_repeat_rows else weights)
    return share.item(), influence.norm().item()


def _later_rows(keys: np.ndarray, thresholds: np.ndarray, ranks: np.ndarray, weights: Tensor) -> Tensor:
    """Two sums of weights `(2, n)` for each row i, over the rows j with `keys[j] >= thresholds[i]`.

    The first sum takes those that rank below i, and half of those that tie with it; the second takes all.

    In the order of falling keys, those rows come first, and split into blocks whose lengths are powers of two.
    Within the blocks of one length the ranks are sorted once, so the work grows as n log(n)^2 and not as n^2.
    """
    order = np.argsort(-keys, kind="stable")
    lengths, span = np.searchsorted(-keys[order], -thresholds, side="right"), int(ranks.max()) + 1

    def running_total(rows: np.ndarray) -> Tensor:
        return torch.cat([weights.new_zeros(1), weights[rows].cumsum(0)])

    lower = torch.zeros_like(weights)
    for bit in range(len(keys).bit_length()):
        codes = (np.arange(len(keys)) >> bit) * span + ranks[order]
        sorting = np.argsort(codes, kind="stable")
        totals, block = running_total(order[sorting]), (lengths >> bit) & ~1
        below, through = (np.searchsorted(codes[sorting], block * span + ranks, side) for side in ("left", "right"))
        lower = lower + tensor((lengths >> bit) & 1) * ((totals[below] + totals[through]) / 2 - totals[block << bit])
    return torch.stack([lower, running_total(order)[lengths]])
