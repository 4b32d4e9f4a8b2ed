"""Torch and Pyro optimisers, each stepping all of its parameters at once."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from pyro.optim import PyroOptim
from pyro.optim.lr_scheduler import PyroLRScheduler
from torch.optim import LBFGS, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from ..errors import OptionError, check_choice, closest
from .options import FitOptions

_BY_NAME = {
    name.lower(): kind for name, kind in vars(torch.optim).items() if inspect.isclass(kind) and name != "Optimizer"
}


@dataclass
class ParameterGroup:
    """The parameters of one term, and the names by which options may refer to it."""

    names: list[str]
    parameters: dict[str, torch.nn.Parameter]
    default_rate: float


class JointOptimizer(PyroOptim):
    """What `SVI` steps. Pyro's own wrapper keeps one optimiser for each tensor, which costs more than a step."""

    def __init__(self, groups: list[ParameterGroup], options: FitOptions, before_step: Callable[[], None]) -> None:
        self.optimizers: list[Optimizer] = []
        self.schedulers: list[Any] = []
        self.before_step = before_step
        self._clips: list[tuple[torch.nn.Parameter, dict[str, Any]]] = []
        #: Computes the loss and its gradient again, for optimisers that search along a line.
        self.closure: Callable[[], float] | None = None
        specs, rates = (_by_group(name, getattr(options, name), groups) for name in ("optimizer", "learning_rate"))
        for spec in {id(spec): spec for spec in specs}.values():
            own = [(group, rate) for group, one, rate in zip(groups, specs, rates, strict=True) if one is spec]
            self._add(spec, own, options.scheduler)
        self.parameters = [parameter for group in groups for parameter in group.parameters.values()]

    def _add(self, spec: Any, groups: list[tuple[ParameterGroup, float | None]], scheduler: Any) -> None:
        built = self._from_pyro(spec, groups) if isinstance(spec, PyroOptim) else _from_torch(spec, groups)
        parts = list(built) if isinstance(built, tuple | list) else [built]
        optimizer = getattr(parts[0], "optimizer", parts[0])
        if not isinstance(optimizer, Optimizer):
            raise OptionError(f"optimizer must give a torch optimiser, not {optimizer!r}.")
        self.optimizers.append(optimizer)
        self.schedulers += [part for part in parts if part is not optimizer]
        self.schedulers += [scheduler(optimizer)] if scheduler is not None else []

    def _from_pyro(self, spec: Any, groups: list[tuple[ParameterGroup, float | None]]) -> Any:
        def arguments(given: Any, group: ParameterGroup, name: str) -> dict[str, Any]:
            if not callable(given):
                return dict(given)
            takes_one = len(inspect.signature(given).parameters) == 1
            return dict(given(f"{group.names[0]}.{name}") if takes_one else given(group.names[0], name))

        settings = []
        for group, rate in groups:
            for name, parameter in group.parameters.items():
                own = arguments(spec.pt_optim_args, group, name) | ({} if rate is None else {"lr": rate})
                settings.append({"params": [parameter], **own})
                if clip := arguments(spec.pt_clip_args, group, name):
                    self._clips.append((parameter, clip))
        optimizer = spec.pt_optim_constructor(settings, **{k: v for k, v in settings[0].items() if k != "params"})
        return (
            spec.pt_scheduler_constructor(optimizer, **spec.kwargs) if isinstance(spec, PyroLRScheduler) else optimizer
        )

    def __call__(self, params: Iterable[Any], *args: Any, **kwargs: Any) -> None:
        self.before_step()
        for parameter, clip in self._clips:
            if "clip_norm" in clip:
                torch.nn.utils.clip_grad_norm_(parameter, clip["clip_norm"])
            if "clip_value" in clip:
                torch.nn.utils.clip_grad_value_(parameter, clip["clip_value"])
        for optimizer in self.optimizers:
            optimizer.step(self.closure) if isinstance(optimizer, LBFGS) else optimizer.step()  # type: ignore[arg-type]
        self.clear_gradients()

    def clear_gradients(self) -> None:
        for parameter in self.parameters:
            parameter.grad = None

    @property
    def rate(self) -> float:
        """The learning rate of the last group: a network's, if there is one."""
        return float(self.optimizers[-1].param_groups[-1].get("lr", torch.nan))

    def scale_rates(self, factor: float) -> None:
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                if "lr" in group:
                    group["lr"] *= factor

    def end_epoch(self, monitored: float) -> None:
        for scheduler in self.schedulers:
            scheduler.step(monitored) if isinstance(scheduler, ReduceLROnPlateau) else scheduler.step()


def _by_group(option: str, given: Any, groups: list[ParameterGroup]) -> list[Any]:
    if not isinstance(given, Mapping):
        return [given] * len(groups)
    known = ["default", *(name for group in groups for name in group.names)]
    for name in given:
        if name not in known:
            raise OptionError(
                f"{option} names {name!r}, which is no term with anything to train. {closest(name, known)}"
            )
    return [next((given[name] for name in group.names if name in given), given.get("default")) for group in groups]


def _from_torch(spec: Any, groups: list[tuple[ParameterGroup, float | None]]) -> Any:
    """From a name, a class, an instance to copy the settings of, or a function of the parameters."""
    if isinstance(spec, str):
        check_choice("optimizer", spec.lower(), _BY_NAME)
        spec = _BY_NAME[spec.lower()]
    settings: list[dict[str, Any]] = []
    for group, rate in groups:
        # A function or an instance brings its own rate; a bare class or name gets ours.
        rate = group.default_rate if rate is None and (spec is None or inspect.isclass(spec)) else rate
        settings.append({"params": list(group.parameters.values())} | ({} if rate is None else {"lr": rate}))
    if spec is None:
        return torch.optim.Adam(settings, fused=True)
    if isinstance(spec, LRScheduler):
        raise OptionError("The model trains copies of the parameters, so pass scheduler=lambda optimizer: ... instead.")
    if isinstance(spec, Optimizer):
        accepted = inspect.signature(type(spec)).parameters
        return type(spec)(settings, **{name: value for name, value in spec.defaults.items() if name in accepted})
    if not callable(spec):
        raise OptionError(
            f"optimizer must be a Pyro optimiser, or a torch optimiser's name, class or factory: {spec!r}."
        )
    if spec is LBFGS or getattr(spec, "func", None) is LBFGS:
        rates = {"lr": groups[0][1]} if groups[0][1] is not None else {}
        search = {"line_search_fn": "strong_wolfe"} if spec is LBFGS else {}
        return spec([parameter for one in settings for parameter in one["params"]], **rates, **search)
    has_rates = any("lr" in one for one in settings)
    return spec(settings if has_rates else [parameter for one in settings for parameter in one["params"]])
