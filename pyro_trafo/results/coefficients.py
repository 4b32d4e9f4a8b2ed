"""The coefficients of an estimate in the data's units, with their names and standard errors."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr, stdtr
from torch import Tensor

from ..arguments import check_choice
from ..formula import units
from ..formula.model_spec import ModelSpec
from ..formula.placement import key_of
from ..inference.covariance import Covariance, critical_value
from ..inference.estimate import Estimate
from ..memory import require_memory
from ..terms.base import check_width
from .fit import EnsembleFit, Fit, PointFit

ADDITIVE_PARTS = ("shifting", "scaling", "autoregressive")
#: The choices of `which`. "all" has the interacting coefficients first.
_JOINT_ORDER = ("interacting", *ADDITIVE_PARTS)
_CHOICES = (*units.KINDS, "all")
#: A Jacobian is worked out in blocks of so many numbers.
_BLOCK_NUMBERS = 2**21


def coefficient_series(spec: ModelSpec, estimate: Estimate, which: str) -> pd.Series:
    check_choice("which", which, _CHOICES)
    if which == "all":
        parts = [coefficient_series(spec, estimate, part) for part in _JOINT_ORDER]
        values = np.concatenate([part.to_numpy() for part in parts])
        names = [f"{'scaling:' * (part.name == 'scaling')}{name}" for part in parts for name in part.index]
    else:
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
    names, covariance = coefficient_series(spec, estimate, which).index, estimate.covariance
    check_width("vcov()", len(names), "confint() and summary() give the standard errors without it.")
    unknown = _unknown(spec, estimate, which)
    if covariance is None:
        block = torch.zeros(len(names), len(names), dtype=torch.float64)
    elif which in ADDITIVE_PARTS and not _is_converted(spec, which):
        _, index, spread = units.places(spec, which)
        block = covariance.block(index) / spread / spread[:, None]
    else:
        require_memory(f"vcov({which!r})", 3 * len(names) * spec.layout.size, "Use confint() or predict(level=).")
        parts = _JOINT_ORDER if which == "all" else (which,)
        rows = [own for part in parts for own in _jacobian(spec, estimate.vector, part)]
        block = covariance.matrix_of(torch.cat(rows))
    return pd.DataFrame(block.masked_fill(unknown | unknown[:, None], torch.nan).numpy(), names, names)


def standard_errors(spec: ModelSpec, estimate: Estimate, which: str) -> np.ndarray:
    check_choice("which", which, _CHOICES)
    if which == "all":
        return np.concatenate([standard_errors(spec, estimate, part) for part in _JOINT_ORDER])
    covariance, unknown = estimate.covariance, _unknown(spec, estimate, which)
    if covariance is None or not len(unknown):
        errors = torch.zeros(len(unknown), dtype=torch.float64)
    elif which == "interacting":
        check_width("The errors of the baseline", len(unknown), "predict(level=) gives limits at chosen responses.")
        errors = torch.cat([covariance.variances_of(own) for own in _jacobian(spec, estimate.vector, which)]).sqrt()
    elif _is_converted(spec, which):
        errors = _converted_variances(spec, estimate.vector, covariance).sqrt()
    else:
        _, index, spread = units.places(spec, which)
        errors = covariance.variances(index).sqrt() / spread
    return errors.masked_fill(unknown, torch.nan).numpy()


def _unknown(spec: ModelSpec, estimate: Estimate, which: str) -> Tensor:
    if which == "all":
        return torch.cat([_unknown(spec, estimate, part) for part in _JOINT_ORDER])
    if which == "interacting":
        return units.is_collinear_effect(spec) | (estimate.covariance is None)
    return unknown_variance(spec, estimate)[units.places(spec, which).where]


def _is_converted(spec: ModelSpec, which: str) -> bool:
    """Whether the coefficients also depend on the scaling ones, through `units.shift_unit`."""
    return which == "shifting" and any(block.is_reported_at_zero for block in spec.blocks)


def _converted_variances(spec: ModelSpec, vector: Tensor, covariance: Covariance) -> Tensor:
    """The delta method for the shift coefficients, without a Jacobian, which a large factor would make too large."""
    (_, index, spread), slopes = units.places(spec, "shifting"), units.log_shift_unit_slopes(spec)
    with_unit, own = covariance.times(slopes[:, None])[:, 0], vector[index]
    variances = covariance.variances(index) + 2 * own * with_unit[index] + own**2 * (slopes @ with_unit)
    return variances.clamp(min=0) * (units.shift_unit(spec, vector) / spread) ** 2


def _jacobian(spec: ModelSpec, vector: Tensor, which: str) -> Iterator[Tensor]:
    """Of one part's coefficients in the vector, in blocks of rows."""
    if which == "interacting":
        yield from _interacting_jacobian(spec, vector)
        return
    _, index, spread = units.places(spec, which)
    rows = (index[:, None] == torch.arange(len(vector))).double()
    if _is_converted(spec, which):
        rows = units.shift_unit(spec, vector) * (rows + vector[index, None] * units.log_shift_unit_slopes(spec))
    yield rows / spread[:, None]


def _interacting_jacobian(spec: ModelSpec, vector: Tensor) -> Iterator[Tensor]:
    """In blocks of rows. Each coefficient gets its own copy of the vector, so that one pass gives all gradients."""
    count = len(spec.effect_map) * spec.layout.basis.size
    for rows in torch.arange(count).split(max(1, _BLOCK_NUMBERS // len(vector))):
        with torch.inference_mode(False), torch.enable_grad():
            vectors = vector.expand(len(rows), -1).clone().requires_grad_()
            own = units.interacting_values(spec, vectors)[:, int(rows[0]) :].diagonal()
            (jacobian,) = torch.autograd.grad(own.sum(), vectors)
        yield jacobian


def critical_value_of(fit: Fit, level: float) -> float:
    """The standard errors to either side of an estimate that make an interval. Members share their clusters."""
    first = fit.members[0] if isinstance(fit, EnsembleFit) else fit
    return critical_value(first.estimate.covariance if isinstance(first, PointFit) else None, level)


def coefficient_table(spec: ModelSpec, estimate: Estimate, which: str, level: float = 0.95) -> pd.DataFrame:
    """Wald statistics and intervals."""
    estimates, errors = coefficient_series(spec, estimate, which), standard_errors(spec, estimate, which)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(errors > 0, estimates.to_numpy() / errors, np.nan)
    df = math.inf if estimate.covariance is None else estimate.covariance.df
    p = 2 * (ndtr(-np.abs(z)) if math.isinf(df) else stdtr(df, -np.abs(z)))
    reach = critical_value(estimate.covariance, level) * errors
    columns = {"coef": estimates, "se": errors, "z": z, "p": p}
    return pd.DataFrame(columns | {"lower": estimates - reach, "upper": estimates + reach})
