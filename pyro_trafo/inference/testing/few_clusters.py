"""Wald's test with a sandwich that rests on few clusters, or on few rows.

The fit draws each unit's score towards zero, so the sandwich is too small, and it is noisy where a few units decide a
coefficient. Both effects are worked out under the fitted model, as by Bell and McCaffrey (2002, Survey Methodology 28).
The statistic is then referred to the Hotelling distribution that has the same noise (Pustejovsky and Tipton 2018,
Journal of Business and Economic Statistics 36).
"""

import torch
from torch import Tensor

from ...design.partitioned import in_memory
from ..covariance import Covariance
from ..hessian.scores import RowDerivatives, RowMatrix, row_derivatives
from .local_model import LocalModel, as_matrix
from .significance import Significance, wald_test

#: Each unit has a matrix over the tested coefficients, and together these hold at most so many numbers.
MAX_NUMBERS = 2**24
#: The units with the most leverage are treated exactly, in matrices of at most so many columns and numbers.
_EXACT_COLUMNS, _EXACT_NUMBERS = 1000, 2**22
#: A level within one cluster leaves the sandwich nothing to rescale, so the share that it sees counts as this much.
_LEAST_SHARE = 0.01


def adjusted_wald_test(model: LocalModel, covariance: Covariance, index: Tensor) -> Significance:
    """The test that the coefficients in `index` are zero. `covariance` is a sandwich."""
    count, identity = len(index), torch.eye(len(index), dtype=torch.float64)
    clusters = in_memory(model.rows, "This test").outcome.clusters
    unit = torch.arange(len(model.rows)) if clusters is None else clusters.unique(return_inverse=True)[1]
    contrasts = covariance.factor.solve((torch.arange(model.layout.size)[:, None] == index).double())
    # In these coordinates, the model's own covariance of the estimates is the identity.
    whitening = _inverse_root(contrasts[index], 1e-300)
    contrasts = model.to_linear(contrasts @ whitening)

    shares = _information_shares(model, unit, contrasts)
    most = max(1, min(_EXACT_COLUMNS, _EXACT_NUMBERS // model.layout.size) // count)
    leading = shares.diagonal(0, 1, 2).sum(1).argsort(descending=True, stable=True)[:most]
    # The covariances of the units' fitted scores: of each with itself, and between the leading ones.
    own, between = shares - shares @ shares, -_overlaps(model, covariance, unit, leading, contrasts)
    places = torch.arange(len(leading))
    own[leading] = shares[leading] + between[places, places]
    between[places, places] = 0.0

    inflation = _inverse_root(identity - (shares - own).sum(0), _LEAST_SHARE)
    blocks = inflation @ torch.cat([own, between.flatten(0, 1)]) @ inflation
    noise = float((blocks * blocks.mT).sum() + blocks.diagonal(0, 1, 2).sum(1).square().sum())
    df = max(min(count * (count + 1) / max(noise, 1e-300), len(shares) - 1), count)
    # The inflation takes the place of the sandwich's own factor for the number of units.
    sandwich = whitening @ covariance.block(index) @ whitening * (1 - 1 / len(shares))
    return wald_test(whitening @ model.vector[index], inflation @ sandwich @ inflation, df)


def _inverse_root(matrix: Tensor, least: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=least).rsqrt() @ vectors.T


def _moves(rows: RowDerivatives, contrasts: Tensor) -> tuple[Tensor, Tensor]:
    """How the contrasts move each row's z and width, and its slopes in those two: each `(2, rows, contrasts)`."""
    ones = torch.ones_like(rows.slopes.z)
    _, zz, _, ww, zw = ((0 * ones if slope is None else slope)[:, None] for slope in rows.slopes)
    in_z = as_matrix(rows, ones, None).times(contrasts)
    in_width = 0 * in_z if rows.slopes.w is None else as_matrix(rows, 0 * ones, ones).times(contrasts)
    return torch.stack([in_z, in_width]), torch.stack([zz * in_z + zw * in_width, zw * in_z + ww * in_width])


def _information_shares(model: LocalModel, unit: Tensor, contrasts: Tensor) -> Tensor:
    """Each unit's information on the contrasts: `(units, contrasts, contrasts)`."""
    count = contrasts.shape[1]
    shares = contrasts.new_zeros(count, int(unit.max()) + 1, count)
    for rows in model.pieces:
        moves, slopes = _moves(rows, contrasts)
        for j, own in enumerate(shares):
            own.index_add_(0, unit[rows.piece.rows], (moves[:, :, j, None] * slopes).sum(0))
    return shares.transpose(0, 1)


def _overlaps(model: LocalModel, covariance: Covariance, unit: Tensor, leading: Tensor, contrasts: Tensor) -> Tensor:
    """`C' H_g B H_h C` for all pairs of `leading` units: C are the contrasts, H the information, B the bread."""
    place = torch.full((int(unit.max()) + 1,), -1).index_copy(0, leading, torch.arange(len(leading)))[unit]
    (chosen,) = (place >= 0).nonzero(as_tuple=True)
    rows = in_memory(model.rows, "This test").take(chosen)
    pieces = [(own, _moves(own, contrasts)[1]) for own in row_derivatives(model.layout, rows, model.linear)]
    identity, products = torch.eye(len(leading), dtype=torch.float64), []
    for j in range(contrasts.shape[1]):
        parts = (
            (
                place[chosen[own.piece.rows]],
                own.chained(slopes[0, :, j], None if own.slopes.w is None else slopes[1, :, j]),
            )
            for own, slopes in pieces
        )
        products.append(RowMatrix.of(model.layout, len(leading), parts).transposed_times(identity))
    columns = model.to_estimated(torch.stack(products, 2).flatten(1)) * covariance.kept[:, None]
    shape = len(leading), contrasts.shape[1]
    return (columns.T @ covariance.factor.solve(columns)).reshape(*shape, *shape).transpose(1, 2)
