"""QR factorisations of a tall matrix B, (N, k), whose rows differ in size by many decades.

Householder QR keeps the digits of the small rows only if each pivot is a large entry, so both
classes here reorder the rows and the columns. `DenseQR` is differentiable. `SparseQR` does the
same job in a small part of the time, if most entries of B are zero.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.grids.index_set import Integers

# Up to this condition number, pivoting the columns makes no visible change to a variance.
_WELL_CONDITIONED = 1e9

# What a front costs besides its arithmetic, in flops: for the calls, and for moving each entry.
_FRONT_COST, _ENTRY_COST = 8e6, 100
# A front's remaining rows are reduced to a triangle once they are this many times its columns.
_TALL = 4
# Columns that meet more than this share of the others simply go last, as ordering them is slow.
_CROWDED = 0.25


class DenseQR:
    """B[:, order] = QR, with the columns pivoted. O(N k²).

    Args:
        likely_well_conditioned: Whether to try without pivoting first, which may save a
            second factorisation.

    Attributes:
        height: N.
        support: The rows of B that are not zero, largest first.
        q, r: Those rows of Q, and R, (k, k).
    """

    def __init__(self, matrix: Tensor, likely_well_conditioned: bool) -> None:
        sizes = torch.linalg.vector_norm(matrix.detach(), torch.inf, dim=1)
        self.height = len(matrix)
        self.support = sizes.argsort(descending=True)[: int(sizes.count_nonzero())]
        self.order = torch.arange(matrix.shape[1], device=matrix.device)
        matrix = matrix[self.support]
        if likely_well_conditioned:
            self.q, self.r = torch.linalg.qr(matrix)
            triangle = self.r.numpy(force=True)
            balanced = triangle / abs(triangle).max(0)
            if scipy.linalg.lapack.dtrcon(balanced)[0] * _WELL_CONDITIONED > 1:
                return
        else:
            triangle = torch.linalg.qr(matrix.detach(), mode="r").R.numpy(force=True)
        pivots = scipy.linalg.qr(triangle, mode="r", pivoting=True)[1]
        self.order = torch.as_tensor(pivots).to(self.order)
        self.q, self.r = torch.linalg.qr(matrix[:, self.order])

    def project(self, values: Tensor) -> Tensor:
        """Qᵀv, from (N, C) to (k, C)."""
        return self.q.T @ values[self.support]


@dataclass
class _Front:
    """A dense part of a sparse QR factorisation.

    It takes the rows of B whose first entry is in one of its `pivots`, and the rows that its
    `children` have passed on. Reflections turn those into one row of R for each pivot, and some
    rows on the `later` columns, which it passes on in turn. A front is named by its last pivot.
    """

    pivots: list[int]
    later: Integers
    children: list[int]
    height: int

    @property
    def reflections(self) -> int:
        is_tall = self.height - len(self.pivots) > _TALL * len(self.later)
        return len(self.pivots) + is_tall * len(self.later)

    @property
    def passed(self) -> int:
        """How many rows it passes on."""
        is_reduced = self.reflections == len(self.pivots) + len(self.later)
        return len(self.later) if is_reduced else self.height - len(self.pivots)

    @property
    def cost(self) -> float:
        rows, columns, steps = self.height, len(self.pivots) + len(self.later), self.reflections
        flops = steps * (4 * rows * columns - 2 * steps * (rows + columns) + 4 / 3 * steps**2)
        # Choosing the rows takes an LU factorisation of the same columns.
        return flops + steps**2 * rows + _ENTRY_COST * rows * columns + _FRONT_COST

    def joined(self, child: "_Front") -> "_Front":
        """The one front that does the work of both."""
        children = [name for name in self.children if name != child.pivots[-1]] + child.children
        height = self.height - child.passed + child.height
        return _Front(child.pivots + self.pivots, self.later, children, height)


class _Step(NamedTuple):
    """A front's reflections, as `torch.geqrf` gives them, and the `rows` that they mix.

    The first `pivots` of those rows then hold entries of Qᵀv.
    """

    rows: Tensor
    reflectors: Tensor
    scales: Tensor
    pivots: int


class SparseQR:
    """B[:, order] = QR by the multifrontal method, with the attributes of `DenseQR`.

    The order of the columns keeps R sparse, so they cannot be pivoted by size. Instead, each front
    takes its rows in the order of Gaussian elimination with partial pivoting. Q is kept as
    reflections, and formed only if `q` is read.
    """

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self.height, count = matrix.shape
        support = np.flatnonzero(np.diff(matrix.indptr))
        matrix = matrix[support]
        order = _minimum_degree_order(matrix)
        matrix = matrix[:, order].sorted_indices()
        leads = matrix.indices[matrix.indptr[:-1]]
        fronts = _fronts(matrix, leads)
        sequence = np.concatenate([front.pivots for front in fronts.values()])
        self.support, self.order = torch.from_numpy(support), torch.from_numpy(order[sequence])

        triangle, positions = np.zeros((count, count)), sequence.argsort()
        places = np.zeros(count, dtype=np.int64)
        passed: dict[int, tuple[Integers, NDArray[np.float64]]] = {}
        self._steps: list[_Step] = []
        for name, front in fronts.items():
            pivots, columns = len(front.pivots), np.append(front.pivots, front.later)
            places[columns] = np.arange(len(columns))
            rows = np.flatnonzero(np.isin(leads, front.pivots))
            dense, own = np.zeros((front.height, len(columns)), order="F"), matrix[rows].tocoo()
            dense[own.row, places[own.col]] = own.data
            for child in front.children:
                more, block = passed.pop(child)
                dense.T[places[fronts[child].later], len(rows) : len(rows) + len(more)] = block.T
                rows = np.append(rows, more)
            chosen, reflectors, scales, reduced = _reflected(dense, front.reflections)
            rows, kept = rows[chosen], slice(pivots, pivots + front.passed)
            triangle[np.ix_(positions[front.pivots], positions[columns])] = reduced[:pivots]
            passed[name] = rows[kept], reduced[kept, pivots:].numpy()
            self._steps.append(_Step(torch.from_numpy(rows), reflectors, scales, pivots))
        self.r = torch.from_numpy(triangle)
        self._pivot_rows = torch.cat([step.rows[: step.pivots] for step in self._steps])

    def _reflect(self, values: Tensor, transposed: bool) -> Tensor:
        """Apply all the reflections to (support, C), in place."""
        for rows, reflectors, scales, _ in self._steps if transposed else reversed(self._steps):
            values[rows] = torch.ormqr(reflectors, scales, values[rows], transpose=transposed)
        return values

    def project(self, values: Tensor) -> Tensor:
        """Qᵀv, from (N, C) to (k, C)."""
        if torch.is_grad_enabled() and values.requires_grad:
            return self.q.T @ values[self.support]
        return self._reflect(values[self.support], transposed=True)[self._pivot_rows]

    @cached_property
    def q(self) -> Tensor:
        units = self.r.new_zeros(len(self.support), len(self.r))
        units[self._pivot_rows, torch.arange(len(self.r))] = 1
        return self._reflect(units, transposed=False)


def _minimum_degree_order(matrix: scipy.sparse.csr_array) -> Integers:
    """An order of the columns that keeps R sparse. SciPy offers it only as part of SuperLU."""
    count = matrix.shape[1]
    is_nonzero = matrix.astype(bool)
    bits, by_column = np.packbits(is_nonzero.toarray(), axis=1), is_nonzero.tocsc()
    rows_of_columns = np.split(by_column.indices, by_column.indptr[1:-1])
    shared = np.array([np.bitwise_or.reduce(bits[rows]) for rows in rows_of_columns])
    degrees = np.bitwise_count(shared).sum(1)
    order = degrees.argsort(kind="stable")
    few, crowded = np.split(order, [max(int((degrees <= _CROWDED * count).sum()), 1)])
    few = np.sort(few)
    gram = scipy.sparse.csc_array(np.unpackbits(shared[few], axis=1).take(few, axis=1))
    gram = gram + count * scipy.sparse.eye_array(len(few), format="csc")
    # Dropping every entry leaves SuperLU nothing to do but to choose the order.
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    places = scipy.sparse.linalg.spilu(gram, drop_tol=1, fill_factor=1, **options).perm_c
    return np.append(few[places.argsort()], crowded)


def _fronts(matrix: scipy.sparse.csr_array, leads: Integers) -> dict[int, _Front]:
    """The fronts by name, children first. `leads` is the first column of each row.

    Each column begins as a front of its own, and takes in any child with which it is cheaper.
    """
    count = matrix.shape[1]
    reached = np.zeros((count, count), dtype=bool)
    reached[leads.repeat(np.diff(matrix.indptr)), matrix.indices] = True
    children: list[list[int]] = [[] for _ in range(count)]
    fronts: dict[int, _Front] = {}
    for column, own_rows in enumerate(np.bincount(leads, minlength=count).tolist()):
        later = np.flatnonzero(reached[column, column + 1 :]) + column + 1
        height = own_rows + sum(fronts[name].passed for name in children[column])
        front = _Front([column], later, children[column], height)
        for name in sorted(children[column], key=lambda name: -len(fronts[name].later)):
            if (joined := front.joined(fronts[name])).cost <= front.cost + fronts[name].cost:
                front = joined
                del fronts[name]
        fronts[column] = front
        if len(later):
            reached[later[0]] |= reached[column]
            children[later[0]].append(column)
    return fronts


def _reflected(front: NDArray[np.float64], count: int) -> tuple[Integers, Tensor, Tensor, Tensor]:
    """Make the first `count` columns triangular.

    Returns the order of the rows, the two results of `torch.geqrf`, and the reflected matrix,
    which overwrites `front`. Below the triangle, its first columns mean nothing.
    """
    matrix, order = torch.from_numpy(front), np.arange(len(front))
    for row, other in enumerate(torch.linalg.lu_factor_ex(matrix[:, :count]).pivots.tolist()):
        order[row], order[other - 1] = order[other - 1], order[row]
    moved = np.flatnonzero(order != np.arange(len(front)))
    front[moved] = front[order[moved]]
    reflectors, scales = torch.geqrf(matrix[:, :count])
    matrix[:count, :count] = reflectors[:count].triu()
    matrix[:, count:] = torch.ormqr(reflectors, scales, matrix[:, count:], transpose=True)
    return order, reflectors, scales, matrix
