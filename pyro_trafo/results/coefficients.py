"""The coefficients of an estimate in the data's units, with their names and standard errors."""

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from ..arguments import check_choice
from ..formula import units
from ..formula.model_spec import ModelSpec
from ..formula.placement import key_of
from ..inference.estimate import Estimate
from ..terms.base import check_width

ADDITIVE_PARTS = ("shifting", "scaling", "autoregressive")


def coefficient_series(spec: ModelSpec, estimate: Estimate, which: str) -> pd.Series:
    names, values = units.coefficients(spec, estimate.vector, estimate.aliased, which)
    return pd.Series(values, pd.Index(names, dtype=object), name=which)


def names_at(spec: ModelSpec, mask: Tensor) -> list[str]:
    """The coefficients in `mask`, or for baselines the interacting terms."""
    if not mask.any():
        return []
    names = []
    for which in ADDITIVE_PARTS:
        own = units.places(spec, which)
        prefix = "scaling:" if which == "scaling" else ""
        names += [prefix + own.names[j] for j in mask[own.where].nonzero()[:, 0].tolist()]
    baselines = spec.layout.baselines(mask).any(1)
    return names + [key_of(block) for block in spec.blocks_in("interacting", "mixture") if baselines[block.where].any()]


def unknown_variance(spec: ModelSpec, estimate: Estimate) -> Tensor:
    """The coefficients without a standard error: aliased, or set to zero by a lasso. Fixed ones have zero."""
    if estimate.covariance is None:
        return ~spec.layout.held
    return ~estimate.covariance.kept & ~spec.layout.held


def covariance_frame(spec: ModelSpec, estimate: Estimate, which: str) -> pd.DataFrame:
    check_choice("which", which, ADDITIVE_PARTS)
    names, index, spread = units.places(spec, which)
    check_width("vcov()", len(names), "confint() and summary() give the standard errors without it.")
    covariance, unknown = estimate.covariance, unknown_variance(spec, estimate)[index]
    block = torch.zeros(len(names), len(names)) if covariance is None else covariance.block(index)
    block = (block / spread / spread[:, None]).masked_fill(unknown | unknown[:, None], torch.nan)
    return pd.DataFrame(block.numpy(), pd.Index(names, dtype=object), pd.Index(names, dtype=object))


def standard_errors(spec: ModelSpec, estimate: Estimate, which: str) -> np.ndarray:
    check_choice("which", which, ADDITIVE_PARTS)
    _, index, spread = units.places(spec, which)
    variances = torch.zeros_like(estimate.vector) if estimate.covariance is None else estimate.covariance.variances()
    return (variances.masked_fill(unknown_variance(spec, estimate), torch.nan)[index].sqrt() / spread).numpy()


def coefficient_table(estimates: pd.Series, errors: np.ndarray, level: float = 0.95) -> pd.DataFrame:
    """Wald statistics and intervals."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(errors > 0, estimates.to_numpy() / errors, np.nan)
    reach = ndtri(0.5 + level / 2) * errors
    columns = {"coef": estimates, "se": errors, "z": z, "p": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame(columns | {"lower": estimates - reach, "upper": estimates + reach})
