"""The one table of names that pickles from earlier releases hold, and that have since moved."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any

# Every import of gpsparse runs this module, so the stand-ins import what they need when called.
if TYPE_CHECKING:
    from gpsparse.grids.grid import SparseGrid
    from gpsparse.grids.matching import Matcher
    from gpsparse.inputs.distributions import Marginal
    from gpsparse.inputs.space import Inputs

#: By old module: each name's new module, followed by ":name" if the name has changed too.
MOVED: dict[str, dict[str, str]] = {
    "analysis.cross_validation": {"LeaveOneOut": "analysis.diagnostics"},
    "analysis.scan": {"Scan": "analysis.diagnostics"},
    "emulation.calibration": {"ValidationPlan": "_moved:_Attributes"},
    "emulation.campaign": {"_Round": "_moved:_Fields"},
    "emulation.emulate": {"emulate": "emulation.campaign"},
    "emulation.records": {"Run": "running.calls"},
    "emulation.tables": {"Finder": "_moved:_Attributes"},
    "emulation.tuning": {"Tuner": "emulation.planner"},
    "fitting.noise": {"NoiseDetector": "_moved:_Attributes"},
    "fitting.scan": {"Scan": "analysis.diagnostics", "scan_penalties": "analysis.diagnostics"},
    "fitting.uncertainty": {"Uncertainty": "fitting.result"},
    "grids.inputs": {"Input": "inputs.distributions:Marginal"},
    "grids.laws": {
        "BoundedLaw": "inputs.distributions:BoundedCoordinate",
        "NormalLaw": "inputs.distributions:NormalCoordinate",
        "rule_for": "grids.rules",
    },
    "grids.layout": {"Box": "inputs.space"},
    "grids.recogniser": {"Recogniser": "_moved:_recogniser"},
    "grids.uncertain": {"UncertainBox": "_moved:_uncertain_box"},
    "inference.draws": {"Draws": "inference.posterior"},
    "inference.systems": {"Design": "_moved:_Design", "Memo": "inference.problems"},
    "models.constraints": {"LogScale": "models.kernel"},
    "models.distributions": {
        "ExactMultitaskNormal": "models.likelihood",
        "ExactNormal": "models.likelihood",
    },
    "models.history": {"History": "surrogate"},
    "models.lazy": {"LazyKernelMatrix": "models.kernel"},
    "models.pathwise": {"SparseGridPath": "botorch"},
    "operators.dense": {"StrictDenseOperator": "operators.pairwise"},
    "operators.noisy": {"NoisyOperator": "operators.kronecker"},
    "operators.posterior": {"PosteriorOperator": "operators.pairwise"},
    "operators.prior": {"PriorOperator": "operators.pairwise"},
    "operators.root": {
        "CholeskyOperator": "operators.kronecker",
        "RootOperator": "operators.kronecker",
    },
    "refinement": {"refine": "fitting.refinement"},
}


def register_old_paths() -> None:
    """Make every name in `MOVED` importable from its old module, without importing any yet."""
    sys.meta_path.insert(0, _OldPathFinder())


class _OldPathFinder:
    """Finds the old modules in `MOVED`. Some still exist, and have only lost a name."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> Any:
        package, _, old = name.partition(".")
        if package != "gpsparse" or old not in MOVED:
            return None
        others = (each for each in sys.meta_path if type(each).__name__ != type(self).__name__)
        specs = (each.find_spec(name, path, target) for each in others)
        spec: Any = next(filter(None, specs), ModuleSpec(name, None))
        spec.loader = _OldPathLoader(spec.loader)
        return spec


class _OldPathLoader:
    """Runs the module, if it still exists, and has it look up the names that it lacks."""

    def __init__(self, real: Any) -> None:
        self.real = real

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self.real is not None:
            module.__loader__ = module.__spec__.loader = self.real  # type: ignore[union-attr]
            self.real.exec_module(module)
        vars(module)["__getattr__"] = partial(_moved_name, module.__name__)


def _moved_name(old: str, name: str) -> Any:
    target = MOVED[old.removeprefix("gpsparse.")].get(name)
    if target is None:
        raise AttributeError(f"module {old!r} has no attribute {name!r}")
    new, _, new_name = target.partition(":")
    return getattr(import_module(f"gpsparse.{new}"), new_name or name)


def _recogniser(grid: "SparseGrid") -> "Matcher":
    from gpsparse.grids.matching import Matcher

    return Matcher(grid.layout)


def _uncertain_box(lower: Any, upper: Any, marginals: tuple["Marginal", ...]) -> "Inputs":
    from gpsparse.inputs.space import Inputs

    return Inputs({each.name: each for each in marginals})


class _Design:
    """Becomes the `Structure` with the same contents."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        from gpsparse.inference.problems import Structure

        self.__class__ = Structure  # type: ignore[assignment]
        self.__setstate__({"layout": state.pop("grid").layout, **state})


class _Attributes:
    """Stands for a part of a pickled `Campaign`, which is rebuilt from its records alone."""


class _Fields(tuple[Any, ...]):
    """The same, for a named tuple."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)
