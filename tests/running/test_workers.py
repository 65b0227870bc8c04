"""`emulate`'s own workers: what they know of the script, and how they end."""

import ctypes
import fcntl
import multiprocessing
import os
import pty
import signal
import subprocess
import sys
import termios
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from campaigning import BOX, QUIET, log, logged, recorded

from gpsparse import emulate
from gpsparse.running import pools, worker

FORK = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

SOLVER = """
import os, re, scipy.stats
SAME = scipy.stats.norm(), re.compile("a+"), {"lift", "drag", "moment"}
GRAVITY, OPTIONS = 9.81, {"steps": 1}
UNUSED = os.getpid()
PROCESS = os.getpid()
LIMIT = 1

class Mesh:
    cells = 10

def set_limit(limit):
    global LIMIT
    LIMIT = limit

def drag():
    return 0

def weight():
    return GRAVITY * OPTIONS["steps"] + drag()

def elsewhere():
    return SAME, PROCESS, LIMIT, Mesh.cells
"""

SCRIPT = """
import decimal, functools, os, sys, warnings
import numpy as np, torch
from gpsparse import emulate
sys.path.append("code")
import lazy, solver

torch.set_default_dtype(torch.float64)
np.seterr(divide="raise"), np.set_printoptions(precision=3)
decimal.getcontext().prec, os.environ["CASE"] = 5, "7"
solver.GRAVITY, solver.OPTIONS["steps"], solver.drag, lazy.SCALE = 1.62, 4, lambda: 0.5, 2
solver.set_limit(3)
solver.Mesh.cells = 20

class Diverged(Exception):
    def __init__(self, code, text):
        super().__init__(f"{code}: {text}")

@functools.cache
def factorial(n):
    return n * factorial(n - 1) if n else 1

def f(p):
    import lazy
    solver.elsewhere()
    if p[0] > 0.9:
        np.float64(1) / 0
    if p[1] > 0.9:
        warnings.warn("not converged", FutureWarning)
    settings = [torch.tensor(0.1).item(), float(str(p[:1] / 7)[1:-1]), int(os.environ["CASE"])]
    random = [np.random.rand(), torch.rand(()).item()]
    modules = [solver.weight(), lazy.SCALE, factorial(4), float(decimal.Decimal(1) / 3)]
    return p[0] * np.array(settings + random + modules)

def broken(p):
    print("from the worker")
    raise Diverged(3, "diverged")

def campaign(f, **options):
    np.random.seed(0), torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("error", FutureWarning)
        model = emulate(f, 0, [1] * 3, 7, nu=2.5, batch_size=None, progress=False, **options)
    doubts = [str(each.message) for each in said if "in a worker" in str(each.message)]
    return model.runs[1].nan_to_num().tolist(), model.history.failures, doubts

*here, no_doubts = campaign(f)
*there, (doubt,) = campaign(f, timeout=60)
assert here == there and len(here[1]) == 2 and not no_doubts, (here, there)
assert "as solver.PROCESS, solver.LIMIT, solver.Mesh are different" in doubt, doubt
try:
    campaign(broken, workers=1)
except Diverged as error:
    print(error)
"""


def test_a_worker_has_the_scripts_settings_or_says_which_it_lacks(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code/solver.py").write_text(SOLVER)
    (tmp_path / "code/lazy.py").write_text("SCALE = 1")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout.splitlines()[-2:] == ["from the worker", "3: diverged"], done.stderr


@pytest.mark.parametrize("installed", [False, True])
def test_a_packages_private_state_is_left_alone_wherever_it_is(installed, tmp_path, monkeypatch):
    (tmp_path / "meshing.py").write_text("_ready = False\ndef run(x): return _ready")
    (tmp_path / "any.dist-info").mkdir()
    (tmp_path / "any.dist-info/RECORD").write_text("meshing.py,," if installed else "other.py,,")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "meshing", None)
    del sys.modules["meshing"]
    meshing = __import__("meshing")
    vars(meshing)["_ready"] = True
    snapshot = worker.Snapshot(meshing.run)
    del sys.modules["meshing"]
    f, doubts = snapshot.restore(is_first=False)
    assert f is not meshing.run and f(0) is not installed and not doubts


@pytest.fixture
def forked(monkeypatch, tmp_path):
    """Workers that start at once, as they need not import torch, in a folder of their own."""
    monkeypatch.setattr(pools, "LokyProcess", lambda env, **options: FORK.Process(**options))
    monkeypatch.chdir(tmp_path)


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def note_processes(*programs):
    for pid in (os.getpid(), *(program.pid for program in programs)):
        Path(f"{pid}.pid").touch()


def survivors():
    def lives(pid):
        try:
            return worker.is_alive(psutil.Process(pid))
        except psutil.NoSuchProcess:
            return False

    return [file for file in Path().glob("*.pid") if lives(int(file.stem))]


def background():
    """A program that inherits all that it can, and has a process group of its own."""
    return subprocess.Popen(["sleep", "600"], close_fds=False, process_group=0)


def hold_the_interpreter():
    ctypes.PyDLL(None).sleep(600)


def test_crashes_and_hangs_fail_their_points_and_leave_no_process(forked, monkeypatch):
    monkeypatch.setattr(pools, "_GRACE", 0.1)
    before, programs = set(psutil.Process().children()), []

    def f(p):
        programs.append(background())
        note_processes(programs[-1])
        threading.Thread(target=time.sleep, args=[600], daemon=False).start()
        if p[2] < 0.1:
            hold_the_interpreter()
        if p[1] < 0.2:
            os._exit(139)
        log("log", p)
        return p.sum()

    with pytest.warns(RuntimeWarning, match="2 of 7 runs failed"):
        model = emulate(f, *BOX, 7, workers=2, timeout=1, batch_size=None, checkpoint="c", **QUIET)
    assert sorted(model.history.failures.values()) == [
        "TimeoutError: the run took longer than timeout=1 s",
        "its worker died (exit code 139)",
    ]
    assert recorded("c") == logged("log") and set(psutil.Process().children()) <= before
    until(lambda: not survivors())


class Loaded:
    """A simulator that calls `how` when it is unpickled."""

    def __init__(self, how):
        self.how = how

    def __setstate__(self, state):
        state["how"]()

    def __call__(self, x):
        return x.sum(1)


@pytest.mark.parametrize(
    ("how", "error"),
    [(lambda: __import__("absent_solver"), ImportError), (lambda: os._exit(1), RuntimeError)],
)
def test_a_function_that_cannot_be_loaded_fails_no_point(how, error, forked):
    emulate(Loaded(how), *BOX, 4, checkpoint="c", **QUIET)
    with pytest.raises(error, match="was loading `f`"):
        emulate(Loaded(how), *BOX, 7, workers=2, checkpoint="c", **QUIET)
    assert not recorded("c", "error")


def test_a_worker_that_dies_by_chance_while_loading_is_replaced(forked):
    def how():
        if not os.path.exists("died"):
            Path("died").touch()
            os._exit(137)

    assert not emulate(Loaded(how), *BOX, 4, workers=1, **QUIET).history.failures


def test_workers_that_draw_from_copies_of_a_generator_are_warned_of(forked):
    rng = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="does not seed"):
        emulate(lambda x: x.sum(1) + 0 * rng.random(), *BOX, 4, workers=2, **QUIET)
    emulate(lambda x: x.sum(1) + np.random.default_rng(0).random(), *BOX, 4, workers=2, **QUIET)


def talkative(x):
    note_processes()
    until(Path("finish").exists)
    os.write(1, b"converged\n")
    return x.sum(1)


def talkative_program(x):
    note_processes()
    wait = "until [ -e finish ]; do sleep 0.02; done; echo converged"
    subprocess.run(wait, shell=True, check=True)
    return x.sum(1)


def in_a_terminal(terminal, other_end, f, options):
    os.close(other_end)
    os.setsid()
    fcntl.ioctl(terminal, termios.TIOCSCTTY, 0)
    for number in range(3):
        os.dup2(terminal, number)
    sys.stdout = sys.stderr = os.fdopen(2, "w", buffering=1)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with ProcessPoolExecutor(2, FORK) as pool:
        emulate(f, *BOX, 7, checkpoint="c", nu=2.5, **(options or {"executor": pool}))


@pytest.fixture
def start(forked, request):
    """Starts a campaign in a terminal of its own, and waits until two runs are under way."""

    def start(f, processes=2, **options):
        keyboard, terminal = pty.openpty()
        campaign = FORK.Process(target=in_a_terminal, args=(terminal, keyboard, f, options))
        campaign.start()
        os.close(terminal)
        keys = os.fdopen(keyboard, "r+b", buffering=0)
        for undo in (keys.close, campaign.join, campaign.kill):
            request.addfinalizer(undo)
        until(lambda: len(survivors()) == processes)
        return campaign, keys

    return start


def press_ctrl_c(keys):
    keys.write(b"\x03")
    shown = b""
    while b"Stopping once the 2 runs" not in shown:
        shown += keys.read(1000)


@pytest.mark.parametrize(("f", "options"), [(talkative_program, {"workers": 2}), (talkative, {})])
def test_ctrl_c_in_a_terminal_loses_no_run(f, options, start):
    campaign, keys = start(f, **options)
    press_ctrl_c(keys)
    Path("finish").touch()
    until(lambda: not campaign.is_alive())
    assert len(recorded("c")) == 2 and not recorded("c", "error") and not survivors()


def test_a_second_ctrl_c_stops_at_once(start):
    campaign, keys = start(talkative_program, workers=2)
    press_ctrl_c(keys)
    time.sleep(0.2)
    keys.write(b"\x03")
    until(lambda: not campaign.is_alive())
    assert not recorded("c", "x") and not survivors()


@pytest.mark.parametrize("f", [talkative, talkative_program])
def test_closing_the_terminal_loses_no_run(f, start):
    campaign, keys = start(f, workers=2)
    keys.close()
    time.sleep(0.2)
    os.killpg(campaign.pid, signal.SIGHUP)  # A shell passes on its own hang-up too.
    time.sleep(0.2)
    Path("finish").touch()
    until(lambda: not campaign.is_alive())
    assert campaign.exitcode == -signal.SIGHUP and len(recorded("c")) == 2 and not survivors()


def stuck(x):
    note_processes(program := background())
    hold_the_interpreter()
    return program


def test_workers_in_compiled_code_end_with_a_killed_campaign(start):
    campaign, _ = start(stuck, processes=4, workers=2)
    os.killpg(campaign.pid, signal.SIGKILL)
    until(lambda: not survivors())
