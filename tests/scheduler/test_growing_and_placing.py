"""Adaptive clusters, slow builds, and GPUs as job schedulers show them."""

import ctypes
import os
import threading
import time
from types import SimpleNamespace

import dask.config
import pyopencl as cl
import pytest
from clsolvers.scheduler import sweep
from clsolvers.scheduler.cluster import offers, roster
from clsolvers.scheduler.cluster.placement import Placement
from clusters import LOOPBACK, wait_until
from distributed import Client, LocalCluster

import clsolvers
from clsolvers import Problem
from clsolvers.device import cards, discovery

BOX = [(-1, 2)] * 2
SLOW = Problem(lambda x: time.sleep(0.05) or x @ x, BOX, name="slow")
ON_HOST = {"methods": "nelder-mead", "evaluate": "host", "max_evals": 10}


def test_an_adaptive_cluster_grows_and_shrinks():
    with LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="200ms")
        runs = sweep([SLOW], runs=30, client=cluster, **ON_HOST).runs
        assert runs["error"].isna().all() and runs["worker"].nunique() == 2
        wait_until(lambda: not cluster.scheduler.workers)


def test_a_late_worker_is_awaited_aloud(monkeypatch):
    monkeypatch.setattr(roster, "_QUIET_SECONDS", 0.2)
    monkeypatch.setattr(roster, "_LOCAL_PATIENCE_SECONDS", 0.1)
    with LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster:
        threading.Timer(2, cluster.scale, (1,)).start()
        with pytest.warns(UserWarning, match="Waiting for a Dask worker"):
            assert len(sweep([SLOW], runs=1, client=cluster, **ON_HOST).runs) == 1


def test_building_does_not_count_towards_the_timeout(pair):
    def slow_to_trace(x):
        return x @ x + 0 * sum(x[0] * k for k in range(60_000))

    before = pair.run(os.getpid)
    problem = Problem(slow_to_trace, BOX)
    runs = sweep([problem], "nelder-mead", runs=1, client=pair, time_limit=0.05, timeout=0.5).runs
    assert runs["error"].isna().all() and pair.run(os.getpid) == before
    assert runs["compile_time"][0] > 0.5  # or the test would show nothing


def test_the_opencl_library_can_be_asked_directly():
    handle = clsolvers.devices()[0].handle
    answer = cards.ask(handle, cl.device_info.MAX_COMPUTE_UNITS, 4)
    assert ctypes.c_uint32.from_buffer_copy(answer).value == handle.max_compute_units
    assert cards.ask(handle, 0x7FFF, 4) is None


def simulated_offers(monkeypatch, host, visible, extension, **environment):
    """Of a worker that sees these cards, in this order."""
    handles = [SimpleNamespace(card=card, extensions=extension) for card in visible]
    platform = SimpleNamespace(get_devices=lambda: handles)
    devices = []
    for k, handle in enumerate(handles):
        handle.platform = platform
        devices.append(discovery.Device(k, "A100", "gpu", "CUDA", "", 108, 1 << 35, True, handle))
    with monkeypatch.context() as patch:
        patch.setattr(discovery, "devices", lambda: devices)
        patch.setattr(offers.socket, "gethostname", lambda: host)
        patch.setattr(cards, "ask", lambda handle, query, size: handle.card.to_bytes(size))
        patch.delenv("PYOPENCL_CTX", raising=False)
        for name, value in {"POCL_MAX_PTHREAD_COUNT": "1", **environment}.items():
            patch.setenv(name, value)
        return offers.survey(None, 1).devices


@pytest.mark.parametrize(
    "extension", ["cl_khr_device_uuid", "cl_khr_pci_bus_info", "cl_nv_device_attribute_query", ""]
)
def test_each_card_gets_one_slot(monkeypatch, extension):
    slurm = Placement(equal_shares=True)
    for host in ("node1", "node2"):
        for card in range(4):
            slurm.offers[f"{host}:{card}"] = simulated_offers(
                monkeypatch,
                host,
                [card],
                extension,
                CUDA_VISIBLE_DEVICES="0",
                SLURM_JOB_GPUS=str(card),
            )
    assert len(slurm.slots()) == 8

    dask_cuda = Placement(equal_shares=True)
    for first in range(4):
        rotated = [(first + k) % 4 for k in range(4)]
        dask_cuda.offers[str(first)] = simulated_offers(
            monkeypatch,
            "node",
            rotated,
            extension,
            CUDA_VISIBLE_DEVICES=",".join(map(str, rotated)),
        )
    slots = [(slot.worker, slot.offer.device_index) for slot in dask_cuda.slots()]
    assert slots == [(str(k), 0) for k in range(4)]


PRETEND_GPU = """
from dataclasses import replace
from clsolvers.scheduler.cluster import offers
from clsolvers.device import discovery as real
class Seen:
    devices = staticmethod(lambda: [replace(real.devices()[0], kind="gpu")])
    choose = staticmethod(lambda wanted: Seen.devices()[0])
offers.discovery = Seen
"""


def test_beside_one_gpu_a_host_objective_gets_every_worker():
    """The workers offer their CPU as one GPU that they share."""
    with (
        dask.config.set({"distributed.worker.preload": [PRETEND_GPU]}),
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.warns(clsolvers.HostFallbackWarning),
    ):
        compiling = Problem(lambda x: x @ x, BOX, name="compiles")
        runs = sweep([compiling, SLOW], "nelder-mead", runs=8, client=client, max_evals=10).runs
    assert runs.groupby("problem")["worker"].nunique().to_dict() == {"compiles": 1, "slow": 2}
    assert runs.groupby("problem")["share"].nunique().tolist() == [1, 1]
