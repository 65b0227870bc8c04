"""The record of a campaign's rounds and finished runs, and the checks on its file.

The file is JSON lines. Line 1 is {"format", "version", "problem"}, and each later line is one of
    {"blocks": [[[axis, level], ...], ...]}   the blocks that one round added to a sparse grid
    {"points": [[...], ...], "first": 90}     one round of scattered points, and its first row
    {"row": 7, "x": [...], "y": [...]}        a run
    {"row": 8, "x": [...], "error": "..."}    a failed run
    {"suspects": [8, 9]}                      the runs under way when an executor broke
Scattered rounds follow any rounds of a grid. Rows −1, −2, ... are the grid's validation runs. A
later line for a row replaces an earlier one.

The `read_` functions raise a `ValueError` that completes the sentence "Line 7 ...".
"""

import json
import math
import tempfile
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import SIZE_LIMIT
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Inputs
from gpsparse.running.calls import Run
from gpsparse.running.journal import Journal
from gpsparse.surrogate import Outputs

# Version 2 has "inputs" in place of "bounds", and version 3 has scattered rounds. A file has the
# oldest version that can hold it.
FORMAT, VERSION = "gpsparse.emulate", 3

# Eight significant digits move a number by at most 5e-8 of itself.
TEXT_ROUNDING = 6e-8

Record = dict[str, Any]


class Problem(NamedTuple):
    """What a checkpoint belongs to.

    Attributes:
        start: The sparse grid of one point, which carries the node rule. None if no grid can serve
            these inputs.
    """

    inputs: Inputs
    outputs: Outputs | None
    start: SparseGrid | None
    name: str | None

    def header(self) -> Record:
        problem = self.inputs.state()
        version = 3 if self.start is None else 1 + ("inputs" in problem)
        problem |= {"rule": self.start.rule if self.start else None, "name": self.name}
        if self.outputs is not None:
            problem["outputs"] = self.outputs.state()
        return {"format": FORMAT, "version": version, "problem": problem}


class Scattered(NamedTuple):
    """One round of points that lie on no grid.

    Attributes:
        first: The row of the first of them.
        points: (k, d).
        choice: Why `method="auto"` left the grid, in the round that did so.
    """

    first: int
    points: Floats
    choice: str = ""

    @property
    def rows(self) -> range:
        return range(self.first, self.first + len(self.points))


class Checkpoint:
    """Rounds and runs, in memory and, if there is a file, on disk. Opening changes no file.

    Args:
        source: The file; or the records of a checkpoint, to hold in memory; or None.

    Attributes:
        records: The lines of the file.
        designs: The sparse grid of each round, for as long as there is one.
        scattered: The rounds after those.
        outputs: The outputs' labels, from the problem or else the file; None if neither has any.
        runs: The finished runs by row, in the order in which they ended.
        num_outputs: How many values a run has; None until one has worked.
        suspects: Rows of which one may have broken an executor.
    """

    def __init__(self, source: str | PathLike[str] | list[Record] | None, problem: Problem) -> None:
        self.designs: list[SparseGrid] = []
        self.runs: dict[int, Run] = {}
        self.num_outputs: int | None = None
        self.suspects: set[int] = set()
        self.scattered: list[Scattered] = []
        self.inputs, self.outputs, self.start, _ = problem
        self.records: list[Record] = [problem.header()]
        self._written = 0
        self._line_of: dict[int, int] = {}
        self._journal = None if source is None or isinstance(source, list) else Journal(source)
        if isinstance(source, list):
            self.records[0] = self._checked_header(1, json.dumps(source[0]))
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

    @property
    def size(self) -> int:
        """How many points all the rounds have, apart from validation runs."""
        if self.scattered:
            return self.scattered[-1].rows.stop
        return len(self._latest) if self.start else 0

    def require_writable(self) -> None:
        """Raise now what recording a run would, so that no run is made in vain."""
        if self._journal and self._written:
            self._journal.append([])

    def add_scattered(self, new: Scattered) -> None:
        self._amend_header(version=3)
        record = {"points": new.points.tolist(), "first": new.first}
        self._append([record | ({"choice": new.choice} if new.choice else {})])
        self.scattered.append(new)

    def keep_labels(self, outputs: Outputs) -> None:
        """Store the outputs' labels, so that later runs and later calls are held to them."""
        self._amend_header(problem=self.records[0]["problem"] | {"outputs": outputs.state()})
        self.outputs = outputs

    def _amend_header(self, **changes: Any) -> None:
        if (header := self.records[0] | changes) != self.records[0]:
            self.records[0] = header
            if self._written:
                self._rewrite()

    def _rewrite(self) -> None:
        if self._journal:
            self._journal.replace(map(json.dumps, self.records))
            self._written = len(self.records)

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
        # Every round after the first, by the row at which it begins.
        starts = [len(design) for design in self.designs[:-1]]
        starts += [each.first for each in self.scattered if each.first]
        while replan and starts and max(*self.runs, 0, min(rows)) < starts.pop():
            (self.scattered or self.designs).pop()
            rounds = (r for r in reversed(self.records) if "blocks" in r or "points" in r)
            self.records.remove(next(rounds))
        if rows:
            self._rewrite()

    def rescue(self) -> str:
        """Write the runs of a campaign that has no file to a temporary one, and give its path."""
        with tempfile.NamedTemporaryFile(
            "w", prefix="gpsparse-", suffix=".jsonl", delete=False, encoding="utf-8"
        ) as file:
            file.writelines(f"{json.dumps(record)}\n" for record in self.records)
        return file.name

    def require_at(self, rows: Iterable[int], points: Floats) -> None:
        """Refuse a file whose runs of these rows were not made at these points."""
        for row, point, allowed in zip(rows, points, tolerance(points, self.inputs)):
            if row in self.runs and not (np.abs(self.runs[row].x - point) <= allowed).all():
                fault = f'needs "x" to be the point of row {row}, {point.tolist()}'
                raise self._damaged(self._line_of[row], fault)

    @property
    def _latest(self) -> SparseGrid:
        assert self.start is not None, "only a problem with a grid has designs"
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
        if self.start and (not self.scattered or self.scattered[0].first):
            self.require_at(range(len(self._latest)), self._latest.points.numpy())
        for each in self.scattered:
            self.require_at(each.rows, each.points)

    def _take(self, record: Record, number: int) -> None:
        if "blocks" in record:
            # Before there was a lock, two processes could both record a round.
            if record in self.records:
                return
            if self.scattered or self.start is None:
                raise ValueError("adds blocks where there is no sparse grid to add them to")
            self.designs.append(read_round(record, self._latest))
        elif "points" in record:
            firsts = {self.size} if self.designs or self.scattered else {0, self.size}
            self.scattered.append(read_scattered(record, self.inputs, firsts))
        elif "suspects" in record:
            self.suspects = read_suspects(record)
        else:
            row, run = read_run(record, self.size, self.inputs.dim)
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
        problem = self.records[0]["problem"]
        # Independent inputs have no "correlation", and must not take over a file that has one.
        for key, value in (problem | {"correlation": problem.get("correlation")}).items():
            stored = found.get(key, value if key == "outputs" else None)
            if key == "inputs" and isinstance(stored, list):
                stored, value = next(
                    (p for p in zip_longest(stored, value) if p[0] != p[1]), (0, 0)
                )
            if stored != value:
                raise ValueError(
                    f"The checkpoint {self.path} belongs to another problem: line {number} has "
                    f"{key}={stored!r:.300}, and this call has {value!r:.300}. Choose another "
                    "path, or repeat the original arguments."
                )
        if self.outputs is None and "outputs" in found:
            try:
                self.outputs = Outputs.checked(found["outputs"])
            except ValueError:
                raise self._damaged(number, 'needs "outputs" to list names or numbers') from None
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


def read_run(record: Record, size: int, dim: int) -> tuple[int, Run]:
    """A run and its row. `size` counts the points of the rounds recorded before it."""
    row, x, y = (record.get(key) for key in ("row", "x", "y"))
    if type(row) is not int or row >= size:
        raise _needs(record, "row", f"a whole number below {size}, the size of the design")
    if not (_list_of((int, float), x) and len(record["x"]) == dim):
        raise _needs(record, "x", f"a list of {dim} numbers")
    if "y" not in record and isinstance(record.get("error"), str):
        return row, Run(record["x"], None, record["error"])
    if not (y and _list_of((int, float), y)):
        raise _needs(record, "y", 'a list of numbers, or else "error" to be text')
    return row, Run.of(record["x"], y)


def read_suspects(record: Record) -> set[int]:
    if not _list_of((int,), record["suspects"]):
        raise _needs(record, "suspects", "a list of rows")
    return set(record["suspects"])


def read_scattered(record: Record, inputs: Inputs, firsts: set[int]) -> Scattered:
    """A scattered round, which needs to begin at one of the rows `firsts`."""
    points, first = record["points"], record.get("first")
    rows = points if points and _list_of((list,), points) else [[]]
    if not all(_list_of((int, float), row) and len(row) == inputs.dim for row in rows):
        raise _needs(record, "points", f"a list of points, each of {inputs.dim} numbers")
    if not np.isfinite(points).all():
        raise _needs(record, "points", "finite")
    if type(first) is not int or first not in firsts:
        raise _needs(record, "first", f"{max(firsts)}, the size of the earlier rounds")
    return Scattered(first, np.array(points, dtype=np.float64), str(record.get("choice", "")))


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
