"""`Predictor`: a model's posterior as plain functions of NumPy arrays.

A predictor holds the posterior twice. `_InTorch` has the data that define it, and can evaluate
every model through the solvers. `_Compiled` is built from that, and evaluates without torch
wherever compiled code applies.
"""

import copy
import math
import os
import pickle
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from gpsparse._checks import as_float64, renaming, require_finite
from gpsparse._torch import start_thread
from gpsparse.compiled.lanes import source_digest
from gpsparse.core.cholesky import CompiledFunction
from gpsparse.core.interpolant import WORKING_NUMBERS, Interpolant
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.problems import (
    Memo,
    Problem,
    Problems,
    Structure,
    flat,
    groups,
    posterior_mean,
    posterior_variance,
)

Floats = NDArray[np.float64]

_IMPORTING_PROCESS = os.getpid()


class Predictor:
    """The posterior of a model as it was when `model.predictor()` was called.

    Points are (d,) or (n, d), in the user's units. One point and one output give a float; n points
    add a first dimension, and several outputs a last one, before the gradient's d.

    Calls run in compiled code, without torch, except for variances with noise, and for everything
    with extra points or a ν that is not a half-integer.
    """

    def __init__(self, posterior: Posterior, prior_mean: Mean) -> None:
        self._outputs, self._dim = tuple(posterior.batch_shape), posterior.layout.dim
        if len(self._outputs) != posterior.outputs_last:
            raise ValueError(
                f"A predictor needs one model; got a batch of shape {self._outputs}. Add the same "
                "points and values to the whole model, or make one model for each set."
            )
        self._inputs = posterior.layout.inputs
        self._exact = _InTorch(posterior, prior_mean)
        self._fast = _in_torch(self._exact.compiled)

    def __call__(self, x: ArrayLike) -> Any:
        """The posterior mean."""
        points, index = self._checked(x)
        if not self._fast.means:
            return _in_torch(self._exact.mean, points)[index]
        return self._fast.mean(points)[index]

    def variance(self, x: ArrayLike) -> Any:
        """The posterior variance of f, without the noise of a new observation."""
        points, index = self._checked(x)
        if not self._fast.variances:
            return _in_torch(self._exact.variance, points)[index]
        return self._fast.variance(points)[index]

    def gradient(self, x: ArrayLike) -> Floats:
        """The gradient of the mean in x."""
        points, index = self._checked(x)
        if not self._fast.means:
            return _in_torch(self._exact.gradient, points)[index]
        return self._fast.gradient(points)[index]

    def _checked(self, x: Any) -> tuple[Floats, tuple[Any, Any]]:
        """Points (n, d), and the index that gives results (n, C, ...) the user's shape."""
        if type(x) is np.ndarray and x.dtype.kind in "fiu":
            x = x.astype(np.float64, copy=False)
        else:
            x = as_float64(self._inputs.in_order(x), "x").numpy(force=True)
        if x.ndim not in (1, 2) or x.shape[-1] != self._dim:
            raise ValueError(
                f"`x` needs shape ({self._dim},) or (n, {self._dim}); got {x.shape}. Pass one "
                "point, or one point per row."
            )
        # For one point, Python's sum is several times quicker than any call of NumPy.
        if not (math.isfinite(sum(x.tolist())) if x.ndim == 1 else np.isfinite(x).all()):
            _in_torch(require_finite, torch.from_numpy(x.copy()), "x", "Remove those points.")
        outputs = slice(None) if self._outputs else 0
        return (x[None], (0, outputs)) if x.ndim == 1 else (x, (slice(None), outputs))

    def __getstate__(self) -> dict[str, Any]:
        # The compiled tables may change between releases, so they are stored under a digest of the
        # package's source. Any other version ignores them, and builds its own from `_exact`.
        return vars(self) | {"_fast": {_package_digest(): pickle.dumps(self._fast)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        renaming(_box="_inputs")(self, state)
        tables = state["_fast"].get(_package_digest())
        self._fast = pickle.loads(tables) if tables else _in_torch(self._exact.compiled)


@cache
def _package_digest() -> str:
    return source_digest(Path(__file__).parents[1])


def _in_torch(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that uses torch, whatever the caller's autograd mode, and after a fork."""

    def call() -> Any:
        with torch.inference_mode(False), torch.no_grad():
            return function(*arguments)

    if os.getpid() == _IMPORTING_PROCESS:
        return call()
    # After a fork, this thread would wait for ever for OpenMP threads that only the parent has.
    # A new thread starts its own.
    return start_thread(call)()


class _Compiled(NamedTuple):
    """The compiled functions of each distinct problem. Results are (n, C) or (n, C, d).

    Attributes:
        means, variances: One per problem, or empty if they need torch. Each of `variances` is a
            `Solver.compiled_variance`.
        order: (C,) where each output is among the means' columns.
        problems: (C,) each output's problem.
        constants, slopes: The prior mean's offset, (1, C), and slopes, (d, C) or None.
        scales: (C,) the output scales.
    """

    means: list[CompiledFunction]
    variances: list[tuple[CompiledFunction, ...]]
    order: NDArray[np.int64]
    problems: NDArray[np.int64]
    constants: Floats
    slopes: Floats | None
    scales: Floats

    def _joined(self, x: Floats, gradients: bool) -> Floats:
        if len(self.means) == 1:
            return self.means[0](x, gradients, len(x) == 1)[gradients]
        parts = [mean(x, gradients, len(x) == 1)[gradients] for mean in self.means]
        return np.concatenate(parts, axis=1)[:, self.order]

    def mean(self, x: Floats) -> Floats:
        means = self._joined(x, False) + self.constants
        return means if self.slopes is None else means + np.einsum("nd,dc->nc", x, self.slopes)

    def gradient(self, x: Floats) -> Floats:
        gradients = self._joined(x, True)
        return gradients if self.slopes is None else gradients + self.slopes.T

    def variance(self, x: Floats) -> Floats:
        totals = np.empty((len(x), len(self.variances)))
        for total, (noise_free, *effects) in zip(totals.T, self.variances):
            total[:] = noise_free(x)[0][:, 0]
            for effect in effects:
                size = max(WORKING_NUMBERS // effect.outputs, 1)
                for rows in (slice(start, start + size) for start in range(0, len(x), size)):
                    total[rows] += np.square(effect(x[rows])[0]).sum(1)
        return totals[:, self.problems] * self.scales


class _InTorch:
    """The data that define the posterior, with the methods of `_Compiled` done in torch.

    It holds arrays rather than tensors, which multiprocessing would send as shared memory.
    """

    def __init__(self, posterior: Posterior, prior_mean: Mean) -> None:
        self._layout, self._nu = posterior.layout, posterior.nu
        residuals = posterior.residuals.expand(*posterior.batch_shape, -1)
        residuals = residuals.reshape(-1, residuals.shape[-1])
        scales = posterior.scale.flatten().expand(len(residuals))
        self._residuals, self._scales, *self._problem = (
            tensor.double().numpy(force=True).copy()
            for tensor in (residuals, scales, *posterior.problems.batch)
        )
        self._prior_mean = copy.deepcopy(prior_mean).cpu().double().requires_grad_(False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_problems"}

    @cached_property
    def _problems(self) -> Problems:
        structure = Structure(self._layout, self._nu, torch.empty(0))
        return Problems(structure, Problem(*map(torch.tensor, self._problem)), Memo())

    def _prior(self, x: Tensor) -> Tensor:
        return self._prior_mean(x).expand(len(self._scales), -1).T

    def _mean(self, x: Tensor) -> Tensor:
        return self._prior(x) + posterior_mean(self._problems, torch.tensor(self._residuals), x).T

    def mean(self, x: Floats) -> Floats:
        return self._mean(torch.from_numpy(x.copy())).numpy()

    def variance(self, x: Floats) -> Floats:
        variances = posterior_variance(self._problems, torch.from_numpy(x.copy()))
        return torch.atleast_2d(variances).T.numpy() * self._scales

    @torch.enable_grad()
    def gradient(self, x: Floats) -> Floats:
        if not len(x):
            return np.zeros((0, len(self._scales), x.shape[1]))
        points = torch.from_numpy(x.copy()).requires_grad_()
        totals = self._mean(points).sum(0)
        rows = [torch.autograd.grad(total, points, retain_graph=True)[0] for total in totals]
        return torch.stack(rows, 1).numpy()

    def compiled(self) -> _Compiled:
        """The compiled form of the means and of the variances, for each that has one."""
        prior, problems, count = self._prior_mean, self._problems, len(self._scales)
        labels = flat(problems.labels, (count,))
        may_compile = type(prior) in (ZeroMean, ConstantMean, LinearMean)
        may_compile &= problems.batch.extra.numel() == 0
        means, variances = [], []
        for label, outputs in groups(labels):
            solver = problems.constant_solver(label)
            variances.append(solver.compiled_variance())
            if may_compile and solver.on_grid.factor.axes.can_compile:
                surpluses = solver.on_grid.surpluses(torch.from_numpy(self._residuals[outputs].T))
                means.append(Interpolant(solver.on_grid.factor, surpluses).compiled)
        constants, slopes = np.zeros((1, count)), None
        if may_compile:
            constants = self._prior(torch.zeros(1, self._layout.dim).double()).numpy().copy()
        if isinstance(prior, LinearMean):
            slopes = prior.weights[..., 0].expand(count, -1).T.numpy().copy()
        return _Compiled(
            [mean for mean in means if mean],
            variances if all(variances) else [],
            np.argsort(np.argsort(labels, kind="stable")),
            np.unique(labels, return_inverse=True)[1],
            constants,
            slopes,
            self._scales,
        )
