"""The structured coefficients as unconstrained parameters in which the Hessian is near the identity."""

import torch
from torch import Tensor

from ...design.penalties import Penalty
from ...distributions.constraints import Box
from ..hessian.block_matrix import BlockMatrix
from ..hessian.bordered import Information
from ..hessian.chain_rule import pulled_back
from ..hessian.derivatives import Likelihood
from .bundles import Bundles


class Preconditioned:
    """`vector = bounds(origin + colouring(parameters))`, whitened by the information at the start.

    One unit of a parameter changes the mean loss by about a half, whatever the data's units. So a single
    learning rate serves all terms, and the baseline moves in step with the coefficients.

    Args:
        terms: The parts of the vector that get a parameter each; they are whitened separately.
        least_increment: Increments start at no less than this share of their mean, since a softplus
            cannot leave zero.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        penalty: Penalty,
        vector: Tensor,
        held: Tensor,
        terms: dict[str, slice],
        least_increment: float,
        device: torch.device,
    ) -> None:
        layout = likelihood.layout
        self.source: Tensor | None = None
        if layout.has_sparse_thresholds:
            held = held | (vector <= layout.lower)
            lower, bundles = layout.lower.masked_fill(held, -torch.inf), Bundles(layout, held)
            # A unit that is proportional to each step's width keeps the proportions within a bundle.
            unit = torch.where(lower.isfinite(), vector / 4, 1.0)
            information = bundles.gathered(_mean_information(likelihood, penalty, vector).rescaled(unit))
            self.source, self.is_free, held = bundles.source.to(device), (~held).to(device), bundles.held
            information = _definite(information, [bundles.place(where) for where in layout.nonlinear])
            information = information.plus_diagonal(torch.full(held.shape, 1e-8, dtype=torch.float64))
            terms = {label: bundles.place(where) for label, where in terms.items()}
        else:
            is_bounded = layout.lower.isfinite() & ~held
            typical = float(vector[is_bounded].mean().clamp(min=1e-3)) if is_bounded.any() else 1.0
            vector = torch.where(is_bounded, vector.maximum(layout.lower + least_increment * typical), vector)
            lower = layout.lower.masked_fill(held, -torch.inf)
            information = _definite(_mean_information(likelihood, penalty, vector).dense(), layout.nonlinear)
            # Without a ridge, directions with little information would get steps far beyond the bounds.
            ridge = torch.full_like(vector, 1e-8)
            ridge[layout.baseline] = 1e-4 if layout.coordinates.is_raw else 0.0
            ridge[is_bounded] = 0.02 / typical**2
            if layout.coordinates.is_raw:
                ridge[layout.baseline] *= information.damping_unit()[layout.baseline]
            unit = torch.where(is_bounded, typical / 4, 1.0).double()
            information = information.plus_diagonal(ridge).rescaled(unit)
        information = information.restricted(~held)
        if len(terms) > 1:
            information = _block_diagonal(information, list(terms.values()))
        colouring = information.damped_factor(1e-12)[0].colouring()
        head = len(colouring.root)
        colouring.root, colouring.tail_spread = colouring.root * ~held[:head], colouring.tail_spread * ~held[head:]
        self.colouring = colouring.to(device)
        self.bounds = Box(lower.to(device), torch.full_like(lower, torch.inf).to(device), unit.to(device))
        self.origin = self.bounds.unconstrain(vector.to(device))
        ordered = sorted(terms.items(), key=lambda item: item[1].start)
        self.parameters = {
            label: torch.nn.Parameter(self.origin.new_zeros(where.stop - where.start))
            for label, where in ordered
            if where.start < where.stop
        }

    def vector(self) -> Tensor:
        parts: list[Tensor] = list(self.parameters.values())
        return self.vector_of(parts[0] if len(parts) == 1 else torch.cat(parts))

    def vector_of(self, whitened: Tensor) -> Tensor:
        """The coefficients `(..., p)` that any values of the parameters stand for."""
        step = self.colouring(whitened)
        return self.bounds.constrain(
            self.origin + (step if self.source is None else step[..., self.source] * self.is_free)
        )


def _mean_information(likelihood: Likelihood, penalty: Penalty, vector: Tensor) -> Information:
    layout = likelihood.layout
    expansion = likelihood.expand(layout.linear(vector))
    expansion = expansion._replace(information=expansion.information.plus_penalty(penalty))
    information = pulled_back(layout, expansion, vector, exact=False).information
    return information.rescaled(torch.full_like(vector, likelihood.total_weight**-0.5))


def _definite(information: BlockMatrix, nonlinear: list[slice]) -> BlockMatrix:
    if information.plus_diagonal(1e-8 * information.damping_unit()).factor() is None:
        # Away from the optimum of a likelihood that is not concave, the parts are whitened one by one.
        information = _block_diagonal(information, nonlinear)
        diagonal = information.diagonal()
        information = information.plus_diagonal(diagonal.abs() - diagonal)
    return information


def _block_diagonal(information: BlockMatrix, blocks: list[slice]) -> BlockMatrix:
    """The matrix without its entries between different blocks. All that no block covers forms one more block."""
    block = torch.zeros(len(information.head) + len(information.tail), dtype=torch.long)
    for number, where in enumerate(blocks, 1):
        block[where] = number
    head, tail = block[: len(information.head)], block[len(information.head) :]
    return BlockMatrix(
        information.head * (head[:, None] == head), information.cross * (tail[:, None] == head), information.tail
    )
