"""Identifies a GPU across processes. Its index does not: job schedulers and dask-cuda renumber them."""

import contextlib
import ctypes
import os

import pyopencl as cl

from clsolvers.device.discovery import Device

# An extension, and its queries with the sizes of their answers. The UUID comes first, since the
# slices of a divided card share one address.
_QUERIES = {
    "cl_khr_device_uuid": {0x106A: 16},
    "cl_khr_pci_bus_info": {0x410F: 16},
    "cl_nv_device_attribute_query": {0x4008: 4, 0x4009: 4, 0x400A: 4},  # bus, slot, domain
}


def ask(handle: cl.Device, query: int, size: int) -> bytes | None:
    """PyOpenCL refuses the queries that it does not know, so this asks its OpenCL library."""
    answer = ctypes.create_string_buffer(size)
    with contextlib.suppress(OSError, AttributeError):
        library = ctypes.CDLL("OpenCL" if os.name == "nt" else cl._cl.__file__)
        device, length = ctypes.c_void_p(handle.int_ptr), ctypes.c_size_t(size)
        if library.clGetDeviceInfo(device, query, length, answer, None) == 0:
            return answer.raw
    return None


def card_of(device: Device) -> str:
    """Equal in two processes of one host if, and only if, they mean the same card."""
    offered = device.handle.extensions.split()
    for extension, queries in _QUERIES.items():
        if extension in offered:
            answers = [ask(device.handle, *query) for query in queries.items()]
            if answers[0] is not None:
                return b"".join(answer or b"" for answer in answers).hex()
    position = device.handle.platform.get_devices().index(device.handle)
    # SLURM's lists hold the node's own numbers, also where a job sees its GPU as number 0.
    for variable in ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS", "CUDA_VISIBLE_DEVICES"):
        listed = os.environ.get(variable, "").split(",")
        if position < len(listed) and listed[position]:
            return f"{device.platform} {listed[position].strip()}"
    return f"{device.platform} {position}"
