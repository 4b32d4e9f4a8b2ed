"""Moving what is linear in a network into the linear terms of the same variables.

In `x + deep(x)` the network can imitate any slope, so the coefficient of `x` alone would mean nothing.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ..design.layout import Layout, NetworkSlot
from ..design.rows import Design
from ..design.tabulated import Observations

#: Slopes are adjusted for inputs of at most so many columns, and of fewer than a tenth of the rows.
_WIDEST = 100


def fitted(layout: Layout, observations: Observations, outputs: list[Tensor], held: Tensor) -> list[Tensor]:
    """The least-squares coefficients of each network's output on its shared columns, given its other inputs."""
    ones = torch.ones_like(observations.outcome.lower)
    root = (ones if observations.outcome.weights is None else observations.outcome.weights).sqrt()[:, None]
    slopes = []
    for slot, arguments, output in zip(layout.networks, observations.design.arguments, outputs, strict=True):
        columns = root * _columns(slot, observations.design) * ~held[_positions(layout, slot)]
        others = root * torch.cat([ones[:, None], *_other_inputs(slot, arguments)], 1)
        columns = columns - others @ (torch.linalg.pinv(others.T @ others, hermitian=True) @ (others.T @ columns))
        inverse = torch.linalg.pinv(columns.T @ columns, atol=1e-10 * observations.outcome.total_weight, hermitian=True)
        slopes.append(inverse @ (columns.T @ (root[:, 0] * output[:, 0].nan_to_num(0.0, 0.0, 0.0))))
    return slopes


def _other_inputs(slot: NetworkSlot, arguments: list[Tensor]) -> Iterator[Tensor]:
    for number, start, stop in slot.other_inputs:
        argument = arguments[number]
        if stop - start <= min(_WIDEST, len(argument) / 10):
            matrix = (one_hot(argument, stop) if argument.dim() == 1 else argument[:, start:stop]).double()
            matrix = matrix - matrix.mean(0)
            yield matrix / matrix.abs().amax(0).clamp(min=1e-300)


def removed(layout: Layout, design: Design, outputs: list[Tensor], slopes: list[Tensor]) -> list[Tensor]:
    """Of an interacting network's outputs, only the first one shifts."""
    own = zip(layout.networks, outputs, slopes, strict=True)
    return [
        output - pad((_columns(slot, design) @ slope)[:, None], (0, output.shape[1] - 1)) for slot, output, slope in own
    ]


def as_vector(layout: Layout, slopes: list[Tensor]) -> Tensor:
    vector = torch.zeros(layout.size, dtype=torch.float64)
    for slot, slope in zip(layout.networks, slopes, strict=False):
        vector[_positions(layout, slot)] += slope
    return vector


def _columns(slot: NetworkSlot, design: Design) -> Tensor:
    additive = design.scaling if slot.part == "scaling" and design.scaling is not None else design.shift
    return additive.dense[:, slot.shared_columns]


def _positions(layout: Layout, slot: NetworkSlot) -> list[int]:
    return [layout.slots(slot.part).dense.start + column for column in slot.shared_columns]
