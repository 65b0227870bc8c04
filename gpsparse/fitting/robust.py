"""Lengthscales for prediction, from a likelihood with heavy tails. O(N), with or without noise.

A simulator is not a draw from the prior: a few of its surpluses are far larger than the rest, and
under the Gaussian likelihood those few decide λ. Here surplus i has the density exp(−|s / b|^p)
instead, with b² proportional to Dᵢ + ρ gᵢ. ρ is the noise variance over the output scale, and gᵢ,
the squared norm of row i of H⁻¹, is how much the surplus amplifies noise. That the noise in
different surpluses is correlated is left out.

Telling a simulator's noise from detail that the design has not resolved.

Noise is a floor under the surpluses, but so, for a while, are many small interactions. Only noise
goes on along a single axis, however close the nodes are. So one *line* of the design, where all
other inputs are at their first node, is refined well ahead of the rest, as a probe.
"""

import copy
import math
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

# p. Laplace's 1 suits solvers with kinks, but is five times worse on a smooth peak; 2 is Gauss's.
_POWER = 1.5
# The search ends once a step gains less log likelihood than this, for each output.
_LEAST_GAIN = 0.01
_MOST_ITERATIONS = 30
# Each evaluation costs O(N k²) with k failed runs, so the design is cut where N k passes this.
_MOST_FAILED_ENTRIES = 200_000
# The noise levels that are tried before a search, as quantiles of the surpluses that they swamp.
_NOISE_QUANTILES = np.linspace(0, 0.9, 10)

# The probe starts at this size of design, where it costs under a tenth of the runs. Its line may
# prove exact, as a linear input's does. It then moves on, but only once the design has doubled.
_FEWEST_POINTS = 90
# It is given this many nodes more than its axis has off the line. A round may use some of those up,
# so a line counts from a smaller lead.
_LEAD, _LEAST_LEAD = 8, 5
# The noise on a line is the root mean square of its last few surpluses. From so few, which are
# correlated, it can be several times too low.
_TAIL, _LOWEST_TAIL = 5, 1 / 8
# Below this fraction of the spread, a surplus is float64's rounding: its input is inert or linear.
_EXACT = 1e-12
# A search with noise starts only if noise gains this much log likelihood at the present λ.
_WORTH_A_SEARCH = 3
# After the search, it must gain this much: a clean function's first rounds reach 15 by chance.
_LEAST_EVIDENCE = 20
# A surplus is *swamped* if noise is this much of its variance.
_SWAMPED = 0.75
# Of the swamped surpluses, the log of the root mean square over the geometric mean. It is 0.64 for
# Gaussian noise, and was above this for kinks, whose few large surpluses stand among tiny ones.
_MOST_UNEVEN = 1.25
# The ν of the rival explanation, that the function is merely rough.
_ROUGH = 1.5
# Of several noisy outputs, this many are also fitted alone. Each costs a search.
_MOST_ALONE = 4
# The noise of an output that has none. Its exponential is zero.
_NONE = -1e4


@dataclass(frozen=True)
class Hyperparameters:
    """What is searched over.

    Attributes:
        nu: ν, for all axes.
        log_lengthscale: (d,) log(λ / width).
        noise: None, or (C,) log ρ less the mean of log(D / g). Unlike ρ, it hardly moves with λ.
    """

    nu: float
    log_lengthscale: Floats
    noise: Floats | None = None


class Surpluses(NamedTuple):
    """The surpluses of C outputs under some hyperparameters, at output scale 1.

    Attributes:
        white: (N, C) each over its standard deviation.
        shares: (N, 1) how much of a run each stands for, which is 1 unless runs failed.
        noise_shares: (N, C) how much of its variance is noise.
        log_ratio: (C,) log ρ.
        logdet: (C,) of the covariance of the runs.
    """

    white: Tensor
    shares: Tensor
    noise_shares: Tensor
    log_ratio: Tensor
    logdet: Tensor

    def mean_size(self) -> Tensor:
        """The likeliest b, up to a constant factor, (C,)."""
        sizes = self.white.abs().clamp_min(1e-150) ** _POWER * self.shares ** (1 - _POWER / 2)
        return (sizes.sum(0) / self.shares.sum()).clamp_min(1e-300) ** (1 / _POWER)

    def loss(self) -> Tensor:
        """Minus the log likelihood at that scale, up to a constant, (C,)."""
        return self.shares.sum() * self.mean_size().log() + self.logdet / 2

    def output_scale(self) -> Tensor:
        """That of a Gaussian process, (C,): the mean square of the surpluses that are signal."""
        return self._mean_square(1 - self.noise_shares)

    def noise_variance(self) -> Tensor:
        """(C,), from the surpluses that are nearly all noise."""
        return self.log_ratio.exp() * self._mean_square(self.noise_shares**4).nan_to_num()

    def _mean_square(self, weights: Tensor) -> Tensor:
        return (weights * self.white**2).sum(0) / (weights * self.shares).sum(0)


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
        white = errors * exp((-totals / 2).clamp_max(300))
        shares = shares.detach().clamp_min(0)
        logdet = logdet + (shares * (totals - pooled)).sum(0)
        return Surpluses(white, shares, -(signal - totals).expm1(), log_ratio, logdet)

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
            return clean._replace(white=clean.white * exp(-growth / 2), logdet=logdet).loss()

        losses, best = torch.stack([loss(level) for level in levels.tolist()]).min(0)
        return replace(at, noise=levels[best.numpy()] - float(ratios.mean())), losses

    @torch.no_grad()
    def apparent_noise(self, at: Hyperparameters) -> Tensor:
        """Each surplus as the size of noise that would explain it, (N, C); NaN for failed runs."""
        factor = self._factor(at.nu, torch.tensor(at.log_lengthscale))
        log_sizes = (factor.log_pivots - _log_amplification(factor)) / 2
        sizes = self._surpluses(factor, None).white.abs() * exp(log_sizes)
        return sizes.index_fill(0, self._failed, math.nan)

    def of_output(self, output: int) -> Self:
        """The likelihood of one output alone."""
        values = self._values[:, output, None].index_fill(0, self._failed, math.nan)
        return type(self)(self.layout, values, self._rounding[output, None])

    def maximised(self, start: Hyperparameters, longest: Any = math.inf) -> Hyperparameters:
        """BFGS in λ, and in any noise that `start` has. `longest` bounds log(λ / width)."""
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

        # Unlike L-BFGS-B, this leaves OpenBLAS's threads asleep, where they cannot fight torch's.
        scipy.optimize.minimize(
            loss,
            point / units,
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(lower / units, upper / units),
            options={"maxiter": _MOST_ITERATIONS, "ftol": _LEAST_GAIN},
        )
        return Hyperparameters(
            start.nu, best[1][:dim], None if start.noise is None else best[1][dim:]
        )

    def _units(self, nu: float) -> Floats:
        """Roughly the standard error of each log λ, in which units BFGS needs few steps.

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
    return log(factor.hierarchize(torch.ones_like(factor.log_pivots), squared=True))


class NoiseDetector:
    """Examines the rounds of one campaign, in order."""

    def __init__(self) -> None:
        self._noisy: Hyperparameters | None = None
        self._axis: int | None = None
        self._next_move = 0

    def examine(
        self, likelihood: RobustLikelihood, clean: Hyperparameters
    ) -> tuple[Hyperparameters | None, list[Block]]:
        """The optimum with noise, if any output clearly has some, and the probe's next blocks.

        Args:
            clean: The optimum without noise.
        """
        layout = likelihood.layout
        if layout.size < _FEWEST_POINTS:
            return None, []
        lines, sizes = _Lines(layout), likelihood.apparent_noise(clean)
        ahead = np.flatnonzero(lines.leads >= _LEAST_LEAD).tolist()
        tails = (sizes[lines.rows(axis)[-_TAIL:]] for axis in ahead)
        levels = [tail.square().nanmean(0).sqrt() for tail in tails]
        on_lines = torch.stack([torch.full_like(sizes[0], torch.nan), *levels])
        ceiling = torch.where(on_lines > _EXACT, on_lines, torch.inf).amin(0) / _LOWEST_TAIL
        # Refinement may have caught up with every line, which then cannot overturn a finding.
        ceiling = ceiling if self._noisy else ceiling.nan_to_num(posinf=0)
        self._noisy = self._with_noise(likelihood, clean, ceiling)
        # The weakest input's own surpluses vanish soonest, unless they are already exact.
        others = np.argsort(-clean.log_lengthscale).tolist() * (layout.size >= self._next_move)
        for axis in [self._axis, *others]:
            if axis is not None and (sizes[lines.rows(axis)[-1]] > _EXACT).any():
                if axis != self._axis:
                    self._axis, self._next_move = axis, 2 * layout.size
                return self._noisy, lines.ahead(axis)
        return self._noisy, []

    def _with_noise(
        self, likelihood: RobustLikelihood, clean: Hyperparameters, ceiling: Tensor
    ) -> Hyperparameters | None:
        """`ceiling`, (C,), is the most noise that the lines allow."""
        if not ceiling.any():
            return None
        clean_loss = likelihood.surpluses(clean).loss()
        starts = [self._noisy or clean]
        if self._noisy is None and (clean.log_lengthscale < 0).any():
            # Much noise makes a noise-free fit shorten its lengthscales, which then hide it.
            starts.append(replace(clean, log_lengthscale=clean.log_lengthscale.clip(min=0)))
        start, loss = min(map(likelihood.with_likeliest_noise, starts), key=lambda x: x[1].sum())
        suspects = likelihood.surpluses(start).noise_variance() < ceiling**2
        suspects &= clean_loss - loss > _WORTH_A_SEARCH
        if self._noisy is not None:
            suspects |= likelihood.surpluses(self._noisy).noise_variance() > 0
        if not suspects.any():
            return None
        noisy = _maximised(likelihood, start, suspects)
        surpluses = likelihood.surpluses(noisy)
        found = (clean_loss - surpluses.loss() > _LEAST_EVIDENCE) & _is_even(surpluses)
        found &= surpluses.noise_variance() < ceiling**2
        if found.any():
            rough = likelihood.maximised(replace(clean, nu=_ROUGH))
            found &= surpluses.loss() < likelihood.surpluses(rough).loss()
        if not found.any():
            return None
        return noisy if found.equal(suspects) else _maximised(likelihood, noisy, found)


def _maximised(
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
    return likelihood.maximised(replace(start, noise=np.where(found, noise, _NONE)), longest)


def _is_even(surpluses: Surpluses) -> Tensor:
    """Per output, whether the swamped surpluses are all of about one size, as noise makes them."""
    weights = (surpluses.noise_shares > _SWAMPED) * (surpluses.shares > 0.5).double()
    weights, sizes = weights / weights.sum(0), surpluses.white.abs().clamp_min(1e-150)
    uneven = (weights * sizes**2).sum(0).log() / 2 - (weights * sizes.log()).sum(0)
    return uneven < _MOST_UNEVEN


class _Lines:
    """Each axis's line through the first point of a design.

    Attributes:
        leads: (d,) how many more nodes it has than any other line along that axis.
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
