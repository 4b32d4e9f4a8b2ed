"""The user's own code, which a file names but does not hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch.distributions import Distribution

from ..distributions import Basis
from ..terms.base import Term


@dataclass
class Supplied:
    """The arguments of `load`."""

    terms: Mapping[str, type[Term]]
    context: Mapping[str, Any]
    basis: Basis | None
    latent: Distribution | None
