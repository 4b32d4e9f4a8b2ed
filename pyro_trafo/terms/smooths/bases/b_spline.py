"""`bs`: B-splines on even knots, penalised by the integral of a squared derivative.

Wood (2017), "P-splines with derivative based penalties and tensor product smoothing of unevenly distributed data",
Statistics and Computing 27.
"""

import numpy as np

from ..margin import Request
from .algebra import b_splines, diagonalised
from .p_spline import MAX_DEGREE, EvenSplines


def b_spline(request: Request) -> EvenSplines:
    given = request.orders(2, "the degree, or [the degree, the order of the derivative]") or [3]
    degree = request.whole("the degree in m", given[0], 1, MAX_DEGREE)
    order = request.whole("the order of the derivative in m", given[1] if given[1:] else degree - 1, 1, degree)
    size = request.size(least=max(3, degree + 1))
    # The derivative is a polynomial between knots, so Gauss-Legendre quadrature of its square is exact.
    pieces, (nodes, weights) = size - degree, np.polynomial.legendre.leggauss(degree - order + 1)
    points = (np.arange(pieces)[:, None] + (nodes + 1) / 2).ravel() / pieces
    root = b_splines(np.eye(size), degree)(points, order) * np.sqrt(np.tile(weights, pieces) / (2 * pieces))[:, None]
    rotation, roughness, unit = diagonalised(root, np.ones(size), null_size=order)
    return EvenSplines(roughness, rotation, degree, False, unit=unit)
