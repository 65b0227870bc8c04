"""A cheap model b of the simulator, corrected by a surrogate δ of what it misses.

Each output is f = ρ b + δ, which is Kennedy and O'Hagan's autoregressive model (Biometrika 87,
2000), or else f = b δ. A coarse mesh is often off by a share of the output, and that share is then
a simpler function than the difference. Levels are fitted one at a time. The correction δ is an
ordinary surrogate of either kind, so a corrected model can be the baseline of the next level.
"""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple, NoReturn, Self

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

# The form comes from a dense GP on at most this many runs, in this many turns of kernel and ρ.
_MOST_RUNS, _TURNS, _EVALUATIONS = 200, 3, 20
# A baseline is used only if it lowers that GP's leave-one-out error to this share.
_USEFUL = 0.9
# Few runs tell a product from a sum poorly, and a solver's error usually grows with its output. So
# where both are possible, a sum is taken only if it lowers the error to this share.
_WORTH_ADDING = 2 / 3
# A coarse model of the same quantity needs no scaling, and few runs fix ρ poorly. So ρ is 1 unless
# its estimate lowers the error to this share.
_WORTH_SCALING = 0.5
# More outputs than this share one form, which keeps the correction of a curve smooth along it.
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


class Form(NamedTuple):
    """How each output follows from the baseline b and the correction δ. Arrays or tensors, (m,).

    Attributes:
        weights: ρ, in f = ρ b + δ.
        multiplied: Where f = b δ instead. ρ is 1 there.
    """

    weights: Any
    multiplied: Any

    def _where(self, multiplied: Any, added: Any) -> Any:
        where = torch.where if torch.is_tensor(self.multiplied) else np.where
        return where(self.multiplied, multiplied, added)

    def per_baseline(self, correction: Any) -> Any:
        """∂f / ∂b."""
        return self._where(correction, self.weights)

    def per_correction(self, base: Any) -> Any:
        """∂f / ∂δ."""
        return self._where(base, 1.0)

    def whole(self, base: Any, correction: Any) -> Any:
        """f."""
        return self.per_baseline(correction) * base + self._where(0.0, correction)

    def correction(self, base: Any, whole: Any) -> Any:
        """δ."""
        return (whole - self._where(0.0, self.weights * base)) / self.per_correction(base)


class Differences:
    """Turns runs into the data of a correction, y − ρ b or y / b, as more runs are appended.

    The form is chosen again whenever the runs have doubled, so that in between a fit can go on from
    where it was. A new run that rules out a ratio also prompts that.
    """

    def __init__(self, given: Any, inputs: Inputs) -> None:
        self._baseline, self._inputs = Baseline(given, inputs), inputs
        self._known: dict[bytes, Floats] = {}
        self._form, self._chosen_from = Form(np.zeros(1), np.zeros(1, dtype=bool)), 0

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
        ruled_out = self._form.multiplied & ~_keep_one_sign(y, base)
        if len(x) >= 2 * self._chosen_from or ruled_out.any():
            with serial_blas():
                self._form = _best_form(self._inputs.features(x), y, base)
            self._chosen_from = len(x)
        return self._form.correction(base, y)

    def error_ratio(self, x: Floats, y: Floats, outputs: Outputs | None) -> float:
        """The correction's part of f over f, in size. It converts their relative errors."""
        part = self(x, y, outputs) * self._form.per_correction(self.values(x, outputs))
        return float(np.max(_size(part) / _size(y).clip(min=1e-300)))

    def corrected(self, correction: Any, y: Floats) -> "CorrectedModel":
        """The whole model, from a surrogate of the differences and the values y of its runs."""
        values = torch.tensor(y).reshape(correction.runs[1].shape)
        form = Form(*map(torch.tensor, self._form))
        model = CorrectedModel(self._baseline.given, form, correction, values)
        base = self.values(correction.runs[0].numpy(), correction.outputs)
        sizes = np.sqrt(np.mean(self._form.per_correction(base) ** 2, 0))
        noise = (sizes * correction.history.noise).reshape(model.weights.shape).tolist()
        model.history = replace(correction.history, noise=noise)
        return model

    def restored(self, correction: Any) -> "CorrectedModel":
        """`corrected`, with the runs' values worked back from the correction's."""
        x, differences = (part.numpy() for part in correction.runs)
        base = self.values(x, correction.outputs)
        return self.corrected(correction, self._form.whole(base, differences.reshape(base.shape)))


def _size(values: Floats) -> Floats:
    """The root mean square of each output, or of all together if there are many."""
    return np.sqrt(np.nanmean(values**2, axis=0 if values.shape[1] <= _MOST_WEIGHTS else None))


def _keep_one_sign(y: Floats, base: Floats) -> Any:
    """For each output, whether its values (n, m) and the baseline's all lie on one side of 0."""
    both = np.concatenate([y, base])
    return ~(both <= 0).any(0) | ~(both >= 0).any(0)


def _best_form(features: Floats, y: Floats, base: Floats) -> Form:
    """For runs at these features (n, p), with values and the baseline's (n, m)."""
    together, one_sign = y.shape[1] > _MOST_WEIGHTS, _keep_one_sign(y, base)
    forms = []
    for columns in [slice(None)] if together else np.arange(y.shape[1])[:, None]:
        rows = np.flatnonzero(np.isfinite(y[:, columns]).all(1))
        rows = np.random.default_rng(0).permutation(rows)[:_MOST_RUNS]
        values = y[rows][:, columns], base[rows][:, columns]
        forms.append(_shared_form(features[rows], *values, one_sign[columns].all()))
    return Form(*(np.broadcast_to(part, y.shape[1]).copy() for part in zip(*forms)))


def _shared_form(x: Floats, y: Floats, base: Floats, may_multiply: bool) -> Form:
    """The one form that makes outputs y, (n, m), easiest to predict. ρ is 0 if none helps.

    An estimate of ρ is the generalised least-squares slope, bᵀK⁻¹y / bᵀK⁻¹b, for a kernel K fitted
    to the differences. That looks at how the two vary from run to run, and ignores smooth offsets.
    """
    if len(x) < 4 or not np.ptp(base, axis=0).any():
        return Form(0.0, False)

    def refitted(values: Floats, start: Kernel) -> Kernel:
        leading = np.linalg.svd(values - values.mean(0), full_matrices=False)[0][:, 0]
        return fit_kernel(x, leading * len(x) ** 0.5, start, _EVALUATIONS)

    def error(form: Form, kernel: Kernel | None = None) -> float:
        """The size of the leave-one-out errors, in the units of y."""
        values = form.correction(base, y)
        precision = (kernel or refitted(values, initial_kernel(x))).precision(x)
        errors = precision @ (values - values.mean(0)) / precision.diagonal()[:, None]
        return float(np.linalg.norm(errors * form.per_correction(base)))

    varying, target, kernel = base - base.mean(0), y - y.mean(0), initial_kernel(x)
    weight = np.vdot(varying, target) / np.vdot(varying, varying)
    for _ in range(_TURNS):
        kernel = refitted(y - weight * base, kernel)
        solved = kernel.precision(x) @ varying
        weight = np.vdot(solved, target) / np.vdot(solved, varying)
    unused, scaled = Form(0.0, False), Form(float(weight), False)
    unscaled, product = Form(1.0, False), Form(1.0, True)
    unscaled_error = error(unscaled)
    if may_multiply and unscaled_error > _WORTH_ADDING * (product_error := error(product)):
        unscaled, unscaled_error = product, product_error
    useful, scaled_error = _USEFUL * error(unused), error(scaled, kernel)
    if unscaled_error < useful and scaled_error > _WORTH_SCALING * unscaled_error:
        return unscaled
    return scaled if scaled_error < useful else unused


class _Combined(Prediction):
    """Of independent errors. The distances from the mean to their quantiles add in squares."""

    def __init__(self, correction: Prediction, baseline: Prediction, form: Form) -> None:
        self._parts = parts = (
            (correction, form.per_correction(baseline.mean)),
            (baseline, form.per_baseline(correction.mean)),
        )
        super().__init__(
            form.whole(baseline.mean, correction.mean),
            lambda: torch.add(*(slope**2 * part.variance for part, slope in parts)),
        )

    def quantile(self, q: Any) -> Tensor:
        scores, opposite = self.normal_scores(q), 1 - as_float64(q, "q")
        distances = [
            slope * (part.quantile(q).where(slope >= 0, part.quantile(opposite)) - part.mean)
            for part, slope in self._parts
        ]
        return self.mean + scores.sign() * torch.linalg.vector_norm(torch.stack(distances), dim=0)


@loadable(1)
class CorrectedModel:
    """The `Surrogate` that `baseline=` gives: ρ b + δ, or b δ. The errors of both are in its bars.

    Attributes:
        baseline: b, as it was given.
        weights: ρ, shaped as one run's outputs. It is 0 where the baseline was of no use.
        multiplied: Likewise, whether the output is b δ. Its weight is then 1.
        correction: δ, a `SparseGridGP` or a `LearnedGP`.
    """

    history: History | None = None

    def __init__(self, baseline: Any, form: Form, correction: Any, y: Tensor) -> None:
        self.baseline, self.correction, self.runs = baseline, correction, (correction.runs[0], y)
        self.weights, self.multiplied = (part.reshape(y.shape[1:]) for part in form)
        self._baseline = Baseline(baseline, correction.inputs)

    @property
    def _form(self) -> Form:
        return Form(self.weights, self.multiplied)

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
        form = self._form if chosen is None else Form(*(p.view(-1)[chosen] for p in self._form))
        return _Combined(correction, baseline, form)

    __call__ = predict

    def predictor(self) -> "CorrectedPredictor":
        """The posterior as functions of NumPy arrays. It pickles if the baseline does."""
        return CorrectedPredictor(self, self._baseline, self._form)

    def sample_paths(self, k: int, *, seed: int | None = None) -> Callable[[Any], Tensor]:
        """k functions drawn from the posterior: `paths(x)` is (k, n), or (k, n, outputs)."""
        return CorrectedPaths(self, self._baseline, self._form, k, seed)

    def cross_validation(self) -> tuple[Tensor, Tensor]:
        """The correction's, in the units of f. A run's δ holds the baseline's error there too."""
        residuals, variances = self.correction.cross_validation()
        slopes = self._form.per_correction(self.runs[1] / self.correction.runs[1])
        return slopes * residuals, slopes**2 * variances

    def state(self) -> dict[str, Any]:
        """Both levels. A baseline that is a function is code, and is left out."""
        return {
            "kind": "CorrectedModel",
            "version": 1,
            "baseline": self.baseline.state() if self._baseline.is_surrogate else None,
            "weights": self.weights.clone(),
            "multiplied": self.multiplied.clone(),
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
        weights = state["weights"]
        form = Form(weights, state.get("multiplied", torch.zeros_like(weights, dtype=torch.bool)))
        model = cls(baseline, form, from_state(state["correction"]), state["y"])
        model.history = state["history"] and History(**state["history"])
        return model

    def save(self, path: str | PathLike[str]) -> None:
        """Write `state()` to one file that holds no code. `gpsparse.load` reads it."""
        save(self, path)

    def export(self, path: str | PathLike[str]) -> NoReturn:
        raise refusal("a model with a baseline", "Export its `correction` and `baseline` apart.")

    def __repr__(self) -> str:
        base, correction = type(self.baseline).__name__, type(self.correction).__name__
        if self.multiplied.all():
            return f"CorrectedModel({base} × {correction})"
        weights = np.array2string(self.weights.numpy(), precision=3, threshold=_MOST_WEIGHTS)
        products = [self.outputs.names[at] for at in np.flatnonzero(self.multiplied.numpy())]
        others = f"; their product for {listed(products)}" if products else ""
        return f"CorrectedModel({weights} × {base} + {correction}{others})"


class CorrectedPaths:
    """Paths of the correction, combined with independent paths of the baseline."""

    def __init__(
        self, model: CorrectedModel, baseline: Baseline, form: Form, k: int, seed: int | None
    ) -> None:
        self._model, self._baseline, self._form = model, baseline, form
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
        return self._form.whole(base, self._correction(x))


class CorrectedPredictor:
    """`p(x)`, `p.variance(x)` and `p.gradient(x)`, as for any other `predictor()`."""

    def __init__(self, model: CorrectedModel, baseline: Baseline, form: Form) -> None:
        self._model, self._baseline = model, baseline
        self._correction = model.correction.predictor()
        self._form = Form(*(part.numpy() for part in form))

    def __call__(self, x: Any) -> Any:
        return self._form.whole(self._base(x, lambda p, _: p.mean), self._correction(x))

    def _slopes(self, x: Any) -> tuple[Any, Any]:
        """∂f / ∂δ and ∂f / ∂b. Only a product needs the two means for them."""
        base = correction = 1.0
        if self._form.multiplied.any():
            base, correction = self._base(x, lambda p, _: p.mean), self._correction(x)
        return self._form.per_correction(base), self._form.per_baseline(correction)

    def variance(self, x: Any) -> Any:
        (first, second), base = self._slopes(x), self._base(x, lambda p, _: p.variance)
        return first**2 * self._correction.variance(x) + second**2 * base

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
        first, second = self._slopes(x)
        return first[..., None] * self._correction.gradient(x) + second[..., None] * base

    def _base(
        self, x: Any, part: Callable[[Prediction, Tensor], Tensor], differentiate: bool = False
    ) -> Any:
        """Some part of the baseline's prediction, without a first dimension for a single point."""
        if not self._form.weights.any():
            return 0.0
        given = as_float64(self._model.inputs.in_order(x), "x").detach()
        points = torch.atleast_2d(given).clone().requires_grad_(differentiate)
        values = part(self._baseline.predict(points, self._model.outputs), points).numpy(force=True)
        return values[0] if given.ndim == 1 else values
