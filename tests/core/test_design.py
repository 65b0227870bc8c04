import itertools
import math

import numpy as np
import pytest
import torch
from helpers import wave
from linear_operator.utils.errors import NotPSDError
from oracle import PreciseGP
from paper_experiment import designs, random_functions

from gpsparse import SparseGrid, SparseGridGP, design_for, fit
from gpsparse.analysis import expected_error
from gpsparse.core.design import checked_reductions
from gpsparse.grids.index_set import Frontier

RULES = ["uniform", "boundary", "pairs", "leja", [[0.1], [-0.4, 0.4], [-0.2], [0.25, 0.49]]]
BOX = {"lower": [0, -3, 10], "upper": [2, 3, 11]}
LENGTHSCALES, NU = [1.5, 20, 9], [2.5, 1.5, 3.5]


def sampled_error(grid, lengthscales, nu, x):
    model = SparseGridGP(grid, torch.zeros(len(grid)), nu=nu).eval().requires_grad_(False)
    model.covar_module.base_kernel.lengthscale = lengthscales
    return model(grid.bounds[0] + grid.bounds.diff(dim=0) * x).variance.mean().sqrt().item()


@pytest.mark.parametrize("nu", [NU, [1.2, 0.7, math.inf]])
@pytest.mark.parametrize("rule", RULES)
def test_expected_error_is_the_mean_posterior_variance(rule, nu):
    grid = design_for(LENGTHSCALES, nu, max_points=50, rule=rule, **BOX)
    assert 40 < len(grid) <= 50 and grid.rule == rule
    assert grid.bounds.tolist() == list(BOX.values())
    SparseGrid.from_levels(grid.levels, rule=rule)
    x = torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(4096, dtype=torch.float64)
    sampled = sampled_error(grid, LENGTHSCALES, nu, x)
    assert expected_error(grid, LENGTHSCALES, nu) == pytest.approx(sampled, rel=5e-3)


@pytest.mark.parametrize(
    ("rule", "nu", "lengthscale"),
    [("uniform", 4.5, 2), ("boundary", 2.5, 0.3), ("uniform", 0.5, 1), ("uniform", 1.5, 0.003)],
)
def test_expected_error_on_a_long_axis(rule, nu, lengthscale):
    grid, x = SparseGrid(1, 8, rule=rule), (torch.arange(2**15).double()[:, None] + 0.5) / 2**15
    sampled = sampled_error(grid, lengthscale, nu, x)
    assert expected_error(grid, lengthscale, nu) == pytest.approx(sampled, rel=1e-3, abs=0)


def test_a_tiny_expected_error_keeps_its_digits():
    grid, lengthscales = SparseGrid(2, 1), [2.0**30, 2.0**31]
    points, weights = np.polynomial.legendre.leggauss(4)
    x = torch.cartesian_prod(*[torch.tensor(points / 2)] * 2)
    variances = PreciseGP(grid.points, torch.zeros(5), 4.5, lengthscales).predict(x)[1].diag()
    exact = math.sqrt(np.outer(weights, weights).ravel() @ variances.numpy() / 4)
    assert exact < 1e-18
    assert expected_error(grid, lengthscales, 4.5) == pytest.approx(exact, rel=1e-6, abs=0)


def test_no_design_of_the_same_size_is_better():
    lengthscales = [0.8, 2]
    best = design_for(lengthscales, max_points=9, rule="leja")
    reductions = checked_reductions(best.layout, lengthscales, 2.5)
    errors = []
    for rows in range(1, 10):
        for heights in itertools.combinations_with_replacement(range(10 - rows, 0, -1), rows):
            if sum(heights) == 9:
                levels = [(i, j) for i, height in enumerate(heights) for j in range(height)]
                grid = SparseGrid.from_levels(levels, rule="leja")
                errors.append(math.sqrt(reductions.left_by(grid.layout.index_set)))
    assert len(errors) == 30
    assert expected_error(best, lengthscales) == pytest.approx(min(errors))


@pytest.mark.parametrize("rule", ["pairs", "leja"])
def test_ranking_the_axes_changes_no_choice(rule):
    lengthscales = [9, 1, 30, 2, 5, 1.3]
    grid = design_for(lengthscales, max_points=700, rule=rule)
    reductions = checked_reductions(grid.layout, lengthscales, 2.5)
    frontier = Frontier(SparseGrid(6, 0, rule=rule).layout.index_set)
    frontier.grow(lambda block: (reductions(block) - math.log(frontier.size_of(block)),), 700)
    assert frontier.levels().tolist() == grid.levels.tolist()


@pytest.mark.parametrize("pair", [(1.5, 2.5), (2.5, 1.5)])
@pytest.mark.parametrize(("dim", "factor"), [(4, 5), (8, 100), (16, 100)])
def test_it_beats_the_papers_design_on_the_papers_experiment(dim, factor, pair):
    nu = torch.tensor(pair, dtype=torch.float64).repeat_interleave(dim // 2)
    dasgs = (SparseGrid(dim, level, **designs(nu)["DASG"]) for level in itertools.count())
    dasg = next(grid for grid in dasgs if len(grid) > 5000)
    ours = design_for(2.0 ** torch.arange(dim), nu, max_points=len(dasg))
    f, x = random_functions(nu), torch.rand(100, dim, dtype=torch.float64) - 0.5

    def error(grid):
        mean = SparseGridGP(grid, f(grid.points), nu=nu).eval()(x).mean
        return ((mean - f(x)).norm(dim=0) / f(x).norm(dim=0)).mean()

    assert len(ours) <= len(dasg) and factor * error(ours) < error(dasg)


@pytest.mark.parametrize(
    ("rule", "tol"), [("uniform", 1e-3), ("boundary", 1e-6), ("pairs", 1e-2), ("leja", 1e-4)]
)
def test_tol_is_met_by_the_last_block(rule, tol):
    grid = design_for(LENGTHSCALES, NU, tol=tol, rule=rule, **BOX)
    before = SparseGrid.from_levels(grid.levels[:-1], rule=rule, **BOX)
    assert tol / 2 < expected_error(grid, LENGTHSCALES, NU) <= tol
    assert expected_error(before, LENGTHSCALES, NU) > tol


def test_tol_far_below_the_rounding_of_one():
    grid = design_for([300, 900, 3000], 4.5, tol=1e-20)
    assert 3e-21 < expected_error(grid, [300, 900, 3000], 4.5) <= 1e-20
    assert len(design_for([1, 1], tol=1)) == 1


@pytest.mark.parametrize(
    "arguments",
    [
        {"lengthscales": [1], "nu": 0.5},
        {"lengthscales": [0.5] * 40, "rule": "leja"},
        {"lengthscales": [1, 2], "nu": math.inf},
        {"lengthscales": [1, 2], "rule": [[0], [-0.3, 0.3]]},
        {"lengthscales": [1, 2], "size_limit": 1000},
    ],
)
def test_a_tol_out_of_reach_is_refused_before_any_block_is_listed(arguments, monkeypatch):
    monkeypatch.delattr(Frontier, "additions")
    with pytest.raises(ValueError, match="`tol` needs to be at least about"):
        design_for(tol=1e-9, **arguments)


def test_the_least_tol_that_the_error_names_is_about_right():
    with pytest.raises(ValueError, match="at least about") as error:
        design_for([1, 2, 3, 4], tol=1e-9, rule="leja", size_limit=3000)
    best = design_for([1, 2, 3, 4], max_points=3000, rule="leja")
    named = float(str(error.value).split("about ")[1].split(",")[0])
    assert named == pytest.approx(expected_error(best, [1, 2, 3, 4]), rel=0.1)


def test_many_equal_axes_score_few_candidates(monkeypatch):
    calls, size_of = itertools.count(), Frontier.size_of
    monkeypatch.setattr(Frontier, "size_of", lambda *a: (next(calls), size_of(*a))[1])
    assert len(design_for([30] * 1000, max_points=5000, rule="leja")) == 5000
    assert next(calls) < 10 * 5000


def test_levels_that_float64_cannot_factorise_are_avoided():
    grid = design_for([1, 2], math.inf, max_points=5000, rule="leja")
    assert sampled_error(grid, [1, 2], math.inf, torch.rand(9, 2).double()) < 1e-3
    with pytest.raises(NotPSDError, match="level 6"):
        expected_error(SparseGrid(2, 6), [1, 2], math.inf)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Exactly one"),
        ({"tol": 0.1, "max_points": 9}, "Exactly one"),
        ({"tol": 0}, "`tol` needs positive"),
        ({"tol": math.nan}, "`tol` needs finite"),
        ({"max_points": 2.5}, "positive integer"),
        ({"max_points": 1e9}, "size_limit"),
        ({"max_points": 9, "nu": [1.5] * 3}, "`nu` needs one number, or 2"),
        ({"max_points": 9, "lengthscales": [1, -1]}, "`lengthscales` needs positive"),
        ({"max_points": 9, "lengthscales": [1, 1e30]}, "for x1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        design_for(**{"lengthscales": [1, 2]} | arguments)


def test_a_fit_leads_to_its_optimal_design():
    pilot = SparseGrid(3, 2, rule="pairs", **BOX)
    pilot = SparseGrid.from_points(pilot.points.flip(0), rule="pairs", **BOX)
    result = fit(SparseGridGP(pilot, wave(pilot, pilot.points), nu=NU))
    expected = design_for(result.lengthscale, NU, max_points=200, rule="pairs", **BOX)
    grid = result.optimal_grid(max_points=200)
    assert grid.points.equal(expected.points) and grid.penalties.equal(result.penalties)
