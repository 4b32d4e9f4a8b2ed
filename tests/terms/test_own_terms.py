"""Terms that the user writes, and row-wise products of terms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pyro_trafo as pt
from tests.terms.simulated import Hinges, covariates, edf_of, noise, rmse, wave

DATA = covariates(400).assign(y=lambda d: wave(d.x) * (1 + d.w) + 0.3 * noise(400))


class Harmonics(pt.Term):
    def __init__(self, period=1.0):
        self.period = period

    def design(self, x):
        return np.column_stack([np.sin(2 * np.pi * x / self.period), np.cos(2 * np.pi * x / self.period)])

    def names(self):
        return ["sine", "cosine"]


class Levels(pt.Term):
    def design(self, g):
        return np.eye(len(g.categories))[g.codes]

    def penalties(self):
        return [np.eye(8)]


def fitted(terms, data=DATA, **kinds):
    return pt.LmNN(f"y ~ {terms}", data, terms={"hinges": Hinges, "harmonics": Harmonics} | kinds).fit()


def test_an_unpenalised_term_is_least_squares():
    model = fitted("harmonics(x, period=0.9)")
    other = sm.OLS(DATA.y, sm.add_constant(Harmonics(0.9).design(DATA.x))).fit()
    assert list(model.coef().index) == ["sine", "cosine"]
    np.testing.assert_allclose(model.coef(), -other.params.iloc[1:] / np.sqrt(other.ssr / 400), atol=1e-6)


def test_state_comes_from_the_training_rows(tmp_path):
    model = fitted("hinges(x, knots=8) + hinges(z)")
    assert rmse(model.predict(type="mean"), wave(DATA.x)) < 0.15
    assert edf_of(model).iloc[0] > 3 > edf_of(model).iloc[1]
    model.save(tmp_path / "model")
    for one in (model, pt.load(tmp_path / "model", terms={"hinges": Hinges})):
        np.testing.assert_allclose(one.predict(DATA[:2]), model.predict()[:2])


def test_an_identity_penalty_on_dummies_is_a_random_effect():
    data = DATA.assign(y=DATA.y + (DATA.h < "n"))
    np.testing.assert_allclose(
        fitted("own(h)", data, own=Levels).coef(), fitted("s(h, bs='re')", data).coef(), atol=1e-3
    )


def test_the_coordinates_of_a_penalised_term_do_not_matter():
    mixing = np.random.default_rng(0).normal(size=(5, 5))

    class Mixed(Hinges):
        def design(self, x):
            return super().design(x) @ mixing

        def penalties(self):
            return [1e-6 * mixing.T @ super().penalties()[0] @ mixing]

    for extra in ("", " + x"):
        mixed = fitted("mixed(x)" + extra, mixed=Mixed)
        np.testing.assert_allclose(mixed.predict(), fitted("hinges(x)").predict(), atol=1e-3)


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("design", np.ones((3, 5)), "must have shape"),
        ("design", np.full((400, 5), np.nan), "not finite"),
        ("penalties", [np.eye(2)], "must have shape"),
        ("penalties", [-np.eye(5)], "positive semi-definite"),
        ("penalties", [1e-10 * np.triu(np.ones((5, 5)))], "symmetric"),
        ("penalties", [np.diag([np.inf, 1, 1, 1, 1])], "finite"),
        ("names", ["one"], "5 columns but 1 names"),
        ("names", list("aabcd"), "'a'"),
    ],
)
def test_a_faulty_term_is_named(method, result, message):
    with pytest.raises(pt.TrafoError, match=message) as caught:
        fitted("own(x)", own=type("Own", (Hinges,), {method: lambda *_: result}))
    assert "own(x)" in str(caught.value)


@pytest.mark.parametrize(
    ("product", "plain"),
    [("rwt(x, w)", "x:w"), ("w + rwt(g, w)", "w + g:w"), ("w + rwt(w, fac(g))", "w + g:w")],
)
def test_rwt_of_plain_terms_is_their_interaction(product, plain):
    np.testing.assert_allclose(fitted(product).predict(), fitted(plain).predict(), atol=1e-6)


@pytest.mark.parametrize("product", ["rwt(s(x), w)", "rwt(w, s(x))"])
def test_rwt_of_a_smooth_and_a_number_is_by(product):
    np.testing.assert_allclose(fitted(f"w + {product}").predict(), fitted("s(x, by=w)").predict(), atol=1e-3)


def test_rwt_of_two_smooths_is_ti():
    product = fitted("rwt(s(x, k=5, bs='cr'), s(w, k=5, bs='cr'))")
    np.testing.assert_allclose(product.predict(), fitted("ti(x, w)").predict(), atol=2e-3)


def test_rwt_with_a_random_effect_gives_a_new_level_zero():
    model = fitted("rwt(s(h, bs='re'), w)", DATA.assign(y=DATA.y + DATA.w * (DATA.h < "n")))
    terms = model.predict(pd.DataFrame({"h": ["new", "k"], "w": 1.0}), "terms").iloc[:, 0]
    assert abs(terms.iloc[0]) < 1e-12 < 0.1 < abs(terms.iloc[1])


def test_rwt_refuses_a_new_level_of_a_fixed_factor():
    with pytest.raises(pt.DataError, match="'new'"):
        fitted("rwt(s(h, bs='re'), g)").predict(pd.DataFrame({"h": ["k"], "g": "new"}))
