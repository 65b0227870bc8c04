"""Sharing work between threads."""

import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest
import torch

from gpsparse._torch import in_threads


@pytest.mark.parametrize("threads", [1, 3])
def test_work_is_shared_by_as_many_threads_as_torch_allows(monkeypatch, threads):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    done, workers, before = np.zeros(1000), set(), threading.active_count()
    everyone = threading.Barrier(threads, timeout=60)

    def task(rows):
        if threading.get_ident() not in workers:
            workers.add(threading.get_ident())
            everyone.wait()
        assert rows.start % 32 == 0
        done[rows] += 1

    in_threads(task, len(done), cost=1e6, multiple=32)
    assert (done == 1).all() and len(workers) == threads and threading.active_count() == before


def test_an_error_in_any_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda rows: 1 / (not rows.start <= 500 < rows.stop), 1000, cost=1e6)


@pytest.mark.parametrize("refusing", [(ThreadPoolExecutor, "submit"), (threading.Thread, "start")])
def test_work_is_done_while_the_interpreter_shuts_down(refusing, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(*refusing, Mock(side_effect=RuntimeError("interpreter shutdown")))
    done = np.zeros(1000)
    in_threads(lambda rows: done[rows].fill(1), len(done), cost=1e6)
    assert done.all()
