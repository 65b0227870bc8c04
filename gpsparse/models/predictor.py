"""`Predictor`: a model's posterior as plain functions of NumPy arrays."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.means import Mean
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from gpsparse._checks import as_float64, require_finite
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.prediction import posterior_mean, posterior_variance
from gpsparse.inference.problems import Memo, Problem, Problems

Floats = NDArray[np.float64]


class Predictor:
    """The posterior of a model as it was when `model.predictor()` was called.

    Points are (d,) or (n, d), in the user's units. One point and one output give a float; n points
    add a first dimension, and several outputs a last one, before the gradient's d.
    """

    def __init__(self, posterior: Posterior, prior_mean: Mean) -> None:
        self._outputs = tuple(posterior.batch_shape)
        if len(self._outputs) != posterior.outputs_last:
            raise ValueError(
                f"A predictor needs one model; got a batch of shape {self._outputs}. Add the same "
                "points and values to the whole model, or make one model for each set."
            )
        tensors = posterior.scale, posterior.residuals, *posterior.problems.batch
        self._scale, self._residuals, *problem = (t.detach().cpu().clone() for t in tensors)
        structure = replace(posterior.problems.structure, inputs=torch.empty(0))
        self._problems = Problems(structure, Problem(*problem), Memo())
        self._prior_mean = copy.deepcopy(prior_mean).cpu().requires_grad_(False)
        self._dim = posterior.layout.dim

    def __call__(self, x: ArrayLike) -> Any:
        """The posterior mean."""
        return self._at(self._mean, x)

    def variance(self, x: ArrayLike) -> Any:
        """The posterior variance of f, without any noise of a new observation."""
        return self._at(self._variance, x)

    def gradient(self, x: ArrayLike) -> Floats:
        """The gradient of the mean in x."""
        return self._at(self._gradient, x)

    def _mean(self, x: Tensor) -> Tensor:
        means = self._prior_mean(x) + posterior_mean(self._problems, self._residuals, x)
        return means.movedim(-1, 0)

    def _variance(self, x: Tensor) -> Tensor:
        variances = self._scale[..., 0] * posterior_variance(self._problems, x)
        return variances.expand(*self._outputs, -1).movedim(-1, 0)

    @torch.enable_grad()
    def _gradient(self, x: Tensor) -> Tensor:
        if not len(x):
            return x.new_zeros(0, *self._outputs, self._dim)
        totals = self._mean(x.requires_grad_()).sum(0).view(-1)
        rows = [torch.autograd.grad(total, x, retain_graph=True)[0] for total in totals]
        return torch.stack(rows, 1).view(len(x), *self._outputs, self._dim)

    def _at(self, function: Callable[[Tensor], Tensor], x: Any) -> Any:
        points = as_float64(
            x.astype(x.dtype.newbyteorder("=")) if isinstance(x, np.ndarray) else x, "x"
        ).detach()
        if points.ndim not in (1, 2) or points.shape[-1] != self._dim:
            raise ValueError(
                f"`x` needs shape ({self._dim},) or (n, {self._dim}); got {tuple(points.shape)}. "
                "Pass one point, or one point per row."
            )
        require_finite(points, "x", "Remove those points.")
        values = function(points.reshape(-1, self._dim)).numpy()
        return values[0] if points.ndim == 1 else values
