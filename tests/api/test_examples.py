import importlib
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from clsolvers import minimize

ROOT = Path(__file__).parents[2]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module


@pytest.mark.parametrize(
    ("name", "truth", "tolerance"),
    [
        ("curve_fit", [2.5, 0.25, 3.7, 0.6, 0.4], 0.05),
        ("ode_parameters", [1.1, 0.4, 0.1, 0.5], 0.02),
        ("sabr_calibration", [0.9, -0.35, 0.6], 0.005),
    ],
)
def test_fits_recover_their_parameters(example, name, truth, tolerance):
    result = example(name).main()
    assert result.evaluated_on == "device"
    np.testing.assert_allclose(result.x, truth, atol=tolerance)


def test_image_fit(example, tmp_path):
    module = example("image_fit")
    errors = module.main(20, tmp_path / "maps.png") / module.sample(20)[0] - 1
    assert np.isnan(errors).sum() == 20 and np.nanstd(errors) < 0.1
    assert (tmp_path / "maps.png").stat().st_size


def test_lennard_jones(example):
    result = example("lennard_jones").main(atoms=7, evaluations=5000)
    assert result.evaluated_on == "device" and result.fun == pytest.approx(-16.505384, abs=1e-6)


def test_external_program(example):
    result, runs = example("external_program").main()
    np.testing.assert_allclose(result.x, [1.5, -0.5], atol=0.05)
    assert result.nfev == 80 <= runs <= 88


def test_design_problems(example):
    module = example("design_problems")
    for design, result in zip(module.DESIGNS, module.main(), strict=True):
        assert (
            result.success and result.constraint_violation == 0 and result.evaluated_on == "device"
        )
        assert result.fun == pytest.approx(design.optimum, rel=1e-4)
        for seed in range(1, 6):
            assert minimize(design, seed=seed).fun == pytest.approx(design.optimum, rel=1e-4)


@pytest.mark.papers
@pytest.mark.parametrize(
    ("paper", "only", "row"),
    [
        ("pattern_search", "sphere", r"\| sphere \| 30 \| 0 \|.*\| yes \|"),
        ("ant_colony", "sphere", r"\| sphere \| 30 \| 1.07 \|.*\| yes \|"),
        ("annealing", "branin", r"\| branin \| 2 \| 1e-07 \|.*\| yes \|"),
        ("particle_swarm", "sphere-5.12 5", r"\| sphere-5.12 \| 5 \|.*\| 17.9 \|"),
        ("headlines", "rosenbrock", r"\| rosenbrock \| 30 \| ant-colony \| 14.1 \|"),
        ("direct_search", "nothing", r"\| 2n\+1 \| 8 \|.*\| True \|"),
    ],
)
def test_each_papers_command_prints_its_table(paper, only, row, tmp_path):
    command = [
        sys.executable,
        ROOT / "examples" / "papers" / f"{paper}.py",
        "--only",
        only,
        "--runs",
        "1",
    ]
    assert re.search(row, subprocess.check_output(command, cwd=tmp_path, text=True))


def test_the_readmes_code(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (tmp_path / "readme.py").write_text("\n".join(blocks))
    printed = subprocess.check_output([sys.executable, "readme.py"], cwd=tmp_path, text=True)
    found = np.array(re.findall(r"\d\.\d+", printed), float)
    assert "device" in printed and found == pytest.approx([1.1, 0.4, 0.1, 0.5], rel=0.03)
