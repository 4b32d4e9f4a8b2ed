"""One call of `fit`: from an estimate and observations to a better estimate, by Newton's method or SVI."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyro
import torch

from ..design.layout import Layout
from ..design.partitioned import Partitioned
from ..design.tabulated import total_log_likelihood
from ..errors import OptionError, TrafoWarning, warn
from ..isolation import isolated
from ..seeds import child_seed
from .hessian.partitioned import likelihood_of
from .newton.movement import movements
from .newton.solver import MAX_STEPS, Newton
from .options import Epoch, FitOptions
from .problem import Problem, Result, Shortfall
from .svi.replicas import require_same_problem
from .svi.route import SviRoute
from .svi.sharding import Shard


class Fitting(Problem):
    def run(self, seed: int, device: torch.device, *, may_shard: bool, ranges: Sequence[Any] = ()) -> Result:
        """`ranges` are those of the covariates, which the processes of a group compare."""
        if self.method == "newton":
            _check_newton_options(self.layout, self.options)
        # Newton's method on rows in memory has nothing to share out.
        is_shared = may_shard and (self.method != "newton" or isinstance(self.observations, Partitioned))
        shard = Shard.of_this_process(device) if is_shared else Shard()
        require_same_problem(shard, self, seed, ranges)
        if self.method == "newton":
            return self._by_newton(shard)
        with (
            isolated(child_seed(seed, self.first_epoch, shard.rank)),
            pyro.validation_enabled(False),
            torch.enable_grad(),
        ):
            return SviRoute(self, device, shard).run(child_seed(seed, self.first_epoch))

    def _by_newton(self, shard: Shard) -> Result:
        newton = self.newton(likelihood_of(self.layout, self.observations))
        history: list[dict[str, float]] = []
        result = Result(replace(self.previous, converged=False))
        most = MAX_STEPS if self.options.epochs is None else self.options.epochs

        def asks_to_stop() -> bool:
            return shard.total(self.options.asks_to_stop(self._record(newton, history))) > 0

        try:
            self.minimise(newton, most, asks_to_stop)
        except KeyboardInterrupt as interruption:
            result.interruption = interruption
        if not history:
            self._record(newton, history)
        result.diverging = newton.diverging()
        result.estimate = replace(self.previous, converged=newton.converged and result.diverging is None)
        if not (newton.converged or newton.stopped or result.interruption):
            remaining = newton.step(self.held)
            moved = movements(newton.likelihood, newton.vector, remaining.direction)
            result.shortfall = Shortfall.naming_furthest(
                f"Newton's method stopped after {newton.steps} steps, with {{}} still moving", moved
            )
        return self.completed(result, newton.vector, newton.penalty, newton.expansion, history)

    def _record(self, newton: Newton, history: list[dict[str, float]]) -> Epoch:
        epoch, loss, held_out = self.first_epoch + len(history), newton.objective / newton.penalty.total_weight, None
        if self.validation is not None:
            total = self.validation.reduce(functools.partial(total_log_likelihood, self.layout, newton.vector))
            held_out = -float(total) / self.validation.total_weight
        history.append({"epoch": epoch, "loss": loss, **({} if held_out is None else {"validation_loss": held_out})})
        return Epoch(epoch, loss, held_out, {}, [])


def _check_newton_options(layout: Layout, options: FitOptions) -> None:
    if layout.networks:
        raise OptionError(f"Newton's method cannot train {layout.networks[0].label}. Use method='svi'.")
    if options.loss is not None:
        raise OptionError("Newton's method maximises the likelihood. A custom loss needs method='svi'.")
    unused = ("batch_size", "learning_rate", "optimizer", "scheduler", "patience")
    if given := [name for name in unused if getattr(options, name) is not None]:
        warn(f"Newton's method has no use for {', '.join(given)}. Pass method='svi' to train with them.", TrafoWarning)
