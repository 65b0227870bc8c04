"""Evaluation of Σᵢ sᵢ ∏ⱼ φⱼ,ᵢⱼ(xⱼ) from the surpluses s."""

from functools import cached_property

import torch
from torch import Tensor

from gpsparse.axes.factors import Sites
from gpsparse.compiled.jit import can_read
from gpsparse.core.cholesky import GridFactor
from gpsparse.core.frozen import Frozen
from gpsparse.core.plans import plan_for
from gpsparse.core.terms import Terms
from gpsparse.core.tiling import Tiling

#: The working memory of one chunk of points, in numbers.
WORKING_NUMBERS = 2**23
# Products are formed for about this many numbers at a time, so that they stay in the cache.
_BLOCK_NUMBERS = 2**21


class Interpolant:
    """C functions, given by their surpluses (N, C), arranged for fast evaluation.

    Evaluation costs about 2 N C flops per point, and much less when most points lie on fine
    levels. The weights K⁻¹y, which are enormous and cancel, never appear. Compiled code serves
    constant surpluses and hyperparameters on the CPU, and torch everything else.

    Attributes:
        frozen: The compiled form, if there is one.
        width: Working memory per point, in numbers.
    """

    def __init__(self, factor: GridFactor, surpluses: Tensor) -> None:
        self._factor, self._surpluses = factor, surpluses
        self.frozen: Frozen | None = None
        if factor.axes.can_freeze and can_read(surpluses) and not surpluses.requires_grad:
            terms = plan_for(Terms, factor.index_set, factor.axes.head_tops)
            tables = terms.tables(factor.axes, surpluses.numpy(), factor.floor)
            self.frozen = Frozen(factor.layout.box, tables, surpluses.shape[1])
            self.width = (1 + 2 * factor.layout.dim) * surpluses.shape[1] + 1
        else:
            self.width = self._in_torch.width

    @cached_property
    def _in_torch(self) -> "_TiledSum":
        return _TiledSum(self._factor, self._surpluses)

    def __call__(self, x: Tensor, sites: Sites | None = None) -> Tensor:
        """The values, (M, C), at points (M, d) in the user's units, which may be `locate`d."""
        if self.frozen is None:
            return self._in_torch(x, sites)
        if can_read(x):
            return self.frozen.of_tensor(x, self._in_chunks)
        return self._in_chunks(x)

    def _in_chunks(self, x: Tensor) -> Tensor:
        """The torch path, for as many points as `width` allows the compiled one."""
        size = max(WORKING_NUMBERS // self._in_torch.width, 1)
        return torch.cat([self._in_torch(chunk) for chunk in x.split(size)])


class _TiledSum:
    """An `Interpolant` as matrix products, on any device and with derivatives in everything."""

    def __init__(self, factor: GridFactor, surpluses: Tensor) -> None:
        axes = factor.axes
        self._factor = factor
        self._plan = plan_for(
            Tiling, factor.index_set, axes.head_tops, axes.table_offsets, axes.width
        )
        plan, device = self._plan, surpluses.device
        self._columns = columns = surpluses.shape[1]
        flat = surpluses.squeeze(1)
        buffer = flat.new_zeros(plan.buffer_size, *flat.shape[1:])
        buffer.index_copy_(0, plan.positions.to(device), flat.index_select(0, plan.rows.to(device)))
        parts = buffer.split([outer.size * inner.size for outer, inner in plan.tiles])
        self._matrices = [
            part.view(outer.size, inner.size, columns).mT.reshape(-1, inner.size)
            for part, (outer, inner) in zip(parts, plan.tiles)
        ]
        self._states = [
            factor.axes.fine[axis, level].states(flat[rows].flatten(1))
            for axis, level, rows, _ in plan.fine_tiles
        ]
        outer_sizes = [tile.outer.size for tile in plan.tiles]
        outer_sizes += [tile.factors.shape[1] for tile in plan.fine_tiles]
        #: Working memory per point, in numbers.
        self.width = plan.width + 2 * max(outer_sizes) * columns
        self._block = max(_BLOCK_NUMBERS // plan.width, 64)

    def __call__(self, x: Tensor, sites: Sites | None = None) -> Tensor:
        axes, plan = self._factor.axes, self._plan
        sites = axes.locate(x) if sites is None else sites
        table, first = self._factor.basis_ratios(sites)
        if plan.extra_levels:
            extra = [
                axes.fine[key].basis(sites.fine[key]) / first[key[0]] for key in plan.extra_levels
            ]
            table = torch.cat([table, *extra])
        count = table.shape[1]

        blocks = table.split(self._block, dim=1)
        terms = [torch.cat([self._contract(block.contiguous()) for block in blocks], dim=1)]
        for (axis, level, _, factors), states in zip(plan.fine_tiles, self._states):
            partial = axes.fine[axis, level].interpolate(sites.fine[axis, level], states)
            weights = _multiply_rows(table, factors).T[..., None]
            term = (partial.view(count, weights.shape[1], self._columns) * weights).sum(1)
            terms.append(term.T / first[axis])
        return (torch.stack(terms).sum(0) * first.prod(0)).T

    def _contract(self, table: Tensor) -> Tensor:
        """The sum over the dense tiles, (C, M)."""
        products = [_multiply_rows(table, factors) for factors in self._plan.factors]
        terms = []
        for (outer, inner), matrix in zip(self._plan.tiles, self._matrices):
            partial = matrix @ products[inner.table][inner.start : inner.stop]
            weights = products[outer.table][outer.start : outer.stop, None]
            terms.append((partial.view(outer.size, self._columns, -1) * weights).sum(0))
        return torch.stack(terms).sum(0)


def _multiply_rows(table: Tensor, factors: Tensor) -> Tensor:
    first, *others = factors.to(table.device)
    product = table.index_select(0, first)
    for rows in others:
        product *= table.index_select(0, rows)
    return product
