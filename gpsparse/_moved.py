"""The paths by which pickles from earlier releases name things that have since moved."""

import sys
from types import ModuleType
from typing import Any

from gpsparse import analysis
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.matching import Matcher
from gpsparse.inference.problems import Memo, Structure
from gpsparse.models.kernel import LazyKernelMatrix
from gpsparse.operators.kronecker import NoisyOperator
from gpsparse.operators.pairwise import PosteriorOperator, PriorOperator


def _recogniser(grid: SparseGrid) -> Matcher:
    return Matcher(grid.layout)


class _Design:
    """Becomes the `Structure` with the same contents."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, layout=state["grid"].layout)
        del self.__dict__["grid"]
        self.__class__ = Structure  # type: ignore[assignment]


_OLD_MODULES: dict[str, dict[str, Any]] = {
    "fitting.scan": {"Scan": analysis.Scan, "scan_penalties": analysis.scan_penalties},
    "grids.recogniser": {"Recogniser": _recogniser},
    "inference.systems": {"Design": _Design, "Memo": Memo},
    "models.lazy": {"LazyKernelMatrix": LazyKernelMatrix},
    "operators.noisy": {"NoisyOperator": NoisyOperator},
    "operators.posterior": {"PosteriorOperator": PosteriorOperator},
    "operators.prior": {"PriorOperator": PriorOperator},
}


def register_old_paths() -> None:
    """Make those paths importable."""
    for path, names in _OLD_MODULES.items():
        module = sys.modules[f"gpsparse.{path}"] = ModuleType(f"gpsparse.{path}")
        vars(module).update(names)
