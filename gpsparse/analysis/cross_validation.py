"""Each run predicted from all the others."""

from typing import NamedTuple

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse.models.conditioning import posterior_of, require_own_units


class LeaveOneOut(NamedTuple):
    """Each value minus its prediction from all the others, and the variance of that difference.

    Both have the shape of the targets, with NaN for failed runs.
    """

    residuals: Tensor
    variances: Tensor


@torch.no_grad()
def leave_one_out(model: ExactGP) -> LeaveOneOut:
    """Residuals (A⁻¹y)ᵢ / (A⁻¹)ᵢᵢ and variances 1 / (A⁻¹)ᵢᵢ, with A the data's covariance. O(N)."""
    require_own_units(model, "outcome_transform")
    posterior = posterior_of(model)
    parts = posterior.leave_one_out()
    return LeaveOneOut(*(part.mT if posterior.outputs_last else part for part in parts))
