"""Observations off the design."""

from functools import cached_property

import torch
from torch import Tensor

from gpsparse._checks import require_dense_fits
from gpsparse.inference.chunks import WORKING_NUMBERS
from gpsparse.inference.solver import GridSolver, Innovations, PointFunction, Solver

# Their Schur complement is dense, and takes seconds to form and factorise at this size.
MAX_EXTRA = 4096
# A point whose variance falls below this fraction, given the earlier ones, repeats them.
_REPEAT = 1e-13


def require_few_extra(count: int) -> None:
    """Refuse more than `MAX_EXTRA` points."""
    if count > MAX_EXTRA:
        raise ValueError(
            f"At most {MAX_EXTRA:,} points can be added off the design; got {count:,}. Refine the "
            "design instead."
        )


class ExtraSolver(Solver):
    """A `GridSolver`'s posterior, conditioned on k more points by a Schur complement. O(k³).

    The rows of `values` are the design's N, then these k. A noise-free point that repeats an
    earlier one tells nothing new and is left out, once its value is seen to agree.

    Args:
        points: (k, d).
        noise: (k,) variances.
        observed: (k,) False where a run failed.
    """

    def __init__(
        self, on_grid: GridSolver, points: Tensor, noise: Tensor, observed: Tensor
    ) -> None:
        self._on_grid, self._size, self._all_points = on_grid, on_grid.layout.size, points
        self._schur = self._cross(points, points) + noise.diag()
        kept = observed & (self._schur.diagonal() > 0)
        while True:
            self._kept = kept.nonzero()[:, 0]
            block = self._schur[self._kept[:, None], self._kept]
            self._cholesky, failed = torch.linalg.cholesky_ex(block)
            repeats = ~(self._cholesky.diagonal().square() > _REPEAT * block.diagonal())
            if failed:
                repeats[int(failed) - 1 :] = True
            if not repeats.any():
                break
            kept[self._kept[repeats][0]] = False
        self._points, self._repeats = points[self._kept], (observed & ~kept).nonzero()[:, 0]

    def _cross(self, left: Tensor, right: Tensor) -> Tensor:
        rows = max(WORKING_NUMBERS // (max(len(right), 1) * self._on_grid.pair_width), 1)
        if not len(left):
            return left.new_zeros(0, len(right))
        return torch.cat(
            [self._on_grid.covariance(a[None], right[None])[0] for a in left.split(rows)]
        )

    def _whiten(self, values: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._cholesky, values, upper=False)

    def _whiten_transposed(self, white: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._cholesky.T, white, upper=True)

    def _surprises(self, values: Tensor, grid_mean: PointFunction) -> Tensor:
        """The whitened differences between the extra values and the design's predictions."""
        errors = values[self._size :] - grid_mean.evaluate(self._all_points)
        white = self._whiten(errors[self._kept])
        if len(self._repeats):
            gains = self._whiten(self._schur[self._kept[:, None], self._repeats])
            gaps = (errors[self._repeats] - gains.T @ white).abs()
            conflicts = gaps > 1e-4 * errors[self._repeats].abs() + 1e-6 * values.abs().amax(0)
            if conflicts.any():
                at = int(conflicts.any(1).nonzero()[0])
                raise ValueError(
                    "Noise-free data need one value per point; extra point "
                    f"{int(self._repeats[at])} repeats an earlier point with a value that differs "
                    f"by {gaps[at].max():.3g}. Leave it out, or use a GaussianLikelihood."
                )
        return white

    def _spread_rows(self, on_kept: Tensor) -> Tensor:
        zeros = on_kept.new_zeros(len(self._all_points), on_kept.shape[1])
        return zeros.index_copy(0, self._kept, on_kept)

    @cached_property
    def _grid_weights(self) -> Tensor:
        require_dense_fits(self._size * len(self._points), "This solve", "Add fewer points.")
        factor = self._on_grid.factor
        basis = factor.basis(factor.axes.locate(self._all_points))
        return self._on_grid.weights(basis)[:, self._kept]

    @property
    def on_grid(self) -> GridSolver:
        return self._on_grid

    @property
    def point_width(self) -> int:
        return self._on_grid.point_width + len(self._points) * self.pair_width

    @property
    def pair_width(self) -> int:
        return self._on_grid.pair_width

    def solve(self, values: Tensor) -> Tensor:
        on_grid = values[: self._size]
        extra = self._whiten_transposed(self._surprises(values, self._on_grid.mean(on_grid)))
        head = self._on_grid.solve(on_grid) - self._grid_weights @ extra
        return torch.cat([head, self._spread_rows(extra)])

    def innovations(self, values: Tensor) -> Innovations:
        on_grid = values[: self._size]
        head = self._on_grid.innovations(on_grid)
        pivots = self._cholesky.diagonal()[:, None]
        return Innovations(
            torch.cat([head.errors, pivots * self._surprises(values, self._on_grid.mean(on_grid))]),
            torch.cat([head.log_variances, 2 * pivots.log()]),
            torch.cat([head.shares, torch.ones_like(pivots)]),
            head.logdet + 2 * pivots.log().sum(),
        )

    def precision_diagonal(self) -> Tensor:
        gained = self._whiten(self._grid_weights.T).square().sum(0)[:, None]
        extra = torch.cholesky_inverse(self._cholesky).diagonal()[:, None]
        return torch.cat([self._on_grid.precision_diagonal() + gained, self._spread_rows(extra)])

    def mean(self, values: Tensor) -> PointFunction:
        grid_mean = self._on_grid.mean(values[: self._size])
        weights = self._whiten_transposed(self._surprises(values, grid_mean))
        return PointFunction(
            lambda x: grid_mean.evaluate(x) + self._cross(self._points, x).T @ weights,
            grid_mean.width + self.point_width,
        )

    def _explained(self, x: Tensor) -> Tensor:
        """(..., d) to (..., k): what each whitened extra value says about these points."""
        white = self._whiten(self._cross(self._points, x.flatten(0, -2)))
        return white.T.unflatten(0, x.shape[:-1])

    def variance(self, x: Tensor) -> Tensor:
        variance = self._on_grid.variance(x) - self._explained(x).square().sum(-1)
        # At an extra point it may round to below zero, where a clamp would hide its curvature.
        return variance - variance.detach().clamp_max(0)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        first = self._explained(left)
        second = first if right is left else self._explained(right)
        return self._on_grid.covariance(left, right) - first @ second.mT
