"""Workers compute the caller's function, or give no runs."""

import importlib
import shutil
import sys

import pytest
from clsolvers.scheduler import sweep

from clsolvers import DeviceError, Problem, minimize

SETTINGS = {"runs": 4, "seed": 0, "max_evals": 150, "evaluate": "host"}
LOCK = "import threading\nLOCK = threading.Lock()\n"
FORMS = {
    "module": ("import {h}\ndef f(x): return x @ x + {h}.level()", ""),
    "function": ("from {h} import level\ndef f(x): return x @ x + level()", ""),
    "import in the body": ("def f(x):\n    import {h}\n    return x @ x + {h}.level()", ""),
    "circle": ("import {h}\ndef f(x): return x @ x + {h}.level()", "import {m}\n"),
    "unused lock": ("import {h}\ndef f(x): return x @ x + {h}.level()", LOCK),
    "cache": (
        "from {h} import level\ndef f(x): return x @ x + level()",
        "import functools\n@functools.cache\n",
    ),
}


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a model, its helper and the helper's constants, and imports them afresh."""
    names = {key: f"{key}_{tmp_path.name}" for key in "mhc"}
    monkeypatch.syspath_prepend(tmp_path)

    def write(model, before, level, body="return {c}.LEVEL"):
        helper = "import {c}\n" + before + "def level():\n    " + body
        for key, text in {"m": model, "h": helper, "c": f"LEVEL = {level}"}.items():
            (tmp_path / f"{names[key]}.py").write_text(text.format(**names))
            sys.modules.pop(names[key], None)
        shutil.rmtree(tmp_path / "__pycache__", ignore_errors=True)  # it goes by whole seconds
        importlib.invalidate_caches()
        return Problem(importlib.import_module(names["m"]).f, [(-1, 2)] * 2)

    yield write
    for name in names.values():
        sys.modules.pop(name, None)


@pytest.mark.parametrize("form", FORMS)
def test_workers_need_no_copy_and_see_each_change(pair, write, form):
    for level in (1.0, 5.0):
        problem = write(*FORMS[form], level)
        runs = sweep([problem], "nelder-mead", client=pair, **SETTINGS).runs
        assert runs["fun"].tolist() == pytest.approx([level] * 4, abs=1e-3)
    found = minimize(problem, method="cma-es", workers=pair, max_evals=200, seed=0)
    assert found.fun == pytest.approx(5.0, abs=1e-3)


def test_a_store_notices_a_change_behind_an_import_in_the_body(pair, write, tmp_path):
    settings = {"client": pair, "store": tmp_path / "runs.db", **SETTINGS}
    for _ in range(2):
        sweep([write(*FORMS["import in the body"], 1.0)], "nelder-mead", **settings)
    with pytest.raises(ValueError, match="different objective"):
        sweep([write(*FORMS["import in the body"], 5.0)], "nelder-mead", **settings)


def test_a_module_that_cannot_be_sent_must_be_the_same_on_the_worker(pair, write, tmp_path):
    parts = FORMS["module"][0], LOCK
    body = "with LOCK: return {c}.LEVEL"
    with pytest.raises(DeviceError, match="cannot load the objective"):
        sweep([write(*parts, 1.0, body)], "nelder-mead", client=pair, **SETTINGS)
    pair.run(lambda: sys.path.append(str(tmp_path)))
    runs = sweep([write(*parts, 1.0, body)], "nelder-mead", client=pair, **SETTINGS).runs
    assert runs["fun"].tolist() == pytest.approx([1] * 4, abs=1e-3)
    pair.run(lambda name: bool(__import__(name)), f"m_{tmp_path.name}")
    with pytest.raises(DeviceError, match="could not be sent differs"):
        sweep([write(*parts, 5.0, body)], "nelder-mead", client=pair, **SETTINGS)


def test_a_worker_that_reads_other_data_gives_no_runs(pair, monkeypatch):
    def objective(x):
        import os

        return x @ x + float(os.environ["LEVEL_OF_THIS_TEST"])

    def set_level(level):
        import os

        os.environ["LEVEL_OF_THIS_TEST"] = level

    monkeypatch.setenv("LEVEL_OF_THIS_TEST", "5")
    stale, sound = pair.nthreads()
    pair.run(set_level, "1", workers=[stale])
    pair.run(set_level, "5", workers=[sound])
    settings = {**SETTINGS, "runs": 12}
    with pytest.warns(UserWarning, match="does not compute the same function"):
        result = sweep([Problem(objective, [(-1, 2)] * 2)], "nelder-mead", client=pair, **settings)
    assert result.runs["worker"].tolist() == [sound] * 12 and result.runs["fun"].min() >= 5
