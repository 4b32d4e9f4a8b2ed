"""`mrf`: one effect for each region, penalised by the squared differences between neighbours.

This is the intrinsic autoregression of Besag, York and Mollié (1991), "Bayesian image restoration, with two
applications in spatial statistics", Annals of the Institute of Statistical Mathematics 43.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ....arguments import check_count
from ....errors import DataError, FormulaError
from ....messages import few
from ....records import Record
from ...base import Input
from ..margin import Margin, Request, read_level_count, read_roughness
from .algebra import fixed_signs
from .polygons import loops_of
from .weights import LevelWeights

#: The ways to say which regions are neighbours. Of several, the first counts.
SOURCES = ("penalty", "nb", "polys")
#: The eigenvectors of so many regions take about a minute.
_MAX_REGIONS = 5000
#: An eigenvalue below this share of the largest is rounding error.
_NEGLIGIBLE = 1e-11


@dataclass
class MarkovFieldBasis(Margin):
    #: Regions by functions: the eigenvectors of the penalty, the smoothest first.
    values: np.ndarray

    def design(self, x: np.ndarray) -> np.ndarray:
        return self.values[x[:, 0].astype(int)]

    def to_record(self) -> dict[str, Any]:
        return {"values": self.values, "penalty": self.roughness}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        roughness = read_roughness(record)
        return cls(roughness, record["values"].array((read_level_count(record, inputs), len(roughness))))


def regions(xt: Mapping[str, Any]) -> list[Any]:
    """All regions, whether they have rows or not."""
    source = next((source for source in SOURCES if source in xt), None)
    if source is None or not isinstance(xt[source], pd.DataFrame if source == "penalty" else Mapping):
        raise FormulaError(
            "bs='mrf' needs xt={'nb': a dict from each region to its neighbours}, xt={'polys': a dict from each to "
            "its outline}, or xt={'penalty': a frame of regions by regions}."
        )
    names = pd.Index(list(xt[source].keys()), tupleize_cols=False)
    if not 2 <= len(names) <= _MAX_REGIONS or names.has_duplicates:
        raise FormulaError(f"xt[{source!r}] must name from 2 to {_MAX_REGIONS:,} regions, each once.")
    return names.tolist()


def markov_field(request: Request) -> MarkovFieldBasis:
    request.orders(0, "not an option")
    penalty = _penalty(request)
    count, scale = len(penalty), np.abs(penalty).max()
    # The constant becomes the first eigenvector, whichever others the penalty leaves alone.
    eigenvalues, vectors = np.linalg.eigh(penalty - scale / count)
    roughness = np.where(eigenvalues > _NEGLIGIBLE * eigenvalues[-1], eigenvalues, 0.0)
    least = int((roughness == 0).sum()) + 1
    size = count if request.k is None else check_count(f"In {request.label}, k", request.k, least)
    if size > count:
        request.refuse(f"k is {size}, but there are {count} regions. Leave k out to give each its own effect.")
    return MarkovFieldBasis(roughness[:size], fixed_signs(vectors[:, :size]))


def markov_field_weights(request: Request) -> list[Margin]:
    if request.k is not None:
        request.refuse("each region has its own baseline in the interacting part, so leave k out.")
    return [LevelWeights.with_penalty(_penalty(request))]


def _penalty(request: Request) -> np.ndarray:
    """A matrix that leaves the constant alone."""
    names = regions(request.xt)
    if "penalty" in request.xt:
        penalty = _given_penalty(request, names)
    else:
        adjacent = np.zeros((len(names), len(names)))
        for first, second in (_listed if "nb" in request.xt else _touching)(request, names):
            adjacent[first, second] = adjacent[second, first] = first != second
        penalty = np.diag(adjacent.sum(1)) - adjacent
    if not penalty.any():
        request.refuse("no two regions are neighbours. For independent effects, use bs='re'.")
    pieces = connected_components(penalty != 0, directed=False)[1]
    if (is_unknown := ~np.isin(pieces, pieces[request.values[:, 0].astype(int)])).any():
        raise DataError(
            f"In {request.label}, the regions {few(itertools.compress(names, is_unknown))} have no rows, and no chain "
            "of neighbours leads to any. Give them a neighbour, or leave them out of xt."
        )
    return penalty


def _given_penalty(request: Request, names: list[Any]) -> np.ndarray:
    try:
        penalty = request.xt["penalty"].loc[names].to_numpy(dtype=float)
    except (KeyError, TypeError, ValueError):
        request.refuse("xt['penalty'] must hold numbers, with the regions as both its index and its columns.")
    tolerance = 1e-8 * np.abs(penalty).max()
    is_symmetric = penalty.shape == penalty.T.shape and (np.abs(penalty - penalty.T) <= tolerance).all()
    if not (is_symmetric and np.isfinite(tolerance) and np.linalg.eigvalsh(penalty)[0] >= -tolerance):
        request.refuse("xt['penalty'] must be finite, symmetric and positive semi-definite.")
    # The baseline holds the mean of the effects, so that is integrated out.
    sums = penalty.sum(1)
    return penalty - np.outer(sums, sums) / sums.sum() if sums.sum() > tolerance * len(sums) else penalty


def _listed(request: Request, names: list[Any]) -> Iterable[tuple[int, int]]:
    places = {name: place for place, name in enumerate(names)}
    for place, (name, others) in enumerate(request.xt["nb"].items()):
        for other in others if isinstance(others, Iterable) and not isinstance(others, str) else [others]:
            if not np.isscalar(other) or other not in places:
                request.refuse(f"{name!r} has the neighbour {other!r}, which is no key of xt['nb']. Use their names.")
            yield place, places[other]


def _touching(request: Request, names: list[Any]) -> Iterable[tuple[int, int]]:
    """Regions that share a vertex."""
    sharing = defaultdict(set)
    for place, (name, outline) in enumerate(request.xt["polys"].items()):
        for vertex in np.vstack(loops_of(outline, request, f"xt['polys'][{name!r}]")).tolist():
            sharing[tuple(vertex)].add(place)
    return [pair for places in sharing.values() for pair in itertools.combinations(places, 2)]
