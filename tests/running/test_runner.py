"""Simulators as people write them, and as they fail."""

import math
import pickle
import re
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from campaigning import BOX, QUIET, Counted, recorded, same_model
from helpers import close, smooth

from gpsparse import emulate
from gpsparse.running.calls import Failure

pytestmark = pytest.mark.usefixtures("own_temporary_directory")


@pytest.fixture
def own_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.fixture(scope="module")
def reference():
    return emulate(smooth, *BOX, 60, **QUIET)


def as_array(p):
    return p if isinstance(p, np.ndarray) else p.numpy()


ONE_POINT = {
    "slices": lambda p: ((p[1:] - p[:-1] ** 2) ** 2).sum(),
    "mean by len": lambda p: (p**2).sum() / len(p),
    "mean by shape": lambda p: (p**2).sum() / p.shape[0],
    "asarray": lambda p: np.asarray(p)[:2].sum(),
    "weighted by the first": lambda p: (p[0] * p).sum(),
    "slices of an array": lambda p: (as_array(p)[1:] - as_array(p)[:-1] ** 2).sum(),
    "mean of an array": lambda p: np.sum(as_array(p) ** 2) / as_array(p).shape[0],
    "leading inputs": lambda p: p[:2].sum(),
    "running sum": lambda p: (p.cumsum(0) ** 2).sum(),
}


@pytest.mark.parametrize("name", ONE_POINT)
def test_a_function_of_one_point_is_warned_of_and_works_without_a_batch(name):
    f = ONE_POINT[name]
    with pytest.warns(RuntimeWarning, match=r"one point.*\(1, 3\).*batch_size=None"):
        emulate(f, *BOX, 4, **QUIET)
    model = emulate(f, *BOX, 4, batch_size=None, **QUIET)
    assert model.train_targets.tolist() == [f(point) for point in model.grid.points.numpy()]


@pytest.mark.parametrize("batch_size", [1, 3])
@pytest.mark.parametrize("f", [lambda p: p[0] ** 2, lambda p: p[0] * p[1], lambda p: sum(p)])
def test_other_functions_of_one_point_get_an_error_that_says_so(f, batch_size):
    with pytest.raises((ValueError, IndexError), match="batch_size=None"):
        emulate(f, *BOX, 4, batch_size=batch_size, **QUIET)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x.sum(),
        lambda x: float(x[0, 0] + x[0, 1] + x[0, 2]),
        lambda x: sum(x[0, j].item() for j in range(x.shape[1])),
        lambda x: x.squeeze()[1:].sum() + x.squeeze()[0],
        lambda x: x.numpy()[0].sum(),
        lambda x: sum(x.numpy().ravel()),
        lambda x: pickle.loads(pickle.dumps(x.numpy())).sum(1),
        lambda x: np.asarray(x).sum(1),
        lambda x: [x[i].sum() for i in range(len(x))],
    ],
)
def test_functions_that_are_right_for_a_batch_of_one_get_no_warning(f):
    model = emulate(f, *BOX, 4, **QUIET)
    close(model.train_targets, model.grid.points.sum(1), atol=1e-15)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda a, b: np.ma.masked_equal([a, -9999 if b is None else b], -9999),
        lambda a, b: np.ma.masked if b is None else (a, b),
        lambda a, b: [a, np.ma.masked if b is None else b],
        lambda a, b: pd.Series({"lift": a, "drag": b}, dtype="Float64"),
        lambda a, b: pd.NA if b is None else pd.DataFrame({"lift": [a], "drag": [b]}),
    ],
)
def test_masked_and_pandas_outputs(wrap):
    def f(p):
        return wrap(p[0], None if p[2] < 0.1 else p[1])

    with pytest.warns(RuntimeWarning, match="1 of 7 runs failed"):
        model = emulate(f, *BOX, 7, batch_size=None, **QUIET)
    x = model.grid.points
    close(model.train_targets.nan_to_num(), x[:, :2] * (x[:, 2:] >= 0.1))


def test_one_bad_point_does_not_fail_its_batch():
    def fragile(x):
        assert (x[:, 2] > 0.1).all(), "diverged"
        return smooth(x)

    with pytest.warns(RuntimeWarning, match="runs failed"):
        model = emulate(fragile, *BOX, 20, batch_size=8, **QUIET)
    assert model.train_targets.isnan().equal(model.grid.points[:, 2] <= 0.1)


def test_a_program_that_is_killed_once_is_run_again(reference):
    def f(x):
        if len(counted.points) == 5:
            raise subprocess.CalledProcessError(-9, "solver")
        return smooth(x)

    counted = Counted(f)
    same_model(emulate(counted, *BOX, 60, **QUIET), reference)


@pytest.mark.parametrize("streams", [{"capture_output": True}, {"stdout": -1, "stderr": -2}])
def test_what_a_failed_program_said_is_kept(streams, tmp_path):
    def f(x):
        if x[0, 2] < 0.1:
            program = "seq 9999 >&2; echo mesh$? >&2; exit 3"
            try:
                subprocess.run(program, shell=True, check=True, **streams)
            except subprocess.CalledProcessError as error:
                raise ValueError("no result") from error
        return smooth(x)

    with pytest.warns(RuntimeWarning, match="1 of 7 runs failed"):
        model = emulate(f, *BOX, 7, checkpoint=tmp_path / "runs.jsonl", **QUIET)
    (reason,) = model.history.failures.values()
    assert reason.endswith("9999 | mesh0") and len(reason) < 4000
    assert reason in (tmp_path / "runs.jsonl").read_text()


class Reworded(Exception):
    def __init__(self, code):
        super().__init__(f"code {code}")


def awkward_errors():
    class Local(ArithmeticError):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")
            self.code, self.lock = code, threading.Lock()

    return [Local(3, "diverged"), Reworded(3), FileNotFoundError(2, "no mesh", "wing.msh")]


@pytest.mark.parametrize("error", awkward_errors())
def test_an_exception_keeps_its_class_and_text_between_processes(error):
    copy = pickle.loads(pickle.dumps(Failure.of(error))).error()
    assert type(copy) is type(error) and str(copy) == str(error)
    assert getattr(copy, "code", None) == getattr(error, "code", None)


def down_after(runs, raises):
    def f(x):
        if len(counted.points) > runs and raises:
            raise ConnectionError("licence server down")
        return smooth(x) * (math.nan if len(counted.points) > runs else 1)

    counted = Counted(f)
    return counted


@pytest.mark.parametrize(
    ("runs", "raises", "threads"), [(3, True, 0), (25, False, 0), (25, True, 3), (55, True, 0)]
)
def test_an_outage_stops_the_campaign_and_leaves_no_trace(
    runs, raises, threads, reference, tmp_path
):
    path, f, repaired = tmp_path / "runs.jsonl", down_after(runs, raises), Counted()
    with ThreadPoolExecutor(max(threads, 1)) as pool:
        options = QUIET | {"checkpoint": path, "executor": pool if threads else None}
        for _ in range(2):
            with pytest.raises(ConnectionError if raises else ValueError, match="outage"):
                emulate(f, *BOX, 60, **options)
            assert not recorded(path, "error") and len(f.points) <= runs + 30
        done = recorded(path)
        model = emulate(repaired, *BOX, 60, **options)
    assert sorted(done + repaired.points) == recorded(path) and not model.history.failures
    same_model(model, reference)


def test_without_a_checkpoint_an_outage_leaves_one(reference):
    with pytest.raises(ConnectionError) as raised:
        emulate(down_after(25, True), *BOX, 60, **QUIET)
    (path,), f = re.findall("checkpoint='(.*)'", raised.value.__notes__[-1]), Counted()
    same_model(emulate(f, *BOX, 60, checkpoint=path, **QUIET), reference)
    assert len(f.points) == 35


def test_a_region_of_failures_is_no_outage():
    f = Counted(lambda x: torch.where(x[:, 0] > 0.7, math.nan, smooth(x)))
    with pytest.warns(RuntimeWarning, match="runs failed"):
        model = emulate(f, *BOX, 150, **QUIET)
    assert len(f.points) == len(set(f.points)) == model.history.points[-1] > 140


def test_many_bad_points_in_a_row_cost_one_probe():
    f = Counted(lambda x: torch.where((x > 0.55001).any(1), math.nan, x.sum(1)))
    with pytest.warns(RuntimeWarning, match="10 of 21 runs failed"):
        model = emulate(f, 0, [1] * 10, 21, **QUIET)
    assert len(set(f.points)) == len(f.points) <= 22 == model.history.points[-1] + 1
