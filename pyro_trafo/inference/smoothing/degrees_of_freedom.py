"""The information with penalties added, and the degrees of freedom that they take away.

With the information H and the penalty matrix S, the effective degrees of freedom are the trace of `(H + S)^-1 H`
(Wood 2017, Generalized Additive Models, 2nd edition, chapter 6).
"""

import math

import torch
from scipy.optimize import brentq
from torch import Tensor

from ...design.layout import Layout
from ...design.penalties import Penalty, Quadratic
from ..hessian.bordered import AnyCholesky, BorderedMatrix, Information

#: How far a log weight may lie beyond the point at which its penalty and the data are equally strong.
#: Beyond it, the weaker of the two has a share of under 1e-5.
_LOG_WEIGHT_MARGIN = 13.0
#: This multiple of the diagonal makes up for baseline coefficients that the data do not determine.
DAMPING = 1e-11


def penalised_factor(information: Information, penalty: Penalty, kept: Tensor) -> AnyCholesky | None:
    total = information.plus_penalty(penalty).plus_diagonal(DAMPING * information.damping_unit())
    return total.restricted(kept).factor()


def lost_degrees(factor: AnyCholesky, penalty: Penalty, kept: Tensor) -> list[Tensor]:
    """For each weight, the degrees of freedom that its penalty takes away."""
    if split := factor.split:
        # A penalty on sparse baselines has a fixed weight, so nothing depends on what it takes.
        others = iter(lost_degrees(factor.corner, penalty.without_first(split), kept[split:]))
        return [
            next(others) if q.where.start >= split else 0 * w
            for q, w in zip(penalty.quadratics, penalty.weights, strict=True)
        ]
    factor = factor.corner
    head = kept[: len(factor.lower)]
    inverse, diagonal = factor.inverse_head() * head * head[:, None], factor.inverse_diagonal() * kept
    return [
        weights
        * (
            diagonal[q.where].sum()
            if q.matrices is None
            else (q.whole_matrices() * inverse[q.where, q.where]).sum((1, 2))
        )
        for q, weights in zip(penalty.quadratics, penalty.weights, strict=True)
    ]


def log_weight_range(quadratic: Quadratic, information: Information) -> Tensor:
    """The log weights `(3, m)` at which a penalty does nothing, is as strong as the data, and does all it can."""
    data = information.diagonal()[quadratic.where].abs()
    data = data.clamp(min=1e-3 * float(data.mean()) + 1e-300)
    diagonals = quadratic.diagonals()
    ratios = [(data / own)[own > 0].log() for own in diagonals]
    return torch.stack(
        [torch.stack([own.min() - _LOG_WEIGHT_MARGIN, own.mean(), own.max() + _LOG_WEIGHT_MARGIN]) for own in ratios], 1
    )


def weights_for_df(layout: Layout, quadratic: Quadratic, information: Information, log_range: Tensor) -> Tensor:
    """The weights at which the term, alone with the baseline, has `df` degrees of freedom."""
    weights, where = log_range[1].exp(), quadratic.where
    absorbed = _absorbed(layout, where, information)
    if quadratic.matrices is None:
        data = information.diagonal()[where].clamp(min=0)

        def degrees(factor: float) -> float:
            # Woodbury's identity keeps the matrix diagonal, however many levels there are.
            ratio = absorbed / (data + factor * weights)[:, None]
            core = torch.linalg.pinv(torch.eye(ratio.shape[1]) - absorbed.T @ ratio, hermitian=True)
            return float((data / (data + factor * weights)).sum() - factor * weights * (ratio @ core * ratio).sum())
    else:
        shares = _shares(_block(information, where) - absorbed @ absorbed.T, quadratic.matrix(weights))

        def degrees(factor: float) -> float:
            return float((shares / (shares + factor * (1 - shares))).sum())

    def excess(log_factor: float) -> float:
        return degrees(math.exp(log_factor)) - (quadratic.df or 0.0)

    lowest, highest = float((log_range[0] - log_range[1]).min()), float((log_range[2] - log_range[1]).max())
    if excess(lowest) <= 0:
        return weights * math.exp(lowest)
    return weights * math.exp(highest if excess(highest) >= 0 else brentq(excess, lowest, highest))


def _shares(information: Tensor, penalty: Tensor) -> Tensor:
    """The eigenvalues of the hat matrix."""
    values, vectors = torch.linalg.eigh(information)
    root = vectors * values.clamp(min=1e-13 * float(values.abs().max())).sqrt()
    shares = torch.linalg.eigvalsh(root.T @ torch.linalg.solve(root @ root.T + penalty, root)).clamp(0, 1)
    return shares.masked_fill(shares > 1 - 1e-10, 1.0)


def _absorbed(layout: Layout, where: slice, information: Information) -> Tensor:
    """R such that `R R'` is the part of a term's information that goes into estimating the baseline.

    A shift term competes with the baseline's intercept only, and a scaling term with all of the baseline.
    """
    if isinstance(information, BorderedMatrix):
        return _absorbed_by_many(layout, where, information)
    own, split = layout.baseline, len(information.head)
    directions = torch.kron(layout.shares[:, None], torch.eye(layout.basis.size, dtype=torch.float64))
    directions = directions * ~layout.held[own, None]
    if where.start < own.stop:
        return directions.new_zeros(where.stop - where.start, 0)
    if not any(part.start <= where.start < part.stop for part in layout.nonlinear):
        directions = directions[:, : 0 if layout.coordinates.is_raw else 1]
    values, vectors = torch.linalg.eigh(directions.T @ information.head[own, own] @ directions)
    is_known = values > 1e-10 * values.abs().sum()
    cross = information.cross[:, own] if where.start >= split else information.head[where, own]
    return cross @ directions @ (vectors[:, is_known] * values[is_known].rsqrt())


def _absorbed_by_many(layout: Layout, where: slice, information: BorderedMatrix) -> Tensor:
    """The same for many baselines or thresholds, without forming their block."""
    if not any(part.start <= where.start < part.stop for part in layout.nonlinear):
        level = torch.zeros(layout.size, dtype=torch.float64)
        layout.baselines(level)[:, 0] = layout.shares * ~layout.baselines(layout.held)[:, 0]
        product = information.times(level)
        return (product[where] / (level @ product).clamp(min=1e-300).sqrt())[:, None]
    baselines = information.restricted(layout.mask([layout.baseline]) & ~layout.held)
    own = slice(where.start - information.split, where.stop - information.split)
    values, vectors = torch.linalg.eigh(baselines.damped_factor(DAMPING)[0].elimination.absorbed()[own, own])
    return vectors * values.clamp(min=0).sqrt()


def _block(information: Information, where: slice) -> Tensor:
    if isinstance(information, BorderedMatrix):
        return _block(information.corner, slice(where.start - information.split, where.stop - information.split))
    return information.head[where, where]
