"""The score test of some terms at a fit that lacks them.

An interacting term is tested against effects that vary smoothly with the response: polynomials of low degree in its
rank. This is Neyman's smooth test, as Kraus (2007, Lifetime Data Analysis 13) uses it for survival times. It takes no
step towards the alternative, so the baselines' bounds do not matter.
"""

import math

import torch
from torch import Tensor

from ...design.layout import Layout
from ...design.partitioned import in_memory
from ...design.penalties import Quadratic
from ...design.rows import Design, Indexed
from ...design.tabulated import Observations
from ...distributions.bases.thresholds import ThresholdBasis
from ...distributions.likelihood import CERTAIN, RIGHT
from ...errors import TrafoWarning, warn
from ...formula.blocks import Block
from ...inference.smoothing.selection import fixed_penalty
from ...inference.testing.directions import BASELINE, SHIFT, WHOLE, Direction
from ...inference.testing.local_model import LocalModel
from ...inference.testing.random_effects import indexed_matrix, random_effect_test, sign_flip_p_value
from ...inference.testing.significance import UNTESTED, Significance, score_test
from ...memory import memory_limit
from ...terms.factor import RandomEffect
from ..fit import PointFit

#: The most directions in one test. Their information is a dense matrix.
MAX_DIRECTIONS = 2000
#: The highest degree of the polynomials, and the events that each of a term's columns needs for each degree.
_MAX_DEGREE, _EVENTS_PER_DEGREE = 3, 12
#: The chi-square serves for baselines by stratum if they are straight or have at most so many thresholds, and if each
#: added parameter has so many rows.
_FEW_THRESHOLDS, _ROWS_PER_PARAMETER = 6, 15
#: The chi-square's small bias adds up over the parameters, so with very many each needs this multiple of their root.
_ROWS_PER_ROOT = 2.5
#: A column that keeps less than this share of its length is spanned by others.
_SPANNED = 1e-7
#: At two rows to a level, score tests of the baseline's shape reject up to a quarter of true nulls; at five they hold.
_ROWS_PER_THRESHOLD = 4


def has_crowded_thresholds(layout: Layout, total_weight: float) -> bool:
    """Whether the thresholds are too many for a test of the baseline's shape to hold its level."""
    is_ordinal = isinstance(layout.basis, ThresholdBasis) and layout.basis.size > _FEW_THRESHOLDS
    return layout.has_sparse_thresholds or (is_ordinal and total_weight < _ROWS_PER_THRESHOLD * layout.basis.size)


def local_model(fit: PointFit) -> LocalModel | None:
    """The expansion at the estimate, with any networks' outputs as known. None without a covariance."""
    layout, estimate = fit.spec.layout, fit.estimate
    rows = estimate.with_networks_known(layout, fit.training_rows())
    if estimate.covariance is None:
        return None
    penalty = fixed_penalty(layout, rows.total_weight, estimate.smoothing)
    return LocalModel(layout, rows, estimate.vector, penalty, estimate.covariance.kept)


def places_of(layout: Layout, block: Block) -> slice:
    """A term's coefficients in the vector."""
    size = layout.basis.size if block.form == "mixture" else 1
    return slice(block.where.start * size, block.where.stop * size)


def quadratics_of(layout: Layout, block: Block) -> list[Quadratic]:
    where = places_of(layout, block)
    return [q for q in layout.quadratics if where.start <= q.where.start < where.stop and q.label != "baseline"]


def is_sparse(layout: Layout, block: Block) -> bool:
    """Whether the term is under a lasso."""
    return layout.sparse is not None and bool(layout.mask([places_of(layout, block)])[layout.sparse.index].any())


def penalty_matrices(quadratics: list[Quadratic], index: Tensor) -> list[Tensor]:
    """Each matrix of the penalties, on the coefficients in `index`."""
    matrices = []
    for quadratic in quadratics:
        start, stop = quadratic.where.start, quadratic.where.stop
        (inside,) = ((start <= index) & (index < stop)).nonzero(as_tuple=True)
        own = index[inside] - start
        for matrix in [None] if quadratic.matrices is None else quadratic.matrices:
            placed = torch.zeros(len(index), len(index), dtype=torch.float64)
            placed[inside[:, None], inside] = torch.eye(len(own)).double() if matrix is None else matrix[own][:, own]
            matrices.append(placed)
    return matrices


def columns_of_term(layout: Layout, design: Design, block: Block) -> Tensor:
    """The design of a shifting or scaling term, as a dense matrix."""
    if block.form == "indexed":
        return torch.from_numpy(indexed_matrix(_indexed(layout, design, block), len(block.names)).toarray())
    start = block.where.start - layout.slots(block.part).dense.start
    additive = design.scaling if block.part == "scaling" and design.scaling is not None else design.shift
    return additive.dense[:, start : start + len(block.names)]


def _indexed(layout: Layout, design: Design, block: Block) -> Indexed:
    additive = design.scaling if block.part == "scaling" and design.scaling is not None else design.shift
    return additive.indexed[layout.slots(block.part).indexed.index(block.where)]


def is_too_wide(columns: int, rows: int) -> bool:
    # The columns are copied a few times over, at eight bytes for each number.
    return columns > MAX_DIRECTIONS or 32 * columns * rows > memory_limit()


def beyond_baselines(columns: Tensor, rows: Observations) -> Tensor:
    """What is left of the columns after their regression on the weights of the rows' baselines."""
    weights = torch.ones_like(rows.outcome.lower) if rows.outcome.weights is None else rows.outcome.weights
    mixture = torch.ones_like(weights)[:, None] if rows.design.mixture is None else rows.design.mixture
    weighted = mixture * weights[:, None]
    left = columns - mixture @ (torch.linalg.pinv(weighted.T @ mixture, rtol=1e-12) @ (weighted.T @ columns))
    return left * (left.norm(dim=0) > _SPANNED * columns.norm(dim=0))


def score_test_of(
    null: LocalModel | None, layout: Layout, design: Design, blocks: list[Block], *, of_basis: bool = False
) -> Significance:
    """The test of adding the `blocks` to the `null` model.

    Args:
        null: The fit that lacks them; None if there is none.
        layout: That of a model that has them.
        design: That model's, for the same rows.
        blocks: The terms.
        of_basis: Whether to test the null model's straight baseline against a curved one too.
    """
    if null is None:
        return UNTESTED
    if has_crowded_thresholds(layout, null.rows.total_weight) and any(block.part != "shifting" for block in blocks):
        warn(
            'With basis="step" or very many levels, a score test of strata or of a scaling term would reject far too '
            "often, so none is given. Test the term with a smooth baseline.",
            TrafoWarning,
        )
        return UNTESTED
    rows = in_memory(null.rows, "This test")
    if not of_basis and _suits_random_effect_test(null, rows, blocks):
        designs = [indexed_matrix(_indexed(layout, design, block), len(block.names)) for block in blocks]
        return random_effect_test(null, designs)
    shapes = [_shapes(layout, rows, block) for block in blocks]
    widths = [(block.where.stop - block.where.start) * len(own) for block, own in zip(blocks, shapes, strict=True)]
    if is_too_wide(sum(widths), len(rows)):
        return UNTESTED
    directions, penalties = [], []
    for block, own, width, start in zip(blocks, shapes, widths, torch.tensor([0, *widths]).cumsum(0), strict=False):
        columns, matrices = _columns_and_penalties(layout, design, rows, block, len(own))
        directions += [Direction(columns, shape) for shape in own]
        before, after = int(start), sum(widths) - int(start) - width + _MAX_DEGREE * of_basis
        penalties += [torch.nn.functional.pad(matrix, (before, after, before, after)) for matrix in matrices]
    if of_basis:
        ones = torch.ones(len(rows), 1, dtype=torch.float64)
        directions += [Direction(ones, degree) for degree in range(1, _MAX_DEGREE + 1)]
    efficient = null.added_score(directions)
    if efficient is None:
        return UNTESTED
    is_normal_strata = layout.latent.name == "normal" and not (layout.basis.has_discrete_domain or layout.robust)
    strata = [own.columns for own in directions if own.shape == 0]
    inflation = 1 + _bartlett_excess(torch.cat(strata, 1), rows) if strata and is_normal_strata else 1.0
    found = score_test(efficient, penalties, inflation=inflation)
    is_random_scale = all(isinstance(block.term, RandomEffect) and block.part == "scaling" for block in blocks)
    if of_basis or layout.robust or not is_random_scale or efficient.by_unit is None or math.isnan(found.p_value):
        return found
    # The scores of a group's scale are skewed, which makes each of two tests reject too often: the first under an
    # extreme-value distribution, the second under a normal one. So both must reject.
    scores, copies = efficient.by_unit()
    sizes = (torch.cat([own.columns for own in directions], 1).square() * copies[:, None]).sum(0)
    return found._replace(p_value=max(found.p_value, sign_flip_p_value(scores, copies, sizes)))


def _bartlett_excess(columns: Tensor, rows: Observations) -> float:
    """The share by which the likelihood ratio for the means and spreads of normal strata exceeds its chi-square.

    It is `11 / (12 m)` for strata of m rows (Bartlett 1937, Proceedings of the Royal Society A 160; Box 1949,
    Biometrika 36). A row's leverage stands for `1 / m`, so that strata may differ in size.
    """
    weights = torch.ones_like(rows.outcome.lower) if rows.outcome.weights is None else rows.outcome.weights
    inverse = torch.linalg.pinv((columns * weights[:, None]).T @ columns, rtol=1e-10, hermitian=True)
    leverages = (columns @ inverse * columns).sum(1)
    return 11 / 12 * float(weights @ leverages**2 / (weights @ leverages).clamp(min=1.0))


def _suits_random_effect_test(null: LocalModel, rows: Observations, blocks: list[Block]) -> bool:
    """Beside another random effect, that test takes the rows' variances from the model."""
    if not all(isinstance(block.term, RandomEffect) and block.part == "shifting" for block in blocks):
        return False
    penalised = [quadratic.where for quadratic in null.layout.quadratics]
    has_other = any(where in penalised and null.kept[where].any() for where in null.layout.shift.indexed)
    return rows.outcome.clusters is None and not (null.layout.robust and has_other)


def _shapes(layout: Layout, rows: Observations, block: Block) -> list[str | int]:
    """The functions of the response that the term's columns multiply."""
    if block.form != "mixture":
        return [SHIFT if block.part == "shifting" else WHOLE if layout.scale_shift else BASELINE]
    if is_straight(layout):
        return [0, BASELINE]
    is_event = (rows.table.kind != CERTAIN) & ((rows.table.kind != RIGHT) | (rows.outcome.upper.isfinite()))
    events = float(is_event.sum() if rows.outcome.weights is None else rows.outcome.weights[is_event].sum())
    # Polynomials of high degree would rest on a few rows of each small stratum.
    affordable = max(1, int(events / (block.where.stop - block.where.start) / _EVENTS_PER_DEGREE))
    degree = _MAX_DEGREE if quadratics_of(layout, block) else min(_MAX_DEGREE, affordable)
    return list(range(min(degree + 1, layout.basis.size)))


def is_straight(layout: Layout) -> bool:
    """Whether the baseline has a level and a slope alone."""
    return layout.basis.size == 2 and not layout.basis.has_discrete_domain


def has_regular_baselines(fit: PointFit, added: float) -> bool:
    """Whether the likelihood ratio for so many `added` parameters of the fit's baselines is a chi-square."""
    layout, estimate = fit.spec.layout, fit.estimate
    assert estimate.edf is not None
    is_short = is_straight(layout) or (fit.spec.response.levels is not None and layout.basis.size <= _FEW_THRESHOLDS)
    is_on_bound = (estimate.vector <= layout.lower + 1e-9) & (estimate.edf > 0)
    needed = added * max(_ROWS_PER_PARAMETER, _ROWS_PER_ROOT * max(added, 0) ** 0.5)
    return is_short and not is_on_bound.any() and fit.counts.used >= needed


def _columns_and_penalties(
    layout: Layout, design: Design, null_rows: Observations, block: Block, n_shapes: int
) -> tuple[Tensor, list[Tensor]]:
    if block.form == "mixture":
        assert design.mixture is not None
        # As in a smooth, a polynomial is taken to be smaller the higher its degree.
        by_degree = torch.diag(torch.arange(1, n_shapes + 1).double() ** 2)
        penalty = torch.kron(by_degree, layout.mixture_penalty[block.where, block.where].contiguous())
        return beyond_baselines(design.mixture[:, block.where], null_rows), [penalty]
    index = torch.arange(block.where.start, block.where.stop)
    columns = columns_of_term(layout, design, block) * ~layout.held[index]
    if is_sparse(layout, block):
        # Under the null hypothesis, a test for small random coefficients is valid however many there are.
        return columns, [torch.eye(len(index), dtype=torch.float64)]
    return columns, penalty_matrices(quadratics_of(layout, block), index)
