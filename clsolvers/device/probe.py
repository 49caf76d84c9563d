"""Tries a device in a subprocess, because a runtime that cannot work tends to abort its process."""

import contextlib
import functools
import json
import os
import platform
import shutil
import subprocess
import sys
import time
import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pyopencl as cl

from clsolvers.device import cache, sources
from clsolvers.device.layout import Layout

_PATIENCE = 120  # seconds
_WORKS = "works"


def failure(handle: cl.Device, layout: Layout, *, retry: bool = False) -> str | None:
    """Why kernels of this layout do not run on the device, or None if they do."""
    key = identity(handle) + sources.program("probe.cl", layout)
    verdict = cache.read(key)
    if verdict is None or (retry and verdict != _WORKS):
        verdict = _run(handle, layout)
        cache.write(key, verdict)
    return None if verdict == _WORKS else verdict


def identity(handle: cl.Device) -> str:
    """Everything that a verdict depends on."""
    processor = platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        with cpuinfo.open() as lines:
            wanted = ("model", "flags", "Features", "CPU part")
            processor += "".join(line for line in lines.readlines(4096) if line.startswith(wanted))
    driver = (handle.platform.version, handle.name, handle.version, handle.driver_version)
    return repr((driver, processor, shutil.which("ld")))


def _run(handle: cl.Device, layout: Layout) -> str:
    place = [cl.get_platforms().index(handle.platform), handle.platform.get_devices().index(handle)]
    command = [sys.executable, "-P", "-m", __name__, json.dumps([*place, asdict(layout)])]
    # The child must import the same clsolvers and PyOpenCL as this process.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with subprocess.Popen(
        command,
        env=environment,
        text=True,
        errors="replace",
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    ) as child:
        try:
            _load_compiler(handle, layout)
            complaints = child.communicate(timeout=_PATIENCE)[1]
        except subprocess.TimeoutExpired:
            return f"a test kernel did not finish in {_PATIENCE} s"
        finally:
            child.kill()
    if child.returncode == 0:
        return _WORKS
    lines = [line.strip() for line in complaints.splitlines() if line.strip()]
    telling = [line for line in lines if "error" in line.lower()] or lines or ["no message"]
    ending = "aborted the process" if child.returncode < 0 else "failed"
    linker = layout.pocl_cpu and not shutil.which("ld")
    hint = "; PoCL needs the system's linker, and `ld` is missing" if linker else ""
    return f"a test kernel {ending} ({telling[-1][:200]}){hint}"


def _load_compiler(handle: cl.Device, layout: Layout) -> None:
    """PoCL's first build in a process takes most of a second, which can pass while we wait.
    Nothing is launched, and the kernel's name is new, so that no cache answers instead."""
    if layout.pocl_cpu:
        with contextlib.suppress(cl.Error), warnings.catch_warnings(action="ignore"):
            cl.Program(context_of(handle), f"__kernel void wait{time.time_ns()}() {{}}").build()


@functools.cache
def context_of(handle: cl.Device) -> cl.Context:
    return cl.Context([handle])


def _launch(platform_index: int, device_index: int, layout: Layout) -> None:
    handle = cl.get_platforms()[platform_index].get_devices()[device_index]
    context = context_of(handle)
    queue = cl.CommandQueue(context)
    source = sources.program("probe.cl", layout)
    x = np.geomspace(0.1, 1e12, 4 * layout.lanes * layout.group).astype(layout.dtype)
    found = np.empty_like(x)
    buffer = cl.Buffer(context, cl.mem_flags.READ_WRITE | cl.mem_flags.COPY_HOST_PTR, hostbuf=x)
    with cache.first_time_alone(handle.platform.version + source):
        kernel = cl.Kernel(cl.Program(context, source).build(), "probe")
        kernel.set_arg(0, buffer)
        cl.enqueue_nd_range_kernel(queue, kernel, (4 * layout.group,), (layout.group,))
        cl.enqueue_copy(queue, found, buffer)
    if not np.allclose(found, np.cos(x) + np.tanh(x) + np.floor(np.sqrt(x)), 1e-5, 1e-5):
        sys.exit("error: it computed wrong values")


if __name__ == "__main__":
    _platform, _device, _fields = json.loads(sys.argv[1])
    _launch(_platform, _device, Layout(**_fields))
