"""The basis of a formula model, from the options and the training responses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments import check_choice
from ...data.table import Table
from ...design.rows import Outcome
from ...distributions import Basis, BernsteinBasis, CountBasis, LinearBasis, LogLinearBasis, OrdinalBasis
from ...distributions.bases.bernstein import check_order
from ...distributions.likelihood import IMPOSSIBLE, Events
from ...errors import DataError, OptionError, warn
from ...messages import few
from ...terms.base import check_width
from ..response import RESPONSE_TYPES, Response

_TYPE_OF_BASIS = {
    "bernstein": "continuous",
    "linear": "continuous",
    "log_linear": "continuous",
    "count": "count",
    "ordinal": "ordinal",
}


@dataclass
class BasisOptions:
    basis: str | Basis | None
    order: int | None
    support: tuple[float, float] | None
    log_first: bool | None
    response_type: str | None
    #: Whether the response is a time, as in the survival models; a log scale is then preferred.
    is_time: bool

    def __post_init__(self) -> None:
        if self.order is not None:
            check_order(self.order)
        if self.support is not None:
            self.support = _two_numbers(self.support)
        if self.log_first not in (None, True, False):
            raise OptionError(f"log_first must be True or False, not {self.log_first!r}.")
        if self.response_type is not None:
            check_choice("response_type", self.response_type, RESPONSE_TYPES)
        if isinstance(self.basis, Basis):
            if self.basis.has_discrete_domain and type(self.basis) not in (OrdinalBasis, CountBasis):
                raise OptionError("In a formula model, a basis of your own must be continuous.")
            own = {OrdinalBasis: "ordinal", CountBasis: "count"}.get(type(self.basis), "continuous")
        elif self.basis is not None:
            check_choice("basis (a name, or an instance of Basis)", self.basis, _TYPE_OF_BASIS)
            own = _TYPE_OF_BASIS[self.basis]
        else:
            return
        if self.response_type not in (None, own):
            raise OptionError(f"The basis {self.basis!r} is for a {own} response, not a {self.response_type} one.")
        self.response_type = own

    def choose(self, response: Response, outcome: Outcome) -> Basis:
        name = self.basis or {"continuous": "bernstein"}.get(response.type, response.type)
        if name in ("bernstein", "count"):
            return self._polynomial(response, outcome)
        for option in ("order", "support", "log_first"):
            if getattr(self, option) is not None:
                raise OptionError(f"{option} belongs to a polynomial basis, but this model has the basis {name!r}.")
        if response.levels is None:
            return name if isinstance(name, Basis) else LinearBasis() if name == "linear" else LogLinearBasis()
        count = len(response.levels)
        if isinstance(name, OrdinalBasis) and name.n_levels != count:
            raise OptionError(f"{name!r} does not fit {response.label!r}, which has {count} levels.")
        check_width(response.label, count - 1, "Treat so many levels as continuous, with ColrNN.")
        return OrdinalBasis(count)

    def _polynomial(self, response: Response, outcome: Outcome) -> Basis:
        order = 10 if self.order is None else self.order
        ends = np.concatenate([outcome.lower.numpy(), outcome.upper.numpy()])
        ends = ends[np.isfinite(ends)]
        if response.type == "count":
            support = (0.0, max(ends.max(), 1.0)) if self.support is None else self.support
            return CountBasis(order, support, self.log_first is not False)
        log_first = self.log_first
        if log_first is None:
            starts_at_zero = self.support is not None and np.min(self.support) <= 0
            log_first = self.is_time and bool((outcome.recorded > 0).all() or _opens_at_zero(response, outcome))
            if self.is_time and not log_first and 0 < (zeros := int((outcome.recorded == 0).sum())) < len(ends) / 100:
                warn(
                    f"{response.label} is zero in {zeros} row(s), so the baseline is not on a log scale, and fits "
                    "early times less closely. Give those rows a small positive time, or set log_first=False."
                )
            if log_first and starts_at_zero:
                raise OptionError(f"Times are on a log scale, which {self.support} leaves. Set log_first=False.")
        ends = ends[ends > 0] if log_first else ends
        if self.support is None and not (ends.size and ends.min() < ends.max()):
            positive = " above zero" if log_first else ""
            raise DataError(f"{response.label} needs at least two distinct values{positive}.")
        return BernsteinBasis(order, (ends.min(), ends.max()) if self.support is None else self.support, log_first)

    def floor(self, response: Response, outcome: Outcome, basis: Basis) -> float | None:
        """Zero, if the response is a time that the basis would let go below it."""
        if not (response.is_survival or self.is_time) or basis.has_discrete_domain or basis.has_positive_domain:
            return None
        # A row that is left-censored at zero says that the response does go lower, as in a Tobit model.
        reaches_below = (outcome.recorded < 0) | ((outcome.upper <= 0) & (outcome.lower < outcome.upper))
        is_lifetime = self.is_time and response.is_survival and not response.censors_left
        if is_lifetime and (negative := int((outcome.recorded < 0).sum())):
            warn(f"{response.label} is negative in {negative} row(s), so predicted times can be negative too.")
        return None if reaches_below.any() else 0.0


def _two_numbers(support: Any) -> tuple[float, float]:
    try:
        lower, upper = support
        return float(lower), float(upper)
    except (TypeError, ValueError):
        raise OptionError(f"support must be two numbers, (lower, upper), not {support!r}.") from None


def opened_below(outcome: Outcome, floor: float | None) -> Outcome:
    """No mass lies below the floor, so an interval or an entry that starts there is open."""
    if floor is None:
        return outcome
    lower = outcome.lower.masked_fill((outcome.lower < floor) & (outcome.lower < outcome.upper), -np.inf)
    entry = None if outcome.entry is None else outcome.entry.masked_fill(outcome.entry < floor, -np.inf)
    return outcome.replace(lower=lower, entry=entry)


def _opens_at_zero(response: Response, outcome: Outcome) -> bool:
    return "lower" in response.parts and bool(((outcome.upper > 0) & (outcome.recorded >= 0)).all())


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
