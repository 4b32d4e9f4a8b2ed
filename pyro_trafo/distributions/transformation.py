"""The transformation distribution."""

import copy
import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..errors import DataError, OptionError
from . import likelihood, moments, numerics
from .bases.base import Basis, as_float, check_basis
from .bases.discrete import OrdinalBasis
from .checks import as_mask, as_tensor, broadcast, require
from .constraints import Box
from .latents import Latent
from .likelihood import IMPOSSIBLE
from .numerics import LOG_HALF
from .torch_latent import as_latent

Values = Tensor | float


class TransformationDistribution(TorchDistribution):
    """The law with `P(Y <= y) = F(scale * a(y)' theta + shift)`.

    Events are scalar. The batch shape is that of `theta[..., 0]`, `shift`, `scale` and any censoring
    and truncation arguments, broadcast together. A positive `shift` moves the response down.

    Args:
        basis: The functions a(y).
        theta: Coefficients of shape `(..., basis.size)` that satisfy `basis.constraint`.
        shift: Real numbers of shape `(...)`.
        scale: Positive numbers of shape `(...)`.
        latent: F: `"normal"`, `"logistic"`, `"min_extreme"` (or `"gompertz"`), `"max_extreme"` (or
            `"gumbel"`), or a torch distribution on the real line that has `cdf` and `icdf`.
        validate_args: Whether to check parameters and values; Pyro's setting by default.
    """

    _right: Tensor | None = None
    _left: Tensor | None = None
    _interval_upper: Tensor | None = None
    _lower: Tensor | None = None
    _upper: Tensor | None = None
    #: Probability below this value is moved onto it. Formula models keep survival times above zero so.
    _floor: float | None = None

    def __init__(
        self,
        basis: Basis,
        theta: Tensor,
        shift: Values = 0.0,
        scale: Values = 1.0,
        latent: str | Distribution | Latent = "logistic",
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_basis(basis)
        theta = as_float(theta)
        if theta.shape[-1:] != (basis.size,):
            raise DataError(f"theta must have shape (..., {basis.size}) for {basis!r}, not {tuple(theta.shape)}.")
        self.basis, self.latent = basis, as_latent(latent)
        # Parameters stay unexpanded, so that work on a shared theta is done once.
        self._shift, self._scale = as_tensor(shift, theta), as_tensor(scale, theta)
        self._theta = theta.to(torch.promote_types(self._shift.dtype, self._scale.dtype))
        shape = broadcast(theta=theta.shape[:-1], shift=self._shift.shape, scale=self._scale.shape)
        super().__init__(shape, validate_args=False)
        self._validate_args = Distribution._validate_args if validate_args is None else validate_args
        if self._validate_args:
            require(basis.is_valid_theta(theta), theta, f"theta must be {basis.theta_requirement}")
            require(self._shift.isfinite(), self._shift, "shift must be finite")
            require((self._scale > 0) & (self._scale < math.inf), self._scale, "scale must be positive")

    @property
    def theta(self) -> Tensor:
        return self._theta.expand(*self.batch_shape, -1)

    @property
    def shift(self) -> Tensor:
        return self._shift.expand(self.batch_shape)

    @property
    def scale(self) -> Tensor:
        return self._scale.expand(self.batch_shape)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {"theta": self.basis.constraint, "shift": constraints.real, "scale": constraints.positive}

    @property
    def has_rsample(self) -> bool:
        return self.__dict__.get("has_rsample", not self.basis.has_discrete_domain)

    @has_rsample.setter
    def has_rsample(self, value: bool) -> None:
        self.__dict__["has_rsample"] = value

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        return isinstance(self.basis, OrdinalBasis)

    @constraints.dependent_property(event_dim=0)
    def support(self) -> constraints.Constraint:
        if not self._is_truncated:
            return self.basis.domain
        return (constraints.integer_interval if self.basis.has_discrete_domain else Box)(*self._range())

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TransformationDistribution":
        batch_shape = torch.Size(batch_shape)
        if broadcast(current=self.batch_shape, requested=batch_shape) != batch_shape:
            raise DataError(f"Cannot expand batch shape {tuple(self.batch_shape)} to {tuple(batch_shape)}.")
        new = copy.copy(self)
        new._batch_shape = batch_shape
        return new

    def censored(
        self, *, right: Tensor | bool | None = None, left: Tensor | bool | None = None, upper: Values | None = None
    ) -> "TransformationDistribution":
        """The same law, with a `log_prob` that reads some values as bounds. Draws stay uncensored.

        Args:
            right: A mask; where it is set, `log_prob(y)` is log P(Y > y).
            left: A mask; where it is set, `log_prob(y)` is log P(Y <= y).
            upper: Where neither mask is set, `log_prob(y)` is log P(y < Y <= upper). An infinite end is
                open, and `y == upper` is an exact observation.
        """
        changes: dict[str, Tensor] = {}
        for name, mask, earlier in (("right", right, self._right), ("left", left, self._left)):
            if mask is not None:
                mask = as_mask(name, mask, self._theta)
                changes[name] = mask if earlier is None else mask | earlier
        if upper is not None:
            if self._interval_upper is not None:
                raise OptionError("This distribution has upper ends already; give censored(upper=) once.")
            changes["interval_upper"] = upper = as_tensor(upper, self._theta)
            self._require(~upper.isnan(), upper, "upper must not be NaN; an open end is inf")
        new = self._with(changes)
        if new._right is not None and new._left is not None:
            both = new._right & new._left
            self._require(~both, both, "no value can be both left- and right-censored")
        return new

    def truncated(self, *, lower: Values | None = None, upper: Values | None = None) -> "TransformationDistribution":
        """The law of Y given `lower < Y <= upper`. Late entry at `t0` is `truncated(lower=t0)`."""
        changes: dict[str, Tensor] = {}
        for name, bound, earlier, tighter in (
            ("lower", lower, self._lower, torch.maximum),
            ("upper", upper, self._upper, torch.minimum),
        ):
            if bound is not None:
                bound = as_tensor(bound, self._theta)
                self._require(~bound.isnan(), bound, f"{name} must not be NaN; an open end is infinite")
                changes[name] = bound if earlier is None else tighter(bound, earlier)
        new = self._with(changes)
        if new._validate_args:
            low, high = new._bounds()
            kept = likelihood.classify(self.basis, low, high).kind != IMPOSSIBLE
            self._require(kept, low, "truncation needs lower < upper, with a possible response between them")
        return new

    def transform(self, value: Values) -> Tensor:
        """h(y), which is infinite where the response cannot reach."""
        value = self._as_argument(value)
        below, above = self.basis.infinite_sides(value)
        if self._floor is not None:
            below = below | (value < self._floor)
        inside = value.masked_fill(below | above, likelihood.harmless_point(self.basis))
        z = self._to_latent(self.basis.curve_value(self._theta, inside))
        infinite = 0 * z.detach() + torch.where(below, -math.inf, math.inf).to(z.dtype)
        return self._full(torch.where(below | above, infinite, z))

    def log_prob(self, value: Values) -> Tensor:
        """The log-density or log-mass, or the log-probability of the event behind a censored value."""
        value = self._as_argument(value)
        lower, upper = value, value if self._interval_upper is None else self._interval_upper
        if self._right is not None:
            upper = torch.where(self._right, math.inf, upper)
        if self._left is not None:
            lower, upper = torch.where(self._left, -math.inf, lower), torch.where(self._left, value, upper)
        exact = lower == upper
        if self._validate_args:
            self._require(lower <= upper, value, "an interval's lower end must not exceed its upper end")
            # A value that only truncation excludes has probability zero, which enumeration relies on.
            domain = self.basis.domain
            inside = domain.check(value) & value.isfinite()
            self._require(inside | ~exact, value, f"an exact value must be within the support {domain}")
        return self._log_event(lower, upper, exact)

    def log_prob_interval(self, lower: Values, upper: Values) -> Tensor:
        """log P(lower < Y <= upper). An infinite end is open; `lower == upper` is an exact observation."""
        lower, upper = self._as_argument(lower), self._as_argument(upper)
        broadcast(lower=lower.shape, upper=upper.shape)
        self._require(lower <= upper, lower, "an interval's lower end must not exceed its upper end")
        return self._log_event(lower, upper, lower == upper)

    def log_cdf(self, value: Values) -> Tensor:
        """log P(Y <= y)."""
        return self._log_side(self._as_argument(value), below=True)

    def log_survival(self, value: Values) -> Tensor:
        """log P(Y > y)."""
        return self._log_side(self._as_argument(value), below=False)

    def cdf(self, value: Values) -> Tensor:
        """P(Y <= y)."""
        return self.log_cdf(value).exp()

    def cumulative_hazard(self, value: Values) -> Tensor:
        """-log P(Y > y)."""
        return -self.log_survival(value)

    def hazard(self, value: Values) -> Tensor:
        """The density over P(Y > y); for a discrete response, P(Y = y) / P(Y >= y)."""
        value = self._as_argument(value)
        if self.basis.has_discrete_domain:
            log_mass = self.log_prob_interval(value, value)
            return (log_mass - self.log_survival(value - 1).masked_fill(log_mass == -math.inf, 0.0)).exp()
        lowest, highest = self._range()
        outside = torch.logical_or(*self.basis.infinite_sides(value)) | (value < lowest) | (value > highest)
        value = value.masked_fill(outside, 1.0)
        height, slope = self.basis.curve_value_and_slope(self._theta, value)
        log_hazard = self.latent.log_hazard(self._to_latent(height)) + numerics.log(self._scale * slope)
        if self._upper is not None:
            # Only what lies below the upper bound is still at risk.
            infinity = value.new_tensor(math.inf)
            kept, all_above = self._log_mass(value, highest), self._log_mass(value, infinity)
            log_hazard = log_hazard - torch.where(all_above == -math.inf, 0.0, kept - all_above)
        return self._full(numerics.exp(log_hazard.masked_fill(outside, -math.inf)))

    def icdf(self, value: Values) -> Tensor:
        """The lowest y with `cdf(y) >= p`."""
        p = self._as_argument(value)
        self._require((p >= 0) & (p <= 1), p, "a probability must lie between 0 and 1")
        at_end = (p == 0) | (p == 1)
        inner = p.masked_fill(at_end, 0.5)
        # p may be the cdf of a level, which rounding on the latent scale would miss: so the cdf decides.
        if isinstance(self.basis, OrdinalBasis):
            levels = numerics.along_first(list(range(self.basis.size)), self._full(inner))
            y = (self.cdf(levels) < inner).sum(0).to(p.dtype).masked_fill(~((p >= 0) & (p <= 1)), math.nan)
        else:
            y = self._quantile(inner.log(), torch.log1p(-inner))
            if self.basis.has_discrete_domain:
                before, at = (self._log_side(count, below=True).exp() for count in (y - 1, y))
                y = y - (before >= inner).to(y.dtype) + (at < inner).to(y.dtype)
        if numerics.possibly(at_end):
            lowest, highest = self._range()
            y = torch.where(at_end, torch.where(p == 0, lowest, highest), y)
        return self._full(y)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draws with implicit reparameterisation gradients; for continuous bases."""
        if self.basis.has_discrete_domain:
            raise NotImplementedError(f"{self.basis!r} is discrete, so it has sample but no rsample.")
        return self._draw(sample_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Uncensored draws. Ordinal levels come as integers, so that they can index."""
        with torch.no_grad():
            draws = self._draw(sample_shape)
        # An integer cannot hold the NaN of a row without parameters.
        is_whole = self.has_enumerate_support and (draws.is_meta or not draws.isnan().any())
        return draws.long() if is_whole else draws

    def enumerate_support(self, expand: bool = True) -> Tensor:
        if not isinstance(self.basis, OrdinalBasis):
            raise NotImplementedError(f"Only an OrdinalBasis can be enumerated, not {self.basis!r}.")
        levels = torch.arange(self.basis.n_levels, device=self._theta.device)
        levels = levels.reshape((-1,) + (1,) * len(self.batch_shape))
        return levels.expand(-1, *self.batch_shape) if expand else levels

    @property
    def mean(self) -> Tensor:
        """E[Y], by quadrature where there is no closed form; infinite where the tail is too heavy."""
        return self._full(moments.mean_and_variance(self)[0])

    @property
    def variance(self) -> Tensor:
        """Var[Y], found as `mean` is."""
        return self._full(moments.mean_and_variance(self)[1])

    def _draw(self, sample_shape: Any) -> Tensor:
        like = self._theta
        p = torch.rand(self._extended_shape(torch.Size(sample_shape)), dtype=like.dtype, device=like.device)
        p = p.clamp(min=torch.finfo(like.dtype).eps / 4)
        return self._full(self._quantile(p.log(), torch.log1p(-p)))

    def _quantile(self, log_below: Tensor, log_above: Tensor) -> Tensor:
        """The y that has these two log-probabilities on its sides."""
        if self._is_truncated:
            lower, upper = self._bounds()
            infinity = lower.new_tensor(math.inf)
            log_kept = self._log_mass(lower, upper)
            log_below = numerics.logaddexp(log_below + log_kept, self._log_mass(-infinity, lower))
            log_above = numerics.logaddexp(log_above + log_kept, self._log_mass(upper, infinity))
        z = self.latent.quantile(log_below, log_above)
        y = self.basis.inverse(self._theta, (z - self._shift) / self._scale)
        if self._is_truncated or self._floor is not None:
            y = y.clamp(*(end.to(y.dtype) for end in self._range()))
        if self._is_truncated and numerics.possibly(log_kept == -math.inf):
            for collapsed, end in zip(self._collapsed(), self._range(), strict=True):
                y = torch.where(collapsed, end, y)
        return y

    def _collapsed(self) -> tuple[Tensor, Tensor]:
        """Where the lower or upper bound is so far out that even log P overflows: all lies at that bound."""
        lower, upper = self._bounds()
        infinity = lower.new_tensor(math.inf)
        return self._log_mass(lower, infinity) == -math.inf, self._log_mass(-infinity, upper) == -math.inf

    def _log_side(self, value: Tensor, below: bool) -> Tensor:
        infinity = value.new_tensor(math.inf)
        return self._log_event(-infinity, value) if below else self._log_event(value, infinity)

    def _log_event(self, lower: Tensor, upper: Tensor, exact: Tensor | None = None) -> Tensor:
        """The log-probability of an event under the truncated law."""
        if not self._is_truncated:
            return self._full(self._log_mass(lower, upper, exact))
        low, high = self._bounds()
        if exact is not None:
            exact = exact & (upper <= high) & (upper > low if self.basis.has_discrete_domain else upper >= low)
        lower, upper = torch.where(lower < low, low, lower), torch.where(upper > high, high, upper)
        log_mass, log_kept = self._log_mass(lower, upper, exact), self._log_mass(low, high)
        result = log_mass - log_kept.masked_fill(log_mass == -math.inf, 0.0)
        # Near one, the ratio to the kept probability cancels, while its complement does not.
        cancels = (result > LOG_HALF) & (result > torch.finfo(result.dtype).eps ** 0.25 * log_kept)
        cancels = cancels if exact is None else cancels & ~exact
        if numerics.possibly(cancels):
            sides = self._log_mass(low, lower), self._log_mass(upper, high)
            below, above = ((side - log_kept).masked_fill(~cancels, -math.inf).exp() for side in sides)
            result = torch.where(cancels, torch.log1p(-(below + above).clamp(max=0.75)), result)
        if numerics.possibly(log_kept == -math.inf):
            at_low, at_high = self._collapsed()
            covers = (at_low & (lower == low)) | (at_high & (upper == high))
            is_filled = upper.floor() > lower.floor() if self.basis.has_discrete_domain else upper > lower
            result = result.masked_fill(covers & is_filled, 0.0)
        return self._full(result)

    def _log_mass(self, lower: Tensor, upper: Tensor, exact: Tensor | None = None) -> Tensor:
        """The log-probability of an event before truncation."""
        if self._floor is not None:
            lower, upper = (end.masked_fill(end < self._floor, -math.inf) for end in (lower, upper))
        curve = likelihood.Curve(self.basis, self._theta, self._shift, self._scale, self._validate_args)
        return likelihood.log_mass(self.latent, curve, lower, upper, exact)

    def _to_latent(self, height: Tensor) -> Tensor:
        return torch.addcmul(self._shift, self._scale, height)

    @property
    def _is_truncated(self) -> bool:
        return self._lower is not None or self._upper is not None

    def _bounds(self) -> tuple[Tensor, Tensor]:
        infinity = self._theta.new_tensor(math.inf)
        return (-infinity if self._lower is None else self._lower, infinity if self._upper is None else self._upper)

    def _range(self) -> tuple[Tensor, Tensor]:
        """The lowest and the highest response."""
        lower, upper = self._bounds()
        if self.basis.has_discrete_domain:
            top = self.basis.size if isinstance(self.basis, OrdinalBasis) else math.inf
            return (lower.floor() + 1).clamp(min=0), upper.floor().clamp(max=top)
        floor = 0.0 if self.basis.has_positive_domain else self._floor
        return lower if floor is None else lower.clamp(min=floor), upper

    def _with(self, changes: dict[str, Tensor]) -> "TransformationDistribution":
        new = copy.copy(self)
        new._batch_shape = broadcast(batch=self.batch_shape, **{name: t.shape for name, t in changes.items()})
        for name, tensor in changes.items():
            setattr(new, f"_{name}", tensor)
        return new

    def _full(self, result: Tensor) -> Tensor:
        """`result` for the whole batch, and NaN in the rows that have a NaN parameter."""
        if not self._validate_args:
            missing = self._theta.detach().sum(-1).isnan() | self._shift.isnan() | self._scale.isnan()
            if numerics.possibly(missing):
                result = result.masked_fill(missing, math.nan)
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))

    def _as_argument(self, value: Any) -> Tensor:
        value = as_tensor(value, self._theta)
        broadcast(value=value.shape, batch=self.batch_shape)
        if self._validate_args:
            self._require(~value.isnan(), value, "a value must not be NaN")
        return value

    def _require(self, valid: Tensor, values: Tensor, requirement: str) -> None:
        if self._validate_args:
            require(valid, values, requirement)

    def __repr__(self) -> str:
        options = f"{self.basis!r}, latent={self.latent}, batch_shape={tuple(self.batch_shape)}"
        return f"TransformationDistribution({options})"
