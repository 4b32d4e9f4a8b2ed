"""Working coordinates: a linear change of `theta` under which the constraint on it is a lower bound.

They are an intercept, which multiplies the constant function, and steps that may not fall below `least`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


class WorkingCoordinates:
    """What a basis says about its `theta`, so that a formula model can estimate it by Newton's method."""

    #: The lower bound of each step.
    least = 0.0
    #: Whether all entries of `theta` are heights of h, so that a penalty may treat them alike.
    has_common_units = True

    def steps(self, theta: Tensor) -> Tensor:
        """The steps `(..., size - 1)` of `theta`, whose first entry is the intercept."""
        raise NotImplementedError

    def theta(self, intercept: Tensor, steps: Tensor) -> Tensor:
        """`theta` from its intercept `(..., 1)` and steps."""
        raise NotImplementedError

    def columns(self, design: Tensor) -> Tensor:
        """From a(y), a new tensor of the functions that the intercept and the steps multiply."""
        raise NotImplementedError

    def centre_and_spread(self, design: Tensor) -> tuple[Tensor, Tensor | None]:
        """From a(y) `(n, size)`, the means of the steps' functions, and their spreads if they have units."""
        raise NotImplementedError


class Increments(WorkingCoordinates):
    """For functions that sum to one, with non-decreasing coefficients."""

    def steps(self, theta: Tensor) -> Tensor:
        return theta.diff(dim=-1)

    def theta(self, intercept: Tensor, steps: Tensor) -> Tensor:
        return intercept + pad(steps.cumsum(-1), (1, 0))

    def columns(self, design: Tensor) -> Tensor:
        # Each increment multiplies the sum of all later functions. The product keeps columns together.
        size = design.shape[-1]
        later = torch.ones(size, size, dtype=design.dtype).triu()
        return torch.tensordot(later, design.movedim(-1, 0), 1).movedim(0, -1)

    def centre_and_spread(self, design: Tensor) -> tuple[Tensor, None]:
        return design[:, 1:].mean(0).flip(0).cumsum(0).flip(0), None


class Slopes(WorkingCoordinates):
    """For a constant function followed by increasing ones, with positive coefficients."""

    # With a slope of zero, h would be constant, which gives no distribution.
    least = 1e-12
    has_common_units = False

    def steps(self, theta: Tensor) -> Tensor:
        return theta[..., 1:]

    def theta(self, intercept: Tensor, steps: Tensor) -> Tensor:
        return torch.cat([intercept, steps], -1)

    def columns(self, design: Tensor) -> Tensor:
        return design.clone()

    def centre_and_spread(self, design: Tensor) -> tuple[Tensor, Tensor]:
        design = design[:, 1:]
        # Dividing first keeps the squares of huge or tiny responses within the range of floats.
        size = design.abs().max().clamp(min=1e-300)
        spread = (design / size).std(0, correction=0) * size
        return design.mean(0), spread.masked_fill(spread == 0, float(size))
