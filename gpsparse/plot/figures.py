"""The plots of a surrogate: how good it is, what it says, and how a sparse grid was fitted.

Each takes a model. Those that draw the result of an analysis take that result in its place too.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from gpsparse import analysis
from gpsparse._checks import per_axis, positive_integer, positive_per_axis
from gpsparse.core.design import checked_reductions, design_for
from gpsparse.fitting.result import FitResult
from gpsparse.grids.grid import SparseGrid, penalties_for
from gpsparse.inference.posterior import Posterior
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Inputs
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import as_surrogate
from gpsparse.models.kernel import SparseGridKernel
from gpsparse.plot.drawing import (
    MOST_NAMES,
    Axes,
    Names,
    axes_or_new,
    chosen_names,
    column,
    coordinate_axis,
    draw_band,
    draw_leaders,
    draw_map,
    input_axis,
    interval,
    label_inputs,
    legend,
    legend_above,
    legend_name,
    legend_on_top,
    most_influential,
    name_of,
    output_name,
    output_places,
    over_decades,
    set_scale,
    span,
    title_output,
)
from gpsparse.surrogate import Outputs, Prediction, Surrogate, outputs_of

Model: TypeAlias = Surrogate | ExactGP

# More marks than this are stored as pixels, to keep a PDF small and quick to open.
_MOST_VECTOR_MARKS = 2000
_LONGEST_ON_BOTH_SIDES = 10
# The most inputs that get a colour of their own.
_MOST_COLOURS = 6


def _chosen_output(model: Model, output: int | str) -> tuple[Outputs, int]:
    outputs = outputs_of(as_surrogate(model))
    return outputs, outputs.index(output)


# How good a surrogate is.


@torch.no_grad()
def parity(model: Model, *, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Predictions of runs that the model had not seen, against those runs, with 95% intervals.

    They are those of `analysis.leave_one_out`, and of any validation runs. The legend says how many
    of the intervals hold their run. On a sparse grid, leaving out one of the first few points
    leaves a wide gap, so those have far larger errors than a new run would.
    """
    surrogate, (outputs, output) = as_surrogate(model), _chosen_output(model, output)
    history, sets = surrogate.history, {}
    validated = history is not None and len(history.validation_points) > 0
    if hasattr(surrogate, "cross_validation") or not validated:
        y, (residuals, variances) = surrogate.runs[1], analysis.leave_one_out(model)
        left_out = Prediction(y - residuals.reshape(y.shape), lambda: variances.reshape(y.shape))
        sets["left out"] = np.stack([column(y, output), *interval(left_out, output)])
    if history is not None and validated:
        values = np.array(history.validation_values).reshape(-1, len(outputs))[:, output]
        predicted = interval(surrogate.predict(history.validation_points), output)
        sets["validation"] = np.stack([values, *predicted])
    sets = {label: rows[:, np.isfinite(rows[:2]).all(0)] for label, rows in sets.items()}
    sets = {label: rows for label, rows in sets.items() if rows.size}
    if not sets:
        raise ValueError(f"There are no held-out runs of {outputs.names[output]!r}. Add runs.")
    ax, shown = axes_or_new(ax), np.concatenate([rows[:2] for rows in sets.values()], 1)
    for (label, (runs, mean, low, high)), marker in zip(sets.items(), ".x"):
        inside, many = np.mean((low <= runs) & (runs <= high)), len(runs) > _MOST_VECTOR_MARKS
        text = f"{len(runs):,} {label}, {inside:.0%} inside"
        (dots,) = ax.plot(runs, mean, marker, markersize=4, label=text, rasterized=many)
        ax.vlines(
            runs, low, high, color=dots.get_color(), alpha=0.4, linewidth=0.8, rasterized=many
        )
    log = over_decades(shown.min(), float(np.median(shown)), shown.max())
    set_scale(ax, "x", log)
    set_scale(ax, "y", log)
    # The limits follow the points, which one wide interval would otherwise squeeze together.
    ends = np.array([shown.min(), shown.max()])
    ax.plot(ends, ends, color="k", linewidth=0.6, zorder=0)
    ax.relim()
    ax.dataLim.intervaly = ends
    ax.autoscale_view()
    ax.set(xlabel="simulated value", ylabel="held-out prediction")
    title_output(ax, outputs, output)
    legend_on_top(ax, 1)
    return ax


def leave_one_out(
    result: analysis.LeaveOneOut | Model, *, output: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Leave-one-out errors against their predicted size. About 95% should lie below the line."""
    if isinstance(result, tuple):
        outputs = Outputs(result[0][0].numel())
    else:
        outputs, result = outputs_of(as_surrogate(result)), analysis.leave_one_out(result)
    ax, output = axes_or_new(ax), outputs.index(output)
    errors, variances = (np.abs(column(part, output)) for part in result)
    shown = errors > 0
    deviations, many = np.sqrt(variances[shown]), bool(shown.sum() > _MOST_VECTOR_MARKS)
    ax.plot(deviations, errors[shown], ".", markersize=3, alpha=0.6, rasterized=many)
    ends = np.sort(deviations)[[0, -1] if shown.any() else []]
    ax.plot(ends, 1.96 * ends, "k--", label="1.96 standard deviations")
    set_scale(ax, "x", log=True)
    set_scale(ax, "y", log=True)
    ax.set(xlabel="predicted standard deviation", ylabel="|leave-one-out residual|")
    title_output(ax, outputs, output)
    legend(ax)
    return ax


def convergence(model: Surrogate, *, ax: Axes | None = None) -> Axes:
    """The estimated error against the number of runs, for a model from `emulate`."""
    if (history := getattr(model, "history", None)) is None:
        raise ValueError("`model` needs a `history`; it has none. Pass a model from `emulate`.")
    ax, errors, outputs = axes_or_new(ax), np.array(history.errors), outputs_of(model)
    ax.plot(history.points, errors, "o-", markersize=4)
    set_scale(ax, "x", log=True)
    set_scale(ax, "y", log=bool((np.isfinite(errors) & (errors > 0)).any()))
    ax.set(xlabel="runs", ylabel="estimated relative error")
    title_output(ax, outputs, None)
    return ax


def design(
    grid: SparseGrid | Model,
    axes: Sequence[int | str] = (0, 1),
    *,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """A design's points or a model's runs, projected on two inputs. Failed runs are crosses."""
    if isinstance(grid, SparseGrid):
        inputs, x, failed = grid.layout.inputs, grid.points, torch.zeros(len(grid)).bool()
    else:
        surrogate = as_surrogate(grid)
        inputs, (x, y) = surrogate.inputs, (part.detach().cpu() for part in surrogate.runs)
        failed = y.reshape(len(x), -1).isnan().all(1)
    axes = [axes] if isinstance(axes, int | str) else list(axes)
    ax, shown = axes_or_new(ax), [inputs.index(axis) for axis in axes[: min(inputs.dim, 2)]]
    plane = torch.nn.functional.pad(x[:, shown], (0, 2 - len(shown)))
    points = plane[~failed].unique(dim=0).numpy()
    size, many = np.clip(1500 / len(points), 1, 16), len(points) > _MOST_VECTOR_MARKS
    ax.scatter(points[:, 0], points[:, 1], s=size, linewidths=0, rasterized=many)
    if failed.any():
        ax.scatter(
            plane[failed, 0], plane[failed, 1], s=size, color="r", marker="x", linewidths=0.8
        )
    # The whole range of each input is shown, so that gaps in the design can be seen.
    corners = [span(inputs, axis)[[0, -1]].tolist() for axis in shown]
    ax.update_datalim(np.transpose([*corners, [0, 0]][:2]))
    for side, axis in zip(("x", "y"), shown):
        input_axis(ax, side, inputs, axis, names, x)  # type: ignore[arg-type]
    if len(shown) == 1:
        ax.set_yticks([])
    crosses = f", {int(failed.sum()):,} failed (×)" * bool(failed.any())
    ax.set_title(f"{len(x):,} points{crosses}", fontsize="medium")
    return ax


# What a surrogate says.


@torch.no_grad()
def slice(
    model: Model,
    axis: int | str,
    *,
    through: Any = None,
    output: int | str = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The posterior mean and 95% band along one input, `through` a point.

    By default that is the point with the most runs in line with it, or else the inputs' medians.
    """
    surrogate, (outputs, output) = as_surrogate(model), _chosen_output(model, output)
    inputs, (runs, values) = surrogate.inputs, (part.detach().cpu() for part in surrogate.runs)
    axis, runs = inputs.index(axis), runs.double()
    if through is None:
        point = _busiest_point(inputs, runs)
    else:
        point = torch.tensor(per_axis(inputs.in_order(through, "through"), inputs.dim, "through"))
    line = span(inputs, axis, runs)
    x = point.repeat(len(line), 1)
    x[:, axis] = line
    prediction, ax = surrogate.predict(x), axes_or_new(ax)
    draw_band(ax, line, prediction, output, joined=axis not in inputs.categories)
    others = torch.arange(inputs.dim) != axis
    if (on_line := (runs[:, others] == point[others]).all(1)).any():
        ax.plot(runs[on_line, axis], column(values[on_line], output), "k.", label="runs")
    input_axis(ax, "x", inputs, axis, names, runs)
    ax.set_ylabel(output_name(outputs, output))
    legend_on_top(ax, 3)
    return ax


def _busiest_point(inputs: Inputs, runs: Tensor) -> Tensor:
    """Each input's commonest value among the runs, or its median if no value is repeated."""
    medians = inputs.quantiles(runs.new_full((inputs.dim,), 0.5))
    commonest = runs.mode(0).values
    return torch.where((runs == commonest).sum(0) > 1, commonest, medians)


def main_effect(
    model: Model,
    axis: int | str,
    values: Any = None,
    *,
    output: int | str = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The average of f over all other inputs, with its 95% band, at `values` or along the input."""
    surrogate, (outputs, output) = as_surrogate(model), _chosen_output(model, output)
    inputs, runs = surrogate.inputs, surrogate.runs[0].detach()
    axis = inputs.index(axis)
    x = span(inputs, axis, runs) if values is None else inputs.read_values(axis, values)
    x = x.flatten().sort().values
    effect, ax = analysis.main_effect(model, axis, x), axes_or_new(ax)
    prediction = Prediction(effect.mean, lambda: effect.variance)
    draw_band(ax, x, prediction, output, joined=axis not in inputs.categories)
    input_axis(ax, "x", inputs, axis, names, runs)
    ax.set_ylabel(f"average of {output_name(outputs, output)}")
    legend_on_top(ax, 2)
    return ax


def sobol(
    indices: analysis.SobolIndices | Model,
    intervals: tuple[analysis.SobolIndices, analysis.SobolIndices] | None = None,
    *,
    output: int | str = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """First-order and total Sobol' indices, with the `intervals` of `analysis.sobol_intervals`.

    Given a model in place of the indices, it computes them and their 95% intervals.
    """
    if isinstance(indices, analysis.SobolIndices):
        outputs = Outputs(indices.total[..., 0].numel())
    else:
        outputs = _chosen_output(indices, output)[0]
        intervals = intervals or analysis.sobol_intervals(indices)
        indices = analysis.sobol_indices(indices)
    ax, dim, output = axes_or_new(ax), indices.total.shape[-1], outputs.index(output)
    shown = most_influential(_row(indices.total, output))
    for field, (shift, label) in enumerate({-0.2: "first order", 0.2: "total"}.items()):
        positions = np.arange(len(shown)) + shift
        values, *ends = (_row(part[field], output)[shown] for part in (indices, *(intervals or ())))
        ax.bar(positions, values, 0.4, label=label)
        if ends:
            low, high = ends
            style = {"fmt": "none", "color": "k", "elinewidth": 1, "capsize": 12 / (len(shown) + 2)}
            ax.errorbar(positions, low, [0 * low, high - low], **style)  # type: ignore[arg-type]
    _label_some_inputs(ax, chosen_names(names, indices.names, dim), shown)
    ax.set_ylabel("share of variance")
    title_output(ax, outputs, output)
    legend_on_top(ax, 2)
    return ax


def shapley(
    model: Model | Tensor, *, output: int | str = 0, names: Names = None, ax: Axes | None = None
) -> Axes:
    """The `analysis.shapley_effects` of a model. It takes those effects too."""
    effects, outputs, own_names = _analysed(model, analysis.shapley_effects, 1)
    ax, output = axes_or_new(ax), outputs.index(output)
    shown = most_influential(values := _row(effects, output))
    ax.bar(range(len(shown)), values[shown], 0.6)
    _label_some_inputs(ax, chosen_names(names, own_names, len(values)), shown)
    ax.set_ylabel("share of variance")
    title_output(ax, outputs, output)
    return ax


def second_order(
    indices: Tensor | Model, *, output: int | str = 0, names: Names = None, ax: Axes | None = None
) -> Axes:
    """A map of `analysis.second_order_indices`. Given a model, it computes them."""
    pairs, outputs, own_names = _analysed(indices, analysis.second_order_indices, 2)
    ax, dim, output = axes_or_new(ax), pairs.shape[-1], outputs.index(output)
    shares, names = pairs.reshape(-1, dim, dim)[output].numpy(), chosen_names(names, own_names, dim)
    shown = most_influential(shares.max(0))
    image = ax.imshow(shares[np.ix_(shown, shown)], vmin=0, cmap="Blues", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="share of variance").ax.tick_params(labelsize="small")
    labels = [names[axis] for axis in shown]
    if max(map(len, labels)) > _LONGEST_ON_BOTH_SIDES:
        # Long names along both sides would leave no room for the map, so one side has numbers.
        across = [str(axis) for axis in range(dim)]
        labels = [type(names[axis])(f"{axis}: {names[axis]}") for axis in shown]
    else:
        across = names
    _label_some_inputs(ax, across, shown, upright=True)
    label_inputs(ax, labels, len(shown), "y")
    title_output(ax, outputs, output)
    return ax


def _analysed(
    given: Tensor | Model, analyse: Callable[[Any], Tensor], input_dims: int
) -> tuple[Tensor, Outputs, Names]:
    """An analysis of a model, or one that was `given`, with its outputs and its inputs' names."""
    if isinstance(given, Tensor):
        return given, Outputs(given.shape[:-input_dims].numel()), None
    surrogate = as_surrogate(given)
    return analyse(given), outputs_of(surrogate), surrogate.inputs.names


def _row(shares: Tensor, output: int) -> Floats:
    """One output's shares, (d,), from (d,) or (outputs, d)."""
    return shares.reshape(-1, shares.shape[-1])[output].numpy(force=True)


def _label_some_inputs(ax: Axes, names: list[str], shown: list[int], upright: bool = False) -> None:
    label_inputs(ax, [names[axis] for axis in shown], len(shown), upright=upright)
    if len(names) > len(shown) == MOST_NAMES:
        ax.set_xlabel(f"the top {len(shown)} of {len(names):,} inputs")


# Curves and fields.


@torch.no_grad()
def curve(model: Model, x: Any, *, stddev: bool = False, ax: Axes | None = None) -> Axes:
    """The outputs along their coordinate with a 95% band, or a map of a field in two coordinates.

    Args:
        x: One point, (d,). For curves, it may be a few, (n, d).
        stddev: Whether to draw the standard deviation in place of the mean.
    """
    surrogate = as_surrogate(model)
    places = output_places(outputs := outputs_of(surrogate))
    prediction = surrogate.predict(surrogate.inputs.read(x).flatten(0, -2))
    values = (prediction.stddev if stddev else prediction.mean).numpy(force=True)
    label = "standard deviation" if stddev else "output"
    if places.shape[1] == 2:
        if len(values) != 1:
            raise ValueError(f"A map needs one point `x`; got {len(values)}. Draw each in turn.")
        ax = axes_or_new(ax)
        bar = ax.figure.colorbar(draw_map(ax, places, values[0]), ax=ax, label=label)
        bar.ax.tick_params(labelsize="small")
        return ax
    ax, order = axes_or_new(ax), places[:, 0].argsort(kind="stable")
    at, ends = places[order, 0], prediction.quantile([0.025, 0.975]).numpy(force=True)[..., order]
    for row, (middle, low, high) in enumerate(zip(values[:, order], *ends)):
        (line,) = ax.plot(at, middle, linewidth=1, label="_" * bool(row) + "mean")
        if not stddev:
            style: Any = {"color": line.get_color(), "alpha": 0.3, "linewidth": 0}
            ax.fill_between(at, low, high, label="_" * bool(row) + "95%", **style)
    coordinate_axis(ax, outputs, at)
    set_scale(ax, "y", log=False)
    ax.set_ylabel(label)
    if not stddev:
        legend_on_top(ax, 2)
    return ax


def sensitivity_along(
    model: Model, axis: int | str | None = None, *, names: Names = None, ax: Axes | None = None
) -> Axes:
    """Which inputs matter where. Outputs that vary by less than twice their error are left blank.

    Along a curve, first-order Sobol' indices are stacked, and the rest is interactions. A field's
    map shows the input with the largest total index. Correlated inputs have Shapley effects.

    Args:
        axis: One input, to draw its total index alone.
    """
    surrogate = as_surrogate(model)
    inputs, places = surrogate.inputs, output_places(outputs := outputs_of(surrogate))
    names = chosen_names(names, inputs.names, inputs.dim)
    axis = None if axis is None else inputs.index(axis)
    if inputs.correlation is None:
        first, total = (part.numpy(force=True) for part in analysis.sobol_indices(model))
    else:
        first = total = analysis.shapley_effects(model).numpy(force=True)
    spreads = np.nanstd(surrogate.runs[1].numpy(force=True), 0)
    errors = np.asarray(getattr(surrogate, "errors", 0.0))
    blank = np.where((spreads > 2 * errors) & total.any(1), 0, np.nan)
    ax, (first, total) = axes_or_new(ax), (part + blank[:, None] for part in (first, total))
    shown = sorted(np.argsort(-np.nan_to_num(total).sum(0), kind="stable")[:_MOST_COLOURS].tolist())
    labels = [legend_name(names[each]) for each in shown]
    label = "share of variance" if axis is None else f"share of {legend_name(names[axis])}"
    if places.shape[1] == 2:
        if axis is None:
            leaders = np.nan_to_num(total).argmax(1)
            draw_leaders(ax, places, leaders + blank, dict(zip(shown, labels)))
        else:
            mesh = draw_map(ax, places, total[:, axis], vmin=0, vmax=1)
            ax.figure.colorbar(mesh, ax=ax, label=label).ax.tick_params(labelsize="small")
        return ax
    order = places[:, 0].argsort(kind="stable")
    at = places[order, 0]
    if axis is None:
        ax.stackplot(at, first[order][:, shown].T, labels=labels, linewidth=0)
        stacked, rest = first[order][:, shown].sum(1), "other"
        if inputs.correlation is None and len(shown) == inputs.dim:
            rest = "interactions"
        if inputs.correlation is None or len(shown) < inputs.dim:
            ax.fill_between(at, stacked, stacked.clip(min=1), color="0.85", linewidth=0, label=rest)
    else:
        ax.plot(at, total[order, axis])
    coordinate_axis(ax, outputs, at)
    ax.set(xlim=at[[0, -1]], ylim=(0, 1.02), yticks=[0, 0.5, 1], ylabel=label)
    if axis is None:
        legend_above(ax)
    return ax


# How a sparse grid was fitted, and how large it needs to be.


@torch.no_grad()
def _grid_posterior(model: Any) -> Posterior:
    parts = model.modules() if isinstance(model, ExactGP) else ()
    if not any(isinstance(part, SparseGridKernel) for part in parts):
        raise TypeError(
            f"This plot needs a model on a sparse grid; got a {type(model).__name__}. "
            "Use `plot.parity` for its error, and `plot.shapley` for which inputs matter."
        )
    return posterior_of(model)


def _shortest_lengthscales(posterior: Posterior) -> Floats:
    """(d,) the shortest of any output, which are those that a design must resolve."""
    return posterior.lengthscale.reshape(-1, posterior.layout.dim).amin(0).numpy(force=True)


def lengthscales(result: FitResult | ExactGP, *, ax: Axes | None = None) -> Axes:
    """Fitted log₂(λ / width), beside the design's penalties and those that they suggest.

    The result of `fit` adds one standard error either way, and marks the inputs that it flags.
    """
    if isinstance(result, FitResult):
        layout, exponents = result.grid.layout, result.exponents.numpy()
        names, errors = result.names, result.uncertainty.errors()
        flagged = np.array([bool(flag) for flag in result.flags])
    else:
        layout = (posterior := _grid_posterior(result)).layout
        exponents = np.log2(_shortest_lengthscales(posterior) / layout.inputs.width)
        names, errors, flagged = layout.inputs.names, None, np.zeros(layout.dim, dtype=bool)
    ax, positions = axes_or_new(ax), np.arange(layout.dim) + 0.2
    ax.bar(positions - 0.4, layout.penalties, 0.4, color="0.75", label="design's p")
    ax.bar(positions, penalties_for(2**exponents), 0.4, label="suggested p")
    fitted, size = "fitted" + " ± 1 s.e." * (errors is not None), 4 if layout.dim <= 30 else 2
    for shown, marker, label in ((~flagged, "ko", fitted), (flagged, "rx", "flagged")):
        if shown.any():
            ax.plot(positions[shown], exponents[shown], marker, markersize=size, label=label)
    if errors is not None:
        x, y, reach = (part[~flagged] for part in (positions, exponents, errors.numpy()))
        ax.errorbar(x, y, reach, fmt="none", color="k", elinewidth=1)
    label_inputs(ax, names, layout.dim)
    ax.set_ylabel("p = log₂(λ / width)")
    if not isinstance(result, FitResult):
        title_output(ax, outputs_of(as_surrogate(result)), None)
    legend_on_top(ax, 2)
    return ax


def scan(
    result: analysis.Scan | ExactGP,
    axes: int | str | Sequence[int | str] | None = None,
    *,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """A likelihood scan, as the loss from its best value: a curve, or a map for a pair of inputs.

    Given a model, it scans `axes` with `analysis.scan_penalties`. By default, it draws a curve for
    each of the six inputs with the shortest lengthscales.
    """
    if isinstance(result, analysis.Scan):
        scans, names = [result], chosen_names(names, None, max(result.axes) + 1)
    else:
        inputs = (posterior := _grid_posterior(result)).layout.inputs
        shortest = np.argsort(_shortest_lengthscales(posterior) / inputs.width)[:6]
        wanted = sorted(shortest.tolist()) if axes is None else [axes]
        scans = [analysis.scan_penalties(result, each) for each in wanted]
        names = chosen_names(names, inputs.names, inputs.dim)
    ax = axes_or_new(ax)
    if not isinstance(result, analysis.Scan):
        title_output(ax, outputs_of(as_surrogate(result)), None)
    for scanned, penalties, log_likelihood in scans:
        loss, p = (log_likelihood.max() - log_likelihood).numpy(), penalties.numpy()
        labels = [name_of(names, axis) for axis in scanned]
        if len(scanned) == 2:
            mesh = ax.pcolormesh(p, p, 1 + loss.T, norm="log", cmap="viridis_r")
            ax.plot(*p[list(np.unravel_index(loss.argmin(), loss.shape))], "r+", markersize=10)
            ax.figure.colorbar(mesh, ax=ax, label="1 + loss of log likelihood")
            ax.set(xlabel=f"p of {labels[0]}", ylabel=f"p of {labels[1]}")
            return ax
        # A legend leaves out any label that begins with an underscore.
        ax.plot(p, loss, "o-", markersize=3, label=" " * labels[0].startswith("_") + labels[0])
    ax.set_yscale("symlog", linthresh=1)
    ax.locator_params("y", numticks=6)
    ax.set(xlabel="p = log₂(λ / width)", ylabel="loss of log likelihood")
    legend_on_top(ax, 2, fontsize="x-small")
    return ax


def expected_error(
    lengthscales: Any,
    nu: Any = 2.5,
    *,
    max_points: int = 10_000,
    tol: float | None = None,
    scale: float = 1,
    output: int | str = 0,
    ax: Axes | None = None,
    **inputs: Any,
) -> Axes:
    """How many runs are needed: the expected error against N, for `design_for` and the paper's.

    Args:
        lengthscales, nu: As for `design_for`. A model in place of the lengthscales gives them,
            with its own ν, inputs and rule, and the `scale` of one `output`.
        max_points: Where the curves end.
        tol: An error to mark. The legend then gives the runs with which each curve gets below it.
        scale: The prior's standard deviation, √outputscale, for errors and `tol` in units of y.
        inputs: `lower`, `upper` and `rule`, as for `design_for`.
    """
    outputs = Outputs(1)
    if isinstance(lengthscales, ExactGP | Surrogate):
        posterior = _grid_posterior(lengthscales)
        outputs, output = _chosen_output(lengthscales, output)
        inputs = {
            "rule": posterior.layout.rules[0].spec,
            "inputs": posterior.layout.inputs,
        } | inputs
        lengthscales, nu = _shortest_lengthscales(posterior), posterior.nu
        scale = math.sqrt(posterior.scale.detach().flatten().expand(len(outputs))[output])
    budgets = np.unique(np.geomspace(1, positive_integer(max_points, "max_points"), 25).round())
    scale = float(positive_per_axis(scale, 1, "scale")[0])
    layout = design_for(lengthscales, 2.5, max_points=1, **inputs).layout
    nu = layout.inputs.in_order(nu, "nu")
    reductions, width = checked_reductions(layout, lengthscales, nu), layout.inputs.width
    # The paper's weights need a finite ν.
    finite = np.nan_to_num(per_axis(nu, layout.dim, "nu", finite=False), posinf=4.5)
    kinds: dict[str, Callable[..., SparseGrid]] = {
        "design_for": partial(design_for, lengthscales, nu),
        "DASG": partial(SparseGrid.from_lengthscales, lengthscales, finite),
        "LISG": partial(SparseGrid.from_lengthscales, lengthscales, 0.5),
        "ASG": partial(SparseGrid.from_lengthscales, width, finite),
        "ISG": partial(SparseGrid.from_lengthscales, width, 0.5),
    }
    if np.ptp(finite) == 0:  # With equal weights, these two are the DASG and the ISG again.
        del kinds["LISG"], kinds["ASG"]
    if tol is not None:
        goal = positive_per_axis(tol, 1, "tol")[0] / scale
        with suppress(ValueError):  # `tol` may be out of reach within `max_points`.
            least = design_for(lengthscales, nu, tol=goal, size_limit=max_points, **inputs)
            budgets = np.union1d(budgets, len(least))
    ax = axes_or_new(ax)
    for label, build in kinds.items():
        errors = {}
        with suppress(NotPSDError):  # A curve ends where float64 cannot factorise the kernel.
            for budget in budgets:
                grid = build(max_points=budget, **inputs)
                errors[len(grid)] = scale * math.sqrt(reductions.left_by(grid.layout.index_set))
        if enough := [size for size, error in errors.items() if tol and error <= tol]:
            label += f": {min(enough):,} runs"
        ax.plot(list(errors), list(errors.values()), ".-", markersize=4, label=label)
    if tol is not None:
        ax.axhline(tol, color="k", linestyle=":")
    set_scale(ax, "x", log=True)
    set_scale(ax, "y", log=True)
    ax.set(xlabel="runs", ylabel="expected error")
    title_output(ax, outputs, outputs.index(output))
    legend(ax, fontsize="x-small")
    return ax
