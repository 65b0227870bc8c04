import matplotlib
import numpy as np
import pytest
import torch
from helpers import wave
from matplotlib.figure import Figure

from gpsparse import SparseGrid, SparseGridGP, analysis, design_for, emulate, fit, plot

matplotlib.use("Agg")

GRID = SparseGrid(3, 3, upper=2)
MODEL = SparseGridGP(GRID, wave(GRID, GRID.points))


@pytest.fixture
def ax():
    return Figure().subplots()


def test_design(ax):
    assert plot.design(GRID, (0, 2), ax=ax) is ax
    assert len(ax.collections[0].get_offsets()) == len(SparseGrid(2, 3))
    assert len(plot.design(SparseGrid(1, 2)).collections[0].get_offsets()) == 7


def test_lengthscales(ax):
    result = fit(MODEL)
    assert np.array_equal(plot.lengthscales(result, ax=ax).lines[0].get_ydata(), result.exponents)
    heights = [bar.get_height() for bar in ax.patches]
    assert heights == [*GRID.penalties, *result.penalties]
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    assert np.allclose(ends.mean(1), result.exponents)
    assert np.allclose(np.diff(ends)[:, 0], 2 * result.standard_errors)


def test_a_flagged_lengthscale_is_a_cross_without_a_bar(ax):
    grid = SparseGrid(3, 4, penalties=(0, 9, 0))
    result = fit(SparseGridGP(grid, wave(grid, grid.points)), safeguards=False)
    crosses = plot.lengthscales(result, ax=ax).lines[1]
    assert crosses.get_marker() == "x" and crosses.get_xdata().round().tolist() == [1]
    assert [round(segment[0, 0]) for segment in ax.collections[0].get_segments()] == [0, 2]


def test_expected_error(ax):
    lengthscales, nu, box = [2, 8, 40], [1.5, 2.5, 2.5], {"lower": 0, "upper": 2}
    plot.expected_error(lengthscales, nu, max_points=400, tol=0.03, scale=3, ax=ax, **box)
    ours, *_, isotropic, goal = ax.lines
    assert len(ax.lines) == 6 and goal.get_ydata() == [0.03, 0.03]
    best = design_for(lengthscales, nu, max_points=400, **box)
    for line, grid in ((ours, best), (isotropic, SparseGrid(3, 4, **box))):
        error = 3 * analysis.expected_error(grid, lengthscales, nu)
        assert dict(line.get_xydata())[len(grid)] == pytest.approx(error)
    needed = len(design_for(lengthscales, nu, tol=0.01, **box))
    assert ours.get_label() == f"design_for: {needed} runs"


def test_scan_of_one_axis(ax):
    scan = analysis.scan_penalties(MODEL, 2, [0, 1, 3])
    (line,) = plot.scan(scan, names="abc", ax=ax).lines
    assert line.get_label() == "c" and line.get_xdata().tolist() == [0, 1, 3]
    assert np.allclose(line.get_ydata(), scan.log_likelihood.max() - scan.log_likelihood)


def test_scan_of_a_pair_has_the_first_axis_across(ax):
    values = torch.tensor([[-5.0, -4, -1], [-6, -3, -2], [-9, -8, -7]])
    plot.scan(analysis.Scan((2, 0), torch.tensor([0.0, 1, 2]), values), names="abc", ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("p of c", "p of a")
    assert np.array_equal(ax.collections[0].get_array(), -values.T)
    assert ax.lines[0].get_xydata().tolist() == [[0, 2]]


def test_the_slice_passes_through_the_runs(ax):
    mean, runs = plot.slice(MODEL, 1, ax=ax).lines
    assert len(runs.get_xdata()) == 15
    assert np.allclose(np.interp(runs.get_xdata(), *mean.get_data()), runs.get_ydata(), atol=1e-4)


def test_analysis_plots(ax):
    indices = analysis.sobol_indices(MODEL)
    heights = [bar.get_height() for bar in plot.sobol(indices, ax=ax).patches]
    assert np.allclose(heights, np.concatenate(indices))
    assert len(plot.leave_one_out(analysis.leave_one_out(MODEL)).lines[0].get_xdata()) == len(GRID)


def test_sobol_draws_the_intervals(ax):
    model = SparseGridGP(GRID, torch.stack([GRID.points[:, 1], MODEL.train_targets], 1))
    low, high = analysis.sobol_intervals(model)
    plot.sobol(model, output=1, names="abc", ax=ax)
    for bars, lower, upper in zip(ax.collections, low, high, strict=True):
        ends = np.array(bars.get_segments())[..., 1]
        assert np.allclose(ends.T, [lower[1].tolist(), upper[1].tolist()])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]


def test_second_order(ax):
    indices = analysis.second_order_indices(MODEL)
    assert np.array_equal(
        plot.second_order(indices, names="abc", ax=ax).images[0].get_array(), indices
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b", "c"]
    assert np.array_equal(plot.second_order(MODEL).images[0].get_array(), indices)


def test_main_effect(ax):
    x, drawn = plot.main_effect(MODEL, "x2", ax=ax).lines[0].get_data()
    mean, variance = analysis.main_effect(MODEL, 2, x)
    assert (x[0], x[-1], ax.get_xlabel()) == (-0.5, 2, "x2") and np.array_equal(drawn, mean)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((mean + 1.96 * variance.sqrt()).max())


def test_convergence(ax):
    model = emulate(lambda x: wave(GRID, x), *GRID.bounds, 30, nu=2.5, progress=False)
    assert list(plot.convergence(model, ax=ax).lines[0].get_xdata()) == model.history.points
    with pytest.raises(ValueError, match="history"):
        plot.convergence(MODEL)


def test_the_slice_shows_runs_when_the_first_node_is_off_the_centre(ax):
    grid = SparseGrid(2, 5, rule="leja", upper=2)
    _, runs = plot.slice(SparseGridGP(grid, wave(grid, grid.points)), 0, ax=ax).lines
    assert len(runs.get_xdata()) == 6
