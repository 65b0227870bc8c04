"""The record of a campaign's rounds and finished runs.

The lines of a checkpoint, and what makes one valid.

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
import tempfile
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import SIZE_LIMIT
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Inputs
from gpsparse.running.calls import Run
from gpsparse.running.journal import Journal

# Version 2 has "inputs" in place of "bounds". A box is still written as version 1.
FORMAT, VERSION = "gpsparse.emulate", 2

# Eight significant digits move a number by at most 5e-8 of itself.
TEXT_ROUNDING = 6e-8

Record = dict[str, Any]


class Checkpoint:
    """Rounds and runs, in memory and, if there is a file, on disk. Opening changes no file.

    Args:
        source: The file; or the records of a checkpoint, to hold in memory; or None.
        start: The problem's design of one point.

    Attributes:
        records: The lines of the file.
        designs: The design of each round.
        runs: The finished runs by row, in the order in which they ended.
        num_outputs: How many values a run has; None until one has worked.
        suspects: Rows of which one may have broken an executor.
    """

    def __init__(
        self, source: str | PathLike[str] | list[Record] | None, start: SparseGrid, name: str | None
    ) -> None:
        self.designs: list[SparseGrid] = []
        self.runs: dict[int, Run] = {}
        self.num_outputs: int | None = None
        self.suspects: set[int] = set()
        self.start = start
        domain = start.layout.inputs.state()
        problem, version = {**domain, "rule": start.rule, "name": name}, 1 + ("inputs" in domain)
        self.records: list[Record] = [{"format": FORMAT, "version": version, "problem": problem}]
        self._written = 0
        self._line_of: dict[int, int] = {}
        self._journal = None if source is None or isinstance(source, list) else Journal(source)
        if isinstance(source, list):
            self.records[0] = source[0]
            for number, record in enumerate(source[1:], 2):
                self._take(record, number)
        elif self._journal:
            try:
                self._read(self._journal)
            except BaseException:
                self.close()
                raise

    @property
    def path(self) -> Path | None:
        return self._journal.path if self._journal else None

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    def add_round(self, design: SparseGrid) -> None:
        record = round_record(self._latest, design)
        if record["blocks"]:
            self._append([record])
            self.designs.append(design)

    def add_runs(self, runs: dict[int, Run]) -> None:
        self._append([run_record(row, run) for row, run in runs.items()])
        for row, run in runs.items():
            self._keep(row, run)

    def set_suspects(self, rows: Iterable[int]) -> None:
        self.suspects = set(rows)
        self._append([{"suspects": sorted(self.suspects)}])

    def forget(self, rows: Collection[int], replan: bool) -> None:
        """Take failed runs out, as if they had never been made.

        With `replan`, so are later rounds that have no runs, as they were grown from the failures.
        """
        rows = set(rows)
        self.records = [record for record in self.records if record.get("row") not in rows]
        self.runs = {row: run for row, run in self.runs.items() if row not in rows}
        last = max(self.runs, default=0)
        while replan and len(self.designs) > 1 and max(last, min(rows)) < len(self.designs[-2]):
            self.designs.pop()
            self.records.remove(next(r for r in reversed(self.records) if "blocks" in r))
        if self._journal and rows:
            self._journal.replace(map(json.dumps, self.records))
            self._written = len(self.records)

    def rescue(self) -> str:
        """Write the runs of a campaign that has no file to a temporary one, and give its path."""
        with tempfile.NamedTemporaryFile(
            "w", prefix="gpsparse-", suffix=".jsonl", delete=False, encoding="utf-8"
        ) as file:
            file.writelines(f"{json.dumps(record)}\n" for record in self.records)
        return file.name

    def require_at(self, rows: Iterable[int], points: Tensor) -> None:
        """Refuse a file whose runs of these rows were not made at these points."""
        wanted = points.numpy()
        slack = tolerance(wanted, self.start.layout.inputs)
        for row, point, allowed in zip(rows, wanted, slack):
            if row in self.runs and not (np.abs(self.runs[row].x - point) <= allowed).all():
                fault = f'needs "x" to be the point of row {row}, {point.tolist()}'
                raise self._damaged(self._line_of[row], fault)

    @property
    def _latest(self) -> SparseGrid:
        return self.designs[-1] if self.designs else self.start

    def _keep(self, row: int, run: Run) -> None:
        self.runs.pop(row, None)
        self.runs[row] = run
        if run.y is not None:
            self.num_outputs = len(run.y)

    def _append(self, new: list[Record]) -> None:
        if self._journal and new:
            self._journal.append(map(json.dumps, self.records[self._written :] + new))
            self._written = len(self.records) + len(new)
        self.records += new

    def _read(self, journal: Journal) -> None:
        lines = journal.read()
        alone = not "".join(lines[:-1]).strip()
        ours = not alone or json.dumps(self.records[0]).startswith(lines[-1])
        if ours and is_cut_short(lines[-1]):
            # Its run counts as having been under way.
            journal.discard_end(lines.pop())
        numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
        if not numbered:
            return
        self.records[0] = self._checked_header(*numbered[0])
        for number, line in numbered[1:]:
            try:
                self._take(parse(line.strip()), number)
            except ValueError as fault:
                raise self._damaged(number, str(fault)) from None
        self._written = len(self.records)
        self._require_equal_outputs()
        self.require_at(range(len(self._latest)), self._latest.points)

    def _take(self, record: Record, number: int) -> None:
        if "blocks" in record:
            # Before there was a lock, two processes could both record a round.
            if record in self.records:
                return
            self.designs.append(read_round(record, self._latest))
        elif "suspects" in record:
            self.suspects = read_suspects(record)
        else:
            row, run = read_run(record, self._latest)
            self._keep(row, run)
            self._line_of[row] = number
        self.records.append(record)

    def _require_equal_outputs(self) -> None:
        counts = {row: len(run.y) for row, run in self.runs.items() if run.y is not None}
        for usual, _ in Counter(counts.values()).most_common(1):
            self.num_outputs = usual
            for row, count in counts.items():
                if count != usual:
                    fault = f'needs "y" to have length {usual}, as in the other runs; got {count}'
                    raise self._damaged(self._line_of[row], fault)

    def _checked_header(self, number: int, line: str) -> Record:
        try:
            header = parse(line.strip())
        except ValueError:
            header = {}
        if header.get("format") != FORMAT:
            raise ValueError(
                f"`checkpoint` needs a new path or a file from a campaign; line {number} of "
                f"{self.path} is not a checkpoint's header. It was left untouched. Choose another "
                "path, or restore that line."
            )
        version, found = header.get("version"), header.get("problem")
        if type(version) is int and version > VERSION:
            raise ValueError(
                f"This release reads checkpoints up to version {VERSION}; {self.path} has version "
                f"{version}. Upgrade gpsparse."
            )
        if type(version) is not int or not isinstance(found, dict):
            raise self._damaged(number, 'needs a whole "version" and a "problem"')
        for key, value in self.records[0]["problem"].items():
            stored = found.get(key)
            if key == "inputs" and isinstance(stored, list):
                stored, value = next(
                    (p for p in zip_longest(stored, value) if p[0] != p[1]), (0, 0)
                )
            if stored != value:
                raise ValueError(
                    f"The checkpoint {self.path} belongs to another problem: line {number} has "
                    f"{key}={stored!r}, and this call has {value!r}. Choose another path, "
                    "or repeat the original arguments."
                )
        return header

    def _damaged(self, number: int, fault: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is damaged: line {number} {fault}. The file was left "
            "untouched. Correct that line or, if it is a run, delete it to have the run repeated."
        )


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


def run_record(row: int, run: Run) -> Record:
    outcome = {"error": run.error} if run.y is None else {"y": run.y}
    return {"row": row, "x": run.x, **outcome}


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


def tolerance(points: Floats, inputs: Inputs) -> Floats:
    """How far text may move each coordinate of points (n, d).

    The three terms allow for eight significant digits, for eight decimal places where those can
    tell points apart, and for six digits where zero is near the box.
    """
    width = inputs.width / inputs.warp_slopes(points)
    return TEXT_ROUNDING * np.abs(points) + np.minimum(6e-9, 1e-3 * width) + 6e-6 * width
