"""The mean of a response that is held between two limits, for rows that share a baseline.

Unlike the plain mean, it is finite under any tail. It is the lower limit plus the integral of the survival function,
whose nodes serve many rows at once, so the baseline is evaluated once and each row costs only the latent cdf.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...design.mixture import Mixture
from ...distributions.numerics import gauss_legendre
from ...distributions.uncensored import Uncensored
from .means import restricted_mean

#: Tails beyond this log-probability are left out.
_TAIL = -28.0
#: A panel spans at most this much of any row's latent scale, where so many nodes have an error near 1e-9.
_PANEL_WIDTH, _NODES = 2.0, 8
#: Limits on the number of panels. Only rows of almost no spread would need more, and they lose little accuracy.
_FEWEST_PANELS, _MOST_PANELS = 32, 4096
#: Counts up to this limit are summed one by one.
_MOST_COUNTS = 20_000
_BLOCK_NUMBERS = 2**18


def winsorised_mean(mixture: Mixture, lower: float, upper: float) -> Tensor:
    """E[clamp(Y, lower, upper)] for each row. Each component is untruncated, and has one `theta` for all rows."""
    components, bounds = mixture.components.uncensored, mixture.bounds
    lower, upper = max(lower, float(components.extremes()[0])), min(upper, bounds.upper)
    if mixture.basis.has_discrete_domain and upper > _MOST_COUNTS:
        return restricted_mean(mixture, mixture.weights.new_tensor(math.floor(upper)))
    thetas, shifts, scales = mixture.components.theta[:, 0], mixture.components.shift, mixture.components.scale
    means = torch.full_like(shifts, math.nan)
    for mean, theta, shift, scale in zip(means, thetas, shifts, scales, strict=True):
        # Rows whose scales are within a factor of two need much the same nodes.
        octaves = scale.log2().floor()
        for octave in octaves[(octaves + shift).isfinite()].unique():
            rows = (octaves == octave) & shift.isfinite()
            mean[rows] = _of_rows(replace(components, theta=theta, shift=shift[rows], scale=scale[rows]), lower, upper)
    return (means * mixture.weights).sum(0)


def _of_rows(rows: Uncensored, lower: float, upper: float) -> Tensor:
    if rows.basis.has_discrete_domain:
        start, nodes = math.ceil(lower), torch.arange(math.ceil(lower), math.floor(upper)).to(rows.theta)
        weights = torch.ones_like(nodes)
    else:
        edges = _edges(rows, lower, upper)
        places, shares = gauss_legendre(_NODES, edges)
        nodes, weights = (edges[:-1] + places * edges.diff()).flatten(), (shares * edges.diff()).flatten()
        start = edges[0]  # type: ignore[assignment]
    heights, step = rows.basis.curve_value(rows.theta, nodes), max(1, _BLOCK_NUMBERS // max(len(nodes), 1))
    blocks = zip(rows.shift[:, None].split(step), rows.scale[:, None].split(step), strict=True)
    survivals = (rows.latent.log_survival(torch.addcmul(shift, scale, heights)).exp() for shift, scale in blocks)
    return start + torch.cat([survival @ weights for survival in survivals])


def _edges(rows: Uncensored, lower: float, upper: float) -> Tensor:
    """Panels that cover all rows' probability between the limits, with equal steps of the baseline."""
    basis, theta, tail = rows.basis, rows.theta, rows.theta.new_tensor(_TAIL)
    lowest = ((rows.latent.lower_quantile(tail) - rows.shift) / rows.scale).min()
    highest = ((rows.latent.upper_quantile(tail) - rows.shift) / rows.scale).max()
    # A log scale has no value at zero, and what lies this close to it adds nothing to the mean.
    lower = max(lower, math.exp(_TAIL) * upper) if basis.has_positive_domain else lower
    ends = basis.inverse(theta, torch.stack([lowest, highest])).clamp(lower, upper)
    first, last = basis.curve_value(theta, ends).tolist()
    count = min(max((last - first) * float(rows.scale.max()) / _PANEL_WIDTH, _FEWEST_PANELS), _MOST_PANELS)
    even = basis.inverse(theta, torch.linspace(first, last, math.ceil(count) + 1, dtype=theta.dtype))
    return torch.cat([ends, even, theta.new_tensor(basis.quadrature_breaks)]).clamp(ends[0], ends[1]).unique()
