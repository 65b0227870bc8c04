"""Serves BoTorch's `draw_matheron_paths` with `SamplePaths`. Importing this installs the hook.

BoTorch would subtract random Fourier features from their own interpolant. That leaves next to
nothing of a posterior whose variance is many orders of magnitude below the prior's.
"""

import copy
from typing import Any

import torch
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse.models.conditioning import DesignKernel, unscaled
from gpsparse.models.paths import SamplePaths

_draw_for_other_kernels = DrawMatheronPaths.dispatch(ExactGP)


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
