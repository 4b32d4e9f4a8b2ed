"""Keeping the marginal likelihood sound when there are about as many coefficients as rows, or more.

Two things then drive it towards no penalty at all. The flat prior on the unpenalised coefficients rewards a steep
baseline, since the latent scale is fixed and they all grow with the baseline's slope. And once the penalised terms can
interpolate the responses, the data cannot tell signal from noise, while predictions, which take the coefficients as
known, become far too narrow. A model with plenty of rows for each coefficient gets neither correction.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...design.penalties import Penalty
from ...distributions.bases.thresholds import ThresholdBasis
from ...distributions.likelihood import EXACT, INTERVAL, LEFT, RIGHT
from ..hessian.bordered import Information
from ..hessian.derivatives import Likelihood

#: The corrections apply where there are more coefficients than this for each informative row.
_CROWDED = 0.5
#: With so many rows for each coefficient, even censored ones rule out interpolation, and the rows need not be counted.
_AMPLE = 200
#: From so many free thresholds on, as in a step baseline, their flat prior matters however few the other terms are.
_MANY_THRESHOLDS = 20
#: Once the degrees of freedom exceed this share of the rows, their cost is extended linearly, and so stays finite.
_STEEPEST_SHARE = 0.9
#: Ridge and smooth terms with this many coefficients for each row left can nearly interpolate the responses.
_WIDE = 0.9
#: With a share u of the rows used up, the cost is a multiple of `u^2 / (1 - u)`, the form of the small-sample term of
#: AICc (Hurvich and Tsai 1989, Biometrika 76). For wide terms it grows with the rows, as the loss in prediction does.
#: Otherwise it is a prior that the data soon outweigh, so that variance components stay consistent. Both multiples
#: were chosen by held-out likelihood in simulations.
_COST_PER_ROW_IF_WIDE, _COST = 0.5, 4.0


@dataclass
class Saturation:
    """What is added to twice the negative log marginal likelihood."""

    #: A mask of the baseline's increments, and the number of coefficients whose flat prior is corrected.
    increments: Tensor
    flat_count: float
    #: The penalties outside the baseline, by position, and the number of coefficients that they act on.
    penalties: list[int]
    size: int
    #: The informative rows that the unpenalised terms leave.
    rows: float
    #: Whether ridge and smooth terms can interpolate the responses by themselves, without any random effect.
    is_wide: bool
    has_many_thresholds: bool

    @classmethod
    def of(cls, likelihood: Likelihood, penalty: Penalty, identified: Tensor) -> "Saturation | None":
        """None unless there are many coefficients for the number of rows."""
        layout = likelihood.layout
        # A binary response, or a fixed baseline, has no slope that could grow.
        if not layout.baselines(identified)[:, 1:].any():
            return None
        if likelihood.count > _AMPLE * identified.sum():
            return None
        informative = _informative_rows(likelihood)
        has_many_thresholds = isinstance(layout.basis, ThresholdBasis) and layout.basis.size >= _MANY_THRESHOLDS
        if identified.sum() <= _CROWDED * informative and not has_many_thresholds:
            return None
        own = [j for j, q in enumerate(penalty.quadratics) if q.where.start >= layout.baseline.stop]
        penalised = layout.mask([quadratic.where for quadratic in penalty.quadratics]) & identified
        dense = layout.mask([q.where for j in own if (q := penalty.quadratics[j]).matrices is not None]) & identified
        flat = identified & ~penalised
        if layout.sparse is not None:
            flat[layout.sparse.index] = False
        terms = slice(layout.baseline.stop, None)
        # The responses' location and spread take two more.
        rows = max(informative - int(flat[terms].sum()) - 2, 1.0)
        flat_count = int((flat & ~layout.mask(layout.nonlinear)).sum())
        # The prior is phased in, so that no row more or less makes the fit jump. Where rows are merely few, the flat
        # prior's upward bias in a variance offsets the downward one of Laplace's approximation.
        strength = min((int(identified.sum()) + flat_count) / max(informative, 1.0) - _CROWDED, 1.0)
        return cls(
            increments=layout.lower.isfinite() & identified,
            flat_count=flat_count * strength,
            penalties=own,
            size=int(penalised[terms].sum()),
            rows=rows,
            is_wide=int(dense.sum()) > _WIDE * rows,
            has_many_thresholds=has_many_thresholds,
        )

    def scale_prior_gradient(self, information: Information, linear: Tensor) -> Tensor:
        """The gradient of `2 k log s`, for the baseline's slope s and k coefficients with a flat prior.

        With it the prior is flat in the response's units, as that of REML is in a normal linear model. Many
        thresholds get a flat prior on the logarithm of each increment, which gives the likelihood of the ranks.
        """
        if self.has_many_thresholds:
            return torch.where(self.increments & (linear > 0), 2 / linear, 0.0)
        increments = linear * self.increments
        weighted = information.times(increments) * self.increments
        squared_slope = float(weighted @ increments)
        return 2 * self.flat_count * weighted / squared_slope if squared_slope > 0 else torch.zeros_like(linear)

    def cost(self, lost: list[Tensor]) -> tuple[float, float]:
        """The cost of the degrees of freedom that the penalties leave, and its derivative in them."""
        share = max(self.size - sum(float(lost[j].sum()) for j in self.penalties), 0.0) / self.rows
        inside = min(share, _STEEPEST_SHARE)
        multiple = _COST + _COST_PER_ROW_IF_WIDE * self.rows * self.is_wide
        value, slope = multiple * inside**2 / (1 - inside), multiple * (1 / (1 - inside) ** 2 - 1)
        return value + slope * (share - inside), slope / self.rows


def _informative_rows(likelihood: Likelihood) -> float:
    """Rows that are bounded on both sides, and the rarer one-sided kind: events, or a binary response's minority."""
    counts = likelihood.reduce(_rows_by_kind)
    return float(counts[EXACT] + counts[INTERVAL] + min(counts[LEFT], counts[RIGHT]))


def _rows_by_kind(likelihood: Likelihood) -> Tensor:
    counts = torch.zeros(RIGHT + 1)
    for piece in likelihood.pieces:
        counts[piece.kind] += len(piece.design)
    return counts
