"""Whether the effect of each shifting term is the same at all values of the response.

It is the score test for adding the term's columns times the response's rank, as that of Grambsch and Therneau (1994,
Biometrika 81) is in Cox's model.
"""

import pandas as pd
import torch
from torch import Tensor

from ...design.partitioned import in_memory
from ...design.tabulated import Observations
from ...errors import OptionError
from ...formula.blocks import Block
from ...formula.sampling import has_random_levels
from ...inference.testing.directions import SHIFT, Direction
from ...inference.testing.local_model import LocalModel
from ...inference.testing.significance import UNTESTED, Significance, score_test
from ..fit import PointFit
from .alternatives import (
    beyond_baselines,
    columns_of_term,
    has_crowded_thresholds,
    is_sparse,
    is_too_wide,
    local_model,
    quadratics_of,
)
from .terms import as_frame, warn_of_networks


def check_proportionality(fit: PointFit) -> pd.DataFrame:
    fit.require_trained()
    if fit.spec.layout.basis.size < 2:
        raise OptionError("A binary response has one threshold, so an effect cannot vary with it. Use anova().")
    if has_crowded_thresholds(fit.spec.layout, fit.training_observations("check_proportionality()").total_weight):
        raise OptionError(
            'With basis="step" or very many levels, check_proportionality() would reject far too often. '
            "Call it on the same model with a smooth baseline, such as the default one of CoxphNN or ColrNN."
        )
    model, blocks = local_model(fit), fit.spec.blocks_in("shifting", "dense", "indexed")
    # A random effect is fitted to a few rows' own responses, so that it would seem to vary with them.
    blocks = [block for block in blocks if not has_random_levels(block)]
    results = {block.label: UNTESTED if model is None else _test(model, block) for block in blocks}
    warn_of_networks(fit)
    return as_frame(results)


def _test(model: LocalModel, block: Block) -> Significance:
    rows = in_memory(model.rows, "check_proportionality()")
    if block.form == "indexed" and is_too_wide(2 * len(block.names), len(rows)):
        return UNTESTED
    columns = beyond_baselines(_columns(model, rows, block), rows)
    # A penalty or fixed= may have kept the effect's size from its optimum, and a rigid baseline may fit badly. Neither
    # is a lack of proportionality, so both are nuisance parameters of the test.
    others = [Direction(columns, SHIFT), Direction(torch.ones(len(rows), 1, dtype=torch.float64), 1)]
    if (efficient := model.added_score([Direction(columns, 1), *others])) is None:
        return UNTESTED
    places = torch.arange(len(efficient.score))
    return score_test(efficient.given(places[: columns.shape[1]], places[columns.shape[1] :]), [])


def _columns(model: LocalModel, rows: Observations, block: Block) -> Tensor:
    """Those of a penalised term are replaced by its fitted effect, whose size then may vary."""
    layout, columns = model.layout, columns_of_term(model.layout, rows.design, block)
    if quadratics_of(layout, block) or is_sparse(layout, block):
        return (columns @ model.vector[block.where])[:, None]
    return columns * (model.kept | layout.held)[block.where]
