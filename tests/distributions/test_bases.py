"""The built-in bases, their constraints, and a user's own."""

import copy
import math

import pyro
import pytest
import torch
from scipy import optimize
from torch.distributions import biject_to, constraints

import pyro_trafo as pt
from pyro_trafo.distributions.constraints import Box
from tests.distributions import reference
from tests.distributions.cases import BASES, CONTINUOUS, Cubic, LogPlusLinear, assert_close, double, random_law
from tests.distributions.reference import mp


@pytest.mark.parametrize("order", [1, 2, 10, 100])
@pytest.mark.parametrize("log_first", [False, True])
def test_bernstein_equals_its_definition(order, log_first):
    basis, y = pt.BernsteinBasis(order, (0.5, 4), log_first), [0.01, 0.5, 0.9, 3.3, 4.0, 50.0]
    theta = basis.constrain(torch.randn(order + 1, dtype=torch.float64))

    def curve(y):
        return reference.bernstein(theta, (0.5, 4), y, mp.log if log_first else mp.mpf)

    values = [curve(one) for one in y]
    assert_close(basis.evaluate(double(y)) @ theta, values, rtol=1e-12)
    assert_close(pt.TransformationDistribution(basis, theta).transform(y), values, rtol=1e-12)
    assert_close(basis.derivative(double(y)) @ theta, [mp.diff(curve, one, h=1e-20) for one in y], rtol=1e-11)
    assert_close(basis.inverse(theta, double([float(value) for value in values])), y, rtol=1e-11)


def test_count_basis_is_a_polynomial_in_the_log_of_the_next_count():
    law, y = random_law("count"), [0, 0.9, 3, 9, 40.5]
    expected = [reference.bernstein(law.theta, (0, 9), math.floor(one), mp.log1p) for one in y]
    assert_close(law.basis.evaluate(double(y)) @ law.theta, expected)
    assert_close((law.transform(y) - law.shift) / law.scale, expected)


@pytest.mark.parametrize("name", [name for name in BASES if not isinstance(BASES[name], Cubic)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_constrain_takes_any_real_tensor(name, dtype):
    basis = BASES[name]
    raw = torch.randn(4, 100, basis.size, dtype=dtype) * torch.tensor([1, 30, 1e3, 1e20])[:, None, None]
    assert basis.constraint.check(basis.constrain(raw)).all()
    sensible = pt.TransformationDistribution(basis, basis.constrain(torch.zeros(basis.size)))
    assert (sensible.log_prob([1, 2, 3]) > -4).all()


@pytest.mark.parametrize("name", BASES)
def test_constraint_is_a_bijection(name):
    basis = BASES[name]
    bijection, raw = biject_to(basis.constraint), torch.randn(basis.size, dtype=torch.float64)
    theta = bijection(raw)
    assert_close(bijection.inv(theta), raw)
    expected = torch.autograd.functional.jacobian(basis.constrain, raw).slogdet()[1]
    assert_close(bijection.log_abs_det_jacobian(raw, theta), expected)
    assert_close(pyro.param("theta", theta, constraint=basis.constraint), theta)


def test_a_tied_theta_can_start_a_parameter():
    theta = double([-1, -1, 0, 0, 2, 2])
    assert_close(pyro.param("theta", theta, constraint=BASES["bernstein"].constraint), theta, atol=1e-14)


def test_box_is_a_bijection():
    box = Box(double([-math.inf, 1, -math.inf, 1]), double([math.inf, math.inf, 2, 2]))
    bijection, raw = biject_to(box), torch.randn(50, 4, dtype=torch.float64, requires_grad=True)
    value = bijection(raw)
    assert box.check(value).all()
    assert_close(bijection.inv(value), raw)
    (slope,) = torch.autograd.grad(value.sum(), raw)
    assert_close(bijection.log_abs_det_jacobian(raw, value), slope.abs().log())


def test_generic_derivative():
    y = double([[0.1, 1.0], [2.0, 30.0]])
    assert_close(Cubic().derivative(y), torch.stack([0 * y, 1 + 0 * y, 3 * y**2], -1))
    assert_close(LogPlusLinear().derivative(y), torch.stack([0 * y, 1 / y, 1 + 0 * y], -1))


def test_generic_inverse():
    theta, z = double([0.5, 0.1, 2.0]), [-1e12, -3.0, 0.6, 40.0, 1e12]
    roots = [optimize.brentq(lambda y, z: 0.5 + 0.1 * y + 2 * y**3 - z, -1e5, 1e5, (one,), 1e-15) for one in z]
    assert_close(Cubic().inverse(theta, double(z)), roots, rtol=1e-13)
    assert_close(Cubic().inverse(theta.float(), torch.tensor(z)), roots, rtol=1e-6)


def test_generic_inverse_finds_tiny_roots():
    assert_close(LogPlusLinear().inverse(double([0, 1, 1]), double([-600.0])), [math.exp(-600)], rtol=1e-12)


def test_inverse_promotes_mixed_precision():
    law = random_law("bernstein")
    assert_close(law.basis.inverse(law.theta, torch.tensor([0.5])), law.basis.inverse(law.theta, double([0.5])))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_inference_mode_changes_nothing(name):
    law, y = random_law(name), [0.7, 2.0]
    with torch.inference_mode():
        result = law.log_prob(y)
    assert_close(result, law.log_prob(y))


def test_a_copied_basis_keeps_its_domain():
    law = copy.deepcopy(random_law("custom_log"))
    assert law.cdf([-1.0, 0.0]).tolist() == [0, 0]


def test_a_basis_that_autograd_cannot_follow_is_refused():
    class Detached(Cubic):
        def evaluate(self, y):
            return super().evaluate(y.detach())

    with pytest.raises(pt.FormulaError, match=r"define Detached\.derivative"):
        pt.TransformationDistribution(Detached(), torch.ones(3)).log_prob(1.0)


def test_a_basis_on_another_domain_is_refused():
    class Bounded(Cubic):
        domain = constraints.unit_interval

    with pytest.raises(pt.FormulaError, match=r"constraints\.real or constraints\.positive"):
        pt.TransformationDistribution(Bounded(), torch.ones(3))
