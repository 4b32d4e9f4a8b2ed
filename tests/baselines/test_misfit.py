"""The warnings of a baseline that does not suit the responses, and that their remedies work."""

import numpy as np
import pandas as pd
import pytest

import pyro_trafo as pt

x, noise = np.random.default_rng(0).normal(size=(2, 1000))


@pytest.mark.parametrize("options", [{"basis": "bernstein"}, {"order": 6}, {"basis": pt.BernsteinBasis(8, (0, 200))}])
def test_a_polynomial_that_loses_is_warned_of_with_its_loss(options):
    data = {"x": x, "y": np.exp(x + noise)}
    with pytest.warns(pt.DataWarning, match="fits y badly.*basis='spline'") as caught:
        polynomial = pt.BoxCoxNN("y ~ x", data, **options).fit()
    loss = pt.BoxCoxNN("y ~ x", data).fit().log_likelihood() - polynomial.log_likelihood()
    assert float(str(caught[0].message).split("about ")[1].split()[0]) == pytest.approx(loss, abs=1.5)


def test_two_modes_that_a_covariate_explains_draw_no_warning():
    data = {"g": x > 0, "y": 8 * (x > 0) + noise}
    assert pt.BoxCoxNN("y ~ g", data, order=1).basis.order == 1
    with pytest.warns(pt.DataWarning, match="fits y badly"):
        pt.BoxCoxNN("y ~ 1", data, order=1)


@pytest.mark.parametrize(("ends", "remedy"), [((0, None), r"\(0, None\)"), ((-1.1, 1), r"\(-1.1, 1\)")])
@pytest.mark.parametrize("basis", ["bernstein", "spline"])
def test_an_ignored_point_mass_is_warned_of(ends, remedy, basis):
    data = {"x": x, "y": (x + noise).clip(*ends)}
    with pytest.warns(pt.DataWarning, match=f"point mass.*bounds={remedy}"):
        pt.BoxCoxNN("y ~ x", data, basis=basis)
    assert pt.BoxCoxNN("y ~ x", data, basis=basis, bounds=ends).fit().coef()["x"] == pytest.approx(-1.04, abs=0.06)


def test_tied_times_are_warned_of_and_both_remedies_give_kaplan_meier():
    life = np.ceil(2.5 * np.random.default_rng(0).exponential(size=1000))
    data = pd.DataFrame({"t": np.minimum(life, 5), "e": life <= 5})
    with pytest.warns(pt.DataWarning, match='heavy ties.*basis="step".*Interval'):
        pt.CoxphNN("Surv(t, e) ~ 1", data)
    data = data.assign(lower=data.t - data.e, upper=data.t.where(data.e))
    for model in pt.CoxphNN("Surv(t, e) ~ 1", data, basis="step"), pt.CoxphNN("Interval(lower, upper) ~ 1", data):
        survival = model.fit().predict(data[:1], "survival", q=[1, 2, 3]).iloc[0]
        np.testing.assert_allclose(survival, [0.693, 0.465, 0.307], atol=0.002)


def test_a_mass_among_the_other_values_is_a_heavy_tie():
    with pytest.warns(pt.DataWarning, match="heavy ties: 30% of the rows are at 0"):
        pt.ColrNN("y ~ x", {"x": x, "y": np.where(np.arange(1000) < 300, 0, noise)})


def test_ties_do_not_pass_for_a_better_fit():
    with pytest.warns(pt.DataWarning, match="heavy ties"):
        model = pt.ColrNN("y ~ x", {"x": x, "y": np.floor(np.exp(0.7 + (x + noise) / 2))})
    assert model.fit().predict({"x": [0.0]}, "pdf", q=np.linspace(0, 5, 200)).max(axis=None) < 1
