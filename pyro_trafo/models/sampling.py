"""From a fit to its posterior draws, or to a Pyro model for the user's own inference."""

from typing import Any

import pyro
import torch
from torch import Tensor

from ..arguments import check_choice, check_count
from ..design.layout import Layout
from ..design.tabulated import with_dense_table
from ..errors import NotFittedError, OptionError
from ..formula import units
from ..formula.origins import warn_if_at_the_mean
from ..inference.bayes import samplers
from ..inference.bayes.diagnostics import (
    CHECKED_DRAWS,
    warn_about_chains,
    warn_about_importance_ratios,
    warn_unless_near_mode,
)
from ..inference.bayes.hierarchical import HierarchicalPosterior, hierarchical_posterior
from ..inference.bayes.priors import default_priors, latent_spread
from ..inference.bayes.pyro_model import PyroModel
from ..inference.bayes.whitened import WhitenedPosterior
from ..inference.smoothing.selection import fixed_penalty
from ..isolation import isolated, outside_inference_mode
from ..memory import require_memory
from ..results.fit import Draws, PointFit, PosteriorFit
from .priors import chosen_deviations, chosen_priors, covered, without_smoothing

#: For each method, the default numbers of chains, of draws in each, and of warm-up iterations.
_DEFAULTS = {"svi": (1, 1000, 0), "laplace": (1, 1000, 0), "hmc": (32, 400, 100), "nuts": (4, 1000, 300)}
#: Each draw is held as noise, as coefficients and in the diagnostics' working copies, beside a few statistics.
_DRAW_COPIES, _STATISTICS = 4, 10


@outside_inference_mode
def posterior_fit(
    fit: PointFit,
    method: str,
    *,
    prior: Any,
    draws: int | None,
    seed: int,
    progress: bool | None,
    guide: Any = None,
    chains: int | None = None,
    warmup: int | None = None,
    smoothing: str = "fixed",
) -> PosteriorFit:
    check_choice("method", method, _DEFAULTS)
    check_choice("smoothing", smoothing, ("fixed", "sample"))
    if fit.spec.layout.robust:
        raise OptionError(
            "A posterior takes the rows as independent and their weights as frequencies, so it would ignore robust= "
            "and cluster=. Use confint() and predict(level=), or model the clusters with s(g, bs='re')."
        )
    given = zip(("chains", "draws", "warmup"), (chains, draws, warmup), _DEFAULTS[method], (1, 4, 0), strict=True)
    chains, draws, warmup = (
        usual if value is None else check_count(name, value, least) for name, value, usual, least in given
    )
    require_draws_fit(fit.spec.layout, chains, draws, warmup)
    if guide is not None and method != "svi":
        raise OptionError(f"guide belongs to method='svi', not to method={method!r}.")
    if smoothing == "sample" and method == "laplace":
        raise OptionError(
            "A variance's posterior is too skewed for method='laplace'. Use 'hmc' with smoothing='sample'."
        )
    with isolated(seed), pyro.validation_enabled(False), torch.enable_grad():
        target = _target(fit, prior, smoothing == "sample")
        if method in ("hmc", "nuts"):
            noise, statistics = (samplers.hmc if method == "hmc" else samplers.nuts)(
                target, chains, draws, warmup, progress
            )
        elif method == "svi":
            noise, statistics = samplers.variational(target, chains, draws, guide, progress)
        else:
            noise, statistics = samplers.laplace(target, chains, draws)
        with torch.no_grad():
            found = _checked_draws(fit, target, noise, statistics, method)
    return PosteriorFit(spec=fit.spec, seed=seed, table=fit.table, draws=found, method=method)


def require_draws_fit(layout: Layout, chains: int, draws: int, warmup: int = 0) -> None:
    numbers = chains * (draws + warmup) * (_DRAW_COPIES * layout.size + _STATISTICS)
    cause = f"draws={draws:,} with chains={chains:,}" + (f" and warmup={warmup:,}" if warmup else "")
    require_memory(f"{cause}, for {layout.size:,} coefficients,", numbers, "Lower draws.")


def _target(fit: PointFit, prior: Any, samples_smoothing: bool) -> WhitenedPosterior:
    spec, estimate = fit.spec, fit.estimate
    layout, observations = with_dense_table(spec.layout, fit.training_observations(), "posterior()")
    observations = observations.replace(design=estimate.frozen(layout, observations.design))
    prior, smoothing_priors = without_smoothing(spec, prior)
    priors = chosen_priors(spec, prior)
    priors += default_priors(layout, observations, estimate.vector, covered(layout, priors, by_column=True))
    penalty = fixed_penalty(layout, observations.outcome.total_weight, estimate.smoothing)
    if samples_smoothing:
        deviations = chosen_deviations(spec, smoothing_priors, latent_spread(layout, observations, estimate.vector))
        return hierarchical_posterior(layout, observations, penalty, priors, estimate, deviations)
    if smoothing_priors:
        raise OptionError(f"prior names {next(iter(smoothing_priors))!r}, which needs smoothing='sample'.")
    return WhitenedPosterior(layout, observations, penalty, priors, estimate)


def _checked_draws(
    fit: PointFit, target: WhitenedPosterior, noise: Tensor, statistics: dict[str, Tensor], method: str
) -> Draws:
    shape, flat = noise.shape[:2], noise.flatten(0, 1)
    points = [target.point(part) for part in target.in_batches(flat)]
    vectors, log_prior, _ = (torch.cat(parts).unflatten(0, shape) for parts in zip(*points, strict=True))
    statistics = statistics | {"log_prior": log_prior}
    if method == "laplace":
        warn_unless_near_mode(
            torch.cat([target.log_density(part) for part in target.in_batches(flat[:CHECKED_DRAWS])]),
            target.size,
            method,
        )
    else:
        log_density = torch.cat([target.log_density_at(point) for point in points]).reshape(shape)
        statistics["lp"] = log_density + target.level
        if method == "svi":
            if not warn_unless_near_mode(log_density, target.size, method):
                log_ratios = (log_density - statistics["log_guide"]).flatten()
                warn_about_importance_ratios(
                    log_ratios, vectors.flatten(0, 1)[:, fit.spec.layout.baseline.stop :], target.size
                )
        else:
            statistics["energy"] = statistics["energy"] - target.level
            warn_about_chains(noise, statistics, method)
    smoothing = {}
    if isinstance(target, HierarchicalPosterior):
        smoothing = dict(
            zip((one.label for one in target.deviations), target.deviations_at(noise).unbind(-1), strict=True)
        )
    return Draws(fit.estimate, vectors, statistics, smoothing)


def pyro_model(fit: PointFit, prior: Any) -> PyroModel:
    layout, observations = with_dense_table(fit.spec.layout, fit.training_observations(), "to_pyro()")
    estimate = fit.current_estimate()
    smoothing = estimate.smoothing
    if smoothing is None and any(quadratic.rate is None for quadratic in layout.quadratics):
        raise NotFittedError("The smoothness is chosen in fitting, so call fit() before to_pyro().")
    if layout.sparse is not None and layout.sparse.awaits_la:
        raise NotFittedError('la="cv" is chosen in fitting, so call fit() before to_pyro().')
    warn_if_at_the_mean(fit.spec, 'the site "shift" holds')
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
