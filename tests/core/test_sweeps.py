"""Sweeps against a full Kronecker product, and the excluded sum against its terms."""

import itertools
import math
from functools import reduce

import pytest
import torch
from helpers import close

from gpsparse import SparseGrid
from gpsparse.core.sweeps import excluded_sum, sweep

GRIDS = [
    SparseGrid(3, 2),
    SparseGrid(4, 3, penalties=(0, 9, 1, 0), rule="boundary"),
    SparseGrid(4, 5, weights=(1, 1, 2, 3), rule="leja"),
    SparseGrid(2, 0),
]


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("triangle", [torch.tril, torch.triu])
def test_a_sweep_is_a_kronecker_product_restricted_to_the_design(grid, triangle):
    layout, rows = grid.layout, 0
    points = layout.inputs.coordinates(layout.sorted(grid.points))
    matrices = [
        triangle(torch.randn(len(n), len(n)).double()).fill_diagonal_(1) for n in layout.nodes
    ]
    for column, nodes in zip(points.T, layout.nodes):
        rows = rows * len(nodes) + (column[:, None] - torch.tensor(nodes)).abs().argmin(1)
    values = torch.randn(layout.size, 2, dtype=torch.float64)
    actual = sweep(layout.index_set, values, lambda j, x: matrices[j][: len(x), : len(x)] @ x)
    close(actual, reduce(torch.kron, matrices)[rows[:, None], rows] @ values, atol=1e-12)


@pytest.mark.parametrize("grid", [*GRIDS, SparseGrid(2, 7, weights=(1, 6))])
def test_the_excluded_sum_has_every_term_outside_the_set(grid):
    index_set = grid.layout.index_set
    increments = [torch.rand(top + 2, 3, dtype=torch.float64) for top in index_set.tops]
    everything = set(itertools.product(*(range(top + 2) for top in index_set.tops)))
    outside = everything - set(map(tuple, index_set.levels.tolist()))
    expected = sum(math.prod(part[m] for part, m in zip(increments, block)) for block in outside)
    close(excluded_sum(index_set, increments), expected, rtol=1e-13)
