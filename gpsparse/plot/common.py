"""What the plots share."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gpsparse.grids.laws import NormalLaw
from gpsparse.grids.layout import Layout

Names = Sequence[str] | None


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def name_of(names: Names, axis: int) -> str:
    return f"x{axis}" if names is None else names[axis]


def label_inputs(ax: Axes, names: Names, dim: int) -> None:
    """Name up to 20 of the inputs along the horizontal axis."""
    shown = range(0, dim, -(-dim // 20))
    labels = [name_of(names, axis) for axis in shown]
    ax.set_xticks(shown, labels, rotation=90 * (dim > 10 or len("".join(labels)) > 40))


def span(layout: Layout, axis: int) -> Tensor:
    """Evenly spaced values along an input: the central 99.9% of one that is unbounded."""
    lower, upper = layout.box.lower[axis], layout.box.upper[axis]
    if isinstance(layout.box.laws[axis], NormalLaw):
        fractions = torch.tensor([[0.0005], [0.9995]], dtype=torch.float64).expand(2, layout.dim)
        lower, upper = layout.box.quantiles(fractions)[:, axis].tolist()
    return torch.linspace(lower, upper, 401, dtype=torch.float64)


def draw_band(ax: Axes, x: Tensor, mean: Tensor, deviation: Tensor) -> None:
    """A posterior mean, and its 95% band."""
    (line,) = ax.plot(x, mean, label="mean")
    band = mean - 1.96 * deviation, mean + 1.96 * deviation
    ax.fill_between(x, *band, color=line.get_color(), alpha=0.25, linewidth=0, label="95%")
    ax.locator_params(nbins=5)
