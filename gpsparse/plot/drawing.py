"""What the plots share: axes, labels and bands."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpsparse.inputs.distributions import NormalCoordinate
from gpsparse.inputs.space import Inputs
from gpsparse.surrogate import Prediction

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("gpsparse.plot needs matplotlib. Run `pip install matplotlib`.") from error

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


def span(inputs: Inputs, axis: int) -> Tensor:
    """Evenly spaced values along an input: the central 99.9% of one that is unbounded."""
    lower, upper = inputs.lower[axis], inputs.upper[axis]
    if isinstance(inputs.coordinate_distributions[axis], NormalCoordinate):
        fractions = torch.tensor([[0.0005], [0.9995]], dtype=torch.float64).expand(2, inputs.dim)
        lower, upper = inputs.quantiles(fractions)[:, axis].tolist()
    return torch.linspace(lower, upper, 401, dtype=torch.float64)


def draw_band(ax: Axes, x: Tensor, prediction: Prediction, output: int) -> None:
    """One output's mean, and its 95% band."""
    parts = prediction.mean, *prediction.quantile([0.025, 0.975])
    mean, low, high = (part.reshape(len(x), -1)[:, output].cpu() for part in parts)
    (line,) = ax.plot(x, mean, label="mean")
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label="95%")
    ax.locator_params(nbins=5)
