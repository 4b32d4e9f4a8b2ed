import numpy as np
import pytest

import pyro_trafo as pt

from .simulated import trial

DATA = trial(120)
CAPPED = DATA.assign(y=DATA["y"].clip(upper=2), count=DATA["count"].clip(upper=8))


@pytest.mark.parametrize(
    ("kind", "response", "options", "early", "late"),
    [
        ("LmNN", "y", {"bounds": (None, 2)}, 1.9, 2.0),
        ("CotramNN", "count", {"bounds": (None, 8), "order": 3}, 7, 9),
        ("PolrNN", "grade", {}, "high", "top"),
        ("ColrNN", "y", {"basis": "step"}, 1.9, 2.0),
    ],
)
def test_an_entry_that_nobody_outlives_gives_nan(kind, response, options, early, late):
    model = getattr(pt, kind)(f"{response} ~ x", CAPPED, **options).fit()
    calls = [
        lambda entry: model.predict(CAPPED[:2], "mean", entry=entry),
        lambda entry: model.predict(CAPPED[:2], "survival", q=late, entry=entry, level=0.9),
        lambda entry: model.ensemble(2, pool="density").simulate(CAPPED[:2], 2, seed=0, entry=entry),
    ]
    for call in calls:
        with pytest.warns(pt.DataWarning, match="Nobody is still at risk"):
            missing = call([early, late]).isna().to_numpy()
        assert missing[1].all() and not missing[0].any()


def test_a_stratum_of_a_step_baseline_ends_at_its_own_last_event():
    data = DATA.assign(y=np.where(DATA["g"] == "a", DATA["y"].clip(upper=1), DATA["y"]))
    model = pt.CoxphNN("y | g ~ x", data, basis="step").fit()
    with pytest.warns(pt.DataWarning, match="Nobody is still at risk"):
        medians = model.predict(data, entry=1.2)
    assert medians.isna().equals(data["g"] == "a") and (medians.dropna() > 1.2).all()
    with pytest.warns(pt.DataWarning, match="Nobody is still at risk"):
        found = model.compare("g", list("bac"), "survival", q=1.5, entry=1.2)
    assert found.index[found["estimate"].isna()].tolist() == ["a", "a - b"]
