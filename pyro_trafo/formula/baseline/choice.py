"""The baseline of a formula model: its basis and its bounds, from the options and the training responses.

Covariates play no part, so that nested formulas stay nested.
"""

import math
from dataclasses import dataclass, replace

from ...design.rows import Outcome
from ...distributions import Basis, LinearBasis, LogLinearBasis, OrdinalBasis, SplineBasis
from ...distributions.bases.at_counts import BasisAtCounts
from ...distributions.bounds import Bounds
from ...distributions.latents import Latent
from ...errors import DataError, OptionError
from ..response import Response
from .bounds import at_bounds, detected_bounds, given_bounds
from .candidates import DEFAULT_ORDER, Candidates
from .frequencies import in_order
from .options import BasisOptions, Inherited
from .steps import step_basis
from .trial import Trial

#: The polynomial stays unless a spline is better by this much log-likelihood, which chance rarely gives.
CLEAR_GAIN = 10.0
#: With fewer distinct values, a spline would gain by putting spikes of density on them. Counts have no density.
_LEAST_VALUES, _LEAST_COUNTS = 12, 6
#: Counts are far from zero when the empty stretch below them takes this share of the polynomial's log scale.
_EMPTY_SHARE = 2 / 3
#: Bases are compared on about so many rows of each kind of event.
TRIAL_ROWS = 200


@dataclass(frozen=True)
class Baseline:
    basis: Basis
    bounds: Bounds
    #: The responses that it was chosen for; sorted, if the choice needed that.
    responses: Outcome
    #: The log-likelihood by which the best spline beat the polynomial; None unless the choice was automatic.
    spline_gain: float | None = None


def choose_baseline(
    options: BasisOptions, response: Response, outcome: Outcome, latent: Latent, *, lowest_lag: float, has_strata: bool
) -> Baseline:
    """`lowest_lag` is the lowest of the earlier responses that `atplag` passes through the basis."""
    if options.is_automatic and response.levels is None:
        return automatic_baseline(options, response, in_order(outcome), latent, lowest_lag)
    name = options.basis or {"continuous": "bernstein"}.get(response.type, response.type)
    if name not in ("bernstein", "count", "spline"):
        basis = _without_options(name, options, response, outcome, has_strata)
        return Baseline(basis, given_bounds(options, response, outcome, basis), outcome)
    if response.levels is not None:
        raise OptionError(f"basis={name!r} is for numbers, but {response.label} has levels. Leave basis out.")
    order, is_count = DEFAULT_ORDER if options.order is None else options.order, response.type == "count"
    outcome, log_first = in_order(outcome), _log_first(options, response, outcome, lowest_lag)
    candidates = Candidates(outcome, response.label, is_count, log_first, order, options.support)
    polynomial = candidates.polynomial()
    bounds = given_bounds(options, response, outcome, polynomial)
    if name != "spline":
        return Baseline(polynomial, bounds, outcome)
    trial = Trial.of(polynomial, at_bounds(outcome, bounds), latent, TRIAL_ROWS)
    if (spline := candidates.best_spline(candidates.event_values(), trial)) is None:
        raise DataError(f"The values of {response.label} are too close for a spline. Subtract their mean from them.")
    return Baseline(spline.basis, bounds, outcome)


def automatic_baseline(
    options: BasisOptions,
    response: Response,
    outcome: Outcome,
    latent: Latent,
    lowest_lag: float = math.inf,
    bounds: Bounds | None = None,
) -> Baseline:
    """The polynomial, or a spline that fits clearly better. The bounds are detected unless they are given."""
    is_count, inherited = response.type == "count", options.inherited
    log_first = _log_first(options, response, outcome, lowest_lag)
    candidates = Candidates(outcome, response.label, is_count, log_first)
    values, polynomial = candidates.event_values(), candidates.polynomial()
    if is_count and len(values) > 1 and math.log1p(values[0]) > _EMPTY_SHARE * math.log1p(values[-1]):
        polynomial = replace(candidates, support=candidates.range()).polynomial()
    if inherited is not None:
        bounds = inherited.bounds
    elif bounds is None:
        bounds = detected_bounds(options, response, outcome, polynomial, lowest_lag)
    has_few_values = len(values) < (_LEAST_COUNTS if is_count else _LEAST_VALUES)
    if has_few_values or (inherited is not None and not inherited.is_spline):
        return Baseline(polynomial, bounds, outcome, 0.0)
    trial = Trial.of(polynomial, at_bounds(outcome, bounds), latent, TRIAL_ROWS)
    spline, plain = candidates.best_spline(values, trial), trial.fit(polynomial)
    if spline is None or not math.isfinite(spline.log_likelihood):
        return Baseline(polynomial, bounds, outcome, 0.0)
    gain = min(spline.log_likelihood - plain.log_likelihood, 1e300)
    if inherited is None and gain <= CLEAR_GAIN:
        return Baseline(polynomial, bounds, outcome, gain)
    # A log scale needs no bound to stay above zero.
    needs_no_floor = spline.basis.has_positive_domain and bounds.lower == 0
    return Baseline(spline.basis, replace(bounds, lower=-math.inf) if needs_no_floor else bounds, outcome, gain)


def _log_first(options: BasisOptions, response: Response, outcome: Outcome, lowest_lag: float) -> bool | None:
    """Whether the basis is in the logarithm; None if the polynomial has its default and a spline may choose."""
    if options.inherited is not None:
        return options.inherited.log_first
    if options.log_first is not None or response.type == "count":
        return options.log_first
    if not options.is_time:
        starts = outcome.lower if outcome.entry is None else outcome.entry[outcome.entry.isfinite()]
        return None if lowest_lag > 0 and (outcome.lower > 0).all() and (starts > 0).all() else False
    # On a log scale, a row that is censored at zero says nothing, and an interval that starts there is open below.
    allows_zeros = options.is_automatic or options.basis == "spline" or "lower" in response.parts
    is_positive = (outcome.upper > 0) & (outcome.recorded >= 0) if allows_zeros else outcome.recorded > 0
    if is_positive.all() and options.support is not None and min(options.support) <= 0:
        raise OptionError(f"Times are on a log scale, which {options.support} leaves. Set log_first=False.")
    return bool(is_positive.all())


def _without_options(
    name: str | Basis, options: BasisOptions, response: Response, outcome: Outcome, has_strata: bool
) -> Basis:
    for option in ("order", "support", "log_first"):
        if getattr(options, option) is not None:
            raise OptionError(f"{option} belongs to a polynomial basis, but this model has the basis {name!r}.")
    if name == "step":
        return step_basis(response, outcome, has_strata=has_strata)
    if response.levels is None:
        basis = name if isinstance(name, Basis) else LinearBasis() if name == "linear" else LogLinearBasis()
        return BasisAtCounts(basis) if response.type == "count" and not basis.has_discrete_domain else basis
    count = len(response.levels)
    if isinstance(name, OrdinalBasis) and name.n_levels != count:
        raise OptionError(f"{name!r} does not fit {response.label!r}, which has {count} levels.")
    return name if isinstance(name, Basis) else OrdinalBasis(count)


def for_folds(options: BasisOptions, basis: Basis, bounds: Bounds) -> BasisOptions:
    """Options under which any rows get a baseline of this kind: its family, log scale and bounds."""
    if isinstance(options.basis, Basis) or basis.tangents_outside is None:
        return options
    inherited = Inherited(isinstance(basis, SplineBasis), basis.log_first, bounds)  # type: ignore[attr-defined]
    return replace(options, inherited=inherited)
