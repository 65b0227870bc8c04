"""Failed runs: a design with some of its values unknown."""

from functools import cached_property

import scipy.linalg
import torch
from torch import Tensor

from gpsparse._checks import require_dense_fits
from gpsparse.axes.factors import Sites
from gpsparse.core.frozen import Frozen
from gpsparse.core.interpolant import Interpolant
from gpsparse.inference.solver import DirectSolver, GridSolver, Innovations

# The correction costs O(N k²), which is minutes at this k.
MAX_MISSING = 4096
# From this k on, dense products with the basis outrun the evaluation of k interpolants, and a
# second QR is worth avoiding.
_MANY = 200
# Up to this condition number, pivoting gains nothing that a variance could show.
_WELL_CONDITIONED = 1e9


class MissingSolver(GridSolver):
    """The process given all but k rows, as a rank-k correction. Cost O(N k²).

    With E the missing rows' unit vectors and WE = QR, the missing values have posterior precision
    RᵀR, and their posterior mean minimises ‖Wy‖. Filling that mean in gives the exact posterior
    mean everywhere. Entries of `values` in the missing rows are ignored, but must be finite.
    """

    def __init__(self, complete: DirectSolver, rows: Tensor) -> None:
        super().__init__(complete.factor)
        size, count = self.layout.size, len(rows)
        if count > MAX_MISSING:
            raise ValueError(
                f"At most {MAX_MISSING:,} failed runs can be ignored; got {count:,}. Repeat some "
                "of them, or shrink the box to where the simulator works."
            )
        require_dense_fits(
            size * count, f"Ignoring {count:,} failed runs", "Repeat some, or use a smaller design."
        )
        units = self.factor.log_pivots.new_zeros(size, count)
        units[rows, torch.arange(count)] = 1
        columns = complete.whiten(units)
        del units
        # Most rows are zero, and are left out.
        sizes = torch.linalg.vector_norm(columns.detach(), torch.inf, dim=1)
        self._height = len(columns)
        self._support = sizes.argsort(descending=True)[: int(sizes.count_nonzero())]
        columns = columns[self._support]
        self._q, self._r, pivots = _graded_qr(columns)
        self._complete, self._rows = complete, rows[pivots]

    def _padded(self, on_support: Tensor) -> Tensor:
        zeros = on_support.new_zeros(self._height, on_support.shape[1])
        return zeros.index_copy(0, self._support, on_support)

    def _filled(self, values: Tensor) -> Tensor:
        # The first pass starts from a wild guess; the second removes the rounding that this causes.
        for _ in range(2):
            excess = self._q.T @ self._complete.whiten(values)[self._support]
            step = torch.linalg.solve_triangular(self._r, excess, upper=True)
            values = values.index_add(0, self._rows, -step)
        return values

    @cached_property
    def _effects(self) -> Tensor:
        """The surpluses of k independent changes to the missing values, (N, k)."""
        return self._complete.surpluses_of_white(self._padded(self._q))

    @cached_property
    def _effect_functions(self) -> Interpolant:
        return Interpolant(self.factor, self._effects)

    @cached_property
    def _duals(self) -> Tensor:
        """A⁻¹ times those changes."""
        return self._complete.whiten_transposed(self._padded(self._q))

    @property
    def point_width(self) -> int:
        many = len(self._rows) >= _MANY
        own = 2 * self.layout.size if many else self._effect_functions.width
        return self._complete.point_width + own

    def surpluses(self, values: Tensor) -> Tensor:
        return self._complete.surpluses(self._filled(values))

    def solve(self, values: Tensor) -> Tensor:
        return self._complete.solve(self._filled(values)).index_fill(0, self._rows, 0)

    def innovations(self, values: Tensor) -> Innovations:
        errors, log_variances, shares, logdet = self._complete.innovations(self._filled(values))
        leverage = self._padded(self._q.square().sum(1, keepdim=True))
        logdet = logdet + 2 * self._r.diagonal().abs().log().sum()
        return Innovations(errors, log_variances, shares - leverage, logdet)

    def precision_diagonal(self) -> Tensor:
        diagonal = self._complete.precision_diagonal() - self._duals.square().sum(1, keepdim=True)
        return diagonal.index_fill(0, self._rows, 0)

    def weights(self, basis: Tensor) -> Tensor:
        weights = self._complete.weights(basis) - self._duals @ (self._effects.T @ basis)
        return weights.index_fill(0, self._rows, 0)

    def spread(self, basis: Tensor) -> Tensor:
        return torch.cat([self._complete.spread(basis), self._effects.T @ basis])

    def frozen_variance(self) -> tuple[Frozen, ...]:
        complete, effects = self._complete.frozen_variance(), self._effect_functions.frozen
        return (*complete, effects) if complete and effects else ()

    def spread_at(self, x: Tensor, sites: Sites) -> Tensor:
        if len(self._rows) >= _MANY:
            return super().spread_at(x, sites)
        return torch.cat([self._complete.spread_at(x, sites), self._effect_functions(x, sites).T])


def _graded_qr(columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Q, R and the order of the columns, for rows that fall in size by many orders of magnitude.

    Householder QR is then accurate row by row only if the columns are pivoted.
    """
    order = torch.arange(columns.shape[1], device=columns.device)
    if len(order) >= _MANY:
        q, r = torch.linalg.qr(columns)
        triangle = r.detach().cpu().numpy()
        balanced = triangle / abs(triangle).max(0)
        if scipy.linalg.lapack.dtrcon(balanced)[0] * _WELL_CONDITIONED > 1:
            return q, r, order
    else:
        triangle = torch.linalg.qr(columns.detach(), mode="r").R.cpu().numpy()
    order = torch.as_tensor(scipy.linalg.qr(triangle, mode="r", pivoting=True)[1]).to(order)
    q, r = torch.linalg.qr(columns[:, order])
    return q, r, order
