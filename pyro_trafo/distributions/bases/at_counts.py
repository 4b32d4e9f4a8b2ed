"""Any continuous basis as a basis for counts: a line, a line in the logarithm, or a user's own."""

import math

from torch import Tensor

from .base import Basis, as_float, check_basis
from .discrete import CurveAtCounts


class _WithThetaOf(Basis):
    """A basis whose coefficients are those of `original`."""

    original: Basis

    def _take_theta_of(self, original: Basis) -> None:
        self.original, self.size, self.theta_requirement = original, original.size, original.theta_requirement
        self.working_coordinates = original.working_coordinates

    def constrain(self, raw: Tensor) -> Tensor:
        return self.original.constrain(raw)

    def is_valid_theta(self, theta: Tensor) -> Tensor:
        return self.original.is_valid_theta(theta)

    def raw_from_theta(self, theta: Tensor) -> Tensor:
        return self.original.raw_from_theta(theta)

    def constrain_log_jacobian(self, raw: Tensor) -> Tensor:
        return self.original.constrain_log_jacobian(raw)


class _AtNextValue(_WithThetaOf):
    """A basis for positive values at `y + 1`, so that the count zero has a finite threshold."""

    def __init__(self, original: Basis) -> None:
        self._take_theta_of(original)
        if (ends := original.tangents_outside) is not None:
            self.tangents_outside = ends[0] - 1, ends[1] - 1

    def evaluate(self, y: Tensor) -> Tensor:
        return self.original.evaluate(as_float(y) + 1)

    def derivative(self, y: Tensor) -> Tensor:
        return self.original.derivative(as_float(y) + 1)

    def inverse(self, theta: Tensor, z: Tensor) -> Tensor:
        return self.original.inverse(theta, z) - 1

    def infinite_sides(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y <= -1, y == math.inf


class BasisAtCounts(_WithThetaOf, CurveAtCounts):
    """`P(Y <= y) = F(a(floor(y))' theta + shift)`. A basis for positive values is taken at `floor(y) + 1`."""

    def __init__(self, original: Basis) -> None:
        original = check_basis(original)
        self._curve = _AtNextValue(original) if original.has_positive_domain else original
        self.tangents_outside = self._curve.tangents_outside
        self._take_theta_of(original)

    def __repr__(self) -> str:
        return f"{self.original!r} at counts{' plus one' * self.original.has_positive_domain}"
