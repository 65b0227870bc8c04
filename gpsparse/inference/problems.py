"""A batch of conditioning problems on one design, factorised once per distinct problem."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from gpsparse._eager import eager
from gpsparse.core.cholesky import GridFactor
from gpsparse.grids.layout import Layout
from gpsparse.inference import noisy
from gpsparse.inference.batches import assemble, distinct, flat, groups, take
from gpsparse.inference.extra import ExtraSolver
from gpsparse.inference.missing import MissingSolver
from gpsparse.inference.regression import RegressionSolver, suits_regression
from gpsparse.inference.solver import DirectSolver, ExactSolver, GridSolver, Solver

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Structure:
    """The part of a problem that is neither batched nor differentiable.

    Attributes:
        layout: The design, in the row order and units of the training inputs.
        nu: (d,) smoothness.
        inputs: The tensor that was recognised as this design; it may be rounded.
        allows_missing: Whether NaN marks a failed run, rather than a mistake.
        iterative: Whether noisy problems use conjugate gradients however small they are.
    """

    layout: Layout
    nu: tuple[float, ...]
    inputs: Tensor
    allows_missing: bool = False
    iterative: bool = False


class Problem(NamedTuple):
    """The rest, each with any batch dimensions in front. There are n = N + k observations.

    Attributes:
        lengthscale: (1, d).
        extra: (k, d) points off the design.
        noise: (1, n) or (1, 1) noise variance over output scale; (1, 0) if there is none.
        missing: (1, n), non-zero for a failed run; (1, 0) if there is none.
    """

    lengthscale: Tensor
    extra: Tensor
    noise: Tensor
    missing: Tensor

    @classmethod
    def noise_free(cls, lengthscale: Tensor) -> Self:
        """The design alone, complete and without noise."""
        nothing = lengthscale.new_zeros(1, 0)
        return cls(lengthscale, nothing.T, nothing, nothing)


def build_solver(structure: Structure, problem: Problem) -> Solver:
    """The solver for one unbatched problem."""
    lengthscale, extra, noise, missing = (part.double() for part in problem)
    factor, size = GridFactor(structure.layout, structure.nu, lengthscale[0]), structure.layout.size
    total = size + len(extra)
    noise, missing = (
        (part[0] if part.numel() else part.new_zeros(1)).expand(total) for part in (noise, missing)
    )
    failed = missing[:size].nonzero()[:, 0] if problem.missing.numel() else missing[:0]
    solver: GridSolver
    if not (problem.noise.numel() and noise[:size].any()):
        solver = ExactSolver(factor)
    elif not structure.iterative and suits_regression(factor, noise[:size]):
        solver = RegressionSolver(factor, noise[:size])
    elif size <= noisy.DENSE_LIMIT and (len(failed) or not structure.iterative):
        solver = noisy.DenseNoisySolver(factor, noise[:size])
    else:
        solver = noisy.IterativeNoisySolver(factor, noise[:size], structure.nu, lengthscale[0])
    if len(failed):
        if not isinstance(solver, DirectSolver):
            raise NotImplementedError(
                f"Failed runs together with noise need at most {noisy.DENSE_LIMIT:,} points; got "
                f"{size:,}. Give those runs any value and a very large variance in a "
                "FixedNoiseGaussianLikelihood."
            )
        solver = MissingSolver(solver, failed)
    return ExtraSolver(solver, extra, noise[size:], missing[size:] == 0) if len(extra) else solver


class Memo:
    """Results keyed by the values that they depend on, so that none can be stale.

    An entry lasts until it has gone unused from one `age` to the next. Copies start empty.
    """

    def __init__(self) -> None:
        self._current: dict[Hashable, Any] = {}
        self._previous: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()

    def age(self) -> None:
        # Threads that predict together all age the memo before any has used it.
        if self._current:
            self._current, self._previous = {}, self._current

    def get(
        self, key: Hashable, build: Callable[[], T], valid: Callable[[T], bool] = lambda _: True
    ) -> T:
        entry = self._current.get(key) or self._previous.pop(key, None)
        if entry is None or not valid(entry):
            with torch.no_grad():
                entry = build()
        self._current[key] = entry
        return entry


class Problems:
    """The distinct problems in a batch. Outputs that share one are solved together, as columns.

    Attributes:
        batch: The whole batch's tensors.
        labels: Which problem each position of the batch has.
    """

    def __init__(self, structure: Structure, problem: Problem, memo: Memo) -> None:
        self.structure, self.batch, self.memo = structure, problem, memo
        members, labels = map(list, zip(*map(distinct, problem)))
        if problem.missing.numel() and len(members[3]) > 1:
            members[3], patterns = members[3].unique(dim=0, return_inverse=True)
            labels[3] = patterns.cpu().numpy()[labels[3]]
        counts = [len(part) for part in members]
        self.labels = np.asarray(np.ravel_multi_index(np.broadcast_arrays(*labels), counts))
        self._members, self._counts = members, counts

    def problem(self, label: int) -> Problem:
        """One unbatched problem."""
        indices = np.unravel_index(label, self._counts)
        return Problem(*(part[int(index)] for part, index in zip(self._members, indices)))

    def key(self, label: int) -> Hashable:
        """Equal for equal problems."""
        parts = self.problem(label)
        values = tuple(part.detach().double().cpu().numpy().tobytes() for part in parts)
        structure, device = self.structure, parts.lengthscale.device
        modes = structure.iterative, torch.is_inference_mode_enabled()
        return structure.layout, structure.nu, device, modes, values

    def constant_solver(self, label: int) -> Solver:
        """A remembered solver that holds no graph."""
        return self.memo.get(
            self.key(label),
            lambda: build_solver(
                self.structure, Problem(*(p.detach().clone() for p in self.problem(label)))
            ),
        )

    def solver(self, label: int) -> Solver:
        """A solver that is differentiable if it needs to be."""
        problem = self.problem(label)
        if torch.is_grad_enabled() and any(part.requires_grad for part in problem):
            return build_solver(self.structure, problem)
        return self.constant_solver(label)

    @eager
    def map(
        self, function: Callable[[Any, Tensor], tuple[Tensor, ...]], values: Tensor
    ) -> list[Tensor]:
        """Apply `function(solver, columns)` to values (..., n, C).

        It returns tensors of shape (any, columns) or (any, 1), which come back as (..., any, C).
        """
        shape = np.broadcast_shapes(self.labels.shape, values.shape[:-2])
        size, width = values.shape[-2:]
        members = values.double().expand(*shape, -1, -1).reshape(math.prod(shape), size, width)
        parts = []
        for label, positions in groups(flat(self.labels, shape)):
            columns = take(members, positions).transpose(0, 1).flatten(1)
            results = function(self.solver(label), columns)
            unfolded = (
                result.expand(-1, columns.shape[1]).unflatten(1, (len(positions), width))
                for result in results
            )
            parts.append([(positions, result.transpose(0, 1)) for result in unfolded])
        return [assemble(list(part), shape) for part in zip(*parts)]
