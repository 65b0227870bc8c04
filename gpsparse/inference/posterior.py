"""`Posterior`: the conditioned process that prediction, fitting, refinement and analysis ask."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.core.anova import axis_moments, integrated_basis, variance_parts
from gpsparse.core.interpolant import Interpolant
from gpsparse.core.sweeps import excluded_sum
from gpsparse.grids.layout import Layout
from gpsparse.inference import noisy
from gpsparse.inference.chunks import WORKING_NUMBERS
from gpsparse.inference.prediction import posterior_mean
from gpsparse.inference.problems import Memo, Problem, Problems
from gpsparse.inference.solver import GridSolver, Innovations, Solver


@dataclass(frozen=True)
class Posterior:
    """A batch of processes, each given n observations: the design's N, then any extra points.

    Nothing is factorised until it is asked for. Several outputs form the last batch dimension.
    Points are in the user's units, and results are differentiable in every tensor.

    Attributes:
        problems: The processes at output scale 1.
        scale: (..., 1, 1) the output scale.
        targets, prior_mean: (..., n). A failed run's target is NaN.
        residuals: (..., n) their difference; zero for a failed run.
        outputs_last: Whether the model reports its outputs last, as (..., M, outputs).
    """

    problems: Problems
    scale: Tensor
    targets: Tensor
    prior_mean: Tensor
    residuals: Tensor
    outputs_last: bool = False

    @property
    def layout(self) -> Layout:
        """The design, in the row order and units in which the kernel saw it."""
        return self.problems.structure.layout

    @property
    def nu(self) -> tuple[float, ...]:
        """ν, one per axis."""
        return self.problems.structure.nu

    @property
    def lengthscale(self) -> Tensor:
        """λ, (..., 1, d)."""
        return self.problems.batch.lengthscale

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.residuals.shape[:-1], self.scale.shape[:-2])

    @property
    def extra_points(self) -> int:
        """How many observations are off the design."""
        return self.problems.batch.extra.shape[-2]

    @property
    def noisy(self) -> bool:
        return self.problems.batch.noise.numel() > 0

    @property
    def estimated(self) -> bool:
        """Whether the log likelihood is a stochastic estimate."""
        return self.noisy and self.layout.size > noisy.DENSE_LIMIT

    def for_prediction(self, memo: Memo, detach: bool, iterative: bool) -> Self:
        """The same posterior, with factorisations that last from one prediction to the next.

        Args:
            detach: Whether to treat the hyperparameters and data as constants.
            iterative: As for `Structure`.
        """
        tensors = (self.scale, self.residuals, *self.problems.batch)
        scale, residuals, *problem = (part.detach() for part in tensors) if detach else tensors
        structure = replace(self.problems.structure, iterative=iterative)
        problems = Problems(structure, Problem(*problem), memo)
        return replace(self, problems=problems, scale=scale, residuals=residuals)

    def mean(self, x: Tensor) -> Tensor:
        """The posterior mean, less the prior's, at points (..., M, d): (..., M). O(N) a point."""
        return posterior_mean(self.problems, self.residuals, x)

    def log_likelihood(self) -> Tensor:
        """−½ (yᵀA⁻¹y + log det 2πA), (...), with A the covariance of the runs that worked."""
        quadratic, logdet, count = likelihood_terms(self.problems, self.scale, self._columns)
        return -(quadratic[..., 0] + logdet + count * math.log(2 * math.pi)) / 2

    def innovations(self, values: Tensor, with_gains: bool) -> tuple[Innovations, Tensor]:
        """The parts of the likelihood of values (..., n, C) at output scale 1, each (..., r, C).

        The second result is how much each error amplifies the variance of independent errors in
        the values. It is 1 without `with_gains`, or with extra points.
        """

        def parts(solver: Solver, columns: Tensor) -> tuple[Tensor, ...]:
            errors, log_variances, shares, logdet = solver.innovations(columns)
            gains = torch.ones_like(shares)
            if with_gains and isinstance(solver, GridSolver):
                gains = solver.factor.hierarchize(gains, squared=True)
            return errors, log_variances, shares, logdet.view(1, 1), gains

        *innovations, gains = self.problems.map(parts, values)
        return Innovations(*innovations), gains

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Residuals (A⁻¹y)ᵢ / (A⁻¹)ᵢᵢ and variances 1 / (A⁻¹)ᵢᵢ, (..., n); NaN for failed runs."""

        def leave_out(solver: Solver, values: Tensor) -> tuple[Tensor, Tensor]:
            precision = solver.precision_diagonal()
            precision = torch.where(precision == 0, torch.nan, precision)
            return solver.solve(values) / precision, 1 / precision

        residuals, variances = self.problems.map(leave_out, self._columns)
        residuals, variances = torch.broadcast_tensors(residuals, variances * self.scale)
        return residuals[..., 0], variances[..., 0]

    def whitened_surpluses(self) -> Tensor:
        """The surpluses over their prior standard deviations, (..., N), in sorted order."""

        def whiten(solver: GridSolver, values: Tensor) -> tuple[Tensor]:
            return (solver.factor.scale(solver.surpluses(values), -0.5),)

        return (self._on_design(whiten, self._columns)[0] / self.scale.sqrt())[..., 0]

    def prior_draws(self, white: Tensor) -> Tensor:
        """Values on the design, (..., N, C), with the prior's correlation, from white (N, C)."""
        return self._on_design(
            lambda solver, z: (solver.layout.unsorted(solver.factor.colour(z)),), white
        )[0]

    def part(self, blocks: NDArray[np.bool_], x: Tensor, values: Tensor | None = None) -> Tensor:
        """What some blocks, (S,), add to the mean at points (M, d): (..., M, C). No gradients.

        `values`, (..., N, C), take the place of the residuals, for which C = 1.
        """
        rows = self.residuals.new_tensor(self.layout.index_set.per_row(blocks))[:, None]

        def evaluate(solver: GridSolver, values: Tensor) -> tuple[Tensor]:
            function = Interpolant(solver.factor, rows * solver.surpluses(values))
            chunks = x.to(rows).split(max(WORKING_NUMBERS // function.width, 1))
            return (torch.cat([function(chunk) for chunk in chunks]),)

        with torch.no_grad():
            return self._on_design(evaluate, self._columns if values is None else values)[0]

    def integral(self) -> tuple[Tensor, Tensor]:
        """The mean, less the prior's, and variance of f's average over the box, (...). O(N).

        Extra points are left out.
        """

        def integrate(solver: GridSolver, values: Tensor) -> tuple[Tensor, Tensor]:
            means, increments = solver.factor.axes.integrals()
            basis = integrated_basis(self.layout.index_set, means)
            unseen = excluded_sum(self.layout.index_set, increments)
            variance = unseen + solver.spread(basis).square().sum()
            return basis.T @ solver.surpluses(values), variance.view(1, 1)

        mean, variance = self._on_design(integrate, self._columns)
        return mean[..., 0, 0], (variance * self.scale)[..., 0, 0]

    def variance_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of the mean: Var E[f | xⱼ] and E Var[f | all but xⱼ], (..., d), and Var f, (..., 1).

        Extra points are left out.
        """

        def decompose(solver: GridSolver, values: Tensor) -> tuple[Tensor, ...]:
            lengthscales = solver.factor.axes.relative_lengthscale.tolist()
            axes = self.layout.rules, self.layout.tops.tolist(), self.nu, lengthscales
            moments = list(map(axis_moments, *axes))
            surpluses = solver.surpluses(values).cpu()
            first, total, whole = variance_parts(self.layout.index_set, moments, surpluses)
            return first, total, whole[None]

        first, total, whole = self._on_design(decompose, self._columns)
        return first[..., 0], total[..., 0], whole[..., 0]

    def converges_within(self, iterations: int) -> bool:
        """Whether every iterative solve takes no more iterations than this."""
        solvers = (self.problems.solver(label).on_grid for label in np.unique(self.problems.labels))
        return all(
            solver.converges_within(iterations)
            for solver in solvers
            if isinstance(solver, noisy.IterativeNoisySolver)
        )

    @property
    def _columns(self) -> Tensor:
        return self.residuals[..., None]

    def _on_design(
        self, function: Callable[[GridSolver, Tensor], tuple[Tensor, ...]], values: Tensor
    ) -> list[Tensor]:
        """`Problems.map`, with the design's rows alone."""
        return self.problems.map(
            lambda solver, columns: function(solver.on_grid, columns),
            values[..., : self.layout.size, :],
        )


def likelihood_terms(
    problems: Problems, scale: Tensor, values: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For values (..., n, C): yᵀA⁻¹y, (..., C); log det A and the number of runs, (...)."""

    def terms(solver: Solver, columns: Tensor) -> tuple[Tensor, ...]:
        parts = solver.innovations(columns)
        count = parts.shares.detach().sum().round()
        return parts.quadratic()[None], parts.logdet.view(1, 1), count.view(1, 1)

    quadratic, logdet, count = problems.map(terms, values)
    logdet = logdet + count * scale.double().log()
    return (quadratic / scale)[..., 0, :], logdet[..., 0, 0], count[..., 0, 0]
