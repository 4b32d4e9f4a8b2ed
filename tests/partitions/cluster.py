"""A cluster of two worker processes, which listens on loopback alone and has no dashboard."""

import contextlib

import dask
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context


@contextlib.contextmanager
def two_workers(folder):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder, "silence_logs": 50}
    settings |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        # The imports take most of the time of starting a worker, and this way they happen once.
        get_mp_context().set_forkserver_preload(["distributed", "dask.dataframe", "pyro_trafo"])
        with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
            yield client
