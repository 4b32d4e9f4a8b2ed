"""The likelihood with one random effect of the shift integrated out, level by level.

The integrals are taken by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994, Biometrika 81). Unlike Laplace's
approximation, it stays accurate for levels of two or three rows.
"""

import math
from typing import NamedTuple

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from ...distributions.likelihood import log_contribution
from ..hessian.derivatives import Likelihood, Slopes, row_slopes
from ..hessian.products import add_totals, columns_of
from ..hessian.scores import RowDerivatives

_NODES, _WEIGHTS = map(torch.from_numpy, hermegauss(9))
#: The search for the levels' modes ends within this share of their standard deviations, or after so many steps.
_MODE_TOLERANCE, _MODE_STEPS = 1e-3, 50


class Integral(NamedTuple):
    #: The negative log-likelihood up to a constant, and its gradient in the other coefficients.
    value: float
    gradient: Tensor
    #: The coefficients, with each level's effect at its mode.
    linear: Tensor


class _Rows(NamedTuple):
    """One piece of the rows, with the random effect at zero."""

    derivatives: RowDerivatives
    codes: Tensor
    #: How far a unit of its level's effect moves each row's z.
    loadings: Tensor

    def at(self, effects: Tensor) -> tuple[Tensor, Slopes]:
        """The weighted log-likelihoods `(k, rows)` and their slopes, for k values `(k, levels)` of each effect."""
        layout, piece, values, _ = self.derivatives
        z = values.z + effects[:, self.codes] * self.loadings
        width, weights = values.width.expand_as(z), 1.0 if piece.weights is None else piece.weights
        own = log_contribution(layout.latent, z, (piece.kind,), z, width)
        slopes = row_slopes(layout.latent, piece.kind, z, width, own, 0.0)
        return own * weights, Slopes(
            slopes.z * weights, slopes.zz * weights, None if slopes.w is None else slopes.w * weights
        )


def integrated(likelihood: Likelihood, linear: Tensor, where: slice, precision: float) -> Integral:
    """The effects in `where` are normal with this precision. `linear` holds a first guess of their modes."""
    layout, without, pieces = likelihood.layout, linear.clone(), []
    without[where] = 0.0
    for piece in likelihood.pieces:
        values, indexed = (
            likelihood.row_values(piece, without),
            piece.design.shift.indexed[layout.shift.indexed.index(where)],
        )
        loadings = values.scaled_like_shift(torch.ones_like(values.z) if indexed.values is None else indexed.values)
        pieces.append(
            _Rows(RowDerivatives(layout, piece, values, likelihood.slopes(piece, values)), indexed.codes, loadings)
        )
    modes, spreads = _modes(pieces, linear[where], precision)
    effects = modes + spreads * _NODES[:, None]
    logs = (_WEIGHTS.log() + _NODES**2 / 2)[:, None] + (spreads * precision**0.5).log() - precision * effects**2 / 2
    at_nodes = [own.at(effects) for own in pieces]
    for own, (rows, _) in zip(pieces, at_nodes, strict=True):
        logs.index_add_(1, own.codes, rows)
    # A node far in a tail can overflow, where it has no probability anyway.
    logs = logs.nan_to_num(-math.inf, -math.inf, -math.inf)
    posterior, gradient = logs.softmax(0), torch.zeros_like(linear)
    for own, (_, slopes) in zip(pieces, at_nodes, strict=True):
        _add_gradient(gradient, own, slopes, effects, posterior)
    gradient[where], without[where] = 0.0, modes
    return Integral(-float(logs.logsumexp(0).sum()), gradient, without)


def _modes(pieces: list[_Rows], modes: Tensor, precision: float) -> tuple[Tensor, Tensor]:
    """Each level's most probable effect, and the standard deviation of the normal curve that fits there."""
    damping, previous = torch.ones_like(modes), torch.zeros_like(modes)
    for _ in range(_MODE_STEPS):
        slope, curvature = precision * modes, torch.zeros_like(modes)
        for own in pieces:
            slopes = own.at(modes[None])[1]
            slope.index_add_(0, own.codes, slopes.z[0] * own.loadings)
            curvature.index_add_(0, own.codes, slopes.zz[0] * own.loadings**2)
        spreads = (curvature.clamp(min=0) + precision).rsqrt()
        step = -slope * spreads
        if not step.abs().max() > _MODE_TOLERANCE:
            break
        # Newton's method can swing around a mode, and ever shorter steps end that.
        damping = torch.where(step * previous < -(previous**2) / 2, damping / 2, damping)
        modes, previous = modes + damping * step * spreads, step
    return modes, spreads


def _add_gradient(gradient: Tensor, rows: _Rows, slopes: Slopes, effects: Tensor, posterior: Tensor) -> None:
    """By Fisher's identity, it is the posterior mean of the gradient given the effects."""
    shares = posterior[:, rows.codes]

    def mean(values: Tensor) -> Tensor:
        return torch.where(shares > 0, values * shares, 0.0).sum(0)

    layout, piece, _, _ = rows.derivatives
    for columns in rows.derivatives.chained(mean(slopes.z), None if slopes.w is None else mean(slopes.w)):
        add_totals(gradient, columns, torch.ones_like(rows.loadings))
    if layout.scale_shift and layout.scaling is not None and piece.design.scaling is not None:
        # The scale multiplies the random effect too.
        in_scale = mean(slopes.z * effects[:, rows.codes]) * rows.loadings / 2
        for columns in columns_of(layout.scaling, piece.design.scaling):
            add_totals(gradient, columns, in_scale)
