"""Bad arguments, and the forms in which good ones come."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_trafo as pt
from tests.distributions.cases import BASES, Cubic, assert_close, random_law, standard

Law, LINEAR = pt.TransformationDistribution, pt.LinearBasis()
BAD = [
    (lambda: Law("bernstein", torch.zeros(2)), "must be a Basis"),
    (lambda: Law(pt.Basis(), torch.zeros(2)), "must define size"),
    (lambda: Law(LINEAR, torch.ones(3)), r"shape \(\.\.\., 2\)"),
    (lambda: Law(LINEAR, [0.0, 0.0]), r"theta\[1\] > 0"),
    (lambda: Law(pt.OrdinalBasis(3), [1.0, 0.0]), "non-decreasing"),
    (lambda: Law(pt.OrdinalBasis(2), [math.nan]), "finite"),
    (lambda: Law(Cubic(), [0.0, -1.0, 0.0]).log_prob(1.0), "must increase"),
    (lambda: Law(LINEAR, torch.ones(3, 2), torch.zeros(4)), r"theta \(3,\), shift \(4,\)"),
    (lambda: standard("normal", shift=math.nan), "shift must be finite"),
    (lambda: standard("normal", scale=0.0), "scale must be positive"),
    (lambda: standard("logistc"), "Did you mean 'logistic'"),
    (lambda: standard("normal").log_prob(math.nan), "must not be NaN"),
    (lambda: standard("normal").log_prob(math.inf), "within the support"),
    (lambda: standard("normal").icdf(1.5), "between 0 and 1"),
    (lambda: standard("normal").log_prob_interval(2.0, 1.0), "must not exceed"),
    (lambda: standard("normal").censored(upper=1.0).log_prob(2.0), "must not exceed"),
    (lambda: standard("normal").censored(upper=math.nan), "must not be NaN"),
    (lambda: standard("normal").censored(upper=1.0).censored(upper=2.0), "once"),
    (lambda: standard("normal").censored(right=True, left=True), "both left- and right"),
    (lambda: standard("normal", validate_args=False).censored(right=~torch.tensor([0, 1])), "boolean mask"),
    (lambda: standard("normal").truncated(lower=1.0, upper=1.0), "lower < upper"),
    (lambda: standard("normal").truncated(lower=math.nan), "must not be NaN"),
    (lambda: random_law("linear", shape=(3,)).log_prob(torch.ones(4)), "do not broadcast"),
    (lambda: random_law("linear", shape=(3,)).censored(right=[True, False]), "do not broadcast"),
    (lambda: random_law("linear", shape=(3,)).expand((1,)), "Cannot expand"),
    (lambda: random_law("log_linear").log_prob(0.0), "within the support"),
    (lambda: random_law("count").log_prob(1.5), "within the support"),
    (lambda: random_law("count").log_prob(-1), "within the support"),
    (lambda: random_law("count").truncated(lower=1.2, upper=1.8), "possible response"),
    (lambda: random_law("ordinal").log_prob(6), "within the support"),
    (lambda: pt.BernsteinBasis(0, (0, 1)), "at least 1"),
    (lambda: pt.BernsteinBasis(101, (0, 1)), "at most 100"),
    (lambda: pt.BernsteinBasis(5), "two numbers"),
    (lambda: pt.BernsteinBasis(5, (1, 1)), "lower < upper"),
    (lambda: pt.BernsteinBasis(5, (0, 1), log_first=True), "must be positive"),
    (lambda: pt.CountBasis(5, (-0.5, 4)), "below zero"),
    (lambda: pt.OrdinalBasis(1), "at least 2"),
    (lambda: BASES["bernstein"].constrain(torch.zeros(3)), r"shape \(\.\.\., 6\)"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_a_clear_error(call, message):
    with pytest.raises((pt.DataError, pt.FormulaError), match=message):
        call()


def test_without_validation_impossible_values_have_no_probability():
    for name, values in ("log_linear", [0, -1]), ("count", [-1, 1.5]), ("ordinal", [-1, 0.5, 6, 1e30]):
        assert (random_law(name, validate_args=False).log_prob(values) == -math.inf).all()


def test_discrete_distributions_have_no_rsample_and_counts_no_enumeration():
    with pytest.raises(NotImplementedError, match="no rsample"):
        random_law("ordinal").rsample()
    with pytest.raises(NotImplementedError, match="Only an OrdinalBasis"):
        random_law("count").enumerate_support()


@pytest.mark.parametrize("form", [list, np.array, pd.Series, torch.tensor, lambda x: np.array(x[::-1])[::-1]])
def test_columns_in_any_form(form):
    law = standard("min_extreme").censored(right=form([True, False]))
    assert_close(law.log_prob(form([1, 2])), [-math.e, 2 - math.e**2])
