"""The negative log-likelihood with its gradient and Hessian (the observed information), as products of the design.

Each row's likelihood depends on two numbers alone: its position z on the latent scale, and a width (the
slope of h for an exact value, the rise of h for an interval). The rest is the chain rule.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...design.layout import Layout
from ...design.reduction import Combine, added
from ...design.rows import Design, PerRow
from ...design.tabulated import Observations
from ...distributions.latents import Latent
from ...distributions.likelihood import CERTAIN, EXACT, INTERVAL, LEFT, RIGHT, log_contribution
from .block_matrix import BlockMatrix
from .bordered import Information
from .cumulation import Points
from .products import Columns, add_products, add_totals, columns_of, mirror
from .sparse_rows import BorderedSum, entries_of, has_sparse_baselines, on_touched_points

#: Numbers in one piece's design: few enough to stay in the processor's cache.
_PIECE_NUMBERS = 2**19
_SPARSE_PIECE_ROWS = 2**20

_Result = TypeVar("_Result")


class Expansion(NamedTuple):
    """The value, gradient and Hessian of a function at one point."""

    value: float
    gradient: Tensor
    information: Information


@dataclass
class Piece(PerRow):
    """Rows of one kind. Late entry is a right-censored row with a negative weight."""

    kind: int
    design: Design
    #: Rows of the basis. As `SparseRows` they span all baselines, and the design has no mixture.
    position: Any
    width: Any
    weights: Tensor | None
    #: The positions of its rows among the observations.
    rows: Tensor
    lags: tuple[Any, ...] = ()

    def heights(self, rows: Any, baselines: Tensor) -> Tensor:
        """The values of `position` or `width` under the baselines `(J, size)`, leaving out any network."""
        if not isinstance(rows, Tensor):
            return rows @ baselines.ravel()
        return (rows * (baselines if self.design.mixture is None else self.design.mixture @ baselines)).sum(1)


class RowValues(NamedTuple):
    """The rows of a piece at some coefficients."""

    log_likelihoods: Tensor
    z: Tensor
    width: Tensor
    #: The part of z that is the scaled baseline.
    height: Tensor
    scale: Tensor | None
    #: The derivatives of z, of the width, of the height and of each transformed lag in the baselines.
    z_rows: Any
    width_rows: Any
    height_rows: Any
    lag_rows: tuple[Any, ...]
    shift_columns: list[Columns]
    #: Multiplies each row by whatever multiplies its shift.
    scaled_like_shift: Callable[[Any], Any]


class Slopes(NamedTuple):
    """Derivatives of each row's negative log-likelihood in z and in the width w; None stands for zero."""

    z: Tensor
    zz: Tensor
    w: Tensor | None = None
    ww: Tensor | None = None
    zw: Tensor | None = None

    def weighted(self, weights: Tensor | None) -> "Slopes":
        if weights is None:
            return self
        return Slopes(*(None if one is None else one * weights for one in self))  # type: ignore[arg-type]


def row_slopes(
    latent: Latent, kind: int, z: Tensor, width: Tensor, log_likelihood: Tensor, kink_width: float
) -> Slopes:
    first, second = latent.log_pdf_derivatives(z)
    if kind == EXACT:
        reciprocal = width.reciprocal()
        # At a kink, such as the Laplace density's, the second derivative is a point mass that no row sees. Its expected
        # value is used, as in Fisher scoring, unless central differences have smoothed the kink.
        second = second - latent.kink_information
        if kink_width:
            first = (latent.log_pdf(z + kink_width) - latent.log_pdf(z - kink_width)) / (2 * kink_width)
            slope_change = latent.log_pdf_derivatives(z + kink_width)[0] - latent.log_pdf_derivatives(z - kink_width)[0]
            second = slope_change / (2 * kink_width) + 1e-2 * second
        return Slopes(-first, -second, -reciprocal, reciprocal * reciprocal)
    if kind == RIGHT:
        hazard = latent.log_hazard(z).exp()
        return Slopes(hazard, (hazard * (first + hazard)).nan_to_num(0.0))
    low = (latent.log_pdf(z) - log_likelihood).exp()
    if kind == LEFT:
        return Slopes(-low, (low * (low - first)).nan_to_num(0.0))
    high = (latent.log_pdf(z + width) - log_likelihood).exp()
    density_slope_low, density_slope_high = (
        (low * first).nan_to_num(0.0),
        (high * latent.log_pdf_derivatives(z + width)[0]).nan_to_num(0.0),
    )
    score = high - low
    return Slopes(
        -score,
        score * score + density_slope_low - density_slope_high,
        -high,
        high * high - density_slope_high,
        high * score - density_slope_high,
    )


class Likelihood:
    """The negative log-likelihood of a sample, in linear coordinates."""

    def __init__(self, layout: Layout, observations: Observations) -> None:
        self.layout, self.total_weight = layout, observations.outcome.total_weight
        #: For a latent density with kinks: how far to either side of each row its derivatives are averaged.
        self.kink_width = 0.0
        self.pieces, self.count = list(_pieces(layout, observations)), len(observations)
        self.points: Points | None = None
        if has_sparse_baselines(layout):
            self.points, self.pieces = _with_sparse_rows(layout, self.pieces)

    def reduce(self, function: Callable[..., _Result], *arguments: Any, combine: Combine = added) -> _Result:
        """`function(likelihood, *arguments)` for each partition of the rows, joined by `combine`.

        Only such a function may read `pieces`. Rows in memory are a single partition.
        """
        return function(self, *arguments)

    @property
    def spanning_baselines(self) -> "Likelihood":
        """The likelihood of enough rows to show how far a change of the baselines moves h in any row."""
        return self

    def value(self, linear: Tensor) -> float:
        total = sum(self._add_piece(piece, linear, None, None) for piece in self.pieces)
        return total if math.isfinite(total) else math.inf

    def value_nearby(self, linear: Tensor, centre: Tensor, expansion: Expansion) -> float:
        """The value at a point so near the `centre` of an expansion that partitioned rows need no pass for it."""
        return self.value(linear)

    def expand(self, linear: Tensor) -> Expansion:
        layout, gradient, total = self.layout, torch.zeros_like(linear), 0.0
        sums = BlockMatrix.zeros(len(linear), layout.tail) if self.points is None else BorderedSum(layout, self.points)
        for piece in self.pieces:
            total += self._add_piece(piece, linear, gradient, sums)
            if not math.isfinite(total):
                break
        if isinstance(sums, BorderedSum):
            bordered = sums.total(mirror(sums.corner))
            # Only one block can be eliminated, and a factor with more levels than there are thresholds is the larger.
            information: Information = bordered.dense() if layout.tail > bordered.split else bordered
        else:
            information = mirror(sums)
        is_finite = math.isfinite(total + float(gradient.sum())) and information.is_finite()
        return Expansion(total if is_finite else math.inf, gradient, information)

    @functools.cached_property
    def reach(self) -> Tensor:
        """The most that a unit change of each coefficient moves its term: its column's largest entry, or one."""
        layout = self.layout
        reach = torch.ones(layout.size, dtype=torch.float64)
        for piece in self.pieces:
            for slots, additive in ((layout.shift, piece.design.shift), (layout.scaling, piece.design.scaling)):
                if slots is not None and additive is not None:
                    largest = torch.maximum(additive.dense.amax(0), -additive.dense.amin(0))
                    reach[slots.dense] = reach[slots.dense].maximum(largest)
        return reach

    def row_values(self, piece: Piece, linear: Tensor) -> RowValues:
        layout, design = self.layout, piece.design
        baselines, phi = linear[layout.baseline], linear[layout.autoregressive]
        scale = None
        if layout.scaling is not None and design.scaling is not None:
            scale = (layout.scaling.value(design.scaling, linear) / 2).exp()

        def transformed(rows: Any, factor: Tensor | None) -> tuple[Tensor, Any]:
            """`factor * a(y)' theta(x)`, and its derivative in the baselines."""
            baseline_offset = None if design.baseline_offset is None else (rows * design.baseline_offset).sum(1)
            rows = rows if design.increment_factor is None else rows * design.increment_factor
            if design.mixture is not None:
                rows = (design.mixture.T[:, None] * rows.T).flatten(0, 1).T
            if factor is not None:
                rows, baseline_offset = (
                    rows * factor[:, None],
                    None if baseline_offset is None else baseline_offset * factor,
                )
            return rows @ baselines if baseline_offset is None else rows @ baselines + baseline_offset, rows

        scaled_like_shift = functools.partial(_scaled_like_shift, scale if layout.scale_shift else None)
        height, height_rows = transformed(piece.position, scale)
        width, width_rows = (height, None) if piece.width is None else transformed(piece.width, scale)
        z, z_rows = height + scaled_like_shift(layout.shift.value(design.shift, linear)), height_rows
        shift_columns = columns_of(layout.shift, design.shift)
        lag_rows: tuple[Any, ...] = ()
        if piece.lags:
            lag_values, lag_rows = zip(*(transformed(rows, None) for rows in piece.lags), strict=True)
            lagged = torch.stack(lag_values, 1) + (0.0 if design.lag_offset is None else design.lag_offset)
            z = z + scaled_like_shift(lagged @ phi)
            z_rows = sum((scaled_like_shift(rows * one) for rows, one in zip(lag_rows, phi, strict=True)), z_rows)
            shift_columns.append(Columns(layout.autoregressive, lagged))
        rows = log_contribution(layout.latent, z, (piece.kind,), z, width)
        return RowValues(
            rows, z, width, height, scale, z_rows, width_rows, height_rows, lag_rows, shift_columns, scaled_like_shift
        )

    def slopes(self, piece: Piece, values: RowValues) -> Slopes:
        """With the rows' weights."""
        latent = self.layout.latent
        slopes = row_slopes(latent, piece.kind, values.z, values.width, values.log_likelihoods, self.kink_width)
        return slopes.weighted(piece.weights)

    def _add_piece(
        self, piece: Piece, linear: Tensor, gradient: Tensor | None, information: BlockMatrix | BorderedSum | None
    ) -> float:
        layout, design, values = self.layout, piece.design, self.row_values(piece, linear)
        rows, z, width, height, _, z_rows, width_rows, height_rows, lag_rows, shift_columns, scaled_like_shift = values
        value = -float(rows.sum() if piece.weights is None else rows @ piece.weights)
        if gradient is None or information is None or not math.isfinite(value):
            return value

        slopes = self.slopes(piece, values)
        own = layout.baseline
        # Each row's mixed second derivatives: in the baselines and z, and in the baselines and the width.
        with_z, with_width = z_rows * slopes.zz[:, None], None
        gradient[own] += slopes.z @ z_rows
        if width_rows is not None and slopes.w is not None and slopes.ww is not None:
            with_width = width_rows * slopes.ww[:, None]
            if slopes.zw is not None:
                with_z.addcmul_(width_rows, slopes.zw[:, None])
                with_width.addcmul_(z_rows, slopes.zw[:, None])
            gradient[own] += slopes.w @ width_rows
            add_products(information, Columns(own, width_rows), Columns(own, with_width), None)
        add_products(information, Columns(own, z_rows), Columns(own, with_z), None)
        in_shift = scaled_like_shift(slopes.z), scaled_like_shift(scaled_like_shift(slopes.zz))
        _add_additive(gradient, information, shift_columns, *in_shift, Columns(own, scaled_like_shift(with_z)))
        # A sparse border takes each group of columns whole, so each lag brings zeros for the other lags.
        for unit, one in zip(torch.eye(len(lag_rows), dtype=torch.float64), lag_rows, strict=True):
            of_lag = Columns(layout.autoregressive, in_shift[0][:, None] * unit)
            add_products(information, of_lag, Columns(own, one), None)
        if layout.scaling is None or design.scaling is None:
            return value

        # The scale is exp(gamma / 2), so gamma moves the height and the width by half of themselves.
        if layout.scale_shift:
            height, height_rows = z, z_rows
        half = height / 2
        first, with_shift = slopes.z * half, slopes.zz * half
        with_baselines = with_z * half[:, None] + height_rows * (slopes.z / 2)[:, None]
        second = with_shift * half
        if width_rows is not None and with_width is not None and slopes.w is not None and slopes.ww is not None:
            mixed = 0.0 if slopes.zw is None else slopes.zw * width / 2
            first, with_shift = first + slopes.w * width / 2, with_shift + mixed
            second = second + 2 * mixed * half + slopes.ww * (width / 2) ** 2
            with_baselines += with_width * (width / 2)[:, None] + width_rows * (slopes.w / 2)[:, None]
        if layout.scale_shift:
            with_shift = scaled_like_shift(with_shift + slopes.z / 2)
        scaling_columns = columns_of(layout.scaling, design.scaling)
        _add_additive(gradient, information, scaling_columns, first, second + first / 2, Columns(own, with_baselines))
        for scaling in scaling_columns:
            for shift in shift_columns:
                add_products(information, scaling, shift, with_shift)
        return value


def _scaled_like_shift(factor: Tensor | None, values: Any) -> Any:
    if factor is None:
        return values
    return values * (factor if isinstance(values, Tensor) and values.dim() == 1 else factor[:, None])


def _add_additive(
    gradient: Tensor,
    information: BlockMatrix | BorderedSum,
    groups: list[Columns],
    first: Tensor,
    second: Tensor,
    with_baselines: Columns,
) -> None:
    """Add one additive predictor, given the rows' derivatives in it."""
    for j, columns in enumerate(groups):
        add_totals(gradient, columns, first)
        add_products(information, columns, with_baselines, None)
        for other in groups[: j + 1]:
            add_products(information, columns, other, second)


def _pieces(layout: Layout, observations: Observations) -> Iterator[Piece]:
    table, weights = observations.table, observations.outcome.weights
    design, rows = observations.design.replace(arguments=[]), torch.arange(len(observations))
    wholes = []
    for kind in table.kinds:
        if kind != CERTAIN:
            whole = Piece(kind, design, table.position, table.width if kind <= INTERVAL else None, weights, rows)
            wholes.append(whole if len(table.kinds) == 1 else whole.take((table.kind == kind).nonzero()[:, 0]))
    if table.entry is not None and table.is_late is not None:
        negative = -(torch.ones_like(observations.outcome.lower) if weights is None else weights)
        wholes.append(Piece(RIGHT, design, table.entry, None, negative, rows).take(table.is_late.nonzero()[:, 0]))
    dense_columns = layout.autoregressive.stop
    step = min(2**16, max(1024, _PIECE_NUMBERS // dense_columns))
    if has_sparse_baselines(layout):
        # Each piece adds a whole border to the information, so there are as few as can be.
        step = _SPARSE_PIECE_ROWS
    for whole in wholes:
        for start in range(0, len(whole.position), step):
            piece = whole.take(slice(start, start + step))
            yield piece if piece.design.lags is None else piece.replace(lags=tuple(piece.design.lags.unbind(1)))


def _with_sparse_rows(layout: Layout, pieces: list[Piece]) -> tuple[Points, list[Piece]]:
    matrices = [
        entries_of(rows, piece.design.mixture, layout.baseline.stop)
        for piece in pieces
        for rows in (piece.position, piece.width, *piece.lags)
        if rows is not None
    ]
    points, converted = on_touched_points(layout, matrices)
    remaining = iter(converted)
    return points, [
        piece.replace(
            design=piece.design.replace(mixture=None),
            position=next(remaining),
            width=None if piece.width is None else next(remaining),
            lags=tuple(next(remaining) for _ in piece.lags),
        )
        for piece in pieces
    ]
