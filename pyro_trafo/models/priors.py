"""The user's `prior` argument, as priors on places in the coefficient vector."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from pyro.distributions import FoldedDistribution, StudentT
from torch import Tensor
from torch.distributions import Distribution

from ..design.layout import Layout
from ..design.penalties import Quadratic
from ..design.rows import tensor
from ..errors import OptionError
from ..formula import units
from ..formula.model_spec import ModelSpec
from ..formula.origins import warn_if_at_the_mean
from ..formula.presets import coefficient_places
from ..inference.bayes.hierarchical import Deviation
from ..inference.bayes.priors import BaselinePrior, Prior
from ..messages import closest
from ..terms.shrinkage import Ridge


def chosen_priors(spec: ModelSpec, prior: Any) -> list[Prior]:
    """One distribution covers the shift coefficients that have no penalty; a dict names terms or coefficients."""
    if prior is None:
        return []
    if not isinstance(prior, Mapping):
        _, index, spread = units.places(spec, "shifting")
        is_open = ~covered(spec.layout, [])[index]
        if not is_open.any():
            raise OptionError("There is no unpenalised shift coefficient for this prior. A dict can name other terms.")
        warn_if_at_the_mean(spec, "the prior is for")
        return [Prior("the shift coefficients", index[is_open], spread[is_open], prior)]
    places, priors = coefficient_places(spec, ("shifting", "scaling", "autoregressive")), []
    on_theta: list[Prior] = []
    for name, distribution in prior.items():
        if name == "baseline" and (name not in places or getattr(distribution, "event_shape", ())):
            on_theta = [_theta_prior(spec, distribution)]
            continue
        if name not in places:
            raise OptionError(f"prior names {name!r}, which is no term or coefficient. {closest(name, places)}")
        where, factor = places[name]
        priors.append(Prior(name, torch.arange(where.start, where.stop), tensor(factor), distribution))
    index = torch.cat([torch.arange(0), *(one.index for one in priors)])
    if len(index.unique()) < len(index):
        raise OptionError("prior names a coefficient twice: by itself, and through its term.")
    if torch.isin(index, units.places(spec, "shifting").where).any():
        warn_if_at_the_mean(spec, "the prior is for")
    return priors + on_theta


def _theta_prior(spec: ModelSpec, prior: Any) -> Prior:
    layout = spec.layout
    if not isinstance(prior, Distribution) or prior.batch_shape or prior.event_shape != (layout.basis.size,):
        raise OptionError(
            f"The prior of the baseline must be a distribution of its {layout.basis.size} values, such as "
            "model.basis.prior()."
        )
    if (
        len(layout.shares) > 1
        or layout.scaling
        or spec.autoregression
        or layout.coordinates.is_raw
        or layout.held[layout.baseline].any()
    ):
        raise OptionError(
            "A prior on the baseline needs a built-in basis that is not fixed, and no interacting, scaling or "
            "atplag terms."
        )
    # Centring the covariates has moved a multiple of their coefficients into the working baseline.
    index = torch.arange(layout.shift.dense.stop)
    unit_vectors = torch.eye(len(index), layout.size, dtype=torch.float64)
    to_theta = tensor(units.coefficients(spec, unit_vectors, torch.zeros_like(layout.held), "interacting")[1])
    return Prior("the baseline", index, torch.ones_like(to_theta[:, 0]), BaselinePrior(prior, to_theta))


def covered(layout: Layout, priors: list[Prior], *, by_column: bool = False) -> Tensor:
    """The coefficients that have a penalty or one of these priors; `by_column`, not a smooth's unpenalised ones."""
    mask = torch.zeros(layout.size, dtype=torch.bool)
    for quadratic in layout.quadratics:
        if by_column and quadratic.matrices is not None:
            diagonals = quadratic.diagonals()
            mask[quadratic.where] |= (diagonals > 1e-12 * diagonals.amax(1, keepdim=True)).any(0)
        else:
            mask[quadratic.where] = True
    mask[layout.baseline] = False
    for prior in priors:
        mask[layout.baseline if isinstance(prior.distribution, BaselinePrior) else prior.index] = True
    if layout.sparse is not None:
        mask[layout.sparse.index[layout.sparse.index >= layout.baseline.stop]] = True
    return mask


def without_smoothing(spec: ModelSpec, prior: Any) -> tuple[Any, dict[str, Any]]:
    """The priors of coefficients, and apart from them those named `"smoothing"` or `"smoothing:term"`."""
    if not isinstance(prior, Mapping):
        return prior, {}
    places = coefficient_places(spec, ("shifting", "scaling", "autoregressive"))
    own = {
        name: one for name, one in prior.items() if str(name).partition(":")[0] == "smoothing" and name not in places
    }
    return {name: one for name, one in prior.items() if name not in own}, own


def chosen_deviations(spec: ModelSpec, priors: Mapping[str, Any], spread: float) -> list[Deviation]:
    """One for each weight that fitting has chosen. The default prior is half Student's t (Gelman 2006)."""
    layout, deviations, known = spec.layout, [], ["smoothing"]
    for number, quadratic in enumerate(layout.quadratics):
        if quadratic.rate is not None or quadratic.df is not None:
            continue
        if quadratic.where.start < layout.baseline.stop:
            raise OptionError(
                f"smoothing='sample' cannot draw the smoothness of {quadratic.label}, whose baselines must be "
                "monotone. Fix it with df= in the term, or leave out smoothing=."
            )
        linked = [j for j, other in enumerate(layout.quadratics) if quadratic.link == other.link is not None]
        if linked and number != linked[0]:
            continue
        for matrix, (unit, size) in enumerate(_units(spec, quadratic)):
            label = quadratic.label if quadratic.count == 1 else f"{quadratic.label}[{matrix}]"
            known += (names := [f"smoothing:{label}", f"smoothing:{quadratic.label}"])
            default = FoldedDistribution(StudentT(torch.tensor(3.0, dtype=torch.float64), 0.0, spread * size))
            prior = next((priors[name] for name in (*names, "smoothing") if name in priors), default)
            deviations.append(
                Deviation(label, tuple(linked or [number]), matrix, unit, _checked_positive(prior, label))
            )
    if not deviations:
        raise OptionError(
            "smoothing='sample' needs a smooth, a random effect or ridge() whose df and la are left open."
        )
    if unknown := [name for name in priors if name not in known]:
        raise OptionError(
            f"prior names {unknown[0]!r}, which is no sampled standard deviation. {closest(unknown[0], known)}"
        )
    return deviations


def _units(spec: ModelSpec, quadratic: Quadratic) -> list[tuple[float, float]]:
    """For each weight: the deviation at a weight of one, and the deviation at which the term is about one in size.

    The deviation of a random effect or a ridge is that of one coefficient, in the data's units. That of a smooth
    is the typical size of its penalised part, which makes bases comparable (Sørbye and Rue 2014).
    """
    block = next(
        b
        for b in spec.blocks
        if b.form in ("dense", "indexed") and b.where.start <= quadratic.where.start < b.where.stop
    )
    assert block.spread is not None
    if quadratic.matrices is None:
        return [(1 / float(block.spread[0]),) * 2]
    sizes = [math.sqrt(_total_variance(matrix)) for matrix in quadratic.matrices]
    return [(1.0, 1 / size) if isinstance(block.term, Ridge) else (size, 1.0) for size in sizes]


def _total_variance(precision: Tensor) -> float:
    """The trace of the pseudo-inverse. A diagonal may span more decades than eigenvalues could resolve."""
    if precision.triu(1).any():
        return float(torch.linalg.pinv(precision, rtol=1e-12, hermitian=True).trace())
    return float(precision.diagonal()[precision.diagonal() > 0].reciprocal().sum())


def _checked_positive(prior: Any, label: str) -> Distribution:
    is_scalar = isinstance(prior, Distribution) and not (
        prior.batch_shape or prior.event_shape or getattr(prior.support, "is_discrete", True)
    )
    if not (is_scalar and getattr(prior.support, "lower_bound", -1) >= 0):
        raise OptionError(
            f"The prior of the standard deviation of {label} must be a positive scalar distribution, such as "
            "HalfNormal(1.0)."
        )
    return prior
