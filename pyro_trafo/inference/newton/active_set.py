"""The minimum of a quadratic under many lower bounds, by a few sparse factorisations.

Exchanging all misplaced bounds at once (Hintermüller, Ito and Kunisch 2002, SIAM Journal on Optimization 13) nearly
always finds the active ones in a few rounds, but it can cycle. An interior-point method cannot, so it is the fallback
(Nocedal and Wright 2006, Numerical Optimization, section 16.6).
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..hessian.bordered import BorderedCholesky, BorderedMatrix

#: Exchanges that have not ended after so many rounds seldom do.
_EXCHANGES = 8
#: A multiplier counts as negative if releasing its bound would move the coefficient by so many standard errors.
_MULTIPLIER_TOLERANCE = 1e-7
#: The interior-point method ends at this duality gap, relative to the quadratic's decrease, or after so many steps.
_RELATIVE_GAP, _SMALLEST_GAP, _INTERIOR_STEPS = 1e-5, 1e-11, 50
#: Each of its steps goes at most this share of the way to a bound.
_TO_BOUNDARY = 0.995


@dataclass
class BoundedQuadratic:
    """`gradient' s + s' matrix s / 2` for `s >= room`, with a positive definite matrix."""

    matrix: BorderedMatrix
    gradient: Tensor
    room: Tensor
    #: The minimum without bounds for a factor and a gradient. It adds any lasso on the other coefficients.
    unbounded: Callable[[BorderedCholesky, Tensor], Tensor]

    def minimum(self, guess: Tensor) -> Tensor:
        """`guess` is a mask of the bounds that are likely to be active."""
        unit = self.matrix.damping_unit().sqrt()
        if (step := self._by_exchanges(guess, unit, _EXCHANGES)) is not None:
            return step
        inside, is_active = self._from_inside(unit)
        step = self._by_exchanges(is_active, unit, _EXCHANGES // 2)
        return inside if step is None else step

    def _by_exchanges(self, is_active: Tensor, unit: Tensor, rounds: int) -> Tensor | None:
        for _ in range(rounds):
            factor = self.matrix.restricted(~is_active).factor()
            if factor is None:
                return None
            to_bounds = self.room.masked_fill(~is_active, 0.0)
            gradient = self.gradient + self.matrix.times(to_bounds) if to_bounds.any() else self.gradient
            step = torch.where(is_active, self.room, self.unbounded(factor, gradient.masked_fill(is_active, 0.0)))
            misplaced = step < self.room
            if is_active.any():
                misplaced |= is_active & (self.gradient + self.matrix.times(step) < -_MULTIPLIER_TOLERANCE * unit)
            if not misplaced.any():
                return step
            is_active = is_active ^ misplaced
        return None

    def _from_inside(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """A feasible step close to the minimum, and a mask of the bounds that are active there."""
        (bounded,) = self.room.isfinite().nonzero(as_tuple=True)
        room, unit, zeros = self.room[bounded], unit[bounded], torch.zeros_like(self.gradient)
        slack = (-room).maximum((1 / unit).clamp(max=1.0))
        multipliers, step = 1 / slack, zeros.index_copy(0, bounded, room + slack)
        for _ in range(_INTERIOR_STEPS):
            barrier = multipliers / slack
            factor = self.matrix.plus_diagonal(zeros.index_copy(0, bounded, barrier)).factor()
            if factor is None:
                break
            # Mehrotra's predictor aims at the minimum itself, and how far it gets tells the corrector where to aim.
            target, gap = torch.zeros_like(slack), float(slack @ multipliers)
            for _ in range(2):
                move = (
                    self.unbounded(factor, self.gradient.index_add(0, bounded, -target - barrier * step[bounded]))
                    - step
                )
                widening = move[bounded]
                change = target - multipliers - barrier * widening
                fastest = float(torch.cat([-widening / slack, -change / multipliers]).max())
                length = _TO_BOUNDARY / max(fastest, _TO_BOUNDARY)
                centring = (float((slack + length * widening) @ (multipliers + length * change)) / gap) ** 3
                target = (min(centring, 1.0) * gap / len(slack) - length * widening * change) / slack
            step, slack, multipliers = step + length * move, slack + length * widening, multipliers + length * change
            if length > 0.5 and slack @ multipliers < _RELATIVE_GAP * (self.gradient @ step).abs() + _SMALLEST_GAP:
                break
        is_active = torch.zeros_like(self.gradient, dtype=torch.bool)
        return step.maximum(self.room), is_active.index_copy(0, bounded, slack * unit < multipliers / unit)
