"""The negative log-likelihood with its gradient and information, as weighted products of the design.

Each row's likelihood depends on two numbers alone: its position z on the latent scale, and a width (the
slope of h for an exact value, the rise of h for an interval). The rest is the chain rule.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..design.rows import Design, PerRow
from ..design.structure import Structure
from ..design.tabulated import Sample
from ..distributions.latents import Latent
from ..distributions.likelihood import CERTAIN, EXACT, INTERVAL, LEFT, RIGHT, log_contribution
from .arrow import Arrow
from .products import Columns, add_products, add_totals, columns_of, mirror

#: Numbers in one piece's design: few enough to stay in the processor's cache.
_PIECE_NUMBERS = 2**19


class Expansion(NamedTuple):
    """A function to second order, at one point."""

    value: float
    gradient: Tensor
    information: Arrow


@dataclass
class Piece(PerRow):
    """Rows of one kind. Late entry is a right-censored row with a negative weight."""

    kind: int
    design: Design
    position: Tensor
    width: Tensor | None
    weights: Tensor | None


class Slopes(NamedTuple):
    """Derivatives of each row's negative log-likelihood in z and in the width w; None stands for zero."""

    z: Tensor
    zz: Tensor
    w: Tensor | None = None
    ww: Tensor | None = None
    zw: Tensor | None = None


def row_slopes(latent: Latent, kind: int, z: Tensor, width: Tensor, log_likelihood: Tensor, blur: float) -> Slopes:
    first, second = latent.log_pdf_derivatives(z)
    if kind == EXACT:
        reciprocal = width.reciprocal()
        # A kink, as the Laplace law has, counts with its expected curvature, or is spread over 2 * blur.
        second = second - latent.kink_information
        if blur:
            first = (latent.log_pdf(z + blur) - latent.log_pdf(z - blur)) / (2 * blur)
            turn = latent.log_pdf_derivatives(z + blur)[0] - latent.log_pdf_derivatives(z - blur)[0]
            second = turn / (2 * blur) + 1e-2 * second
        return Slopes(-first, -second, -reciprocal, reciprocal * reciprocal)
    if kind == RIGHT:
        hazard = latent.log_hazard(z).exp()
        return Slopes(hazard, (hazard * (first + hazard)).nan_to_num(0.0))
    low = (latent.log_pdf(z) - log_likelihood).exp()
    if kind == LEFT:
        return Slopes(-low, (low * (low - first)).nan_to_num(0.0))
    high = (latent.log_pdf(z + width) - log_likelihood).exp()
    bend_low, bend_high = (
        (low * first).nan_to_num(0.0),
        (high * latent.log_pdf_derivatives(z + width)[0]).nan_to_num(0.0),
    )
    score = high - low
    return Slopes(
        -score, score * score + bend_low - bend_high, -high, high * high - bend_high, high * score - bend_high
    )


class Likelihood:
    """The negative log-likelihood of a sample, in linear coordinates."""

    def __init__(self, structure: Structure, sample: Sample) -> None:
        self.structure, self.total_weight = structure, sample.outcome.total_weight
        #: For a latent law with kinks: how far around each row its derivatives are averaged.
        self.blur = 0.0
        self.pieces, self.count = list(_pieces(structure, sample)), len(sample)

    def value(self, linear: Tensor) -> float:
        total = sum(self._add_piece(piece, linear, None, None) for piece in self.pieces)
        return total if math.isfinite(total) else math.inf

    def expand(self, linear: Tensor) -> Expansion:
        gradient, information = torch.zeros_like(linear), Arrow.zeros(len(linear), self.structure.tail)
        total = 0.0
        for piece in self.pieces:
            total += self._add_piece(piece, linear, gradient, information)
            if not math.isfinite(total):
                break
        is_finite = math.isfinite(total + float(gradient.sum())) and information.is_finite()
        return Expansion(total if is_finite else math.inf, gradient, mirror(information))

    @functools.cached_property
    def reach(self) -> Tensor:
        """The largest entry of each dense column, and one elsewhere. A rare level's far exceeds its spread."""
        structure = self.structure
        reach = torch.ones(structure.size, dtype=torch.float64)
        for piece in self.pieces:
            for slots, additive in ((structure.shift, piece.design.shift), (structure.scaling, piece.design.scaling)):
                if slots is not None and additive is not None:
                    largest = torch.maximum(additive.dense.amax(0), -additive.dense.amin(0))
                    reach[slots.dense] = reach[slots.dense].maximum(largest)
        return reach

    def _add_piece(self, piece: Piece, linear: Tensor, gradient: Tensor | None, information: Arrow | None) -> float:
        structure, design = self.structure, piece.design
        baselines, phi = linear[structure.baseline], linear[structure.autoregressive]
        scale = None
        if structure.scaling is not None and design.scaling is not None:
            scale = (structure.scaling.value(design.scaling, linear) / 2).exp()

        def transformed(rows: Tensor, factor: Tensor | None) -> tuple[Tensor, Tensor]:
            """`factor * a(y)' theta(x)`, and its derivative in the baselines."""
            lift = None if design.lift is None else (rows * design.lift).sum(1)
            rows = rows if design.gain is None else rows * design.gain
            if design.mixture is not None:
                rows = (design.mixture.T[:, None] * rows.T).flatten(0, 1).T
            if factor is not None:
                rows, lift = rows * factor[:, None], None if lift is None else lift * factor
            return rows @ baselines if lift is None else rows @ baselines + lift, rows

        height, height_rows = transformed(piece.position, scale)
        width, width_rows = (height, None) if piece.width is None else transformed(piece.width, scale)
        z, z_rows = height + structure.shift.value(design.shift, linear), height_rows
        shift_columns = columns_of(structure.shift, design.shift)
        lag_rows: tuple[Tensor, ...] = ()
        if design.lags is not None:
            lag_values, lag_rows = zip(*(transformed(rows, None) for rows in design.lags.unbind(1)), strict=True)
            lagged = torch.stack(lag_values, 1) + (0.0 if design.lag_offset is None else design.lag_offset)
            z, z_rows = z + lagged @ phi, z_rows + torch.stack(lag_rows, -1) @ phi
            shift_columns.append(Columns(structure.autoregressive, lagged))
        rows = log_contribution(structure.latent, z, (piece.kind,), z, width)
        value = -float(rows.sum() if piece.weights is None else rows @ piece.weights)
        if gradient is None or information is None or not math.isfinite(value):
            return value

        slopes = row_slopes(structure.latent, piece.kind, z, width, rows, self.blur)
        if piece.weights is not None:
            slopes = Slopes(*(None if one is None else one * piece.weights for one in slopes))  # type: ignore[arg-type]
        own = structure.baseline
        # The information between the baselines and z, and between them and the width.
        with_z, with_width = z_rows * slopes.zz[:, None], None
        gradient[own] += slopes.z @ z_rows
        if width_rows is not None and slopes.w is not None and slopes.ww is not None:
            with_width = width_rows * slopes.ww[:, None]
            if slopes.zw is not None:
                with_z.addcmul_(width_rows, slopes.zw[:, None])
                with_width.addcmul_(z_rows, slopes.zw[:, None])
            gradient[own] += slopes.w @ width_rows
            information.head[own, own] += width_rows.T @ with_width
        information.head[own, own] += z_rows.T @ with_z
        _add_additive(gradient, information, shift_columns, slopes.z, slopes.zz, Columns(own, with_z))
        for j, one in enumerate(lag_rows, structure.autoregressive.start):
            information.head[j, own] += slopes.z @ one
        if structure.scaling is None or design.scaling is None:
            return value

        # The scale is exp(gamma / 2), so gamma moves the height and the width by half of themselves.
        half = height / 2
        first, with_shift = slopes.z * half, slopes.zz * half
        with_baselines = with_z * half[:, None] + height_rows * (slopes.z / 2)[:, None]
        second = with_shift * half
        if width_rows is not None and with_width is not None and slopes.w is not None and slopes.ww is not None:
            mixed = 0.0 if slopes.zw is None else slopes.zw * width / 2
            first, with_shift = first + slopes.w * width / 2, with_shift + mixed
            second = second + 2 * mixed * half + slopes.ww * (width / 2) ** 2
            with_baselines += with_width * (width / 2)[:, None] + width_rows * (slopes.w / 2)[:, None]
        scaling_columns = columns_of(structure.scaling, design.scaling)
        _add_additive(gradient, information, scaling_columns, first, second + first / 2, Columns(own, with_baselines))
        for scaling in scaling_columns:
            for shift in shift_columns:
                add_products(information, scaling, shift, with_shift)
        return value


def _add_additive(
    gradient: Tensor, information: Arrow, groups: list[Columns], first: Tensor, second: Tensor, with_baselines: Columns
) -> None:
    """Add one additive predictor, given the rows' derivatives in it."""
    for j, columns in enumerate(groups):
        add_totals(gradient, columns, first)
        add_products(information, columns, with_baselines, None)
        for other in groups[: j + 1]:
            add_products(information, columns, other, second)


def _pieces(structure: Structure, sample: Sample) -> Iterator[Piece]:
    table, weights = sample.table, sample.outcome.weights
    design = sample.design.replace(arguments=[])
    wholes = []
    for kind in table.kinds:
        if kind != CERTAIN:
            whole = Piece(kind, design, table.position, table.width if kind <= INTERVAL else None, weights)
            wholes.append(whole if len(table.kinds) == 1 else whole.take((table.kind == kind).nonzero()[:, 0]))
    if table.entry is not None and table.is_late is not None:
        negative = -(torch.ones_like(sample.outcome.lower) if weights is None else weights)
        wholes.append(Piece(RIGHT, design, table.entry, None, negative).take(table.is_late.nonzero()[:, 0]))
    dense_columns = structure.autoregressive.stop
    step = min(2**16, max(1024, _PIECE_NUMBERS // dense_columns))
    for whole in wholes:
        yield from (whole.take(slice(start, start + step)) for start in range(0, len(whole.position), step))
