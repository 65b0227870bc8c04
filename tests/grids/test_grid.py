import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from helpers import close, six_digits

from gpsparse import Campaign, SparseGrid, emulate

BOX = {"lower": [-3.0, 100.0, 0.05], "upper": [5.0, 5e4, 0.15]}


@pytest.mark.parametrize(
    ("arguments", "size"),
    [
        ({}, 321),
        ({"penalties": (1, 2)}, 49),
        ({"weights": (2, 1)}, 105),
        ({"weights": (2, 1), "penalties": (1, 2)}, 17),
    ],
)
def test_the_papers_four_designs(arguments, size):
    assert len(SparseGrid(2, 5, **arguments).points.unique(dim=0)) == size


@pytest.mark.parametrize(
    ("dim", "sizes"),
    [
        (2, [65, 385, 2049, 10241]),
        (4, [77, 549, 3545, 21377]),
        (16, [77, 561, 3725, 23217]),
        (100, [77, 561, 3725, 23217]),
    ],
)
def test_counts_of_the_authors_code(dim, sizes):
    assert [len(SparseGrid(dim, L, penalties=range(dim))) for L in (4, 6, 8, 10)] == sizes


def test_isotropic_counts():
    sizes = {(8, 4): 6401, (8, 6): 141_569, (16, 4): 69_121, (2, 12): 98_305, (8, 8): 2_228_225}
    assert {key: len(SparseGrid(*key)) for key in sizes} == sizes


def test_index_set_follows_the_definition():
    weights, penalties, tuning = np.array([1.3, 0.7, 2]), np.array([2, 3, 0]), np.array([0, 1, 5])
    grid = SparseGrid(3, 6.1, weights=weights, penalties=penalties, tuning=tuning)
    effective = np.maximum(penalties - tuning, 0)
    expected = {
        m
        for m in itertools.product(range(10), repeat=3)
        if (weights * (m + effective))[np.array(m) > 0].sum() <= 6.1
    }
    assert set(map(tuple, grid.levels.tolist())) == expected
    assert grid.penalties.tolist() == [2, 3, 0]


def test_combination_coefficients_where_the_paper_misprints_them():
    grid = SparseGrid(2, 6, weights=(2, 1), penalties=(1, 2))
    inside = set(map(tuple, grid.levels.tolist()))
    steps = list(itertools.product((0, 1), repeat=2))
    expected = {
        m: sum((-1) ** (i + j) for i, j in steps if (m[0] + i, m[1] + j) in inside) for m in inside
    }
    levels, coefficients = grid.combination()
    actual = dict(zip(map(tuple, levels.tolist()), coefficients.tolist()))
    assert actual == {m: b for m, b in expected.items() if b}


def test_from_lengthscales():
    grid = SparseGrid.from_lengthscales([0.5, 8.4, 31], [1.5, 2.5, 1.5], level=12, lower=0, upper=2)
    same = SparseGrid(3, 12, weights=(2, 3, 2), penalties=(0, 2, 4), lower=0, upper=2)
    assert torch.equal(grid.points, same.points)


@pytest.mark.parametrize("budget", [1, 2, 100, 549, 550])
def test_a_budget_gives_the_largest_level_that_fits(budget):
    sizes = [len(SparseGrid(4, level, penalties=range(4))) for level in range(8)]
    grid = SparseGrid.from_lengthscales([1, 2, 4, 8], 0.5, max_points=budget)
    assert len(grid) == max(size for size in sizes if size <= budget)


def test_rules():
    assert SparseGrid(1, 1).points.flatten().tolist() == [0, -0.25, 0.25]
    assert SparseGrid(1, 2, rule="boundary").points.flatten().tolist() == [
        0,
        -0.5,
        0.5,
        -0.25,
        0.25,
    ]
    assert SparseGrid(1, 2, rule="pairs").points.flatten().tolist() == [0, -0.39, 0.39, -0.2, 0.2]
    for own in ([[0.1], [-0.3], [0.4, 0.0]], [[0.1], [0.1, -0.3], [0.1, -0.3, 0, 0.4]]):
        assert SparseGrid(1, 2, rule=own).points.flatten().tolist() == [0.1, -0.3, 0, 0.4]


def test_the_leja_nodes_that_stored_designs_rely_on():
    nodes = SparseGrid(1, 254, rule="leja").points.flatten()
    close(nodes[:5], torch.tensor([500, -4000, 4381, -2019, 2903]).double() / 1e4, atol=1e-16)
    assert (nodes * 1e4).round().long() @ torch.arange(255) == 448_908


def test_points_cannot_be_corrupted_and_survive_pickling():
    grid = SparseGrid(3, 3, rule="pairs", **BOX)
    original = grid.points.clone()
    grid.points.mul_(2)
    assert torch.equal(grid.points, original)
    assert torch.equal(pickle.loads(pickle.dumps(grid)).points, original)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SparseGrid(0, 1), "`dim` needs a positive integer; got 0"),
        (lambda: SparseGrid(2, -1), "`level` needs non-negative"),
        (lambda: SparseGrid(2, 1, lower=[0, 1], upper=1), "lower < upper.*axis 1"),
        (lambda: SparseGrid(2, 1, upper=np.inf), "`upper` needs finite"),
        (lambda: SparseGrid(2, 1, weights=[1, 0]), "`weights` needs positive.*axis 1"),
        (lambda: SparseGrid(2, 1, weights=[1, 1, 1]), r"or 2 \(one per axis\); got shape \(3,\)"),
        (lambda: SparseGrid(2, 1, penalties=-1), "`penalties` needs non-negative"),
        (lambda: SparseGrid(2, 1, rule="gauss"), "`rule` needs one of"),
        (lambda: SparseGrid(1, 1, rule=[[0], [0.7]]), r"nodes in \[-0.5, 0.5\]"),
        (lambda: SparseGrid(1, 3, rule=[[0], [0.3]]), "stops at level 1"),
        (lambda: SparseGrid.from_levels([[0, 0], [1, 1], [1, 0]]), r"\[1, 1\] but not \[0, 1\]"),
        (lambda: SparseGrid.from_levels([[0], [0]]), "distinct rows"),
        (lambda: SparseGrid.from_lengthscales([1], 2.5), "Exactly one"),
        (lambda: SparseGrid(8, 6, size_limit=1000), "141,569 points"),
        (lambda: SparseGrid(2, 1e6, rule="leja"), "stops at level 254"),
        (lambda: SparseGrid(10**10, 1), "at most 2,000,000 inputs"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(("dim", "level"), [(8, 12), (1000, 30), (2, 1e6), (10**5, 1)])
def test_a_huge_design_is_refused_before_it_is_allocated(dim, level):
    tracemalloc.start()
    with pytest.raises(ValueError, match="size_limit"):
        SparseGrid(dim, level)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("spoil", [torch.clone, torch.Tensor.float, six_digits])
@pytest.mark.parametrize("rule", ["uniform", "boundary", "pairs", "leja"])
def test_from_points(rule, spoil):
    grid = SparseGrid(3, 5, weights=(1, 1.5, 2), rule=rule, **BOX)
    x = grid.points[torch.randperm(len(grid))]
    found, width = SparseGrid.from_points(spoil(x)), grid.bounds[1] - grid.bounds[0]
    assert found.rule == rule
    close(found.points / width, x / width, atol=2e-5)


def test_from_points_names_the_faulty_row():
    x = SparseGrid(3, 3, **BOX).points
    stray = x.clone()
    stray[40, 1] += 777
    for points, message in [
        (stray, "row 40 is a stray"),
        (torch.cat([x, x[7:8]]), "row 111 is a duplicate of row 7"),
        (torch.cat([x[:50], x[51:]]), "is missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            SparseGrid.from_points(points)


def test_a_refusal_names_only_arguments_that_the_call_has():
    with pytest.raises(ValueError, match=r"Lower `max_points` to 20,000,000 or less\.$"):
        Campaign([0] * 3, [1] * 3, 10**400)
    with pytest.raises(ValueError, match=r"Lower `max_points` to 99 or less, or .*`size_limit`"):
        SparseGrid.from_lengthscales([1, 1], 2.5, max_points=100, size_limit=99)


def test_a_first_design_in_many_inputs_takes_memory_in_proportion_to_its_points():
    tracemalloc.start()
    size = len(Campaign(np.zeros(20_000), 1, 20).ask())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size == 20 and peak < 50e6


@pytest.mark.filterwarnings("ignore:.*inputs never varied")
def test_a_fit_in_many_inputs_forms_no_matrix_of_them():
    def run(dim):
        emulate(lambda x: x.sum(1), np.zeros(dim), 1, 10, nu=2.5, progress=False)

    run(2)  # Loading and compiling take memory too.
    tracemalloc.start()
    run(2000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000**2
