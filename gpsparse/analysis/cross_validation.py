"""Leave-one-out cross-validation."""

from typing import NamedTuple

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse.inference.solver import Solver
from gpsparse.models.conditioning import Training, require_own_units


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
    training = Training.of(model)

    def leave_out(solver: Solver, values: Tensor) -> tuple[Tensor, Tensor]:
        precision = solver.precision_diagonal()
        precision = torch.where(precision == 0, torch.nan, precision)
        return solver.solve(values) / precision, 1 / precision

    residuals, variances = training.systems().map(leave_out, training.residuals[..., None])
    parts = torch.broadcast_tensors(residuals, variances * training.covariance.scale)
    return LeaveOneOut(*(part[..., 0].mT if training.multitask else part[..., 0] for part in parts))
