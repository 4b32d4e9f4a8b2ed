"""Adaptive Gauss-Legendre quadrature, with its own panels for each row of a batch."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .execution import possibly
from .numerics import along_first, gauss_legendre

#: The allowed gap between the rule and its check, as a share of the integral. The rule's own error is far smaller.
_TOLERANCE = 1e-9
_MOST_SPLITS = 60
_BLOCK = 2**14

# A panel is integrated by Gauss's rule of 10 nodes, and checked by Lobatto's of 7, which also evaluates at its ends.
# Those two nodes are moved just inside, since the density may jump there. The two rules' cumulative weights are nowhere
# close, so they disagree about a jump wherever in the panel it lies.
_ROOT = math.sqrt(15)
_OFFSETS = [1 - 1e-10, math.sqrt((15 + 2 * _ROOT) / 33), math.sqrt((15 - 2 * _ROOT) / 33)]
_CHECK_NODES = [0.5] + [(1 + sign * offset) / 2 for sign in (-1, 1) for offset in _OFFSETS]
_CHECK_WEIGHTS = [128 / 525] + [1 / 42, (124 - 7 * _ROOT) / 700, (124 + 7 * _ROOT) / 700] * 2


def integrate(terms: Callable[[Tensor, Tensor], Tensor], edges: Tensor) -> Tensor:
    """Integrals `(k, ...)` over the panels between `edges` `(n, ...)`, and over the tails beyond them.

    Args:
        terms: From points and their log-weights, k weighted integrands along a new first dimension.
        edges: Sorted. The two outer panels on each side span equal steps in the tail's log-probability.
    """

    def weighted_sum(start: Tensor, end: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
        return terms(start + nodes * (end - start), (end - start).log() + weights.log()).sum(1).movedim(0, 1)

    def rule(start: Tensor, end: Tensor) -> Tensor:
        return weighted_sum(start, end, *gauss_legendre(10, start))

    @torch.no_grad()
    def error_of(values: Tensor, start: Tensor, end: Tensor) -> Tensor:
        check = weighted_sum(start, end, along_first(_CHECK_NODES, start), along_first(_CHECK_WEIGHTS, start))
        return ((values - check).abs() / magnitude).nan_to_num(0.0, 0.0).amax(1)

    rows, start, end = edges[0].numel(), edges[:-1], edges[1:]
    values = in_blocks(rule, rows, start, end)
    magnitude = values.detach().abs().sum(0)
    tails = _tail(values[0], values[1], magnitude) + _tail(values[-1], values[-2], magnitude)
    errors = in_blocks(error_of, rows, values, start, end)
    parts, replaced = [values], torch.zeros_like(errors, dtype=torch.bool)
    for _ in range(0 if edges.is_meta else _MOST_SPLITS):
        error, worst = errors.masked_fill(replaced, 0.0).max(0, keepdim=True)
        rough = error > _TOLERANCE
        if not possibly(rough):
            break
        # Each row halves its own worst panel; rows that are done get two empty ones.
        low = start.gather(0, worst)
        high = torch.where(rough, end.gather(0, worst), low)
        middle = low / 2 + high / 2
        halves = torch.cat([low, middle]), torch.cat([middle, high])
        parts.append(rule(*halves))
        errors = torch.cat([errors, error_of(parts[-1], *halves)])
        start, end = torch.cat([start, halves[0]]), torch.cat([end, halves[1]])
        replaced = torch.cat([replaced.scatter(0, worst, rough | replaced.gather(0, worst)), ~rough, ~rough])
    return torch.cat(parts).masked_fill(replaced[:, None], 0.0).sum(0) + tails


def in_blocks(function: Callable[..., Tensor], rows: int, *tensors: Tensor) -> Tensor:
    """`function` on a few slices of the first dimension at a time, so that large batches fit in memory."""
    blocks = zip(*(tensor.split(max(1, _BLOCK // max(rows, 1))) for tensor in tensors), strict=True)
    return torch.cat([function(*block) for block in blocks])


def _tail(last: Tensor, previous: Tensor, magnitude: Tensor) -> Tensor:
    """What lies beyond the last panel. Under a power tail, the panels form a geometric series."""
    matters = (last.abs() > 1e-12 * magnitude) & last.isfinite() & (previous != 0)
    ratio = last.masked_fill(~matters, 0.0) / previous.masked_fill(~matters, 1.0)
    diverges = ratio > 1 - 1e-7
    ratio = ratio.masked_fill(diverges, 0.0)
    series = last.masked_fill(~matters, 0.0) * ratio / (1 - ratio)
    return torch.where(diverges, last.detach() * math.inf, series)
