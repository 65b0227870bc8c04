"""The `gpsparse` command, called in this process except where the process is the point."""

import csv
import io
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpsparse
from gpsparse.__main__ import main

ROOT = Path(__file__).parents[1]
METALS = ["al", "=steel"]


@pytest.fixture
def call(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and gives its table and its messages."""
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        if status:
            assert not out and err.splitlines()[-1].startswith("gpsparse: error: ")
            assert "Traceback" not in err and "`f`" not in err
        return list(csv.DictReader(io.StringIO(out))), err

    return call


def lift(span, angle, metal):
    return np.sin(angle) * span + (metal == "al")


def write(name, rows, separator=","):
    with open(name, "w", newline="") as file:
        csv.writer(file, delimiter=separator).writerows(rows)


def test_fit_predict_and_export(call):
    points = np.random.default_rng(0).random((30, 2)).tolist()
    runs = [[i + 1, 1 + s, a, METALS[i % 2]] for i, (s, a) in enumerate(points)]
    runs = [[*run, "" if run[0] == 7 else lift(*run[1:])] for run in runs]
    write("runs.csv", [["run", "span", "angle", "metal", "lift"], *runs])
    (summary,), said = call("fit runs.csv --outputs lift --save m.pt")
    assert summary["output"] == "lift" and float(summary["error_over_std"]) < 0.05
    assert "'run' is not taken as an input" in said and "1 of the 30 runs" in said
    assert gpsparse.load("m.pt").inputs.names == ("span", "angle", "metal")

    write(
        "new.csv", [["Metal", "ANGLE", "span"], ["AL", "0,5", "1,5"], ["=steel", "0,3", "1,2"]], ";"
    )
    rows, _ = call("predict m.pt new.csv")
    assert list(rows[0]) == ["span", "angle", "metal", "lift", "lift_low", "lift_high"]
    assert [row["metal"] for row in rows] == ["al", "'=steel"]
    for row, truth in zip(rows, [lift(1.5, 0.5, "al"), lift(1.2, 0.3, "steel")]):
        assert float(row["lift_low"]) < float(row["lift"]) < float(row["lift_high"])
        assert float(row["lift"]) == pytest.approx(truth, abs=0.02)

    # The order of the columns changes neither the surrogate nor its own order of inputs.
    write("turned.csv", [["LIFT", "metal", "angle", "span"], *(run[:0:-1] for run in runs)], "\t")
    call("fit turned.csv --outputs lift")
    assert gpsparse.load("turned.pt").inputs.names == ("metal", "angle", "span")
    for first, second in zip(rows, call("predict turned.pt new.csv")[0]):
        assert float(second["lift"]) == pytest.approx(float(first["lift"]), rel=1e-8)

    call("export m.pt m.onnx")
    assert Path("m.onnx").stat().st_size > 1000
    write("odd.csv", [["metal", "angle", "span"], ["al", 0.5, 1.5], ["tin", 0.5, 1500]])
    for line, words in [
        ("predict m.pt odd.csv", "odd.csv, line 3, column 'span' needs a value from"),
        ("predict runs.csv new.csv", "runs.csv needs to be a surrogate"),
        ("predict none.pt new.csv", "none.pt: No such file"),
        ("fit runs.csv --outputs drag", "no column called 'drag'"),
        ("fit runs.csv --outputs lift --save runs.csv", "would be overwritten"),
        ("fit runs.csv --outputs lift --save no/m.pt", "cannot be written"),
    ]:
        said = call(line, status=1)[1]
        assert words in said and said.count("\n") == 1


def test_help_and_wrong_usage_need_no_torch():
    script = """
import runpy, sys
sys.modules["torch"] = None
runpy.run_module("gpsparse", run_name="__main__")
"""
    for words, status in [(["--help"], 0), (["fit", "runs.csv"], 2), (["run", "none.toml"], 1)]:
        run = subprocess.run(
            [sys.executable, "-c", script, *words], cwd=ROOT, capture_output=True, text=True
        )
        assert run.returncode == status and run.stderr.count("\n") == bool(status), run.stderr
        assert "torch" not in run.stderr and ("predict" in run.stdout) == (not status)


def fin_study(**changes):
    """The example, with this interpreter, a small budget and no worker processes."""
    shutil.copytree(ROOT / "examples" / "fin", ".", dirs_exist_ok=True)
    text = Path("study.toml").read_text().replace("python3", f"'{sys.executable}' -S")
    changes = {
        "budget = 120": 'budget = 14\nmethod = "grid"',
        "workers =": "#",
        "timeout =": "#",
    } | changes
    for old, new in changes.items():
        text = text.replace(old, new)
    Path("study.toml").write_text(text)


def test_a_study_runs_resumes_and_goes_further(call):
    fin_study()
    summary, _ = call("run study.toml")
    assert [row["output"] for row in summary] == ["heat", "tip temperature"]
    made = len(list(Path("study.runs").iterdir()))
    assert call("run study.toml")[0] == summary
    assert len(list(Path("study.runs").iterdir())) == made
    fin_study(**{"budget = 120": 'budget = 20\nmethod = "grid"'})
    call("run study.toml")
    runs = list(csv.DictReader(Path("study.runs.csv").read_text().splitlines()))
    assert made < len(runs) == len(list(Path("study.runs").iterdir()))
    for row, run in zip(call("predict study.pt study.runs.csv")[0], runs, strict=True):
        assert float(row["heat"]) == pytest.approx(float(run["heat"]))


def test_a_program_that_never_works_is_explained(call):
    fin_study(**{"fin.py case.in": "fin.py other.in"})
    said = call("run study.toml", status=1)[1].splitlines()[-1]
    assert "study.runs/000" in said and "KeyError: 'fin'" in said


def test_ask_and_tell(call):
    Path("s.toml").write_text(
        'outputs = "lift"\nbudget = 16\n[inputs]\nspan = [1, 2]\nangle = [0, 1]\n'
        'metal = ["al", "=steel"]'
    )
    told = 0
    while rows := call("ask s.toml")[0]:
        points = [(float(r["span"]), float(r["angle"]), r["metal"]) for r in rows]
        # A spreadsheet rounds the numbers, and its owner sorts the rows.
        done = [
            [f"{s:.9g}", f"{a:.9g}", metal, lift(s, a, metal)] for s, a, metal in sorted(points)
        ]
        if not told:
            done[0][3] = "failed"
            write("done.csv", [["span", "angle", "metal", "lift"], done[1], [1.5, 0.5, "al", 1]])
            assert "done.csv: line 3" in call("tell s.toml done.csv", status=1)[1]
        write("done.csv", [["Span", "Angle", "Metal", "Lift"], *done], ";")
        call("tell s.toml done.csv")
        told += len(done)
    model = gpsparse.load("s.pt")
    assert told == 16 and len(model.history.failures) == 1
    assert float(model.predict([[1.5, 0.5, 0]]).mean) == pytest.approx(
        lift(1.5, 0.5, "al"), abs=0.1
    )
