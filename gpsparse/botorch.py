"""A ready BoTorch model. Needs the `botorch` extra."""

from functools import wraps
from typing import Any, Self

import torch
from botorch.fit import _fit_fallback
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from gpsparse.fitting.fit import fit
from gpsparse.models import pathwise  # noqa: F401  (it serves `draw_matheron_paths`)
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.likelihood import NoiselessLikelihood

__all__ = ["SparseGridModel"]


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
