"""Options out of range get an error that names the term and the remedy."""

import pytest

import pyro_trafo as pt
from tests.terms.simulated import responses

DATA = responses(200).assign(five=lambda d: (5 * d.x).astype(int), two=lambda d: (d.z > 0.5).astype(int), one=1.0)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, bs='spline')", "'tp', 'ts', 'cr', 'cs', 'cc', 'ps'"),
        ("te(x, z, bs='ad')", "cannot be a margin"),
        ("s(x, z, bs='cr')", r"use te\(\)"),
        ("s(five, k=6)", "k=5 or less"),
        ("s(two)", "linear term or a factor"),
        ("s(one)", "linear term or a factor"),
        ("s(x, one)", "linear term or a factor"),
        ("te(x, five, k=6)", "k=5 or less"),
        ("s(x, k=2)", "at least 3"),
        ("s(x, k=0)", "at least 3"),
        ("s(x, k=4.5)", "whole number"),
        ("s(x, k=3, bs='ps')", "at least 4"),
        ("s(x, z, k=3)", "at least 4"),
        ("te(x, z, k=[3, 4, 5])", "one for each of 2"),
        ("te(x, z, v, k=40)", "Lower k"),
        ("s(x, df=10)", "between 1 and 9"),
        ("s(x, df=0.5)", "between 1 and 9"),
        ("s(x, bs='ts', df=0)", "between 0 and 9"),
        ("s(x, df=-1)", "not negative"),
        ("te(x, z, df=2)", "between 3 and 24"),
        ("s(h, bs='re', df=7.5)", "between 0 and 7"),
        ("s(h, bs='re', k=5)", "neither k"),
        ("s(x, period=(0, 1))", "bs='cc'"),
        ("s(x, bs='cc', period=(1, 0))", "start, end"),
        ("s(x, bs='cc', period=('a', 'b'))", "start, end"),
        ("s(g)", "by="),
        ("s(x, x)", "twice"),
        ("lasso(x, la=-1)", "not negative"),
        ("grlasso(x, la=-1)", "not negative"),
        ("ridge(x, la=-1)", "not negative"),
        ("fac(g, h)", "takes 1 variable"),
        ("rwt(lasso(x), z)", "drop la"),
    ],
)
def test_is_refused(term, message):
    with pytest.raises((pt.FormulaError, pt.DataError), match=message) as caught:
        pt.LmNN(f"y ~ {term}", DATA)
    assert term.split("(")[0] + "(" in str(caught.value)


@pytest.mark.parametrize("bs", ["tp", "cr", "cc", "ps", "ts", "cs"])
def test_a_default_k_is_reduced_with_a_warning(bs):
    with pytest.warns(pt.DataWarning, match="k is reduced from 10 to 5"):
        reduced = pt.LmNN(f"y ~ s(five, bs={bs!r})", DATA).fit()
    assert reduced.log_likelihood() == pt.LmNN(f"y ~ s(five, bs={bs!r}, k=5)", DATA).fit().log_likelihood()
