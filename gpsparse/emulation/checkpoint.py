"""The record of finished runs: JSON lines, appended as each run ends.

Line 1 is {"format", "version", "problem"}. Each later line is one of
    {"blocks": [[[axis, level], ...], ...]}   the blocks that one round added to the design
    {"row": 7, "x": [...], "y": [...]}        a run
    {"row": 8, "x": [...], "error": "..."}    a failed run
Rows −1, −2, ... are the validation runs. A later line for a row replaces an earlier one.
"""

import json
import os
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpsparse.grids.grid import SparseGrid

FORMAT, VERSION = "gpsparse.emulate", 1


class Checkpoint:
    """Runs and rounds, in memory and, if there is a `path`, on disk.

    With `retry_failed`, the file's failed runs count as not yet made.

    Attributes:
        rounds: The blocks that each round added.
        runs: The record of each finished row.
    """

    def __init__(
        self, path: str | PathLike[str] | None, problem: dict[str, Any], retry_failed: bool
    ) -> None:
        self._path = None if path is None else Path(path)
        self.rounds: list[list[Any]] = []
        self.runs: dict[int, dict[str, Any]] = {}
        header = {"format": FORMAT, "version": VERSION, "problem": problem}
        if self._path is None:
            return
        if self._path.exists() and self._path.stat().st_size:
            self._read(self._path, header)
            worked = {row: run for row, run in self.runs.items() if "y" in run}
            # If nothing has ever worked, the simulator was at fault rather than the points.
            if retry_failed or not worked:
                self.runs = worked
        else:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._write([header])

    def _read(self, path: Path, header: dict[str, Any]) -> None:
        *lines, unfinished = path.read_bytes().split(b"\n")
        found = _parse(lines[0]) if lines else None
        if found is None or found.get("format") != FORMAT:
            raise ValueError(
                f"`checkpoint` needs a new path or a file from `emulate`; {path} is something "
                "else. It was left untouched. Choose another path."
            )
        if found["version"] > VERSION:
            raise ValueError(
                f"This release reads checkpoints up to version {VERSION}; {path} has version "
                f"{found['version']}. Upgrade gpsparse."
            )
        for key, value in header["problem"].items():
            if found["problem"][key] != value:
                raise ValueError(
                    f"The checkpoint {path} belongs to another problem: it has {key}="
                    f"{found['problem'][key]!r}, and this call has {value!r}. Choose another path, "
                    "or repeat the original arguments."
                )
        for number, line in enumerate(lines[1:], 2):
            record = _parse(line)
            if record is None or not ("blocks" in record or {"row", "x"} < record.keys()):
                raise ValueError(
                    f"The checkpoint {path} is damaged at line {number}. If that line was a run, "
                    "delete it, and the run will be repeated."
                )
            self._note(record)
        if unfinished:
            # A kill cut this line short, so its run counts as having been in flight.
            os.truncate(path, path.stat().st_size - len(unfinished))

    def _note(self, record: dict[str, Any]) -> None:
        if "blocks" in record:
            self.rounds.append(record["blocks"])
        else:
            self.runs[record["row"]] = record

    def _write(self, records: list[dict[str, Any]]) -> None:
        if self._path is not None:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("".join(json.dumps(record) + "\n" for record in records))
                file.flush()
                os.fsync(file.fileno())

    def add(self, records: list[dict[str, Any]]) -> None:
        """Record runs, or a round."""
        self._write(records)
        for record in records:
            self._note(record)


def _parse(line: bytes) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def recorded_design(grid: SparseGrid, blocks: list[list[list[int]]]) -> SparseGrid:
    """A design followed by the blocks of one round of a checkpoint."""
    new = np.zeros((len(blocks), grid.dim), dtype=np.int16)
    for row, block in zip(new, blocks):
        for axis, level in block:
            row[axis] = level
    return SparseGrid.from_layout(
        grid.layout.with_levels(np.concatenate([grid.layout.index_set.levels, new]))
    )


def record_round(record: Checkpoint, grid: SparseGrid, finer: SparseGrid) -> None:
    """The inverse of `recorded_design`."""
    new = finer.layout.index_set.levels[len(grid.layout.index_set.levels) :]
    if len(new):
        record.add([{"blocks": [[[int(j), int(row[j])] for j in row.nonzero()[0]] for row in new]}])
