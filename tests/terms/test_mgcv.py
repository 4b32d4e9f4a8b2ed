"""The REML fits of mgcv, for each basis and option."""

import numpy as np
import pytest

import pyro_trafo as pt
from tests.terms.mgcv_cases import CASES, CONTEXT, REFERENCE, table

#: In standard errors. mgcv cuts a field down in the metric of the regions' row counts, and we weigh regions alike.
LIMITS = {"mrf_low_rank": 1.0}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_mgcv(name):
    (source, formula), expected = CASES[name], REFERENCE["fits"][name]
    is_binary, rows = formula.startswith("yes"), table(source).iloc[expected["rows"]]
    model = (pt.PolrNN if is_binary else pt.LmNN)(formula, table(source), context=CONTEXT).fit()
    values = model.predict(rows, "pdf", q=[1]).iloc[:, 0] if is_binary else model.predict(rows, "mean")
    assert model.converged
    assert np.max(np.abs(values.to_numpy() - expected["values"]) / expected["se"]) < LIMITS.get(name, 0.5)
    edf = model.edf - model.basis.size if name == "fx" else model.summary().smooths.edf.sum()
    assert edf == pytest.approx(expected["edf"], rel=0.2, abs=1)
