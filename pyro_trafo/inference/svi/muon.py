"""Muon, for weight matrices with a leading dimension of members. Torch's own version takes single matrices only.

Jordan et al. (2024), "Muon: an optimizer for hidden layers in neural networks". A step is the momentum with all its
singular values set to about one, so weak directions are learned as fast as strong ones.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOMENTUM = 0.9
#: The odd quintic of that source, which moves singular values in (0, 1] towards one.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.775, 2.0315
_ITERATIONS = 4


class Muon:
    def __init__(self, weights: Sequence[Tensor]) -> None:
        self.weights, self.momenta = list(weights), [torch.zeros_like(weight) for weight in weights]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Move the weights, and take their gradients away, so that another optimiser passes them over."""
        for weight, momentum in zip(self.weights, self.momenta, strict=True):
            assert weight.grad is not None
            momentum.lerp_(weight.grad, 1 - _MOMENTUM)
            weight.sub_(orthogonalised(weight.grad.lerp_(momentum, _MOMENTUM)), alpha=rate)
            weight.grad = None


def orthogonalised(matrices: Tensor) -> Tensor:
    """Roughly `U V'` for each matrix `U S V'` of a stack, by Newton-Schulz iterations."""
    if matrices.shape[-2] > matrices.shape[-1]:
        return orthogonalised(matrices.mT).mT
    matrices = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-12)
    for _ in range(_ITERATIONS):
        gram = matrices @ matrices.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=_LINEAR)
    return matrices
