import json
import os
import shutil
import subprocess
import sys

import pytest

import clsolvers
from clsolvers.cli import main


def command(*arguments, cwd=None, **environment):
    return subprocess.run(
        [sys.executable, "-m", "clsolvers", *arguments],
        capture_output=True,
        text=True,
        cwd=cwd,
        env={**os.environ, **environment},
    )


def test_solve_a_built_in_problem(capsys):
    assert (
        main(
            [
                "solve",
                "rastrigin",
                "--dim",
                "6",
                "--shift",
                "1",
                "--method",
                "annealing",
                "--seed",
                "0",
                "--json",
            ]
        )
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert printed["fun"] < 1e-9 and len(printed["x"]) == 6 and printed["evaluated_on"] == "device"


def test_json_stays_clean_when_the_objective_prints(tmp_path):
    (tmp_path / "own.py").write_text(
        "import os\ndef f(x):\n    print('hi'); os.write(1, b'ho')\n    return abs(x[0] + 500)\n"
    )
    ran = command(
        "solve",
        "own.py:f",
        "--bounds",
        "-1e3",
        "0",
        "--method",
        "nelder-mead",
        "--option",
        "xtol=1e-6",
        "--json",
        cwd=tmp_path,
    )
    assert json.loads(ran.stdout)["x"] == pytest.approx([-500], abs=0.01)
    assert (
        ran.stderr.count("warning: Evaluating on the host") == 1 and "own.py, line 3" in ran.stderr
    )


def test_an_experiment_with_an_own_objective_runs_from_any_folder(tmp_path):
    (tmp_path / "own.py").write_text(
        "bounds = [(-1, 1)] * 2\ndef f(x):\n    return (x[0] - 0.5)**2 + x[1]**2\n"
    )
    text = 'problems = [{objective = "own.py:f", name = "<b>=1+1", optimum = 0}]\n'
    text += 'methods = ["nelder-mead"]\nruns = 2\nevaluate = "host"'
    (tmp_path / "e.toml").write_text(text)
    ran = command("sweep", str(tmp_path / "e.toml"))
    assert ran.returncode == 0 and ran.stdout.splitlines()[1].split()[:5] == [
        "<b>=1+1",
        "2",
        "nelder-mead",
        "2",
        "0",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "rastrign"], "Did you mean 'rastrigin'"),
        (["solve", "missing.py:f"], "no Python file"),
        (["solve", "sphere", "--distributed"], "needs --time-limit"),
        (["sweep", "missing.toml"], "No such file"),
    ],
)
def test_mistakes_give_one_line(arguments, message, capsys):
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out


def test_devices_lists_each_cpu_once():
    listed = json.loads(command("devices", "--json").stdout)
    usable = [device for device in listed if device["problem"] is None]
    assert [device["name"] for device in usable] == [device.name for device in clsolvers.devices()]
    assert (
        sum(device["kind"] == "cpu" for device in usable) <= 1
        and usable[0]["lanes"]["float32"] >= 1
    )


@pytest.mark.skipif(
    not all(d.is_pocl_cpu and d.driver.startswith("3.0") for d in clsolvers.devices()),
    reason="needs pip's PoCL",
)
def test_a_runtime_that_would_abort_is_reported_and_never_launched(tmp_path):
    """pip's PoCL aborts its process at the first launch if it cannot link."""
    (tmp_path / "ld").symlink_to(shutil.which("false"))
    broken = {
        "PATH": str(tmp_path),
        "POCL_CACHE_DIR": str(tmp_path),
        "CLSOLVERS_CACHE_DIR": str(tmp_path),
        "CLSOLVERS_LANES": "2",
    }
    listing, solve = command("devices", **broken), command("solve", "sphere", **broken)
    assert listing.returncode == 1 and "not used: a test kernel" in listing.stdout
    assert (
        solve.returncode == 2
        and "No usable OpenCL device" in solve.stderr
        and "apt-get install" in solve.stderr
    )


def test_the_check_of_a_device_passes_and_can_fail(monkeypatch):
    from clsolvers.cli import proof
    from clsolvers.device import discovery

    monkeypatch.setattr(
        proof.Proof, "checks", lambda self, every=proof.Proof.checks: list(every(self))[1:11]
    )
    assert proof.prove(discovery.choose(None), "float64").exit_code == 0
    monkeypatch.setattr(proof, "_MOST_ULP", 0.1)
    failed = proof.prove(discovery.choose(None), "float64")
    assert failed.exit_code == 1 and "FAILED sin" in failed.text


def test_a_forked_process_gets_an_error_not_a_hang():
    code = """import os, clsolvers
solve = lambda: clsolvers.minimize(sum, [(0, 1)], method="nelder-mead", evaluate="host", max_evals=3)
solve()
os.wait() if os.fork() else solve()"""
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert "forked after OpenCL had started" in ran.stderr
