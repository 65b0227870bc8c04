"""`Outputs`: what a simulator's outputs are called, or where they lie along a curve or a field."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gpsparse._checks import as_float64, require_finite
from gpsparse.inputs.distributions import Floats

_EXAMPLE = 'Pass names, as ["lift", "drag"], or coordinates, as np.linspace(0, 1, 200).'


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
