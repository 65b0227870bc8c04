"""Designs that have been through files and tables, in boxes of any offset and scale."""

import numpy as np
import pytest
import torch
from helpers import close, random_points, shortened, wave
from own_models import OwnGP

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel

RULES = ["uniform", "boundary", "pairs", "leja"]
BOX = {"lower": [0.15, 288.2, 2e4], "upper": [0.85, 330, 7e4]}


def written(points, form):
    return torch.from_numpy(np.char.mod(form, points.numpy()).astype(float))


def shuffled(grid):
    return grid.points[torch.randperm(len(grid))]


@pytest.mark.parametrize("form", ["%.6g", "%.5g", "%.4f", "%.3f", "%.8e"])
@pytest.mark.parametrize("rule", RULES)
def test_text_gives_back_the_original_design(rule, form):
    x = shuffled(SparseGrid(3, 4, rule=rule, **BOX))
    for known in ({}, {"rule": rule, **BOX}):
        found = SparseGrid.from_points(written(x, form), **known)
        assert found.rule == rule
        close(found.points, x, rtol=1e-15)


@pytest.mark.parametrize(
    "spoil", [lambda x: written(x, "%.4f"), lambda x: written(x, "%.4f").float()]
)
def test_a_kernel_knows_its_design_from_text(spoil, fast_path_only):
    grid = SparseGrid(3, 4, **BOX)
    x, test = shuffled(grid), random_points(grid, 5)
    own = shortened(OwnGP(grid, spoil(x), wave(grid, x)))
    own.covar_module.outputscale = 1.0
    clean = shortened(SparseGridGP(grid, wave(grid, grid.points)))
    close(own.eval()(test).mean, clean.eval()(test).mean, atol=1e-7)


@pytest.mark.parametrize(
    ("lower", "width"), [(1e6, 1), (1.7e9, 60), (-1e12, 1e3), (1, 1e-9), (0, 1e-30), (1e20, 1e20)]
)
@pytest.mark.parametrize("level", [1, 4])
@pytest.mark.parametrize("rule", RULES)
def test_any_offset_and_scale(rule, level, lower, width):
    grid = SparseGrid(2, level, rule=rule, lower=[lower, 0], upper=[lower + width, 1])
    x = shuffled(grid)
    found = SparseGrid.from_points(x)
    close(found.points[:, 0], x[:, 0], rtol=1e-15, atol=1e-15 * width)
    close(SparseGridGP(found, wave(grid, x)).eval()(x).mean, wave(grid, x), atol=1e-5)
    if level > 1:
        close(found.bounds[:, 0], grid.bounds[:, 0], rtol=1e-15, atol=1e-15 * width)


@pytest.mark.parametrize("centre", [3e-20, 1e18])
def test_a_constant_column(centre):
    x = SparseGrid(1, 3).points
    x = torch.cat([x, torch.full_like(x, centre)], 1)
    close(SparseGrid.from_points(x).points, x, atol=1e-15)


def test_a_moved_point_in_a_distant_box_is_not_taken_for_a_node():
    grid = SparseGrid(2, 2, lower=[1e6, 0], upper=[1e6 + 1, 1])
    x = grid.points.clone()
    x[3, 0] += 0.01234567
    with pytest.raises(ValueError, match="row 3 is a stray"):
        SparseGrid.from_points(x, lower=grid.bounds[0], upper=grid.bounds[1])
    with pytest.raises(ValueError, match="row 3 is a stray"):
        OwnGP(grid, x, wave(grid, x)).eval()(x[:2])


@pytest.mark.parametrize(
    ("lower", "upper", "level", "form"),
    [(1e6, 1e6 + 1, 3, "%.6g"), (0, 1, 6, "%.2f"), (0, 1e-3, 4, "%.4f"), (0, 1, 3, "%.1f")],
)
def test_too_few_digits_are_named_and_the_remedy_works(lower, upper, level, form):
    grid = SparseGrid(2, level, lower=lower, upper=upper)
    x, y = written(grid.points, form), wave(grid, grid.points)
    for known in ({}, {"lower": lower, "upper": upper, "rule": "uniform"}):
        with pytest.raises(ValueError, match=r"too few digits.*%\.17g"):
            SparseGrid.from_points(x, **known)
    with pytest.raises(ValueError, match="too few digits"):
        OwnGP(grid, x, y).eval()(grid.points[:2])
    close(SparseGrid.from_points(written(grid.points, "%.17g")).points, grid.points, rtol=1e-15)


def test_scattered_runs_are_sent_to_fit_runs():
    x = torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(60)
    for points in (x, x[:, :1], x.round(decimals=1)):
        with pytest.raises(ValueError, match=r"fit_runs\(x, y\)"):
            SparseGrid.from_points(points)
    for build in (SparseGridKernel, lambda x: SparseGridGP(x, x[:, 0])):
        with pytest.raises(TypeError, match=r"fit_runs\(x, y\)"):
            build(x)
