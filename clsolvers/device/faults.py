"""Carries on after a device has lost its context or run out of memory."""

import gc
import traceback
import warnings
from collections.abc import Callable
from typing import TypeVar

import pyopencl as cl

from clsolvers.device import building, probe
from clsolvers.device.discovery import Device
from clsolvers.device.runtime import forget_runtimes, runtime_for
from clsolvers.errors import DeviceError, DeviceLostError

Outcome = TypeVar("Outcome")

_ATTEMPTS = 4
_SHRINKAGE = 4


def _is_ours(error: BaseException) -> bool:
    """An objective may use OpenCL too, and its errors belong to the caller."""
    modules = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    last = [name for name in modules if name.startswith("clsolvers.")][-1]
    return last not in (
        "clsolvers.objective.function",
        "clsolvers.objective.constraints",
        "clsolvers.exchange.pool",
    )


def _start_afresh() -> None:
    building.forget_contexts()
    forget_runtimes()
    gc.collect()  # populations and their contexts refer to each other, and hold device memory


def _answers(device: Device, dtype: str) -> bool:
    try:
        runtime = runtime_for(device, dtype)
        numbers = runtime.allocate(runtime.layout.lanes * runtime.layout.group, "A test")
        runtime.launch(runtime.kernel(probe.recipe(runtime.layout)), 1, [numbers])
        runtime.queue.finish()
    except (cl.Error, DeviceError):
        _start_afresh()
        return False
    return True


def despite_faults(device: Device, dtype: str, attempt: Callable[[float], Outcome]) -> Outcome:
    """Call `attempt` again after a fault, on a new context. It is given the share of their default
    size that populations may have."""
    share = 1.0
    for left in reversed(range(_ATTEMPTS)):
        try:
            return attempt(share)
        except cl.Error as error:
            if not _is_ours(error):
                raise
            # NVIDIA reports a full memory in either way.
            is_full = isinstance(error, cl.MemoryError) or "OUT_OF_RESOURCES" in str(error)
            fault = (
                f"{device.name} {'ran out of memory or failed' if is_full else 'failed'} ({error})"
            )
        _start_afresh()
        share /= _SHRINKAGE if is_full else 1
        if left:
            warnings.warn(f"{fault}. Going on with a new context.", RuntimeWarning, stacklevel=2)
    if _answers(device, dtype):
        raise DeviceError(
            f"{fault}, {_ATTEMPTS} times. Lower the population, or choose another device."
        )
    raise DeviceLostError(f"{fault}, and no longer answers. Choose another device.")
