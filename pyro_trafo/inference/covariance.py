"""The covariance of the estimated coefficients: the inverse of the information, or a sandwich around it.

The sandwich `B M B` has the inverse B of the penalised information as its bread. Its meat M is the sum of the outer
products of the scores of independent units (White 1982, Econometrica 50; Liang and Zeger 1986, Biometrika 73).
"""

import math
from dataclasses import dataclass

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from ..memory import require_memory
from .hessian.block_matrix import Cholesky
from .hessian.bordered import AnyCholesky
from .hessian.scores import Meat

#: Systems are solved for so many numbers at a time.
_SOLVED_NUMBERS = 2**22


@dataclass(frozen=True)
class Covariance:
    """The covariance among the `kept` coefficients. All others have no variance."""

    #: Of the penalised information.
    factor: AnyCholesky
    kept: Tensor
    #: For a sandwich. It includes the penalty matrix, without which the band of a smooth would miss its bias.
    meat: Meat | None = None

    @property
    def df(self) -> float:
        """The degrees of freedom of the t distribution that an estimate over its standard error follows."""
        return math.inf if self.meat is None or self.meat.n_clusters is None else self.meat.n_clusters - 1

    def variances(self, index: Tensor | None = None) -> Tensor:
        """Of the coefficients in `index`, or of all."""
        index = torch.arange(len(self.kept)) if index is None else index
        if self.meat is None:
            if (index >= self.factor.split).all():
                return self.factor.corner.inverse_diagonal()[index - self.factor.split] * self.kept[index]
            return (self.factor.inverse_diagonal() * self.kept)[index]
        if isinstance(self.factor, Cholesky):
            return (_sandwich_diagonal(self.factor, self.meat) * self.kept)[index].clamp(min=0)
        return torch.cat([self.variances_of(self._selection(part)) for part in index.split(self._step)])

    def block(self, index: Tensor) -> Tensor:
        """The covariance matrix of the coefficients in `index`."""
        if self.meat is None:
            return self.factor.inverse_block(index) * self.kept[index] * self.kept[index, None]
        block = torch.cat([self.times(self._selection(part).T)[index].T for part in index.split(self._step)])
        return (block + block.T) / 2

    def variances_of(self, jacobian: Tensor) -> Tensor:
        """The variances `(k,)` of `jacobian @ vector`, for a Jacobian `(k, p)`."""
        variances = []
        for part in jacobian.detach().split(self._step):
            solved = self._solved(part.T)
            variances.append((solved * (part.T if self.meat is None else self.meat.times(solved))).sum(0))
        return torch.cat(variances).clamp(min=0)

    def matrix_of(self, jacobian: Tensor) -> Tensor:
        """The covariance matrix `(k, k)` of `jacobian @ vector`."""
        matrix = torch.cat([jacobian @ self.times(part.T) for part in jacobian.split(self._step)], 1)
        return (matrix + matrix.T) / 2

    def draws(self, noise: Tensor) -> Tensor:
        """Normal deviations from the estimate with this covariance, made of standard normal `noise` `(..., p)`."""
        if self.meat is None:
            return self.factor.colouring()(noise) * self.kept
        size = len(self.kept)
        require_memory(f"A draw of {size:,} coefficients with robust errors", 4 * size**2, "Use predict(level=).")
        meat = self.meat.times(torch.eye(size, dtype=torch.float64))
        scale = meat.diagonal().clamp(min=1e-300).sqrt()
        # With fewer clusters than coefficients the meat is singular, and has no Cholesky factor.
        values, vectors = torch.linalg.eigh(meat / scale / scale[:, None])
        return noise @ self._solved(scale[:, None] * vectors * values.clamp(min=0).sqrt()).T

    @property
    def _step(self) -> int:
        return max(1, _SOLVED_NUMBERS // len(self.kept))

    def _selection(self, index: Tensor) -> Tensor:
        return (index[:, None] == torch.arange(len(self.kept))).double()

    def _solved(self, columns: Tensor) -> Tensor:
        return self.factor.solve(columns * self.kept[:, None])

    def times(self, columns: Tensor) -> Tensor:
        """The covariance matrix times `columns` `(p, k)`."""
        solved = self._solved(columns)
        return solved if self.meat is None else self._solved(self.meat.times(solved))


def critical_value(covariance: Covariance | None, level: float) -> float:
    """The number of standard errors to either side of an estimate that make an interval at this level."""
    if covariance is None or math.isinf(covariance.df):
        return float(ndtri((1 + level) / 2))
    return float(stdtrit(covariance.df, (1 + level) / 2))


def _sandwich_diagonal(factor: Cholesky, meat: Meat) -> Tensor:
    """The sandwich's variances, in time that is linear in the number of levels of the largest factor.

    That works because the inverse information is a diagonal matrix plus one whose rank is the number of the other
    coefficients.
    """
    head = len(factor.lower)
    loadings = torch.cat([torch.eye(head, dtype=torch.float64), -factor.ratio])
    own = torch.cat([factor.lower.new_zeros(head), 1 / factor.tail])
    shared, with_meat = loadings @ factor.inverse_head(), meat.times(loadings)
    mixed = ((shared @ (loadings.T @ with_meat) + 2 * own[:, None] * with_meat) * shared).sum(1)
    return mixed + own**2 * torch.from_numpy(meat.matrix.diagonal())
