"""Arrow matrices and the search for dependent columns, against dense algebra."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from pyro_trafo.design.penalties import Penalty, Quadratic
from pyro_trafo.inference.hessian.block_matrix import BlockMatrix
from pyro_trafo.linalg import dependent_columns, last_entries

SIZE = 9


def normal(*shape):
    return torch.from_numpy(np.random.default_rng(shape).normal(size=shape))


def dense(arrow):
    return torch.stack([arrow.times(column) for column in torch.eye(SIZE, dtype=torch.float64)])


@pytest.fixture(params=[0, 1, 5])
def pair(request):
    """One positive definite matrix, as an arrow and as a tensor."""
    split = SIZE - request.param
    matrix = normal(SIZE, SIZE) + normal(SIZE, SIZE).T + 12 * torch.eye(SIZE)
    matrix[split:, split:] *= torch.eye(SIZE - split)
    return BlockMatrix(matrix[:split, :split], matrix[split:, :split], matrix.diagonal()[split:]), matrix


def test_arithmetic(pair):
    (arrow, matrix), vector, kept = pair, normal(SIZE), torch.arange(SIZE) % 3 != 2
    assert_close(dense(arrow), matrix)
    assert_close(arrow.diagonal(), matrix.diagonal())
    assert_close(dense(arrow.plus_diagonal(vector)), matrix + torch.diag(vector))
    assert_close(dense(arrow.rescaled(vector)), torch.diag(vector) @ matrix @ torch.diag(vector))
    assert_close(dense(arrow.restricted(kept)), torch.where(kept & kept[:, None], matrix, torch.eye(SIZE)))


def test_penalties_add_their_hessian(pair):
    arrow, matrix = pair
    roots = normal(2, 3, 3)
    quadratics = [
        Quadratic("a", slice(1, 4), roots @ roots.mT),
        Quadratic("b", slice(min(len(arrow.head), 8), 9), None),
    ]
    penalty = Penalty(quadratics, [normal(2).exp(), normal(1).exp()], None, 1.0)
    hessian = torch.autograd.functional.hessian(penalty.value, normal(SIZE))
    assert_close(dense(arrow.plus_penalty(penalty)), matrix + hessian)
    assert_close(penalty.gradient(normal(SIZE)), hessian @ normal(SIZE))
    assert_close(dense(arrow), matrix)


def test_factor(pair):
    arrow, matrix = pair
    factor, inverse, index = arrow.factor(), matrix.inverse(), torch.tensor([8, 0, 5, 3])
    assert_close(factor.solve(normal(SIZE)), inverse @ normal(SIZE))
    assert factor.log_determinant() == pytest.approx(float(matrix.logdet()))
    assert_close(factor.inverse_diagonal(), inverse.diagonal())
    assert_close(factor.inverse_block(index), inverse[index][:, index])
    root = factor.colouring()(torch.eye(SIZE, dtype=torch.float64))
    assert_close(root.T @ root, inverse)


@pytest.mark.parametrize("place", [0, SIZE - 1])
def test_an_indefinite_matrix_is_damped(pair, place):
    arrow = pair[0].plus_diagonal(-30.0 * (torch.arange(SIZE) == place))
    factor, extra = arrow.damped_factor(0.0)
    assert arrow.factor() is None
    assert extra > 0
    assert normal(SIZE) @ factor.solve(normal(SIZE)) > 0


def test_dependent_columns_are_those_that_add_no_rank():
    design = normal(30, 3) @ normal(3, 8)
    design[:, 1], design[:, 2], design[:, 6] = 0.0, -1e8 * design[:, 0], normal(30)
    gram = design.T @ design
    assert dependent_columns(gram, gram.diagonal()).nonzero()[:, 0].tolist() == [1, 2, 5, 7]
    null = torch.linalg.svd(design / design.norm(dim=0).clamp(min=1)).Vh[4:]
    assert sorted(last_entries(null)) == [1, 2, 5, 7]
