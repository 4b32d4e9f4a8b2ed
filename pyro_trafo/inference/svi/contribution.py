"""Finding the trained networks that have learned nothing."""

from torch import Tensor

from ...design.layout import Layout
from ...design.tabulated import Observations, total_log_likelihood
from ..estimate import Estimate

#: A network that lowers the mean validation loss by less than this has not done more than chance does.
_LEAST_IMPROVEMENT = 3e-3
#: On fewer validation rows, a useful network often fails that test by chance.
_LEAST_ROWS = 50


def idle_networks(layout: Layout, estimate: Estimate, validation: Observations) -> list[str]:
    """The labels of the networks whose mean output, in all their terms, fits the validation rows as well as they do.

    A network beside linear terms of its own inputs is left out: if it adds nothing, those terms simply fit.
    """
    if len(validation) < _LEAST_ROWS or not layout.networks:
        return []
    outputs = estimate.network_outputs(layout, validation.design)

    def mean_loss(outputs: list[Tensor]) -> float:
        rows = validation.replace(design=estimate.frozen(layout, validation.design, outputs))
        return -float(total_log_likelihood(layout, estimate.vector, rows)) / validation.total_weight

    with_all, idle = mean_loss(outputs), []
    for name, module in estimate.modules.items():
        slots = [slot for slot in layout.networks if slot.module == name]
        is_trained = any(parameter.requires_grad for parameter in module.parameters())
        if slots and is_trained and not any(slot.shared_columns for slot in slots):
            pairs = zip(layout.networks, outputs, strict=True)
            constant = [output.mean(0).expand_as(output) if slot in slots else output for slot, output in pairs]
            idle += [slots[0].label] if mean_loss(constant) < with_all + _LEAST_IMPROVEMENT else []
    return idle
