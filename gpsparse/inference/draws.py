"""Functions drawn from one problem's posterior, as interpolants on a larger design."""

import math
from copy import copy
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from gpsparse._checks import require_dense_fits
from gpsparse.core.cholesky import GridFactor
from gpsparse.core.design import enlarge
from gpsparse.core.interpolant import Interpolant
from gpsparse.inference.problems import Problem, Structure, build_solver, in_chunks
from gpsparse.inference.solver import GridSolver, PointFunction

# The share of the variance that the larger design may leave out: 2.5% of a standard deviation.
# Extra points explain the coarse part of the variance, so with them the fine part matters more.
_LEFT_OUT, _LEFT_OUT_WITH_EXTRA = 0.05, 0.001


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
