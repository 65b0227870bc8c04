"""`FitResult`: what `fit` found, as a table, and the designs that follow from it.

The lengthscales' standard errors cost several gradients each, so `Uncertainty` computes them only
when they are first read. They come from the objective's Hessian, by finite differences.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.core.design import optimal_grid
from gpsparse.fitting.objective import ON_BOUND, Objective, flatten
from gpsparse.grids.grid import SparseGrid, penalties_for

# The step and weights of the finite differences. The step is large, because the gradient is noisy
# if it comes from iterative solves or if the finest surpluses are rounding errors. A stencil of
# fourth order keeps the truncation error small all the same.
_STEP, _STENCIL = 0.1, {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
# A floor on the Hessian's eigenvalues: no standard error can exceed the range that is searched,
# 2^-8 to 2^12 widths. Without it, one flat direction would spoil every axis that it involves.
_LEAST_CURVATURE = (20 * math.log(2)) ** -2
# A larger standard error is reported as ∞, since its 95% interval would cover every log₂(λ / width)
# from 0 to the bound of 12.
_LARGEST_ERROR = 3
# Up to this many variables, at four gradients each, the errors cost no more than a few fits.
_FEW_VARIABLES = 50


@dataclass(frozen=True, repr=False)
class FitResult:
    """Prints as a table with one row per axis.

    Attributes:
        grid: The design that was fitted on.
        names, nu: One per axis.
        lengthscale: (d,) λ. If outputs have their own, the shortest on each axis.
        log_likelihood: The log marginal likelihood, without priors.
        converged: Whether the optimiser reached a maximum.
        estimated: Whether `log_likelihood` is a stochastic estimate, as for large noisy models.
        noise_on_bound: Whether a learned noise stopped at its constraint, in the units of y.
        rounding: 0, or the standard deviation of rounding in y that the model treats as noise.
            `log_likelihood` is then an approximation, on the coarse part of the design.
        search_flags: The `flags` that the search itself raised.
        uncertainty: What `standard_errors` are computed from.
    """

    grid: SparseGrid
    names: tuple[str, ...]
    nu: tuple[float, ...]
    lengthscale: Tensor
    search_flags: tuple[str, ...]
    log_likelihood: float
    converged: bool
    estimated: bool
    rounding: float
    noise_on_bound: bool
    uncertainty: "Uncertainty"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A result pickled before there were standard errors has none.
        defaults = {"search_flags": state.pop("flags", None), "uncertainty": Uncertainty(None)}
        self.__dict__.update(defaults | state)

    @property
    def exponents(self) -> Tensor:
        """log₂(λ / width), (d,)."""
        return (self.lengthscale / torch.from_numpy(self.grid.layout.inputs.width)).log2()

    @property
    def standard_errors(self) -> Tensor:
        """The standard errors of `exponents`, (d,), from the curvature of the fitted objective.

        They allow for the other hyperparameters being unknown too, but take ν as given. An axis
        with a flag has no number: ∞ if the data do not determine it, and NaN if it was fixed.

        The first use costs four gradients of the likelihood per free hyperparameter, for the model
        as `fit` left it. With more than 50 of those, the table, `flags` and pickles do not start
        that work, and include the errors only once you have asked for them.
        """
        errors = self.uncertainty.errors()
        if errors is None:
            raise RuntimeError(
                "Standard errors need the fitted model; this result was pickled without them. "
                "Call `fit` again, and read `standard_errors` before pickling."
            )
        unidentified = torch.tensor([flag == "not identified" for flag in self.search_flags])
        return errors.masked_fill(unidentified, math.inf)

    @property
    def flags(self) -> tuple[str, ...]:
        """Per axis, "" or why its lengthscale is not an estimate with a standard error.

        "lower bound", "upper bound", "held at width", "frozen": it was not free to move.
        "not identified": the data say nothing about it, as on an axis with one node.
        "not determined": the likelihood is so flat that the standard error exceeds 3.
        """
        if (errors := self.uncertainty.errors(if_cheap=True)) is None:
            return self.search_flags
        flat = errors.isinf().tolist()
        return tuple(flag or "not determined" * a for flag, a in zip(self.search_flags, flat))

    @property
    def penalties(self) -> Tensor:
        """The penalties that these lengthscales suggest: max(0, round(log₂(λ / width)))."""
        return torch.from_numpy(penalties_for(self.exponents.exp2().numpy()))

    def optimal_grid(self, **arguments: Any) -> SparseGrid:
        """`design_for` these lengthscales and ν, on the same inputs and with the same rule.

        Give `max_points` or `tol`, and optionally `size_limit`. The design starts afresh; `refine`
        gives one that keeps the runs already made.
        """
        return optimal_grid(self.grid.layout, self.lengthscale, self.nu, **arguments)

    def next_grid(self, **arguments: Any) -> SparseGrid:
        """The paper's doubly anisotropic design for this λ and ν, with the same box and rule.

        Give `level` or `max_points`, and any other argument of `SparseGrid.from_lengthscales`.
        The default `tuning` lowers each penalty to p / ω. The first level of an axis removes an
        error of order 1 / λ, whatever ν is, so the full penalty would leave out interactions that
        matter.
        """
        nu = [4.5 if value == math.inf else value for value in self.nu]
        tuning = self.penalties * (1 - 1 / (torch.tensor(nu) + 0.5)).clamp_min(0)
        defaults: dict[str, Any] = {"rule": self.grid.rule, "tuning": tuning}
        defaults |= self.grid.layout.inputs.arguments
        return SparseGrid.from_lengthscales(self.lengthscale, nu, **defaults | arguments)

    def __repr__(self) -> str:
        known = self.uncertainty.errors(if_cheap=True) is not None
        errors = self.standard_errors.tolist() if known else [math.nan] * self.grid.dim
        columns = {
            "input": self.names,
            "nu": [f"{nu:g}" for nu in self.nu],
            "lengthscale": [f"{length:.4g}" for length in self.lengthscale],
            "log2(l/width)": [f"{exponent:.2f}" for exponent in self.exponents],
            "std. error": [f"{error:.2g}" if math.isfinite(error) else "-" for error in errors],
            "design p": [f"{penalty:g}" for penalty in self.grid.penalties],
            "suggested p": [f"{penalty:g}" for penalty in self.penalties],
            "": self.flags,
        }
        rows = [tuple(columns), *zip(*columns.values())]
        lengths = [max(map(len, column)) for column in zip(*rows)]
        lines = [
            "  ".join(
                [row[0].ljust(lengths[0]), *map(str.rjust, row[1:-1], lengths[1:]), row[-1]]
            ).rstrip()
            for row in rows
        ]
        if self.uncertainty.pending:
            lines.append("read `standard_errors` to fill in their column")
        summary = f"log likelihood {self.log_likelihood:.2f}{' (estimated)' * self.estimated}"
        summary += (
            f" on {len(self.grid):,} points; {'converged' if self.converged else 'NOT converged'}"
        )
        if self.rounding:
            summary += f"; rounding of about {self.rounding:.1g} in y is treated as noise"
        if self.noise_on_bound:
            summary += "; the noise is on its lower bound: rescale y, or set `noise_constraint`"
        return "\n".join([*lines, summary])


class Uncertainty:
    """The standard errors of log₂ λ, computed on first use from a copy of a fitted objective.

    A pickle holds the errors and never the copy, whose classes may be the user's own.
    """

    def __init__(self, objective: Objective | None, errors: Tensor | None = None) -> None:
        self._objective = None if objective is None else _independent_copy(objective)
        self._errors = errors

    @property
    def pending(self) -> bool:
        """Whether the errors can be computed, and have not been yet."""
        return self._objective is not None

    def errors(self, if_cheap: bool = False) -> Tensor | None:
        """The standard errors, (d,).

        None if they were not pickled, or if `if_cheap` is set and they would be costly to compute.
        """
        if (objective := self._objective) is not None:
            count = sum(variable.parameter.numel() for variable in objective.variables)
            if count <= _FEW_VARIABLES or not if_cheap:
                with torch.inference_mode(False), torch.enable_grad():
                    self._errors = _standard_errors(_independent_copy(objective))
                self._objective = None
        return self._errors

    def __reduce__(self) -> tuple[Any, ...]:
        return Uncertainty, (None, self.errors(if_cheap=True))


def _independent_copy(objective: Objective) -> Objective:
    """A copy with its own parameters and targets. It shares whatever else a user's model holds."""
    memo: dict[int, Any] = {}
    for module in objective.model.modules():
        for name, value in [*vars(module).items(), *module.named_buffers(recurse=False)]:
            is_registry = name in ("_parameters", "_buffers", "_modules", "_priors", "_constraints")
            if not is_registry:
                memo[id(value)] = value.detach().clone() if isinstance(value, Tensor) else value
    return copy.deepcopy(objective, memo)


def _standard_errors(objective: Objective) -> Tensor:
    """Per axis, that of log₂ λ: NaN if λ was not free, and ∞ if the likelihood is too flat."""
    lengthscale, variables, dim = objective.lengthscale, objective.variables, objective.layout.dim
    errors = np.full(lengthscale.parameter.numel(), np.nan)
    shortest = lengthscale.get().reshape(-1, dim).argmin(0).cpu().numpy()
    if any(variable is lengthscale for variable in variables):
        point = flatten([variable.get() for variable in variables])
        lower, upper = (flatten(list(ends)) for ends in zip(*(v.bounds() for v in variables)))
        free = np.flatnonzero((point > lower + ON_BOUND) & (point < upper - ON_BOUND))
        # Near a bound, move the stencil inwards. Shrinking it would let the noise back in.
        steps = ((upper - lower) / (2 * max(_STENCIL) + 1)).clip(max=_STEP)
        margins = (max(_STENCIL) + 0.1) * steps
        point[free] = point.clip(lower + margins, upper - margins)[free]
        curvature = np.zeros((len(free), len(free)))
        for row, index in enumerate(free):
            for offset, weight in _STENCIL.items():
                shifted = point.copy()
                shifted[index] += offset * steps[index]
                curvature[row] -= weight * _gradient(objective, shifted)[free] / steps[index]
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        variances = np.full(len(point), np.nan)
        variances[free] = vectors**2 @ (1 / values.clip(min=_LEAST_CURVATURE))
        own = np.concatenate([np.full(v.parameter.numel(), v is lengthscale) for v in variables])
        errors = np.sqrt(variances[own]) / math.log(2)
    errors = errors.reshape(-1, dim)[shortest, np.arange(dim)]
    return torch.from_numpy(np.where(errors > _LARGEST_ERROR, np.inf, errors))


def _gradient(objective: Objective, point: NDArray[np.float64]) -> NDArray[np.float64]:
    """The objective's gradient in its variables, which are left at `point`."""
    parameters = [variable.parameter for variable in objective.variables]
    vector = parameters[0].new_tensor(point).requires_grad_()
    pieces = vector.split([parameter.numel() for parameter in parameters])
    raws = [v.raw(piece.view_as(v.parameter)) for v, piece in zip(objective.variables, pieces)]
    for parameter, raw in zip(parameters, raws):
        parameter.data.copy_(raw.detach())
    slopes = torch.autograd.grad(objective(), parameters, materialize_grads=True)
    return torch.autograd.grad(raws, vector, slopes)[0].cpu().numpy()
