"""Likelihoods without a finite optimum, and data that only look so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyro_trafo as pt
from tests.cases import dataset

RNG = np.random.default_rng(0)
X, NOISE, OTHER = RNG.normal(size=(3, 200))
U, TIME, EVENT = RNG.uniform(size=200), RNG.exponential(size=200), RNG.uniform(size=200) < 0.7
G, FOUR = np.repeat([0, 1], 100), np.repeat([0, 1, 2, 3], 50)
DATA = pd.DataFrame({"x": X, "other": OTHER, "g": G, "four": FOUR, "e": EVENT, "side": NOISE > 0, "first": U[0] == U})


def ordered(values):
    return pd.Categorical(values, ordered=True)


def assert_diverges(model, formula, match, *, data=DATA, options=None, **columns):
    with pytest.warns(pt.ConvergenceWarning, match=match):
        fitted = model(formula, data.assign(**columns), **(options or {})).fit()
    assert not fitted.converged


@pytest.mark.parametrize(
    ("model", "formula", "y"),
    [
        (pt.ColrNN, "y ~ g", 1 + U + 3 * G),
        (pt.ColrNN, "y ~ x + g", 1 + U + 30 * G),
        (pt.BoxCoxNN, "y ~ other + g", U - G),
        (pt.CotramNN, "y ~ g", RNG.poisson(2, 200) + 30 * G),
        (pt.CotramNN, "y ~ x + g", RNG.integers(0, 3, 200) + 3 * G),
        (pt.CoxphNN, "Surv(y, e) ~ x + g", 1 + U + 3 * G),
        (pt.CoxphNN, "Surv(I(y / 2), y, e) ~ g", 1 + U + G),
        (pt.ColrNN, "Interval(y, I(y + 0.1)) ~ g", U + 1.2 * G),
        (pt.PolrNN, "y ~ x + g", ordered(RNG.integers(0, 3, 200) + 3 * G)),
        (pt.ColrNN, "y ~ s(x) + g", U + 2 * G),
        (pt.ColrNN, "y ~ g | x", U + 2 * G),
        # The groups overlap, but not within a stratum.
        (pt.ColrNN, "y | side ~ g", U + G + 0.5 * (NOISE > 0)),
    ],
)
def test_groups_that_do_not_overlap(model, formula, y):
    assert_diverges(model, formula.replace("| side", "| C(side)"), "Separation.* 'g'[. ]", y=y)


@pytest.mark.parametrize("term", ["C(four)", "fac(four)"])
def test_only_the_level_that_stands_apart_is_named(term):
    assert_diverges(pt.BoxCoxNN, f"y ~ x + {term}", r" '\w+\(four\)\[T.2\]'[. ]", y=U + 1.01 * (FOUR == 2))


def test_a_combination_of_columns_that_orders_the_responses():
    assert_diverges(pt.ColrNN, "y ~ x + other + g", "'x', 'other'[. ]", y=(X - OTHER) ** 3)


def test_a_few_separated_rows_of_a_large_table():
    rng = np.random.default_rng(0)
    rare = np.isin(np.arange(9000), [1, 3, 5, 7, 9, 11])
    data = pd.DataFrame({"x": rng.normal(size=9000), "rare": rare, "y": rng.uniform(size=9000) + rare})
    assert_diverges(pt.BoxCoxNN, "y ~ x + rare", "'rare'", data=data)
    data.loc[1, "y"] = 0.9
    assert pt.BoxCoxNN("y ~ x + rare", data).fit().converged


def test_weights_count_as_rows():
    data = pd.DataFrame({"y": np.r_[U[:30], 1.1, 1.2], "g": [0] * 30 + [1, 1], "w": 4})
    assert_diverges(pt.BoxCoxNN, "y ~ g", "Separation", data=data, options={"weights": "w", "order": 4})


@pytest.mark.parametrize(
    ("model", "formula", "y"),
    [
        (pt.LmNN, "y ~ g", U + 30 * G),
        (pt.ColrNN, "y ~ g", np.r_[(U + G)[:-1], 0.5]),
        (pt.ColrNN, "y ~ ridge(g, la=0.01)", U + G),
        (pt.ColrNN, "y ~ x + first", np.r_[NOISE.max() + 0.1, NOISE[1:]]),
        (pt.LmNN, "y ~ x", X + 1e-4 * NOISE),
        (pt.LmNN, "y ~ 1 | g", NOISE * 1e5**G),
    ],
)
def test_what_has_a_finite_optimum_draws_no_warning(model, formula, y):
    assert model(formula, DATA.assign(y=y)).fit().converged


@pytest.mark.parametrize(
    ("formula", "y", "culprit"),
    [
        ("y ~ x + other", 3 * X, "'x' can"),
        ("y ~ ridge(x)", X, "'x'"),
        ("y ~ s(four, bs='re')", 1.5 * FOUR, "four"),
        ("y ~ g | g", NOISE * G, "scaling:g"),
        ("y | C(first) ~ 1", NOISE, "interacting:C.first"),
    ],
)
def test_a_perfect_fit(formula, y, culprit):
    assert_diverges(pt.LmNN, formula, f"Perfect fit: .*{culprit}", y=y)


def test_one_event_after_all_censored_times():
    assert_diverges(pt.SurvregNN, "Surv(y, first) ~ 1", "Perfect fit: the baseline", y=np.r_[9, TIME[1:]])


@pytest.mark.parametrize("model", [pt.SurvregNN, pt.ColrNN])
@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        (30 + X, np.where(G, np.inf, 80 + X)),
        # Events are found less often at later inspections, so the best distribution function is flat.
        (np.where(X + NOISE > 0, 9 + X, -np.inf), np.where(X + NOISE > 0, np.inf, 9 + X)),
    ],
)
def test_intervals_that_do_not_determine_the_spread(model, lower, upper):
    assert_diverges(model, "Interval(lo, hi) ~ 1", "no finite optimum", lo=lower, hi=upper)


@pytest.mark.parametrize("far", [1e6, 1e9, 1e12])
@pytest.mark.parametrize(
    ("model", "response", "columns"),
    [
        (pt.PolrNN, "y", {"y": np.r_[True, (X + NOISE > 0)[1:]]}),
        (pt.SurvregNN, "Surv(y, e)", {"y": TIME * np.exp(X), "e": np.r_[False, EVENT[1:]]}),
    ],
)
def test_one_huge_covariate_value_in_a_row_that_it_explains(model, response, columns, far):
    data = DATA.assign(x=np.r_[far, X[1:]], **columns)
    with_row, without = (model(f"{response} ~ x + other", rows).fit() for rows in (data, data[1:]))
    assert with_row.converged
    assert_allclose(with_row.confint(), without.confint(), atol=1e-4)


def test_real_groups_that_stand_apart_and_real_ones_that_touch():
    iris = dataset("datasets/iris")
    assert_diverges(pt.BoxCoxNN, "`Petal.Length` ~ Species", "Separation", data=iris)
    assert pt.BoxCoxNN("`Sepal.Length` ~ Species", iris).fit().converged
