"""Builds programs once per process, and gives each thread its own queue, memory and kernels."""

import ctypes
import functools
import mmap
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyopencl as cl
import pyopencl.tools
from numpy.typing import NDArray

from clsolvers.device import building, cache, discovery, probe
from clsolvers.device.builder import builder, explain_wait
from clsolvers.device.discovery import Device
from clsolvers.device.layout import Layout
from clsolvers.device.sources import Recipe
from clsolvers.errors import DeviceError, DeviceLostError

_KEPT_BYTES = 256 << 20
_HUGE_PAGES_FROM = 4 << 20
_threads = threading.local()

Buffer = Any  # a PyOpenCL buffer from the pool


class Runtime:
    """One thread's access to one device, for one layout."""

    def __init__(self, device: Device, layout: Layout) -> None:
        self.device = device
        self.layout = layout
        self.dtype = np.dtype(layout.dtype)
        self.largest_buffer = min(device.handle.max_mem_alloc_size, device.memory // 2)
        self.bytes_allocated = self.largest_allocation = 0  # for benchmarks
        self.context = building.context_of(device.handle)
        self.queue = cl.CommandQueue(self.context)
        self._pool = cl.tools.MemoryPool(cl.tools.ImmediateAllocator(self.queue))
        self._kernels: dict[Recipe, cl.Kernel] = {}
        self._groups: dict[cl.Kernel, int] = {}
        self.nothing = self.upload(np.zeros(64))

    def has(self, recipe: Recipe) -> bool:
        """Whether `kernel` would return at once."""
        return recipe in self._kernels or building.is_built(self.device.handle, recipe)

    def kernel(self, recipe: Recipe, gives_up: Callable[[], bool] | None = None) -> cl.Kernel:
        """With `gives_up`, a build that the main thread has to wait for is done by another process,
        so that Ctrl-C is answered. The wait then ends in InterruptedError if `gives_up` says so."""
        if recipe not in self._kernels:
            if (
                gives_up
                and threading.current_thread() is threading.main_thread()
                and not self.has(recipe)
            ):
                if recipe.serves_any_objective:
                    explain_wait()
                with builder() as builds:
                    order = builds.order(self.device.handle, recipe, urgent=True)
                    if not order.wait(gives_up):
                        raise InterruptedError
                if order.complaint and not order.may_pass:  # a GPU may admit only one process
                    raise building.BuildError(order.complaint)
            if len(self._kernels) >= building.KEPT_PROGRAMS:
                self._groups.pop(self._kernels.pop(next(iter(self._kernels))), None)
            self._kernels[recipe] = building.build(self.queue, recipe)
        return self._kernels[recipe]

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
        key = building.identity(self.device.handle) + "AVX-512"
        if (known := cache.read(key)) is None:
            query = "#ifdef __AVX512F__\n__kernel void yes() {}\n#endif\n__kernel void any_cpu() {}"
            cache.write(key, known := building.kernel_names(self.device.handle, query))
        return "yes" in known

    def launch(self, kernel: cl.Kernel, items: int, arguments: Sequence[Any]) -> None:
        group = self._group_of(kernel)
        kernel(self.queue, (-(-items // group) * group,), (group,), *arguments)

    def launch_groups(self, kernel: cl.Kernel, groups: int, arguments: Sequence[Any]) -> None:
        self.launch(kernel, groups * self._group_of(kernel), arguments)

    def _group_of(self, kernel: cl.Kernel) -> int:
        if self.layout.group == 1:
            return 1
        if kernel not in self._groups:
            self._groups[kernel] = building.group_of(kernel, self.device.handle, self.layout)
        return self._groups[kernel]

    def allocate(self, scalars: int, purpose: str) -> Buffer:
        size = max(scalars, 1) * self.dtype.itemsize
        if size > self.largest_buffer:
            raise ValueError(
                f"{purpose} needs {size / 2**30:.3g} GiB of device memory in one piece, and "
                f"{self.device.name} offers {self.largest_buffer / 2**30:.3g} GiB. "
                "Lower the population or the size of the problem, or use dtype='float32'."
            )
        self.bytes_allocated += size
        self.largest_allocation = max(self.largest_allocation, size)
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

    def write(self, buffer: Buffer, array: NDArray[Any], first: int = 0) -> None:
        if array.size:
            cl.enqueue_copy(self.queue, buffer, array, dst_offset=first * self.dtype.itemsize)

    def send(self, buffer: Buffer, array: NDArray[Any]) -> cl.Event:
        """A write that is not waited for, as long as the event is kept."""
        return cl.enqueue_copy(self.queue, buffer, array, is_blocking=False)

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
    discovery.refuse_if_forked()
    runtimes: dict[Any, Runtime] = _threads.__dict__.setdefault("runtimes", {})
    key = (device.handle, dtype, one_lane, os.environ.get("CLSOLVERS_LANES"))
    if key not in runtimes or runtimes[key].context is not building.context_of(device.handle):
        try:
            layout = discovery.working_layout(device, dtype)
        except DeviceError as error:
            raise DeviceLostError(f"{device.name} does not work in {dtype}: {error}") from None
        runtimes[key] = Runtime(device, replace(layout, lanes=1) if one_lane else layout)
    return runtimes[key]


def forget_runtimes() -> None:
    """Make this thread look up its layouts again."""
    _threads.__dict__.pop("runtimes", None)
