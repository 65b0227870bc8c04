"""Noise on a design of one point a block, by a direct and partly sparse factorisation."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from gpsparse.core.cholesky import GridFactor
from gpsparse.core.sweeps import SLAB_ENTRIES
from gpsparse.grids.index_set import IndexSet, Integers
from gpsparse.inference.solver import DirectSolver, Innovations

# Up to this size, factorising the whole covariance takes no longer.
_FEWEST_POINTS = 600
# The dense part then takes 0.5 GB, and about five seconds.
_MOST_INNER = 8192
# Forming that part from a sparse H takes about as long with this many products.
_MOST_PRODUCTS = 2e9


def fits_regression(index_set: IndexSet) -> bool:
    """Whether `RegressionSolver` can factorise a design, and in seconds."""
    if not _FEWEST_POINTS < index_set.size == len(index_set.levels):
        return False
    row_lengths = (index_set.refined_levels + 1.0).prod(1)
    products = row_lengths @ row_lengths
    return products <= _MOST_PRODUCTS and len(_inner_rows(index_set)) <= _MOST_INNER


def suits_regression(factor: GridFactor, noise: Tensor) -> bool:
    """Whether it can also serve this noise, and nothing needs the gradients that it lacks."""
    if torch.is_grad_enabled() and (factor.log_pivots.requires_grad or noise.requires_grad):
        return False
    return bool((noise > 0).all()) and fits_regression(factor.index_set)


def _inner_rows(index_set: IndexSet) -> Integers:
    """The points that have another above them."""
    return np.unique(index_set.parents()[2])


class RegressionSolver(DirectSolver):
    """y = Hs + ε as a linear regression on the surpluses, of precision P = D⁻¹ + HᵀΣ⁻¹H.

    The surplus of an outer point, which has none above it, enters no other value, so it merely adds
    its D to that point's noise. That leaves a dense Cholesky factor for the n inner points, about
    half of all at d = 8: O(n³) once, and O(n²) a column. It has no gradient in λ or Σ.

    Wy stacks the residuals over √Σ and the fitted surpluses over √D, so it has 2N rows.

    Args:
        noise: (N,) the diagonal of Σ, all positive.
    """

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        super().__init__(factor)
        self._noise = self.layout.sorted(noise[:, None])
        self._pivots = factor.log_pivots.clamp_min(-600).exp()
        self._inner = torch.from_numpy(_inner_rows(factor.index_set)).to(noise.device)
        outer_pivots = self._pivots.index_fill(0, self._inner, 0)
        #: The weight of an outer point's own value in its surplus; 0 for the inner ones.
        self._trust = outer_pivots / (outer_pivots + self._noise)
        roots = (outer_pivots + self._noise).rsqrt()[:, 0].cpu().numpy()
        design = scipy.sparse.diags_array(roots) @ _sparse_columns(
            factor, self._inner.cpu().numpy()
        )
        precision = torch.from_numpy((design.T @ design).toarray()).to(noise)
        precision.diagonal().add_(1 / self._pivots[self._inner, 0])
        self._cholesky = torch.linalg.cholesky(precision)
        self._logdet = (
            (outer_pivots + self._noise).log().sum()
            + self._pivots[self._inner].log().sum()
            + 2 * self._cholesky.diagonal().log().sum()
        )
        amplified = factor.hierarchize(self._noise, squared=True)
        self._first_guess = [
            part / (self._pivots + amplified) for part in (self._pivots, amplified)
        ]

    @property
    def point_width(self) -> int:
        return super().point_width + 4 * self.layout.size

    def _reduced(self, values: Tensor) -> Tensor:
        """L⁻¹ times what is left for the inner rows, once the outer ones are eliminated."""
        left = values - self.factor.dehierarchize_transposed(self._trust * values)
        return torch.linalg.solve_triangular(self._cholesky, left[self._inner], upper=False)

    def _covariance_times(self, values: Tensor) -> Tensor:
        """P⁻¹v."""
        inner = torch.linalg.solve_triangular(self._cholesky.T, self._reduced(values), upper=True)
        inner = torch.zeros_like(values).index_copy(0, self._inner, inner)
        return inner + self._trust * (self._noise * values - self.factor.dehierarchize(inner))

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The fitted surpluses, and the residuals y − Hs.

        Either may be the far smaller part of H⁻¹y, so neither is found by subtracting the other.
        """
        whole = self.factor.hierarchize(self.layout.sorted(values))
        signal, noise = (share * whole for share in self._first_guess)
        # The second pass restores the digits that forming HᵀΣ⁻¹H has cost.
        for _ in range(2):
            pull = self.factor.dehierarchize_transposed(
                self.factor.dehierarchize(noise) / self._noise
            )
            step = self._covariance_times(pull - signal / self._pivots)
            signal, noise = signal + step, noise - step
        return signal, self.factor.dehierarchize(noise)

    def surpluses(self, values: Tensor) -> Tensor:
        return self._split(values)[0]

    def whiten(self, values: Tensor) -> Tensor:
        signal, residuals = self._split(values)
        return torch.cat([signal * self._pivots.rsqrt(), residuals * self._noise.rsqrt()])

    def whiten_transposed(self, white: Tensor) -> Tensor:
        """Wᵀz, for z in the range of W."""
        return self.layout.unsorted(white[self.layout.size :] * self._noise.rsqrt())

    def surpluses_of_white(self, white: Tensor) -> Tensor:
        return white[: self.layout.size] * self._pivots.sqrt()

    def innovations(self, values: Tensor) -> Innovations:
        halves = values.new_full((2 * self.layout.size, 1), 0.5)
        return Innovations(self.whiten(values), 0 * halves, halves, self._logdet)

    def precision_diagonal(self) -> Tensor:
        size = self.layout.size
        slabs = torch.arange(size).to(self._inner).split(max(SLAB_ENTRIES // size, 1))
        units = (torch.nn.functional.one_hot(rows, size).T.to(self._noise) for rows in slabs)
        return torch.cat([self.whiten(slab).square().sum(0) for slab in units])[:, None]

    def weights(self, basis: Tensor) -> Tensor:
        values = self.factor.dehierarchize(self._covariance_times(basis))
        return self.layout.unsorted(values / self._noise)

    def spread(self, basis: Tensor) -> Tensor:
        return torch.cat([self._reduced(basis), (self._trust * self._noise).sqrt() * basis])


def _sparse_columns(factor: GridFactor, columns: Integers) -> scipy.sparse.csr_array:
    """Some columns of H, as the product of one sparse matrix for each axis's sweep."""
    size = factor.layout.size
    matrix = scipy.sparse.eye_array(size, format="csr")[:, columns]
    for axis, rows, shapes in factor.index_set.fibres:
        identity = torch.eye(len(factor.layout.nodes[axis])).to(factor.log_pivots)
        along = factor.axes.factors[axis].dehierarchize(identity).cpu().numpy()
        entries = []
        for group, (length, count) in zip(rows.split([a * b for a, b in shapes]), shapes):
            fibres, (later, earlier) = (
                group.view(length, count).numpy(),
                np.tril_indices(length, -1),
            )
            values = along[later, earlier].repeat(count)
            entries.append((values, fibres[later].ravel(), fibres[earlier].ravel()))
        values, *where = map(np.concatenate, zip(*entries))
        matrix = matrix + scipy.sparse.csr_array((values, where), shape=(size, size)) @ matrix
    return matrix
