"""Compiled code in threads and forks, its cache on disk, and the bounds of its arrays."""

import errno
import gc
import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numba
import pytest
import torch
from helpers import close, random_points, wave
from numpy.testing import assert_array_equal

import gpsparse
from gpsparse import Campaign, SparseGrid, SparseGridGP
from gpsparse.axes import chain
from gpsparse.compiled import lanes
from gpsparse.compiled.lanes import kernel
from gpsparse.compiled.mean import MeanTables
from gpsparse.compiled.variance import VarianceTables
from gpsparse.core import cholesky
from gpsparse.models import predictor

GRID = SparseGrid(4, 5)


def run(code, directory, **variables):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables
    environment = {name: str(value) for name, value in environment.items() if value is not None}
    (directory / "script.py").write_text(code)
    command = [sys.executable, "script.py"]
    done = subprocess.run(
        command, cwd=directory, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.fixture
def model():
    return SparseGridGP(GRID, wave(GRID, GRID.points)).eval()


def test_results_do_not_depend_on_the_threads(model, monkeypatch):
    def predict(x):
        posterior = model(x)
        return torch.stack([posterior.mean, posterior.variance]).detach()

    batches = random_points(GRID, 4, 5000)
    expected = list(map(predict, batches))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    model.train().eval()  # The threads then race to factorise it.
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(predict, batches), expected))


def test_a_predictor_from_other_compiled_code_builds_its_own_tables(model, monkeypatch):
    x, original = random_points(GRID, 5).numpy(), model.predictor()
    stored = pickle.dumps(original)
    monkeypatch.setattr(predictor, "_package_digest", lambda: "another")
    assert_array_equal(pickle.loads(stored)(x), original(x))
    assert_array_equal(pickle.loads(stored).variance(x), original.variance(x))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_predictors_work_in_a_fork_of_a_process_that_has_used_threads(tmp_path):
    code = """
import multiprocessing, numpy as np, torch
from gpsparse import SparseGrid, SparseGridGP
grid, x = SparseGrid(4, 5), np.random.rand(2, 3000, 4) - 0.5
model = SparseGridGP(grid, grid.points.sum(1).sin()).eval()
for model in (model, model.get_fantasy_model(x[0, :2], np.sin(x[0, :2].sum(1)))):
    p = model.predictor()
    for function in (p, p.variance):
        expected = list(map(function, x))
        torch.ones(10**6).sin()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            actual = pool.map_async(function, x).get(100)
        np.testing.assert_allclose(actual, expected, rtol=1e-6)
print(torch.get_num_threads())
"""
    assert run(code, tmp_path, OMP_NUM_THREADS=2, MKL_NUM_THREADS=2) == ["2"]


ONE_KERNEL = """
import numpy as np
from numba.core import event
with event.install_recorder("numba:compile") as importing:
    from gpsparse.compiled.chain import add_along_axis
with event.install_recorder("numba:compile") as calling:
    add_along_axis(total := np.zeros(2), np.arange(2), np.array([[2, 1]]), np.ones(2), False)
print(bool(importing.buffer), bool(calling.buffer), total.sum())
"""


def test_code_is_compiled_on_first_use_and_cached_where_it_can_be(tmp_path):
    # A file in the place of a folder stops even root from writing there.
    package = Path(gpsparse.__file__).parent
    shutil.copytree(package, tmp_path / "gpsparse", ignore=shutil.ignore_patterns("__pycache__"))
    for path in ("gpsparse/compiled/__pycache__", "nowhere"):
        (tmp_path / path).touch()

    def compiles(home):
        places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], tmp_path / home)
        at_import, at_call, result = run(ONE_KERNEL, tmp_path, NUMBA_CACHE_DIR=None, **places)
        assert (at_import, result) == ("False", "2.0")
        return at_call == "True"

    assert [compiles(home) for home in ("nowhere", "home", "home")] == [True, True, False]


def test_torch_serves_a_few_small_calls_until_a_kernel_is_compiled(model, monkeypatch):
    def predict(x):
        posterior = model(x)
        return posterior.mean.detach(), posterior.variance.detach()

    x = random_points(GRID, 3000)
    expected = predict(x)
    for name, tables in (("means", MeanTables), ("variances", VarianceTables)):
        uncompiled = Mock(signatures=[], side_effect=LookupError(f"compiling {name}"))
        monkeypatch.setattr(cholesky, name, uncompiled)
        monkeypatch.setitem(vars(cholesky)["_ALLOWANCES"], tables, lanes.Allowance(uncompiled))
    monkeypatch.setattr(chain.chain, "condition", uncompiled := Mock(signatures=[]))
    monkeypatch.setattr(chain, "_ALLOWANCE", lanes.Allowance(uncompiled))
    monkeypatch.setattr(lanes, "_may_postpone", True)
    model.train().eval()
    mean, variance = predict(x)
    close(mean, expected[0], atol=1e-12)
    close(variance, expected[1], rtol=1e-9)
    assert not uncompiled.called
    with pytest.raises(LookupError, match="compiling means"):
        for _ in range(20):
            predict(x[:1])


def test_an_allowance_ends_with_much_work_stored_code_or_a_campaign(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "used"))
    monkeypatch.setattr(lanes, "_may_postpone", True)

    def covers(cost):
        return lanes.Allowance(kernel(doubled)).covers(cost)

    assert covers(1e6) and not covers(1e10)
    kernel(doubled)(1.5)
    assert not covers(1e6)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "empty"))
    assert covers(1e6)
    Campaign([0], [1], 20)
    assert not covers(1e6)


def doubled(x):
    return 2 * x


def untypable(x):
    return x.absent


@pytest.mark.parametrize("enabled", [False, True])
def test_compiling_leaves_the_garbage_collector_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            kernel(untypable)(1.5)
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def test_a_damaged_or_full_cache_costs_only_a_compilation(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def compiles():
        function = kernel(doubled)
        assert function(1.5) == 3
        return not function.stats.cache_hits

    assert [compiles(), compiles()] == [True, False]
    (file,) = tmp_path.rglob("*.nb?")
    whole = file.read_bytes()
    for damaged in (b"", whole[:-1], whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]):
        file.write_bytes(damaged)
        assert [compiles(), compiles()] == [True, False]
    file.unlink()
    monkeypatch.setattr(Path, "write_bytes", Mock(side_effect=OSError(errno.ENOSPC, "full")))
    assert compiles()


def test_no_access_is_out_of_bounds(tmp_path):
    code = """
import numpy as np, pytest, torch
from gpsparse import SparseGrid
from gpsparse.core.cholesky import GridFactor
from gpsparse.core.interpolant import Interpolant

wild = [np.nan, np.inf, -np.inf, 1e308, -1e308, 5e-324, 0, 0.5, -0.5, 0.25, 3]
for grid, nu in [
    (SparseGrid(3, 9, weights=(1, 2, 99)), [0.5, 4.5, 2.5]),
    (SparseGrid(2, 14), [0.5, 0.5]),
    (SparseGrid(3, 4, rule="boundary"), [1.5, 3.5, 0.5]),
    (SparseGrid(2, 20, rule="leja", weights=(1, 9)), [4.5, 0.5]),
    (SparseGrid(1, 0), [2.5]),
    (SparseGrid(33, 3, penalties=[0, 1, 2] + [9] * 30), [2.5] * 33),
]:
    lengthscale = 4 ** grid.penalties.clamp_min(grid.dim > 9)
    y = torch.randn(len(grid), 2, dtype=torch.float64)
    factor = GridFactor(grid.layout, nu, lengthscale.clone().requires_grad_())
    (factor.whiten(y).sum() + factor.colour_transposed(y).sum()).backward()
    factor = GridFactor(grid.layout, nu, lengthscale)
    mean = Interpolant(factor, y).compiled
    covariance = factor.compiled_covariance(2 * torch.rand(33, grid.dim, dtype=torch.float64) - 1)
    for count in (0, 1, 32, 45):
        x = np.random.default_rng(0).choice(wild, (count, grid.dim))
        factor.increments(torch.from_numpy(x))
        factor.increments(torch.from_numpy(x.clip(-0.5, 0.5)))
        for gradients in (False, True):
            mean(x, gradients), mean(x, gradients, True), factor.compiled_variance(x, gradients)
            covariance(x, gradients)

mean._tables = mean._tables._replace(numbers=np.zeros(0))
with pytest.raises(IndexError):
    mean(x)
print("checked")
"""
    assert run(code, tmp_path, NUMBA_BOUNDSCHECK=1) == ["checked"]
