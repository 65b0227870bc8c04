"""Preconditioned conjugate gradients.

linear_operator's own routine stops on the mean residual of all columns, treats absolute values
below 1e-10 as zero and only warns on failure, none of which suits noise variances of 1e-10.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

MAX_ITERATIONS = 20_000


class NotConverged(RuntimeError):
    """An iterative solve stopped short of its tolerance."""


class Lanczos(NamedTuple):
    """The step lengths α and direction updates β of a run, (iterations, C). Zero once converged."""

    steps: Tensor
    updates: Tensor

    def log_moment(self) -> Tensor:
        """Per column, the Gauss quadrature of zᵀ log(P⁻¹A) z for its normalised start z."""
        moments = []
        for alpha, beta in zip(self.steps.T.cpu().numpy(), self.updates.T.cpu().numpy()):
            alpha, beta = alpha[alpha > 0], beta[alpha > 0]
            diagonal = 1 / alpha + np.append(0, (beta / alpha)[:-1])
            values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, (beta**0.5 / alpha)[:-1])
            moments.append(vectors[0] ** 2 @ np.log(values))
        return self.steps.new_tensor(moments)


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    values: Tensor,
    tolerance: float,
    max_iterations: int | None = None,
) -> tuple[Tensor, Lanczos]:
    """Solve for (N, C) until each column's residual, in the norm of P⁻¹, falls by `tolerance`.

    Raises:
        NotConverged: If that takes more than `max_iterations`, by default `MAX_ITERATIONS`.
    """
    solution, residual = torch.zeros_like(values), values.clone()
    direction = precondition(residual)
    initial = energy = (residual * direction).sum(0)
    steps, updates = [torch.zeros_like(energy)], [torch.zeros_like(energy)]
    while (active := ~(energy.abs() <= tolerance**2 * initial)).any():
        if len(steps) > (max_iterations or MAX_ITERATIONS) or not (energy[active] > 0).all():
            raise NotConverged(
                "Conjugate gradients did not converge: the residual needs to fall to "
                f"{tolerance:g}, and is {(energy / initial)[active].abs().max().sqrt():.2g} "
                f"after {len(steps) - 1:,} iterations. Use shorter lengthscales or a larger noise, "
                "or NoiselessLikelihood if the noise is negligible."
            )
        product = multiply(direction)
        steps.append(torch.where(active, energy / (direction * product).sum(0), 0))
        solution.addcmul_(direction, steps[-1])
        residual.addcmul_(product, -steps[-1])
        preconditioned = precondition(residual)
        previous, energy = energy, (residual * preconditioned).sum(0)
        updates.append(torch.where(active, energy / previous, 0))
        direction = preconditioned.addcmul_(direction, updates[-1])
    return solution, Lanczos(torch.stack(steps), torch.stack(updates))
