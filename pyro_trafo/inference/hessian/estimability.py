"""Telling the rows whose prediction depends on which of some collinear columns was dropped.

A row is estimable if it is orthogonal to the null space of the training design (Searle 1971, Linear Models). One random
direction in that space is enough to test this, since a row that is not orthogonal to the space is almost surely not
orthogonal to the direction either.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...design.layout import Layout
from ...design.rows import Design
from .block_matrix import BlockMatrix

#: A new row counts if it is this many times further from orthogonal than rounding leaves any training row.
_MARGIN = 100.0
#: It must also be off by this much, in standardised columns. Rounded data can differ by less.
_LEAST_DEVIATION = 1e-5


@dataclass(frozen=True)
class NullDirection:
    """A combination of one part's columns and the baselines' weights that is zero in every training row."""

    #: "shifting" or "scaling".
    part: str
    constant: float
    #: One for each baseline.
    intercepts: Tensor
    #: As long as the coefficient vector.
    coefficients: Tensor
    tolerance: float = 0.0

    def deviations(self, layout: Layout, design: Design) -> Tensor:
        additive = design.scaling if self.part == "scaling" and design.scaling is not None else design.shift
        intercepts = self.intercepts.sum() if design.mixture is None else design.mixture @ self.intercepts
        terms = layout.slots(self.part).value(additive.replace(offset=None), self.coefficients)
        return (terms + intercepts + self.constant).abs()

    def tolerance_for(self, layout: Layout, training: Design) -> float:
        return max(_MARGIN * float(self.deviations(layout, training).max()), _LEAST_DEVIATION)


def null_vector(gram: BlockMatrix, dropped: Tensor, kept: Tensor) -> Tensor | None:
    """Arbitrary coefficients for the `dropped` columns, with those of the `kept` ones that cancel them."""
    if not dropped.any() or (factor := gram.restricted(kept).factor()) is None:
        return None
    vector = torch.from_numpy(np.random.default_rng(0).uniform(1, 2, len(dropped))) * dropped
    return vector - factor.solve(gram.times(vector) * kept)


def is_estimable(layout: Layout, directions: list[NullDirection], design: Design) -> Tensor:
    estimable = torch.ones(len(design), dtype=torch.bool)
    for direction in directions:
        estimable &= direction.deviations(layout, design) <= direction.tolerance
    return estimable
