"""Torch and Pyro optimisers, each stepping all of its parameters at once."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from pyro.optim import PyroOptim
from pyro.optim.lr_scheduler import PyroLRScheduler
from torch.optim import LBFGS, Optimizer, SparseAdam
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from ...arguments import check_choice
from ...errors import OptionError
from ...messages import closest
from ..options import FitOptions, by_name

_BY_NAME = {
    name.lower(): kind for name, kind in vars(torch.optim).items() if inspect.isclass(kind) and name != "Optimizer"
}


@dataclass
class ParameterGroup:
    """The parameters of one term or of some of its layers, and the names by which options may refer to them."""

    names: list[str]
    parameters: dict[str, torch.nn.Parameter]
    default_rate: float
    layer_names: tuple[str, ...] = ()

    @property
    def keys(self) -> list[str]:
        """In the order of precedence."""
        return [*self.layer_names, *self.names]


class JointOptimizer(PyroOptim):
    """What `SVI` steps. Pyro's own wrapper keeps one optimiser for each tensor, which costs more than a step."""

    def __init__(
        self, groups: list[ParameterGroup], options: FitOptions, before_step: Callable[[list[Any]], None]
    ) -> None:
        self.optimizers: list[Optimizer] = []
        self.schedulers: list[Any] = []
        self.before_step = before_step
        self._clips: list[tuple[torch.nn.Parameter, dict[str, Any]]] = []
        #: Computes the loss and its gradient again, for optimisers that search along a line.
        self.closure: Callable[[], float] | None = None
        self.parameters = [parameter for group in groups for parameter in group.parameters.values()]
        for option in ("optimizer", "learning_rate"):
            _check_names(option, getattr(options, option), groups)
        # A group with a rate of zero gets no optimiser, since some optimisers move parameters even then.
        groups = [group for group in groups if options.rate_of(group.keys) != 0]
        self.moving = {id(parameter) for group in groups for parameter in group.parameters.values()}
        specs = [by_name(options.optimizer, group.keys) for group in groups]
        for spec in {id(spec): spec for spec in specs}.values():
            own = [group for group, one in zip(groups, specs, strict=True) if one is spec]
            self._add(spec, [(group, options.rate_of(group.keys)) for group in own], options.scheduler)
        held_by = {id(p): group for one in self.optimizers for group in one.param_groups for p in group["params"]}
        self._last = held_by.get(id(next(iter(groups[-1].parameters.values()))), {}) if groups else {"lr": 0.0}
        dense = [optimizer for optimizer in self.optimizers if not isinstance(optimizer, SparseAdam)]
        self._dense = [p for optimizer in dense for group in optimizer.param_groups for p in group["params"]]
        # A line search overwrites the gradients, so it goes last.
        self.optimizers.sort(key=lambda optimizer: isinstance(optimizer, LBFGS))

    def _add(self, spec: Any, groups: list[tuple[ParameterGroup, float | None]], scheduler: Any) -> None:
        built = self._from_pyro(spec, groups) if isinstance(spec, PyroOptim) else _from_torch(spec, groups)
        parts = list(built) if isinstance(built, tuple | list) else [built]
        optimizer = getattr(parts[0], "optimizer", parts[0])
        if not isinstance(optimizer, Optimizer):
            raise OptionError(f"optimizer must give a torch optimiser, not {optimizer!r}.")
        if not all(id(p) in self.moving for group in optimizer.param_groups for p in group["params"]):
            raise OptionError("The model trains copies of the networks, so optimizer must use the parameters it gets.")
        self.optimizers.append(optimizer)
        self.schedulers += [part for part in parts if part is not optimizer]
        self.schedulers += [scheduler(optimizer)] if scheduler is not None else []
        if not all(hasattr(one, "step") for one in self.schedulers):
            raise OptionError(f"scheduler must give a torch scheduler, not {self.schedulers[-1]!r}.")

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
        # The constructor's arguments are the defaults of every group, so it gets only what all of them set.
        common = {k: v for k, v in settings[0].items() if k != "params" and all(k in one for one in settings)}
        optimizer = spec.pt_optim_constructor(settings, **common)
        return (
            spec.pt_scheduler_constructor(optimizer, **spec.kwargs) if isinstance(spec, PyroLRScheduler) else optimizer
        )

    def __call__(self, params: Iterable[Any], *args: Any, **kwargs: Any) -> None:
        self.before_step(self.parameters)
        for parameter in self._dense:
            if parameter.grad is not None and parameter.grad.is_sparse:
                parameter.grad = parameter.grad.to_dense()
        for parameter, clip in self._clips:
            if "clip_norm" in clip:
                torch.nn.utils.clip_grad_norm_(parameter, clip["clip_norm"])
            if "clip_value" in clip:
                torch.nn.utils.clip_grad_value_(parameter, clip["clip_value"])
        for optimizer in self.optimizers:
            optimizer.step(self.closure) if isinstance(optimizer, LBFGS) else optimizer.step()
        self.clear_gradients()

    def clear_gradients(self) -> None:
        for parameter in self.parameters:
            parameter.grad = None

    @property
    def rate(self) -> float:
        """The learning rate of the last group: a network's, if there is one."""
        return float(self._last.get("lr", torch.nan))

    def end_epoch(self, monitored: float, ends_plateau: bool) -> None:
        """Step the user's schedulers. The other optimisers' rates are halved on a plateau."""
        for scheduler in self.schedulers:
            scheduler.step(monitored) if isinstance(scheduler, ReduceLROnPlateau) else scheduler.step()
        if ends_plateau:
            self.scale_rates(0.5)

    def scale_rates(self, factor: float) -> None:
        """Multiply the learning rates that no scheduler looks after."""
        scheduled = [getattr(scheduler, "optimizer", None) for scheduler in self.schedulers]
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                if "lr" in group and optimizer not in scheduled:
                    group["lr"] *= factor


def _check_names(option: str, given: Any, groups: list[ParameterGroup]) -> None:
    known = ["default", *(name for group in groups for name in group.keys)]
    for name in given if isinstance(given, Mapping) else ():
        if name not in known:
            raise OptionError(
                f"{option} names {name!r}, which is no term or layer with anything to train. {closest(name, known)}"
            )


def _from_torch(spec: Any, groups: list[tuple[ParameterGroup, float | None]]) -> Any:
    """From a name, a class, an instance to copy the settings of, or a function of the parameters."""
    if isinstance(spec, str):
        check_choice("optimizer", spec.lower(), _BY_NAME)
        spec = _BY_NAME[spec.lower()]
    if isinstance(spec, LRScheduler):
        raise OptionError("The model trains copies of the parameters, so pass scheduler=lambda optimizer: ... instead.")
    if isinstance(spec, Optimizer):
        accepted = inspect.signature(type(spec)).parameters
        spec = functools.partial(type(spec), **{k: v for k, v in spec.defaults.items() if k in accepted})
    elif spec is LBFGS:
        spec = functools.partial(LBFGS, line_search_fn="strong_wolfe")
    elif spec is None or inspect.isclass(spec):
        # A function or an instance brings its own rate; a bare class or name gets ours.
        groups = [(group, group.default_rate if rate is None else rate) for group, rate in groups]
        spec = spec or functools.partial(torch.optim.Adam, fused=True)
    if not callable(spec):
        raise OptionError(
            f"optimizer must be a Pyro optimiser, or a torch optimiser's name, class or factory: {spec!r}."
        )
    # Groups with one rate are joined: that is quicker, and LBFGS takes a single group.
    by_rate: dict[float | None, list[torch.nn.Parameter]] = {}
    for group, rate in groups:
        by_rate.setdefault(rate, []).extend(group.parameters.values())
    if list(by_rate) == [None]:
        return spec(by_rate[None])
    if len(by_rate) > 1 and getattr(spec, "func", None) is LBFGS:
        raise OptionError("LBFGS takes one learning rate for all of its terms.")
    return spec([{"params": own} | ({} if rate is None else {"lr": rate}) for rate, own in by_rate.items()])
