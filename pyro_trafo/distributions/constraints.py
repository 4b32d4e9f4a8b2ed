"""Constraints that carry their own bijection, for `pyro.param`, autoguides and NUTS."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.nn.functional import logsigmoid

from .execution import is_transformed, needs_derivatives, possibly
from .numerics import inverse_softplus, softplus


class ConstrainedBasis(Protocol):
    """What `Coefficients` needs of a basis."""

    theta_requirement: str

    def constrain(self, raw: Tensor) -> Tensor: ...
    def raw_from_theta(self, theta: Tensor) -> Tensor: ...
    def is_valid_theta(self, theta: Tensor) -> Tensor: ...
    def constrain_log_jacobian(self, raw: Tensor) -> Tensor: ...


class MappedConstraint(constraints.Constraint):
    """The image of the real numbers under `constrain`."""

    def constrain(self, raw: Tensor) -> Tensor:
        raise NotImplementedError

    def unconstrain(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def log_jacobian(self, raw: Tensor) -> Tensor:
        raise NotImplementedError


class _Bijection(Transform):
    bijective = True

    def __init__(self, constraint: MappedConstraint, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self.constraint = self.codomain = constraint
        self.domain = constraints.real_vector if constraint.event_dim else constraints.real

    def with_cache(self, cache_size: int = 1) -> "_Bijection":
        return _Bijection(self.constraint, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return self.constraint.constrain(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return self.constraint.unconstrain(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.constraint.log_jacobian(x)


def _register(cls: type[MappedConstraint]) -> None:
    biject_to.register(cls, _Bijection)
    transform_to.register(cls, _Bijection)


class Coefficients(MappedConstraint):
    """The valid `theta` of a basis."""

    event_dim = 1

    def __init__(self, basis: ConstrainedBasis) -> None:
        self.basis = basis

    def check(self, value: Tensor) -> Tensor:
        return self.basis.is_valid_theta(value)

    def constrain(self, raw: Tensor) -> Tensor:
        return self.basis.constrain(raw)

    def unconstrain(self, value: Tensor) -> Tensor:
        return self.basis.raw_from_theta(value)

    def log_jacobian(self, raw: Tensor) -> Tensor:
        return self.basis.constrain_log_jacobian(raw)

    def __repr__(self) -> str:
        return f"Coefficients({self.basis.theta_requirement})"


class Box(MappedConstraint):
    """Elementwise bounds, any of which may be infinite.

    Away from a bound the map is `origin + unit * raw`; within about `unit` of it, it turns exponential.
    """

    def __init__(self, lower: Tensor, upper: Tensor, unit: Tensor | float = 1.0, origin: Tensor | float = 0.0) -> None:
        self.lower_bound, self.upper_bound = torch.broadcast_tensors(lower, upper)
        has_lower, has_upper = self.lower_bound > -math.inf, self.upper_bound < math.inf
        self._free, self._two_sided = ~(has_lower | has_upper), has_lower & has_upper
        self._anchor = torch.where(has_lower, lower, torch.where(has_upper, upper, origin))
        signed_unit = torch.where(has_upper, -1.0, 1.0).to(lower.dtype) * unit
        self._unit = torch.where(self._two_sided, upper - lower, signed_unit)
        self._any_two_sided = possibly(self._two_sided)

    def check(self, value: Tensor) -> Tensor:
        return (self.lower_bound <= value) & (value <= self.upper_bound)

    def constrain(self, raw: Tensor) -> Tensor:
        standard = torch.where(self._free, raw, softplus(raw))
        if self._any_two_sided:
            standard = torch.where(self._two_sided, raw.sigmoid(), standard)
        return torch.addcmul(self._anchor, self._unit, standard)

    def unconstrain(self, value: Tensor) -> Tensor:
        standard = (value - self._anchor) / self._unit
        raw = torch.where(self._free, standard, inverse_softplus(standard.masked_fill(self._free, 1.0)))
        share = standard.masked_fill(~self._two_sided, 0.5)
        return torch.where(self._two_sided, share.logit(torch.finfo(standard.dtype).eps), raw)

    def log_jacobian(self, raw: Tensor) -> Tensor:
        result = logsigmoid(raw).masked_fill(self._free, 0.0) + self._unit.abs().log()
        return result + logsigmoid(-raw).masked_fill(~self._two_sided, 0.0) if self._any_two_sided else result

    def slope(self, raw: Tensor) -> Tensor:
        return self.log_jacobian(raw).exp() * self._unit.sign()


_register(Coefficients)
_register(Box)


def jacobian(function: Callable[[Tensor], Tensor], raw: Tensor) -> Tensor:
    """The Jacobians `(..., size, size)` of a map that treats the batch dimensions independently."""
    if is_transformed() or torch.compiler.is_compiling():
        per_output = torch.func.jacrev(lambda raw: function(raw).reshape(-1, raw.shape[-1]).sum(0))(raw)
        return per_output.movedim(0, -2)
    differentiable = needs_derivatives(raw)
    with torch.enable_grad():
        # A clone keeps the derivatives of either mode.
        raw = (raw.clone() if differentiable else raw.detach()).requires_grad_()
        rows = [
            torch.autograd.grad(output.sum(), raw, retain_graph=True, create_graph=differentiable)[0]
            for output in function(raw).unbind(-1)
        ]
    return torch.stack(rows, -2)
