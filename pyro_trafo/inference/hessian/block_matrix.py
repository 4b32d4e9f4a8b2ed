"""Symmetric matrices whose last block is diagonal, as the information of a large factor is."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ...design.penalties import Penalty

#: Damping, as a multiple of the diagonal, starts a little above the rounding error. No finite matrix needs the most.
_FIRST_DAMPING, _MOST_DAMPING = 1e-11, 1e30
#: Up to this much damping only makes up for rounding. A matrix that needs more is indefinite.
ROUNDING_DAMPING = 1e-8


class SymmetricMatrix:
    """What `BlockMatrix` and `BorderedMatrix` do alike."""

    def diagonal(self) -> Tensor:
        raise NotImplementedError

    def plus_diagonal(self, diagonal: Tensor) -> Self:
        raise NotImplementedError

    def rescaled(self, scale: Tensor) -> Self:
        raise NotImplementedError

    def factor(self) -> Any:
        raise NotImplementedError

    def restricted(self, kept: Tensor) -> Self:
        """The same matrix with the identity in the rows and columns that are not kept."""
        return self if kept.all() else self.rescaled(kept.double()).plus_diagonal((~kept).double())

    def damping_unit(self) -> Tensor:
        """A positive diagonal on the scale of this one."""
        diagonal = self.diagonal().abs()
        return diagonal.clamp(min=1e-14 * float(diagonal.median()) + 1e-200)

    def damped_factor(self, least: Tensor | float) -> tuple[Any, float]:
        """The factor with `least` times the diagonal added, and the further multiple that made it definite.

        This is Levenberg-Marquardt damping (Nocedal and Wright 2006, Numerical Optimization, section 3.4).
        """
        unit, extra = self.damping_unit(), 0.0
        while (factor := self.plus_diagonal((least + extra) * unit).factor()) is None:
            if extra > _MOST_DAMPING:
                raise FloatingPointError("the information matrix is not finite")
            extra = max(_FIRST_DAMPING, 10 * extra)
        if extra > ROUNDING_DAMPING:
            # A barely definite matrix would give a huge step along the eigenvector of its smallest eigenvalue.
            factor = self.plus_diagonal((least + 3 * extra) * unit).factor() or factor
        return factor, extra


@dataclass
class BlockMatrix(SymmetricMatrix):
    """`[[head, cross.T], [cross, diag(tail)]]`: the tail is the largest factor's block, and the head all else."""

    head: Tensor
    cross: Tensor
    tail: Tensor

    @classmethod
    def zeros(cls, size: int, tail: int) -> "BlockMatrix":
        shapes = (size - tail, size - tail), (tail, size - tail), (tail,)
        return cls(*(torch.zeros(shape, dtype=torch.float64) for shape in shapes))

    def __add__(self, other: "BlockMatrix") -> "BlockMatrix":
        return BlockMatrix(self.head + other.head, self.cross + other.cross, self.tail + other.tail)

    def clone(self) -> "BlockMatrix":
        return BlockMatrix(self.head.clone(), self.cross, self.tail.clone())

    def diagonal(self) -> Tensor:
        return torch.cat([self.head.diagonal(), self.tail])

    def is_finite(self) -> bool:
        return bool((self.head.sum() + self.cross.sum() + self.tail.sum()).isfinite())

    def plus_diagonal(self, diagonal: Tensor) -> "BlockMatrix":
        split = len(self.head)
        return BlockMatrix(self.head + torch.diag(diagonal[:split]), self.cross, self.tail + diagonal[split:])

    def plus_penalty(self, penalty: Penalty) -> "BlockMatrix":
        total = self.clone()
        for quadratic, weights in zip(penalty.quadratics, penalty.weights, strict=True):
            matrix, where = quadratic.matrix(weights), quadratic.where
            if where.start >= len(self.head):
                total.tail += matrix
            else:
                total.head[where, where] += matrix if matrix.dim() == 2 else torch.diag(matrix)
        return total

    def times(self, vector: Tensor) -> Tensor:
        head, tail = vector[: len(self.head)], vector[len(self.head) :]
        return torch.cat([self.head @ head + tail @ self.cross, self.cross @ head + self.tail * tail])

    def rescaled(self, scale: Tensor) -> "BlockMatrix":
        head, tail = scale[: len(self.head)], scale[len(self.head) :]
        return BlockMatrix(self.head * head * head[:, None], self.cross * head * tail[:, None], self.tail * tail**2)

    def dense(self) -> "BlockMatrix":
        return self

    def square(self) -> Tensor:
        """The whole matrix as one tensor."""
        return torch.cat([torch.cat([self.head, self.cross.T], 1), torch.cat([self.cross, self.tail.diag()], 1)])

    def schur(self) -> Tensor:
        """The Schur complement of the tail: what is left of the head once the tail is eliminated."""
        return self.head - self.cross.T @ (self.cross / self.tail[:, None]) if len(self.tail) else self.head

    def factor(self) -> "Cholesky | None":
        """None unless the matrix is positive definite."""
        if not (self.tail > 0).all():
            return None
        lower, failed = torch.linalg.cholesky_ex(self.schur())
        return None if failed else Cholesky(lower, self.cross / self.tail[:, None], self.tail)


@dataclass
class Cholesky:
    """A positive definite `BlockMatrix`: the Cholesky factor of its Schur complement, and `cross / tail`."""

    lower: Tensor
    ratio: Tensor
    tail: Tensor

    #: As in `BorderedCholesky`: how many coefficients stand before the `corner`. Here that is all of the factor.
    split = 0

    @property
    def corner(self) -> "Cholesky":
        return self

    def solve(self, vector: Tensor) -> Tensor:
        """For a vector `(p,)`, or for several `(p, k)`."""
        if vector.dim() == 1:
            return self.completed(torch.cholesky_solve(self.reduced(vector)[:, None], self.lower)[:, 0], vector)
        own, tail = vector[: len(self.lower)], vector[len(self.lower) :]
        head = torch.cholesky_solve(own - self.ratio.T @ tail, self.lower)
        return torch.cat([head, tail / self.tail[:, None] - self.ratio @ head])

    def reduced(self, vector: Tensor) -> Tensor:
        """The right side of the head's equations once the tail is eliminated."""
        return vector[: len(self.lower)] - vector[len(self.lower) :] @ self.ratio

    def completed(self, head: Tensor, vector: Tensor) -> Tensor:
        """The whole solution, given that of the head."""
        return torch.cat([head, vector[len(head) :] / self.tail - self.ratio @ head])

    def log_determinant(self) -> float:
        return float(2 * self.lower.diagonal().log().sum() + self.tail.log().sum())

    def inverse_head(self) -> Tensor:
        return torch.cholesky_inverse(self.lower)

    def inverse_diagonal(self) -> Tensor:
        head = self.inverse_head()
        return torch.cat([head.diagonal(), 1 / self.tail + ((self.ratio @ head) * self.ratio).sum(1)])

    def inverse_block(self, index: Tensor) -> Tensor:
        loadings = torch.cat([torch.eye(len(self.lower), dtype=torch.float64), -self.ratio])[index]
        own = torch.cat([self.lower.new_zeros(len(self.lower)), 1 / self.tail])[index]
        return loadings @ self.inverse_head() @ loadings.T + torch.diag(own)

    def colouring(self) -> "Colouring":
        identity = torch.eye(len(self.lower), dtype=torch.float64)
        return Colouring(
            torch.linalg.solve_triangular(self.lower, identity, upper=False), self.ratio, self.tail.rsqrt()
        )


@dataclass
class Colouring:
    """Turns white noise `(..., p)` into noise whose covariance is the inverse of a matrix."""

    root: Tensor
    ratio: Tensor
    tail_spread: Tensor

    def __call__(self, noise: Tensor) -> Tensor:
        if not len(self.ratio):
            return noise @ self.root
        head = noise[..., : len(self.root)] @ self.root
        return torch.cat([head, noise[..., len(self.root) :] * self.tail_spread - head @ self.ratio.T], -1)

    def to(self, device: torch.device) -> "Colouring":
        return Colouring(self.root.to(device), self.ratio.to(device), self.tail_spread.to(device))
