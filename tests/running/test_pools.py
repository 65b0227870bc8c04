"""Runs on a user's executor: deaths, deadlines and interrupts."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from unittest.mock import Mock

import pytest
import torch
from campaigning import BOX, QUIET, Counted, log, logged, recorded
from helpers import smooth

from gpsparse import emulate
from gpsparse.running import pools
from gpsparse.running.runner import Progress

FORK = multiprocessing.get_context("fork")
# Python warns of forking beside threads, which is what these tests are about.
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture
def files(tmp_path):
    """A checkpoint, and a log in which simulators note the runs that they finish."""
    return tmp_path / "runs.jsonl", tmp_path / "log"


@pytest.fixture(autouse=True)
def interruptible():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


class Unpicklable(Exception):
    def __init__(self, code, text):
        super().__init__(f"{code}: {text}")


def mishap(how):
    """A simulator that does this at the one point of seven that has a small last input."""

    def f(notes, x):
        if x[0, 2] < 0.1:
            how()
        log(notes, x)
        return smooth(x)

    return f


def dies(notes, x):
    return mishap(lambda: os._exit(139))(notes, x)


def exits(notes, x):
    return mishap(sys.exit)(notes, x)


def raises(notes, x):
    def how():
        raise Unpicklable(3, "diverged")

    return mishap(how)(notes, x)


def dies_once(notes, x):
    if x[0, 2] < 0.1 and not os.path.exists(f"{notes}.died"):
        log(f"{notes}.died", x)
        os._exit(137)
    return smooth(x)


def check_one_failure(f, files, reason, **options):
    path, notes = files
    with pytest.warns(RuntimeWarning, match=f"1 of 7 runs failed.*{reason}"):
        model = emulate(partial(f, notes), *BOX, 7, checkpoint=path, **options, **QUIET)
    assert model.train_targets.isnan().equal(model.grid.points[:, 2] < 0.1)
    assert recorded(path) == sorted(set(logged(notes)))


@pytest.mark.parametrize(
    ("f", "reason"), [(dies, "worker died"), (exits, "SystemExit"), (raises, "3: diverged")]
)
def test_a_point_that_harms_a_process_pool_fails_alone(f, reason, files):
    with ProcessPoolExecutor(2, FORK) as pool:
        check_one_failure(f, files, reason, executor=pool)


def test_a_worker_that_dies_by_chance_fails_no_point(files):
    with ProcessPoolExecutor(2, FORK) as pool:
        model = emulate(partial(dies_once, files[1]), *BOX, 7, executor=pool, **QUIET)
    assert not model.history.failures and len(logged(f"{files[1]}.died")) == 1


class Opaque(Executor):
    """An executor of which nothing is known but the standard interface."""

    def __init__(self, inner):
        self.submit, self.shutdown = inner.submit, inner.shutdown


def test_an_executor_that_cannot_be_revived_gets_past_a_deadly_point(files):
    for _ in range(2):
        with Opaque(ProcessPoolExecutor(2, FORK)) as pool, pytest.raises(BrokenExecutor):
            emulate(partial(dies, files[1]), *BOX, 7, executor=pool, checkpoint=files[0], **QUIET)
    with Opaque(ProcessPoolExecutor(2, FORK)) as pool:
        check_one_failure(dies, files, "worker died", executor=pool)


def test_a_function_that_does_not_pickle_fails_no_point(files):
    with ProcessPoolExecutor(1, FORK) as pool, pytest.raises(Exception, match="workers="):
        emulate(lambda x: smooth(x), *BOX, 7, executor=pool, checkpoint=files[0], **QUIET)
    assert not recorded(files[0], "error")
    with pytest.raises(Exception, match="can be pickled"):
        emulate(partial(print, threading.Lock()), *BOX, 7, workers=1, **QUIET)


def threaded(x):
    return smooth(x) + 0 * torch.ones(200_000).sin().mean()


def test_a_pool_that_forks_after_torch_has_started_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        threaded(torch.ones(1, 3))
        with ProcessPoolExecutor(1, FORK) as pool:
            assert len(emulate(threaded, *BOX, 4, executor=pool, **QUIET).grid) == 4
    finally:
        torch.set_num_threads(threads)


class Unloadable:
    def __reduce__(self):
        return os._exit, (1,)

    def __call__(self, x):
        return smooth(x)


def test_an_executor_that_dies_on_loading_the_function_fails_no_point(files):
    emulate(smooth, *BOX, 4, checkpoint=files[0], **QUIET)
    with ProcessPoolExecutor(1, FORK) as pool, pytest.raises(BrokenExecutor, match="before they"):
        emulate(Unloadable(), *BOX, 7, executor=pool, checkpoint=files[0], **QUIET)
    assert not recorded(files[0], "error")


def spins(notes, x):
    def how():
        while True:
            time.sleep(0.01)

    time.sleep(0.15)
    return mishap(how)(notes, x)


def test_time_in_an_executors_queue_is_not_counted(files):
    with Opaque(ThreadPoolExecutor(1)) as pool:
        check_one_failure(spins, files, "timeout=0.8", executor=pool, timeout=0.8)


def interrupts(signals, parent, notes, x):
    """The second run interrupts the campaign, and then goes on to its end."""
    if x[0, 0] > 0.9:
        for number in signals:
            os.kill(parent, number)
            time.sleep(0.3)
    time.sleep(0.3)
    log(notes, x)
    return smooth(x)


def check_interrupted(executor, files, signals=(signal.SIGINT,)):
    path, notes = files
    f = partial(interrupts, signals, os.getpid(), notes)
    with executor, pytest.raises(KeyboardInterrupt):
        emulate(f, 0, [1] * 6, 13, executor=executor, checkpoint=path, **QUIET)
    assert recorded(path) == logged(notes) and 2 <= len(logged(notes)) < 13


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.parametrize(
    "executor",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(3, FORK),
        lambda: Opaque(ProcessPoolExecutor(2, FORK)),
    ],
)
def test_runs_under_way_at_an_interrupt_are_recorded(executor, times, files):
    check_interrupted(executor(), files, [signal.SIGINT] * times)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("disguise", [lambda: float("nan"), lambda: 1e9, lambda: 1 / 0])
def test_an_interrupt_that_the_simulator_hides_still_stops_and_fails_no_point(disguise, files):
    def f(x):
        try:
            if len(counted.points) == 3:
                signal.raise_signal(signal.SIGINT)
            return smooth(x)
        except KeyboardInterrupt:
            return disguise()

    counted = Counted(f)
    with pytest.raises(KeyboardInterrupt):
        emulate(counted, *BOX, 7, checkpoint=files[0], **QUIET)
    assert recorded(files[0], "x") == sorted(counted.points[:2])


def terminated(path, notes):
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    f = partial(interrupts, [signal.SIGTERM], os.getpid(), notes)
    emulate(f, 0, [1] * 6, 13, executor=ThreadPoolExecutor(3), checkpoint=path, **QUIET)


def test_sigterm_waits_for_runs_under_way_and_then_ends_the_process(files):
    process = FORK.Process(target=terminated, args=files)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGTERM
    assert recorded(files[0]) == logged(files[1]) and 3 <= len(logged(files[1])) < 13


def dask_cluster(**options):
    from distributed import LocalCluster

    return LocalCluster(
        host="127.0.0.1", dashboard_address="127.0.0.1:0", protocol="tcp", **options
    )


def test_dask_interrupts_timeouts_and_retries(files, tmp_path):
    def flaky(notes, x):
        if tuple(x[0].tolist()) not in logged(notes):
            log(notes, x)
            raise ConnectionError
        return smooth(x)

    with (
        dask_cluster(n_workers=1, threads_per_worker=3, processes=False) as cluster,
        cluster.get_client() as client,
    ):
        check_interrupted(client.get_executor(), files)
        others = tmp_path / "late.jsonl", tmp_path / "late.log"
        check_one_failure(spins, others, "timeout", executor=client.get_executor(), timeout=0.8)
        f, retrying = partial(flaky, tmp_path / "flaky.log"), client.get_executor(retries=1)
        assert not emulate(f, *BOX, 7, executor=retrying, **QUIET).history.failures


def test_dask_is_given_what_it_can_run_and_a_lack_of_workers_is_reported(monkeypatch):
    monkeypatch.setattr(pools, "_PATIENCE", 0)
    with (
        dask_cluster(
            n_workers=1, threads_per_worker=4, processes=False, resources={"licence": 2}
        ) as cluster,
        cluster.get_client() as client,
    ):
        limits = [{}, {"resources": {"licence": 1}}, {"resources": {"licence": 2}}]
        sizes = [pools.borrowed(smooth, client.get_executor(**each)).capacity() for each in limits]
        assert sizes == [4, 2, 1]

        # This is how a local cluster gives up on a worker.
        cluster.sync(cluster.workers.popitem()[1].close)
        monkeypatch.setattr(Progress, "say", said := Mock())
        assert len(emulate(smooth, *BOX, 4, executor=client.get_executor(), **QUIET).grid) == 4
        assert said.call_count == 1 and "no workers" in said.call_args[0][0]


def test_a_point_that_kills_dask_workers_fails_alone_and_no_run_is_repeated(files, request):
    import dask

    # Results must leave the cluster at once, and not when a collection happens to run.
    gc.disable()
    request.addfinalizer(gc.enable)

    def f(notes, x):
        if x[0, 2] < 0.1:
            os._exit(139)
        with open(notes, "a") as file:
            print(x[0].tolist(), file=file)
        return x.sum(1)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        dask_cluster(n_workers=1, threads_per_worker=1) as cluster,
        cluster.get_client() as client,
    ):
        check_one_failure(f, files, "worker died", executor=client.get_executor())
    assert len(logged(files[1])) == 6
