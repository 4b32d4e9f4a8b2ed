"""From the baselines of an interacting part to an intercept and effects, as `coef` reports them."""

from typing import Any

import numpy as np
import torch

from ..design.rows import tensor
from ..errors import warn
from ..linalg import dependent_columns
from ..terms.base import Column
from ..terms.checked import dense_design_of
from .blocks import Block


def interacting_effects(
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
    is_linear = np.repeat([b.is_linear for b, _, _ in mixtures], [len(b.names) for b, _, _ in mixtures])
    if lost := [name for name, one, linear in zip(names, aliased, is_linear, strict=True) if one and linear]:
        warn(f"In the interacting part, {', '.join(lost[:10])} is constant or collinear; its coefficients are NaN.")
    # Each column gets baselines of its own, each monotone. For nearly collinear columns that is far stricter than a
    # monotone sum.
    norms = gram.diagonal().sqrt() * torch.from_numpy(is_linear) * ~aliased
    if len(twins := ((gram.abs() > 0.999 * norms * norms[:, None]) & (norms * norms[:, None] > 0)).triu(1).nonzero()):
        first, second = (names[j] for j in twins[0].tolist())
        warn(
            f"In the interacting part, {first} and {second} are nearly collinear, which restricts the fit. "
            "Use poly() or s() for a curve."
        )
    return names, torch.cat([(weights.mean(0) - mean @ slopes.nan_to_num())[None], slopes]).numpy()
