"""Many thresholds, trained as a few bundles.

A batch holds no row of most steps, so its gradient says next to nothing about their widths. The optimiser therefore has
one parameter for each run of neighbouring steps, and Newton's method fits the single steps before and after training.
"""

import torch
from torch import Tensor

from ...design.layout import Layout
from ..hessian.block_matrix import BlockMatrix
from ..hessian.bordered import Information

#: As many as the default smooth baseline has increments.
_BUNDLES = 10


class Bundles:
    """Each stratum's level, the bundles that all strata share, and then the other coefficients one by one."""

    def __init__(self, layout: Layout, held: Tensor) -> None:
        strata, self.split = len(layout.shares), layout.baseline.stop
        self.count, self.is_free = strata + _BUNDLES, ~held
        is_step = layout.baselines(self.is_free)[:, 1:]
        share = (is_step.cumsum(1) - 1).clamp(min=0) / is_step.sum(1, keepdim=True).clamp(min=1)
        baselines = torch.cat([torch.arange(strata)[:, None], strata + (share * _BUNDLES).long()], 1)
        #: The parameter that moves each coefficient.
        self.source = torch.cat([baselines.ravel(), self.count + torch.arange(layout.size - self.split)])

    @property
    def held(self) -> Tensor:
        return torch.bincount(self.source, self.is_free.double()) == 0

    def place(self, where: slice) -> slice:
        return slice(*(0 if end == 0 else end - self.split + self.count for end in (where.start, where.stop)))

    def gathered(self, information: Information) -> BlockMatrix:
        """The information in the parameters."""
        size = self.count + len(self.source) - self.split
        products = (information.times(((self.source == j) & self.is_free).double()) for j in range(self.count))
        rows = torch.stack([torch.bincount(self.source, product * self.is_free, size) for product in products])
        if isinstance(information, BlockMatrix):
            others = slice(self.split, None)
            rest = BlockMatrix(information.head[others, others], information.cross[:, others], information.tail)
        else:
            rest = information.corner
        inner = self.count + len(rest.head)
        head = torch.cat([rows[:, :inner], torch.cat([rows[:, self.count : inner].T, rest.head], 1)])
        return BlockMatrix(head, torch.cat([rows[:, inner:].T, rest.cross], 1), rest.tail)
