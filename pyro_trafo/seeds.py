"""One seed, split into independent streams for its different uses."""

import enum

import numpy as np

from .arguments import check_count


class Stream(enum.IntEnum):
    """What a seed is used for. Seeded results depend on these numbers, so a new use takes a new one."""

    INITIAL_WEIGHTS = 0
    SPLITS = 1
    TRAINING = 2
    BOOTSTRAP = 3
    RANDOMISED_PIT = 4
    POSTERIOR = 5
    MEMBERS = 6
    FOLDS = 7
    MEMBER_POSTERIORS = 8
    REPLICATES = 9
    LASSO_FOLDS = 10


def settled_seed(seed: int | None) -> int:
    """The seed itself, or a fresh one for None."""
    return int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else check_count("seed", seed, 0)


def child_seed(seed: int, *path: int) -> int:
    """An independent seed for one purpose."""
    return int(np.random.SeedSequence([seed, len(path), *path]).generate_state(1)[0])
