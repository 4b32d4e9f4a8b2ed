"""The bases, by their names in a formula and in a file. A new one is a file in bases/, and a line in each table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ...records import Record
from ..base import Input
from .bases.adaptive import AdaptiveBasis, adaptive
from .bases.b_spline import b_spline
from .bases.cubic import CubicBasis, cubic
from .bases.duchon import DuchonBasis, duchon
from .bases.factor_smooth import FactorSmooth, factor_smooth
from .bases.gaussian_process import GaussianProcessBasis, gaussian_process
from .bases.markov_field import SOURCES, MarkovFieldBasis, markov_field, markov_field_weights, regions
from .bases.p_spline import EvenSplines, p_spline
from .bases.random_levels import RandomLevels, random_level_weights, random_levels
from .bases.soap_film import SoapFilmBasis, soap_film
from .bases.sphere import SphereBasis, sphere
from .bases.sum_to_zero import SumToZero, sum_to_zero
from .bases.thin_plate import ThinPlateBasis, thin_plate
from .bases.weights import LevelWeights, SplineWeights, spline_weights
from .margin import Margin, Request

_ANY = range(1, 1000)


@dataclass(frozen=True)
class Kind:
    """What one value of `bs` stands for."""

    #: Takes a request, and if `repeats_curve`, the curve too.
    build: Callable[..., Margin]
    #: Its margins in the interacting part, one for each variable; None if it has no such form.
    weights: Callable[[Request], list[Margin]] | None = None
    #: How many variables it takes.
    variables: range = range(1, 2)
    #: The keys of `xt` that it reads.
    extras: tuple[str, ...] = ()
    is_cyclic: bool = False
    #: Whether the lines are penalised too.
    shrinks: bool = False
    #: Whether it can be a margin of a tensor product, which takes one variable and one penalty.
    is_margin: bool = True
    takes_factor: bool = False
    #: Gives the factor's levels from `xt`, if they are not those of the data.
    levels: Callable[[Mapping[str, Any]], list[Any]] | None = None
    #: Whether it takes numbers and factors, and repeats a curve in the numbers for each level.
    repeats_curve: bool = False
    allows_new_levels: bool = False


KINDS = {
    "tp": Kind(thin_plate, spline_weights, _ANY),
    "ts": Kind(thin_plate, spline_weights, _ANY, shrinks=True),
    "cr": Kind(cubic, spline_weights),
    "cs": Kind(cubic, spline_weights, shrinks=True),
    "cc": Kind(cubic, spline_weights, is_cyclic=True),
    "ps": Kind(p_spline, spline_weights),
    "cp": Kind(p_spline, spline_weights, is_cyclic=True),
    "bs": Kind(b_spline, spline_weights),
    "ds": Kind(duchon, None, _ANY),
    "gp": Kind(gaussian_process, None, _ANY),
    "ad": Kind(adaptive, None, range(1, 3), is_margin=False),
    "sos": Kind(sphere, None, range(2, 3), is_margin=False),
    "so": Kind(soap_film, None, range(2, 3), ("bnd", "knots", "nmax"), is_margin=False),
    "mrf": Kind(markov_field, markov_field_weights, extras=SOURCES, takes_factor=True, levels=regions),
    "re": Kind(random_levels, random_level_weights, takes_factor=True, allows_new_levels=True),
    "fs": Kind(factor_smooth, None, _ANY[1:], ("bs",), is_margin=False, repeats_curve=True, allows_new_levels=True),
    "sz": Kind(sum_to_zero, None, _ANY[1:], ("bs",), is_margin=False, repeats_curve=True),
}
#: The bases of the curves that `fs` and `sz` repeat.
CURVES = [name for name, kind in KINDS.items() if kind.is_margin and not (kind.takes_factor or kind.shrinks)]

_MARGINS: dict[str, type[Margin]] = {
    "cubic": CubicBasis,
    "p_spline": EvenSplines,
    "thin_plate": ThinPlateBasis,
    "duchon": DuchonBasis,
    "gaussian_process": GaussianProcessBasis,
    "adaptive": AdaptiveBasis,
    "sphere": SphereBasis,
    "soap_film": SoapFilmBasis,
    "markov_field": MarkovFieldBasis,
    "random_levels": RandomLevels,
    "b_spline": SplineWeights,
    "level_weights": LevelWeights,
}
#: Margins that hold another, their `curve`.
_AROUND_CURVES: dict[str, Any] = {"factor_smooth": FactorSmooth, "sum_to_zero": SumToZero}
_NAMES = {kind: name for name, kind in (_MARGINS | _AROUND_CURVES).items()}


def margin_record(margin: Margin) -> dict[str, Any]:
    curve = {"curve": margin_record(margin.curve)} if isinstance(margin, FactorSmooth | SumToZero) else {}
    return {"type": _NAMES[type(margin)], "penalty_unit": margin.unit} | margin.to_record() | curve


def read_margin(record: Record, inputs: list[Input]) -> Margin:
    if (name := record["type"].choice(_NAMES.values())) in _AROUND_CURVES:
        record["curve"]["type"].choice(_MARGINS)
        curve = read_margin(record["curve"], [described for described in inputs if not described.is_factor])
        return _AROUND_CURVES[name].around_record(record, inputs, curve)
    return replace(_MARGINS[name].from_record(record, inputs), unit=record.get("penalty_unit", 1.0).number(0))
