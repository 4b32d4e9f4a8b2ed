"""Moving what is linear in a network into the linear terms of the same variables.

In `x + deep(x)` the network can imitate any slope, so the coefficient of `x` alone would mean nothing.
"""

import torch
from torch import Tensor

from ..design.rows import Design
from ..design.structure import NetworkSlot, Structure
from ..design.tabulated import Sample


def fitted(structure: Structure, sample: Sample, outputs: list[Tensor], held: Tensor) -> list[Tensor]:
    """The least-squares coefficients of each network's output on its shared columns."""
    weights = torch.ones_like(sample.outcome.lower) if sample.outcome.weights is None else sample.outcome.weights
    slopes = []
    for slot, output in zip(structure.networks, outputs, strict=True):
        columns = _columns(slot, sample.design)
        columns = (columns - weights @ columns / weights.sum()) * ~held[_positions(structure, slot)]
        weighted = (columns * weights[:, None]).T
        right = weighted @ output[:, 0].nan_to_num(0.0, 0.0, 0.0)
        slopes.append(torch.linalg.pinv(weighted @ columns, hermitian=True) @ right)
    return slopes


def removed(structure: Structure, design: Design, outputs: list[Tensor], slopes: list[Tensor]) -> list[Tensor]:
    own = zip(structure.networks, outputs, slopes, strict=True)
    return [output - (_columns(slot, design) @ slope)[:, None] for slot, output, slope in own]


def as_vector(structure: Structure, slopes: list[Tensor]) -> Tensor:
    vector = torch.zeros(structure.size, dtype=torch.float64)
    for slot, slope in zip(structure.networks, slopes, strict=False):
        vector[_positions(structure, slot)] += slope
    return vector


def _columns(slot: NetworkSlot, design: Design) -> Tensor:
    additive = design.scaling if slot.part == "scaling" and design.scaling is not None else design.shift
    return additive.dense[:, slot.shared_columns]


def _positions(structure: Structure, slot: NetworkSlot) -> list[int]:
    slots = structure.scaling if slot.part == "scaling" and structure.scaling is not None else structure.shift
    return [slots.dense.start + column for column in slot.shared_columns]
