"""What all of this package's operators share."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator, MatmulLinearOperator
from linear_operator.utils.broadcasting import _matmul_broadcast_shape
from torch import Tensor

from gpsparse._checks import require_dense_fits

EVERYTHING = slice(None)


def is_everything(index: Any) -> bool:
    return isinstance(index, slice) and index == EVERYTHING


class ScaledOperator(LinearOperator):
    """A scale, (..., 1, 1), times a matrix that further tensors (..., a, b) define.

    All arguments are broadcast to one batch shape without copying, because linear_operator indexes
    and permutes them alike. Arithmetic is in float64, and results take the scale's dtype.
    """

    def __init__(self, scale: Tensor, *tensors: Tensor, **constants: Any) -> None:
        tensors = (scale, *tensors)
        shapes = {tensor.shape[:-2] for tensor in tensors}
        if len(shapes) > 1:
            shape = torch.broadcast_shapes(*shapes)
            tensors = tuple(tensor.expand(*shape, -1, -1) for tensor in tensors)
        super().__init__(*tensors, **constants)
        self.scale = tensors[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The constructor's arguments are all that a pickle needs, and all that stays stable.
        constants = state["_nondifferentiable_kwargs"]
        constants = {"structure" if key == "design" else key: constants[key] for key in constants}
        type(self).__init__(self, *state["_args_memo"], **constants)

    def entries(self) -> Tensor:
        """The matrix, in float64."""
        raise NotImplementedError

    def product(self, columns: Tensor) -> Tensor:
        """The product with (..., n, C), in float64."""
        raise NotImplementedError

    def _rebuilt(self, *tensors: Tensor) -> Self:
        return self.__class__(*tensors, **self._kwargs)

    def _as_columns(self, tensor: Tensor) -> Tensor:
        _matmul_broadcast_shape(self.shape, tensor.shape)
        return tensor.double()[:, None] if tensor.ndim == 1 else tensor.double()

    def _like(self, result: Tensor, given: Tensor) -> Tensor:
        return (result[..., 0] if given.ndim == 1 else result).to(self.dtype)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._like(self.product(self._as_columns(rhs)), rhs)

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        # Plain autograd, unlike the inherited wrapper, gives derivatives of every order.
        if isinstance(other, LinearOperator):
            return MatmulLinearOperator(self, other)
        return self._matmul(other)

    def to_dense(self) -> Tensor:
        require_dense_fits(
            self.shape.numel(),
            f"Evaluating a covariance of shape {tuple(self.shape)}",
            "Ask for variances, or for fewer points at a time.",
        )
        return self.entries().expand(self.shape).to(self.dtype)

    def evaluate_kernel(self) -> Self:
        return self

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        # The inherited method may leave the exact root for an iterative one.
        white = self.scale.new_empty(*self.shape[:-1], num_samples).normal_()
        return (self.root_decomposition().root @ white).movedim(-1, 0).contiguous()

    def _expand_batch(self, batch_shape: Sequence[int]) -> Self:
        return self._rebuilt(*(tensor.expand(*batch_shape, -1, -1) for tensor in self._args))

    def repeat(self, *sizes: Any) -> Self:
        sizes = tuple(sizes[0]) if len(sizes) == 1 else sizes
        if len(sizes) < self.dim() or sizes[-2:] != (1, 1):
            raise RuntimeError(f"Only batch dimensions can be repeated; got sizes {sizes}.")
        shape = (1,) * (len(sizes) - self.dim()) + tuple(self.batch_shape)
        if all(1 in pair for pair in zip(shape, sizes)):
            return self._expand_batch([a * b for a, b in zip(shape, sizes)])
        return self._rebuilt(*(tensor.repeat(*sizes) for tensor in self._args))

    def _mul_constant(self, other: Tensor) -> Self:
        return self._rebuilt(self.scale * other.to(self.scale)[..., None, None], *self._args[1:])

    def mul(self, other: Any) -> LinearOperator:
        # The inherited method goes dense when a batch of scales meets an unbatched operator.
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        # The inherited method multiplies approximate roots.
        return DenseLinearOperator(self.to_dense() * other.to_dense())
