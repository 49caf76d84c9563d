"""Tries a device in another process, because a runtime that cannot work tends to abort its own."""

import shutil

import pyopencl as cl

from clsolvers.device import cache
from clsolvers.device.builder import builder, explain_wait
from clsolvers.device.building import identity
from clsolvers.device.layout import Layout
from clsolvers.device.sources import Recipe

_PATIENCE = 120  # seconds
_WORKS = "works"


def recipe(layout: Layout) -> Recipe:
    return Recipe("probe.cl", "probe", layout)


def _key(handle: cl.Device, layout: Layout) -> str:
    return identity(handle) + recipe(layout).source()


def is_untried(handle: cl.Device, layout: Layout) -> bool:
    return cache.read(_key(handle, layout)) is None


def failure(handle: cl.Device, layout: Layout, *, retry: bool = False) -> str | None:
    """Why kernels of this layout do not run on the device, or None if they do."""
    verdict = cache.read(_key(handle, layout))
    if verdict is None or (retry and verdict != _WORKS):
        verdict = _run(handle, layout)
        cache.write(_key(handle, layout), verdict)
    return None if verdict == _WORKS else verdict


def _run(handle: cl.Device, layout: Layout) -> str:
    explain_wait()
    with builder() as builds:
        order = builds.order(handle, recipe(layout), urgent=True)
        if not order.wait(patience=_PATIENCE):
            return f"a test kernel did not finish in {_PATIENCE} s"
    if not order.complaint:
        return _WORKS
    lines = [line.strip() for line in order.complaint.splitlines() if line.strip()]
    telling = [line for line in lines if "error" in line.lower()] or lines or ["no message"]
    ending = "aborted the process" if order.aborted else "failed"
    linker = layout.pocl_cpu and not shutil.which("ld")
    hint = "; PoCL needs the system's linker, and `ld` is missing" if linker else ""
    return f"a test kernel {ending} ({telling[-1][:200]}){hint}"
