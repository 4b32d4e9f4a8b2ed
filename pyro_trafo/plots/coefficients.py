"""plot("coef"): the coefficients of one part, with their limits."""

import numpy as np
import pandas as pd
import torch

from ..arguments import check_choice, check_share
from ..errors import OptionError
from ..formula import units
from ..formula.blocks import Block
from ..formula.model_spec import ModelSpec
from ..inference.estimate import Estimate
from ..results.coefficients import standard_errors
from ..results.fit import Fit
from ..terms.base import Sparsity
from ..terms.shrinkage import Ridge
from . import forest
from .limits import Quantity, band_name, with_limits
from .plot import Plot


def coefficient_plot(fit: Fit, _: None, *, which: str | None = None, level: float = 0.95) -> Plot:
    which = (first_part(fit.spec) or "shifting") if which is None else which
    check_choice("which", which, units.KINDS)
    spec, level = fit.spec, check_share("level", level)
    terms = _coefficient_terms(spec, which)
    if not (shown := terms.notna().to_numpy()).any():
        advice = "Its smooths are drawn by type='smooth'." if len(terms) else "Choose another part with which=."
        raise OptionError(f"The model has no {which} coefficients to draw. {advice}")
    zeros = torch.zeros(spec.layout.size, dtype=torch.float64)
    names = pd.Series(units.coefficients(spec, zeros, zeros.bool(), which)[0], dtype=object)

    def values(estimate: Estimate, vectors: torch.Tensor) -> np.ndarray:
        return units.coefficients(spec, vectors, estimate.aliased, which)[1][..., shown]

    def errors(estimate: Estimate) -> np.ndarray:
        return standard_errors(spec, estimate, which)[shown]

    points = pd.DataFrame({"term": terms, "name": names})[shown].reset_index(drop=True)
    frame = with_limits(fit, Quantity(values, errors), points, "coef", level)
    limits = f", with {band_name(fit, level, 'limits')}" if frame["lower"].notna().any() else ""
    labels = f"estimate{limits}", f"{which} coefficient"
    return Plot(frame, lambda ax: forest.draw_forest(ax, frame.rename(columns={"coef": "value"}), labels=labels))


def first_part(spec: ModelSpec) -> str | None:
    parts = ("shifting", "autoregressive", "scaling")
    return next((part for part in parts if _coefficient_terms(spec, part).notna().any()), None)


def _coefficient_terms(spec: ModelSpec, which: str) -> pd.Series:
    """The term of each coefficient of a part; None for those of smooths, which mean nothing one by one."""

    def term_of(block: Block) -> str | None:
        is_penalised = any(not isinstance(penalty, Sparsity) for penalty in block.term.penalties())
        return None if is_penalised and not isinstance(block.term, Ridge) else block.label

    terms: list[str | None]
    if which == "autoregressive":
        terms = [spec.autoregression.label] * len(spec.autoregression.columns) if spec.autoregression else []
    else:
        blocks = spec.blocks_in(which, "dense", "indexed", "mixture")
        terms = [term for block in blocks for term in [term_of(block)] * len(block.names)]
    if which == "interacting":
        terms = [term for term in ["baseline", *terms] for _ in range(spec.layout.basis.size)]
    return pd.Series(terms, dtype=object)
