"""Statistics, reports and experiment files."""

import contextlib
import csv
import io
import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from clsolvers.scheduler.experiment import read_experiment
from clsolvers.scheduler.reports.results import holm
from clsolvers.scheduler.store import Store, StoredProblem
from matplotlib.figure import Figure
from scipy import stats

from clsolvers import minimize, problems, scheduler
from clsolvers.cli import main
from clsolvers.methods import describe, resolve

DATA = Path(__file__).parents[1] / "data"
NAMES = ["<b>=1+1", "=cmd|$x_{1}$ & 100%\x1b[31m"]
FINALS = {"fast": [0, 0, 0, 1e-9, 3.0, 0], "slow": [5.0, 6, 7, 8, 9, None]}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "runs.db"
    with contextlib.closing(Store(path)) as saved:
        saved.enrol(
            {"seed": 0},
            [StoredProblem(name, 2, "", 0.0) for name in NAMES],
            {label: [] for label in FINALS},
        )
        for name in NAMES:
            for label, finals in FINALS.items():
                for run, fun in enumerate(finals):
                    outcome = {"error": "ValueError: <i>"}
                    if fun is not None:
                        history = np.array(
                            [[10, 0.1, 50], [100 * (run + 1), run + 1, fun], [1000, 10, fun]]
                        )
                        outcome = {
                            "fun": fun,
                            "history": history,
                            "nfev": 1000,
                            "elapsed": 10,
                            "dtype": "float64",
                            "constraint_violation": 0,
                        }
                    saved.add(
                        [
                            {
                                "problem": name,
                                "dim": 2,
                                "method": label,
                                "run": run,
                                "seed": run,
                                **outcome,
                            }
                        ]
                    )
    return path


def report(capsys, store, *arguments):
    assert main(["report", str(store), *arguments]) == 0
    return capsys.readouterr().out


def test_summary(store):
    fast, slow = scheduler.load(store).summary().head(2).itertuples()
    assert (fast.runs, fast.failed, fast.best, fast.median) == (6, 0, 0, 0)
    assert (fast.mean, fast.std) == pytest.approx(
        (np.mean(FINALS["fast"]), np.std(FINALS["fast"], ddof=1))
    )
    assert (fast.success_rate, fast.expected_time, fast.expected_evals) == (
        5 / 6,
        (16 + 10) / 5,
        (1600 + 1000) / 5,
    )
    assert (slow.failed, slow.mean, slow.success_rate, slow.expected_time) == (1, 7, 0, np.inf)


def test_rank_tests_and_their_correction(store):
    first = scheduler.load(store).comparisons().iloc[0]
    # Five runs reach the goal, each at its own cost, so there are no ties.
    p = stats.mannwhitneyu([-5, -4, -3, -2, 3.0, -1], [5, 6, 7, 8, 9, np.inf]).pvalue
    assert (first["p_value"], first["p_holm"], first["better"]) == (p, 2 * p, "fast")
    np.testing.assert_allclose(holm(np.array([0.01, 0.04, 0.03, 0.005])), [0.03, 0.06, 0.06, 0.02])


def test_names_stay_text_in_every_format(store, capsys):
    assert (
        NAMES[0] in (text := report(capsys, store))
        and "\x1b" not in text
        and "ValueError: <i>" in text
    )
    rows = list(csv.DictReader(io.StringIO(report(capsys, store, "--format", "csv"))))
    assert [row["problem"] for row in rows[::2]] == [NAMES[0], "'" + NAMES[1]]
    markdown = report(capsys, store, "--format", "markdown")
    assert "| &lt;b&gt;=1+1 |" in markdown and r"=cmd\|\$x\_{1}\$ &amp; 100%" in markdown
    latex = report(capsys, store, "--format", "latex")
    assert (
        r"\textless{}b\textgreater{}=1+1 &" in latex and r"\textbar{}\$x\_\{1\}\$ \& 100\%" in latex
    )
    assert json.loads(report(capsys, store, "--json"))["summary"][0]["problem"] == NAMES[0]


def test_the_html_page_is_self_contained(store, capsys, tmp_path):
    report(capsys, store, "-o", str(tmp_path / "report.html"))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;=1+1" in page and "<b>" not in page and "<i>" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 3 and "href=" not in page


def test_plots_show_the_runs(store):
    result = scheduler.load(store)
    figures = [
        plot(result)
        for plot in (scheduler.plot_convergence, scheduler.plot_boxes, scheduler.plot_runtimes)
    ]
    assert all(isinstance(figure, Figure) and len(figure.axes) == 2 for figure in figures)
    assert figures[0].axes[0].lines[1].get_ydata()[[0, -1]].tolist() == [50, 7]
    assert figures[2].axes[0].lines[0].get_ydata()[-1] == 5 / 6


def test_stores_that_cannot_be_read(store, tmp_path, capsys):
    newer = shutil.copy(store, tmp_path / "newer.db")
    with contextlib.closing(sqlite3.connect(newer)) as db:
        db.execute("PRAGMA user_version = 99")
    for path, message in (
        (newer, "Upgrade clsolvers"),
        (tmp_path / "none.db", "no store"),
        (__file__, "cannot be used"),
    ):
        assert main(["report", str(path)]) == 2 and message in capsys.readouterr().err
    assert (
        main(["report", str(store), "-o", str(store)]) == 2
        and len(scheduler.load(store).runs) == 24
    )


def test_a_store_of_format_1_opens_whole_and_resumes(tmp_path):
    path = tmp_path / "old.db"
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript((DATA / "store-1.sql").read_text())
    runs = scheduler.load(path).runs
    assert runs["run"].tolist() == [0, 1]
    assert runs["x"][0].tolist() == [-0.2931995067041555, -0.5318507400400836]
    assert runs["history"][0][-1, 2] == runs["fun"][0] == 0.36883116041274466
    again = scheduler.sweep("sphere", "nelder-mead", dims=2, runs=2, max_evals=30, store=path).runs
    assert again["finished"].tolist() == runs["finished"].tolist()


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(DATA / "checkpoint-1.npz", tmp_path)
    saved = json.loads(str(np.load(path)["header"]))
    result = minimize(
        problems.get("sphere", 2),
        method="nelder-mead",
        max_evals=60,
        evaluate="host",
        checkpoint=path,
    )
    assert (result.nfev, result.seed) == (60, 7) and 0 < saved["accounts"]["nfev"] < 60
    assert result.history[: len(saved["accounts"]["history"]), 0].tolist() == [
        row[0] for row in saved["accounts"]["history"]
    ]


EXPERIMENT = """\
# Größe
runs = 3
max_evals = 1e4
dims = [2, 3]
store = "out.db"
problems = ["sphere", { name = "ackley", dims = 5, shift = 1 },
  { objective = "own.py:f", name = "µ", bounds = [-1, 1], args = [2] }]

[[methods]]
name = "annealing"
options = { population = [8, 16], proposal = "uniform" }
"""


def experiment(folder, content):
    (folder / "own.py").write_text("def f(x, a):\n    return a * x[0]\n")
    (folder / "experiment.toml").write_bytes(content)
    return read_experiment(folder / "experiment.toml")


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_experiment_files_in_any_encoding(tmp_path, encoding, newline):
    read = experiment(tmp_path, EXPERIMENT.replace("\n", newline).encode(encoding))
    assert [(p.name, p.dim) for p in read["problems"]] == [
        ("sphere", 2),
        ("sphere", 3),
        ("ackley-shift1", 5),
        ("µ", 2),
        ("µ", 3),
    ]
    assert [describe(resolve(m)) for m in read["methods"]] == [
        f"annealing(population={n}, proposal=uniform)" for n in (8, 16)
    ]
    assert (read["runs"], read["max_evals"], read["store"], read["problems"][-1]([3, 0, 0])) == (
        3,
        1e4,
        tmp_path / "out.db",
        6,
    )


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("max_evals", "max_eval", "'max_eval' in the file. Did you mean 'max_evals'"),
        ("shift", "shfit", "'shfit' in problems. Did you mean 'shift'"),
        ("population", "popsize", "no option 'popsize'"),
        ('"sphere"', '"spehre"', "Did you mean 'sphere'"),
        ("own.py:f", "own.py:g", "defines no 'g'"),
        ("runs = 3", "runs 3", "line 2"),
        ("runs = 3", "version = 2", "upgrade clsolvers"),
        ('name = "annealing"', 'name = "annealing"\nseed = 1', "above the first"),
    ],
)
def test_mistakes_in_an_experiment_file_are_named(tmp_path, right, wrong, message):
    with pytest.raises(ValueError, match=message):
        experiment(tmp_path, EXPERIMENT.replace(right, wrong).encode())


def test_a_legacy_code_page_is_refused_not_guessed(tmp_path):
    with pytest.raises(ValueError, match=r"line 1 .* save the file as UTF-8"):
        experiment(tmp_path, EXPERIMENT.encode("cp1252"))


def test_unusual_spaces_count_as_spaces_outside_strings(tmp_path):
    text = EXPERIMENT.replace("runs = 3", "runs\xa0=\xa03\u200b").replace("µ", "a\xa0b")
    read = experiment(tmp_path, text.encode())
    assert read["runs"] == 3 and read["problems"][-1].name == "a\xa0b"
    with pytest.raises(ValueError, match=r"line 5.*left double quotation mark"):
        experiment(tmp_path, EXPERIMENT.replace('"out.db"', "\u201cout.db\u201d").encode())


@pytest.mark.parametrize("optimum", [0, None])
def test_runs_that_succeed_are_compared_by_their_cost(tmp_path, optimum):
    with contextlib.closing(Store(tmp_path / "s.db")) as saved:
        finals = {"exact": (0.0, 900), "twin": (6e-25, 900), "quick": (1e-9, 100)}
        saved.enrol({}, [StoredProblem("p", 2, "", optimum)], {label: [] for label in finals})
        common = {"problem": "p", "dim": 2, "dtype": "float64", "constraint_violation": 0}
        for label, (fun, cost) in finals.items():
            histories = [np.array([[cost + run, 1, fun]]) for run in range(10)]
            saved.add(
                [
                    {**common, "method": label, "run": k, "fun": fun, "history": h}
                    for k, h in enumerate(histories)
                ]
            )
    tests = scheduler.load(tmp_path / "s.db").comparisons()
    assert tests["better"].tolist() == ["", "quick", "quick"] and tests["p_value"][0] == 1
    assert tests["by"].tolist() == ["", "evaluations", "evaluations"]


def test_a_grids_labels_name_their_values_in_reports_alone(pair, tmp_path, capsys):
    path, options = tmp_path / "s.db", {"exchange_every": [0, 1]}
    settings = {"runs": 2, "max_evals": 50, "evaluate": "host", "seed": 0}
    result = scheduler.sweep(
        "sphere", "annealing", dims=2, options=options, store=path, client=pair, **settings
    )
    assert set(result.runs["method"]) == {"annealing", "annealing(exchange_every=0)"}
    for kind in ("text", "csv", "html"):
        text = report(capsys, path, "--format", kind)
        assert "annealing(exchange_every=0)" in text and "annealing(exchange_every=1)" in text


def test_the_page_marks_the_best_method_of_each_problem(store, capsys):
    page = report(capsys, store, "--format", "html")
    assert page.count("fast&nbsp;★") == 2 and "slow&nbsp;★" not in page
