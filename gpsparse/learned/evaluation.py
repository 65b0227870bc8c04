"""A `Fit` as functions: a compiled predictor for NumPy, sample paths in torch, an ONNX graph."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf, dtrtrs
from torch import Tensor

from gpsparse import export
from gpsparse._checks import as_float64, positive_integer, require_finite
from gpsparse.compiled.lanes import kernel
from gpsparse.export import Value
from gpsparse.inputs.space import Box
from gpsparse.learned.curves import CurveFit
from gpsparse.learned.networks import KNOT_WIDTH, KNOTS, RAMPS, Committee, Floats, Integers, ramps
from gpsparse.learned.process import Fit, Process
from gpsparse.learned.spaces import Features

_FREQUENCIES = 256


@kernel
def _evaluate(
    x: Floats,
    gradients: Floats,
    minor: Integers,
    major: Integers,
    layers: Integers,
    members: Floats,
    share: float,
    smooth: bool,
    rates: Floats,
    runs: Floats,
    weights: Floats,
) -> Floats:
    """`Process.mean` and the variance of the votes, (2, n), at features (n, d).

    The mean's gradient is added to `gradients`, (n, d), unless that has no rows.

    Args:
        layers: One `Layer` in each row.
        members: (P, members) the weights, with the ramps' slopes in place of their logarithms.
        runs: (d, runs) their features times the rates.
    """
    size, count, first_major = layers[-1, 1] + 1, members.shape[1], len(minor) + 1
    results, squares = np.zeros((2, len(x))), np.empty(len(weights))
    rows, gates, adjoints = np.empty((3, size, count))
    hinges, bends = np.zeros((2, len(major), RAMPS + 1))
    for i in range(len(x)):
        rows[:] = 0
        for j in range(len(minor)):
            rows[j] = x[i, minor[j]]
        rows[len(minor)] = 1
        for j in range(len(major)):
            value = x[i, major[j]]
            hinges[j, 0], bends[j, 0] = value, 1
            for k in range(RAMPS - 1):
                root = math.sqrt((value - KNOTS[k]) ** 2 + KNOT_WIDTH**2)
                hinges[j, k + 1] = (value + root - math.sqrt(KNOTS[k] ** 2 + KNOT_WIDTH**2)) / 2
                bends[j, k + 1] = (1 + (value - KNOTS[k]) / root) / 2
            for k in range(RAMPS):
                ramp = hinges[j, k] - hinges[j, k + 1]
                for m in range(count):
                    rows[first_major + j, m] += members[k * len(major) + j, m] * ramp
        for depth in range(len(layers)):
            first, last, width, offset = layers[depth]
            for unit in range(last, last + width):
                for row in range(first, last):
                    at = offset + (row - first) * width + unit - last
                    for m in range(count):
                        rows[unit, m] += members[at, m] * rows[row, m]
                for m in range(count if depth < len(layers) - 1 else 0):
                    gates[unit, m] = 1 / (1 + math.exp(-rows[unit, m]))
                    rows[unit, m] *= gates[unit, m]

        votes, lowest, highest, total = rows[-1], 0, count - 1, 0.0
        for m in range(count):
            lowest = m if votes[m] < votes[lowest] else lowest
            highest = m if votes[m] > votes[highest] else highest
            total += votes[m]
        results[0, i] = share * (total - votes[lowest] - votes[highest]) / (count - 2)
        for m in range(count):
            results[1, i] += (votes[m] - total / count) ** 2 / (count - 1)

        squares[:] = 0
        for j in range(len(rates)):
            value = x[i, j] * rates[j]
            for run in range(len(weights)):
                squares[run] += (value - runs[j, run]) ** 2
        # Each square is replaced by the weighted slope of the kernel, for the gradient.
        total = 0.0
        for run in range(len(weights)):
            if smooth:
                squares[run] = weights[run] * math.exp(-squares[run] / 2)
                total += squares[run]
            else:
                r = math.sqrt(5 * squares[run])
                decay = weights[run] * math.exp(-r)
                total += (1 + r + r * r / 3) * decay
                squares[run] = 5 / 3 * (1 + r) * decay
        results[0, i] += total
        if not len(gradients):
            continue

        for j in range(len(rates)):
            total, value = 0.0, x[i, j] * rates[j]
            for run in range(len(weights)):
                total += squares[run] * (runs[j, run] - value)
            gradients[i, j] += rates[j] * total
        adjoints[:] = 0
        adjoints[-1] = share / (count - 2)
        adjoints[-1, lowest] = adjoints[-1, highest] = 0
        for depth in range(len(layers) - 1, -1, -1):
            first, last, width, offset = layers[depth]
            for unit in range(last, last + width):
                for m in range(count if depth < len(layers) - 1 else 0):
                    adjoints[unit, m] *= gates[unit, m] + rows[unit, m] * (1 - gates[unit, m])
                for row in range(first, last):
                    at = offset + (row - first) * width + unit - last
                    for m in range(count):
                        adjoints[row, m] += members[at, m] * adjoints[unit, m]
        for m in range(count):
            for j in range(len(minor)):
                gradients[i, minor[j]] += adjoints[j, m]
            for j in range(len(major)):
                for k in range(RAMPS):
                    slope = members[k * len(major) + j, m] * (bends[j, k] - bends[j, k + 1])
                    gradients[i, major[j]] += adjoints[first_major + j, m] * slope
    return results


def _tables(process: Process) -> tuple[Any, ...]:
    """The arguments of `_evaluate` that describe a process."""
    architecture, members = process.committee.architecture, process.committee.weights.T.copy()
    slopes = members[: architecture.layers[0].offset]
    np.exp(slopes, out=slopes)
    layers, rates = np.array(architecture.layers), process.kernel.rates
    network = architecture.minor, architecture.major, layers, members, float(process.share)
    return *network, process.kernel.smooth, rates, (process.x * rates).T.copy(), process.weights


class Predictor:
    """The posterior of a `LearnedGP` as picklable functions of NumPy arrays, without torch.

    Points are (d,) or (n, d), in the user's units. One point and one output give a float; n points
    add a first dimension, and several outputs a last one, before the gradient's d.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._tables = fit, [_tables(process) for process in fit.processes]
        self._outputs = slice(None) if fit.outputs > 1 else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._fit,)

    def __call__(self, x: ArrayLike) -> Any:
        """The posterior mean."""
        points, index = self._checked(x)
        return self._fit.values(self._means(self._fit.features(points))[0])[index]

    def variance(self, x: ArrayLike) -> Any:
        """The posterior variance of f, without the noise of a new observation."""
        points, index = self._checked(x)
        at = self._fit.features(points)
        means, variances = self._means(at)
        for k, process in enumerate(self._fit.processes):
            variances[:, k] *= process.vote_factor
            variances[:, k] += process.kernel_variances(at)
        return self._fit.output_variances(means, variances)[index]

    def gradient(self, x: ArrayLike) -> Floats:
        """The gradient of the mean in x."""
        (points, index), fit = self._checked(x), self._fit
        at = fit.features(points)
        gradients = np.zeros((len(self._tables), *at.shape))
        for process, tables, part in zip(fit.processes, self._tables, gradients):
            part *= process.scale.slope(_evaluate(at, part, *tables)[0, :, None])
        gradients = gradients.swapaxes(0, 1)
        if fit.components:
            gradients = fit.components.loadings.T @ gradients
        return fit.features.pull_back(points, gradients)[index]

    def _means(self, at: Floats) -> Floats:
        """(2, n, L): the processes' means, and the variances of their votes."""
        results = np.empty((2, len(at), len(self._tables)))
        for k, tables in enumerate(self._tables):
            results[..., k] = _evaluate(at, at[:0], *tables)
        return results

    def _checked(self, x: Any) -> tuple[Floats, tuple[Any, Any]]:
        """Points (n, d), and the index that gives results (n, outputs, ...) the user's shape."""
        inputs = self._fit.features.inputs
        if not (type(x) is np.ndarray and x.dtype.kind in "fiu"):
            x = as_float64(inputs.in_order(x), "x").numpy(force=True)
        if x.ndim not in (1, 2) or x.shape[-1] != inputs.dim:
            raise ValueError(
                f"`x` needs shape ({inputs.dim},) or (n, {inputs.dim}); got {x.shape}. Pass one "
                "point, or one point per row."
            )
        x = np.ascontiguousarray(x, dtype=np.float64)
        # For one point, Python's sum is several times quicker than any call of NumPy.
        if not (math.isfinite(sum(x.tolist())) if x.ndim == 1 else np.isfinite(x).all()):
            require_finite(torch.tensor(x), "x", "Remove those points.")
        return (x[None], (0, self._outputs)) if x.ndim == 1 else (x, (slice(None), self._outputs))


class CurvePredictor(Predictor):
    """A `Predictor` for a `CurveFit`. Each output costs one pass through the networks."""

    _fit: CurveFit

    def __init__(self, fit: CurveFit) -> None:
        super().__init__(fit)
        blank = replace(fit.process, x=fit.process.x[:0], weights=np.empty(0))
        self._networks = _tables(replace(blank, committee=fit.committee, share=1.0))

    def variance(self, x: ArrayLike) -> Any:
        (points, index), fit = self._checked(x), self._fit
        means, votes = self._means(at := fit.features(points))
        variances = fit.combined(votes, fit.process.kernel_variances(at)[:, None])
        return fit.output_variances(means, variances)[index]

    def gradient(self, x: ArrayLike) -> Floats:
        (points, index), fit, process = self._checked(x), self._fit, self._fit.process
        at = fit.features(points)
        gradients = np.zeros((len(at), fit.outputs, at.shape[1] + fit.places.shape[1]))
        slopes = process.scale.slope(self._means(at, gradients)[0, ..., None])
        gradients = gradients[..., : at.shape[1]] * fit.varies[:, None]
        for point, gradient in zip(at, gradients):
            gradient += process.weights.T @ process.kernel.gradient(point, process.x)
        return fit.features.pull_back(points, slopes * gradients)[index]

    def _means(self, at: Floats, gradients: Floats | None = None) -> Floats:
        fit, process = self._fit, self._fit.process
        results = np.empty((2, len(at), fit.outputs))
        for row, point in enumerate(at):
            joint = np.hstack([np.tile(point, (fit.outputs, 1)), fit.places])
            wanted = joint[:0] if gradients is None else gradients[row]
            results[:, row] = _evaluate(joint, wanted, *self._networks) * fit.varies
            results[0, row] += process.kernel.between(point[None], process.x)[0] @ process.weights
        results[0] += fit.residuals.centre
        return results


class _ErrorPaths:
    """k draws of one process's error.

    The committee's part is a random combination of its members. The stationary part is a sum of
    random waves less its own interpolant (Matheron's rule), scaled at each point so that its
    variance is exactly the model's.
    """

    def __init__(self, process: Process, count: int, random: np.random.Generator) -> None:
        self._process = process
        self._frequencies, weights = process.kernel.frequencies(_FREQUENCIES, random)
        self._amplitudes = np.sqrt(np.tile(weights, 2))
        waves = self._waves(torch.from_numpy(process.x)).numpy()
        waves += (
            process.kernel.nugget**0.5 * random.standard_normal(waves.shape) / len(waves.T) ** 0.5
        )
        self._interpolants = cho_solve((process.root, True), waves)
        members = len(process.committee.weights)
        self._coefficients = random.standard_normal((count, members + 2 * _FREQUENCIES))

    def _waves(self, x: Tensor) -> Tensor:
        phases = x @ x.new_tensor(self._frequencies)
        return torch.cat([phases.cos(), phases.sin()], 1) * x.new_tensor(self._amplitudes)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """At features (n, d): the errors (k, n) over their standard deviation, and that, (n,)."""
        errors, interpolants = self._process.errors(x), torch.as_tensor(self._interpolants).to(x)
        waves = self._waves(x) - self._process.cross(x) @ interpolants
        waves = waves * (errors.kernel_variance / (waves.square().sum(1) + 1e-300)).sqrt()[:, None]
        deviations = errors.variance.sqrt()
        basis = torch.cat([errors.votes, waves], 1) / deviations[:, None]
        return torch.as_tensor(self._coefficients).to(x) @ basis.T, deviations


class SamplePaths:
    """k functions drawn from the posterior of a `LearnedGP`. Picklable.

    `paths(x)` takes points (..., n, d) and gives (k, ..., n), or (k, ..., n, outputs). They are the
    same functions at every call, without any noise of a new observation, and differentiable in x.
    A point costs about twice as much as a variance, and 500 multiplications for each path.
    """

    def __init__(self, fit: Fit, count: int, seed: int | None) -> None:
        self._fit, self._count = fit, positive_integer(count, "k")
        random = np.random.default_rng(checked_seed(seed))
        self._errors = [_ErrorPaths(process, self._count, random) for process in fit.processes]
        self._remainders = None
        if fit.components:
            shape = self._count, 1, fit.outputs
            self._remainders = fit.components.remainder * random.standard_normal(shape)

    def __len__(self) -> int:
        return self._count

    def __call__(self, x: Any) -> Tensor:
        x = self._fit.features.read(x)
        values = torch.cat([self._at(part) for part in x.flatten(0, -2).split(1024)], 1)
        values = values.unflatten(1, x.shape[:-1])
        return values if self._fit.outputs > 1 else values[..., 0]

    def _at(self, x: Tensor) -> Tensor:
        errors, deviations = (torch.stack(each, -1) for each in zip(*(e(x) for e in self._errors)))
        errors = errors @ x.new_tensor(self._fit.mixing.T)
        values = self._fit.values(self._fit.means(x) + deviations * errors)
        return values if self._remainders is None else values + x.new_tensor(self._remainders)


class CurvePaths(SamplePaths):
    """`SamplePaths` for a `CurveFit`. Each path is a whole curve at every point.

    A path needs one draw of the process for each component of its error. Paths take those from one
    pool, each a different stretch of it and with signs of its own, which leaves them uncorrelated.
    """

    _fit: CurveFit

    def __init__(self, fit: CurveFit, count: int, seed: int | None) -> None:
        self._fit, self._count = fit, positive_integer(count, "k")
        random = np.random.default_rng(checked_seed(seed))
        _, loadings, remainder = vars(fit.residuals).values()
        self._stationary = _ErrorPaths(fit.process, self._count + len(loadings), random)
        self._signs = random.choice([-1.0, 1.0], (self._count, 1, len(loadings) + 1))
        self._members = random.standard_normal((self._count, len(fit.committee.weights)))
        self._roughness = remainder * random.standard_normal((self._count, 1, fit.outputs))

    def _at(self, x: Tensor) -> Tensor:
        fit, (errors, deviations) = self._fit, self._stationary(x)
        scores = (errors * deviations).unfold(0, self._signs.shape[-1], 1) * x.new_tensor(
            self._signs
        )
        z = torch.tensordot(x.new_tensor(self._members), fit.vote_errors(x), 1) + fit.means(x)
        z += scores[..., 1:] @ x.new_tensor(fit.residuals.loadings)
        return fit.values(z.addcmul_(scores[..., :1], x.new_tensor(self._roughness)))


def checked_seed(seed: Any) -> int:
    """A user's seed as a non-negative integer. None takes one from torch's global generator."""
    if seed is None:
        return int(torch.randint(2**62, ()))
    if not isinstance(seed, int | np.integer):
        raise ValueError(f"`seed` needs an integer or None; got {seed!r}.")
    return int(seed) % 2**64


def describe(fit: Fit, x: Value) -> tuple[Value, Value]:
    """The means and variances of new runs, (outputs, M), at points (d, M) of an ONNX graph."""
    at, values, squares = _described_features(fit.features, x), [], []
    for process in fit.processes:
        kernel, scale, votes = (
            process.kernel,
            process.scale,
            _described_votes(process.committee, at),
        )
        runs, scaled = process.x * kernel.rates, at * kernel.rates[:, None]
        distances = (-2 * runs) @ scaled + (scaled**2).sum(0, True) + (runs**2).sum(1)[:, None]
        r = (5 * distances.clip(0)) ** 0.5
        cross = (
            (-0.5 * distances.clip(0)).exp() if kernel.smooth else (1 + r + r**2 / 3) * (-r).exp()
        )
        z = process.share * _described_consensus(process, votes) + process.weights[None] @ cross
        x.graph.holds(len(runs))

        members = len(process.committee.weights)
        disagreement = ((votes - votes.sum(0, True) / members) ** 2).sum(0, True) / (members - 1)
        unexplained = (1 - ((_whitener(process) @ cross) ** 2).sum(0, True)).clip(0)
        variance = process.vote_factor * disagreement + process.far(at.transpose()) + process.noise
        variance += process.kernel_factor * (unexplained + process.floor)
        values.append(scale.back(z))
        squares.append(scale.deviation(z, variance**0.5) ** 2)
    variances = x.graph.join(squares)
    if parts := fit.components:
        variances = parts.loadings.T**2 @ variances + parts.remainder[:, None] ** 2
    return _described_outputs(fit, values), variances


def describe_prior(fit: Fit, x: Value) -> Value:
    """The same for the prior mean alone."""
    at = _described_features(fit.features, x)
    votes = ((each, _described_votes(each.committee, at)) for each in fit.processes)
    values = [each.scale.back(each.share * _described_consensus(each, own)) for each, own in votes]
    return _described_outputs(fit, values)


def _whitener(process: Process) -> Floats:
    """W with WᵀW the inverse of the runs' matrix, as ONNX has no triangular solve.

    Only a pivoted Cholesky factor has an inverse that keeps the digits of small variances.
    """
    matrix = process.kernel.between(process.x, process.x)
    np.fill_diagonal(matrix, 1 + process.kernel.nugget)
    root, pivots, *_ = dpstrf(matrix, tol=0, lower=True)
    return dtrtrs(root, np.eye(len(matrix))[pivots - 1], lower=True)[0]


def _described_outputs(fit: Fit, values: list[Value]) -> Value:
    joined, parts = values[0].graph.join(values), fit.components
    joined.graph.holds(fit.outputs)
    return parts.loadings.T @ joined + parts.centre[:, None] if parts else joined


def _described_features(features: Features, x: Value) -> Value:
    if not isinstance(features.inputs, Box):
        return export.features(features.inputs, x)
    if (knees := features.knees[:, None]).any():
        # ONNX Runtime has no asinh in float64.
        ratio = abs(x) / np.where(knees > 0, knees, 1)
        asinh = x.apply("Sign") * (ratio + (ratio**2 + 1) ** 0.5).apply("Log")
        x = asinh * (knees > 0) + x * (knees == 0)
    return (x - features.centre[:, None]) / features.spread[:, None]


def _described_votes(committee: Committee, at: Value) -> Value:
    """`Committee.votes`, (members, M)."""
    architecture, weights, graph = committee.architecture, committee.weights, at.graph
    (*hidden, output), members = architecture.layers, len(weights)
    rows = graph.join([at[architecture.minor], at[[0]] * 0 + 1]) + np.zeros((members, 1, 1))
    if major := len(architecture.major):
        slopes = np.exp(weights[:, : hidden[0].offset]).reshape(members, RAMPS, major, 1)
        terms = [ramp * slopes[:, k] for k, ramp in enumerate(ramps(at[architecture.major]))]
        rows = graph.join([rows, sum(terms[1:], terms[0])], 1)
    for layer in hidden:
        matrix = np.pad(layer.matrix(weights).mT, [(0, 0), (0, 0), (layer.first, 0)])
        sums = matrix @ rows
        rows = graph.join([rows, sums / (1 + (-sums).exp())], 1)
    graph.holds(members * output.last)
    return (output.matrix(weights).mT @ rows).sum(1)


def _described_consensus(process: Process, votes: Value) -> Value:
    highest, lowest = (votes.apply(each, axes=[0]) for each in ("ReduceMax", "ReduceMin"))
    return (votes.sum(0, True) - highest - lowest) / (len(process.committee.weights) - 2)
