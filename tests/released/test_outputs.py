import json

import numpy as np
import pytest

from tests.released import outputs

RECORDED = json.loads(outputs.RECORDED.read_text())
#: In the release, rounding decided the sign of each thin plate function. These were recorded with the other sign.
NEGATED = {("parts", "coef shifting")}


@pytest.mark.parametrize("case", outputs.CASES)
def test_seeded_results_are_those_of_the_release(case):
    found, tolerance = outputs.outputs_of(case), outputs.CASES[case][1]
    for name, expected in RECORDED[case].items():
        if isinstance(expected[0], str):
            assert found[name] == expected, name
        else:
            expected = np.negative(expected) if (case, name) in NEGATED else expected
            size = np.abs(np.nan_to_num(expected, posinf=0, neginf=0))
            margin = tolerance * max(np.median(size), 0.01)
            np.testing.assert_allclose(found[name], expected, rtol=tolerance, atol=margin, err_msg=name)
