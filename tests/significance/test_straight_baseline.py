"""A flexible baseline against a straight one, where the spline is on another scale and does not contain the line."""

import numpy as np

import pyro_trafo as pt


def test_the_automatic_baseline_still_tests_normality():
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    for y in (np.exp(x + noise), np.sinh(x + noise)):
        flexible, straight = (kind("y ~ x", {"x": x, "y": y}).fit() for kind in (pt.BoxCoxNN, pt.LmNN))
        assert isinstance(flexible.basis, pt.SplineBasis) and flexible.lr_test(straight).p_value < 1e-6


def test_it_holds_its_level():
    def p_value(seed):
        x, noise = np.random.default_rng(seed).normal(size=(2, 150))
        data = {"x": x, "y": 7 + x + noise}
        flexible = pt.BoxCoxNN("y ~ x", data, basis="spline", log_first=True).fit()
        return flexible.lr_test(pt.LmNN("y ~ x", data).fit()).p_value

    assert 0.01 <= np.mean([p_value(seed) < 0.05 for seed in range(100)]) <= 0.1
