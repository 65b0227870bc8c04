import pytest
import torch
from helpers import close, own_model, random_points, relative_error, smooth

from gpsparse import SparseGrid, SparseGridGP, emulate, fit, refine
from gpsparse.fitting import refinement

BOX = [0, 0, 0], [1, 2, 1]


@pytest.mark.parametrize("rule", ["uniform", "boundary", "pairs", "leja"])
@pytest.mark.parametrize("door", [SparseGridGP, own_model])
def test_refine_keeps_old_rows_and_follows_the_function(rule, door):
    grid = SparseGrid(3, 2, lower=BOX[0], upper=BOX[1], rule=rule)
    grid = SparseGrid.from_points(grid.points[torch.randperm(len(grid))], rule=rule)
    model = door(grid, smooth(grid.points))
    fit(model)
    finer = refine(model, max_points=150)
    assert 130 < len(finer) <= 150 and len(finer.points.unique(dim=0)) == len(finer)
    assert torch.equal(finer.points[: len(grid)], grid.points)
    assert finer.levels[:, 0].max() > finer.levels[:, 2].max()
    SparseGrid.from_levels(finer.levels, rule=rule)
    if door is SparseGridGP:
        carried, x = model.with_data(finer, smooth(finer.points)), random_points(grid, 300)
        close(
            carried.covar_module.base_kernel.lengthscale, model.covar_module.base_kernel.lengthscale
        )
        assert relative_error(carried, smooth, x) < relative_error(model, smooth, x) / 5


def test_refine_at_its_limits():
    grid = SparseGrid(2, 1, rule=[[0], [-0.3, 0.3]])
    model = SparseGridGP(grid, grid.points.sum(1))
    assert [len(refine(model, budget)) for budget in (5, 8, 100)] == [5, 5, 9]
    with pytest.raises(ValueError, match="at least 5"):
        refine(model, 4)


def test_a_kink_is_not_forgotten_when_the_last_node_is_far_from_it(monkeypatch):
    def f(x):
        return (x[:, 0] - 0.37).abs() + (3 * x[:, 1] + x[:, 2]).sin()

    def nodes_along_the_kink():
        return emulate(f, 0, [1] * 3, 200, nu=2.5, progress=False).grid.levels[:, 0].max()

    remembering = nodes_along_the_kink()
    monkeypatch.setattr(refinement, "_FINE_LEVEL", 255)
    assert remembering > 1.3 * nodes_along_the_kink()
