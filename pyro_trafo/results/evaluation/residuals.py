"""Score residuals and the probability integral transform."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...arguments import check_choice
from ...design import scoring
from ...design.rows import Design, Outcome, tensor
from ...seeds import Stream, child_seed
from ..fit import Fit
from ..rows import Scored
from .scores import scored_rows


def residuals(fit: Fit, type: str, newdata: Any) -> pd.Series:
    check_choice("type", type, ("score", "pit"))
    scored = probability_integrals(fit, newdata) if type == "pit" else _score_residuals(fit, newdata)
    return pd.Series(scored.values, scored.index, name=type)


def probability_integrals(fit: Fit, newdata: Any) -> Scored:
    """Randomised for discrete and censored rows, as in Dunn and Smyth (1996), "Randomized quantile residuals"."""
    generator = np.random.default_rng(child_seed(fit.seed, Stream.RANDOMISED_PIT))

    def measure(design: Design, outcome: Outcome, rows: np.ndarray) -> Tensor:
        return scoring.probability_integral(fit.distribution(design), outcome, tensor(generator.random(len(rows))))

    return scored_rows(fit, newdata, measure)


def _score_residuals(fit: Fit, newdata: Any) -> Scored:
    """The derivative of each row's log-likelihood in a shift that all components of its distribution share."""

    def measure(design: Design, outcome: Outcome, _: np.ndarray) -> Tensor:
        with torch.enable_grad():
            extra = torch.zeros_like(outcome.lower, requires_grad=True)
            # As an offset, it is multiplied by the scale under `scale_shift`, like the shifting terms.
            shifted = fit.distribution(design.replace(shift=design.shift.plus(extra)))
            return torch.autograd.grad(scoring.log_likelihoods(shifted, outcome).sum(), extra)[0]

    return scored_rows(fit, newdata, measure)
