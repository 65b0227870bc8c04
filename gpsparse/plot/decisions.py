"""Plots of a calibration: what it says of the inputs, and how well they explain the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP

from gpsparse.analysis import Calibration
from gpsparse.analysis.reliability import as_columns
from gpsparse.models.gp import as_surrogate
from gpsparse.plot.drawing import Axes, Names, as_text, axes_or_new, label_inputs, name_of
from gpsparse.surrogate import Surrogate, outputs_of

_MOST_SHOWN, _MOST_DOTS, _CURVES = 8, 2000, 400


def posterior(
    result: Calibration, axes: Sequence[int | str] | None = None, *, names: Names = None
) -> Any:
    """A corner plot: each input's histogram, and the draws of each pair. Gives an array of axes.

    Args:
        axes: The inputs to show. By default, the first eight that are not fixed, and then the noise
            level if it was inferred.
    """
    inputs, x = result.inputs, result.samples.numpy()
    varying = np.flatnonzero(np.ptp(x, axis=0))[:_MOST_SHOWN].tolist() or [0]
    shown = varying if axes is None else [inputs.index(axis) for axis in axes]
    names = inputs.names if names is None else names
    columns = [(name_of(names, axis), x[:, axis], inputs.categories.get(axis)) for axis in shown]
    if axes is None and result.noise is not None:
        columns.append(("noise", result.noise.numpy(), None))
    count, first = len(columns), axes_or_new(None)
    figure: Any = first.figure
    first.remove()
    figure.set_size_inches([1.5 + 1.6 * count] * 2)
    panels = figure.subplots(count, count, sharex="col", squeeze=False)
    for (row, column), ax in np.ndenumerate(panels):
        (across, values, choice), (up, heights, upright_choice) = columns[column], columns[row]
        ax.set_visible(column <= row)
        ax.locator_params(nbins=3)
        if column == row:
            ax.hist(values, np.arange(len(choice.levels) + 1) - 0.5 if choice else 40, density=True)
            ax.set_yticks([])
        elif column < row:
            ax.plot(values[:_MOST_DOTS], heights[:_MOST_DOTS], ".", markersize=2, alpha=0.3)
            if upright_choice:
                ax.set_yticks(
                    range(len(upright_choice.levels)), map(as_text, upright_choice.levels)
                )
            ax.set_ylabel(up)
        if choice:
            ax.set_xticks(range(len(choice.levels)), map(as_text, choice.levels))
        ax.set_xlabel(across)
        ax.label_outer()
    return panels


@torch.no_grad()
def fitted(model: Surrogate | ExactGP, result: Calibration, *, ax: Axes | None = None) -> Axes:
    """The outputs at a calibration's draws, with their 95% band, against the data ± 2 σ of noise.

    The band includes the surrogate's error, and covers the outputs that were not observed too.
    """
    ax, surrogate, data = axes_or_new(ax), as_surrogate(model), result.observations
    outputs, prediction = outputs_of(surrogate), surrogate.predict(result.samples[:_CURVES])
    mean, deviation = as_columns(prediction.mean), as_columns(prediction.stddev)
    drawn = mean + deviation * np.random.default_rng(0).standard_normal((len(mean), 1))
    low, middle, high = np.quantile(drawn, [0.025, 0.5, 0.975], axis=0)
    if outputs.coordinates is not None and outputs.coordinates.shape[1] == 1:
        places = outputs.coordinates[:, 0]
    else:
        places = np.arange(len(outputs), dtype=float)
    if outputs.named or len(outputs) == 1:
        ends = [middle - low, high - middle]
        ax.errorbar(places + 0.1, middle, ends, fmt="s", capsize=3, label="fitted, 95%")
        label_inputs(ax, outputs.names, len(outputs))
    else:
        order = places.argsort()
        ax.plot(places[order], middle[order], label="fitted")
        ax.fill_between(places[order], low[order], high[order], alpha=0.3, lw=0, label="95%")
    noise: Any = data.noise if result.noise is None else np.median(result.noise.numpy())
    noise = np.sqrt(np.diagonal(noise)) if np.ndim(noise) == 2 else noise
    parts = np.broadcast_arrays(places[data.columns(outputs)], data.values, noise)
    at, values, deviations = (part[~np.isnan(data.values)] for part in parts)
    ax.errorbar(at, values, 2 * deviations, fmt="k.", elinewidth=0.5, label="observed ± 2σ")
    ax.set_ylabel("y")
    ax.legend()
    return ax
