"""The program that each of `emulate`'s own workers runs, and what it needs to know of the script.

A worker is a fresh interpreter, in which the script never ran. A `Snapshot` carries over what the
script has set, and finds what could not be carried.

This file is run by its path, and imports neither torch nor gpsparse at its top. So a worker leaves
the terminal's process group within moments of starting, and the guard stays small.
"""

import ast
import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib
import inspect
import io
import multiprocessing
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from importlib.machinery import SourceFileLoader
from multiprocessing.connection import Connection
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import psutil

#: Seconds between checks that a process is alive.
POLL = 0.1

# Settings that can change a run's outcome: the module, and how to read and write the setting there.
_Setting = tuple[str, Callable[[Any], Any], Callable[[Any, Any], Any]]
_SETTINGS: list[_Setting] = [
    ("torch", lambda m: m.get_default_dtype(), lambda m, v: m.set_default_dtype(v)),
    (
        "torch",
        lambda m: m.get_float32_matmul_precision(),
        lambda m, v: m.set_float32_matmul_precision(v),
    ),
    ("numpy", lambda m: m.geterr(), lambda m, v: m.seterr(**v)),
    # A wrapper may write its program's input file by printing x.
    ("numpy", lambda m: m.get_printoptions(), lambda m, v: m.set_printoptions(**v)),
    ("torch._tensor_str", lambda m: vars(m.PRINT_OPTS), lambda m, v: vars(m.PRINT_OPTS).update(v)),
    ("locale", lambda m: m.setlocale(m.LC_ALL), lambda m, v: m.setlocale(m.LC_ALL, v)),
    ("scipy.special", lambda m: m.geterr(), lambda m, v: m.seterr(**v)),
    ("decimal", lambda m: m.getcontext(), lambda m, v: m.setcontext(v)),
    ("mpmath", lambda m: m.mp.prec, lambda m, v: setattr(m.mp, "prec", v)),
    ("jax", lambda m: m.config.jax_enable_x64, lambda m, v: m.config.update("jax_enable_x64", v)),
]
# The same for the global random generators.
_GENERATORS: list[_Setting] = [
    ("random", lambda m: m.getstate(), lambda m, v: m.setstate(v)),
    ("numpy.random", lambda m: m.get_state(), lambda m, v: m.set_state(v)),
    (
        "torch",
        lambda m: m.get_rng_state().numpy(),
        lambda m, v: m.set_rng_state(m.from_numpy(v)),
    ),
]

_SCALARS = (type(None), bool, int, float, complex, str)
# A larger array is compared by its shape alone, as it may be mapped from a huge file.
_MOST_ENTRIES = 2**24

# The objects that a walk has met, by id, each with its digest.
_Met = dict[int, tuple[Any, str]]


def serve(campaign: Connection, outputs: list[Connection]) -> None:
    """Load a `Snapshot`, and then make calls until told to stop.

    Each reply is a result, a `Failure` or None, together with a list of warnings.
    """
    _leave_terminal()
    multiprocessing.current_process().daemon = False  # `f` may have workers of its own.
    if os.name == "posix":
        for number, output in enumerate(outputs, 1):
            os.dup2(output.fileno(), number)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        # Whoever reads one of this process's pipes would wait for any program that inherited it.
        os.register_at_fork(after_in_child=campaign.close)
        for number in map(int, os.listdir("/dev/fd")):
            with contextlib.suppress(OSError):
                os.set_inheritable(number, number < 3)

    from gpsparse.running.calls import Failure, simulate

    with contextlib.suppress(EOFError, ConnectionError):
        snapshot, is_first = campaign.recv()
        try:
            f, doubts = snapshot.restore(is_first)
        except BaseException as error:
            campaign.send((Failure.of(error), []))
            return
        campaign.send((None, doubts))
        draws = _DrawWatch(f)
        for call in iter(campaign.recv, None):
            outcome: Any
            try:
                outcome = simulate(f, call)
            except Failure as failure:
                outcome = failure
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(Exception):
                    stream.flush()
            campaign.send((outcome, [] if is_first else draws.doubts()))


def guard(campaign: Connection, campaign_id: int) -> None:
    """Kill the workers whose ids arrive, once the campaign's process has gone.

    Nobody would record an orphan's run, and a resumed campaign would make it a second time. A
    thread in the worker could not do this while compiled code holds the interpreter's lock.
    """
    _leave_terminal()
    workers = []
    with contextlib.suppress(EOFError, OSError, psutil.NoSuchProcess):
        process = psutil.Process(campaign_id)
        while campaign.poll() or is_alive(process):
            if campaign.poll(POLL):
                with contextlib.suppress(psutil.NoSuchProcess):
                    workers.append(psutil.Process(campaign.recv()))
    for worker in workers:
        kill(worker)


def _leave_terminal() -> None:
    """A terminal sends Ctrl-C and its hang-up to a whole group, but they are for the campaign."""
    if os.name == "posix":
        os.setsid()
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def is_alive(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.NoSuchProcess):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def kill(worker: psutil.Process) -> None:
    """End a worker and the programs that it started, even if the worker has died before them."""
    if not worker.is_running() and psutil.pid_exists(worker.pid):
        return  # Its id has passed to another process, so its session is empty.
    doomed = [worker]
    with contextlib.suppress(psutil.Error):
        worker.suspend()  # It must start nothing more.
        doomed += worker.children(recursive=True)
    for pid in psutil.pids() if os.name == "posix" else []:
        with contextlib.suppress(psutil.Error, OSError):
            if os.getsid(pid) == worker.pid:
                doomed.append(psutil.Process(pid))
    for process in doomed:
        with contextlib.suppress(psutil.Error):
            process.kill()


class Snapshot:
    """`f`, and what the script has set around it. Raises if `f` cannot be pickled.

    A pickle holds the script's own functions and variables, but only the names of modules. So the
    modules' variables that `f` can reach are compared in the worker, by their digests. One that
    differs is copied if only the script can have changed it. Otherwise it is reported, because the
    difference may be meant: a module may make a scratch folder for each process.
    """

    def __init__(self, f: Any) -> None:
        self._f = _dumps(f)
        self._path, self._argv, self._depth = list(sys.path), sys.argv[:], sys.getrecursionlimit()
        self._settings, self._generators = _read(_SETTINGS), _read(_GENERATORS)
        # Categories go by name, so that a worker need not import a package just to filter it.
        self._filters: list[Any] = [
            (action, message, (category.__module__, category.__name__), *rest)
            for action, message, category, *rest in warnings.filters
            if isinstance(category, type)
        ]
        self._digests: dict[tuple[str, str], str] = {}
        self._copies: dict[tuple[str, str], bytes] = {}
        computed_in = functools.cache(_computed_names)
        for (module, name), value in _Reach(f).variables.items():
            # An import hook, such as pytest's, may have rewritten code that a worker loads as is.
            if callable(value) and type(module.__loader__) is not SourceFileLoader:
                continue
            self._digests[module.__name__, name] = _digest(value, {})
            with contextlib.suppress(Exception):
                if _is_own(module.__name__) and name not in computed_in(module):
                    self._copies[module.__name__, name] = _dumps(value)

    def restore(self, is_first: bool) -> tuple[Any, list[str]]:
        """In a worker: `f`, and a warning if anything that it can reach is different here.

        Only the first worker continues the script's random streams, or all would draw the same.
        """
        sys.path[:], sys.argv[:] = self._path, self._argv
        sys.setrecursionlimit(self._depth)
        f = pickle.loads(self._f)
        for module in dict.fromkeys(module for module, _ in self._digests):
            with contextlib.suppress(Exception):  # `f` may import it only when called.
                importlib.import_module(module)
        for key in self._differences():
            with contextlib.suppress(Exception):
                _assign(sys.modules[key[0]], key[1], pickle.loads(self._copies[key]))
        names = [".".join(key) for key in self._differences()]
        _write(_SETTINGS, self._settings)
        _write(_GENERATORS, self._generators if is_first else {})
        warnings.resetwarnings()
        for action, message, (module, name), *rest in self._filters:
            if category := getattr(sys.modules.get(module), name, None):
                warnings.filters.append((action, message, category, *rest))  # type: ignore[attr-defined]
        doubt = (
            f"`f` may give other values in a worker than here, as {', '.join(names[:5])} "
            f"{'is' if len(names) == 1 else 'are'} different there. `workers=` and `timeout=` run "
            "it in a fresh process, which imports modules anew. If that matters, make the setting "
            "inside `f` or pass executor=ThreadPoolExecutor(), and start a new checkpoint."
        )
        return f, [doubt] if names else []

    def _differences(self) -> list[tuple[str, str]]:
        def differs(module: str, name: str) -> bool:
            if name not in vars(sys.modules[module]):
                return _is_own(module)
            return _digest(vars(sys.modules[module])[name], {}) != self._digests[module, name]

        return [key for key in self._digests if key[0] in sys.modules and differs(*key)]


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # `functools.cache` pickles by name, and a worker has none of the script's names.
        if isinstance(value, functools._lru_cache_wrapper) and not _is_importable(value):  # noqa: SLF001
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _dumps(value: Any) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


def _read(table: list[_Setting]) -> dict[int, bytes]:
    """The settings of the modules that are in use, pickled, by their row in the table."""
    values = {}
    for row, (module, read, _) in enumerate(table):
        with contextlib.suppress(Exception):
            values[row] = _dumps(read(sys.modules[module]))
    return values


def _write(table: list[_Setting], values: dict[int, bytes]) -> None:
    for row, (module, _, write) in enumerate(table):
        if row in values and module in sys.modules:
            write(sys.modules[module], pickle.loads(values[row]))


def _assign(module: ModuleType, name: str, value: Any) -> None:
    """Set a variable. A container is changed in place, as other modules may have imported it."""
    old: Any = vars(module).get(name)
    if type(old) is type(value) and type(old) in (dict, list, set):
        old.clear()
        (old.extend if type(old) is list else old.update)(value)
    else:
        setattr(module, name, value)


def _computed_names(module: ModuleType) -> set[str]:
    """The variables that a module works out for itself, as opposed to constants and functions."""
    tree = ast.parse(inspect.getsource(module))
    names = {name for node in ast.walk(tree) if isinstance(node, ast.Global) for name in node.names}
    for statement in tree.body:
        nodes = [] if isinstance(statement, ast.FunctionDef) else list(ast.walk(statement))
        mentioned = [node for node in nodes if isinstance(node, ast.Name)]
        if any(isinstance(n, ast.Call) for n in nodes) or any(n.id in names for n in mentioned):
            names |= {node.id for node in mentioned if isinstance(node.ctx, ast.Store)}
        names |= {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
        names |= {node.name for node in nodes if isinstance(node, ast.ClassDef)}
    return names


def _is_infrastructure(module: str) -> bool:
    return (top := module.partition(".")[0]) == "gpsparse" or top in sys.stdlib_module_names


def _is_own(module: str) -> bool:
    """Whether a module is the user's, and not part of Python or of an installed package."""
    if module == "__main__" or _is_infrastructure(module):
        return module == "__main__"
    top = sys.modules.get(module.partition(".")[0])
    places = getattr(top, "__path__", None) or [getattr(top, "__file__", None) or ""]
    return not any(map(_is_installed, places))


@functools.cache
def _is_installed(place: str) -> bool:
    """Whether an installer wrote this top-level module or package, in whichever folder."""
    path = Path(place)
    if path.parent.name in ("site-packages", "dist-packages"):
        return True
    records = path.parent.glob("*.dist-info/RECORD") if place else ()
    lines = (line for record in records for line in record.read_text("utf-8").splitlines())
    return any(line.startswith((f"{path.name}/", f"{path.name},")) for line in lines)


def _is_importable(definition: Any) -> bool:
    """Whether a worker finds this function or class by importing its module."""
    return definition.__module__ != "__main__" and "<" not in definition.__qualname__


class _Reach:
    """What `f` can use, found by following the names in the user's code.

    Attributes:
        objects: Everything that was met on the way.
        names: The names and strings in the user's functions.
        variables: Values by module and name. Of an installed package, only public plain data.
    """

    def __init__(self, f: Any) -> None:
        met: _Met = {}
        self.names: set[str] = set()
        self._modules: set[str] = set()
        pending, followed = [f], 0
        while pending:
            for value in pending:
                _digest(value, met)
            self.objects = [value for value, _ in met.values()]
            found = [used for value in self.objects[followed:] for used in self._follow(value)]
            followed, self.variables = len(self.objects), dict(self._variables())
            found += self.variables.values()
            pending = [v for v in found if id(v) not in met and type(v) not in _SCALARS]

    def _follow(self, value: Any) -> Iterator[Any]:
        """Note the modules and names that an object refers to, and give the globals it uses."""
        if isinstance(value, ModuleType):
            self._modules.add(value.__name__)
        elif isinstance(value, type | FunctionType) and _is_importable(value):
            self._modules.add(str(value.__module__))
        if isinstance(value, FunctionType) and _is_own(str(value.__module__)):
            codes = [value.__code__]
            for code in codes:
                codes += [each for each in code.co_consts if isinstance(each, CodeType)]
                self.names.update(code.co_names, (c for c in code.co_consts if type(c) is str))
                for step in dis.get_instructions(code):
                    if step.opname == "IMPORT_NAME":
                        self._modules.add(step.argval)
                    elif step.opname == "LOAD_GLOBAL":
                        yield value.__globals__.get(step.argval)

    def _variables(self) -> Iterator[tuple[tuple[ModuleType, str], Any]]:
        for name in sorted(self._modules & sys.modules.keys() - {"__main__"}):
            module, own = sys.modules[name], _is_own(name)
            for key, value in {} if _is_infrastructure(name) else list(vars(module).items()):
                named = key in self.names and not key.startswith("__")
                if named if own or isinstance(value, ModuleType) else _is_setting(key, value):
                    yield (module, key), value


def _is_setting(name: str, value: Any) -> bool:
    items = _parts(value) if type(value) in (dict, list, tuple) else [value]
    return not name.startswith("_") and all(type(item) in _SCALARS for item in items)


def _digest(value: Any, met: _Met) -> str:
    """A hash that is the same for equal objects in any process, which their pickles are not."""
    if type(value) in _SCALARS:
        return hex(value) if type(value) is int else repr(value)
    if id(value) not in met:
        met[id(value)] = value, "cycle"
        text = type(value).__name__.encode()
        # An open file, say, is known by its type alone.
        with contextlib.suppress(Exception):
            if isinstance(value, bytes | bytearray):
                text += value
            else:
                parts = [_digest(part, met) for part in _parts(value)]
                text += repr(sorted(parts) if type(value) in (set, frozenset) else parts).encode()
        met[id(value)] = value, hashlib.sha256(text).hexdigest()
    return met[id(value)][1]


def _parts(value: Any) -> Any:
    """The objects that make an object what it is."""
    if type(value) in (list, tuple, set, frozenset):
        return value
    if type(value) is dict:
        return [*value, *value.values()]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type | FunctionType) and not _is_own(str(value.__module__)):
        return [value.__module__, value.__name__]
    if isinstance(value, type):
        members = sorted(vars(value).items())
        kept = [(k, v) for k, v in members if type(v) is FunctionType or not k.startswith("__")]
        return [value.__name__, value.__bases__, *kept]
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    for wrapped in ("__wrapped__", "fget"):
        if inspect.getattr_static(value, wrapped, None) is not None:
            return [getattr(value, wrapped)]
    if isinstance(value, sys.modules["torch"].Tensor):
        return [value.numpy(force=True)]
    if isinstance(value, sys.modules["numpy"].ndarray) and value.size > _MOST_ENTRIES:
        return value.shape
    if value is importlib.import_module("numpy.random").rand.__self__:
        return []  # Every SciPy distribution refers to NumPy's global generator.
    reduce = copyreg.dispatch_table.get(type(value), lambda value: value.__reduce_ex__(4))
    parts = reduce(value)
    if isinstance(parts, str):
        return [parts, sys.modules.get(getattr(value, "__module__", ""))]
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


class _DrawWatch:
    """Notices `f` drawing from a random generator whose state passes from one run to the next."""

    def __init__(self, f: Any) -> None:
        reach, modules = _Reach(f), sys.modules
        random = importlib.import_module("numpy.random")
        kinds = modules["random"].Random, modules["torch"].Generator, random.BitGenerator
        self._generators = [value for value in reach.objects if isinstance(value, kinds)]
        self._is_seeded = not reach.names.isdisjoint({"seed", "manual_seed"})
        self._before = self._states()

    def _states(self) -> Any:
        return _read(_GENERATORS), _digest(self._generators, {})

    def doubts(self) -> list[str]:
        if self._is_seeded or self._states() == self._before:
            return []
        return [
            "`f` draws random numbers from a generator that it does not seed. Each worker has its "
            "own, so the values are not those of a single process, and workers may repeat each "
            "other's draws. Make or seed the generator inside `f`."
        ]


if __name__ == "__serve__":
    serve(*globals()["arguments"])
elif __name__ == "__guard__":
    guard(*globals()["arguments"])
