"""What every basis a(y) offers, with generic defaults for a user's own."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid, pad

from ...errors import OptionError
from .. import numerics
from ..constraints import Coefficients, jacobian
from .working import WorkingCoordinates

#: From so many rows on, memory traffic costs more than calling torch does.
MANY_ROWS = 8192

#: What the bases of this package work out in closed form from each of the two defining methods.
_CLOSED_FORMS = {
    "evaluate": ("derivative", "inverse", "curve_value", "curve_value_and_slope", "_solve"),
    "constrain": ("raw_from_theta", "constrain_log_jacobian"),
}


class Basis:
    """The functions a(y) of a transformation `a(y)' theta` that increases in y.

    A subclass gives `size`, `evaluate` and `constrain`. `derivative` and `inverse` have generic
    defaults, which it may replace by closed forms. `a(y)' theta` must run from minus to plus infinity.
    Set `domain = constraints.positive` for a basis in log y.
    """

    #: The number of coefficients.
    size: int
    #: Where the response lives.
    domain: constraints.Constraint = constraints.real

    theta_requirement = "finite"
    #: Points at which the second derivative may jump, and between which quadrature needs panels.
    quadrature_breaks: tuple[float, ...] = ()
    #: How a formula model estimates `theta`; None for the raw values of `constrain`, which is slower.
    working_coordinates: WorkingCoordinates | None = None
    #: The kind of response that a formula model takes it for: "continuous", "count" or "ordinal".
    response_type = "continuous"
    #: The interval outside of which the curve is a tangent, with the slope of an end increment of `theta`.
    tangents_outside: tuple[float, float] | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        """A subclass that redefines `evaluate` or `constrain` drops what its parents derived from theirs."""
        super().__init_subclass__(**keywords)

        def depth(name: str) -> int:
            return next(index for index, owner in enumerate(cls.__mro__) if name in vars(owner))

        for defining, names in _CLOSED_FORMS.items():
            if depth(defining) < depth("working_coordinates"):
                cls.working_coordinates = None
            for name in names:
                is_ours = cls.__mro__[depth(name)].__module__.startswith(f"{__package__}.")
                is_discrete_curve = defining == "evaluate" and cls.response_type != "continuous"
                if is_ours and depth(defining) < depth(name) and not is_discrete_curve:
                    setattr(cls, name, vars(Basis)[name])

    def evaluate(self, y: Tensor) -> Tensor:
        """a(y): from shape `(...)` to `(..., size)`."""
        raise NotImplementedError(f"{type(self).__name__} must define evaluate(y).")

    def constrain(self, raw: Tensor) -> Tensor:
        """A valid `theta` of shape `(..., size)` from any real tensor of that shape."""
        raise NotImplementedError(f"{type(self).__name__} must define constrain(raw).")

    def derivative(self, y: Tensor) -> Tensor:
        """a'(y): from shape `(...)` to `(..., size)`."""
        y = as_float(y)
        differentiable = self.checked_design(self.evaluate(y), y).requires_grad
        with torch.inference_mode(False), torch.enable_grad():
            y = y.clone().requires_grad_()
            design = self.evaluate(y)
            if not design.requires_grad:
                name = type(self).__name__
                raise OptionError(f"Autograd cannot follow {name}.evaluate; define {name}.derivative(y).")
            # The gradient in y is linear in the weights, and its coefficients are the derivatives.
            weights = torch.ones_like(design).requires_grad_()
            (slope,) = torch.autograd.grad((design * weights).sum(), y, create_graph=True)
            return torch.autograd.grad(slope.sum(), weights, create_graph=differentiable)[0]

    def inverse(self, theta: Tensor, z: Tensor) -> Tensor:
        """The y with `a(y)' theta == z`, differentiable in `theta` `(..., size)` and `z` `(...)`."""
        dtype = torch.promote_types(theta.dtype, z.dtype)
        theta, z = theta.to(dtype), z.to(dtype).expand(torch.broadcast_shapes(z.shape, theta.shape[:-1]))
        y = z.detach() if z.is_meta else numerics.search(self._solve, theta, z)
        if not (torch.is_grad_enabled() and (theta.requires_grad or z.requires_grad)):
            return y
        lost = torch.logical_or(*self.infinite_sides(y))
        root, z = y.masked_fill(lost, 1.0), z.masked_fill(lost, 0.0)
        slope = self.curve_value_and_slope(theta.detach(), root)[1]
        root = numerics.implicit(
            root, lambda y: self.curve_value(theta, y) - z, slope.masked_fill(slope <= 0, math.inf)
        )
        return torch.where(lost, y, root)

    @property
    def constraint(self) -> constraints.Constraint:
        """The set of valid `theta`, for `pyro.param(..., constraint=)` and `biject_to`."""
        return Coefficients(self)

    @property
    def has_discrete_domain(self) -> bool:
        return self.domain.is_discrete

    @property
    def has_positive_domain(self) -> bool:
        # Not by identity, which a copy loses.
        return isinstance(self.domain, constraints.greater_than) and self.domain.lower_bound == 0

    @property
    def smooth_curve(self) -> "Basis":
        """The continuous curve through a count basis's thresholds; any other basis is its own."""
        return self

    @property
    def _is_in_logs(self) -> bool:
        return self.has_positive_domain

    def rank(self, y: Tensor) -> Tensor:
        """For a discrete response: the number, counted from zero, of the last possible value that is at most y."""
        return y.floor()

    def value_at(self, rank: Tensor) -> Tensor:
        """For a discrete response: the possible value with this number."""
        return rank

    def previous(self, y: Tensor) -> Tensor:
        """For a discrete response: the possible value before the possible value y."""
        return self.value_at(self.rank(y) - 1)

    def infinite_sides(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Where the transformation is minus and plus infinity."""
        return (y <= 0 if self.has_positive_domain else y == -math.inf), y == math.inf

    def curve_value(self, theta: Tensor, y: Tensor) -> Tensor:
        return (self.checked_design(self.evaluate(y), y) * theta).sum(-1)

    def curve_value_and_slope(self, theta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.curve_value(theta, y), (self.derivative(y) * theta).sum(-1)

    def curve_rise(self, theta: Tensor, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """`high - low`, the values at `upper` and `lower`, without the cancellation of a narrow interval."""
        rise = high - low
        eps = torch.finfo(rise.dtype).eps
        magnitude = (low.abs() + high.abs() + theta.abs().amax(-1)).detach()
        cancels = (rise.abs() < eps ** (1 / 3) * magnitude) & (upper > lower)
        if not numerics.possibly(cancels):
            return rise
        nodes, weights = numerics.gauss_legendre(3, rise)
        slopes = self.curve_value_and_slope(theta, lower + nodes * (upper - lower))[1]
        integral = (weights * slopes).sum(0) * (upper - lower)
        if self._is_in_logs:
            # The rounding of log y counts too.
            magnitude = magnitude + (slopes[1] * upper * (upper + (upper == 0)).log()).abs().detach()
        # The quadrature may only replace the difference within the latter's rounding error.
        return torch.where(cancels & ((integral - rise).abs() <= 64 * eps * magnitude), integral, rise)

    def _solve(self, theta: Tensor, z: Tensor) -> Tensor:
        def is_below(y: Tensor) -> Tensor:
            value = self.curve_value(theta, y)
            return (value < z) | (value.isnan() & (y < 1)) | self.infinite_sides(y)[0]

        lower, upper = torch.full_like(z, -1.0), torch.ones_like(z)
        while True:
            too_low = is_below(upper) & upper.isfinite()
            too_high = ~is_below(lower) & lower.isfinite() & ~too_low & ~z.isnan()
            if not (too_low | too_high).any():
                break
            lower, upper = (
                torch.where(too_low, upper, torch.where(too_high, 4 * lower, lower)),
                torch.where(too_low, 4 * upper, torch.where(too_high, lower, upper)),
            )
        # Halving the number of floats in the bracket, not its length, finds tiny roots as fast as others.
        low, high = _rank(lower), _rank(upper)
        for _ in range(torch.finfo(z.dtype).bits):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            below = is_below(_unrank(middle, z.dtype))
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        root = torch.where(lower.isinf(), lower, _unrank(high, z.dtype))
        return root.masked_fill(z.isnan() | theta.isnan().any(-1), math.nan)

    def is_valid_theta(self, theta: Tensor) -> Tensor:
        return theta.isfinite().all(-1)

    def raw_from_theta(self, theta: Tensor) -> Tensor:
        def newton_step(raw: Tensor) -> Tensor:
            residual = theta - self.constrain(raw)
            return (torch.linalg.pinv(jacobian(self.constrain, raw)) @ residual[..., None])[..., 0]

        raw = torch.zeros_like(theta)
        tolerance = torch.finfo(theta.dtype).eps ** 0.75
        with torch.no_grad():
            for _ in range(300):
                step = newton_step(raw)
                if (step.abs() <= tolerance * (1 + raw.abs())).all():
                    break
                raw = raw + step.clamp(-1 - raw.abs(), 1 + raw.abs())
            if not torch.allclose(self.constrain(raw), theta, rtol=tolerance**0.5, atol=tolerance**0.5):
                raise OptionError(f"{type(self).__name__}.constrain cannot produce theta = {theta}.")
        return raw + newton_step(raw)

    def constrain_log_jacobian(self, raw: Tensor) -> Tensor:
        return torch.linalg.slogdet(jacobian(self.constrain, raw))[1]

    def checked_design(self, design: Tensor, y: Tensor) -> Tensor:
        if design.shape != (*y.shape, self.size):
            raise OptionError(
                f"{type(self).__name__}.evaluate must turn shape {tuple(y.shape)} into "
                f"{(*y.shape, self.size)}, but it gave {tuple(design.shape)}."
            )
        return design

    def _as_raw(self, raw: Tensor) -> Tensor:
        raw = as_float(raw)
        if raw.shape[-1:] != (self.size,):
            raise OptionError(f"{self!r} takes shape (..., {self.size}), not {tuple(raw.shape)}.")
        return raw

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class OrderedBasis(Basis):
    """A basis whose coefficients do not decrease, and whose functions sum to one."""

    theta_requirement = "finite and non-decreasing"

    @property
    def _unit(self) -> float:
        """The factor on the increments that makes zeros span -3 to 3."""
        return 6 / max(self.size - 1, 3) / math.log(2)

    def constrain(self, raw: Tensor) -> Tensor:
        """The first raw value is the midpoint of `theta`; the others give its increments by softplus."""
        raw = self._as_raw(raw)
        if raw.numel() < MANY_ROWS * self.size:
            heights = pad(numerics.softplus(raw[..., 1:]).cumsum(-1), (1, 0)) * self._unit
            return heights + (raw[..., :1] - 0.5 * heights[..., -1:])
        # Torch is slow along a short last dimension, so many rows are stored coefficient by coefficient.
        middle, *rest = raw.movedim(-1, 0).contiguous().unbind()
        rises = [height * self._unit for height in itertools.accumulate(map(numerics.softplus, rest))]
        first = middle - 0.5 * rises[-1] if rises else middle
        return torch.stack([first, *(first + rise for rise in rises)]).movedim(0, -1)

    def is_valid_theta(self, theta: Tensor) -> Tensor:
        theta = theta.detach()
        rises = self.size == 1 or (theta[..., 1:] - theta[..., :-1]).amin(-1) >= 0
        return rises & (theta[..., -1] - theta[..., 0]).isfinite()

    def raw_from_theta(self, theta: Tensor) -> Tensor:
        if not self.is_valid_theta(self._as_raw(theta)).all():
            raise OptionError(f"The theta of {self!r} must be {self.theta_requirement}, not {theta}.")
        increments = (theta.diff(dim=-1) / self._unit).clamp(min=torch.finfo(theta.dtype).eps)
        return torch.cat([(theta[..., :1] + theta[..., -1:]) / 2, numerics.inverse_softplus(increments)], -1)

    def constrain_log_jacobian(self, raw: Tensor) -> Tensor:
        return (logsigmoid(raw[..., 1:]) + math.log(self._unit)).sum(-1)


_INTEGERS = {16: torch.int16, 32: torch.int32, 64: torch.int64}


def _rank(x: Tensor) -> Tensor:
    """The place of each float among all floats, counted from zero."""
    bits = x.abs().view(_INTEGERS[torch.finfo(x.dtype).bits])
    return torch.where(x < 0, -bits, bits)


def _unrank(rank: Tensor, dtype: torch.dtype) -> Tensor:
    size = rank.abs().view(dtype)
    return torch.where(rank < 0, -size, size)


def check_basis(basis: Basis) -> None:
    if not isinstance(basis, Basis):
        raise OptionError(f"basis must be a Basis, such as LinearBasis(), not {basis!r}.")
    if not hasattr(basis, "size"):
        raise OptionError(f"{type(basis).__name__} must define size, the number of its coefficients.")
    is_real = isinstance(basis.domain, type(constraints.real))
    if not (is_real or basis.has_positive_domain) and type(basis).infinite_sides is Basis.infinite_sides:
        raise OptionError(
            f"The domain of {basis!r} must be constraints.real or constraints.positive, not {basis.domain}. "
            "Bound the response with truncated(lower=, upper=)."
        )


def as_float(value: Tensor) -> Tensor:
    value = value if isinstance(value, Tensor) else torch.as_tensor(value)
    return value if value.is_floating_point() else value.to(torch.get_default_dtype())
