"""Deep conditional transformation models for Pyro."""

import importlib
from typing import TYPE_CHECKING, Any

from .distributions import (
    Basis,
    BernsteinBasis,
    CountBasis,
    LinearBasis,
    LogLinearBasis,
    OrdinalBasis,
    SplineBasis,
    TransformationDistribution,
    TransformationNet,
)
from .errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FileFormatError,
    FormulaError,
    NotFittedError,
    OptionError,
    TrafoError,
    TrafoWarning,
    TrainingError,
)
from .version import __version__

if TYPE_CHECKING:
    from .models.ensemble import Ensemble
    from .models.loading import load
    from .models.model import TransformationModel
    from .models.named import BoxCoxNN, ColrNN, CotramNN, CoxphNN, LehmannNN, LmNN, PolrNN, SurvregNN, dctm, ontram
    from .models.posterior import Posterior
    from .models.regressor import TransformationRegressor as TransformationRegressor
    from .terms import Term

__all__ = [
    "Basis",
    "BernsteinBasis",
    "BoxCoxNN",
    "ColrNN",
    "ConvergenceWarning",
    "CotramNN",
    "CountBasis",
    "CoxphNN",
    "DataError",
    "DataWarning",
    "Ensemble",
    "FileFormatError",
    "FormulaError",
    "LehmannNN",
    "LinearBasis",
    "LmNN",
    "LogLinearBasis",
    "NotFittedError",
    "OptionError",
    "OrdinalBasis",
    "PolrNN",
    "Posterior",
    "SplineBasis",
    "SurvregNN",
    "Term",
    "TrafoError",
    "TrafoWarning",
    "TrainingError",
    "TransformationDistribution",
    "TransformationModel",
    "TransformationNet",
    "__version__",
    "dctm",
    "load",
    "ontram",
]

# The formula layer needs pandas, scipy and formulaic, so it is imported on first use.
# The regressor needs scikit-learn too, so it is left out of `__all__`, and `import *` works without that extra.
_HOMES = {
    "Ensemble": ".models.ensemble",
    "Posterior": ".models.posterior",
    "Term": ".terms",
    "TransformationModel": ".models.model",
    "TransformationRegressor": ".models.regressor",
    "load": ".models.loading",
}


def __getattr__(name: str) -> Any:
    if name not in __all__ and name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(_HOMES.get(name, ".models.named"), __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted({*__all__, *_HOMES})
