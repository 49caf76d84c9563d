import dask.config
import pytest
from clsolvers.scheduler.cluster.connection import KEEP_WORKERS
from clusters import LOOPBACK
from distributed import Client, LocalCluster


@pytest.fixture(scope="module")
def pair():
    with (
        dask.config.set(KEEP_WORKERS),
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
