"""Whether posterior draws can be trusted."""

import math

from pyro.ops.stats import fit_generalized_pareto, split_gelman_rubin
from torch import Tensor

from ...errors import ConvergenceWarning, warn

_CHECKED_DRAWS = 32
_LARGEST_R_HAT = 1.05


def warn_about_chains(noise: Tensor, statistics: dict[str, Tensor], method: str) -> None:
    divergences, r_hat = int(statistics["diverging"].sum()), float(split_gelman_rubin(noise).max())
    if divergences or not r_hat <= _LARGEST_R_HAT:
        warn(
            f"{method.upper()} had {divergences} divergence(s), and the largest R-hat is {r_hat:.3f}. Use more "
            "warmup and "
            "draws, a lower order, or a tighter prior.",
            ConvergenceWarning,
        )


def warn_unless_near_mode(log_density: Tensor, size: int, method: str) -> bool:
    """The log density of a normal draw lies half a unit below the peak for each dimension. Says whether it warned."""
    falls, usual = -log_density.flatten()[:_CHECKED_DRAWS], size / 2
    if (fall := float(falls.nan_to_num(math.inf).quantile(0.75, interpolation="lower"))) < 10 + 4 * usual:
        return False
    warn(
        f"The posterior is far from normal: a quarter of the draws lie {fall:.3g} or more below its peak in log "
        f"density, where about {usual:.3g} is usual. Use method={'svi' if method == 'laplace' else 'hmc'!r}, "
        "a tighter prior, or a simpler model.",
        ConvergenceWarning,
    )
    return True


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
