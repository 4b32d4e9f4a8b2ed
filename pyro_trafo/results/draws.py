"""Posterior draws of the coefficient vector, and their export to ArviZ."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.table import Table
from ..design import scoring
from ..design.rows import tensor
from ..errors import NotFittedError
from ..formula import units
from ..formula.model_spec import ModelSpec
from ..inference.estimate import Estimate
from ..seeds import Stream, child_seed
from .arviz_export import Groups, to_arviz
from .queries import open_uniform

_VARIABLES = {"shift": "shifting", "baseline": "interacting", "scaling": "scaling", "autoregressive": "autoregressive"}
_CHUNK_NUMBERS = 2**21


@dataclass
class Draws:
    """`vectors` `(chains, draws, p)`, beside the estimate whose networks they go with."""

    estimate: Estimate
    vectors: Tensor
    statistics: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def from_covariance(cls, estimate: Estimate, count: int, seed: int) -> "Draws":
        """The normal approximation that needs no data. It ignores the baseline's bounds."""
        if estimate.covariance is None:
            raise NotFittedError("A member has no covariance matrix to draw from.")
        noise = tensor(np.random.default_rng(seed).normal(size=(1, count, len(estimate.vector))))
        return cls(estimate, estimate.vector + estimate.covariance.factor.colouring()(noise) * estimate.covariance.kept)


def export(spec: ModelSpec, parts: list[Draws], table: Table | None, seed: int) -> Any:
    """The chains of all `parts`, with the groups that need rows if there are any."""
    vectors = torch.cat([part.vectors for part in parts])
    groups: Groups = {"posterior": {}}
    coords, dims = {}, {}
    for variable, which in _VARIABLES.items():
        names, values = units.coefficients(spec, vectors, parts[0].estimate.aliased, which)
        if (known := ~np.isnan(values).all((0, 1))).any():
            dimension = "coef" if variable == "shift" else f"{variable}_coef"
            groups["posterior"][variable] = values[..., known]
            coords[dimension], dims[variable] = np.array(names)[known], [dimension]
    groups["sample_stats"] = {name: values.numpy() for name, values in parts[0].statistics.items()}
    if table is not None:
        row_groups, coords["row"] = _row_groups(spec, parts, table, seed)
        groups |= row_groups
        dims |= {name: ["row"] for group in row_groups.values() for name in group}
    return to_arviz(groups, coords, dims)


def _row_groups(spec: ModelSpec, parts: list[Draws], table: Table, seed: int) -> tuple[Groups, np.ndarray]:
    layout, observations = spec.layout, spec.observations(table)
    outcome, generator = observations.outcome, np.random.default_rng(child_seed(seed, Stream.REPLICATES))
    log_likelihoods, replicates = [], []
    step = max(1, _CHUNK_NUMBERS // (len(observations) * layout.basis.size))
    for part in parts:
        design = part.estimate.frozen(layout, observations.design)
        for vectors in part.vectors.flatten(0, 1).split(step):
            distribution = layout.distribution(layout.predictors(vectors, design))
            log_likelihoods.append(
                scoring.log_likelihoods(distribution, outcome) * (1.0 if outcome.weights is None else outcome.weights)
            )
            distribution = distribution if outcome.entry is None else distribution.truncated(lower=outcome.entry)
            replicates.append(distribution.icdf(open_uniform(generator, distribution.batch_shape)))
    shape = -1, parts[0].vectors.shape[1], len(observations)
    drawn, observed = torch.cat(replicates).reshape(shape), outcome.recorded
    if layout.basis.has_discrete_domain and (drawn < 2**62).all() and observed.isfinite().all():
        drawn, observed = drawn.long(), observed.long()
    known = {} if spec.response.is_plain else {"lower": outcome.lower, "upper": outcome.upper}
    known |= {
        name: value for name, value in (("entry", outcome.entry), ("weights", outcome.weights)) if value is not None
    }
    groups = {
        "log_likelihood": {"y": torch.cat(log_likelihoods).reshape(shape).numpy()},
        "posterior_predictive": {"y": drawn.numpy()},
        "observed_data": {"y": observed.numpy().copy()},
        "constant_data": {name: value.numpy().copy() for name, value in known.items()},
    }
    return groups, spec.usable_rows(table)
