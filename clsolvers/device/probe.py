"""Tries a device in another process, because a runtime that cannot work tends to abort its own."""

import shutil
import socket
import time

import pyopencl as cl

from clsolvers.device import cache
from clsolvers.device.builder import builder, explain_wait
from clsolvers.device.building import identity
from clsolvers.device.layout import Layout
from clsolvers.device.sources import Recipe

_PATIENCE = 120  # seconds
_RETRY_SECONDS = 30
_WORKS = "works"


class Passing(str):
    """A failure that may not last: the device was busy, full or slow. No file remembers it."""


_passing: dict[str, tuple[Passing, float]] = {}


def recipe(layout: Layout) -> Recipe:
    return Recipe("probe.cl", "probe", layout)


def _key(handle: cl.Device, layout: Layout) -> str:
    return identity(handle) + recipe(layout).source()


def _key_here(handle: cl.Device, layout: Layout) -> str:
    """For failures. Machines that share a home folder have their own cards and their own faults."""
    return socket.gethostname() + _key(handle, layout)


def _verdict(handle: cl.Device, layout: Layout) -> str | None:
    if cache.read(_key(handle, layout)) == _WORKS:
        return _WORKS
    key = _key_here(handle, layout)
    return _passing[key][0] if key in _passing else cache.read(key)


def is_untried(handle: cl.Device, layout: Layout) -> bool:
    return _verdict(handle, layout) is None


def failure(handle: cl.Device, layout: Layout, *, retry: bool = False) -> str | None:
    """Why kernels of this layout do not run on the device, or None if they do."""
    verdict = _verdict(handle, layout)
    if verdict is None or (retry and verdict != _WORKS):
        verdict = _run(handle, layout)
        if isinstance(verdict, Passing):
            _passing[_key_here(handle, layout)] = verdict, time.monotonic()
        else:
            cache.write((_key if verdict == _WORKS else _key_here)(handle, layout), verdict)
    return None if verdict == _WORKS else verdict


def forget_passing_failures() -> bool:
    """Returns whether any was old enough to be tried again."""
    old = [
        key for key, (_, at) in list(_passing.items()) if time.monotonic() - at >= _RETRY_SECONDS
    ]
    for key in old:
        _passing.pop(key, None)
    return bool(old)


def _run(handle: cl.Device, layout: Layout) -> str:
    explain_wait()
    with builder() as builds:
        order = builds.order(handle, recipe(layout), urgent=True)
        if not order.wait(patience=_PATIENCE):
            return Passing(f"a test kernel did not finish in {_PATIENCE} s")
    if not order.complaint:
        return _WORKS
    lines = [line.strip() for line in order.complaint.splitlines() if line.strip()]
    telling = [line for line in lines if "error" in line.lower()] or lines or ["no message"]
    ending = "aborted the process" if order.aborted else "failed"
    linker = layout.pocl_cpu and not shutil.which("ld")
    hint = "; PoCL needs the system's linker, and `ld` is missing" if linker else ""
    reason = f"a test kernel {ending} ({telling[-1][:200]}){hint}"
    is_passing = order.may_pass or (order.aborted and not handle.type & cl.device_type.CPU)
    return Passing(reason) if is_passing else reason
