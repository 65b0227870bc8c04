"""Exact Gaussian-process surrogates on sparse grids, for GPyTorch.

Every name is imported on first use, so that the command's help and a simulator's worker processes
do not wait for libraries that they never call. A public name is listed three times: for type
checkers, in `__all__`, and in `_MODULE_OF`.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from gpsparse import _moved

if TYPE_CHECKING:
    from gpsparse import analysis, focus
    from gpsparse.core.design import design_for
    from gpsparse.emulation.campaign import Campaign, emulate
    from gpsparse.fitting.fit import fit
    from gpsparse.fitting.refinement import refine
    from gpsparse.grids.grid import SparseGrid
    from gpsparse.inputs.distributions import Categorical
    from gpsparse.inputs.space import Inputs
    from gpsparse.learned.model import LearnedGP, LearnedMean, fit_runs
    from gpsparse.models.gp import SparseGridGP
    from gpsparse.models.kernel import SparseGridKernel
    from gpsparse.models.likelihood import NoiselessLikelihood
    from gpsparse.operators.kronecker import KroneckerCombinationLinearOperator
    from gpsparse.reporting import report
    from gpsparse.surrogate import Surrogate, load

__all__ = [
    "Campaign",
    "Categorical",
    "Inputs",
    "KroneckerCombinationLinearOperator",
    "LearnedGP",
    "LearnedMean",
    "NoiselessLikelihood",
    "SparseGrid",
    "SparseGridGP",
    "SparseGridKernel",
    "Surrogate",
    "analysis",
    "design_for",
    "emulate",
    "fit",
    "fit_runs",
    "focus",
    "load",
    "refine",
    "report",
]

# Where each public class and function is defined. Public modules need no entry.
_MODULE_OF = {
    "Campaign": "emulation.campaign",
    "Categorical": "inputs.distributions",
    "Inputs": "inputs.space",
    "KroneckerCombinationLinearOperator": "operators.kronecker",
    "LearnedGP": "learned.model",
    "LearnedMean": "learned.model",
    "NoiselessLikelihood": "models.likelihood",
    "SparseGrid": "grids.grid",
    "SparseGridGP": "models.gp",
    "SparseGridKernel": "models.kernel",
    "Surrogate": "surrogate",
    "design_for": "core.design",
    "emulate": "emulation.campaign",
    "fit": "fitting.fit",
    "fit_runs": "learned.model",
    "load": "surrogate",
    "refine": "fitting.refinement",
    "report": "reporting",
}

_moved.register_old_paths()

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _MODULE_OF:
            found = getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
        elif name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            found = import_module(f"{__name__}.{name}")
        else:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = found
        return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
