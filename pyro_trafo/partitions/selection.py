"""Choosing rows by their contents alone, so that the choice does not depend on how they are split or sorted.

One rule serves all purposes: take the smallest distinct values of some key, and one row for each. With a variable as
the key, that gives its extremes; with a hash of a factor, its levels; and with a hash of the whole row, a uniform
sample (a bottom-k sketch: Cohen and Kaplan 2007, "Summarizing data using bottom-k sketches").
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from ..errors import DataError

#: More rows than any partition has.
PARTITION_STRIDE = 2**36


class Rule(NamedTuple):
    """A key for each row, NaN where the row is no candidate, and how many distinct keys are wanted."""

    keys: np.ndarray
    most: int = 1
    #: Of the rows with one key, that with the lowest rank is taken, and of several such that with the lowest hash.
    ranks: np.ndarray | None = None
    #: Whether the keys are spread evenly over the partitions, so that each needs to give only its share.
    is_spread: bool = False


@dataclass(frozen=True)
class Selection:
    """The smallest keys so far, in order. Each has the rank and the hash of its row, and its number of rows."""

    keys: np.ndarray
    ranks: np.ndarray
    hashes: np.ndarray
    counts: np.ndarray
    most: int
    #: Larger keys than this may have been passed over.
    ceiling: float = math.inf

    @classmethod
    def of(cls, rule: Rule, hashes: np.ndarray, share: float) -> "Selection":
        """From one partition, which gives the `share` of the wanted keys where they are spread evenly."""
        most = math.ceil(rule.most * share) if rule.is_spread else rule.most
        rows, has_all = _candidates(rule.keys, most)
        ranks = np.zeros(len(rows)) if rule.ranks is None else rule.ranks[rows]
        found = cls(rule.keys[rows], ranks, hashes[rows], np.ones(len(rows)), most)._distinct()
        ceiling = found.ceiling if has_all else min(found.ceiling, found.keys[-1])
        return replace(found, most=rule.most, ceiling=ceiling)

    def merged(self, other: "Selection") -> "Selection":
        ceiling = min(self.ceiling, other.ceiling)
        known = np.concatenate([self.keys, other.keys]) <= ceiling
        pairs = zip(self._arrays, other._arrays, strict=True)
        keys, ranks, hashes, counts = (np.concatenate(pair)[known] for pair in pairs)
        return Selection(keys, ranks, hashes, counts, self.most, ceiling)._distinct()

    @property
    def is_full(self) -> bool:
        return len(self.keys) == self.most

    @property
    def is_settled(self) -> bool:
        """False if some partition had more than its share, and so kept back keys that are wanted."""
        return self.is_full or self.ceiling == math.inf

    @property
    def chance(self) -> float:
        """For keys that are uniform in [0, 1): the probability that any one of them is in the selection."""
        return float(self.keys[-1]) if self.is_full else 1.0

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.keys, self.ranks, self.hashes, self.counts

    def _distinct(self) -> "Selection":
        codes, keys = pd.factorize(self.keys, sort=True)
        ranks, hashes = np.full(len(keys), np.inf), np.full(len(keys), np.iinfo(np.uint64).max)
        np.minimum.at(ranks, codes, self.ranks)
        is_best = self.ranks == ranks[codes]
        np.minimum.at(hashes, codes[is_best], self.hashes[is_best])
        counts, kept = np.bincount(codes, self.counts, len(keys)), slice(self.most)
        ceiling = keys[self.most - 1] if len(keys) > self.most else self.ceiling
        return Selection(keys[kept], ranks[kept], hashes[kept], counts[kept], self.most, ceiling)


def _candidates(keys: np.ndarray, most: int) -> tuple[np.ndarray, bool]:
    """Rows among which are all those of the `most` smallest keys, and whether no other row has a key."""
    if most == 1:
        rows = np.flatnonzero(keys == np.fmin.reduce(keys))
        return rows, not len(rows)
    if len(keys) > 2 * most:
        rows = np.flatnonzero(keys <= np.partition(keys, 2 * most)[2 * most])
        if len(pd.unique(keys[rows])) >= most:
            return rows, False
    return np.flatnonzero(~np.isnan(keys)), True


@dataclass(frozen=True)
class Chosen:
    """Selections by name, and their rows: distinct in content, and in the order of their hashes."""

    selections: dict[str, Selection]
    rows: pd.DataFrame
    hashes: np.ndarray
    #: Where in the frame each row came from; see `origins_of`.
    origins: np.ndarray

    @classmethod
    def among(
        cls, selections: dict[str, Selection], rows: pd.DataFrame, hashes: np.ndarray, origins: np.ndarray
    ) -> "Chosen":
        wanted = np.concatenate([selection.hashes for selection in selections.values()])
        (places,) = pd.Index(hashes).isin(wanted).nonzero()
        places = places[np.unique(hashes[places], return_index=True)[1]]
        return cls(selections, rows.take(places), hashes[places], origins[places])

    def merged(self, other: "Chosen") -> "Chosen":
        selections = self.selections | other.selections
        for name in self.selections.keys() & other.selections.keys():
            selections[name] = self.selections[name].merged(other.selections[name])
        hashes, origins = np.concatenate([self.hashes, other.hashes]), np.concatenate([self.origins, other.origins])
        return Chosen.among(selections, _stacked(self.rows, other.rows), hashes, origins)

    def places(self, name: str) -> np.ndarray:
        """Where the rows of one selection stand."""
        return self.hashes.searchsorted(self.selections[name].hashes)

    def places_of(self, kind: str) -> np.ndarray:
        """Where the rows stand of all selections whose names start with `kind`."""
        places = [self.places(name) for name in self.selections if name.startswith(kind)]
        return np.unique(np.concatenate([np.empty(0, dtype=int), *places]))


def origins_of(number: int, positions: np.ndarray) -> np.ndarray:
    """One integer for each of these rows of a partition, which no other row of the frame has."""
    return number * PARTITION_STRIDE + positions


def _stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """One frame below the other. Categories that differ between the two are united, and sorted."""
    for name in first.select_dtypes("category").columns.intersection(second.select_dtypes("category").columns):
        upper, lower = first[name].array, second[name].array
        if upper.categories.equals(lower.categories):
            continue
        if upper.ordered or lower.ordered:
            raise DataError(
                f"The ordered categories of {name!r} differ between partitions. Give them once for all: "
                f"frame.astype({{{name!r}: pandas.CategoricalDtype([...], ordered=True)}})."
            )
        empty = [pd.Categorical([], one.categories.astype(object)) for one in (upper, lower)]
        categories = union_categoricals(empty, sort_categories=True).categories.infer_objects()
        first, second = first.copy(deep=False), second.copy(deep=False)
        first[name], second[name] = upper.set_categories(categories), lower.set_categories(categories)
    return pd.concat([first, second])
