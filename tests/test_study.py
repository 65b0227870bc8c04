"""Study files, and external programs as simulators."""

import json
import subprocess
import sys

import numpy as np
import pytest

from gpsparse.study import Study, read_results

STUDY = f"""
command = '"{sys.executable}" -S echo.py {{{{ metal }}}} --load={{{{Load:.2f}}}}'
template = "case.in"
outputs = ["sag"]
budget = 20

[inputs]
span = [1, 2.5]
load = {{ distribution = "lognormal", mean = 10, std = 2 }}
metal = ["al", "a b; $(echo c) > d"]
"""
ECHO = """
import json, sys
json.dump(sys.argv[1:], open("seen.json", "w"))
if "--load=0.00" in sys.argv:
    sys.exit("no load")
print("sag = 0.25")
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "echo.py").write_text(ECHO)
    (tmp_path / "case.in").write_bytes(b"gr\xf6\xdfe { span {{span}}; }\r\n")
    return tmp_path


def study_of(folder, text, encoding="utf-8"):
    (folder / "beam.toml").write_bytes(text.encode(encoding))
    return Study(folder / "beam.toml")


def test_each_run_has_its_own_folder_and_text_stays_text(folder):
    program = study_of(folder, STUDY).program()
    assert program(np.array([0.1 + 0.2, 9.876, 1])) == [0.25]
    first = folder / "beam.runs" / "00001"
    assert json.loads((first / "seen.json").read_text()) == ["a b; $(echo c) > d", "--load=9.88"]
    assert (first / "case.in").read_bytes() == b"gr\xf6\xdfe { span 0.30000000000000004; }\r\n"
    with pytest.raises(subprocess.CalledProcessError, match=r"beam\.runs/00002") as failure:
        program(np.array([1, 0, 0]))
    assert failure.value.stderr == "no load"


def test_a_result_left_by_a_trial_run_is_never_read(folder):
    (folder / "out.txt").write_text("sag = 99")
    text = STUDY.replace("echo.py", "echo.py out.txt").replace(
        "budget", 'results = "out.txt"\nbudget'
    )
    with pytest.raises(FileNotFoundError, match=r"wrote no out\.txt"):
        study_of(folder, text).program()(np.array([1, 1, 0]))
    assert (folder / "out.txt").read_text() == "sag = 99"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_as_windows_saves_it(folder, encoding):
    text = STUDY.replace("budget =", "Budget\u00a0=").replace("[inputs]", "# Maße\n[Inputs]")
    text = 'correlation = [["span", "LOAD", 0.5]]' + text
    study = study_of(folder, text.replace("\n", "\r\n"), encoding)
    inputs = study.inputs()
    assert (study.budget, study.method, inputs.names) == (20, "auto", ("span", "load", "metal"))
    load = inputs.distributions["load"]
    assert (load.mean(), load.std()) == pytest.approx((10, 2))
    assert inputs.correlation[1].tolist() == [0.5, 1, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget = 20", "budgte = 20", "Did you mean `budget`"),
        ("budget = 20", "", "needs `budget`"),
        ("budget = 20", 'budget = "20"', "whole number, without quotes"),
        ("budget = 20", "budget = 20\ntimeout = 1,5", r"not TOML.*line 6.*decimal point"),
        ("[inputs]", "[inputs]\nworkers = 2", r"`workers` among its inputs. Move it above"),
        ('["sag"]', '["Span"]', "the name 'span' twice"),
        ("[1, 2.5]", "[2.5, 1]", "'span' needs finite ends with lower < upper"),
        ("[1, 2.5]", '["1", "2.5"]', "'span' needs a range"),
        ("[1, 2.5]", "[1, 2,5]", "'span' needs a range"),
        ("std = 2", "sigma = 2", "`mean` and `std`"),
        ('"lognormal", mean = 10, std = 2', '"weibull_min", k = 2', "weibull_min: c, and loc"),
        ("{{ metal }}", "{{metl}}", "placeholder {{metl}}"),
        ("{{ metal }}", "{{metal:.2f}}", "format '.2f' for 'metal'"),
        ("{{ metal }}", "", "never passes input 'metal'"),
        ("echo.py", "echo.py > out.txt", "no shell runs it"),
        (sys.executable, "echo.py", "not executable"),
        (sys.executable, "no-such-solver", "neither beside it nor on the PATH"),
        ('"case.in"', '"case.inp"', "there is no"),
        ("budget", 'files = ["."]\nbudget', "the runs are in it"),
        ("budget", 'results = "../out.txt"\nbudget', "the run's own folder"),
    ],
)
def test_mistakes_are_named_before_any_run(folder, old, new, message):
    with pytest.raises(ValueError, match=message):
        study = study_of(folder, STUDY.replace(old, new))
        study.inputs(), study.program()
    assert not (folder / "beam.runs").exists()


@pytest.mark.parametrize(
    "text",
    [
        "lift = 9\ndrag = 9\nmax lift = 7\nlift = 1.5 N\nDRAG: -2.0D-03\nlift converged",
        "step 3: lift=1.5,drag=-0.002",
        '{"lift": 1.5, "drag": -2e-3}',
        "Lift [N]   1,5\nDrag (N)  -0,002",
        "time,drag,lift\n0,9,9\n1,-0.002,1.5\n",
        "# time lift drag\n1 1.5 -0.002\n",
        "solving\n1.5 -0.002\n",
        "1.5,-0.002",
        "1.5\n-0.002\n",
    ],
)
def test_results_as_programs_print_them(text):
    assert read_results(text, "out", {"lift": None, "drag": None}) == [1.5, -0.002]


def test_results_are_never_guessed():
    for last in ("NaN", "*******", "1.5e"):
        with pytest.raises(ValueError, match="which is no number"):
            read_results(f"lift = 1\nlift = {last}", "out", {"lift": None})
    with pytest.raises(ValueError, match="no value of 'drag'"):
        read_results("lift = 1\n2 3", "out", {"lift": None, "drag": None})
    with pytest.raises(ValueError, match="both `lift = 1` and `max lift = 2`"):
        read_results("lift = 1\nmax lift = 2", "out", {"lift": None})
    assert read_results("lift = 1\nmax lift = 2", "out", {"lift": None, "max lift": None}) == [1, 2]
    assert read_results("CL is 1\nCL is 2 ok", "out", {"lift": r"CL is (\S+)"}) == [2]
