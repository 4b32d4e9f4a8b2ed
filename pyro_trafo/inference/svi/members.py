"""One member of a batched ensemble: its validation rows, its best state, and the calibration of its spread."""

import math

import torch
from torch import Tensor

from ...design import networks
from ...design.layout import Layout, NetworkSlot, Predictors
from ...design.tabulated import Observations, log_likelihoods

#: The factors on h that are tried on the validation rows. Those below one widen the distribution.
_SHARPNESS = tuple(1.15**power for power in range(-10, 2))


class Member:
    """A network fits its training rows more closely than new ones, so its predicted spread becomes too narrow long
    before its location stops improving. Where one factor on the scale can mend that, each state is scored at its best
    factor.
    """

    def __init__(self, layout: Layout, modules: dict[str, torch.nn.Module], validation: Observations) -> None:
        self.layout, self.modules, self.validation = layout, modules, validation
        self.history: list[dict[str, float]] = []
        self.latest_loss = self.best_loss = math.inf
        self._parameters = [parameter for module in modules.values() for parameter in module.parameters()]
        self._scale_slot = _scale_slot(layout)
        self._factors = validation.outcome.lower.new_tensor(_SHARPNESS if self._scale_slot else (1.0,))
        self._best: tuple[Tensor, list[Tensor], float] | None = None

    def score(self, vector: Tensor) -> None:
        """Score `vector` with the modules as they are, and keep both if they are the best so far."""
        layout, design, weights = self.layout, self.validation.design, self.validation.outcome.weights
        outputs = networks.scored_outputs(layout, self.modules, design)
        baseline, shift, scale = layout.predictors(vector, networks.with_outputs(layout, design, outputs, vector))
        factors = self._factors[:, None]
        sharpened = Predictors(baseline, factors * shift, factors if scale is None else factors * scale)
        rows = log_likelihoods(layout, sharpened, self.validation.table)
        losses = -(rows.sum(1) if weights is None else rows @ weights) / self.validation.total_weight
        loss, choice = losses.nan_to_num(math.inf, math.inf).min(0)
        self.latest_loss = float(loss)
        if self._best is None or self.latest_loss < self.best_loss:
            states = [parameter.detach().clone() for parameter in self._parameters]
            self.best_loss, self._best = self.latest_loss, (vector.clone(), states, float(self._factors[choice]))

    def record(self, epoch: int, loss: float, rate: float) -> None:
        self.history.append({"epoch": epoch, "loss": loss, "validation_loss": self.latest_loss, "learning_rate": rate})

    @torch.no_grad()
    def restore(self, calibration: float) -> Tensor:
        """Put the best weights into the modules, with that power of their factor. Returns the best vector."""
        assert self._best is not None
        vector, states, factor = self._best
        for parameter, state in zip(self._parameters, states, strict=True):
            parameter.copy_(state)
        if (slot := self._scale_slot) is not None:
            *_, last_layer = self.modules[slot.module].children()
            # The scale is exp(output / 2).
            last_layer.get_parameter("bias")[slot.outputs or slice(None)] += 2 * calibration * math.log(factor)
        return vector.cpu()


def _scale_slot(layout: Layout) -> NetworkSlot | None:
    """A network whose last bias multiplies all of h."""
    slots = (slot for slot in layout.networks if slot.part == "scaling" and not slot.by_width)
    return next(slots, None) if layout.scale_shift else None
