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
    while len(remaining):
        factor, failed_at = torch.linalg.cholesky_ex(rest)
        valid = int(failed_at) - 1 if failed_at else len(rest)
        if failed_at:
            factor = torch.linalg.cholesky_ex(rest[:valid, :valid])[0]
        small = (factor.diagonal() ** 2 <= tolerance).nonzero()
        first = int(small[0]) if len(small) else valid
        if first == len(rest):
            break
        dependent[remaining[first]] = True
        projected = torch.linalg.solve_triangular(factor[:first, :first], rest[:first, first + 1 :], upper=False)
        rest, remaining = rest[first + 1 :, first + 1 :] - projected.T @ projected, remaining[first + 1 :]
    return dependent
