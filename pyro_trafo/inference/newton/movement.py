"""How far a step of the coefficients moves the transformation h. Unlike the step's length, this has no units."""

import torch
from torch import Tensor

from ...distributions.likelihood import EXACT
from ..hessian.derivatives import Likelihood

#: A step cannot move h by much if no coefficient changes by more than the first, and no term by more than the second.
_TINY_STEP, _TINY_TERM_MOVEMENT = 1e-4, 1e-2
#: A coefficient diverges if a step of it moves h by this much, and by this share of what the fastest one does.
#: Coefficients that move less are converging to a finite limit.
_DIVERGING_MOVEMENT, _DIVERGING_SHARE = 1e-3, 0.02
#: The same for the baselines, whose movement sums over many coefficients.
_DIVERGING_BASELINE_MOVEMENT = 1e-2
#: A mean negative log-likelihood below this is zero but for Newton's tolerance.
_CERTAIN = 1e-6
#: A change by less than this share of a coefficient is rounding error, however far it moves an outlying row.
_ROUNDING_SHARE = 1e-9


def movements(likelihood: Likelihood, vector: Tensor, direction: Tensor) -> dict[str, float]:
    """For each term, the most that a step of one of its coefficients changes its value in any row."""
    layout = likelihood.layout
    change = layout.linear(vector + direction) - layout.linear(vector)
    moved, by_coefficient = dict.fromkeys(layout.terms, 0.0), change.abs() * likelihood.reach
    for label, where in layout.terms.items():
        if label != "baseline" and where.start < where.stop:
            moved[label] = float(by_coefficient[where].max())
    moved["baseline"] = likelihood.spanning_baselines.reduce(_baseline_movement, change, combine=max)
    return moved


def _baseline_movement(likelihood: Likelihood, change: Tensor) -> float:
    moved, baselines = 0.0, likelihood.layout.baselines(change)
    for piece in likelihood.pieces:
        for rows in (piece.position,) if piece.width is None or piece.kind == EXACT else (piece.position, piece.width):
            moved = max(moved, float(piece.heights(rows, baselines).abs().max()))
    return moved


def largest_movement(likelihood: Likelihood, vector: Tensor, direction: Tensor) -> float:
    """The largest of the `movements`; zero for a step so small that a pass over the rows is not worth it."""
    direction = direction.masked_fill(direction.abs() < _ROUNDING_SHARE * vector.abs(), 0.0)
    # No entry of a standardised column exceeds the square root of the number of rows.
    term_bounds = direction[likelihood.layout.baseline.stop :].abs() * likelihood.count**0.5
    if direction.abs().max() <= _TINY_STEP and not (term_bounds > _TINY_TERM_MOVEMENT).any():
        return 0.0
    return max(movements(likelihood, vector, direction).values())


def diverging_coefficients(likelihood: Likelihood, vector: Tensor, direction: Tensor, value: float) -> Tensor | None:
    """A mask of the coefficients that go to infinity along `direction`, if there are any.

    `value` is the negative log-likelihood at `vector`.
    """
    layout = likelihood.layout
    speed = direction.abs() * likelihood.reach
    speed[layout.baseline] = 0
    diverging = speed > max(_DIVERGING_MOVEMENT, _DIVERGING_SHARE * float(speed.max()))
    # A single flexible baseline may end at infinity, as a survival curve may reach zero: that is a proper estimate.
    # A straight line cannot, and neither can a baseline under which every row is certain.
    is_line = layout.basis.size == 2 and not layout.basis.has_discrete_domain
    is_certain = abs(value) < _CERTAIN * likelihood.total_weight
    if (len(layout.shares) > 1 or is_line or is_certain) and not diverging.any():
        diverging[layout.baseline] = movements(likelihood, vector, direction)["baseline"] > _DIVERGING_BASELINE_MOVEMENT
    return diverging if torch.any(diverging) else None
