"""Every basis and kind of censoring under vmap, in forward mode, compiled and traced, against eager mode.

python -m tests.studies.execution_modes [--backend inductor] [--bases NAME ...] [--kinds NAME ...]
"""

import argparse
import warnings

import torch

from tests.distributions.test_execution import (
    ALL_BASES,
    KINDS,
    Y,
    assert_like_eager,
    assert_like_eager_under_vmap,
    function_of,
    start,
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="eager")
    parser.add_argument("--bases", nargs="*", choices=ALL_BASES, default=list(ALL_BASES))
    parser.add_argument("--kinds", nargs="*", choices=[*KINDS, "icdf"], default=[*KINDS, "icdf"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    for name in options.bases:
        for kind in options.kinds:
            function = function_of(name, kind)
            assert_like_eager_under_vmap(function, torch.stack([start(name), start(name)]))
            torch.compiler.reset()
            assert_like_eager(torch.compile(function, fullgraph=True, backend=options.backend), function, start(name))
            traced = torch.jit.trace(function, (start(name), Y), check_trace=False)
            # The JIT optimises a graph after its first calls.
            for _ in range(2):
                assert_like_eager(traced, function, start(name))
        print(f"{name}: {len(options.kinds)} kinds agree", flush=True)


if __name__ == "__main__":
    main()
