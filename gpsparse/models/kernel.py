"""`SparseGridKernel`: the separable Matérn kernel, which recognises its design.

This is where GPyTorch enters the fast path. When both sets of points are the design, `forward`
returns a structured operator, and `prediction_strategy` returns a strategy that uses it. On any
other points it is an ordinary kernel.

The rest of the file supports it. `LazyKernelMatrix` keeps GPyTorch's lazy wrapper from bypassing
the operator, and `LogScale` is the default constraint on the lengthscales.
"""

import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any, Self

import torch
from gpytorch import settings
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from gpsparse._callers import matrix_being_sized
from gpsparse._checks import (
    AUTOGRAD_COPIES,
    MAX_DENSE_ENTRIES,
    as_float64,
    positive_per_axis,
    require_dense_fits,
    require_points,
)
from gpsparse._torch import eager, refusal
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.layout import Layout
from gpsparse.grids.matching import DesignMismatch, Matcher
from gpsparse.inference.problems import Structure, distinct
from gpsparse.inference.solver import require_few_extra
from gpsparse.models.conditioning import evaluated, unscaled
from gpsparse.models.strategy import SparseGridStrategy, fallback_strategy, replace_default_strategy
from gpsparse.operators.kronecker import KroneckerCombinationLinearOperator
from gpsparse.operators.pairwise import PriorOperator


class SparseGridKernel(Kernel):
    """k(x, x′) = ∏ⱼ Matérn(νⱼ; |xⱼ − x′ⱼ| / λⱼ): a product of one-dimensional `MaternKernel`s.

    On any inputs it is an ordinary kernel. On the points of `grid`, in any order and rounded to six
    digits or mapped to the unit cube, it evaluates to a `KroneckerCombinationLinearOperator`.

    Args:
        grid: The design. `lengthscale`, (..., 1, d) in input units, starts at 2^p × its width.
        nu: ν > 0, a scalar or one per axis. 1/2, 3/2, ..., 9/2 are accurate at every lengthscale.
            Any other value, or `math.inf`, raises `NotPSDError` where float64 is not enough.
        kwargs: As for any GPyTorch kernel: `lengthscale_prior`, `lengthscale_constraint`,
            `active_dims`, `batch_shape`. By default, `raw_lengthscale` is log λ.
    """

    has_lengthscale = True

    def __init__(self, grid: SparseGrid, nu: Any = 2.5, **kwargs: Any) -> None:
        if not isinstance(grid, SparseGrid):
            raise TypeError(
                f"`grid` needs a SparseGrid; got a {type(grid).__name__}. For scattered runs, use "
                "gpsparse.fit_runs(x, y); for the points of a grid, SparseGrid.from_points(x)."
            )
        active = kwargs.get("active_dims")
        for count in (kwargs.pop("ard_num_dims", None), None if active is None else len(active)):
            if count not in (None, grid.dim):
                raise ValueError(
                    f"`ard_num_dims` and `active_dims` need to match the grid's {grid.dim} axes; "
                    f"got {count}. Build the grid on the active inputs alone."
                )
        constraint = kwargs.pop("lengthscale_constraint", None) or _default_constraint(grid)
        self.move_to(grid)
        super().__init__(ard_num_dims=grid.dim, lengthscale_constraint=constraint, **kwargs)
        self.nu = nu
        # This registers the kernel with BoTorch's sample paths. Importing BoTorch changes global
        # settings, so that waits until the user has imported it.
        if "botorch" in sys.modules:
            import_module("gpsparse.botorch")
        # If `raw_lengthscale` is float32, this holds its rounding error, so that λ keeps nearly the
        # precision of float64.
        self.register_buffer("raw_remainder", torch.zeros_like(self.raw_lengthscale))
        if constraint.initial_value is None:
            start = 2**grid.penalties * (grid.bounds[1] - grid.bounds[0])
            self.lengthscale = start.clamp(*interior(constraint))

    def move_to(self, grid: SparseGrid) -> None:
        """Keep the hyperparameters, and recognise another design from now on."""
        self._grid, self._recognise = grid, Matcher(grid.layout)
        # How many points `get_fantasy_model` has appended. Any other additional row is a mistake.
        self._extra_points = 0

    def expect_rows(self, count: int) -> None:
        """Take training inputs of this many rows as the design, followed by extra points."""
        require_few_extra(count - len(self.grid))
        self._extra_points = count - len(self.grid)

    @property
    def grid(self) -> SparseGrid:
        """The design."""
        return self._grid

    @property
    def nu(self) -> tuple[float, ...]:
        """ν, one per axis. Settable."""
        return self._nu

    @nu.setter
    def nu(self, value: Any) -> None:
        value = self.grid.layout.inputs.in_order(value, "nu")
        self._nu = tuple(positive_per_axis(value, self.grid.dim, "nu", finite=False).tolist())

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.nu, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.nu = state

    @property
    def batch_shape(self) -> torch.Size:
        _refuse_large_combination(len(self.grid))
        return self._batch_shape

    @batch_shape.setter
    def batch_shape(self, value: torch.Size) -> None:
        self._batch_shape = value

    @property
    def dtype(self) -> torch.dtype:
        return self.raw_lengthscale.dtype

    def _raw(self) -> Tensor:
        return self.raw_lengthscale.double() + self.raw_remainder

    def _keep_remainder(self, raw: Tensor) -> None:
        rounded = self.raw_lengthscale.detach()
        self.raw_remainder = (raw.detach().to(rounded.device) - rounded.double()).to(rounded)

    @property
    def lengthscale(self) -> Tensor:
        """λ, (..., 1, d), in input units and in float64. Settable."""
        return self.raw_lengthscale_constraint.transform(self._raw())

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        self._set_lengthscale(value)

    def _set_lengthscale(self, value: Any) -> None:
        value, shape = as_float64(value, "lengthscale"), self.raw_lengthscale.shape
        value = value.reshape(shape) if value.numel() == shape.numel() else value
        if value.ndim and value.shape[-1] not in (1, shape[-1]):
            raise ValueError(
                f"`lengthscale` needs one number, or {shape[-1]} (one per axis); got shape "
                f"{tuple(value.shape)}. Check it against the number of inputs."
            )
        constraint = self.raw_lengthscale_constraint
        raw = constraint.inverse_transform(value.to(self.raw_lengthscale.device))
        if not ((value > 0).all() and raw.isfinite().all() and constraint.check_raw(raw)):
            raise OutOfBounds(
                f"`lengthscale` needs finite, positive values inside {constraint}; got "
                f"{value.flatten().tolist()}, out of bounds of its current constraints. Change "
                "them, or pass another `lengthscale_constraint`."
            )
        # Under Pyro, `initialize` keeps the graph of a sample, or takes a batch of them.
        self.initialize(raw_lengthscale=raw.to(self.dtype))
        self._keep_remainder(raw)

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        raw = self._raw().detach()
        super()._apply(fn)
        self.raw_lengthscale.data.copy_(raw)
        self._keep_remainder(raw)
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor | LinearOperator:
        result = super().__call__(*args, **kwargs)
        if isinstance(result, LazyEvaluatedKernelTensor):
            return LazyKernelMatrix(
                result.x1, result.x2, self, result.last_dim_is_batch, **result.params
            )
        return result

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            raise NotImplementedError(
                "`last_dim_is_batch` is not supported. Use one kernel per axis."
            )
        for x in (x1, x2):
            require_points(x, self.grid.dim)
        replace_default_strategy()
        lengthscale = self.lengthscale
        size, rows = len(self.grid), x1.shape[-2]
        # Under one of torch's transforms, comparing values raises. So compare only if the number of
        # rows is that of the design, where the structured path would be refused anyway.
        comparable = rows in (size, size + self._extra_points) or not refusal()
        square = not diag and x1.shape == x2.shape and comparable and _equal(x1, x2)
        needs_gradient = torch.is_grad_enabled() and (x1.requires_grad or x2.requires_grad)
        if square and (
            rows == size + self._extra_points > size or (rows == size and not needs_gradient)
        ):
            try:
                return self._on_design(x1, lengthscale)
            except DesignMismatch:
                pass
        unit = lengthscale.new_ones(1, 1, dtype=torch.promote_types(x1.dtype, self.dtype))
        diagnose = self._diagnose if square else None
        matrix = PriorOperator(
            unit, x1, x2, lengthscale, nu=self.nu, inputs=self.grid.layout.inputs, diagnose=diagnose
        )
        return matrix.diagonal() if diag else matrix

    def _recognised(self, x: Tensor) -> Layout:
        """The design in the row order and units of x, (..., N, d). Raises `DesignMismatch`."""
        members, _ = distinct(x.detach())
        if not len(members) or not all(torch.equal(members[0], other) for other in members[1:]):
            raise DesignMismatch("the members of their batch differ")
        return self._recognise(members[0])

    @eager
    def _on_design(self, x: Tensor, lengthscale: Tensor) -> KroneckerCombinationLinearOperator:
        size = len(self.grid)
        structure = Structure(self._recognised(x[..., :size, :]), self.nu, x)
        require_default_nan_policy()
        unit, no_noise = lengthscale.new_ones(1, 1), lengthscale.new_zeros(1, 0)
        extra = x[..., size:, :].double()
        return KroneckerCombinationLinearOperator(
            unit, lengthscale, extra, no_noise, structure=structure
        )

    def _diagnose(self, x: Tensor) -> str:
        """Why x is not taken for the design, as the end of a sentence."""
        try:
            self._recognised(x[..., : len(self.grid), :] if self._extra_points else x)
        except DesignMismatch as fault:
            return str(fault)
        return "they require gradients, or have rows that `get_fantasy_model` did not add"

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> Any:
        covariance = evaluated(train_prior_dist.lazy_covariance_matrix)
        if isinstance(covariance, KroneckerCombinationLinearOperator):
            return SparseGridStrategy(train_prior_dist)
        return fallback_strategy(
            covariance, train_inputs, train_prior_dist, train_labels, likelihood
        )


def require_default_nan_policy() -> None:
    """Refuse GPyTorch's own handling of NaN targets."""
    if settings.observation_nan_policy.value() != "ignore":
        raise NotImplementedError(
            "GPyTorch's `observation_nan_policy` would make this model dense and its variances "
            'wrong. Leave it at "ignore", and use SparseGridGP(..., missing="ignore").'
        )


@eager
def _equal(x1: Tensor, x2: Tensor) -> bool:
    return x1.is_set_to(x2) or torch.equal(x1, x2)


def _refuse_large_combination(size: int) -> None:
    """Raise if the caller is a sum or product on a design of this size, too large to be dense.

    A distribution asks its covariance for its shape, and so every term for its `batch_shape`,
    before any term is evaluated. That is the last moment at which the memory can be saved.
    """
    entries = AUTOGRAD_COPIES * size**2
    if entries <= MAX_DENSE_ENTRIES or (matrix := matrix_being_sized()) is None:
        return
    on_design = min(matrix.x1.shape[-2], matrix.x2.shape[-2]) >= size
    if on_design and isinstance(unscaled(matrix.kernel), AdditiveKernel | ProductKernel):
        require_dense_fits(
            entries,
            "A sum or product of kernels has no structure to use, so with its gradients it",
            "Use a smaller design, or ScaleKernel(SparseGridKernel(grid)) alone.",
        )


def _evaluated(name: str) -> Callable[..., Any]:
    """A method that evaluates the lazy matrix, and calls the result's method of this name."""

    def method(self: LazyEvaluatedKernelTensor, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.evaluate_kernel(), name)(*args, **kwargs)

    return method


class LazyKernelMatrix(LazyEvaluatedKernelTensor):
    """GPyTorch's unevaluated kernel matrix, but with solves and roots left to the operator.

    The base class would compute them by dense Cholesky, conjugate gradients or Lanczos.
    """

    evaluate_kernel = evaluated
    solve = _evaluated("solve")
    inv_quad = _evaluated("inv_quad")
    inv_quad_logdet = _evaluated("inv_quad_logdet")
    cholesky = _evaluated("cholesky")
    root_decomposition = _evaluated("root_decomposition")
    root_inv_decomposition = _evaluated("root_inv_decomposition")
    zero_mean_mvn_samples = _evaluated("zero_mean_mvn_samples")


class LogScale(Positive):
    """Any positive value, whose logarithm is the raw parameter.

    Args:
        least, most: The range for optimisers that take their bounds from constraints, as BoTorch's
            do. It keeps a long trial step from overflowing.
    """

    def __init__(self, least: float = 1e-150, most: float = 1e150, **_: Any) -> None:
        super().__init__(transform=torch.exp, inv_transform=torch.log)
        self.least, self.most = least, most

    def __iter__(self) -> Iterator[Tensor]:
        return iter(torch.tensor([self.least, self.most], dtype=torch.float64))


def _default_constraint(grid: SparseGrid) -> LogScale:
    """A `LogScale` that covers `fit`'s range, both in the grid's units and on the unit cube."""
    widths = [*grid.layout.inputs.width.tolist(), 1.0]
    return LogScale(2.0**-8 * min(widths), 2.0**12 * max(widths) * 2 ** float(grid.penalties.max()))


def interior(constraint: Interval) -> tuple[Tensor, Tensor]:
    """Bounds a little inside a constraint's, where its raw parameter is still finite."""
    lower, upper = constraint.lower_bound.double(), constraint.upper_bound.double()
    room = upper - lower
    margins = [
        1e-6 * torch.minimum(bound.abs(), room).nan_to_num(posinf=0) for bound in (lower, upper)
    ]
    return lower + margins[0], upper - margins[1]


class OutOfBounds(ValueError, RuntimeError):
    """A lengthscale outside its constraint.

    It is also a `RuntimeError`, with GPyTorch's wording, because that is the error after which
    BoTorch draws from a prior again.
    """
