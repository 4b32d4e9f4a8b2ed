"""Telling, once a fit has ended, whether the likelihood has no finite optimum, and why."""

import enum
import math
from typing import NamedTuple

from torch import Tensor

from ..design.layout import Layout
from ..design.partitioned import TrainingRows
from ..design.penalties import Penalty
from ..design.tabulated import Observations
from .hessian.derivatives import Expansion
from .separation import separating_coefficients

#: A baseline with no more coefficients than this is a parametric family, in which distant groups are a plain fit.
_PARAMETRIC_SIZE = 3
#: Fewer rows than this lie beyond all others by chance in many ordinary tables, and their standard errors show it.
_SEPARATED_ROWS = 5
#: A sample of the rows can miss the few that overlap, so more are asked of it.
_SEPARATED_ROWS_IN_SAMPLE = 200
#: A baseline or a scale beyond this makes the distributions far narrower than the spread of the responses.
_STEEP = 1e4
#: The lower limit of an automatic penalty stops the baseline earlier.
_STEEP_UNDER_PENALTY = 100.0
#: The coefficients that are named are within this factor of the largest one.
_NAMED_SHARE = 0.05
#: Increments of no more than this above their bounds leave a baseline flat.
_FLAT = 1e-9


class Cause(enum.Enum):
    #: Newton's method sees the coefficients run away.
    SEPARATION = enum.auto()
    #: Some terms put the responses in order, and their coefficients are finite only because a smooth baseline cannot
    #: jump.
    NO_OVERLAP = enum.auto()
    #: The density of some exact responses grows without bound.
    PERFECT_FIT = enum.auto()
    #: Censored responses are best fitted by a step, or by no rise at all.
    UNDETERMINED_BASELINE = enum.auto()


class Divergence(NamedTuple):
    cause: Cause
    #: A mask of the coefficients that go to infinity.
    coefficients: Tensor


def find_divergence(
    layout: Layout,
    rows: TrainingRows,
    held: Tensor,
    penalty: Penalty,
    vector: Tensor,
    expansion: Expansion,
    running_away: Tensor | None,
) -> Divergence | None:
    """`expansion` is the likelihood's at `vector`, and `running_away` the mask that Newton's method gave."""
    if not layout.networks and (steep := _perfect_fit(layout, rows, held, penalty, vector, expansion)) is not None:
        return Divergence(Cause.PERFECT_FIT, steep)
    if running_away is not None:
        is_baseline_alone = len(layout.shares) == 1 and not running_away[layout.baseline.stop :].any()
        return Divergence(Cause.UNDETERMINED_BASELINE if is_baseline_alone else Cause.SEPARATION, running_away)
    if layout.coordinates.is_raw or held[layout.baseline].all():
        return None
    if layout.basis.size > 1 and (layout.baselines(vector - layout.lower)[:, 1:] <= _FLAT).all():
        return Divergence(Cause.UNDETERMINED_BASELINE, layout.mask([layout.baseline]))
    if layout.basis.size <= _PARAMETRIC_SIZE:
        return None
    sample = rows.sample
    least = _SEPARATED_ROWS if len(sample) == len(rows) else _SEPARATED_ROWS_IN_SAMPLE
    outcome = sample.outcome if len(sample) == len(rows) else sample.outcome.replace(weights=None)
    candidates = _unpenalised_shift(layout) & ~held
    separating = separating_coefficients(layout, sample.design, outcome, candidates, vector.abs(), least)
    return None if separating is None else Divergence(Cause.NO_OVERLAP, separating)


def _perfect_fit(
    layout: Layout, rows: TrainingRows, held: Tensor, penalty: Penalty, vector: Tensor, expansion: Expansion
) -> Tensor | None:
    """The coefficients that grow without bound as some exact responses are fitted without error.

    Multiplying h by t adds `log t` for each such row. So the log-likelihood's derivative in `log t` counts them,
    whereas at a finite optimum it only balances the penalties.
    """
    if layout.has_sparse_thresholds:
        # Probabilities are bounded, and a stratum's endless first or last step would pass for a steep baseline.
        return None
    linear = layout.linear(vector)
    steepness, log_scale = float(linear[layout.baseline].abs().max()), _largest_log_scale(layout, rows.sample, vector)
    is_narrowed = log_scale > math.log(_STEEP)
    if steepness < _STEEP_UNDER_PENALTY and not is_narrowed:
        return None
    in_h = linear.masked_fill(layout.mask(layout.nonlinear) | held, 0.0)
    derivative = -float(expansion.gradient @ in_h)
    balanced = float(penalty.gradient(linear) @ in_h + penalty.sparse_value(in_h))
    half_a_row = 0.5 * rows.total_weight / len(rows)
    is_unbounded = (steepness > _STEEP or is_narrowed) and derivative - balanced > half_a_row
    is_automatic = any(quadratic.rate is None and quadratic.df is None for quadratic in penalty.quadratics)
    if not (is_unbounded or (is_automatic and abs(derivative - rows.total_weight) < half_a_row)):
        return None
    sizes = in_h.abs()
    if is_narrowed:
        sizes = vector.abs() * layout.mask(layout.nonlinear)
    return sizes > _NAMED_SHARE * sizes.max()


def _largest_log_scale(layout: Layout, sample: Observations, vector: Tensor) -> float:
    if layout.scaling is None or sample.design.scaling is None:
        return 0.0
    return float(layout.scaling.value(sample.design.scaling, vector).max()) / 2


def _unpenalised_shift(layout: Layout) -> Tensor:
    mask = layout.mask([layout.shift.dense, *layout.shift.indexed])
    for quadratic in layout.quadratics:
        mask[quadratic.where] &= quadratic.diagonals().sum(0) == 0
    if layout.sparse is not None:
        mask[layout.sparse.index] = False
    return mask
