"""The same values and derivatives in eager mode, under torch.func, compiled, traced and under autocast."""

import itertools
import math

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.func import grad, jacfwd, jacrev, vmap

import pyro_trafo as pt
from pyro_trafo.distributions.bases.thresholds import StepBasis
from tests.distributions.cases import BASES, CONTINUOUS, LATENTS, assert_close, double, standard

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)

ALL_BASES = BASES | {"step": StepBasis(double([0, 1, 2, 3, 5, 8]))}
LAPLACE = torch.distributions.Laplace(double(0.0), double(1.0))
#: The latent distributions take turns.
LATENT_OF = dict(zip(ALL_BASES, itertools.cycle(LATENTS), strict=False))
Y, OTHER_Y = double([1, 2, 3, 2]), double([3, 1, 1, 3])
MASK = torch.tensor([True, False, True, False])
KINDS = {
    "exact": lambda d, y: d,
    "right": lambda d, y: d.censored(right=MASK),
    "both_sides": lambda d, y: d.censored(left=MASK, right=~MASK & (y > 2)),
    "interval": lambda d, y: d.censored(upper=y + y.new_tensor([0, 1, math.inf, 2])),
    "late_entry": lambda d, y: d.truncated(lower=y - 1).censored(right=MASK),
    "truncated": lambda d, y: d.truncated(lower=y - 1, upper=y + 2).censored(left=MASK),
}


def distribution(name, parameters, latent=None):
    basis = ALL_BASES[name]
    theta, scale = basis.constrain(parameters[2:]), parameters[1].exp() / 3
    latent = latent or LATENT_OF[name]
    return pt.TransformationDistribution(basis, theta, parameters[0], scale, latent, validate_args=False)


def start(name):
    return 0.3 * torch.randn(ALL_BASES[name].size + 2, dtype=torch.float64)


def log_probs(name, kind):
    return lambda parameters, y: KINDS[kind](distribution(name, parameters), y).log_prob(y)


def quantiles(name):
    return lambda parameters, y: distribution(name, parameters).icdf(y / 5.1)


def value_and_gradient(function, parameters, y):
    parameters = parameters.detach().requires_grad_()
    value = function(parameters, y)
    weighted = (value * torch.arange(1, value.numel() + 1).reshape(value.shape)).sum() + 0 * parameters.sum()
    assert value.isfinite().all()
    return torch.cat([value.detach().flatten(), torch.autograd.grad(weighted, parameters)[0]])


def assert_like_eager(candidate, function, parameters):
    for y in Y, OTHER_Y:
        parameters = parameters.flip(0)
        expected = value_and_gradient(function, parameters, y)
        assert_close(value_and_gradient(candidate, parameters, y), expected, atol=1e-11)


def assert_like_eager_under_vmap(function, parameters):
    y = torch.stack([Y, OTHER_Y])
    expected = [value_and_gradient(function, *one) for one in zip(parameters, y, strict=True)]
    values = vmap(function)(parameters, y)
    for jacobian in jacrev, jacfwd:
        gradients = torch.arange(1.0, 5.0).double() @ vmap(jacobian(function))(parameters, y)
        assert_close(torch.cat([values, gradients], 1), torch.stack(expected), atol=1e-11)


#: One basis meets every kind, and the others take turns. `tests/studies/execution_modes.py` has every pair.
PAIRS = [("log_bernstein", kind) for kind in KINDS]
PAIRS += zip([name for name in ALL_BASES if name != "log_bernstein"], itertools.cycle(reversed(KINDS)), strict=False)
PAIRS += [(name, "icdf") for name in ("bernstein", "spline", "cubic", "ordinal", "count")]
every_pair = pytest.mark.parametrize(("name", "kind"), PAIRS)


def function_of(name, kind):
    return quantiles(name) if kind == "icdf" else log_probs(name, kind)


@every_pair
def test_vmap_and_forward_mode(name, kind):
    assert_like_eager_under_vmap(function_of(name, kind), torch.stack([start(name), start(name)]))


@every_pair
def test_a_trace_recorded_without_gradients(name, kind):
    function = function_of(name, kind)
    traced = torch.jit.trace(function, (start(name), Y), check_trace=False)
    with torch.jit.optimized_execution(False):
        assert_like_eager(traced, function, start(name))


@pytest.mark.parametrize(("name", "kind"), [("log_bernstein", "late_entry"), ("step", "interval"), ("cubic", "icdf")])
def test_a_full_graph_compile(name, kind):
    function = function_of(name, kind)
    torch.compiler.reset()
    assert_like_eager(torch.compile(function, fullgraph=True, backend="eager"), function, start(name))


def test_a_torch_latent_in_every_mode():
    def function(parameters, y):
        d = distribution("linear", parameters, LAPLACE)
        return torch.cat([d.censored(right=MASK).log_prob(20 * y - 40), d.icdf(10 ** (0.7 - y))])

    parameters = start("linear")
    assert_like_eager(lambda *both: vmap(function)(*(one[None] for one in both))[0], function, parameters)
    assert_like_eager(torch.jit.trace(function, (parameters, Y), check_trace=False), function, parameters)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("log_bernstein", "late_entry"), ("cubic", "both_sides"), ("cubic", "interval"), ("count", "exact")],
)
def test_a_trace_holds_for_values_outside_the_support(name, kind):
    function, parameters = log_probs(name, kind), start(name).requires_grad_()
    traced = torch.jit.trace(function, (parameters, Y), check_trace=False)
    y = double([-1, 1e200, math.nan, 2])
    results = [one(parameters, y) for one in (traced, function)]
    torch.testing.assert_close(*results, equal_nan=True)
    assert_close(*(torch.autograd.grad(result[3], parameters)[0] for result in results))


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("entry", [None, 1.5])
def test_the_short_path_for_one_sided_events_agrees_with_the_general_one(name, entry):
    y, parameters = double([-1, 0, 0.7, 1.5, 2, 9, 1e200, math.nan])[:, None], start(name).requires_grad_()
    right, left = torch.tensor([[False, True, False], [False, False, entry is None]])
    d = distribution(name, parameters).truncated(lower=entry).censored(right=right, left=left if left.any() else None)
    general = d.log_prob_interval(y.masked_fill(left, -math.inf), y.masked_fill(right, math.inf))
    results = d.log_prob(y)[:-1], general[:-1]
    assert_close(*results)
    assert d.log_prob(y)[-1].isnan().all()
    gradients = (
        torch.autograd.grad(one[:-1].nan_to_num(0, 0, 0).sum(), parameters, retain_graph=True) for one in results
    )
    assert_close(*(gradient[0] for gradient in gradients))


def test_validation_works_under_vmap():
    log_prob = vmap(lambda scale: standard("normal", scale=scale).log_prob(0.0))
    assert_close(log_prob(double([1, 2])).exp(), [1 / math.sqrt(2 * math.pi), 2 / math.sqrt(2 * math.pi)])
    with pytest.raises(pt.DataError, match="scale must be positive"):
        log_prob(double([1, -2]))


def test_the_forward_derivative_of_a_quantile():
    basis = pt.BernsteinBasis(order=5, support=(0.0, 1.0))

    def quantile(shift):
        return pt.TransformationDistribution(basis, basis.constrain(torch.zeros(6)), shift).icdf(0.3)

    # These coefficients give h(y) = 6 y - 3 + shift.
    for derivative in grad, jacfwd:
        assert_close(derivative(quantile)(torch.tensor(0.2)), -1 / 6, rtol=1e-5)


def by_autograd(function):
    def derivative(x):
        x = x if x.requires_grad else x.clone().requires_grad_()
        return torch.autograd.grad(function(x), x, create_graph=True)[0]

    return derivative


def by_dual_numbers(function):
    def derivative(x):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(x, torch.ones_like(x)))).tangent

    return derivative


def moved(name, x, latent=None):
    return distribution(name, x * torch.linspace(1, 2, ALL_BASES[name].size + 2).double(), latent)


#: Functions of one number, and whether they have a third derivative.
SCALARS = {
    "log_prob": (lambda x: moved("log_bernstein", x).truncated(lower=x).censored(right=MASK).log_prob(Y + x).sum(), 1),
    "own_basis": (lambda x: moved("custom_log", x).log_prob(1 + x), 1),
    "closed_form_quantile": (lambda x: moved("log_linear", x).icdf(x), 1),
    "quantile": (lambda x: moved("bernstein", x).icdf(x), 0),
    "torch_cdf": (lambda x: moved("linear", x, torch.distributions.Cauchy(x, 1 + x)).cdf(1 + x), 1),
    "torch_quantile": (lambda x: standard(torch.distributions.Normal(x, 1 + x)).icdf(x), 0),
    "own_constraint": (lambda x: BASES["cubic"].prior().log_prob(x + double([1, 2, 3])), 0),
}


@pytest.mark.parametrize("name", SCALARS)
def test_derivatives_of_each_order_and_mode_are_right_or_refused(name):
    (function, has_third), x, step = SCALARS[name], double(0.3), 1e-5
    lower_order, expected = function, []
    for _ in range(2 + has_third):
        expected.append((lower_order(x + step) - lower_order(x - step)) / (2 * step))
        lower_order = by_autograd(lower_order)
    for modes in (
        [jacfwd],
        [by_dual_numbers],
        [jacfwd, jacfwd],
        [jacrev, jacfwd],
        [jacfwd, jacrev],
        [by_autograd, by_dual_numbers],
        [by_autograd] * 3,
        [jacfwd, jacfwd, jacrev],
    ):
        derivative = function
        for mode in modes:
            derivative = mode(derivative)
        if len(modes) <= len(expected):
            assert_close(derivative(x), expected[len(modes) - 1], rtol=1e-5, atol=1e-8)
        else:
            with pytest.raises(NotImplementedError, match="up to order 2"):
                derivative(x)


@pytest.mark.parametrize("summary", ["mean", "variance", "entropy"])
def test_derivatives_of_an_integral_with_moving_ends(summary):
    def ours(x):
        value = getattr(standard("normal", shift=x).truncated(lower=x, upper=3 * x + 1), summary)
        return value() if callable(value) else value

    def closed_form(x):
        ends = torch.stack([2 * x, 4 * x + 1])
        kept = torch.special.ndtr(ends).diff()[0]
        density = (-(ends**2) / 2).exp() / math.sqrt(2 * math.pi) / kept
        first, second = -density.diff()[0], -(ends * density).diff()[0]
        entropy = (math.sqrt(2 * math.pi * math.e) * kept).log() + second / 2
        return {"mean": first - x, "variance": 1 + second - first**2, "entropy": entropy}[summary]

    for derivative in by_dual_numbers, lambda f: by_autograd(by_autograd(f)), torch.func.hessian:
        assert_close(derivative(ours)(double(0.3)), derivative(closed_form)(double(0.3)), rtol=1e-7)


class Mixed(pt.Basis):
    """A basis with a matrix product, which autocast would round."""

    size = 2

    def evaluate(self, y):
        return torch.stack([torch.ones_like(y), y], -1) @ torch.tensor([[1.0, -401.0], [0.0, 0.2]])

    def constrain(self, raw):
        return pt.LinearBasis().constrain(raw)


@pytest.mark.parametrize(
    ("basis", "y"),
    [
        (pt.BernsteinBasis(5, (1990, 2020)), 2003.0),
        (pt.CountBasis(5, (1990, 2020)), 2003),
        (pt.OrdinalBasis(400), 301),
        (Mixed(), 2003.0),
    ],
)
def test_autocast_rounds_the_networks_only(basis, y):
    parts, x = [nn.Linear(2, size) for size in (basis.size, 1, 1)], torch.randn(4, 2)

    def results(d):
        return torch.stack([d.cdf(y), d.log_prob(torch.tensor(y)), d.icdf(0.3)])

    with torch.autocast("cpu", torch.bfloat16):
        rounded = results(pt.TransformationNet(basis, *parts)(x))
        raw, shift, scaling = (part(x) for part in parts)
        by_hand = results(pt.TransformationDistribution(basis, basis.constrain(raw), shift[:, 0]))
    theta, shift, scale = basis.constrain(raw.float()), shift[:, 0].float(), (scaling[:, 0].float() / 2).exp()
    assert (raw.dtype, rounded.dtype) == (torch.bfloat16, torch.float32)
    assert_close(rounded, results(pt.TransformationDistribution(basis, theta, shift, scale)), rtol=1e-6)
    if not isinstance(basis, Mixed):
        assert_close(by_hand, results(pt.TransformationDistribution(basis, theta, shift)), rtol=1e-6)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_scalars_on_the_cpu_go_with_parameters_on_a_device(name):
    theta, one = BASES[name].constrain(torch.zeros(2, BASES[name].size, device="meta")), torch.tensor(1.0)
    d = pt.TransformationDistribution(BASES[name], theta, one, one).truncated(lower=one / 2).censored(right=one > 0)
    assert all(result.is_meta for result in (d.log_prob(one), d.cdf(one), d.icdf(one / 3), d.rsample()))
