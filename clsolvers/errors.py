"""The exceptions and warnings that clsolvers raises."""


class TraceError(Exception):
    """A function cannot be compiled. The message names the line and, if there is one, a rewrite."""


class DeviceError(RuntimeError):
    """No OpenCL device can do what was asked."""


class HostFallbackWarning(UserWarning):
    """The objective did not compile, so Python evaluates it, far more slowly."""


class AccuracyWarning(UserWarning):
    """The device and Python disagree about the objective at the best point."""
