"""The terms' arrays as the tensors of a `Design`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..design.rows import DatasetRows, Indexed, tensor
from ..terms.base import Codes

_LARGEST_COPY = 2**28


def joined(matrices: list[np.ndarray], count: int) -> torch.Tensor:
    """Side by side, stored column by column."""
    columns = np.empty((sum(matrix.shape[1] for matrix in matrices), count))
    return tensor(np.concatenate([columns[:0], *(matrix.T for matrix in matrices)], out=columns)).T


def indexed(design: Codes) -> Indexed:
    codes, values = design.codes.astype(np.int64), design.values
    if (absent := codes < 0).any():
        codes, values = codes.clip(min=0), ~absent * (1.0 if values is None else values)
    return Indexed(torch.from_numpy(codes), None if values is None else tensor(values))


def network_argument(argument: Any) -> Any:
    if isinstance(argument, DatasetRows):
        return argument
    if argument.flags.writeable and min(argument.strides) >= 0:
        return torch.from_numpy(argument)
    # Torch cannot share this memory. A large array, such as a read-only memory map, is then read row by row.
    if argument.nbytes > _LARGEST_COPY:
        return DatasetRows(_Copying(argument), np.arange(len(argument)))
    return torch.from_numpy(argument.copy())


@dataclass
class _Copying:
    array: np.ndarray

    def __getitem__(self, row: int) -> np.ndarray:
        return np.array(self.array[row])
