"""How the rows were sampled: what their weights mean, and which of them belong to one cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..arguments import check_flag
from ..data.table import Table
from ..design.rows import Outcome
from ..errors import DataError, OptionError, warn
from ..messages import few
from ..terms.factor import Factor, RandomEffect
from ..terms.smooths.smooth import Smooth
from .blocks import Block
from .placement import key_of
from .syntax.lags import OWN

CLUSTERS = f"{OWN}cluster"
#: With fewer clusters, tests reject clearly too often, even against a t distribution.
_FEW_CLUSTERS = 15
#: The limits of a level that lies in fewer clusters than this cover less than 92%.
_FEW_CLUSTERS_OF_LEVEL = 8
#: Weights that were computed can miss a whole number by rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Sampling:
    """The part of a model with robust errors that concerns its table."""

    #: The column that names each row's cluster.
    cluster: str | None = None
    #: Sampling weights have no scale of their own, so training multiplies them by this. Their sum is then Kish's
    #: effective number of rows, which the choice of the baseline and of the smoothness need.
    weight_scale: float = 1.0

    @classmethod
    def of_options(cls, robust: Any, cluster: Any) -> "Sampling | None":
        if not (cluster is None or isinstance(cluster, str)):
            raise OptionError(f"cluster must be the name of one column of the data, not a {type(cluster).__name__}.")
        return cls(cluster) if check_flag("robust", robust) or cluster is not None else None

    def for_weights(self, weights: Tensor | None) -> "Sampling":
        if weights is None:
            return self
        return self.for_sums(float(weights.sum()), float(weights.square().sum()))

    def for_sums(self, weights: float, squared_weights: float) -> "Sampling":
        return Sampling(self.cluster, weights / squared_weights)

    def for_training(self, outcome: Outcome, table: Table) -> Outcome:
        """The outcome of the table's rows, with scaled weights and with clusters."""
        weights = None if outcome.weights is None else outcome.weights * self.weight_scale
        return outcome.replace(weights=weights, clusters=cluster_ids(table) if CLUSTERS in table.columns else None)


def cluster_ids(table: Table) -> Tensor:
    """A number for each row that depends on its cluster's label alone, and so agrees between parts of the data."""
    labels = table.columns[CLUSTERS]
    if not isinstance(labels, pd.Series):
        raise DataError("The column of cluster= must hold one label for each row.")
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    values = np.asarray(distinct)
    # A part with a missing label holds its whole numbers as floats.
    if values.dtype.kind == "f" and (np.abs(values) < 2**63).all() and (values == values.round()).all():
        values = values.astype(np.int64)
    ids = values.astype(np.int64) if values.dtype.kind in "iub" else pd.util.hash_array(values).view(np.int64)
    return torch.from_numpy(ids[codes])


def warn_of_fractional_weights(weights: Tensor | None) -> None:
    if weights is not None and ((weights - weights.round()).abs() > _ROUNDING * weights).any():
        warn(
            "The weights are not whole numbers, but standard errors, tests and the smoothness count a weight of 3 as "
            "three rows. For sampling or inverse-probability weights, pass robust=True."
        )


def has_random_levels(block: Block) -> bool:
    return isinstance(block.term, RandomEffect) or (isinstance(block.term, Smooth) and block.term.has_random_levels)


def warn_of_single_rows(blocks: list[Block], columns: list[list[Any]]) -> None:
    """A level's own coefficient fits its only row exactly, which leaves the sandwich no residual to go by."""
    lonely = []
    for block, own in zip(blocks, columns, strict=True):
        codes = {j: column.codes for j, column in enumerate(own) if isinstance(column, pd.Categorical)}
        if (
            codes
            and (block.is_linear or isinstance(block.term, Factor))
            and pd.DataFrame(codes).value_counts().min() == 1
        ):
            lonely.append(key_of(block))
    if lonely:
        warn(f"{few(lonely)}: a level has a single row, so its robust error is far too small. Merge rare levels.")


def check_clusters(name: str, clusters: Tensor, blocks: list[Block], columns: list[list[Any]]) -> None:
    """Refuse or warn where a sandwich would be far too small. `columns` are the inputs of each block."""
    codes, distinct = pd.factorize(clusters.numpy())
    if len(distinct) < 2:
        raise DataError(f"cluster={name!r} has one value, but cluster errors need many clusters. Name another column.")
    if len(distinct) < _FEW_CLUSTERS:
        warn(
            f"cluster={name!r} has only {len(distinct)} clusters, so the errors are rough and tend to be too small. "
            f"With so few, put C({name}) or s({name}, bs='re') in the formula, in place of cluster=."
        )
    confined = []
    for block, own in zip(blocks, columns, strict=True):
        factors = [column for column in own if isinstance(column, pd.Categorical)]
        if not factors or block.form == "network":
            continue
        cells = pd.Series(codes).groupby([factor.codes for factor in factors])
        is_confined = cells.min() == cells.max()
        if has_random_levels(block):
            if is_confined.mean() > 0.5:
                raise OptionError(
                    f"The levels of {block.label} lie within single clusters of {name!r}, where the fitted effects "
                    "hide the variation that cluster errors measure. Keep either the random effect or cluster=."
                )
        elif is_confined.any():
            confined.append(key_of(block))
    if confined:
        warn(
            f"{few(confined)}: a level has all its rows in one cluster of {name!r}, so its cluster error is too small, "
            "and so are the bands of its predictions. The other terms are not affected. Merge rare levels."
        )
    pairs = [(block, own) for block, own in zip(blocks, columns, strict=True) if key_of(block) not in confined]
    if len(distinct) >= _FEW_CLUSTERS and (rare := [key_of(b) for b, own in pairs if _has_rare_level(b, own, codes)]):
        warn(
            f"{few(rare)}: a level occurs in fewer than {_FEW_CLUSTERS_OF_LEVEL} clusters of {name!r}, so its standard "
            "error and its p-value in the summary are too small. Take the p-value from anova(), which allows for "
            "that, or merge rare levels."
        )


def _has_rare_level(block: Block, columns: list[Any], clusters: np.ndarray) -> bool:
    """A column of two numbers, such as a treatment coded 0 and 1, counts as a factor."""
    if block.form == "network" or not (block.is_linear or isinstance(block.term, Factor)):
        return False
    levels = [column.codes for column in columns if isinstance(column, pd.Categorical)]
    numbers = [
        np.asarray(column).reshape(len(clusters), -1) for column in columns if not isinstance(column, pd.Categorical)
    ]
    levels += [own[:, 0] for own in numbers if own.shape[1] == 1 and _has_two_values(own[:, 0])]
    return bool(levels) and pd.Series(clusters).groupby(levels).nunique().min() < _FEW_CLUSTERS_OF_LEVEL


def _has_two_values(column: np.ndarray) -> bool:
    # The first rows rule out a continuous column, whose distinct values are slow to count.
    return len(pd.unique(column[:100])) <= 2 and len(pd.unique(column)) == 2
