"""The exceptions and warnings that clsolvers raises."""

from typing import Any


class TraceError(Exception):
    """A function cannot be compiled. The message names the line and, if there is one, a rewrite."""


class DeviceError(RuntimeError):
    """No OpenCL device can do what was asked.

    If one failed during a search, `result` holds the `Result` so far.
    """

    result: Any = None


class HostFallbackWarning(UserWarning):
    """The objective did not compile, so Python evaluates it, far more slowly."""


class AccuracyWarning(UserWarning):
    """The device and Python disagree about the objective at the best point."""


class DeviceLostError(DeviceError):
    """The device no longer runs even a test kernel."""
