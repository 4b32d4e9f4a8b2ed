"""The likelihood with one random effect integrated out, level by level.

The integrals are taken by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994, Biometrika 81). Unlike Laplace's
approximation, it stays accurate for levels of two or three rows.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from ...distributions.likelihood import log_contribution
from ..hessian.derivatives import Likelihood, Piece, Slopes, row_slopes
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


@dataclass
class _Rows(ABC):
    """One piece of the rows, with the random effect at zero."""

    derivatives: RowDerivatives
    codes: Tensor
    #: How far a unit of its level's effect moves each row's z, or the logarithm of its scale.
    loadings: Tensor

    def at(self, effects: Tensor) -> tuple[Tensor, Slopes]:
        """The weighted log-likelihoods `(k, rows)` and their slopes, for k values `(k, levels)` of each effect."""
        layout, piece, _, _ = self.derivatives
        z, width = self.moved(effects)
        own = log_contribution(layout.latent, z, (piece.kind,), z, width)
        slopes = row_slopes(layout.latent, piece.kind, z, width, own, 0.0)
        return own if piece.weights is None else own * piece.weights, slopes.weighted(piece.weights)

    @abstractmethod
    def moved(self, effects: Tensor) -> tuple[Tensor, Tensor]:
        """The rows' z and width, given the effects."""

    @abstractmethod
    def in_effect(self, effects: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivatives of each row's negative log-likelihood in its effect."""

    @abstractmethod
    def add_gradient(self, gradient: Tensor, slopes: Slopes, effects: Tensor, posterior: Tensor) -> None:
        """By Fisher's identity, it is the posterior mean of the gradient given the effects."""

    def _mean(self, values: Tensor, posterior: Tensor) -> Tensor:
        shares = posterior[:, self.codes]
        return torch.where(shares > 0, values * shares, 0.0).sum(0)

    def _add_chained(self, gradient: Tensor, in_z: Tensor, in_width: Tensor | None) -> None:
        for columns in self.derivatives.chained(in_z, in_width):
            add_totals(gradient, columns, torch.ones_like(self.loadings))

    def _add_in_scale(self, gradient: Tensor, in_log_scale: Tensor) -> None:
        layout, piece, _, _ = self.derivatives
        if layout.scaling is not None and piece.design.scaling is not None:
            for columns in columns_of(layout.scaling, piece.design.scaling):
                add_totals(gradient, columns, in_log_scale / 2)


class _ShiftedRows(_Rows):
    def moved(self, effects: Tensor) -> tuple[Tensor, Tensor]:
        z = self.derivatives.values.z + effects[:, self.codes] * self.loadings
        return z, self.derivatives.values.width.expand_as(z)

    def in_effect(self, effects: Tensor) -> tuple[Tensor, Tensor]:
        slopes = self.at(effects)[1]
        return slopes.z * self.loadings, slopes.zz * self.loadings**2

    def add_gradient(self, gradient: Tensor, slopes: Slopes, effects: Tensor, posterior: Tensor) -> None:
        in_width = None if slopes.w is None else self._mean(slopes.w, posterior)
        self._add_chained(gradient, self._mean(slopes.z, posterior), in_width)
        if self.derivatives.layout.scale_shift:
            # The scale multiplies the random effect too.
            self._add_in_scale(gradient, self._mean(slopes.z * effects[:, self.codes], posterior) * self.loadings)


class _ScaledRows(_Rows):
    @property
    def _height(self) -> Tensor:
        """The part of z that the scale multiplies."""
        layout, _, values, _ = self.derivatives
        return values.z if layout.scale_shift else values.height

    def _factors(self, effects: Tensor) -> Tensor:
        return (effects[:, self.codes] * self.loadings).exp()

    def moved(self, effects: Tensor) -> tuple[Tensor, Tensor]:
        values, factors = self.derivatives.values, self._factors(effects)
        return values.z + (factors - 1) * self._height, factors * values.width

    def in_effect(self, effects: Tensor) -> tuple[Tensor, Tensor]:
        factors, slopes = self._factors(effects), self.at(effects)[1]
        height, width = factors * self._height, factors * self.derivatives.values.width
        z, zz, w, ww, zw = (0.0 * height if one is None else one for one in slopes)
        first = z * height + w * width
        second = first + zz * height**2 + 2 * zw * height * width + ww * width**2
        return first * self.loadings, second * self.loadings**2

    def add_gradient(self, gradient: Tensor, slopes: Slopes, effects: Tensor, posterior: Tensor) -> None:
        (layout, _, values, _), factors = self.derivatives, self._factors(effects)
        in_height = self._mean(slopes.z * factors, posterior)
        in_z = in_height if layout.scale_shift else self._mean(slopes.z, posterior)
        self._add_chained(gradient, in_z, None if slopes.w is None else self._mean(slopes.w * factors, posterior))
        gradient[layout.baseline] += (in_height - in_z) @ values.height_rows
        self._add_in_scale(gradient, (in_height - in_z) * values.height)


def _rows_of(likelihood: Likelihood, piece: Piece, linear: Tensor, where: slice) -> _Rows:
    layout, values = likelihood.layout, likelihood.row_values(piece, linear)
    derivatives = RowDerivatives(layout, piece, values, likelihood.slopes(piece, values))
    ones = torch.ones_like(values.z)
    if where in layout.shift.indexed:
        indexed = piece.design.shift.indexed[layout.shift.indexed.index(where)]
        loadings = values.scaled_like_shift(ones if indexed.values is None else indexed.values)
        return _ShiftedRows(derivatives, indexed.codes, loadings)
    assert layout.scaling is not None and piece.design.scaling is not None
    indexed = piece.design.scaling.indexed[layout.scaling.indexed.index(where)]
    return _ScaledRows(derivatives, indexed.codes, (ones if indexed.values is None else indexed.values) / 2)


def integrated(likelihood: Likelihood, linear: Tensor, where: slice, precision: float) -> Integral:
    """The effects in `where` are normal with this precision. `linear` holds a first guess of their modes."""
    without = linear.clone()
    without[where] = 0.0
    pieces = [_rows_of(likelihood, piece, without, where) for piece in likelihood.pieces]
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
        own.add_gradient(gradient, slopes, effects, posterior)
    gradient[where], without[where] = 0.0, modes
    return Integral(-float(logs.logsumexp(0).sum()), gradient, without)


def _modes(pieces: list[_Rows], modes: Tensor, precision: float) -> tuple[Tensor, Tensor]:
    """Each level's most probable effect, and the standard deviation of the normal curve that fits there."""
    damping, previous = torch.ones_like(modes), torch.zeros_like(modes)
    for _ in range(_MODE_STEPS):
        slope, curvature = precision * modes, torch.zeros_like(modes)
        for own in pieces:
            first, second = own.in_effect(modes[None])
            slope.index_add_(0, own.codes, first[0])
            curvature.index_add_(0, own.codes, second[0])
        spreads = (curvature.clamp(min=0) + precision).rsqrt()
        step = -slope * spreads
        if not step.abs().max() > _MODE_TOLERANCE:
            break
        # Newton's method can swing around a mode, and ever shorter steps end that.
        damping = torch.where(step * previous < -(previous**2) / 2, damping / 2, damping)
        modes, previous = modes + damping * step * spreads, step
    return modes, spreads
