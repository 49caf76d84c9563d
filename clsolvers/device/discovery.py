"""Lists the machine's OpenCL devices and picks one."""

import contextlib
import functools
import operator
import os
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import pyopencl as cl

from clsolvers.device import cache, probe
from clsolvers.device.arithmetic import Arithmetic, arithmetic_of
from clsolvers.device.builder import machine_cores
from clsolvers.device.building import identity
from clsolvers.device.layout import Layout
from clsolvers.errors import DeviceError

REMEDY = (
    "Install a GPU driver with OpenCL, or PoCL for the CPU "
    "(Debian and Ubuntu: sudo apt-get install pocl-opencl-icd binutils libc6-dev libgcc-s1). "
    "`clsolvers devices` tests them again."
)
_GPU_GROUPS = (64, 128, 256, 32)
_NVIDIA_CARD = "/dev/nvidia0"


@dataclass(frozen=True)
class Device:
    """An OpenCL device. `index` is None, and `problem` says why, if clsolvers will not use it."""

    index: int | None
    name: str
    kind: str  # "gpu", "cpu" or "accelerator"
    platform: str
    driver: str
    compute_units: int
    memory: int  # bytes
    float64: bool
    handle: cl.Device = field(repr=False)
    problem: str | None = None
    is_integrated: bool = field(default=False, repr=False)
    arithmetic: Arithmetic = field(default=Arithmetic(1, 1, 1), repr=False)

    @property
    def default_dtype(self) -> str:
        return "float64" if self.float64 else "float32"

    @property
    def is_pocl_cpu(self) -> bool:
        return self.kind == "cpu" and "Portable Computing Language" in self.platform


@functools.cache
def _owner() -> int:
    return os.getpid()


def refuse_if_forked() -> None:
    if _owner() != os.getpid():
        raise DeviceError(
            "This process was forked after OpenCL had started, and OpenCL would hang in it. "
            "Start processes with multiprocessing.get_context('spawn')."
        )


def _describe(handle: cl.Device) -> Device:
    kinds = {cl.device_type.CPU: "cpu", cl.device_type.GPU: "gpu"}
    return Device(
        index=None,
        name=handle.name.strip(),
        kind=next((kind for bit, kind in kinds.items() if handle.type & bit), "accelerator"),
        platform=handle.platform.name.strip(),
        driver=handle.driver_version.strip(),
        compute_units=handle.max_compute_units,
        memory=handle.global_mem_size,
        float64="cl_khr_fp64" in handle.extensions,
        handle=handle,
        is_integrated=bool(handle.host_unified_memory),
        arithmetic=arithmetic_of(handle),
    )


def layouts(device: Device, dtype: str) -> list[Layout]:
    """The layouts worth trying. The first is usually fastest: on a CPU, two vector registers a
    work-item hide the latency that one would wait for. More than 64 bytes would leave cores idle
    with the smallest default populations."""
    forced = os.environ.get("CLSOLVERS_LANES")
    if forced not in (None, "", "1", "2", "4", "8", "16", "32"):
        raise DeviceError(f"CLSOLVERS_LANES must be 1, 2, 4, 8, 16 or 32, not {forced!r}")
    if device.kind != "cpu" or forced == "1":
        groups = [group for group in _GPU_GROUPS if group <= device.handle.max_work_group_size]
        return [Layout(dtype, 1, 32, group, device.is_pocl_cpu) for group in groups or [1]]
    floats = min(2 * max(device.handle.native_vector_width_float, 1), 16)
    most = floats // 2 if dtype == "float64" else floats
    widths = [int(forced)] if forced else [w for w in (16, 8, 4, 2, 1) if w <= most]
    return [Layout(dtype, lanes, 1, 1, device.is_pocl_cpu) for lanes in widths]


def prefer(device: Device, layout: Layout) -> None:
    """Make this the device's layout for its precision, in this and later processes."""
    cache.write(identity(device.handle) + layout.dtype, repr(layout))


def working_layout(device: Device, dtype: str, *, retry: bool = False) -> Layout:
    """The preferred layout, or else the first that runs on the device."""
    preferred = cache.read(identity(device.handle) + dtype)
    reason = None
    for layout in sorted(layouts(device, dtype), key=lambda layout: repr(layout) != preferred):
        reason = probe.failure(device.handle, layout, retry=retry)
        if reason is None:
            return layout
        if isinstance(reason, probe.Passing):
            break
    raise DeviceError(reason)


def _threads() -> set[int]:
    tasks = "/proc/self/task"
    return set(map(int, os.listdir(tasks))) if os.path.isdir(tasks) else set()


def _pin(threads: set[int]) -> None:
    """Give each of PoCL's threads its own core, if there is exactly one for every core.

    Linux often wakes them all on one, which halves the speed of launches of a few milliseconds.
    PoCL's own POCL_AFFINITY ignores CPU sets, and child processes would inherit it.
    """
    if hasattr(os, "sched_setaffinity") and len(threads) == machine_cores():
        for thread, core in zip(sorted(threads), sorted(os.sched_getaffinity(0)), strict=False):
            with contextlib.suppress(OSError):
                os.sched_setaffinity(thread, {core})


@functools.cache
def _listed() -> list[Device]:
    refuse_if_forked()
    before = _threads()
    try:
        platforms = cl.get_platforms()
    except cl.Error:
        return []
    found: list[Device] = []
    for platform in platforms:
        try:
            found += map(_describe, platform.get_devices())
        except cl.Error:  # a driver without its hardware
            continue
    if any(device.is_pocl_cpu for device in found):
        _pin(_threads() - before)
    return sorted(found, key=rank)


def rank(device: Device) -> tuple[Any, ...]:
    kind = ("gpu", "accelerator", "cpu").index(device.kind)
    lanes = device.compute_units * (device.arithmetic.lanes if device.kind != "cpu" else 1)
    return kind, device.is_integrated, not device.float64, -lanes


def likeliest() -> Device | None:
    """The device that will be the default if it passes its probe."""
    return next(iter(_listed()), None)


def survey(*, retry: bool = False) -> list[Device]:
    """Every device that OpenCL lists, best first, each with its index or its problem."""
    surveyed: list[Device] = []
    for device in _listed():
        usable = [other for other in surveyed if other.problem is None]
        twin = next((other for other in usable if _same_hardware(device, other)), None)
        try:
            if twin:
                raise DeviceError(f"the same hardware as device {twin.index}")
            working_layout(device, device.default_dtype, retry=retry)
            surveyed.append(replace(device, index=len(usable)))
        except DeviceError as error:
            surveyed.append(replace(device, problem=str(error)))
    return surveyed


def _same_hardware(a: Device, b: Device) -> bool:
    two_drivers = a.handle.platform != b.handle.platform
    return two_drivers and (a.kind == b.kind == "cpu" or a.name == b.name)


def _surveyed() -> list[Device]:
    refuse_if_forked()
    if probe.forget_passing_failures():
        _survey_once.cache_clear()
    return _survey_once()


@functools.cache
def _survey_once() -> list[Device]:
    found = survey()
    # The user may have mended the machine since the failures were cached.
    return found if any(d.problem is None for d in found) else survey(retry=True)


def devices() -> list[Device]:
    """The devices that work, one entry per physical device, best first."""
    return [device for device in _surveyed() if device.problem is None]


def no_device_message() -> str:
    reasons = "".join(f"{d.name}: {d.problem}. " for d in _surveyed())
    return f"No usable OpenCL device. {reasons}{REMEDY}"


def choose(wanted: Any) -> Device:
    """The device that the `device` argument of `minimize` names."""
    if isinstance(wanted, Device):
        wanted = wanted.handle
    if wanted is None and os.environ.get("PYOPENCL_CTX"):
        wanted = _from_environment(os.environ["PYOPENCL_CTX"])
    if isinstance(wanted, cl.Device):
        return next((d for d in devices() if d.handle == wanted), None) or _describe(wanted)
    usable = devices()
    if not usable:
        raise DeviceError(no_device_message())
    if wanted is None:
        if usable[0].kind != "gpu" and (reason := _idle_gpu()):
            warnings.warn(
                f"Not using the GPU, {reason}. Pass device='cpu' to silence this.", stacklevel=2
            )
        return usable[0]
    if isinstance(wanted, str) and not wanted.isdigit():
        text = wanted.lower()
        matches = [d for d in usable if text == d.kind] or [
            d
            for d in usable
            if text not in ("gpu", "cpu") and text in f"{d.name} {d.platform}".lower()
        ]
    elif isinstance(wanted, str) or (hasattr(wanted, "__index__") and not isinstance(wanted, bool)):
        index = int(wanted) if isinstance(wanted, str) else operator.index(wanted)
        matches = [d for d in usable if d.index == index]
    else:
        raise TypeError(
            f"device must be an index, 'gpu', 'cpu', part of a name or a PyOpenCL device, "
            f"not {wanted!r}"
        )
    if not matches:
        choices = "; ".join(f"{d.index}: {d.name} ({d.kind})" for d in usable)
        raise ValueError(f"device={wanted!r} matches no usable device. Choose from {choices}")
    return matches[0]


def _idle_gpu() -> str | None:
    for device in _surveyed():
        if device.kind == "gpu":
            return f"{device.name}: {device.problem}"
    if os.path.exists(_NVIDIA_CARD) and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1"):
        return "which OpenCL does not list: /etc/OpenCL/vendors/nvidia.icd may be missing"
    return None


def _from_environment(setting: str) -> cl.Device:
    try:
        return cl.choose_devices(interactive=False, answers=setting.split(":"))[0]
    except (cl.Error, RuntimeError, ValueError, IndexError) as error:
        raise DeviceError(
            f"PYOPENCL_CTX={setting!r} names no device ({error}). Unset it, or pass device=."
        ) from None
