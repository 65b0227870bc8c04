"""`Predictor`: a model's posterior as plain functions of NumPy arrays, or as an ONNX graph.

A predictor holds the posterior twice. `_InTorch` has the data that define it, and can evaluate
every model through the solvers. `_Compiled` is built from that, and evaluates without torch
wherever compiled code applies. `describe` does the same for `model.export`.
"""

import copy
import itertools
import math
import os
import pickle
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from gpsparse import export
from gpsparse._checks import as_float64, renaming, require_finite
from gpsparse._torch import start_thread
from gpsparse.compiled.lanes import source_digest
from gpsparse.core.cholesky import CompiledFunction, axis_factor
from gpsparse.core.interpolant import WORKING_NUMBERS, Interpolant
from gpsparse.grids.rules import Rule
from gpsparse.inference.noisy import IterativeNoisySolver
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
from gpsparse.inference.solver import ExtraSolver, GridSolver, Solver

Floats = NDArray[np.float64]

_IMPORTING_PROCESS = os.getpid()


class Predictor:
    """The posterior of a model as it was when `model.predictor()` was called.

    Points are (d,) or (n, d), in the user's units. One point and one output give a float; n points
    add a first dimension, and several outputs a last one, before the gradient's d.

    Calls run in compiled code, without torch, except for variances with noise, and for everything
    with a ν that is not a half-integer.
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


def _chunks(count: int, numbers: int) -> list[slice]:
    """Slices of `count` points, each of which needs so many numbers of working memory."""
    size = max(WORKING_NUMBERS // max(numbers, 1), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


class _Mean(NamedTuple):
    """One problem's C means: an interpolant, plus k extra points' `covariance` times `weights`."""

    interpolant: CompiledFunction
    covariance: CompiledFunction | None
    weights: Floats

    def __call__(self, x: Floats, gradients: bool) -> Floats:
        """(n, C), or the gradients, (n, C, d)."""
        interpolant, covariance, weights = self
        if covariance is not None and len(x) > 1:
            chunks = _chunks(len(x), len(weights) * (1 + x.shape[1] * gradients))
            if len(chunks) > 1:
                return np.concatenate([self(x[rows], gradients) for rows in chunks])
        total = interpolant(x, gradients, len(x) == 1)[gradients]
        if covariance is None:
            return total
        terms = covariance(x, gradients)[gradients]
        return total + (weights.T @ terms if gradients else terms.dot(weights))


class _Extra(NamedTuple):
    """What k extra points take from the variance: ‖L⁻¹ (c(x) + Σ h(x) h(points)ᵀ)‖².

    Attributes:
        covariance, cholesky: c, which is noise-free, and L, (k, k).
        effects: h(points)ᵀ, (any, k), for each of the `_Variance`'s effects h.
    """

    covariance: CompiledFunction
    cholesky: Floats
    effects: list[Floats]


class _Variance(NamedTuple):
    """One problem's variance: `noise_free` + Σ ‖h‖² over the `effects` h, less any `extra`."""

    noise_free: CompiledFunction
    effects: Sequence[CompiledFunction]
    extra: _Extra | None

    def __call__(self, x: Floats) -> Floats:
        """(n,)."""
        total, extra = self.noise_free(x)[0][:, 0], self.extra
        numbers = sum(h.outputs for h in self.effects) + (len(extra.cholesky) if extra else 0)
        for rows in _chunks(len(x), numbers) if numbers else ():
            effects = [effect(x[rows])[0] for effect in self.effects]
            total[rows] += sum(np.square(effect).sum(1) for effect in effects)
            if extra:
                cross = sum(map(np.matmul, effects, extra.effects), extra.covariance(x[rows])[0])
                white = scipy.linalg.blas.dtrsm(1.0, extra.cholesky, cross.T, lower=True)
                total[rows] = np.maximum(total[rows] - np.square(white).sum(0), 0)
        return total


def _compiled_parts(solver: Solver, values: Tensor | None) -> tuple[_Mean | None, _Variance | None]:
    """A solver's mean for values (n, C), and its variance, where compiled code can serve."""
    on_grid, factor, mean, variance = solver.on_grid, solver.on_grid.factor, None, None
    covariance, extra = None, None
    if not factor.axes.can_compile:
        return None, None
    parts = on_grid.compiled_variance()
    if isinstance(solver, ExtraSolver) and len(solver.conditioning[0]):
        points, cholesky = solver.conditioning
        covariance = factor.compiled_covariance(points)
        if covariance is None or isinstance(on_grid, IterativeNoisySolver):
            return None, None
        effects = [effect(points.numpy())[0].T for effect in parts[1:]]
        extra = _Extra(covariance, np.asfortranarray(cholesky.numpy()), effects)
    if parts:
        variance = _Variance(parts[0], parts[1:], extra)
    if values is not None:
        if isinstance(solver, ExtraSolver):
            surpluses, weights = solver.as_expansion(values)
        else:
            surpluses, weights = on_grid.surpluses(values), values[:0]
        if interpolant := Interpolant(factor, surpluses).compiled:
            mean = _Mean(interpolant, covariance, weights.numpy())
    return mean, variance


class _Compiled(NamedTuple):
    """The compiled functions of each distinct problem. Results are (n, C) or (n, C, d).

    Attributes:
        means, variances: One per problem, or empty if they need torch.
        order: (C,) where each output is among the means' columns.
        problems: (C,) each output's problem.
        constants, slopes: The prior mean's offset, (1, C), and slopes, (d, C) or None.
        scales: (C,) the output scales.
    """

    means: list[_Mean]
    variances: list[_Variance]
    order: NDArray[np.int64]
    problems: NDArray[np.int64]
    constants: Floats
    slopes: Floats | None
    scales: Floats

    def _joined(self, x: Floats, gradients: bool) -> Floats:
        if len(self.means) == 1:
            return self.means[0](x, gradients)
        parts = [mean(x, gradients) for mean in self.means]
        return np.concatenate(parts, axis=1)[:, self.order]

    def mean(self, x: Floats) -> Floats:
        means = self._joined(x, False) + self.constants
        return means if self.slopes is None else means + np.einsum("nd,dc->nc", x, self.slopes)

    def gradient(self, x: Floats) -> Floats:
        gradients = self._joined(x, True)
        return gradients if self.slopes is None else gradients + self.slopes.T

    def variance(self, x: Floats) -> Floats:
        return np.array([variance(x) for variance in self.variances])[self.problems].T * self.scales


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
        means: list[Any] = []
        variances: list[Any] = []
        for label, outputs in groups(labels):
            values = torch.from_numpy(self._residuals[outputs].T) if may_compile else None
            mean, variance = _compiled_parts(problems.constant_solver(label), values)
            means.append(mean)
            variances.append(variance)
        constants, slopes = np.zeros((1, count)), None
        if may_compile:
            constants = self._prior(torch.zeros(1, self._layout.dim).double()).numpy().copy()
        if isinstance(prior, LinearMean):
            slopes = prior.weights[..., 0].expand(count, -1).T.numpy().copy()
        return _Compiled(
            means if all(means) else [],
            variances if all(variances) else [],
            np.argsort(np.argsort(labels, kind="stable")),
            np.unique(labels, return_inverse=True)[1],
            constants,
            slopes,
            self._scales,
        )


def describe(
    posterior: Posterior, prior_mean: Mean, noise: Tensor, x: export.Value
) -> tuple[export.Value, export.Value]:
    """The means and variances, (outputs, M), at points (d, M) of an ONNX graph.

    This is the hierarchical form of docs/mathematics.md, so no term cancels another: the mean is
    Σ sᵢ ∏ⱼ φⱼ,ᵢⱼ(xⱼ), and the variance is a sum over the blocks that the design lacks.

    Args:
        noise: (outputs,) the variance that the likelihood adds.
    """
    if len(posterior.batch_shape) != posterior.outputs_last:
        raise export.refusal("a batch of models", "Export one at a time.")
    if posterior.extra_points:
        raise export.refusal(
            "extra points off the design, from `get_fantasy_model`",
            "Export the model that they were added to, or `fit_runs(*model.runs)`.",
        )
    layout, count = posterior.layout, posterior.batch_shape.numel()
    prior = _described_prior(prior_mean, x, count)
    problems = groups(flat(posterior.problems.labels, (count,)))
    if posterior.noisy:
        export.require_room(layout.size**2, f"noise on a design of {layout.size:,} points")
    sizes = sum(len(nodes) ** 2 for nodes in layout.nodes)
    export.require_room(export.TERMS * sizes, f"axes of {max(map(len, layout.nodes)):,} nodes")
    coordinates = export.coordinates(layout.inputs, x)
    residuals = posterior.residuals.expand(*posterior.batch_shape, -1).reshape(count, -1)
    basis_for = cache(lambda lengthscales: _described_basis(posterior, lengthscales, coordinates))
    means, variances = [], []
    order: list[int] = []
    for label, outputs in problems:
        solver = posterior.problems.constant_solver(label).on_grid
        basis, variance = basis_for(tuple(solver.factor.axes.relative_lengthscale.tolist()))
        means.append(solver.surpluses(residuals[outputs].T).T.numpy(force=True) @ basis)
        if len(root := _surplus_root(solver)):
            variance = variance + ((root @ basis) ** 2).sum(0, keep=True)
        variances.append(variance[[0] * len(outputs)])
        order.extend(outputs)
    mean, variance = (x.graph.join(parts)[np.argsort(order)] for parts in (means, variances))
    scale, added = (part.reshape(-1, 1).numpy(force=True) for part in (posterior.scale, noise))
    return prior + mean, variance * scale + added


def _described_prior(prior: Mean, x: export.Value, count: int) -> Any:
    if hasattr(prior, "describe"):
        return prior.describe(x)
    if type(prior) is ZeroMean:
        return 0
    if type(prior) is ConstantMean:
        return prior.constant.reshape(-1, 1).numpy(force=True)
    if type(prior) is LinearMean:
        bias = 0 if prior.bias is None else prior.bias.reshape(-1, 1).numpy(force=True)
        return prior.weights[..., 0].expand(count, -1).numpy(force=True) @ x + bias
    raise export.refusal(f"the mean module {type(prior).__name__}")


def _surplus_root(solver: GridSolver) -> Floats:
    """R, (any, N), with RᵀR the covariance of the surpluses that failed runs and noise leave."""
    like, size = solver.factor.log_pivots, solver.layout.size
    if not (height := len(solver.covariance_root(like.new_zeros(size, 1)))):
        return np.zeros((0, size))
    columns = []
    for rows in torch.arange(size).split(max(WORKING_NUMBERS // size, 1)):
        units = like.new_zeros(size, len(rows))
        units[rows, torch.arange(len(rows))] = 1
        columns.append(solver.covariance_root(units))
    root = torch.cat(columns, 1)
    return (torch.linalg.qr(root, mode="r").R if height > size else root).numpy(force=True)


def _described_basis(
    posterior: Posterior, lengthscales: tuple[float, ...], coordinates: export.Value
) -> tuple[export.Value, export.Value]:
    """Every basis function, (N, M), and the noise-free variance at output scale 1, (1, M)."""
    layout, graph, index_set = posterior.layout, coordinates.graph, posterior.layout.index_set
    kinds = zip(layout.rules, layout.tops.tolist(), posterior.nu, lengthscales)
    tables, weights = zip(*itertools.starmap(cache(_axis_table), kinds))
    values = export.evaluate(tables, coordinates)
    rows = np.split(
        np.arange(sum(len(w.T) for w in weights)), np.cumsum([len(w.T) for w in weights])
    )

    # This is `excluded_sum`. Each axis's last function is the root of what its levels leave.
    sums = graph.constant(np.array([[1.0], [0.0]]))
    for axis in reversed(range(layout.dim)):
        children, own = index_set.diagram[axis].numpy(), values[rows[axis]]
        if (power := _vanishing_order(posterior.nu[axis])) != 2:
            own = graph.join(
                [values[rows[axis][:-1]], values[rows[axis][-1:]].clip(0) ** (power / 2)]
            )
        sums = (sums[children] * (weights[axis] @ own**2)).sum(1)
        graph.holds(children.size)

    # Neighbouring factors are multiplied in pairs, and a pair that many rows share only once.
    factors = index_set.tabulate([each[:-1] for each in rows[:-1]]).numpy()
    while factors.shape[1] > 1:
        if factors.shape[1] % 2:
            values = graph.join([values, values[[0]] * 0 + 1])
            factors = np.column_stack([factors, np.full(len(factors), -1)])
        pairs, products = np.unique(factors.reshape(-1, 2), axis=0, return_inverse=True)
        values, factors = (
            values[pairs[:, 0]] * values[pairs[:, 1]],
            products.reshape(len(factors), -1),
        )
        graph.holds(len(pairs))
    return values[factors[:, 0]], sums[[1]]


def _vanishing_order(nu: float) -> float:
    """The power of the distance from a node at which the variance grows."""
    return min(2 * nu, 2)


def _axis_table(
    rule: Rule, top: int, nu: float, lengthscale: float
) -> tuple[export.Piecewise, Floats]:
    """One axis's n functions φ, then a root of the variance that they leave, which is smooth.

    The second result, (top + 2, n + 1), takes their squares to the variance increments Δ.
    """
    line = axis_factor(rule, top, nu, lengthscale)

    def functions(t: Floats) -> Floats:
        sites = line.axes.locate(torch.from_numpy(t)[:, None])
        left = line.axes.variance_increments(sites)[0][-1:].clamp_min(0)
        return torch.cat([line.basis(sites), left ** (1 / _vanishing_order(nu))]).numpy()

    # Pieces double in length away from each node, until the kernel has forgotten the outermost.
    nodes, unit = np.sort(line.layout.nodes[0]), lengthscale / math.sqrt(2 * min(nu, 4.5))
    outwards = min(unit, 1) / 4 * 2.0 ** np.arange(14 + max(math.log2(unit), 0))
    inwards, halves = outwards[outwards >= unit], np.diff(nodes)[:, None] / 2
    inside = [(nodes[:-1, None] + inwards), (nodes[1:, None] - inwards)]
    edges = [nodes, nodes[0] - outwards, nodes[-1] + outwards]
    edges += [each[inwards < halves] for each in inside]
    levels = np.append(line.index_set.per_row(np.arange(top + 1)), top + 1)
    pivots = np.append(line.log_pivots.exp().numpy(), 1)
    weights = (levels == np.arange(top + 2)[:, None]) * pivots
    return export.Piecewise.of(functions, np.unique(np.concatenate(edges))), weights
