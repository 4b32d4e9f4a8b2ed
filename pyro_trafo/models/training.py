"""What a model keeps in order to be trained, and the fits that training gives."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..data.table import Table
from ..design.networks import check_outputs
from ..design.partitioned import TrainingRows, in_memory
from ..design.rows import Design
from ..formula.learning import ModelOptions, learn
from ..formula.model_spec import ModelSpec
from ..formula.modules import build_modules
from ..formula.sampling import warn_of_fractional_weights
from ..formula.splitting import training_and_validation
from ..inference.estimate import Estimate
from ..inference.fitting import Fitting
from ..inference.lasso_path import chosen_la
from ..inference.options import FitOptions
from ..inference.svi.sharding import Shard
from ..partitions.learning import learn_from_frame
from ..partitions.passes import Partitions
from ..partitions.rows import FrameRows
from ..partitions.training import split_frame
from ..results.fit import PointFit
from ..results.fit_warnings import warn_about
from ..results.row_counts import RowCounts
from ..seeds import Stream, child_seed


@dataclass(frozen=True)
class Setup:
    """The part of a model that a saved file does not hold, apart from the rows themselves."""

    options: ModelOptions
    #: Which rows of the training table are in use; empty for a Dask frame.
    kept: np.ndarray
    #: The user's networks by name: factories, or private copies of instances.
    networks: Mapping[str, Any]
    device: torch.device

    def for_pickling(self, modules: Mapping[str, torch.nn.Module]) -> "Setup":
        """A lambda cannot be pickled, so further copies of its network are then drawn from the one it built."""
        networks = {name: one if _can_pickle(one) else modules.get(name) for name, one in self.networks.items()}
        return replace(self, networks=networks)


def untrained_fit(
    options: ModelOptions, table: Table, networks: Mapping[str, Any], seed: int, model_name: str
) -> tuple[PointFit, np.ndarray]:
    """Learn the model's specification from the table. Gives the fit, and which rows it uses."""
    spec, observations, kept = learn(options, table)
    if spec.sampling is None:
        warn_of_fractional_weights(observations.outcome.weights)
    fit = PointFit(
        spec=spec,
        seed=seed,
        table=table if kept.all() else spec.without_new_levels(table),
        estimate=checked_estimate(spec, networks, seed, observations.design),
        counts=RowCounts.of(observations.outcome, int((~kept).sum())),
        model_name=model_name,
        observations=observations,
    )
    return fit, kept


def untrained_frame_fit(
    options: ModelOptions, frame: Any, networks: Mapping[str, Any], seed: int, model_name: str, shard: Shard
) -> PointFit:
    """The same for a Dask frame, whose partitions the processes of `shard` share out."""
    spec, rows, counts = learn_from_frame(options, Partitions(frame, shard))
    estimate = checked_estimate(spec, networks, seed, rows.sample.design)
    return PointFit(
        spec=spec,
        seed=seed,
        table=None,
        frame=frame,
        estimate=estimate,
        counts=counts,
        model_name=model_name,
        observations=rows,
    )


def checked_estimate(spec: ModelSpec, sources: Mapping[str, Any], seed: int, design: Design) -> Estimate:
    """The first estimate of a new specification, whose layout learns here how wide the networks' outputs are."""
    estimate = untrained_estimate(spec, sources, seed)
    spec.layout.networks = check_outputs(spec.layout, estimate.modules, design)
    return untrained_estimate(spec, sources, seed) if any(slot.features for slot in spec.layout.networks) else estimate


def untrained_estimate(spec: ModelSpec, sources: Mapping[str, Any], seed: int, *, reset: bool = False) -> Estimate:
    modules = build_modules(spec, sources, child_seed(seed, Stream.INITIAL_WEIGHTS), reset=reset)
    return Estimate(spec.layout.start.nan_to_num(0.0), modules, torch.zeros_like(spec.layout.held))


def trained_fit(
    fit: PointFit,
    setup: Setup,
    options: FitOptions,
    validation_split: float | None,
    validation_data: Any,
    *,
    shard: bool,
) -> tuple[PointFit, BaseException | None]:
    """Continue training from `fit`. Returns the new fit, and whatever cut the training short."""
    group = Shard.of_this_process(setup.device) if shard and fit.frame is not None else Shard()
    rows, validation = training_and_validation_rows(
        fit, setup, validation_split, validation_data, group, options.progress
    )
    fit = replace(fit, spec=with_chosen_la(fit.spec, rows, fit.seed))
    fitting = Fitting(fit.spec.layout, fit.estimate, rows, validation, options)
    ranges = [variable.described.span for variable in fit.spec.variables if variable.described.span]
    result = fitting.run(child_seed(fit.seed, Stream.TRAINING), setup.device, may_shard=shard, ranges=ranges)
    warn_about(fit.spec, result)
    fit = fit.with_estimate(result.estimate)
    if fit.frame is not None and result.interruption is None and result.log_likelihood is not None:
        # The summary then needs no pass of its own, which one process of a group would have to make alone.
        held_out = fit.log_likelihood_of(validation) if validation is not None and validation_data is None else 0.0
        fit = replace(fit, recorded_log_likelihood=result.log_likelihood / fit.weight_scale + held_out)
    return fit, result.interruption


def with_chosen_la(spec: ModelSpec, rows: TrainingRows, seed: int) -> ModelSpec:
    """The specification with a number in place of `la="cv"`, which stays the same in further training."""
    if spec.layout.sparse is None or not spec.layout.sparse.awaits_la:
        return spec
    la = chosen_la(spec.layout, in_memory(rows, 'la="cv"'), child_seed(seed, Stream.LASSO_FOLDS))
    return replace(spec, layout=replace(spec.layout, sparse=spec.layout.sparse.with_la(la)))


def training_and_validation_rows(
    fit: PointFit, setup: Setup, share: float | None, data: Any, shard: Shard, progress: bool | None
) -> tuple[TrainingRows, TrainingRows | None]:
    if isinstance(fit.observations, FrameRows):
        return split_frame(fit.observations, share, data, fit.seed, shard, progress)
    assert fit.table is not None
    return training_and_validation(fit.spec, fit.training_observations(), fit.table, setup.kept, share, data, fit.seed)


def _can_pickle(source: Any) -> bool:
    try:
        return isinstance(source, torch.nn.Module) or bool(pickle.dumps(source))
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
