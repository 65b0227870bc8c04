"""The statistics of a campaign on a sparse grid, which know nothing of files or workers.

`Planner` is the interface. The functions after it choose each round's design, and `Tuner` fits each
round's ν, lengthscales and noise.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood, Likelihood, MultitaskGaussianLikelihood
from torch import Tensor

from gpsparse._checks import MAX_DENSE_ENTRIES, smoothness_candidates
from gpsparse.axes.matern import MARKOV_SMOOTHNESS
from gpsparse.compiled.lanes import stop_postponing
from gpsparse.emulation.error_bars import (
    LEAST_RUNS,
    ValidationPlan,
    noise_variances,
    set_error_bars,
    set_variances,
    unvaried_inputs,
)
from gpsparse.fitting.objective import OutputSummary
from gpsparse.fitting.refinement import outermost, refined, seen_part
from gpsparse.fitting.robust import Hyperparameters, NoiseDetector, RobustLikelihood
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import Block, Simplex
from gpsparse.inference.noisy import DENSE_LIMIT, fits_regression
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.solver import MAX_MISSING
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.kernel import LogScale
from gpsparse.surrogate import History

# Each round multiplies the design's size by 1.3 up to 1,000 points, and by 1.5 after that. Smaller
# rounds adapt sooner but need more fits, which pays while the fits are cheap.
_EARLY_GROWTH, _EARLY_POINTS, _GROWTH = 1.3, 1000, 1.5
# With thousands of failed runs a fit takes seconds, which is not worth it for a round that adds
# less than this share of the design.
_LEAST_ROUND = 0.05

# ν is chosen again once the design is this many times as large. It seldom changes.
_NU_GROWTH = 3
# A ν that is larger by 1 is preferred unless its held-out error is this many times larger. That
# error is measured without the outermost blocks, from which a smoother kernel gains more.
_SMOOTH_BONUS = 1.35
# Noise below this fraction of an output's spread is float64's own, and is interpolated.
_LEAST_NOISE = 1e-11
# The rounding error of a surplus, over the largest value: it combines tens of rounded values.
_ROUNDING = 1e-14
# The likelihood can settle on lengthscales that predict badly. The last round's are kept if their
# error at the validation runs is this many times smaller, which chance would hardly explain.
_CLEARLY_BETTER = 3
# Noise is accepted only if smoothing it cuts the validation runs' error to this fraction. True
# noise gives about 0.7 or less, because interpolating it doubles the mean squared error at best.
_SMOOTHED_ERROR = 0.85


class Planner:
    """Fits each round's model, and chooses the next design.

    `fitted` is called once for each round, in order, also when a checkpoint is replayed. It may
    therefore keep state, but must be deterministic. The designs that it is given need not be this
    planner's own: a checkpoint may hold another release's.

    Attributes:
        reserved: The part of the budget that the design leaves to validation runs.
    """

    def __init__(self, nu: Any, validation: int | None, budget: int) -> None:
        stop_postponing()  # Rounding can tip the choice of a design.
        self._tuner, self._validation = Tuner(nu), ValidationPlan(validation, budget)
        self.reserved = self._validation.reserved
        self._room = budget - self.reserved

    def first_design(self, start: SparseGrid) -> SparseGrid:
        """The design to run before anything is known. `start` has one point."""
        to_vary_all = 1 + sum(rule.count(min(1, rule.max_level)) for rule in start.layout.rules)
        return first_design(start, self._validation.room(needed=to_vary_all))

    def validation_points(self, grid: SparseGrid) -> Tensor:
        """The points, (k, d), that go with a design: the start of one fixed sequence."""
        return self._validation.points_beside(grid)

    def fitted(
        self, grid: SparseGrid, y: Tensor, held_x: Tensor, held_y: Tensor
    ) -> tuple[SparseGridGP, float]:
        """A calibrated model in eval mode, and its estimated relative error.

        Args:
            y: (N, outputs), with NaN in the rows of failed runs.
            held_x, held_y: The validation runs, (k, d) and (k, outputs), likewise.
        """
        self._worked = held_y.isfinite().all(1)
        held = held_x[self._worked], held_y[self._worked]
        model = self._tuner.tuned(grid, y, held if self._worked.sum() >= LEAST_RUNS else None)
        with torch.no_grad():
            # Calibration and refinement share this posterior, and so one factorisation.
            self._posterior = posterior_of(model)
        model.history = History(noise=noise_variances(model).sqrt().squeeze(0).tolist())
        return model, set_error_bars(model, self._posterior, *held)

    def next_design(self, model: SparseGridGP) -> SparseGrid:
        """A design that begins with the last model's. The same one ends the campaign."""
        return grown(model.grid, self._posterior, self._tuner.probe, self._room)

    def remarks(self, model: SparseGridGP, noise: float | list[float]) -> list[str]:
        """What the user should be warned of about the final model, and the noise that it found."""
        remarks, levels = [], np.atleast_1d(noise)
        if levels.any():
            size = f"of standard deviation about {levels.max():.2g}"
            if len(levels) > 1:
                count = f"{np.count_nonzero(levels)} of its {len(levels)}"
                size = f"in {count} outputs, the largest {size}"
            remarks.append(
                f"The simulator has noise {size}. The model smooths it, with a Gaussian "
                "likelihood, and `model.history.noise` holds the level. A tighter solver "
                "tolerance may remove it."
            )
        made, worked = len(self._worked), int(self._worked.sum())
        # An input that never varied has a sterner warning of its own.
        if worked < LEAST_RUNS and not unvaried_inputs(model):
            cause = f"only {worked} of {made} worked" if made else "there were none"
            remarks.append(
                "The error bars and `history.errors` are not validated, and can be far too small. "
                f"That takes {LEAST_RUNS} validation runs, which the model is not fitted to; "
                f"{cause}. Raise `max_points` or `validation`."
            )
        if affordable_size(self._posterior) <= len(model.grid) < self._room:
            remarks.append(
                f"The design stopped at {len(model.grid):,} points, because more failed runs "
                "could not be left out. Shrink the box to where the simulator works."
            )
        return remarks


def _with_levels(grid: SparseGrid, *levels: np.ndarray) -> SparseGrid:
    return SparseGrid.from_layout(grid.layout.with_levels(np.concatenate(levels)))


def first_design(start: SparseGrid, budget: int) -> SparseGrid:
    """Three nodes on every axis, and every pair of axes if that fits a third of the budget."""
    rule, dim = start.layout.rules[0], start.dim
    pairs = Simplex(2, np.ones(dim), np.zeros(dim))
    if 3 * pairs.count(rule, budget)[0] <= budget and rule.max_level >= 2:
        return _with_levels(start, pairs.levels())
    top = min(2 if len(rule.nodes(min(rule.max_level, 1))) < 3 else 1, rule.max_level)
    rows = min(dim, budget)  # Later axes could not fit.
    along_axes = (level * np.eye(rows, dim, dtype=np.int16) for level in range(1, top + 1))
    return cut(_with_levels(start, start.layout.index_set.levels, *along_axes), budget)


def cut(grid: SparseGrid, budget: int) -> SparseGrid:
    """The leading blocks that fit the budget."""
    index_set = grid.layout.index_set
    return _with_levels(grid, index_set.levels[index_set.block_sizes.cumsum() <= budget])


def affordable_size(posterior: Posterior) -> float:
    """How large a design may grow before its failed runs could be too many to leave out."""
    layout, failed = posterior.layout, posterior.targets.isnan().view(-1, posterior.layout.size)[0]
    # The next round may fail twice as often as the newest runs did, but at most always.
    rate = min(2 * float(layout.sorted(failed)[2 * layout.size // 3 :].double().mean()), 1)
    if not rate:
        return math.inf
    # Both k and N × k are limited. With r more points, they are k + rate r and (N + r)(k + rate r).
    size, count = layout.size, int(failed.sum())
    root = math.sqrt((rate * size - count) ** 2 + 4 * rate * MAX_DENSE_ENTRIES)
    room = min(MAX_MISSING - count, (root - rate * size - count) / 2) / rate
    return layout.size + (room if room > _LEAST_ROUND * layout.size else 0)


def grown(grid: SparseGrid, posterior: Posterior, probe: list[Block], budget: int) -> SparseGrid:
    """The next round's design, `probe` first, within the budget. The same if nothing more fits."""
    size, budget = len(grid), int(min(budget, affordable_size(posterior)))
    if size >= budget:
        return grid
    growth = _EARLY_GROWTH if size < _EARLY_POINTS else _GROWTH
    step = max(size * growth, size + 8)
    while True:
        # A last round that would be small joins this one.
        step = budget if step * growth**0.5 > budget else step
        finer = refined(posterior, int(step), probe)
        if len(finer) > size or step == budget:
            return finer
        step *= growth


class Tuner:
    """Fits each round's model, starting from the last round's.

    Attributes:
        probe: The blocks that the next design needs, so that noise can be told from detail.
    """

    def __init__(self, nu: Any) -> None:
        self._candidates = sorted(set(smoothness_candidates(nu)))
        self._clean: Hyperparameters | None = None
        self._used: Hyperparameters | None = None
        self._next_choice_of_nu, self._detector = 0, NoiseDetector()
        self.probe: list[Block] = []

    def tuned(
        self, grid: SparseGrid, y: Tensor, held: tuple[Tensor, Tensor] | None = None
    ) -> SparseGridGP:
        """A model in eval mode for values (N, outputs), with NaN in the rows of failed runs.

        Args:
            held: The points and values of any validation runs. They only veto a bad fit.
        """
        data = _Data(grid, y)
        if self._clean is None:
            self._clean = Hyperparameters(self._candidates[-1], np.zeros(grid.dim))
            self._next_choice_of_nu = _NU_GROWTH * len(grid)
        if not data.outputs.varies.any():
            return data.model(self._clean)
        self._clean = data.likelihood.maximised(self._clean)
        helps = partial(data.smoothing_helps, held, self._clean)
        noisy, self.probe = self._detector.examine(data.likelihood, self._clean, helps)
        if noisy is None and len(grid) >= self._next_choice_of_nu:
            self._clean = self._best_nu(data, self._clean)
            self._next_choice_of_nu = _NU_GROWTH * len(grid)
        if noisy is not None:
            return data.model(noisy)
        if not (held and self._used and data.is_clearly_better(held, self._used, self._clean)):
            self._used = self._clean
        return data.model(self._used)

    def _best_nu(self, data: "_Data", present: Hyperparameters) -> Hyperparameters:
        """Step from ν to a neighbouring candidate while the outermost blocks then change less.

        The likelihood is a poorer judge of ν, because it follows the many fine points.
        """
        if len(self._candidates) == 1:
            return present
        tried = {present.nu: (data.held_out_loss(present), present)}
        while True:
            best = min(tried.values(), key=lambda entry: entry[0])[1]
            at = self._candidates.index(best.nu)
            new = set(self._candidates[max(at - 1, 0) : at + 2]) - set(tried)
            if not new:
                return best
            for nu in sorted(new):
                rival = data.likelihood.maximised(replace(best, nu=nu))
                tried[nu] = data.held_out_loss(rival), rival


class _Data:
    """One round's runs, and the model that some hyperparameters make of them."""

    def __init__(self, grid: SparseGrid, y: Tensor) -> None:
        self._grid, self._y, self.outputs = grid, y, OutputSummary(y.T)
        standard = (y - self.outputs.centre) / self.outputs.spread
        rounding = _ROUNDING * y.nan_to_num().abs().amax(0) / self.outputs.spread
        varies = self.outputs.varies
        self.likelihood = RobustLikelihood(grid.layout, standard[:, varies], rounding[varies])

    @torch.no_grad()
    def smoothing_helps(
        self, held: tuple[Tensor, Tensor] | None, clean: Hyperparameters, noisy: Hyperparameters
    ) -> bool:
        """Whether some noisy output is clearly better predicted at the validation runs, if any."""
        if held is None:
            return True
        (x, y), models = held, (self.model(clean), self.model(noisy))
        means = (posterior_of(model).mean(x).view(-1, len(x)).T for model in models)
        interpolated, smoothed = ((y - self.outputs.centre - mean).norm(dim=0) for mean in means)
        better = smoothed < _SMOOTHED_ERROR * interpolated
        return bool((better & (noise_variances(models[1]) > 0)).any())

    @torch.no_grad()
    def is_clearly_better(
        self, held: tuple[Tensor, Tensor], first: Hyperparameters, second: Hyperparameters
    ) -> bool:
        """Whether `first` predicts the validation runs far better, on average over the outputs."""
        x, y = held
        means = (self._interpolant(at).mean(x).view(-1, len(x)).T for at in (first, second))
        errors = [(y - self.outputs.centre - mean).norm(dim=0) for mean in means]
        return bool(
            (errors[1] / errors[0])[self.outputs.varies].log().mean().exp() > _CLEARLY_BETTER
        )

    def _interpolant(self, at: Hyperparameters) -> Posterior:
        """The posterior without noise, on as much of the design as the likelihood uses."""
        fitted = SparseGrid.from_layout(self.likelihood.layout)
        y = self._grid.layout.sorted(self._y)[: len(fitted)]
        ones = torch.ones_like(y[0])
        return posterior_of(self._model(fitted, y, at, ones, 0 * ones))

    def held_out_loss(self, at: Hyperparameters) -> float:
        """The log size of what the outermost blocks add to the mean, less a bonus for a large ν."""
        posterior = self._interpolant(at)
        sizes = seen_part(posterior, outermost(posterior)).norm(dim=-1)
        bonus = min(at.nu, max(MARKOV_SMOOTHNESS)) * math.log(_SMOOTH_BONUS)
        return float(sizes.clamp_min(1e-300).log().mean()) - bonus

    def model(self, at: Hyperparameters) -> SparseGridGP:
        varies, variances = self.outputs.varies, self.outputs.spread**2
        scale, noise = torch.ones_like(variances), torch.zeros_like(variances)
        if varies.any():
            surpluses = self.likelihood.surpluses(at)
            scale[varies], noise[varies] = surpluses.output_scale(), surpluses.noise_variance()
        direct = len(self._grid) <= DENSE_LIMIT or fits_regression(self._grid.layout.index_set)
        # Only a direct solver can leave out failed runs.
        noise *= (noise > _LEAST_NOISE**2) & (direct or not self._y.isnan().any())
        return self._model(self._grid, self._y, at, scale * variances, noise * variances)

    @torch.no_grad()
    def _model(
        self, grid: SparseGrid, y: Tensor, at: Hyperparameters, scale: Tensor, noise: Tensor
    ) -> SparseGridGP:
        likelihood = _noisy_likelihood(len(noise)) if noise.any() else None
        model = SparseGridGP(grid, y, nu=at.nu, likelihood=likelihood, missing="ignore")
        model.mean_module.constant = self.outputs.centre.view_as(model.mean_module.constant)
        model.covar_module.base_kernel.lengthscale = torch.from_numpy(
            np.exp(at.log_lengthscale) * grid.layout.inputs.width
        )
        set_variances(model, scale, noise)
        return model.eval()


def _noisy_likelihood(outputs: int) -> Likelihood:
    if outputs == 1:
        return GaussianLikelihood(noise_constraint=LogScale())
    # Without a transform, a noise can be zero, or an exact multiple of its output scale.
    as_is = Positive(transform=None)
    return MultitaskGaussianLikelihood(outputs, noise_constraint=as_is, has_global_noise=False)
