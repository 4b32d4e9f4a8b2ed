"""Data-parallel training under `torchrun`: every process takes its share of each global batch."""

import atexit
import functools
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor

from ...design.tabulated import Observations


@dataclass
class Shard:
    """This process's place in its group, and the group's collective operations."""

    rank: int = 0
    size: int = 1
    device: torch.device | None = None
    #: None stands for the default group.
    group: Any = None

    @staticmethod
    def has_group() -> bool:
        """Whether this process is one of several. Asking waits for none of them."""
        if distributed.is_available() and distributed.is_initialized():
            return distributed.get_world_size() > 1
        return distributed.is_available() and int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ

    @classmethod
    def of_this_process(cls, device: torch.device) -> "Shard":
        if not cls.has_group():
            return cls()
        if not distributed.is_initialized():
            distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(_leave)
        # The user's group may carry only one kind of tensor, as NCCL does.
        is_served = f"{device.type}:" in str(distributed.get_backend_config())
        group = None if is_served else _gloo_group(distributed.group.WORLD)
        return cls(distributed.get_rank(), distributed.get_world_size(), device, group)

    def own(self, rows: Tensor) -> Tensor:
        return rows[self.rank :: self.size]

    def part(self, observations: Observations) -> Observations:
        return observations.take(slice(self.rank, None, self.size))

    def total(self, value: float) -> float:
        if self.size == 1:
            return value
        carrier = torch.tensor(value, dtype=torch.float64, device=self.device)
        distributed.all_reduce(carrier, group=self.group)
        return float(carrier)

    def gathered(self, value: Any) -> list[Any]:
        """Every process's value, by rank."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value, group=self._object_group)
        return values

    def first(self, value: Any) -> Any:
        """The first process's value."""
        carrier = [value]
        if self.size > 1:
            distributed.broadcast_object_list(carrier, 0, group=self._object_group)
        return carrier[0]

    def agree(self, tensors: Iterable[Tensor]) -> None:
        """Give every process the first one's values."""
        for tensor in tensors if self.size > 1 else ():
            if tensor.layout == torch.strided:
                carrier = tensor.detach().to(self.device).contiguous()
                # As bytes, since a backend does not know every dtype.
                distributed.broadcast(carrier.view(-1).view(torch.uint8), 0, group=self.group)
            else:
                carrier = self.first(tensor.detach().cpu())
            if self.rank:
                tensor.detach().copy_(carrier)

    def add_up_gradients(self, parameters: list[torch.nn.Parameter]) -> None:
        """Each process has scaled its loss by the global batch, so the sum is the average over rows."""
        if self.size == 1:
            return
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
        users = torch.tensor([p.grad is not None for p in parameters], device=self.device)
        flat = torch.cat([part.reshape(-1).double() for part in (*gradients, users)])
        distributed.all_reduce(flat, group=self.group)
        *totals, users = flat.split([*(p.numel() for p in parameters), len(parameters)])
        for parameter, total, is_used in zip(parameters, totals, users.tolist(), strict=True):
            # Optimisers skip a parameter without a gradient, but would decay one whose gradient is zero.
            parameter.grad = torch.empty_like(parameter).copy_(total.view(parameter.shape)) if is_used else None

    @property
    def _object_group(self) -> Any:
        # NCCL would send pickles through the current GPU, which the user need not have set.
        return None if "cpu:" in str(distributed.get_backend_config()) else _gloo_group(distributed.group.WORLD)


@functools.lru_cache(maxsize=1)
def _gloo_group(world: Any) -> Any:
    """The processes of `world` in a group that carries CPU tensors."""
    return distributed.new_group(backend="gloo")


def _leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
