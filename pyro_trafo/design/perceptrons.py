"""The module of an `nn()` term, and several of them stacked so that one matrix product serves all."""

import copy
import itertools
import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

#: The frequencies start evenly spread on the log scale, in cycles for each standard deviation of a column.
_LOWEST_FREQUENCY, _HIGHEST_FREQUENCY = 0.1, 20.0
#: A wave's amplitude starts at `_AMPLITUDE / (1 + frequency / _HALVING_FREQUENCY)`, so smooth effects come first.
_AMPLITUDE, _HALVING_FREQUENCY = 0.6, 0.2
#: Gates move this much faster than weights do, so that a column can be shut before the network has fitted its noise.
_GATE_SPEED = 5.0
#: An open gate costs this much log-likelihood, times the root of the number of rows. That is how the score of a
#: useless column grows, so such a column's gate closes in a table of any size.
_GATE_PENALTY = 0.15
#: The penalty comes in over so many steps. At full strength it would close gates before the network has tried them.
_PENALTY_STEPS = 300


class Encoding(nn.Module):
    """Each column times a learned gate, followed by sines and cosines of the `periodic` columns.

    The waves are the periodic embeddings of Gorishniy, Rubachev and Babenko (2022), "On embeddings for numerical
    features in tabular deep learning", here with a gate each and with frequencies on many scales. All parameters may
    have a leading dimension of members.
    """

    def __init__(self, width: int, periodic: Sequence[int], frequencies: int, gates: bool) -> None:
        super().__init__()
        self.periodic = list(periodic)
        shape = (len(self.periodic), frequencies, 1)
        places = (torch.arange(frequencies)[:, None] + torch.rand(shape)) / max(frequencies, 1)
        start = _LOWEST_FREQUENCY * (_HIGHEST_FREQUENCY / _LOWEST_FREQUENCY) ** places
        self.frequencies = nn.Parameter(start)
        self.amplitudes = nn.Parameter(_AMPLITUDE / (1 + start / _HALVING_FREQUENCY), requires_grad=False)
        self.column_gates = nn.Parameter(torch.full((width, 1), 1 / _GATE_SPEED), requires_grad=gates)
        self.wave_gates = nn.Parameter(torch.full(shape, 1 / _GATE_SPEED), requires_grad=gates)

    def forward(self, inputs: Tensor) -> Tensor:
        # With the rows last, every product runs along contiguous memory.
        columns = inputs.mT.contiguous() * (_GATE_SPEED * self.column_gates)
        if not self.periodic:
            return columns.mT
        is_all = len(self.periodic) == columns.shape[-2]
        angles = (columns if is_all else columns[..., self.periodic, :]).unsqueeze(-2) * (
            2 * math.pi * self.frequencies
        )
        amplitudes = _GATE_SPEED * self.amplitudes * self.wave_gates
        waves = [(wave(angles) * amplitudes).flatten(-3, -2) for wave in (torch.sin, torch.cos)]
        return torch.cat([columns, *waves], -2).mT

    def open_gates(self) -> Tensor:
        """The summed sizes of the gates; all waves of a column together count as much as the column."""
        waves = self.wave_gates.abs().sum() / max(self.wave_gates.shape[-2], 1)
        return _GATE_SPEED * (self.column_gates.abs().sum() + waves)


def perceptron(widths: Sequence[int], outputs: int, dropout: float, encoding: Encoding | None) -> nn.Sequential:
    """`widths` are those of the encoded input and of each hidden layer."""
    layers: list[nn.Module] = [] if encoding is None else [encoding]
    for inputs, width in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, width), nn.SiLU()]
        layers += [nn.Dropout(dropout)] if dropout else []
    return nn.Sequential(*layers, silent_layer(widths[-1], outputs))


def silent_layer(inputs: int, outputs: int) -> nn.Linear:
    """A last layer of zeros, so that training starts exactly at the optimum of the structured part."""
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def gate_strength(step: int) -> float:
    """The share of the gates' penalty that applies after so many steps."""
    return min(step / _PENALTY_STEPS, 1.0) ** 2


def gate_penalty(modules: Iterable[nn.Module], total_weight: float, strength: float) -> Tensor | float:
    """The lasso penalty on all learned gates, as a part of the mean loss."""
    encodings = [module[0] for module in modules if isinstance(module, nn.Sequential) and len(module)]
    gated = [one for one in encodings if isinstance(one, Encoding) and one.column_gates.requires_grad]
    rate = strength * _GATE_PENALTY / math.sqrt(total_weight)
    return sum(rate * encoding.open_gates() for encoding in gated)


class StackedLinear(nn.Module):
    """The linear layers of several members. It takes rows `(n, inputs)` for all, or `(members, n, inputs)`."""

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.weight, self.bias = weight, bias

    def forward(self, inputs: Tensor) -> Tensor:
        columns = inputs.mT.expand(len(self.weight), -1, -1)
        return torch.baddbmm(self.bias.unsqueeze(-1), self.weight, columns).mT


def stacked(members: Sequence[nn.Module]) -> nn.Sequential:
    """Perceptrons of one shape as one module, whose parameters have the same names and a leading dimension."""
    layers = []
    for alike in zip(*(member.children() for member in members), strict=True):
        layer = copy.deepcopy(alike[0])
        for name, first in alike[0].named_parameters():
            values = torch.stack([one.get_parameter(name).detach() for one in alike])
            setattr(layer, name, nn.Parameter(values, first.requires_grad))
        layers.append(StackedLinear(layer.weight, layer.bias) if isinstance(layer, nn.Linear) else layer)
    return nn.Sequential(*layers)
