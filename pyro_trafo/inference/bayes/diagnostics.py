"""Whether posterior draws can be trusted."""

import math

import torch
from pyro.ops.stats import fit_generalized_pareto, split_gelman_rubin
from torch import Tensor

from ...errors import ConvergenceWarning, warn

#: So many draws are enough to tell whether an approximation lies far from the posterior.
CHECKED_DRAWS = 32
_LARGEST_R_HAT = 1.05
_LARGEST_PARETO_K = 0.7
#: A change of a coefficient's mean, in standard deviations, or of the log of its standard deviation, that matters.
_MATERIAL_CHANGE = 0.2
#: A variance of the log importance ratios, for each dimension, that no good approximation has.
_LARGE_MISMATCH = 0.25


def warn_about_chains(noise: Tensor, statistics: dict[str, Tensor], method: str) -> None:
    divergences, r_hat = int(statistics["diverging"].sum()), float(split_gelman_rubin(noise).max())
    if divergences or not r_hat <= _LARGEST_R_HAT:
        warn(
            f"{method.upper()} had {divergences} divergence(s), and the largest R-hat is {r_hat:.3f}. Use more "
            "warmup and draws, a lower order, or a tighter prior.",
            ConvergenceWarning,
        )


def warn_unless_near_mode(log_density: Tensor, size: int, method: str) -> bool:
    """Warn if the draws' log density is too far below its maximum, and return whether it warned.

    Under a normal distribution, a draw's log density is on average half a unit lower for each dimension.
    """
    falls, usual = -log_density.flatten()[:CHECKED_DRAWS], size / 2
    if (fall := float(falls.nan_to_num(math.inf).quantile(0.75, interpolation="lower"))) < 10 + 4 * usual:
        return False
    warn(
        f"The posterior is far from normal: a quarter of the draws lie {fall:.3g} or more below its peak in log "
        f"density, where about {usual:.3g} is usual. Use method={'svi' if method == 'laplace' else 'hmc'!r}, "
        "a tighter prior, or a simpler model.",
        ConvergenceWarning,
    )
    return True


def warn_about_importance_ratios(log_ratios: Tensor, coefficients: Tensor, size: int) -> None:
    """Warn if Pareto k is high, and the mismatch reaches beyond the far tails.

    On ordinary data k often exceeds its limit only because the baseline's increments have exponential tails,
    which changes no coefficient. So it takes a second sign: ratios that vary widely, or draws `(D, k)` of the
    `coefficients` whose mean or spread changes when they are reweighted.
    """
    if not (k := pareto_k(log_ratios)) > _LARGEST_PARETO_K:
        return
    # Truncated importance sampling (Ionides 2008).
    weights = log_ratios.nan_to_num(-math.inf).softmax(0).clamp(max=len(log_ratios) ** -0.5)
    weights, coefficients = weights / weights.sum(), coefficients[:, (coefficients != coefficients[0]).any(0)]
    deviations = coefficients - coefficients.mean(0)
    standardised = deviations / deviations.square().mean(0).sqrt()
    means = weights @ standardised
    changes = torch.cat([means, (weights @ (standardised - means) ** 2).log() / 2]).abs()
    chance = math.sqrt(2 * math.log(len(changes) + 1)) * float(weights.norm())
    if (changes > _MATERIAL_CHANGE + chance).any() or not log_ratios.var() < _LARGE_MISMATCH * size:
        warn(
            f"The variational posterior is poor: its Pareto k is {k:.2f}, above {_LARGEST_PARETO_K}, and its intervals "
            "may be too narrow. Use method='hmc'.",
            ConvergenceWarning,
        )


def pareto_k(log_ratios: Tensor) -> float:
    """The tail index of the ratios of the posterior's density to its approximation's, at the latter's draws.

    Yao, Vehtari, Simpson and Gelman (2018), "Yes, but did it work? Evaluating variational inference". NaN if there
    are too few distinct draws to tell.
    """
    ratios = log_ratios.flatten().nan_to_num(-math.inf, math.inf, -math.inf).sort().values
    count = math.ceil(min(0.2 * len(ratios), 3 * math.sqrt(len(ratios))))
    threshold, *_ = tail = (ratios[-count - 1 :] - ratios[-1]).exp()
    if count < 5 or not tail[-1] > threshold:
        return math.nan
    return float(fit_generalized_pareto((tail[1:] - threshold).clamp(min=1e-300))[0])
