"""`fixed=` for single entries of the baseline."""

import numpy as np
import pytest

import pyro_trafo as pt
from tests.cases import dataset
from tests.steps.helpers import REFERENCE, lifetimes

FORMULA = "Surv(time, status) ~ karno + trt"


def test_a_slope_of_one_is_the_exponential_model_of_survreg(tmp_path):
    frame, case = dataset("survival/veteran"), REFERENCE["survreg"]
    pt.SurvregNN(FORMULA, frame, fixed={"theta[1]": 1}).fit().save(tmp_path / "model")
    model = pt.load(tmp_path / "model")
    np.testing.assert_allclose(model.coef("all"), [-case["coef"][0], 1, *np.negative(case["coef"][1:])], rtol=1e-6)
    np.testing.assert_allclose(np.diag(model.vcov("all")) ** 0.5, [case["se"][0], 0, *case["se"][1:]], atol=1e-6)
    assert model.log_likelihood() == pytest.approx(case["log_likelihood"]) and model.edf == 3
    assert "Held fixed: 'theta[1]'" in str(model.summary())
    assert pt.SurvregNN(FORMULA, frame).fit().lr_test(model).df == 1


def test_each_stratum_has_its_own_rate():
    frame = dataset("survival/veteran")
    model = pt.SurvregNN("Surv(time, status) | celltype ~ 1", frame, fixed={"theta[1]": 1}).fit()
    totals = frame.groupby("celltype")[["time", "status"]].sum()
    np.testing.assert_allclose(
        model.predict(totals.reset_index(), "hazard", q=[7]).squeeze(), totals.status / totals.time
    )


@pytest.mark.parametrize(
    ("formula", "options", "entries"),
    [
        ("y ~ x", {"basis": "log_linear"}, [0]),
        ("y ~ x | z", {"basis": "log_linear"}, [1]),
        ("y ~ x + z", {"order": 4}, [2]),
        ("y ~ x", {"order": 4}, [1, 2, 3]),
        ("w ~ x", {"response_type": "ordinal"}, [1]),
    ],
)
def test_entries_fixed_at_their_optimum_leave_it_there_and_others_hold(formula, options, entries):
    frame = lifetimes(200).eval("x = x + 2\nz = z + 1")
    free = pt.TransformationModel(formula, frame, **options).fit()
    for change in (0.0, 0.3):
        fixed = (free.coef("interacting").iloc[entries] + change).to_dict()
        model = pt.TransformationModel(formula, frame, fixed=fixed, **options).fit()
        np.testing.assert_allclose(model.coef("interacting").iloc[entries], list(fixed.values()))
        assert model.edf == free.edf - len(entries)
        assert (free.log_likelihood() - model.log_likelihood() < 1e-7) == (change == 0)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"theta[5]": 1}, r"theta\[0\] to theta\[4\]"),
        ({"theta[0]": 0, "theta[2]": 1}, "neighbours"),
        ({"theta[0]": 1, "theta[1]": 0}, "non-decreasing"),
        ({"theta[0]": [1, 2]}, "one number"),
        ({"theta[0]": 0, "baseline": range(5)}, "one or the other"),
    ],
)
def test_refusals(fixed, message):
    with pytest.raises(pt.OptionError, match=message):
        pt.ColrNN("y ~ x", lifetimes(50), order=4, fixed=fixed)
