"""`UncertainBox`: the coordinate maps of inputs that have names and distributions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpsparse._checks import positive_integer
from gpsparse.grids.inputs import Input, checked_inputs
from gpsparse.grids.laws import REACH, Law
from gpsparse.grids.layout import Box, Floats
from gpsparse.grids.scores import Score


@dataclass(frozen=True, eq=False)
class UncertainBox(Box):
    """A bounded input keeps its own units, unless it is log-uniform. Others use normal scores.

    Mapping inputs through their distribution functions instead would make f singular at the ends.
    """

    inputs: tuple[Input, ...] = ()

    @classmethod
    def of(cls, inputs: Sequence[Input]) -> Self:
        lower, upper = np.array([(each.lower, each.upper) for each in inputs]).T
        return cls(lower, upper, tuple(inputs))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.lower, self.upper, self.inputs)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.inputs)

    @property
    def laws(self) -> tuple[Law | None, ...]:
        return tuple(each.law for each in self.inputs)

    @property
    def spec(self) -> list[dict[str, Any]]:
        return [each.spec for each in self.inputs]

    @property
    def arguments(self) -> dict[str, Any]:
        return {"inputs": {each.name: each.given for each in self.inputs}}

    def in_order(self, x: Any) -> Any:
        labels = list(getattr(x, "columns", x.keys() if hasattr(x, "iloc") else ()))
        if set(self.names) <= set(labels):
            return x[list(self.names)]
        if any(label in self.names and label != name for label, name in zip(labels, self.names)):
            lacking = next(name for name in self.names if name not in labels)
            raise ValueError(
                f"A table whose columns are out of order needs every input's name; got none called "
                f"{lacking!r}. Rename its columns, or pass an array in the order of `grid.names`."
            )
        return x

    @cached_property
    def _curved(self) -> list[tuple[int, Score, float]]:
        """Each axis with a score, that score, and the straightened length of one unit of it."""
        units = enumerate(zip(self.inputs, self.width / (2 * REACH)))
        return [(axis, each.score, unit) for axis, (each, unit) in units if each.score]

    @cached_property
    def _limits(self) -> Floats:
        """The support, (2, d), with room for an end that has been through float32."""
        support = np.array([each.support for each in self.inputs]).T
        room = 2**-23 * np.abs(support) + 2**-50 * self.width
        return support + np.array([[-1], [1]]) * room

    def straighten(self, x: Floats) -> Floats:
        outside = (x < self._limits[0]) | (x > self._limits[1])
        if outside.any():
            at = np.unravel_index(outside.argmax(), outside.shape)
            each = self.inputs[at[-1]]
            raise ValueError(
                f"Input {each.name!r} needs values within its support, from {each.support[0]:g} to "
                f"{each.support[1]:g}; got {x[at]:.9g}. Check the units, and that the columns are "
                f"in the order {', '.join(self.names[:20])}."
            )
        x = x.astype(np.float64)
        for axis, score, unit in self._curved:
            x[..., axis] = (self.lower[axis] + self.upper[axis]) / 2 + unit * score(x[..., axis])
        return x

    def slopes(self, x: Floats) -> Floats:
        slopes = np.ones(x.shape)
        for axis, score, unit in self._curved:
            slopes[..., axis] = unit * score.slopes(x[..., axis].astype(np.float64))
        return slopes

    def _curvatures(self, x: Floats) -> Floats:
        curvatures = np.zeros(x.shape)
        for axis, score, unit in self._curved:
            curvatures[..., axis] = unit * score.curvatures(x[..., axis])
        return curvatures

    def straightened(self, x: Tensor) -> Tensor:
        if not self._curved:
            self.straighten(x.double().numpy(force=True))  # Checks the support.
            return x
        return _Elementwise.apply(x.double(), self.straighten, self.slopes, self._curvatures)

    def quantiles(self, fractions: Tensor) -> Tensor:
        columns = zip(self.inputs, np.moveaxis(fractions.numpy(force=True), -1, 0))
        return fractions.new_tensor(np.stack([each.quantiles(u) for each, u in columns], -1))

    def place(self, axis: int, nodes: Floats) -> Floats:
        score = self.inputs[axis].score
        return score.values(2 * REACH * nodes) if score else super().place(axis, nodes)


class _Elementwise(torch.autograd.Function):
    """A NumPy function, given with as many of its derivatives as are known."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, *functions: Callable[[Floats], Floats]) -> Tensor:
        ctx.save_for_backward(x)
        ctx.derivatives = functions[1:]
        return torch.from_numpy(functions[0](x.numpy(force=True))).to(x.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.derivatives:
            raise NotImplementedError(
                "gpsparse does not give third derivatives in inputs that are log-uniform, or "
                "unbounded and not normal. Take differences of second derivatives."
            )
        slope = _Elementwise.apply(*ctx.saved_tensors, *ctx.derivatives)
        return grad * slope, None, *[None] * len(ctx.derivatives)


def checked_box(dim: Any, lower: Any, upper: Any, inputs: Any) -> Box:
    """From a user's arguments, None where not given. `dim` is needed unless there are `inputs`."""
    if inputs is None:
        ends = -0.5 if lower is None else lower, 0.5 if upper is None else upper
        return Box.checked(*ends, positive_integer(dim, "dim"))
    box = UncertainBox.of(checked_inputs(inputs))
    names = ", ".join(map(repr, box.names[:20]))
    if lower is not None or upper is not None:
        raise ValueError(
            f"`inputs` takes the place of `lower` and `upper`; got both for {names}. Give a "
            "bounded input as a (lower, upper) pair in `inputs`, and pass `max_points` by keyword."
        )
    if dim is not None and dim != len(box.inputs):
        raise ValueError(
            f"`inputs` needs {dim} entries, to match `dim` or the lengthscales; got {names}."
        )
    return box
