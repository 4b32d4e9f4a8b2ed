"""The quadratic expansion of a penalised likelihood around an estimate, and the efficient scores that it gives.

An efficient score has its regression on the scores of all other coefficients taken out, as in Neyman's C(alpha) test.
So it is normal even where the estimate rests on a bound of the baseline, or has stopped short of the optimum.
"""

import functools
from dataclasses import dataclass, replace

import torch
from scipy import sparse
from scipy.optimize import minimize_scalar
from torch import Tensor

from ...design.layout import Layout
from ...design.partitioned import TrainingRows, in_memory
from ...design.penalties import Penalty
from ...design.tabulated import Observations
from ...distributions.likelihood import log_contribution
from ..estimate import covariance_among
from ..hessian import scores
from ..hessian.chain_rule import pulled_back
from ..hessian.derivatives import Expansion
from ..hessian.partitioned import likelihood_of
from ..hessian.scores import Meat, RowDerivatives, RowMatrix
from .directions import Direction, Rank, changes
from .significance import EfficientScore

#: A search along a Newton step goes up to this multiple of it, and ends within this share of its range.
_LONGEST_STEP, _STEP_TOLERANCE = 3.0, 1e-3
#: The share of its information that rounding can leave, with either sign, to a direction that has none.
_ROUNDING = 1e-6
#: Stands in for an infinite objective, with room for the arithmetic of the search.
_HUGE = 1e100


@dataclass(frozen=True)
class LocalModel:
    layout: Layout
    rows: TrainingRows
    vector: Tensor
    penalty: Penalty
    #: The coefficients that are estimated.
    kept: Tensor

    @functools.cached_property
    def linear(self) -> Tensor:
        return self.layout.linear(self.vector)

    @functools.cached_property
    def expansion(self) -> Expansion:
        """Without the penalties, in linear coordinates."""
        return likelihood_of(self.layout, self.rows).expand(self.linear)

    @functools.cached_property
    def pieces(self) -> list[RowDerivatives]:
        return list(scores.row_derivatives(self.layout, in_memory(self.rows, "This test"), self.linear))

    def term_score(self, index: Tensor) -> EfficientScore | None:
        """For the coefficients in `index`, which are not the baseline's. None if the information is not definite."""
        others = self.kept.index_fill(0, index, False)
        own = (torch.arange(self.layout.size) == index[:, None]).double()
        cross = self.to_estimated(torch.stack([self.expansion.information.times(one) for one in own], 1))
        if (regression := self._regression(others, cross)) is None:
            return None
        information = _symmetric(cross[index] - cross.T @ regression)
        score = information @ self.vector[index] - self.expansion.gradient[index] + self._total.gradient @ regression
        variance = None
        if self.layout.robust:
            contrast = own.T - regression
            variance = _symmetric(contrast.T @ self._meat.times(contrast)) + _form(self._penalty_matrix, regression)
        return EfficientScore(score, information, cross[index].diagonal(), variance)

    def added_score(self, directions: list[Direction]) -> EfficientScore | None:
        """For coefficients that the model lacks. None if the information is not definite."""
        layout, rank, count = self.layout, Rank.of(self.pieces), sum(one.columns.shape[1] for one in directions)
        gradient, information, cross = (
            self.vector.new_zeros(shape) for shape in ((count,), (count, count), (layout.size, count))
        )
        for own in self.pieces:
            in_z, in_width = changes(directions, rank, own)
            ones = torch.ones_like(own.slopes.z)
            z, zz, w, ww, zw = ((0 * ones if slope is None else slope)[:, None] for slope in own.slopes)
            by_row, with_z, with_width = z * in_z + w * in_width, zz * in_z + zw * in_width, zw * in_z + ww * in_width
            gradient += by_row.sum(0)
            information += in_z.T @ with_z + in_width.T @ with_width
            cross += as_matrix(own, ones, None).transposed_times(with_z)
            if own.slopes.w is not None:
                cross += as_matrix(own, 0 * ones, ones).transposed_times(with_width)
        cross = self.to_estimated(cross)
        if (regression := self._regression(self.kept, cross)) is None:
            return None
        score, rows = self._total.gradient @ regression - gradient, in_memory(self.rows, "This test")
        marginal, information = information.diagonal(), _symmetric(information - cross.T @ regression)
        products = functools.partial(self._score_products, directions, rank, regression)
        variance = products(rows)[0] if layout.robust else None
        gain = functools.partial(self._gain_along, directions, rank, regression)

        def by_unit() -> tuple[Tensor, Tensor]:
            return self._unit_scores(directions, rank, regression, rows)[0], self._copies(rows)

        if rows.table.entry is not None or _is_indefinite(information, marginal):
            # Where the likelihood is not concave, the observed information can be near zero or below it by chance.
            information, marginal = products(rows.replace(outcome=rows.outcome.replace(clusters=None)))

            def bounded_gain(step: Tensor) -> float:
                # After late entry, a step can also gain by letting h fall between a row's entry and its exit.
                # No gain at all means that every step overflowed.
                return min(gain(step) or _HUGE, float(step @ score))

            return EfficientScore(
                score, information, marginal, variance, None if layout.robust else bounded_gain, by_unit
            )
        return EfficientScore(score, information, marginal, variance, gain, by_unit)

    def _score_products(
        self, directions: list[Direction], rank: Rank, regression: Tensor, rows: Observations
    ) -> tuple[Tensor, Tensor]:
        """The summed outer products of the units' efficient scores, and the summed squares of their plain scores."""
        efficient, plain = (
            own / self._copies(rows).sqrt()[:, None] for own in self._unit_scores(directions, rank, regression, rows)
        )
        return efficient.T @ efficient + _form(self._penalty_matrix, regression), plain.square().sum(0)

    def _copies(self, rows: Observations) -> Tensor:
        """A frequency counts so many independent rows."""
        return self.vector.new_ones(1) if rows.outcome.weights is None or self.layout.robust else rows.outcome.weights

    def _unit_scores(
        self, directions: list[Direction], rank: Rank, regression: Tensor, rows: Observations
    ) -> tuple[Tensor, Tensor]:
        """Each unit's efficient score, and its plain one."""
        units = scores.unit_scores(rows, self.layout, self.linear)
        plain = self.vector.new_zeros(len(units.scores.dense), regression.shape[1])
        for own in self.pieces:
            in_z, in_width = changes(directions, rank, own)
            by_row = own.slopes.z[:, None] * in_z + (0.0 if own.slopes.w is None else own.slopes.w[:, None] * in_width)
            plain.index_add_(0, units.unit[own.piece.rows], by_row)
        return plain - units.scores.times(self.to_linear(regression)), plain

    def _gain_along(self, directions: list[Direction], rank: Rank, regression: Tensor, step: Tensor) -> float:
        """Twice the most that the penalised log-likelihood gains along a step, which the other coefficients follow."""
        following, moves = self.to_linear(-regression @ step[:, None]), []
        for own in self.pieces:
            (in_z, in_width), ones = changes(directions, rank, own), torch.ones_like(own.slopes.z)
            in_z, in_width = in_z @ step + as_matrix(own, ones, None).times(following)[:, 0], in_width @ step
            if own.slopes.w is not None:
                in_width += as_matrix(own, 0 * ones, ones).times(following)[:, 0]
            moves.append((in_z, in_width))
        penalty = replace(self.penalty, sparse=None)

        def objective(length: float) -> float:
            total = penalty.value(self.linear + length * following[:, 0])
            for (_, piece, values, _), (in_z, in_width) in zip(self.pieces, moves, strict=True):
                z, width = values.z + length * in_z, values.width + length * in_width
                rows = log_contribution(self.layout.latent, z, (piece.kind,), z, width)
                total = total - (rows.sum() if piece.weights is None else rows @ piece.weights)
            # After late entry the two terms of a row can both overflow, far along the step.
            return float(total.nan_to_num(_HUGE, _HUGE, -_HUGE))

        # h must go on rising at every observed response.
        pairs = [(own, move[1]) for own, move in zip(self.pieces, moves, strict=True) if own.slopes.w is not None]
        fastest = max((float((-in_width / own.values.width).max()) for own, in_width in pairs), default=0.0)
        longest = 1 / max(fastest, 1 / _LONGEST_STEP)
        best = minimize_scalar(objective, bounds=(0, longest), options={"xatol": _STEP_TOLERANCE * longest})
        return max(2 * (objective(0.0) - best.fun), 0.0)

    @functools.cached_property
    def _total(self) -> Expansion:
        """With the penalties, in the estimated coordinates."""
        value, gradient, information = self.expansion
        total = Expansion(value, gradient + self.penalty.gradient(self.linear), information.plus_penalty(self.penalty))
        return pulled_back(self.layout, total, self.vector, exact=False)

    @functools.cached_property
    def _meat(self) -> Meat:
        return scores.meat_of(self.layout, self.rows, self.vector)

    @functools.cached_property
    def _penalty_matrix(self) -> sparse.csr_array:
        matrix = scores.penalty_matrix(self.penalty, self.layout.size)
        return scores.in_estimated_coordinates(self.layout, self.vector, matrix)

    def _regression(self, others: Tensor, cross: Tensor) -> Tensor | None:
        """The coefficients `(p, k)` of the regression of k scores on those of the `others`."""
        covariance = covariance_among(self.layout, self._total.information, others, self.vector)
        return None if covariance is None else covariance.factor.solve(cross * covariance.kept[:, None])

    def to_estimated(self, gradients: Tensor) -> Tensor:
        if not self.layout.coordinates.is_raw:
            return gradients
        return torch.from_numpy(scores.raw_jacobian(self.layout, self.vector).T @ gradients.numpy())

    def to_linear(self, steps: Tensor) -> Tensor:
        if not self.layout.coordinates.is_raw:
            return steps
        return torch.from_numpy(scores.raw_jacobian(self.layout, self.vector) @ steps.numpy())


def as_matrix(rows: RowDerivatives, in_z: Tensor, in_width: Tensor | None) -> RowMatrix:
    return RowMatrix.of(rows.layout, len(in_z), [(torch.arange(len(in_z)), rows.chained(in_z, in_width))])


def _is_indefinite(information: Tensor, marginal: Tensor) -> bool:
    scale = marginal.abs().clamp(min=1e-300).rsqrt() * (marginal != 0)
    return bool((torch.linalg.eigvalsh(information * scale * scale[:, None]) < -_ROUNDING).any())


def _form(matrix: sparse.csr_array, columns: Tensor) -> Tensor:
    return _symmetric(columns.T @ torch.from_numpy(matrix @ columns.numpy()))


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2
