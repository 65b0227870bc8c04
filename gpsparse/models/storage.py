"""The file format of `SparseGridGP.save`: tensors and plain Python data only.

GPyTorch's modules are described by their constructors' arguments, and rebuilt from those before
their state is loaded.
"""

from typing import Any, TypeVar

import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.models import ExactGP
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch.nn import Module

from gpsparse.grids.grid import SparseGrid
from gpsparse.learned.model import LearnedMean
from gpsparse.models.conditioning import fantasy_noise, unscaled
from gpsparse.models.kernel import LogScale, SparseGridKernel
from gpsparse.models.likelihood import NoiselessLikelihood
from gpsparse.surrogate import History

# Version 2 adds "inputs" to the grid. Version 3 adds "labels" for the outputs, and the history's
# "choice". A model is written in the oldest version that can hold it.
VERSION = 3
_PARTS = ("likelihood", "mean_module", "covar_module")

Model = TypeVar("Model", bound=ExactGP)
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
    LearnedMean: {},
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
    LogScale: {"least": "least", "most": "most"},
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


def state_of(
    model: ExactGP, outputs: torch.Size, missing: str, labels: list[Any] | None
) -> dict[str, Any]:
    """The design, data and hyperparameters of a `SparseGridGP`."""
    inputs = model.train_inputs[0]
    contents = {
        "kind": "SparseGridGP",
        "version": 2 if model.grid.inputs else 1,
        "grid": model.grid.__getstate__(),
        "inputs": None if inputs is model.grid.points else inputs.detach(),
        "targets": model.train_targets.detach().clone(),
        "fantasy_noise": fantasy_noise(model),
        "outputs": list(outputs),
        "missing": missing,
        "modules": {name: _describe(getattr(model, name)) for name in _PARTS},
        "state": dict(model.state_dict()),
        "frozen": [name for name, part in model.named_parameters() if not part.requires_grad],
        "history": None if model.history is None else model.history.state(),
    }
    if labels or (model.history and model.history.choice):
        contents |= {"version": 3, "labels": labels}
    # Whatever the description misses must show now, and not when the file is all that is left.
    _require_same(model, model_from(type(model), contents))
    return contents


def model_from(cls: type[Model], contents: dict[str, Any]) -> Model:
    """The inverse of `state_of`, as a model of class `cls` in eval mode."""
    grid = SparseGrid.__new__(SparseGrid)
    grid.__setstate__(contents["grid"])
    modules = {name: _module_from(contents["modules"][name], grid) for name in _PARTS}
    blank = torch.zeros(len(grid), *contents["outputs"])
    model = cls(grid, blank, missing=contents["missing"], **modules)
    model.outputs = contents.get("labels")
    model.set_train_data(contents["inputs"], contents["targets"], strict=False)
    unscaled(model.covar_module).expect_rows(model.train_inputs[0].shape[-2])
    torch.nn.Module.load_state_dict(model, contents["state"], strict=False)
    for name in contents["frozen"]:
        model.get_parameter(name).requires_grad_(False)
    if (noise := contents.get("fantasy_noise")) is not None:
        model.fantasy_noise = noise
    if contents["history"] is not None:
        model.history = History(**contents["history"])
    return model.eval()


def _unsupported(what: str) -> TypeError:
    return TypeError(
        f"`save` needs a model made of {', '.join(_CLASSES)}, as their constructors make them; got "
        f"{what}. Use torch.save(model, path), or save the state dict."
    )


def _describe(module: Module) -> dict[str, Any]:
    """A module's class name and constructor arguments."""
    if type(module) not in _ARGUMENTS:
        raise _unsupported(type(module).__name__)
    arguments: dict[str, Any] = {}
    for name, path in _ARGUMENTS[type(module)].items():
        value: Any = module
        for attribute in path.split("."):
            value = getattr(value, attribute, None)
        if isinstance(value, Module):
            arguments[name] = _describe(value)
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
    elif hasattr(module, "raw_task_noises_constraint"):
        # Without a global noise, only the tasks' noises carry the constraint.
        arguments["noise_constraint"] = _describe(
            module.get_submodule("raw_task_noises_constraint")
        )
    elif isinstance(module, likelihoods.FixedNoiseGaussianLikelihood):
        arguments["learn_additional_noise"] = module.second_noise_covar is not None
    return {"class": type(module).__name__, "arguments": arguments}


def _module_from(description: dict[str, Any], grid: SparseGrid) -> Module:
    """The inverse of `_describe`, with parameters at their initial values."""
    cls = _CLASSES[description["class"]]
    if cls is LearnedMean:
        return LearnedMean.holding()
    arguments: dict[str, Any] = {
        name: _module_from(value, grid) if isinstance(value, dict) else value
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


def _require_same(model: Module, rebuilt: Module) -> None:
    """Refuse a model whose state has parts that its rebuilt copy lacks."""
    differing = model.state_dict().keys() ^ rebuilt.state_dict().keys()
    ours, theirs = (dict(m.named_modules(remove_duplicate=False)) for m in (model, rebuilt))
    differing |= ours.keys() ^ theirs.keys()
    if differing:
        raise _unsupported(f"one with {sorted(differing)}")
