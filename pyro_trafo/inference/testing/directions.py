"""Ways in which h could be changed, for score tests: columns of covariates, each times a function of the response."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Legendre
from torch import Tensor

from ...distributions.likelihood import EXACT, INTERVAL, RIGHT
from ..hessian.scores import RowDerivatives

#: The columns are added to the shift, or multiply the baseline, or multiply all of h.
SHIFT, BASELINE, WHOLE = "shift", "baseline", "whole"
#: An end of an interval with a smaller log-probability beyond it only stands in for infinity.
_FAR_TAIL = -20.0
#: A normal distribution's tenth and ninetieth percentile lie so many standard deviations apart.
_DECILE_RANGE = 2.563


class Direction(NamedTuple):
    columns: Tensor
    #: `SHIFT`, `BASELINE`, `WHOLE`, or the degree of a Legendre polynomial in the response's `Rank`.
    shape: str | int


class Rank(NamedTuple):
    """A smooth, rising map from the baseline's value to (-1, 1), over which the observed responses are spread.

    A function of it does not depend on the response's units or skew, and no far value can dominate a test. Its
    derivative in the response is a multiple of the baseline's, so a flat stretch of the baseline does no harm either.
    """

    centre: float
    spread: float

    @classmethod
    def of(cls, pieces: list[RowDerivatives]) -> "Rank":
        # A time that is censored on the right says little of where the events lie.
        has_events = any(own.piece.kind in (EXACT, INTERVAL) for own in pieces)
        heights, weights = [], []
        for layout, piece, values, _ in pieces:
            own = torch.ones_like(values.z) if piece.weights is None else piece.weights.clamp(min=0)
            for rise in (0.0, values.width) if piece.kind == INTERVAL else (0.0,):
                z = values.z + rise
                is_inside = torch.minimum(layout.latent.log_cdf(z), layout.latent.log_survival(z)) > _FAR_TAIL
                heights.append((values.height + rise) / (1.0 if values.scale is None else values.scale))
                weights.append(
                    own * is_inside * (piece.kind != RIGHT or not has_events) / (1 + (piece.kind == INTERVAL))
                )
        ordered, order = torch.cat(heights).sort()
        cumulative = torch.cat(weights)[order].cumsum(0)
        # The shares are a little off the round ones, so that no rounding error decides between two rows.
        shares = cumulative.new_tensor([0.1 + 1e-9, 0.9 - 1e-9])
        low, high = ordered[torch.searchsorted(cumulative, shares * cumulative[-1])].tolist()
        return cls((low + high) / 2, (high - low) / _DECILE_RANGE or 1.0)

    def polynomial(self, degree: int, height: Tensor) -> tuple[Tensor, Tensor]:
        """Its value and its derivative in the baseline's value."""
        rank, polynomial = np.tanh((height.numpy() - self.centre) / (2 * self.spread)), Legendre.basis(degree)
        slope = polynomial.deriv()(rank) * (1 - rank**2) / (2 * self.spread)
        return torch.from_numpy(polynomial(rank)), torch.from_numpy(slope)


def changes(directions: list[Direction], rank: Rank, rows: RowDerivatives) -> tuple[Tensor, Tensor]:
    """How each direction's columns move the rows' z and their widths: two matrices `(rows, columns)`."""
    factors = {shape: _factors(shape, rank, rows) for shape in {direction.shape for direction in directions}}
    parts = [(direction.columns[rows.piece.rows], factors[direction.shape]) for direction in directions]
    in_z, in_width = (torch.cat([columns * own[j][:, None] for columns, own in parts], 1) for j in range(2))
    return in_z, in_width


def _factors(shape: str | int, rank: Rank, rows: RowDerivatives) -> tuple[Tensor, Tensor]:
    values, ones = rows.values, torch.ones_like(rows.values.z)
    if shape == SHIFT:
        return values.scaled_like_shift(ones), 0 * ones
    if isinstance(shape, str):
        return values.z if shape == WHOLE else values.height, values.width
    scale = ones if values.scale is None else values.scale
    value, slope = rank.polynomial(shape, values.height / scale)
    if rows.piece.kind != INTERVAL:
        return scale * value, slope * values.width
    return scale * value, scale * (rank.polynomial(shape, (values.height + values.width) / scale)[0] - value)
