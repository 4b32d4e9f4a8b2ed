"""Linear algebra that several layers share."""

import torch
from torch import Tensor


def dependent_columns(gram: Tensor, norms: Tensor, tolerance: float = 1e-12) -> Tensor:
    """Which columns are combinations of earlier ones, as R's `lm` decides it.

    Args:
        gram: The cross-products of the columns, possibly after others were projected out.
        norms: Their sums of squares before that.
    """
    dependent = norms <= 0
    (remaining,) = (~dependent).nonzero(as_tuple=True)
    scale = norms[remaining].rsqrt()
    rest = gram[remaining][:, remaining] * scale * scale[:, None]
    # Each remaining column as a combination of the given ones, once earlier ones are projected out.
    loadings = torch.eye(len(rest), dtype=rest.dtype)
    while len(remaining):
        factor, failed_at = torch.linalg.cholesky_ex(rest)
        valid = int(failed_at) - 1 if failed_at else len(rest)
        if failed_at:
            factor = torch.linalg.cholesky_ex(rest[:valid, :valid])[0]
        unit_residuals = torch.linalg.solve_triangular(factor, loadings[:valid], upper=False)
        # A residual that is the difference of large multiples carries their rounding errors.
        small = ((factor.diagonal() ** 2 <= tolerance) | (unit_residuals.square().sum(1) > 20 / tolerance)).nonzero()
        first = int(small[0]) if len(small) else valid
        if first == len(rest):
            break
        dependent[remaining[first]] = True
        projected = torch.linalg.solve_triangular(factor[:first, :first], rest[:first, first + 1 :], upper=False)
        loadings = loadings[first + 1 :] - projected.T @ unit_residuals[:first]
        rest, remaining = rest[first + 1 :, first + 1 :] - projected.T @ projected, remaining[first + 1 :]
    return dependent


def last_entries(rows: Tensor, tolerance: float = 1e-5) -> list[int]:
    """The places at which a combination of the independent `rows` can have its last non-zero entry."""
    ending_at: dict[int, Tensor] = {}
    for row in rows:
        while (last := int((row.abs() > tolerance * row.abs().max()).nonzero()[-1])) in ending_at:
            row = row - row[last] * ending_at[last]
            row[last:] = 0.0
        ending_at[last] = row / row[last]
    return list(ending_at)
