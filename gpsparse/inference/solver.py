"""What every way of conditioning provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class PointFunction(NamedTuple):
    """A function of points, and the working memory, in numbers, that it needs for each."""

    evaluate: Callable[..., Tensor]
    width: int


class Innovations(NamedTuple):
    """Data as r independent prediction errors: yᵀA⁻¹y = Σ errors² / variances.

    Attributes:
        errors: (r, C).
        log_variances: (r, 1).
        shares: (r, 1) how much of an observation each row stands for.
        logdet: log det A.
    """

    errors: Tensor
    log_variances: Tensor
    shares: Tensor
    logdet: Tensor

    def quadratic(self) -> Tensor:
        """yᵀA⁻¹y, (C,)."""
        return (self.errors * (-0.5 * self.log_variances).clamp_max(709).exp()).square().sum(0)


class Solver(ABC):
    """A process of unit variance, observed n times with covariance A.

    `values` are (n, C): C sets of observations, in the caller's row order. Points are in the
    caller's units. Everything is differentiable by plain autograd.

    Attributes:
        point_width, pair_width: Working memory, in numbers, per point of `variance` and per pair
            of points of `covariance`.
    """

    @property
    @abstractmethod
    def on_grid(self) -> Any:
        """The `GridSolver` for the design's rows alone."""

    @property
    @abstractmethod
    def point_width(self) -> int: ...

    @property
    @abstractmethod
    def pair_width(self) -> int: ...

    @abstractmethod
    def solve(self, values: Tensor) -> Tensor:
        """A⁻¹y."""

    @abstractmethod
    def innovations(self, values: Tensor) -> Innovations:
        """The parts of the log likelihood."""

    @abstractmethod
    def precision_diagonal(self) -> Tensor:
        """diag A⁻¹, (n, 1)."""

    @abstractmethod
    def mean(self, values: Tensor) -> PointFunction:
        """The posterior mean, from points (M, d) to (M, C)."""

    @abstractmethod
    def variance(self, x: Tensor) -> Tensor:
        """The posterior variance at points (M, d): (M,)."""

    @abstractmethod
    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """The posterior covariance of points (B, M₁, d) and (B, M₂, d): (B, M₁, M₂)."""
