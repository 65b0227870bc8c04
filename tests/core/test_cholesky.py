"""Products with the Kronecker factor, and their derivatives, against dense algebra."""

import pytest
import torch
from helpers import close
from oracle import dense_kernel

from gpsparse import SparseGrid
from gpsparse.core.cholesky import GridFactor, combination_solve

GRIDS = {
    "isotropic": lambda: SparseGrid(3, 3),
    "an unrefined axis": lambda: SparseGrid(4, 3, penalties=(0, 9, 1, 0), rule="boundary"),
    "leja": lambda: SparseGrid(4, 5, weights=(1, 1, 2, 3), rule="leja"),
    "a fine level": lambda: SparseGrid(2, 7, weights=(1, 6)),
    "one point": lambda: SparseGrid(2, 0),
}


@pytest.fixture(params=GRIDS)
def problem(request, either_path):
    grid = GRIDS[request.param]()
    lengthscale = torch.linspace(0.1, 0.3, grid.dim, dtype=torch.float64).requires_grad_()
    nu, x = [0.5, 1.5, 2.5, 1.5][: grid.dim], grid.layout.sorted(grid.points)
    return grid.layout, nu, lengthscale, dense_kernel(x, x, nu, lengthscale[None])


def products(factor, gram, values):
    """Pairs of a sweep and what it should equal."""
    root = torch.linalg.cholesky(gram)
    lower = root / root.diagonal()
    inverse = torch.linalg.inv(lower)
    return [
        (factor.log_pivots[:, 0], 2 * root.diagonal().log()),
        (factor.hierarchize(values), inverse @ values),
        (factor.hierarchize(values, squared=True), inverse.square() @ values),
        (factor.hierarchize_transposed(values), inverse.T @ values),
        (factor.hierarchize_transposed(values, squared=True), inverse.square().T @ values),
        (factor.dehierarchize(values), lower @ values),
        (factor.dehierarchize_transposed(values), lower.T @ values),
        (factor.colour(values), root @ values),
        (factor.multiply(values), gram @ values),
    ]


@pytest.mark.parametrize("columns", [0, 1, 2, 37])
def test_products(problem, columns):
    layout, nu, lengthscale, gram = problem
    values = torch.randn(columns, layout.size, dtype=torch.float64).T
    for actual, expected in products(GridFactor(layout, nu, lengthscale.detach()), gram, values):
        close(actual, expected.detach(), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("create_graph", [False, True])
def test_derivatives_of_the_products(problem, create_graph):
    layout, nu, lengthscale, gram = problem
    values = torch.randn(layout.size, 2, dtype=torch.float64, requires_grad=True)

    def gradients(total):
        parts = torch.autograd.grad(
            total + 0 * lengthscale.sum(),
            [lengthscale, values],
            retain_graph=True,
            create_graph=create_graph,
            materialize_grads=True,
        )
        return torch.cat([part.flatten() for part in parts])

    for pair in products(GridFactor(layout, nu, lengthscale), gram, values):
        weights = torch.randn_like(pair[0])
        actual, expected = (gradients((weights * part).sum()) for part in pair)
        if create_graph:
            weights = torch.randn_like(actual)
            actual, expected = (gradients(weights @ part) for part in (actual, expected))
        close(actual, expected, atol=1e-9 * max(expected.abs().max().item(), 1))


def test_the_combination_technique_solves(problem):
    layout, nu, lengthscale, gram = problem
    values = torch.randn(layout.size, 2, dtype=torch.float64)
    solution = combination_solve(GridFactor(layout, nu, lengthscale), values)
    close(gram @ solution, values, atol=1e-9)
