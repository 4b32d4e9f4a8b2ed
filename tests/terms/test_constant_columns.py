import numpy as np
import pytest

import pyro_trafo as pt


@pytest.mark.parametrize("term", ["lasso({}, la=0.01)", "grlasso({}, la=0.01)", "ridge({}, la=0.1)", "ridge({})"])
@pytest.mark.parametrize("others", [["z", "w"], []])
def test_a_constant_in_a_penalised_term_is_named_and_changes_nothing(term, others):
    x, z, w, noise = np.random.default_rng(0).normal(size=(4, 200))
    data = {"y": x + z / 2 + noise, "x": x, "z": z, "w": w, "k": np.full(200, 5.0)}
    with pytest.warns(pt.DataWarning, match="'k': constant"):
        model = pt.LmNN(f"y ~ x + {term.format(', '.join(['k', *others]))}", data).fit()
    without = pt.LmNN(f"y ~ x + {term.format(', '.join(others))}" if others else "y ~ x", data).fit()
    assert np.isnan(model.coef()["k"]) and model.edf == pytest.approx(without.edf, abs=1e-3)
    np.testing.assert_allclose(model.coef().drop("k"), without.coef(), atol=1e-4)
