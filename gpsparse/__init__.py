"""Exact Gaussian-process surrogates on sparse grids, for GPyTorch."""

from gpsparse.fitting.fit import fit
from gpsparse.grids.grid import SparseGrid
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.kernel import SparseGridKernel
from gpsparse.models.likelihood import NoiselessLikelihood
from gpsparse.operators.kronecker import KroneckerCombinationLinearOperator
