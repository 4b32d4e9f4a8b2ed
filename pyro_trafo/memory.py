"""Refusing work that cannot fit in memory, before any of it is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path

from .errors import OptionError

#: Sets the limit in gigabytes, in place of the machine's memory: higher to count on swap, or lower to share a machine.
LIMIT_VARIABLE = "PYRO_TRAFO_MEMORY_GB"
#: Where the system does not say, as on Windows, only what exceeds a large workstation is refused.
_ASSUMED_BYTES = 256e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BYTES_PER_NUMBER = 8


def require_memory(cause: str, numbers: float, remedy: str) -> None:
    """Raise an `OptionError` unless so many float64 numbers fit in memory at once.

    Args:
        cause: The option or term that sets the size, as in `"n=1,000,000 for 500 rows"`.
        numbers: The count at the peak of the work, temporary copies included.
        remedy: A sentence that says what to do.
    """
    # A Python integer can be too large for a float.
    needed, limit = min(numbers, 1e300) * _BYTES_PER_NUMBER, memory_limit()
    if needed > limit:
        raise OptionError(
            f"{cause} needs about {_gigabytes(needed)} of memory, and the limit here is {_gigabytes(limit)}. {remedy}"
        )


def memory_limit() -> float:
    """All the bytes that this process could have. What is free just now would make a refusal depend on luck."""
    if not (text := os.environ.get(LIMIT_VARIABLE)):
        return _machine_memory()
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text) * 1e9
    raise OptionError(f"{LIMIT_VARIABLE} must be a positive number of gigabytes, not {text!r}.")


@functools.cache
def _machine_memory() -> float:
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        # A container without a limit has "max" here.
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text("ascii")))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_BYTES)


def _gigabytes(size: float) -> str:
    return f"{math.ceil(size / 1e9):,} GB" if 1e10 <= size < 1e18 else f"{size / 1e9:.2g} GB"
