"""The transformation distribution."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from ..errors import DataError, OptionError
from . import likelihood, moments, quantiles
from .bases.base import Basis, OrderedBasis, as_float, check_basis
from .bases.discrete import OrdinalBasis
from .bounds import UNBOUNDED, Bounds
from .censoring import Censoring
from .checks import as_mask, as_tensor, broadcast, lies_between, require
from .constraints import Box
from .execution import evidently, is_recording
from .latents import Latent
from .likelihood import IMPOSSIBLE
from .torch_latent import as_latent
from .transform import ResponseToLatent
from .uncensored import Uncensored

Values = Tensor | float


class _NotOrdinal(NotImplementedError, AttributeError):
    """An `AttributeError` too, so that `hasattr(distribution, "probs")` gives an answer."""


class TransformationDistribution(TorchDistribution):
    """The distribution with `P(Y <= y) = F(h(y))`, where `h(y) = scale * a(y)' theta + shift` increases in y.

    A continuous response has the density `f(h(y)) h'(y)`. A discrete one has the mass `F(h(y)) - F(h(y - 1))`
    (Hothorn, Möst and Bühlmann 2018, "Most likely transformations"). A positive `shift` moves the response down.

    Events are scalar. The batch shape is that of `theta[..., 0]`, `shift`, `scale` and any censoring
    and truncation arguments, broadcast together. A method that takes values returns a tensor of their shape,
    broadcast against the batch shape. Arithmetic is in the dtype of the parameters, and in at least float32.

    Example:
        With `h(y) = log(y)` and this latent distribution, the response is exponential with rate one.

        >>> import pyro_trafo as pt
        >>> d = pt.TransformationDistribution(pt.LogLinearBasis(), torch.tensor([0.0, 1.0]), latent="min_extreme")
        >>> d.log_survival(torch.tensor([1.0, 2.0]))
        tensor([-1., -2.])
        >>> d.truncated(lower=1.0).censored(right=True).log_prob(2.0)
        tensor(-1.)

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
        self.basis, self.latent = basis, as_latent(latent)
        basis, theta = check_basis(basis), as_float(theta)
        if theta.shape[-1:] != (basis.size,):
            raise DataError(f"theta must have shape (..., {basis.size}) for {basis!r}, not {tuple(theta.shape)}.")
        shift, scale = as_tensor(shift, theta), as_tensor(scale, theta)
        super().__init__(broadcast(theta=theta.shape[:-1], shift=shift.shape, scale=scale.shape), validate_args=False)
        self._validate_args = Distribution._validate_args if validate_args is None else validate_args
        if self._validate_args:
            _check_parameters(basis, theta, shift, scale)
        if not theta.dtype == shift.dtype == scale.dtype:
            theta = theta.to(torch.promote_types(shift.dtype, scale.dtype))
        self.uncensored = Uncensored(basis, self.latent, theta, shift, scale, self._validate_args, UNBOUNDED)

    @classmethod
    def infer_shapes(cls, **arg_shapes: Any) -> tuple[torch.Size, torch.Size]:
        """Return the batch shape and the empty event shape, from the shapes of `theta`, `shift` and `scale`."""
        theta, shift, scale = (torch.Size(arg_shapes.get(name) or ()) for name in ("theta", "shift", "scale"))
        return broadcast(theta=theta[:-1], shift=shift, scale=scale), torch.Size()

    @property
    def theta(self) -> Tensor:
        """The coefficients, of shape `(*batch_shape, basis.size)`."""
        return self.uncensored.theta.expand(*self.batch_shape, -1)

    @property
    def shift(self) -> Tensor:
        """The shift, of the batch shape."""
        return self.uncensored.shift.expand(self.batch_shape)

    @property
    def scale(self) -> Tensor:
        """The scale, of the batch shape."""
        return self.uncensored.scale.expand(self.batch_shape)

    @property
    def bounds(self) -> Bounds:
        """The bounds of a formula model's response, which hold the probability beyond them."""
        return self.uncensored.bounds

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        """The valid values of `theta`, `shift` and `scale`."""
        return {"theta": self.basis.constraint, "shift": constraints.real, "scale": constraints.positive}

    @property
    def has_rsample(self) -> bool:
        """Whether `rsample` works, as it does for a continuous basis."""
        return self.__dict__.get("has_rsample", not self._is_discrete)

    @has_rsample.setter
    def has_rsample(self, value: bool) -> None:
        self.__dict__["has_rsample"] = value

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        """Whether `enumerate_support` works, as it does for an `OrdinalBasis`."""
        return isinstance(self.basis, OrdinalBasis)

    @constraints.dependent_property(event_dim=0)
    def support(self) -> constraints.Constraint:
        """The possible responses, as a torch constraint that takes in truncation and bounds."""
        if not (self.uncensored.is_truncated or (self.bounds and self.bounds.censors)):
            return self.basis.domain
        return (constraints.integer_interval if self._is_discrete else Box)(*self.uncensored.extremes())

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TransformationDistribution":
        """Return the same distribution with a larger batch shape. No parameter is copied."""
        batch_shape = torch.Size(batch_shape)
        if broadcast(current=self.batch_shape, requested=batch_shape) != batch_shape:
            raise DataError(f"Cannot expand batch shape {tuple(self.batch_shape)} to {tuple(batch_shape)}.")
        return self._with_batch_shape(batch_shape)

    def rearranged(self, function: Callable[[Tensor], Tensor]) -> "TransformationDistribution":
        """The distribution after `function` has reshaped or sliced its batch. For the package's own use.

        `function` is given each argument with the shape `(*batch_shape, k)`, and must keep the last dimension.
        """

        def applied(owner: Any, *names: str) -> dict[str, Any]:
            given = {name: one for name in names if (one := getattr(owner, name)) is not None}
            return {name: function(one.expand(self.batch_shape)[..., None])[..., 0] for name, one in given.items()}

        parameters = applied(self.uncensored, "shift", "scale", "lower", "upper")
        theta = self.uncensored.theta if self.uncensored.theta.dim() == 1 else function(self.theta)
        new = self._with_batch_shape(parameters["shift"].shape)
        new.uncensored = replace(self.uncensored, theta=theta, **parameters)
        new.censoring = Censoring(**applied(self.censoring, "right", "left", "upper"))
        return new

    def censored(
        self, *, right: Tensor | bool | None = None, left: Tensor | bool | None = None, upper: Values | None = None
    ) -> "TransformationDistribution":
        """Return the same distribution, with a `log_prob` that reads some values as bounds. Draws stay uncensored.

        The arguments broadcast against the batch shape.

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
        """Return the distribution of Y given `lower < Y <= upper`. Late entry at `t0` is `truncated(lower=t0)`."""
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
            kept = likelihood.classify(new.uncensored.basis, low, high).kind != IMPOSSIBLE
            self._require(kept, low, "truncation needs lower < upper, with a possible response between them")
        return new

    def transform(self, value: Values) -> Tensor:
        """Return h(y), which is infinite outside the range of possible responses."""
        return self._full(self.uncensored.transform(self._as_argument(value)))

    def as_transform(self) -> Transform:
        """Return h as a torch `Transform`, from the response to the latent scale; for continuous bases.

        `TransformedDistribution(F, d.as_transform().inv)` is `d` without its censoring, truncation and bounds,
        none of which is part of h.
        """
        if self._is_discrete:
            raise NotImplementedError(f"{self.basis!r} is discrete, so h has no inverse. Use transform(y).")
        return ResponseToLatent(replace(self.uncensored, bounds=UNBOUNDED), self.batch_shape)

    def log_prob(self, value: Values) -> Tensor:
        """Return the log-density or log-mass; for a censored value, the log-probability of its interval."""
        value = as_tensor(value, self.uncensored.theta)
        broadcast(value=value.shape, batch=self.batch_shape)
        if self._validate_args:
            self._check_observations(value)
        return self._full(self.uncensored.log_prob(value, self.censoring))

    def log_prob_interval(self, lower: Values, upper: Values) -> Tensor:
        """Return log P(lower < Y <= upper). An infinite end is open; `lower == upper` is an exact observation."""
        lower, upper = self._as_argument(lower), self._as_argument(upper)
        broadcast(lower=lower.shape, upper=upper.shape)
        self._require(lower <= upper, lower, "an interval's lower end must not exceed its upper end")
        return self._full(self.uncensored.log_event(lower, upper, lower == upper))

    def log_cdf(self, value: Values) -> Tensor:
        """Return log P(Y <= y)."""
        return self._full(self.uncensored.log_cdf(self._as_argument(value)))

    def log_survival(self, value: Values) -> Tensor:
        """Return log P(Y > y)."""
        return self._full(self.uncensored.log_survival(self._as_argument(value)))

    def cdf(self, value: Values) -> Tensor:
        """Return P(Y <= y)."""
        return self.log_cdf(value).exp()

    def cumulative_hazard(self, value: Values) -> Tensor:
        """Return -log P(Y > y)."""
        return -self.log_survival(value)

    def hazard(self, value: Values) -> Tensor:
        """Return the density divided by P(Y > y); for a discrete response, P(Y = y) / P(Y >= y)."""
        return self._full(self.uncensored.hazard(self._as_argument(value)))

    def icdf(self, value: Values) -> Tensor:
        """Return the quantile at the probability `value`: the lowest y with `cdf(y) >= value`."""
        p = self._as_argument(value)
        self._require((p >= 0) & (p <= 1), p, "a probability must lie between 0 and 1")
        return self._full(quantiles.icdf(self.uncensored, p))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Return draws of shape `(*sample_shape, *batch_shape)` that can be differentiated; for continuous bases.

        The gradients come from implicit reparameterisation (Figurnov, Mohamed and Mnih 2018).
        """
        if self._is_discrete:
            raise NotImplementedError(f"{self.basis!r} is discrete, so it has sample but no rsample.")
        return self._draw(sample_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Return uncensored draws of shape `(*sample_shape, *batch_shape)`. Ordinal levels come as integers."""
        with torch.no_grad():
            draws = self._draw(sample_shape).detach()
        # An integer cannot hold the NaN of a row without parameters.
        return draws.long() if self.has_enumerate_support and not evidently(draws.isnan()) else draws

    def enumerate_support(self, expand: bool = True) -> Tensor:
        """Return the levels of an `OrdinalBasis`, as integers along a new first dimension."""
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

    @property
    def mode(self) -> Tensor:
        """The value with the highest density or mass. Where that takes a search, it cannot be differentiated."""
        return self._full(moments.mode(self.uncensored))

    def entropy(self) -> Tensor:
        """Return -E[log p(Y)] in nats, where p is the density or mass without censoring. It is found as `mean` is."""
        return self._full(moments.entropy(self.uncensored))

    @property
    def probs(self) -> Tensor:
        """The probabilities of the levels of an `OrdinalBasis`, of shape `(*batch_shape, n_levels)`."""
        if not self.has_enumerate_support:
            raise _NotOrdinal(f"Only an OrdinalBasis has probs, not {self.basis!r}. Use log_prob(y).exp().")
        levels = self.enumerate_support(expand=False).to(self.uncensored.theta.dtype)
        return self._full(self.uncensored.log_density(levels)).exp().movedim(0, -1)

    @property
    def _is_discrete(self) -> bool:
        return self.basis.domain.is_discrete

    def _draw(self, sample_shape: Any) -> Tensor:
        return quantiles.draw(self.uncensored, self._extended_shape(torch.Size(sample_shape)))

    def _with_batch_shape(self, batch_shape: torch.Size) -> "TransformationDistribution":
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)
        new._batch_shape = batch_shape
        return new

    def _broadcast_with(self, arguments: dict[str, Tensor]) -> "TransformationDistribution":
        """A copy whose batch shape takes in the shapes of `arguments`."""
        shapes = {name: argument.shape for name, argument in arguments.items()}
        return self._with_batch_shape(broadcast(batch=self.batch_shape, **shapes))

    def _full(self, result: Tensor) -> Tensor:
        """`result`, expanded to the whole batch."""
        if not is_recording() and result.shape == self.batch_shape:
            return result
        return result.expand(broadcast(result=result.shape, batch=self.batch_shape))

    def _check_observations(self, value: Tensor) -> None:
        basis = self.uncensored.basis
        is_plain = basis.has_positive_domain or isinstance(basis.domain, type(constraints.real))
        lowest = 0.0 if basis.has_positive_domain else -math.inf
        if is_plain and self.censoring.upper is None and lies_between(lowest, value, math.inf):
            return
        require(~value.isnan(), value, "a value must not be NaN")
        lower, upper = self.censoring.interval(value)
        require(lower <= upper, value, "an interval's lower end must not exceed its upper end")
        # A value that only truncation excludes has probability zero, which enumeration relies on.
        inside = basis.domain.check(value) & value.isfinite()
        require(inside | (lower != upper), value, f"an exact value must be within the support {basis.domain}")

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


def _check_parameters(basis: Basis, theta: Tensor, shift: Tensor, scale: Tensor) -> None:
    """Each check starts with a cheap test that valid parameters nearly always pass."""
    if not (isinstance(basis, OrderedBasis) and lies_between(0.0, theta.detach().diff(), math.inf)):
        require(basis.is_valid_theta(theta), theta, f"theta must be {basis.theta_requirement}")
    if not lies_between(-math.inf, shift, math.inf):
        require(shift.isfinite(), shift, "shift must be finite")
    if not lies_between(0.0, scale, math.inf):
        require((scale > 0) & (scale < math.inf), scale, "scale must be positive")
