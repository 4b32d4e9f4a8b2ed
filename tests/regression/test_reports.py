"""Printing a model, and its summary."""

import numpy as np
import pytest

import pyro_trafo as pt
from tests.regression.by_hand import simulated

DATA = simulated()


def test_printing_shows_the_state_and_the_parts():
    model = pt.PolrNN("grade | g ~ x | z", DATA)
    words = " ".join(str(model).split())
    for part in ("untrained", "ordinal: poor < fair", "OrdinalBasis", "interacting g", "shifting x", "scaling z"):
        assert part in words
    assert "(trained; 200 rows)" in str(model.fit())
    assert f"{model.coef()['x']:.4g}" in str(model)


@pytest.mark.parametrize("call", ["predict", "summary", "vcov", "confint", "log_likelihood", "simulate", "residuals"])
def test_an_untrained_model_asks_for_a_fit(call):
    with pytest.raises(pt.NotFittedError, match=r"fit\(\)"):
        getattr(pt.LmNN("y ~ x", DATA), call)()


@pytest.mark.parametrize(
    ("name", "response", "phrases"),
    [
        ("ColrNN", "y", ["log-odds ratios", "positive coefficient means smaller responses"]),
        ("CoxphNN", "Surv(time, event)", ["log-hazard ratios", "earlier events", f"{DATA.event.sum()} exact"]),
        ("SurvregNN", "Surv(entry, time, event)", ["right-censored", "late entry"]),
        ("LmNN", "y", ["standard deviations"]),
        ("LehmannNN", "y", ["reverse-time hazard"]),
    ],
)
def test_the_summary_says_how_to_read_a_coefficient(name, response, phrases):
    model = getattr(pt, name)(f"{response} ~ x", DATA).fit()
    for phrase in [*phrases, f"{model.log_likelihood():.2f}", f"{model.coef()['x']:.4g}"]:
        assert phrase in str(model.summary())


def test_ratios_are_what_the_summary_says():
    model = pt.CoxphNN("Surv(time, event) ~ x", DATA).fit()
    hazards = model.predict({"x": [0, 1]}, "hazard", q=[1, 2]).to_numpy()
    np.testing.assert_allclose(hazards[1] / hazards[0], model.summary().coefficients.loc["x", "exp(coef)"])


def test_names_are_escaped_in_a_notebook():
    data = {"<b>": DATA.grade.cat.rename_categories("<i>{}".format), "<u>": DATA.x, "g": "<script>" + DATA.g}
    page = pt.PolrNN("`<b>` ~ `<u>` + g", data, fixed={"<u>": -1}).fit().summary()._repr_html_()
    for tag in ("b", "i", "u", "script"):
        assert f"<{tag}>" not in page
        assert f"&lt;{tag}&gt;" in page


def test_long_names_stay_whole():
    name = "a_long_name_" * 6
    summary = pt.LmNN(f"y ~ {name}", DATA.rename(columns={"g": name})).fit().summary()
    assert f"{name}[T.c]" in str(summary)
    assert f"{name}[T.c]" in summary._repr_html_()


def test_the_summary_marks_a_covariate_that_does_more_than_shift():
    assert "The effect of 'z' is more than a shift" in str(pt.LmNN("y ~ x + z | z", DATA).fit().summary())
