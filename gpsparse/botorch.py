"""A ready BoTorch model, and exact paths for `draw_matheron_paths`. Needs the `botorch` extra.

Importing this installs the hook for paths, which serves any model with a `SparseGridKernel`.
BoTorch would subtract random Fourier features from their own interpolant. That leaves next to
nothing of a posterior whose variance is many orders of magnitude below the prior's.
"""

import copy
from functools import wraps
from typing import Any, Self

import torch
from botorch.fit import _fit_fallback
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse.fitting.fit import fit
from gpsparse.models.conditioning import DesignKernel, unscaled
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.likelihood import NoiselessLikelihood
from gpsparse.models.paths import SamplePaths

__all__ = ["SparseGridModel"]

_draw_for_other_kernels = DrawMatheronPaths.dispatch(ExactGP)


class SparseGridModel(SparseGridGP, GPyTorchModel, FantasizeMixin):
    """A `SparseGridGP`, with the same arguments, that BoTorch's acquisition functions accept.

    It works in your own units, so it needs no transforms. Batches of candidates do not copy the
    design, and `condition_on_observations` adds points off the grid exactly.
    """

    @wraps(SparseGridGP.__init__)  # type: ignore[misc]
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if "train_X" in kwargs:
            raise TypeError(
                "SparseGridModel needs a whole design, as (grid, y); got `train_X`. To "
                "cross-validate, use gpsparse.analysis.leave_one_out, which is exact and O(N). For "
                "existing points, use SparseGrid.from_points."
            )
        super().__init__(*args, **kwargs)

    @property
    def _num_outputs(self) -> int:
        return self._outputs.numel()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
        **_: Any,
    ) -> Any:
        """As `SingleTaskGP.posterior`, but it swaps no global setting, so threads can share it."""
        X = self.eval().transform_inputs(X)
        distribution = self(X)
        if observation_noise is not False:
            distribution = self._observed(distribution, X, observation_noise)
        if output_indices is not None and self._outputs:
            distribution = distribution.select_outputs(list(output_indices))
        posterior = GPyTorchPosterior(distribution)
        if hasattr(self, "outcome_transform"):
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _observed(
        self, latent: MultivariateNormal, X: Tensor, noise: bool | Tensor
    ) -> MultivariateNormal:
        """With the likelihood's noise, or with variances (..., q, outputs) in its place."""
        if not torch.is_tensor(noise):
            if not isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
                return self.likelihood(latent, X)
            noise = self.likelihood.noise.mean(-1)[..., None, None]
        if self._outputs:
            # A MultitaskGaussianLikelihood would ignore them.
            return NoiselessLikelihood()(latent, noise=noise)
        return self.likelihood(latent, X, noise=noise.squeeze(-1).expand_as(latent.mean))

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A copy that has also seen Y, (..., k, outputs), with variances `noise` if given."""
        if noise is not None and self._outputs:
            # BoTorch's version passes the noise on only if there is one output.
            return self.get_fantasy_model(self.transform_inputs(X), Y, noise=noise, **kwargs)
        return super().condition_on_observations(X, Y, noise, **kwargs)

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` runs: `gpsparse.fit`, unless it was given options of its own.

        BoTorch's optimiser expects standardised outputs, and this model has them as they are.
        """
        plain = type(mll) is ExactMarginalLogLikelihood and self._is_structured()
        if not plain or any(value is not None for value in options.values()):
            return _fit_fallback(mll, **options)
        fit(self)
        return mll.eval()

    def load_state_dict(self, state_dict: dict[str, Tensor], *args: Any, **kwargs: Any) -> Any:
        # BoTorch's version exists to redo transforms, and assumes its own layout of outputs.
        return SparseGridGP.load_state_dict(self, state_dict, *args, **kwargs)


class SparseGridPath(SamplePath):
    """`SamplePaths` with BoTorch's shapes and a model's transforms."""

    def __init__(self, model: ExactGP, sample_shape: torch.Size) -> None:
        super().__init__()
        self._sample_shape, training = tuple(sample_shape), model.training
        try:
            # In eval mode, a BoTorch model holds its training inputs already transformed.
            self._paths = SamplePaths(model.eval(), torch.Size(sample_shape).numel())
            self.input_transform = copy.deepcopy(get_input_transform(model))
            self.output_transform = copy.deepcopy(get_output_transform(model))
        finally:
            model.train(training)

    def forward(self, x: Tensor) -> Tensor:
        return self._paths.paired(x, self._sample_shape)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Does nothing, as for any model that is not an ensemble."""


@DrawMatheronPaths.register(ExactGP)
def _draw(model: ExactGP, *, sample_shape: torch.Size, **strategies: Any) -> SamplePath:
    if isinstance(unscaled(getattr(model, "covar_module", None)), DesignKernel):
        return SparseGridPath(model, sample_shape)
    return _draw_for_other_kernels(model, sample_shape=sample_shape, **strategies)
