"""Making sure that the processes of a group train one model on one set of rows."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...design import networks
from ...design.layout import Layout
from ...design.rows import DatasetRows, Design
from ...errors import OptionError
from ...isolation import isolated
from ..problem import Problem
from .sharding import Shard

#: Machines may round differently, so checksums in float64, and networks' outputs, agree only to these shares.
_CHECKSUM_TOLERANCE, _OUTPUT_TOLERANCE = 1e-11, 1e-2
#: The networks are compared on so many rows.
_PROBE_ROWS = 8
_ALONE = "To fit on one process of a group, pass shard=False."


def require_same_problem(shard: Shard, problem: Problem, seed: int, ranges: Sequence[Any]) -> None:
    """Processes that differ in any of this would add up losses that do not belong together."""
    if shard.size == 1:
        return
    options, previous = problem.options, problem.previous
    schedule = options.epochs, options.batch_size, options.learning_rate, options.patience
    # Of partitioned rows, each process has the same sample.
    rows, validation = problem.observations.sample, problem.validation
    parts = {
        "seeds": seed,
        "responses or weights": rows.outcome,
        # A standardised design does not show its columns' units.
        "covariates": (rows.design, [torch.tensor(ends, dtype=torch.float64) for ends in ranges]),
        "validation rows": None if validation is None else (len(validation), validation.sample),
        "options of fit()": schedule,
        "starting values or earlier fits": (problem.first_epoch, previous.vector, problem.layout.held),
        "networks' shapes": [[(*t.shape, t.requires_grad) for t in _state(m)] for m in previous.modules.values()],
    }
    first, *others = shard.gathered({name: np.array(_checksums(part)) for name, part in parts.items()})
    for name in parts:
        for rank, other in enumerate(others, 1):
            if first[name].shape != other[name].shape or not _are_close(first[name], other[name]):
                raise OptionError(
                    f"The {name} differ between processes 0 and {rank}. Every process needs the same data, model "
                    f"and options, and the same seed, which cannot be None. {_ALONE}"
                )


def synchronise_networks(shard: Shard, layout: Layout, modules: networks.Modules, design: Design) -> None:
    """Give every process the first one's networks, frozen weights included, and check that this made them equal."""
    if shard.size == 1 or not modules:
        return
    shard.agree(tensor for module in modules.values() for tensor in _state(module))
    probe = design.take(slice(_PROBE_ROWS)).mapped(lambda v: v.load() if isinstance(v, DatasetRows) else v.clone())
    with isolated():
        outputs = networks.scored_outputs(layout, modules, shard.first(probe))
    for slot, (first, *others) in zip(layout.networks, zip(*shard.gathered(outputs), strict=True), strict=True):
        margin = _OUTPUT_TOLERANCE * float(first.nan_to_num(0.0, 0.0, 0.0).abs().max())
        if not all(torch.allclose(first, other, rtol=0.0, atol=margin, equal_nan=True) for other in others):
            raise OptionError(
                f"The network of {slot.label} differs between the processes in something that is not a tensor. "
                f"Seed what builds it, or pass a function that builds it. {_ALONE}"
            )


def _state(module: torch.nn.Module) -> list[Tensor]:
    """Parameters, buffers, and tensors that are plain attributes, as random features often are."""
    plain = [value for part in module.modules() for value in vars(part).values() if isinstance(value, Tensor)]
    return [*module.parameters(), *module.buffers(), *plain]


def _checksums(value: Any) -> list[tuple[float, float]]:
    """For every number and array in `value`: a sum that depends on its entries' order, and the size of its rounding."""
    if isinstance(value, DatasetRows):
        # Items may be augmented at random, so only their positions are compared.
        return _checksums([len(value.dataset), torch.from_numpy(value.rows.copy())])
    if isinstance(value, Tensor):
        by_row = value.reshape(len(value), -1) if value.dim() and len(value) else value.reshape(1, -1)
        total = size = 0.0
        for start in range(0, len(by_row), step := 1 + 2**20 // max(1, by_row.shape[1])):
            entries = by_row[start : start + step].double().nan_to_num(0.5, 1.5, -2.5).flatten()
            total += float(entries @ (start + torch.arange(len(entries), dtype=torch.float64)).cos())
            size += float(entries.abs().sum())
        return [(float(len(by_row)), 0.0), (total, size)]
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return [(float(len(value)), 0.0), *(checksum for item in items for checksum in _checksums(item))]
    return [(float(np.nan_to_num(float(value))) if isinstance(value, numbers.Real) else -1.0, 0.0)]


def _are_close(first: np.ndarray, second: np.ndarray) -> bool:
    return bool((np.abs(first[:, 0] - second[:, 0]) <= _CHECKSUM_TOLERANCE * first[:, 1]).all())
