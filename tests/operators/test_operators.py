"""The operators' rarer routes, against dense algebra."""

import pytest
import torch
from helpers import close, random_points, wave
from linear_operator.operators import DiagLinearOperator
from oracle import dense_kernel

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel
from gpsparse.inference import problems
from gpsparse.operators import pairwise

GRID = SparseGrid(2, 3)


def matrices(grid, nu=1.5, lengthscale=0.2):
    kernel = SparseGridKernel(grid, nu).double().requires_grad_(False)
    kernel.lengthscale = lengthscale
    x = grid.points
    return kernel(x).evaluate_kernel(), dense_kernel(x, x, nu, kernel.lengthscale)


@pytest.mark.parametrize(("nu", "lengthscale"), [(0.5, 0.3), (2.5, 0.004)])
def test_products_and_solves_along_a_long_axis(nu, lengthscale, fast_path_only):
    operator, dense = matrices(SparseGrid(2, 9, weights=(1, 8)), nu, lengthscale)
    y = torch.randn(len(dense), 2, dtype=torch.float64)
    close(operator @ y, dense @ y, atol=1e-10)
    close(operator.solve(y), torch.linalg.solve(dense, y), rtol=1e-8, atol=1e-7)


def test_means_where_two_long_axes_meet():
    grid, line = (
        SparseGrid.from_levels(torch.cartesian_prod(*[torch.arange(8)] * 2)),
        SparseGrid(1, 7),
    )
    model = SparseGridGP(grid, (5 * grid.points).sin().prod(1), nu=0.5).eval()
    x, nodes, one = random_points(grid, 20), line.points, torch.ones(1, 1).double()
    weights = torch.linalg.solve(dense_kernel(nodes, nodes, 0.5, one), (5 * nodes).sin())
    along = [dense_kernel(x[:, [axis]], nodes, 0.5, one) @ weights for axis in (0, 1)]
    close(model(x).mean, (along[0] * along[1])[:, 0], atol=1e-10)


# linear_operator slices a diagonal matrix through a sparse tensor.
@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
def test_the_noisy_operator():
    operator, dense = matrices(GRID)
    noise, y = torch.rand(2, len(GRID), dtype=torch.float64)
    noisy = (operator + DiagLinearOperator(noise)).add_jitter(0.1)
    dense = dense + (noise + 0.1).diag()
    rows = torch.tensor([3, 3, 20])
    for actual, expected in [
        (noisy @ y, dense @ y),
        (noisy.diagonal(), dense.diag()),
        (noisy[2:9, :5].to_dense(), dense[2:9, :5]),
        (noisy[rows, rows.roll(1)], dense[rows, rows.roll(1)]),
        (noisy.cholesky().to_dense(), torch.linalg.cholesky(dense)),
        (noisy.root_inv_decomposition() @ y, torch.linalg.solve(dense, y)),
    ]:
        close(actual, expected, atol=1e-11)


def test_the_cholesky_factor():
    operator, dense = matrices(GRID)
    factor, expected = operator.cholesky(), torch.linalg.cholesky(dense)
    y = torch.randn(len(GRID), 2, dtype=torch.float64)
    close(factor.diagonal(), expected.diag(), atol=1e-11)
    close(factor[3:9, :4].to_dense(), expected[3:9, :4], atol=1e-11)
    close(factor._cholesky_solve(y), torch.linalg.solve(dense, y), rtol=1e-8)


def test_products_with_extra_points():
    x = random_points(GRID, 3)
    model = SparseGridGP(GRID, wave(GRID, GRID.points)).eval().get_fantasy_model(x, wave(GRID, x))
    (points,), y = model.train_inputs, model.train_targets
    dense = dense_kernel(points, points, 2.5, torch.ones(1, 2).double())
    close(model.forward(points).lazy_covariance_matrix @ y, dense @ y, atol=1e-11)


def test_large_covariances_in_strips(monkeypatch):
    model, x = SparseGridGP(GRID, wave(GRID, GRID.points)).eval(), random_points(GRID, 37)
    whole, y = model(x).covariance_matrix, torch.randn(37, dtype=torch.float64)
    monkeypatch.setattr(problems, "WORKING_NUMBERS", 10_000)
    monkeypatch.setattr(pairwise, "WORKING_NUMBERS", 200)
    close(model(x).covariance_matrix, whole, atol=1e-15)
    close(model(x).lazy_covariance_matrix @ y, whole @ y, atol=1e-14)
