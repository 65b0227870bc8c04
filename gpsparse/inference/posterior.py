"""`Posterior`: the conditioned process, as prediction, fitting, refinement and analysis use it.

It holds the data and the output scale beside the `Problems`, whose solvers work at scale 1. Most
methods define a small function of one solver and its columns of values, and let `Problems.map`
apply that across the batch. `Deviations` and `Draws`, at the end, sample functions from it.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._checks import require_dense_fits, require_finite, sum_is_finite
from gpsparse.core.cholesky import GridFactor, axis_factor
from gpsparse.core.design import enlarge
from gpsparse.core.interpolant import Interpolant
from gpsparse.core.moments import (
    AxisMoments,
    axis_expectations,
    design_moments,
    integrated_basis,
    nodes_of_rows,
    pair_variances,
    perturbed_variance_parts,
    variance_parts,
)
from gpsparse.core.sweeps import excluded_sum
from gpsparse.grids.layout import Layout
from gpsparse.inference import noisy
from gpsparse.inference.problems import (
    WORKING_NUMBERS,
    Memo,
    Problem,
    Problems,
    Structure,
    build_solver,
    in_chunks,
    posterior_mean,
)
from gpsparse.inference.solver import GridSolver, Innovations, PointFunction, Solver

T = TypeVar("T")

# The moments of an axis cost the cube of its number of nodes, which is about a second for this
# many. Draws for Sobol' indices do not lengthen an axis beyond it.
_QUICK_NODES = 513

# The share of the variance that the larger design may leave out: 2.5% of a standard deviation.
# Extra points explain the coarse part of the variance, so with them the fine part matters more.
_LEFT_OUT, _LEFT_OUT_WITH_EXTRA = 0.05, 0.001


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

    @classmethod
    def given(
        cls,
        targets: Tensor,
        prior_mean: Tensor,
        scale: Tensor,
        structure: Structure,
        problem: Problem,
        memo: Memo,
        outputs_last: bool = False,
    ) -> Self:
        """Condition a problem on targets (..., n), whose NaNs say which runs failed. O(n)."""
        residuals = targets - prior_mean
        if not sum_is_finite(residuals):
            if structure.allows_missing and (failed := residuals.isnan()).any():
                residuals = residuals.masked_fill(failed, 0)
                problem = problem._replace(missing=failed[..., None, :].double())
            ignore = 'mark them NaN and use SparseGridGP(..., missing="ignore")'
            require_finite(residuals, "y", f"Repeat those runs, or {ignore}.")
        problems = Problems(structure, problem, memo)
        return cls(problems, scale, targets, prior_mean, residuals, outputs_last)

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

    def for_prediction(self, memo: Memo, iterative: bool) -> Self:
        """The same posterior, with factorisations that last from one prediction to the next.

        Args:
            iterative: As for `Structure`.
        """
        structure = self.problems.structure
        if memo is self.problems.memo and iterative == structure.iterative:
            return self
        structure = replace(structure, iterative=iterative)
        return replace(self, problems=Problems(structure, self.problems.batch, memo))

    def select(self, outputs: list[int]) -> Self:
        """Some outputs alone: entries of the last batch dimension."""
        batch = self.batch_shape

        def chosen(tensor: Tensor, event_dims: int) -> Tensor:
            whole = tensor.expand(*batch, *tensor.shape[tensor.ndim - event_dims :])
            if whole.stride(len(batch) - 1) == 0:
                # A copy would hide that the outputs share this tensor, and so one factorisation.
                first = whole.narrow(len(batch) - 1, 0, 1)
                return first.expand(*batch[:-1], len(outputs), *[-1] * event_dims)
            return whole.movedim(len(batch) - 1, 0)[outputs].movedim(0, len(batch) - 1)

        problem = Problem(*(chosen(part, 2) for part in self.problems.batch))
        targets, prior_mean, residuals = (
            chosen(part, 1) for part in (self.targets, self.prior_mean, self.residuals)
        )
        problems = Problems(self.problems.structure, problem, self.problems.memo)
        return type(self)(
            problems, chosen(self.scale, 2), targets, prior_mean, residuals, self.outputs_last
        )

    def mean(self, x: Tensor) -> Tensor:
        """The posterior mean, less the prior's, at points (..., M, d): (..., M). O(N) a point."""
        return posterior_mean(self.problems, self.residuals, x)

    def log_likelihood(self) -> Tensor:
        """−½ (yᵀA⁻¹y + log det 2πA), (...), with A the covariance of the runs that worked."""
        quadratic, logdet, count = likelihood_terms(self.problems, self.scale, self._columns)
        return -(quadratic[..., 0] + logdet + count * math.log(2 * math.pi)) / 2

    def innovations(self, values: Tensor, with_amplification: bool) -> tuple[Innovations, Tensor]:
        """The parts of the likelihood of values (..., n, C) at output scale 1, each (..., r, C).

        The second result is the variance that each surplus gets from independent errors of unit
        variance in the values. It is 1 without `with_amplification`, or with extra points.
        """

        def parts(solver: Solver, columns: Tensor) -> tuple[Tensor, ...]:
            errors, log_variances, shares, logdet = solver.innovations(columns)
            amplification = shares.new_ones(1, 1).expand_as(shares)
            if with_amplification and isinstance(solver, GridSolver):
                amplification = solver.factor.hierarchize(amplification, squared=True)
            return errors, log_variances, shares, logdet.view(1, 1), amplification

        *innovations, amplification = self.problems.map(parts, values)
        return Innovations(*innovations), amplification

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

    def part(self, blocks: NDArray[np.bool_], x: Tensor, values: Tensor | None = None) -> Tensor:
        """What some blocks, (S,), add to the mean at points (M, d): (..., M, C). No gradients.

        `values`, (..., N, C), take the place of the residuals, for which C = 1.
        """
        rows = self.residuals.new_tensor(self.layout.index_set.per_row(blocks))[:, None]

        def evaluate(solver: GridSolver, values: Tensor) -> tuple[Tensor]:
            function = Interpolant(solver.factor, rows * solver.surpluses(values))
            chunks = x.to(rows).split(max(WORKING_NUMBERS // function.memory, 1))
            return (torch.cat([function(chunk) for chunk in chunks]),)

        with torch.no_grad():
            return self._on_design(evaluate, self._columns if values is None else values)[0]

    def integral(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of f's average over the inputs, (...). O(N).

        This and the other closed forms below need a constant prior mean, and no extra points.
        """

        def integrate(solver: GridSolver, values: Tensor) -> tuple[Tensor, Tensor]:
            means, increments = axis_expectations(self.layout, solver.factor, self.nu)
            basis = integrated_basis(self.layout.index_set, means)
            noise_free = excluded_sum(self.layout.index_set, increments)
            variance = noise_free + solver.covariance_root(basis).square().sum()
            return basis.T @ solver.surpluses(values), variance.view(1, 1)

        mean, variance = self._on_design(integrate, self._columns)
        return self.prior_mean[..., 0] + mean[..., 0, 0], (variance * self.scale)[..., 0, 0]

    def main_effect(self, axis: int, held: Tensor) -> tuple[Tensor, Tensor]:
        """`integral`, with one input held at each of the values (M,): (..., M). O(NM)."""
        index_set = self.layout.index_set
        # Only this axis's column is read. The others just need to be valid inputs.
        x = self.layout.inputs.quantiles(self.residuals.new_full((len(held), index_set.dim), 0.5))
        x[:, axis] = held
        nodes = nodes_of_rows(index_set, axis).to(x.device)
        own = self.layout.inputs.coordinates(x)[:, axis, None].cpu()

        def integrate(solver: GridSolver, values: Tensor) -> tuple[Tensor, Tensor]:
            axes, surpluses = solver.factor.axes, solver.surpluses(values)
            kernel = self.nu[axis], float(axes.relative_lengthscale[axis])
            line = axis_factor(self.layout.rules[axis], int(self.layout.tops[axis]), *kernel)
            means, increments = axis_expectations(self.layout, solver.factor, self.nu)
            means[axis] = torch.ones_like(means[axis])
            others, parts = integrated_basis(index_set, means), []
            for chunk in own.split(
                max(WORKING_NUMBERS // max(index_set.size, line.axes.table_rows), 1)
            ):
                sites = line.axes.locate(chunk)
                basis = others * line.basis(sites).to(x)[nodes]
                factors = [part[:, None].expand(-1, len(chunk)) for part in increments]
                factors[axis] = line.axes.variance_increments(sites)[0].to(x)
                root = solver.covariance_root(basis)
                variance = excluded_sum(index_set, factors) + root.square().sum(0)
                parts.append((basis.T @ surpluses, variance[:, None]))
            mean, variance = map(torch.cat, zip(*parts))
            return mean, variance

        mean, variance = self._on_design(integrate, self._columns)
        return self.prior_mean[..., :1] + mean[..., 0], (variance * self.scale)[..., 0]

    def variance_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """The variances behind the Sobol' indices of the posterior mean f.

        Returns Var E[f | xⱼ] and E Var[f | all but xⱼ], both (..., d), and Var f, (..., 1).
        """

        moments_for = _once_per_kernel(lambda solver: design_moments(solver.factor, self.nu))

        def decompose(solver: GridSolver, values: Tensor) -> tuple[Tensor, ...]:
            moments, surpluses = moments_for(solver), solver.surpluses(values).cpu()
            first, total, whole = variance_parts(self.layout.index_set, moments, surpluses)
            return first, total, whole[None]

        first, total, whole = self._on_design(decompose, self._columns)
        return first[..., 0], total[..., 0], whole[..., 0]

    def pair_shares(self) -> Tensor:
        """The second-order Sobol' indices of the posterior mean, (..., d, d)."""

        moments_for = _once_per_kernel(lambda solver: design_moments(solver.factor, self.nu))

        def decompose(solver: GridSolver, values: Tensor) -> tuple[Tensor]:
            moments, surpluses = moments_for(solver), solver.surpluses(values)
            function = self.layout.index_set, moments, surpluses.cpu()
            whole = variance_parts(*function)[2]
            return (torch.where(whole > 0, pair_variances(*function) / whole, 0).flatten(0, 1),)

        shares = self._on_design(decompose, self._columns)[0][..., 0]
        return shares.unflatten(-1, (self.layout.dim, -1))

    def drawn_variance_parts(self, pairs: int, generator: torch.Generator) -> Tensor:
        """`variance_parts` of sample paths, concatenated: (..., 2, pairs, 2d + 1).

        The paths come in antithetic pairs: the mean plus and minus one random deviation.
        """
        most_nodes = max(*map(len, self.layout.nodes), _QUICK_NODES)

        @_once_per_kernel
        def enlarged(solver: GridSolver) -> tuple[Deviations, list[AxisMoments]]:
            source = Deviations(solver, self.nu, most_nodes=most_nodes)
            return source, design_moments(source.factor, self.nu)

        def decompose(solver: GridSolver, values: Tensor) -> tuple[Tensor]:
            shared, moments = enlarged(solver)
            source, index_set = shared.given(solver), shared.factor.index_set
            means, parts = source.mean(values).cpu(), []
            # Each chunk sweeps the means again, so it has no fewer draws than there are means.
            size = max(WORKING_NUMBERS // (2 * len(means)), means.shape[1])
            for chunk in torch.arange(pairs).split(size):
                drawn = source.draw(len(chunk), generator).cpu()
                parts.append(perturbed_variance_parts(index_set, moments, means, drawn))
            return (torch.cat(parts, -1).movedim(1, -1).flatten(0, 2),)

        parts = self._on_design(decompose, self._columns / self.scale.sqrt())[0]
        return (parts * self.scale)[..., 0].unflatten(-1, (-1, 2, pairs)).movedim(-3, -1)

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


def _once_per_kernel(build: Callable[[GridSolver], T]) -> Callable[[GridSolver], T]:
    """Share a result between consecutive solvers that differ only in noise or failed runs."""
    last: dict[tuple[float, ...], T] = {}

    def shared(solver: GridSolver) -> T:
        if (key := tuple(solver.factor.axes.relative_lengthscale.tolist())) not in last:
            last.clear()
            last[key] = build(solver)
        return last[key]

    return shared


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


class Deviations:
    """Draws of f minus its posterior mean, given the design's rows, at output scale 1.

    The surpluses of the blocks outside a design are independent of the data and of each other, with
    the pivots D as their variances. Those of a larger design are drawn, and scaled up to stand for
    the rest, so that the variance is exact on average over the inputs.

    Attributes:
        factor: The larger design's Cholesky factor. Its N′ sorted rows begin with the solver's.
        left_out: The share of the average variance that lies beyond the larger design.
    """

    def __init__(
        self,
        solver: GridSolver,
        nu: tuple[float, ...],
        left_out: float = _LEFT_OUT,
        most_nodes: float = math.inf,
    ) -> None:
        relative = solver.factor.axes.relative_lengthscale
        layout, self.left_out = enlarge(
            solver.layout, nu, relative.cpu().numpy(), left_out, most_nodes
        )
        self.factor = GridFactor(layout, nu, relative * relative.new_tensor(layout.inputs.width))
        self._solver = solver

    def given(self, solver: GridSolver) -> Self:
        """The deviations for another solver with the same kernel and design."""
        other = copy(self)
        vars(other).update(_solver=solver)
        return other

    def draw(
        self, count: int, generator: torch.Generator | None, mixing: Tensor | None = None
    ) -> Tensor:
        """Surpluses, (N′, count).

        Args:
            mixing: W, (C, r), with rows of unit length. Each draw then has C columns, whose
                correlation is W Wᵀ, and the result is (N′, count C).
        """
        size, pivots = self._solver.layout.size, self.factor.log_pivots
        columns = count if mixing is None else count * len(mixing)

        def white_noise(rows: int) -> Tensor:
            if mixing is None:
                return normal((rows, count), generator, pivots)
            return (normal((rows, count, mixing.shape[1]), generator, pivots) @ mixing.T).flatten(1)

        beyond = (pivots[size:] / 2).exp() / math.sqrt(max(1 - self.left_out, 1e-300))
        beyond = beyond * white_noise(len(beyond))
        # Failed runs and noise leave the design's own surpluses uncertain. `covariance_root`
        # applies a root of their covariance, so its transpose, which autograd gives, draws them.
        with torch.enable_grad():
            functionals = pivots.new_ones(size, columns, requires_grad=True)
            root = self._solver.covariance_root(functionals)
            (within,) = torch.autograd.grad(root, functionals, white_noise(len(root)))
        return torch.cat([within, beyond])

    def mean(self, values: Tensor) -> Tensor:
        """The surpluses, (N′, C), of the posterior mean given values (n, C)."""
        solver, size = self._solver, self._solver.layout.size
        # Passing through values, rather than surpluses, cancels the larger factor's own rounding.
        fitted = solver.factor.dehierarchize(solver.surpluses(values[:size]))
        beyond = fitted.new_zeros(self.factor.layout.size - size, fitted.shape[1])
        return torch.cat([self.factor.hierarchize(torch.cat([fitted, beyond]))[:size], beyond])


class Draws:
    """k posterior functions, less the prior mean, for each of C outputs that share a problem.

    Args:
        values: (n, C) the residuals.
        deviations: (C,) the square roots of the output scales.
        mixing: As for `Deviations.draw`. Without it, the outputs are independent.

    Attributes:
        left_out: The share of the mean posterior variance that is finer than the larger design.
    """

    def __init__(
        self,
        structure: Structure,
        problem: Problem,
        values: Tensor,
        deviations: Tensor,
        count: int,
        generator: torch.Generator | None,
        mixing: Tensor | None = None,
    ) -> None:
        solver, size = build_solver(structure, problem).on_grid, structure.layout.size
        extra = problem.extra.double()
        source = Deviations(solver, structure.nu, _LEFT_OUT_WITH_EXTRA if len(extra) else _LEFT_OUT)
        factor, columns = source.factor, count * len(deviations)
        require_dense_fits(
            factor.layout.size * columns, f"Drawing {count:,} paths", "Draw fewer at a time."
        )
        scales = deviations.repeat(count)
        self._structure, self._problem, self._layout = structure, problem, factor.layout
        drawn = source.draw(columns if mixing is None else count, generator, mixing)
        self._surpluses, self.left_out = drawn * scales, source.left_out
        self._values: Tensor | None = None
        if not len(extra):
            self._surpluses += source.mean(values).repeat(1, count)
            return
        # Matheron's rule: add the posterior mean of the data less what each draw would have shown.
        shown = Interpolant(factor, self._surpluses)(extra)
        if problem.noise.numel():
            noise = problem.noise[0].expand(len(values))[size:, None]
            shown = shown + noise.sqrt() * scales * normal(shown.shape, generator, shown)
        self._values = values.repeat(1, count)
        self._values[size:] -= shown

    @cached_property
    def _terms(self) -> list[PointFunction]:
        with torch.inference_mode(False), torch.no_grad():
            lengthscale = self._problem.lengthscale[0].double()
            factor = GridFactor(self._layout, self._structure.nu, lengthscale)
            interpolant = Interpolant(factor, self._surpluses)
            terms = [PointFunction(interpolant, interpolant.memory)]
            if self._values is not None:
                terms.append(build_solver(self._structure, self._problem).mean(self._values))
        return terms

    def __call__(self, x: Tensor) -> Tensor:
        """At points (M, d): (M, k C), with the outputs varying fastest. Differentiable in x."""
        # The factors build parts on first use, which a later call may need to differentiate.
        differentiate = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(differentiate):
            first, *rest = (in_chunks(term, partial(copy, term), (), [x]) for term in self._terms)
        return sum(rest, first)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_terms"}


def normal(shape: tuple[int, ...], generator: torch.Generator | None, like: Tensor) -> Tensor:
    """Standard normal numbers that are the same on every device."""
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(like)
