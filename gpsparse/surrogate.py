"""`Surrogate`: the one interface that analysis, plots and saving use, and what it gives."""

import contextlib
import io
import os
import pickle
import shutil
import uuid
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from gpsparse._checks import as_float64, require_finite
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Inputs

_EXAMPLE = 'Pass names, as ["lift", "drag"], or coordinates, as np.linspace(0, 1, 200).'

Loadable = TypeVar("Loadable", bound=type)

_FORMAT_PREFIX = "gpsparse."
# The classes that `load` can build, and the newest version of its file that each reads, by kind.
_KINDS: dict[str, tuple[Any, int]] = {}


class Outputs:
    """The labels of m outputs. Immutable.

    Attributes:
        names: (m,) what tables, plots and errors call them. Without names from the user, they are
            the coordinates as text, or else "y0", "y1", ... ("y" if there is only one).
        coordinates: (m, k) where each output lies on a curve (k = 1) or in a field; or None.
        named: Whether the names are the user's own.
    """

    def __init__(
        self, count: int, names: Sequence[str] | None = None, coordinates: Floats | None = None
    ) -> None:
        self.coordinates, self.named = coordinates, names is not None
        if names is None and coordinates is not None:
            names = [", ".join(f"{value:g}" for value in row) for row in coordinates.tolist()]
        elif names is None:
            names = [f"y{index}" for index in range(count)] if count > 1 else ["y"]
        self.names = tuple(names)

    @classmethod
    def checked(cls, given: Any) -> "Outputs":
        """From a user's `outputs=`: a name, names, or coordinates (m,) or (m, k)."""
        if isinstance(given, Outputs):
            return given
        given = [given] if isinstance(given, str) else given
        if np.ndim(given) == 0 or not len(given):
            raise ValueError(f"`outputs` needs one label per output; got {given!r}. {_EXAMPLE}")
        if all(isinstance(name, str) for name in given):
            names, seen = [str(name) for name in given], set()
            for name in names:
                if _key(name) in seen:
                    raise ValueError(
                        f"`outputs` needs names that differ by more than case and spaces; got "
                        f"{name!r} twice. Rename one."
                    )
                seen.add(_key(name))
            return cls(len(names), names)
        coordinates = as_float64(given, "outputs")
        if coordinates.ndim > 2:
            raise ValueError(
                f"`outputs` needs coordinates of shape (m,) or (m, k); got "
                f"{tuple(coordinates.shape)}. Flatten a field, and give one row per value."
            )
        require_finite(coordinates, "outputs", _EXAMPLE)
        return cls(len(coordinates), None, coordinates.reshape(len(given), -1).numpy(force=True))

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Outputs({self._listed()})"

    def _listed(self) -> str:
        return "; ".join(self.names[:10]) + "; ..." * (len(self) > 10)

    def require_count(self, count: int, source: str) -> None:
        """Refuse values with another number of outputs. `source` says where they came from."""
        if count != len(self):
            raise ValueError(
                f"`outputs` has {len(self):,} labels ({self._listed()}), so {source} needs as many "
                f"values for each run; got {count:,}. Correct whichever is wrong."
            )

    def index(self, output: Any) -> int:
        """An output's position, from its name or from a number that may count from the end."""
        if isinstance(output, str) and _key(output) in (keys := list(map(_key, self.names))):
            return keys.index(_key(output))
        if isinstance(output, int | np.integer) and -len(self) <= output < len(self):
            return int(output) % len(self)
        raise ValueError(
            f"`output` needs a number from 0 to {len(self) - 1}, or one of {self._listed()}; got "
            f"{output!r}."
        )

    def indices(self, outputs: Any) -> list[int]:
        """`index` for one output, a list of them, or a slice."""
        if isinstance(outputs, slice):
            outputs = range(len(self))[outputs]
        single = isinstance(outputs, str) or not np.iterable(outputs)
        chosen = [outputs] if single else getattr(outputs, "tolist", lambda: list(outputs))()
        if not chosen:
            raise ValueError(f"`outputs` needs at least one of {self._listed()}; got none.")
        return [self.index(output) for output in chosen]

    def selection(self, outputs: Any) -> int | list[int] | None:
        """`predict`'s `outputs` as an index of the last dimension, or None for all of them."""
        if outputs is None:
            return None
        several = isinstance(outputs, slice) or (
            np.iterable(outputs) and not isinstance(outputs, str)
        )
        return self.indices(outputs) if several else self.index(outputs)

    def subset(self, indices: Sequence[int]) -> Self:
        """These outputs alone. They keep their names."""
        if self.coordinates is not None:
            return type(self)(len(indices), None, self.coordinates[list(indices)])
        return type(self)(len(indices), [self.names[index] for index in indices])

    def state(self) -> list[Any] | None:
        """The names or coordinates as plain data, for `checked`. None if there are neither."""
        if self.coordinates is not None:
            return self.coordinates.tolist()
        return list(self.names) if self.named else None


def _key(name: str) -> str:
    return " ".join(name.split()).casefold()


@dataclass
class History:
    """How a model came about.

    Attributes:
        points: The number of runs after each round of evaluating and fitting.
        errors: The estimated relative error after each round, ‖error‖ / ‖f‖ in L² over the inputs.
        failures: What went wrong in each failed run, by its row in `grid.points` followed by
            `validation_points`.
        validation_points, validation_values: The runs that calibrate the error bars, and that the
            model is not conditioned on. A failed one has NaN.
        noise: The standard deviation of the noise that was found in the simulator, in the units of
            y; a list if there are several outputs. It is 0 for an output that is interpolated.
        choice: Which kind of model `method="auto"` chose, and why. Empty for other methods.
    """

    points: list[int] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)
    validation_points: list[list[float]] = field(default_factory=list)
    validation_values: list[Any] = field(default_factory=list)
    noise: float | list[float] = 0.0
    choice: str = field(default="", repr=False)

    def state(self) -> dict[str, Any]:
        """The constructor's arguments. An empty `choice` is left out, as older files lack it."""
        return {key: value for key, value in vars(self).items() if key != "choice" or value}


class Prediction:
    """The distribution of the outputs at each of n points. Tensors are (n,) or (n, outputs).

    This class is a normal distribution. A surrogate whose errors are not normal overrides
    `quantile`.

    Args:
        variance: Computes the variance, which costs more than the mean, on first use.
    """

    def __init__(self, mean: Tensor, variance: Callable[[], Tensor]) -> None:
        self.mean, self._compute_variance = mean, variance

    @cached_property
    def variance(self) -> Tensor:
        with torch.set_grad_enabled(self.mean.requires_grad):
            return self._compute_variance()

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()

    def quantile(self, q: Any) -> Tensor:
        """The value below which the output lies with probability q. Several q come first."""
        return self.mean + self.normal_scores(q) * self.stddev

    def select(self, chosen: int | list[int] | None, has_outputs: bool) -> "Prediction":
        """The normal distribution of some outputs, or this one if None are `chosen`.

        Args:
            has_outputs: Whether the tensors have a last dimension for the outputs.
        """
        if chosen is None:
            return self

        def columns(values: Tensor) -> Tensor:
            return (values if has_outputs else values[..., None])[..., chosen]

        return Prediction(columns(self.mean), lambda: columns(self.variance))

    def normal_scores(self, q: Any) -> Tensor:
        """Φ⁻¹(q), with trailing dimensions that broadcast against `mean`."""
        levels = as_float64(q, "q").to(self.mean.device)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(
                f"`q` needs probabilities between 0 and 1; got {q!r}. A 95% interval runs from "
                "0.025 to 0.975."
            )
        return torch.special.ndtri(levels).reshape(levels.shape + (1,) * self.mean.ndim)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"variance": self.variance, "_compute_variance": None}

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean.detach()}, stddev={self.stddev.detach()})"


@runtime_checkable
class Surrogate(Protocol):
    """A model of a simulator, with error bars. Points and outputs are in the user's own units.

    The rest is optional:

    - `outputs` holds their labels, and `predict(x, outputs=...)` predicts only some of them.
    - `closed_forms()` gives exact `Moments` or raises `NoClosedForm`. Without them, analysis uses
      quasi-Monte Carlo.
    - `cross_validation()` gives each run's residual when predicted without that run, and the
      variance of that residual, both shaped as y.
    """

    @property
    def inputs(self) -> Inputs:
        """The inputs' names, bounds and distributions."""

    @property
    def runs(self) -> tuple[Tensor, Tensor]:
        """The data: x, (n, d), and y, (n,) or (n, outputs), with NaN where a run failed."""

    @property
    def history(self) -> History | None:
        """How the model came about, if that was recorded."""

    def predict(self, x: Any) -> Prediction:
        """What a run at each point, (n, d), would give, noise included. Differentiable in x."""

    def sample_paths(self, k: int, *, seed: int | None = None) -> Callable[[Any], Tensor]:
        """k functions drawn from the posterior: `paths(x)` is (k, n), or (k, n, outputs)."""

    def state(self) -> dict[str, Any]:
        """Tensors and plain data, with the "kind" and "version" by which `load` rebuilds it."""


def outputs_of(surrogate: Surrogate) -> Outputs:
    """A surrogate's `outputs`, or plain labels for one that has none."""
    outputs = getattr(surrogate, "outputs", None)
    return outputs if isinstance(outputs, Outputs) else Outputs(surrogate.runs[1][0].numel())


class Moments(Protocol):
    """Averages of a surrogate over its inputs. Any outputs form the leading dimension, (...)."""

    @property
    def outputs_last(self) -> bool:
        """Whether (...) ends with the model's outputs, which predictions have after the points."""

    def integral(self) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of E f, (...)."""

    def main_effect(self, axis: int, held: Tensor) -> tuple[Tensor, Tensor]:
        """Those of E[f | xⱼ], for j = `axis` held at each of the values (M,): (..., M)."""

    def variance_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of the mean: Var E[f | xⱼ] and E Var[f | all but xⱼ], (..., d), and Var f, (..., 1)."""

    def pair_shares(self) -> Tensor:
        """Of the mean: the shares of Var f that pairs of inputs have only together, (..., d, d)."""

    def drawn_variance_parts(self, pairs: int, generator: torch.Generator) -> Tensor:
        """`variance_parts`, joined, of the mean plus and minus random deviations from it.

        The result is (..., 2, at most `pairs`, 2d + 1).
        """


class NoClosedForm(NotImplementedError):
    """A surrogate has no exact `Moments`. The message completes "There is no closed form, as"."""


def loadable(version: int) -> Callable[[Loadable], Loadable]:
    """Have `load` pass states whose kind is this class's name to its `from_state`."""

    def register(cls: Loadable) -> Loadable:
        _KINDS[cls.__name__] = cls, version
        return cls

    return register


def save(surrogate: Surrogate, path: str | PathLike[str]) -> None:
    """Write a surrogate's state. An existing file is replaced only by one that `load` can read."""
    state, buffer = _plain(dict(surrogate.state())), io.BytesIO()
    try:
        torch.save({"format": _FORMAT_PREFIX + state.pop("kind"), **state}, buffer)
        _unpacked(buffer.getvalue())
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise TypeError(
            "`save` needs a model that holds only tensors, numbers, text, lists and dictionaries; "
            "this one has something else, perhaps in its `history`. Remove that, or use "
            "torch.save(model, path). Nothing was written."
        ) from error
    target = Path(os.path.realpath(path))
    # Two processes that save to one path must not write into the same partial file.
    partial = target.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _plain(value: Any) -> Any:
    """A state with Python's numbers and lists in place of NumPy's, which `load` would refuse."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) is dict:
        return {_plain(key): _plain(item) for key, item in value.items()}
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value


def _unpacked(data: bytes) -> Any:
    """`torch.load` of a file's bytes, with the checksums of its zip archive verified.

    Torch ignores the checksums, and trusts headers that they do not cover. So it is given a new
    archive, made of the verified members.
    """
    verified = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(verified, "w") as copy:
        members = archive.infolist()
        # After torch.serialization.set_crc32_options(False), every checksum is written as zero.
        unchecked = not any(member.CRC for member in members)
        for member in members:
            if unchecked:
                del member.CRC
            copy.writestr(member.filename, archive.read(member))
    verified.seek(0)
    return torch.load(verified, map_location="cpu", weights_only=True)


def load(path: str | PathLike[str], *, baseline: Callable[[Tensor], Any] | None = None) -> Any:
    """Read any surrogate's `save`d file, in eval mode. No code in the file is ever run.

    Args:
        baseline: The function that was the model's `baseline`, which a file cannot hold.
    """
    state = read_state(path) | {"function": baseline}
    try:
        return from_state(state)
    except (KeyError, TypeError, AttributeError) as error:
        raise _damaged(path, f"its contents are not those of a {state['kind']}") from error


def _damaged(path: str | PathLike[str], fault: str) -> ValueError:
    return ValueError(
        f"{path} needs to be a file from `model.save`; it is damaged, cut short or of another "
        f"kind ({fault}). Copy or save it again."
    )


def read_state(path: str | PathLike[str]) -> dict[str, Any]:
    """The inverse of `save`, as far as the state."""
    data = path.read() if hasattr(path, "read") else Path(path).read_bytes()
    try:
        contents = _unpacked(data)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} needs to be a file from `model.save`; it holds other things. A file from "
            "torch.save(model) opens with torch.load(weights_only=False)."
        ) from error
    except MemoryError:
        raise
    except Exception as error:
        raise _damaged(path, str(error).partition("\n")[0]) from error
    name = contents.pop("format", None) if isinstance(contents, dict) else None
    if not (isinstance(name, str) and name.startswith(_FORMAT_PREFIX)):
        raise ValueError(
            f"{path} needs to be a file from `model.save`; it holds something else. For a "
            "state dict, build the model and call `load_state_dict`."
        )
    kind = name.removeprefix(_FORMAT_PREFIX)
    _register(kind)
    if kind not in _KINDS:
        raise ValueError(
            f"This release reads {' and '.join(_KINDS)}; {path} holds a {kind}. Upgrade gpsparse."
        )
    if type(contents.get("version")) is not int:
        raise _damaged(path, "it has no version")
    if contents["version"] > (newest := _KINDS[kind][1]):
        raise ValueError(
            f"This release reads format versions up to {newest}; {path} has version "
            f"{contents['version']}. Upgrade gpsparse."
        )
    return {"kind": kind, **contents}


def from_state(state: dict[str, Any]) -> Any:
    """The surrogate whose `state()` this is."""
    _register(state["kind"])
    return _KINDS[state["kind"]][0].from_state(state)


def _register(kind: str) -> None:
    """Import public names until one has brought this kind of surrogate, or none is left."""
    package = import_module("gpsparse")
    for name in sorted(package.__all__, key=lambda name: name != kind):
        if kind not in _KINDS:
            getattr(package, name)
