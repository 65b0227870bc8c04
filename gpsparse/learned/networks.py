"""Small networks, their training by Levenberg-Marquardt, and committees of them.

A network first passes each major feature through a learned increasing function, a positive
combination of smooth ramps. Each hidden layer of SiLU units then reads those and all earlier
layers, and so does the linear output. Minor features feed only the first layer and the output,
which keeps the number of weights small when there are many.

Training is in NumPy, with one column per run. A step costs O(n P²) for n runs and P weights.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from threadpoolctl import ThreadpoolController
from torch import Tensor

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Item = TypeVar("Item")

#: Where one ramp hands over to the next, in standard deviations, and over what distance.
KNOTS, KNOT_WIDTH = np.linspace(-1.6, 1.6, 5), 0.4
RAMPS = len(KNOTS) + 1
_MOST_MAJOR, _MOST_FEATURES = 12, 128
_STEPS_PER_EVIDENCE = 10
# Rounding in a float32 Gram matrix is about this much for each run. More damping hides it.
_FLOAT32_ROUNDING = 3e-7


def ramps(x: Any) -> list[Any]:
    """Increasing functions that are 0 at 0 and sum to x, for an array or a tensor."""
    bends = (
        ((x - knot) ** 2 + KNOT_WIDTH**2) ** 0.5 - (knot**2 + KNOT_WIDTH**2) ** 0.5
        for knot in KNOTS.tolist()
    )
    hinges = [x, *((x + bend) / 2 for bend in bends), 0 * x]
    return [hinges[k] - hinges[k + 1] for k in range(RAMPS)]


class Layer(NamedTuple):
    """A layer reads the rows `first:last` of the activations, and writes the next `width` rows.

    Its weights are a (last - first, width) matrix that starts at `offset` in the weight vector.
    """

    first: int
    last: int
    width: int
    offset: int

    def matrix(self, weights: Any) -> Any:
        """This layer's part of weights (..., P), as a view."""
        rows = self.last - self.first
        part = weights[..., self.offset : self.offset + rows * self.width]
        return part.reshape(*weights.shape[:-1], rows, self.width)


@dataclass
class Architecture:
    """The shape of a network.

    The rows of its activations are the minor features, a constant 1, the warped major features,
    and the hidden units. Its weights are the ramps' log slopes (RAMPS, major), then the layers'.

    Attributes:
        minor, major: The features that it reads, by column.
        widths: The number of units in each hidden layer.
    """

    minor: Integers
    major: Integers
    widths: Integers

    @classmethod
    def of(cls, units: int, relevance: Floats) -> "Architecture":
        """Four hidden layers, which read the features of greatest positive relevance."""
        order = np.argsort(-relevance, kind="stable")[: min(np.sum(relevance > 0), _MOST_FEATURES)]
        widths = np.array([len(part) for part in np.array_split(range(units), 4)])
        return cls(np.sort(order[_MOST_MAJOR:]), np.sort(order[:_MOST_MAJOR]), widths)

    @cached_property
    def layers(self) -> list[Layer]:
        """The hidden layers, then the output."""
        layers, last = [], len(self.minor) + 1 + len(self.major)
        offset = RAMPS * len(self.major)
        for depth, width in enumerate([*self.widths.tolist(), 1]):
            first = len(self.minor) if 0 < depth < len(self.widths) else 0
            layers.append(Layer(first, last, width, offset))
            last, offset = last + width, offset + (last - first) * width
        return layers

    @property
    def major_rows(self) -> slice:
        return slice(len(self.minor) + 1, self.layers[0].last)


class _Pass(NamedTuple):
    """A network's values (n,), and what its Jacobian needs."""

    values: Floats
    activations: Floats
    gates: list[Floats]


class Network:
    """One network, with the state of its training.

    The loss is the sum of squared residuals plus a ridge on each weight. Weights share a ridge in
    groups: the ramps, those that leave each feature, and the rest of each layer.
    """

    def __init__(self, architecture: Architecture, random: np.random.Generator) -> None:
        self.architecture = architecture
        slopes, constant = RAMPS * len(architecture.major), len(architecture.minor)
        weights, groups = [np.zeros(slopes)], [np.full(slopes, -1)]
        for depth, layer in enumerate(architecture.layers):
            rows = np.arange(layer.first, layer.last)
            is_feature = (rows < architecture.layers[0].last) & (rows != constant)
            matrix = random.standard_normal((len(rows), layer.width)) * 0.5 / len(rows) ** 0.5
            if depth == len(architecture.widths):
                matrix[is_feature] = 0
            weights.append(matrix.ravel())
            groups.append(np.repeat(np.where(is_feature, rows, -2 - depth), layer.width))
        self.weights = np.concatenate(weights)
        self._groups = np.unique(np.concatenate(groups), return_inverse=True)[1]
        self._ridges, self._damping = np.full(len(self.weights), 0.01), 30.0
        #: The variance of the residuals, allowing for the weights that were fitted to them.
        self.residual_variance = 1.0

    def __call__(self, x: Floats) -> Floats:
        """The values (n,) at features (n, d)."""
        return self._forward(self._columns(x), self.weights).values

    def jacobian(self, x: Floats) -> Floats:
        """The derivatives (P, n) of those values in the weights."""
        columns = self._columns(x)
        return self._jacobian(columns, self._forward(columns, self.weights), np.float64)

    def _columns(self, x: Floats) -> tuple[Floats, Floats]:
        return x.T[self.architecture.minor], np.array(ramps(x.T[self.architecture.major].copy()))

    def _slopes(self, weights: Floats) -> Floats:
        return np.exp(weights[: self.architecture.layers[0].offset]).reshape(RAMPS, -1)

    def _forward(self, columns: tuple[Floats, Floats], weights: Floats) -> _Pass:
        (minor, major), (*hidden, output) = columns, self.architecture.layers
        rows, gates = np.empty((output.last, minor.shape[1])), []
        rows[: len(minor)], rows[len(minor)] = minor, 1
        rows[self.architecture.major_rows] = np.einsum("kd,kdn->dn", self._slopes(weights), major)
        for layer in hidden:
            sums = layer.matrix(weights).T @ rows[layer.first : layer.last]
            gates.append(1 / (1 + np.exp(-np.maximum(sums, -700))))
            np.multiply(sums, gates[-1], out=rows[layer.last : layer.last + layer.width])
        return _Pass(weights[output.offset :] @ rows, rows, gates)

    def _jacobian(self, columns: tuple[Floats, Floats], now: _Pass, dtype: type) -> Floats:
        (*hidden, output), size = self.architecture.layers, len(now.values)
        jacobian: Floats = np.empty((len(self.weights), size), dtype)
        rows: Floats = now.activations.astype(dtype, copy=False)
        jacobian[output.offset :] = rows
        adjoints = np.repeat(self.weights[output.offset :, None], size, 1)
        for layer, gate in zip(hidden[::-1], now.gates[::-1]):
            read, own = slice(layer.first, layer.last), slice(layer.last, layer.last + layer.width)
            back = adjoints[own] * (gate + now.activations[own] * (1 - gate))
            matrix = layer.matrix(self.weights)
            block = jacobian[layer.offset : layer.offset + matrix.size].reshape(*matrix.shape, size)
            np.multiply(rows[read, None], back.astype(dtype, copy=False), out=block)
            adjoints[read] += matrix @ back
        warped = self._slopes(self.weights)[..., None] * adjoints[self.architecture.major_rows]
        jacobian[: hidden[0].offset] = (columns[1] * warped).reshape(-1, size)
        return jacobian

    @np.errstate(over="ignore", invalid="ignore")  # A step that overflows is rejected.
    def train(self, x: Floats, y: Floats, steps: int) -> "Network":
        """Take Levenberg-Marquardt steps with geodesic acceleration (Transtrum and Sethna, 2012).

        Every tenth step first moves the ridges towards the greatest evidence (MacKay, 1992).
        """
        columns = self._columns(x)
        now = self._forward(columns, self.weights)
        for step in range(1, steps + 1):
            update = step % _STEPS_PER_EVIDENCE == 0
            damped = self._damping + self._ridges[-1] > _FLOAT32_ROUNDING * len(y)
            single = damped and not update and not _is_wide(len(self.weights), len(y))
            jacobian = self._jacobian(columns, now, np.float32 if single else np.float64)
            system = NormalEquations(jacobian)
            if update:
                self._update_ridges(system, y - now.values)
            now = self._step(system, columns, y, now)
        return self

    def _loss(self, residuals: Floats, weights: Floats) -> float:
        return float(residuals @ residuals + weights @ (self._ridges * weights))

    def _step(
        self, system: "NormalEquations", columns: tuple[Floats, Floats], y: Floats, now: _Pass
    ) -> _Pass:
        """Raise the damping until a step lowers the loss, and take that step."""
        loss = self._loss(y - now.values, self.weights)
        descent = system.to_weights(y - now.values) - self._ridges * self.weights
        for _ in range(12):
            if system.factorise(self._ridges + self._damping):
                velocity = system.solve(descent)
                ahead = self._forward(columns, self.weights + velocity / 10).values
                curvature = 20 * (10 * (ahead - now.values) - system.to_values(velocity))
                acceleration = -system.solve(system.to_weights(curvature))
                weights = self.weights + velocity
                if acceleration @ acceleration < velocity @ velocity:
                    weights += acceleration / 2
                trial = self._forward(columns, weights)
                if self._loss(y - trial.values, weights) < loss:
                    self.weights, self._damping = weights, max(self._damping / 3, 1e-14)
                    return trial
            self._damping *= 4
        self._damping = 1.0
        return now

    def _update_ridges(self, system: "NormalEquations", residuals: Floats) -> None:
        if not system.factorise(self._ridges):
            return
        determined = np.clip(system.determined(), 0, 1)
        total = max(min(determined.sum(), len(residuals) - 2), 0.5)
        self.residual_variance = float(residuals @ residuals / (len(residuals) - total))
        # One more weight in each group keeps the ridge of an unused group finite.
        squares = np.bincount(self._groups, self.weights**2)
        squares += 0.01 * squares.sum() / total + 1e-30
        ridges = self.residual_variance * (np.bincount(self._groups, determined) + 1) / squares
        ridges = np.clip(ridges[self._groups], self._ridges / 10, self._ridges * 10)
        self._ridges = np.clip(ridges, 1e-12, 1e12)


def _is_wide(weights: int, runs: int) -> bool:
    return weights > 2 * runs


class NormalEquations:
    """Solves (J Jᵀ + D) v = b for a Jacobian J (P, n) and diagonal matrices D.

    With far more weights than runs it factorises I + Jᵀ D⁻¹ J instead, by Woodbury's identity.
    """

    def __init__(self, jacobian: Floats) -> None:
        self._jacobian, self._wide = jacobian, _is_wide(*jacobian.shape)
        if not self._wide:
            self._gram = jacobian @ jacobian.T
        self._cholesky, self._invert = get_lapack_funcs(("potrf", "trtri"), (jacobian,))
        self._substitute = get_blas_funcs("trsv", (jacobian,))

    def to_weights(self, values: Floats) -> Floats:
        return self._jacobian @ values.astype(self._jacobian.dtype, copy=False)

    def to_values(self, weights: Floats) -> Floats:
        return weights.astype(self._jacobian.dtype, copy=False) @ self._jacobian

    def factorise(self, diagonal: Floats) -> bool:
        """Set D. False if rounding leaves the matrix indefinite."""
        self._diagonal = diagonal
        if self._wide:
            self._scaled = self._jacobian / np.sqrt(diagonal)[:, None]
        matrix = self._scaled.T @ self._scaled if self._wide else self._gram.copy()
        matrix.ravel()[:: len(matrix) + 1] += 1 if self._wide else diagonal
        self._root, failed = self._cholesky(matrix.T, lower=True, overwrite_a=True, clean=False)
        return not failed

    def solve(self, b: Floats) -> Floats:
        right = self.to_values(b / self._diagonal) if self._wide else b
        half = self._substitute(self._root, right, lower=True)
        solved = self._substitute(self._root, half, lower=True, trans=1).astype(float)
        return (b - self.to_weights(solved)) / self._diagonal if self._wide else solved

    def determined(self) -> Floats:
        """How far the data determine each weight: the diagonal of I - (J Jᵀ + D)⁻¹ D."""
        inverse = np.tril(self._invert(self._root, lower=True)[0])
        if self._wide:
            return np.square(self._scaled @ inverse.T).sum(1)
        return 1 - self._diagonal * np.einsum("ij,ij->j", inverse, inverse)


@dataclass
class Committee:
    """Trained networks of one architecture. `weights` is (members, P)."""

    architecture: Architecture
    weights: Floats

    @classmethod
    def of(cls, networks: list[Network]) -> "Committee":
        return cls(networks[0].architecture, np.array([network.weights for network in networks]))

    def first_activations(self, x: Tensor) -> Tensor:
        """What the first layer reads at features (n, d): (members, rows, n)."""
        architecture = self.architecture
        weights = x.new_tensor(self.weights[:, : architecture.layers[0].offset])
        slopes = weights.exp().unflatten(1, (RAMPS, len(architecture.major)))
        major = torch.stack(ramps(x.T[architecture.major.tolist()]))
        plain = torch.cat([x.T[architecture.minor.tolist()], x.new_ones(1, len(x))])
        warped = torch.einsum("mkd,kdn->mdn", slopes, major)
        return torch.cat([plain.expand(len(weights), -1, -1), warped], 1)

    def votes(self, x: Tensor) -> Tensor:
        """Each member's values (members, n) at features (n, d), differentiable in those."""
        rows, weights = self.first_activations(x), x.new_tensor(self.weights)
        *hidden, output = self.architecture.layers
        for layer in hidden:
            sums = layer.matrix(weights).mT @ rows[:, layer.first :]
            rows = torch.cat([rows, torch.nn.functional.silu(sums)], 1)
        return (output.matrix(weights).mT @ rows)[:, 0]


def consensus(votes: Any) -> Any:
    """The mean of votes (members, n) without the highest and the lowest: an array or a tensor."""
    ordered = votes.sort(0).values if torch.is_tensor(votes) else np.sort(votes, 0)
    return ordered[1:-1].mean(0)


def for_each(task: Callable[[Item], Any], items: Iterable[Item]) -> list[Any]:
    """Map over the items in as many threads as torch may use, up to four."""
    threads = min(torch.get_num_threads(), 4)
    if threads == 1:
        return [task(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))


_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, until the last of any overlapping uses ends.

    NumPy and SciPy each bring a pool of threads, and on small matrices the two wait for each other
    far longer than they work. One thread also makes rounding independent of the number of cores.
    """
    with _lock:
        _limits.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
