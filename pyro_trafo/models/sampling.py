"""From a fit to its posterior draws, or to a Pyro model for the user's own inference."""

import math
from typing import Any

import pyro
import torch
from pyro.ops.stats import split_gelman_rubin
from torch import Tensor

from ..arguments import check_choice, check_count
from ..errors import ConvergenceWarning, NotFittedError, OptionError, warn
from ..formula import units
from ..inference.bayes import samplers
from ..inference.bayes.priors import default_priors
from ..inference.bayes.pyro_model import PyroModel
from ..inference.bayes.whitened import WhitenedPosterior
from ..inference.smoothing.selection import fixed_penalty
from ..isolation import isolated, outside_inference_mode
from ..results.fit import Draws, PointFit, PosteriorFit
from .priors import chosen_priors, covered

_CHECKED_DRAWS = 32


@outside_inference_mode
def posterior_fit(
    fit: PointFit,
    method: str,
    *,
    prior: Any,
    draws: int,
    seed: int,
    progress: bool | None,
    guide: Any = None,
    chains: int | None = None,
    warmup: int = 0,
) -> PosteriorFit:
    check_choice("method", method, ("svi", "laplace", "nuts"))
    draws, warmup = check_count("draws", draws, 4), check_count("warmup", warmup, 0)
    chains = (4 if method == "nuts" else 1) if chains is None else check_count("chains", chains)
    if guide is not None and method != "svi":
        raise OptionError(f"guide belongs to method='svi', not to method={method!r}.")
    spec, estimate, observations = fit.spec, fit.estimate, fit.training_observations()
    layout = spec.layout
    observations = observations.replace(design=estimate.frozen(layout, observations.design))
    priors = chosen_priors(spec, prior)
    priors += default_priors(layout, observations, estimate.vector, covered(layout, priors, by_column=True))
    penalty = fixed_penalty(layout, observations.outcome.total_weight, estimate.smoothing)
    with isolated(seed), pyro.validation_enabled(False), torch.enable_grad():
        target = WhitenedPosterior(layout, observations, penalty, priors, estimate)
        if method == "nuts":
            noise, statistics = samplers.nuts(target, chains, draws, warmup, progress)
            _warn_about_chains(noise, statistics)
        elif method == "svi":
            noise, statistics = samplers.variational(target, chains, draws, guide, progress)
        else:
            noise, statistics = samplers.laplace(target, chains, draws)
        if method != "nuts":
            _warn_about_approximation(target, noise, method)
    found = Draws(estimate, target.vector(noise).detach(), statistics)
    return PosteriorFit(spec=spec, seed=seed, table=fit.table, draws=found, method=method)


def pyro_model(fit: PointFit, prior: Any) -> PyroModel:
    layout, observations = fit.spec.layout, fit.training_observations()
    estimate = fit.current_estimate()
    smoothing = estimate.smoothing
    if smoothing is None and any(quadratic.rate is None for quadratic in layout.quadratics):
        raise NotFittedError("The smoothness is chosen in fitting, so call fit() before to_pyro().")
    own = torch.arange(layout.baseline.stop)
    sites = {"baseline": (own, torch.ones(len(own), dtype=torch.float64))}
    for site, which in (("shift", "shifting"), ("scaling", "scaling"), ("autoregressive", "autoregressive")):
        sites[site] = units.places(fit.spec, which)[1:]
    return PyroModel(
        layout,
        observations.replace(design=estimate.frozen(layout, observations.design)),
        fixed_penalty(layout, observations.outcome.total_weight, smoothing),
        chosen_priors(fit.spec, prior),
        estimate.vector,
        layout.held | estimate.aliased,
        sites,
    )


def _warn_about_approximation(target: WhitenedPosterior, noise: Tensor, method: str) -> None:
    """The log density of a draw from a normal distribution lies half a unit below the peak for each dimension."""
    some, usual = noise.flatten(0, 1)[:_CHECKED_DRAWS], len(target.free) / 2
    falls = torch.cat([-target.log_density(part) for part in some.split(max(1, 2**20 // len(target.observations)))])
    if not (fall := float(falls.nan_to_num(math.inf).quantile(0.75, interpolation="lower"))) < 10 + 4 * usual:
        warn(
            f"The posterior is far from normal: a quarter of the draws lie {fall:.3g} or more below its peak in log "
            f"density, where about {usual:.3g} is usual. Use method={'svi' if method == 'laplace' else 'nuts'!r}, "
            "a tighter prior, or a simpler model.",
            ConvergenceWarning,
        )


def _warn_about_chains(noise: Tensor, statistics: dict[str, Tensor]) -> None:
    divergences, r_hat = int(statistics["diverging"].sum()), float(split_gelman_rubin(noise).max())
    if divergences or r_hat > 1.05:
        warn(
            f"NUTS had {divergences} divergence(s), and the largest R-hat is {r_hat:.3f}. Use more warmup and "
            "draws, a lower order, or a tighter prior.",
            ConvergenceWarning,
        )
