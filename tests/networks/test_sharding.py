"""Two processes on loopback give the result of one. They are started once, since that takes seconds."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import pyro_trafo as pt

from .helpers import curved
from .sharded import alone, results


def run_on_two_processes(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launch, "-m", "tests.networks.sharded", folder],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"},
        check=True,
        timeout=600,
    )
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in (0, 1)]


@pytest.mark.skipif(sys.platform != "linux" or not torch.distributed.is_available(), reason="needs gloo on Linux")
def test_torchrun_equals_one_process_and_refuses_processes_that_differ(tmp_path):
    first, second = run_on_two_processes(tmp_path)
    assert first == second
    for name, expected in results().items():
        np.testing.assert_allclose(first["results"][name], expected, atol=1e-6, err_msg=name)
    assert first["results"]["unused"] == [1.0]
    assert len(first["refusals"]) == 8
    for cause, message in first["refusals"].items():
        assert cause in message.split(". ")[0]
    np.testing.assert_allclose(json.loads((tmp_path / "alone.json").read_text()), alone(), atol=1e-6)

    on_partitions = first["partitions"]
    np.testing.assert_allclose(on_partitions["newton"][:2], pt.ColrNN("y ~ scale(x) + z", curved(240)).fit().coef())
    assert [set((tmp_path / f"read by {rank}").read_text().split()) for rank in (0, 1)] == [set("024"), set("13")]
    assert "frames given as data differ" in on_partitions["different"]
    assert on_partitions["bad value"].startswith("In partition 1: The weights are negative")
