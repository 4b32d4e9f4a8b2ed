"""The whole distribution of every row, and draws from it."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from ...arguments import check_count
from ...data.table import Table
from ...design.layout import Predictors
from ...design.mixture import AnyDistribution
from ...design.rows import Design, tensor
from ...memory import require_memory
from ...seeds import settled_seed
from ..fit import Fit
from ..rows import over_rows
from .checks import checked_over_rows, require_room
from .entry import entry_times, of_rows
from .queries import at_risk
from .responses import open_uniform, responses_frame, whole_if_counts


def distribution(fit: Fit, table: Table) -> AnyDistribution:
    """One batch with a member for each row of the table; the parameters of an incomplete row are NaN."""
    components = () if fit.component_weights is None else (fit.n_components,)

    layout = fit.spec.layout
    shared: list[Tensor] = []
    # Thousands of thresholds are stored once, not for each row, if all rows share them. They do not with strata,
    # nor where an ensemble averages thresholds that each member multiplies by the row's scale.
    is_pooled = fit.n_components > 1 and not components
    are_shared = layout.has_sparse_thresholds and len(layout.shares) == 1 and not (layout.scaling and is_pooled)
    size = 0 if are_shared else layout.basis.size
    if layout.has_sparse_thresholds:
        cause = f"distribution() of {len(table):,} rows with {size:,} thresholds each"
        require_memory(cause, 4 * size * len(table) * fit.n_components, "Pass fewer rows, or use predict().")

    def parameters(design: Design, _: np.ndarray) -> Tensor:
        baseline, shift, scale = fit.predictors(design)
        scale = torch.ones_like(shift) if scale is None else scale.expand_as(shift)
        shared[:] = [baseline]
        return torch.cat([shift[None], scale[None], baseline[..., :size].expand(*shift.shape, -1).movedim(-1, 0)])

    rows = tensor(over_rows(fit.spec, table, parameters, (2 + size, *components), fit.n_components))
    baseline = rows[2:].movedim(0, -1).contiguous()
    if are_shared:
        baseline = shared[0] if shared else rows.new_full((1, layout.basis.size), torch.nan)
    found = fit.distribution_of(Predictors(baseline, rows[0], rows[1]))
    # The NaN rows would not pass the constructor's checks, but the user's values should be checked as usual.
    found._validate_args = Distribution._validate_args
    return found


def simulate(fit: Fit, table: Table, n: int, seed: int | None, entry: Any) -> pd.DataFrame:
    """Rows by draws. Under a posterior, all rows of one column share a draw of the coefficients."""
    spec, n, generator = fit.spec, check_count("n", n), np.random.default_rng(settled_seed(seed))
    start, weights = entry_times(spec, table, entry), fit.component_weights
    load = max(n, fit.n_components) if start is None or weights is None else n * fit.n_components
    require_room(fit, f"n={n:,}", len(table), n, load)
    uniform = open_uniform(generator, (n, len(table)))
    picked = None if weights is None else torch.from_numpy(generator.choice(len(weights), n, p=weights.numpy()))

    def draw(design: Design, rows: np.ndarray) -> Tensor:
        predictors = fit.predictors(design)
        # Surviving until entry reweighs the components row by row, so then the mixture itself is inverted.
        if picked is None or start is not None:
            return at_risk(spec, fit.distribution_of(predictors), of_rows(start, rows)).icdf(uniform[:, rows])
        chosen = Predictors(*(None if part is None else part[picked] for part in predictors))  # type: ignore[arg-type]
        return at_risk(spec, spec.layout.distribution(chosen), None).icdf(uniform[:, rows])

    # A draw may be infinite, as one beyond the last threshold of a step baseline is.
    draws = checked_over_rows(fit, table, draw, (n,), load, "draw", lambda values: np.isnan(values).any(0), start)
    draws = whole_if_counts(spec, draws)
    return responses_frame(draws.T, table.index, pd.RangeIndex(n, name="draw"), spec.response.levels)
