"""One call of `plot`: choosing the kind of plot, and checking its options."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from ..arguments import check_choice
from ..errors import OptionError
from ..formula.model_spec import ModelSpec
from ..results.fit import Fit
from .calibration import calibration_plot
from .coefficients import coefficient_plot, first_part
from .curves import CURVES, curve_plot
from .effects import drawable_blocks, effect_plot
from .forecast import forecast_plot
from .history import history_plot
from .plot import Plot

_PLOTS: dict[str, Callable[..., Plot]] = {
    "smooth": effect_plot,
    **{type: functools.partial(curve_plot, type) for type in CURVES},
    "coef": coefficient_plot,
    "pit": calibration_plot,
    "history": history_plot,
    "forecast": forecast_plot,
}


def plot(fit: Fit, type: str | None, newdata: Any, /, **options: Any) -> Any:
    fit.require_trained()
    if type is None:
        type = _default_type(fit.spec)
    elif not isinstance(type, str):
        raise OptionError(f"type must be text, not {type.__class__.__name__}. Pass the data as newdata=.")
    check_choice("type", type, _PLOTS)
    build = _PLOTS[type]
    ax, return_data = options.pop("ax", None), options.pop("return_data", False)
    _check_options(type, options)
    if newdata is not None and type in ("coef", "history", "forecast"):
        advice = " Pass the series so far as history=, and the covariates ahead as future=." * (type == "forecast")
        raise OptionError(f"plot({type!r}) takes no newdata.{advice}")
    result = build(fit, newdata, **options)
    return result.frame if return_data else result.draw(ax)


def _check_options(type: str, options: dict[str, Any]) -> None:
    parameters = inspect.signature(_PLOTS[type]).parameters.values()
    known = [*(one.name for one in parameters if one.kind is one.KEYWORD_ONLY), "ax", "return_data"]
    for option in options:
        check_choice(f"option of plot({type!r}):", option, known)


def _default_type(spec: ModelSpec) -> str:
    if drawable_blocks(spec):
        return "smooth"
    return "coef" if first_part(spec) else "pdf"
