"""`report`: one HTML page on a surrogate, for a reader who will never run it.

This module finds the figures and draws the plots, and report.html has the words. Names and messages
are the user's text, so they stay out of the plots and are escaped by the template.
"""

import base64
import io
import warnings
from dataclasses import dataclass
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from gpytorch.models import ExactGP

from gpsparse import analysis
from gpsparse._checks import as_float64
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.labels import by_label
from gpsparse.inputs.space import Inputs
from gpsparse.models.gp import as_surrogate
from gpsparse.surrogate import Prediction, Surrogate, outputs_of

_LEVEL = 0.95
# What a page shows at most: outputs in detail, and for each its inputs, plots and plotted runs.
_OUTPUTS, _INPUTS, _EFFECTS, _DOTS = 8, 15, 6, 500
_FAILURES = 50
# An input with less than this share of the variance gets no plot.
_LEAST_SHARE = 0.005
# Without closed forms, a main effect is an average over this many points. Its error is that of so
# many sample paths, averaged over fewer.
_AVERAGED_POINTS, _PATHS, _PATH_POINTS = 512, 64, 64
# A warning is given for an error above this part of the output's standard deviation.
_POOR = 0.25
_BLUE, _RED = "#1f5fa8", "#c2410c"


@dataclass
class Accuracy:
    """One output's runs, (n,), beside predictions made without them, and their 95% intervals."""

    observed: Floats
    predicted: Floats
    low: Floats
    high: Floats
    #: The standard deviation of the output over all runs.
    spread: float

    @property
    def error(self) -> float:
        """The root mean square."""
        return float(np.sqrt(np.mean((self.observed - self.predicted) ** 2)))

    @property
    def relative_error(self) -> float:
        return self.error / self.spread if self.spread else 0.0

    @property
    def worst(self) -> float:
        return float(np.abs(self.observed - self.predicted).max())

    @property
    def inside(self) -> Any:
        rounding = 1e-13 * np.abs(self.observed)
        return (self.low - rounding <= self.observed) & (self.observed <= self.high + rounding)

    @property
    def coverage(self) -> float:
        return float(self.inside.mean())

    @property
    def bars_hold(self) -> bool:
        """False if they cover under 90%, which right bars would do under once in a hundred."""
        by_chance = scipy.stats.binom.cdf(self.inside.sum(), len(self.observed), _LEVEL)
        return bool(self.coverage >= 0.9 or by_chance > 0.01)


def _is_on_grid(surrogate: Surrogate) -> bool:
    return hasattr(surrogate, "closed_forms")


def _columns(values: Any) -> Floats:
    return as_float64(values, "y").numpy(force=True).reshape(len(values), -1)


@torch.no_grad()
def accuracy_of(surrogate: Surrogate, test: Any = None) -> tuple[str, list[Accuracy]]:
    """Each output's accuracy, on the best unseen runs there are.

    Those are named by the first result: the user's "test" runs (x, y), a campaign's "validation"
    runs, or else every run by "cross-validation".
    """
    history, runs, names = surrogate.history, _columns(surrogate.runs[1]), outputs_of(surrogate)
    source = "test"
    if test is None and history and history.validation_points:
        source, test = "validation", (history.validation_points, history.validation_values)
        if np.isnan(_columns(test[1])).all(0).any():
            test = None
    if test is None:
        residuals, variances = analysis.leave_one_out(surrogate)
        source, observed = "cross-validation", runs
        prediction = Prediction(surrogate.runs[1] - residuals, lambda: variances)
    else:
        observed = _columns(by_label(test[1], names.names, "test", named=names.named))
        prediction = surrogate.predict(test[0])
        shape = len(prediction.mean), len(names)
        if observed.shape != shape or not np.isfinite(observed).any(0).all():
            raise ValueError(
                f"The test runs need values of shape {shape}, and one or more per output; got "
                f"{np.isfinite(observed).sum()} values in shape {observed.shape}."
            )
    ends = prediction.quantile([(1 - _LEVEL) / 2, (1 + _LEVEL) / 2])
    parts = np.stack([observed, *map(_columns, (prediction.mean, *ends))])
    found = []
    for columns, own in zip(parts.transpose(2, 0, 1), runs.T):
        usable, everything = np.isfinite(columns[:2]).all(0), np.append(own, columns[0])
        spread = np.nanstd(everything if source == "cross-validation" else columns[0])
        spread = spread or np.nanstd(everything)
        is_flat = spread <= 1e-13 * np.nanmax(np.abs(everything))
        observations, means, low, high = columns[:, usable]
        found.append(Accuracy(observations, means, low, high, 0.0 if is_flat else float(spread)))
    return source, found


class _Effect(NamedTuple):
    """The average output, (M, outputs), and its standard deviation, as one input takes M values."""

    values: Floats
    mean: Floats
    deviation: Floats


@torch.no_grad()
def report(
    model: Surrogate | ExactGP,
    path: str | PathLike[str],
    *,
    test: tuple[Any, Any] | None = None,
    title: str | None = None,
) -> None:
    """Write one HTML page that needs no other file, no script and no network. Needs `plot`.

    It gives the error on unseen runs, whether the error bars hold, the inputs' shares of the
    variance and their main effects, the failed runs, and warnings.

    Args:
        test: New runs (x, y) on which to measure the error. Default: a campaign's validation runs
            if it has any, and otherwise cross-validation.
    """
    import jinja2

    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "A report needs gpsparse's `plot` extra. Run `pip install matplotlib`."
        ) from error

    surrogate = as_surrogate(model)
    inputs, outputs, history = surrogate.inputs, outputs_of(surrogate), surrogate.history
    source, accuracies = accuracy_of(surrogate, test)
    shown = np.unique(np.linspace(0, len(outputs) - 1, _OUTPUTS).round().astype(int)).tolist()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", analysis.SamplingWarning)
        alone, total = _shares(model, inputs)
        ranked = {at: np.argsort(-total[at], kind="stable").tolist() for at in shown}
        plotted = {
            at: [j for j in ranked[at][:_EFFECTS] if total[at, j] > _LEAST_SHARE] for at in shown
        }
        effects = {axis: _effect(model, inputs, axis) for axis in set().union(*plotted.values())}

    def section(at: int) -> dict[str, Any]:
        curves = [effects[axis].mean[:, at] for axis in plotted[at]] or [np.zeros(1)]
        span = min(map(np.min, curves)), max(map(np.max, curves))
        return {
            "name": outputs.names[at],
            "accuracy": accuracies[at],
            "parity": _parity_plot(accuracies[at]),
            "errors": _error_plot(accuracies[at]),
            "shares": [(inputs.names[j], alone[at, j], total[at, j]) for j in ranked[at][:_INPUTS]],
            "rest": total[at, ranked[at][_INPUTS:]].tolist(),
            "effects": [
                {
                    "name": inputs.names[axis],
                    "levels": getattr(inputs.categories.get(axis), "levels", ()),
                    "plot": _effect_plot(effects[axis], at, span, axis in inputs.categories),
                }
                for axis in plotted[at]
            ],
        }

    x, y = _all_runs(surrogate)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"figure": _figure, "percent": _percent}
    template = resources.files("gpsparse").joinpath("report.html").read_text("utf-8")
    page = environment.from_string(template).render(
        title=title or ", ".join(outputs.names[:3]) + ", …" * (len(outputs) > 3),
        on_grid=_is_on_grid(surrogate),
        source=source,
        runs=len(x),
        inputs=[_described(inputs, axis, x[:, axis]) for axis in range(inputs.dim)],
        correlated=inputs.correlation is not None,
        output_count=len(outputs),
        sections=[section(at) for at in shown],
        failures=_failures(surrogate, x, y),
        failed=int(np.isnan(y).any(1).sum()),
        choice=getattr(history, "choice", ""),
        warnings=[
            *_warnings(surrogate, accuracies, x, y),
            *dict.fromkeys(str(each.message) for each in caught),
        ],
    )
    Path(path).write_text(page, encoding="utf-8", errors="replace")


def _shares(model: Any, inputs: Inputs) -> tuple[Floats, Floats]:
    """Each input's share of the variance by itself and in all, (outputs, d)."""
    if inputs.correlation is None:
        alone, total = analysis.sobol_indices(model)
    else:
        alone = total = analysis.shapley_effects(model)
    least, most = (part.reshape(-1, inputs.dim).numpy(force=True) for part in (alone, total))
    return np.minimum(least, most), most


def _effect(model: Any, inputs: Inputs, axis: int) -> _Effect:
    if axis in inputs.categories:
        values = np.arange(len(inputs.categories[axis].levels), dtype=np.float64)
    else:
        tails = torch.tensor([[0.001], [0.999]], dtype=torch.float64).expand(2, inputs.dim)
        ends = inputs.quantiles(tails)[:, axis].tolist()
        spans_decades = 0 < 100 * ends[0] < ends[1] and axis in [each[0] for each in inputs.scores]
        values = (np.geomspace if spans_decades else np.linspace)(ends[0], ends[1], 24)
    if _is_on_grid(surrogate := as_surrogate(model)):
        mean, variance = map(_columns, analysis.main_effect(model, axis, values))
        return _Effect(values, mean, np.sqrt(variance))
    # A plot needs two digits. `analysis.main_effect` would sample for four, at 50 times the cost.
    engine = torch.quasirandom.SobolEngine(inputs.dim, scramble=True, seed=0)
    drawn = inputs.from_uniform(engine.draw(_AVERAGED_POINTS, dtype=torch.float64))
    x = torch.stack([inputs.holding(drawn, axis, value) for value in values.tolist()])
    means = _columns(surrogate.predict(x.flatten(0, 1)).mean).reshape(*x.shape[:2], -1)
    paths = surrogate.sample_paths(_PATHS, seed=0)(x[:, :_PATH_POINTS].flatten(0, 1))
    errors = _columns(paths).reshape(_PATHS, len(x), _PATH_POINTS, -1) - means[:, :_PATH_POINTS]
    return _Effect(values, means.mean(1), errors.mean(2).std(0))


def _all_runs(surrogate: Surrogate) -> tuple[Floats, Floats]:
    """The points and values of the model's runs, then of any validation runs."""
    (x, y), history = map(_columns, surrogate.runs), surrogate.history
    if not (history and history.validation_points):
        return x, y
    held = _columns(history.validation_points), _columns(history.validation_values)
    return np.concatenate([x, held[0]]), np.concatenate([y, held[1]])


def _failures(surrogate: Surrogate, x: Floats, y: Floats) -> list[tuple[list[Any], str]]:
    """The first failed runs: the inputs of each, and what went wrong."""
    reasons, names = getattr(surrogate.history, "failures", {}), outputs_of(surrogate).names
    failures = []
    for row in np.flatnonzero(np.isnan(y).any(1))[:_FAILURES].tolist():
        lacking = [names[at] for at in np.flatnonzero(np.isnan(y[row]))]
        reason = "No value" + f" of {', '.join(lacking[:5])}" * (len(lacking) < len(names))
        point = [column[0] for column in surrogate.inputs.labelled(x[row : row + 1]).values()]
        failures.append((point, reasons.get(row, reason)))
    return failures


def _described(inputs: Inputs, axis: int, runs: Floats) -> tuple[str, str, str]:
    """An input's name, its distribution, and the values that were run."""
    name = inputs.names[axis]
    if axis in inputs.categories:
        choice = inputs.categories[axis]
        shares = (
            f"{level} ({chance:.0%})" for level, chance in zip(choice.levels, choice.probabilities)
        )
        return name, ", ".join(shares), f"{len(np.unique(runs))} of {len(choice.levels)} levels"
    given = (inputs.distributions or {}).get(name)
    if given is None or isinstance(given, tuple):
        text = f"uniform from {_figure(inputs.lower[axis], 4)} to {_figure(inputs.upper[axis], 4)}"
    else:
        family = {"norm": "normal", "lognorm": "lognormal"}.get(given.dist.name, given.dist.name)
        low, middle, high = (_figure(value, 4) for value in given.ppf([0.025, 0.5, 0.975]))
        text = f"{family}: median {middle}, with 95% from {low} to {high}"
    return name, text, f"{_figure(runs.min(), 4)} to {_figure(runs.max(), 4)}"


def _warnings(surrogate: Surrogate, accuracies: list[Accuracy], x: Floats, y: Floats) -> list[str]:
    outputs, inputs, failed = outputs_of(surrogate).names, surrogate.inputs, np.isnan(y).any(1)
    noise = np.broadcast_to(getattr(surrogate.history, "noise", 0.0), len(outputs))
    unvaried = [
        name for name, column in zip(inputs.names, x[~np.isnan(y).all(1)].T) if not np.ptp(column)
    ]
    by_message: dict[str, Any] = {
        f"The error is over {_POOR:.0%} of the variation in {{}}. Take the surrogate and its "
        "sensitivities as rough, and add runs.": [
            each.relative_error > _POOR for each in accuracies
        ],
        "The error bars are too narrow for {}: far fewer than 95% of the unseen runs lie within "
        "them.": [not each.bars_hold for each in accuracies],
        "Fewer than 20 runs measure the error in {}, so that figure is itself uncertain.": [
            len(each.observed) < 20 for each in accuracies
        ],
        "The runs scatter about a smooth trend in {}. The surrogate follows the trend, and its "
        "error bars include the scatter.": noise > 0,
        "Every run gave the same value of {}.": [not each.spread for each in accuracies],
    }
    messages = [
        message.format(_in_words([name for name, flag in zip(outputs, flags) if flag]))
        for message, flags in by_message.items()
        if any(flags)
    ]
    if unvaried:
        messages.append(f"No run varied {_in_words(unvaried)}, so nothing is known of that effect.")
    if failed.any():
        messages.append(
            f"{failed.sum():,} of the {len(x):,} runs failed. The surrogate gives values where the "
            "simulator does not, and those have not been checked."
        )
    return messages


def _in_words(names: list[str]) -> str:
    *first, last = names if len(names) <= 6 else [*names[:5], f"{len(names) - 5:,} more"]
    return f"{', '.join(first)} and {last}" if first else last


def _figure(value: Any, digits: int = 2) -> str:
    """A number to so many significant digits, with an exponent only if it is far from 1."""
    if isinstance(value, str):
        return value
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.10g}" if 1e-3 <= abs(rounded) < 1e7 else f"{rounded:.{digits}g}"


def _percent(share: float) -> str:
    return f"{_figure(100 * share, 3 if share > 0.995 else 2)}%"


def _axes(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    ax = Figure((width, height), layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    ax.locator_params(nbins=5)
    return ax


def _embedded(ax: Any) -> str:
    """A plot as an address that holds the picture itself."""
    picture = io.BytesIO()
    ax.figure.savefig(
        picture, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Type", "Format"])
    )
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def _thinned(accuracy: Accuracy) -> Any:
    """The runs to plot: evenly spread in rank by their errors, from the smallest to the largest."""
    order = np.argsort(np.abs(accuracy.observed - accuracy.predicted))
    return order[np.linspace(0, len(order) - 1, min(len(order), _DOTS)).round().astype(int)]


def _parity_plot(accuracy: Accuracy) -> str:
    ax, rows = _axes(3.6, 3.1), _thinned(accuracy)
    ends = [accuracy.observed.min(), accuracy.observed.max()]
    ax.plot(ends, ends, color="0.6", linewidth=1)
    ax.plot(accuracy.observed[rows], accuracy.predicted[rows], ".", color=_BLUE, markersize=5)
    ax.set(xlabel="simulator", ylabel="surrogate")
    return _embedded(ax)


def _error_plot(accuracy: Accuracy) -> str:
    ax, rows = _axes(5.4, 3.1), _thinned(accuracy)
    rows = rows[np.argsort((accuracy.high - accuracy.low)[rows], kind="stable")]
    low, high, errors = (
        (part - accuracy.predicted)[rows]
        for part in (accuracy.low, accuracy.high, accuracy.observed)
    )
    ranks, inside = np.arange(len(rows)), accuracy.inside[rows]
    ax.fill_between(ranks, low, high, color=_BLUE, alpha=0.15, linewidth=0, step="mid")
    ax.plot(ranks[inside], errors[inside], ".", color=_BLUE, markersize=5)
    ax.plot(ranks[~inside], errors[~inside], "x", color=_RED, markersize=5)
    ax.set(xticks=[], xlabel="runs, from the narrowest interval to the widest")
    ax.set_ylabel("simulator − surrogate")
    return _embedded(ax)


def _effect_plot(effect: _Effect, output: int, span: tuple[float, float], is_choice: bool) -> str:
    """One output's plots share the `span` of their values, so that slopes can be compared."""
    ax, mean, half = _axes(3, 2.1), effect.mean[:, output], 1.96 * effect.deviation[:, output]
    if is_choice:
        ax.errorbar(effect.values + 1, mean, half, fmt="o", color=_BLUE, capsize=3)
        ax.set(xticks=(effect.values + 1)[:: len(mean) // 12 + 1], xlim=(0.5, len(mean) + 0.5))
    else:
        ax.plot(effect.values, mean, color=_BLUE)
        ax.fill_between(
            effect.values, mean - half, mean + half, color=_BLUE, alpha=0.15, linewidth=0
        )
        steps = np.diff(effect.values)
        if steps[-1] > 2 * steps[0]:
            ax.set_xscale("log")
    if margin := 0.08 * (span[1] - span[0]):
        ax.set_ylim(span[0] - margin, span[1] + margin)
    return _embedded(ax)
