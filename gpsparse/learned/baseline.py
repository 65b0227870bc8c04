"""A cheap model b of the simulator, corrected by a surrogate of what it misses: f = ρ b + δ.

This is Kennedy and O'Hagan's autoregressive model (Biometrika 87, 2000), fitted one level at a
time. The correction δ is an ordinary surrogate of either kind, so a corrected model can be the
baseline of the next level.
"""

from collections.abc import Callable
from os import PathLike
from typing import Any, NoReturn, Self

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse._checks import as_float64
from gpsparse.export import refusal
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.labels import by_label, positions_of
from gpsparse.inputs.space import Inputs
from gpsparse.learned.networks import serial_blas
from gpsparse.learned.process import Kernel, fit_kernel, initial_kernel
from gpsparse.surrogate import (
    History,
    Outputs,
    Prediction,
    Surrogate,
    from_state,
    loadable,
    outputs_of,
    save,
)
from gpsparse.tables import listed

# ρ comes from a dense GP on at most this many runs, in this many turns of kernel and ρ.
_MOST_RUNS, _TURNS, _EVALUATIONS = 200, 3, 20
# A baseline is used only if it lowers that GP's leave-one-out error to this share.
_USEFUL = 0.9
# A coarse model of the same quantity needs no scaling, and few runs fix ρ poorly. So ρ is 1 unless
# its estimate lowers the error to this share.
_WORTH_SCALING = 0.5
# More outputs than this share one ρ, which keeps the correction of a curve smooth along it.
_MOST_WEIGHTS = 8


class Baseline:
    """A surrogate, or a function of points (n, d), behind one interface. Values are (..., n, m).

    A surrogate may have fewer inputs than the simulator, or another order, if both have names.
    """

    def __init__(self, given: Any, inputs: Inputs) -> None:
        self.given, self.is_surrogate = given, isinstance(given, Surrogate)
        self._columns: Any = slice(None)
        if not self.is_surrogate and (isinstance(given, ExactGP) or not callable(given)):
            raise TypeError(
                "`baseline` needs a surrogate from `emulate` or `fit_runs`, or a function of "
                f"points (n, d); got a {type(given).__name__}. Wrap any other model in a function."
            )
        if self.is_surrogate:
            found = positions_of(given.inputs.names, inputs.names, "baseline")
            self._columns = slice(None) if None in found else found
            if None in found and (given.inputs.dim != inputs.dim or set(found) != {None}):
                raise ValueError(
                    f"`baseline` needs inputs among {listed(inputs.names)}; got "
                    f"{listed(given.inputs.names)}. Name them alike, or wrap it in a function."
                )

    def own(self, x: Any) -> Any:
        """The columns of points (..., d) that the baseline reads."""
        return x[..., self._columns]

    def order(self, outputs: Outputs | None) -> int | list[int] | None:
        """Where the simulator's outputs are among a surrogate's, if their names say otherwise."""
        theirs = outputs_of(self.given)
        if not (outputs and outputs.named and theirs.named) or outputs.names == theirs.names:
            return None
        if len(outputs) == len(theirs) == 1:
            return None
        return theirs.selection(outputs.names if len(outputs) > 1 else outputs.names[0])

    def predict(self, x: Tensor, outputs: Outputs | None) -> Prediction:
        """At points (..., n, d), with any named outputs put in the order of `outputs`."""
        if self.is_surrogate:
            several = len(outputs_of(self.given)) > 1
            return self.given.predict(self.own(x)).select(self.order(outputs), several)
        flat = x.reshape(-1, x.shape[-1])
        values = self.given(flat.clone())
        if outputs and outputs.named and np.ndim(values) != 1:
            values = by_label(values, outputs.names, "baseline(x)")
        values = as_float64(values, "baseline(x)")
        if values.ndim not in (1, 2) or len(values) != len(flat):
            raise ValueError(
                f"For points of shape {tuple(flat.shape)}, `baseline` needs to return one row for "
                f"each; got shape {tuple(values.shape)}. It receives a float64 tensor."
            )
        if not values.isfinite().all():
            point = flat[~values.reshape(len(flat), -1).isfinite().all(1)][0].tolist()
            raise ValueError(
                f"`baseline` needs to be finite everywhere; it is not at {point}. Pass a surrogate "
                "of it, which `emulate` can make in spite of failed runs."
            )
        mean = values.squeeze(1) if values.ndim == 2 else values
        mean = mean.reshape(*x.shape[:-1], *mean.shape[1:])
        return Prediction(mean, lambda: torch.zeros_like(mean))


class Differences:
    """Turns runs into the data y − ρ b of a correction, as more runs are appended.

    ρ is estimated again whenever the runs have doubled, so that in between a fit can go on from
    where it was.
    """

    def __init__(self, given: Any, inputs: Inputs) -> None:
        self._baseline, self._inputs = Baseline(given, inputs), inputs
        self._known: dict[bytes, Floats] = {}
        self._weights, self._estimated_from = np.zeros(1), 0

    def values(self, x: Floats, outputs: Outputs | None) -> Floats:
        """The baseline at points (n, d): (n, m). No point is evaluated twice."""
        if new := [point for point in x if point.tobytes() not in self._known]:
            with torch.no_grad():
                mean = self._baseline.predict(torch.tensor(np.array(new)), outputs).mean
            self._known.update(zip((p.tobytes() for p in new), mean.reshape(len(new), -1).numpy()))
        return np.array([self._known[point.tobytes()] for point in x])

    def __call__(self, x: Floats, y: Floats, outputs: Outputs | None) -> Floats:
        """(n, m), for runs x (n, d) and y (n, m). NaN stays NaN."""
        base = self.values(x, outputs)
        if base.shape != y.shape:
            raise ValueError(
                f"`baseline` needs the simulator's {y.shape[1]:,} outputs; got {base.shape[1]:,}. "
                "Wrap it in a function that gives each of them."
            )
        if len(x) >= 2 * self._estimated_from:
            with serial_blas():
                self._weights = _weights(self._inputs.features(x), y, base)
            self._estimated_from = len(x)
        return y - self._weights * base

    def error_ratio(self, x: Floats, y: Floats, outputs: Outputs | None) -> float:
        """‖δ‖ / ‖f‖ over the runs, which turns the correction's relative error into the model's."""
        return float(np.max(_size(self(x, y, outputs)) / _size(y).clip(min=1e-300)))

    def corrected(self, correction: Any, y: Floats) -> "CorrectedModel":
        """The whole model, from a surrogate of the differences and the values y of its runs."""
        values = torch.tensor(y).reshape(correction.runs[1].shape)
        return CorrectedModel(self._baseline.given, torch.tensor(self._weights), correction, values)

    def restored(self, correction: Any) -> "CorrectedModel":
        """`corrected`, with the runs' values worked back from the correction's."""
        x, differences = (part.numpy() for part in correction.runs)
        base = self.values(x, correction.outputs)
        return self.corrected(correction, differences.reshape(base.shape) + self._weights * base)


def _size(values: Floats) -> Floats:
    """The root mean square of each output, or of all together if there are many."""
    return np.sqrt(np.nanmean(values**2, axis=0 if values.shape[1] <= _MOST_WEIGHTS else None))


def _weights(features: Floats, y: Floats, base: Floats) -> Floats:
    """ρ for each output, (m,)."""
    together = y.shape[1] > _MOST_WEIGHTS
    weights = []
    for columns in [slice(None)] if together else np.arange(y.shape[1])[:, None]:
        rows = np.flatnonzero(np.isfinite(y[:, columns]).all(1))
        rows = np.random.default_rng(0).permutation(rows)[:_MOST_RUNS]
        weights.append(_weight(features[rows], y[rows][:, columns], base[rows][:, columns]))
    return np.broadcast_to(weights, y.shape[1]).copy()


def _weight(x: Floats, y: Floats, base: Floats) -> float:
    """The ρ that makes y − ρ b, (n, m), easiest to predict; 0 if the baseline does not help.

    It is the generalised least-squares slope, bᵀK⁻¹y / bᵀK⁻¹b, for a kernel K fitted to the
    differences. That looks at how the two vary from run to run, and ignores smooth offsets.
    """
    if len(x) < 4 or not np.ptp(base, axis=0).any():
        return 0.0
    y, base, kernel = y - y.mean(0), base - base.mean(0), initial_kernel(x)

    def refitted(differences: Floats, start: Kernel) -> Kernel:
        leading = np.linalg.svd(differences, full_matrices=False)[0][:, 0]
        return fit_kernel(x, leading * len(x) ** 0.5, start, _EVALUATIONS)

    def error(differences: Floats, kernel: Kernel) -> float:
        precision = kernel.precision(x)
        return float(np.linalg.norm(precision @ differences / precision.diagonal()[:, None]))

    alone, unscaled = (error(each, refitted(each, kernel)) for each in (y, y - base))
    weight = np.vdot(base, y) / np.vdot(base, base)
    for _ in range(_TURNS):
        kernel = refitted(y - weight * base, kernel)
        solved = kernel.precision(x) @ base
        weight = np.vdot(solved, y) / np.vdot(solved, base)
    scaled = error(y - weight * base, kernel)
    if unscaled < _USEFUL * alone and scaled > _WORTH_SCALING * unscaled:
        return 1.0
    return float(weight) if scaled < _USEFUL * alone else 0.0


class _Sum(Prediction):
    """Of independent errors. The distances from the mean to their quantiles add in squares."""

    def __init__(self, correction: Prediction, baseline: Prediction, weights: Tensor) -> None:
        self._parts = correction, baseline, weights
        super().__init__(
            correction.mean + weights * baseline.mean,
            lambda: correction.variance + weights**2 * baseline.variance,
        )

    def quantile(self, q: Any) -> Tensor:
        (correction, baseline, weights), scores = self._parts, self.normal_scores(q)
        first, second = (part.quantile(q) - part.mean for part in (correction, baseline))
        distance = torch.linalg.vector_norm(torch.stack([first, weights * second]), dim=0)
        return self.mean + scores.sign() * distance


@loadable(1)
class CorrectedModel:
    """The `Surrogate` ρ b + δ that `baseline=` gives. Its variance is ρ² Var b + Var δ.

    Attributes:
        baseline: b, as it was given.
        weights: ρ, shaped as one run's outputs. It is 0 where the baseline was of no use.
        correction: δ, a `SparseGridGP` or a `LearnedGP`.
    """

    history: History | None = None

    def __init__(self, baseline: Any, weights: Tensor, correction: Any, y: Tensor) -> None:
        self.baseline, self.correction = baseline, correction
        self.weights, self.runs = weights.reshape(y.shape[1:]), (correction.runs[0], y)
        self._baseline = Baseline(baseline, correction.inputs)

    @property
    def inputs(self) -> Inputs:
        return self.correction.inputs

    @property
    def outputs(self) -> Outputs:
        return self.correction.outputs

    def predict(self, x: Any, *, outputs: Any = None) -> Prediction:
        """As for any surrogate. Gradients in x need a baseline that torch can differentiate."""
        x, chosen = self.inputs.read(x), self.outputs.selection(outputs)
        correction = self.correction.predict(x, **({} if outputs is None else {"outputs": outputs}))
        if not self.weights.any():
            return correction
        baseline = self._baseline.predict(x, self.outputs).select(chosen, len(self.outputs) > 1)
        return _Sum(
            correction, baseline, self.weights if chosen is None else self.weights.view(-1)[chosen]
        )

    __call__ = predict

    def predictor(self) -> "CorrectedPredictor":
        """The posterior as functions of NumPy arrays. It pickles if the baseline does."""
        return CorrectedPredictor(self, self._baseline)

    def sample_paths(self, k: int, *, seed: int | None = None) -> Callable[[Any], Tensor]:
        """k functions drawn from the posterior: `paths(x)` is (k, n), or (k, n, outputs)."""
        return CorrectedPaths(self, self._baseline, k, seed)

    def cross_validation(self) -> tuple[Tensor, Tensor]:
        """The correction's. A run's difference holds the baseline's error there too."""
        return self.correction.cross_validation()

    def state(self) -> dict[str, Any]:
        """Both levels. A baseline that is a function is code, and is left out."""
        return {
            "kind": "CorrectedModel",
            "version": 1,
            "baseline": self.baseline.state() if self._baseline.is_surrogate else None,
            "weights": self.weights.clone(),
            "correction": self.correction.state(),
            "y": self.runs[1].clone(),
            "history": self.history and self.history.state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `state`, to which `load` adds any "function" that was the baseline."""
        baseline = state.get("function")
        if state["baseline"] is not None:
            baseline = from_state(state["baseline"] | {"function": baseline})
        elif baseline is None:
            raise ValueError(
                "This model needs its baseline, a function that no file can hold; got none. Open "
                "it with gpsparse.load(path, baseline=that_function)."
            )
        model = cls(baseline, state["weights"], from_state(state["correction"]), state["y"])
        model.history = state["history"] and History(**state["history"])
        return model

    def save(self, path: str | PathLike[str]) -> None:
        """Write `state()` to one file that holds no code. `gpsparse.load` reads it."""
        save(self, path)

    def export(self, path: str | PathLike[str]) -> NoReturn:
        raise refusal("a model with a baseline", "Export its `correction` and `baseline` apart.")

    def __repr__(self) -> str:
        name = type(self.baseline).__name__
        weights = np.array2string(self.weights.numpy(), precision=3, threshold=_MOST_WEIGHTS)
        return f"CorrectedModel({weights} × {name} + {type(self.correction).__name__})"


class CorrectedPaths:
    """Paths of the correction, plus ρ times independent paths of the baseline."""

    def __init__(self, model: CorrectedModel, baseline: Baseline, k: int, seed: int | None) -> None:
        self._model, self._baseline = model, baseline
        self._correction, self._base = model.correction.sample_paths(k, seed=seed), None
        if baseline.is_surrogate and model.weights.any():
            self._base = baseline.given.sample_paths(k, seed=None if seed is None else seed + 1)

    def __len__(self) -> int:
        return len(self._correction)

    def __call__(self, x: Any) -> Tensor:
        model, x = self._model, self._model.inputs.read(x)
        if self._base is not None:
            base, order = self._base(self._baseline.own(x)), self._baseline.order(model.outputs)
            base = base if order is None else base[..., order]
        else:
            base = self._baseline.predict(x, model.outputs).mean if model.weights.any() else 0
        return self._correction(x) + model.weights * base


class CorrectedPredictor:
    """`p(x)`, `p.variance(x)` and `p.gradient(x)`, as for any other `predictor()`."""

    def __init__(self, model: CorrectedModel, baseline: Baseline) -> None:
        self._model, self._baseline = model, baseline
        self._correction, self._weights = model.correction.predictor(), model.weights.numpy()

    def __call__(self, x: Any) -> Any:
        return self._correction(x) + self._weights * self._base(x, lambda p, _: p.mean)

    def variance(self, x: Any) -> Any:
        variance = self._base(x, lambda p, _: p.variance)
        return self._correction.variance(x) + self._weights**2 * variance

    def gradient(self, x: Any) -> Any:
        def slopes(prediction: Prediction, points: Tensor) -> Tensor:
            if not prediction.mean.requires_grad:
                raise NotImplementedError(
                    "A gradient needs a baseline that torch can differentiate; this one leaves "
                    "torch. Pass a surrogate of it as the baseline."
                )
            totals = prediction.mean.sum(0).reshape(-1)
            rows = [torch.autograd.grad(each, points, retain_graph=True)[0] for each in totals]
            return torch.stack(rows, 1).reshape(*prediction.mean.shape, -1)

        with torch.enable_grad():
            base = self._base(x, slopes, differentiate=True)
        return self._correction.gradient(x) + self._weights[..., None] * base

    def _base(
        self, x: Any, part: Callable[[Prediction, Tensor], Tensor], differentiate: bool = False
    ) -> Any:
        """Some part of the baseline's prediction, without a first dimension for a single point."""
        if not self._weights.any():
            return 0.0
        given = as_float64(self._model.inputs.in_order(x), "x").detach()
        points = torch.atleast_2d(given).clone().requires_grad_(differentiate)
        values = part(self._baseline.predict(points, self._model.outputs), points).numpy(force=True)
        return values[0] if given.ndim == 1 else values
