import pandas as pd
import pytest

from ..studies.band_coverage import CASES, covered


@pytest.mark.parametrize("response", CASES)
def test_intervals_cover_the_truth(response):
    """A short run of the study. With 40 trials, only the mean over its intervals is precise enough to judge."""
    found = pd.DataFrame([covered(response, seed, skipped=("mean", "rmst")) for seed in range(40)])
    assert 0.89 < found.mean(axis=None) < 0.995
