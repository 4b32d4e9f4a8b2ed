"""Data-parallel training under `torchrun`: every process takes its share of each global batch."""

import atexit
import os
from collections.abc import Iterable
from dataclasses import dataclass

import torch
import torch.distributed as distributed
from torch import Tensor

from ...design.tabulated import Observations
from ...errors import OptionError


@dataclass
class Shard:
    rank: int = 0
    size: int = 1
    device: torch.device | None = None

    @classmethod
    def of_this_process(cls, device: torch.device) -> "Shard":
        if not distributed.is_available():
            return cls()
        if not distributed.is_initialized():
            if int(os.environ.get("WORLD_SIZE", "1")) < 2 or "RANK" not in os.environ:
                return cls()
            distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(_leave)
        return cls(distributed.get_rank(), distributed.get_world_size(), device)

    def own(self, rows: Tensor) -> Tensor:
        return rows[self.rank :: self.size]

    def part(self, observations: Observations) -> Observations:
        return observations.take(slice(self.rank, None, self.size))

    def require_same(self, seed: int, observations: Observations) -> None:
        """Processes that split or shuffle differently would train on each other's validation rows."""
        if self.size == 1:
            return
        checksum = float(observations.outcome.recorded.nan_to_num(0.0, 0.0, 0.0).abs().sum())
        own = torch.tensor([seed, len(observations), checksum], dtype=torch.float64)
        first = own.clone()
        self.agree([first])
        if self.total(not torch.allclose(own, first, rtol=1e-11, atol=0.0)):
            raise OptionError("Every process needs all of the data, and the same seed, which cannot be None.")

    def total(self, value: float) -> float:
        if self.size == 1:
            return value
        carrier = torch.tensor(value, dtype=torch.float64, device=self.device)
        distributed.all_reduce(carrier)
        return float(carrier)

    def agree(self, tensors: Iterable[Tensor]) -> None:
        """Give every process the first one's values."""
        for tensor in tensors if self.size > 1 else ():
            carrier = tensor.detach().to(self.device)
            distributed.broadcast(carrier, 0)
            tensor.detach().copy_(carrier)

    def add_up_gradients(self, parameters: list[torch.nn.Parameter]) -> None:
        """Each process has scaled its loss by the global batch, so the sum is the average over rows."""
        if self.size == 1:
            return
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
        flat = torch.cat([gradient.reshape(-1).double() for gradient in gradients])
        distributed.all_reduce(flat)
        for parameter, part in zip(parameters, flat.split([p.numel() for p in parameters]), strict=True):
            parameter.grad = torch.empty_like(parameter).copy_(part.view(parameter.shape))


def _leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
