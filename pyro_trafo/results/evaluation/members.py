"""The members of an ensemble on held-out rows: their losses, and the weights that pool them best."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from torch import Tensor

from ...design import scoring
from ...design.rows import Design, Outcome, tensor
from ..fit import EnsembleFit
from .scores import ready_to_sum, scored_rows


def member_losses(fit: EnsembleFit, newdata: Any) -> pd.Series:
    def measure(design: Design, outcome: Outcome, _: np.ndarray) -> Tensor:
        stacked = fit.stacked(design)
        own = scoring.log_likelihoods(fit.spec.layout.distribution(stacked), outcome)
        return -torch.cat([own, scoring.log_likelihoods(fit.pooled(stacked, tensor(fit.weights)), outcome)[None]])

    *own, pooled = ready_to_sum(fit, scored_rows(fit, newdata, measure, (len(fit.members) + 1,)), newdata).mean()
    return pd.Series([*own, np.mean(own), pooled], [*fit.labels, "mean", "ensemble"], name="nll")


def best_weights(fit: EnsembleFit, data: Any) -> np.ndarray:
    """The weights that maximise the likelihood of the data."""
    observations = fit.spec.observations(fit.rows(data, needs_response=True))
    outcome = observations.outcome
    with torch.no_grad():
        stacked = fit.stacked(observations.design)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        weights = torch.tensor(values.clip(min=1e-12), requires_grad=True)
        with torch.enable_grad():
            each = scoring.log_likelihoods(fit.pooled(stacked, weights), outcome)
            mean = -(each.sum() if outcome.weights is None else each @ outcome.weights) / outcome.total_weight
            return mean.item(), torch.autograd.grad(mean, weights)[0].numpy()

    equal = np.full(len(fit.members), 1 / len(fit.members))
    on_simplex = {"type": "eq", "fun": lambda values: values.sum() - 1, "jac": np.ones_like}
    found = minimize(
        loss, equal, jac=True, method="SLSQP", bounds=[(0, 1)] * len(equal), constraints=on_simplex, tol=1e-10
    )
    best = found.x.clip(min=0) / found.x.clip(min=0).sum()
    return best if loss(best)[0] <= loss(equal)[0] else equal
