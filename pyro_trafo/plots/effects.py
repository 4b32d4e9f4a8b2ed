"""plot("smooth"): the effects of smooths, random effects and networks of one number."""

from typing import Any

import numpy as np
import pandas as pd

from ..arguments import check_count, check_share
from ..design.rows import tensor
from ..errors import OptionError
from ..formula.blocks import Block
from ..formula.model_spec import ModelSpec
from ..formula.placement import key_of
from ..messages import closest, few
from ..results.fit import Fit
from ..results.prediction.responses import response_points
from ..terms.base import Term
from ..terms.factor import RandomEffect
from ..terms.row_tensor import RowTensor
from ..terms.smooths.smooth import Smooth
from . import examples
from .effect_panels import draw_effects
from .effect_values import effect_of, shared_blocks
from .limits import band_name
from .plot import Plot

_SMOOTH_COLUMNS = ("term", "member", "group", "q", "x", "x2", "effect", "lower", "upper")


def effect_plot(
    fit: Fit,
    newdata: Any,
    *,
    term: Any = None,
    level: float = 0.95,
    q: Any = None,
    n_grid: int | None = None,
    rug: bool = True,
) -> Plot:
    spec, level = fit.spec, check_share("level", level)
    n_grid = None if n_grid is None else check_count("n_grid", n_grid, 2)
    blocks, training_rows = _chosen_blocks(spec, term), examples.training_rows(fit)
    responses: tuple[np.ndarray, list[Any]] = np.empty(0), []
    if any(block.form == "mixture" for block in blocks):
        responses = _finite_responses(spec, examples.typical_responses(spec, training_rows) if q is None else q)
    elif q is not None:
        raise OptionError("q holds the responses at which interacting smooths are drawn, and this plot has none.")
    rows = training_rows if newdata is None else examples.some_rows(spec, fit.rows(newdata))
    found = [effect_of(fit, block, level, n_grid, responses, rows if rug else None) for block in blocks]
    frame = pd.concat([effect.frame for effect in found], ignore_index=True)
    frame = frame[[column for column in _SMOOTH_COLUMNS if column in frame]]
    return Plot(frame, lambda ax: draw_effects(ax, found, band_name(fit, level, "limits")))


def _finite_responses(spec: ModelSpec, q: Any) -> tuple[np.ndarray, list[Any]]:
    """Distinct responses at which h is finite, as the basis takes them and as labels."""
    points, labels = response_points(spec, q)
    first = np.sort(np.unique(points, return_index=True)[1])
    points, labels, levels = points[first], [labels[j] for j in first], spec.response.levels
    inside = spec.layout.basis.domain.check(tensor(points)).numpy() if levels is None else points < len(levels) - 1
    if not (inside := inside & np.isfinite(points)).all():
        outside = few(labels[j] for j in np.flatnonzero(~inside))
        raise OptionError(f"h has no finite value at q = {outside}. Leave that out.")
    return points, labels


def drawable_blocks(spec: ModelSpec) -> list[Block]:
    return [block for block in spec.blocks if _is_drawable(spec, block)]


def _chosen_blocks(spec: ModelSpec, term: Any) -> list[Block]:
    """The drawable blocks that `term` names, by label or by variable; all of them for None."""
    drawable = drawable_blocks(spec)
    if term is None:
        if not drawable:
            raise OptionError("The model has no smooth, random effect or network of one number. Try type='coef'.")
        return drawable
    chosen: list[Block] = []
    for name in term if isinstance(term, list | tuple) and term else [term]:
        found = _named(spec, drawable, name)
        if not found and _named(spec, spec.blocks, name):
            raise OptionError(
                f"{name!r} is not in a smooth, a random effect, or a shifting or scaling network of one number. "
                "Show it with type='coef', or with type='trafo' for rows that differ in it."
            )
        if not found:
            known = [*map(key_of, drawable), *(own for block in drawable for own in _variable_names(spec, block))]
            raise OptionError(f"Unknown term {name!r}. {closest(name, known)}")
        chosen += [block for block in found if all(block is not earlier for earlier in chosen)]
    return chosen


def _named(spec: ModelSpec, blocks: list[Block], name: Any) -> list[Block]:
    def squeezed(text: Any) -> str:
        return "".join(str(text).split()).replace('"', "'")

    return (
        [block for block in blocks if key_of(block) == str(name)]
        or [block for block in blocks if squeezed(key_of(block)) == squeezed(name)]
        or [block for block in blocks if squeezed(block.label) == squeezed(name)]
        or [block for block in blocks if str(name) in _variable_names(spec, block)]
    )


def _variable_names(spec: ModelSpec, block: Block) -> list[str]:
    expressions = [spec.variables[j].expression for j in block.variables]
    return [name for expression in expressions for name in (expression.label, *expression.columns)]


def _is_drawable(spec: ModelSpec, block: Block) -> bool:
    inputs = [spec.variables[j] for j in block.variables]
    if not all(one.described.is_factor or one.described.span for one in inputs):
        return False
    if block.form != "network":
        return bool(block.names) and _is_smooth(block.term)
    if block.part == "interacting" or len(inputs) > 1 or inputs[0].described.is_factor:
        return False
    # The linear part that was moved out of the network must be computable on the grid too.
    others = {j for shared in shared_blocks(spec, block) for j in shared.variables} - set(block.variables)
    return all(inputs[0].expression.is_column and not spec.variables[j].described.is_factor for j in others)


def _is_smooth(term: Term) -> bool:
    if isinstance(term, RowTensor):
        return any(map(_is_smooth, term.terms))
    is_users = type(term).__module__.rpartition(".")[0] != Term.__module__.rpartition(".")[0]
    return is_users or isinstance(term, Smooth | RandomEffect)
