"""`Layout`: the one description of a design, which every other layer reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._checks import per_axis
from gpsparse.grids.index_set import IndexSet
from gpsparse.grids.laws import Law
from gpsparse.grids.rules import Rule

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Box:
    """The map of each axis from the user's units to its own coordinate, on [-1/2, 1/2].

    Here it is linear, and inputs are uniform. `UncertainBox` overrides both.

    Attributes:
        lower, upper: (d,) the ends.
    """

    lower: Floats
    upper: Floats

    @classmethod
    def checked(cls, lower: Any, upper: Any, dim: int) -> Self:
        """From a user's arguments, each a scalar or one value per axis."""
        lower, upper = per_axis(lower, dim, "lower"), per_axis(upper, dim, "upper")
        if (lower >= upper).any():
            axis = int((lower >= upper).argmax())
            raise ValueError(
                f"The box needs lower < upper on every axis; got lower={lower[axis]:g} and "
                f"upper={upper[axis]:g} on axis {axis}. Swap them, or leave out an input that is "
                "fixed."
            )
        return cls(lower, upper)

    @property
    def width(self) -> Floats:
        """(d,) the length, in the user's units, of one unit of each coordinate."""
        return self.upper - self.lower

    @property
    def resolution(self) -> Floats:
        """(d,) the differences of coordinates that are mere rounding in the user's units."""
        size = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return 2 * np.finfo(np.float64).eps * size / self.width

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"x{axis}" for axis in range(len(self.lower)))

    @property
    def laws(self) -> tuple[Law | None, ...]:
        """The law of each coordinate; None where it is uniform on [-1/2, 1/2]."""
        return (None,) * len(self.lower)

    @property
    def spec(self) -> list[dict[str, Any]] | None:
        """The inputs' names and distributions as plain data, if they have any."""
        return None

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords that give a `SparseGrid` this box."""
        return {"lower": self.lower, "upper": self.upper}

    def in_order(self, x: Any) -> Any:
        """A user's points, with the columns of a table that has the inputs' names put in order."""
        return x

    def straighten(self, x: Floats) -> Floats:
        """Points (..., d) in the units in which the kernel is stationary and coordinates linear.

        Raises:
            ValueError: If a point is outside the support of a named input.
        """
        return x

    def slopes(self, x: Floats) -> Floats | float:
        """The derivative of `straighten`, elementwise."""
        return 1.0

    def straightened(self, x: Tensor) -> Tensor:
        """`straighten` for a tensor, twice differentiable."""
        return x

    def coordinates(self, x: Tensor) -> Tensor:
        """Points (..., d) in the user's units, in the axes' own."""
        x = self.straightened(x)
        return (x - x.new_tensor((self.lower + self.upper) / 2)) / x.new_tensor(self.width)

    def quantiles(self, fractions: Tensor) -> Tensor:
        """The points below which these fractions, (..., d), of each axis lie."""
        return fractions.new_tensor(self.lower) + fractions.new_tensor(self.width) * fractions

    def place(self, axis: int, nodes: Floats) -> Floats:
        """One axis's coordinates in the user's units. The ends map to the ends exactly."""
        lower, upper = self.lower[axis], self.upper[axis]
        inside = ((lower + upper) / 2 + (upper - lower) * nodes).clip(lower, upper)
        return np.where(nodes == -0.5, lower, np.where(nodes == 0.5, upper, inside))


@dataclass(frozen=True, eq=False)
class Layout:
    """Which points a design has, where they lie, and in which order the user sees them.

    Attributes:
        index_set: The blocks, and the node rule of each axis. Its row order is the *sorted* one.
        box: The coordinate map of each axis.
        penalties: (d,) p, from which a kernel takes its first lengthscales.
        order: (N,) the user's row of each sorted row; None if the orders agree.
    """

    index_set: IndexSet
    box: Box
    penalties: Floats
    order: Tensor | None = None
    _points: list[tuple[Tensor, int]] = field(default_factory=list, init=False, repr=False)

    @classmethod
    def of_axis(cls, rule: Rule, top: int, copies: int = 1) -> Self:
        """One axis on [-1/2, 1/2], up to level `top`; or several, with no points off the axes."""
        steps = np.kron(np.eye(copies), np.arange(1, top + 1)[:, None])
        levels, half = np.vstack([np.zeros(copies), steps]).astype(np.int16), np.full(copies, 0.5)
        return cls(IndexSet(levels, [rule] * copies), Box(-half, half), np.zeros(copies))

    @property
    def size(self) -> int:
        """N."""
        return self.index_set.size

    @property
    def dim(self) -> int:
        """d."""
        return self.index_set.dim

    @property
    def names(self) -> tuple[str, ...]:
        """What tables, plots and errors call the inputs."""
        return self.box.names

    def axis(self, axis: int | str) -> int:
        """An input's position, from its name or from an index that may count from the end."""
        if isinstance(axis, str) and axis in self.names:
            return self.names.index(axis)
        if isinstance(axis, int | np.integer) and -self.dim <= axis < self.dim:
            return int(axis) % self.dim
        names = ", ".join(self.names[:20]) + ", ..." * (self.dim > 20)
        raise ValueError(
            f"`axis` needs a number from 0 to {self.dim - 1}, or one of {names}; got {axis!r}."
        )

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
        """The same, in the user's units."""
        return [self.box.place(axis, nodes) for axis, nodes in enumerate(self.nodes)]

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
        return type(self), (self.index_set, self.box, self.penalties, self.order)
