"""The Cholesky factor of a separable kernel's matrix on a sparse grid.

`GridFactor` joins the factors of the axes by sweeps. It multiplies, whitens and solves in O(N), and
gives the basis functions and the noise-free posterior variance at any points.

`CompiledFunction` runs that variance, or an `Interpolant`, in compiled code.
`combination_solve` is the paper's own algorithm for the same solve, kept as a reference.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._checks import MAX_DENSE_ENTRIES
from gpsparse._torch import can_read, exp, in_threads, lazy
from gpsparse.axes.cells import Packer
from gpsparse.axes.factors import AxisFactor, AxisFactors, Sites
from gpsparse.compiled.lanes import LANES, Allowance, new_table
from gpsparse.compiled.mean import MeanTables, means
from gpsparse.compiled.variance import (
    AXIS,
    CovarianceTables,
    VarianceTables,
    covariances,
    variances,
)
from gpsparse.core.sweeps import DenseSweeps, FineSweeps, excluded_sum, plan_for, sweep
from gpsparse.grids.index_set import IndexSet, Integers, hash_weights, ragged_arange
from gpsparse.grids.layout import Layout
from gpsparse.grids.rules import Rule
from gpsparse.inputs.space import Inputs

Floats = NDArray[np.float64]

# The costs, in multiply-adds, of locating a point at one stage and of evaluating one function
# there.
_STAGE_COST, _COLUMN_COST = 400, 16
# The most rows that `AxisFactors.anchor_table` has for each node, with the copies that build it.
_ROWS_PER_NODE = 32

_ALLOWANCES = {MeanTables: Allowance(means), VarianceTables: Allowance(variances)}
# Preparing torch's evaluation costs about as much as this many points. It then takes points in
# chunks of this cost, which bounds their memory.
_SET_UP_POINTS, _CHUNK_COST = 1000, 4e7


class GridFactor:
    """K = H D Hᵀ for a kernel of unit variance, where H is unit lower triangular and D diagonal.

    H = R (H₁ ⊗ … ⊗ H_d) Rᵀ, where R selects the design from the full grid. H⁻¹ and D come from the
    axes' own in the same way, so every product below is one `sweep`. Each takes and returns (N, C),
    in the index set's row order. To *hierarchize* is to turn values into surpluses.

    Args:
        nu: (d,) smoothness.
        lengthscale: (d,) λ, in the user's units.
    """

    def __init__(self, layout: Layout, nu: Sequence[float], lengthscale: Tensor) -> None:
        self.layout, self.index_set = layout, layout.index_set
        self.axes = AxisFactors(layout, nu, lengthscale)

    @cached_property
    def _dense(self) -> DenseSweeps:
        return plan_for(DenseSweeps, self.index_set, self.axes.dense_tops, self.axes.places)

    def _fine(self, values: Tensor, apply: Callable[[AxisFactor, Tensor], Tensor]) -> Tensor:
        """Sweep with the axes' `fine_parts`, which `_dense` leaves out."""
        if not self.axes.fine:
            return values
        sweeps = plan_for(FineSweeps, self.index_set, self.axes.dense_tops)
        return sweeps(values, lambda j, x: apply(self.axes.fine_parts[j], x))

    @lazy
    def log_pivots(self) -> Tensor:
        """log D, (N, 1): the log variance of each point given the points before it."""
        total = self._dense.add([group.distinct.log_pivots for group in self.axes.groups])
        return self._fine(total, lambda axis, x: x + axis.log_pivots[: len(x), None])

    def _hierarchizers(self, squared: bool) -> list[Tensor]:
        matrices = [group.distinct.hierarchizer for group in self.axes.groups]
        return [matrix.square() for matrix in matrices] if squared else matrices

    def _dehierarchizers(self) -> list[Tensor]:
        return [group.distinct.dehierarchizer for group in self.axes.groups]

    def hierarchize(self, values: Tensor, squared: bool = False) -> Tensor:
        """H⁻¹y, the surpluses; optionally with every entry of H⁻¹ squared."""
        values = self._fine(values, lambda axis, x: axis.hierarchize(x, squared))
        return self._dense.multiply(values, self._hierarchizers(squared), transposed=False)

    def dehierarchize(self, surpluses: Tensor) -> Tensor:
        """Hs."""
        values = self._dense.multiply(surpluses, self._dehierarchizers(), transposed=False)
        return self._fine(values, AxisFactor.dehierarchize)

    def hierarchize_transposed(self, values: Tensor, squared: bool = False) -> Tensor:
        """H⁻ᵀv, optionally with every entry of H⁻¹ squared."""
        values = self._dense.multiply(values, self._hierarchizers(squared), transposed=True)
        return self._fine(values, lambda axis, x: axis.hierarchize_transposed(x, squared))

    def dehierarchize_transposed(self, values: Tensor) -> Tensor:
        """Hᵀv."""
        values = self._fine(values, AxisFactor.dehierarchize_transposed)
        return self._dense.multiply(values, self._dehierarchizers(), transposed=True)

    def scale(self, values: Tensor, power: float) -> Tensor:
        """D^power v. A zero stays zero even where D^power would overflow."""
        return values * exp((power * self.log_pivots).clamp_max(709))

    def colour(self, white: Tensor) -> Tensor:
        """Lz, for the Cholesky factor L = H D^½."""
        return self.dehierarchize(self.scale(white, 0.5))

    def colour_transposed(self, values: Tensor) -> Tensor:
        """Lᵀv."""
        return self.scale(self.dehierarchize_transposed(values), 0.5)

    def whiten(self, values: Tensor) -> Tensor:
        """L⁻¹y."""
        return self.scale(self.hierarchize(values), -0.5)

    def multiply(self, values: Tensor) -> Tensor:
        """Kv."""
        return self.dehierarchize(self.scale(self.dehierarchize_transposed(values), 1))

    @property
    def floor(self) -> float:
        """The least φ₀ for which every block's product of ratios φᵢ/φ₀ is finite."""
        return 10 ** (-280 / max(self.index_set.refined_levels.shape[1], 2))

    def basis_ratios(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """`AxisFactors.table`, with this design's `floor`."""
        return self.axes.table(sites, self.floor)

    def basis(self, sites: Sites) -> Tensor:
        """Every basis function at M points, (N, M). `Interpolant` sums them in less memory."""
        table, first = self.basis_ratios(sites)
        count = table.shape[1]
        ratios = {}
        for axis, _, _ in self.index_set.fibres:
            start, factor = self.axes.table_offsets[axis], self.axes.factors[axis]
            levels = range(self.axes.dense_tops[axis] + 1, self.index_set.tops[axis] + 1)
            fine = [f.basis(sites.fine[axis, m]) / first[axis] for f, m in zip(factor.fine, levels)]
            ratios[axis] = torch.cat([table[start : start + factor.dense_size], *fine])

        def multiply(axis: int, x: Tensor) -> Tensor:
            return x.view(len(x), -1, count) * ratios[axis][: len(x), None]

        return sweep(
            self.index_set, table.new_ones(self.index_set.size, count), multiply
        ) * first.prod(0)

    def variance(self, sites: Sites) -> Tensor:
        """The noise-free posterior variance at M points, (M,)."""
        if can_read(sites.x) and self.compiled_variance:
            return self.compiled_variance.of_tensor(sites.x, self._variance_in_torch)[:, 0]
        return self._variance_in_torch(sites.x, sites)[:, 0]

    def _variance_in_torch(self, x: Tensor, sites: Sites | None = None) -> Tensor:
        increments = self.axes.variance_increments(sites or self.axes.locate(x))
        return excluded_sum(self.index_set, increments)[:, None]

    def increments(self, x: Tensor) -> list[Tensor]:
        """`AxisFactors.variance_increments` at points (M, d), without derivatives."""
        if not (self.axes.can_compile and can_read(x)):
            return self.axes.variance_increments(self.axes.locate(x.detach()))
        sizes = (self.index_set.tops + 2).tolist()
        values, _ = CompiledFunction(self.layout.inputs, self._variance_tables, 1 + sum(sizes))(
            x.numpy(force=True)
        )
        return list(torch.from_numpy(values.T[1:]).split(sizes))

    @cached_property
    def compiled_variance(self) -> "CompiledFunction | None":
        """`variance` in compiled code, if that can serve these axes."""
        return (
            CompiledFunction(self.layout.inputs, self._variance_tables, 1)
            if self.axes.can_compile
            else None
        )

    @cached_property
    def _variance_tables(self) -> VarianceTables:
        """Lay out the axes and the decision diagram for `compiled.variance`."""
        packer, index_set, axes = Packer(), self.index_set, np.zeros(self.layout.dim, AXIS)
        stages = self.axes.stages(packer)
        sizes = stages["size"][self.axes.first_stages]
        axes["stage"], axes["dense_top"] = self.axes.first_stages, self.axes.dense_tops
        axes["top"], axes["count"] = index_set.tops, [len(table) for table in index_set.diagram]
        axes["states"], axes["stride"] = self.axes.basis_states(packer, sizes)
        axes["pivots"], covariances = self.axes.variance_parts(packer)
        for name, counts in (
            ("sums", axes["count"]),
            ("children", axes["count"] * (axes["top"] + 2)),
        ):
            axes[name] = np.cumsum(counts) - counts
        children = np.concatenate([table.numpy().ravel() for table in index_set.diagram])
        diagram = children.astype(np.uint32), int(sizes.max()), int(axes["count"].max())
        parts = axes, self.axes.series(packer, of_variance=True), covariances, index_set.axis_sizes
        return VarianceTables(stages, packer.numbers(), *parts, *diagram)

    def covariance(self, left: Sites, right: Sites) -> Tensor:
        """The noise-free posterior covariance of points (B, M₁) and (B, M₂): (B, M₁, M₂)."""
        return excluded_sum(self.index_set, self.axes.covariance_increments(left, right))

    def compiled_covariance(self, anchors: Tensor) -> "CompiledFunction | None":
        """The covariance of x with each of K points (K, d), if compiled code can serve.

        It costs O(K) times a variance. Its tables hold O(K) numbers for each node of each axis.
        """
        count, nodes = len(anchors), sum(map(len, self.layout.nodes))
        if not self.axes.can_compile or _ROWS_PER_NODE * nodes * count > MAX_DENSE_ENTRIES:
            return None
        repeats = np.arange(count + -count % LANES).clip(max=count - 1)
        rows, starts = self.axes.anchor_table(self.axes.locate(anchors[repeats]))
        batches = new_table(len(rows) * len(repeats) // LANES, (LANES,)).reshape(
            -1, len(rows), LANES
        )
        batches[:] = rows.unflatten(1, (-1, LANES)).transpose(0, 1).numpy()
        tables = CovarianceTables(batches, starts, self._variance_tables)
        return CompiledFunction(self.layout.inputs, tables, count)

    @cached_property
    def pair_memory(self) -> int:
        """Working memory of `covariance` per pair of points, in numbers."""
        diagram = self.index_set.diagram
        return 2 * max(table.numel() for table in diagram) + sum(t.shape[1] + 8 for t in diagram)


def axis_factor(rule: Rule, top: int, nu: float, relative_lengthscale: float) -> GridFactor:
    """The factor of one axis on [-1/2, 1/2], up to level `top`."""
    lengthscale = torch.tensor([relative_lengthscale], dtype=torch.float64)
    return GridFactor(Layout.of_axis(rule, top), [nu], lengthscale)


class CompiledFunction:
    """Evaluates means, variances or covariances in numba, at fixed hyperparameters, without torch.

    Args:
        tables: `MeanTables` for the C functions of an interpolant, `VarianceTables`, or
            `CovarianceTables` for C anchors.
        outputs: C, the number of columns in the result.
    """

    def __init__(
        self, inputs: Inputs, tables: MeanTables | VarianceTables | CovarianceTables, outputs: int
    ) -> None:
        self._inputs, self._tables, self.outputs = inputs, tables, outputs
        self._affine = np.stack([(inputs.lower + inputs.upper) / 2, inputs.width])
        self._cost = _cost(tables)

    def __call__(
        self, x: Floats, with_gradients: bool = False, alone: bool = False
    ) -> tuple[Floats, Floats]:
        """At points (M, d) in the user's units: values (M, C), and gradients (M, C, d) if asked.

        With `alone`, means are evaluated one point at a time and not `LANES` at a time. That is
        quicker for a single point, but needs a compilation of its own.
        """
        dim = self._affine.shape[1]
        if x.shape[1:] != (dim,):
            raise ValueError(f"Points need shape (M, {dim}); got {x.shape}.")
        given, x = x, self._inputs.warp(x)
        # Numba would compile the kernel again for any other dtype or memory layout.
        if x.dtype != np.float64 or not x.flags.carray:
            x = np.array(x, dtype=np.float64, order="C")
        values = np.empty((len(x), self.outputs))
        gradients = np.empty((len(x), self.outputs, dim * with_gradients))

        def task(rows: slice) -> None:
            arrays = x[rows], self._affine, values[rows], gradients[rows]
            if isinstance(self._tables, MeanTables):
                means(*arrays, () if alone else (LANES,), *self._tables)
            elif isinstance(self._tables, CovarianceTables):
                covariances(*arrays, *self._tables[:2], *self._tables.variance)
            else:
                variances(*arrays, *self._tables)

        in_threads(task, len(x), self._cost * (3 if with_gradients else 1), LANES)
        if with_gradients and x is not given:
            gradients *= self._inputs.warp_slopes(given)[:, None]
        return values, gradients

    def of_tensor(self, x: Tensor, in_torch: Callable[[Tensor], Tensor]) -> Tensor:
        """The values at a tensor of points, (M, C), with a compiled first derivative.

        `in_torch` must be the same function in torch. It serves derivatives beyond the first, and
        the first few calls if the kernel has never been compiled.
        """
        if torch.is_grad_enabled() and x.requires_grad:
            return _WithGradient.apply(x, self, in_torch)
        if _ALLOWANCES[type(self._tables)].covers((x.shape[0] + _SET_UP_POINTS) * self._cost):
            size = int(_CHUNK_COST / self._cost) + 1
            return torch.cat([in_torch(chunk) for chunk in x.split(size)])
        return torch.from_numpy(self(x.numpy(force=True))[0])


def _cost(tables: MeanTables | VarianceTables | CovarianceTables) -> float:
    """Of one point, in multiply-adds."""
    if isinstance(tables, CovarianceTables):
        return len(tables.anchors) * LANES * _cost(tables.variance)
    if isinstance(tables, MeanTables):
        columns, terms = tables.rows, tables.surpluses.size
    else:
        columns, terms = tables.stages["size"][tables.axes["stage"]].sum(), len(tables.children)
    return float(_STAGE_COST * len(tables.stages) + _COLUMN_COST * columns + terms)


class _WithGradient(torch.autograd.Function):
    """Computes the gradient in x along with the values, and keeps it for the backward pass."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, function: CompiledFunction, in_torch: Callable[..., Tensor]
    ) -> Tensor:
        values, gradients = map(
            torch.from_numpy, function(x.numpy(force=True), with_gradients=True)
        )
        ctx.save_for_backward(x, gradients)
        ctx.in_torch = in_torch
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        x, gradients = ctx.saved_tensors
        if torch.is_grad_enabled():
            return torch.autograd.grad(ctx.in_torch(x), x, grad, create_graph=True)[0], None, None
        return (grad[..., None] * gradients).sum(1), None, None


def combination_solve(factor: GridFactor, values: Tensor) -> Tensor:
    """The paper's Algorithm 1: K⁻¹y = Σₘ b(m) Rₘᵀ (⊗ⱼ Kⱼ(mⱼ)⁻¹) Rₘ y, for y of shape (N, C).

    Equal to H⁻ᵀD⁻¹H⁻¹y, whose sweeps do once the work that these sub-grids share.
    """
    index_set = factor.index_set
    coefficients = index_set.combination_coefficients()
    weights = torch.zeros_like(values)
    for block in np.flatnonzero(coefficients):
        axes = np.flatnonzero(index_set.levels[block])
        levels = index_set.levels[block, axes]
        rows = torch.from_numpy(_subgrid_rows(index_set, axes, levels)).to(values.device)
        local = values[rows]
        for axis, size in zip(axes, index_set.axis_sizes[axes, levels].tolist()):
            along = factor.axes.factors[axis]
            surpluses = along.hierarchize(local.reshape(size, -1))
            # Transposing brings the next axis to the front.
            local = along.hierarchize_transposed(surpluses / along.log_pivots[:size, None].exp()).T
        local = local.reshape(values.shape[1], -1).T if len(axes) else local
        weights.index_add_(0, rows, local, alpha=int(coefficients[block]))
    return weights


def _subgrid_rows(index_set: IndexSet, axes: Integers, levels: Integers) -> Integers:
    """The rows of the full grid with these levels, the last axis varying fastest."""
    keys, positions = np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int64)
    for axis, top in zip(axes, levels):
        level, position = ragged_arange(index_set.added[axis, : top + 1])
        keys = (keys[:, None] + level * hash_weights(index_set.dim)[axis]).ravel()
        positions = (positions[:, None] * index_set.added[axis, level] + position).ravel()
    return index_set.offsets[index_set.find(keys)] + positions
