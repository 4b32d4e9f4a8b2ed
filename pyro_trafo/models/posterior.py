"""The posterior of a fitted model."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin

from ..arguments import check_share, suggests_keywords
from ..errors import OptionError
from ..formula import units
from ..formula.placement import key_of
from ..inference.bayes.diagnostics import pareto_k
from ..partitions.predictions import for_each_row
from ..results.arviz_export import export
from ..results.fit import PosteriorFit
from ..results.prediction.entry import rows_with_entry
from ..results.prediction.predictions import posterior_band, side_by_side
from ..results.prediction.queries import Query
from ..terms.factor import RandomEffect
from .interface import FitInterface

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree


class Posterior(FitInterface):
    """Draws of all structured coefficients. `TransformationModel.posterior` makes one.

    All methods but `predict`, `coef` and `summary` use the posterior predictive distribution.
    """

    def __init__(self, fit: PosteriorFit) -> None:
        self._posterior_fit = fit

    @property
    def _fit(self) -> PosteriorFit:
        return self._posterior_fit

    @property
    def method(self) -> str:
        """`"svi"`, `"laplace"`, `"hmc"` or `"nuts"`."""
        return self._fit.method

    @property
    def pareto_k(self) -> float:
        """How far a variational posterior is from the exact one in all coefficients jointly; NaN for other methods.

        It is the tail index of the importance ratios. Below 0.7, the approximation misses little of the posterior.
        """
        statistics = self._fit.draws.statistics
        return pareto_k(statistics["lp"] - statistics["log_guide"]) if "log_guide" in statistics else math.nan

    @suggests_keywords
    def coef(self, which: str = "shifting") -> pd.DataFrame:
        """Return a frame of draws by coefficient, in the data's units; `which` is as in `TransformationModel.coef`.

        `which="smoothing"` gives the standard deviations that `smoothing="sample"` has drawn, by term.
        """
        if which == "smoothing":
            if not (smoothing := self._fit.draws.smoothing):
                raise OptionError("The smoothness was held fixed. Call posterior(smoothing='sample') to draw it.")
            return pd.DataFrame({name: one.flatten().numpy() for name, one in smoothing.items()}).rename_axis("draw")
        names, values = units.coefficients(
            self._fit.spec, self._fit.draws.vectors.flatten(0, 1), self._fit.draws.estimate.aliased, which
        )
        return pd.DataFrame(values, columns=pd.Index(names, dtype=object)).rename_axis("draw")

    @suggests_keywords
    def summary(self, which: str = "shifting", *, level: float = 0.95) -> pd.DataFrame:
        """Return a frame by coefficient with `mean`, `sd`, `lower` and `upper`; for MCMC, `r_hat` and `ess` too."""
        draws, tail = self.coef(which), (1 - check_share("level", level)) / 2
        table = pd.DataFrame(
            {"mean": draws.mean(), "sd": draws.std(), "lower": draws.quantile(tail), "upper": draws.quantile(1 - tail)}
        )
        if self._fit.is_mcmc and len(table):
            chains = torch.tensor(draws.to_numpy()).reshape(*self._fit.draws.vectors.shape[:2], -1)
            table = table.assign(r_hat=split_gelman_rubin(chains).numpy(), ess=effective_sample_size(chains).numpy())
        return table

    @suggests_keywords
    def variance_components(self, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise the standard deviation of each random effect. This needs `smoothing="sample"`.

        Returns:
            A frame by term, with the posterior median `sd` and its limits `lower` and `upper`.
        """
        draws, tail = self.coef("smoothing"), (1 - check_share("level", level)) / 2
        random = [key_of(block) for block in self._fit.spec.blocks if isinstance(block.term, RandomEffect)]
        quantiles = draws.loc[:, draws.columns.isin(random)].quantile([0.5, tail, 1 - tail])
        return quantiles.set_axis(["sd", "lower", "upper"]).T.rename_axis("term")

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
        new_levels: str = "raise",
    ) -> pd.Series | pd.DataFrame:
        """As `TransformationModel.predict`, with a pointwise credible band.

        Returns:
            A frame in which `["mean"]`, `["lower"]` and `["upper"]` each have the shape of the model's
            prediction. With `level=None`, the posterior mean alone.
        """

        def compute(fit: PosteriorFit, rows: Any) -> pd.Series | pd.DataFrame:
            table = rows_with_entry(fit, rows, entry)
            band = posterior_band(fit, table, Query.build(fit, table, type, q, p, n_grid, entry), level)
            return band["mean"] if level is None else side_by_side(band, table.index)

        return for_each_row(self._fit.taking(new_levels), newdata, compute, entry)

    @suggests_keywords
    def to_arviz(self, data: Any = None) -> "InferenceData | DataTree":
        """Export the draws, their priors and likelihoods, and the observed and predicted responses to ArviZ.

        One chain of independent draws is laid out as two halves, so that ArviZ's diagnostics apply.

        Args:
            data: The rows for the likelihoods and responses; the training data by default.

        Returns:
            An `InferenceData` before ArviZ 1.0, and a `DataTree` since.
        """
        draws, (chains, count, _) = self._fit.draws, self._fit.draws.vectors.shape
        if not self._fit.is_mcmc and chains == 1 and count % 2 == 0:
            draws = draws.in_halves()
        table = self._fit.table if data is None else self._fit.rows(data, needs_response=True)
        return export(self._fit.spec, [draws], table, self._fit.seed)

    def _diagnostic(self) -> str:
        if self._fit.is_mcmc:
            return f", {int(self._fit.draws.statistics['diverging'].sum())} divergent"
        return "" if math.isnan(self.pareto_k) else f", Pareto k {self.pareto_k:.2f}"

    def __repr__(self) -> str:
        chains, count, _ = self._fit.draws.vectors.shape
        table = self.summary().to_string(max_rows=30, float_format="{:.4g}".format) if self.coef().shape[1] else ""
        title = f"Posterior({self.method}, {chains * count:,} draws{self._diagnostic()}) of {self._fit.spec.formula}"
        return f"{title}\n{table}".rstrip()
