"""Exact Gaussian-process surrogates on sparse grids, for GPyTorch."""

from importlib import import_module
from types import ModuleType

from gpsparse import _moved, analysis
from gpsparse.core.design import design_for
from gpsparse.emulation.campaign import Campaign
from gpsparse.emulation.emulate import emulate
from gpsparse.fitting.fit import fit
from gpsparse.grids.grid import SparseGrid
from gpsparse.inputs.space import Inputs
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.kernel import SparseGridKernel
from gpsparse.models.likelihood import NoiselessLikelihood
from gpsparse.operators.kronecker import KroneckerCombinationLinearOperator
from gpsparse.refinement import refine
from gpsparse.surrogate import Surrogate, load

__all__ = [
    "Campaign",
    "Inputs",
    "KroneckerCombinationLinearOperator",
    "NoiselessLikelihood",
    "SparseGrid",
    "SparseGridGP",
    "SparseGridKernel",
    "Surrogate",
    "analysis",
    "design_for",
    "emulate",
    "fit",
    "load",
    "refine",
]

_moved.register_old_paths()


def __getattr__(name: str) -> ModuleType:
    # These two need optional packages, so they are imported on first use.
    if name in ("plot", "botorch"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
