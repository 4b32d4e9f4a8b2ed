"""Starting values: no covariate effects, and a baseline that matches the marginal distribution."""

import math

import numpy as np
import torch
from scipy.optimize import least_squares, lsq_linear
from torch import Tensor

from ...design.layout import Layout
from ...design.tabulated import Observations, events_of, total_log_likelihood
from ...distributions.likelihood import CERTAIN, LEFT, RIGHT
from ...errors import TrainingError
from .threshold_start import threshold_start

_ROWS = 2000


def starting_vector(layout: Layout, observations: Observations, aliased: Tensor) -> Tensor:
    vector = layout.start.nan_to_num(0.0).masked_fill(aliased, 0.0)
    if layout.has_sparse_thresholds:
        return threshold_start(layout, observations, vector)
    is_open = layout.baselines(layout.start).isnan()
    head = _spread_out(layout, observations)
    offset = layout.shift.value(head.design.shift, vector).mean()
    marginal = _marginal_baseline(layout, head, float(offset))
    for _ in range(30):
        guess = marginal.expand_as(is_open) if layout.coordinates.is_raw else layout.shares[:, None] * marginal
        guess = guess.masked_fill(layout.baselines(aliased), 0.0)
        layout.baselines(vector).copy_(torch.where(is_open, guess, layout.baselines(vector)))
        vector = torch.where(layout.held, vector, vector.maximum(layout.lower))
        # Rows outside the subsample can lie so far out that their likelihood underflows.
        if len(observations) > 50 * _ROWS or math.isfinite(total_log_likelihood(layout, vector, observations)):
            return vector
        marginal = marginal / 2
    raise TrainingError("The likelihood is zero at the starting values. Check start=, fixed= and any offset().")


def _spread_out(layout: Layout, observations: Observations) -> Observations:
    """Enough rows for a start."""
    rows, outcome = slice(None, None, 1 + len(observations) // _ROWS), observations.outcome
    if rows.step == 1 or not layout.quadratics:
        return observations.take(rows)
    # Where the search for smoothing weights ends depends slightly on its start, so the rows' order must not set that.
    keys = (observations.design.shift.offset, outcome.weights, outcome.upper.isinf(), outcome.lower, outcome.recorded)
    order = np.lexsort([key.numpy() for key in keys if key is not None])
    return observations.take(torch.from_numpy(order[rows].copy()))


def pilot_observations(layout: Layout, observations: Observations) -> Observations | None:
    """A weighted subsample of many rows, on which the first and slowest Newton steps are cheap.

    It holds all of the most extreme responses, since those few decide the ends of the baseline.
    """
    count, stride = len(observations), min(len(observations) // max(8000, 100 * layout.size), 20)
    if stride < 4 or layout.has_sparse_thresholds or layout.tail or layout.quadratics or layout.sparse is not None:
        return None
    recorded = observations.outcome.recorded
    low, high = recorded[::stride].nan_to_num().quantile(recorded.new_tensor([0.005, 0.995]))
    is_extreme = (recorded < low) | (recorded > high)
    (rows,) = (is_extreme | (torch.arange(count) % stride == 0)).nonzero(as_tuple=True)
    pilot = observations.take(rows)
    weights = torch.where(is_extreme[rows], 1.0, float(stride)).double()
    pilot.outcome.weights = weights if pilot.outcome.weights is None else weights * pilot.outcome.weights
    return pilot


def _marginal_baseline(layout: Layout, observations: Observations, offset: float) -> Tensor:
    """Least squares of the baseline on the latent quantiles of a Kaplan-Meier estimate."""
    kind, position, _ = events_of(layout.basis, observations.outcome)
    recorded = observations.outcome.recorded.numpy()
    order = np.lexsort((kind.numpy() == RIGHT, recorded))
    weights = (
        np.ones(len(order)) if observations.outcome.weights is None else observations.outcome.weights.numpy()[order]
    )
    is_event = observations.outcome.upper.isfinite().numpy()[order]
    at_risk = np.cumsum(weights[::-1])[::-1]
    below = np.concatenate([[0.0], 1 - np.cumprod(1 - is_event * weights / at_risk)])
    before, after = (below[np.searchsorted(recorded[order], position.numpy(), side)] for side in ("left", "right"))
    share = after if layout.basis.has_discrete_domain else np.where(kind.numpy() == LEFT, after, (before + after) / 2)
    p = torch.from_numpy(share.clip(0.5 / len(order), 1 - 0.5 / len(order)))
    used = kind != CERTAIN
    target = (layout.latent.quantile(p.log(), torch.log1p(-p)).detach() - offset)[used]
    rows = observations.table.position[used]

    if layout.coordinates.is_raw:

        def residuals(raw: np.ndarray) -> np.ndarray:
            misfit = rows @ layout.basis.constrain(torch.from_numpy(raw)) - target
            return np.concatenate([misfit.numpy(), 1e-3 * np.arcsinh(raw)])

        return torch.from_numpy(least_squares(residuals, np.zeros(rows.shape[1]), x_scale="jac", max_nfev=200).x)
    # A little ridge on the increments spreads them evenly where the data say nothing.
    size = rows.shape[1]
    ridge = torch.diag(torch.tensor([1e-9] + [1e-3] * (size - 1), dtype=torch.float64))
    root = torch.linalg.cholesky(rows.T @ rows / len(rows) + ridge).T
    right = torch.linalg.solve_triangular(root.T, (target @ rows / len(rows))[:, None], upper=False)[:, 0]
    least = np.array([-np.inf] + [0.2 / size] * (size - 1))
    return torch.from_numpy(lsq_linear(root.numpy(), right.numpy(), (least, np.inf), method="bvls").x)
