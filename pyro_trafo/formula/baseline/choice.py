"""The basis of a formula model, from the options and the training responses."""

import numpy as np

from ...design.rows import Outcome
from ...distributions import Basis, BernsteinBasis, CountBasis, LinearBasis, LogLinearBasis, OrdinalBasis
from ...errors import DataError, OptionError, warn
from ..response import Response
from .options import BasisOptions
from .steps import step_basis


def choose_basis(options: BasisOptions, response: Response, outcome: Outcome, has_strata: bool) -> Basis:
    name = options.basis or {"continuous": "bernstein"}.get(response.type, response.type)
    if name in ("bernstein", "count"):
        return _polynomial(options, response, outcome)
    for option in ("order", "support", "log_first"):
        if getattr(options, option) is not None:
            raise OptionError(f"{option} belongs to a polynomial basis, but this model has the basis {name!r}.")
    if name == "step":
        return step_basis(response, outcome, has_strata=has_strata)
    if response.levels is None:
        return name if isinstance(name, Basis) else LinearBasis() if name == "linear" else LogLinearBasis()
    count = len(response.levels)
    if isinstance(name, OrdinalBasis) and name.n_levels != count:
        raise OptionError(f"{name!r} does not fit {response.label!r}, which has {count} levels.")
    return name if isinstance(name, Basis) else OrdinalBasis(count)


def _polynomial(options: BasisOptions, response: Response, outcome: Outcome) -> Basis:
    order = 10 if options.order is None else options.order
    ends = np.concatenate([outcome.lower.numpy(), outcome.upper.numpy()])
    ends = ends[np.isfinite(ends)]
    if response.type == "count":
        support = (0.0, max(ends.max(), 1.0)) if options.support is None else options.support
        return CountBasis(order, support, options.log_first is not False)
    log_first = options.log_first
    if log_first is None:
        starts_at_zero = options.support is not None and np.min(options.support) <= 0
        log_first = options.is_time and bool((outcome.recorded > 0).all() or _opens_at_zero(response, outcome))
        if options.is_time and not log_first and 0 < (zeros := int((outcome.recorded == 0).sum())) < len(ends) / 100:
            warn(
                f"{response.label} is zero in {zeros} row(s), so the baseline is not on a log scale, and fits "
                "early times less closely. Give those rows a small positive time, or set log_first=False."
            )
        if log_first and starts_at_zero:
            raise OptionError(f"Times are on a log scale, which {options.support} leaves. Set log_first=False.")
    ends = ends[ends > 0] if log_first else ends
    if options.support is None and not (ends.size and ends.min() < ends.max()):
        positive = " above zero" if log_first else ""
        raise DataError(f"{response.label} needs at least two distinct values{positive}.")
    return BernsteinBasis(order, (ends.min(), ends.max()) if options.support is None else options.support, log_first)


def _opens_at_zero(response: Response, outcome: Outcome) -> bool:
    return "lower" in response.parts and bool(((outcome.upper > 0) & (outcome.recorded >= 0)).all())
