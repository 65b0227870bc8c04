"""What the plots share: labels, ticks, bands and legends that fit one journal column."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from gpsparse.inputs.distributions import Floats, NormalCoordinate
from gpsparse.inputs.space import Inputs
from gpsparse.surrogate import Outputs, Prediction

try:
    import matplotlib.pyplot as plt
    from matplotlib import cbook, mathtext, ticker
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
except ImportError as error:
    raise ImportError("gpsparse.plot needs matplotlib. Run `pip install matplotlib`.") from error

Names = Sequence[str] | None
Side = Literal["x", "y"]

#: The most names that fit along an axis, in a figure 3.4 inches wide.
MOST_NAMES = 16
# So many characters fit side by side along that axis, and so many in one slanted name.
_CHARACTERS_ACROSS, _LONGEST_NAME = 32, 28
# With at most so many names, there is room to break them into lines of this length.
_MOST_WRAPPED, _LONGEST_LINE = 6, 16
# Two columns of names this long fit in a legend.
_LONGEST_KEY = 22
# A log axis needs values whose ends are at least this factor apart.
_LOG_RATIO = 100
_LINE_POINTS = 401


class _Formula(str):
    """A label whose mathematics matplotlib is meant to typeset."""


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def as_text(name: Any) -> str:
    """A name that matplotlib draws as it is written, and not as mathematics between dollars."""
    return name if isinstance(name, _Formula) else str(name).replace("$", r"\$")


def chosen_names(names: Names, own: Names, dim: int) -> list[str]:
    """A caller's `names=`, which may hold mathematics; or else the model's `own`; or x0, x1, ..."""
    if names is None:
        return [f"x{axis}" for axis in range(dim)] if own is None else list(own)
    return [_Formula(name) if _is_mathematics(name) else name for name in map(str, names)]


def _is_mathematics(name: str) -> bool:
    try:
        return cbook.is_math_text(name) and bool(mathtext.MathTextParser("path").parse(name))
    except ValueError:
        return False


def name_of(names: Names, axis: int) -> str:
    """One input's name, ready to draw."""
    return f"x{axis}" if names is None else as_text(names[axis])


def legend_name(name: str) -> str:
    """An input's name for a legend, which would leave out one that begins with an underscore."""
    if not isinstance(name, _Formula) and len(name) > _LONGEST_KEY:
        name = f"{name[: _LONGEST_KEY // 2]}…{name[1 - _LONGEST_KEY // 2 :]}"
    return " " * name.startswith("_") + as_text(name)


def output_name(outputs: Outputs, output: int) -> str:
    """What to call one output, ready to draw."""
    if outputs.coordinates is not None:
        return f"output at {outputs.names[output]}"
    return (
        as_text(outputs.names[output]) if outputs.named or len(outputs) == 1 else f"output {output}"
    )


def title_output(ax: Axes, outputs: Outputs, output: int | None) -> None:
    """Say in the title which output is shown, or None for all, unless there is one with no name."""
    if output is None and len(outputs) > 1:
        ax.set_title(f"over all {len(outputs):,} outputs", fontsize="medium")
    elif outputs.named or len(outputs) > 1:
        ax.set_title(output_name(outputs, output or 0), fontsize="medium")


def legend(ax: Axes, **options: Any) -> None:
    """A compact legend."""
    compact = {"handlelength": 1.4, "handletextpad": 0.5, "columnspacing": 1, "labelspacing": 0.25}
    ax.legend(**{"fontsize": "small"} | compact | options)


def legend_on_top(ax: Axes, columns: int, **options: Any) -> None:
    """A legend in a strip that is added at the top of the axes, where it hides nothing."""
    rows = math.ceil(len(ax.get_legend_handles_labels()[1]) / columns)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    high += (high - low) * (0.1 + 0.13 * rows)
    ax.set_ylim(*scale.inverted().transform(np.array([low, high])))
    legend(ax, loc="upper center", ncols=columns, frameon=False, borderaxespad=0, **options)


def label_inputs(
    ax: Axes, names: Names, dim: int, side: Side = "x", *, upright: bool = False
) -> None:
    """Name the positions 0, ..., dim − 1 along one side: all of them, or as many as fit.

    Args:
        upright: Whether the axes are too narrow for names that lie flat or are slanted.
    """
    shown = range(0, dim, math.ceil(dim / MOST_NAMES))
    labels = [f"x{axis}" if names is None else names[axis] for axis in shown]
    labels = [_fitted(label, may_wrap=len(labels) <= _MOST_WRAPPED) for label in labels]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    style: dict[str, Any] = {}
    if side == "x" and len(labels) * (longest + 1) > _CHARACTERS_ACROSS / (1 + upright):
        slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        style = {"rotation": 90} if upright or len(labels) > 10 else slanted
    size = "x-small" if len(labels) > 10 or longest > 14 else "small"
    getattr(ax, f"set_{side}ticks")(shown, [*map(as_text, labels)], fontsize=size, **style)


def _fitted(name: Any, may_wrap: bool) -> str:
    """A long name on several lines, or else without its middle: names tend to differ at an end."""
    if isinstance(name, _Formula):
        return name
    lines, half = [str(name)], _LONGEST_NAME // 2
    if may_wrap and _LONGEST_LINE < len(lines[0]) <= 2 * _LONGEST_NAME:
        lines = textwrap.wrap(lines[0], _LONGEST_LINE, break_long_words=False)
    return "\n".join(
        line if len(line) <= _LONGEST_NAME else f"{line[:half]}…{line[1 - half :]}"
        for line in lines
    )


def most_influential(sizes: Floats) -> list[int]:
    """The inputs with the largest sizes, (d,), as many as can be named, in their own order."""
    return sorted(np.argsort(-sizes, kind="stable")[:MOST_NAMES].tolist())


class _LogTicks(ticker.Locator):
    """A few round numbers, however much or little a log axis spans."""

    def __call__(self) -> Any:
        return self.tick_values(*self.axis.get_view_interval())  # type: ignore[union-attr]

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((max(vmin, 1e-300), max(vmax, 1e-300)))
        if high < 6 * low:
            return ticker.MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high)
        powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        if high < 200 * low:
            return np.outer(10.0**powers, [1, 2, 5] if high < 30 * low else [1, 3]).ravel()
        return 10.0 ** powers[powers % math.ceil(math.log10(high / low) / 5) == 0]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return ticker.LogLocator.nonsingular(self, v0, v1)


class _LogLabels(ticker.Formatter):
    """Plain numbers if all in view are short, and otherwise multiples of powers of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        ends = self.axis.get_view_interval()  # type: ignore[union-attr]
        if min(ends) > 3e-4 and max(ends) < 3e4:
            return f"{x:g}"
        digits, power = f"{x:e}".split("e")
        factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\times}}"
        return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$"


def set_scale(ax: Axes, side: Side, log: bool) -> None:
    """Give one side a linear or a log scale, with few enough labels that they cannot overlap."""
    axis = getattr(ax, f"{side}axis")
    if log:
        getattr(ax, f"set_{side}scale")("log")
        axis.set_major_locator(_LogTicks())
        axis.set_major_formatter(_LogLabels())
        axis.set_minor_formatter(ticker.NullFormatter())
    elif axis.get_scale() == "linear":
        axis.set_major_locator(
            ticker.MaxNLocator(4 if side == "x" else 6, steps=[1, 2, 5, 10], min_n_ticks=3)
        )
        axis.set_major_formatter(formatter := ticker.ScalarFormatter(useMathText=True))
        formatter.set_powerlimits((-3, 4))
        if side == "x" and not 1e-2 <= np.abs(ax.get_xlim()).max() < 1e4:
            axis.labelpad = 13  # The name goes below the power of ten, and not into it.


def over_decades(low: float, median: float, high: float) -> bool:
    """Whether values span decades, and their median is nearer the middle of a log axis."""
    if not 0 < _LOG_RATIO * low <= high:
        return False
    on_log, on_linear = math.log(median / low) / math.log(high / low), (median - low) / (high - low)
    return abs(on_log - 0.5) < abs(on_linear - 0.5)


def _extent(inputs: Inputs, axis: int, runs: Tensor | None) -> tuple[float, float, float]:
    """An input's ends, or its central 99.9% if it is unbounded, with its median between.

    The median of an input that was given only by its ends is that of any `runs`, (n, d).
    """
    fractions = torch.tensor([[0.0005], [0.5], [0.9995]], dtype=torch.float64)
    low, median, high = inputs.quantiles(fractions.expand(3, inputs.dim))[:, axis].tolist()
    if isinstance(inputs.coordinate_distributions[axis], NormalCoordinate):
        return low, median, high
    if runs is not None and inputs.coordinate_distributions[axis] is None:
        median = float(runs[:, axis].median().clamp(inputs.lower[axis], inputs.upper[axis]))
    return inputs.lower[axis], median, inputs.upper[axis]


def span(inputs: Inputs, axis: int, runs: Tensor | None = None) -> Tensor:
    """Values that are evenly spaced along an input's `input_axis`, or its levels' indices."""
    if axis in inputs.categories:
        return torch.arange(len(inputs.categories[axis].levels), dtype=torch.float64)
    low, median, high = _extent(inputs, axis, runs)
    spaced = np.geomspace if over_decades(low, median, high) else np.linspace
    return torch.from_numpy(spaced(low, high, _LINE_POINTS))


def input_axis(
    ax: Axes, side: Side, inputs: Inputs, axis: int, names: Names = None, runs: Tensor | None = None
) -> None:
    """Make one side show an input: its name, and its levels or a scale that suits it."""
    getattr(ax, f"set_{side}label")(name_of(chosen_names(names, inputs.names, inputs.dim), axis))
    if axis in inputs.categories:
        levels = [str(level) for level in inputs.categories[axis].levels]
        label_inputs(ax, levels, len(levels), side)
        getattr(ax, f"set_{side}lim")(-0.5, len(levels) - 0.5)
    else:
        set_scale(ax, side, over_decades(*_extent(inputs, axis, runs)))


def column(values: Tensor, output: int) -> Floats:
    """One output's values, (n,), from (n,) or (n, outputs)."""
    return values.reshape(len(values), -1)[:, output].numpy(force=True)


def interval(prediction: Prediction, output: int) -> tuple[Floats, Floats, Floats]:
    """One output's mean, and the ends of its 95% interval."""
    low, high = prediction.quantile([0.025, 0.975])
    return column(prediction.mean, output), column(low, output), column(high, output)


def draw_band(
    ax: Axes, x: Tensor, prediction: Prediction, output: int, joined: bool = True
) -> None:
    """One output's mean and its 95% band. Unless they are `joined`, as a bar at each x."""
    (mean, low, high), at = interval(prediction, output), x.numpy(force=True)
    (line,) = ax.plot(at, mean, "-" if joined else "o", label="mean")
    if joined:
        ax.fill_between(at, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label="95%")
    else:
        ax.vlines(at, low, high, color=line.get_color(), alpha=0.4, linewidth=4, label="95%")
    set_scale(ax, "y", log=False)


def output_places(outputs: Outputs) -> Floats:
    """Where to draw the outputs, (m, 1) or (m, 2). Unlabelled ones are drawn by their number."""
    if outputs.coordinates is None and (outputs.named or len(outputs) == 1):
        raise ValueError(
            f"This plot needs a curve or a field; the model has {outputs}. Give `outputs=` as "
            "coordinates, or use `plot.slice` and `plot.sobol` for one output."
        )
    if outputs.coordinates is None:
        return np.arange(float(len(outputs)))[:, None]
    varies = np.ptp(outputs.coordinates, axis=0) > 0
    if not 1 <= varies.sum() <= 2:
        raise ValueError(
            f"This plot needs outputs along one or two coordinates; got {varies.sum()}. Draw a cut "
            "through `model.predict(x, outputs=...)` yourself."
        )
    return outputs.coordinates[:, varies]


def coordinate_axis(ax: Axes, outputs: Outputs, places: Floats) -> None:
    """Make the x axis show a curve's coordinate, whose values are `places`, (m,)."""
    ax.set_xlabel("output" if outputs.coordinates is None else "coordinate")
    set_scale(ax, "x", over_decades(places.min(), float(np.median(places)), places.max()))


def draw_map(ax: Axes, places: Floats, values: Floats, **style: Any) -> Any:
    """Colour the plane by values (m,) at places (m, 2), which need not lie on a grid."""
    (across, columns), (up, rows) = (np.unique(each, return_inverse=True) for each in places.T)
    if len(across) * len(up) <= 2 * len(values):
        table = np.full((len(up), len(across)), np.nan)
        table[rows, columns] = values
        drawn: Any = ax.pcolormesh(across, up, table, rasterized=True, **style)
    else:
        # Marks leave any holes in a mesh open, where a triangulation would paint over them.
        size = np.clip(20_000 / len(values), 1, 60)
        drawn = ax.scatter(
            places[:, 0], places[:, 1], size, values, linewidths=0, rasterized=True, **style
        )
    ax.set(xlabel="coordinate 0", ylabel="coordinate 1")
    set_scale(ax, "x", log=False)
    set_scale(ax, "y", log=False)
    return drawn


def draw_leaders(ax: Axes, places: Floats, leaders: Floats, labels: dict[int, str]) -> None:
    """A map in which each labelled input has a colour. `leaders` (m,) are inputs, or NaN."""
    colours = [f"C{index}" for index in range(len(labels))] + ["0.85"]
    codes = np.select([leaders == each for each in labels], range(len(labels)), len(labels))
    style = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    draw_map(ax, places, codes + 0 * leaders, **style)
    for code, label in enumerate([*labels.values(), "other"]):
        if (codes + 0 * leaders == code).any():
            ax.fill([], [], color=colours[code], label=label)
    legend_above(ax)


def legend_above(ax: Axes) -> None:
    """A legend outside axes that are full, in as many columns as fit."""
    longest = max(map(len, ax.get_legend_handles_labels()[1]), default=0)
    if longest:
        style = {"frameon": False, "borderaxespad": 0, "fontsize": "x-small", "handlelength": 0.9}
        columns = 3 if longest <= _LONGEST_KEY // 2 + 1 else 2
        legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, **style)
