"""A likelihood with heavy tails for a campaign's lengthscales, and a detector of noise. O(N).

A simulator is not a draw from the prior: a few of its surpluses are far larger than the rest, and
under the Gaussian likelihood those few decide λ. In `RobustLikelihood`, surplus i has the density
exp(−|s / b|^p) instead, with b² proportional to Dᵢ + ρ gᵢ. Dᵢ is its pivot, ρ is the noise variance
over the output scale, and gᵢ, the squared norm of row i of H⁻¹, is how much the surplus amplifies
noise. The correlation between the noise in different surpluses is ignored.

`NoiseDetector` tells a simulator's noise from detail that the design has not resolved. Noise is a
floor under the surpluses, but so, for a while, are many small interactions. Only noise goes on
along a single axis, however close the nodes are. So one *line* of the design, on which all other
inputs are at their first node, is refined well ahead of the rest. It is called the *probe*.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from gpsparse._torch import exp, log, logaddexp
from gpsparse.core.cholesky import GridFactor
from gpsparse.fitting.objective import lengthscale_limits
from gpsparse.grids.index_set import Block
from gpsparse.grids.layout import Layout
from gpsparse.inference.solver import DirectSolver, ExactSolver, MissingSolver
from gpsparse.inputs.distributions import Floats

# The exponent p. Laplace's 1 suits kinks and Gauss's 2 suits smooth peaks, so it lies between.
_POWER = 1.5
# The search ends once a step gains less log likelihood than this, for each output.
_LEAST_GAIN = 0.01
_MOST_ITERATIONS = 30
# Each evaluation costs O(N k²) with k failed runs, so the design is cut where N k passes this.
_MOST_FAILED_ENTRIES = 200_000
# Before a search, noise levels are tried that would dominate these shares of the surpluses.
_NOISE_QUANTILES = np.linspace(0, 0.9, 10)

# The probe starts at this size of design, where it costs under a tenth of the runs.
_FEWEST_POINTS = 90
# The probe is given 8 nodes more than its axis has off the line. The same round may refine the rest
# of the design too, so any line that leads by 5 is used.
_LEAD, _LEAST_LEAD = 8, 5
# The noise on a line is estimated with this many degrees of freedom. An estimate from so few can be
# too low, so the true level may be up to this many times as large.
_DEGREES_OF_FREEDOM, _UNDERESTIMATE = 5, 8
# A polynomial is fitted to at most this many of a line's nodes, which keeps the fit quick.
_MOST_POLYNOMIAL_NODES = 32
# SLSQP's memory grows as the square of its variables: 85 MB at this many.
_MOST_DENSE_VARIABLES = 1000
# A line whose noise is below this fraction of the output's spread is *exact*. That says nothing of
# other lines, as its input may act outside the solver, so the probe moves to another axis.
_EXACT = 1e-12
# A search with noise starts only if noise gains this much log likelihood at the present λ.
_WORTH_A_SEARCH = 3
# After the search, noise must gain this much. A clean function can gain 15 by chance.
_LEAST_EVIDENCE = 20
# Noise *dominates* a surplus if it makes up this much of its variance.
_DOMINATED = 0.75
# The limit on log(root mean square / geometric mean) of the dominated surpluses. Gaussian noise
# gives 0.64. A kink gives more, because its few large surpluses stand among tiny ones.
_MOST_UNEVEN = 1.25
# The limit on the size of those on the lines over the others. Noise is the same everywhere, while a
# ripple that is too fine for the nodes shows less in interactions than along each axis.
_MOST_ON_LINES = 1.8
# The ν of the rival explanation, that the function is merely rough.
_ROUGH_NU = 1.5
# Of several noisy outputs, this many are also fitted alone. Each costs a search.
_MOST_ALONE = 4
# The log noise of an output that has none. Its exponential is zero.
_NO_NOISE = -1e4


@dataclass(frozen=True)
class Hyperparameters:
    """What is searched over.

    Attributes:
        nu: ν, for all axes.
        log_lengthscale: (d,) log(λ / width).
        noise: None, or (C,) log ρ less the mean of log(D / g). Unlike ρ, this hardly moves with λ.
    """

    nu: float
    log_lengthscale: Floats
    noise: Floats | None = None


class Surpluses(NamedTuple):
    """The surpluses of C outputs under some hyperparameters, at output scale 1.

    Attributes:
        standardised: (N, C) each surplus over its standard deviation.
        shares: (N, 1) how much of a run each stands for, which is 1 unless runs failed.
        noise_shares: (N, C) how much of its variance is noise.
        log_ratio: (C,) log ρ.
        logdet: (C,) the log determinant of the covariance of the runs.
    """

    standardised: Tensor
    shares: Tensor
    noise_shares: Tensor
    log_ratio: Tensor
    logdet: Tensor

    def mean_size(self) -> Tensor:
        """The likeliest b, up to a constant factor, (C,)."""
        sizes = self.standardised.abs().clamp_min(1e-150) ** _POWER * self.shares ** (
            1 - _POWER / 2
        )
        return (sizes.sum(0) / self.shares.sum()).clamp_min(1e-300) ** (1 / _POWER)

    def loss(self) -> Tensor:
        """Minus the log likelihood at that scale, up to a constant, (C,)."""
        return self.shares.sum() * self.mean_size().log() + self.logdet / 2

    def output_scale(self) -> Tensor:
        """The Gaussian estimate, (C,): the mean square of the surpluses that are signal."""
        return self._mean_square(1 - self.noise_shares)

    def noise_variance(self) -> Tensor:
        """The variance of the noise, (C,), from the surpluses that are nearly all noise."""
        return self.log_ratio.exp() * self._mean_square(self.noise_shares**4).nan_to_num()

    def _mean_square(self, weights: Tensor) -> Tensor:
        return (weights * self.standardised**2).sum(0) / (weights * self.shares).sum(0)


class RobustLikelihood:
    """The likelihood of centred values (N, C), with NaN in the rows of failed runs.

    Args:
        rounding: (C,) the size up to which a surplus may be float64's own rounding.

    Attributes:
        layout: The design, or as many of its leading blocks as failed runs leave affordable.
    """

    def __init__(self, layout: Layout, values: Tensor, rounding: Tensor) -> None:
        self._rounding = rounding
        values, index_set = layout.sorted(values), layout.index_set
        failures = index_set.block_sums(values.isnan().any(1).long().numpy()).cumsum()
        kept = failures * index_set.block_sizes.cumsum() <= _MOST_FAILED_ENTRIES
        kept |= index_set.block_sizes.cumsum() - failures <= 2 * layout.dim + 1
        self.layout = replace(layout, order=None)
        if not kept.all():
            self.layout = self.layout.with_levels(index_set.levels[kept])
        values = values[: self.layout.size]
        self._failed, self._values = values.isnan().any(1).nonzero()[:, 0], values.nan_to_num()

    def _factor(self, nu: float, log_lengthscale: Tensor) -> GridFactor:
        width = log_lengthscale.new_tensor(self.layout.inputs.width)
        return GridFactor(self.layout, [nu] * self.layout.dim, width * log_lengthscale.exp())

    def _surpluses(self, factor: GridFactor, noise: Tensor | None) -> Surpluses:
        signal = totals = factor.log_pivots
        log_ratio = signal.new_full(self._values.shape[1:], -math.inf)
        if noise is not None:
            log_amplification = _log_amplification(factor)
            log_ratio = noise + (signal - log_amplification).mean()
            totals = logaddexp(signal, log_amplification + log_ratio)
            # One factorisation fills in the failed runs of all outputs.
            factor = copy.copy(factor)
            factor.log_pivots = totals.mean(1, keepdim=True)
        solver: DirectSolver | MissingSolver = ExactSolver(factor)
        if len(self._failed):
            solver = MissingSolver(ExactSolver(factor), self._failed)
        errors, pooled, shares, logdet = solver.innovations(self._values)
        # Rounding in a surplus whose prior variance is smaller still would pass for a short λ.
        errors = errors - errors.clamp(-self._rounding, self._rounding)
        standardised = errors * exp((-totals / 2).clamp_max(300))
        shares = shares.detach().clamp_min(0)
        logdet = logdet + (shares * (totals - pooled)).sum(0)
        return Surpluses(standardised, shares, -(signal - totals).expm1(), log_ratio, logdet)

    @torch.no_grad()
    def surpluses(self, at: Hyperparameters) -> Surpluses:
        factor = self._factor(at.nu, torch.tensor(at.log_lengthscale))
        return self._surpluses(factor, None if at.noise is None else torch.tensor(at.noise))

    @torch.no_grad()
    def with_likeliest_noise(self, at: Hyperparameters) -> tuple[Hyperparameters, Tensor]:
        """A starting noise for each output, and the loss there, (C,)."""
        factor = self._factor(at.nu, torch.tensor(at.log_lengthscale))
        clean, log_amplification = self._surpluses(factor, None), _log_amplification(factor)
        ratios = factor.log_pivots - log_amplification
        levels = np.quantile(ratios.numpy(), _NOISE_QUANTILES)

        def loss(level: float) -> Tensor:
            growth = logaddexp(torch.zeros_like(ratios), level - ratios)
            logdet = clean.logdet + (clean.shares * growth).sum()
            return clean._replace(
                standardised=clean.standardised * exp(-growth / 2), logdet=logdet
            ).loss()

        losses, best = torch.stack([loss(level) for level in levels.tolist()]).min(0)
        return replace(at, noise=levels[best.numpy()] - float(ratios.mean())), losses

    @torch.no_grad()
    def apparent_noise(self, at: Hyperparameters) -> Tensor:
        """Each surplus as the size of noise that would explain it, (N, C); NaN for failed runs."""
        factor = self._factor(at.nu, torch.tensor(at.log_lengthscale))
        log_sizes = (factor.log_pivots - _log_amplification(factor)) / 2
        sizes = self._surpluses(factor, None).standardised.abs() * exp(log_sizes)
        return sizes.index_fill(0, self._failed, math.nan)

    def scatter_about_polynomial(self, axis: int, rows: Tensor) -> Tensor:
        """The standard deviation, (C,), of runs along an axis about a least-squares polynomial.

        Its degree leaves five degrees of freedom. Any noise shows in full, while an analytic
        function is fitted far sooner than by the kernel. NaN if too few of the runs worked.
        """
        rows = rows[~torch.isin(rows, self._failed)][-_MOST_POLYNOMIAL_NODES:]
        if len(rows) <= _DEGREES_OF_FREEDOM:
            return torch.full_like(self._rounding, math.nan)
        nodes = self.layout.inputs.coordinates(self.layout.points[rows])[:, axis].numpy()
        nodes = np.interp(nodes, (nodes.min(), nodes.max()), (-1, 1))
        degree = len(rows) - _DEGREES_OF_FREEDOM - 1
        basis = torch.from_numpy(np.polynomial.chebyshev.chebvander(nodes, degree))
        orthogonal = torch.linalg.qr(basis, mode="complete").Q[:, degree + 1 :]
        scatter = (orthogonal.T @ self._values[rows]).square().mean(0).sqrt()
        return (scatter - self._rounding).clamp_min(0)

    def of_output(self, output: int) -> Self:
        """The likelihood of one output alone."""
        values = self._values[:, output, None].index_fill(0, self._failed, math.nan)
        return type(self)(self.layout, values, self._rounding[output, None])

    def maximised(self, start: Hyperparameters, longest: Any = math.inf) -> Hyperparameters:
        """The optimum in λ, and in any noise that `start` has. `longest` bounds log(λ / width)."""
        dim, outputs = self.layout.dim, self._values.shape[1]
        lower, upper = lengthscale_limits(self.layout, [start.nu] * dim)
        upper = upper.clip(lower, longest)
        point, units = start.log_lengthscale.clip(lower, upper), self._units(start.nu)
        if start.noise is not None:
            point, free = np.append(point, start.noise), np.full(outputs, np.inf)
            lower, upper = np.append(lower, -free), np.append(upper, free)
            # The curvature in each output's noise is of the order of N / 32, over C in the mean.
            units = np.append(units, np.full(outputs, (32 * outputs / self.layout.size) ** 0.5))
        best: tuple[float, Floats] = math.inf, point

        @torch.inference_mode(False)
        @torch.enable_grad()
        def loss(scaled: Floats) -> tuple[float, Floats]:
            nonlocal best
            variables = torch.tensor(scaled * units, requires_grad=True)
            factor = self._factor(start.nu, variables[:dim])
            noise = None if start.noise is None else variables[dim:]
            value = self._surpluses(factor, noise).loss().mean()
            gradient = torch.autograd.grad(value, variables)[0].numpy() * units
            if not (value.isfinite() and np.isfinite(gradient).all()):
                return math.inf, np.zeros_like(scaled)
            if value < best[0]:
                best = value.item(), scaled * units
            return value.item(), gradient

        few = len(point) <= _MOST_DENSE_VARIABLES
        # Unlike L-BFGS-B, SLSQP leaves OpenBLAS's threads asleep, where they cannot fight torch's.
        scipy.optimize.minimize(
            loss,
            point / units,
            jac=True,
            method="SLSQP" if few else "L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower / units, upper / units),
            # L-BFGS-B keeps its own `ftol`, which is relative and not a gain.
            options={"maxiter": _MOST_ITERATIONS} | ({"ftol": _LEAST_GAIN} if few else {}),
        )
        return Hyperparameters(
            start.nu, best[1][:dim], None if start.noise is None else best[1][dim:]
        )

    def _units(self, nu: float) -> Floats:
        """Roughly the standard error of each log λ, in which units the search needs few steps.

        At an axis's node number n, log D falls by 2 min(n, ν) for each unit of log λ.
        """
        index_set = self.layout.index_set
        axes, levels = index_set.refined_axes, index_set.refined_levels
        slopes = np.minimum(index_set.axis_sizes[axes, levels] - 1, min(nu, 4.5))
        first, second = (
            np.bincount(
                axes.ravel(),
                (index_set.block_sizes[:, None] * slopes**power).ravel(),
                index_set.dim,
            )
            for power in (1, 2)
        )
        return (1 + second - first**2 / index_set.size) ** -0.5


def _log_amplification(factor: GridFactor) -> Tensor:
    """log g, (N, 1)."""
    return log(factor.hierarchize(torch.ones_like(factor.log_pivots), squared=True))


class NoiseDetector:
    """Examines the rounds of one campaign, in order."""

    def __init__(self) -> None:
        self._noisy: Hyperparameters | None = None
        self._axis: int | None = None
        self._next_move = 0

    def examine(
        self,
        likelihood: RobustLikelihood,
        clean: Hyperparameters,
        helps: Callable[[Hyperparameters], bool],
    ) -> tuple[Hyperparameters | None, list[Block]]:
        """The optimum with noise, if any output clearly has some, and the probe's next blocks.

        Args:
            clean: The optimum without noise.
            helps: Whether a model with noise predicts new runs better. A first finding needs that.
        """
        layout = likelihood.layout
        if layout.size < _FEWEST_POINTS:
            return None, []
        lines, sizes = _Lines(layout), likelihood.apparent_noise(clean)
        ahead = np.flatnonzero(lines.leads >= _LEAST_LEAD).tolist()

        def noise_on_line(axis: int, last: int) -> Tensor:
            """The smaller of two estimates, (C,), as unresolved detail adds to both."""
            rows = lines.rows(axis)
            by_kernel = sizes[rows[-last:]].square().nanmean(0).sqrt()
            return by_kernel.fmin(likelihood.scatter_about_polynomial(axis, rows))

        levels = [noise_on_line(axis, _DEGREES_OF_FREEDOM) for axis in ahead]
        on_lines = torch.stack([torch.full_like(sizes[0], torch.nan), *levels])
        most_noise = torch.where(on_lines > _EXACT, on_lines, torch.inf).amin(0) * _UNDERESTIMATE
        # If no line is both ahead and inexact, an earlier finding stands and no new one is made.
        most_noise = most_noise if self._noisy else most_noise.nan_to_num(posinf=0)
        noisy = self._with_noise(likelihood, clean, most_noise)
        self._noisy = noisy if noisy and (self._noisy or helps(noisy)) else None
        # The input with the longest λ is resolved soonest, so it makes the best probe. Each move
        # costs runs, and so must wait until the design has doubled.
        others = np.argsort(-clean.log_lengthscale).tolist() * (layout.size >= self._next_move)
        for axis in [self._axis, *others]:
            if axis is not None and (noise_on_line(axis, 1) > _EXACT).any():
                if axis != self._axis:
                    self._axis, self._next_move = axis, 2 * layout.size
                return self._noisy, lines.ahead(axis)
        return self._noisy, []

    def _with_noise(
        self, likelihood: RobustLikelihood, clean: Hyperparameters, most_noise: Tensor
    ) -> Hyperparameters | None:
        """The optimum with noise, or None. The lines allow a deviation of `most_noise`, (C,)."""
        if not most_noise.any():
            return None
        clean_loss = likelihood.surpluses(clean).loss()
        starts = [self._noisy or clean]
        if self._noisy is None and (clean.log_lengthscale < 0).any():
            # Much noise makes a noise-free fit shorten its lengthscales, which then hide it.
            starts.append(replace(clean, log_lengthscale=clean.log_lengthscale.clip(min=0)))
        start, loss = min(map(likelihood.with_likeliest_noise, starts), key=lambda x: x[1].sum())
        suspects = likelihood.surpluses(start).noise_variance() < most_noise**2
        suspects &= clean_loss - loss > _WORTH_A_SEARCH
        if self._noisy is not None:
            suspects |= likelihood.surpluses(self._noisy).noise_variance() > 0
        if not suspects.any():
            return None
        noisy = _maximised_with_noise(likelihood, start, suspects)
        surpluses = likelihood.surpluses(noisy)
        found = clean_loss - surpluses.loss() > _LEAST_EVIDENCE
        found &= _is_even(surpluses, _Lines(likelihood.layout).on_any[:, None])
        found &= surpluses.noise_variance() < most_noise**2
        if found.any():
            rough = likelihood.maximised(replace(clean, nu=_ROUGH_NU))
            found &= surpluses.loss() < likelihood.surpluses(rough).loss()
        if not found.any():
            return None
        return noisy if found.equal(suspects) else _maximised_with_noise(likelihood, noisy, found)


def _maximised_with_noise(
    likelihood: RobustLikelihood, joint: Hyperparameters, found: Tensor
) -> Hyperparameters:
    """The optimum with noise in the outputs `found`, and no λ longer than the noisiest would have.

    An output that ignores an input stretches the shared λ without end, and a noisier output's
    dependence on that input would then be smoothed away.
    """
    if len(found) == 1:
        return likelihood.maximised(joint)
    noisiest = (likelihood.surpluses(joint).noise_variance() * found).argsort(descending=True)
    start = replace(joint, log_lengthscale=joint.log_lengthscale.clip(max=1))
    fits = []
    for output in noisiest[: min(int(found.sum()), _MOST_ALONE)].tolist():
        alone = likelihood.of_output(output)
        fits.append(alone.maximised(alone.with_likeliest_noise(start)[0]).log_lengthscale)
    # Much noise shortens an output's own λ, but one width smooths nothing away.
    longest = np.min(fits, axis=0).clip(min=0)
    start = replace(joint, log_lengthscale=joint.log_lengthscale.clip(max=longest))
    noise = likelihood.with_likeliest_noise(start)[0].noise
    assert noise is not None
    return likelihood.maximised(replace(start, noise=np.where(found, noise, _NO_NOISE)), longest)


def _is_even(surpluses: Surpluses, on_lines: Tensor) -> Tensor:
    """Per output, whether the surpluses that noise dominates are all of about one size.

    Args:
        on_lines: (N, 1) whether each point is on a line.
    """
    dominated = (surpluses.noise_shares > _DOMINATED) & (surpluses.shares > 0.5)
    squares = surpluses.standardised.square().clamp_min(1e-300)

    def mean(values: Tensor, rows: Tensor) -> Tensor:
        return values.where(rows, 0).sum(0) / rows.sum(0)

    uneven = (mean(squares, dominated).log() - mean(squares.log(), dominated)) / 2
    on, off = dominated & on_lines, dominated & ~on_lines
    ripple = (mean(squares, on) > _MOST_ON_LINES**2 * mean(squares, off)) & (off.sum(0) > on.sum(0))
    return (uneven < _MOST_UNEVEN) & ~ripple


class _Lines:
    """Each axis's line through the first point of a design.

    Attributes:
        leads: (d,) how many more nodes each has than any other line along that axis.
        on_any: (N,) whether each point is on one of them.
    """

    def __init__(self, layout: Layout) -> None:
        self._rules, self._index_set = layout.rules, layout.index_set
        levels, sizes, axes = (
            layout.index_set.levels,
            layout.index_set.axis_sizes,
            np.arange(layout.dim),
        )
        self._alone = np.count_nonzero(layout.index_set.refined_levels, axis=1) <= 1
        self._behind = sizes[axes, levels[~self._alone].max(0, initial=0)]
        self.on_any = torch.from_numpy(layout.index_set.per_row(self._alone))
        self.leads = sizes[axes, layout.tops] - self._behind

    def rows(self, axis: int) -> Tensor:
        """A line's points after the first, coarse to fine. The first if it has no other."""
        on_line = self._alone & (self._index_set.levels[:, axis] > 0)
        on_line[0] = not on_line.any()
        return torch.from_numpy(np.flatnonzero(self._index_set.per_row(on_line)))

    def ahead(self, axis: int) -> list[Block]:
        """The blocks that would give a line its full lead."""
        rule, top = self._rules[axis], int(self._index_set.tops[axis])
        blocks: list[Block] = []
        while top < rule.max_level and rule.counts(top).sum() < self._behind[axis] + _LEAD:
            top += 1
            blocks.append(((axis, top),))
        return blocks
