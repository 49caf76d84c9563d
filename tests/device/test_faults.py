"""Faults that no device here can show, by injection."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pyopencl as cl
import pytest
from faults import fail_launches, opencl_error

import clsolvers
from clsolvers.device import arithmetic, cache, choice, discovery, probe, sources
from clsolvers.device.builder import Builder, Order
from clsolvers.device.layout import Layout
from clsolvers.device.runtime import Runtime
from clsolvers.methods import WITH_KERNELS

BOX = [(-3, 3)] * 4
SETTINGS = {"method": "particle-swarm", "max_evals": 200_000, "seed": 0}


def bowl(x):
    return np.sum((x - 0.5) ** 2)


@pytest.mark.parametrize("evaluate", ["device", "host"])
def test_a_search_goes_on_in_a_new_context(monkeypatch, evaluate):
    contexts, budget = (
        fail_launches(monkeypatch.setattr, after=30),
        200_000 if evaluate == "device" else 3000,
    )
    with pytest.warns(RuntimeWarning, match="Going on with a new context"):
        result = clsolvers.minimize(
            bowl, BOX, evaluate=evaluate, **{**SETTINGS, "max_evals": budget}
        )
    assert len(contexts) == 2 and result.nfev == budget and result.fun < 1e-3


def test_a_device_that_stays_lost_leaves_the_best_point(monkeypatch):
    fail_launches(monkeypatch.setattr, after=30, for_good=True)
    with (
        pytest.warns(RuntimeWarning),
        pytest.raises(clsolvers.DeviceError, match="no longer answers") as caught,
    ):
        clsolvers.minimize(bowl, BOX, **SETTINGS)
    found = caught.value.result
    assert found.fun == bowl(found.x) and found.nfev > 0 and not found.success


def test_many_cases_go_on_in_a_new_context(monkeypatch):
    fail_launches(monkeypatch.setattr, after=4)
    with pytest.warns(RuntimeWarning, match="Going on"):
        found = clsolvers.minimize_many(
            lambda x, c: (x[0] - c) ** 2, [(0, 9)], np.arange(9.0), x0=[1]
        )
    np.testing.assert_allclose(found.x[:, 0], np.arange(9), atol=1e-9)


def test_a_full_memory_makes_default_populations_smaller(monkeypatch):
    allocate, sizes = Runtime.allocate, []

    def scarce(self, scalars, purpose):
        if purpose.startswith("A population") and scalars > 5000:
            sizes.append(scalars)
            if scalars >= sizes[0]:
                raise opencl_error(cl.MemoryError, "MEM_OBJECT_ALLOCATION_FAILURE")
        return allocate(self, scalars, purpose)

    monkeypatch.setattr(Runtime, "allocate", scarce)
    with pytest.warns(RuntimeWarning, match="ran out of memory"):
        assert clsolvers.minimize(bowl, BOX, **SETTINGS).fun < 1e-9
    assert sizes[-1] < sizes[0] / 2


def test_the_objectives_own_opencl_error_reaches_the_caller():
    def broken(x):
        raise opencl_error(cl.LogicError, "INVALID_VALUE")

    with pytest.raises(cl.LogicError):
        clsolvers.minimize(broken, BOX, evaluate="host")


@pytest.mark.parametrize("may_pass", [True, False])
def test_only_a_lasting_failure_is_remembered_and_only_on_its_host(may_pass, monkeypatch, tmp_path):
    device, verdicts = discovery.choose(None), ["error: no", ""]
    layout = discovery.working_layout(device, "float32")

    def order(*_, **__):
        answered = Order("", complaint=verdicts.pop(0), may_pass=may_pass)
        answered.done.set()
        return answered

    monkeypatch.setenv("CLSOLVERS_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(Builder, "order", order)
    monkeypatch.setattr(probe, "_RETRY_SECONDS", 0)
    assert probe.failure(device.handle, layout)
    probe.forget_passing_failures()
    assert bool(probe.failure(device.handle, layout)) != may_pass
    monkeypatch.setattr(probe.socket, "gethostname", lambda: "another")
    assert probe.failure(device.handle, layout) is None


def card(name, units, capability=(8, 9), **facts):
    own = arithmetic.of_nvidia(capability, 1700)
    return replace(
        discovery.choose("cpu"),
        **{
            "name": name,
            "kind": "gpu",
            "compute_units": units,
            "arithmetic": own,
            "is_integrated": False,
            **facts,
        },
    )


def test_a_gpu_that_is_not_used_is_named(monkeypatch):
    surveyed = [card("busy card", 40, problem="a test kernel failed"), discovery.choose("cpu")]
    monkeypatch.setattr(discovery, "_surveyed", lambda: surveyed)
    with pytest.warns(UserWarning, match="Not using the GPU, busy card: a test kernel failed"):
        assert discovery.choose(None).kind == "cpu"


def test_a_discrete_gpu_outranks_an_integrated_one():
    listed = [card("integrated", 512, is_integrated=True), card("discrete", 20, float64=False)]
    assert min(listed, key=discovery.rank).name == "discrete"


def test_the_default_device_follows_the_job(monkeypatch, caplog):
    monkeypatch.setattr("clsolvers.device.pacing.machine_cores", lambda: 32)
    cpu, gaming, computing = (
        discovery.choose("cpu"),
        card("gaming", 30),
        card("computing", 108, (8, 0)),
    )
    assert choice.quickest([gaming, cpu], "float32", np.inf) is gaming
    assert choice.quickest([gaming, cpu], "float32", 100) is cpu
    assert choice.quickest([gaming, cpu], "float64", np.inf) is cpu
    assert choice.quickest([computing, cpu], "float64", np.inf) is computing
    monkeypatch.setattr(discovery, "_surveyed", lambda: [gaming, cpu])
    assert choice.choose_for(None, "float32", 1) is cpu and "before gaming" in caplog.text


def test_a_fork_after_listing_the_devices_gets_an_error():
    code = "import os, clsolvers; clsolvers.devices()\n"
    code += "os.wait() if os.fork() else clsolvers.minimize(sum, [(0, 1)])"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert "forked after OpenCL had started" in ran.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_checkpoint_removes_no_open_file_as_windows_would_refuse(monkeypatch, tmp_path):
    unlink, removed = os.unlink, []

    def as_on_windows(path, **_):
        held = [os.path.realpath(f"/proc/self/fd/{fd}") for fd in os.listdir("/proc/self/fd")]
        assert os.path.realpath(path) not in held
        removed.append(path)
        unlink(path)

    def full_disk(*_, **__):
        raise OSError("the disk is full")

    monkeypatch.setattr(os, "unlink", as_on_windows)
    clsolvers.minimize(bowl, BOX, evaluate="host", max_evals=20, checkpoint=tmp_path / "a")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="disk is full"):
        clsolvers.minimize(bowl, BOX, checkpoint=tmp_path / "b", **SETTINGS)
    assert len(removed) >= 2 and [each.name for each in tmp_path.iterdir()] == ["a"]


def test_the_cache_is_read_in_any_locale(tmp_path):
    cache.write("key", "Gerät", tmp_path)
    code = "import pathlib; from clsolvers.device import cache; "
    code += f"print(ascii(cache.read('key', pathlib.Path({str(tmp_path)!r}))))"
    plain = {**os.environ, "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    assert subprocess.check_output(
        [sys.executable, "-c", code], env=plain, text=True
    ).strip() == ascii("Gerät")


@pytest.mark.parametrize("method", WITH_KERNELS.values())
def test_kernels_pad_their_arguments_and_avoid_a_reserved_word(method):
    for dtype in ("float32", "float64"):
        text = sources.program(method.kernel, Layout(dtype, 1, 32, 64, False))
        for name in ("Options", "Launch"):
            unpadded = sources.declared_struct(method.kernel, name, dtype)
            assert (f"padding[{unpadded.padding // 4}];\n}} {name};" in text) == bool(
                unpadded.padding
            )
    assert not re.search(r"\buniform\b", re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL))
