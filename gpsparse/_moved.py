"""The one table of names that pickles from earlier releases hold, and that have since moved."""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.matching import Matcher
from gpsparse.inference.problems import Structure
from gpsparse.inputs.space import Inputs, Marginal

#: By old module: each name's new module, followed by ":name" if the name has changed too.
MOVED: dict[str, dict[str, str]] = {
    "analysis.cross_validation": {"LeaveOneOut": "analysis.diagnostics"},
    "analysis.scan": {"Scan": "analysis.diagnostics"},
    "emulation.calibration": {"ValidationPlan": "_moved:_Attributes"},
    "emulation.campaign": {"_Round": "_moved:_Fields"},
    "emulation.records": {"Run": "running.calls"},
    "emulation.tables": {"Finder": "_moved:_Attributes"},
    "fitting.noise": {"NoiseDetector": "_moved:_Attributes"},
    "fitting.scan": {"Scan": "analysis.diagnostics", "scan_penalties": "analysis.diagnostics"},
    "fitting.uncertainty": {"Uncertainty": "fitting.result"},
    "grids.inputs": {"Input": "inputs.space:Marginal"},
    "grids.laws": {
        "BoundedLaw": "inputs.distributions:BoundedCoordinate",
        "NormalLaw": "inputs.distributions:NormalCoordinate",
        "rule_for": "grids.rules",
    },
    "grids.layout": {"Box": "inputs.space"},
    "grids.recogniser": {"Recogniser": "_moved:_recogniser"},
    "grids.uncertain": {"UncertainBox": "_moved:_uncertain_box"},
    "inference.systems": {"Design": "_moved:_Design", "Memo": "inference.problems"},
    "models.constraints": {"LogScale": "models.kernel"},
    "models.distributions": {
        "ExactMultitaskNormal": "models.likelihood",
        "ExactNormal": "models.likelihood",
    },
    "models.history": {"History": "surrogate"},
    "models.lazy": {"LazyKernelMatrix": "models.kernel"},
    "operators.dense": {"StrictDenseOperator": "operators.pairwise"},
    "operators.noisy": {"NoisyOperator": "operators.kronecker"},
    "operators.posterior": {"PosteriorOperator": "operators.pairwise"},
    "operators.prior": {"PriorOperator": "operators.pairwise"},
    "operators.root": {
        "CholeskyOperator": "operators.kronecker",
        "RootOperator": "operators.kronecker",
    },
}


def register_old_paths() -> None:
    """Make every name in `MOVED` importable from its old module."""
    for old, names in MOVED.items():
        path = f"gpsparse.{old}"
        module = import_module(path) if find_spec(path) else ModuleType(path)
        sys.modules[path] = module
        for name, target in names.items():
            new, _, new_name = target.partition(":")
            setattr(module, name, getattr(import_module(f"gpsparse.{new}"), new_name or name))


def _recogniser(grid: SparseGrid) -> Matcher:
    return Matcher(grid.layout)


def _uncertain_box(lower: Any, upper: Any, marginals: tuple[Marginal, ...]) -> Inputs:
    return Inputs({each.name: each for each in marginals})


class _Design:
    """Becomes the `Structure` with the same contents."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = Structure  # type: ignore[assignment]
        self.__setstate__({"layout": state.pop("grid").layout, **state})


class _Attributes:
    """Stands for a part of a pickled `Campaign`, which is rebuilt from its records alone."""


class _Fields(tuple[Any, ...]):
    """The same, for a named tuple."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)
