"""The transformation distribution."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..errors import DataError, OptionError
from . import likelihood, moments, quantiles
from .bases.base import Basis, as_float, check_basis
from .bases.discrete import OrdinalBasis
from .bounds import Bounds
from .censoring import Censoring
from .checks import as_mask, as_tensor, broadcast, require
from .constraints import Box
from .latents import Latent
from .likelihood import IMPOSSIBLE
from .torch_latent import as_latent
from .uncensored import Uncensored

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

    #: The parameters and truncation bounds. For the package's own use, as is `censoring`.
    uncensored: Uncensored
    censoring = Censoring()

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
        shift, scale = as_tensor(shift, theta), as_tensor(scale, theta)
        super().__init__(broadcast(theta=theta.shape[:-1], shift=shift.shape, scale=scale.shape), validate_args=False)
        self._validate_args = Distribution._validate_args if validate_args is None else validate_args
        self.basis, self.latent = basis, as_latent(latent)
        if self._validate_args:
            require(basis.is_valid_theta(theta), theta, f"theta must be {basis.theta_requirement}")
            require(shift.isfinite(), shift, "shift must be finite")
            require((scale > 0) & (scale < math.inf), scale, "scale must be positive")
        theta = theta.to(torch.promote_types(shift.dtype, scale.dtype))
        self.uncensored = Uncensored(basis, self.latent, theta, shift, scale, self._validate_args)

    @property
    def theta(self) -> Tensor:
        return self.uncensored.theta.expand(*self.batch_shape, -1)

    @property
    def shift(self) -> Tensor:
        return self.uncensored.shift.expand(self.batch_shape)

    @property
    def scale(self) -> Tensor:
        return self.uncensored.scale.expand(self.batch_shape)

    @property
    def bounds(self) -> Bounds:
        """The bounds of a formula model's response, which hold the probability beyond them."""
        return self.uncensored.bounds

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
        if not (self.uncensored.is_truncated or (self.bounds and self.bounds.censors)):
            return self.basis.domain
        return (constraints.integer_interval if self.basis.has_discrete_domain else Box)(*self.uncensored.extremes())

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
        for name, mask, earlier in (("right", right, self.censoring.right), ("left", left, self.censoring.left)):
            if mask is not None:
                mask = as_mask(name, mask, self.uncensored.theta)
                changes[name] = mask if earlier is None else mask | earlier
        if upper is not None:
            if self.censoring.upper is not None:
                raise OptionError("This distribution has upper ends already; give censored(upper=) once.")
            changes["upper"] = upper = as_tensor(upper, self.uncensored.theta)
            self._require(~upper.isnan(), upper, "upper must not be NaN; an open end is inf")
        new = self._broadcast_with(changes)
        new.censoring = replace(self.censoring, **changes)
        if new.censoring.right is not None and new.censoring.left is not None:
            both = new.censoring.right & new.censoring.left
            self._require(~both, both, "no value can be both left- and right-censored")
        return new

    def truncated(self, *, lower: Values | None = None, upper: Values | None = None) -> "TransformationDistribution":
        """The law of Y given `lower < Y <= upper`. Late entry at `t0` is `truncated(lower=t0)`."""
        changes: dict[str, Tensor] = {}
        for name, bound, earlier, tighter in (
            ("lower", lower, self.uncensored.lower, torch.maximum),
            ("upper", upper, self.uncensored.upper, torch.minimum),
        ):
            if bound is not None:
                bound = as_tensor(bound, self.uncensored.theta)
                self._require(~bound.isnan(), bound, f"{name} must not be NaN; an open end is infinite")
                changes[name] = bound if earlier is None else tighter(bound, earlier)
        new = self._broadcast_with(changes)
        new.uncensored = replace(self.uncensored, **changes)  # type: ignore[arg-type]
        if self._validate_args:
            low, high = new.uncensored.truncation()
            kept = likelihood.classify(self.basis, low, high).kind != IMPOSSIBLE
            self._require(kept, low, "truncation needs lower < upper, with a possible response between them")
        return new

    def transform(self, value: Values) -> Tensor:
        """h(y), which is infinite where the response cannot reach."""
        return self._full(self.uncensored.transform(self._as_argument(value)))

    def log_prob(self, value: Values) -> Tensor:
        """The log-density or log-mass, or the log-probability of the event behind a censored value."""
        value = self._as_argument(value)
        lower, upper = self.censoring.interval(value)
        exact = lower == upper
        if self._validate_args:
            self._require(lower <= upper, value, "an interval's lower end must not exceed its upper end")
            # A value that only truncation excludes has probability zero, which enumeration relies on.
            domain = self.basis.domain
            inside = domain.check(value) & value.isfinite()
            self._require(inside | ~exact, value, f"an exact value must be within the support {domain}")
        return self._full(self.uncensored.log_event(lower, upper, exact))

    def log_prob_interval(self, lower: Values, upper: Values) -> Tensor:
        """log P(lower < Y <= upper). An infinite end is open; `lower == upper` is an exact observation."""
        lower, upper = self._as_argument(lower), self._as_argument(upper)
        broadcast(lower=lower.shape, upper=upper.shape)
        self._require(lower <= upper, lower, "an interval's lower end must not exceed its upper end")
        return self._full(self.uncensored.log_event(lower, upper, lower == upper))

    def log_cdf(self, value: Values) -> Tensor:
        """log P(Y <= y)."""
        return self._full(self.uncensored.log_cdf(self._as_argument(value)))

    def log_survival(self, value: Values) -> Tensor:
        """log P(Y > y)."""
        return self._full(self.uncensored.log_survival(self._as_argument(value)))

    def cdf(self, value: Values) -> Tensor:
        """P(Y <= y)."""
        return self.log_cdf(value).exp()

    def cumulative_hazard(self, value: Values) -> Tensor:
        """-log P(Y > y)."""
        return -self.log_survival(value)

    def hazard(self, value: Values) -> Tensor:
        """The density over P(Y > y); for a discrete response, P(Y = y) / P(Y >= y)."""
        return self._full(self.uncensored.hazard(self._as_argument(value)))

    def icdf(self, value: Values) -> Tensor:
        """The lowest y with `cdf(y) >= p`."""
        p = self._as_argument(value)
        self._require((p >= 0) & (p <= 1), p, "a probability must lie between 0 and 1")
        return self._full(quantiles.icdf(self.uncensored, p))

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
        levels = torch.arange(self.basis.n_levels, device=self.uncensored.theta.device)
        levels = levels.reshape((-1,) + (1,) * len(self.batch_shape))
        return levels.expand(-1, *self.batch_shape) if expand else levels

    @property
    def mean(self) -> Tensor:
        """E[Y], by quadrature where there is no closed form; infinite where the tail is too heavy."""
        return self._full(moments.mean_and_variance(self.uncensored)[0])

    @property
    def variance(self) -> Tensor:
        """Var[Y], found as `mean` is."""
        return self._full(moments.mean_and_variance(self.uncensored)[1])

    def _draw(self, sample_shape: Any) -> Tensor:
        return quantiles.draw(self.uncensored, self._extended_shape(torch.Size(sample_shape)))

    def _broadcast_with(self, arguments: dict[str, Tensor]) -> "TransformationDistribution":
        """A copy whose batch shape takes in the shapes of `arguments`."""
        new = copy.copy(self)
        new._batch_shape = broadcast(batch=self.batch_shape, **{name: t.shape for name, t in arguments.items()})
        return new

    def _full(self, result: Tensor) -> Tensor:
        """`result`, expanded to the whole batch."""
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))

    def _as_argument(self, value: Any) -> Tensor:
        value = as_tensor(value, self.uncensored.theta)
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
