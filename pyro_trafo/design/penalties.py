"""Penalties on the coefficient vector. Each is minus the log of a prior density, up to a constant."""

from dataclasses import dataclass, replace

import torch
from scipy.sparse import csr_array, eye_array, kron
from torch import Tensor

#: From so many baselines for each interacting term on, sparse algebra is faster than dense.
MANY_BASELINES = 16


@dataclass
class Quadratic:
    """`sum_j weights[j] * b' matrices[j] b / 2` for the coefficients `b` in `where`."""

    label: str
    where: slice
    #: Shape `(m, k, k)`; None stands for one identity matrix.
    matrices: Tensor | None
    #: The weight for each unit of case weight, if the user fixed it.
    rate: float | None = None
    df: float | None = None
    #: Whether `rate` is the weight itself, whatever the number of rows.
    is_absolute: bool = False
    #: Penalties with the same link share their weights.
    link: str | None = None
    #: So many runs of coefficients have these matrices each, as the baselines of many strata do.
    repeats: int = 1

    def whole_matrices(self) -> Tensor:
        """The matrices on all of the coefficients."""
        assert self.matrices is not None
        return (
            self.matrices
            if self.repeats == 1
            else torch.kron(torch.eye(self.repeats).to(self.matrices), self.matrices.contiguous())
        )

    def diagonals(self) -> Tensor:
        """The diagonal of each of the whole matrices."""
        if self.matrices is None:
            return torch.ones(1, self.where.stop - self.where.start, dtype=torch.float64)
        return self.matrices.diagonal(0, 1, 2).repeat(1, self.repeats)

    @property
    def count(self) -> int:
        return 1 if self.matrices is None else len(self.matrices)

    def matrix(self, weights: Tensor) -> Tensor:
        """The weighted sum of the matrices, or its diagonal for the identity."""
        if self.matrices is None:
            return weights.expand(self.where.stop - self.where.start)
        return torch.tensordot(weights, self.whole_matrices().to(weights.device), 1)

    def times(self, weights: Tensor, vector: Tensor) -> Tensor:
        if self.repeats > 1:
            runs = vector[..., self.where].unflatten(-1, (self.repeats, -1))
            return (runs @ replace(self, repeats=1).matrix(weights)).flatten(-2)
        matrix = self.matrix(weights)
        return vector[..., self.where] * matrix if self.matrices is None else vector[..., self.where] @ matrix


@dataclass
class Sparse:
    """For each unit of case weight: the sum over groups of the length of `rates * b`."""

    index: Tensor
    group: Tensor
    rates: Tensor
    #: Which entries belong to terms with `la="cv"`.
    is_tuned: Tensor
    #: The value that they share. Until it is chosen, their rates are those of `la=1`.
    chosen_la: float | None = None

    @property
    def awaits_la(self) -> bool:
        return self.chosen_la is None and bool(self.is_tuned.any())

    def with_la(self, la: float) -> "Sparse":
        rates = torch.where(self.is_tuned, self.rates / (self.chosen_la or 1.0) * la, self.rates)
        return replace(self, rates=rates, chosen_la=la)

    def value(self, vector: Tensor) -> Tensor:
        index, group, rates = (part.to(vector.device) for part in (self.index, self.group, self.rates))
        squares = (vector.index_select(-1, index) * rates) ** 2
        totals = squares.new_zeros(*squares.shape[:-1], int(self.group.max()) + 1).index_add(-1, group, squares)
        return (totals.masked_fill(totals == 0, 1.0).sqrt() * (totals > 0)).sum(-1)


@dataclass
class Penalty:
    """All penalties of a model, with their weights."""

    quadratics: list[Quadratic]
    weights: list[Tensor]
    sparse: Sparse | None
    total_weight: float

    def __bool__(self) -> bool:
        return bool(self.quadratics) or self.sparse is not None

    def without_first(self, count: int) -> "Penalty":
        """The penalties on the coefficients after the first `count`, for a vector that lacks those."""
        later = [(q, w) for q, w in zip(self.quadratics, self.weights, strict=True) if q.where.start >= count]
        quadratics = [replace(q, where=slice(q.where.start - count, q.where.stop - count)) for q, _ in later]
        sparse = self.sparse and replace(self.sparse, index=self.sparse.index - count)
        return replace(self, quadratics=quadratics, weights=[w for _, w in later], sparse=sparse)

    def value(self, linear: Tensor) -> Tensor:
        """The penalty at the linear coefficients `(..., p)`."""
        total = self.sparse_value(linear)
        for quadratic, weights in zip(self.quadratics, self.weights, strict=True):
            pulled = quadratic.times(weights.to(linear.device), linear)
            total = total + (pulled * linear[..., quadratic.where]).sum(-1) / 2
        return total

    def on_repeats(self) -> csr_array | None:
        """The matrix of the penalty that is the same on each of many baselines, if there is one."""
        for quadratic, weights in zip(self.quadratics, self.weights, strict=True):
            if quadratic.repeats > 1:
                return csr_array(
                    kron(eye_array(quadratic.repeats), replace(quadratic, repeats=1).matrix(weights).numpy())
                )
        return None

    def sparse_value(self, linear: Tensor) -> Tensor:
        if self.sparse is None:
            return linear.new_zeros(linear.shape[:-1])
        return self.total_weight * self.sparse.value(linear)

    def gradient(self, linear: Tensor) -> Tensor:
        """The gradient of the quadratic penalties."""
        gradient = torch.zeros_like(linear)
        for quadratic, weights in zip(self.quadratics, self.weights, strict=True):
            gradient[quadratic.where] += quadratic.times(weights, linear)
        return gradient
