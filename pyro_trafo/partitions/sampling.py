"""The chosen rows as a table in memory, with weights that make it stand for the whole frame."""

import numpy as np
import pandas as pd

from ..data.table import ALL_PARTITIONS, SOME_PARTITIONS, Table
from ..formula.learning import ModelOptions
from ..formula.response import Columns
from . import rules
from .selection import PARTITION_STRIDE, Chosen
from .survey import table_of

#: Equal rows are sampled together, so by chance a frequent one could outweigh all others. It gets at most this share.
_LARGEST_SHARE = 0.01
#: Responses with few distinct values are written out in up to so many rows, for the choice of the baseline.
_MOST_RESPONSE_ROWS = 500_000


def labelled_table(options: ModelOptions, chosen: Chosen, *, is_whole: bool) -> Table:
    """The chosen rows, labelled by the partitions that they came from."""
    table = table_of(options, chosen.rows)
    labels = pd.Index(chosen.rows.index.to_flat_index(), tupleize_cols=False)
    names = ALL_PARTITIONS if is_whole else SOME_PARTITIONS
    return Table(table.columns, pd.MultiIndex.from_arrays([chosen.origins // PARTITION_STRIDE, labels], names=names))


def represented(chosen: Chosen, count: int) -> np.ndarray:
    """How many of the frame's `count` rows each chosen row stands for; zero outside the uniform sample."""
    sample, sizes = chosen.selections[rules.SAMPLE], np.zeros(len(chosen.hashes))
    sizes[chosen.places(rules.SAMPLE)] = _scaled_up(sample.counts, sample.chance, count)
    return sizes


def copies_for(sizes: np.ndarray, count: int) -> np.ndarray:
    """Copies in proportion to the sizes, and at least one where a size is not zero."""
    return np.maximum(np.rint(sizes * min(1.0, rules.SAMPLE_ROWS / count)), sizes > 0).astype(np.int64)


def with_exact_tails(chosen: Chosen, sizes: np.ndarray, responses: Columns, count: int) -> np.ndarray:
    """Sizes for all chosen rows. The most extreme responses stand for themselves, in place of their sampled few."""
    chance, recorded = chosen.selections[rules.SAMPLE].chance, rules.recorded_numbers(responses)
    if chance == 1:
        return sizes
    exact, is_sampled = np.ones(len(sizes)), sizes > 0
    for name in rules.TAILS:
        if recorded is None:
            break
        places, counts = chosen.places(name), chosen.selections[name].counts
        is_rare = counts * chance < 1
        is_sampled &= ~np.isin(recorded, recorded[places[is_rare]])
        exact[places[is_rare]] = counts[is_rare]
    factor = max(1 / count, (count - exact[~is_sampled].sum()) / max(1.0, sizes[is_sampled].sum()))
    return np.where(is_sampled, sizes * factor, exact)


def response_copies(chosen: Chosen, responses: Columns, count: int) -> np.ndarray:
    """Copies of the chosen rows that make a uniform sample of the responses, with their true ties and their ends."""
    sample, copies = chosen.selections[rules.RESPONSES], np.zeros(len(chosen.hashes), dtype=np.int64)
    counts = _scaled_up(sample.counts, sample.chance, count) * sample.chance
    scale = min(1.0, _MOST_RESPONSE_ROWS / counts.sum())
    # Rounding the running total keeps the rare values in proportion.
    copies[chosen.places(rules.RESPONSES)] = np.diff(np.rint(np.cumsum(counts * scale)), prepend=0)
    for name, keys in rules.response_ends(responses).items():
        end = chosen.selections.get(rules.RESPONSE_END + name)
        if end is not None and len(end.keys):
            wanted = max(1, round(end.counts[0] * sample.chance * scale))
            copies[chosen.places(rules.RESPONSE_END + name)] += max(0, wanted - copies[keys == end.keys[0]].sum())
    return copies


def _scaled_up(counts: np.ndarray, chance: float, count: int) -> np.ndarray:
    return np.minimum(counts / chance, np.maximum(np.maximum(counts, 1 / chance), _LARGEST_SHARE * count))
