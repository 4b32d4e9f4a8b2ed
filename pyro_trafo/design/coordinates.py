"""The coordinates in which a baseline `theta` is estimated.

For a built-in basis they are the mean of h over the training rows, and non-negative increments or a
slope. So the constraint is a bound, and the response's units and offset drop out. A user's basis is
estimated in the raw values of its `constrain`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..distributions import Basis, BernsteinBasis, CountBasis, LinearBasis, LogLinearBasis, OrdinalBasis

BUILT_IN_BASES = (BernsteinBasis, CountBasis, OrdinalBasis, LinearBasis, LogLinearBasis)


@dataclass
class Coordinates:
    """The map between `theta` and linear coordinates `c`, with `a(y)' theta == rows(a(y))' c`."""

    basis: Basis
    #: The training means and spreads of the functions that `c[1:]` multiplies; None for a user's basis.
    centre: Tensor | None
    spread: Tensor | None

    @classmethod
    def learn(cls, basis: Basis, positions: Tensor) -> "Coordinates":
        if type(basis) not in BUILT_IN_BASES:
            return cls(basis, None, None)
        design = basis.evaluate(positions)[:, 1:]
        if isinstance(basis, LinearBasis):
            size = design.abs().max().clamp(min=1e-300)
            spread = (design / size).std(0, correction=0) * size
            return cls(basis, design.mean(0), spread.masked_fill(spread == 0, float(size)))
        return cls(basis, design.mean(0).flip(0).cumsum(0).flip(0), design.new_ones(basis.size - 1))

    @property
    def is_raw(self) -> bool:
        return self.centre is None

    def linear(self, estimated: Tensor) -> Tensor:
        return self.basis.constrain(estimated) if self.is_raw else estimated

    def theta(self, linear: Tensor) -> Tensor:
        if self.centre is None or self.spread is None:
            return linear
        steps = linear[..., 1:] / self.spread.to(linear.device)
        first = linear[..., :1] - (steps * self.centre.to(linear.device)).sum(-1, keepdim=True)
        if isinstance(self.basis, LinearBasis):
            return torch.cat([first, steps], -1)
        return first + pad(steps.cumsum(-1), (1, 0))

    def estimated(self, theta: Tensor) -> Tensor:
        if self.centre is None or self.spread is None:
            return self.basis.raw_from_theta(theta)
        steps = theta[..., 1:] if isinstance(self.basis, LinearBasis) else theta.diff(dim=-1)
        return torch.cat([theta[..., :1] + (steps * self.centre).sum(-1, keepdim=True), steps * self.spread], -1)

    def matrix(self) -> Tensor:
        """M with `theta == c @ M`."""
        return self.theta(torch.eye(self.basis.size, dtype=torch.float64))

    def rows(self, design: Tensor, *, is_difference: bool = False) -> Tensor:
        """Values of a(y) in these coordinates. A difference or derivative of a(y) has no constant part."""
        if self.centre is None or self.spread is None:
            return design
        if isinstance(self.basis, LinearBasis):
            rows = design.clone()
        else:
            # Each increment multiplies the sum of all later functions. The product keeps columns together.
            later = torch.ones(self.basis.size, self.basis.size, dtype=design.dtype).triu()
            rows = torch.tensordot(later, design.movedim(-1, 0), 1).movedim(0, -1)
        rows[..., 0] = 0.0 if is_difference else 1.0
        if not is_difference:
            rows -= pad(self.centre, (1, 0))
        return rows.div_(pad(self.spread, (1, 0), value=1.0)) if isinstance(self.basis, LinearBasis) else rows
