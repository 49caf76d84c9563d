"""Has kernels built by other processes, into the driver's cache.

A build cannot be interrupted, holds a lock of the driver's, and aborts its process on a runtime that
cannot work. In another process it can run beside a search or beside other builds, and be killed.
"""

import contextlib
import functools
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, field

import pyopencl as cl

from clsolvers.device.sources import Recipe

_MOST_PROCESSES = 8
_threads = threading.local()


@functools.cache
def machine_cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return count or 1


@dataclass(eq=False)
class Order:
    request: str
    done: threading.Event = field(default_factory=threading.Event)
    complaint: str = ""  # why it failed, if it did
    aborted: bool = False
    may_pass: bool = False  # the device refused, and not the compiler

    def wait(
        self, gives_up: Callable[[], bool] = lambda: False, patience: float = float("inf")
    ) -> bool:
        deadline = time.monotonic() + patience
        while not self.done.wait(0.05):
            if gives_up() or time.monotonic() > deadline:
                return False
        return True


class Builder:
    """Processes start as orders need them, and last until `close`."""

    def __init__(self) -> None:
        self._orders: dict[tuple[cl.Device, Recipe], Order] = {}
        self._waiting: deque[Order] = deque()
        self._changed = threading.Condition()
        self._servers: list[threading.Thread] = []
        self._processes: list[subprocess.Popen[str]] = []
        self._idle = 0
        self._closed = False

    @property
    def is_busy(self) -> bool:
        return not all(order.done.is_set() for order in self._orders.values())

    def order(self, handle: cl.Device, recipe: Recipe, *, urgent: bool = False) -> Order:
        with self._changed:
            order = self._orders.get((handle, recipe))
            if order is None:
                place = (
                    cl.get_platforms().index(handle.platform),
                    handle.platform.get_devices().index(handle),
                )
                request = [
                    *place,
                    recipe.file,
                    recipe.name,
                    astuple(recipe.layout),
                    recipe.objective,
                ]
                order = self._orders[handle, recipe] = Order(json.dumps(request))
                self._waiting.append(order)
            if urgent and order in self._waiting:
                self._waiting.remove(order)
                self._waiting.appendleft(order)
            if len(self._waiting) > self._idle and len(self._servers) < min(
                machine_cores(), _MOST_PROCESSES
            ):
                self._idle += 1
                self._servers.append(threading.Thread(target=self._serve, daemon=True))
                self._servers[-1].start()
            self._changed.notify()
        return order

    def _serve(self) -> None:
        process = None
        with tempfile.TemporaryFile("w+", errors="replace") as log:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting or self._closed)
                    if self._closed:
                        return
                    order, self._idle = self._waiting.popleft(), self._idle - 1
                    if process is None:
                        try:
                            process = _start(log.fileno())
                            self._processes.append(process)
                        except OSError as error:
                            log.write(f"error: {error}")
                answer = ""
                with contextlib.suppress(OSError, ValueError):
                    if process and process.stdin and process.stdout:
                        print(order.request, file=process.stdin, flush=True)
                        answer = process.stdout.readline()
                if answer.endswith("\n"):
                    order.complaint, order.may_pass = json.loads(answer)
                else:
                    log.seek(0)
                    order.complaint, order.aborted, process = log.read() or "no message", True, None
                with self._changed:
                    self._idle += 1
                order.done.set()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for process in self._processes:
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()
        for server in self._servers:
            server.join()
        for process in self._processes:
            with contextlib.suppress(OSError), process:
                pass  # closes its pipes, and collects it


def _start(log: int) -> "subprocess.Popen[str]":
    # It must import the same clsolvers and PyOpenCL as this process, and needs no BLAS threads.
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "clsolvers.device.builder_process"],
        env={**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        text=True,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        start_new_session=True,
    )


@contextlib.contextmanager
def builder() -> Iterator[Builder]:
    """This thread's builder. The outermost use ends it, with whatever it has not finished."""
    if hasattr(_threads, "builder"):
        yield _threads.builder
        return
    _threads.builder = own = Builder()
    try:
        yield own
    finally:
        del _threads.builder
        own.close()


_has_explained = False


def explain_wait() -> None:
    global _has_explained
    if not _has_explained and sys.stderr is not None and sys.stderr.isatty():
        _has_explained = True
        print(
            "clsolvers: building kernels, once for this machine (see `clsolvers devices --prepare`)",
            file=sys.stderr,
        )
