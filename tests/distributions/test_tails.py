"""Far tails and narrow intervals, against mpmath."""

import math

import pytest
import torch

import pyro_trafo as pt
from tests.distributions import reference
from tests.distributions.cases import BASES, LATENTS, assert_close, double, random_law, standard
from tests.distributions.reference import mp

_SIZES = [1e-3, 0.37, 1, 3, 6.5, 8.3, 15, 19.9, 20.1, 30, 37, 40]
H = [-size for size in reversed(_SIZES)] + [0, *_SIZES]
TINY = 1e-300
every_latent = pytest.mark.parametrize("latent", LATENTS)


@every_latent
def test_log_probabilities_up_to_40(latent):
    law = standard(latent)
    for method, exact in (
        (law.log_prob, reference.log_pdf),
        (law.log_cdf, reference.log_cdf),
        (law.log_survival, reference.log_survival),
    ):
        assert_close(method(H), [exact(latent, z) for z in H], rtol=1e-12, atol=TINY)


@every_latent
@pytest.mark.parametrize("width", [1e-10, 1e-6, 1e-4, 1e-3, 0.01, 1, 25, 70])
def test_intervals(latent, width):
    expected = [reference.log_interval(latent, z, z + width) for z in H]
    assert_close(standard(latent).log_prob_interval(H, double(H) + width), expected, rtol=1e-11, atol=TINY)


@every_latent
@pytest.mark.parametrize("log_first", [False, True])
@pytest.mark.parametrize("support", [(0.5, 4.0), (1e9, 1.2e9), (1e9, 1e9 + 10), (1e-9, 2e-9)])
def test_narrow_intervals_of_a_polynomial(latent, log_first, support):
    basis = pt.BernsteinBasis(6, support, log_first)
    theta = basis.constrain(torch.randn(7, dtype=torch.float64))
    span, warp = support[1] - support[0], mp.log if log_first else mp.mpf
    lower = support[0] + span * double([-0.1, 0.0, 0.13, 0.5, 0.77, 1.0, 1.2])
    upper = torch.maximum(lower + 1e-10 * span, lower.nextafter(2 * lower))
    low, high = ([reference.bernstein(theta, support, y, warp) for y in end.tolist()] for end in (lower, upper))
    for shift in -35, 0, 35:
        law = pt.TransformationDistribution(basis, theta, shift, latent=latent)
        expected = [reference.log_interval(latent, a + shift, b + shift) for a, b in zip(low, high, strict=True)]
        assert_close(law.log_prob_interval(lower, upper), expected)


@every_latent
@pytest.mark.parametrize("entry", [-40, -12, 0, 12, 39])
def test_late_entry(latent, entry):
    law, at_risk = standard(latent).truncated(lower=entry), reference.log_survival(latent, entry)
    times = [entry + 0.01, entry + 1]
    assert_close(law.log_prob(times), [reference.log_pdf(latent, t) - at_risk for t in times])
    expected = [reference.log_survival(latent, t) - at_risk for t in times]
    assert_close(law.censored(right=True).log_prob(times), expected, atol=TINY)


def test_truncation_beyond_the_range_of_float32():
    for dtype in torch.float32, torch.float64:
        late = standard("min_extreme", dtype).truncated(lower=100.0)
        early = standard("max_extreme", dtype).truncated(upper=-100.0)
        assert late.cdf([99, 100, 101]).tolist() == early.cdf([-102, -101, -100]).tolist() == [0, 0, 1]
        assert_close(torch.stack([late.icdf(0.3), early.icdf(0.3)]), [100, -100])


@every_latent
@pytest.mark.parametrize("entry", [-3.0, 0.3, 3.0])
def test_censoring_just_after_entry(latent, entry):
    expected = reference.log_survival(latent, entry + 1e-10) - reference.log_survival(latent, entry)
    law = standard(latent).truncated(lower=entry)
    assert_close(law.censored(right=True).log_prob(entry + 1e-10), expected)
    assert_close(law.log_survival(entry + 1e-10), expected)


@every_latent
@pytest.mark.parametrize("bounds", [{}, {"upper": math.inf}, {"upper": 41.0}])
def test_hazard(latent, bounds):
    upper = bounds.get("upper", math.inf)
    expected = [mp.exp(reference.log_pdf(latent, z) - reference.log_interval(latent, z, upper)) for z in H]
    assert_close(standard(latent).truncated(**bounds).hazard(H), expected, atol=TINY)


@every_latent
def test_quantiles(latent):
    p = [1e-300, 1e-100, 1e-20, 1e-8, 0.5, 1 - 1e-8, 1 - 1e-15]
    z = standard(latent).icdf(p).tolist()
    assert_close([float(reference.log_cdf(latent, one)) for one in z], [mp.log(one) for one in p], rtol=1e-12)


@pytest.mark.parametrize("latent", ["normal", "logistic", "max_extreme"])
def test_quantiles_after_truncation_far_out(latent):
    z = standard(latent).truncated(lower=40.0).icdf([0.1, 0.9]).tolist()
    survival = [reference.log_survival(latent, one) - reference.log_survival(latent, 40) for one in z]
    assert_close([float(one) for one in survival], [math.log(0.9), math.log(0.1)])


@every_latent
@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 1e-3), (torch.float64, 1e-9)])
@pytest.mark.parametrize("ends", [(0, 0), (-math.inf, 0), (0, math.inf), (0, 0.5), (0, 2**-20)])
def test_values_and_gradients_in_both_precisions(latent, dtype, rtol, ends):
    def exact(z):
        if ends[0] == ends[1]:
            return reference.log_pdf(latent, z)
        return reference.log_interval(latent, z + ends[0], z + ends[1])

    shift = torch.tensor([-80, *H, 80], dtype=dtype, requires_grad=True)
    law = pt.TransformationDistribution(pt.LinearBasis(), shift.new_tensor([0, 1]), shift, latent=latent)
    result = law.log_prob_interval(*ends)
    points, info = [mp.mpf(z) for z in shift.tolist()], torch.finfo(dtype)
    assert_close(result, [exact(z) for z in points], rtol / 30, atol=info.tiny * 100)
    slopes = [mp.diff(exact, z, h=mp.mpf(10) ** -20) for z in points]
    assert_close(torch.autograd.grad(result.sum(), shift)[0], slopes, rtol, atol=10 * info.eps)


@every_latent
@pytest.mark.parametrize("name", BASES)
def test_open_ends_and_unused_branches_keep_gradients_finite(latent, name):
    basis, inf = BASES[name], math.inf
    raw, shift = (torch.zeros(basis.size, requires_grad=True), torch.tensor([[-30.0], [0], [30]]).requires_grad_())
    lower = torch.tensor([-inf, -inf, 2, 0, 1, 1, 1], requires_grad=True)
    upper = torch.tensor([inf, 2, inf, inf, 1, 2, 3e38], requires_grad=True)
    entry = torch.tensor([-inf, 0, 1, -inf, 0, -inf, 0], requires_grad=True)
    law = pt.TransformationDistribution(basis, basis.constrain(raw), shift, latent=latent)
    result = law.truncated(lower=entry, upper=inf).censored(upper=upper).log_prob(lower)
    assert result.isfinite().all()
    gradients = torch.autograd.grad(result.sum(), [raw, shift, lower, upper, entry], materialize_grads=True)
    assert all(gradient.isfinite().all() for gradient in gradients)


@every_latent
@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("bad", [math.nan, math.inf, -1e30, 1e30])
def test_a_masked_value_leaves_the_gradient_alone(latent, name, bad):
    raw = torch.zeros(BASES[name].size, requires_grad=True)
    law = pt.TransformationDistribution(BASES[name], BASES[name].constrain(raw), 0.3, 1, latent, validate_args=False)
    masked = law.mask(torch.tensor([True, False])).log_prob(torch.tensor([2.0, bad])).sum()
    expected = torch.autograd.grad(law.log_prob(2.0), raw, retain_graph=True)[0]
    assert_close(torch.autograd.grad(masked, raw)[0], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["log_linear", "log_bernstein"])
def test_float32_gradient_at_tiny_and_huge_responses(name):
    law, gradients = random_law(name, dtype=torch.float32), []
    for dtype in torch.float32, torch.float64:
        y = torch.tensor([1e-30, 1e30], dtype=dtype, requires_grad=True)
        gradients += torch.autograd.grad(law.log_prob(y).sum(), y)
    assert_close(*gradients, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_counts_beyond_the_integers_of_float32(dtype):
    counts, theta = ([10**5, 2**24 - 1, 2**24, 2**24 + 2, 2**24 + 4, 10**9], torch.tensor([-3.0, 0, 1, 3], dtype=dtype))
    law = pt.TransformationDistribution(pt.CountBasis(3, (0, 1e8)), theta)
    ends = [[reference.bernstein(theta, (0, 1e8), y, mp.log1p) for y in (n - 1, n)] for n in counts]
    expected = [reference.log_interval("logistic", *pair) for pair in ends]
    assert_close(law.log_prob(torch.tensor(counts)), expected, rtol=1e-6)
