"""The user's `prior` argument, as priors on places in the coefficient vector."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..design.layout import Layout
from ..design.rows import tensor
from ..errors import OptionError
from ..formula import units
from ..formula.model_spec import ModelSpec
from ..formula.presets import coefficient_places
from ..inference.bayes.priors import Prior
from ..messages import closest


def chosen_priors(spec: ModelSpec, prior: Any) -> list[Prior]:
    """One distribution covers the shift coefficients that have no penalty; a dict names terms or coefficients."""
    if prior is None:
        return []
    if not isinstance(prior, Mapping):
        _, index, spread = units.places(spec, "shifting")
        is_open = ~covered(spec.layout, [])[index]
        if not is_open.any():
            raise OptionError("There is no unpenalised shift coefficient for this prior. A dict can name other terms.")
        return [Prior("the shift coefficients", index[is_open], spread[is_open], prior)]
    places, priors = coefficient_places(spec, ("shifting", "scaling", "autoregressive")), []
    for name, distribution in prior.items():
        if name not in places:
            raise OptionError(f"prior names {name!r}, which is no term or coefficient. {closest(name, places)}")
        where, factor = places[name]
        priors.append(Prior(name, torch.arange(where.start, where.stop), tensor(factor), distribution))
    index = torch.cat([torch.arange(0), *(one.index for one in priors)])
    if len(index.unique()) < len(index):
        raise OptionError("prior names a coefficient twice: by itself, and through its term.")
    return priors


def covered(layout: Layout, priors: list[Prior], *, by_column: bool = False) -> Tensor:
    """The coefficients that have a penalty or one of these priors; `by_column`, not a smooth's unpenalised ones."""
    mask = torch.zeros(layout.size, dtype=torch.bool)
    for quadratic in layout.quadratics:
        if by_column and quadratic.matrices is not None:
            diagonals = quadratic.matrices.diagonal(dim1=1, dim2=2)
            mask[quadratic.where] |= (diagonals > 1e-12 * diagonals.amax(1, keepdim=True)).any(0)
        else:
            mask[quadratic.where] = True
    for prior in priors:
        mask[prior.index] = True
    if layout.sparse is not None:
        mask[layout.sparse.index] = True
    return mask
