"""Posterior functions, for questions that have no closed form."""

from gpytorch.models import ExactGP

from gpsparse.models.conditioning import require_own_units
from gpsparse.models.paths import SamplePaths


def sample_paths(model: ExactGP, k: int, *, seed: int | None = None) -> SamplePaths:
    """`SparseGridGP.sample_paths`, for any `ExactGP` on a (scaled) `SparseGridKernel`."""
    require_own_units(model, "input_transform")
    require_own_units(model, "outcome_transform")
    return SamplePaths(model, k, seed)
