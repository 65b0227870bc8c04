"""A `Fit` as functions: a compiled predictor for NumPy, sample paths in torch, an ONNX graph.

For one point, any call of NumPy costs as much as a thousand multiplications. So the predictor does
each step in one compiled kernel: `_features`, then `_evaluate` for each process, then `_rescaled`.
"""

import math
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpstrf, dtrtrs
from torch import Tensor

from gpsparse import export
from gpsparse._checks import as_float64, positive_integer, require_finite
from gpsparse.compiled.lanes import LANES, decay, fma, full, kernel, load, store, total
from gpsparse.export import Value
from gpsparse.inputs.space import Box
from gpsparse.learned.curves import CurveFit
from gpsparse.learned.networks import KNOT_WIDTH, KNOTS, RAMPS, Committee, Floats, Integers, ramps
from gpsparse.learned.process import Fit, Process
from gpsparse.learned.spaces import LARGEST_EXPONENT, Features, Scale

_FREQUENCIES = 256
# Variances are found for this many points at a time, which keeps their correlations in the cache.
_CHUNK = 256
# This stands for a result of `_evaluate` that is not wanted.
_NOT_WANTED = np.empty((0, 0))


@kernel
def _features(x: Floats, table: Floats, features: Floats) -> bool:
    """Fill (n, p) with the `Features` of warped points (n, d). False if a point is not valid.

    Args:
        table: (p, 7) for each feature: its input, the level that it indicates or else −1, the
            input's two limits, and its knee, centre and spread.
    """
    for i in range(len(x)):
        for j in range(len(table)):
            axis, level, least, most, knee, centre, spread = table[j]
            value = x[i, int(axis)]
            if not (least <= value <= most and math.isfinite(value)):
                return False
            if level >= 0:
                if value != math.floor(value):
                    return False
                value = 1.0 if value == level else 0.0
            features[i, j] = ((math.asinh(value / knee) if knee else value) - centre) / spread
    return True


def _feature_table(features: Features) -> Floats:
    inputs, own = features.inputs, (features.knees, features.centre, features.spread)
    axes, anywhere = inputs.feature_axes, np.tile([-np.inf, np.inf], (len(features.knees), 1))
    if isinstance(inputs, Box):
        return np.column_stack([axes, np.full(len(axes), -1), anywhere, *own])
    _, levels, centres, scales = inputs.feature_table
    middles = np.where(levels < 0, (inputs.lower + inputs.upper)[axes] / 2, 0)
    widths = np.where(levels < 0, inputs.width[axes], 1)
    # `warp` checks the limits itself, and may move a point beyond them.
    limits = anywhere if inputs.scores else inputs.limits.T[axes]
    columns = axes, levels, limits, 0 * widths, middles + widths * centres, widths * scales
    return np.ascontiguousarray(np.column_stack(columns))


@kernel
def _evaluate(
    x: Floats,
    results: Floats,
    column: int,
    gradients: Floats,
    correlations: Floats,
    minor: Integers,
    major: Integers,
    layers: Integers,
    members: Floats,
    share: float,
    smooth: bool,
    rates: Floats,
    runs: Floats,
    weights: Floats,
) -> None:
    """Put `Process.mean` and the variance of the votes in a column of `results`, (2, n, any).

    Args:
        x: (n, d) features.
        gradients: (n, d), to which the mean's gradient is added, unless it is empty.
        correlations: (n, runs), which receives those with the runs, unless it is empty.
        layers: One `Layer` in each row.
        members: (P, members) the weights, with the ramps' slopes in place of their logarithms.
        runs, weights: The runs' features times the rates, (d B, LANES), and their weights,
            (B, LANES). They are padded with zeros to fill B rows.
    """
    size, count, first_major = layers[-1, 1] + 1, members.shape[1], len(minor) + 1
    blocks = len(weights)
    distances, slopes = np.empty((blocks, LANES)), np.empty((blocks, LANES))
    each_run = distances.reshape(blocks * LANES)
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

        votes, lowest, highest, summed = rows[-1], 0, count - 1, 0.0
        for m in range(count):
            lowest = m if votes[m] < votes[lowest] else lowest
            highest = m if votes[m] > votes[highest] else highest
            summed += votes[m]
        consensus, disagreement = (summed - votes[lowest] - votes[highest]) / (count - 2), 0.0
        for m in range(count):
            disagreement += (votes[m] - summed / count) ** 2 / (count - 1)

        for block in range(blocks):
            squares = full(0.0, weights)
            for j in range(len(rates)):
                offsets = load(runs, j * blocks + block) - x[i, j] * rates[j]
                squares = fma(offsets, offsets, squares)
            store(distances, block, squares * (0.5 if smooth else 5.0))
        for run in range(0 if smooth else len(each_run)):
            each_run[run] = math.sqrt(each_run[run])
        # Each distance is replaced by its correlation. `slopes` are for the gradient.
        sums = full(0.0, weights)
        for block in range(blocks):
            r, weight = load(distances, block), load(weights, block)
            correlation = slope = decay(r)
            if not smooth:
                correlation, slope = slope * (r + 1.0 + r * r / 3.0), slope * (r + 1.0) * (5 / 3)
            store(distances, block, correlation)
            store(slopes, block, weight * slope)
            sums = fma(weight, correlation, sums)
        results[0, i, column], results[1, i, column] = share * consensus + total(sums), disagreement
        for run in range(correlations.shape[1]):
            correlations[i, run] = each_run[run]
        if not len(gradients):
            continue

        for j in range(len(rates)):
            sums = full(0.0, weights)
            for block in range(blocks):
                offsets = load(runs, j * blocks + block) - x[i, j] * rates[j]
                sums = fma(load(slopes, block), offsets, sums)
            gradients[i, j] += rates[j] * total(sums)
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
                    rise = members[k * len(major) + j, m] * (bends[j, k] - bends[j, k + 1])
                    gradients[i, major[j]] += adjoints[first_major + j, m] * rise


def _tables(process: Process) -> tuple[Any, ...]:
    """The arguments of `_evaluate` that describe a process."""
    architecture, members = process.committee.architecture, process.committee.weights.T.copy()
    slopes = members[: architecture.layers[0].offset]
    np.exp(slopes, out=slopes)
    layers, rates = np.array(architecture.layers), process.kernel.rates
    network = architecture.minor, architecture.major, layers, members, float(process.share)
    padding = (0, -len(process.x) % LANES)
    runs = np.pad((process.x * rates).T, [(0, 0), padding]).reshape(-1, LANES)
    weights = np.pad(process.weights, padding).reshape(-1, LANES)
    return *network, process.kernel.smooth, rates, np.ascontiguousarray(runs), weights


@kernel
def _add_kernel_variances(
    x: Floats,
    results: Floats,
    column: int,
    whitened: Floats,
    lower: Floats,
    upper: Floats,
    vote_factor: float,
    kernel_factor: float,
    floor: float,
) -> None:
    """Turn the votes' variance in a column of `results` into the process's, as `Process.errors`.

    `whitened`, (n, runs), is that of `Errors`, and the later arguments are the process's own.
    """
    for i in range(len(x)):
        explained, far = 0.0, 0.0
        for run in range(whitened.shape[1]):
            explained += whitened[i, run] ** 2
        for j in range(len(lower)):
            middle, width = (lower[j] + upper[j]) / 2, max(upper[j] - lower[j], 0.1)
            far += 16 * max(abs(x[i, j] - middle) / width - 0.6, 0.0) ** 4
        results[1, i, column] *= vote_factor
        results[1, i, column] += kernel_factor * (max(1 - explained, 0.0) + floor) + far


@kernel
def _rescaled(results: Floats, scales: Floats, with_deviations: bool) -> Floats:
    """From means and variances (2, n, L) to (3, n, L), on the `Scale`s whose fields are (L, 4).

    The three are `Scale.back`, its slope and, if asked for, the square of `Scale.deviation`.
    """
    rescaled, values = np.zeros((3, results.shape[1], len(scales))), np.zeros(3)
    for i in range(results.shape[1]):
        for k in range(len(scales)):
            power, unit, centre, spread = scales[k]
            z, deviation = results[0, i, k], math.sqrt(results[1, i, k]) if with_deviations else 0.0
            for side in range(3 if with_deviations else 1):
                t = centre + spread * (z + deviation * (0, -1, 1)[side])
                if power == 0:
                    t = math.exp(LARGEST_EXPONENT if t > LARGEST_EXPONENT else t)
                values[side] = unit * (t * abs(t) if power == 0.5 else t)
            factor = 2 * abs(centre + spread * z) if power == 0.5 else 1.0
            change = unit * spread * deviation if power == 1 else (values[2] - values[1]) / 2
            rescaled[0, i, k], rescaled[2, i, k] = values[0], change**2
            rescaled[1, i, k] = spread * (values[0] if power == 0 else unit * factor)
    return rescaled


def _scale_table(scales: list[Scale]) -> Floats:
    return np.array([astuple(scale) for scale in scales], dtype=np.float64)


class Predictor:
    """The posterior of a `LearnedGP` as picklable functions of NumPy arrays, without torch.

    Points are (d,) or (n, d), in the user's units. One point and one output give a float; n points
    add a first dimension, and several outputs a last one, before the gradient's d.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._inputs = fit, fit.features.inputs
        self._feature_table = _feature_table(fit.features)
        self._is_warped = not isinstance(self._inputs, Box) and bool(self._inputs.scores)
        self._shape = (self._inputs.dim,)
        outputs = slice(None) if fit.outputs > 1 else 0
        self._of_one: tuple[Any, Any] = 0, outputs
        self._of_many: tuple[Any, Any] = slice(None), outputs
        self._prepare()

    def _prepare(self) -> None:
        self._tables = [_tables(process) for process in self._fit.processes]
        self._scales = _scale_table([process.scale for process in self._fit.processes])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._fit,)

    def __call__(self, x: ArrayLike) -> Any:
        """The posterior mean."""
        _, at, index = self._read(x)
        values = _rescaled(self._means(at), self._scales, False)[0]
        if parts := self._fit.components:
            values = parts.centre + values @ parts.loadings
        return values[index]

    def variance(self, x: ArrayLike) -> Any:
        """The posterior variance of f, without the noise of a new observation."""
        _, at, index = self._read(x)
        if len(at) <= _CHUNK:
            results = self._means_and_variances(at)
        else:
            chunks = np.split(at, range(_CHUNK, len(at), _CHUNK))
            results = np.concatenate([self._means_and_variances(each) for each in chunks], 1)
        variances = _rescaled(results, self._scales, True)[2]
        if parts := self._fit.components:
            variances = variances @ parts.loadings**2 + parts.remainder**2
        return variances[index]

    def gradient(self, x: ArrayLike) -> Floats:
        """The gradient of the mean in x."""
        points, at, index = self._read(x)
        gradients = np.zeros((len(self._scales), *at.shape))
        slopes = _rescaled(self._means(at, gradients), self._scales, False)[1, ..., None]
        gradients = slopes * gradients.swapaxes(0, 1)
        if parts := self._fit.components:
            gradients = parts.loadings.T @ gradients
        return self._fit.features.pull_back(points, gradients)[index]

    def _means(self, at: Floats, gradients: Floats | None = None) -> Floats:
        """(2, n, L): the processes' means, and the variances of their votes.

        The means' gradients in the features are added to any `gradients`, (L, n, p).
        """
        results = np.empty((2, len(at), len(self._tables)))
        for k, tables in enumerate(self._tables):
            wanted = _NOT_WANTED if gradients is None else gradients[k]
            _evaluate(at, results, k, wanted, _NOT_WANTED, *tables)
        return results

    def _means_and_variances(self, at: Floats) -> Floats:
        """Of the processes, (2, n, L)."""
        results = np.empty((2, len(at), len(self._tables)))
        for k, (process, tables) in enumerate(zip(self._fit.processes, self._tables)):
            correlations = np.empty((len(at), len(process.x)))
            _evaluate(at, results, k, _NOT_WANTED, correlations, *tables)
            if len(at) == 1:
                whitened = dtrsv(process.root, correlations[0], lower=True)[None]
            else:
                whitened = dtrtrs(process.root, correlations.T, lower=True, overwrite_b=True)[0].T
            factors = float(process.vote_factor), float(process.kernel_factor), float(process.floor)
            _add_kernel_variances(at, results, k, whitened, process.lower, process.upper, *factors)
        return results

    def _read(self, x: Any) -> tuple[Floats, Floats, tuple[Any, Any]]:
        """Points (n, d), their features, and the index that gives results the user's shape."""
        inputs, index = self._inputs, self._of_many
        if not (type(x) is np.ndarray and x.dtype.kind in "fiu"):
            x = as_float64(inputs.in_order(x), "x").numpy(force=True)
        if x.shape == self._shape:
            x, index = x[None], self._of_one
        elif x.shape[1:] != self._shape:
            raise ValueError(
                f"`x` needs shape ({inputs.dim},) or (n, {inputs.dim}); got {x.shape}. Pass one "
                "point, or one point per row."
            )
        # A copy has the one dtype and memory layout for which `_features` is compiled.
        x, at = np.array(x, np.float64, order="C"), np.empty((len(x), len(self._feature_table)))
        warped = inputs.warp(x) if self._is_warped and np.isfinite(x).all() else x
        if not _features(warped, self._feature_table, at):
            require_finite(torch.tensor(x), "x", "Remove those points.")
            at = np.ascontiguousarray(self._fit.features(x))  # This says what else is wrong.
        return x, at, index


class CurvePredictor(Predictor):
    """A `Predictor` for a `CurveFit`. Each output costs one pass through the networks."""

    _fit: CurveFit

    def _prepare(self) -> None:
        fit = self._fit
        blank = replace(fit.process, x=fit.process.x[:0], weights=np.empty(0))
        self._networks = _tables(replace(blank, committee=fit.committee, share=1.0))
        self._scales = _scale_table([fit.process.scale]).repeat(fit.outputs, 0)

    def _means(self, at: Floats, gradients: Floats | None = None) -> Floats:
        fit, process, count = self._fit, self._fit.process, at.shape[1]
        results, votes = np.empty((2, len(at), fit.outputs)), np.empty((2, fit.outputs, 1))
        joint = np.empty((fit.outputs, count + fit.places.shape[1]))
        joint[:, count:] = fit.places
        for row, point in enumerate(at):
            joint[:, :count] = point
            wanted = _NOT_WANTED if gradients is None else np.zeros(joint.shape)
            _evaluate(joint, votes, 0, wanted, _NOT_WANTED, *self._networks)
            results[:, row] = votes[..., 0] * fit.varies
            results[0, row] += process.kernel.between(point[None], process.x)[0] @ process.weights
            if gradients is not None:
                gradients[:, row] += wanted[:, :count] * fit.varies[:, None]
                gradients[:, row] += process.weights.T @ process.kernel.gradient(point, process.x)
        results[0] += fit.residuals.centre
        return results

    def _means_and_variances(self, at: Floats) -> Floats:
        fit, results = self._fit, self._means(at)
        results[1] = fit.combined(results[1], fit.process.kernel_variances(at)[:, None])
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
