import matplotlib
import numpy as np
import pytest
from helpers import wave
from matplotlib.figure import Figure

from gpsparse import SparseGrid, SparseGridGP, analysis, emulate, fit, plot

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


@pytest.mark.parametrize("axes", [0, (0, 1)])
def test_scan(axes, ax):
    assert plot.scan(analysis.scan_penalties(MODEL, axes, [0, 1, 2]), ax=ax).has_data()


def test_the_slice_passes_through_the_runs(ax):
    mean, runs = plot.slice(MODEL, 1, ax=ax).lines
    assert len(runs.get_xdata()) == 15
    assert np.allclose(np.interp(runs.get_xdata(), *mean.get_data()), runs.get_ydata(), atol=1e-4)


def test_analysis_plots(ax):
    indices = analysis.sobol_indices(MODEL)
    heights = [bar.get_height() for bar in plot.sobol(indices, ax=ax).patches]
    assert np.allclose(heights, np.concatenate(indices))
    assert len(plot.leave_one_out(analysis.leave_one_out(MODEL)).lines[0].get_xdata()) == len(GRID)


def test_convergence(ax):
    model = emulate(lambda x: wave(GRID, x), *GRID.bounds, 30, nu=2.5, progress=False)
    assert list(plot.convergence(model, ax=ax).lines[0].get_xdata()) == model.history.points
    with pytest.raises(ValueError, match="history"):
        plot.convergence(MODEL)


def test_the_slice_shows_runs_when_the_first_node_is_off_the_centre(ax):
    grid = SparseGrid(2, 5, rule="leja", upper=2)
    _, runs = plot.slice(SparseGridGP(grid, wave(grid, grid.points)), 0, ax=ax).lines
    assert len(runs.get_xdata()) == 6
