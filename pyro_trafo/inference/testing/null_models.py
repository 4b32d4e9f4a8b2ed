"""A model fitted again without one of its terms, with the other terms' smoothness as it was."""

import math
from dataclasses import replace

from torch import Tensor

from ...design.layout import Layout
from ...design.partitioned import in_memory
from ...design.penalties import Penalty
from ...design.tabulated import Observations, events_of, tabulate
from ..estimate import curvature
from ..hessian.aliasing import find_aliases
from ..hessian.derivatives import Likelihood
from ..newton.solver import Newton
from ..newton.start import starting_vector
from .local_model import LocalModel


def without_coefficients(model: LocalModel, where: slice) -> LocalModel | None:
    """With the coefficients of a shifting or scaling term at zero. None if that fit fails."""
    is_dropped = model.layout.mask([where])
    start = model.layout.start.masked_fill(is_dropped, 0.0)
    layout = replace(model.layout, held=model.layout.held | is_dropped, start=start)
    return _refitted(layout, in_memory(model.rows, "This test"), model.penalty, model.vector * ~is_dropped)


def without_baselines(model: LocalModel, where: slice) -> LocalModel | None:
    """Without the interacting term that has these baselines. None if that fit fails."""
    layout, rows = model.layout, in_memory(model.rows, "This test")
    assert rows.design.mixture is not None
    mixture, shares, mixture_penalty = (
        rows.design.mixture.clone(),
        layout.shares.clone(),
        layout.mixture_penalty.clone(),
    )
    mixture[:, where] = shares[where] = mixture_penalty[where] = mixture_penalty[:, where] = 0.0
    unused = where
    if not shares.any():
        # The term was the only one, so its first baseline becomes the common one.
        mixture[:, where.start] = shares[where.start] = 1.0
        unused = slice(where.start + 1, where.stop)
    shares /= mixture[0] @ shares
    start, held = layout.start.clone(), layout.held.clone()
    if not layout.coordinates.is_raw:
        # A step has no probability in the common baseline only if it has none in any stratum.
        is_held = layout.baselines(layout.held).all(0)
        common = rows.design.mixture[0] @ layout.baselines(layout.start).masked_fill(~is_held, math.nan)
        layout.baselines(start).copy_(shares[:, None] * common)
        layout.baselines(held).copy_(is_held)
    layout.baselines(start)[unused], layout.baselines(held)[unused] = 0.0, True

    size = layout.basis.size
    stays = [
        q.label == "baseline" or not where.start * size <= q.where.start < where.stop * size for q in layout.quadratics
    ]
    quadratics = [quadratic for quadratic, own in zip(layout.quadratics, stays, strict=True) if own]
    weights = [weight for weight, own in zip(model.penalty.weights, stays, strict=True) if own]
    layout = replace(
        layout, shares=shares, mixture_penalty=mixture_penalty, start=start, held=held, quadratics=quadratics
    )
    rows = rows.replace(design=rows.design.replace(mixture=mixture))
    if layout.has_sparse_thresholds:
        rows.table = tabulate(layout.coordinates, rows.outcome, events_of(layout.basis, rows.outcome), rows.design)
    return _refitted(layout, rows, replace(model.penalty, quadratics=quadratics, weights=weights), None)


def _refitted(layout: Layout, rows: Observations, penalty: Penalty, start: Tensor | None) -> LocalModel | None:
    aliases, likelihood = find_aliases(layout, rows), Likelihood(layout, rows)
    held = layout.held | aliases.aliased
    if start is not None and math.isfinite(likelihood.value(layout.linear(start))):
        newton = Newton(likelihood, penalty, start)
    else:
        newton = Newton(likelihood, penalty, starting_vector(layout, rows, aliases.aliased))
        if ((nonlinear := layout.mask(layout.nonlinear)) & ~held).any():
            newton.run(held | nonlinear, rough=True)
    newton.run(held)
    covariance = curvature(layout, newton.expansion, penalty, newton.vector, aliases)[0]
    if covariance is None or not newton.converged:
        return None
    return LocalModel(layout, rows, newton.vector, penalty, covariance.kept)
