"""`SamplePaths`: functions drawn from a model's posterior."""

import copy
import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from gpytorch.utils.warnings import NumericalWarning
from torch import Tensor

from gpsparse._checks import (
    as_points,
    positive_integer,
    renaming,
    require_finite,
)
from gpsparse.inference.posterior import Draws, Posterior
from gpsparse.inference.problems import Problem, flat, groups
from gpsparse.models.conditioning import DesignKernel, posterior_of

# While no more than this share of the variance is left out, the paths' standard deviation is within
# 15% of the model's at nine points in ten.
_TOO_MUCH_LEFT_OUT = 0.6
# The same holds up to this many widths outside the box, where the larger design has no nodes.
_OUTSIDE_MARGIN = 0.02


class SamplePaths:
    """k functions drawn from a model's posterior as it was then. Picklable.

    `paths(x)` takes points (..., n, d) and gives (k, ..., n), or (k, ..., n, outputs). They are the
    same functions at every call, without any noise of a new observation, and differentiable in x.
    Each is an interpolant on a design a few times larger than the model's, so they cost a few
    times as much as a mean with k outputs.

    Outputs that share their lengthscales vary together, as their surpluses do. So a path of a curve
    is a plausible curve, and its peak or area has the right uncertainty.

    Attributes:
        left_out: The share of the posterior variance, averaged over the inputs, that is finer than
            the larger design. The rest is scaled up to make up for it.
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(self, model: ExactGP, count: int, seed: int | None = None) -> None:
        self._count, posterior = positive_integer(count, "k"), posterior_of(model)
        self._active, self._dim = _columns(model, posterior), model.train_inputs[0].shape[-1]
        self._inputs = posterior.layout.inputs
        self._prior_mean = copy.deepcopy(model.mean_module).requires_grad_(False)
        self._like = model.train_inputs[0].new_zeros(())
        self._outputs_last, problems = posterior.outputs_last, posterior.problems
        self._shape = np.broadcast_shapes(posterior.batch_shape, problems.labels.shape)

        generator = None if seed is None else torch.Generator().manual_seed(_checked_seed(seed))
        values = posterior.residuals.double().expand(*self._shape, -1)
        values = values.reshape(math.prod(self._shape), -1)
        deviations = posterior.scale[..., 0, 0].double().sqrt().expand(self._shape).flatten()
        structure = replace(problems.structure, points=torch.empty(0))
        mixing, source = (
            _correlation_root(posterior, self._shape),
            generator or torch.default_generator,
        )
        self._draws, members, start = [], [], source.get_state()
        for label, positions in groups(flat(problems.labels, self._shape)):
            problem = Problem(*(part.clone() for part in problems.problem(label)))
            data = values[positions].T, deviations[positions]
            rows = None if mixing is None else mixing[positions]
            if mixing is not None:
                # Outputs with different noise are drawn apart, but must mix the same numbers.
                source.set_state(start)
            self._draws.append(Draws(structure, problem, *data, self._count, source, rows))
            members.append(positions)
        self._order = np.argsort(np.concatenate(members))
        self.left_out = max(draws.left_out for draws in self._draws)
        if self.left_out > _TOO_MUCH_LEFT_OUT:
            warnings.warn(
                f"{self.left_out:.0%} of the posterior variance is finer than these paths can "
                "hold, so their variance is right only on average over the inputs. Fit the model, "
                "add runs, or use ν = 3/2, ..., 9/2; `model(x).sample()` is exact at fixed points.",
                NumericalWarning,
                stacklevel=2,
            )

    __setstate__ = renaming(_box="_inputs")

    def __len__(self) -> int:
        return self._count

    def __call__(self, x: Any) -> Tensor:
        x = as_points(self._inputs.in_order(x), self._dim).to(self._like.device)
        x = x.unsqueeze(-3) if self._outputs_last else x
        values = self.paired(x, (self._count,) + (1,) * max(x.ndim - 2 - len(self._shape), 0))
        return values.mT if self._outputs_last else values

    def paired(self, x: Tensor, sample_shape: tuple[int, ...]) -> Tensor:
        """Values (..., n) at points (..., n, d), in BoTorch's convention.

        The paths form a batch of shape (*sample_shape, *the model's batch, outputs if several),
        which is broadcast against that of x.
        """
        require_finite(x, "x", "Remove those points.")
        prior = self._prior_mean(x.to(self._like))
        sets, size = math.prod(x.shape[:-2]), x.shape[-2]
        points = x.double()[..., self._active].flatten(0, -2)
        if not len(points):
            shape = torch.broadcast_shapes((*sample_shape, *self._shape), x.shape[:-2])
            return points.new_zeros(*shape, size)
        self._warn_if_outside(points.detach())
        parts = [draws(points).T.unflatten(0, (self._count, -1)) for draws in self._draws]
        values = parts[0] if len(parts) == 1 else torch.cat(parts, 1)[:, self._order]
        if sets == 1:
            return values.reshape(*sample_shape, *self._shape, size) + prior
        path = torch.arange(values.shape[:2].numel()).view(*sample_shape, *self._shape, 1)[..., 0]
        return values.reshape(-1, sets, size)[path, torch.arange(sets).view(x.shape[:-2])] + prior

    def _warn_if_outside(self, points: Tensor) -> None:
        # Named inputs refuse any point outside their support.
        if self._inputs.distributions is not None:
            return
        outside = self._inputs.coordinates(points).abs() > 0.5 + _OUTSIDE_MARGIN
        if outside.any():
            name = self._inputs.names[int(outside.any(0).nonzero()[0])]
            warnings.warn(
                f"Some points are outside the box in input {name!r}, where sample paths vary less "
                "than the posterior does. Use `model.predict(x)` there, or `model(x).sample()`, "
                "or build the model on a larger box.",
                NumericalWarning,
                stacklevel=4,
            )


def _correlation_root(posterior: Posterior, shape: tuple[int, ...]) -> Tensor | None:
    """W, (outputs, r), where W Wᵀ is the correlation of the outputs' standardised surpluses.

    If the outputs share a kernel, those surpluses are independent samples of one distribution, as
    are the surpluses that a path draws. None for one output, a batch of models, or several kernels.
    """
    lengthscales = posterior.lengthscale.reshape(-1, posterior.layout.dim)
    if not posterior.outputs_last or len(shape) != 1 or (lengthscales != lengthscales[0]).any():
        return None
    # The first surplus says only how well the prior mean was chosen.
    surpluses = posterior.whitened_surpluses().double().expand(*shape, -1)[:, 1:]
    # An output without surpluses must still vary, so it is given a direction of its own.
    surpluses = torch.cat([surpluses, ~surpluses.any(1, keepdim=True)], 1)
    surpluses = surpluses / surpluses.abs().amax(1, keepdim=True)
    return torch.linalg.qr((surpluses / surpluses.norm(dim=1, keepdim=True)).T, mode="r").R.T


def _columns(model: ExactGP, posterior: Posterior) -> Any:
    """The columns of x that the kernel reads, once the prior is seen to be the usual one."""
    x = model.train_inputs[0]
    kernel = next(module for module in model.modules() if isinstance(module, DesignKernel))
    around = (m for m in model.modules() if m is kernel or kernel in m.modules())
    chosen = (m.active_dims for m in around if getattr(m, "active_dims", None) is not None)
    columns = next(chosen, slice(None))
    seen, mean = posterior.problems.structure.points, getattr(model, "mean_module", None)
    if (
        mean is None
        or seen.shape[-1] != x[..., columns].shape[-1]
        or (seen != x[..., columns]).any()
        or not torch.allclose(
            mean(_for_outputs(x, posterior)).double(), posterior.prior_mean.double()
        )
    ):
        raise NotImplementedError(
            "Sample paths need a `forward` that gives x to `mean_module` and to the kernel as it "
            "is; this one changes x or the mean. Transform x before the model sees it."
        )
    return columns


def _for_outputs(x: Tensor, posterior: Posterior) -> Tensor:
    return x.unsqueeze(-3) if posterior.outputs_last else x


def _checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer):
        raise ValueError(f"`seed` needs an integer or None; got {seed!r}.")
    return int(seed)
