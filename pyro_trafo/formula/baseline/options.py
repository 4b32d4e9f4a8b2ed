"""What the user asked of the baseline, checked before any data are read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...arguments import check_choice, check_count, check_non_negative
from ...distributions import Basis
from ...distributions.bases.bernstein import check_order
from ...distributions.bases.spline import check_spline_order
from ...distributions.bounds import Bounds
from ...errors import OptionError
from ..response import RESPONSE_TYPES

_TYPE_OF_BASIS = {
    "bernstein": "continuous",
    "linear": "continuous",
    "spline": None,
    "step": "continuous",
    "log_linear": "continuous",
    "count": "count",
    "ordinal": "ordinal",
}


#: deeptrafo's names for two types of response. Censoring is written in the formula, and needs no type of its own.
_OTHER_NAMES = {"ordered": "ordinal", "survival": "continuous"}


def response_type_named(name: str | None) -> str | None:
    return _OTHER_NAMES.get(name, name) if isinstance(name, str) else name


def penalty_by_order(penalty: float | Mapping[int, float]) -> dict[int, float]:
    """The positive weights in `baseline_penalty`, by the order of the differences. A number is for the second."""
    given = penalty if isinstance(penalty, Mapping) else {2: penalty}
    weights = {
        check_count("An order in baseline_penalty", order): check_non_negative("baseline_penalty", weight)
        for order, weight in given.items()
    }
    return {order: weight for order, weight in weights.items() if weight}


class Inherited(NamedTuple):
    """What a fold keeps of the baseline that all rows gave."""

    is_spline: bool
    log_first: bool
    bounds: Bounds


@dataclass
class BasisOptions:
    basis: str | Basis | None
    order: int | None
    support: tuple[float, float] | None
    log_first: bool | None
    response_type: str | None
    #: Whether the response is a time, as in the survival models; a log scale is then preferred.
    is_time: bool
    #: As the user gave them, until they are checked. `(None, None)` gives open bounds, which differ from None.
    bounds: Bounds | None = None
    #: Whether `start` or `fixed` gives theta, which only means something for a known basis.
    is_preset: bool = False
    inherited: Inherited | None = None

    @property
    def is_automatic(self) -> bool:
        given = (self.basis, self.order, self.support, self.log_first, self.bounds)
        return not self.is_preset and all(option is None for option in given)

    def __post_init__(self) -> None:
        if self.order is not None:
            self.order = (check_spline_order if self.basis == "spline" else check_order)(self.order)
        if not isinstance(self.bounds, Bounds | None):
            self.bounds = _checked_bounds(self.bounds)
        if self.support is not None:
            self.support = _two_numbers(self.support)
        if self.log_first not in (None, True, False):
            raise OptionError(f"log_first must be True or False, not {self.log_first!r}.")
        if self.response_type is not None:
            check_choice("response_type", self.response_type, RESPONSE_TYPES)
        if isinstance(self.basis, str) and self.basis == "step" and self.response_type in ("ordinal", "count"):
            # Ordinal levels have a threshold each already, and the steps of counts are those of any numbers.
            self.basis, self.response_type = ("ordinal",) * 2 if self.response_type == "ordinal" else ("step", None)
        own: str | None
        if isinstance(self.basis, Basis):
            if self.basis.has_discrete_domain and self.basis.working_coordinates is None:
                raise OptionError(
                    "In a formula model, a basis of your own must be continuous. "
                    "With response_type='count', it is taken at the counts."
                )
            own = self.basis.response_type
        elif self.basis is not None:
            check_choice("basis (a name, or an instance of Basis)", self.basis, _TYPE_OF_BASIS)
            own = _TYPE_OF_BASIS[self.basis]
        else:
            return
        if own is None or (own == "continuous" and self.response_type == "count"):
            return
        if self.response_type not in (None, own):
            raise OptionError(f"The basis {self.basis!r} is for a {own} response, not a {self.response_type} one.")
        self.response_type = own


def _checked_bounds(bounds: Any) -> Bounds:
    try:
        lower, upper = bounds
        checked = Bounds(-math.inf if lower is None else float(lower), math.inf if upper is None else float(upper))
    except (TypeError, ValueError):
        raise OptionError(f"bounds must be (lower, upper), each a number or None, not {bounds!r}.") from None
    if not checked.lower < checked.upper:
        raise OptionError(f"bounds must have lower < upper, not {bounds!r}.")
    return checked


def _two_numbers(support: Any) -> tuple[float, float]:
    try:
        lower, upper = support
        return float(lower), float(upper)
    except (TypeError, ValueError):
        raise OptionError(f"support must be two numbers, (lower, upper), not {support!r}.") from None
