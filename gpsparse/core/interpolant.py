"""Evaluation of Σᵢ sᵢ ∏ⱼ φⱼ,ᵢⱼ(xⱼ) from the surpluses s."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from gpsparse.axes.factors import Sites
from gpsparse.core.cholesky import GridFactor
from gpsparse.core.tiling import Tiling
from gpsparse.grids.index_set import IndexSet

# Products are formed for about this many numbers at a time, so that they stay in the cache.
_BLOCK_NUMBERS = 2**21

_TILINGS: WeakKeyDictionary[IndexSet, dict[bytes, Tiling]] = WeakKeyDictionary()


@torch.inference_mode(False)
def _tiling(factor: GridFactor) -> Tiling:
    """The plan depends on no hyperparameter but ν, so it lives as long as its index set."""
    axes = factor.axes
    known = _TILINGS.setdefault(factor.index_set, {})
    key = axes.head_tops.tobytes() + axes.table_offsets.tobytes()
    if key not in known:
        known[key] = Tiling(factor.index_set, axes.head_tops, axes.table_offsets, axes.width)
    return known[key]


class Interpolant:
    """C functions, given by their surpluses (N, C), arranged for fast evaluation.

    Evaluation costs about 2 N C flops per point, in matrix products, and much less when most
    points lie on fine levels. The weights K⁻¹y, which are enormous and cancel, never appear.
    """

    def __init__(self, factor: GridFactor, surpluses: Tensor) -> None:
        self._factor, self._plan = factor, _tiling(factor)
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
        """The values, (M, C), at points (M, d) in the user's units, which may be `locate`d."""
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
