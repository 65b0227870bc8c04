import json
import math
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from campaigning import BOX, QUIET, Counted, same_model
from helpers import FIXTURES, close, coverage, random_points, relative_error, smooth

from gpsparse import SparseGridGP, emulate


@pytest.mark.parametrize("budget", [4, 6, 100])
def test_budget_and_history(budget, capsys):
    f = Counted()
    model = emulate(f, *BOX, max_points=budget, nu=2.5)
    runs = len(model.grid) + len(model.history.validation_points)
    assert len(f.points) == len(set(f.points)) == runs == model.history.points[-1] <= budget
    assert len(model.history.errors) == len(model.history.points) and not model.training
    assert f"{len(f.points)}/{budget} runs" in capsys.readouterr().err


@pytest.mark.parametrize(("budget", "unvaried"), [(1, 3), (2, 2), (3, 1)])
def test_a_budget_that_cannot_vary_every_input_is_reported(budget, unvaried):
    f = Counted()
    with pytest.warns(RuntimeWarning, match=f"{unvaried} of the 3 inputs never varied.* takes 4 "):
        model = emulate(f, *BOX, budget, **QUIET)
    assert len(f.points) == budget and model.history.errors == [math.inf]


def test_running_out_of_nodes_before_the_tolerance_is_reported():
    with pytest.warns(RuntimeWarning, match="input 0 has every node"):
        model = emulate(smooth, *BOX, 50, tol=1e-9, rule=[[0], [-0.3, 0.3]], **QUIET)
    assert len(model.grid) == 27


def test_validation_runs_are_spread_along_every_axis():
    history = emulate(smooth, *BOX, 30, validation=19, **QUIET).history
    strata = (19 * torch.tensor(history.validation_points) / torch.tensor(BOX[1])).long()
    assert strata.sort(0).values.T.tolist() == [list(range(19))] * 3


def test_validation_runs_are_within_the_budget_and_set_the_error_bars():
    f = Counted(lambda x: (x - 0.3).abs().sum(1).exp())
    model = emulate(f, *BOX, 150, validation=39, **QUIET)
    assert len(f.points) == len(set(f.points)) == len(model.grid) + 39 == 150
    x = torch.tensor(model.history.validation_points, dtype=torch.float64)
    y = torch.tensor(model.history.validation_values, dtype=torch.float64)
    close(y, f.function(x))
    errors = (model(x).mean - y).abs()
    # Of 39 scores, the 38th is the 95% point of a 40th. The margin for so few is 6 / 39.
    close((errors / model(x).stddev).sort().values[37], 1.96 / (1 + 6 / 39), rtol=1e-6)
    x = random_points(model.grid, 2000)
    assert coverage(model, f.function, x) > 0.85
    assert 0.3 < model.history.errors[-1] / relative_error(model, f.function, x) < 3


def test_validation_runs_can_fail_resume_and_be_saved(tmp_path):
    def fragile(x):
        return smooth(x) * (math.nan if len(first.points) == 15 and not second.points else 1)

    options = QUIET | {"validation": 20, "checkpoint": tmp_path / "runs.jsonl"}
    first, second = Counted(fragile, interrupt_at=25), Counted()
    with pytest.raises(KeyboardInterrupt):
        emulate(first, *BOX, 60, **options)
    with pytest.warns(RuntimeWarning, match="1 of 60 runs failed"):
        model = emulate(second, *BOX, 60, **options)
    assert len(first.points + second.points) == len(set(first.points + second.points)) == 60
    (row,), history = model.history.failures, model.history
    assert tuple(history.validation_points[row - len(model.grid)]) == first.points[14]
    assert math.isnan(history.validation_values[row - len(model.grid)])
    model.save(tmp_path / "model.pt")
    assert repr(SparseGridGP.load(tmp_path / "model.pt").history) == repr(history)


def test_tolerance_stops_early():
    model = emulate(smooth, *BOX, max_points=3000, tol=1e-3, **QUIET)
    assert len(model.grid) < 1000 and model.history.errors[-1] <= 1e-3
    assert relative_error(model, smooth, random_points(model.grid, 500)) < 2e-3


def test_several_outputs_in_batches(tmp_path):
    def field(x):
        return torch.stack([smooth(x), 1e3 + 50 * x[:, 1].cos(), 0 * x[:, 0]], 1).numpy()

    model = emulate(field, *BOX, 200, batch_size=16, **QUIET)
    x = random_points(model.grid, 100)
    close(model(x).mean, torch.from_numpy(field(x)), atol=0.02)
    model.save(tmp_path / "model.pt")
    assert SparseGridGP.load(tmp_path / "model.pt").history == model.history


def test_failed_runs_are_recorded_reported_and_left_out():
    def fragile(x):
        if x[0, 0] > 0.95 and x[0, 1] > 1.5:
            raise ArithmeticError("diverged")
        return smooth(x) * (math.nan if len(f.points) == 1 else 1)

    f = Counted(fragile)
    with pytest.warns(RuntimeWarning, match="runs failed"):
        model = emulate(f, *BOX, 200, **QUIET)
    failures = model.history.failures
    assert set(failures.values()) == {"returned NaN or infinity", "ArithmeticError: diverged"}
    assert model.train_targets.isnan().nonzero().flatten().tolist() == list(failures)
    assert len(f.points) == len(set(f.points))
    assert relative_error(model, smooth, random_points(model.grid, 300)) < 0.01


def test_failed_runs_are_repeated_only_on_request(tmp_path):
    options, repaired = QUIET | {"checkpoint": tmp_path / "runs.jsonl"}, Counted()
    flaky = Counted(lambda x: smooth(x) * (1 if len(flaky.points) % 10 != 5 else math.nan))
    for f in (flaky, repaired):
        with pytest.warns(RuntimeWarning, match="5 of 50 runs failed.*retry_failed=True"):
            emulate(f, *BOX, 50, **options)
    assert not repaired.points
    for retry in (True, True, False):
        model = emulate(repaired, *BOX, 50, retry_failed=retry, **options)
        assert repaired.points == flaky.points[4::10]
        close(model.train_targets, smooth(model.grid.points), atol=1e-14)


def test_inert_last_inputs_do_not_pass_for_convergence():
    model = emulate(smooth, [0] * 12, [1] * 12, 13, **QUIET)
    assert coverage(model, smooth, random_points(model.grid, 1000)) >= 0.85


def test_if_every_run_fails_the_simulators_error_is_raised_and_a_fixed_one_can_resume(tmp_path):
    with pytest.raises(KeyError, match="licence"):
        emulate(lambda x: {}["licence"], *BOX, 30, checkpoint=tmp_path / "runs", **QUIET)
    assert not emulate(smooth, *BOX, 30, checkpoint=tmp_path / "runs", **QUIET).history.failures


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": lambda x: torch.zeros(2, 2)}, r"needs to return shape \(1,\)"),
        ({"f": lambda x: x[:, 0] * math.nan}, "finite values"),
        ({"max_points": 0}, "positive integer"),
        ({"tol": -1}, "`tol` needs positive"),
        ({"upper": [1, 0, 1]}, "lower < upper"),
        ({"nu": []}, "positive integer"),
        ({"workers": 0}, "`workers` needs a positive integer"),
        ({"workers": 1, "executor": ThreadPoolExecutor()}, "Only one of"),
        ({"timeout": 0}, "`timeout` needs positive"),
        ({"f": lambda x: "three"}, "real numbers"),
        ({"validation": 4}, "at least 5 runs"),
        ({"validation": 20}, "fewer than `max_points`"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        emulate(
            **{"f": smooth, "lower": BOX[0], "upper": BOX[1], "max_points": 20} | QUIET | arguments
        )


@pytest.fixture(scope="module")
def reference():
    return emulate(smooth, *BOX, 80, **QUIET)


def test_thread_and_process_pools(reference):
    context = multiprocessing.get_context("spawn")
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, mp_context=context)):
        with pool:
            same_model(emulate(smooth, *BOX, 80, executor=pool, **QUIET), reference)


def test_resuming_after_ctrl_c_and_with_other_budgets(reference, tmp_path):
    options = QUIET | {"checkpoint": tmp_path / "runs.jsonl"}
    first, second, third = Counted(interrupt_at=40), Counted(), Counted()
    with pytest.raises(KeyboardInterrupt):
        emulate(first, *BOX, 80, **options)
    same_model(emulate(second, *BOX, 80, **options), reference)
    points = reference.grid.points.tolist() + reference.history.validation_points
    assert sorted(first.points + second.points) == sorted(map(tuple, points))
    assert len(emulate(third, *BOX, 50, **options).grid) <= 50 and not third.points
    assert emulate(third, *BOX, 120, **options).history.points[-1] == 80 + len(third.points)


def test_a_smaller_budget_keeps_the_validation_runs_and_repeats_no_round(tmp_path):
    options, f = QUIET | {"checkpoint": tmp_path / "runs.jsonl", "validation": 19}, Counted()
    rounds = emulate(smooth, *BOX, 80, **options).history.points
    for budget in (75, rounds[1]):
        history = emulate(f, *BOX, budget, **options).history
        assert history.points == [size for size in rounds if size < budget] + [budget]
        assert len(history.validation_points) == 19 and not f.points


KILLED = """
import os, sys
from gpsparse import emulate
from helpers import smooth

def f(x, calls=[]):
    calls.append(x)
    if len(calls) == 45:
        os.kill(os.getpid(), 9)
    return smooth(x)

emulate(f, 0, [1, 2, 1], 80, checkpoint=sys.argv[1], nu=2.5, progress=False)
"""


def test_resuming_after_a_kill(reference, tmp_path):
    path, f = tmp_path / "runs.jsonl", Counted()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    killed = subprocess.run([sys.executable, "-c", KILLED, path], env=environment)
    assert killed.returncode == -signal.SIGKILL
    with path.open("a") as file:
        file.write('{"row": 44, "x": [0.')
    same_model(emulate(f, *BOX, 80, checkpoint=path, **QUIET), reference)
    assert len(f.points) == 80 - 44
    assert json.loads(path.read_text().splitlines()[0])["version"] == 1


@pytest.mark.parametrize(
    ("name", "arguments", "size"),
    [
        ("checkpoint_v1", {"max_points": 31, "rule": "pairs"}, 31),
        ("checkpoint_v1_validation", {"max_points": 40, "validation": 19}, 21),
    ],
)
def test_a_checkpoint_of_format_1_still_opens(name, arguments, size, tmp_path):
    path, f = shutil.copy(FIXTURES / f"{name}.jsonl", tmp_path), Counted()
    model = emulate(f, *BOX, checkpoint=path, **arguments, **QUIET)
    assert not f.points and len(model.grid) == size
    close(model.train_targets, smooth(model.grid.points), atol=1e-14)


def test_other_files_and_other_problems_are_refused(tmp_path):
    path = tmp_path / "runs.jsonl"
    emulate(smooth, *BOX, 7, checkpoint=path, name="v1", **QUIET)
    contents = path.read_bytes()
    for change in ({"upper": 3}, {"rule": "uniform"}, {"name": "v2"}):
        arguments = {"lower": BOX[0], "upper": BOX[1], "name": "v1"} | change
        with pytest.raises(ValueError, match="another problem"):
            emulate(smooth, checkpoint=path, **arguments, **QUIET)
    assert path.read_bytes() == contents
    path.write_text("my notes")
    with pytest.raises(ValueError, match="left untouched"):
        emulate(smooth, *BOX, checkpoint=path, **QUIET)
    assert path.read_text() == "my notes"


def test_none_is_a_failed_run():
    with pytest.warns(RuntimeWarning, match="returned None"):
        emulate(lambda x: None if x[0, 0] > 0.8 else smooth(x), *BOX, 7, **QUIET)
