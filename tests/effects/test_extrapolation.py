import pytest

import pyro_trafo as pt

from ..cases import dataset


def test_a_median_on_the_cliff_after_follow_up_warns():
    """Four fifths of the patients without an ulcer outlive the study, so the data have no median for them."""
    model = pt.CoxphNN("Surv(time, status == 1) ~ ulcer", dataset("MASS/Melanoma")).fit()
    for type, options in (("median", {}), ("mean", {}), ("survival", {"q": 6000})):
        with pytest.warns(pt.DataWarning, match="beyond the last follow-up at 5565"):
            model.predict({"ulcer": [0]}, type, **options)
    assert model.predict({"ulcer": [1]}).item() < 5565
    assert model.predict({"ulcer": [0]}, "rmst", q=5565)[5565].item() > 0.8 * 5565
