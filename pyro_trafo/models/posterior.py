"""The posterior of a fitted model."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import pyro
import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from ..arguments import check_choice, check_count, check_share, suggests_keywords
from ..data.table import Table
from ..design.layout import Predictors
from ..design.mixture import Mixture
from ..design.rows import Design
from ..errors import ConvergenceWarning, OptionError, warn
from ..formula import units
from ..formula.model_spec import ModelSpec
from ..inference.bayes import samplers
from ..inference.bayes.priors import default_priors
from ..inference.bayes.whitened import WhitenedPosterior
from ..inference.smoothing.selection import fixed_penalty
from ..isolation import isolated, outside_inference_mode
from ..results.draws import Draws, export
from ..results.queries import Query, over_rows
from .interface import FitInterface
from .prior_choice import chosen_priors, covered

if TYPE_CHECKING:
    from .model import TransformationModel

#: Predictions use at most this many draws, evenly spaced.
_PREDICTION_DRAWS = 1000
_CHECKED_DRAWS = 32


class Posterior(FitInterface):
    """Draws of all structured coefficients. `TransformationModel.posterior` makes one.

    `log_likelihood`, `score` and `forecast` use the posterior predictive distribution.

    Attributes:
        method: `"svi"`, `"laplace"` or `"nuts"`.
    """

    def __init__(self, spec: ModelSpec, draws: Draws, method: str, table: Table | None, seed: int) -> None:
        self._spec, self._draws, self.method, self._table, self._seed = spec, draws, method, table, seed
        vectors = draws.vectors.flatten(0, 1)
        self._thinned = vectors[:: -(-len(vectors) // _PREDICTION_DRAWS)]
        self._load = len(self._thinned)

    @classmethod
    @outside_inference_mode
    def _of(
        cls,
        model: "TransformationModel",
        method: str,
        prior: Any,
        guide: Any,
        draws: int,
        chains: int | None,
        warmup: int,
        seed: int,
        progress: bool | None,
    ) -> Self:
        check_choice("method", method, ("svi", "laplace", "nuts"))
        draws, warmup = check_count("draws", draws, 4), check_count("warmup", warmup, 0)
        chains = (4 if method == "nuts" else 1) if chains is None else check_count("chains", chains)
        if guide is not None and method != "svi":
            raise OptionError(f"guide belongs to method='svi', not to method={method!r}.")
        spec, estimate, observations = model._spec, model._estimate, model._training_observations()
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
        return cls(spec, Draws(estimate, target.vector(noise).detach(), statistics), method, model._table, seed)

    @suggests_keywords
    def coef(self, which: str = "shifting") -> pd.DataFrame:
        """Draws by coefficient, in the data's units; `which` is as in `TransformationModel.coef`."""
        names, values = units.coefficients(
            self._spec, self._draws.vectors.flatten(0, 1), self._draws.estimate.aliased, which
        )
        return pd.DataFrame(values, columns=pd.Index(names, dtype=object)).rename_axis("draw")

    @suggests_keywords
    def summary(self, which: str = "shifting", *, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's `mean`, `sd` and central limits `lower` and `upper`; for NUTS, `r_hat` and `ess` too."""
        draws, tail = self.coef(which), (1 - check_share("level", level)) / 2
        table = pd.DataFrame(
            {"mean": draws.mean(), "sd": draws.std(), "lower": draws.quantile(tail), "upper": draws.quantile(1 - tail)}
        )
        if self.method == "nuts" and len(table):
            chains = torch.tensor(draws.to_numpy()).reshape(*self._draws.vectors.shape[:2], -1)
            table = table.assign(r_hat=split_gelman_rubin(chains).numpy(), ess=effective_sample_size(chains).numpy())
        return table

    @suggests_keywords
    def predict(
        self,
        newdata: Any = None,
        type: str = "median",
        *,
        q: Any = None,
        p: Any = None,
        n_grid: int = 100,
        entry: Any = None,
        level: float | None = 0.95,
    ) -> Any:
        """As `TransformationModel.predict`, with a pointwise credible band.

        Returns:
            A frame in which `["mean"]`, `["lower"]` and `["upper"]` each have the shape of the model's
            prediction. With `level=None`, the posterior mean alone.
        """
        table, tail = self._rows(newdata), 0.0 if level is None else (1 - check_share("level", level)) / 2
        query = Query.build(self._spec, table, type, q, p, n_grid, entry)

        def band(design: Design, rows: np.ndarray) -> Tensor:
            values = query.of_estimate(self._draws.estimate, design, rows, self._thinned).numpy()
            limits = np.quantile(values, [tail, 1 - tail], axis=1, method="closest_observation")
            return torch.from_numpy(np.concatenate([values.mean(1)[None], limits]))

        values = over_rows(self._spec, table, band, (3, query.width), query.load * self._load)
        parts = {
            name: query.labelled(own, table.index) for name, own in zip(("mean", "lower", "upper"), values, strict=True)
        }
        if level is None:
            return parts["mean"]
        return pd.concat({name: part.reset_index(drop=True) for name, part in parts.items()}, axis=1).set_axis(
            table.index
        )

    @suggests_keywords
    def to_arviz(self, data: Any = None) -> Any:
        """An ArviZ container with `posterior`, `log_likelihood`, `posterior_predictive` and `observed_data`.

        One chain of independent draws is laid out as two halves, so that ArviZ's diagnostics apply.

        Args:
            data: The rows for the last three groups; the training data by default.
        """
        draws, (chains, count, size) = self._draws, self._draws.vectors.shape
        if self.method != "nuts" and chains == 1 and count % 2 == 0:
            draws = Draws(draws.estimate, draws.vectors.reshape(2, -1, size))
        table = self._table if data is None else self._rows(data, needs_response=True)
        return export(self._spec, [draws], table, self._seed)

    def _distribution(self, design: Design) -> Mixture:
        layout = self._spec.layout
        predictors = layout.predictors(self._thinned, self._draws.estimate.frozen(layout, design))
        return Mixture(layout.distribution(predictors), self._thinned.new_full((self._load,), 1 / self._load))

    def _draw(self, design: Design, uniform: Tensor, choice: Tensor) -> Tensor:
        """Each path keeps one posterior draw throughout."""
        layout, vectors = self._spec.layout, self._thinned[(choice * self._load).long()]
        design, parts = self._draws.estimate.frozen(layout, design), []
        for start in range(0, len(design), 128):
            baseline, shift, scale = layout.predictors(
                vectors[start : start + 128], design.take(slice(start, start + 128))
            )
            own = baseline.expand(-1, len(shift), -1).diagonal().T
            parts.append(
                (
                    own,
                    shift.diagonal(),
                    torch.ones_like(shift[0]) if scale is None else scale.expand_as(shift).diagonal(),
                )
            )
        return layout.distribution(Predictors(*map(torch.cat, zip(*parts, strict=True)))).icdf(uniform)

    def __repr__(self) -> str:
        chains, count, _ = self._draws.vectors.shape
        table = self.summary().to_string(max_rows=30, float_format="{:.4g}".format) if self.coef().shape[1] else ""
        return f"Posterior({self.method}, {chains * count:,} draws) of {self._spec.formula}\n{table}".rstrip()


def _warn_about_approximation(target: WhitenedPosterior, noise: Tensor, method: str) -> None:
    """The log density of a normal law's draws lies half a unit below its peak for each dimension."""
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
