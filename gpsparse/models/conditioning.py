"""From any `ExactGP`, with its data and hyperparameters as they are now, to a `Posterior`.

A user's `forward` and likelihood wrap the kernel's operator in others, which scale it, repeat it,
add noise or combine outputs. `Part.of` unwraps one covariance, and `decompose` unwraps a whole
distribution into independent processes. `latent_posterior` and `posterior_of` then condition those
on the training data, and `predict` evaluates the result.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from gpytorch import Module, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel, MultitaskKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator.operators import (
    BatchRepeatLinearOperator,
    BlockDiagLinearOperator,
    BlockInterleavedLinearOperator,
    CatLinearOperator,
    ConstantDiagLinearOperator,
    ConstantMulLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    SumLinearOperator,
    ZeroLinearOperator,
)
from linear_operator.utils.memoize import cached
from torch import Tensor

from gpsparse._checks import require_finite
from gpsparse._torch import can_read
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.problems import Memo
from gpsparse.operators.kronecker import TrainingOperator
from gpsparse.operators.pairwise import (
    PosteriorOperator,
    PriorOperator,
    ScaledOperator,
    StrictDenseOperator,
)

_HUGE_PAGE = 2**18  # In numbers.


@dataclass(frozen=True)
class Part:
    """A batch of independent processes at n points.

    Attributes:
        kernel: (..., n, n). One of this package's operators, if there is one to be found.
        noise: (..., n) or (..., 1) variances to add, or None.
    """

    kernel: LinearOperator
    noise: Tensor | None = None

    @classmethod
    def of(cls, covariance: LinearOperator) -> "Part":
        """Evaluate kernels, and undo the wrappers that scale, repeat or add a diagonal."""
        if isinstance(covariance, LazyEvaluatedKernelTensor):
            return cls.of(evaluated(covariance))
        if isinstance(covariance, ConstantMulLinearOperator):
            inner, factor = cls.of(covariance.base_linear_op), covariance.expanded_constant
            noise = None if inner.noise is None else inner.noise * factor[..., 0]
            part = cls(inner.kernel.mul(factor), noise) if inner.is_ours else inner
        elif isinstance(covariance, BatchRepeatLinearOperator):
            inner, counts = cls.of(covariance.base_linear_op), covariance.batch_repeat
            noise = None if inner.noise is None else inner.noise.repeat(*counts, 1)
            part = cls(inner.kernel.repeat(*counts, 1, 1), noise) if inner.is_ours else inner
        elif (split := _without_noise(covariance)) and isinstance(split[1], DiagLinearOperator):
            part = cls.of(split[0]).plus(_variances(split[1]))
        else:
            return cls(covariance)
        return part if part.is_ours else cls(covariance)

    @property
    def is_ours(self) -> bool:
        """Whether `kernel` is one of this package's operators."""
        return isinstance(self.kernel, ScaledOperator)

    def plus(self, noise: Tensor | None) -> "Part":
        """This part, with these noise variances added."""
        if noise is None:
            return self
        return Part(self.kernel, noise if self.noise is None else self.noise + noise)

    def covariance(self) -> LinearOperator:
        """The kernel and the noise together."""
        if self.noise is None:
            return self.kernel
        shape = torch.broadcast_shapes(self.kernel.batch_shape, self.noise.shape[:-1])
        return self.kernel.expand(*shape, -1, -1).add_diagonal(self.noise)


@dataclass(frozen=True)
class Decomposition:
    """A distribution's T outputs as y = Az, where the T entries of z are independent processes.

    Attributes:
        parts: Those processes. Several outputs lie along a part's last batch dimension. Only
            `from_independent_mvns`, with which an `ExactGP` cannot predict, gives several parts.
        multitask: Whether values are (..., n, T), rather than (..., n).
        mixing: (..., T, T) A, or None for the identity.
    """

    parts: list[Part]
    multitask: bool = False
    mixing: Tensor | None = None

    @property
    def on_design(self) -> bool:
        """Whether there is a single part, whose covariance is that of a design."""
        return len(self.parts) == 1 and isinstance(self.parts[0].kernel, TrainingOperator)

    def split(self, values: Tensor) -> list[Tensor]:
        """Values of y, as those of z: (..., n) for each part."""
        if not self.multitask:
            return [values]
        if self.mixing is not None:
            return [torch.linalg.solve(self.mixing, values.double().mT)]
        if len(self.parts) == 1:
            return [values.mT]
        return list(values.mT.split([part.kernel.shape[-3] for part in self.parts], -2))

    def mean_from(self, latent: Tensor) -> Tensor:
        """The inverse of `split`, for a single part."""
        if not self.multitask:
            return latent
        return (latent if self.mixing is None else self.mixing @ latent).mT

    def covariance_from(self, latent: LinearOperator) -> LinearOperator:
        """The covariance of y, with its outputs interleaved, from that of a single part."""
        if not self.multitask:
            return latent
        if self.mixing is None:
            return BlockInterleavedLinearOperator(latent)
        terms = (
            KroneckerProductLinearOperator(latent[..., t, :, :], a[..., :, None] * a[..., None, :])
            for t, a in enumerate(self.mixing.unbind(-1))
        )
        return StrictDenseOperator(SumLinearOperator(*terms))


def decompose(distribution: MultivariateNormal) -> Decomposition | None:
    """A distribution as independent processes, or None if no single matrix A separates them.

    It sees through `from_batch_mvn`, `from_repeated_mvn`, `from_independent_mvns` and
    `MultitaskKernel`, each with a likelihood's noise or without. O(nT + T³).
    """
    covariance = distribution.lazy_covariance_matrix
    if not isinstance(distribution, MultitaskMultivariateNormal):
        return Decomposition([Part.of(covariance)])
    interleaved, count = distribution._interleaved, distribution.num_tasks
    noises: list[LinearOperator] = []
    factor: Any = 1.0
    while True:
        if isinstance(covariance, LazyEvaluatedKernelTensor):
            covariance = evaluated(covariance)
        elif isinstance(covariance, StrictDenseOperator):
            covariance = covariance.covariance
        elif isinstance(covariance, ConstantMulLinearOperator):
            covariance, factor = covariance.base_linear_op, factor * covariance.expanded_constant
        elif split := _without_noise(covariance):
            covariance, noise = split
            noises.append(noise * factor if torch.is_tensor(factor) else noise)
        else:
            break

    if isinstance(covariance, KroneckerProductLinearOperator) and interleaved:
        return _correlated(covariance, factor, noises, count)
    blocks = BlockInterleavedLinearOperator if interleaved else BlockDiagLinearOperator
    diagonal = all(isinstance(noise, DiagLinearOperator) for noise in noises)
    if not (isinstance(covariance, blocks) and covariance.num_blocks == count and diagonal):
        return None
    base = covariance.base_linear_op
    stacked = isinstance(base, CatLinearOperator) and base.cat_dim == -3
    members = base.linear_ops if stacked else [base]
    if torch.is_tensor(factor):
        members = [member.mul(factor[..., None]) for member in members]
    outputs = Decomposition([Part.of(member) for member in members], multitask=True)
    if not noises:
        return outputs
    flat: Any = sum(noise.diagonal() for noise in noises)
    variances = unflattened(flat, distribution)
    parts = [part.plus(noise) for part, noise in zip(outputs.parts, outputs.split(variances))]
    return Decomposition(parts, multitask=True)


def _correlated(
    covariance: KroneckerProductLinearOperator,
    factor: Any,
    noises: list[LinearOperator],
    count: int,
) -> Decomposition | None:
    """Decompose K ⊗ B + I ⊗ Σ, by the A for which B = AAᵀ and Σ = AΛAᵀ with Λ diagonal."""
    if len(covariance.linear_ops) != 2 or covariance.linear_ops[1].shape[-1] != count:
        return None
    data, tasks = Part.of(covariance.linear_ops[0]), covariance.linear_ops[1].to_dense().double()
    mixing, singular = torch.linalg.cholesky_ex(tasks * factor)
    if not data.is_ours or data.noise is not None or singular.any():
        return None
    batch = torch.broadcast_shapes(data.kernel.batch_shape, mixing.shape[:-2])
    latent = Part(data.kernel.expand(*batch, -1, -1).unsqueeze(-3).expand(*batch, count, -1, -1))
    if not noises:
        return Decomposition([latent], True, mixing)

    task_noise = torch.zeros_like(mixing)
    for noise in noises:
        if _is_task_noise(noise):
            scale, per_task = noise.linear_ops
            task_noise = task_noise + scale.diag_values[..., None] * per_task.to_dense()
        elif isinstance(noise, ConstantDiagLinearOperator):
            task_noise = task_noise + torch.diag_embed(noise.diag_values * mixing.new_ones(count))
        else:
            return None
    half = torch.linalg.solve_triangular(mixing, task_noise, upper=False)
    variances, rotation = torch.linalg.eigh(
        torch.linalg.solve_triangular(mixing, half.mT, upper=False)
    )
    # The derivative of the eigenvectors divides by the differences between the eigenvalues.
    if rotation.requires_grad and (variances.diff() <= 1e-8 * variances[..., 1:]).any():
        rotation.register_hook(_refuse_equal_noises)
    return Decomposition([latent.plus(variances.clamp_min(0)[..., None])], True, mixing @ rotation)


def _refuse_equal_noises(_: Tensor) -> None:
    raise NotImplementedError(
        "gpsparse does not differentiate a MultitaskKernel's hyperparameters where two "
        "combinations of the outputs have the same ratio of noise to signal. Give the tasks "
        "different variances."
    )


def _without_noise(covariance: LinearOperator) -> tuple[LinearOperator, LinearOperator] | None:
    """If the covariance is a sum of some matrix and noise, those two terms."""
    if isinstance(covariance, SumLinearOperator) and len(covariance.linear_ops) == 2:
        for rest, noise in (covariance.linear_ops, covariance.linear_ops[::-1]):
            if isinstance(noise, DiagLinearOperator) or _is_task_noise(noise):
                return rest, noise
    return None


def _is_task_noise(term: LinearOperator) -> bool:
    """Whether this is I ⊗ Σ: one covariance between the outputs, at every point."""
    return isinstance(term, KroneckerProductLinearOperator) and isinstance(
        term.linear_ops[0], ConstantDiagLinearOperator
    )


def _variances(noise: DiagLinearOperator) -> Tensor:
    return noise.diag_values if isinstance(noise, ConstantDiagLinearOperator) else noise.diagonal()


def unflattened(values: Tensor, distribution: MultitaskMultivariateNormal) -> Tensor:
    """Values (..., nT) in the order of the distribution's covariance, as (..., n, T)."""
    points, count = distribution.event_shape
    if distribution._interleaved:
        return values.unflatten(-1, (points, count))
    return values.unflatten(-1, (count, points)).mT


def latent_posterior(model: ExactGP, **forward_arguments: Any) -> tuple[Decomposition, Posterior]:
    """How a model's outputs mix independent processes, and the posterior of those. O(N)."""
    if not isinstance(model, ExactGP) or model.train_targets is None:
        raise TypeError(
            f"`model` needs to be an ExactGP with training data; got a {type(model).__name__} "
            "that is not. Use SparseGridGP(grid, y)."
        )
    inputs = list(model.train_inputs)
    prior = model._get_train_prior_distribution(inputs, **forward_arguments)
    noise_free = decompose(prior)
    for part in noise_free.parts if noise_free else []:
        if isinstance(part.kernel, PriorOperator):
            raise part.kernel.mismatch_error()
    marginal = model.likelihood(prior, inputs)
    outputs = decompose(marginal)
    if outputs is None or not outputs.on_design:
        raise TypeError(
            "This needs a model whose kernel is a SparseGridKernel, alone or in a ScaleKernel, "
            "with independent noise if any; got a covariance of type "
            f"{type(marginal.lazy_covariance_matrix).__name__}. Train other models with GPyTorch's "
            "ExactMarginalLogLikelihood."
        )
    covariance = outputs.parts[0].covariance()
    if (given := fantasy_noise(model)) is not None:
        if outputs.mixing is not None:
            raise NotImplementedError(
                "Correlated outputs need the same noise at every point; got `noise` for some. "
                "Leave it out, or model the outputs as independent."
            )
        covariance = covariance.with_noise(*outputs.split(given))
    posterior = covariance.condition(
        *outputs.split(model.train_targets), *outputs.split(marginal.mean)
    )
    return outputs, replace(posterior, outputs_last=outputs.multitask)


def posterior_of(model: ExactGP, **forward_arguments: Any) -> Posterior:
    """Read a model whose outputs are independent, at a cost of O(N) and no factorisation."""
    outputs, posterior = latent_posterior(model, **forward_arguments)
    if outputs.mixing is not None:
        raise TypeError(
            "This needs independent outputs; got a MultitaskKernel. Use SparseGridGP, or train "
            "with GPyTorch's ExactMarginalLogLikelihood."
        )
    return posterior


def fantasy_noise(model: ExactGP) -> Tensor | None:
    """Variances that `get_fantasy_model` was given, shaped as the targets. NaN where none was.

    They are kept on the model, because a likelihood with one noise level has no place for them.
    """
    given, targets = getattr(model, "fantasy_noise", None), model.train_targets
    return given if given is not None and given.shape == targets.shape else None


def require_own_units(model: ExactGP, transform: str) -> None:
    """Refuse a BoTorch model whose `transform` would leave a result in the wrong units."""
    if hasattr(model, transform):
        raise NotImplementedError(
            f"This needs a model in your own units; got one with an `{transform}`. Use "
            "gpsparse.botorch.SparseGridModel, which needs no transforms."
        )


def predict(posterior: Posterior, x: Tensor, memo: Memo) -> tuple[Tensor, LinearOperator]:
    """The mean, less the prior's, and the covariance at points (..., M, d).

    It follows GPyTorch's settings `skip_posterior_variances` and `max_cholesky_size`.

    Args:
        memo: Keeps factorisations from one call to the next.
    """
    require_finite(x, "x", "Remove those points.")
    # The covariance is computed later, by when the caller may have overwritten x.
    x = _copy(x)
    memo.age()
    posterior = posterior.for_prediction(memo, settings.max_cholesky_size.value() == 0)
    mean = posterior.mean(x)
    if settings.skip_posterior_variances.on():
        return mean, ZeroLinearOperator(*mean.shape, x.shape[-2], dtype=x.dtype, device=x.device)
    return mean, PosteriorOperator.of(posterior, x.expand(*mean.shape, x.shape[-1]))


def _copy(x: Tensor) -> Tensor:
    """x in float64, in new memory. NumPy asks for huge pages, which speeds up a large copy."""
    if x.numel() >= _HUGE_PAGE and can_read(x):
        return torch.from_numpy(np.empty(x.shape)).copy_(x)
    return x.to(torch.float64, copy=True)


@runtime_checkable
class DesignKernel(Protocol):
    """Identifies a `SparseGridKernel` in the modules below it, which cannot import it."""

    def expect_rows(self, count: int) -> None: ...


def unscaled(kernel: Kernel) -> Kernel:
    """A kernel without the `ScaleKernel`s around it."""
    while isinstance(kernel, ScaleKernel):
        kernel = kernel.base_kernel
    return kernel


def evaluated(matrix: LazyEvaluatedKernelTensor) -> LinearOperator:
    """`matrix.evaluate_kernel()`, but for our kernel without its change to a global setting."""
    kernel = unscaled(matrix.kernel)
    if isinstance(kernel, MultitaskKernel):
        kernel = unscaled(kernel.data_covar_module)
    return _forward(matrix) if isinstance(kernel, DesignKernel) else matrix.evaluate_kernel()


@cached(name="kernel_eval")
def _forward(matrix: LazyEvaluatedKernelTensor) -> LinearOperator:
    arguments = matrix.params | {"last_dim_is_batch": matrix.last_dim_is_batch}
    with torch.set_grad_enabled(matrix._is_grad_enabled):
        return Module.__call__(matrix.kernel, matrix.x1, matrix.x2, **arguments)
