"""The record of a campaign's rounds and finished runs."""

import json
import tempfile
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import zip_longest
from os import PathLike
from pathlib import Path

import numpy as np
from torch import Tensor

from gpsparse.emulation import records
from gpsparse.emulation.journal import Journal
from gpsparse.emulation.records import Record, Run
from gpsparse.emulation.tables import tolerance
from gpsparse.grids.grid import SparseGrid

# Version 2 has "inputs" in place of "bounds". A box is still written as version 1.
FORMAT, VERSION = "gpsparse.emulate", 2


class Checkpoint:
    """Rounds and runs, in memory and, if there is a `path`, on disk. Opening changes no file.

    Args:
        start: The problem's design of one point.

    Attributes:
        designs: The design of each round.
        runs: The finished runs by row, in the order in which they ended.
        outputs: How many values a run has; None until one has worked.
        suspects: Rows of which one may have broken an executor.
    """

    def __init__(
        self, path: str | PathLike[str] | None, start: SparseGrid, name: str | None
    ) -> None:
        self.designs: list[SparseGrid] = []
        self.runs: dict[int, Run] = {}
        self.outputs: int | None = None
        self.suspects: set[int] = set()
        self.start = start
        spec = start.layout.box.spec
        domain = {"inputs": spec} if spec else {"bounds": start.bounds.tolist()}
        problem, version = {**domain, "rule": start.rule, "name": name}, 2 if spec else 1
        self._records: list[Record] = [{"format": FORMAT, "version": version, "problem": problem}]
        self._written = 0
        self._line_of: dict[int, int] = {}
        self._journal = None if path is None else Journal(path)
        if self._journal:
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
        record = records.round_record(self._latest, design)
        if record["blocks"]:
            self._append([record])
            self.designs.append(design)

    def add_runs(self, runs: dict[int, Run]) -> None:
        self._append([run.record(row) for row, run in runs.items()])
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
        self._records = [record for record in self._records if record.get("row") not in rows]
        self.runs = {row: run for row, run in self.runs.items() if row not in rows}
        last = max(self.runs, default=0)
        while replan and len(self.designs) > 1 and max(last, min(rows)) < len(self.designs[-2]):
            self.designs.pop()
            self._records.remove(next(r for r in reversed(self._records) if "blocks" in r))
        if self._journal and rows:
            self._journal.replace(map(json.dumps, self._records))
            self._written = len(self._records)

    def rescue(self) -> str:
        """Write the runs of a campaign that has no file to a temporary one, and give its path."""
        with tempfile.NamedTemporaryFile(
            "w", prefix="gpsparse-", suffix=".jsonl", delete=False, encoding="utf-8"
        ) as file:
            file.writelines(f"{json.dumps(record)}\n" for record in self._records)
        return file.name

    def require_at(self, rows: Iterable[int], points: Tensor) -> None:
        """Refuse a file whose runs of these rows were not made at these points."""
        wanted = points.numpy()
        slack = tolerance(wanted, self.start.layout.box)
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
            self.outputs = len(run.y)

    def _append(self, new: list[Record]) -> None:
        if self._journal and new:
            self._journal.append(map(json.dumps, self._records[self._written :] + new))
            self._written = len(self._records) + len(new)
        self._records += new

    def _read(self, journal: Journal) -> None:
        lines = journal.read()
        alone = not "".join(lines[:-1]).strip()
        ours = not alone or json.dumps(self._records[0]).startswith(lines[-1])
        if ours and records.is_cut_short(lines[-1]):
            # Its run counts as having been under way.
            journal.discard_end(lines.pop())
        numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
        if not numbered:
            return
        self._records[0] = self._checked_header(*numbered[0])
        for number, line in numbered[1:]:
            try:
                self._take(records.parse(line.strip()), number)
            except ValueError as fault:
                raise self._damaged(number, str(fault)) from None
        self._written = len(self._records)
        self._require_equal_outputs()
        self.require_at(range(len(self._latest)), self._latest.points)

    def _take(self, record: Record, number: int) -> None:
        if "blocks" in record:
            # Before there was a lock, two processes could both record a round.
            if record in self._records:
                return
            self.designs.append(records.read_round(record, self._latest))
        elif "suspects" in record:
            self.suspects = records.read_suspects(record)
        else:
            row, run = records.read_run(record, self._latest)
            self._keep(row, run)
            self._line_of[row] = number
        self._records.append(record)

    def _require_equal_outputs(self) -> None:
        counts = {row: len(run.y) for row, run in self.runs.items() if run.y is not None}
        for usual, _ in Counter(counts.values()).most_common(1):
            self.outputs = usual
            for row, count in counts.items():
                if count != usual:
                    fault = f'needs "y" to have length {usual}, as in the other runs; got {count}'
                    raise self._damaged(self._line_of[row], fault)

    def _checked_header(self, number: int, line: str) -> Record:
        try:
            header = records.parse(line.strip())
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
        for key, value in self._records[0]["problem"].items():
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
