"""The file format of `SparseGridGP.save`: tensors and plain Python data only."""

import os
import pickle
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import torch
from gpytorch.models import ExactGP

from gpsparse.grids.grid import SparseGrid
from gpsparse.models import blueprints
from gpsparse.models.composition import unscaled
from gpsparse.models.history import History

FORMAT, VERSION = "gpsparse.SparseGridGP", 1
_PARTS = ("likelihood", "mean_module", "covar_module")

Model = TypeVar("Model", bound=ExactGP)


def save(model: ExactGP, path: str | PathLike[str]) -> None:
    """Write a `SparseGridGP`. An existing file is replaced only by a complete one."""
    inputs = model.train_inputs[0]
    contents = {
        "format": FORMAT,
        "version": VERSION,
        "grid": model.grid.__getstate__(),
        "inputs": None if inputs is model.grid.points else inputs.detach(),
        "targets": model.train_targets.detach().clone(),
        "outputs": list(model._outputs),
        "missing": model._missing,
        "modules": {name: blueprints.describe(getattr(model, name)) for name in _PARTS},
        "state": dict(model.state_dict()),
        "frozen": [name for name, part in model.named_parameters() if not part.requires_grad],
        "history": None if model.history is None else model.history.__dict__,
    }
    # Whatever the description misses must show now, and not when the file is all that is left.
    blueprints.require_same(model, _build(type(model), contents))
    partial = Path(f"{os.fspath(path)}.partial")
    torch.save(contents, partial)
    partial.replace(path)


def load(cls: type[Model], path: str | PathLike[str]) -> Model:
    """Read a model of class `cls`."""
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError) as error:
        raise ValueError(
            f"{path} needs to be a file from SparseGridGP.save; it is damaged, or holds other "
            "things. A file from torch.save(model) opens with torch.load(weights_only=False)."
        ) from error
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(
            f"{path} needs to be a file from SparseGridGP.save; it holds something else. For a "
            "state dict, build the model and call `load_state_dict`."
        )
    if contents["version"] > VERSION:
        raise ValueError(
            f"This release reads format versions up to {VERSION}; {path} has version "
            f"{contents['version']}. Upgrade gpsparse."
        )
    return _build(cls, contents)


def _build(cls: type[Model], contents: dict[str, Any]) -> Model:
    grid = SparseGrid.__new__(SparseGrid)
    grid.__setstate__(contents["grid"])
    modules = {name: blueprints.build(contents["modules"][name], grid) for name in _PARTS}
    blank = torch.zeros(len(grid), *contents["outputs"])
    model = cls(grid, blank, missing=contents["missing"], **modules)
    model.set_train_data(contents["inputs"], contents["targets"], strict=False)
    unscaled(model.covar_module)._extra_points = model.train_inputs[0].shape[-2] - len(grid)
    torch.nn.Module.load_state_dict(model, contents["state"], strict=False)
    for name in contents["frozen"]:
        model.get_parameter(name).requires_grad_(False)
    if contents["history"] is not None:
        model.history = History(**contents["history"])
    return model.eval()
