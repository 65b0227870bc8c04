"""Averages of any surrogate over its inputs, by randomised quasi-Monte Carlo.

Every estimate is made on several independently scrambled Sobol' sequences, whose disagreement gives
its standard error. Sensitivities use pick-freeze samples: with A and B two sets of points, Aⱼ is A
with column j taken from B. The estimators are Saltelli's and Jansen's (Saltelli et al., Computer
Physics Communications 181, 2010).
"""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from gpsparse.fitting.objective import OutputSummary
from gpsparse.surrogate import Surrogate

#: Points (n, d) to values (n, ...).
Function = Callable[[Tensor], Tensor]

_SCRAMBLES = 8
_FIRST_POINTS = 2**7
# The points are doubled until the standard error is below these: for an index, and for an average
# as a fraction of the output's standard deviation.
_INDEX_ERROR, _AVERAGE_ERROR = 1e-3, 1e-4
# They are not doubled beyond this many evaluations of the surrogate, or this many values in all.
_MOST_EVALUATIONS, _MOST_VALUES = 2**19, 2**25
# Posterior variances come from this many sample paths, and so are good to about a tenth.
_PATHS = 128
# Paths are evaluated on at most this many points for each average. They enter only through their
# difference from the mean, which is small and needs no great relative accuracy.
_PATH_POINTS = 2**9


class SamplingWarning(UserWarning):
    """An analysis has used quasi-Monte Carlo, because the model has no closed form.

    Attributes:
        standard_error: The largest sampling error of any entry of the result, in its own units.
    """

    def __init__(self, what: str, reason: str, evaluations: int, standard_error: float) -> None:
        super().__init__(what, reason, evaluations, standard_error)
        self.standard_error = standard_error

    def __str__(self) -> str:
        what, reason, evaluations, error = self.args
        return (
            f"There is no closed form for {what}, as {reason}. Quasi-Monte Carlo on "
            f"{evaluations:,} points was used instead, with a standard error of {error:.1e}."
        )


def share(part: Tensor, whole: Tensor) -> Tensor:
    """part / whole, and 0 where there is nothing to share."""
    return torch.where(whole > 0, part / whole, 0)


def varying_outputs(surrogate: Surrogate) -> Tensor:
    """False for each output that is the same at different points, up to rounding: (outputs,)."""
    x, y = surrogate.runs
    return OutputSummary(y.detach().double().cpu().movedim(0, -1)).varies | bool((x == x[:1]).all())


class QuasiMonteCarlo:
    """A surrogate's `Moments`, from its predictions and sample paths. The same at every call.

    Attributes:
        evaluations: At how many points the mean has been evaluated.
        standard_error: The largest of the last estimate, in its units or as a share of Var f.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._inputs = surrogate, surrogate.inputs
        self._outputs = surrogate.runs[1].shape[1:]
        self.outputs_last = bool(self._outputs)
        self.evaluations, self.standard_error = 0, 0.0
        self._varies = varying_outputs(surrogate)
        # Subtracting a typical value keeps an offset from swamping the sums of squares.
        pilot = self._mean(self._samples(0, 0, _FIRST_POINTS)[0])
        self._offset, self._deviation = pilot.median(0).values, pilot.std(0)

    def integral(self) -> tuple[Tensor, Tensor]:
        return self._average(lambda function, x: function(x).mean(0), 1)

    def main_effect(self, axis: int, held: Tensor) -> tuple[Tensor, Tensor]:
        def averages(function: Function, x: Tensor) -> Tensor:
            parts = []
            for values in held.to(x).split(max(_PATH_POINTS // len(x), 1)):
                points = self._inputs.holding(x.expand(len(values), -1, -1), axis, values[:, None])
                parts.append(function(points.flatten(0, 1)).unflatten(0, (-1, len(x))).mean(1))
            return torch.cat(parts)

        mean, variance = self._average(averages, len(held))
        return mean.movedim(0, -1), variance.movedim(0, -1)

    def variance_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._variance_parts

    @cached_property
    def _variance_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        def indices(sums: Tensor) -> Tensor:
            parts = _variance_parts(sums)
            return share(parts[:-1], parts[-1] * self._varies)

        dim = self._inputs.dim
        sums = self._converged(
            lambda a, b: _pick_freeze(self._centred, a, b), dim + 2, indices, _INDEX_ERROR
        )[0]
        first, total, whole = _variance_parts(sums).movedim(0, -1).split([dim, dim, 1], -1)
        return first, total, whole

    def pair_shares(self) -> Tensor:
        def products(a: Tensor, b: Tensor) -> Tensor:
            # f(Aⱼ) − f(A) and f(Bₖ) − f(B) have in common only the interaction of j and k.
            (at_a, from_a), (at_b, from_b) = (_changes(self._centred, *p) for p in ((a, b), (b, a)))
            pairs = torch.einsum("jn...,kn...->jk...", from_a, from_b) / len(a)
            both = torch.cat([at_a, at_b])
            moments = torch.stack([both.mean(0), both.square().mean(0)])
            return torch.cat([(pairs + pairs.transpose(0, 1)).flatten(0, 1) / 2, moments])

        def shares(sums: Tensor) -> Tensor:
            pairs = share(sums[:-2], (sums[-1] - sums[-2] ** 2) * self._varies).unflatten(
                0, (dim, dim)
            )
            return pairs.movedim((0, 1), (-2, -1)) * (1 - torch.eye(dim))

        dim = self._inputs.dim
        return shares(self._converged(products, 2 * dim + 2, shares, _INDEX_ERROR)[0])

    def drawn_variance_parts(self, pairs: int, generator: torch.Generator) -> Tensor:
        count, dim = min(pairs, _PATHS), self._inputs.dim
        deviations = self._deviations(count, generator.initial_seed())

        def mean_and_draws(x: Tensor) -> Tensor:
            drawn = deviations(x)
            return self._centred(x)[:, None] + torch.cat([0 * drawn[:, :1], drawn, -drawn], 1)

        parts = _variance_parts(_pick_freeze(mean_and_draws, *self._samples(0, 0, _PATH_POINTS)))
        # So few points measure what a draw changes well, but not the parts themselves.
        changes = (parts[:, 1:] - parts[:, :1]).unflatten(1, (2, count))
        changes = changes.movedim((1, 2, 0), (-3, -2, -1))
        return (
            torch.cat(self.variance_parts(), -1).view(*self._outputs, 1, 1, 2 * dim + 1) + changes
        )

    def _average(
        self, averages: Callable[[Function, Tensor], Tensor], cost: int
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of a linear functional, with the sampling error added."""
        mean, errors = self._converged(
            lambda a, _: averages(self._centred, a),
            cost,
            lambda sums: sums,
            (_AVERAGE_ERROR * self._deviation).where(self._varies, math.inf),
        )
        deviations = self._deviations(_PATHS, seed=0)
        count = max(_PATH_POINTS * 4 // 2 ** math.ceil(math.log2(cost)), _FIRST_POINTS // 4)
        # The sampling errors of two sequences are independent, and so vanish from their product.
        first, second = (averages(deviations, self._samples(at, 0, count)[0]) for at in (0, 1))
        paths = -1 - len(self._outputs)
        return self._offset + mean, (first * second).mean(paths).clamp_min(0) + errors**2

    def _converged(
        self,
        average: Callable[[Tensor, Tensor], Tensor],
        cost: int,
        result: Callable[[Tensor], Tensor],
        goal: Tensor | float,
    ) -> tuple[Tensor, Tensor]:
        """`average(A, B)` on enough points, and the standard error of the `result` made from it.

        Args:
            cost: The evaluations that `average` makes for each row of A.
        """
        most = min(_MOST_EVALUATIONS, _MOST_VALUES // self._outputs.numel()) / cost / _SCRAMBLES
        done, count, totals = 0, _FIRST_POINTS, torch.zeros(())
        while True:
            new = [average(*self._samples(at, done, count)) for at in range(_SCRAMBLES)]
            totals, done = totals + count * torch.stack(new), done + count
            errors = torch.stack([result(each / done) for each in totals]).std(0) / _SCRAMBLES**0.5
            if (errors <= goal).all() or 2 * done > most:
                self.standard_error = float(errors.max())
                return totals.mean(0) / done, errors
            count = done

    def _samples(self, scramble: int, start: int, count: int) -> tuple[Tensor, Tensor]:
        """A and B, each (count, d), from this stretch of one scrambled sequence."""
        engine = torch.quasirandom.SobolEngine(2 * self._inputs.dim, scramble=True, seed=scramble)
        a, b = engine.fast_forward(start).draw(count, dtype=torch.float64).chunk(2, 1)
        return self._inputs.from_uniform(a), self._inputs.from_uniform(b)

    def _mean(self, x: Tensor) -> Tensor:
        self.evaluations += len(x)
        return self._surrogate.predict(x).mean.detach().double().cpu()

    def _centred(self, x: Tensor) -> Tensor:
        return self._mean(x) - self._offset

    def _deviations(self, count: int, seed: int) -> Function:
        """Sample paths less the mean, as a function to (n, count, ...)."""
        paths = self._surrogate.sample_paths(count, seed=seed)
        return lambda x: paths(x).cpu().transpose(0, 1) - self._mean(x)[:, None]


def _changes(function: Function, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """f(A), (n, ...), and f(Aⱼ) − f(A) for every j, (d, n, ...)."""
    at_a = function(a)
    axes = torch.arange(a.shape[1])
    return at_a, torch.stack([function(torch.where(axes == j, b, a)) - at_a for j in axes])


def _pick_freeze(function: Function, a: Tensor, b: Tensor) -> Tensor:
    """Averages (3d + 2, ...) of f(B) Δⱼ, Δⱼ and Δⱼ² / 2 for Δⱼ = f(Aⱼ) − f(A), then of f and f²."""
    (at_a, changes), at_b = _changes(function, a, b), function(b)
    both = torch.cat([at_a, at_b])
    by_input = (at_b * changes).mean(1), changes.mean(1), changes.square().mean(1) / 2
    return torch.cat([*by_input, torch.stack([both.mean(0), both.square().mean(0)])])


def _variance_parts(averages: Tensor) -> Tensor:
    """Var E[f | xⱼ], E Var[f | all but xⱼ] and Var f, (2d + 1, ...), from `_pick_freeze`."""
    (products, changes, total), (mean, square) = averages[:-2].chunk(3), averages[-2:]
    return torch.cat([products - mean * changes, total, (square - mean**2)[None]])
