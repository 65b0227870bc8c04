"""`UncertainBox`: the coordinate maps of inputs that have names and distributions."""

from collections.abc import Sequence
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


@dataclass(frozen=True, eq=False)
class UncertainBox(Box):
    """A bounded input keeps its own units. The coordinate of any other is its normal score, scaled.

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
        labels = getattr(x, "columns", x.keys() if hasattr(x, "iloc") else ())
        return x[list(self.names)] if set(self.names) <= set(labels) else x

    @cached_property
    def _curved(self) -> list[tuple[int, Input, float]]:
        """Each curved axis, its input, and the straightened length of a unit of its score."""
        units = enumerate(zip(self.inputs, self.width / (2 * REACH)))
        return [(axis, each, unit) for axis, (each, unit) in units if each.curved]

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
        for axis, each, unit in self._curved:
            x[..., axis] = (each.lower + each.upper) / 2 + unit * each.scores(x[..., axis])
        return x

    def slopes(self, x: Floats) -> Floats:
        slopes = np.ones(x.shape)
        for axis, each, unit in self._curved:
            slopes[..., axis] = unit * each.score_slopes(x[..., axis].astype(np.float64))
        return slopes

    def straightened(self, x: Tensor) -> Tensor:
        values = x.double().numpy(force=True)
        straight = torch.from_numpy(self.straighten(values)).to(x.device)
        if not self._curved:
            return x
        if not (x.requires_grad and torch.is_grad_enabled()):
            return straight
        bends = np.zeros(x.shape)
        for axis, each, unit in self._curved:
            bends[..., axis] = unit * each.score_curvatures(values[..., axis])
        # SciPy has no autograd. This Taylor series is 0, and carries the first two derivatives.
        step, slopes = x - x.detach(), straight.new_tensor(self.slopes(values))
        return straight + step * (slopes + step * straight.new_tensor(bends) / 2)

    def quantiles(self, fractions: Tensor) -> Tensor:
        columns = zip(self.inputs, np.moveaxis(fractions.numpy(force=True), -1, 0))
        return fractions.new_tensor(np.stack([each.quantiles(u) for each, u in columns], -1))

    def place(self, axis: int, nodes: Floats) -> Floats:
        each = self.inputs[axis]
        return each.at_scores(2 * REACH * nodes) if each.curved else super().place(axis, nodes)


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
        raise ValueError(f"`inputs` needs {dim} entries, one per axis; got {names}.")
    return box
