"""The log marginal likelihood plus log priors, with the output scale and mean profiled out."""

import math
from typing import NamedTuple

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module, Parameter

from gpsparse.fitting.outputs import Outputs
from gpsparse.fitting.variables import Variable, lengthscale_variable, only_kernel
from gpsparse.inference.noisy import DENSE_LIMIT
from gpsparse.inference.on_grid import GridSolver
from gpsparse.inference.solver import Solver
from gpsparse.models.conditioning import Training
from gpsparse.operators.noisy import NoisyOperator

_LOG_SCALES = -80, 400


def _learns_offset(model: ExactGP) -> bool:
    offsets = ("raw_constant", "bias")
    return any(name.endswith(offsets) and p.requires_grad for name, p in model.named_parameters())


class Profile(NamedTuple):
    """Per output, in units of its spread: the best log likelihood, and the values that give it."""

    log_likelihood: Tensor
    mean_change: Tensor
    log_scale_change: Tensor
    log_scale: Tensor


class Objective:
    """What `fit` maximises, for a float64 model. Unless `keep_values`, it sets starting values.

    Attributes:
        lengthscale: log(λ / width).
        variables: Those that the optimiser moves.
        log_rounding: None, or per output the log variance of rounding errors, in units of its
            spread. It is added to each surplus's variance, lest rounding pass for roughness.
        rows: None, or (N, 1) ones that select a downward-closed part of the design to fit on.
        noisy, estimated: Whether there is noise; whether the likelihood is a stochastic estimate.
    """

    def __init__(self, model: ExactGP, keep_values: bool = False) -> None:
        self.model, self.kernel = model, only_kernel(model)
        with torch.no_grad():
            training = Training.of(model)
        design = training.covariance._design
        self.grid, self.outputs = design.grid, Outputs(training, _learns_offset(model))
        self.noisy = isinstance(training.covariance, NoisyOperator)
        self.estimated = self.noisy and len(self.grid) > DENSE_LIMIT
        self.lengthscale = lengthscale_variable(self.kernel, self.grid)
        self.variables: list[Variable] = []
        self.log_rounding: Tensor | None = None
        self.rows: Tensor | None = None
        self._noises: list[Variable] = []
        self._mean: Variable | None = None
        self._scale: Variable | None = None
        self._last_log_scale: Tensor | None = None
        for module in model.modules():
            for name, parameter in module.named_parameters(recurse=False):
                if parameter is self.lengthscale.parameter and parameter.requires_grad:
                    self.variables.append(self.lengthscale)
                elif parameter.requires_grad:
                    self._add(module, name, parameter, keep_values)

    def _add(self, module: Module, name: str, parameter: Parameter, keep_value: bool) -> None:
        variable, start = self._variable(module, name, parameter)
        if start is not None and not keep_value:
            variable.set(start)
        has_prior = any(owner is module for _, owner, *_ in self.model.named_priors())
        closed_form = not (self.noisy or has_prior)
        closed_form &= parameter.shape == self.outputs.spread.shape
        if closed_form and isinstance(module, ScaleKernel) and self._scale is None:
            self._scale = variable
        elif closed_form and isinstance(module, ConstantMean) and self._mean is None:
            self._mean = variable
        else:
            self.variables.append(variable)

    def _variable(
        self, module: Module, name: str, parameter: Parameter
    ) -> tuple[Variable, float | None]:
        """A parameter in units of the data, and its starting value if it has a natural one."""

        def shaped(values: Tensor, reduce: str = "mean") -> Tensor:
            own = parameter.shape[: values.ndim] == values.shape
            values = values if own else getattr(values, reduce)()
            return values.view(values.shape + (1,) * (parameter.ndim - values.ndim))

        constraint, outputs = getattr(module, f"{name}_constraint", None), self.outputs
        spread, centre, zero = (
            shaped(outputs.spread),
            shaped(outputs.centre),
            parameter.new_zeros(()),
        )
        if isinstance(module, ScaleKernel):
            return Variable(parameter, constraint, spread**2, None, *_LOG_SCALES), 0
        if isinstance(module, ConstantMean):
            # Far outside the data, a free mean and a huge scale can explain each other.
            ends = shaped(outputs.least, "min"), shaped(outputs.most, "max")
            lower, upper = ((end - centre) / spread for end in ends)
            return Variable(parameter, constraint, spread, centre, lower, upper), 0
        if isinstance(module, LinearMean) and name == "bias":
            return Variable(parameter, constraint, spread, centre), 0
        if isinstance(module, LinearMean) and parameter.shape[-2] == self.grid.dim:
            return Variable(parameter, constraint, spread / self.lengthscale.unit[:, None], zero), 0
        if "noise" in name and constraint is not None:
            self._noises.append(Variable(parameter, constraint, spread**2, None, -40, 2))
            return self._noises[-1], math.log(1e-3)
        as_bounds = constraint if constraint is not None and not constraint.enforced else None
        return Variable(parameter, as_bounds, zero + 1, zero), None

    def _innovations(self, solver: Solver, values: Tensor) -> tuple[Tensor, ...]:
        """`Innovations`, and how much each error amplifies the variance of rounding in y."""
        errors, log_variances, shares, logdet = solver.innovations(values)
        gains = torch.ones_like(shares)
        if self.log_rounding is not None and isinstance(solver, GridSolver):
            gains = solver.factor.hierarchize(gains, squared=True)
            if self.rows is not None:
                errors, shares = errors * self.rows, shares * self.rows
                logdet = (shares * log_variances).sum()
        return errors, log_variances, shares, gains.log(), logdet.view(1, 1)

    def profile(self) -> Profile:
        """The likelihood at the best mean and scale. Those carry no gradient, and need none."""
        training, spread = Training.of(self.model), self.outputs.spread
        columns = training.residuals[..., None] / spread[..., None, None]
        if self._mean is not None:
            columns = torch.cat([columns, torch.ones_like(columns)], -1)
        errors, *others = training.systems().map(self._innovations, columns)
        log_variances, shares, log_gains, logdet = (part[..., 0] for part in others)
        present = (training.covariance.scale[..., 0] / spread[..., None] ** 2).log()
        floor = None if self.log_rounding is None else log_gains + self.log_rounding[..., None]

        def totals(log_scale: Tensor) -> Tensor:
            signal = log_variances + log_scale
            return signal if floor is None else torch.logaddexp(signal, floor)

        def whitened(log_totals: Tensor) -> tuple[Tensor, Tensor]:
            weights = (-0.5 * log_totals).clamp_max(300).exp()
            white, shift = errors[..., 0] * weights, torch.zeros_like(present)
            if self._mean is None:
                return white, shift
            constant = errors[..., 1] * weights
            best = (white * constant).sum(-1) / constant.square().sum(-1)
            shift = best.detach().clamp(*(end - self._mean.get() for end in self._mean.bounds()))
            return white - shift[..., None] * constant, shift[..., None]

        log_scale = present
        if self._scale is not None:
            with torch.no_grad():
                ends = [
                    present + (end - self._scale.get())[..., None] for end in self._scale.bounds()
                ]
                best = present if self._last_log_scale is None else self._last_log_scale
                # Fisher scoring. Without rounding, its first step is the closed form.
                for _ in range(1 if floor is None else 50):
                    log_totals = totals(best)
                    signal = (log_variances + best - log_totals).exp()
                    seen, expected, information = (
                        (signal * part).sum(-1, keepdim=True).clamp_min(1e-300)
                        for part in (whitened(log_totals)[0].square(), shares, shares * signal)
                    )
                    step = (seen / expected).log() * (expected / information).clamp_max(2)
                    best, previous = (best + step).clamp(*ends), best
                    if not (best - previous).abs().max() > 1e-6:
                        break
                self._last_log_scale = best if best.isfinite().all() else None
            log_scale = best + (present - present.detach())

        log_totals = totals(log_scale)
        white, shift = whitened(log_totals)
        terms = white.square() + shares * (log_totals - log_variances + math.log(2 * math.pi))
        varies = self.outputs.varies
        return Profile(
            torch.where(varies, -(terms.sum(-1) + logdet[..., 0]) / 2, 0),
            shift[..., 0],
            (torch.where(varies[..., None], log_scale, 0) - present)[..., 0],
            log_scale[..., 0],
        )

    def __call__(self) -> Tensor:
        """The objective, with y in units of its spread."""
        return self.profile().log_likelihood.sum() + self._log_prior()

    def noise_on_bound(self) -> bool:
        """Whether a learned noise is as low as it may go."""
        return any((noise.get() < noise.bounds()[0] + 1e-3).any() for noise in self._noises)

    def _log_prior(self) -> Tensor | float:
        priors = self.model.named_priors()
        return sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in priors)

    @torch.no_grad()
    def log_likelihood(self) -> float:
        """The present log likelihood, without the priors and in the units of y."""
        counts = self.outputs.counts if self.rows is None else self.rows.sum() * self.outputs.varies
        change_of_units = counts * self.outputs.spread.log()
        return float((self.profile().log_likelihood - change_of_units).sum())

    @torch.no_grad()
    def commit(self) -> Profile:
        """Write the profiled values into the model."""
        profile = self.profile()
        if self._mean is not None:
            self._mean.set(self._mean.get() + profile.mean_change)
        if self._scale is not None:
            self._scale.set(self._scale.get() + profile.log_scale_change)
        return profile
