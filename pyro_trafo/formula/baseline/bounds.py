"""The ends of the range of a response, and the rows that lie at or beyond them."""

import math

import torch

from ...data.table import Table
from ...design.rows import Outcome
from ...distributions import Basis
from ...distributions.bounds import UNBOUNDED, Bounds
from ...distributions.likelihood import IMPOSSIBLE, Events
from ...errors import DataError, OptionError, warn
from ...messages import few
from ..response import Response
from .frequencies import Frequencies
from .options import BasisOptions

#: Keeps predictions from going below zero, and changes no likelihood.
_FLOOR = Bounds(0.0, censors=False)


def given_bounds(options: BasisOptions, response: Response, outcome: Outcome, basis: Basis) -> Bounds:
    """The user's bounds. A time also stays above zero."""
    if options.inherited is not None:
        return options.inherited.bounds
    floor = _FLOOR if _is_time_above_zero(options, response, outcome, basis) else UNBOUNDED
    if not (bounds := options.bounds):
        return floor
    if basis.has_discrete_domain and basis.response_type != "count":
        raise OptionError(f"{basis!r} has a mass at each of its ends already, so leave bounds out.")
    if basis.has_discrete_domain and any(end % 1 for end in bounds.ends if end is not None):
        raise OptionError(f"The bounds of counts must be whole numbers, not {bounds.ends}.")
    if not ((outcome.upper > bounds.lower) & (outcome.lower < bounds.upper)).any():
        raise DataError(f"No value of {response.label} lies between the bounds {bounds.ends}. Check them.")
    return bounds if bounds.lower > -math.inf else Bounds(floor.lower, bounds.upper)


def detected_bounds(
    options: BasisOptions, response: Response, outcome: Outcome, basis: Basis, lowest_lag: float
) -> Bounds:
    """Point masses at the ends, and otherwise zero for a response that is never negative."""
    frequencies = Frequencies.of(outcome)
    masses, is_time = point_masses(frequencies, outcome, basis), _is_time_above_zero(options, response, outcome, basis)
    if is_time and (frequencies.values[:1] == 0).any():
        # However few they are, times of zero are events that came too early to be measured.
        return Bounds(0.0, masses.upper)
    may_go_below = not (basis.has_discrete_domain or basis.has_positive_domain)
    has_floor = is_time or (may_go_below and lowest_lag >= 0 and bool((outcome.lower >= 0).all()))
    if masses.lower > -math.inf or not has_floor:
        return masses
    return Bounds(0.0, masses.upper) if masses else _FLOOR


def point_masses(frequencies: Frequencies, outcome: Outcome, basis: Basis) -> Bounds:
    """The ends of the responses that hold a clear mass, unless a censored row shows that responses lie beyond."""
    lowest, highest = float(outcome.lower.min()), float(outcome.recorded.max())
    goes_on = ((outcome.lower == highest) & (outcome.upper > highest)).any()
    # The basis for counts has a mass at zero of its own.
    has_lower = frequencies.has_mass_at(lowest) and not (basis.has_discrete_domain and lowest == 0)
    has_upper = frequencies.has_mass_at(highest) and not goes_on
    return Bounds(lowest if has_lower else -math.inf, highest if has_upper else math.inf)


def _is_time_above_zero(options: BasisOptions, response: Response, outcome: Outcome, basis: Basis) -> bool:
    """Whether the response is a time that the basis would let go below zero."""
    if not (response.is_survival or options.is_time) or basis.has_discrete_domain or basis.has_positive_domain:
        return False
    # A row that is left-censored at zero says that the response does go lower, as in a Tobit model.
    return not ((outcome.recorded < 0) | ((outcome.upper <= 0) & (outcome.lower < outcome.upper))).any()


def at_bounds(outcome: Outcome, bounds: Bounds) -> Outcome:
    """The rows as a model with these bounds reads them."""
    if not bounds:
        return outcome
    # No mass lies below the lower bound, so an interval or an entry that starts there is open.
    lower = outcome.lower.masked_fill((outcome.lower < bounds.lower) & (outcome.lower < outcome.upper), -math.inf)
    entry = None if outcome.entry is None else outcome.entry.masked_fill(outcome.entry < bounds.lower, -math.inf)
    # To be censored at the upper bound is to lie on it.
    upper = outcome.upper.masked_fill(lower == bounds.upper, bounds.upper)
    return outcome.replace(lower=lower, upper=upper, entry=entry, bounds=bounds)


def within_bounds(outcome: Outcome, bounds: Bounds, label: str, table: Table) -> Outcome:
    """`at_bounds`, with an error for rows beyond bounds that censor."""
    if bounds and bounds.censors:
        beyond = (outcome.upper < bounds.lower) | (outcome.lower > bounds.upper)
        beyond = beyond if outcome.entry is None else beyond | (outcome.entry >= bounds.upper)
        if beyond.any():
            where = table.show(beyond.numpy(), outcome.recorded.numpy())
            raise DataError(
                f"{label} lies beyond the bounds {bounds.ends} in {where}. "
                "Widen bounds, or clip the response if it is censored there."
            )
    return at_bounds(outcome, bounds)


def moved_into_range(outcome: Outcome, bounds: Bounds, smallest: float | None, label: str, table: Table) -> Outcome:
    """New rows that an automatic baseline holds impossible, at the nearest possible value and with a warning.

    On a log scale, which has no lowest value, that is `smallest`.
    """
    too_low = outcome.upper < bounds.lower
    too_low = too_low if smallest is None else too_low | (outcome.upper <= 0)
    if not (beyond := too_low | (outcome.lower > bounds.upper)).any():
        return outcome
    lowest = bounds.lower if smallest is None else smallest
    moved = torch.full_like(outcome.lower, bounds.upper).masked_fill(too_low, lowest)
    warn(
        f"{label} lies beyond the range that the training rows suggested in "
        f"{table.show(beyond.numpy(), outcome.recorded.numpy())}. Those rows are scored as if they were "
        f"{few(moved[beyond].unique().tolist())}. If such values can occur, fit with basis='bernstein', or with "
        "basis='spline' and log_first=False."
    )
    lower, upper = (torch.where(beyond, moved, end) for end in (outcome.lower, outcome.upper))
    return outcome.replace(lower=lower, upper=upper)


def refuse_impossible(events: Events, basis: Basis, response: Response, outcome: Outcome, table: Table) -> None:
    impossible = (events.kind == IMPOSSIBLE).numpy()
    if not impossible.any():
        return
    if response.levels is not None:
        raise DataError(
            f"{response.label} lies above its top level {few(response.levels[-1:])} in {table.show(impossible)}. "
            "Make it an ordered categorical with one more level, which stands for all that is beyond."
        )
    where = table.show(impossible, outcome.recorded.numpy())
    if basis.has_positive_domain:
        raise DataError(
            f"{response.label} is on a log scale, so it must be positive, but it is not in {where}. Mend or drop "
            "those rows, or use a basis without the logarithm, such as CoxphNN with log_first=False."
        )
    raise DataError(f"{response.label} lies outside the possible values in {where}. Mend those rows, or drop them.")
