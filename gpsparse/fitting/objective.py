"""The log marginal likelihood plus log priors, with the output scale and mean profiled out."""

import math
from typing import NamedTuple

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module, Parameter

from gpsparse.fitting.variables import Variable, lengthscale_variable, only_kernel
from gpsparse.inference.noisy import DENSE_LIMIT
from gpsparse.inference.solver import Solver
from gpsparse.models.conditioning import Training
from gpsparse.operators.noisy import NoisyOperator

# The most rounding, as a fraction of an output's spread, that is not called noise.
_MAX_ROUNDING = 3e-4
_EPS = torch.finfo(torch.float64).eps


class Profile(NamedTuple):
    """Per output, in units of its spread: the best log likelihood, and the values that give it."""

    log_likelihood: Tensor
    shift: Tensor
    log_scale: Tensor


class Objective:
    """What `fit` maximises, for a float64 model. Unless `keep_values`, it sets starting values.

    Attributes:
        lengthscale: log(λ / width).
        variables: Those that the optimiser moves.
        floor: None, or a variable log ρ that adds ρ × scale to the variance of every surplus. This
            stands for rounding in y, which would otherwise pass for roughness.
        count, informative: How many observations belong to outputs that vary; whether any do.
        estimated: Whether the likelihood is a stochastic estimate.
    """

    def __init__(self, model: ExactGP, keep_values: bool = False) -> None:
        self.model, self.kernel = model, only_kernel(model)
        with torch.no_grad():
            training = Training.of(model)
        self.grid = training.covariance._design.grid
        self.noisy = isinstance(training.covariance, NoisyOperator)
        self.estimated = self.noisy and len(self.grid) > DENSE_LIMIT
        self._summarise(training)
        self.floor: Variable | None = None
        self._mean: Variable | None = None
        self._scale: Variable | None = None
        self.lengthscale = lengthscale_variable(self.kernel, self.grid)
        self.variables: list[Variable] = []
        for module in model.modules():
            for name, parameter in module.named_parameters(recurse=False):
                if parameter.requires_grad:
                    before = parameter.data.clone()
                    self._add(module, name, parameter)
                    if keep_values:
                        parameter.data.copy_(before)

    def _summarise(self, training: Training) -> None:
        """The range and spread of each output: the units in which everything is measured."""
        y = training.targets.detach()
        self._batch_shape = torch.broadcast_shapes(training.residuals.shape[:-1], training.covariance.batch_shape)
        y = y.expand(*self._batch_shape, -1)
        self._least, self._most = y.nan_to_num(math.inf).amin(-1), y.nan_to_num(-math.inf).amax(-1)
        self._centre = y.nanmedian(-1).values
        span = self._most - self._least
        size = torch.where(self._centre == 0, 1, self._centre.abs())
        self._varies = span > 4 * _EPS * self._centre.abs()
        deviation = ((y - self._centre[..., None]) / span[..., None]).square().nanmean(-1).sqrt()
        self._spread = torch.where(self._varies, span * deviation, _EPS * size)
        self._counts = (~y.isnan()).sum(-1) * self._varies
        self.count, self.informative = max(int(self._counts.sum()), 1), bool(self._varies.any())

    def _add(self, module: Module, name: str, parameter: Parameter) -> None:
        if parameter is self.lengthscale.parameter:
            self.variables.append(self.lengthscale)
            return

        def fitted_to(values: Tensor, reduce: str = "mean") -> Tensor:
            """Per-output values, shaped for this parameter."""
            own = parameter.shape[: values.ndim] == values.shape
            values = values if own else getattr(values, reduce)()
            return values.view(values.shape + (1,) * (parameter.ndim - values.ndim))

        constraint = getattr(module, f"{name}_constraint", None)
        spread, zero = fitted_to(self._spread), parameter.new_zeros(())
        closed_form = not (self.noisy or module.__dict__.get("_priors"))
        closed_form &= parameter.shape == self._batch_shape
        if isinstance(module, ScaleKernel):
            variable = Variable(parameter, constraint, spread**2, None, -80, 400)
            variable.set(0)
            if closed_form and self._scale is None:
                self._scale = variable
                return
        elif isinstance(module, ConstantMean):
            # Far outside the data, a free mean and a huge scale can explain each other.
            centre = fitted_to(self._centre)
            ends = fitted_to(self._least, "min"), fitted_to(self._most, "max")
            variable = Variable(parameter, constraint, spread, centre, *((e - centre) / spread for e in ends))
            variable.set(0)
            if closed_form and module is getattr(self.model, "mean_module", None):
                self._mean = variable
                return
        elif isinstance(module, LinearMean):
            width = self.lengthscale.unit[:, None] if parameter.shape[-2:] == (self.grid.dim, 1) and name == "weights" else 1
            variable = Variable(parameter, constraint, spread / width, zero if name == "weights" else fitted_to(self._centre))
            variable.set(0)
        elif "noise" in name and constraint is not None:
            variable = Variable(parameter, constraint, spread**2, None, -40, 2)
            variable.set(math.log(1e-3))
        else:
            variable = Variable(parameter, None, zero + 1, zero)
            if constraint is not None and not constraint.enforced:
                variable.constraint = constraint
        self.variables.append(variable)

    def _innovations(self) -> tuple[Tensor, list[Tensor]]:
        """The present scale, and the `Innovations` of the residuals and of a constant."""
        training = Training.of(self.model)
        columns = training.residuals[..., None]
        if self._mean is not None:
            columns = torch.cat([columns, torch.ones_like(columns)], -1)

        def parts(solver: Solver, values: Tensor) -> tuple[Tensor, ...]:
            *rows, logdet = solver.innovations(values)
            return (*rows, logdet.view(1, 1))

        scale = training.covariance.scale[..., 0, 0].expand(self._batch_shape)
        return scale, training.systems().map(parts, columns)

    def _profile(self, scale: Tensor, parts: list[Tensor], log_floor: Tensor | None) -> Profile:
        errors, log_variances, shares, logdet = parts
        log_variances, shares, logdet = log_variances[..., 0], shares[..., 0], logdet[..., 0, 0]
        if log_floor is not None:
            floored = torch.logaddexp(log_variances, log_floor)
            log_variances, logdet = floored, logdet + (shares * (floored - log_variances)).sum(-1)
        weights = (-0.5 * log_variances).clamp_max(300).exp()
        white, shift = errors[..., 0] * weights / self._spread[..., None], torch.zeros_like(scale)
        if self._mean is not None:
            constant = errors[..., 1] * weights
            best = (white * constant).sum(-1) / constant.square().sum(-1)
            shift = best.detach().clamp(*(end - self._mean.get() for end in self._mean.bounds()))
            white = white - shift[..., None] * constant
        quadratic, count = white.square().sum(-1), shares.detach().sum(-1)
        log_scale = scale.log() - 2 * self._spread.log()
        if self._scale is not None:
            best = (quadratic.detach() / count).log().clamp_min(-80)
            if log_floor is not None:
                best = torch.minimum(best, 2 * math.log(_MAX_ROUNDING) - log_floor)
            # With nested ScaleKernels, only the outermost one is profiled.
            others = log_scale - log_scale.detach()
            offset = log_scale.detach() - self._scale.get()
            log_scale = (best - offset).clamp(*self._scale.bounds()) + offset + others
        terms = quadratic * (-log_scale).exp() + logdet + count * (log_scale + math.log(2 * math.pi))
        return Profile(torch.where(self._varies, -terms / 2, 0), shift, log_scale)

    def _log_floor(self) -> Tensor | None:
        return None if self.floor is None else self.floor.parameter

    def __call__(self) -> Tensor:
        """The objective, with y in units of its spread."""
        profile = self._profile(*self._innovations(), self._log_floor())
        return profile.log_likelihood.sum() + self._log_prior()

    def _log_prior(self) -> Tensor | float:
        priors = self.model.named_priors()
        return sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in priors)

    @torch.no_grad()
    def log_likelihood(self, value: float) -> float:
        """The present value of the objective, without the priors and in the units of y."""
        return float(value - self._log_prior() - (self._counts * self._spread.log()).sum())

    @torch.no_grad()
    def best_floor(self) -> tuple[float, float]:
        """On a coarse search, the best log ρ, and how much likelihood it gains over none."""
        if self.noisy or self._scale is None:
            return 0.0, 0.0
        scale, parts = self._innovations()
        exact = self._profile(scale, parts, None).log_likelihood.sum()
        candidates = torch.linspace(float(parts[1].min()) - 2, -10, 48).to(exact)
        values = torch.stack([self._profile(scale, parts, c).log_likelihood.sum() for c in candidates])
        return float(candidates[values.argmax()]), float(values.max() - exact)

    def use_floor(self, log_floor: float) -> None:
        """Start to allow for rounding."""
        zero = self._spread.new_zeros(())
        self.floor = Variable(Parameter(zero + log_floor), None, zero + 1, zero, -700, 0)
        self.variables.append(self.floor)

    @torch.no_grad()
    def commit(self) -> Tensor | None:
        """Write the profiled values into the model. Gives each output's rounding, if allowed for."""
        scale, parts = self._innovations()
        profile = self._profile(scale, parts, self._log_floor())
        if self._mean is not None:
            self._mean.set(self._mean.get() + profile.shift)
        if self._scale is not None:
            change = profile.log_scale - (scale.log() - 2 * self._spread.log())
            self._scale.set(torch.where(self._varies, self._scale.get() + change, 0))
        if self.floor is None:
            return None
        return ((profile.log_scale + self.floor.parameter) / 2).exp() * self._spread
