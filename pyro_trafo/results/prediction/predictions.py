"""Predictions of every kind of fit, on the user's index."""

import functools
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...arguments import check_share
from ...data.table import Table
from ...design.rows import Design
from ..fit import EnsembleFit, Fit, PointFit, PosteriorFit
from .queries import ADDITIVE, Query

Prediction: TypeAlias = pd.Series | pd.DataFrame


def predict(fit: Fit, table: Table, query: Query) -> Prediction:
    """The answer of a single estimate, the pooled answer of an ensemble, or a posterior's mean."""
    if isinstance(fit, PosteriorFit):
        return posterior_band(fit, table, query, None)["mean"]
    compute = functools.partial(answer, fit, query)
    values = query.over_rows(fit, table, compute)
    return query.labelled(values, table.index)


def answer(fit: Fit, query: Query, design: Design, rows: np.ndarray) -> Tensor:
    """The values `(width, n)` of a single estimate or an ensemble. Shifts and terms are pooled by their mean."""
    if isinstance(fit, PointFit):
        return query.of_estimate(fit.estimate, design, rows)
    if not (isinstance(fit, EnsembleFit) and query.type in ADDITIVE):
        return query.of_distribution(fit.distribution(design), rows)
    members = zip(fit.weights, fit.members, strict=True)
    return torch.stack([weight * answer(member, query, design, rows) for weight, member in members if weight]).sum(0)


def posterior_band(fit: PosteriorFit, table: Table, query: Query, level: float | None) -> dict[str, Prediction]:
    """The posterior `mean` of a prediction, and its central limits `lower` and `upper`."""
    tail = 0.0 if level is None else (1 - check_share("level", level)) / 2

    def band(design: Design, rows: np.ndarray) -> Tensor:
        values = query.of_estimate(fit.draws.estimate, design, rows, fit.thinned).numpy()
        limits = np.quantile(values, [tail, 1 - tail], axis=1, method="closest_observation")
        return torch.from_numpy(np.concatenate([values.mean(1)[None], limits]))

    values = query.over_rows(fit, table, band, (3,))
    return {
        name: query.labelled(own, table.index) for name, own in zip(("mean", "lower", "upper"), values, strict=True)
    }


def side_by_side(parts: Mapping[str, Prediction], index: pd.Index) -> pd.DataFrame:
    """A frame in which `[name]` gives each part. The user's index may repeat labels, so it is not aligned on."""
    return pd.concat({name: part.reset_index(drop=True) for name, part in parts.items()}, axis=1).set_axis(index)
