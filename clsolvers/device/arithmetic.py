"""How fast a GPU computes, roughly, from what it says of itself."""

import contextlib
import re
from typing import NamedTuple

import pyopencl as cl

# NVIDIA's compute capabilities with half-speed float64, and those with 64 lanes a multiprocessor.
_FAST_FLOAT64 = {(6, 0), (7, 0), (8, 0), (9, 0), (10, 0)}
_NARROW = {(6, 0), (7, 0), (7, 2), (7, 5), (8, 0)}
_USUAL_MEGAHERTZ = 1200


class Arithmetic(NamedTuple):
    lanes: int  # for float32, in each compute unit
    megahertz: int
    float64_slowdown: int


def of_nvidia(capability: tuple[int, int], megahertz: int) -> Arithmetic:
    slowdown = 2 if capability in _FAST_FLOAT64 else 32 if capability < (8, 0) else 64
    return Arithmetic(64 if capability in _NARROW else 128, megahertz, slowdown)


def arithmetic_of(handle: cl.Device) -> Arithmetic:
    # Some drivers give no clock, or a meaningless one.
    megahertz = (
        handle.max_clock_frequency if handle.max_clock_frequency >= 100 else _USUAL_MEGAHERTZ
    )
    if "cl_nv_device_attribute_query" in handle.extensions:
        with contextlib.suppress(cl.Error):
            return of_nvidia(
                (handle.compute_capability_major_nv, handle.compute_capability_minor_nv), megahertz
            )
    if "intel" in handle.vendor.lower():  # its compute unit is a single vector engine
        return Arithmetic(8, megahertz, 4)
    return Arithmetic(64, megahertz, 2 if re.match("gfx9(0[68a]|[45].)", handle.name) else 16)
