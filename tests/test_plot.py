import itertools

import matplotlib
import numpy as np
import pytest
import torch
from helpers import Formula, wave
from matplotlib.figure import Figure
from scipy import stats

from gpsparse import (
    Categorical,
    Inputs,
    SparseGrid,
    SparseGridGP,
    analysis,
    design_for,
    emulate,
    fit,
    plot,
)

matplotlib.use("Agg")

GRID = SparseGrid(3, 3, upper=2)
MODEL = SparseGridGP(GRID, wave(GRID, GRID.points))


@pytest.fixture(autouse=True)
def no_figures_left_open():
    yield
    matplotlib.pyplot.close("all")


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


def test_expected_error_matches_nu_by_label(ax):
    options = {"inputs": {"a": (0, 1), "b": (0, 1)}, "max_points": 20, "ax": ax}
    plot.expected_error([1, 4], [0.5, 2.5], **options)
    count = len(ax.lines)
    plot.expected_error([1, 4], {"b": 2.5, "a": 0.5}, **options)
    values = [list(line.get_ydata()) for line in ax.lines]
    assert count > 1 and values[:count] == values[count:]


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


NAMED = {
    "rate constant": stats.loguniform(1e-8, 0.1),
    "price_$_per_$": (0, 1),
    "_modulus of the outer skin": (1e5, 2.5e5),
}


def peak(x):
    return (-((x[:, 0].log10() + 5) ** 2) / 4).exp()


@pytest.fixture(scope="module")
def campaign():
    def f(x):
        return torch.stack([x[:, 1] * x[:, 2], peak(x) + x[:, 1] / 100], 1)

    return emulate(f, inputs=NAMED, max_points=70, validation=19, nu=2.5, progress=False)


PLOTS = {
    "convergence": {},
    "design": {},
    "expected_error": {"max_points": 8, "output": 1},
    "leave_one_out": {"output": 1},
    "lengthscales": {},
    "main_effect": {"axis": 1, "output": 1},
    "parity": {"output": 1},
    "scan": {},
    "second_order": {"output": 1},
    "shapley": {"output": 1},
    "slice": {"axis": 2, "output": 1},
    "sobol": {"output": 1},
}


@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_takes_a_model_names_its_output_and_fits_one_column(name, campaign):
    figure = Figure(figsize=(3.4, 2.6), layout="constrained")
    ax = getattr(plot, name)(campaign, **PLOTS[name], ax=figure.subplots())
    figure.draw_without_rendering()
    if name != "design":
        shown = "output 1" if "output" in PLOTS[name] else "all 2 outputs"
        assert shown in ax.get_title() + ax.get_ylabel()
    whole = figure.get_tightbbox()
    assert whole.x0 >= 0 and whole.y0 >= 0 and whole.x1 <= 3.4 and whole.y1 <= 2.6
    assert ax.bbox.width > figure.bbox.width / 4 and ax.bbox.height > figure.bbox.height / 3
    for side, axis in enumerate((ax.xaxis, ax.yaxis)):
        low, high = sorted(axis.get_view_interval())
        labels = [t for t in axis.get_ticklabels() if low <= t.get_position()[side] <= high]
        boxes = [t.get_window_extent() for t in labels if t.get_rotation() in (0, 90)]
        assert len(labels) >= 2
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_an_input_over_decades_gets_a_log_axis(campaign):
    for draw in (plot.slice, plot.main_effect):
        ax = draw(campaign, "Rate Constant", output="y1", ax=Figure().subplots())
        x, y = ax.lines[0].get_data()
        assert ax.get_xscale() == "log" and np.allclose(
            y, peak(torch.tensor(x)[:, None]), atol=0.03
        )
    ax = plot.design(campaign, ax=Figure().subplots())
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")


def test_own_names_are_text_and_given_ones_may_be_mathematics(campaign, ax):
    assert plot.design(campaign, ax=ax).get_ylabel() == r"price_\$_per_\$"
    plot.design(campaign, names=["$k_1$", "a_$_b_$", ""], ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$k_1$", r"a_\$_b_\$")


def test_parity_shows_held_out_predictions_and_counts_their_coverage(campaign, ax):
    left_out, validation, _ = plot.parity(campaign, output=1, ax=ax).lines
    residuals, variances = (part[:, 1] for part in analysis.leave_one_out(campaign))
    y, history = campaign.train_targets[:, 1], campaign.history
    assert np.allclose(left_out.get_data(), [y.tolist(), (y - residuals).tolist()])
    inside = (residuals.abs() <= 1.959964 * variances.sqrt()).double().mean()
    assert left_out.get_label() == f"{len(y)} left out, {inside:.0%} inside"
    held = campaign.predict(history.validation_points)
    assert np.allclose(validation.get_xdata(), np.array(history.validation_values)[:, 1])
    ends = np.array(ax.collections[1].get_segments())[..., 1].T
    assert np.allclose(ends, held.quantile([0.025, 0.975])[..., 1])


def test_of_many_inputs_the_most_influential_are_shown(ax):
    total = torch.rand(50, generator=torch.Generator().manual_seed(0))
    plot.sobol(analysis.SobolIndices(total / 2, total), ax=ax)
    wanted = [f"x{axis}" for axis in total.topk(16).indices.sort().values.tolist()]
    assert [label.get_text() for label in ax.get_xticklabels()] == wanted


def test_levels_are_named_and_not_joined():
    inputs = Inputs({"metal": Categorical(["al", "steel", "ti"]), "span": (0, 2)})
    model = Formula(inputs, lambda x: x[:, 0] ** 2 + x[:, 1])
    with pytest.warns(analysis.SamplingWarning):
        averaged = plot.main_effect(model, "metal", ax=Figure().subplots())
    for ax in (averaged, plot.slice(model, "metal", through={"span": 1, "metal": "ti"})):
        assert [label.get_text() for label in ax.get_xticklabels()] == ["al", "steel", "ti"]
        assert ax.lines[0].get_linestyle() == "None"
        assert np.allclose(ax.lines[0].get_ydata(), [1, 2, 5], atol=1e-3)
    with pytest.raises(TypeError, match="sparse grid"):
        plot.lengthscales(model)


def blend(outputs, weights):
    """x₀ w + x₁ (1 − w), whose first index is w² / (w² + (1 − w)²), with those indices."""
    grid = SparseGrid(3, 3, inputs=NAMED | {"rate constant": (0, 1)})
    y = grid.points[:, :1] * torch.tensor(weights) + grid.points[:, 1:2] * torch.tensor(1 - weights)
    return SparseGridGP(grid, y, outputs=outputs), weights**2 / (weights**2 + (1 - weights) ** 2)


def fits_one_column(draw):
    figure = Figure(figsize=(3.4, 2.6), layout="constrained")
    ax = draw(figure.subplots())
    figure.draw_without_rendering()
    whole = figure.get_tightbbox()
    assert whole.x0 >= 0 and whole.y0 >= 0 and whole.x1 <= 3.4 and whole.y1 <= 2.6
    return ax


def test_a_curve_and_the_sensitivity_along_it():
    times = np.linspace(1, 0, 9)
    (model, shares), x = blend(times, times), [0.3, 0.6, 2e5]
    ax = fits_one_column(lambda ax: plot.curve(model, x, ax=ax))
    at, mean = ax.lines[0].get_data()
    assert np.array_equal(at, times[::-1]) and np.allclose(mean, 0.6 - 0.3 * at, atol=0.01)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(model.predict(x).quantile(0.975).max().item())
    ax = fits_one_column(lambda ax: plot.sensitivity_along(model, ax=ax))
    assert len(ax.get_legend().get_texts()) == 4
    line = plot.sensitivity_along(model, "rate constant").lines[0]
    assert np.allclose(line.get_ydata(), shares[::-1], atol=0.02)
    with pytest.raises(ValueError, match="needs a curve or a field"):
        plot.curve(MODEL, [0, 0, 0])


@pytest.mark.parametrize("jitter", [0, 0.01])
def test_maps_of_a_field_on_a_grid_or_at_scattered_places(jitter):
    places = np.array([(a, b) for b in (0, 1, 2) for a in (0.1, 0.3, 0.7, 0.9)])
    places += jitter * np.random.default_rng(0).random(places.shape)
    (model, shares), x = blend(places, places[:, 0]), [0.3, 0.6, 2e5]
    drawn = fits_one_column(lambda ax: plot.curve(model, x, ax=ax)).collections[0]
    assert np.allclose(drawn.get_array().ravel(), model.predict(x).mean[0])
    drawn = fits_one_column(lambda ax: plot.sensitivity_along(model, ax=ax)).collections[0]
    assert np.array_equal(drawn.get_array().ravel(), shares < 0.5)
    with pytest.raises(ValueError, match="one point"):
        plot.curve(model, [x, x])
