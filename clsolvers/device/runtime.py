"""Builds programs once per process, and gives each thread its own queue, memory and kernels."""

import ctypes
import functools
import mmap
import os
import threading
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyopencl as cl
import pyopencl.tools
from numpy.typing import NDArray

from clsolvers.device import cache, discovery, probe, sources
from clsolvers.device.discovery import Device
from clsolvers.device.layout import Layout
from clsolvers.errors import DeviceError

_KEPT_PROGRAMS = 256
_KEPT_BYTES = 256 << 20
_HUGE_PAGES_FROM = 4 << 20
_threads = threading.local()
_building = threading.Lock()

Buffer = Any  # a PyOpenCL buffer from the pool


class BuildError(DeviceError):
    """The OpenCL compiler rejected a program."""


@functools.cache
def _owner() -> int:
    return os.getpid()


@functools.lru_cache(_KEPT_PROGRAMS)
def _program(handle: cl.Device, source: str) -> cl.Program:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cl.CompilerWarning)
            program = cl.Program(probe.context_of(handle), source)
            program.build(["-cl-std=CL1.2", "-w"])
            return program
    except cl.RuntimeError as error:
        raise BuildError(f"The OpenCL compiler of {handle.name} failed:\n{error}") from None


class Runtime:
    """One thread's access to one device, for one layout."""

    def __init__(self, device: Device, layout: Layout) -> None:
        self.device = device
        self.layout = layout
        self.dtype = np.dtype(layout.dtype)
        self.largest_buffer = min(device.handle.max_mem_alloc_size, device.memory // 2)
        self.bytes_allocated = 0  # in all, for benchmarks
        self.queue = cl.CommandQueue(probe.context_of(device.handle))
        self._pool = cl.tools.MemoryPool(cl.tools.ImmediateAllocator(self.queue))
        self._kernels: dict[tuple[str, str, str, Layout], cl.Kernel] = {}
        self.nothing = self.upload(np.zeros(64))

    def kernel(
        self,
        file: str,
        name: str,
        idle_arguments: Sequence[Any],
        objective: str = "",
        layout: Layout | None = None,
    ) -> cl.Kernel:
        """Build a kernel, and launch it once with arguments that make it harmless.

        PoCL compiles at the first launch, and that must count as building, not as searching.
        """
        layout = layout or self.layout
        key = (file, name, objective, layout)
        if key not in self._kernels:
            handle = self.device.handle
            source = sources.program(file, layout, objective)
            with _building, cache.first_time_alone(handle.platform.version + name + source):
                kernel = cl.Kernel(_program(handle, source), name)
                limit = kernel.get_work_group_info(
                    cl.kernel_work_group_info.WORK_GROUP_SIZE, handle
                )
                if limit < self.layout.group:
                    raise BuildError(f"{self.device.name} has too few registers for this objective")
                # Without their types, PyOpenCL takes ten times as long to pass structs.
                kernel.set_arg_types(
                    [
                        np.dtype(f"V{len(a)}") if isinstance(a, bytes) else None
                        for a in idle_arguments
                    ]
                )
                self.launch(kernel, 1, idle_arguments)
                self.queue.finish()
            if len(self._kernels) >= _KEPT_PROGRAMS:
                del self._kernels[next(iter(self._kernels))]
            self._kernels[key] = kernel
        return self._kernels[key]

    def wide_layout(self, *, incremental: bool) -> Layout:
        """Twice the lanes, where that works and pays: more chains of dependent operations in flight
        hide more latency. An incremental step is one long chain; others need registers to spare."""
        wide = replace(self.layout, lanes=2 * self.layout.lanes)
        most = 32 if wide.pocl_cpu else 16
        possible = 2 < wide.lanes <= most and not os.environ.get("CLSOLVERS_LANES")
        return (
            wide
            if possible and (incremental or self._has_avx512) and self._wide_works
            else self.layout
        )

    @functools.cached_property
    def _wide_works(self) -> bool:
        wide = replace(self.layout, lanes=2 * self.layout.lanes)
        return not probe.failure(self.device.handle, wide)

    @functools.cached_property
    def _has_avx512(self) -> bool:
        """Asked of the compiler, which may know less than the device reports."""
        query = "#ifdef __AVX512F__\n__kernel void yes() {}\n#endif\n__kernel void any_cpu() {}"
        with _building, cache.first_time_alone(self.device.handle.platform.version + query):
            return "yes" in _program(self.device.handle, query).kernel_names

    def launch(self, kernel: cl.Kernel, items: int, arguments: Sequence[Any]) -> None:
        group = self.layout.group
        kernel(self.queue, (-(-items // group) * group,), (group,), *arguments)

    def allocate(self, scalars: int, purpose: str) -> Buffer:
        size = max(scalars, 1) * self.dtype.itemsize
        if size > self.largest_buffer:
            raise ValueError(
                f"{purpose} needs {size / 2**30:.3g} GiB of device memory in one piece, and "
                f"{self.device.name} offers {self.largest_buffer / 2**30:.3g} GiB. "
                "Lower the population or the size of the problem, or use dtype='float32'."
            )
        self.bytes_allocated += size
        # The pool rounds sizes up, which could pass the device's limit.
        if size > _KEPT_BYTES:
            buffer: Buffer = cl.Buffer(self.queue.context, cl.mem_flags.READ_WRITE, size)
        else:
            buffer = self._pool.allocate(size)
        if self.layout.pocl_cpu and size >= _HUGE_PAGES_FROM and hasattr(mmap, "MADV_HUGEPAGE"):
            self._ask_for_huge_pages(buffer, size)
        return buffer

    def _ask_for_huge_pages(self, buffer: Buffer, size: int) -> None:
        """As NumPy does for its own arrays: a large population otherwise waits on address translation."""
        view: Any = cl.enqueue_map_buffer(
            self.queue, buffer, cl.map_flags.READ, 0, (size,), np.dtype("u1")
        )[0]
        start = view.ctypes.data + -view.ctypes.data % mmap.PAGESIZE
        length = ctypes.c_size_t(size - mmap.PAGESIZE)
        ctypes.CDLL(None).madvise(ctypes.c_void_p(start), length, mmap.MADV_HUGEPAGE)
        view.base.release(self.queue)

    def upload(self, array: NDArray[Any], purpose: str = "The objective's data") -> Buffer:
        if array.dtype.kind == "f":
            with np.errstate(over="ignore"):
                array = np.ascontiguousarray(array, dtype=self.dtype)
        buffer = self.allocate(-(-array.nbytes // self.dtype.itemsize), purpose)
        self.write(buffer, array)
        return buffer

    def write(self, buffer: Buffer, array: NDArray[Any]) -> None:
        if array.size:
            cl.enqueue_copy(self.queue, buffer, array)

    def download(self, buffer: Buffer, count: int, dtype: Any = None) -> NDArray[Any]:
        array = np.empty(count, dtype or self.dtype)
        cl.enqueue_copy(self.queue, array, buffer)
        return array

    def tidy(self) -> None:
        """Wait for the queue, and give back pooled memory beyond what small solves reuse."""
        self.queue.finish()
        if self._pool.managed_bytes > _KEPT_BYTES:
            self._pool.free_held()


def read_dtype(dtype: Any) -> str | None:
    if dtype is None:
        return None
    try:
        name: str = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r}")
    return name


def precision(device: Device, dtype: Any) -> str:
    """The name of the precision that the `dtype` argument asks for."""
    name = read_dtype(dtype) or device.default_dtype
    if name == "float64" and not device.float64:
        raise ValueError(f"dtype: {device.name} has no float64. Use 'float32' or another device.")
    return name


def runtime_for(device: Device, dtype: str, *, one_lane: bool = False) -> Runtime:
    """This thread's runtime. Host objectives take `one_lane`: their populations are small."""
    if _owner() != os.getpid():
        raise DeviceError(
            "This process was forked after OpenCL had started, and OpenCL would hang in it. "
            "Start processes with multiprocessing.get_context('spawn')."
        )
    runtimes: dict[Any, Runtime] = _threads.__dict__.setdefault("runtimes", {})
    key = (device.handle, dtype, one_lane, os.environ.get("CLSOLVERS_LANES"))
    if key not in runtimes:
        try:
            layout = discovery.working_layout(device, dtype)
        except DeviceError as error:
            raise DeviceError(f"{device.name} does not work in {dtype}: {error}") from None
        runtimes[key] = Runtime(device, replace(layout, lanes=1) if one_lane else layout)
    return runtimes[key]


def forget_runtimes() -> None:
    """Make this thread look up its layouts again."""
    _threads.__dict__.pop("runtimes", None)
