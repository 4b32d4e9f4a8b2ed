"""Draws as an ArviZ container: `InferenceData` before ArviZ 1.0, and a `DataTree` since."""

from typing import Any

import numpy as np
import torch

from ..data.table import Table
from ..design import scoring
from ..formula import units
from ..formula.model_spec import ModelSpec
from ..seeds import Stream, child_seed
from .fit import Draws
from .prediction.responses import open_uniform

Groups = dict[str, dict[str, np.ndarray]]

_VARIABLES = {"shift": "shifting", "baseline": "interacting", "scaling": "scaling", "autoregressive": "autoregressive"}
_CHUNK_NUMBERS = 2**21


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
    if smoothing := parts[0].smoothing:
        groups["posterior"]["smoothing"] = torch.stack(list(smoothing.values()), -1).numpy()
        coords["smoothing_term"], dims["smoothing"] = np.array(list(smoothing)), ["smoothing_term"]
    statistics = {name: torch.cat([part.statistics[name] for part in parts]).numpy() for name in parts[0].statistics}
    groups["log_prior"] = {"joint": statistics.pop("log_prior")} if "log_prior" in statistics else {}
    groups["sample_stats"] = statistics
    if table is not None:
        row_groups, coords["row"] = _row_groups(spec, parts, table, seed)
        groups |= row_groups
        dims |= {name: ["row"] for group in row_groups.values() for name in group}
    return _container(groups, coords, dims)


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


def _container(groups: Groups, coords: dict[str, Any], dims: dict[str, list[str]]) -> Any:
    import arviz

    filled: dict[str, Any] = {name: group for name, group in groups.items() if group}
    if int(arviz.__version__.split(".")[0]) >= 1:
        return arviz.from_dict(filled, coords=coords, dims=dims)
    # This `from_dict` would drop the group without a word.
    log_prior = filled.pop("log_prior", None)
    container = arviz.from_dict(**filled, coords=coords, dims=dims)
    if log_prior is not None:
        container.add_groups(log_prior=arviz.dict_to_dataset(log_prior))
    return container
