"""What every kind of one-dimensional factor provides."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Basis(NamedTuple):
    """The hierarchical basis φ at some points, (A, ..., n), and what variances there will need."""

    values: Tensor
    location: Any


class AxisGroup(ABC):
    """K = H D Hᵀ for A axes that share ν and n nodes, ordered coarse to fine.

    H is unit lower triangular, so H D^½ is the Cholesky factor. H⁻¹y lists the surpluses: each
    value minus its prediction from the earlier ones. D holds their variances. The interpolant is
    Σ surplusᵢ φᵢ(x), where φᵢ is 1 at node i and 0 at earlier nodes. H and φ stay of moderate size
    however small D gets, which is why D is kept apart, as a logarithm.

    Attributes:
        hierarchizer: H⁻¹, (A, n, n).
        log_pivots: log D, (A, n).
    """

    hierarchizer: Tensor
    log_pivots: Tensor

    @cached_property
    def dehierarchizer(self) -> Tensor:
        """H, (A, n, n)."""
        identity = torch.eye(self.hierarchizer.shape[-1]).to(self.hierarchizer)
        return torch.linalg.solve_triangular(
            self.hierarchizer, identity, upper=False, unitriangular=True
        )

    @abstractmethod
    def basis(self, x: Tensor) -> Basis:
        """φ at points (A, ...)."""

    @abstractmethod
    def variance(self, at: Basis) -> Tensor:
        """The posterior variance given all n nodes, (A, ...)."""

    @abstractmethod
    def covariance(self, left: Basis, right: Basis) -> Tensor:
        """The posterior covariance between points (A, B, M₁) and (A, B, M₂): (A, B, M₁, M₂)."""

    @abstractmethod
    def integrals(self) -> tuple[Tensor, Tensor]:
        """∫φ over [-1/2, 1/2], (A, n), and the posterior variance of ∫f, (A,)."""
