"""Compiled functions of points, for NumPy arrays and for autograd."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.compiled.jit import in_threads
from gpsparse.compiled.lanes import LANES
from gpsparse.compiled.mean import MeanTables, means
from gpsparse.compiled.variance import VarianceTables, variances
from gpsparse.grids.layout import Box

Floats = NDArray[np.float64]

# What locating a point at one stage, and tabulating one function there, cost in multiply-adds.
_STAGE_COST, _COLUMN_COST = 400, 16


class Frozen:
    """An interpolant's C functions, or the variance, at fixed hyperparameters. It needs no torch.

    Args:
        outputs: C: the columns that `means` or `variances` fills from these tables.
    """

    def __init__(self, box: Box, tables: MeanTables | VarianceTables, outputs: int) -> None:
        self._box, self._tables, self.outputs = box, tables, outputs
        self._affine = np.stack([(box.lower + box.upper) / 2, box.width])
        if isinstance(tables, MeanTables):
            columns, terms = tables.rows, tables.surpluses.size
        else:
            columns = tables.stages["size"][tables.axes["stage"]].sum()
            terms = len(tables.children)
        self._cost = float(_STAGE_COST * len(tables.stages) + _COLUMN_COST * columns + terms)

    def __call__(
        self, x: Floats, with_gradients: bool = False, alone: bool = False
    ) -> tuple[Floats, Floats]:
        """At points (M, d) in the user's units: values (M, C), and gradients (M, C, d) if asked.

        `alone` takes means one point at a time: quicker for a single one, but compiled separately.
        """
        dim = self._affine.shape[1]
        if x.shape[1:] != (dim,):
            raise ValueError(f"Points need shape (M, {dim}); got {x.shape}.")
        given, x = x, self._box.straighten(x)
        # Any other kind of array would be compiled for anew.
        if x.dtype != np.float64 or not x.flags.carray:
            x = np.array(x, dtype=np.float64, order="C")
        values = np.empty((len(x), self.outputs))
        gradients = np.empty((len(x), self.outputs, dim * with_gradients))

        def task(rows: slice) -> None:
            arrays = x[rows], self._affine, values[rows], gradients[rows]
            if isinstance(self._tables, MeanTables):
                means(*arrays, () if alone else (LANES,), *self._tables)
            else:
                variances(*arrays, *self._tables)

        in_threads(task, len(x), self._cost * (3 if with_gradients else 1), LANES)
        if with_gradients and x is not given:
            gradients *= np.broadcast_to(self._box.slopes(given), x.shape)[:, None]
        return values, gradients

    def of_tensor(self, x: Tensor, in_torch: Callable[[Tensor], Tensor]) -> Tensor:
        """The values, (M, C). `in_torch` is the same function, for derivatives beyond the first."""
        if torch.is_grad_enabled() and x.requires_grad:
            return _WithGradient.apply(x, self, in_torch)
        return torch.from_numpy(self(x.numpy(force=True))[0])


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, frozen: Frozen, in_torch: Callable[..., Tensor]) -> Tensor:
        values, gradients = map(torch.from_numpy, frozen(x.numpy(force=True), with_gradients=True))
        ctx.save_for_backward(x, gradients)
        ctx.in_torch = in_torch
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        x, gradients = ctx.saved_tensors
        if torch.is_grad_enabled():
            return torch.autograd.grad(ctx.in_torch(x), x, grad, create_graph=True)[0], None, None
        return (grad[..., None] * gradients).sum(1), None, None
