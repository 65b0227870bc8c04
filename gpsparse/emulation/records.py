"""The lines of a checkpoint, and what makes one valid.

Line 1 is {"format", "version", "problem"}. Each later line is one of
    {"blocks": [[[axis, level], ...], ...]}   the blocks that one round added to the design
    {"row": 7, "x": [...], "y": [...]}        a run
    {"row": 8, "x": [...], "error": "..."}    a failed run
    {"suspects": [8, 9]}                      the runs under way when an executor broke
Rows −1, −2, ... are the validation runs. A later line for a row replaces an earlier one.

The readers here raise a `ValueError` that completes the sentence "Line 7 ...".
"""

import json
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import SIZE_LIMIT

Record = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """A finished run: its outputs, or else what went wrong."""

    x: list[float]
    y: list[float] | None = None
    error: str = ""

    @classmethod
    def of(cls, x: list[float], y: list[float]) -> Self:
        """A run with any output that is not finite has failed."""
        return cls(x, y) if all(map(math.isfinite, y)) else cls(x, None, "returned NaN or infinity")

    def record(self, row: int) -> Record:
        outcome = {"error": self.error} if self.y is None else {"y": self.y}
        return {"row": row, "x": self.x, **outcome}


def _whole_number(digits: str) -> int:
    if math.isinf(float(digits)):
        raise ValueError(f"has a number of {len(digits)} digits, which is beyond float64")
    return int(digits)


def parse(line: str) -> Record:
    try:
        record = json.loads(line, parse_int=_whole_number)
    except json.JSONDecodeError as error:
        raise ValueError(f"is not JSON ({error.msg}: column {error.colno})") from None
    if not isinstance(record, dict):
        raise ValueError("needs to be a JSON object, {...}")
    return record


def is_cut_short(line: str) -> bool:
    """Whether a line is what a kill or a power cut leaves of a record, and not a wrong edit."""
    written = line.strip().rstrip("\0")
    try:
        json.loads(written)
    except json.JSONDecodeError as error:
        unclosed = not written.endswith("}") or error.msg.startswith("Unterminated string")
        return bool(line.strip()) and unclosed and written[:1] in ("{", "")
    return False


def _list_of(kinds: tuple[type, ...], value: Any) -> bool:
    return isinstance(value, list) and all(type(item) in kinds for item in value)


def _needs(record: Record, key: str, what: str) -> ValueError:
    found = json.dumps(record[key])[:80] if key in record else "none"
    return ValueError(f'needs "{key}" to be {what}; got {found}')


def read_run(record: Record, design: SparseGrid) -> tuple[int, Run]:
    """A run and its row. `design` is that of the rounds recorded before it."""
    row, x, y = (record.get(key) for key in ("row", "x", "y"))
    if type(row) is not int or row >= len(design):
        raise _needs(record, "row", f"a whole number below {len(design)}, the size of the design")
    if not (_list_of((int, float), x) and len(record["x"]) == design.dim):
        raise _needs(record, "x", f"a list of {design.dim} numbers")
    if "y" not in record and isinstance(record.get("error"), str):
        return row, Run(record["x"], None, record["error"])
    if not (y and _list_of((int, float), y)):
        raise _needs(record, "y", 'a list of numbers, or else "error" to be text')
    return row, Run.of(record["x"], y)


def read_suspects(record: Record) -> set[int]:
    if not _list_of((int,), record["suspects"]):
        raise _needs(record, "suspects", "a list of rows")
    return set(record["suspects"])


def round_record(earlier: SparseGrid, design: SparseGrid) -> Record:
    """The blocks by which a design goes beyond an earlier one."""
    new = design.layout.index_set.levels[len(earlier.layout.index_set.levels) :]
    return {"blocks": [[[int(j), int(row[j])] for j in row.nonzero()[0]] for row in new]}


def read_round(record: Record, earlier: SparseGrid) -> SparseGrid:
    """The inverse of `round_record`."""
    blocks, layout = record["blocks"], earlier.layout
    if not (blocks and _list_of((list,), blocks)):
        raise _needs(record, "blocks", "a list of blocks")
    known = {levels.tobytes() for levels in layout.index_set.levels}
    new = np.zeros((len(blocks), layout.dim), dtype=np.int16)
    for levels, block in zip(new, blocks):
        if not all(_list_of((int,), pair) and len(pair) == 2 for pair in block):
            raise ValueError(f"needs each block to list [axis, level] pairs; got {block}")
        for axis, level in block:
            if not (0 <= axis < layout.dim and 0 < level <= layout.rules[axis].max_level):
                raise ValueError(f"has the block {block}, whose axis or level is out of range")
            levels[axis] = level
        parents = (levels - (np.arange(layout.dim) == axis) for axis, _ in block)
        if levels.tobytes() in known or any(parent.tobytes() not in known for parent in parents):
            raise ValueError(f"has the block {block} twice, or before one that lies below it")
        if math.prod(layout.rules[axis].count(level) for axis, level in block) > SIZE_LIMIT:
            raise ValueError(f"has the block {block}, which is too large for any design")
        known.add(levels.tobytes())
    return SparseGrid.from_layout(
        layout.with_levels(np.concatenate([layout.index_set.levels, new]))
    )
