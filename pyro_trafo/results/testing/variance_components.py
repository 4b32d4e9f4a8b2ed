"""The standard deviations of the random effects, on the latent scale."""

import math

import numpy as np
import pandas as pd

from ...design.partitioned import Partitioned
from ...design.penalties import Quadratic
from ...errors import DataError, TrafoWarning, warn
from ...formula.blocks import Block
from ...formula.placement import key_of
from ...inference.testing.profile import weight_limits
from ...messages import few
from ...terms.factor import RandomEffect
from ..fit import PointFit
from .alternatives import local_model, quadratics_of

#: The level of the limits that a file keeps.
SAVED_LEVEL = 0.95


def variance_components(fit: PointFit, level: float) -> pd.DataFrame:
    fit.require_trained()
    terms, smoothing = _random_terms(fit), fit.estimate.smoothing or []
    if fit.observations is None and terms and (level != SAVED_LEVEL or fit.recorded_limits is None):
        raise DataError(
            f"A saved file holds no training rows, and at most the limits at level={SAVED_LEVEL}. "
            "Fit the model anew from the data."
        )
    limits, unknown = profile_limits(fit, level), (math.nan, math.nan)
    if terms and fit.spec.layout.robust:
        warn(
            "The limits of a variance come from the likelihood, which robust= and cluster= say not to trust, so they "
            "are NaN. Resample the rows or the clusters to get limits.",
            TrafoWarning,
        )
    rows = [(_sd(block, float(smoothing[j])), *limits.get(key_of(block), unknown)) for j, block in terms.items()]
    index = pd.Index([key_of(block) for block in terms.values()], dtype=object, name="term")
    table = pd.DataFrame(rows, index, ["sd", "lower", "upper"], dtype=float)
    _warn_of_estimates_on_a_limit(table)
    return table


def _warn_of_estimates_on_a_limit(table: pd.DataFrame) -> None:
    """The profile's limits were then widened to include the estimate, so the profile rejects it."""
    is_on_a_limit = np.isclose(table[["lower", "upper"]], table[["sd"]], rtol=1e-9, atol=0).any(1)
    if doubtful := list(table.index[is_on_a_limit]):
        warn(
            f"{few(doubtful)}: sd comes from Laplace's approximation, and the more accurate likelihood behind the "
            "limits rejects it. The limits were widened to include it. Do not rely on sd, or on the fitted effects.",
            TrafoWarning,
        )


def profile_limits(fit: PointFit, level: float) -> dict[str, tuple[float, float]]:
    """By term, for the variances that were estimated and whose likelihood can be trusted."""
    layout = fit.spec.layout
    if fit.observations is None:
        return dict(fit.recorded_limits or {})
    terms = {j: block for j, block in _random_terms(fit).items() if _is_estimated(layout.quadratics[j])}
    is_out_of_reach = layout.networks and isinstance(fit.observations, Partitioned)
    if not terms or layout.robust or is_out_of_reach or (model := local_model(fit)) is None:
        return {}
    limits = zip(terms.values(), weight_limits(model, list(terms), level), strict=True)
    return {key_of(block): (_sd(block, high), _sd(block, low)) for block, (low, high) in limits}


def _is_estimated(quadratic: Quadratic) -> bool:
    return quadratic.df is None and quadratic.rate is None


def _random_terms(fit: PointFit) -> dict[int, Block]:
    """By the number of their penalty."""
    layout = fit.spec.layout
    numbers = {id(quadratic): j for j, quadratic in enumerate(layout.quadratics)}
    random = [block for block in fit.spec.blocks if isinstance(block.term, RandomEffect)]
    return {numbers[id(quadratic)]: block for block in random for quadratic in quadratics_of(layout, block)}


def _sd(block: Block, weight: float) -> float:
    """The weight is the precision of the working coefficients, which for a slope are in other units."""
    spread = 1.0 if block.spread is None else float(block.spread[0])
    return math.inf if weight == 0 else weight**-0.5 / spread
