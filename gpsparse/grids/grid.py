"""`SparseGrid`: the public face of a `Layout`, and the ways to make one."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpsparse._checks import as_float64, per_axis, positive_integer, positive_per_axis
from gpsparse.grids.index_set import (
    SIZE_LIMIT,
    IndexSet,
    Simplex,
    checked_index_set,
    largest_level,
    most_points,
    require_size,
)
from gpsparse.grids.layout import Layout
from gpsparse.grids.matching import infer_layout
from gpsparse.grids.rules import Rule, RuleLike, as_rule, rule_for
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Inputs, InputsLike, checked_inputs
from gpsparse.tables import listed


class SparseGrid:
    """A sparse-grid design: the points at which to run the simulator. Immutable.

    The constructor builds Addy and Teckentrup's designs. With p̃ = max(p − r, 0), they hold the
    refinement levels m with Σ ωⱼ (mⱼ + p̃ⱼ) ≤ L, summed over the axes with mⱼ > 0. The defaults give
    the isotropic grid (ISG); `weights` alone an ASG; `penalties` alone an LISG; both a DASG.

    Args:
        dim: The number of inputs, d. It may be left out if there are `inputs`.
        level: L ≥ 0. It need not be an integer.
        weights: ω > 0. Larger weights slow the growth of smoother axes.
        penalties: p ≥ 0. Larger penalties delay the growth of axes that vary less. A kernel on
            this grid starts with lengthscales 2^p × width.
        tuning: r ≥ 0, which lowers the design's penalties but not those lengthscales.
        lower, upper: The box, in your own units. Default: [-0.5, 0.5].
        inputs: Instead of a box: a mapping from names, in column order, to frozen continuous
            `scipy.stats` distributions or (lower, upper) pairs. They must be independent. An
            unbounded one has its own nodes, as many to a level as `rule` has.
        rule: The nested nodes of each axis: "uniform" (the paper's), "boundary", "pairs",
            "leja", or a list of each level's nodes in [-0.5, 0.5].
        size_limit: Refuse, before allocating, a design of more points than this, or of more than
            50 times as many coordinates.

    All of `weights`, `penalties`, `tuning`, `lower` and `upper` take a scalar or one value per
    axis.
    """

    #: The description that the rest of the package reads. Not part of the public interface.
    layout: Layout

    def __init__(
        self,
        dim: int | None = None,
        level: float | None = None,
        *,
        weights: Any = 1,
        penalties: Any = 0,
        tuning: Any = 0,
        lower: Any = None,
        upper: Any = None,
        inputs: InputsLike | None = None,
        rule: RuleLike = "uniform",
        size_limit: float = SIZE_LIMIT,
    ) -> None:
        if level is None:
            raise TypeError("SparseGrid needs a `level`; got none.")
        inputs, rule = checked_inputs(dim, lower, upper, inputs), as_rule(rule)
        _require_grid_inputs(inputs)
        level = float(positive_per_axis(level, 1, "level", allow_zero=True)[0])
        dim = len(inputs.lower)
        penalties = _per_input(penalties, inputs, "penalties")
        weights = _per_input(weights, inputs, "weights", allow_zero=False)
        simplex = Simplex(level, weights, _tuned(penalties, tuning, inputs))
        points, exact = simplex.count(rule, most_points(dim, size_limit))
        require_size(points, dim, size_limit, exact=exact, remedy="Lower `level`")
        rule.require_level(int(simplex.tops().max()))
        self.layout = Layout(IndexSet(simplex.levels(), _rules(rule, inputs)), inputs, penalties)

    @classmethod
    def from_lengthscales(
        cls,
        lengthscales: Any,
        nu: Any,
        *,
        level: float | None = None,
        max_points: int | None = None,
        alpha: Any = 0.5,
        tuning: Any = 0,
        lower: Any = None,
        upper: Any = None,
        inputs: InputsLike | None = None,
        rule: RuleLike = "uniform",
        size_limit: float = SIZE_LIMIT,
    ) -> Self:
        """The DASG for a kernel: p = max(0, round(log₂(λ / width))) and ω = ν − α + 1.

        Args:
            lengthscales: λ, one per axis, in the units of the box.
            nu: ν, a scalar or one per axis.
            level: L. Give this or `max_points`.
            max_points: Take the highest level, whole or not, with at most this many points.
            alpha: The smoothness α ≤ ν of the norm in which the error is to be small.

        The other arguments are the constructor's.
        """
        if (level is None) == (max_points is None):
            raise ValueError(
                f"Exactly one of `level` and `max_points` is needed; got level={level} and "
                f"max_points={max_points}."
            )
        dim = positive_integer(
            as_float64(lengthscales, "lengthscales").numel(), "len(lengthscales)"
        )
        inputs = checked_inputs(dim, lower, upper, inputs)
        _require_grid_inputs(inputs)
        lengthscales = _per_input(lengthscales, inputs, "lengthscales", allow_zero=False)
        penalties = penalties_for(lengthscales / inputs.width)
        alpha = per_axis(inputs.in_order(alpha, "alpha"), dim, "alpha")
        excess = _per_input(nu, inputs, "nu", allow_zero=False) - alpha
        weights = positive_per_axis(excess + 1, dim, "nu - alpha + 1")
        if level is None:
            budget = positive_integer(max_points, "max_points")
            require_size(budget, dim, size_limit)
            level = largest_level(weights, _tuned(penalties, tuning, inputs), as_rule(rule), budget)
        return cls(
            dim,
            level,
            weights=weights,
            penalties=penalties,
            tuning=tuning,
            inputs=inputs,
            rule=rule,
            size_limit=size_limit,
        )

    @classmethod
    def from_levels(
        cls,
        levels: Any,
        *,
        penalties: Any = 0,
        lower: Any = None,
        upper: Any = None,
        inputs: InputsLike | None = None,
        rule: RuleLike = "uniform",
        size_limit: float = SIZE_LIMIT,
    ) -> Self:
        """The design of any downward-closed set of refinement levels, (S, d).

        Rows keep their order if each comes after all those below it, and are otherwise sorted by
        total level. `penalties` only set a kernel's first lengthscales.
        """
        index_set = checked_index_set(levels, as_rule(rule), size_limit)
        inputs = checked_inputs(index_set.dim, lower, upper, inputs)
        _require_grid_inputs(inputs)
        penalties = _per_input(penalties, inputs, "penalties")
        return cls.from_layout(Layout(_for_inputs(index_set, inputs), inputs, penalties))

    @classmethod
    def from_points(
        cls,
        x: Any,
        *,
        penalties: Any = 0,
        lower: Any = None,
        upper: Any = None,
        rule: RuleLike | None = None,
    ) -> Self:
        """Recognise an existing sparse grid, (N, d), that may be shuffled or rounded to six digits.

        The box and, among the named rules, the rule are inferred unless given. An axis with one
        node does not reveal its width, which is then 1. The result's `points` follow the rows of
        `x`, so values that belong to `x` belong to them too. A table's labels name the inputs.

        Raises:
            ValueError: If a point is missing, duplicated or stray. The message names it. For
                scattered runs, use `fit_runs`.
        """
        layout = infer_layout(x, lower, upper, rule)
        penalties = _per_input(penalties, layout.inputs, "penalties")
        return cls.from_layout(replace(layout, penalties=penalties))

    @classmethod
    def from_layout(cls, layout: Layout) -> Self:
        """The inverse of `layout`."""
        grid = cls.__new__(cls)
        grid.layout = layout
        return grid

    def __len__(self) -> int:
        return self.layout.size

    @property
    def dim(self) -> int:
        """The number of inputs, d."""
        return self.layout.dim

    @property
    def points(self) -> Tensor:
        """The design, (N, d) in float64, in the units of the box."""
        return self.layout.points

    @property
    def levels(self) -> Tensor:
        """The refinement levels m, (S, d). The paper's ℓⱼ is mⱼ + pⱼ where mⱼ > 0."""
        return torch.from_numpy(self.layout.index_set.levels.astype(np.int64))

    @property
    def bounds(self) -> Tensor:
        """The box, (2, d): lower, then upper. For an unbounded input, its normal scores ∓5."""
        return self.layout.inputs.bounds

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names: "x0", "x1", ... unless they were given."""
        return self.layout.inputs.names

    @property
    def inputs(self) -> dict[str, Any] | None:
        """The distributions and pairs, as the constructor takes them; None on a box."""
        return self.layout.inputs.distributions

    @property
    def penalties(self) -> Tensor:
        """p, (d,), before tuning."""
        return torch.tensor(self.layout.penalties)

    @property
    def rule(self) -> str | list[list[float]]:
        """The node rule, as the constructor takes it."""
        return self.layout.rules[0].spec

    def combination(self) -> tuple[Tensor, Tensor]:
        """The combination technique: the levels (K, d) of full sub-grids, and their coefficients.

        b(m) = Σ (−1)^|u| over u ∈ {0, 1}^d with m + u in the index set. Zeros are left out.
        """
        coefficients = torch.from_numpy(self.layout.index_set.combination_coefficients())
        return self.levels[coefficients != 0], coefficients[coefficients != 0]

    def __repr__(self) -> str:
        tops = np.array2string(self.layout.tops, separator=", ", threshold=16)
        rule = self.layout.rules[0].name
        return f"SparseGrid(dim={self.dim}, points={len(self):,}, rule={rule!r}, top_levels={tops})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Plain data only. Saved models hold this dictionary, so its keys must stay readable."""
        state = {
            "levels": torch.tensor(self.layout.index_set.levels),
            "bounds": self.bounds,
            "penalties": self.penalties,
            "rule": self.rule,
            "order": self.layout.order,
        }
        return self.layout.inputs.state() | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        index_set = checked_index_set(state["levels"], as_rule(state["rule"]), np.inf)
        inputs, penalties = Inputs.from_state(state), state["penalties"].cpu().numpy()
        self.layout = Layout(_for_inputs(index_set, inputs), inputs, penalties, state["order"])


def _require_grid_inputs(inputs: Inputs) -> None:
    if not inputs.suits_sparse_grid:
        choices = [inputs.names[axis] for axis in inputs.categories]
        found = f"the categorical {listed(choices)}" if choices else "correlated ones"
        raise ValueError(
            f"A sparse grid needs independent, continuous inputs; got {found}. Use `emulate` or "
            '`Campaign` with method="learned", or `fit_runs` for runs that exist.'
        )


def _rules(rule: Rule, inputs: Inputs) -> list[Rule]:
    """The nodes of each axis, which follow its input's distribution."""
    return [rule_for(rule, distribution) for distribution in inputs.coordinate_distributions]


def _for_inputs(index_set: IndexSet, inputs: Inputs) -> IndexSet:
    """An index set of one rule, with the nodes that the inputs' distributions call for."""
    rules = _rules(index_set.rules[0], inputs)
    return index_set if tuple(rules) == index_set.rules else IndexSet(index_set.levels, rules)


def penalties_for(relative_lengthscales: Floats) -> Floats:
    """The paper's link from λ / width to a penalty: max(0, round(log₂(λ / width)))."""
    return np.log2(relative_lengthscales).round().clip(min=0) + 0.0


def _per_input(value: Any, inputs: Inputs, name: str, allow_zero: bool = True) -> Floats:
    """A user's non-negative number, or one for each input, by position or by label: (d,)."""
    return positive_per_axis(inputs.in_order(value, name), inputs.dim, name, allow_zero=allow_zero)


def _tuned(penalties: Floats, tuning: Any, inputs: Inputs) -> Floats:
    """max(p − r, 0): the penalties that shape a design."""
    return np.maximum(penalties - _per_input(tuning, inputs, "tuning"), 0)
