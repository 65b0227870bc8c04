"""`Layout`: the one description of a design, which every other layer reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.grids.index_set import IndexSet
from gpsparse.grids.rules import Rule
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Box, Inputs


@dataclass(frozen=True, eq=False)
class Layout:
    """Which points a design has, where they lie, and in which order the user sees them.

    Attributes:
        index_set: The blocks, and the node rule of each axis. Its row order is the *sorted* one.
        inputs: The map from each input to its axis's coordinate.
        penalties: (d,) p, from which a kernel takes its first lengthscales.
        order: (N,) the user's row of each sorted row; None if the orders agree.
    """

    index_set: IndexSet
    inputs: Inputs
    penalties: Floats
    order: Tensor | None = None
    _points: list[tuple[Tensor, int]] = field(default_factory=list, init=False, repr=False)

    @classmethod
    def of_axis(cls, rule: Rule, top: int, copies: int = 1) -> Self:
        """One axis on [-1/2, 1/2], up to level `top`; or several, with no points off the axes."""
        levels, half = np.zeros((1 + copies * top, copies), dtype=np.int16), np.full(copies, 0.5)
        axes, steps = np.indices((copies, top)).reshape(2, -1)
        levels[1 + np.arange(copies * top), axes] = 1 + steps
        return cls(IndexSet(levels, [rule] * copies), Box(-half, half), np.zeros(copies))

    @property
    def size(self) -> int:
        """The number of points, N."""
        return self.index_set.size

    @property
    def dim(self) -> int:
        """The number of inputs, d."""
        return self.index_set.dim

    @property
    def rules(self) -> Sequence[Rule]:
        """The node rule of each axis."""
        return self.index_set.rules

    @property
    def tops(self) -> NDArray[np.int64]:
        """(d,) each axis's highest level."""
        return self.index_set.tops

    @cached_property
    def nodes(self) -> list[Floats]:
        """Each axis's nodes in its own coordinate, coarse to fine."""
        axes = list(zip(self.rules, self.tops.tolist()))
        nodes = {(rule, top): rule.nodes(top) for rule, top in set(axes)}
        return [nodes[axis] for axis in axes]

    def placed_nodes(self) -> list[Floats]:
        """Each axis's nodes in the user's units, coarse to fine."""
        return [self.inputs.place(axis, nodes) for axis, nodes in enumerate(self.nodes)]

    @property
    def points(self) -> Tensor:
        """The design, (N, d), in the user's units and row order."""
        # The tensor is shared between calls, so it is rebuilt if a caller has altered it.
        for points, version in self._points:
            if points._version == version and not points.requires_grad:
                return points
        with torch.inference_mode(False):
            points = self.unsorted(self.index_set.tabulate(self.placed_nodes()))
        self._points[:] = [(points, points._version)]
        return points

    def sorted(self, values: Tensor) -> Tensor:
        """Rows in the user's order, to rows in the index set's."""
        if self.order is None:
            return values
        return values.index_select(0, self.order.to(values.device))

    def unsorted(self, values: Tensor) -> Tensor:
        """The inverse of `sorted`."""
        if self.order is None:
            return values
        return torch.empty_like(values).index_copy(0, self.order.to(values.device), values)

    def with_levels(self, levels: NDArray[np.int16]) -> Self:
        """The design of `levels`, which begin with this one's. Old points keep their rows."""
        index_set, order = IndexSet(levels, self.rules), self.order
        if order is not None:
            order = torch.cat([order, torch.arange(self.size, index_set.size)])
        return replace(self, index_set=index_set, order=order)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.index_set, self.inputs, self.penalties, self.order)
