"""Quick maximum-likelihood fits of a baseline to a few hundred representative rows, for comparing bases."""

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls

from ...design.rows import Outcome, tensor
from ...design.tabulated import events_of
from ...distributions import Basis
from ...distributions.latents import NAMED_LATENTS, Latent
from ...distributions.likelihood import CERTAIN, EXACT, INTERVAL, LEFT, RIGHT, classify
from .frequencies import Frequencies, likelihood_weights

#: So many rows at either end of each kind of event are all kept, since those few decide the ends of the baseline.
_EXTREME_ROWS = 20
#: A fit stops when a Newton step promises less than this; bases are compared in whole units of log-likelihood.
_TOLERANCE = 0.02
_WARM_SHARE = 0.95
_MOST_STEPS = 40
_MOST_HALVINGS = 30


class Group(NamedTuple):
    """Rows with the same kind of event."""

    kind: int
    position: np.ndarray
    #: The upper end of an interval.
    top: np.ndarray
    #: Negative for entry times, whose survival probabilities divide the likelihood.
    weights: np.ndarray
    covariates: np.ndarray


class TrialFit(NamedTuple):
    basis: Basis
    log_likelihood: float
    #: The covariates' coefficients, the first entry of `theta`, and its increments.
    coefficients: np.ndarray


@dataclass
class Trial:
    """Weighted rows that stand for all, and the latent distribution under which bases are compared on them."""

    groups: list[Group]
    latent: Latent

    @classmethod
    def of(
        cls, basis: Basis, outcome: Outcome, latent: Latent, size: int, covariates: np.ndarray | None = None
    ) -> "Trial":
        """Keep about `size` rows of each kind. It serves every basis with the same finite range as `basis`."""
        weights = likelihood_weights(outcome)
        kind, position, top = (part.numpy() for part in events_of(basis, outcome))
        # Ties count as the intervals that round to them, so that no basis gains by a spike of density.
        for value, reach in () if basis.has_discrete_domain else Frequencies.of(outcome).rounding_cells():
            tied, reach = (kind == EXACT) & (position == value), min(reach, value / 2) if value > 0 else reach
            kind[tied], position[tied], top[tied] = INTERVAL, value - reach, value + reach
        parts = [(one, kind == one, position, top, weights) for one in (EXACT, INTERVAL, LEFT, RIGHT)]
        if outcome.entry is not None:
            entry = classify(basis, outcome.entry, outcome.entry.new_tensor(math.inf))
            parts.append((RIGHT, entry.kind.numpy() != CERTAIN, entry.position.numpy(), entry.top.numpy(), -weights))
        groups = [
            _condensed(one, start[rows], stop[rows], own[rows], None if covariates is None else covariates[rows], size)
            for one, rows, start, stop, own in parts
            if rows.any()
        ]
        # A user's latent distribution may have kinks, which plain Newton steps do not get past.
        return cls(groups, latent if latent in NAMED_LATENTS.values() else NAMED_LATENTS.get(latent.name, _LOGISTIC))

    def fit(self, basis: Basis, start: np.ndarray | None = None) -> TrialFit:
        """Newton's method, with the increments kept non-negative by a least-squares step."""
        designs = self._designs(basis)
        vector = self._start(designs, basis.size)
        if start is not None:
            # A share of the plain start keeps every increment above zero.
            vector = _WARM_SHARE * start + (1 - _WARM_SHARE) * vector
        with np.errstate(all="ignore"):
            value, gradient, information = self._expand(designs, vector)
            for _ in range(_MOST_STEPS if math.isfinite(value) else 0):
                step = _bounded_step(vector, gradient, information, basis.size - 1)
                if not gradient @ step > _TOLERANCE:
                    break
                for length in 0.5 ** np.arange(_MOST_HALVINGS):
                    expansion = self._expand(designs, vector + length * step)
                    if expansion[0] > value:
                        vector, (value, gradient, information) = vector + length * step, expansion
                        break
                else:
                    break
        return TrialFit(basis, value, vector)

    def _designs(self, basis: Basis) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each group, what gives h at its positions, and h' or the rise of h: `[covariates, 1, increments]`."""
        ends = [group.position for group in self.groups] + [g.top for g in self.groups if g.kind == INTERVAL]
        values = np.split(
            _increment_columns(basis.evaluate(tensor(np.concatenate(ends)))), np.cumsum([*map(len, ends)])
        )
        designs = []
        for group, at_position in zip(self.groups, values, strict=False):
            width = np.zeros_like(at_position)
            if group.kind == EXACT:
                width = _increment_columns(basis.smooth_curve.derivative(tensor(group.position)))
            elif group.kind == INTERVAL:
                width = values[len(self.groups)] - at_position
            width[:, 0] = 0.0
            designs.append((np.hstack([group.covariates, at_position]), np.hstack([0 * group.covariates, width])))
        return designs

    def _start(self, designs: list[tuple[np.ndarray, np.ndarray]], size: int) -> np.ndarray:
        """Even increments, at a height that puts the mean of h at the centre of the latent distribution."""
        vector = np.zeros(designs[0][0].shape[1])
        vector[1 - size :] = 6 / size
        heights = np.concatenate([at_position @ vector for at_position, _ in designs])
        # Rows far out on a tangent could overflow.
        shrinkage = 6 / max(np.ptp(heights), 6)
        vector[-size] = -np.average(heights, weights=np.abs(np.concatenate([g.weights for g in self.groups])))
        return vector * shrinkage

    def _expand(
        self, designs: list[tuple[np.ndarray, np.ndarray]], vector: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, its gradient, and its negative Hessian."""
        value, gradient, information = 0.0, np.zeros_like(vector), np.zeros((len(vector), len(vector)))
        for group, (at_position, at_width) in zip(self.groups, designs, strict=True):
            z, width, weights = torch.from_numpy(at_position @ vector), at_width @ vector, group.weights
            if group.kind == EXACT:
                log_likelihoods = self.latent.log_pdf(z).numpy() + np.log(width)
                first, second = (part.numpy() for part in self.latent.log_pdf_derivatives(z))
                relative = at_width / width[:, None]
                scores = first[:, None] * at_position + relative
                information += (relative.T * weights) @ relative - (at_position.T * (weights * second)) @ at_position
            else:
                log_likelihoods, ends = self._censored(group.kind, z, torch.from_numpy(width))
                scores = np.zeros_like(at_position)
                for (sign, end), rows in zip(ends, (at_position, at_position + at_width), strict=False):
                    ratio = sign * np.exp(self.latent.log_pdf(end).numpy() - log_likelihoods)
                    scores += ratio[:, None] * rows
                    information -= (rows.T * (weights * ratio * self.latent.log_pdf_derivatives(end)[0].numpy())) @ rows
                information += (scores.T * weights) @ scores
            value, gradient = value + float(weights @ log_likelihoods), gradient + weights @ scores
        return (value if math.isfinite(value + information.sum()) else -math.inf), gradient, information

    def _censored(
        self, kind: int, z: torch.Tensor, width: torch.Tensor
    ) -> tuple[np.ndarray, list[tuple[int, torch.Tensor]]]:
        """The events' log-probabilities, and their finite ends, each with the sign of F there."""
        if kind == INTERVAL:
            return self.latent.log_interval(z, z + width, width).numpy(), [(-1, z), (1, z + width)]
        if kind == LEFT:
            return self.latent.log_cdf(z).numpy(), [(1, z)]
        return self.latent.log_survival(z).numpy(), [(-1, z)]


_LOGISTIC = NAMED_LATENTS["logistic"]


def _increment_columns(design: torch.Tensor) -> np.ndarray:
    """What the first coefficient and each increment multiply: the sum of all later functions."""
    return design.numpy()[:, ::-1].cumsum(1)[:, ::-1]


def _bounded_step(vector: np.ndarray, gradient: np.ndarray, information: np.ndarray, bounded: int) -> np.ndarray:
    """The Newton step that keeps the last `bounded` entries non-negative."""
    unit = np.sqrt(np.abs(information.diagonal()).clip(1e-12 * np.abs(information).max() + 1e-300))
    # Late entry can make the likelihood convex in some directions, and some increments have no rows.
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(unit, unit))
    covariance = (eigenvectors / np.abs(eigenvalues).clip(1e-10)) @ eigenvectors.T
    step = covariance @ (gradient / unit)
    reached = (vector * unit + step)[-bounded:]
    if (reached < 0).any():
        # The dual problem is one of non-negative least squares in the bounds' multipliers.
        root = np.linalg.cholesky(covariance[-bounded:, -bounded:])
        # Should that fail, the clipping below keeps the step valid, and the line search checks it.
        with contextlib.suppress(RuntimeError):
            step += covariance[:, -bounded:] @ nnls(root.T, -np.linalg.solve(root, reached), maxiter=30 * bounded)[0]
    step /= unit
    step[-bounded:] = np.maximum(step[-bounded:], -vector[-bounded:])
    return step


def _condensed(
    kind: int, position: np.ndarray, top: np.ndarray, weights: np.ndarray, covariates: np.ndarray | None, size: int
) -> Group:
    """Merge equal rows. Of many, keep the extreme ones, and evenly spaced quantiles of the rest."""
    order = np.lexsort((top, position)) if kind == INTERVAL else np.argsort(position, kind="stable")
    position, top, weights = position[order], top[order], weights[order]
    if covariates is None:
        (starts,) = np.nonzero(np.r_[True, (position[1:] != position[:-1]) | (top[1:] != top[:-1])])
        position, top, weights = position[starts], top[starts], np.add.reduceat(weights, starts)
    kept = np.arange(len(position))
    if len(kept) > size + 2 * _EXTREME_ROWS:
        cumulative = np.cumsum(np.abs(weights[_EXTREME_ROWS:-_EXTREME_ROWS]))
        # Strata narrow towards the ends, where the log-likelihood changes fastest from one row to the next.
        edges = cumulative[-1] * (1 - np.cos(np.linspace(0, np.pi, size + 1))) / 2
        cuts = np.unique(np.r_[0, np.searchsorted(cumulative, edges[1:-1]) + 1].clip(max=len(cumulative) - 1))
        before = np.r_[0.0, cumulative][np.r_[cuts, len(cumulative)]]
        middles = np.searchsorted(cumulative, (before[1:] + before[:-1]) / 2)
        low, high = kept[:_EXTREME_ROWS], kept[-_EXTREME_ROWS:]
        weights = np.add.reduceat(weights, np.r_[low, cuts + _EXTREME_ROWS, high])
        kept = np.r_[low, middles + _EXTREME_ROWS, high]
    own = np.empty((len(kept), 0)) if covariates is None else covariates[order[kept]]
    return Group(kind, position[kept], top[kept], weights, own)
