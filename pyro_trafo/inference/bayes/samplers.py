"""Four ways to draw from a whitened posterior. Each gives noise `(chains, draws, size)` and statistics."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from pyro.optim import ClippedAdam
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...errors import OptionError, TrainingError
from ...progress import progress_bar
from .hmc import sample_chains
from .whitened import SITE, WhitenedPosterior

Draws = tuple[Tensor, dict[str, Tensor]]

#: Above this many coefficients the default guide is mean-field; whitening has taken out most correlation.
_FULL_RANK_LIMIT = 100


def laplace(posterior: WhitenedPosterior, chains: int, draws: int) -> Draws:
    return torch.randn(chains, draws, posterior.size, dtype=torch.float64), {}


def variational(
    posterior: WhitenedPosterior, chains: int, draws: int, make_guide: Callable[..., Any] | None, progress: bool | None
) -> Draws:
    size = posterior.size
    if make_guide is None:
        # The default guide starts as Laplace's approximation, so it has only a short way to go.
        kind = autoguide.AutoMultivariateNormal if size <= _FULL_RANK_LIMIT else autoguide.AutoNormal
        make_guide = partial(
            kind, init_loc_fn=autoguide.init_to_value(values={SITE: torch.zeros(size)}), init_scale=1.0
        )
        steps, rate = 300, 0.1 / math.sqrt(max(10, min(size, _FULL_RANK_LIMIT)))
    elif isinstance(make_guide, autoguide.AutoGuide) or not callable(make_guide):
        raise OptionError(
            "guide must build a guide from a model: pass the class AutoNormal, or a functools.partial of it."
        )
    else:
        steps, rate = 1000, 0.05
    guide = make_guide(posterior.model)
    guide()
    if any(isinstance(part, torch.nn.Linear) for part in getattr(guide, "modules", list)()):
        rate /= 10
    particles = max(8, min(32, 2**15 // len(posterior.observations)))
    elbo = Trace_ELBO(num_particles=particles, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(posterior.model, guide, ClippedAdam({"lr": rate, "lrd": 0.03 ** (1 / steps)}), elbo)
    losses = []
    with progress_bar(steps, "posterior", progress) as bar:
        for _ in range(steps):
            losses.append(svi.step())
            if math.isnan(losses[-1]):
                raise TrainingError("The ELBO became NaN. Try method='hmc', or a tighter prior.")
            bar.update()
    if isinstance(guide, autoguide.AutoLaplaceApproximation):
        guide = guide.laplace_approximation()
    with torch.no_grad(), pyro.plate("draws", chains * draws):
        trace: Any = poutine.trace(guide).get_trace()
        trace.compute_log_prob(lambda _, site: not site_is_subsample(site))
    log_guide: Any = sum(site["log_prob"] for site in trace.nodes.values() if "log_prob" in site)
    noise = trace.nodes[SITE]["value"].expand(chains * draws, size)
    return noise.reshape(chains, draws, size), {
        "log_guide": log_guide.double().expand(len(noise)).reshape(chains, draws)
    }


def hmc(posterior: WhitenedPosterior, chains: int, draws: int, warmup: int, progress: bool | None) -> Draws:
    with progress_bar(warmup + draws, "posterior", progress) as bar:
        return sample_chains(posterior.log_density, posterior.size, chains, draws, warmup, bar.update)


class _RecordingNUTS(NUTS):
    """Pyro does not report the energy. A trajectory keeps the energy that it starts with, so that is recorded."""

    kinetic_energy = math.nan

    def _sample_r(self, name: str) -> Any:
        momentum, unscaled = super()._sample_r(name)
        self.kinetic_energy = float(self._kinetic_energy(unscaled))
        return momentum, unscaled


def nuts(posterior: WhitenedPosterior, chains: int, draws: int, warmup: int, progress: bool | None) -> Draws:
    with progress_bar(chains * (warmup + draws), "posterior", progress) as bar:
        runs = [_chain(posterior, draws, warmup, bar.update) for _ in range(chains)]
    return torch.stack([noise for noise, _ in runs]), {
        name: torch.stack([own[name] for _, own in runs]) for name in runs[0][1]
    }


def _chain(posterior: WhitenedPosterior, draws: int, warmup: int, tick: Callable[[], Any]) -> Draws:
    evaluations, steps, kinetic_energies, positions = 0, [], [], []

    def potential(values: dict[str, Tensor]) -> Tensor:
        nonlocal evaluations
        evaluations += 1
        return -posterior.log_density(values[SITE])

    def record(kernel: _RecordingNUTS, values: dict[str, Tensor], *_: Any) -> None:
        nonlocal evaluations
        steps.append(evaluations)
        kinetic_energies.append(kernel.kinetic_energy)
        positions.append(values[SITE].detach())
        evaluations = 0
        tick()

    start = torch.randn(posterior.size, dtype=torch.float64)
    kernel = _RecordingNUTS(potential_fn=potential, step_size=0.3, target_accept_prob=0.9)
    mcmc = MCMC(kernel, draws, warmup, initial_params={SITE: start}, hook_fn=record, disable_progbar=True)
    mcmc.run()
    noise, diverging = mcmc.get_samples()[SITE], torch.zeros(draws, dtype=torch.bool)
    diverging[mcmc.diagnostics()["divergences"]["chain 0"] if draws > 3 else []] = True
    starts = torch.stack([start, *positions][-draws - 1 : -1])
    potentials = -torch.cat([posterior.log_density(part) for part in posterior.in_batches(starts)])
    statistics = {
        "diverging": diverging,
        "energy": potentials + potentials.new_tensor(kinetic_energies[-draws:]),
        "n_steps": torch.tensor(steps[-draws:]),
        "step_size": torch.full((draws,), float(kernel.step_size), dtype=torch.float64),
    }
    return noise, statistics
