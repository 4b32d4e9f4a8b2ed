"""Moving what is linear in a network into the linear terms of the same variables.

In `x + deep(x)` the network can imitate any slope, so the coefficient of `x` alone would mean nothing.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ..design.layout import Layout, NetworkSlot
from ..design.partitioned import Changed, Partitioned
from ..design.rows import Design
from ..design.tabulated import Observations

#: Slopes are adjusted for inputs of at most so many columns, and of fewer than a tenth of the rows.
_WIDEST = 100


def fitted(layout: Layout, observations: Observations, outputs: list[Tensor], held: Tensor) -> list[Tensor]:
    """The least-squares coefficients of each network's output on its shared columns, given its other inputs."""
    regressions = _regressions(layout, observations, outputs, observations.design)
    return _slopes(layout, regressions, held, observations.total_weight)


def fitted_by_parts(
    layout: Layout, rows: Partitioned, outputs_of: Callable[[Design], list[Tensor]], held: Tensor
) -> list[Tensor]:
    """The same in one pass. The R of a QR decomposition has the cross-products of the rows, and so stands for them."""
    if not any(slot.shared_columns for slot in layout.networks):
        return [torch.zeros(0, dtype=torch.float64) for _ in layout.networks]

    def compressed(*parts: list[Tensor]) -> list[Tensor]:
        return [torch.linalg.qr(torch.cat(own), mode="r").R for own in zip(*parts, strict=True)]

    def of_part(part: Observations) -> list[Tensor]:
        return compressed(_regressions(layout, part, outputs_of(part.design), rows.sample.design))

    regressions = Changed(rows, lambda part: part).reduce(of_part, combine=compressed)
    return _slopes(layout, regressions, held, rows.total_weight)


def _regressions(layout: Layout, rows: Observations, outputs: list[Tensor], reference: Design) -> list[Tensor]:
    """For each network, the weighted rows of: a constant, its other inputs, its shared columns, and its output."""
    ones = torch.ones_like(rows.outcome.lower)[:, None]
    root = ones if rows.outcome.weights is None else rows.outcome.weights.sqrt()[:, None]
    regressions = []
    for j, (slot, output) in enumerate(zip(layout.networks, outputs, strict=True)):
        others = _other_inputs(slot, rows.design.arguments[j], reference.arguments[j])
        columns = [ones, *others, _columns(slot, rows.design), output[:, :1].nan_to_num(0.0, 0.0, 0.0)]
        regressions.append(root * torch.cat(columns, 1))
    return regressions


def _slopes(layout: Layout, regressions: list[Tensor], held: Tensor, total_weight: float) -> list[Tensor]:
    slopes = []
    for slot, matrix in zip(layout.networks, regressions, strict=True):
        others, columns, output = matrix.tensor_split([-1 - len(slot.shared_columns), -1], 1)
        columns = columns * ~held[_positions(layout, slot)]
        columns = columns - others @ (torch.linalg.pinv(others.T @ others, hermitian=True) @ (others.T @ columns))
        inverse = torch.linalg.pinv(columns.T @ columns, atol=1e-10 * total_weight, hermitian=True)
        slopes.append(inverse @ (columns.T @ output[:, 0]))
    return slopes


def _other_inputs(slot: NetworkSlot, arguments: list[Tensor], references: list[Tensor]) -> Iterator[Tensor]:
    """Centred and scaled by the `references`, which are the same for all parts of the rows."""
    for number, start, stop in slot.other_inputs:
        if stop - start <= min(_WIDEST, len(references[number]) / 10):
            matrix, reference = (
                (one_hot(argument, stop) if argument.dim() == 1 else argument[:, start:stop]).double()
                for argument in (arguments[number], references[number])
            )
            centre = reference.mean(0)
            yield (matrix - centre) / (reference - centre).abs().amax(0).clamp(min=1e-300)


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
