"""Builds a kernel in this process, and knows whether the driver's cache holds it already."""

import functools
import os
import platform
import shutil
import threading
import warnings
from pathlib import Path

import numpy as np
import pyopencl as cl

from clsolvers.device import cache
from clsolvers.device.layout import Layout
from clsolvers.device.sources import Recipe
from clsolvers.errors import DeviceError

KEPT_PROGRAMS = 256
_one_at_a_time = threading.Lock()


class BuildError(DeviceError):
    """The OpenCL compiler rejected a program."""


@functools.cache
def context_of(handle: cl.Device) -> cl.Context:
    return cl.Context([handle])


@functools.cache
def identity(handle: cl.Device) -> str:
    """Everything that a build or a probe's verdict depends on."""
    processor = platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        with cpuinfo.open() as lines:
            wanted = ("model", "flags", "Features", "CPU part")
            processor += "".join(line for line in lines.readlines(4096) if line.startswith(wanted))
    driver = (handle.platform.version, handle.name, handle.version, handle.driver_version)
    return repr((driver, processor, shutil.which("ld")))


def _is_pocl(handle: cl.Device) -> bool:
    return "Portable Computing Language" in handle.platform.name


def _marker(handle: cl.Device, recipe: Recipe) -> tuple[str, Path | None]:
    """A key and a folder. PoCL's markers lie in its own cache, and so vanish with it."""
    key = identity(handle) + recipe.name + recipe.source()
    if not _is_pocl(handle):
        return key + os.environ.get("CUDA_CACHE_PATH", ""), None
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return key, Path(os.environ.get("POCL_CACHE_DIR") or home / "pocl" / "kcache") / "clsolvers"


def is_built(handle: cl.Device, recipe: Recipe) -> bool:
    return cache.read(*_marker(handle, recipe)) is not None


@functools.lru_cache(KEPT_PROGRAMS)
def _program(context: cl.Context, handle: cl.Device, source: str) -> cl.Program:
    options = ["-cl-std=CL1.2", "-w"]
    if (
        _is_pocl(handle)
        and handle.driver_version.startswith("3.0")
        and "external_objective" not in source
    ):
        options += ["-D_OPENCL_H_", "-DOWN_DECLARATIONS"]  # see lanes.cl
    if not handle.type & cl.device_type.CPU:
        is_offered = handle.single_fp_config & cl.device_fp_config.CORRECTLY_ROUNDED_DIVIDE_SQRT
        options.append(
            "-cl-fp32-correctly-rounded-divide-sqrt" if is_offered else "-DINEXACT_DIVISION"
        )
        options += ["-DLACKS_FMA"] * (not handle.single_fp_config & cl.device_fp_config.FMA)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cl.CompilerWarning)
            program = cl.Program(context, source)
            program.build(options)
            return program
    except cl.RuntimeError as error:
        if error.code != cl.status_code.BUILD_PROGRAM_FAILURE:
            raise
        raise BuildError(f"The OpenCL compiler of {handle.name} failed:\n{error}") from None


def forget_contexts() -> None:
    """After a fault, a context stays unusable."""
    context_of.cache_clear()
    _program.cache_clear()


def group_of(kernel: cl.Kernel, handle: cl.Device, layout: Layout) -> int:
    """The layout's work-group, or the largest power of two that this kernel allows."""
    most: int = kernel.get_work_group_info(cl.kernel_work_group_info.WORK_GROUP_SIZE, handle)
    return min(layout.group, 1 << most.bit_length() - 1)


def kernel_names(handle: cl.Device, source: str) -> str:
    with _one_at_a_time:
        return str(_program(context_of(handle), handle, source).kernel_names)


def build(queue: cl.CommandQueue, recipe: Recipe) -> cl.Kernel:
    """The kernel is also launched once, on zeros, which leave it nothing to do. PoCL compiles at
    the first launch, and that must count as building, not as searching."""
    handle = queue.device
    with _one_at_a_time, cache.first_time_alone(*_marker(handle, recipe)):
        kernel = cl.Kernel(_program(queue.context, handle, recipe.source()), recipe.name)
        group = group_of(kernel, handle, recipe.layout)
        sizes = recipe.argument_sizes()
        # Without their types, PyOpenCL takes ten times as long to pass structs.
        kernel.set_arg_types([size and np.dtype(f"V{size}") for size in sizes])
        flags = cl.mem_flags.READ_WRITE | cl.mem_flags.COPY_HOST_PTR
        zeros = cl.Buffer(queue.context, flags, hostbuf=np.zeros(1 << 16, np.uint8))
        kernel(queue, (group,), (group,), *(bytes(size) if size else zeros for size in sizes))
        queue.finish()
    return kernel
