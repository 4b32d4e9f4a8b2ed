"""Draws as an ArviZ container: `InferenceData` before ArviZ 1.0, and a `DataTree` since."""

from typing import Any

import numpy as np

Groups = dict[str, dict[str, np.ndarray]]


def to_arviz(groups: Groups, coords: dict[str, Any], dims: dict[str, list[str]]) -> Any:
    import arviz

    filled: dict[str, Any] = {name: group for name, group in groups.items() if group}
    if int(arviz.__version__.split(".")[0]) >= 1:
        return arviz.from_dict(filled, coords=coords, dims=dims)
    return arviz.from_dict(**filled, coords=coords, dims=dims)
