"""The classical models under their names in R's deeptrafo, and the interface with separate formulas."""

from typing import Any

from ..arguments import check_keywords
from ..errors import FormulaError
from .model import TransformationModel


class BoxCoxNN(TransformationModel):
    """A continuous response that a Bernstein polynomial transforms to normality."""

    _default_latent, _imposed_type = "normal", "continuous"


class ColrNN(TransformationModel):
    """Continuous outcome logistic regression: a Bernstein basis, and log-odds ratios."""

    _imposed_type = "continuous"


class CotramNN(TransformationModel):
    """Counts: a Bernstein basis in log(y + 1), and log-odds ratios."""

    _imposed_type = "count"


class CoxphNN(TransformationModel):
    """Proportional hazards with a smooth baseline, in log time if all times are positive."""

    _default_latent, _imposed_type, _is_time = "min_extreme", "continuous", True


class LehmannNN(TransformationModel):
    """Lehmann alternatives: a Bernstein basis, and proportional reverse-time hazards."""

    _default_latent, _imposed_type = "max_extreme", "continuous"


class LmNN(TransformationModel):
    """The normal linear model. A coefficient is minus the usual one over the residual standard deviation."""

    _default_latent, _default_basis, _imposed_type = "normal", "linear", "continuous"


class PolrNN(TransformationModel):
    """Proportional odds for ordered levels, and logistic regression for two."""

    _imposed_type = "ordinal"


class SurvregNN(TransformationModel):
    """Weibull regression; log-normal or log-logistic with another `latent`."""

    _default_latent, _default_basis, _imposed_type, _is_time = "min_extreme", "log_linear", "continuous", True


NAMED_MODELS = (BoxCoxNN, ColrNN, CotramNN, CoxphNN, LehmannNN, LmNN, PolrNN, SurvregNN)


def dctm(
    response: str,
    intercept: str | None = None,
    shift: str | None = None,
    data: Any = None,
    *,
    scale: str | None = None,
    **options: Any,
) -> TransformationModel:
    """A `TransformationModel` from one formula for each part, with or without a leading `~`.

    Args:
        response: The response.
        intercept: The interacting terms.
        shift: The shifting terms.
        data: As in `TransformationModel`.
        scale: The scaling terms.
        **options: Passed to `TransformationModel`.
    """
    _check_options("dctm", options)
    return TransformationModel(_joined(response, intercept, shift, scale), data, **options)


def ontram(
    response: str,
    intercept: str | None = None,
    shift: str | None = None,
    data: Any = None,
    *,
    scale: str | None = None,
    **options: Any,
) -> PolrNN:
    """`dctm` for an ordinal response."""
    _check_options("ontram", options)
    return PolrNN(_joined(response, intercept, shift, scale), data, **options)


def _check_options(where: str, options: dict[str, Any]) -> None:
    check_keywords(TransformationModel, options, where, also=("response", "intercept", "shift", "scale"))


def _joined(*parts: str | None) -> str:
    if not all(part is None or isinstance(part, str) for part in parts):
        raise FormulaError("Each part must be a formula as text, such as '~ x + z'. Pass the frame as data=.")
    response, intercept, shift, scale = ((part or "").strip().removeprefix("~").strip() for part in parts)
    left = f"{response} | {intercept}" if intercept else response
    return f"{left} ~ {shift or 1} | {scale}" if scale else f"{left} ~ {shift or 1}"
