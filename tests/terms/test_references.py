"""The fits of mgcv and glmnet."""

import numpy as np
import pandas as pd
import pytest

from tests.cases import PENALISED, model_of


@pytest.mark.parametrize("name", [name for name, case in PENALISED.items() if "edf" in case])
def test_smooths_agree_with_mgcv(name):
    case = PENALISED[name]
    model, new = model_of(case).fit(), pd.DataFrame(case["newdata"])
    values = model.predict(new, "mean") if case["value"] == "mean" else model.predict(new, "pdf", q=[1]).iloc[:, 0]
    assert model.converged
    np.testing.assert_array_less(np.abs(values.to_numpy() - case["values"]), np.array(case["se"]) / 2)
    assert model.summary().smooths["edf"].item() == pytest.approx(case["edf"], rel=0.2, abs=1)


@pytest.mark.parametrize("name", [name for name, case in PENALISED.items() if "coef" in case])
def test_lasso_agrees_with_glmnet(name):
    expected = pd.Series(PENALISED[name]["coef"])
    coefficients = model_of(PENALISED[name]).fit().coef()[expected.index]
    np.testing.assert_allclose(coefficients, expected, atol=0.002)
    np.testing.assert_array_equal(coefficients == 0, expected == 0)
