"""The ready-made model, and the `Surrogate` face of any `ExactGP` on a sparse grid."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from os import PathLike
from typing import Any, Literal, Self

import numpy as np
import torch
from gpytorch import Module, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    Likelihood,
    MultitaskGaussianLikelihood,
)
from gpytorch.means import ConstantMean, Mean
from gpytorch.models import ExactGP
from gpytorch.utils.warnings import GPInputWarning
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpsparse._checks import as_float64, as_points, require_finite
from gpsparse._torch import eager
from gpsparse.export import refusal, write_onnx
from gpsparse.grids.grid import SparseGrid
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.problems import Memo, Problem, Structure
from gpsparse.inputs.labels import by_label
from gpsparse.inputs.space import Inputs
from gpsparse.models import storage
from gpsparse.models.conditioning import decompose, evaluated, posterior_of, predict, unscaled
from gpsparse.models.kernel import LogScale, SparseGridKernel, require_default_nan_policy
from gpsparse.models.likelihood import (
    ExactMultitaskNormal,
    ExactNormal,
    NoiselessLikelihood,
    forget_rounding,
)
from gpsparse.models.paths import SamplePaths
from gpsparse.models.predictor import Predictor, describe
from gpsparse.models.strategy import SparseGridStrategy
from gpsparse.operators.kronecker import TrainingOperator
from gpsparse.surrogate import (
    History,
    Moments,
    NoClosedForm,
    Outputs,
    Prediction,
    Surrogate,
    loadable,
    read_state,
    save,
)


@loadable(storage.VERSION)
class SparseGridGP(ExactGP):
    """An exact GP on a sparse grid. Unfitted, its mean is the paper's interpolant.

    In eval mode, `model(x)` takes points (..., M, d) and gives the posterior. Its `mean` and
    `variance` are (..., M), or (..., M, outputs). The model is in float64 whatever it is cast to.

    Args:
        grid: The design.
        y: (N,) or (N, outputs), the values at `grid.points`. One column counts as (N,). Outputs
            share their lengthscales, and so one factorisation, but each has its own scale and mean.
        nu: ν for the default kernel.
        likelihood: Default: `NoiselessLikelihood()`.
        mean_module: Default: a `ConstantMean` at 0.
        covar_module: Default: a `ScaleKernel` at 1 over `SparseGridKernel(grid, nu)`. Give that a
            `batch_shape` of (outputs,) for each output to have its own lengthscales.
        missing: "ignore" treats NaN in y as a failed run, and conditions exactly on the rest.
        outputs: The outputs' names, or their coordinates (m,) or (m, k) on a curve or a field.
    """

    #: How `emulate` arrived at this model; None for other models.
    history: History | None = None
    prediction_strategy: Any
    _labels: Outputs | None = None

    def __init__(
        self,
        grid: SparseGrid,
        y: Any,
        *,
        nu: Any = 2.5,
        likelihood: Likelihood | None = None,
        mean_module: Mean | None = None,
        covar_module: Kernel | None = None,
        missing: Literal["raise", "ignore"] = "raise",
        outputs: Any = None,
    ) -> None:
        kernel = SparseGridKernel(grid, nu)
        if covar_module is not None and set(kernel.nu) != {2.5}:
            raise ValueError(
                "`nu` is for the default kernel; got a `covar_module` too. Give ν to that."
            )
        if outputs is not None:
            outputs = Outputs.checked(outputs)
            y = by_label(y, outputs.names, "y", named=outputs.named) if np.ndim(y) != 1 else y
        y = _checked_targets(y, len(grid), missing)
        labels, outputs = outputs, y.shape[1:]
        likelihood = NoiselessLikelihood() if likelihood is None else likelihood
        if outputs and not isinstance(
            likelihood, NoiselessLikelihood | MultitaskGaussianLikelihood
        ):
            raise TypeError(
                "Several outputs need NoiselessLikelihood or MultitaskGaussianLikelihood; got "
                f"{type(likelihood).__name__}. Use one of those, or one model per output."
            )
        self.grid, self._missing, self._outputs = grid, missing, outputs
        super().__init__(grid.points, y, likelihood)
        # GPyTorch's one hook is a bound method. That cycle would keep a dropped model's memory.
        self._load_state_dict_pre_hooks.clear()
        self.outputs = labels
        self.mean_module = ConstantMean(batch_shape=outputs) if mean_module is None else mean_module
        if covar_module is None:
            covar_module = ScaleKernel(
                kernel, outputscale_constraint=LogScale(), batch_shape=outputs
            )
        self.covar_module = covar_module
        super(ExactGP, self)._apply(
            lambda t: t.to(y.device, y.dtype if t.is_floating_point() else None)
        )
        if missing == "ignore" and not self._is_structured():
            raise TypeError(
                'missing="ignore" needs a SparseGridKernel, alone or in a ScaleKernel; got '
                f"{type(unscaled(covar_module)).__name__}. Use the default kernel."
            )

    @property
    def train_inputs(self) -> Any:
        """A sequence of one tensor: the design's points, then any from `get_fantasy_model`."""
        if self._inputs == "design":
            return (self.grid.points,)
        return self._inputs

    @train_inputs.setter
    def train_inputs(self, inputs: Any) -> None:
        # The grid is asked each time, so altering its `points` in place corrupts nothing here.
        self._inputs: Any = "design" if inputs and inputs[0] is self.grid.points else inputs

    def _load_from_state_dict(self, *args: Any) -> None:
        self._load_state_hook_ignore_shapes(*args)
        super()._load_from_state_dict(*args)

    def _is_structured(self) -> bool:
        return isinstance(unscaled(self.covar_module), SparseGridKernel)

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        def without_cast(tensor: Tensor) -> Tensor:
            applied = fn(tensor)
            return applied if applied.dtype == tensor.dtype else tensor.to(applied.device)

        return super()._apply(without_cast)

    def _with_output_axis(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-3) if self._outputs and x.ndim > 2 else x

    def _distribution(self, mean: Tensor, covariance: Any) -> MultivariateNormal:
        normal = ExactNormal(mean, covariance)
        return (
            ExactMultitaskNormal.from_outputs(normal, *self._outputs) if self._outputs else normal
        )

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at x."""
        x = self._with_output_axis(x.double())
        # Calling the kernel would depend on a global setting, which another thread may swap.
        active = self.covar_module.active_dims
        seen = x if active is None else x.index_select(-1, active)
        covariance = LazyEvaluatedKernelTensor(seen, seen, self.covar_module)
        if self._is_structured():
            covariance = evaluated(covariance)
        if isinstance(covariance, TrainingOperator) and self._missing == "ignore":
            covariance = covariance.allowing_missing()
        return self._distribution(self.mean_module(x), covariance)

    def _checked_points(self, x: Any) -> Tensor:
        return self.grid.layout.inputs.read(x).to(self.train_targets.device)

    def _strategy(self) -> SparseGridStrategy:
        if self.prediction_strategy is None:
            self.prediction_strategy = SparseGridStrategy(None)
        return self.prediction_strategy

    @eager
    def __call__(self, x: Any) -> MultivariateNormal:
        x = self._checked_points(x)
        if settings.prior_mode.on():
            return Module.__call__(self, x)
        if self.training:
            return self._training_prior(x)
        return self._posterior_at(x) if self._is_structured() else super().__call__(x)

    def _posterior_at(self, x: Tensor) -> MultivariateNormal:
        # GPyTorch's own route would copy the design once per batch of test points.
        x = self._with_output_axis(x)
        memo = self._strategy().memo
        mean, covariance = predict(self._conditioned(memo), x, memo)
        return self._distribution(self._prior_mean(x) + mean, covariance)

    def _prior_mean(self, x: Tensor) -> Tensor:
        """`mean_module(x)`. A constant is read directly, in a fifth of the time."""
        module = self.mean_module
        if type(module) is ConstantMean and not (constant := module.constant).ndim:
            return constant.expand(x.shape[:-1])
        return module(x)

    def _conditioned(self, memo: Memo) -> Posterior:
        """`posterior_of(self)`. The default modules are read directly, without an operator."""
        scaled, likelihood = self.covar_module, self.likelihood
        kernel = scaled.base_kernel if type(scaled) is ScaleKernel else None
        if not (
            type(kernel) is SparseGridKernel
            and kernel.grid is self.grid
            and scaled.active_dims is None
            and type(likelihood) is NoiselessLikelihood
            and math.isinf(likelihood.log_rounding.max().item())
            and self._inputs == "design"
            and self.train_targets.shape == (self.grid.layout.size, *self._outputs)
            and type(self).forward is SparseGridGP.forward
        ):
            return posterior_of(self)
        require_default_nan_policy()
        layout, targets = self.grid.layout, self.train_targets
        structure = Structure(layout, kernel.nu, layout.points, self._missing == "ignore")
        scale, lengthscale = scaled.outputscale[..., None, None], kernel.lengthscale
        if any(shapes := (scale.shape[:-2], lengthscale.shape[:-2], self._outputs)):
            batch = np.broadcast_shapes(*shapes)
            scale, lengthscale = scale.expand(*batch, 1, 1), lengthscale.expand(*batch, 1, -1)
        return Posterior.given(
            targets.T if self._outputs else targets,
            self._prior_mean(structure.points),
            scale,
            structure,
            Problem.noise_free(lengthscale),
            memo,
            outputs_last=bool(self._outputs),
        )

    @property
    def inputs(self) -> Inputs:
        """The inputs' names, bounds and distributions."""
        return self.grid.layout.inputs

    @property
    def outputs(self) -> Outputs:
        """The outputs' names, and any coordinates. Settable."""
        return self._labels or Outputs(self._outputs.numel())

    @outputs.setter
    def outputs(self, given: Any) -> None:
        labels = None if given is None else Outputs.checked(given)
        if labels is not None:
            labels.require_count(self._outputs.numel(), "`y`")
        self._labels = labels

    @property
    def runs(self) -> tuple[Tensor, Tensor]:
        """The data: the design and any extra points, (n, d), and their values."""
        return self.train_inputs[0], self.train_targets

    @eager
    def predict(self, x: Any, *, outputs: Any = None) -> Prediction:
        """What a run at each point, (n, d), would give: `mean`, `variance` and `quantile(q)`.

        They are differentiable in x, include any noise, and do not depend on the model's mode.

        Args:
            outputs: The name or number of one output, for results (n,); or a list or slice of
                them, for (n, that many). The others are not computed.
        """
        x, chosen = self._checked_points(x), self.outputs.selection(outputs)
        if not self._is_structured():
            return OwnModel(self).predict(x).select(chosen, bool(self._outputs))
        with torch.set_grad_enabled(torch.is_grad_enabled() and x.requires_grad):
            if chosen is None or not self._outputs:
                return _with_noise(self._posterior_at(x), self.likelihood).select(chosen, False)
            if isinstance(chosen, int):
                return self._prediction_of([chosen], x).select(0, True)
            return self._prediction_of(chosen, x)

    def _prediction_of(self, chosen: list[int], x: Tensor) -> Prediction:
        x, memo = self._with_output_axis(x), self._strategy().memo
        mean, covariance = predict(self._conditioned(memo).select(chosen), x, memo)
        prior = self.mean_module(x).expand(*mean.shape[:-2], *self._outputs, -1)[..., chosen, :]

        def variance() -> Tensor:
            return covariance.diagonal().mT + self._noise()[..., chosen]

        return Prediction((prior + mean).mT, variance)

    def _noise(self) -> Tensor:
        """The variance that the likelihood adds to outputs that are known exactly, (1, ...)."""
        zeros = self.train_targets.new_zeros(*self._outputs, 1)
        known = self._distribution(zeros, DiagLinearOperator(zeros))
        return _with_noise(known, self.likelihood).variance

    def closed_forms(self) -> Moments:
        """As for any `Surrogate`."""
        return OwnModel(self).closed_forms()

    def cross_validation(self) -> tuple[Tensor, Tensor]:
        """As for any `Surrogate`: exact leave-one-out residuals and their variances."""
        return OwnModel(self).cross_validation()

    def _training_prior(self, x: Tensor) -> MultivariateNormal:
        prior, (inputs,) = Module.__call__(self, x), self.train_inputs
        if x is not inputs and not (x.shape == inputs.shape and torch.equal(x, inputs)):
            outputs = decompose(prior) if self._is_structured() else None
            if outputs is None or not outputs.on_design:
                warnings.warn(
                    "The model is in train mode, so this is its prior, which ignores the data. "
                    "Call `model.eval()` to predict.",
                    GPInputWarning,
                    stacklevel=4,
                )
        return prior

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the targets, or reorder the inputs. For another design, use `with_data`."""
        if inputs is not None:
            inputs = self._checked_points(inputs[0] if isinstance(inputs, tuple) else inputs)
        if targets is not None:
            targets = as_float64(targets, "targets")
            targets = targets[:, 0] if targets.shape == (*self.train_targets.shape, 1) else targets
        super().set_train_data(inputs, targets, strict)
        if targets is not None:
            forget_rounding(self.likelihood)

    def get_fantasy_model(self, inputs: Any, targets: Any, **kwargs: Any) -> Self:
        """A copy that is also conditioned, exactly, on points (k, d) anywhere. O(k³); k ≤ 4,096."""
        if isinstance(inputs, list) and len(inputs) == 1 and torch.is_tensor(inputs[0]):
            inputs = inputs[0]
        inputs, targets = self._checked_points(inputs), as_float64(targets, "targets")
        shape = (inputs.shape[-2], *self._outputs)
        if targets.shape == (*inputs.shape[:-1], 1) and not self._outputs:
            targets = targets[..., 0]
        if targets.shape[-len(shape) :] != shape:
            raise ValueError(
                f"`targets` needs shape {shape}, one row per new point; got {tuple(targets.shape)}."
            )
        if self._is_structured() and self._strategy().train_prior_dist is None:
            with torch.no_grad():
                self._strategy().train_prior_dist = self.forward(*self.train_inputs)
        # GPyTorch empties the model while it copies it, which other threads must not see.
        stand_in = copy.copy(self)
        stand_in.__dict__["_modules"] = dict(self._modules)
        return super(SparseGridGP, stand_in).get_fantasy_model(inputs, targets, **kwargs)

    def sample_paths(self, k: int, *, seed: int | None = None) -> SamplePaths:
        """k functions drawn from the posterior: `paths(x)` is (k, n), or (k, n, outputs).

        Without a `seed`, they follow torch's global generator.
        """
        return SamplePaths(self, k, seed)

    def pyro_load_from_samples(self, samples_dict: dict[str, Tensor]) -> None:
        """Become a batch of models, one for each sample of the hyperparameters."""
        kernel = unscaled(self.covar_module)
        shared = self._outputs and self._is_structured() and not kernel.batch_shape
        super().pyro_load_from_samples(samples_dict)
        if shared:
            # GPyTorch would line the samples of shared lengthscales up with the outputs.
            kernel.batch_shape += (1,)
            for part in (kernel.raw_lengthscale, kernel.raw_remainder):
                part.data = part.data.unsqueeze(-3)

    def with_data(self, grid: SparseGrid, y: Any, *, likelihood: Likelihood | None = None) -> Self:
        """A model with these hyperparameters and this mode, on another design such as `refine`'s.

        Pass a `likelihood` if the present one holds a noise variance per point.
        """
        mean, kernel, own = copy.deepcopy((self.mean_module, self.covar_module, self.likelihood))
        forget_rounding(own)
        if grid.dim != self.grid.dim:
            raise ValueError(
                f"`grid` needs {self.grid.dim} axes, as the model has; got {grid.dim}."
            )
        for module in kernel.modules():
            if isinstance(module, SparseGridKernel):
                module.move_to(grid)
        model = type(self)(
            grid,
            y,
            likelihood=own if likelihood is None else likelihood,
            mean_module=mean,
            covar_module=kernel,
            missing=self._missing,
        )
        if model.train_targets.shape[1:] != self._outputs:
            raise ValueError(
                f"`y` needs shape {(len(grid), *self._outputs)}, with the model's outputs; got "
                f"{tuple(model.train_targets.shape)}."
            )
        model.outputs = self._labels
        return model.train(self.training)

    def predictor(self) -> Predictor:
        """The posterior as it is now, as picklable functions of NumPy arrays: for tight loops."""
        return Predictor(posterior_of(self), self.mean_module)

    def export(self, path: str | PathLike[str]) -> None:
        """Write `predict` as an ONNX file, from "x" to "mean" and "variance". Needs `onnx`."""
        if not self._is_structured():
            raise refusal(f"the kernel {type(unscaled(self.covar_module)).__name__}")
        with torch.no_grad():
            parts = posterior_of(self), self.mean_module, self._noise()
        write_onnx(self, partial(describe, *parts), path)

    def state(self) -> dict[str, Any]:
        """The design, data and hyperparameters, as tensors and plain data."""
        return storage.state_of(self, self._outputs, self._missing, self.outputs.state())

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `state`. The model is in eval mode."""
        return storage.model_from(cls, state)

    def save(self, path: str | PathLike[str]) -> None:
        """Write `state()` to one file that holds no code. `gpsparse.load` reads it."""
        save(self, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """`gpsparse.load`, as a model of this class."""
        state = read_state(path)
        if state["kind"] != SparseGridGP.__name__:
            raise ValueError(
                f"{path} needs to hold a SparseGridGP; it holds a {state['kind']}. Use "
                "gpsparse.load, which opens every kind."
            )
        return cls.from_state(state)


class OwnModel:
    """Any `ExactGP` on a (scaled) `SparseGridKernel`, as a `Surrogate`.

    If the model has BoTorch's transforms, the units are those that its kernel and likelihood see.
    A batch of models counts as that many outputs.
    """

    def __init__(self, model: ExactGP) -> None:
        self._model, self.history = model, getattr(model, "history", None)

    @cached_property
    def _posterior(self) -> Posterior:
        return posterior_of(self._model)

    @property
    def inputs(self) -> Inputs:
        return self._posterior.layout.inputs

    @property
    def runs(self) -> tuple[Tensor, Tensor]:
        x, y = self._posterior.problems.structure.points, self._posterior.targets
        y = y if y.ndim == 1 else y.flatten(0, -2).T
        return x.reshape(-1, *x.shape[-2:])[0], y

    def predict(self, x: Any) -> Prediction:
        model, training = self._model, self._model.training
        x = as_points(x, model.train_inputs[0].shape[-1]).to(model.train_targets.device)
        with torch.set_grad_enabled(torch.is_grad_enabled() and x.requires_grad):
            try:
                latent = (model.eval() if training else model)(x)
            finally:
                if training:
                    model.train()
            prediction = _with_noise(latent, model.likelihood)
        if x.ndim > 2 or not latent.batch_shape:
            return prediction

        def batch_last(values: Tensor) -> Tensor:
            return values.movedim(len(latent.batch_shape), 0).flatten(1)

        return Prediction(batch_last(prediction.mean), lambda: batch_last(prediction.variance))

    def sample_paths(self, k: int, *, seed: int | None = None) -> SamplePaths:
        return SamplePaths(self._model, k, seed)

    def closed_forms(self) -> Moments:
        posterior = self._posterior
        if extra := posterior.extra_points:
            reason = f"the model has {extra:,} extra point{'s' * (extra > 1)}"
        elif (posterior.prior_mean != posterior.prior_mean[..., :1]).any():
            reason = "the model's prior mean is not constant"
        else:
            return posterior
        if len(posterior.batch_shape) > posterior.outputs_last:
            raise NotImplementedError(
                f"A batch of models needs closed forms; there are none, as {reason}. Analyse one "
                "model at a time."
            )
        raise NoClosedForm(reason)

    def cross_validation(self) -> tuple[Tensor, Tensor]:
        residuals, variances = self._posterior.leave_one_out()
        if self._posterior.outputs_last:
            return residuals.mT, variances.mT
        return residuals, variances

    def state(self) -> dict[str, Any]:
        raise TypeError(
            f"A file without code needs one of this package's models; got a "
            f"{type(self._model).__name__}. Use torch.save(model, path), or save the state dict."
        )


def as_surrogate(model: Surrogate | ExactGP) -> Surrogate:
    """The model itself, or a user's own `ExactGP` wrapped to be a `Surrogate`."""
    if isinstance(model, Surrogate):
        return model
    if not isinstance(model, ExactGP):
        raise TypeError(
            f"`model` needs to be a surrogate or an ExactGP with training data; got a "
            f"{type(model).__name__}. Pass the result of `emulate`, or SparseGridGP(grid, y)."
        )
    return OwnModel(model)


def _with_noise(latent: MultivariateNormal, likelihood: Likelihood) -> Prediction:
    def variance() -> Tensor:
        # Noise that was given run by run says nothing of new points.
        unknown = isinstance(likelihood, FixedNoiseGaussianLikelihood)
        # This undoes the floor that GPyTorch's own distributions put under a variance.
        return NoiselessLikelihood()(latent if unknown else likelihood(latent)).variance

    return Prediction(latent.mean, variance)


def _checked_targets(y: Any, size: int, missing: str) -> Tensor:
    if missing not in ("raise", "ignore"):
        raise ValueError(f'`missing` needs to be "raise" or "ignore"; got {missing!r}.')
    y = as_float64(y, "y")
    if y.ndim not in (1, 2) or len(y) != size or y.numel() == 0:
        raise ValueError(
            f"`y` needs shape ({size},) or ({size}, outputs), one row per point of the design; got "
            f"{tuple(y.shape)}. Evaluate the simulator at `grid.points`, keeping that order."
        )
    y = y[:, 0] if y.shape[1:] == (1,) else y
    y = y if y.requires_grad else y.clone()
    if missing == "raise":
        require_finite(y, "y", 'Repeat those runs, or mark them NaN and pass missing="ignore".')
    else:
        require_finite(y.masked_fill(y.isnan(), 0), "y", "Only NaN marks a failed run.")
        if y.isnan().all(0).any():
            raise ValueError(
                "`y` needs at least one value per output; got only NaN. Repeat the runs."
            )
    return y
