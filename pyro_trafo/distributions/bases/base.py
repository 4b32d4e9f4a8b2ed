"""What every basis a(y) offers, with generic defaults for a user's own."""

import functools
import itertools
import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid, pad

from ...arguments import check_non_negative
from ...errors import OptionError
from .. import execution, numerics
from ..checks import widened
from ..constraints import Coefficients, jacobian
from .priors import RandomWalkPrior, ThetaPrior
from .shielding import computed, hooks_of, is_ours, redefined_hooks, stand_in
from .working import WorkingCoordinates

#: From so many rows on, memory traffic costs more than calling torch does.
MANY_ROWS = 8192

#: What the bases of this package work out in closed form from each of the two defining methods.
_CLOSED_FORMS = {
    "evaluate": ("derivative", "inverse", "curve_value", "curve_value_and_slope", "design_and_derivative", "_solve"),
    "constrain": ("raw_from_theta", "constrain_log_jacobian"),
}


class Basis:
    """The functions a(y) of a transformation `a(y)' theta` that increases in y.

    A subclass gives `size`, `evaluate` and `constrain`. `derivative` and `inverse` have generic
    defaults, which it may replace by closed forms. `a(y)' theta` must run from minus to plus infinity.
    Set `domain = constraints.positive` for a basis in log y.

    Example:
        >>> class Cubic(Basis):
        ...     size = 2
        ...
        ...     def evaluate(self, y):
        ...         return torch.stack([torch.ones_like(y), y + y**3], -1)
        ...
        ...     def constrain(self, raw):
        ...         return torch.stack([raw[..., 0], raw[..., 1].exp()], -1)
        >>> Cubic().inverse(torch.tensor([0.0, 1.0]), torch.tensor(10.0))
        tensor(2.)

    The members that the API reference does not list are hooks for the package's own bases. A subclass may use
    their names for its own purposes: the package then ignores what it finds there.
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

    #: For a user's class: the names of all hooks, and of those that it defines as something else.
    _hook_names: tuple[str, ...] = ()
    _redefined_hooks: tuple[str, ...] = ()

    def __init_subclass__(cls, **keywords: Any) -> None:
        """A subclass that redefines `evaluate` or `constrain` drops what its parents derived from theirs."""
        super().__init_subclass__(**keywords)
        if not is_ours(cls):
            cls._hook_names, cls._redefined_hooks = tuple(hooks_of(cls)), redefined_hooks(cls)

        def depth(name: str) -> int:
            return next(index for index, owner in enumerate(cls.__mro__) if name in vars(owner))

        for defining, names in _CLOSED_FORMS.items():
            if depth(defining) < depth("working_coordinates"):
                cls.working_coordinates = None
            for name in names:
                is_discrete_curve = defining == "evaluate" and cls.response_type != "continuous"
                if is_ours(cls.__mro__[depth(name)]) and depth(defining) < depth(name) and not is_discrete_curve:
                    setattr(cls, name, vars(Basis)[name])

    def evaluate(self, y: Tensor) -> Tensor:
        """Return a(y), of shape `(..., size)` for `y` of shape `(...)`."""
        raise NotImplementedError(f"{type(self).__name__} must define evaluate(y).")

    def constrain(self, raw: Tensor) -> Tensor:
        """Return a valid `theta` of shape `(..., size)`, from any real tensor of that shape."""
        raise NotImplementedError(f"{type(self).__name__} must define constrain(raw).")

    def derivative(self, y: Tensor) -> Tensor:
        """Return a'(y), of shape `(..., size)` for `y` of shape `(...)`."""
        y = as_float(y)
        design = Basis.checked_design(self, self.evaluate(y), y)
        if execution.is_transformed() or torch.compiler.is_compiling():
            return torch.func.jvp(self.evaluate, (y.contiguous(),), (torch.ones_like(y),))[1]
        differentiable = execution.needs_derivatives(design)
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
        """Return the y with `a(y)' theta == z`, differentiable in `theta` `(..., size)` and `z` `(...)`."""
        basis, theta, z = shielded(self), widened(theta), widened(z)
        dtype = torch.promote_types(theta.dtype, z.dtype)
        theta, z = theta.to(dtype), z.to(dtype).expand(torch.broadcast_shapes(z.shape, theta.shape[:-1]))
        solve = basis._solve if execution.is_indexable(theta, z) else functools.partial(_bisect, basis)
        y = z.detach() if z.is_meta else execution.search(solve, theta, z)
        # The functions of a user's basis may have trainable parameters of their own.
        is_trainable = bool(basis._hook_names) and execution.needs_derivatives(basis.evaluate(z.new_ones(1)))
        if not (is_trainable or execution.needs_derivatives(theta, z)):
            return y
        lost = torch.logical_or(*basis.infinite_sides(y))
        root, z = y.masked_fill(lost, 1.0), z.masked_fill(lost, 0.0)
        slope = basis.curve_value_and_slope(theta.detach(), root)[1]
        root = numerics.implicit(
            root, lambda y: basis.curve_value(theta, y) - z, slope.masked_fill(slope <= 0, math.inf)
        )
        return torch.where(lost, y, root)

    @property
    def constraint(self) -> constraints.Constraint:
        """The set of valid `theta`, for `pyro.param(..., constraint=)` and `biject_to`."""
        return Coefficients(shielded(self))

    def prior(self, *, centre: Tensor | None = None, scale: float = 1.0, roughness: float = 1.0) -> TorchDistribution:
        """Return a weak prior: a Pyro distribution of valid `theta`, with the event shape `(size,)`.

        It is normal in the raw values that `constrain` takes. Where `theta` is non-decreasing, its midpoint has
        the standard deviation 10, the mean of its raw increments has 2, and those increments follow a random walk,
        which keeps the curve smooth. For any other basis the raw values are independent, with 10 each; that is
        weak only for a response of moderate size, so standardise it or give a `centre`.

        Example:
            >>> import pyro, pyro_trafo as pt
            >>> pyro.sample("theta", pt.BernsteinBasis(4, (0.0, 1.0)).prior()).shape
            torch.Size([5])

        Args:
            centre: A valid `theta` of shape `(..., size)` around which the prior lies. It also sets the batch
                shape, dtype and device.
            scale: A factor on all standard deviations.
            roughness: A further factor on the steps of the random walk.
        """
        for name, factor in ("scale", scale), ("roughness", roughness):
            if check_non_negative(name, factor) == 0:
                raise OptionError(f"{name} must be positive. To fix theta, pass it to the distribution as it is.")
        basis = shielded(self)
        raw = None if centre is None else basis.raw_from_theta(basis._as_raw(centre))
        if isinstance(basis, OrderedBasis) and type(basis).constrain is OrderedBasis.constrain:
            raw = RandomWalkPrior.default_centre(self.size) if raw is None else raw
            return RandomWalkPrior(Coefficients(basis), raw, scale, roughness)
        return ThetaPrior(Coefficients(basis), torch.zeros(self.size) if raw is None else raw, scale)

    @computed
    def has_discrete_domain(self) -> bool:
        return self.domain.is_discrete

    @computed
    def has_positive_domain(self) -> bool:
        # Not by identity, which a copy loses.
        return isinstance(self.domain, constraints.greater_than) and self.domain.lower_bound == 0

    @computed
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

    def design_and_derivative(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """a(y) and a'(y), for a basis that finds both more quickly together."""
        return self.evaluate(y), self.derivative(y)

    def curve_value(self, theta: Tensor, y: Tensor) -> Tensor:
        """`a(y)' theta`, with `y` `(...)` broadcast against `theta` `(..., size)`."""
        return (self.checked_design(execution.in_full_precision(self.evaluate, y), y) * theta).sum(-1)

    def curve_value_and_slope(self, theta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`a(y)' theta` and its derivative in y."""
        return self.curve_value(theta, y), (execution.in_full_precision(self.derivative, y) * theta).sum(-1)

    def curve_rise(self, theta: Tensor, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """The rise of the curve from `low` at `lower` to `high` at `upper`.

        Over a narrow interval the difference loses its digits, so there the slope is integrated instead.
        """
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
        """`inverse` without derivatives. `z` has the full shape, and rows may be picked by masks."""
        return _bisect(self, theta, z)

    def is_valid_theta(self, theta: Tensor) -> Tensor:
        """A mask of shape `(...)`: which rows of `theta` meet `theta_requirement`."""
        return theta.isfinite().all(-1)

    def raw_from_theta(self, theta: Tensor) -> Tensor:
        """The inverse of `constrain`, by Newton's method."""
        tolerance = torch.finfo(theta.dtype).eps ** 0.75

        def inverse_jacobian(raw: Tensor) -> Tensor:
            return torch.linalg.pinv(jacobian(self.constrain, raw).detach())

        def newton_step(raw: Tensor, theta: Tensor, inverse: Tensor) -> Tensor:
            return (inverse * (theta - self.constrain(raw))[..., None, :]).sum(-1)

        def solve(theta: Tensor) -> Tensor:
            def advance(raw: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
                step = newton_step(raw, theta, inverse_jacobian(raw))
                return raw + step.clamp(-1 - raw.abs(), 1 + raw.abs()), step

            start = torch.zeros_like(theta), torch.ones_like(theta)
            return execution.iterate(lambda raw, step: step.abs() > tolerance * (1 + raw.abs()), advance, start, 300)[0]

        raw = execution.search(solve, theta)
        if execution.evidently(~((self.constrain(raw) - theta).abs() <= tolerance**0.5 * (1 + theta.abs()))):
            raise OptionError(f"{type(self).__name__}.constrain cannot produce theta = {theta}.")
        # As in `numerics.implicit`, each further step makes one more order of derivatives exact.
        inverse = inverse_jacobian(raw)
        for _ in range(2):
            raw = raw + newton_step(raw, theta, inverse)
        return execution.up_to_order(2, raw, f"the inverse of {type(self).__name__}.constrain")

    def constrain_log_jacobian(self, raw: Tensor) -> Tensor:
        """The log of the absolute Jacobian determinant of `constrain`, of shape `(...)`."""
        # The forward derivative of torch's slogdet has a wrong derivative of its own.
        triangle = torch.linalg.qr(jacobian(self.constrain, raw)).R
        return triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)

    def checked_design(self, design: Tensor, y: Tensor) -> Tensor:
        """`design`, the result of `evaluate(y)`, if it has the right shape."""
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
        """The factor on the increments with which raw values of zero give a `theta` from -3 to 3."""
        return 6 / max(self.size - 1, 3) / math.log(2)

    def constrain(self, raw: Tensor) -> Tensor:
        """The first raw value is the midpoint of `theta`; the others give its increments by softplus."""
        raw = self._as_raw(raw)
        if raw.numel() < MANY_ROWS * self.size:
            middle, increments = raw.split([1, self.size - 1], -1)
            heights = pad(numerics.softplus(increments).cumsum(-1), (1, 0)) * self._unit
            return heights + middle.sub(heights[..., -1:], alpha=0.5)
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
        if execution.evidently(~self.is_valid_theta(self._as_raw(theta))):
            raise OptionError(f"The theta of {self!r} must be {self.theta_requirement}, not {theta}.")
        increments = (theta.diff(dim=-1) / self._unit).clamp(min=torch.finfo(theta.dtype).eps)
        return torch.cat([(theta[..., :1] + theta[..., -1:]) / 2, numerics.inverse_softplus(increments)], -1)

    def constrain_log_jacobian(self, raw: Tensor) -> Tensor:
        return (logsigmoid(raw[..., 1:]) + math.log(self._unit)).sum(-1)


class CurveOnSupport(OrderedBasis):
    """What the polynomial and the spline share: with `log_first`, they are curves in log y."""

    log_first: bool
    #: What is added to y before its logarithm is taken.
    _log_offset = 0.0

    @property
    def domain(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.positive if self.log_first else constraints.real

    @property
    def _is_in_logs(self) -> bool:
        return self.log_first


def _bisect(basis: Basis, theta: Tensor, z: Tensor) -> Tensor:
    """The inverse of any continuous basis. It picks no rows, so it can be compiled and run under `vmap`."""

    def is_below(y: Tensor) -> Tensor:
        value = basis.curve_value(theta, y)
        return (value < z) | (value.isnan() & (y < 1)) | basis.infinite_sides(y)[0]

    return numerics.bisect(is_below, z).masked_fill(z.isnan() | theta.isnan().any(-1), math.nan)


def shielded(basis: Basis) -> Basis:
    """`basis`, or a stand-in for it if it is a user's and has an attribute under the name of one of our hooks."""
    if not basis._hook_names:
        return basis
    own = basis.__dict__
    clashes = [name for name in basis._hook_names if name in own or name in basis._redefined_hooks]
    if "tangents_outside" in own and own["tangents_outside"] is own.get("support"):
        # This one was set by the constructor of one of our bases.
        clashes.remove("tangents_outside")
    return stand_in(basis, clashes) if clashes else basis


def check_basis(basis: Basis) -> Basis:
    """Refuse what is no usable basis. Returns the basis on which the package may call its hooks."""
    if not isinstance(basis, Basis):
        raise OptionError(f"basis must be a Basis, such as LinearBasis(), not {basis!r}.")
    if not hasattr(basis, "size"):
        raise OptionError(f"{type(basis).__name__} must define size, the number of its coefficients.")
    basis = shielded(basis)
    is_real = isinstance(basis.domain, type(constraints.real))
    if not (is_real or basis.has_positive_domain) and type(basis).infinite_sides is Basis.infinite_sides:
        raise OptionError(
            f"The domain of {basis!r} must be constraints.real or constraints.positive, not {basis.domain}. "
            "Bound the response with truncated(lower=, upper=)."
        )
    return basis


def as_float(value: Tensor) -> Tensor:
    """A tensor of floats in at least single precision."""
    value = value if isinstance(value, Tensor) else torch.as_tensor(value)
    return widened(value if value.is_floating_point() else value.to(torch.get_default_dtype()))
