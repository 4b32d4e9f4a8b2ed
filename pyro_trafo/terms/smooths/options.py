"""The options that say which functions a smooth has, and the margins that they give for the training rows."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arguments import check_choice, is_whole
from ...errors import FormulaError
from ...messages import closest, few
from ..base import Input, check_width
from .margin import Margin, Request, as_list, for_each_variable
from .registry import CURVES, KINDS


class Placed(NamedTuple):
    """A margin, and the positions of its variables in the term."""

    margin: Margin
    axes: list[int]
    shrinks: bool


@dataclass
class BasisOptions:
    """As the user wrote them. `function` is the term's name in the formula."""

    function: str
    k: Any
    bs: Any
    m: Any
    xt: Any
    period: Any

    def __post_init__(self) -> None:
        names = as_list(self.bs)
        for name in names:
            check_choice("bs", name, KINDS)
            if self.function != "s" and not KINDS[name].is_margin:
                raise FormulaError(f"bs={name!r} cannot be a margin of a tensor product. Use it in s(), or in rwt().")
        # As in mgcv, the basis of a repeated curve may stand alone.
        self.xt = {"bs": self.xt} if isinstance(self.xt, str) else {} if self.xt is None else self.xt
        known = [key for name in names for key in KINDS[name].extras]
        for extras in as_list(self.xt):
            if not isinstance(extras, Mapping | None):
                raise FormulaError(f"xt must be a dict, not {type(extras).__name__}.")
            if unknown := [key for key in extras or () if key not in known]:
                advice = closest(unknown[0], known) if known else "It takes no xt."
                raise FormulaError(f"bs={self.bs!r} does not read xt[{unknown[0]!r}]. {advice}")
            if extras and "bs" in extras:
                check_choice("xt['bs']", extras["bs"], CURVES)
                names = [extras["bs"]]
        if self.period is not None and not (any(KINDS[name].is_cyclic for name in names) and _is_range(self.period)):
            raise FormulaError(
                f"period takes (start, end) and needs bs='cc' or 'cp', but it is {self.period!r} with {self.bs!r}."
            )

    def of_variables(self, label: str, option: str, count: int) -> list[Any]:
        """`bs` or `xt` for each variable."""
        if self.function == "s":
            return for_each_variable(label, option, getattr(self, option), 1) * count
        return for_each_variable(label, option, getattr(self, option), count)

    def ranges(self, label: str, inputs: list[Input], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of each variable that stand for 0 and 1: its range, a period, or 0 and 1 for a factor's codes."""
        low, high = values.min(0), values.max(0)
        names, extras = (self.of_variables(label, option, len(inputs)) for option in ("bs", "xt"))
        for axis, described in enumerate(inputs):
            if described.is_factor:
                low[axis], high[axis] = 0.0, 1.0
            elif self.period is not None and KINDS[(extras[axis] or {}).get("bs", names[axis])].is_cyclic:
                low[axis], high[axis] = self.period
        return low, high

    def margins(self, whole: Request, in_interacting_part: bool) -> list[Placed]:
        """`whole` has all variables of the term."""
        placed = []
        for axes, request in self._requests(whole):
            kind = KINDS[request.bs]
            _check_variables(request)
            if not in_interacting_part:
                placed.append(Placed(_built(request), axes, kind.shrinks))
                continue
            if kind.weights is None:
                advice = "te(x, g, bs=['cr', 're']) or by=" if kind.repeats_curve else "te(), or the shifting part"
                request.refuse(f"bs={request.bs!r} has no form that keeps the baselines monotone. Use {advice}.")
            if request.m is not None:
                request.refuse("the interacting part has cubic B-splines and second differences, so leave m out.")
            placed += [Placed(one, [axis], kind.shrinks) for one, axis in zip(kind.weights(request), axes, strict=True)]
        return placed

    def _requests(self, whole: Request) -> list[tuple[list[int], Request]]:
        label, count = whole.label, whole.dimension
        names, extras = (self.of_variables(label, option, count) for option in ("bs", "xt"))
        if self.function == "s":
            k = self.k[0] if isinstance(self.k, list | tuple) and len(self.k) == 1 else self.k
            axes = list(range(count))
            return [(axes, whole.of_variables(axes, bs=names[0], k=k, m=self.m, xt=extras[0] or {}))]
        sizes, orders = (for_each_variable(label, option, getattr(self, option), count) for option in ("k", "m"))
        sizes = [None if name == "re" else k for name, k in zip(names, sizes, strict=True)]
        check_width(label, math.prod(int(k) for k in sizes if is_whole(k)), "Lower k.")
        return [
            ([j], whole.of_variables([j], bs=name, k=k, m=None if KINDS[name].takes_factor else m, xt=xt or {}))
            for j, (name, k, m, xt) in enumerate(zip(names, sizes, orders, extras, strict=True))
        ]


def _built(request: Request) -> Margin:
    kind = KINDS[request.bs]
    if not kind.repeats_curve:
        return kind.build(request)
    axes = [axis for axis, described in enumerate(request.inputs) if not described.is_factor]
    curve = request.of_variables(axes, bs=request.xt.get("bs", "tp"))
    _check_variables(curve)
    return kind.build(request, KINDS[curve.bs].build(curve))


def _check_variables(request: Request) -> None:
    kind, factors = KINDS[request.bs], [described.name for described in request.inputs if described.is_factor]
    if kind.repeats_curve and len(factors) in (0, request.dimension):
        request.refuse(f"bs={request.bs!r} takes numbers and a factor. Write C(g) for groups that have numbers.")
    if factors and not (kind.takes_factor or kind.repeats_curve):
        request.refuse(
            f"{factors[0]!r} must be a single numeric column. A factor goes in by=, or has a random effect with "
            "bs='re', or random curves with bs='fs'."
        )
    if request.dimension not in kind.variables:
        several = few([name for name, other in KINDS.items() if other.variables[-1] > 2 and other.is_margin])
        counts = " or ".join(map(str, kind.variables))
        request.refuse(f"bs={request.bs!r} takes {counts} variable(s). {several} take any number; or use te().")


def _is_range(ends: Any) -> bool:
    is_pair = len(as_list(ends)) == 2 and all(isinstance(end, numbers.Real) for end in ends)
    return is_pair and -math.inf < ends[0] < ends[1] < math.inf
