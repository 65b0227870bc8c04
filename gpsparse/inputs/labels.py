"""Labelled data: tables, dictionaries and the like, whose columns are matched to names.

No table library is imported. Each kind of data is recognised by the attributes that it has.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from gpsparse._callers import warn_caller
from gpsparse._checks import as_float64
from gpsparse.tables import folded, listed

#: By name, the functions that turn columns of other things into numbers.
Readers = Mapping[str, Callable[[Any], Any]]


def labels_of(data: Any) -> list[Any] | None:
    """The labels of the columns of some data, or None if it has none.

    The data may be a table (of pandas, polars, pyarrow and the like), a mapping, a structured array
    or an xarray. One row may also be a Series or a named tuple, and several rows a list of such
    rows. A table whose columns are merely numbered has no labels.
    """
    if isinstance(data, torch.Tensor):
        return None
    if _is_list_of_rows(data):
        return labels_of(data[0])
    labels = list(_keys(data))
    return labels if any(isinstance(label, str) for label in labels) else None


def by_label(
    data: Any,
    names: Sequence[Any],
    argument: str,
    *,
    named: bool = True,
    readers: Readers | None = None,
) -> Any:
    """The columns of `data` that are called `names`, in that order. Other columns are dropped.

    Case and stray spaces are ignored, unless they are all that tells two labels apart. Data without
    labels are returned as they are. So is a table with unrelated labels and the right number of
    columns, which is then read by position, with a warning.

    Args:
        data: Anything that `labels_of` knows. The values of a mapping are broadcast together.
        argument: What messages call the data, such as "x".
        named: False if the names are only defaults, which a table is not expected to have.
        readers: Applied to the columns of those names. With them, position is never trusted.

    Returns:
        Something that converts to an array (..., len(names)). Tensors keep their graph.

    Raises:
        ValueError: If a name is missing or ambiguous, and position cannot be trusted instead.
    """
    if (labels := labels_of(data)) is None:
        return data
    if _is_list_of_rows(data):
        return [by_label(row, names, argument, named=named, readers=readers) for row in data]
    positions = positions_of(names, labels, argument)
    if None not in positions:
        found = [labels[at] for at in positions if at is not None]
        if hasattr(data, "iloc") and not readers:
            return data[found]
        columns = {name: _column(data, label) for name, label in zip(names, found)}
        return _stacked(
            columns | {name: read(columns[name]) for name, read in (readers or {}).items()}
        )
    has_order = not (isinstance(data, Mapping) or _field_names(data) or readers)
    unrelated = set(positions) == {None}
    if has_order and (not named or (unrelated and np.ndim(data) == 1 and len(names) == 1)):
        return data  # With one name, the labels of a Series belong to its rows.
    lacking = names[positions.index(None)]
    in_place = all(at in (None, own) for own, at in enumerate(positions))
    if not (has_order and in_place and len(labels) == len(names)):
        raise ValueError(
            f"`{argument}` needs a column for each of {listed(names)}; got none called {lacking!r} "
            f"among {listed(labels)}. Rename its columns, or pass an array in that order."
        )
    warn_caller(
        f"`{argument}` has no column called {lacking!r}, so its columns {listed(labels)} are read "
        f"by position, as {listed(names)}. Rename them, or pass an array."
    )
    return data


def positions_of(names: Sequence[Any], labels: Sequence[Any], argument: str) -> list[int | None]:
    """Where each name is among the labels, or None. An exact match goes before a loose one."""
    exact: dict[Any, list[int]] = {}
    loose: dict[Any, list[int]] = {}
    wanted = set(names)
    for at, label in enumerate(labels):
        if label in wanted:
            exact.setdefault(label, []).append(at)
        else:
            loose.setdefault(folded(label), []).append(at)
    positions: list[int | None] = []
    claimed: dict[int, Any] = {}
    for name in names:
        found = exact.get(name) or loose.get(folded(name), [])
        if len(found) > 1:
            raise ValueError(
                f"`{argument}` needs one column called {name!r}; got "
                f"{listed([labels[at] for at in found])}. Drop or rename all but one."
            )
        if found and claimed.setdefault(found[0], name) != name:
            raise ValueError(
                f"`{argument}` needs to tell {claimed[found[0]]!r} from {name!r}; got "
                f"{labels[found[0]]!r}, which could be either. Spell the labels exactly."
            )
        positions.append(found[0] if found else None)
    return positions


def _field_names(data: Any) -> tuple[str, ...]:
    return getattr(getattr(data, "dtype", None), "names", None) or ()


def _is_list_of_rows(data: Any) -> bool:
    is_list = isinstance(data, list | tuple) and not hasattr(data, "_fields")
    return is_list and len(data) > 0 and labels_of(data[0]) is not None


def _keys(data: Any) -> Any:
    if isinstance(data, np.ndarray | np.void):
        return _field_names(data)
    # A pandas object answers for its labels as attributes too, so it is recognised first.
    if isinstance(data, Mapping) or hasattr(data, "iloc"):
        return data.keys()
    if hasattr(data, "dims") and hasattr(data, "indexes"):
        return data.indexes.get(data.dims[-1], ()) if data.dims else ()
    # The `columns` of a pyarrow table are its values, so `column_names` goes first.
    for attribute in ("column_names", "columns", "_fields"):
        if hasattr(data, attribute):
            return getattr(data, attribute)
    return ()


def _column(data: Any, label: Any) -> Any:
    if isinstance(data, tuple):
        return getattr(data, label)
    if hasattr(type(data), "sel") and not isinstance(data, Mapping):
        return data.sel({data.dims[-1]: label})
    return data[label]


def _stacked(columns: dict[str, Any]) -> Any:
    """Columns side by side. One that is a single value is repeated."""
    shapes = [tuple(np.shape(column)) for column in columns.values()]
    if len(set(shapes) - {()}) > 1:
        raise ValueError(
            f"The columns {listed(list(columns))} need one length; got shapes {listed(shapes)}. "
            "Give each a value for every row, or one value for all rows."
        )
    if any(isinstance(column, torch.Tensor) for column in columns.values()):
        tensors = (as_float64(column, name) for name, column in columns.items())
        return torch.stack(torch.broadcast_tensors(*tensors), -1)
    return np.stack(np.broadcast_arrays(*map(_as_array, columns.values())), -1)


def _as_array(column: Any) -> Any:
    """Numbers with NaN for missing values or, if the column holds other things, objects."""
    try:
        return as_float64(column, "column").numpy()
    except ValueError:
        return np.asarray(column, dtype=object)
