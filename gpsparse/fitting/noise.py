"""Telling a simulator's noise from detail that the design has not resolved.

Noise is a floor under the surpluses, but so, for a while, are many small interactions. Only noise
goes on along a single axis, however close the nodes are. So one *line* of the design, where all
other inputs are at their first node, is refined well ahead of the rest, as a probe.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpsparse.fitting.robust import Hyperparameters, RobustLikelihood, Surpluses
from gpsparse.grids.growth import Block
from gpsparse.grids.layout import Layout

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
