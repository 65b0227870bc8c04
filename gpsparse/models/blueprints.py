"""GPyTorch modules as plain data, from which a model is rebuilt before its state is loaded."""

from typing import Any

import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch.nn import Module

from gpsparse.grids.grid import SparseGrid
from gpsparse.models.kernel import SparseGridKernel
from gpsparse.models.likelihood import NoiselessLikelihood

_TRANSFORMS = {
    "none": (None, None),
    "exp": (torch.exp, torch.log),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "softplus": (constraints.constraints.softplus, inv_softplus),
}

# For each class, its constructor's arguments and the attribute that each is read from.
_NOISE = {"noise_prior": "{}.noise_prior", "noise_constraint": "{}.raw_noise_constraint"}
_ARGUMENTS: dict[type, dict[str, str]] = {
    NoiselessLikelihood: {},
    likelihoods.GaussianLikelihood: {
        key: path.format("noise_covar") for key, path in _NOISE.items()
    },
    likelihoods.FixedNoiseGaussianLikelihood: {
        "noise": "noise_covar.noise",
        **{key: path.format("second_noise_covar") for key, path in _NOISE.items()},
    },
    likelihoods.MultitaskGaussianLikelihood: {
        **{key: key for key in ("num_tasks", "rank", "has_global_noise", "has_task_noise")},
        "noise_constraint": "raw_noise_constraint",
    },
    means.ZeroMean: {"batch_shape": "batch_shape"},
    means.ConstantMean: {
        "batch_shape": "batch_shape",
        "constant_prior": "mean_prior",
        "constant_constraint": "raw_constant_constraint",
    },
    means.LinearMean: {},
    kernels.ScaleKernel: {
        "base_kernel": "base_kernel",
        "batch_shape": "_batch_shape",
        "outputscale_prior": "outputscale_prior",
        "outputscale_constraint": "raw_outputscale_constraint",
    },
    SparseGridKernel: {
        "batch_shape": "_batch_shape",
        "lengthscale_prior": "lengthscale_prior",
        "lengthscale_constraint": "raw_lengthscale_constraint",
    },
    constraints.Positive: {},
    constraints.GreaterThan: {"lower_bound": "lower_bound"},
    constraints.LessThan: {"upper_bound": "upper_bound"},
    constraints.Interval: {"lower_bound": "lower_bound", "upper_bound": "upper_bound"},
    priors.NormalPrior: {"loc": "loc", "scale": "scale"},
    priors.LogNormalPrior: {"loc": "loc", "scale": "scale"},
    priors.GammaPrior: {"concentration": "concentration", "rate": "rate"},
    priors.HalfCauchyPrior: {"scale": "scale"},
    priors.HalfNormalPrior: {"scale": "scale"},
    priors.UniformPrior: {"a": "low", "b": "high"},
}
_CLASSES = {cls.__name__: cls for cls in _ARGUMENTS}


def _unsupported(what: str) -> TypeError:
    return TypeError(
        f"`save` needs a model made of {', '.join(_CLASSES)}, as their constructors make them; got "
        f"{what}. Use torch.save(model, path), or save the state dict."
    )


def describe(module: Module) -> dict[str, Any]:
    """A module's class name and constructor arguments."""
    if type(module) not in _ARGUMENTS:
        raise _unsupported(type(module).__name__)
    arguments: dict[str, Any] = {}
    for name, path in _ARGUMENTS[type(module)].items():
        value: Any = module
        for attribute in path.split("."):
            value = getattr(value, attribute, None)
        if isinstance(value, Module):
            arguments[name] = describe(value)
        elif value is not None:
            arguments[name] = value.detach().clone() if torch.is_tensor(value) else value
    if isinstance(module, constraints.Interval):
        inverses = {inverse: name for name, (_, inverse) in _TRANSFORMS.items()}
        inverse = module._inv_transform if module.enforced else None
        if inverse not in inverses:
            raise _unsupported("a constraint with its own transform")
        arguments["transform"] = inverses[inverse]
    elif isinstance(module, priors.Prior) and module._transform is not None:
        raise _unsupported("a prior with a transform")
    elif isinstance(module, means.LinearMean):
        *batch_shape, size, _ = module.weights.shape
        arguments = {
            "input_size": size,
            "batch_shape": batch_shape,
            "bias": module.bias is not None,
        }
    elif isinstance(module, likelihoods.FixedNoiseGaussianLikelihood):
        arguments["learn_additional_noise"] = module.second_noise_covar is not None
    return {"class": type(module).__name__, "arguments": arguments}


def build(description: dict[str, Any], grid: SparseGrid) -> Module:
    """The inverse of `describe`, with parameters at their initial values."""
    cls = _CLASSES[description["class"]]
    arguments: dict[str, Any] = {
        name: build(value, grid) if isinstance(value, dict) else value
        for name, value in description["arguments"].items()
    }
    if "transform" in arguments:
        arguments["transform"], arguments["inv_transform"] = _TRANSFORMS[arguments["transform"]]
    if "batch_shape" in arguments:
        arguments["batch_shape"] = torch.Size(arguments["batch_shape"])
    module = cls(grid, **arguments) if cls is SparseGridKernel else cls(**arguments)
    if cls is likelihoods.FixedNoiseGaussianLikelihood:
        # The constructor raises small variances to a floor.
        module.noise_covar.noise = arguments["noise"]
    return module


def require_same(model: Module, rebuilt: Module) -> None:
    """Refuse a model whose state has parts that its rebuilt copy lacks."""
    differing = model.state_dict().keys() ^ rebuilt.state_dict().keys()
    differing |= dict(model.named_modules()).keys() ^ dict(rebuilt.named_modules()).keys()
    if differing:
        raise _unsupported(f"one with {sorted(differing)}")
