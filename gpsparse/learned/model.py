"""`fit_runs`, the `LearnedGP` that it gives, and `LearnedMean` for any other GP."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import Any, NoReturn, Self

import numpy as np
import torch
from gpytorch import settings
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood, Likelihood, MultitaskGaussianLikelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from gpytorch.utils.warnings import GPInputWarning
from linear_operator.operators import KernelLinearOperator
from torch import Tensor

from gpsparse._checks import as_float64, require_dense_fits
from gpsparse.export import Value, refusal, write_onnx
from gpsparse.inputs.space import Inputs
from gpsparse.learned.baseline import Differences
from gpsparse.learned.curves import CurveFit, enough_vary, train_curve
from gpsparse.learned.evaluation import (
    CurvePaths,
    CurvePredictor,
    Predictor,
    SamplePaths,
    checked_seed,
    describe,
    describe_prior,
)
from gpsparse.learned.process import Fit, from_state_dict, to_state_dict
from gpsparse.learned.spaces import Features, is_names, read_inputs, read_outputs
from gpsparse.learned.training import FOLDS, Result, train
from gpsparse.surrogate import History, Outputs, Prediction, loadable, save

_VERSION = 1
_FIXED = "A LearnedGP is fitted once, as a whole. Call `fit_runs` again with all the runs."


def fit_runs(
    x: Any,
    y: Any,
    inputs: Any = None,
    outputs: Any = None,
    seed: int = 0,
    *,
    baseline: Any = None,
    progress: bool = True,
) -> Any:
    """A surrogate for runs at any points. Its cost is linear in the number of runs.

    It chooses each output's scale, finds any noise, and calibrates its error bars on runs that were
    held out. `print(model)` shows the cross-validated error.

    Args:
        x: (n, d) an array, tensor or DataFrame, in your own units.
        y: (n,) or (n, m), likewise. NaN marks a missing value, and only that value is left out.
        inputs: Their distributions, as for `emulate`, or just their names. The error and any
            analysis are then for that distribution. Without one, the error is for points like the
            runs, and analysis is uniform over their range.
        outputs: Their names, which choose the columns of a DataFrame; or the coordinates of a curve
            or a field, which networks take as inputs if that beats principal components.
        seed: The same seed gives the same model.
        baseline: A coarse surrogate, or a cheap function of points (n, d), to build on.
        progress: Whether a fit that takes over five seconds shows a bar.

    Returns:
        A `LearnedGP`. With a `baseline`, a model that has one as its `correction`.
    """
    if baseline is None:
        return LearnedGP(x, y, inputs, outputs, seed, progress=progress)
    space, points = read_inputs(x, inputs)
    labels, values = read_outputs(y, outputs, len(points))
    differences = Differences(baseline, space)
    left = differences(points, values, labels)
    correction = LearnedGP(x, left, inputs, labels, seed, progress=progress)
    model: Any = differences.corrected(correction, values)
    error = differences.error_ratio(points, values, labels) * correction.history.errors[-1]
    model.history = replace(model.history, errors=[error])
    return model


def _trained(
    x: Any, y: Any, inputs: Any, outputs: Any, seed: int, progress: bool, region: Any = None
) -> tuple[Result, Any, Any, Outputs]:
    """The result of training on a user's tables, and those as arrays."""
    space, points = read_inputs(x, inputs)
    labels, values = read_outputs(y, outputs, len(points))
    rows = [table.index for table in (x, y) if hasattr(table, "iloc")]
    if len(rows) == 2 and not rows[0].equals(rows[1]) and set(rows[0]) == set(rows[1]):
        raise ValueError(
            "`x` and `y` need their rows in one order; their indices hold the same labels in "
            "different orders. Pass `y.loc[x.index]`, or arrays to pair rows by position."
        )
    places = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    for name, present in zip(labels.names, ~np.isnan(values.T)):
        if (count := len(np.unique(places[present]))) < FOLDS:
            raise ValueError(
                f"Output {name!r} needs values at {FOLDS} or more different points, to estimate "
                f"its error; got {count}. Add runs, or leave it out."
            )
    known = inputs is not None and not is_names(inputs)
    features = Features.of(space, None if known else points)
    trainer: Any = partial(train, region=region)
    if region is None and labels.coordinates is not None and enough_vary(values):
        trainer = partial(train_curve, coordinates=labels.coordinates)
    result = trainer(features, points, values, checked_seed(seed), known=known, progress=progress)
    return result, points, values, labels


class LearnedMean(Mean):
    """A committee of networks that was fitted to runs, as the prior mean of any `ExactGP`.

    It is trained here, once, and has no parameters for an optimiser. Its state dict holds it all.

    Args:
        x: (n, d) in the units that the module will be called with.
        y: (n,); or (n, m) for several outputs, which are a batch of shape (m,) as in GPyTorch's own
            means. With x (..., n, d) and y (..., n), each member of the batch has its own runs.
    """

    def __init__(self, x: Any, y: Any, seed: int = 0) -> None:
        super().__init__()
        tables = [(x, y)]
        if np.ndim(x) > 2:
            x, y = as_float64(x, "x"), as_float64(y, "y")
            if x.shape[:-1] != y.shape:
                raise ValueError(
                    f"A batch of runs needs `y` of shape {tuple(x.shape[:-1])}; got "
                    f"{tuple(y.shape)}. Give one value for each point."
                )
            tables = list(zip(x.flatten(0, -3), y.flatten(0, -2)))
        fits = [_trained(*table, None, None, seed, True)[0].fit for table in tables]
        self.fits = [
            replace(fit, processes=[replace(each, share=1.0) for each in fit.processes])
            for fit in fits
        ]
        self.batch_shape = torch.Size(x.shape[:-2]) if np.ndim(x) > 2 else _batch_of(fits[0])

    @classmethod
    def holding(cls, fit: Fit | None = None) -> Self:
        """The prior mean of a fit; or a blank, for `load_state_dict` to fill."""
        module = cls.__new__(cls)
        Mean.__init__(module)
        module.fits = [fit] if fit else []
        module.batch_shape = _batch_of(fit) if fit else torch.Size()
        return module

    def forward(self, x: Tensor) -> Tensor:
        """(..., n) at points (..., n, d), whose batch is broadcast against `batch_shape`."""

        def values(fit: Fit, points: Tensor) -> Tensor:
            return fit.values(fit.prior_means(fit.features.read(points))).to(x.dtype)

        batch = torch.broadcast_shapes(x.shape[:-2], self.batch_shape)
        if len(self.fits) > 1:
            sets = x.expand(*batch, -1, -1).flatten(-2 - len(self.batch_shape), -3).unbind(-3)
            parts = [values(fit, points)[..., 0] for fit, points in zip(self.fits, sets)]
            return torch.stack(parts, -2).reshape(*batch, x.shape[-2])
        outputs = values(self.fits[0], x).expand(*batch, -1, -1)
        if outputs.shape[-1] == 1:
            return outputs[..., 0]
        return outputs.diagonal(dim1=-3, dim2=-1).mT

    def describe(self, x: Value) -> Value:
        """`forward` in an ONNX graph, from points (d, M) to (outputs, M)."""
        if len(self.fits) > 1:
            raise refusal("a LearnedMean of a batch of runs")
        return describe_prior(self.fits[0], x)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update(to_state_dict(self.fits, f"{prefix}fits"))
        destination[f"{prefix}batch_shape"] = torch.tensor(self.batch_shape, dtype=torch.int64)

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        # The shapes may differ from this module's, as they depend on the runs.
        _, _, missing, *_ = arguments
        try:
            shape = torch.Size(state[f"{prefix}batch_shape"].tolist())
            self.fits, self.batch_shape = from_state_dict(list[Fit], state, f"{prefix}fits"), shape
        except KeyError as error:
            missing.append(error.args[0])


def _batch_of(fit: Fit) -> torch.Size:
    return torch.Size([fit.outputs] if fit.outputs > 1 else [])


class _LazyVariance:
    """A normal distribution whose variance, if it is given one, needs no covariance matrix."""

    own_variance: Callable[[], Tensor] | None = None

    @property
    def variance(self) -> Tensor:
        return self.own_variance() if self.own_variance else super().variance  # type: ignore[misc]


class _Normal(_LazyVariance, MultivariateNormal):
    pass


class _MultitaskNormal(_LazyVariance, MultitaskMultivariateNormal):
    pass


class _ScaledPrediction(Prediction):
    """Normal on each output's own scale. `mean` is the median, and quantiles are exact."""

    def __init__(self, fit: Fit, x: Tensor, single: bool) -> None:
        self._fit, self._x, self._means = fit, x, fit.means(x)
        self._columns = 0 if single else slice(None)
        super().__init__(fit.values(self._means)[..., self._columns], self._variance)

    @cached_property
    def _variances(self) -> Tensor:
        with torch.set_grad_enabled(self.mean.requires_grad):
            return self._fit.variances(self._x, noisy=True)

    def _variance(self) -> Tensor:
        return self._fit.output_variances(self._means, self._variances)[..., self._columns]

    def quantile(self, q: Any) -> Tensor:
        if self._fit.components:
            return super().quantile(q)
        scores = self.normal_scores(q)
        scores = scores[..., None] if self._columns == 0 else scores
        signs = scores.new_tensor([np.sign(each.scale.unit) for each in self._fit.processes])
        shifts = scores * signs * self._variances.sqrt()
        return self._fit.values(self._means + shifts)[..., self._columns]


def _squeezed(values: Tensor) -> Tensor:
    return values[..., 0] if values.shape[-1] == 1 else values


@loadable(_VERSION)
class LearnedGP(ExactGP):
    """A GP whose prior mean is a committee of networks, with calibrated error bars.

    The arguments are those of `fit_runs`, and the model is fitted, in float64 and in eval mode from
    the start. `model(x)` takes points (..., M, d) and gives the posterior of f, in the outputs' own
    units: a GP on a square-root or log scale is linearised about its mean. `predict` adds any
    noise, and has the exact quantiles. BoTorch's acquisition functions take the model as it is.

    Attributes:
        history: Its `errors` end with the cross-validated ‖error‖ / ‖f‖ of the worst output, and
            its `noise` is the standard deviation that was found, or 0.
        errors: (m,) each output's cross-validated root mean square error, in its own units.
    """

    history: History
    mean_module: LearnedMean

    def __init__(
        self,
        x: Any,
        y: Any,
        inputs: Any = None,
        outputs: Any = None,
        seed: int = 0,
        *,
        progress: bool = True,
    ) -> None:
        self._hold(*_trained(x, y, inputs, outputs, seed, progress))

    @classmethod
    def for_region(
        cls, x: Any, y: Any, inputs: Inputs, outputs: Any, region: Any, progress: bool
    ) -> Self:
        """A fit whose scales, errors and error bars are for points like `region`, (k, d)."""
        trained = _trained(x, y, inputs, outputs, 0, progress, region)
        return cls.__new__(cls)._hold(*trained)  # noqa: SLF001

    def _hold(self, result: Result, x: Any, y: Any, outputs: Outputs) -> Self:
        super().__init__(torch.tensor(x), _squeezed(torch.tensor(y)), _likelihood(result.noise))
        self.mean_module, self.outputs = LearnedMean.holding(result.fit), outputs
        self._result, self.errors = result, torch.tensor(result.errors)
        self.history = History([len(x)], [_relative_error(result)])
        self.history.noise = _squeezed(torch.tensor(result.noise)).tolist()
        return self.eval()

    @property
    def fit(self) -> Fit:
        """All that was fitted, as plain arrays."""
        return self.mean_module.fits[0]

    @property
    def inputs(self) -> Inputs:
        """The inputs' names, bounds and distributions."""
        return self.fit.features.inputs

    @property
    def runs(self) -> tuple[Tensor, Tensor]:
        """The data as it was given: x (n, d), and y (n,) or (n, outputs)."""
        return self.train_inputs[0], self.train_targets

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        def without_cast(tensor: Tensor) -> Tensor:
            applied = fn(tensor)
            return applied if applied.dtype == tensor.dtype else tensor.to(applied.device)

        return super()._apply(without_cast)

    def predict(self, x: Any, *, outputs: Any = None) -> Prediction:
        """What a run at each point, (n, d), would give: `mean`, `variance` and `quantile(q)`.

        They are differentiable in x and include any noise.

        Args:
            outputs: The name or number of one output, for results (n,); or a list or slice of
                them, for (n, that many). The others are not computed.
        """
        fit, chosen = self.fit, self.outputs.selection(outputs)
        if chosen is not None:
            fit = fit.select([chosen] if isinstance(chosen, int) else chosen)
        single = fit.outputs == 1 and not isinstance(chosen, list)
        return _ScaledPrediction(fit, fit.features.read(x), single)

    def forward(self, x: Any) -> MultivariateNormal:
        """The prior at x."""
        return _distribution(self.fit.unconditioned(), x)

    def __call__(self, x: Any) -> MultivariateNormal:
        if self.training and not settings.prior_mode.on() and x is not self.train_inputs[0]:
            warnings.warn(
                "The model is in train mode, so this is its prior. It has nothing left to train: "
                "call `model.eval()` to predict.",
                GPInputWarning,
                stacklevel=2,
            )
        if self.training or settings.prior_mode.on():
            return self.forward(x)
        return _distribution(self.fit, x)

    def set_train_data(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(_FIXED)

    def get_fantasy_model(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(_FIXED)

    def predictor(self) -> Predictor:
        """The posterior as picklable functions of NumPy arrays: for tight loops."""
        return CurvePredictor(fit) if isinstance(fit := self.fit, CurveFit) else Predictor(fit)

    def sample_paths(self, k: int, *, seed: int | None = None) -> SamplePaths:
        """k functions drawn from the posterior: `paths(x)` is (k, n), or (k, n, outputs).

        Without a `seed`, they follow torch's global generator.
        """
        if isinstance(self.fit, CurveFit):
            return CurvePaths(self.fit, k, seed)
        return SamplePaths(self.fit, k, seed)

    def cross_validation(self) -> tuple[Tensor, Tensor]:
        """Each run less a prediction that did not see it, and the variance of that difference.

        The prediction is by two networks that saw three quarters of the runs, so these residuals
        are larger than `errors`, which is for all the networks and all the runs.
        """
        residuals, variances = map(torch.tensor, (self._result.residuals, self._result.variances))
        return _squeezed(residuals), _squeezed(variances)

    def state(self) -> dict[str, Any]:
        """The runs and all that was fitted, as tensors and plain data."""
        x, y = self.runs
        return {
            "kind": "LearnedGP",
            "version": _VERSION,
            "x": x.cpu().clone(),
            "y": y.cpu().reshape(len(y), -1).clone(),
            "labels": self.outputs.state(),
            "arrays": to_state_dict(replace(self._result, fit=self.fit), "result"),
            "history": copy.deepcopy(self.history.state()),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `state`."""
        result, labels = from_state_dict(Result, state["arrays"], "result"), state["labels"]
        outputs = Outputs.checked(labels) if labels else Outputs(result.fit.outputs)
        model = cls.__new__(cls)._hold(result, state["x"].numpy(), state["y"].numpy(), outputs)  # noqa: SLF001
        model.history = History(**copy.deepcopy(state["history"]))
        return model

    def save(self, path: str | PathLike[str]) -> None:
        """Write the runs and the model to one file that holds no code. `load` reads it."""
        save(self, path)

    def export(self, path: str | PathLike[str]) -> None:
        """Write `predict` as an ONNX file, from "x" to "mean" and "variance". Needs `onnx`."""
        if isinstance(self.fit, CurveFit):
            raise refusal(
                "a curve model, whose networks take the outputs' coordinates",
                "Use `model.save` or `model.predictor()`; or fit again without `outputs`, which "
                "gives principal components.",
            )
        write_onnx(self, partial(describe, self.fit), path)

    def __repr__(self) -> str:
        (x, _), result, fit = self.runs, self._result, self.fit
        head = f"LearnedGP({len(x):,} runs, {self.inputs.dim} inputs"
        if fit.components:
            head += f", {fit.outputs:,} outputs through {len(fit.processes)} combinations of them"
        elif fit.joint:
            head += f", {fit.outputs:,} outputs by networks in their coordinates"
        if (conditioned := max(len(each.x) for each in fit.processes)) < len(x.unique(dim=0)):
            head += f"; the GP is conditioned on {conditioned:,} of the runs"
        lines = [f"{head}; cross-validated relative error {_relative_error(result):.2g})"]
        spreads = np.nanstd(self.train_targets.reshape(len(x), -1).numpy(force=True), 0)
        for k, process in enumerate([] if fit.joint else fit.processes):
            error, noise = result.errors[k], result.noise[k]
            scale = {1: "plain", 0.5: "square-root", 0: "log"}[process.scale.power]
            text = "constant"
            if process.scale.spread:
                text = (
                    f"error {error:.2g} ({error / spreads[k]:.2%} of its spread), "
                    f"{f'noise {noise:.2g}' if noise else 'no noise found'}, {scale} scale, "
                    f"networks' share {process.share:.0%}"
                )
            lines.append(f"  {self.outputs.names[k]}: {text}")
        return "\n".join(lines)

    # What BoTorch asks of a model.

    @property
    def num_outputs(self) -> int:
        return self.fit.outputs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """`model(X)` as BoTorch's `Posterior`. Only this method needs BoTorch."""
        from botorch.posteriors import GPyTorchPosterior

        fit = self.fit if output_indices is None else self.fit.select(list(output_indices))
        normal = _distribution(fit, X)
        if observation_noise is not False:
            noise = observation_noise
            if not torch.is_tensor(noise):
                at = fit.features.read(X)
                noise = fit.output_variances(fit.means(at), fit.variances(at, noisy=True))
                noise = (noise - normal.variance.reshape(noise.shape)).clamp_min(0)
            noise = noise.expand(*X.shape[:-1], fit.outputs).flatten(-2)
            normal = type(normal)(normal.mean, normal.lazy_covariance_matrix.add_diagonal(noise))
        posterior = GPyTorchPosterior(normal)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)


def reorder_inputs(model: LearnedGP, axes: list[int]) -> None:
    """Make input `axes[j]` of a model its input j, in place. It stays the same function."""
    model.mean_module = LearnedMean.holding(model.fit.reordered(axes)).eval()
    model.train_inputs = (model.runs[0][:, axes],)


def _distribution(fit: Fit, x: Any) -> MultivariateNormal:
    """The fit's outputs at a user's points. The covariance is computed only when it is needed."""
    x, outputs = fit.features.read(x), fit.outputs
    means = fit.means(x)

    def covariance(a: Tensor, b: Tensor) -> Tensor:
        entries = a.shape[:-1].numel() * b.shape[-2] * max(outputs**2, len(fit.processes))
        require_dense_fits(entries, "The covariance", "Use `predict` or `sample_paths` instead.")
        return fit.covariance(a, b)

    lazy = KernelLinearOperator(x, x, covariance, num_outputs_per_input=(outputs, outputs))
    normal = (_MultitaskNormal if outputs > 1 else _Normal)(_squeezed(fit.values(means)), lazy)
    normal.own_variance = lambda: _squeezed(fit.output_variances(means, fit.variances(x, False)))
    return normal


def _likelihood(noise: Any) -> Likelihood:
    """With these standard deviations (m,), which may be 0."""
    free = GreaterThan(0.0, transform=None)
    if len(noise) == 1:
        likelihood = GaussianLikelihood(noise_constraint=free).double()
        likelihood.noise = torch.tensor(noise**2)
    else:
        options = {"noise_constraint": free, "has_global_noise": False}
        likelihood = MultitaskGaussianLikelihood(len(noise), **options).double()
        likelihood.task_noises = torch.tensor(noise**2)
    return likelihood.requires_grad_(False)


def _relative_error(result: Result) -> float:
    """Of the worst output; or of all as one, if they were fitted together."""
    if result.fit.joint:
        return float(np.linalg.norm(result.errors) / (np.linalg.norm(result.sizes) + 1e-300))
    return float(np.max(result.errors / (result.sizes + 1e-300)))
