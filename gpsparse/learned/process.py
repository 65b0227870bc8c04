"""A fitted model, as plain arrays, and its posterior in torch.

A `Process` is the GP of one scalar on its own scale. Its prior mean is a share of a committee's
consensus, and its kernel is stationary. A `Fit` joins the processes of all the outputs.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, get_args, get_origin

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs, dtrtrs
from scipy.optimize import minimize
from torch import Tensor

from gpsparse.inputs.space import Inputs
from gpsparse.learned.networks import Committee, Floats, consensus
from gpsparse.learned.spaces import Components, Features, Scale, like

# Tensors go through in chunks of this many points, which keeps temporaries in the cache.
_CHUNK = 1024
# Above this, a Cholesky factor exists in float64 for the 2,000 runs that a GP is given.
_LEAST_NUGGET = 1e-11
# A posterior variance, for a kernel of variance 1, may be this far off by rounding.
_ROUNDING = 1e-12
# The standard deviation of the prior on log lengthscales, about their common mean.
_LENGTHSCALE_SPREAD = 2.0


def _profile(squares: Floats, smooth: bool) -> tuple[Floats, Floats]:
    """The correlation at these squared distances, and -2 times its derivative in them."""
    if smooth:
        values = np.exp(-0.5 * squares)
        return values, values
    r = np.sqrt(5 * squares)
    decay = np.exp(-r)
    slope = (1 + r) * decay
    return slope + 5 / 3 * squares * decay, 5 / 3 * slope


def squared_distances(a: Any, b: Any) -> Any:
    """Between the rows of a (..., n, d) and b (..., m, d): arrays or tensors."""
    squares = (-2 * a) @ b.mT
    squares += (a * a).sum(-1)[..., None]
    squares += (b * b).sum(-1)[..., None, :]
    return squares.clip(min=1e-300)


@dataclass
class Kernel:
    """A correlation k(‖rates ⊙ (x - x')‖), with a nugget on the diagonal at the runs.

    Attributes:
        smooth: Whether k is the Gaussian kernel, rather than Matérn's with ν = 5/2.
        rates: (d,) the inverse lengthscales. A feature that never varied has 0.
        nugget: The variance that runs do not share, relative to the kernel's.
    """

    smooth: bool
    rates: Floats
    nugget: float

    def between(self, a: Floats, b: Floats) -> Floats:
        """The correlations (n, m) between features (n, d) and (m, d)."""
        return _profile(squared_distances(a * self.rates, b * self.rates), self.smooth)[0]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """`between` for tensors, with batch dimensions and gradients."""
        rates = a.new_tensor(self.rates)
        squares = squared_distances(a * rates, b * rates)
        if self.smooth:
            return torch.exp(-0.5 * squares)
        r = (5 * squares.clamp_min(1e-30)).sqrt()
        return (1 + r + 5 / 3 * squares) * torch.exp(-r)

    def gradient(self, point: Floats, others: Floats) -> Floats:
        """The derivatives (m, d), in a point (d,), of its correlations with features (m, d)."""
        offsets = (others - point) * self.rates
        return _profile(np.square(offsets).sum(1), self.smooth)[1][:, None] * offsets * self.rates

    def root(self, x: Floats) -> Floats:
        """The lower Cholesky factor of the runs' matrix."""
        root = _root(self.between(x, x), self.nugget)
        if root is None:
            raise np.linalg.LinAlgError(
                f"The kernel's matrix needs to be positive definite; with a nugget of "
                f"{self.nugget:.1e} it is not. Remove runs that nearly coincide."
            )
        return root

    def precision(self, x: Floats) -> Floats:
        """The inverse of the runs' matrix."""
        return _inverse(self.root(x))

    def frequencies(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Frequencies ω (d, count) and weights w (count,) with Σ w cos(ω·(x - x')) ≈ k(x, x').

        A posterior's variance lies in the far tail of the spectrum, which plain draws would miss.
        So the radii are spread evenly in the log of the tail's probability, and weighted for that.
        """
        from scipy import stats  # It takes a quarter of a second to import.

        dim = len(self.rates)
        tails = np.geomspace(1, np.clip(self.nugget / 100, 1e-12, 1e-4), count + 1)
        middles = np.sqrt(tails[:-1] * tails[1:])
        squares = (
            stats.chi2.isf(middles, dim) if self.smooth else dim * stats.f.isf(middles, dim, 5)
        )
        directions = random.standard_normal((dim, count))
        directions *= np.sqrt(squares / np.square(directions).sum(0))
        return self.rates[:, None] * directions, -np.diff(tails)


def _root(matrix: Floats, nugget: float) -> Floats | None:
    matrix = matrix.copy()
    np.fill_diagonal(matrix, 1 + nugget)
    root, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
    return None if failed else root


def _inverse(root: Floats) -> Floats:
    lower = dpotri(root, lower=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse


def initial_kernel(x: Floats) -> Kernel:
    """A Matérn kernel whose lengthscales are about the diameter of standardised features."""
    varies = np.ptp(x, axis=0) > 1e-9
    return Kernel(False, varies / (3.5 * max(1, varies.sum() / 6) ** 0.5), 1e-3)


def negative_log_posterior(
    logs: Floats, x: Floats, y: Floats, smooth: bool
) -> tuple[float, Floats]:
    """Per run, with its gradient in the log rates and log nugget. The variance is profiled out."""
    size, nugget, scaled = len(y), np.exp(logs[-1]), x * np.exp(logs[:-1])
    matrix, slopes = _profile(squared_distances(scaled, scaled), smooth)
    root = _root(matrix, nugget)
    if root is None:
        return 1e3, np.zeros_like(logs)
    weights = dpotrs(root, y, lower=True)[0]
    variance = max(weights @ y / size, 1e-300)
    # The gradient in the matrix is this, over twice the number of runs.
    adjoint = _inverse(root)
    adjoint -= np.outer(weights / variance, weights)
    in_nugget = nugget * adjoint.trace() / 2
    adjoint *= slopes
    in_rates = (adjoint @ scaled * scaled).sum(0) - adjoint.sum(1) @ scaled**2
    spread = (logs[:-1] - logs[:-1].mean()) / _LENGTHSCALE_SPREAD
    value = size * np.log(variance) / 2 + np.log(root.diagonal()).sum() + spread @ spread / 2
    return value / size, np.append(in_rates + spread / _LENGTHSCALE_SPREAD, in_nugget) / size


def fit_kernel(x: Floats, y: Floats, start: Kernel, evaluations: int) -> Kernel:
    """The most probable kernel of the same kind, by L-BFGS. An evaluation costs O(n³)."""
    used = start.rates > 0
    if not used.any():
        return Kernel(start.smooth, start.rates, 1.0)
    found = minimize(
        negative_log_posterior,
        np.log(np.append(start.rates[used], start.nugget)),
        (x[:, used], y, start.smooth),
        method="L-BFGS-B",
        jac=True,
        bounds=[(-9, 3)] * used.sum() + [(np.log(_LEAST_NUGGET), 5)],
        options={"maxfun": evaluations, "ftol": 1e-4},
    ).x
    rates = np.zeros(len(used))
    rates[used] = np.exp(found[:-1])
    return Kernel(start.smooth, rates, float(np.exp(found[-1])))


def left_out_errors(kernel: Kernel, x: Floats, y: Floats) -> Floats:
    """Each run's value less its prediction from the other runs."""
    precision = kernel.precision(x)
    return precision @ y / precision.diagonal()


class Errors(NamedTuple):
    """A process's error at points (..., n), as two independent parts.

    Attributes:
        votes: (..., n, members) the committee's part is this times standard normal numbers.
        whitened: (..., n, runs) L⁻¹ k(runs, x), where L is the kernel's `root`.
        kernel_variance: (..., n) the variance of the other part. It is correlated as the
            stationary GP's posterior is.
    """

    votes: Tensor
    whitened: Tensor
    kernel_variance: Tensor

    @property
    def variance(self) -> Tensor:
        return self.votes.square().sum(-1) + self.kernel_variance


@dataclass
class Process:
    """The GP of one scalar z, whose mean is share · consensus(x) + k(x, runs) @ weights.

    Its variance is vote_factor · Var[votes] + kernel_factor · (v(x) + floor) + far(x), where v is
    the stationary GP's posterior variance for a kernel of variance 1.

    Attributes:
        x, weights: (n, d) the features of the runs that it is conditioned on, and (n,).
        floor: The nugget, unless that is noise.
        noise: The variance of a run about the process.
        lower, upper: (d,) the range of the features. Beyond it, far(x) grows from 0.
    """

    scale: Scale
    committee: Committee
    share: float
    kernel: Kernel
    x: Floats
    weights: Floats
    vote_factor: float
    kernel_factor: float
    floor: float
    noise: float
    lower: Floats
    upper: Floats

    @cached_property
    def root(self) -> Floats:
        return self.kernel.root(self.x) if len(self.x) else np.empty((0, 0))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def prior_mean(self, x: Tensor) -> Tensor:
        """At features (n, d)."""
        return self.share * consensus(self.committee.votes(x))

    def mean(self, x: Tensor) -> Tensor:
        """At features (n, d)."""
        return self.prior_mean(x) + self.cross(x) @ x.new_tensor(self.weights)

    def cross(self, x: Tensor) -> Tensor:
        """The correlations (..., n, runs) of features (..., n, d) with the runs."""
        return self.kernel(x, x.new_tensor(self.x))

    def far(self, x: Any) -> Any:
        """A variance for features (..., d) well outside the runs, an array or a tensor.

        Networks that agree out there are no evidence. One whole range beyond the runs, the standard
        deviation is about three times the output's.
        """
        middle, width = (self.lower + self.upper) / 2, np.maximum(self.upper - self.lower, 0.1)
        return 16 * ((abs(x - like(middle, x)) / like(width, x) - 0.6).clip(min=0) ** 4).sum(-1)

    def kernel_variances(self, x: Floats) -> Floats:
        """The `kernel_variance` of `errors`, for an array of features (n, d)."""
        parts = np.array_split(x, len(x) // _CHUNK + 1)
        crosses = (self.kernel.between(part, self.x).T for part in parts)
        whitened = (dtrtrs(self.root, cross, lower=True)[0] for cross in crosses)
        left = np.concatenate([1 - np.square(each).sum(0) for each in whitened]).clip(min=0)
        return self.kernel_factor * (left + self.floor) + self.far(x)

    def errors(self, x: Tensor) -> Errors:
        """At features (..., n, d), for O(runs²) each."""
        flat, root = x.flatten(0, -2), torch.as_tensor(self.root, device=x.device)
        votes = self.committee.votes(flat).T
        votes = (votes - votes.mean(1, True)) * (self.vote_factor / (votes.shape[1] - 1)) ** 0.5
        whitened = torch.linalg.solve_triangular(root, self.cross(flat).T, upper=False).T
        variance = self.kernel_factor * (_unexplained(whitened) + self.floor) + self.far(flat)
        return Errors(*(part.unflatten(0, x.shape[:-1]) for part in (votes, whitened, variance)))

    def covariance(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Between features (..., n, d) and (..., m, d), and the variances at each of the two."""
        left = self.errors(a)
        right = left if a is b else self.errors(b)
        stationary = self.kernel(a, b) - left.whitened @ right.whitened.mT
        # Where rounding hides the posterior variance, the points are left uncorrelated.
        same = (a[..., None, :] == b[..., None, :, :]).all(-1)
        first, second = (_unexplained(each.whitened) + _ROUNDING for each in (left, right))
        correlation = (stationary / _outer(first, second).sqrt()).masked_fill(same, 1)
        stationary = correlation * _outer(left.kernel_variance, right.kernel_variance).sqrt()
        return left.votes @ right.votes.mT + stationary, left.variance, right.variance


def _unexplained(whitened: Tensor) -> Tensor:
    return (1 - whitened.square().sum(-1)).clamp_min(0)


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., None] * b[..., None, :]


@dataclass
class Fit:
    """L processes, which are the m outputs themselves or the scores of their `components`.

    Methods take features (..., n, d), and put the processes or outputs last.

    Attributes:
        mixing: (L, L) with rows of length 1. Process l's error is its own standard deviation times
            Σₖ mixing[l, k] eₖ, where eₖ is process k's error scaled to variance 1.
    """

    features: Features
    processes: list[Process]
    components: Components | None
    mixing: Floats

    @property
    def outputs(self) -> int:
        return len(self.components.centre if self.components else self.processes)

    @property
    def joint(self) -> bool:
        """Whether the outputs were fitted together, and so are judged as one vector."""
        return self.components is not None

    def select(self, indices: list[int]) -> "Fit":
        """Only these outputs."""
        if self.components:
            return replace(self, components=self.components.of_outputs(indices))
        rows = self.mixing[indices]
        processes = [self.processes[index] for index in indices]
        return replace(self, processes=processes, mixing=symmetric_root(rows @ rows.T))

    def unconditioned(self) -> "Fit":
        """The prior: each process without its runs."""
        processes = [
            replace(each, x=each.x[:0], weights=each.weights[:0]) for each in self.processes
        ]
        return replace(self, processes=processes)

    def reordered(self, axes: list[int]) -> "Fit":
        """The same functions, with input `axes[j]` as input j."""
        inputs, state = self.features.inputs, self.features.inputs.state()
        for key in state.keys() & {"inputs", "columns"}:
            state[key] = [state[key][axis] for axis in axes]
        if "bounds" in state:
            state["bounds"] = inputs.bounds[:, axes].tolist()
        if inputs.correlation is not None or type(self) is not Fit:
            raise NotImplementedError("Correlated inputs and curves depend on the inputs' order.")
        order = np.concatenate([np.flatnonzero(inputs.feature_axes == axis) for axis in axes])

        def permuted(item: Any, *names: str, **others: Any) -> Any:
            columns = {name: getattr(item, name)[..., order] for name in names}
            return replace(item, **columns, **others)

        def moved(process: Process) -> Process:
            old, place = process.committee.architecture, order.argsort()
            architecture = replace(old, minor=place[old.minor], major=place[old.major])
            committee = replace(process.committee, architecture=architecture)
            kernel = permuted(process.kernel, "rates")
            return permuted(process, "x", "lower", "upper", committee=committee, kernel=kernel)

        inputs = Inputs.from_state(state)
        features = permuted(self.features, "knees", "centre", "spread", inputs=inputs)
        return replace(self, features=features, processes=list(map(moved, self.processes)))

    def _each(self, function: Any, x: Tensor) -> Tensor:
        chunks = x.flatten(0, -2).split(_CHUNK)
        columns = [torch.cat([function(each, part) for part in chunks]) for each in self.processes]
        return torch.stack(columns, -1).unflatten(0, x.shape[:-1])

    def prior_means(self, x: Tensor) -> Tensor:
        return self._each(Process.prior_mean, x)

    def means(self, x: Tensor) -> Tensor:
        return self._each(Process.mean, x)

    def variances(self, x: Tensor, noisy: bool) -> Tensor:
        return self._each(lambda each, part: each.errors(part).variance + noisy * each.noise, x)

    def values(self, z: Any) -> Any:
        """The outputs (..., m) for the processes' values (..., L): an array or a tensor."""
        values = _stack([each.scale.back(z[..., k]) for k, each in enumerate(self.processes)])
        if self.components is None:
            return values
        return like(self.components.centre, z) + values @ like(self.components.loadings, z)

    def deviations(self, z: Any, variances: Any) -> Any:
        """The processes' standard deviations (..., L) in their own units, with their signs."""
        scales = enumerate(each.scale for each in self.processes)
        return _stack([scale.deviation(z[..., k], variances[..., k] ** 0.5) for k, scale in scales])

    def output_variances(self, z: Any, variances: Any) -> Any:
        """(..., m) from the processes' means and variances (..., L)."""
        squares = self.deviations(z, variances) ** 2
        if self.components is None:
            return squares
        _, loadings, remainder = (like(part, z) for part in vars(self.components).values())
        return squares @ loadings**2 + remainder**2

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """Of the outputs, without noise: (..., n m, n' m), with the outputs varying fastest."""
        b = a if a.is_set_to(b) else b
        covariances, *variances = map(_stack, zip(*(p.covariance(a, b) for p in self.processes)))
        factors = []
        for x, variance in zip((a, b), variances):
            factor = self.deviations(self.means(x), variance)[..., None] * x.new_tensor(self.mixing)
            if self.components:
                factor = x.new_tensor(self.components.loadings.T) @ factor
            factors.append(factor / variance[..., None, :].sqrt())
        joint = torch.einsum("...iak,...ijk,...jbk->...iajb", factors[0], covariances, factors[1])
        if self.components:
            joint = joint + a.new_tensor(self.components.remainder**2).diag()[:, None]
        return joint.flatten(-2).flatten(-3, -2)


def symmetric_root(correlation: Floats) -> Floats:
    """R, with rows of length 1, such that R Rᵀ is the matrix without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _stack(columns: Any) -> Any:
    if torch.is_tensor(columns[0]):
        return torch.stack(columns, -1)
    return columns[0][..., None] if len(columns) == 1 else np.stack(columns, -1)


def to_state_dict(value: Any, path: str) -> dict[str, Tensor]:
    """Nested dataclasses and lists as a state dict, whose keys extend `path`."""
    if isinstance(value, Inputs):
        return {path: torch.tensor(list(json.dumps(value.state()).encode()), dtype=torch.uint8)}
    if is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, list):
        parts = {str(index): item for index, item in enumerate(value)}
    else:
        return {} if value is None else {path: torch.from_numpy(np.array(value))}
    return {
        k: v
        for name, part in parts.items()
        for k, v in to_state_dict(part, f"{path}.{name}").items()
    }


def from_state_dict(kind: Any, state: Mapping[str, Tensor], path: str) -> Any:
    """The inverse of `to_state_dict`, for a value of this type."""

    def holds(start: str) -> bool:
        return any(key.startswith(f"{start}.") for key in state)

    if kind is Inputs:
        return Inputs.from_state(json.loads(bytes(state[path].tolist())))
    if isinstance(kind, type) and is_dataclass(kind):
        # A subclass is known by its last field.
        stored = (
            each for each in kind.__subclasses__() if holds(f"{path}.{fields(each)[-1].name}")
        )
        kind = next(stored, kind)
        parts = (from_state_dict(each.type, state, f"{path}.{each.name}") for each in fields(kind))
        return kind(*parts)
    if get_origin(kind) is list:
        items: list[Any] = []
        while not items or holds(f"{path}.{len(items)}"):
            items.append(from_state_dict(get_args(kind)[0], state, f"{path}.{len(items)}"))
        return items
    if type(None) in get_args(kind):
        return from_state_dict(get_args(kind)[0], state, path) if holds(path) else None
    return (
        kind(state[path].item()) if kind in (bool, float) else state[path].numpy(force=True).copy()
    )
