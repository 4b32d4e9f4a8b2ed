"""The ends of the range of a response, and the rows that lie at or beyond them."""

import numpy as np

from ...data.table import Table
from ...design.rows import Outcome
from ...distributions import Basis
from ...distributions.likelihood import IMPOSSIBLE, Events
from ...errors import DataError, warn
from ...messages import few
from ..response import Response
from .options import BasisOptions


def floor_of(options: BasisOptions, response: Response, outcome: Outcome, basis: Basis) -> float | None:
    """Zero, if the response is a time that the basis would let go below it."""
    if not (response.is_survival or options.is_time) or basis.has_discrete_domain or basis.has_positive_domain:
        return None
    # A row that is left-censored at zero says that the response does go lower, as in a Tobit model.
    reaches_below = (outcome.recorded < 0) | ((outcome.upper <= 0) & (outcome.lower < outcome.upper))
    is_lifetime = options.is_time and response.is_survival and not response.censors_left
    if is_lifetime and (negative := int((outcome.recorded < 0).sum())):
        warn(f"{response.label} is negative in {negative} row(s), so predicted times can be negative too.")
    return None if reaches_below.any() else 0.0


def opened_below(outcome: Outcome, floor: float | None) -> Outcome:
    """No mass lies below the floor, so an interval or an entry that starts there is open."""
    if floor is None:
        return outcome
    lower = outcome.lower.masked_fill((outcome.lower < floor) & (outcome.lower < outcome.upper), -np.inf)
    entry = None if outcome.entry is None else outcome.entry.masked_fill(outcome.entry < floor, -np.inf)
    return outcome.replace(lower=lower, entry=entry)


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
