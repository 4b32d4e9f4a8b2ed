"""The gradient and Hessian in the raw parameters of a user's basis."""

import torch
from torch import Tensor

from ...design.layout import Layout
from ...distributions.constraints import jacobian
from .block_matrix import BlockMatrix
from .derivatives import Expansion


def pulled_back(layout: Layout, expansion: Expansion, vector: Tensor, *, exact: bool) -> Expansion:
    """Carry an expansion in linear coordinates over to the raw values that a basis's `constrain` takes.

    With the Jacobian J of `constrain`, the Hessian H becomes `J' H J`, as in the Gauss-Newton method.
    `exact` adds the term with the second derivatives of `constrain`.
    """
    if not layout.coordinates.is_raw:
        return expansion
    own, constrain, raw = layout.baseline, layout.basis.constrain, layout.baselines(vector)
    value, gradient, information = expansion.value, expansion.gradient, expansion.information.dense()
    jacobians = torch.block_diag(*jacobian(constrain, raw))
    head, cross, raw_gradient = information.head.clone(), information.cross.clone(), gradient.clone()
    head[own] = jacobians.T @ head[own]
    head[:, own] = head[:, own] @ jacobians
    cross[:, own] = cross[:, own] @ jacobians
    raw_gradient[own] = gradient[own] @ jacobians
    if exact:
        hessians = [
            torch.autograd.functional.hessian(lambda one, outer=outer: constrain(one) @ outer, row)
            for row, outer in zip(raw, layout.baselines(gradient), strict=True)
        ]
        # Negative eigenvalues are made positive, or a step could leave for a region where constrain is flat.
        values, vectors = torch.linalg.eigh(torch.block_diag(*hessians))
        head[own, own] += vectors * values.abs() @ vectors.T
    return Expansion(value, raw_gradient, BlockMatrix(head, cross, information.tail))
