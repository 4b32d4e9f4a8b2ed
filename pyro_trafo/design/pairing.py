"""Predictors for rows that each have a coefficient vector of their own."""

import torch
from torch import Tensor

from .layout import Layout, Predictors
from .rows import Design

#: Within a block every vector meets every row, and only the diagonal is kept; so blocks are small.
_BLOCK_ROWS = 128


def paired_predictors(layout: Layout, vectors: Tensor, design: Design) -> Predictors:
    """Row i under `vectors[..., i, :]`, for vectors `(..., n, p)`."""
    baselines, shifts, scales = [], [], []
    for start in range(0, len(design), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        baseline, shift, scale = layout.predictors(vectors[..., rows, :], design.take(rows))
        baselines.append(baseline[..., 0, :] if baseline.shape[-2] == 1 else baseline.diagonal(dim1=-3, dim2=-2).mT)
        shifts.append(shift.diagonal(dim1=-2, dim2=-1))
        if scale is not None:
            scales.append(scale.expand_as(shift).diagonal(dim1=-2, dim2=-1))
    return Predictors(torch.cat(baselines, -2), torch.cat(shifts, -1), torch.cat(scales, -1) if scales else None)
