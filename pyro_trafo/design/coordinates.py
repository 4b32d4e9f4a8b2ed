"""The coordinates in which a baseline `theta` is estimated.

They are the basis's `working_coordinates`, standardised on the training rows: the mean of h, and
non-negative increments or a slope. So the constraint is a bound, and the response's units and offset
drop out. A basis without working coordinates is estimated in the raw values of its `constrain`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..distributions import Basis
from ..distributions.bases.working import WorkingCoordinates


@dataclass
class Coordinates:
    """The map between `theta` and linear coordinates `c`, with `a(y)' theta == rows(a(y))' c`."""

    basis: Basis
    #: The training means and spreads of the functions that `c[1:]` multiplies; None for raw coordinates.
    centre: Tensor | None
    spread: Tensor | None
    #: For thresholds that are kept sparse: the one that `c[0]` is. Rows are then `ThresholdRows`, and not tensors.
    reference: int | None = None

    @classmethod
    def learn(cls, basis: Basis, positions: Tensor) -> "Coordinates":
        if basis.working_coordinates is None:
            return cls(basis, None, None)
        centre, spread = basis.working_coordinates.centre_and_spread(basis.evaluate(positions))
        return cls(basis, centre, torch.ones_like(centre) if spread is None else spread)

    @classmethod
    def around(cls, basis: Basis, reference: int) -> "Coordinates":
        """For a basis of thresholds: the one at `reference`, and the increments."""
        centre = (torch.arange(1, basis.size) <= reference).double()
        return cls(basis, centre, torch.ones_like(centre), reference)

    @property
    def is_raw(self) -> bool:
        return self.centre is None

    @property
    def working(self) -> WorkingCoordinates:
        assert self.basis.working_coordinates is not None
        return self.basis.working_coordinates

    def linear(self, estimated: Tensor) -> Tensor:
        return self.basis.constrain(estimated) if self.is_raw else estimated

    def theta(self, linear: Tensor) -> Tensor:
        if self.centre is None or self.spread is None:
            return linear
        steps = linear[..., 1:] / self.spread.to(linear.device)
        return self.working.theta(
            linear[..., :1] - (steps * self.centre.to(linear.device)).sum(-1, keepdim=True), steps
        )

    def estimated(self, theta: Tensor) -> Tensor:
        if self.centre is None or self.spread is None:
            return self.basis.raw_from_theta(theta)
        steps = self.working.steps(theta)
        return torch.cat([theta[..., :1] + (steps * self.centre).sum(-1, keepdim=True), steps * self.spread], -1)

    def matrix(self) -> Tensor:
        """M with `theta == c @ M`."""
        return self.theta(torch.eye(self.basis.size, dtype=torch.float64))

    def metric(self) -> Tensor:
        """G such that `c' G c` is the squared size of a baseline, for penalties."""
        if self.is_raw or self.working.has_common_units:
            return self.matrix() @ self.matrix().T
        return torch.eye(self.basis.size, dtype=torch.float64)

    def rows(self, design: Tensor, *, is_difference: bool = False) -> Tensor:
        """Values of a(y) in these coordinates. A difference or derivative of a(y) has no constant part."""
        if self.centre is None or self.spread is None:
            return design
        rows = self.working.columns(design)
        rows[..., 0] = 0.0 if is_difference else 1.0
        if not is_difference:
            rows -= pad(self.centre, (1, 0))
        return rows if self.working.has_common_units else rows.div_(pad(self.spread, (1, 0), value=1.0))
