"""What hardware a worker has. This runs on the worker."""

import os
import socket
import threading
from typing import Any, NamedTuple

from clsolvers.device import discovery
from clsolvers.device.builder import machine_cores
from clsolvers.device.cards import card_of
from clsolvers.errors import DeviceError

_surveying = threading.Lock()


class Offer(NamedTuple):
    """A device, as one worker sees it."""

    identity: tuple[Any, ...]  # equal for workers that would compete for the same hardware
    device_index: int
    is_gpu: bool
    name: str
    compute_units: int


class Survey(NamedTuple):
    devices: list[Offer]  # for objectives that compile
    host: list[Offer]  # for those that Python evaluates, which need a process and not a GPU


def survey(wanted: Any, threads: int) -> Survey | str:
    """This worker's devices, or why it has none. PoCL is first held to the worker's `threads`."""
    with _surveying:
        os.environ.setdefault("POCL_MAX_PTHREAD_COUNT", str(min(threads, machine_cores())))
        try:
            chosen = discovery.choose(wanted)
        except (DeviceError, ValueError) as error:
            return str(error)
    by_kind = wanted in ("gpu", "cpu") or (wanted is None and not os.environ.get("PYOPENCL_CTX"))
    by_name = isinstance(wanted, str) and not wanted.isdigit()
    offers = [
        _offer(device)
        for device in discovery.devices()
        if device == chosen
        or (by_kind and device.kind == chosen.kind)
        or (by_name and device.name == chosen.name)
    ]
    if not offers:
        return "PYOPENCL_CTX names a device that clsolvers does not list"
    if chosen.kind == "cpu":
        return Survey(offers, offers)
    cpus = [
        _offer(d) for d in discovery.devices() if d.kind == "cpu" and wanted is None and by_kind
    ]
    process = (socket.gethostname(), "process", os.getpid())
    return Survey(
        offers, [(cpus or offers)[0]._replace(identity=process, is_gpu=False, compute_units=1)]
    )


def _offer(device: discovery.Device) -> Offer:
    assert device.index is not None
    is_gpu = device.kind != "cpu"
    identity = (socket.gethostname(), card_of(device) if is_gpu else (device.index, _cores(device)))
    return Offer(identity, device.index, is_gpu, device.name, device.compute_units)


def _cores(device: discovery.Device) -> Any:
    """Which part of the machine a CPU stands for in this process."""
    if device.compute_units < machine_cores():
        return os.getpid()
    return tuple(sorted(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else None
