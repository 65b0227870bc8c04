"""Each round's model: its smoothness ν, lengthscales, output scales and noise."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood, Likelihood, MultitaskGaussianLikelihood
from torch import Tensor

from gpsparse._checks import smoothness_candidates
from gpsparse.axes.matern import MARKOV_SMOOTHNESS
from gpsparse.fitting.holdout import outermost, seen_part
from gpsparse.fitting.objective import Outputs
from gpsparse.fitting.robust import Hyperparameters, NoiseDetector, RobustLikelihood
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import Block
from gpsparse.inference.noisy import DENSE_LIMIT, fits_regression
from gpsparse.inference.posterior import Posterior
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.kernel import LogScale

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
        self._grid, self._y, self.outputs = grid, y, Outputs(y.T)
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
        set_scale(model, scale, noise)
        return model.eval()


def _noisy_likelihood(outputs: int) -> Likelihood:
    if outputs == 1:
        return GaussianLikelihood(noise_constraint=LogScale())
    # Without a transform, a noise can be zero, or an exact multiple of its output scale.
    as_is = Positive(transform=None)
    return MultitaskGaussianLikelihood(outputs, noise_constraint=as_is, has_global_noise=False)


def noise_variances(model: SparseGridGP) -> Tensor:
    """The variance of the noise in each output of a tuned model, (outputs,)."""
    noise = getattr(model.likelihood, "task_noises", None)
    noise = model.likelihood.noise if noise is None else noise
    return noise.detach().clone().expand(model.covar_module.outputscale.numel())


def set_scale(model: SparseGridGP, scale: Tensor, noise: Tensor) -> None:
    """Give a tuned model output scales and noise variances, (outputs,).

    Their ratios are rounded to powers of two, so that many outputs share a few factorisations.
    """
    kernel, ratio = model.covar_module, (noise / scale).log2().round().exp2()
    scale = torch.where(noise > 0, noise / ratio, scale)
    kernel.outputscale = scale.clamp(1e-300, 1e300).view_as(kernel.outputscale)
    if noise.any():
        noise = torch.where(noise > 0, ratio * kernel.outputscale.detach(), 0)
        setattr(model.likelihood, "noise" if len(noise) == 1 else "task_noises", noise)
